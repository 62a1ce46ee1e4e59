"""A fitted plant, and the joint covariance of its parameters and the gains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.plant.plant_model import PlantModel
from isdg_opt.forward.output_feedback import game_under
from isdg_opt.io.games.game_file import game_from_dict
from isdg_opt.model.arrays import Array, as_array, as_level, as_number
from isdg_opt.model.game import Game
from isdg_opt.model.reduction import with_matrices
from isdg_opt.model.system import System

KNOWN_DOF = 1e6
"""The degrees of freedom of a stated error, which is not estimated."""

_LEVEL, _REACH = 0.95, 1.95
"""The usual level, and a little under the standard errors that it spans for a normal estimate."""

_NEGLIGIBLE = 0.01
"""Recordings that give less than this share of a measured parameter's error have not refined it."""


@dataclass(frozen=True)
class ParameterEstimate:
    """What is known of a parameter after the fit.

    Attributes:
        value: the estimate. A measured value is combined with what the recordings say.
        error: its standard error. The size of a noise is fitted by its square, and its error is such that
            the 95% interval lies within ``value ± 1.96 error``, also where the noise may be zero.
        source: ``"fitted"``, ``"measured"``, ``"measured and fitted"`` or ``"exact"``.
        dof: the degrees of freedom of the error.
        square_error: for the size of a noise, the standard error of its square, and otherwise None.
        allowed: the range that no interval leaves. For a delay, it is what the costs' intervals allow for.
    """

    value: float
    error: float
    source: str
    dof: float
    square_error: float | None = None
    allowed: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of_square(cls, square: float, error: float, dof: float) -> ParameterEstimate:
        """From the estimate of the square, and its standard error.

        Args:
            square: at least 0.
            error: of the square.
            dof: of the error.
        """
        value = float(np.sqrt(square))
        low, high = cls(value, 0.0, "fitted", dof, error).interval(_LEVEL)
        reach = max(value - low, high - value) / _REACH
        return cls(value, float(reach), "fitted", dof, error)

    def interval(self, level: float = _LEVEL) -> tuple[float, float]:
        """The least and the largest value that the data allows.

        Args:
            level: the probability that the interval covers the true value.
        """
        reach = float(stdtrit(self.dof, (1 + as_level(level)) / 2))
        if self.square_error is None:
            low, high = self.value - reach * self.error, self.value + reach * self.error
            return max(low, self.allowed[0]), min(high, self.allowed[1])
        low, high = (max(self.value**2 + sign * reach * self.square_error, 0) ** 0.5 for sign in (-1, 1))
        return low, high


