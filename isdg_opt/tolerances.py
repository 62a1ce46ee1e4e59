"""The tolerances from which the numerical thresholds follow. docs/method.md explains them.

The first three are what a verdict means, so the checker owns them. All are relative, in balanced units.
"""

from __future__ import annotations

import sys

from isdg_opt.checker.tolerances import GAIN_TOLERANCE, RESOLUTION, STRUCTURE_TOLERANCE

__all__ = [
    "DEFINITE",
    "EPSILON",
    "GAIN_TOLERANCE",
    "RANK_TOLERANCE",
    "RESOLUTION",
    "ROUND_OFF",
    "SOLVER_ACCURACY",
    "SOLVER_NOISE",
    "STRUCTURE_TOLERANCE",
]

EPSILON = sys.float_info.epsilon

ROUND_OFF = 50 * EPSILON
"""The error of a short, stable computation, such as a product of matrices or a symmetric eigenvalue."""

SOLVER_ACCURACY = 1e-10
"""What a solver is asked for: about the best that an interior-point method reaches in double precision."""

SOLVER_NOISE = SOLVER_ACCURACY**0.5
"""The error of a solver's point where the optimum is degenerate: the root of the error in its value."""

DEFINITE = 10 * SOLVER_ACCURACY
"""An eigenvalue above this share of the largest is more than a solver's error, and so counts as positive."""

RANK_TOLERANCE = GAIN_TOLERANCE / 100
"""An equation that a cost of unit size can break only by this relative change of gain counts as met."""
