"""Recorded states and controls."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import Array, as_array, as_integer, count, depth, frozen, is_sequence
from isdg_opt.model.system import System

SignalLike: TypeAlias = ArrayLike | Sequence[ArrayLike]
"""One array for all trials, or one a trial."""

Signal: TypeAlias = "Array | Any"
"""An array where the trials allow, or else a tuple of arrays, or None for unrecorded controls. The union with
``Any`` gives an editor the array's members, and spares callers a check of which it is."""

_COPY_LIMIT = 32 * 2**20
"""Bytes. A larger array is viewed and not copied, so that a long recording is held only once."""


class Trial(NamedTuple):
    """One trial: ``t`` (samples,), ``x`` (samples, n), and one ``u`` (samples, m_i), or None, a player."""

    t: Array
    x: Array
    u: tuple[Signal, ...]
    rows: Array | None
    """Each sample's row number before any were dropped, or None where none were."""


class Source(NamedTuple):
    """A recorded column that a control was computed from, kept so that its saturation can be found.

    ``control`` counts all players' controls from 0, and ``values`` has one (samples,) array a trial.
    """

    control: int
    name: str
    values: tuple[Array, ...]


class ReaderNotes(TypedDict, total=False):
    """The arguments of ``Trajectories`` that its trials do not hold."""

    dropped_rows: int
    notes: Sequence[str]
    sources: Sequence[Source]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Trajectories:
    """Trials of one game. They may differ in length and have uneven time steps.

    Args:
        t: (samples,) for all trials, or one such array a trial. Increasing within a trial.
        x: (trials, samples, n), a list of (samples, n) arrays, or (samples, n) for a single trial.
            It holds the system's measured states.
        u: a list with one item a player, each laid out like ``x``. None stands for a player whose
            controls were not recorded.
        rows: where samples are missing, each trial's increasing row numbers, or None for a whole trial.
            No lagged instrument reaches across a jump in them.
        dropped_rows: how many rows a reader left out.
        notes: what a reader assumed. Results repeat these.
        sources: the columns that a reader computed controls from, sample for sample.

    ``t``, ``x`` and ``u`` come back as arrays where the trials allow, and otherwise as tuples with one array
    a trial. Arrays above 32 MB are viewed, not copied: leave those unchanged.

    Where single values of ``x`` or ``u`` are missing, as from a slower sensor, give masked arrays, such as
    ``np.ma.masked_invalid(x)``. Those values come back as NaN.
    """

    t: Signal
    x: Signal
    u: list[Signal]
    rows: tuple[Array | None, ...] | None
    dropped_rows: int
    notes: tuple[str, ...]
    sources: tuple[Source, ...]

    def __init__(
        self,
        t: SignalLike,
        x: SignalLike,
        u: Sequence[SignalLike | None] | SignalLike,
        *,
        rows: Sequence[ArrayLike | None] | None = None,
        dropped_rows: int = 0,
        notes: Sequence[str] = (),
        sources: Sequence[Source] = (),
    ) -> None:
        single = depth(x) <= 2 and depth(t) == 1 and not _is_scalar_trials(x, t)
        states = _signal(x, "x", single)
        controls = [
            None if u_i is None else _signal(u_i, f"u for player {i + 1}", single)
            for i, u_i in enumerate(u if isinstance(u, list | tuple) else [u])
        ]
        if not controls:
            raise InputError("u is empty. Give one array of controls a player, or None if there is none.")
        lengths = [len(trial) for trial in states]
        for i, u_i in enumerate(controls):
            if u_i is not None:
                _require_lengths([len(trial) for trial in u_i], lengths, f"u for player {i + 1}")
        for source in sources:
            _require_lengths([len(values) for values in source.values], lengths, f"The column {source.name}")
        vars(self).update(
            t=_clock(t, lengths),
            x=states,
            u=controls,
            rows=None if rows is None else _row_numbers(rows, lengths),
            dropped_rows=as_integer(dropped_rows, "dropped_rows", 0),
            notes=tuple(notes),
            sources=tuple(sources),
        )

    @classmethod
    def from_trials(cls, trials: Sequence[Trial], **options: Unpack[ReaderNotes]) -> Trajectories:
        """Gather trials, for instance some of another recording's.

        Args:
            trials: as ``Trajectories.trial`` returns them.
            **options: further arguments of ``Trajectories``.
        """
        if not trials:
            raise InputError("There are no trials. Give at least one.")
        t, x, u, rows = map(list, zip(*trials))
        x, u = list(map(masked, x)), [tuple(map(masked, own)) for own in u]
        gaps = any(numbers is not None for numbers in rows)
        controls = [None if all(one is None for one in u_i) else list(u_i) for u_i in zip(*u)]
        for i, u_i in enumerate(controls):
            if u_i and any(one is None for one in u_i):
                raise InputError(
                    f"The controls of player {i + 1} are recorded in only some trials. "
                    "Leave them out of all, or pool the two kinds of trial as conditions."
                )
        return cls(t, x, controls, rows=rows if gaps else None, **options)

    def trial(self, index: int) -> Trial:
        """One trial's samples.

        Args:
            index: counting from 0.
        """
        t = self.t[index] if isinstance(self.t, tuple) else self.t
        rows = None if self.rows is None else self.rows[index]
        return Trial(t, self.x[index], tuple(None if u_i is None else u_i[index] for u_i in self.u), rows)

    @property
    def n_trials(self) -> int:
        """The number of trials."""
        return len(self.x)

    @property
    def n_samples(self) -> int:
        """The number of samples in all trials together."""
        return sum(map(len, self.x)) if isinstance(self.x, tuple) else self.x.shape[0] * self.x.shape[1]

    @property
    def n_states(self) -> int:
        """The number of states."""
        return int(self.x[0].shape[1])

    @property
    def n_inputs(self) -> tuple[int, ...]:
        """Each player's number of recorded controls."""
        return tuple(0 if u_i is None else u_i[0].shape[1] for u_i in self.u)

    @property
    def unrecorded(self) -> tuple[int, ...]:
        """The indices of the players whose controls were not recorded."""
        return tuple(i for i, u_i in enumerate(self.u) if u_i is None)

    @cached_property
    def complete(self) -> bool:
        """Whether no single value of ``x``, or of a recorded control, is missing."""
        signals = (signal for signal in (self.x, *self.u) if signal is not None)
        parts = (part for signal in signals for part in (signal if isinstance(signal, tuple) else [signal]))
        return not any(np.isnan(part.min()) for part in parts)

    def __repr__(self) -> str:
        return (
            f"Trajectories({count(self.n_trials, 'trial')}, {count(self.n_samples, 'sample')}, "
            f"{count(self.n_states, 'state')}, inputs {list(self.n_inputs)})"
        )


