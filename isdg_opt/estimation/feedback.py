"""The steps from a recording to checked gains, for a plant in numbers."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isdg_opt.errors import ExcitationError, InputError
from isdg_opt.estimation.agreement import UNCHECKED, check_model, hold_doubt
from isdg_opt.estimation.center import Center, CenterLike, as_center, law_factor
from isdg_opt.estimation.checks.estimator import check_clock, check_estimator, cluster_notes
from isdg_opt.estimation.checks.jumps import check_jumps
from isdg_opt.estimation.checks.law import check_law, unexplained
from isdg_opt.estimation.checks.shape import GROSS, OFFSET_REMEDY
from isdg_opt.estimation.clusters import INSTRUMENTS, LEAST_SQUARES, TOTAL
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.estimators import Regressions
from isdg_opt.estimation.instruments import AVERAGES, LAGS
from isdg_opt.estimation.regression import Regression
from isdg_opt.estimation.rounding import SHARED
from isdg_opt.estimation.saturation import description
from isdg_opt.estimation.saturation.rails import find_clippings
from isdg_opt.estimation.solving import fit_law
from isdg_opt.estimation.stream import Stream, typical_step
from isdg_opt.forward.plant import input_slices
from isdg_opt.forward.sampling import delay_steps, has_delay
from isdg_opt.model.arrays import Array, as_choice, as_integer, count, frozen
from isdg_opt.model.system import System, as_system
from isdg_opt.model.trajectories import Trajectories, require_recording

METHODS = ("auto", LEAST_SQUARES, INSTRUMENTS, TOTAL)
_ALIASES = {"iv": INSTRUMENTS, "tls": TOTAL}

_MIMICKED = ("fit", "delay", "drift", "noise")
_EXPLAINED_BY_OFFSET = 0.1
"""An offset is tried as the cause of those doubts if it removes this share of a squared residual."""


class Estimator(NamedTuple):
    """The options of ``estimate_gains``."""

    method: str = "auto"
    lag: int | None = None
    average: int | None = None
    center: CenterLike = None

    @property
    def is_chosen(self) -> bool:
        """Whether the user has asked for a certain regression."""
        return (as_method(self.method), self.lag, self.average) != ("auto", None, None)


def as_method(method: str) -> str:
    """An estimator's full name."""
    asked = as_choice(method, "method", (*METHODS, *_ALIASES))
    return _ALIASES.get(asked, asked)


def estimate_quietly(
    system: System,
    data: Trajectories,
    method: str = "auto",
    *,
    lag: int | None = None,
    average: int | None = None,
    center: CenterLike = None,
    check_plant: bool = True,
) -> GainEstimate:
    """``estimate_gains`` without issuing the warnings, which the result still lists.

    Find the rails, fit the law between them, check it, and check the plant unless that is still to be fitted.
    """
    require_recording(as_system(system), data)
    if system.unmeasured or data.unrecorded or not data.complete:
        raise InputError("A regression needs every state and control in every sample. Use estimate_gains.")
    asked = as_method(method)
    if asked in (LEAST_SQUARES, TOTAL) and (lag is not None or average is not None):
        raise InputError(f"lag and average belong to instrumental variables, not to {asked}. Leave them out.")
    lag = None if lag is None else as_integer(lag, "lag")
    average = None if average is None else as_integer(average, "average")
    lag = _beyond_delays(system, data, asked, lag)
    point = as_center(system, center)
    stream = Stream(data, point.shift, (lag or LAGS[-1]) + max(average or 1, AVERAGES[-1]))
    whole = Regression(stream, point.fitted, system.states)
    clippings = find_clippings(system, whole)
    regressions = Regressions(whole, clippings, system.states)
    law = fit_law(regressions, asked, lag, average)
    if has_delay(system) and law.memory:  # The prediction's error lasts just up to the lag, by design.
        reach = count(law.instrument.lag, "sample")
        choice = f"Instrumental variables were used, with a lag of {reach} to reach across the delay."
        law = replace(law, memory=law.memory._replace(settled=True), choice=choice)

    saturation, doubts = description.describe(system, regressions, clippings)
    doubts += (
        check_estimator(system, regressions, law) + check_law(system, regressions, law) + check_clock(data)
    )
    r_squared = by_player(system, regressions.r_squared(law.coefficients))
    doubts += unexplained(system, r_squared, doubts, [i for i, delay in enumerate(system.delay) if delay])
    if center is None:
        doubts = _with_offsets_named(system, data, whole, doubts)
    states, reach = stream.excerpt.values[: stream.n], "nothing" if regressions.exact else "errors"
    if check_plant:
        doubts += check_jumps(system.states, states, stream.excerpt.age, stream.excerpt.step, reach)  # type: ignore[arg-type]
    agreement, held = UNCHECKED, False
    if check_plant and not system.uncertain:
        unbiased = whole.whitening.gains(law.unbiased)
        agreement, held = check_model(system, whole, unbiased, law.instrument, law.edges)
        # A hold's trace is predicted from the law, so it means nothing where the law is wrong.
        held = held and all(doubt.undermines != "law" for doubt in doubts)
        doubts += [hold_doubt(stream.typical_step)] * held

    K, notes = (
        whole.whitening.gains(law.coefficients) + 0.0,
        [*(note for note in data.notes if Doubt("plant", note) not in doubts), *cluster_notes(law)],
    )
    if point.fitted:
        state = frozen(whole.mean) if isinstance(center, str) else point.state
        controls = frozen(law.coefficients[0] - K @ (state - point.state))
        joint = None
        if law.solution:
            levels = law.solution.level_replicates(whole.mean) * (
                law.copies**0.5 if law.copies >= SHARED else 1
            )
            joint = np.linalg.qr(law_factor(law.replicates, levels, point.state + whole.mean), mode="r")
        point = Center(
            state, by_player(system, controls), True, None if joint is None else frozen(np.asarray(joint))
        )
        notes.append("A constant offset of each control was fitted along with the gains.")
    factor = np.zeros((1, K.size)) if regressions.exact else law.replicates
    lagged = law.method == INSTRUMENTS
    return GainEstimate(
        gains=by_player(system, np.ascontiguousarray(K)),
        covariance_factor=frozen(
            np.asarray(np.linalg.qr(factor, mode="r")) if len(factor) > K.size else factor
        ),
        dof=law.dof,
        exact=regressions.exact,
        method=law.method,
        lag=law.instrument.lag if lagged else None,
        average=law.instrument.average if lagged else None,
        choice=law.choice,
        r_squared=r_squared,
        instrument_strength=law.strength,
        model_agreement=agreement,
        n_trials=data.n_trials,
        n_samples=stream.size,
        dropped_rows=data.dropped_rows,
        n_clusters=len(law.edges) - 1,
        block_length=law.block_length,
        center=None if center is None else point,
        notes=tuple(notes),
        gain_doubts=tuple(doubts),
        saturation=saturation,
        least_squares_share=law.share,
        step=stream.typical_step,
        held=held,
        replicates=law.replicates,
        edges=law.edges,
    )


