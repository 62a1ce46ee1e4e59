"""A cone that holds every cost of every gain within a tolerance. This is where those intervals are widened.

Let the cost θ have the best response K_i + Δ, with ``|Δ| ≤ t`` entry by entry. Then, exactly,

    (M_i θ)_k = -(SΔ)_k + <Y_k, Δ'SΔ>,   where   R_ii ⪯ S ⪯ R_ii + Σ D_i'P(θ)D_i,

and Y_k is the part of row k that multiplies Q. Both terms are bounded by a function that is linear in θ.
If the other players' gains have errors too, ``Deviations`` bounds both effects. docs/intervals.md derives it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.geometry.relaxation import Relaxation
from isdg_opt.geometry.slack_cone import SlackCone
from isdg_opt.inverse.fit import propose
from isdg_opt.inverse.matrix import adjoint_solutions
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.solver import Solver
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import DEFINITE, EPSILON, SOLVER_NOISE
from isdg_opt.uncertainty.deviations import Deviations

_PASSES = 3
"""Each enclosure bounds the cost, which tightens the radii of the next. Little is gained after the third."""

_RECENTERINGS = 8
"""Each resolves five more digits of a narrow cone, so this is ample for double precision."""


def enclosure(problem: Problem, tolerances: Sequence[Array], solver: Solver) -> SlackCone | None:
    """Return a cone that contains every cost of all gains within the tolerances. None if it is empty.

    The identity is its analytic centre.

    Args:
        tolerances: for each condition, of all the stacked gains, in balanced units.

    Raises:
        ConvergenceError: the others' errors are too large to bound, or no inner point was found.
    """
    exact, rules = Relaxation.for_round_off(problem), len(problem.space.rule_rows)
    trace = problem.embedding.apply(problem.embedding.identity())
    alone = problem.loops[0].gain(problem.i).shape[0] == 1 == len(problem.units.inputs)
    cone = None
    for _ in range(1 if alone else _PASSES):
        embedding = cone.embedding if cone else problem.embedding
        radii = exact.radii.copy()
        radii[rules:] += _radii(problem, tolerances, cone, trace)
        if (cone := with_inner_identity(replace(exact, radii=radii).cone(embedding), solver)) is None:
            return None
        cone = cone.at_analytic_center(trace)
    return cone


def with_inner_identity(cone: SlackCone, solver: Solver) -> SlackCone | None:
    """Return the cone in coordinates with the identity inside, or None if some ``A'y ≻ 0`` proves it empty.

    The program maximises t with ``x ⪰ tI`` and ``tr x = tr I``. If t is too near zero to tell its sign, the
    cone is centred on that x, which stretches its narrow directions, and the program is solved again.
    """
    for _ in range(_RECENTERINGS):
        identity, order, drift = cone.identity, sum(cone.sizes), cone.rows @ cone.identity
        if np.linalg.norm(drift) < 1 / 2:  # The unit ball around the identity lies in the cone.
            return cone.centered(cone.project(identity))
        x, y = propose(solver, cone.sizes, identity, cone.rows - np.outer(drift, identity) / order, -drift)
        if cone.eigenvalues(-y @ cone.rows).min() > DEFINITE * np.linalg.norm(y):
            return None
        margin = max(abs(1 - identity @ x / order), SOLVER_NOISE) + max(0, -cone.eigenvalues(x).min())
        cone = cone.centered(x + margin * identity)
    raise ConvergenceError("The tolerance only just reaches the gains that have a cost.")


def _radii(problem: Problem, tolerances: Sequence[Array], known: SlackCone | None, trace: Array) -> Array:
    """The ρ with ``|M_i θ| ≤ ρθ`` for all costs sought, given that they lie in ``known``."""
    center = known.apply(known.identity) if known else trace
    radii = []
    for loop, rows, t in zip(problem.loops, np.split(problem.rows, len(tolerances)), tolerances):
        if np.delete(t, loop.plant.inputs[problem.i], axis=0).any() or loop.plant.signs is not None:
            radii.append(Deviations(problem, loop, t).radii(partial(_majorants, problem, known, trace)))
        else:
            radii.append(_own_radii(problem, loop, rows, t, center))
    return np.vstack(radii)


def _own_radii(problem: Problem, loop: ClosedLoop, rows: Array, tolerance: Array, center: Array) -> Array:
    """Return the rows ρ with ``|M_i θ| ≤ ρθ``, where only player i's gain has a tolerance t.

    For the entry k = (a, b), ``|M_i θ|_k ≤ Σ C_kcd |S_cd|`` with ``C_k = sym(e_a t_b') + t|Y_k|t'``. For any
    s > 0, a semidefinite S has ``2|S_cd| ≤ S_cc s_d/s_c + S_dd s_c/s_d``, which is linear in θ. That is
    tightest for ``s² = diag S``, which is taken at the cost ``center``.
    """
    i, own = problem.i, loop.plant.inputs[problem.i]
    t, D = tolerance[own], loop.plant.D[:, :, own]
    first = loop.unit_changes(i) @ t.T
    C = (first + first.swapaxes(1, 2)) / 2 + t @ np.abs(adjoint_solutions(rows, loop)) @ t.T

    # The diagonals of R_ii and of Σ D'P(θ)D, as functions of θ.
    X = loop.lyapunov.solve(np.einsum("kac,kbc->cab", D, D), adjoint=True)
    of_noise = loop.moments(X)
    of_R = [0 * block for block in of_noise]
    of_R[1 + i] = np.eye(len(t))[:, None] * np.eye(len(t))
    radii = np.zeros(rows.shape)
    for blocks, pattern in ((of_R, problem.rules.patterns[1 + i]), (of_noise, True)):
        diagonal = problem.space.padded(join(blocks))
        s = np.sqrt(np.maximum(diagonal @ center, 0)) + EPSILON**2
        radii += (C * pattern) @ s / s @ diagonal
    return radii


def _majorants(problem: Problem, known: SlackCone | None, trace: Array, functions: Array) -> Array:
    """For each row f of ``functions``, return a row g with ``|f @ theta| ≤ g @ theta`` on the cone ``known``.

    There are two choices, and the smaller at the centre is taken. One is the matrix absolute value of f. The
    other is a multiple of ``trace``, which is far smaller on a narrow cone. But it involves every weight, so
    it is not used if some weight may be unbounded relative to R_ii.
    """
    absolute, masks = [], problem.rules.patterns
    weights = split(known.apply(known.identity) if known else trace, problem.space.outer)
    for w, (f, weight) in enumerate(zip(split(functions, problem.space.outer), weights)):
        f = f * masks[w] if w < len(masks) and (w or problem.rules.outputs is None) else f
        values, vectors = np.linalg.eigh(weight)
        roots = np.sqrt(np.maximum(values, DEFINITE * values[-1] + EPSILON**2))
        values, turned = np.linalg.eigh((vectors * roots).T @ f @ (vectors * roots))
        turned = vectors / roots @ turned
        absolute.append(turned * np.abs(values)[:, None] @ turned.swapaxes(1, 2))
    own = problem.embedding.apply(problem.embedding.identity(lambda w: w == 1 + problem.i))
    if known is None or known.eigenvalues(known.project(known.adjoint(own))).min() <= 0:
        return join(absolute)
    # With the identity at the analytic centre, all points of its scale have its trace.
    center, order = known.apply(known.identity), sum(known.sizes)
    largest = order * np.abs(known.eigenvalues(known.project(known.adjoint(functions)))).max(axis=1)
    smaller = (largest < join(absolute) @ center)[:, None]
    return np.where(smaller, np.outer(largest, trace / (trace @ center)), join(absolute))
