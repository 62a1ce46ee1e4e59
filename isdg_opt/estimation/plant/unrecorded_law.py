"""Check the law of a control that was not recorded, from the motion that it causes.

Take the one-step errors along the control's column of B. If ``u = -Kx`` holds, they are uncorrelated with any
feature of earlier samples. Clipping or curvature shows against ``v |v|``, where v is the control that earlier
states forecast. A late reaction shows against earlier errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from isdg_opt.estimation.clusters import solve
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.plant.motion import Motion
from isdg_opt.estimation.regression import TINY
from isdg_opt.estimation.stream import earlier
from isdg_opt.estimation.wording import owner, percent
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

SIGNIFICANT = 0.01
"""The level for all these tests together. The checks of a recorded law, which they replace, have more."""

_NEAR_RAIL = 0.8
"""Clipping shrinks the fitted gain, so a control beyond this share of its limit may have reached it."""

_RARE, _FREQUENT = 0.002, 0.05
"""The shares of such rows below which the gain is not biased, and above which it is no longer the law's."""

_LEAST_VARIANCE = 0.2
"""Sensor noise cancels in a sum of errors, and what is left is poorly estimated below this share."""

_SMALL_CORRELATION = 0.02
"""An error of the plant that is too small to doubt correlates the errors by less than this."""


def check_unrecorded(
    system: System, motion: Motion, K: Array, instrument: Instrument, hidden: Array
) -> list[Doubt]:
    """At most one doubt for each of the ``hidden`` rows of the stacked gains K."""
    doubts = []
    for j in hidden.tolist():
        name, player, share = system.control_names[j], owner(system, j), _share_at_rail(system, motion, K, j)
        p_values, correlation = _feature_tests(
            partial(_samples, system, motion, K, instrument, hidden, j), instrument.lag
        )
        bent, late = p_values * len(p_values) * len(hidden)
        if share > _RARE:
            text = (
                f"{name} was not recorded, and its fitted law comes near its limit in {percent(share)} of "
                "the rows. Clipped rows cannot be told apart, and bias the gain. Record this control, or "
                "keep only the smaller motions with --window."
            )
            doubts.append(Doubt("saturation", text, "law" if share > _FREQUENT else "errors", player))
        elif bent < min(SIGNIFICANT, late):
            text = (
                f"The motion that {name} causes is not linear in the present state, as if that control were "
                "clipped, curved or late. Record it, or keep only the smaller motions with --window."
            )
            doubts.append(Doubt("fit", text, player=player))
        elif late < SIGNIFICANT and (abs(correlation) > _SMALL_CORRELATION or bent < SIGNIFICANT):
            text = (
                f"What the law leaves of the motion that {name} causes correlates by {correlation:.2f} with "
                "earlier samples. That control may be late or clipped, or the signals filtered. Give the "
                "delay, use raw signals, or record the control."
            )
            doubts.append(Doubt("delay", text, player=player))
    return doubts


class _Samples(NamedTuple):
    """One chunk's instruments, regressors, two features and errors, with one column a step."""

    z: Array
    x: Array
    features: Array
    errors: Array


def _samples(
    system: System, motion: Motion, K: Array, instrument: Instrument, hidden: Array, j: int
) -> Iterator[_Samples]:
    fit, loop = motion.fit, motion.loop(system.matrices, K)
    coefficients, law = motion.coefficients(loop), fit.whitening.factor[: fit.p, fit.lead : fit.p] @ K[j]
    along = np.linalg.pinv(loop.change(motion.typical)[:, motion.n + hidden])[hidden.tolist().index(j)]
    for steps in motion:
        chunk, z = steps.piece.chunk, motion.instruments(steps, instrument)
        e, v = along @ steps.errors(coefficients) * steps.valid, law @ z
        features = np.array([v * np.abs(v), earlier(e, chunk.age, instrument.lag + 1)])
        used = steps.valid & (chunk.age >= instrument.lag)
        parts = z, steps.piece.regressors[: fit.p], features, e
        yield _Samples(*((part * used)[..., chunk.core] for part in parts))


def _feature_tests(samples: Callable[[], Iterator[_Samples]], memory: int) -> tuple[Array, float]:
    """The p-values of the bend and of the earlier error, and the correlation with that error.

    A first pass finds what a change of the gain would absorb of each feature. The scores' variance allows
    for errors that are correlated over ``memory`` samples.
    """
    first = sum(np.vstack([s.z, s.features]) @ s.x.T for s in samples())
    of_instruments, of_features = np.split(np.asarray(first), [-2])
    absorbed = solve(of_instruments.T, of_features.T).T
    score, products, size = np.zeros(2), np.zeros((1 + memory, 2)), TINY
    for s in samples():
        terms = (s.features - absorbed @ s.z) * s.errors
        score, size = score + terms.sum(axis=1), size + s.errors @ s.errors
        products += [np.vecdot(terms[:, lag:], terms[:, : -lag or None]) for lag in range(1 + memory)]
    variance = np.maximum(2 * products.sum(axis=0) - products[0], _LEAST_VARIANCE * products[0]) + TINY
    return 2 * ndtr(-np.abs(score) / np.sqrt(variance)), float(score[1] / size)


def _share_at_rail(system: System, motion: Motion, K: Array, j: int) -> float:
    """Of the rows, for a control with a declared limit."""
    if (limit := system.limits.get(system.control_names[j])) is None:
        return 0.0
    control = -K[j] @ motion.fit.stream.excerpt.values[: motion.n]
    low, high = (sign * np.inf if end is None else _NEAR_RAIL * end for sign, end in zip((-1, 1), limit))
    return float(np.mean((control < low) | (control > high)))
