"""Read a recording as one long sequence of samples, in pieces of bounded size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from isdg_opt.model.arrays import Array
from isdg_opt.model.trajectories import Trajectories

CHUNK_ENTRIES = 2**17
"""The numbers in a chunk: a megabyte, which stays in the processor's cache."""

KEPT_ENTRIES = 2**21
"""A recording with no more numbers than this is cut into chunks once, and the chunks are kept."""

_EXCERPT_ENTRIES, _EXCERPT_SAMPLES, _EXCERPT_WINDOWS = 2**17, 4096, 8
"""An excerpt has this many numbers, or samples if that is more, in windows spread over the recording."""

_EVEN = 1e-6
"""Steps that differ by less than this share count as even."""

_JITTER = 0.25
"""Steps within this share of the typical one are that step, and no gap."""

_CLOCK_TRIALS, _CLOCK_SAMPLES = 64, 4096
"""Enough of the recording for a median step."""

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
        sources: the columns that controls were computed from, as in ``Trajectories.sources``.
    """

    start: int
    core: slice
    values: Array
    age: Array
    step: Array
    weight: Array | None
    sources: Array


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
        return typical_step(self.data)

    @cached_property
    def excerpt(self) -> Chunk:
        """Samples to hold in memory for searches that iterate: all of a short recording."""
        samples = max(_EXCERPT_ENTRIES // (self.n + self.m), _EXCERPT_SAMPLES)
        if self.size <= samples:
            first = next(iter(self.chunks))
            return first if first.core.stop == self.size else self._chunk(0, self.size)
        length = samples // _EXCERPT_WINDOWS
        starts = np.linspace(0, self.size - length, _EXCERPT_WINDOWS).astype(int).tolist()
        windows = [self._chunk(start, start + length) for start in starts]
        values, age, step, sources = (
            np.concatenate([getattr(window, name) for window in windows], axis=-1)
            for name in ("values", "age", "step", "sources")
        )
        return Chunk(0, slice(0, len(age)), values, age, step, None, sources)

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
        even = weight.min() > 1 - _EVEN and weight.max() < 1 + _EVEN
        sources = np.reshape([_gather(source.values, *span) for source in self.data.sources], (-1, len(age)))
        core = slice(start - low, stop - low)
        return Chunk(low, core, values, age, step, None if even else weight, sources)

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


def typical_step(data: Trajectories) -> float:
    """The median time between samples, from the start of the recording."""
    steps = _first_steps(data)
    return float(np.median(steps)) if steps.size else 1.0


def even_step(data: Trajectories) -> float:
    """Return the sampling step, as the mean of those near the median.

    That cancels a printed clock's rounding.
    """
    steps, typical = _first_steps(data), typical_step(data)
    near = steps[np.abs(steps / typical - 1) < _JITTER]
    return float(f"{near.mean() if near.size else typical:.9g}")


def _first_steps(data: Trajectories) -> Array:
    clocks = data.t[:_CLOCK_TRIALS] if isinstance(data.t, tuple) else [data.t]
    return np.concatenate([np.diff(clock[:_CLOCK_SAMPLES]) for clock in clocks])


def earlier(values: Array, age: Array, lag: int) -> Array:
    """Return ``values`` delayed by ``lag`` columns, with zeros before each run's start."""
    shifted = np.zeros_like(values)
    np.multiply(values[..., : max(len(age) - lag, 0)], age[lag:] >= lag, out=shifted[..., lag:])
    return shifted


def _gather(signal: Array | tuple[Array, ...], first: int, last: int, head: int, tail: int) -> Array:
    """The samples from number ``head`` of trial ``first`` up to number ``tail`` of trial ``last``."""
    if first == last:
        return signal[first][head:tail]
    middle = signal[first + 1 : last]
    if not isinstance(middle, tuple):
        middle = (middle.reshape(-1, *middle.shape[2:]),)
    return np.concatenate([signal[first][head:], *middle, signal[last][:tail]])
