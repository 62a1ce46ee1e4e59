"""Turn a likelihood fit into one recording's ``GainEstimate``, with filtered states, R² and checks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from isdg_opt.estimation.agreement import UNCHECKABLE, UNINFORMATIVE, ModelAgreement
from isdg_opt.estimation.center import Center, as_center, law_factor
from isdg_opt.estimation.checks.estimator import check_clock
from isdg_opt.estimation.checks.jumps import check_jumps
from isdg_opt.estimation.checks.law import unexplained
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimate import LIKELIHOOD, GainEstimate
from isdg_opt.estimation.feedback import by_player
from isdg_opt.estimation.held_out import needs_validation
from isdg_opt.estimation.likelihood.checks import Checked
from isdg_opt.estimation.likelihood.filtering import Signals, estimated_signals
from isdg_opt.estimation.likelihood.model import Key, Recording, Values
from isdg_opt.estimation.likelihood.scoring import Fit
from isdg_opt.estimation.likelihood.start import Start
from isdg_opt.estimation.saturation.description import Saturation, refuted, undeclared
from isdg_opt.estimation.saturation.rails import SIGNS
from isdg_opt.estimation.wording import owner
from isdg_opt.model.arrays import Array, frozen
from isdg_opt.model.trajectories import Trajectories


def describe(
    start: Start,
    values: Values,
    checked: Checked,
    factors: Mapping[Key, Array],
    dof: float,
    why_regression: str,
) -> GainEstimate:
    """Return one recording's estimate, at the fitted ``values``.

    Args:
        factors: each unknown's column of the joint covariance factor.
        why_regression: the reason why the regression's gains were kept, or empty if they were not.
    """
    recording, data, regression = start.recording, start.data, start.regression
    system, samples = recording.system, recording.samples
    K, signals = recording.loop(values).K, estimated_signals(recording, values)
    factor = np.transpose([factors[key] for key in recording.gain_keys(system.endogenous)])
    r_squared = by_player(system, _r_squared(start, signals))
    exact = bool(regression and regression.exact and not data.unrecorded and not any(system.delay))
    kept = regression if regression and (why_regression or exact) else None
    if regression:
        # The likelihood needs no instruments, and allows for control noise, which biases the regression.
        moot = (
            ()
            if kept
            else ("sample", "drift", "noise", "fit", "delay")
            if checked.has_control_noise
            else ("sample",)
        )
        doubts = [one for one in regression.gain_doubts if one.kind not in moot]
    else:
        doubts = check_clock(data)
    saturation, of_rails = _saturation(start, signals)
    doubts += [*of_rails, *_silent_channels(recording)]
    moved, step = system.endogenous, np.roll(samples.lengths[samples.steps], -1)
    doubts += check_jumps([system.states[a] for a in moved], samples.values.T[moved], samples.age, step)
    choice = (
        "The gains were fitted together with the plant and its noise, by the likelihood of a Kalman filter."
    )
    found = GainEstimate(
        gains=by_player(system, K[:, system.endogenous]),
        covariance_factor=frozen(np.asarray(np.linalg.qr(factor * (not exact), mode="r"))),
        dof=dof,
        exact=exact,
        method=kept.method if kept else LIKELIHOOD,
        lag=kept.lag if kept else None,
        average=kept.average if kept else None,
        choice=f"{kept.choice} {why_regression}".strip() if kept else choice,
        r_squared=r_squared,
        instrument_strength=kept.instrument_strength if kept else None,
        model_agreement=_agreement(recording, values, signals, checked),
        n_trials=data.n_trials,
        n_samples=data.n_samples,
        dropped_rows=data.dropped_rows,
        n_clusters=len(start.edges) - 1,
        block_length=start.block_length,
        center=_center(start, values, K),
        notes=(*(regression.notes if regression else data.notes), *checked.notes),
        gain_doubts=(),
        saturation=tuple(saturation),
        least_squares_share=kept.least_squares_share if kept else 0.0,
        unrecorded=data.unrecorded,
        step=samples.spacing,
        sensor_noise={
            recording.names[s]: math.sqrt(values[recording.key("sensor", s)]) for s in recording.outputs
        },
        feedforward=dict(_feedforward(recording, values, factors)),
        held="hold" in checked.found,
        filtered=_as_recording(start, signals.mean + start.shift),
        filtered_errors=_as_recording(start, signals.deviation),
    )
    # Where a response can be validated, that decides in place of R².
    unjudged = range(system.n_players) if needs_validation(system) else data.unrecorded
    wanders = bool({"control noise", "sensor drift"} & set(checked.found))
    doubts += unexplained(system, r_squared, doubts, unjudged, wanders)
    # A flaw of a law that the regression has named also trips the tests of the plant.
    explained = any(doubt.player is not None and doubt.kind != "saturation" for doubt in doubts)
    doubts += [
        doubt for doubt in checked.doubts if not explained and doubt not in found.model_agreement.doubts
    ]
    return replace(found, gain_doubts=tuple(doubts))


def _silent_channels(recording: Recording) -> Iterator[Doubt]:
    """A signal that was logged as a constant. If it did vary, other gains and parameters stand in for it."""
    system, n = recording.system, recording.system.n_states
    for signal in recording.centred:
        if recording.samples.is_constant(signal):
            remedy = (
                "it unmeasured" if signal < n else f"{system.players[owner(system, signal - n)]} unrecorded"
            )
            text = (
                f"{recording.names[signal]} is the same in every sample. If it was not logged, call {remedy}."
            )
            yield Doubt("sample", text, "law" if signal < n else "errors")


def _feedforward(
    recording: Recording, values: Values, factors: Mapping[Key, Array]
) -> Iterator[tuple[str, tuple[float, float]]]:
    """Each term's name, with the factor by which it adds to the control and that factor's standard error."""
    system, n = recording.system, recording.system.n_states
    for j, control in enumerate(system.control_names):
        keys, tie = recording.gain_keys()[j * n :][:n], recording.ties.get(owner(system, j), np.eye(n))
        gain, errors = np.array([values[key] for key in keys]) @ tie, tie.T @ [factors[key] for key in keys]
        for a in (system.states.index(name) for name in system.exogenous):
            yield f"{control}: {system.states[a]}", (-float(gain[a]), float(np.linalg.norm(errors[a])))
        for place, tap in enumerate(recording.taps):
            if tap.control == j:
                key = recording.key("feedforward", place)
                yield f"{control}: {tap.name}", (values[key], float(np.linalg.norm(factors[key])))


def _r_squared(start: Start, signals: Signals) -> Array:
    """The regression's for a player who has no delay, and else that of the law on the estimated states."""
    system, n = start.recording.system, start.recording.system.n_states
    controls = start.recording.samples.values[:, n:]
    squares = np.nansum(controls**2, axis=0)
    shares = 1 - np.nansum((controls - signals.lawful[:, n:]) ** 2, axis=0) / np.where(
        squares > 0, squares, 1
    )
    if start.regression is None:
        return np.asarray(shares)
    delayed = np.repeat(list(map(bool, system.delay)), system.n_inputs)
    return np.where(delayed, shares, np.concatenate(start.regression.r_squared))


