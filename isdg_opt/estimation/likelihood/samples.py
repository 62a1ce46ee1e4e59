"""A recording as the filter reads it: rows on a clock, in clusters, with the signals' typical sizes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from isdg_opt.estimation.likelihood.kernel import RESTART
from isdg_opt.estimation.stream import even_step
from isdg_opt.forward.plant import input_slices
from isdg_opt.forward.sampling import held_step, is_stepped
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories

_TICKS = 24
"""An uneven clock is read to this fraction of a step. Halves, thirds and quarters are then exact."""

_BRIDGED = 6
"""The filter predicts across a gap of up to so many samples. After a longer one it restarts."""

_PILOT_ROWS, _PILOT_CLUSTERS = 4000, 6
"""A long recording is first fitted on about so many rows, from at least so many clusters."""


@dataclass(frozen=True, eq=False)
class Samples:
    """All trials end to end.

    Attributes:
        values: one column for each state and control. NaN was not recorded.
        steps: for each row, the index in ``lengths`` of the step that leads to it, or ``RESTART``.
        step, spacing: the usual length, which is 1 in discrete time, and the usual time between samples.
        edges: the rows at which the clusters begin, and then the end.
        places: the row of each sample of the recording. The other rows bridge its gaps.
        progress: for each row, the share of its trial that has passed, and that of the recording.
        inputs: with exogenous states, all states and the feedforward's terms, and then the slopes of those.
    """

    values: Array
    steps: Array
    lengths: Array
    step: float
    spacing: float
    edges: Array
    places: Array
    progress: Array
    inputs: Array

    @classmethod
    def of(cls, system: System, data: Trajectories, edges: Array) -> Samples:
        """``edges`` bound the clusters among the recording's samples."""
        trials, spacing = list(map(data.trial, range(data.n_trials))), even_step(data)
        whole = system.discrete or is_stepped(system)
        step = held_step(system, spacing)
        ticks = np.concatenate(
            [_ticks(t, rows, step, whole, round(spacing / step)) for t, _, _, rows in trials]
        )
        pieces = np.maximum(np.rint(ticks / _TICKS), 1).astype(int)
        places = np.cumsum(pieces) - 1
        leading = np.full(places[-1] + 1, _TICKS)
        leading[places] = ticks - (pieces - 1) * _TICKS
        lengths = np.union1d(leading[leading > 0], _TICKS)
        steps = np.where(leading > 0, np.searchsorted(lengths, leading), RESTART)

        values = np.full((len(steps), sum(system.weight_sizes)), np.nan)
        measured = [system.states.index(name) for name in system.measured]
        values[np.ix_(places, measured)] = np.concatenate([trial.x for trial in trials])
        for i, own in enumerate(input_slices(system.n_inputs)):
            if i not in data.unrecorded:
                values[:, system.n_states :][places, own] = np.concatenate([trial.u[i] for trial in trials])
        progress = np.zeros((len(steps), 2))
        progress[places, 0] = np.concatenate([np.linspace(0, 1, len(trial.t)) for trial in trials])
        progress[:, 1] = np.linspace(0, 1, len(steps))
        step, bounds = 1.0 if system.discrete else step, np.append(places, len(steps))[edges]
        return cls(
            values,
            steps,
            lengths / _TICKS * step,
            step,
            spacing,
            bounds,
            places,
            progress,
            progress[:, :0].copy(),
        )

    def clusters(self) -> Iterator[slice]:
        return (slice(start, stop) for start, stop in pairwise(self.edges.tolist()))

    def pilot(self) -> Samples:
        """Some evenly spread clusters of a long recording, or all of a short one."""
        clusters = list(self.clusters())
        wanted = max(_PILOT_CLUSTERS, len(clusters) * _PILOT_ROWS // len(self.steps))
        chosen = clusters[:: max(1, len(clusters) // wanted)]
        return self if len(chosen) == len(clusters) else self.part(chosen)

    def part(self, chosen: Sequence[slice]) -> Samples:
        """These rows, each run of them as a trial of its own."""
        rows, edges = np.r_[*chosen], np.cumsum([0, *(one.stop - one.start for one in chosen)])
        steps = self.steps[rows]
        steps[edges[:-1]] = RESTART
        return self.with_values(
            self.values[rows], steps, edges=edges, progress=self.progress[rows], inputs=self.inputs[rows]
        )

    def with_values(self, values: Array, steps: Array, **changes: Array) -> Samples:
        """Other rows of the same signals, even if one of those has no value in them."""
        changed = replace(self, values=values, steps=steps, **changes)  # type: ignore[arg-type]
        vars(changed)["recorded"] = self.recorded
        return changed

    def begun_later(self, rows: int) -> Samples:
        """Without the first rows after each restart."""
        values = np.where(self.age[:, None] < rows, np.nan, self.values)
        return self.with_values(values, np.where(self.age <= rows, RESTART, self.steps))

    @cached_property
    def recorded(self) -> Array:
        """The signals that have any value."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=0))

    @cached_property
    def age(self) -> Array:
        """How many rows lie between each one and the last restart."""
        rows = np.arange(len(self.steps))
        return np.asarray(rows - np.maximum.accumulate(rows * (self.steps == RESTART)))

    def is_constant(self, signal: int) -> bool:
        """Whether all of a recorded signal's values are the same."""
        return bool(np.nanmin(self.values[:, signal]) == np.nanmax(self.values[:, signal]))

    def changes(self, signal: int, lag: int) -> Array:
        """The differences between a signal's values that are ``lag`` samples apart in one run."""
        rows = np.flatnonzero(~np.isnan(self.values[:, signal]))
        later, earlier = rows[lag:], rows[: max(len(rows) - lag, 0)]
        return np.asarray(
            (self.values[later, signal] - self.values[earlier, signal])[self.age[later] >= later - earlier]
        )


def _ticks(t: Array, rows: Array | None, step: float, whole: bool, steps_a_sample: int) -> Array:
    """Return the time before each sample of a trial in units of ``step / _TICKS``, or 0 for a restart."""
    if whole:
        apart = np.rint(np.diff(t) / step)
        ticks = _TICKS * np.maximum(apart, 1 if rows is None else np.diff(rows) * steps_a_sample)
    else:
        ticks = np.diff(np.rint((t - t[0]) / step * _TICKS))
        # A clock that was printed with few digits is even all the same.
        ticks = np.where(np.abs(np.diff(t) / step - 1) * _TICKS < 0.5, _TICKS, np.maximum(ticks, 1))
    return np.append(0, ticks * (ticks <= _BRIDGED * _TICKS * steps_a_sample)).astype(int)
