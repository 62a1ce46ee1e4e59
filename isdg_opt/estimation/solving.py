"""From the regressions to the gains and their covariance, by the method that was asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.estimation.choice import Choice, choose
from isdg_opt.estimation.clusters import INSTRUMENTS, LEAST_SQUARES, TOTAL, choose_block_length, cluster_edges
from isdg_opt.estimation.estimators import Regressions, Solution, joined
from isdg_opt.estimation.instruments import WEAK, Instrument, Memory, choose_average, choose_lag
from isdg_opt.estimation.rounding import SHARED, is_coarse, repeats
from isdg_opt.model.arrays import Array, count

_BLOCKS = 16
"""Blocks in each trial, where the trials may be copies of one another."""

_TITLES = {
    LEAST_SQUARES: "Least squares",
    TOTAL: "Total least squares",
    INSTRUMENTS: "The instrumental method",
}


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """The coefficients β of ``u = β'[1, x]``, with their errors and how they were found.

    Attributes:
        share: the largest part of least squares in an estimate that ``auto`` chose, and 0 for any other.
        replicates: F with ``F'F`` the gains' covariance, one row a cluster. ``edges`` bounds the clusters.
        unbiased: the β that sensor noise biases least. The checks use it under any method.
        solution: the estimator's sums, or None for an exact fit. For ``auto``, those of the instruments.
        memory: how long the residuals stay correlated, or None if earlier samples are of no use.
        coarse, copies: whether the signals are visibly rounded, and how many trials share their errors.
    """

    method: str
    choice: str
    coefficients: Array
    replicates: Array
    dof: float
    unbiased: Array
    instrument: Instrument
    block_length: int | None
    edges: Array
    share: float = 0.0
    solution: Solution | None = None
    memory: Memory | None = None
    strength: float | None = None
    coarse: bool = False
    copies: float = 1.0


def fit_law(regressions: Regressions, asked: str, lag: int | None, average: int | None) -> FittedLaw:
    """Choose the instruments, then the clusters, solve, and for ``auto`` weigh that against least squares."""
    if regressions.exact:
        return _exact(regressions, asked, Instrument(lag or 1, average or 1))
    stream, fits = regressions.whole.stream, regressions.present
    coarse, copies = any(map(is_coarse, fits)), repeats(stream.data)
    # A longer lag is no cure for rounding, whose correlation lasts as long as the signal stalls.
    memory, instrument, unbiased = _instruments(regressions, lag or (1 if coarse else None), average)
    if memory is None and (asked == INSTRUMENTS or lag is not None):
        raise InputError(
            f"Too few samples have a usable instrument at a lag of {lag or 1} within their trial. "
            f"Use {'a shorter lag or ' * ((lag or 1) > 1)}the method least-squares."
        )
    block_length = choose_block_length(stream, instrument.lag)
    if copies >= SHARED:
        block_length = max(1, stream.size // (_BLOCKS * stream.data.n_trials))
    edges = cluster_edges(stream, block_length)

    method = asked if asked != "auto" else LEAST_SQUARES if memory is None else INSTRUMENTS
    by_forecast = method != LEAST_SQUARES and memory is not None
    solution = Solution.of(
        regressions.for_instrument(instrument) if by_forecast else fits, edges, method, instrument
    )
    chosen = Choice(np.zeros(stream.m), "", solution.coefficients, solution.replicates)
    plain = cache(lambda: Solution.of(fits, edges, LEAST_SQUARES, None))
    if asked == "auto" and memory is None:
        chosen = chosen._replace(reason="too few samples have a usable instrument")
    elif asked == "auto" and memory is not None and lag is None and average is None:
        chosen = choose(regressions, solution, memory, plain)
    strength = solution.weakest[0] if method == INSTRUMENTS else None
    if strength is not None:
        unbiased = solution.coefficients if strength >= WEAK else unbiased
    law = FittedLaw(
        method=LEAST_SQUARES if chosen.shares.min() == 1 else method,
        choice="",
        coefficients=chosen.coefficients,
        replicates=chosen.replicates,
        dof=solution.dof(chosen.replicates),
        unbiased=unbiased,
        instrument=instrument,
        block_length=block_length,
        edges=edges,
        share=float(chosen.shares.max()),
        solution=solution,
        memory=memory,
        strength=strength,
        coarse=coarse,
        copies=copies,
    )
    law = replace(law, choice=_explanation(law, chosen.reason, lag is not None))
    if copies >= SHARED:
        dof = min(law.dof, _BLOCKS * stream.data.n_trials / copies - 1)
        law = replace(law, replicates=law.replicates * np.sqrt(copies), dof=dof)
    return law


def _exact(regressions: Regressions, asked: str, instrument: Instrument) -> FittedLaw:
    """Gains that leave no residual solve the equations of all three estimators."""
    whole, coefficients = regressions.whole, regressions.least_squares
    block_length = choose_block_length(whole.stream, 1)
    edges = cluster_edges(whole.stream, block_length)
    because = "the controls are an exact linear function of the states"
    because += " between their rails" * bool(regressions.clippings)
    return FittedLaw(
        method=LEAST_SQUARES if asked == "auto" else asked,
        choice=f"Least squares was chosen because {because}."
        if asked == "auto"
        else f"{_TITLES[asked]} was asked for; every method gives these gains, because {because}.",
        coefficients=coefficients,
        replicates=np.zeros((len(edges) - 1, whole.stream.n * whole.stream.m)),
        dof=float(min(fit.size for fit in regressions.present) - whole.p),
        unbiased=coefficients,
        instrument=instrument,
        block_length=block_length,
        edges=edges,
    )


def _instruments(
    regressions: Regressions, lag: int | None, average: int | None
) -> tuple[Memory | None, Instrument, Array]:
    """The longest memory of any control's residual, the instrument beyond it, and a first β with it."""
    fits = regressions.present
    memories = {fit: memory for fit in fits if not fit.exact and (memory := choose_lag(fit, lag))}
    if len(memories) < sum(not fit.exact for fit in fits):
        return None, Instrument(1, average or 1), regressions.least_squares
    slowest, memory = max(memories.items(), key=lambda item: (not item[1].settled, item[1].lag))
    coefficients = [
        fit.whitening.least_squares if fit.exact else fit.whitening.coefficients(memories[fit].correction)
        for fit in fits
    ]
    instrument = Instrument(memory.lag, average or choose_average(slowest, memory.lag))
    return memory, instrument, joined(fits, coefficients)


def _explanation(law: FittedLaw, reason: str, lag_given: bool) -> str:
    """What was chosen, and why. ``reason`` is empty where the user chose."""
    allowed = " The standard errors allow for the bias that the recording cannot exclude." * (law.share > 0)
    if law.method != INSTRUMENTS or law.memory is None:
        title = _TITLES[law.method]
        return f"{title} was chosen because {reason}.{allowed}" if reason else f"{title} was asked for."
    lag, average = law.instrument
    if lag_given:
        why_lag = "as given"
    elif law.coarse:
        why_lag = "as the errors come from rounding"
    elif not law.memory.settled:
        why_lag = "the longest usable one"
    else:
        why_lag = "as the residuals are uncorrelated" + " that far apart" * (lag > 1)
    why = f"chosen because {reason}" if reason else "asked for"
    averaged = f", averaging {average} earlier states" * (average > 1)
    moved = f" The estimate was moved up to {law.share:.0%} of the way to least squares." * (law.share > 0)
    return (
        f"Instrumental variables were {why}, with a lag of {count(lag, 'sample')} ({why_lag}){averaged}."
        f"{moved}{allowed}"
    )
