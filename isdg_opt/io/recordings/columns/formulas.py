"""Compute a signal from a table's columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from isdg_opt.io.recordings.columns.selection import Formula
from isdg_opt.io.recordings.units.conversion import Conversion
from isdg_opt.model.arrays import Array
from isdg_opt.model.expressions import walk
from isdg_opt.model.grammar import DERIVATIVE, Operation, wrap


def compute(
    formula: Formula, conversion: Conversion, numbers: Mapping[int, Array], t: Array, trials: Array
) -> tuple[Array, dict[int, Array]]:
    """The signal in each row, and the columns that went into it. ``trials`` has each row's trial."""
    columns = {index: conversion.columns[index].apply(numbers[index]) for index in formula.columns.values()}
    functions: dict[str, Operation] = {DERIVATIVE: partial(centred_derivative, t=t, trials=trials)}
    if _wraps_only_under_derivatives(formula):
        functions["wrap"] = _continuous_wrap
    values = formula.expression.evaluate({name: columns[k] for name, k in formula.columns.items()}, functions)
    return conversion.result.apply(values), columns


def centred_derivative(values: Array, t: Array, trials: Array) -> Array:
    """The three-point derivative, exact for a parabola at any spacing.

    It is NaN unless both neighbours are known and belong to the same trial.
    """
    rate = np.full(len(t), np.nan)
    steps = np.where(trials[1:] == trials[:-1], np.diff(t), np.nan)
    slopes = np.diff(np.broadcast_to(values, t.shape)) / steps
    rate[1:-1] = (slopes[:-1] * steps[1:] + slopes[1:] * steps[:-1]) / (steps[:-1] + steps[1:])
    return rate


def _wraps_only_under_derivatives(formula: Formula) -> bool:
    nodes = walk(formula.expression.root)
    under = [below for node in nodes if node.symbol == DERIVATIVE for below in walk(node)]
    return all(node in under for node in nodes if node.symbol == "wrap")


def _continuous_wrap(angle: Array) -> Array:
    """``wrap`` without its jumps of 2π, which are no motion."""
    wrapped = np.atleast_1d(wrap(angle))
    turns = np.nan_to_num(np.round(np.diff(wrapped, prepend=wrapped[0]) / math.tau))
    return wrapped - math.tau * np.cumsum(turns)
