"""Ways to choose one member of a section. Each function returns a point in the section's coordinates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from isdg_opt.geometry.ranges import DINKELBACH_STEPS, NEGLIGIBLE
from isdg_opt.geometry.section import Section
from isdg_opt.inverse.programs import in_cone, matrices
from isdg_opt.inverse.solver import cvxpy
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join
from isdg_opt.tolerances import DEFINITE, EPSILON

if TYPE_CHECKING:
    from cvxpy import Expression

    from isdg_opt.geometry.section import Program


def largest_margin(section: Section) -> Array:
    """Maximise t with ``Q ⪰ tI`` and ``R_ii ⪰ tI``, on the directions that some member weighs."""
    t, shape = cvxpy().Variable(), _own_identity(section)
    shape /= section.embedding.eigenvalues(shape).max()
    return section.optimize(lambda x: (-t, in_cone(x - t * shape, section.sizes)))


def best_conditioned(section: Section) -> Array:
    """Maximise t/s with ``tI ⪯ diag(Q, R_ii) ⪯ sI``, by Dinkelbach's iteration."""
    cp, embedding = cvxpy(), section.embedding
    shape = _own_identity(section)
    lower = shape / embedding.eigenvalues(shape).max()
    # The upper limit is stated in the user's coordinates, where it is well scaled.
    roots = [
        (k, (vectors / np.sqrt(np.maximum(values, EPSILON * values[-1]))).T)
        for k, (values, vectors) in enumerate(embedding.spectra(shape))
        if values[-1] > 0
    ]
    size = max(np.linalg.norm(root, 2) for _, root in roots)
    t, s, ratio = cp.Variable(), cp.Variable(), 0.0

    def build(x: Expression) -> Program:
        blocks = matrices(x, section.sizes)
        upper = [(root / size) @ blocks[k] @ (root.T / size) << s * np.eye(len(root)) for k, root in roots]
        return (ratio or 1.0) * s - t, [*in_cone(x - t * lower, section.sizes), *upper]

    best = section.center
    for _ in range(DINKELBACH_STEPS):
        point = section.optimize(build)
        found = float(t.value / s.value)
        if found <= ratio * (1 + NEGLIGIBLE):
            break
        best, ratio = point, found
    return best


def analytic_center(section: Section) -> Array:
    """Maximise the sum of the log-determinants of all weights, and of the slack in each bound."""
    if section.custom is None or section.custom.tester()(section.coordinates(section.center)):
        return section.center
    return section.optimize(lambda x: (-sum(map(cvxpy().log_det, matrices(x, section.sizes))), []))


def nearest_to(section: Section, target: Array) -> Array:
    """Minimise the Frobenius distance to a normalised cost's coordinates."""
    A, b = section.equations
    lifted = section.measured(section.coordinates(section.directions))
    point = (
        b @ A
        + np.linalg.lstsq(lifted.T, section.measured(target - section.coordinates(b @ A)))[0]
        @ section.directions
    )
    if section.custom is None and section.embedding.eigenvalues(point).min() > -DEFINITE:
        return section.inside(point)
    # The distance from the hull is the same for every member, so only that within it counts.
    basis = np.linalg.qr(lifted.T)[0].T / np.linalg.norm(lifted, 2)
    return section.optimize(
        lambda x: (cvxpy().sum_squares(basis @ section.measured(section.lift.T).T @ (x - point)), [])
    )


def _own_identity(section: Section) -> Array:
    """The point with Q = I and R_ii = I in the user's units, and with zero cross weights and slacks."""
    own = (0, 1 + section.problem.i)
    return join(
        [
            block * (place.weight in own)
            for place, block in zip(section.embedding.blocks, section.user_identity)
        ]
    )
