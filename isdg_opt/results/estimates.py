"""Fill in each condition from its recording: the gains, the plant, the delays, and whether the loop is
stable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from isdg_opt.errors import UnstableError
from isdg_opt.estimation.delay.fit import Seen, find_timings, with_checked_laws
from isdg_opt.estimation.delay.timing import Timing
from isdg_opt.estimation.feedback import estimate_quietly
from isdg_opt.estimation.plant.fit import fit_plants, needs_fit
from isdg_opt.forward.sampling import delay_steps, has_delay
from isdg_opt.results.conditions import Condition, condition_names
from isdg_opt.uncertainty.instability import instability
from isdg_opt.uncertainty.plant_instability import with_plant_errors


def with_estimates(conditions: Sequence[Condition], stabilize: bool, **estimator: Any) -> list[Condition]:
    """``estimator`` holds the options of ``estimate_gains``."""
    found = _estimated(conditions, estimator)
    if any(has_delay(condition.system) for condition in conditions):
        timings = find_timings([_seen(condition) for condition in found])
        # The first gains served to find the delays. The last need instruments beyond the longest of those.
        reactions = [reaction for timing in timings for reaction in timing.reactions]
        if estimator["lag"] is None and any(reaction.source != "exact" for reaction in reactions):
            found = _estimated(
                conditions, estimator | {"lag": 1 + max(reaction.high for reaction in reactions)}
            )
        found = list(map(_timed, found, timings))
    return [_with_stability(condition, stabilize) for condition in found]


def _estimated(conditions: Sequence[Condition], estimator: dict[str, Any]) -> list[Condition]:
    given = [c.plant.model.system if c.plant else c.system for c in conditions]
    data = [c.data for c in conditions]
    if any(map(needs_fit, given, data)):
        fits = fit_plants(given, data, condition_names(conditions), **estimator)
        return [
            replace(c, system=system, plant=plant, estimate=estimate, gains=(estimate or c).gains)
            for c, (system, estimate, plant) in zip(conditions, fits)
        ]
    estimates = [
        None if c.data is None else estimate_quietly(c.system, c.data, **estimator) for c in conditions
    ]
    return [replace(c, estimate=e, gains=e.gains) if e else c for c, e in zip(conditions, estimates)]


def _seen(condition: Condition) -> Seen:
    return Seen(condition.system, condition.data, condition.estimate if condition.data else None)


def _timed(condition: Condition, timing: Timing) -> Condition:
    """Its system gets the delays that were found, as numbers."""
    system = condition.system.replace(delay=[timing.step * steps for steps in delay_steps(timing.sampled, 1)])
    timing = replace(timing, sampled=timing.like(system))
    estimate = with_checked_laws(_seen(condition), timing) or condition.estimate
    return replace(condition, system=system, timing=timing, estimate=estimate)


def _with_stability(condition: Condition, stabilize: bool) -> Condition:
    if condition.data is None or condition.estimate is None:
        return condition
    unstable = instability(condition.analysed, condition.estimate)
    if unstable and not condition.timing:
        unstable = with_plant_errors(unstable, condition.plant, condition.gains)
    if not (unstable and stabilize):
        return replace(condition, instability=unstable)
    if unstable.nearest_gains is None:
        raise UnstableError(
            "The estimated loop is unstable, and no stabilising gains were found. Check A and B."
        )
    return replace(condition, instability=unstable, gains=unstable.nearest_gains)
