"""From each condition's system and recording to its gains, its plant in numbers and its delays.

A complete recording of an exact plant needs only the regression. Anything else is fitted by the likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import Estimator, estimate_quietly
from isdg_opt.estimation.held_out import needs_validation
from isdg_opt.estimation.plant.fitted import KNOWN_DOF, FittedPlant, Law
from isdg_opt.estimation.plant.plant_model import Coordinate, PlantModel, gather
from isdg_opt.estimation.reactions import Delay, Timing, stated_delays, timings
from isdg_opt.estimation.stream import even_step
from isdg_opt.forward.sampling import SAME_STEP, default_step, has_delay, held_step, is_stepped
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories, require_recording
from isdg_opt.parallel import progress_bar

if TYPE_CHECKING:
    from isdg_opt.estimation.likelihood.joint import JointFit


class Estimated(NamedTuple):
    """One condition. ``system`` is in numbers, and the rest is as in ``Condition``."""

    system: System
    estimate: GainEstimate | None
    plant: FittedPlant | None
    timing: Timing | None


def estimate_conditions(
    systems: Sequence[System],
    data: Sequence[Trajectories | None],
    names: Sequence[str],
    estimator: Estimator,
    gains: Mapping[int, Array] | None = None,
    validating: bool = False,
) -> list[Estimated]:
    """``data`` is None where the stacked ``gains`` are given. ``validating`` asks for left-out trials."""
    recorded = {c: require_recording(systems[c], one) for c, one in enumerate(data) if one is not None}
    coordinates, models = gather(systems, [one is not None for one in data], names)
    step, laws = _common_step(systems, recorded), dict(gains or {})
    delays = stated_delays(systems, recorded, step)
    _require_longer_trials(delays, recorded, systems[0], step)
    plants: list[FittedPlant | None] = [None] * len(systems)
    reactions = [(delay.stated, []) for delay in delays]  # type: ignore[var-annotated]
    validating |= any(needs_validation(systems[c]) for c in recorded)
    if any(validating or coordinates or _needs_likelihood(systems[c], one) for c, one in recorded.items()):
        labels = [f"{name}: " * (len(names) > 1) for name in names]
        found = _by_likelihood(coordinates, models, recorded, delays, labels, estimator, validating)
        plants = [_plant(coordinates, model, c, found) for c, model in enumerate(models)]
        estimates, reactions, laws = dict(found.estimates), found.reactions, laws | dict(found.laws)
    else:
        if any(one.plant_parameters or any(one.actuator_lag) or needs_validation(one) for one in systems):
            plants = [_as_stated(coordinates, model) for model in models]
        estimates = {
            c: estimate_quietly(systems[c], one, **estimator._asdict()) for c, one in recorded.items()
        }
    for c, (system, plant) in enumerate(zip(systems, plants)):
        if plant and any(system.perception) and system.noise:
            steps = {
                i: one.steps for delay, (one, _) in zip(delays, reactions) for k, i in delay.members if k == c
            }
            law = Law(laws[c], step or 1.0, tuple(steps.get(i, 0) for i in range(system.n_players)))
            plants[c] = replace(plant, law=law)
    numeric = [plant.system_at(plant.point) if plant else system for system, plant in zip(systems, plants)]
    return [
        Estimated(system, estimates.get(c), plants[c], timing)
        for c, (system, timing) in enumerate(timings(numeric, step, delays, reactions))
    ]


def _require_longer_trials(
    delays: Sequence[Delay], recorded: Mapping[int, Trajectories], system: System, step: float | None
) -> None:
    for delay in delays:
        own = [recorded[c] for c, _ in delay.members if c in recorded]
        spans = [(max(map(len, one.x)) - 1) * (1.0 if system.discrete else even_step(one)) for one in own]
        time, unit = delay.stated.steps * (step or 1.0), "steps" if system.discrete else "seconds"
        if spans and time >= max(spans):
            raise InputError(
                f"A delay of {time:.3g} {unit} leaves nothing of trials that last at most {max(spans):.3g}. "
                "Check its unit."
            )


def _needs_likelihood(system: System, data: Trajectories) -> bool:
    hidden = system.unmeasured or data.unrecorded or not data.complete
    spacing = even_step(data) if system.hold else 1.0
    between = held_step(system, spacing) < (1 - SAME_STEP) * spacing
    return bool(hidden or between or has_delay(system) or any(system.actuator_lag) or system.outside_force)


def _by_likelihood(
    coordinates: Sequence[Coordinate],
    models: Sequence[PlantModel],
    recorded: dict[int, Trajectories],
    delays: Sequence[Delay],
    labels: Sequence[str],
    estimator: Estimator,
    validating: bool,
) -> JointFit:
    # Numba takes half a second to load, which other analyses are spared.
    from isdg_opt.estimation.likelihood.joint import fit_jointly
    from isdg_opt.estimation.likelihood.start import Start

    with progress_bar("Fitting the recording, passes", None) as advance:
        starts = [Start.of(c, models[c], data, estimator) for c, data in recorded.items()]
        return fit_jointly(coordinates, models, starts, delays, labels, validating, lambda: advance(1))


def _as_stated(coordinates: Sequence[Coordinate], model: PlantModel) -> FittedPlant:
    """Without a recording of them, the parameters are as they were measured."""
    errors = np.diag([one.stated.error for one in coordinates])
    return FittedPlant(
        model=model,
        point=np.array([one.stated.value for one in coordinates]),
        low=np.array([one.low for one in coordinates]),
        names=tuple(one.name for one in coordinates),
        factor=errors,
        gain_factor=np.zeros((len(errors), len(model.system.endogenous) * sum(model.system.n_inputs))),
        clusters=(),
        dof=KNOWN_DOF,
    )


def _plant(coordinates: Sequence[Coordinate], model: PlantModel, c: int, found: JointFit) -> FittedPlant:
    stated = _as_stated(coordinates, model)
    if not coordinates and all(estimate.exact for estimate in found.estimates.values()):
        return stated
    return replace(
        stated,
        point=found.point,
        factor=found.factor,
        gain_factor=found.gain_factors.get(c, np.zeros((len(found.factor), stated.gain_factor.shape[1]))),
        clusters=found.clusters,
        dof=min(found.dof, KNOWN_DOF),
        doubts=tuple(found.doubts) if c == 0 else (),
    )


def _common_step(systems: Sequence[System], recorded: dict[int, Trajectories]) -> float | None:
    """The step in which a game with delays or a hold is played, and None for any other."""
    stepped = [system for system in systems if is_stepped(system)]
    if not stepped or systems[0].discrete:
        return 1.0 if stepped else None
    if len(stepped) < len(systems) and not any(map(has_delay, stepped)):
        raise InputError("Only some conditions hold their controls. One cost needs hold in all, or in none.")
    steps = [held_step(systems[c], even_step(data)) for c, data in recorded.items()]
    steps += [system.hold for system in stepped if not isinstance(system.hold, bool)]
    if not steps:
        return min(map(default_step, stepped))
    if max(steps) > (1 + SAME_STEP) * min(steps):
        raise InputError(
            f"With a delay or a hold, pooled recordings need one sampling step, but theirs run from "
            f"{min(steps):.3g} to {max(steps):.3g} s. Keep only every few samples of the faster ones."
        )
    return steps[0]