def _center(start: Start, values: Values, K: Array) -> Center | None:
    recording, given = start.recording, start.estimator.center
    system, n = recording.system, recording.system.n_states
    if given is None or not (center := as_center(system, given)).fitted:
        return None if given is None else center
    rest = start.shift + recording.offsets(values)
    state = rest[:n] if isinstance(given, str) else center.state
    return Center(frozen(state), by_player(system, rest[n:] - K @ (state - rest[:n])), True)


def offset_errors(start: Start, fit: Fit, factor: Array, of_gains: Array, K: Array) -> Array:
    """``Center.factor``, in the rows of the fit's ``factor``. The offsets are ``u + Kx`` at rest."""
    recording, n = start.recording, K.shape[1]
    of_rest = np.zeros((len(factor), sum(K.shape)))
    for signal in recording.samples.recorded:
        of_rest[:, signal] = factor[:, fit.places[recording.key("offset", signal)]]
    rest = start.shift + recording.offsets(fit.moved())
    return law_factor(of_gains, of_rest[:, n:] + of_rest[:, :n] @ K.T, rest[:n])


def _saturation(start: Start, signals: Signals) -> tuple[list[Saturation], list[Doubt]]:
    """How often each control is estimated to reach its rails, and the doubts where those are not the
    declared ones. For the controls that the regression has seen, its findings stand."""
    recording, regression, system = start.recording, start.regression, start.recording.system
    found, doubts = list(regression.saturation) if regression else [], []
    for j, name in enumerate(system.control_names):
        if regression and owner(system, j) not in start.data.unrecorded:
            continue
        shift, (low, high) = start.shift[system.n_states + j], recording.rails.get(j, (-np.inf, np.inf))
        ends = [float(end + shift) if np.isfinite(end) else None for end in (low, high)]
        given = system.limits.get(name, (None, None))
        kept = [_same(one, end) for one, end in zip(given, ends)]
        demand = signals.demands[:, recording.special.index(j)] if j in recording.rails else np.zeros(1)
        share = float(np.mean((demand < low) | (demand > high)))
        saturation = Saturation(name, ends[0], ends[1], (), share, all(kept))
        found += [saturation] * bool(share)
        if any(one is not None and not same for one, same in zip(given, kept)):
            values = recording.samples.values[:, system.n_states + j] + shift
            doubts.append(refuted(system, j, values[~np.isnan(values)]))
        elif share and not saturation.declared:
            rails = [(sign, end) for sign, end in zip(SIGNS, ends) if end is not None]
            doubts.append(undeclared(saturation, rails, owner(system, j), exact=False, computed=True))
    return found, doubts


