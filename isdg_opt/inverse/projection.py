"""A closed-form candidate: the identity, projected on the kernel by least squares.

When that lands well inside the cone, no semidefinite program is needed. For a large game with
multiplicative noise, rough rows of M_i and a few corrections with exact residuals cost far less than exact
rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from isdg_opt.forward.lyapunov import DENSE_STATES
from isdg_opt.inverse.embedding import Embedding
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.tolerances import RESOLUTION, ROUND_OFF

WELL_INSIDE = 0.02
"""The least ratio of smallest to largest eigenvalue, within Q and within each R, that is accepted."""

_ROUGH = 1e-2
_CORRECTIONS = 12
"""Rows of that accuracy gain two digits a correction, so this many reach round-off with room to spare."""

_FEW_EQUATIONS = 0.25
"""With more than this share of the unknowns, the identity seldom stays inside, and exact rows are needed."""

_FREEDOMS = (10.0, 1.0)
"""How much more freely R_ii may move than Q. The first suits most games, and the second stiff ones."""


def projected_identities(problem: Problem) -> Iterator[Array]:
    """Yield those projections of a scaled identity on the kernel of M_i that lie well inside the cone."""
    embedding, i = problem.embedding, problem.i
    few = problem.gain_entries < _FEW_EQUATIONS * embedding.dimension and not problem.rules.restricts_Q
    rough = few and problem.sizes[0] > DENSE_STATES and bool(problem.system.noise)
    rows = problem.equations(problem.loops, accuracy=_ROUGH) if rough else problem.rows
    rows = embedding.adjoint(
        np.vstack([rows, problem.space.rule_rows]) if len(problem.space.rule_rows) else rows
    )
    weights = embedding.spread([block.weight for block in embedding.blocks])
    identity, own = embedding.identity(), weights == 1 + i

    # Start with R_ii and Q in balance, and with light cross weights.
    effects = [np.linalg.norm(rows @ (identity * (weights == w))) for w in (0, 1 + i)]
    if not min(effects) > 0:
        return
    sizes = np.ones(len(problem.space.outer))
    sizes[1 : len(problem.sizes)] = 0.1 / np.array(problem.sizes[1:]) / max(1, len(problem.sizes) - 2)
    sizes[1 + i] = effects[0] / effects[1]
    rows *= sizes[weights]
    common, extra = (part @ part.T for part in (rows, rows[:, own]))
    for freedom in _FREEDOMS:
        gram = common + (freedom**2 - 1) * extra
        gram.flat[:: len(gram) + 1] += ROUND_OFF * (gram.diagonal() + _ROUGH * gram.diagonal().max())
        factor, info = lapack.dpotrf(gram.T, clean=False, overwrite_a=True)
        point = identity.copy()
        for done in range(0 if info else _CORRECTIONS):
            residual = _residual(problem, embedding.apply(point * sizes[weights])) if rough else rows @ point
            step = lapack.dpotrs(factor, residual)[0] @ rows * np.where(own, freedom**2, 1.0)
            point -= step
            if np.linalg.norm(step) <= RESOLUTION * np.linalg.norm(point):
                break
            if not done and embedding.eigenvalues(point).min() < 0:
                break  # Further corrections are too small to bring it back into the cone.
        if not info and _well_inside(embedding, point):
            yield embedding.apply(point * sizes[weights])


def _well_inside(embedding: Embedding, point: Array) -> bool:
    if not np.isfinite(point).all():
        return False
    spectra: dict[int, list[float]] = {}
    for block, matrix in zip(embedding.blocks, split(point, embedding.sizes)):
        spectra.setdefault(block.weight, []).extend(
            np.linalg.eigvalsh(matrix) if len(matrix) > 1 else matrix[0]
        )
    return all(min(values) > WELL_INSIDE * max(*values, 1.0) for values in spectra.values())


def _residual(problem: Problem, theta: Array) -> Array:
    blocks = split(theta, problem.sizes)
    residuals = [loop.residual(problem.i, blocks, loop.value(blocks)).ravel() for loop in problem.loops]
    return np.concatenate([*residuals, problem.space.rule_rows @ theta])
