"""Find one player's intervals: by bounds, a tolerance, the profile or the bootstrap."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from isdg_opt.errors import GeometryError, InputError
from isdg_opt.io.files import PathLike
from isdg_opt.model.arrays import Array
from isdg_opt.model.entries import Entry
from isdg_opt.results.conditions import Condition
from isdg_opt.uncertainty.bootstrap import Draw, bootstrap_ends, entry_bounds
from isdg_opt.uncertainty.intervals import Intervals
from isdg_opt.uncertainty.profile import Profile
from isdg_opt.uncertainty.sensitivity import plant_shares

if TYPE_CHECKING:
    from isdg_opt.results.player import PlayerResult

USUAL_LEVEL = 0.95


class Resampling(TypedDict):
    """The arguments of ``bootstrap_ends`` that the user chooses."""

    count: int
    seed: int
    workers: int | None
    checkpoint: PathLike | None
    progress: bool | None


def find_intervals(
    player: PlayerResult, entries: tuple[Entry, ...], level: float | None, method: str, resampling: Resampling
) -> Intervals:
    """The solution set's bounds, which are the ambiguity, widened for the errors by ``method``."""
    if not player.has_intervals or player.cost is None:
        advice = "No cost explains these exact gains. If they are rounded, give a tolerance."
        raise GeometryError(f"There are no intervals for {player.name}. {player.reason or advice}")
    metric, solver, cone = player._metric, player._solver, (player.nearest or player).solution_set
    ends = ambiguity = entry_bounds(cone, entries)
    rejected, note = player.is_rejected(level or USUAL_LEVEL), ""
    if method == "bounds":
        note = cone._bounds.note(entries)
    elif method == "tolerance" and not rejected:
        ends, note = player._rounded.ends(entries)
    elif method == "bootstrap":
        draws = [] if metric.plants else [_draw(condition) for condition in player._conditions]
        ends = bootstrap_ends(metric, draws, entries, level or USUAL_LEVEL, solver, **resampling)
    else:
        profile = Profile(metric, player.cost, player.nearest is None, level or 0.0, solver)
        ends = profile.ends(entries, ambiguity)
    low, high = np.minimum(ends, ambiguity)[:, 0], np.maximum(ends, ambiguity)[:, 1]
    for rival in player._rivals:  # A delay that is uncertain widens the intervals to those of its extremes.
        if rival.has_intervals and not rival.is_rejected(level or USUAL_LEVEL):
            other = find_intervals(rival, entries, level, method, resampling).ends
            low, high = np.minimum(low, other[:, 0]), np.maximum(high, other[:, 1])
    doubtful = any(doubt.undermines != "nothing" for c in player._conditions for doubt in c.doubts)
    shares = plant_shares(metric, player.cost, entries)
    ends, scale = np.column_stack([low, high, ambiguity]), player.normalization
    return Intervals(
        player.system, player.cost, entries, ends, level, method, scale, rejected, doubtful, note, shares
    )


def _draw(condition: Condition) -> Draw:
    if condition.error.factor is None:
        if condition.tolerance is not None:
            raise InputError("A bootstrap cannot resample gains with a tolerance. Use the method 'profile'.")
        return partial(_unchanged, np.vstack(condition.gains))
    if condition.data is None or condition.estimate is None:
        raise InputError(
            "A bootstrap needs the recording, which a result file does not hold. Identify again."
        )
    return condition.estimate.resampler(condition.data).draw


def _unchanged(gains: Array, rng: np.random.Generator) -> Array:
    return gains