def _same(given: float | None, end: float | None) -> bool:
    return given is end if given is None or end is None else bool(np.isclose(given, end))


def _as_recording(start: Start, rows: Array) -> Trajectories:
    """Rows of all states and controls, at the recording's own samples."""
    system, data = start.recording.system, start.data
    ends = np.cumsum([len(trial) for trial in data.x])[:-1]
    parts = np.split(rows[start.recording.samples.places], np.cumsum(system.weight_sizes)[:-1], axis=1)
    x, *u = (np.split(part, ends) for part in parts)
    return Trajectories([data.trial(k).t for k in range(data.n_trials)], x, u, rows=data.rows)


def _agreement(recording: Recording, values: Values, signals: Signals, checked: Checked) -> ModelAgreement:
    """From the tests of further entries in A, and of further noise."""
    system, tests, n = recording.system, checked.tests, recording.system.n_states
    drift = recording.loop(values).plant.drift
    moments = signals.mean.T @ signals.mean / len(signals.mean)
    sizes, change = np.sqrt(moments.diagonal()[:n]), drift - system.discrete * np.eye(*drift.shape)
    rates = np.sqrt(np.abs(((change @ moments) * change).sum(axis=1)))
    rates = np.where(rates > 0, rates, recording.scales.rate * recording.scales.sizes[:n])
    misfits, errors, seen = np.zeros(n), np.zeros(n), 0
    for a, own in zip(system.endogenous, np.reshape(tests.of_kind("entry"), (-1, n))):
        probes = np.array([tests.models[k].probe[tests.models[k].key] for k in own])
        # In these coordinates a change of the row has the length of the misfit that it makes.
        variances, axes = np.linalg.eigh(moments[:n, :n] * np.outer(probes, probes) / rates[a] ** 2)
        basis = axes / np.sqrt(np.maximum(variances, np.finfo(float).eps * variances.max()))
        information, turn = np.linalg.eigh(basis.T @ tests.information[np.ix_(own, own)] @ basis)
        told = information > UNINFORMATIVE**-2
        found, noise = (
            (turn.T @ basis.T @ tests.scores[own])[told] / information[told],
            (1 / information[told]).sum(),
        )
        misfits[a], errors[a], seen = (
            np.sqrt(max(found @ found - noise, 0)),
            np.sqrt(noise),
            seen + told.sum(),
        )
    margins = misfits + 2 * errors
    unchecked = UNCHECKABLE * bool(seen < n * len(system.endogenous))
    text = (
        f"Where it can check them, the recorded motion agrees with A and B to within "
        f"{max(1, math.ceil(100 * margins.max()))}% of each state's change."
    )
    agrees: bool | None = True
    if "entry" in checked.found and checked.doubts and checked.doubts[-1].kind == "plant":
        agrees, text, unchecked = False, checked.doubts[-1].text, ""
    elif not seen or checked.doubts:
        agrees, text = None, "The recording does not confirm A and B."
    noise_margins: list[float | None] = [None] * sum(system.n_inputs)
    for k in tests.of_kind("multiplier"):
        key, information = tests.models[k].key, tests.information[k, k]
        if key.place >= n and information > 0 and tests.scores[k] and not checked.doubts:
            most = (max(tests.scores[k], 0) / information + 2 / np.sqrt(information)) * tests.models[k].probe[
                key
            ]
            noise_margins[key.place - n] = (
                math.sqrt(most) if most * recording.scattering(key.place) < 1 else None
            )
    wrong = [doubt for doubt in checked.doubts[-1:] if checked.found[-1] in ("multiplier", "more noise")]
    return ModelAgreement(
        agrees,
        float(misfits.max()),
        float(min(1.0, tests.p_values[tests.of_kind("entry")].min())),
        text + unchecked,
        tuple(margins.tolist()),
        tuple(rates.tolist()),
        tuple(sizes.tolist()),
        noise_agrees=not any(doubt.kind == "noise" for doubt in wrong),
        noise_text=wrong[0].text if wrong else "",
        noise_margins=tuple(noise_margins),
    )