def require_recording(system: System, data: object) -> Trajectories:
    """``data`` itself, if it has the system's states and controls."""
    if not isinstance(data, Trajectories):
        raise InputError(
            f"data must be Trajectories, not {type(data).__name__}. Read a file or a DataFrame with "
            "load_trajectories, or pass known gains as gains=..."
        )
    expected = tuple(0 if i in data.unrecorded else m for i, m in enumerate(system.n_inputs))
    states = count(len(system.measured), "measured state" if system.unmeasured else "state")
    if (data.n_states, data.n_inputs) != (len(system.measured), expected):
        raise InputError(
            f"The recording has {count(data.n_states, 'state')} and inputs {list(data.n_inputs)}, "
            f"but the system has {states} and inputs {list(system.n_inputs)}. "
            "x must be (trials, samples, states), and u one such array, or None, a player."
            + " Name the states that x lacks as unmeasured."
            * (data.n_states < len(system.measured))
        )
    return data


def with_zero_controls(data: Trajectories, inputs: Sequence[int]) -> Trajectories:
    """The recording with zeros, which take no memory, for the controls that were not recorded."""

    def zeros(width: int) -> Array | tuple[Array, ...]:
        if isinstance(data.x, tuple):
            return tuple(np.broadcast_to(0.0, (len(trial), width)) for trial in data.x)
        return np.broadcast_to(0.0, (*data.x.shape[:2], width))

    filled = copy.copy(data)
    vars(filled).update(u=[zeros(m) if u_i is None else u_i for u_i, m in zip(data.u, inputs)])
    return filled


def _is_scalar_trials(x: Any, t: Any) -> bool:
    """Whether a two-level ``x`` can only be (trials, samples) of a single state."""
    return depth(x) == 2 and len(x) != len(t) and len(x) > 0 and np.size(x[0]) == len(t)


