"""The law ``u = clip(β'[1, x], low, high)`` of one control, and its least-squares fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.regression import EXACT
from isdg_opt.model.arrays import Array

_INNER = 0.15
"""The first fit uses the rows this share of the control's range clear of each rail."""

_STEPS = 30
"""Gauss-Newton ends when the clipped rows stay the same. That takes a few steps unless it cycles."""


class ClippedLaw(NamedTuple):
    """``β'[1, x]`` is the *demand*: what the control would be without its rails.

    Attributes:
        rails: low and high, infinite where there is none.
        scatter: the root mean square of the residual between the rails, and at least its round-off.
    """

    coefficients: Array
    rails: Array
    scatter: float

    def excess(self, demand: Array) -> Array:
        """How far the demand lies beyond the low rail and the high one: two rows, negative inside."""
        return np.array([self.rails[0] - demand, demand - self.rails[1]])

    def inside(self, demand: Array) -> Array:
        return (demand > self.rails[0]) & (demand < self.rails[1])


def regress(regressors: Array, outcome: Array) -> Array:
    """Least-squares coefficients for regressors in rows, whatever their units and rank."""
    sizes = np.sqrt(np.einsum("ij,ij->i", regressors, regressors))
    sizes[sizes == 0] = 1
    return np.linalg.lstsq(regressors.T / sizes, outcome, rcond=EXACT)[0] / sizes


def fit_clipped(regressors: Array, control: Array, rails: Array) -> ClippedLaw | None:
    """Minimise ``Σ (u - clip(β'[1, x]))²``, or None where too few rows lie between the rails."""
    low, high = np.maximum(rails[0], control.min()), np.minimum(rails[1], control.max())
    clear = _INNER * (high - low)
    rows = (control > rails[0] + clear) & (control < rails[1] - clear)
    best, least = None, np.inf
    for _ in range(_STEPS):
        if np.count_nonzero(rows) <= 2 * len(regressors):
            break
        coefficients = regress(regressors[:, rows], control[rows])
        demand = coefficients @ regressors
        residual = control - np.clip(demand, *rails)
        if not residual @ residual < least:
            break
        least, rows = residual @ residual, (demand > rails[0]) & (demand < rails[1])
        scatter = np.sqrt(residual[rows] @ residual[rows] / max(1, np.count_nonzero(rows)))
        best = ClippedLaw(coefficients, rails, float(max(scatter, EXACT * (high - low))))
    return best