class Law(NamedTuple):
    """The stacked gains on all states, the step, and each player's delay in steps."""

    gains: Array
    step: float
    delays: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class FittedPlant:
    """One condition's part of the fit.

    ``[gain_factor, factor]`` is an F with ``F'F`` the joint covariance of the gains and the fit's
    coordinates. All conditions share F's rows, which are independent sources of error: first each
    recording's clusters, then the errors of measured values and of delays.

    Attributes:
        model: the system as it was given, with its expressions, as a function of the coordinates.
        point, low: the fitted coordinates of all conditions, and the least that each can be.
        names: each coordinate's name.
        factor, gain_factor: F's columns for the coordinates, and for this condition's stacked gains.
        clusters: how many of the rows each recording has.
        dof: the effective degrees of freedom of the covariance.
        doubts: about the fit as a whole. Only the first condition has them.
        law: where the game depends on it, as under perception with motor noise.
    """

    model: PlantModel
    point: Array
    low: Array
    names: tuple[str, ...]
    factor: Array
    gain_factor: Array
    clusters: tuple[int, ...]
    dof: float
    doubts: tuple[Doubt, ...] = ()
    law: Law | None = None

    def system_at(self, point: Array) -> System:
        """The numeric plant at these coordinates, or at the nearest that are allowed."""
        point = np.maximum(point, self.low)
        if self.law is None:
            return with_matrices(self.model.system, self.model.matrices(point))
        gains, step, delays = self.law
        return game_under(self.model.system, gains, step, self.model.values(point), delays)

    def resampling_weights(self, rng: np.random.Generator) -> Array:
        """The combination of F's rows that is, to first order, the change of the estimates in one resample.

        Each recording's clusters are drawn with replacement, and each measured value with its own error.
        """
        uses = [np.bincount(rng.integers(size, size=size), minlength=size) for size in self.clusters]
        drawn = [(1 - own) / np.sqrt(1 - 1 / len(own)) for own in uses]
        return np.concatenate([*drawn, rng.standard_normal(len(self.factor) - sum(self.clusters))])

    @property
    def parameters(self) -> dict[str, ParameterEstimate]:
        """The parameters of this condition's plant, by the names that they have among all conditions."""
        found, system = {}, self.model.system
        for name in system.plant_parameters:
            stated = system.parameters[name]
            if stated.exact:
                found[name] = ParameterEstimate(stated.value, 0.0, "exact", self.dof)
                continue
            j = self.model.places[name]
            sampled, stated_error = map(np.linalg.norm, np.split(self.factor[:, j], [sum(self.clusters)]))
            # The jackknife's part is itself estimated, so it gets the standard deviation of Student's t.
            error = float(np.hypot(sampled * np.sqrt(1 + 2 / max(self.dof - 2, 1)), stated_error))
            value, fitted = float(self.point[j]), " and fitted" * bool(sampled > _NEGLIGIBLE * error)
            source = "fitted" if stated.unknown else f"measured{fitted}"
            found[self.names[j]] = (
                ParameterEstimate.of_square(value, error, self.dof)
                if name in self.model.squared
                else ParameterEstimate(value, error, source, self.dof, allowed=(float(self.low[j]), np.inf))
            )
        return found

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data. ``parameters`` is added for readers."""
        return {
            "model": Game(self.model.system).to_dict(),
            "parameters": {name: {"value": p.value, "error": p.error} for name, p in self.parameters.items()},
            "places": self.model.places,
            "squared": sorted(self.model.squared),
            "names": list(self.names),
            "point": self.point.tolist(),
            "nonnegative": np.isfinite(self.low).tolist(),
            "factor": self.factor.tolist(),
            "gain_factor": self.gain_factor.tolist(),
            "clusters": list(self.clusters),
            "dof": self.dof,
            "doubts": [doubt.to_dict() for doubt in self.doubts],
            "law": self.law and [self.law.gains.tolist(), self.law.step, list(self.law.delays)],
        }

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], system: System) -> FittedPlant:
        """The inverse of ``to_dict``. ``system`` is the fitted plant, in numbers."""
        given = game_from_dict(document["model"], "The plant's model").system
        law = document.get("law")
        plant = cls(
            PlantModel(given, dict(document["places"]), frozenset(document["squared"])),
            as_array(document["point"], "The fitted parameters"),
            np.where(document["nonnegative"], 0.0, -np.inf),
            tuple(map(str, document["names"])),
            as_array(document["factor"], "The parameters' covariance"),
            as_array(document["gain_factor"], "The gains' covariance"),
            tuple(map(int, document["clusters"])),
            as_number(document["dof"], "dof", positive=True),
            tuple(map(Doubt.from_dict, document["doubts"])),
            Law(as_array(law[0], "The law"), float(law[1]), tuple(map(int, law[2]))) if law else None,
        )
        size, rows = len(plant.point), len(plant.gain_factor)
        if (
            plant.factor.size,
            plant.gain_factor.size,
            plant.low.shape,
            len(plant.names),
            set(given.uncertain),
        ) != (
            (
                rows * size,
                rows * system.n_states * sum(system.n_inputs),
                (size,),
                size,
                set(plant.model.places),
            )
        ):
            raise ValueError("the plant's covariance does not suit its parameters")
        return plant


def pooled_parameters(
    plants: Sequence[FittedPlant | None], names: Sequence[str]
) -> dict[str, ParameterEstimate]:
    """The parameters of all conditions. An exact one whose value differs is listed for each condition."""
    listed = [
        (where, name, found)
        for where, plant in zip(names, plants)
        for name, found in (plant.parameters.items() if plant else ())
    ]
    differ = {name for _, name, found in listed if any(name == n and found != f for _, n, f in listed)}
    return {f"{where}: {name}" if name in differ else name: found for where, name, found in listed}
