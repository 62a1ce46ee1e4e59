"""What is known of the errors of gains and plant, and the distance that it defines on a best response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from isdg_opt.estimation.plant.fitted import FittedPlant
from isdg_opt.estimation.reactions import Timing
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.inverse.matrix import adjoint_solutions
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.uncertainty.plant_errors import PlantSlopes

_SPARE_DOF = 3
"""A joint covariance is inverted only if it has this many degrees of freedom beyond its size."""

_LEAST_ERROR = 1e-9
"""The floor on a gain's error, relative to the norm of all gains. The solves are no more accurate."""

_ERROR_RANGE = 1e-5
"""A second floor, relative to the largest error, which keeps the programs well conditioned."""

_HIGHER_ORDERS = 0.2
"""To cover a plant's errors of third and higher order, every direction gets this share of the largest error
of second order."""

_FAINT = 1e-4
"""For exact gains, the weight of the distance in balanced units beside that in the user's."""


@dataclass(frozen=True, eq=False)
class GainError:
    """One condition's errors, in the user's units: a covariance ``F'F``, or a tolerance on each entry.

    With a fitted ``plant``, all conditions have one, and ``factor`` is its ``gain_factor``. With delays,
    ``timing`` puts a changed plant into the same steps.
    """

    factor: Array | None = None
    dof: float = np.inf
    tolerance: Array | None = None
    plant: FittedPlant | None = None
    timing: Timing | None = None


