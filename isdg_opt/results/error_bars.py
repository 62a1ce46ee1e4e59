"""Find one player's intervals: by bounds, a tolerance, the profile or the bootstrap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypedDict

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.geometry.solution_set import SolutionSet
from isdg_opt.inverse.solver import Solver
from isdg_opt.io.files import PathLike
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost
from isdg_opt.model.entries import Entry
from isdg_opt.results.conditions import Condition
from isdg_opt.uncertainty.bootstrap import Draw, bootstrap_ends, entry_bounds
from isdg_opt.uncertainty.intervals import Intervals
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.profile import Profile
from isdg_opt.uncertainty.rounded import RoundedGains
from isdg_opt.uncertainty.sensitivity import plant_shares

USUAL_LEVEL = 0.95


class Resampling(TypedDict):
    """The arguments of ``bootstrap_ends`` that the user chooses."""

    count: int
    seed: int
    workers: int | None
    checkpoint: PathLike | None
    progress: bool | None


class ErrorBars(NamedTuple):
    """What one player's intervals are found from.

    Attributes:
        cost, solution_set: those of the gain if it is ``explained``, and otherwise those of the nearest cost.
    """

    conditions: Sequence[Condition]
    metric: Metric
    rounded: RoundedGains
    solver: Solver
    cost: Cost
    solution_set: SolutionSet
    explained: bool

    def intervals(
        self,
        entries: tuple[Entry, ...],
        level: float | None,
        method: str,
        resampling: Resampling,
        rejected: bool,
    ) -> Intervals:
        """The solution set's bounds, which are the ambiguity, widened for the errors by ``method``."""
        conditions, metric, rounded, solver, cost, solution_set, explained = self
        ends = ambiguity = entry_bounds(solution_set, entries)
        note = ""
        if method == "bounds":
            note = solution_set._bounds.note(entries)
        elif method == "tolerance" and not rejected:
            ends, note = rounded.ends(entries)
        elif method == "bootstrap":
            draws = [] if metric.plants else [_draw(condition) for condition in conditions]
            ends = bootstrap_ends(metric, draws, entries, level or USUAL_LEVEL, solver, **resampling)
        else:
            ends = Profile(metric, cost, explained, level or 0.0, solver).ends(entries, ambiguity)
        return Intervals(
            system=metric.problem.system,
            cost=cost,
            entries=entries,
            ends=np.column_stack([_hull(ends, ambiguity), ambiguity]),
            level=level,
            method=method,
            normalization=metric.problem.rules.normalization.text,
            rejected=rejected,
            doubtful=any(doubt.undermines != "nothing" for one in conditions for doubt in one.doubts),
            note=note,
            plant_shares=plant_shares(metric, cost, entries),
        )


def including(intervals: Intervals, other: Intervals) -> Intervals:
    """``intervals``, widened to contain ``other``. The ambiguity stays as it is."""
    ends = np.column_stack([_hull(intervals.ends, other.ends), intervals.ends[:, 2:]])
    return replace(intervals, ends=ends)


def _hull(first: Array, second: Array) -> Array:
    """Row by row, the least interval that contains both. The first two columns are the ends."""
    return np.column_stack([np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, 1], second[:, 1])])


def _draw(condition: Condition) -> Draw:
    """A function that resamples this condition's stacked gains. Exact gains come back unchanged."""
    if condition.error.factor is None:
        if condition.tolerance is not None:
            raise InputError("A bootstrap cannot resample gains with a tolerance. Use the method 'profile'.")
        return partial(_unchanged, condition._stacked_gains)
    if condition.data is None or condition.estimate is None:
        raise InputError(
            "A bootstrap needs the recording, which a result file does not hold. Identify again."
        )
    return condition.estimate.resampler(condition.data).draw


def _unchanged(gains: Array, rng: np.random.Generator) -> Array:
    return gains
