"""Widen the errors where the likelihood is flatter than its curvature at the maximum suggests.

That happens along a curved ridge, as when only the product of a gain and an unmeasured state's noise is well
determined. It also happens for a lag, where the unknown state at each restart passes for information. Such an
unknown is moved outwards, with all else fitted anew, until the score test rejects it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.likelihood.maxima import unseen_gains
from isdg_opt.estimation.likelihood.restarts import corrected
from isdg_opt.estimation.likelihood.scoring import ROUGH, Fit
from isdg_opt.model.arrays import Array

_LOOSE = 0.15
"""A positive number whose standard error exceeds this share of it is far from normally distributed."""

_TIED = 0.5
"""An unknown with this correlation to a loose variance shares its ridge. It is also the correction for the
restarts, in standard errors, beyond which the information is suspect."""

_REJECTED = 2.0
"""In standard errors of the score, for 95%."""

_STRIDES = (3.0, 9.0, 27.0, 81.0)
"""The distances that are tried, in standard errors."""

_MOST = 3
"""At most so many unknowns are followed. The others on a ridge move with them."""


def widened(fit: Fit, factor: Array) -> tuple[Array, list[Doubt]]:
    """Return the covariance ``factor`` with one more row for each ridge, and a doubt for each endless one."""
    doubts, first = [], np.linalg.norm(factor, axis=0)
    for j in _suspects(fit)[:_MOST]:
        error = float(np.linalg.norm(factor[:, j]))
        if error > _REJECTED * first[j]:  # It has moved with an earlier one.
            continue
        ends = [_end(fit, j, side * error) for side in (-1, 1)]
        shift, bounded = max(ends, key=lambda end: abs(end[0][j]))
        if (wider := abs(shift[j]) / _REJECTED) > error:
            factor = np.vstack([factor, shift / shift[j] * np.sqrt(wider**2 - error**2)])
        if not bounded:
            text = (
                f"The recording does not bound {fit.unknowns[j].name}: it may be "
                f"{fit.point[j] + shift[j]:.2g} or beyond. Record more or larger motions, or give a measured "
                "value."
            )
            doubts.append(Doubt("plant", text))
    return factor, doubts


def _suspects(fit: Fit) -> list[int]:
    """The named unknowns that may lie on a ridge, the likeliest first."""
    errors = np.sqrt(fit.covariance.diagonal())
    looseness = errors / (_LOOSE * np.abs(fit.point) + np.finfo(float).tiny)
    variances = [j for j, one in enumerate(fit.unknowns) if one.form == "variance" and looseness[j] > 1]
    ties = np.abs(fit.covariance / np.outer(errors, errors))[:, variances].max(axis=1, initial=0)
    corrections = np.abs(fit.covariance @ (fit.lacking + 0 * errors)) / errors
    # What the recording tells of an unmeasured state grows with the gain on it.
    unseen = [key for own in unseen_gains(fit) for key in own]
    signs = {
        j: max(
            ties[j] / _TIED,
            corrections[j] / _TIED,
            looseness[j] * (one.form == "positive" or one.key in unseen),
        )
        for j, one in enumerate(fit.unknowns)
        if one.name and one.stated.unknown and one.form != "variance"
    }
    return sorted((j for j in signs if signs[j] > 1), key=lambda j: -signs[j])


def _end(fit: Fit, j: int, error: float) -> tuple[Array, bool]:
    """How all unknowns have moved where the j-th is rejected, on the side of this signed error.

    The flag is False if it was not rejected, and did not reach zero either.
    """
    unknown, last, inside = fit.unknowns[j], fit, 0.0
    for stride in _STRIDES:
        value = float(np.clip(fit.point[j] + stride * error, unknown.low, unknown.high))
        vanishes = unknown.form == "positive" and value / fit.point[j] < _LOOSE
        there = _moved(last, j, _LOOSE * fit.point[j] if vanishes else value)
        if there.log_likelihood == -np.inf:
            break
        if (outside := np.sign(error) * (_pull(fit, j) - _pull(there, j))) >= _REJECTED:
            share = (_REJECTED - inside) / (outside - inside)
            return last.point + share * (there.point - last.point) - fit.point, True
        last, inside = there, outside
        if vanishes or value in (unknown.low, unknown.high):
            break
    return last.point - fit.point, vanishes or value == unknown.low or there.log_likelihood == -np.inf


def _moved(fit: Fit, j: int, value: float) -> Fit:
    """The fit with the j-th unknown held at this value."""
    point = fit.point + fit.covariance[j] / fit.covariance[j, j] * (value - fit.point[j])
    values = {
        u.key: float(np.clip(new, *u.reach(old))) for u, new, old in zip(fit.unknowns, point, fit.point)
    }
    unknowns = list(fit.unknowns)
    unknowns[j] = replace(unknowns[j], low=value, high=value)
    return corrected(fit.changed(values | {unknowns[j].key: value}, unknowns).maximised(2 * ROUGH))


def _pull(fit: Fit, j: int) -> float:
    """The score test's statistic for the j-th unknown. It is positive if a larger value would fit better."""
    return float(fit.covariance[j] @ fit.score / np.sqrt(fit.covariance[j, j]))
