"""Does the state jump within a trial, as where several trials share one running clock?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.estimation.doubt import Doubt, Reach
from isdg_opt.model.arrays import Array, count

_BEFORE = 16
"""A change is compared with so many before it."""

_SUDDEN = 10.0
"""Noise is so many times the size of those changes less than once in ten million samples."""

_LARGE = 0.5
"""A jump covers at least this share of the state's root mean square."""


def check_jumps(
    names: Sequence[str], states: Array, age: Array, step: Array, undermines: Reach = "errors"
) -> list[Doubt]:
    """``states`` has one column a sample, with NaN where a value is missing.

    ``step`` is the time to the next.
    """
    with np.errstate(all="ignore"):
        large = np.array([np.abs(np.diff(one)) > _LARGE * _size(one) for one in states])
        steps = np.flatnonzero(large.any(axis=0) & (age[1:] > _BEFORE))
        if not len(steps):
            return []
        spans = np.maximum(step, np.roll(step, 1))  # A clock may stall one sample early.
        ratios = np.array([_suddenness(np.square(np.diff(one) / spans[:-1]), steps) for one in states])
    # An impact makes a velocity jump, and leaves its position. So most states must jump at once.
    sudden, known = (ratios > _SUDDEN**2).sum(axis=0), (~np.isnan(ratios)).sum(axis=0)
    if not len(jumps := steps[2 * sudden > known]):
        return []
    name = names[int(large[:, jumps].sum(axis=1).argmax())]
    text = (
        f"{name} jumps within a trial, {count(len(jumps), 'time')}, by far more than the plant "
        "moves it in a step. If new trials begin there, name their column with --column trial=NAME, "
        "or split the recording. If it is a glitch, leave that row out with --where."
    )
    return [Doubt("sample", text, undermines)]


def _size(values: Array) -> float:
    """The root mean square of those that are present."""
    return float(np.sqrt(np.nansum(values**2) / max(np.count_nonzero(~np.isnan(values)), 1)))


def _suddenness(squares: Array, steps: Array) -> Array:
    """The squares at these steps, over the mean of those before."""
    return np.asarray(squares[steps] / np.convolve(squares, np.ones(_BEFORE) / _BEFORE)[steps - 1])
