"""Find the rails of a recorded control where no regression has looked, because some states are missing.

Values that pile up at an extreme suggest a rail, and the likelihood decides.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit
from isdg_opt.estimation.likelihood.start import Start
from isdg_opt.estimation.saturation.rails import SIGNS, pile

_CLEAR = 10.0
"""The log-likelihood that other rails must gain. That is 4.5 standard errors, as the regression asks."""

_FREE = (-np.inf, np.inf)


def with_found_rails(fit: Fit, starts: Sequence[Start]) -> tuple[Fit, list[Start]]:
    """Return the fit and the starts with each rail that is clearly better than the declared one, or none."""
    starts = list(starts)
    for c, start in enumerate(starts):
        for j in start.recorded_controls if start.regression is None else ():
            for ends in _other_rails(start, j):
                rails = {k: own for k, own in {**fit.recordings[c].rails, j: ends}.items() if own != _FREE}
                recordings = list(fit.recordings)
                recordings[c] = replace(recordings[c], rails=rails)
                trial = replace(fit, recordings=recordings).changed().maximised(ROUGH)
                if trial.log_likelihood > -np.inf and trial.advantage(fit).sum() > _CLEAR:
                    fit, starts[c] = trial, replace(start, recording=replace(start.recording, rails=rails))
    return fit, starts


def _other_rails(start: Start, j: int) -> Iterator[tuple[float, float]]:
    """Yield the pairs of rails that a control's values suggest in place of the declared pair."""
    samples, column = start.recording.samples, start.recording.system.n_states + j
    rows = np.flatnonzero(~np.isnan(samples.values[:, column]))
    values, follows = samples.values[rows, column], samples.age[rows] >= np.diff(rows, prepend=-np.inf)
    declared, ends = start.recording.rails.get(j, _FREE), []
    for sign, end in zip(SIGNS, declared):
        if found := pile(values, follows, sign):
            ends.append(end if found.matches(end) else found.level)
        else:
            ends.append(sign * np.inf if (sign * values > sign * end).any() else end)
    low, high = ends
    if (low, high) == declared or low >= high:
        return
    yield low, high
    # Most rails come in pairs, and one that is rarely reached makes no pile.
    zero = -float(start.shift[column])
    if np.isinf(low) != np.isinf(high) and (reach := min(zero - low, high - zero)) > 0:
        yield zero - reach, zero + reach
