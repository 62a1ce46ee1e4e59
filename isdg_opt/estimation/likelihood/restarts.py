"""Correct the bias that the diffuse prior at each trial's start causes.

The filter starts from a variance V far above the true one. The score is quadratic in the data, and has the
mean zero only if the first state really has the variance V. What is missing is the score of noise-free
motions from states of that size, which is computed here and added. More trials do not average this bias out:
without the correction, an actuator lag of two samples comes out a third too short.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from isdg_opt.estimation.likelihood.filtering import Filtered, counted
from isdg_opt.estimation.likelihood.model import VAGUE, Recording, Values
from isdg_opt.estimation.likelihood.scoring import FINE, Fit, equations, nudged
from isdg_opt.model.arrays import Array

_ROWS = 2000
"""The motions last at most so many samples. Longer trials have too few starts for a bias."""

_STEPS, _LONGEST = 8, 4.0
"""At most so many steps are taken, each at most so many times as long as Fisher's information suggests."""


def without_restart_bias(fit: Fit) -> Fit:
    """Move from the likelihood's maximum to a zero of the corrected score, or as near to one as is found.

    The information can overstate that score's slope. So each step is lengthened by the secant of the last.
    """
    fit, length = corrected(fit), 1.0
    best = fit
    for _ in range(_STEPS):
        if fit.promise < FINE:
            break
        after = corrected(Fit.at(fit.recordings, fit.unknowns, fit.moved(length), fit.tick, fit.masks))
        if after.log_likelihood == -np.inf:
            break
        step = after.point - fit.point
        achieved = 1 - (after.score @ step) / (fit.score @ step)
        length = float(np.clip(length / max(achieved, 1 / _LONGEST), 1 / _LONGEST, _LONGEST))
        fit, best = after, min(best, after, key=lambda one: one.promise)
    return best


def lacking_equations(
    recording: Recording, values: Values, others: Sequence[Values]
) -> Iterator[tuple[Filtered, Array, Array]]:
    """As ``equations``, for the noise-free motions. The residuals stand for all restarts of the recording."""
    motions = _noise_free(recording, values)
    weight = VAGUE * np.count_nonzero(recording.samples.age == 1)
    for one, (errors, _), changes in equations(motions, values, others, counted(motions, values)):
        yield one, weight * np.stack([errors, errors**2 / np.sqrt(2)]), changes


def corrected(fit: Fit) -> Fit:
    """Return the fit with the missing score in ``lacking``.

    Only named unknowns are corrected, and no variances, which do not change the noise-free motions.
    """
    lacking = np.zeros(len(fit.unknowns))
    with np.errstate(all="ignore"):
        for recording in fit.recordings:
            own, steps, others = nudged(recording, fit.unknowns, fit.values)
            for _, residuals, changes in lacking_equations(recording, fit.values, others):
                lacking[own] += np.tensordot(residuals, changes, 3) / steps
    moves = [bool(one.name) and one.form != "variance" for one in fit.unknowns]
    return replace(fit, lacking=np.nan_to_num(lacking, posinf=0, neginf=0) * moves)


def _noise_free(recording: Recording, values: Values) -> Recording:
    """One motion for each vague entry of the state, at its usual size, and sampled like the median trial."""
    samples, model = recording.samples, recording.state_space(values)
    vague = np.flatnonzero(
        recording.state_space({**values, recording.key("vaguer"): 1.0}).initial - model.initial
    )
    # The whole trial counts: where the filter never forgets its start, late rows undo what early ones add.
    ends = np.flatnonzero(np.append(samples.age[1:] == 0, True) & (samples.age > 0))
    last = int(ends[np.argsort(samples.age[ends])[len(ends) // 2]])
    first = last - int(samples.age[last])
    rows = slice(first, min(last + 1, first + _ROWS))
    states = [np.diag(np.sqrt(model.initial / VAGUE))[vague]]
    for step in samples.steps[rows][1:]:
        states.append(states[-1] @ model.maps[step, 0].T)
    signals = (
        np.stack(states, axis=1) @ model.signals.T + recording.offsets(values) + 0 * samples.values[rows]
    )
    motions = samples.with_values(
        np.concatenate(signals),
        np.tile(samples.steps[rows], len(vague)),
        progress=np.tile(samples.progress[rows], (len(vague), 1)),
        inputs=np.zeros((len(states) * len(vague), samples.inputs.shape[1])),
        edges=len(states) * np.arange(len(vague) + 1),
    )
    return replace(recording, samples=motions, rails=dict.fromkeys(recording.rails, (-np.inf, np.inf)))
