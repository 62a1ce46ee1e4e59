"""The terms in which a control may follow an exogenous state, beside the feedback.

None of them enters a cost. They are fitted so that whatever a player anticipates does not bend the feedback.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.likelihood.kernel import RESTART
from isdg_opt.estimation.likelihood.samples import Samples
from isdg_opt.estimation.wording import owner
from isdg_opt.forward.sampling import delay_steps
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

_REACH = 0.2
"""The earlier and later values are taken this share of the signals' time scale away, and twice as far."""

_EDGES = 0.025
"""That distance is at most this share of a trial, since rows near the ends lack those values."""


class Tap(NamedTuple):
    """One feedforward term: its control, its column of ``Samples.inputs``, and its name."""

    control: int
    column: int
    name: str


def recorded_exogenous(system: System) -> tuple[int, ...]:
    """The indices of the measured exogenous states. An unmeasured one is filtered like any other state."""
    return tuple(system.states.index(name) for name in system.exogenous if name in system.measured)


def with_inputs(system: System, samples: Samples, rate: float) -> tuple[Samples, list[Tap]]:
    """Return the samples with ``inputs`` filled in, and the feedforward terms.

    Rows too near a trial's ends to have all terms are marked as missing. ``rate`` is ``Scales.rate``.
    """
    if not (known := recorded_exogenous(system)):
        return samples, []
    h, rows = samples.step, np.arange(len(samples.steps))
    stride = int(np.clip(_REACH / rate / h, 2, max(_EDGES * samples.age.max(), 2)))
    firsts = np.flatnonzero(samples.steps == RESTART)
    run = np.cumsum(samples.steps == RESTART) - 1
    first, last = firsts[run], np.append(firsts[1:], len(rows))[run] - 1
    columns = [_bridged(values) for values in samples.values.T[: system.n_states]]
    signals, taps, delays = [columns[a] for a in known], [], delay_steps(system, h)
    for j in range(sum(system.n_inputs)):
        i = owner(system, j)
        for a, signal in zip(known, signals):
            # A delayed player's terms are taken at the time when the control will act.
            at = {
                k: signal[np.clip(rows + delays[i] + k, first, last)]
                for k in (-1, 0, 1, *stride * np.array([-2, -1, 1, 2]))
            }
            terms = {"rate": (at[1] - at[-1]) / (2 * h), "acceleration": (at[1] - 2 * at[0] + at[-1]) / h**2}
            if system.delay[i] or system.perception[i]:  # Their gain is on an estimate.
                terms["now"] = at[0]
            # Under noisy perception, terms for the past would mimic the player's filter, so there are none.
            for k in (1, 2) if system.perception[i] else (-2, -1, 1, 2):
                when = f"{abs(k) * stride * h:.3g} {'steps' if system.discrete else 's'}"
                terms[f"{when} {'later' if k > 0 else 'earlier'}, less now"] = at[k * stride] - at[0]
            for name, term in terms.items():
                taps.append(Tap(j, len(columns), f"{system.states[a]}, {name}"))
                columns.append(term)
        taps.append(Tap(j, len(columns), "constant"))
        columns.append(np.ones(len(rows)))
    inputs, following = np.transpose(columns), np.minimum(rows + 1, last)
    slopes = (inputs[following] - inputs) / samples.lengths[np.maximum(samples.steps[following], 0), None]
    values = samples.values.copy()
    values[(samples.age < 2 * stride) | (last - rows <= 2 * stride + max(delays))] = np.nan
    values[:, known] = np.transpose(signals)
    steps = np.where(samples.age <= 2 * stride, RESTART, samples.steps)
    return replace(
        samples, values=values, steps=steps, inputs=np.ascontiguousarray(np.hstack([inputs, slopes]))
    ), taps


def _bridged(values: Array) -> Array:
    """Straight lines across what is missing, and zero where all is."""
    present = np.flatnonzero(~np.isnan(values))
    return (
        np.interp(np.arange(len(values)), present, values[present]) if len(present) else np.zeros(len(values))
    )
