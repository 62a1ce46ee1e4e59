"""Estimate every player's feedback gain from a recording."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from isdg_opt.errors import DataWarning, InputError
from isdg_opt.estimation.agreement import check_model
from isdg_opt.estimation.center import Center, as_center
from isdg_opt.estimation.clusters import (
    INSTRUMENTS,
    LEAST_SQUARES,
    TOTAL,
    ClusterSums,
    choose_block_length,
    cluster_edges,
    effective_dof,
)
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.instruments import (
    AVERAGES,
    LAGS,
    WEAK,
    Instrument,
    Memory,
    choose_average,
    choose_lag,
    strength,
)
from isdg_opt.estimation.regression import Regression, combination
from isdg_opt.estimation.rounding import SHARED, is_coarse, repeats
from isdg_opt.estimation.stream import Stream
from isdg_opt.forward.plant import input_slices
from isdg_opt.model.arrays import Array, as_choice, as_integer, count, frozen
from isdg_opt.model.system import System, as_system
from isdg_opt.model.trajectories import Trajectories, require_recording

__all__ = ["METHODS", "GainEstimate", "estimate_gains", "estimate_quietly"]

METHODS = ("auto", LEAST_SQUARES, INSTRUMENTS, TOTAL)
_ALIASES = {"iv": INSTRUMENTS, "tls": TOTAL}
_BLOCKS = 16
"""Blocks in each trial, where the trials may be copies of one another."""


def estimate_gains(
    system: System,
    data: Trajectories,
    method: str = "auto",
    *,
    lag: int | None = None,
    average: int | None = None,
    center: Any = None,
) -> GainEstimate:
    """Fit ``u_i = -K_i x``. Each of the result's ``warnings`` is also issued as a ``DataWarning``.

    Args:
        method: ``"least-squares"`` is biased by noise on the states. ``"instrumental-variables"`` (``"iv"``)
            is not, if that noise is uncorrelated over ``lag`` samples. ``"total-least-squares"`` (``"tls"``)
            needs equally large noise on every state and control. ``"auto"`` is least squares where that
            fits exactly, and otherwise instrumental variables.
        lag: how many samples back the instruments start. By default the residuals' autocorrelation decides.
        average: how many earlier states each instrument averages. By default, whichever is most precise.
        center: ``"mean"`` to fit an offset, or a set point ``(state, [each player's controls])``. With a
            state alone the controls there are fitted, so the gains are those of ``"mean"``.

    Raises:
        ExcitationError: there is too little data, or it never visits some state directions.
    """
    estimate = estimate_quietly(system, data, method, lag=lag, average=average, center=center)
    for message in estimate.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    return estimate


def as_method(method: Any) -> str:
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
    center: Any = None,
) -> GainEstimate:
    """``estimate_gains`` without issuing the warnings, which the result still lists."""
    require_recording(as_system(system), data)
    asked = as_method(method)
    if asked in (LEAST_SQUARES, TOTAL) and (lag is not None or average is not None):
        raise InputError(f"lag and average belong to instrumental variables, not to {asked}. Leave them out.")
    lag = None if lag is None else as_integer(lag, "lag")
    average = None if average is None else as_integer(average, "average")
    point = as_center(system, center)
    stream = Stream(data, point.shift, (lag or LAGS[-1]) + max(average or 1, AVERAGES[-1]))
    fit = Regression(stream, point.fitted, system.states)
    found = (_exact if fit.exact else _noisy)(system, fit, asked, lag, average)

    K = fit.whitening.gains(found.coefficients) + 0.0
    agreement = check_model(system, fit, found.unbiased, found.instrument, found.edges)
    if agreement.agrees is False:
        found.warnings.append(agreement.text)
    if point.fitted:
        state = frozen(fit.mean) if isinstance(center, str) else point.state
        controls = frozen(found.coefficients[0] - K @ (state - point.state))
        point = Center(state, _by_player(system, controls), True)
        found.notes.append("A constant offset of each control was fitted along with the gains.")
    factor: Any = np.linalg.qr(found.factor, mode="r") if len(found.factor) > K.size else found.factor
    lagged = found.method == INSTRUMENTS
    return GainEstimate(
        gains=_by_player(system, np.ascontiguousarray(K)),
        covariance_factor=frozen(factor),
        dof=found.dof,
        exact=fit.exact,
        method=found.method,
        lag=found.instrument.lag if lagged else None,
        average=found.instrument.average if lagged else None,
        choice=found.choice,
        r_squared=_by_player(system, fit.r_squared(found.coefficients)),
        instrument_strength=found.strength,
        model_agreement=agreement,
        n_trials=data.n_trials,
        n_samples=stream.size,
        dropped_rows=data.dropped_rows,
        n_clusters=len(found.edges) - 1,
        block_length=found.block_length,
        center=None if center is None else point,
        notes=(*data.notes, *found.notes),
        warnings=tuple(found.warnings),
        replicates=np.zeros((len(found.edges) - 1, K.size)) if fit.exact else found.factor,
        edges=found.edges,
    )


@dataclass
class _Found:
    """One estimator's answer. ``unbiased`` and ``instrument`` serve the model check under any method."""

    method: str
    choice: str
    coefficients: Array
    factor: Array
    dof: float
    unbiased: Array
    instrument: Instrument
    block_length: int | None
    edges: Array
    strength: float | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _exact(system: System, fit: Regression, asked: str, lag: int | None, average: int | None) -> _Found:
    """Gains that leave no residual solve the equations of all three estimators."""
    coefficients = fit.whitening.least_squares
    K = fit.whitening.gains(coefficients)
    block_length = choose_block_length(fit.stream, 1)
    edges = cluster_edges(fit.stream, block_length)
    because = "the controls are an exact linear function of the states"
    found = _Found(
        method=LEAST_SQUARES if asked == "auto" else asked,
        choice=f"Least squares was chosen because {because}."
        if asked == "auto"
        else f"{_title(asked)} was asked for; every method gives these gains, because {because}.",
        coefficients=coefficients,
        factor=np.zeros((1, K.size)),
        dof=float(fit.stream.size - fit.p),
        unbiased=K,
        instrument=Instrument(lag or 1, average or 1),
        block_length=block_length,
        edges=edges,
    )
    error = fit.condition * max(float(fit.misfit.max()), 2e-16)
    if error > 1e-7:
        found.warnings.append(
            f"The recording barely visits some state direction, so round-off may change the gains by a "
            f"relative {error:.0e}. Add trials from other initial states."
        )
    return found


def _noisy(system: System, fit: Regression, asked: str, lag: int | None, average: int | None) -> _Found:
    coarse, copies = is_coarse(fit), repeats(fit.stream.data)
    # A longer lag is no cure for rounding, whose correlation lasts as long as the signal stalls.
    memory = choose_lag(fit, lag or (1 if coarse else None))
    if memory is None and (asked == INSTRUMENTS or lag is not None):
        raise InputError(
            f"Too few samples have a usable instrument at a lag of {lag or 1} within their trial. "
            f"Use {'a shorter lag or ' * ((lag or 1) > 1)}the method least-squares."
        )
    method = asked if asked != "auto" else LEAST_SQUARES if memory is None else INSTRUMENTS
    reach = 1 if memory is None else memory.lag
    instrument = Instrument(reach, average or choose_average(fit, reach))
    block_length = choose_block_length(fit.stream, reach)
    if copies >= SHARED:
        block_length = max(1, fit.stream.size // (_BLOCKS * fit.stream.data.n_trials))
    edges = cluster_edges(fit.stream, block_length)
    sums = ClusterSums.of(fit, edges, method, instrument if method == INSTRUMENTS else None)
    factor = sums.jackknife()
    found = _Found(
        method=method,
        choice=_choice(asked, method, instrument, memory, lag is not None, coarse),
        coefficients=fit.whitening.least_squares
        if method == LEAST_SQUARES
        else sums.coefficients(sums.total),
        factor=factor,
        dof=effective_dof(factor[:, np.repeat(fit.noisy, fit.stream.n)], sums.shares),
        unbiased=fit.whitening.gains(
            fit.whitening.least_squares if memory is None else fit.whitening.coefficients(memory.correction)
        ),
        instrument=instrument,
        block_length=block_length,
        edges=edges,
    )
    if method == INSTRUMENTS and memory is not None:
        _judge_instruments(found, system, fit, sums, memory)
    elif method == TOTAL:
        found.warnings.append(
            "Total least squares assumes independent noise of the same size on every state and control, in "
            "the recorded units. It is biased otherwise."
        )
    else:
        found.warnings.append(
            "The fit is not exact. Any noise on the states biases least squares, and the standard errors "
            "leave that bias out."
        )
    if coarse:
        found.warnings.append(
            "The signals are rounded in steps that explain most of the misfit. That is not random noise, "
            "so the standard errors and the test may be too confident. Record more digits, or larger "
            "motions."
        )
    if copies >= SHARED:
        found.factor = factor * np.sqrt(copies)
        found.dof = min(found.dof, _BLOCKS * fit.stream.data.n_trials / copies - 1)
        found.notes.append(
            "Trials begin with identical samples, so they may share their errors. The covariance counts "
            "those as one trial."
        )
    else:
        _judge_clusters(found, sums)
    return found


def _judge_instruments(
    found: _Found, system: System, fit: Regression, sums: ClusterSums, memory: Memory
) -> None:
    found.strength, direction = strength(sums.own, sums.cross[:, :, : fit.p], fit.stream.size)
    if found.strength < WEAK:
        own = slice(fit.lead, fit.p)
        sizes = np.hypot.reduce(fit.R[own, own], axis=0)
        scaled = fit.whitening.inverse[own, : fit.p] @ direction * sizes
        where = combination(scaled, sizes, system.states, 0.2) if scaled.any() else "the offset"
        found.warnings.append(
            f"The instruments are weak (F = {found.strength:.2g}, below {WEAK:g}): earlier samples hardly "
            f"predict {where}, which may vary through sensor noise alone. The gains and their standard "
            "errors are unreliable there. Excite that direction more, or sample faster."
        )
    if not memory.settled:
        found.warnings.append(
            f"The residuals are still correlated {count(memory.lag, 'sample')} apart, so the gains may be "
            "biased. The cause may be heavy filtering, an offset (see center), a delay or a missing state. "
            "It can also upset the check of A and B."
        )


def _judge_clusters(found: _Found, sums: ClusterSums) -> None:
    clusters, unknowns = found.factor.shape
    unit = "trial" if found.block_length is None else "block"
    if found.block_length is not None:
        found.notes.append(
            f"With so few trials, the covariance comes from {count(clusters, 'block')} of about "
            f"{count(found.block_length, 'sample')}, taken as independent."
        )
    if clusters <= unknowns:
        found.notes.append(
            f"The joint covariance is singular: {unknowns} gain entries, but only {count(clusters, unit)}."
        )
    if sums.leverage() > 0.99:
        found.warnings.append(
            f"One {unit} holds nearly all the information on some state direction, so the standard errors "
            "are unreliable. Add trials like it."
        )


def _choice(
    asked: str, method: str, instrument: Instrument, memory: Memory | None, lag_given: bool, coarse: bool
) -> str:
    if method != INSTRUMENTS or memory is None:
        if asked == "auto":
            return "Least squares was chosen because too few samples have a usable instrument."
        return f"{_title(method)} was asked for."
    if lag_given:
        reason = "as given"
    elif coarse:
        reason = "as the errors come from rounding"
    elif not memory.settled:
        reason = "the longest usable one"
    else:
        reason = "as the residuals are uncorrelated" + " that far apart" * (instrument.lag > 1)
    averaged = f", averaging {instrument.average} earlier states" * (instrument.average > 1)
    why = "chosen because the fit is not exact" if asked == "auto" else "asked for"
    lag = count(instrument.lag, "sample")
    return f"Instrumental variables were {why}, with a lag of {lag} ({reason}){averaged}."


def _title(method: str) -> str:
    return {LEAST_SQUARES: "Least squares", TOTAL: "Total least squares"}.get(
        method, "The instrumental method"
    )


def _by_player(system: System, stacked: Array) -> list[Array]:
    return [frozen(stacked[own]) for own in input_slices(system.n_inputs)]
