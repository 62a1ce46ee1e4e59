"""Read a recording as one long sequence of samples, in pieces of bounded size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from isdg_opt.model.arrays import Array
from isdg_opt.model.trajectories import Trajectories

CHUNK_ENTRIES = 2**17
KEPT_ENTRIES = 2**21

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive samples, one a column. Only ``core`` is the chunk's own: the rest is context.

    Attributes:
        start: the place of the first column in the whole sequence.
        values: the states, then the controls, less the set point.
        age: how many columns before each one belong to the same unbroken run of a trial.
        step: the time to the next sample, or 0 at the end of a run.
        weight: the rectangle rule's weights relative to the typical step, or None where all are 1.
    """

    start: int
    core: slice
    values: Array
    age: Array
    step: Array
    weight: Array | None


class Replay(Generic[Item]):
    """A sequence that can be run through many times. It is kept if small, and otherwise made anew."""

    def __init__(self, make: Callable[[], Iterator[Item]], keep: bool) -> None:
        self._make = make
        self._kept = list(make()) if keep else None

    def __iter__(self) -> Iterator[Item]:
        return self._make() if self._kept is None else iter(self._kept)


class Stream:
    """All trials end to end. Each chunk carries ``history`` earlier samples and one later one."""

    def __init__(self, data: Trajectories, shift: Array, history: int) -> None:
        self.data, self.shift, self.history = data, shift, history
        self.n, self.m = data.n_states, sum(data.n_inputs)
        if isinstance(data.x, tuple):
            self.offsets = np.cumsum([0, *map(len, data.x)])
        else:
            self.offsets = np.arange(0, data.n_samples + 1, data.x.shape[1])
        self.size = int(self.offsets[-1])
        self.small = self.size * (self.n + self.m) <= KEPT_ENTRIES
        self.chunks = Replay(self._chunks, self.small)

    @cached_property
    def typical_step(self) -> float:
        """The median time between samples, from the start of the recording."""
        clocks = self.data.t[:64] if isinstance(self.data.t, tuple) else [self.data.t]
        steps = np.concatenate([np.diff(clock[:4096]) for clock in clocks])
        return float(np.median(steps)) if steps.size else 1.0

    def _chunks(self) -> Iterator[Chunk]:
        length = max(CHUNK_ENTRIES // (self.n + self.m), 4 * self.history)
        for start in range(0, self.size, length):
            yield self._chunk(start, min(start + length, self.size))

    def _chunk(self, start: int, stop: int) -> Chunk:
        low, high = max(start - self.history, 0), min(stop + 1, self.size)
        first, last = (np.searchsorted(self.offsets, [low, high - 1], side="right") - 1).tolist()
        span = first, last, low - int(self.offsets[first]), high - int(self.offsets[last])
        values = np.empty((self.n + self.m, high - low))
        row = 0
        for signal in (self.data.x, *self.data.u):
            piece = _gather(signal, *span)
            values[row : row + piece.shape[1]] = piece.T
            row += piece.shape[1]
        if self.shift.any():
            values -= self.shift[:, None]

        starts = np.append(0, self.offsets[first + 1 : last + 1] - low)
        if self.data.rows is not None:
            starts = np.union1d(starts, self._jumps(self.data.rows, first, last, low, high))
        ends = np.append(starts[1:], high - low)
        age = np.arange(high - low) - np.repeat(starts, ends - starts)

        t = self.data.t
        clocks = t if isinstance(t, tuple) else np.broadcast_to(t, (self.data.n_trials, len(t)))
        times = _gather(clocks, *span)
        step = np.empty(high - low)
        np.subtract(times[1:], times[:-1], out=step[:-1])
        step[ends - 1] = 0
        weight = step / self.typical_step
        weight[ends - 1] = np.where(ends - starts > 1, weight[ends - 2], 1.0)
        even = weight.min() > 1 - 1e-6 and weight.max() < 1 + 1e-6
        return Chunk(low, slice(start - low, stop - low), values, age, step, None if even else weight)

    def _jumps(self, rows: tuple[Array | None, ...], first: int, last: int, low: int, high: int) -> Array:
        """The columns that follow missing samples."""
        found = [np.zeros(0, dtype=int)]
        for k in range(first, last + 1):
            if (numbers := rows[k]) is not None:
                offset = int(self.offsets[k])
                skip = max(low - offset, 0)
                found.append(
                    np.flatnonzero(np.diff(numbers[skip : high - offset]) > 1) + 1 + skip + offset - low
                )
        return np.concatenate(found)


def _gather(signal: Any, first: int, last: int, head: int, tail: int) -> Array:
    """The samples from number ``head`` of trial ``first`` up to number ``tail`` of trial ``last``."""
    if first == last:
        return signal[first][head:tail]
    middle = signal[first + 1 : last]
    if not isinstance(middle, tuple):
        middle = [middle.reshape(-1, *middle.shape[2:])]
    return np.concatenate([signal[first][head:], *middle, signal[last][:tail]])