def _with_offsets_named(
    system: System, data: Trajectories, whole: Regression, doubts: list[Doubt]
) -> list[Doubt]:
    """An offset mimics a delay, a drift or a curved law. It is the cause if fitting it mends the law."""
    suspects = {doubt.player for doubt in doubts if doubt.kind in _MIMICKED} - {None}
    try:
        shifted = Regression(whole.stream, True, system.states) if suspects else whole
        before, after = (fit.residual_sizes(fit.whitening.least_squares) for fit in (whole, shifted))
        helped = by_player(system, after**2 < (1 - _EXPLAINED_BY_OFFSET) * before**2)
        if not (suspects := {i for i, own in enumerate(helped) if i in suspects and own.any()}):
            return doubts
        other = estimate_quietly(system, data, center=np.zeros(system.n_states), check_plant=False)
    except ExcitationError:
        return doubts
    assert other.center is not None
    for i in sorted(suspects):
        if any(
            doubt.voids_cost_of(i) or (doubt.player, doubt.kind) == (i, "delay") for doubt in other.doubts
        ):
            continue
        found = ", ".join(
            f"{k:.3g} in {name}" for name, k in zip(system.controls[i], other.center.controls[i])
        )
        text = f"The law has a constant offset, of about {found}. {OFFSET_REMEDY}"
        doubts = [one for one in doubts if one.player != i or one.kind not in _MIMICKED]
        gross = by_player(system, before**2 - after**2 > (GROSS * whole.control_sizes) ** 2)[i].any()
        doubts.append(Doubt("fit", text, "law" if gross else "errors", i))
    return doubts


def _beyond_delays(system: System, data: Trajectories, asked: str, lag: int | None) -> int | None:
    """A prediction's error is uncorrelated only with states that are older than the delay."""
    if not has_delay(system):
        return lag
    if asked in (LEAST_SQUARES, TOTAL):
        raise InputError(
            f"Under a delay, {asked} is biased by the error of the prediction. Use the method auto."
        )
    delays = delay_steps(system, typical_step(data))
    known = [steps for steps, delay in zip(delays, system.delay) if not isinstance(delay, str)]
    if lag is not None and lag < max(known, default=0):
        raise InputError(
            f"lag must reach across the delay of {max(known)} samples. Raise it, or leave it out."
        )
    return lag or max(delays) + 1


def by_player(system: System, stacked: Array) -> list[Array]:
    return [frozen(stacked[own]) for own in input_slices(system.n_inputs)]
