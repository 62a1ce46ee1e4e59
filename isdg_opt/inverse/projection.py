"""A closed-form candidate: the identity, projected on the kernel by least squares.

When that lands well inside the cone, no semidefinite program is needed. For a large game, rough rows of M_i
and a few corrections with exact residuals cost far less than exact rows.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from isdg_opt.forward.lyapunov import DENSE_STATES
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split

WELL_INSIDE = 0.02
"""The least ratio of smallest to largest eigenvalue, within Q and within each R, that is accepted."""


def projected_identity(problem: Problem) -> Array | None:
    """A ``theta`` in the kernel whose blocks are all well conditioned, or None."""
    frame, i = problem.frame, problem.i
    rough = problem.sizes[0] > DENSE_STATES and not problem.rules.restricts_Q
    rows = problem.equations(problem.loops, accuracy=1e-2) if rough else problem.rows
    rows = frame.pull(np.vstack([rows, problem.rule_rows]) if len(problem.rule_rows) else rows)
    weights = frame.spread([piece.weight for piece in frame.pieces])
    identity = frame.identity()

    # Start with R_ii and Q in balance and with light cross weights, and let R_ii move freely.
    effects = [np.linalg.norm(rows @ (identity * (weights == w))) for w in (0, 1 + i)]
    if not min(effects) > 0:
        return None
    sizes = np.ones(len(problem.outer))
    sizes[1 : len(problem.sizes)] = 0.1 / np.array(problem.sizes[1:]) / max(1, len(problem.sizes) - 2)
    sizes[1 + i] = effects[0] / effects[1]
    point = identity * sizes[weights]
    freedom = sizes[weights] * np.where(weights == 1 + i, 3.0, 1.0)

    rows *= freedom
    gram = rows @ rows.T
    factor, info = lapack.dpotrf(gram + 1e-13 * gram.diagonal().max() * np.eye(len(gram)))
    if info:
        return None
    for _ in range(12):
        residual = _residual(problem, frame.push(point)) if rough else rows @ (point / freedom)
        step = lapack.dpotrs(factor, residual)[0] @ rows
        point -= freedom * step
        if np.linalg.norm(step) <= 1e-12 * np.linalg.norm(point / freedom):
            break
    for w in set(weights.tolist()):
        values = np.concatenate(
            [np.linalg.eigvalsh(b) for p, b in zip(frame.pieces, split(point, frame.sizes)) if p.weight == w]
        )
        if not values.min() > WELL_INSIDE * max(values.max(), sizes[w]):
            return None
    return frame.push(point)


def _residual(problem: Problem, theta: Array) -> Array:
    blocks = split(theta, problem.sizes)
    residuals = [loop.residual(problem.i, blocks, loop.value(blocks)).ravel() for loop in problem.loops]
    return np.concatenate([*residuals, problem.rule_rows @ theta])
