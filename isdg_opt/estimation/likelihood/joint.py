"""Fit all conditions' recordings together: from the guesses to the checked maximum and its covariance."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.likelihood.checks import ADOPTED, FALSE_ALARMS, Checked, check
from isdg_opt.estimation.likelihood.covariance import cluster_rows, degrees_of_freedom, joint_factor
from isdg_opt.estimation.likelihood.delays import Settled, settle
from isdg_opt.estimation.likelihood.description import describe, offset_errors
from isdg_opt.estimation.likelihood.determined import no_convergence, require_determined
from isdg_opt.estimation.likelihood.limits import with_found_rails
from isdg_opt.estimation.likelihood.maxima import best_maximum
from isdg_opt.estimation.likelihood.model import Key
from isdg_opt.estimation.likelihood.parameter_checks import conflicts, curvature
from isdg_opt.estimation.likelihood.parsimony import without_idle_noise
from isdg_opt.estimation.likelihood.restarts import without_restart_bias
from isdg_opt.estimation.likelihood.ridges import widened
from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit
from isdg_opt.estimation.likelihood.start import Regressed, Start
from isdg_opt.estimation.likelihood.unknowns import FLOOR, Unknown, of_parameters
from isdg_opt.estimation.likelihood.validation import validate
from isdg_opt.estimation.plant.plant_model import Coordinate, PlantModel
from isdg_opt.estimation.reactions import PREDICTS, Delay, Reaction
from isdg_opt.estimation.wording import owner
from isdg_opt.forward.output_feedback import require_observers
from isdg_opt.model.arrays import Array
from isdg_opt.model.parameters import Parameter

_IN_DOUBT = "Those gains need no model of the plant, so they were kept in place of the likelihood's."


class JointFit(NamedTuple):
    """Everything that the likelihood found.

    Attributes:
        point, factor, clusters, dof, doubts: as in ``FittedPlant``.
        estimates, gain_factors, laws: by condition, for those with a recording. A law has all stacked gains.
        reactions: for each delay, what was found and the doubts about it.
    """

    point: Array
    factor: Array
    clusters: tuple[int, ...]
    dof: float
    doubts: list[Doubt]
    estimates: Mapping[int, GainEstimate]
    gain_factors: Mapping[int, Array]
    laws: Mapping[int, Array]
    reactions: list[tuple[Reaction, list[Doubt]]]


def fit_jointly(
    coordinates: Sequence[Coordinate],
    models: Sequence[PlantModel],
    starts: Sequence[Start],
    delays: Sequence[Delay],
    labels: Sequence[str],
    validating: bool,
    tick: Callable[[], None],
) -> JointFit:
    """Fit the parameters, gains, delays and noise of all conditions by maximum likelihood.

    A rough fit on part of the data settles signs, filters and delays. The full fit is then tested against
    richer models, and corrected for the trials' unknown starts. Where the model is in doubt, the regression's
    gains are kept. The covariance is a jackknife over trials.

    Args:
        labels: for each condition, the prefix of its gains' names.
        validating: whether to fit each half of the trials too, and predict the other.
        tick: is called after each pass over the recordings.
    """
    fit, doubts = best_maximum(_at_guesses(coordinates, starts, delays, labels, tick), coordinates)
    fit, settled = _with_delays(fit, delays, wide=True)
    limited, starts = with_found_rails(fit, starts)
    if limited is not fit:
        fit, doubts = best_maximum(_at_guesses(coordinates, starts, delays, labels, tick), coordinates)
        fit, settled = _with_delays(fit, delays, wide=True)
    delays = [
        delay._replace(stated=replace(delay.stated, behaviour=PREDICTS))
        if one.reaction.behaviour == PREDICTS
        else delay
        for delay, one in zip(delays, settled)
    ]
    partial = any(start.recording.samples is not r.samples for start, r in zip(starts, fit.recordings))
    if partial:
        fit = replace(fit, recordings=[start.recording for start in starts]).changed()
    if partial and not all(one.sure for one in settled):
        fit, settled = _with_delays(fit.maximised(ROUGH), delays, wide=False)
    fit, checks = check(fit.maximised(), {start.recording.condition: start.checked for start in starts})
    tested = fit
    if any(set(one.found) & set(ADOPTED) for one in checks):
        fit, settled = _with_delays(fit, delays, wide=False)
    if (fit := _at_reported_delays(fit, delays, settled)) is not tested:
        fit = without_restart_bias(fit.maximised())
    longest = max((one.reaction.high for one in settled), default=0)
    starts = [start.beyond(longest) if settled else start for start in starts]
    reasons: list[str] = []
    regressed: Regressed = {}
    for start, checked in zip(starts, checks):
        reasons.append(_why_regression(fit, start, checked))
        regressed |= start.regressed(start.recorded_controls if reasons[-1] else start.recording.exact)
    if any(reasons):
        fit = without_restart_bias(fit.changed(*_pinned(fit.unknowns, regressed)).maximised())
    doubts += require_determined(fit)

    rows, values = cluster_rows(fit), without_idle_noise(fit)
    factor = joint_factor(fit, {key: replicates for key, (_, replicates) in regressed.items()})
    factor = np.vstack([factor, *(_shift(fit, one) for one in settled)])
    factor, unbounded = widened(fit, factor)
    doubts += unbounded
    dof = degrees_of_freedom(factor[:, [bool(one.name) for one in fit.unknowns]], rows)
    dof = min([dof, *(s.regression.dof for s, why in zip(starts, reasons) if why and s.regression)])
    point = np.array([values[one.key] for one in fit.unknowns[: len(coordinates)]])
    clusters = tuple(own.stop - own.start for own in rows.values())
    doubts += conflicts(coordinates, point, factor, sum(clusters)) + curvature(
        coordinates, models, point, factor
    )
    estimates, gain_factors, laws, columns = {}, {}, {}, dict(zip(fit.places, factor.T))
    held_out = validate(fit, len(coordinates)) if validating else {}
    for start, checked, why in zip(starts, checks, reasons):
        c = start.recording.condition
        keys, loop = (
            start.recording.gain_keys(start.recording.system.endogenous),
            start.recording.loop(values),
        )
        require_observers(start.recording.system, loop, start.recording.samples.step)
        gain_factors[c], laws[c] = factor[:, [fit.places[key] for key in keys]], loop.K
        estimates[c] = replace(
            describe(start, values, checked, columns, dof, why.strip()), held_out=held_out.get(c)
        )
        if (center := estimates[c].center) and center.fitted and not start.recording.system.exogenous:
            joint = offset_errors(start, fit, factor, gain_factors[c], np.vstack(estimates[c].gains))
            estimates[c] = replace(estimates[c], center=replace(center, factor=joint))
    reactions = [(one.reaction, one.doubts) for one in settled]
    return JointFit(
        point, factor[:, : len(point)], clusters, dof, doubts, estimates, gain_factors, laws, reactions
    )


def _at_guesses(
    coordinates: Sequence[Coordinate],
    starts: Sequence[Start],
    delays: Sequence[Delay],
    labels: Sequence[str],
    tick: Callable[[], None],
) -> Fit:
    """The likelihood of a part of each recording, at the guesses and at the delays as they were stated."""
    recordings = [replace(start.recording, samples=start.recording.samples.pilot()) for start in starts]
    unknowns = list(of_parameters(coordinates, recordings))
    exact: Regressed = {}
    for start in starts:
        unknowns += start.unknowns(labels[start.recording.condition])
        exact |= start.regressed(start.recording.exact)
    unknowns = _pinned(unknowns, exact)[1]
    values = {one.key: one.stated.value for one in unknowns}
    values |= {Key("delay", c, i): float(delay.stated.steps) for delay in delays for c, i in delay.members}
    fit = Fit.at(recordings, unknowns, values, tick)
    if fit.log_likelihood == -np.inf:
        raise no_convergence(unknowns, "at the guesses the state would explode")
    return fit


def _with_delays(fit: Fit, delays: Sequence[Delay], wide: bool) -> tuple[Fit, list[Settled]]:
    """Estimate the delays one at a time, and repeat while a later one changes.

    A first, ``wide`` search takes strides as long as half the guess.
    """
    recorded = [recording.condition for recording in fit.recordings]
    settled: list[Settled] = []
    for again in range(len(delays)):
        settled, moved = [], False
        for delay in delays:
            if not (keys := [Key("delay", c, i) for c, i in delay.members if c in recorded]):
                settled.append(Settled(fit, delay.stated, [], {}, True))
                continue
            steps, late = int(fit.values[keys[0]]), keys[0]._replace(kind="late")
            stride = max(steps // 2, 2) if wide and not again and delay.stated.source == "fitted" else 1
            before, found = fit.values, settle(fit, keys, delay.stated, steps, stride)
            fit = found.fit
            moved |= bool(settled) and any(fit.values.get(k, 0) != before.get(k, 0) for k in (keys[0], late))
            settled.append(found)
        if not moved:
            break
    return fit, settled


def _at_reported_delays(fit: Fit, delays: Sequence[Delay], settled: Sequence[Settled]) -> Fit:
    """Return the fit at the delays to report. A given delay is kept, even if another fitted better."""
    given = {
        Key("delay", c, i): float(one.reaction.steps)
        for delay, one in zip(delays, settled)
        for c, i in delay.members
        if one.reaction.late is None
    }
    return fit if given.items() <= fit.values.items() else fit.changed(given).maximised(ROUGH).changed()


def _shift(fit: Fit, settled: Settled) -> Array:
    """The row of the covariance factor for one delay's uncertainty, whose range is two standard errors."""
    return np.array([settled.shifts.get(one.key, 0.0) / 2 for one in fit.unknowns])


