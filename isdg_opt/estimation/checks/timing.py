"""Does the control answer the present state, or one from another time?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.checks.scores import Feature, Scores, threshold
from isdg_opt.estimation.checks.shape import Explanation
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.regression import SINGULAR, TINY, WhiteChunk
from isdg_opt.estimation.wording import duration, percent
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

TESTS = 3
"""Two for the residual's memory, and one for its persistence."""

_BETTER, _MORE_EXPLAINED = 0.1, 1.5
"""Other states explain a control better if they remove this share of its residual's variance or, under a
law that explains little, explain this many times as much."""

_GRID = 1.5
"""The ratio between the shifts that are tried first."""

_ROWS_A_GAIN = 4
"""With fewer, a comparison of residuals says nothing."""

_PERSISTS = 0.05
"""A smaller share of the residual in the next state may be the discretisation of the model."""

_LATE = (
    "A late control is taken for another gain, so the cost is wrong. If the player reacts that late, give "
    "the game a delay, or perception if they smooth what they see. If the logger or a filter is late, align "
    "the columns."
)
_EARLY = (
    "The states may be low-pass filtered or differenced, or logged late, which changes the gains. Use "
    "unfiltered signals, call a differenced state unmeasured, or align the columns."
)


class Search(NamedTuple):
    """How to look for a shift in time.

    Attributes:
        memory: how many samples count as one independent one.
        reach: the longest shift that the residual's correlation leaves possible. Smooth motion lets far
            states stand in for noisy present ones, so a best shift at this end is no delay.
        level: the chance of a false alarm.
    """

    memory: float
    reach: float
    level: float


def has_memory(scores: Scores, level: float) -> bool:
    """Whether the residual is correlated with the last one or the one before."""
    nearby = scores.t[[Feature.LAST_RESIDUAL, Feature.SECOND_LAST_RESIDUAL]]
    return bool(np.abs(nearby).max() > threshold(level))


def explain_by_shift(
    system: System, piece: WhiteChunk, control: Array, name: str, step: float, search: Search
) -> Explanation | None:
    """Regress ``control`` on the states of other times, and compare with the present on the same rows."""
    memory, reach, level = search
    rows: Array = np.asarray(
        np.ones(len(control), bool)
        if piece.kept is None
        else piece.white[: len(piece.regressors)].any(axis=0)
    )
    longest = int(min(reach, piece.chunk.age.max() // 2))
    ratios: dict[int, tuple[float, float, int]] = {0: (1.0, 0.0, 0)}

    def best_of(shifts: list[int]) -> int:
        for shift in set(shifts) - set(ratios):
            ratios[shift] = _compare(piece, control, rows, shift)
        return min(ratios, key=lambda shift: ratios[shift][0])

    grid = np.unique(np.rint(_GRID ** np.arange(np.log(max(longest, 1)) / np.log(_GRID) + 1)).astype(int))
    best = best_of([sign * shift for shift in [*grid[grid < longest].tolist(), longest] for sign in (1, -1)])
    width = abs(best) // 2
    while width := (width + 1) // 2 if width > 1 else 0:
        best = best_of([best - width, best + width])
    best = best_of([best - 1, best + 1]) if best else 0
    ratio, unexplained, pairs = ratios[best]
    # The logarithm of a variance from N independent samples has the standard error √(2/N).
    significant = pairs and -np.log(max(ratio, TINY)) > threshold(level / len(ratios)) * np.sqrt(
        2 * memory / pairs
    )
    material = 1 - ratio > _BETTER or 1 - ratio * unexplained > _MORE_EXPLAINED * (1 - unexplained)
    if not (significant and material and abs(best) < reach):
        return None
    text = (
        f"The states of {duration(system, abs(best), step)} {'earlier' if best > 0 else 'later'} explain "
        f"{name} better than the present ones: they leave {percent(1 - ratio)} less of it unexplained. "
    )
    return Explanation(1 - ratio, Doubt("delay", text + (_LATE if best > 0 else _EARLY), "law"))


def explain_by_persistence(scores: Scores, applied: float, level: float, name: str) -> Explanation | None:
    """A shift of at most one sample, which leaves the residual white.

    Sensor noise is gone by the next sample. A residual that is still in the next state is real motion, which
    the control and the recorded state took in at different times.

    Args:
        applied: the share of the residual that would reach the next demand through B, were it really applied.
    """
    score, error = scores.score[Feature.NEXT_DEMAND], np.sqrt(scores.variance[Feature.NEXT_DEMAND])
    if abs(score) - (applied + _PERSISTS) * scores.residual <= threshold(level) * error:
        return None
    share = min(1.0, abs(score) / scores.residual)
    text = (
        f"{name} {'trails' if score < 0 else 'leads'} the recorded states by up to one sample: "
        f"{percent(share)} of what the law leaves unexplained is motion, not sensor noise. "
    )
    return Explanation(share, Doubt("delay", text + (_LATE if score < 0 else _EARLY)))


def _compare(piece: WhiteChunk, control: Array, rows: Array, shift: int) -> tuple[float, float, int]:
    """Compare the regressions of the control on the present states and on those ``shift`` samples earlier.

    Returns the ratio of their residual variances, shifted over present, then the present one's ``1 - R²``,
    and the number of rows that both use.
    """
    later = np.flatnonzero(piece.chunk.age >= abs(shift))
    now = later if shift > 0 else later + shift
    now = now[rows[now]]
    if len(now) <= _ROWS_A_GAIN * len(piece.regressors):
        return 1.0, 0.0, 0
    u = control[now]
    shifted, present = (
        _unexplained(piece.regressors.take(columns, axis=1), u) for columns in (now - shift, now)
    )
    return shifted / present, present / (u @ u + TINY), len(now)


def _unexplained(x: Array, u: Array) -> float:
    residual = u - np.linalg.lstsq(x @ x.T, x @ u, rcond=SINGULAR)[0] @ x
    return float(residual @ residual) + TINY