class Metric:
    """Measures how far the best responses lie from player i's gains, in units of their own error.

    An error in the others' gains or in the plant moves the best response, so it counts too. With a covariance
    the distance is Mahalanobis's. With tolerances, or too few trials to invert a covariance, it is the
    largest entry in units of its own spread. For exact gains it is the relative Frobenius distance.
    """

    def __init__(self, problem: Problem, errors: Sequence[GainError]) -> None:
        self.problem, self.errors = problem, errors
        self.plants = [error.plant for error in errors if error.plant]
        self.timing = errors[0].timing
        self.noisy = any(error.factor is not None for error in errors)
        self.exact = not self.noisy and all(error.tolerance is None for error in errors)
        size = problem.gain_entries
        least = min(error.dof for error in errors)
        self.equations = size * len(errors)
        self.norm = 2 if self.exact or (self.noisy and least >= size + _SPARE_DOF) else np.inf
        self.dof = least * len(errors) if self.norm == 2 else least

    def linearize(self, loops: Sequence[ClosedLoop] | None, theta: Array) -> tuple[Array, Array]:
        """Return the whitener W and the compliance C at ``theta``, for these loops or the observed ones.

        To first order, the best response to a cost θ near ``theta`` is ``K_i + C M_i θ``, with
        ``C = -S⁻¹ ⊗ I`` and ``S = R_ii + Σ D'PD``. A change Δ of the balanced K_i lies at the distance
        ``|WΔ|``, in the norm ``self.norm``. Gains are flattened row by row, one condition after another.
        """
        compliance, effects = self._responses(loops, theta)
        sizes = [float(np.linalg.norm(loop.K)) for loop in self.problem.loops]
        if self.plants:
            of_gains, of_plant, higher = self._joint_spreads(theta, compliance, effects)
            return self._whitener(np.vstack([of_gains + of_plant, higher]), max(sizes)), compliance
        if self.exact:
            return _blocks(
                [self._relative(loop.gain(self.problem.i)) for loop in self.problem.loops]
            ), compliance
        spreads = map(_spread, effects, self.errors)
        return _blocks(list(map(self._whitener, spreads, sizes))), compliance

    def spreads_by_source(self, theta: Array) -> tuple[Array, Array]:
        """Return two factors F of the covariance F'F of ``best response - K_i``, for a fitted plant.

        The first has the gains' errors only, and the second has the plant's too.
        """
        of_gains, of_plant, higher = self._joint_spreads(theta, *self._responses(None, theta))
        return of_gains[: sum(self.plants[0].clusters)], np.vstack([of_gains + of_plant, higher])

    def _responses(self, loops: Sequence[ClosedLoop] | None, theta: Array) -> tuple[Array, list[Array]]:
        """Return the compliance, and each condition's Jacobian of ``best response - K_i`` by all gains."""
        problem, i = self.problem, self.problem.i
        blocks = split(theta, problem.sizes)
        compliances, effects = [], []
        for c, loop in enumerate(loops or problem.loops):
            P = loop.value(blocks)
            compliances.append(-np.kron(np.linalg.inv(loop.stiffness(i, blocks, P)), np.eye(len(P))))
            if not self.exact:
                adjoints = loop.adjoint(i, loop.unit_changes(i)) if loops else self._adjoints[c]
                sensitivity = loop.sensitivity(i, blocks, P, adjoints)
                effect = compliances[-1] @ sensitivity * problem.units.gain.ravel()
                effects.append(effect @ self._jacobians[c] if problem.observed.views[c].extension else effect)
        return _blocks(compliances), effects

    def _joint_spreads(
        self, theta: Array, compliance: Array, effects: Sequence[Array]
    ) -> tuple[Array, Array, Array]:
        """Return three parts of a factor of the covariance of ``best response - K_i``.

        The first two are the linear effects of the gains' errors and of the plant's. Their rows belong to the
        same sources, so they are added. The third has independent rows, for higher orders and tolerances.
        """
        of_gains = np.hstack([plant.gain_factor @ effect.T for plant, effect in zip(self.plants, effects)])
        of_plant, second = self._slopes.spreads(theta, compliance)
        further = [second, _HIGHER_ORDERS * np.abs(second).max(initial=0) * np.eye(len(compliance))]
        if any(error.tolerance is not None for error in self.errors):
            tolerances = [GainError(tolerance=error.tolerance) for error in self.errors]
            further.append(_blocks(list(map(_spread, effects, tolerances))))
        return of_gains, of_plant, np.vstack(further)

    @cached_property
    def _slopes(self) -> PlantSlopes:
        return PlantSlopes(self.problem, self.plants, self.timing)

    @cached_property
    def _jacobians(self) -> list[Array]:
        """Under a delay, each condition's Jacobian of the extended state's gains by the estimated ones."""
        return [view.jacobian() for view in self.problem.observed.views]

    @cached_property
    def _adjoints(self) -> list[Array]:
        loops, i = self.problem.loops, self.problem.i
        if self.problem.loops[0].plant.pending:  # M_i holds only their part that Q weighs.
            return [loop.adjoint(i, loop.unit_changes(i)) for loop in self.problem.loops]
        return [adjoint_solutions(*pair) for pair in zip(np.split(self.problem.rows, len(loops)), loops)]

    def _relative(self, gain: Array) -> Array:
        """The whitener for exact gains: ``|WΔ|`` is ``|Δ| / |K_i|`` in the user's units.

        A small term in balanced units is added, or an entry with tiny units could move freely.
        """
        units = self.problem.units.gain[self.problem.units.inputs[self.problem.i]]
        user = 1 / units.ravel() / (np.linalg.norm(gain / units) or np.linalg.norm(1 / units))
        return np.diag(np.hypot(user, _FAINT / (np.linalg.norm(gain) or 1.0)))

    def _whitener(self, spread: Array, size: float) -> Array:
        """Return W with ``W'W = (F'F)⁻¹``, for F = ``spread``. ``size`` is the balanced gains' norm.

        Under the maximum norm W is diagonal, and divides each entry by its standard error or its worst-case
        error.
        """
        floor = max(_LEAST_ERROR * size, _ERROR_RANGE * np.abs(spread).max()) or _LEAST_ERROR
        if self.norm != 2:
            return np.diag(1 / np.maximum(np.linalg.norm(spread, 2 if self.noisy else 1, axis=0), floor))
        triangle = np.linalg.qr(np.vstack([spread, floor * np.eye(spread.shape[1])]), mode="r")
        return np.asarray(np.linalg.inv(triangle).T)


def _spread(effect: Array, error: GainError) -> Array:
    """Return a covariance factor of ``effect @ (the gains' error)``, with one row for each source of error.

    A tolerance counts as an independent standard error of each entry.
    """
    if error.factor is not None:
        return error.factor @ effect.T
    return np.zeros((1, len(effect))) if error.tolerance is None else (effect * error.tolerance.ravel()).T


def _blocks(matrices: Sequence[Array]) -> Array:
    return matrices[0] if len(matrices) == 1 else block_diag(*matrices)
