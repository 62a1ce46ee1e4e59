"""What is known of the gains' errors, and the distance that it defines on a player's best response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split

_SPARE_DOF = 3
"""A joint covariance is inverted only if it has this many degrees of freedom beyond its size."""


@dataclass(frozen=True, eq=False)
class GainError:
    """One condition's errors, in the user's units: a covariance ``F'F``, or a tolerance on each entry."""

    factor: Array | None = None
    dof: float = np.inf
    tolerance: Array | None = None


class Metric:
    """Measures how far the best responses lie from player i's gains, in units of their own error.

    An error in the others' gains moves the best response, so it counts too. With a covariance the distance is
    Mahalanobis's. With tolerances, or too few trials to invert a covariance, it is the largest entry in units
    of its own spread. For exact gains it is the relative Frobenius distance.
    """

    def __init__(self, problem: Problem, errors: Sequence[GainError]) -> None:
        self.problem, self.errors = problem, errors
        self.noisy = any(error.factor is not None for error in errors)
        self.exact = not self.noisy and all(error.tolerance is None for error in errors)
        size = problem.loops[0].gain(problem.i).size
        least = min(error.dof for error in errors)
        self.equations = size * len(errors)
        self.norm = 2 if self.exact or (self.noisy and least >= size + _SPARE_DOF) else np.inf
        self.dof = least * len(errors) if self.norm == 2 else least

    def linearize(self, loops: Sequence[ClosedLoop] | None, theta: Array) -> tuple[Array, Array]:
        """Two matrices, for costs near ``theta`` and at its scale, at these loops or the observed ones.

        The first whitens a change of player i's balanced gains. The second takes a cost's residual
        ``M_i θ`` to the change that it calls for.
        """
        problem, i = self.problem, self.problem.i
        blocks = split(theta, problem.sizes)
        whiteners, compliances = [], []
        for c, (loop, error) in enumerate(zip(loops or problem.loops, self.errors)):
            P = loop.value(blocks)
            compliance = -np.kron(np.linalg.inv(loop.stiffness(i, blocks, P)), np.eye(len(P)))
            compliances.append(compliance)
            if self.exact:
                whiteners.append(self._relative(problem.loops[c].gain(i)))
                continue
            adjoints = loop.adjoint(i, loop.unit_changes(i)) if loops else self._adjoints[c]
            effect = compliance @ loop.sensitivity(i, blocks, P, adjoints) * problem.units.gain.ravel()
            whiteners.append(self._whitener(effect, error, float(np.linalg.norm(problem.loops[c].K))))
        if len(whiteners) == 1:
            return whiteners[0], compliances[0]
        return scipy.linalg.block_diag(*whiteners), scipy.linalg.block_diag(*compliances)

    @cached_property
    def _adjoints(self) -> list[Array]:
        return [
            loop.adjoint(self.problem.i, loop.unit_changes(self.problem.i)) for loop in self.problem.loops
        ]

    def _relative(self, gain: Array) -> Array:
        """A faint term in balanced units keeps an entry with tiny units from straying freely."""
        units = self.problem.units.gain[self.problem.units.inputs[self.problem.i]]
        user = 1 / units.ravel() / (np.linalg.norm(gain / units) or np.linalg.norm(1 / units))
        return np.diag(np.hypot(user, 1e-4 / (np.linalg.norm(gain) or 1.0)))

    def _whitener(self, effect: Array, error: GainError, size: float) -> Array:
        """Beside a noisy condition, a tolerance stands for one standard deviation."""
        spread = np.zeros((1, len(effect)))
        if error.factor is not None:
            spread = error.factor @ effect.T
        elif error.tolerance is not None:
            spread = (effect * error.tolerance.ravel()).T
        floor = max(1e-9 * size, 1e-5 * np.abs(spread).max()) or 1e-9
        if self.norm != 2:
            return np.diag(1 / np.maximum(np.linalg.norm(spread, 2 if self.noisy else 1, axis=0), floor))
        triangle = np.linalg.qr(np.vstack([spread, floor * np.eye(len(effect))]), mode="r")
        return np.asarray(np.linalg.inv(triangle).T)
