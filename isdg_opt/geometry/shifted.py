"""Bounds for a large set of nearly singular costs, where programs on the relaxed cone would take minutes.

By weak duality, any multipliers y prove ``f @ θ >= λ`` on ``|Mθ| ≤ ρθ``, ``scale @ θ = 1``, ``θ ⪰ 0`` if

    f - y'M - |y|'ρ - λ scale ⪰ 0.

Good multipliers come from a program that keeps ``Mθ = 0`` and instead relaxes the cone, to ``θ ⪰ -εI``. It
has half as many rows, and the shift keeps y small. The bounds are as valid as those of ``bounds.Cones``, but
wider.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.linalg

from isdg_opt.forward.lyapunov import is_definite
from isdg_opt.geometry.ranges import ACCURACY, Range
from isdg_opt.geometry.relaxation import Relaxation
from isdg_opt.geometry.slack_cone import SlackCone, orthonormalized, whitening
from isdg_opt.inverse.factors import Householder
from isdg_opt.inverse.interior import interior_point
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.tolerances import DEFINITE, GAIN_TOLERANCE, SOLVER_NOISE

_MANY_EQUATIONS = 300
"""From here the widened cone takes about a second for each entry, and its time grows like the cube."""

_SHIFT = DEFINITE
"""ε, as a share of the largest weight. A larger one moves the bounds, and a smaller one lets y grow."""

_CENTRAL = 0.1
"""Centring stops at this Newton decrement. Starting that near the centre halves the programs' steps."""

_FUTILE = 0.1
"""A program stops once its duality gap is below this share of what the term ``|y|'ρ`` costs its bound."""

_RETREATS = (0.0, *np.logspace(-4, 12, 9))
"""λ is tried this far below its multiplier, in units of the function's slope, until the slack is definite."""


class ShiftedSet:
    """Bounds over the costs of ``relaxation`` with ``normalization @ cost = 1``. Check ``suits`` first.

    ``known`` is a member, as a point of ``problem.embedding``. ``center`` is that member, normalised and in
    the user's units.
    """

    def __init__(self, problem: Problem, relaxation: Relaxation, known: Array, normalization: Array) -> None:
        self._space, self._plain = problem.space, problem.embedding
        scale = problem.space.function(normalization)
        self._scale, self._rows, self._radii = map(
            self._plain.adjoint, (scale, relaxation.rows, relaxation.radii)
        )
        self.center = problem.space.coordinates(self._plain.apply(known / (self._scale @ known)))
        start = known + _SHIFT * np.abs(known).max() * self._plain.identity()
        embedding = self._plain.then(whitening(self._plain, start))
        shifted = relaxation.rows - np.outer(self._rows @ start / (self._scale @ start), scale)
        cone = SlackCone(embedding, orthonormalized(embedding.adjoint(shifted)))
        self._round = cone.at_analytic_center(scale, _CENTRAL).embedding
        factors = Householder(self._round.adjoint(np.vstack([relaxation.rows, scale])))
        self._A, self._mix = factors.span(), factors.mix()
        self._level = scale @ self._round.apply(self._round.identity())

    @staticmethod
    def suits(problem: Problem, relaxation: Relaxation, known: Array, normalization: Array) -> bool:
        """Whether there are many independent equations, a nearly singular ``known`` and a definite scale."""
        if problem.rules.custom or not _MANY_EQUATIONS <= len(relaxation.rows) == len(problem.cone.rows):
            return False
        embedding = problem.embedding
        values = embedding.eigenvalues(known)
        scale = split(embedding.adjoint(problem.space.function(normalization)), embedding.sizes)
        return bool(values.min() < GAIN_TOLERANCE * values.max()) and all(map(is_definite, scale))

    def ranges(self, vectors: Array) -> list[Range]:
        """Return the range of each row, a linear function of the user's cost. An unproved end is infinite."""
        functions = self._space.function(np.vstack([vectors, -vectors]))
        bounds, widening = self._lowest(self._plain.adjoint(functions), self._round.adjoint(functions))
        low, high = np.split(bounds, 2)
        gaps = np.maximum(vectors @ self.center - low, -vectors @ self.center - high)
        widened = np.sum(np.split(widening, 2), axis=0)
        found = zip(low.tolist(), (0.0 - high).tolist(), gaps.tolist(), widened.tolist())
        return [Range(low, high, gap, round_off=lost) for low, high, gap, lost in found]

    def _lowest(self, functions: Array, c: Array) -> tuple[Array, Array]:
        """Return the best lower bound that any iterate proves for each function, and what round-off cost it.

        ``functions`` and ``c`` are the same rows, in the problem's coordinates and in the centred ones.
        """
        A, b = self._A, self._A @ self._plain.identity()
        exact = c @ A.T
        slopes = c - exact @ A
        sizes = np.maximum(np.linalg.norm(slopes, axis=1), ACCURACY * np.linalg.norm(c, axis=1))
        sizes[sizes == 0] = 1
        floors = np.where(self._plain.eigenvalues(functions).min(axis=1) >= 0, 0.0, -np.inf)
        bounds, widening = np.full(len(c), -np.inf), np.zeros(len(c))

        def enough(running: Array, x: Array, y: Array) -> Array:
            y, spread = sizes[running, None] * y + exact[running], sizes[running] / self._level
            feasible = self._plain.eigenvalues(c[running] - y @ A).min(axis=1) >= 0
            values, duals = (c[running] * x).sum(axis=1) / self._level, y @ b / self._level
            y, levels = np.hsplit(y @ self._mix, [-1])
            slacks = functions[running] - y @ self._rows - np.abs(y) @ self._radii
            proved = np.array(list(map(self._proved, slacks, levels[:, 0], spread)))
            better, lost = proved > bounds[running], np.abs(levels[:, 0] - proved)
            bounds[running[better]], widening[running[better]] = proved[better], lost[better]
            close = values - np.maximum(bounds, floors)[running] < SOLVER_NOISE * spread
            return np.asarray(close | feasible & (values - duals < _FUTILE * lost))

        interior_point(self._plain.sizes, slopes / sizes[:, None], A, b, 0, ACCURACY, enough)
        return np.maximum(bounds, floors), np.where(bounds > floors, widening, 0.0)

    def _proved(self, slack: Array, guess: float, size: float) -> float:
        """Return nearly the largest λ with ``slack - λ scale ≻ 0``, or minus infinity if none is found.

        From ``guess``, λ is lowered in multiples of ``size`` until Cholesky's factorisation succeeds. A
        generalised eigenvalue then says how far it can rise again.
        """
        sizes = self._plain.sizes
        for level in (guess - share * size for share in _RETREATS):
            with suppress(np.linalg.LinAlgError, ValueError):
                pairs = zip(split(self._scale, sizes), split(slack - level * self._scale, sizes))
                largest = max(scipy.linalg.eigh(*pair, eigvals_only=True)[-1] for pair in pairs)
                return float(level + (1 - SOLVER_NOISE) / largest)
        return -np.inf