def _why_regression(fit: Fit, start: Start, checked: Checked) -> str:
    """Return why the regression's gains are kept, or an empty string if the likelihood's are used.

    They are kept if the model is in doubt, since a wrong model biases only the likelihood's. A single space
    means that the user asked for them.
    """
    regression, system = start.regression, start.recording.system
    controls = [j for j in start.recorded_controls if j not in start.recording.exact]
    if regression is None or not controls:
        return ""
    if start.estimator.is_chosen:
        return " "
    kinds = {doubt.kind for doubt in regression.gain_doubts}
    loop = start.recording.loop(fit.values)
    # The regression takes the error of a prediction to be new noise. What the player overlooks is not.
    mispredicts = any(loop.delays[owner(system, j)] for j in controls) and (loop.wanders or any(loop.lags))
    if "sample" in kinds or loop.late or mispredicts or checked.has_control_noise:
        return ""
    if checked.found or kinds - {"saturation"} or any(one.columns for one in regression.saturation):
        return _IN_DOUBT
    # Hausman's test: where the model is right, the two estimates differ only by chance.
    regressed, rows = start.regressed(controls), cluster_rows(fit)[start.recording.condition]
    own = joint_factor(fit, {})[:, [fit.places[key] for key in regressed]]
    own[rows] -= np.transpose([replicates for _, replicates in regressed.values()])
    gaps = np.abs([gain - fit.values[key] for key, (gain, _) in regressed.items()])
    errors = np.maximum(
        np.linalg.norm(own, axis=0),
        np.sqrt(fit.covariance.diagonal())[[fit.places[key] for key in regressed]],
    )
    return _IN_DOUBT * bool((gaps > -stdtrit(regression.dof, FALSE_ALARMS / 4 / len(gaps)) * errors).any())


def _pinned(unknowns: Sequence[Unknown], regressed: Regressed) -> tuple[dict[Key, float], list[Unknown]]:
    """The regression's gains as values, and the unknowns with those held there, as if measured elsewhere."""
    held = list(unknowns)
    for j, one in enumerate(unknowns):
        if one.key in regressed:
            gain, replicates = regressed[one.key]
            error = max(float(np.linalg.norm(replicates)), FLOOR * one.size)
            held[j] = replace(one, stated=Parameter(gain, error), low=gain, high=gain)
    return {key: gain for key, (gain, _) in regressed.items()}, held