def _take(value: Any, name: str) -> Array:
    """A validated array, which is a copy unless it is larger than ``_COPY_LIMIT``."""
    return as_array(value, name, copy=getattr(value, "nbytes", 0) <= _COPY_LIMIT)


def _take_signal(value: Any, name: str) -> Array:
    """A masked value becomes NaN. A NaN that is not masked may be an accident, and is refused."""
    if not (np.ma.is_masked(value) or (is_sequence(value) and any(map(np.ma.is_masked, value)))):
        try:
            return _take(value, name)
        except InputError as error:
            advice = " If it is a missing sample, mask it with np.ma.masked_invalid." * ("NaN" in str(error))
            raise InputError(f"{error}{advice}") from None
    whole = np.ma.stack(value) if is_sequence(value) else value
    return frozen(np.where(np.ma.getmaskarray(whole), np.nan, _take(whole.filled(0), name)))


def masked(values: Any) -> Any:
    """The array with any NaN masked, which is how ``Trajectories`` takes missing values. None stays None."""
    if values is None or not np.isnan(values).any():
        return values
    return np.ma.masked_where(np.isnan(values), values)


def _signal(value: Any, name: str, single: bool) -> Any:
    """(trials, samples, width), or a tuple of (samples, width) where the trials differ in length."""
    if single and depth(value) <= 2:
        signal: Any = np.atleast_1d(_take_signal(value, name))[None]
    elif is_sequence(value) and len({len(trial) if depth(trial) else 0 for trial in value}) > 1:
        trials = [
            np.atleast_1d(_take_signal(trial, f"{name} in trial {k + 1}")) for k, trial in enumerate(value)
        ]
        signal = tuple(trial[:, None] if trial.ndim == 1 else trial for trial in trials)
        if len({trial.shape[1:] for trial in signal}) > 1 or any(s.ndim != 2 or not s.size for s in signal):
            raise InputError(f"Every trial of {name} must be (samples, columns), non-empty and equally wide.")
        return signal
    else:
        signal = _take_signal(value, name)
    if signal.ndim == 2:
        signal = signal[:, :, None]
    if signal.ndim != 3 or not signal.size:
        raise InputError(
            f"{name} has shape {signal.shape}, but must be (trials, samples, columns), none of them 0."
        )
    return signal


def _require_lengths(found: list[int], lengths: list[int], name: str) -> None:
    if len(found) != len(lengths):
        raise InputError(
            f"{name} has {count(len(found), 'trial')}, but x has {len(lengths)}. Make them agree."
        )
    for k, (length, expected) in enumerate(zip(found, lengths)):
        if length != expected:
            raise InputError(
                f"{name} has {count(length, 'sample')} in trial {k + 1}, but x has {expected}. "
                "Arrays must be (trials, samples, columns)."
            )


def _clock(t: Any, lengths: list[int]) -> Any:
    """Validated times: one array if all trials share them, and otherwise a tuple with one a trial."""
    shared = depth(t) < 2
    clocks = [np.atleast_1d(_take(clock, "t")) for clock in ([t] if shared else t)]
    _require_lengths([clock.size for clock in clocks] * (len(lengths) if shared else 1), lengths, "t")
    for k, clock in enumerate(clocks):
        if clock.ndim != 1:
            raise InputError("t must be a flat array of times, or one such array a trial.")
        stalls = np.flatnonzero(clock[1:] <= clock[:-1])
        if stalls.size:
            raise InputError(
                f"t does not increase at sample {stalls[0] + 2} of trial {k + 1}. "
                "Sort the samples, or split them into trials."
            )
    return clocks[0] if all(np.array_equal(clock, clocks[0]) for clock in clocks[1:]) else tuple(clocks)


def _row_numbers(rows: Sequence[Any], lengths: list[int]) -> tuple[Array | None, ...]:
    numbers = tuple(None if r is None else frozen(as_array(r, "rows").astype(np.int64).ravel()) for r in rows)
    # A wrong number of trials must reach ``_require_lengths``, and not fail as an index here.
    found = [lengths[k % len(lengths)] if r is None else len(r) for k, r in enumerate(numbers)]
    _require_lengths(found, lengths, "rows")
    if any(r is not None and np.any(np.diff(r) <= 0) for r in numbers):
        raise InputError("rows must increase within each trial.")
    return numbers
