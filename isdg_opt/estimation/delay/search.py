"""The delay that explains a player's controls best, and whether they predict across it.

A control holds all the noise that is older than the delay, and none that is newer. So the residual grows on
both sides of the true delay, by one sample's process noise a step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isdg_opt.checker.delay import MAX_PENDING
from isdg_opt.estimation.delay.losses import Losses, Subject
from isdg_opt.estimation.delay.timing import PREDICTS, REACTS, UNCLEAR
from isdg_opt.estimation.regression import TINY
from isdg_opt.model.arrays import Array

_WORSE = 3.0
"""Standard errors by which one law must trail another to be ruled out."""

_NEGLIGIBLE = 1e-3
"""A residual that is larger by less than this share is as good, however sure the difference."""

_BEYOND = 10
"""The search reaches at least so many samples beyond the guess."""

_BLOCKS = 8
"""With fewer, a comparison has no standard error."""


class Found(NamedTuple):
    """Delays in samples.

    Attributes:
        best, low, high: of a player who predicts, with the range that the recording does not rule out.
        at_end: whether that range reaches the longest delay that could be tried.
        late: the best delay of a player who merely reacts late.
        behaviour: which of the two laws the recording supports.
    """

    best: int
    low: int
    high: int
    at_end: bool
    late: int
    behaviour: str


def search_delay(subjects: Sequence[Subject], guess: int) -> Found:
    """One delay for all ``subjects``. The search widens while the best lies near its end.

    It then narrows, because a longer reach costs the first rows of every trial, which often move most.
    """
    most = min(MAX_PENDING, *(subject.longest for subject in subjects))
    longest = min(most, max(2 * guess, guess + _BEYOND))
    found = _within(subjects, longest)
    while longest < most and max(found.best, found.late) > longest - _BEYOND // 2:
        longest = min(most, 2 * longest)
        found = _within(subjects, longest)
    if (narrow := max(found.high, found.late, guess) + _BEYOND // 2) < longest:
        closer = _within(subjects, narrow)
        return found if closer.at_end else closer
    return found


def _within(subjects: Sequence[Subject], longest: int) -> Found:
    predicting, reacting = Losses(*map(np.hstack, zip(*(subject.losses(longest) for subject in subjects))))
    best, late = (int(np.argmin(losses.sum(axis=1))) for losses in (predicting, reacting))

    def end(side: int) -> int:
        """The furthest delay on this side before the first one that is ruled out."""
        for d in range(best + side, longest + 1 if side > 0 else -1, side):
            if _trails(predicting[d], predicting[best], abs(d - best)):
                return d - side
        return longest if side > 0 else 0

    behaviour, memory = UNCLEAR, max(best, late)
    if _trails(reacting[late], predicting[best], memory):
        behaviour = PREDICTS
    elif _trails(predicting[best], reacting[late], memory):
        behaviour = REACTS
    return Found(best, end(-1), end(1), end(1) == longest, late, behaviour)


def _trails(losses: Array, others: Array, memory: int) -> bool:
    """A paired test on sums over blocks, in which the differences are correlated for ``memory`` samples."""
    blocks = np.add.reduceat(losses - others, np.arange(0, len(losses), 2 * memory + 2))
    error = np.sqrt(((blocks - blocks.mean()) ** 2).sum()) + TINY
    return bool(len(blocks) >= _BLOCKS and blocks.sum() > max(_WORSE * error, _NEGLIGIBLE * len(losses)))
