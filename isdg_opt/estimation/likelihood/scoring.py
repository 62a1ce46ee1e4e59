"""Maximise the likelihood by Fisher scoring.

An innovation e with the variance S adds ``-(log S + e²/S) / 2`` to the log-likelihood. Stack the residuals
``r = (-e/√S, (e²/S - 1)/√2)`` and the derivatives ``X = (de/√S, d log S/√2)`` of all innovations. The score
is then X'r and Fisher's information X'X, so each step is a linear regression. The derivatives are finite
differences between filters that run side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from isdg_opt.estimation.likelihood.filtering import Filtered, counted, filtered
from isdg_opt.estimation.likelihood.model import Key, Recording, Values
from isdg_opt.estimation.likelihood.unknowns import Unknown
from isdg_opt.model.arrays import Array

FINE, ROUGH = 0.02, 0.5
"""A fit ends when a step's predicted gain in log-likelihood is below this. 0.5 is one standard error."""

_STEPS = 80

_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e4
"""The range of the Levenberg-Marquardt damping. It rises after a failed step, and falls after a step that
gains half of what was predicted."""

_GROSS = 2.0
"""While the innovations exceed their variance by this factor, only variances are fitted. Other unknowns would
move merely to inflate the variances, and might not come back."""

_ROUND_OFF = 1e-12
"""This share of its diagonal makes the information definite."""


class Sums(NamedTuple):
    """For one recording.

    Attributes:
        scores, information: one item a cluster, for all unknowns.
        terms: each innovation's log-likelihood, and zero where it is not ``counted``.
        misfit: the largest mean square of an output's innovations, over their variances.
    """

    scores: Array
    information: Array
    terms: Array
    counted: Array
    misfit: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The likelihood of all recordings near some values.

    Attributes:
        tick: is called after each pass over them.
        lacking: what is added to the score, as ``restarts`` explains.
    """

    recordings: Sequence[Recording]
    unknowns: Sequence[Unknown]
    values: Values
    sums: Sequence[Sums]
    tick: Callable[[], None]
    lacking: Array | float = 0.0

    @classmethod
    def at(
        cls,
        recordings: Sequence[Recording],
        unknowns: Sequence[Unknown],
        values: Values,
        tick: Callable[[], None],
        masks: Sequence[Array] | None = None,
    ) -> Fit:
        with np.errstate(all="ignore"):
            masks = masks or [counted(recording, values) for recording in recordings]
            sums = [_sums(recording, unknowns, values, mask) for recording, mask in zip(recordings, masks)]
        tick()
        return cls(recordings, unknowns, values, sums, tick)

    def changed(self, values: Values | None = None, unknowns: Sequence[Unknown] | None = None) -> Fit:
        """With some other values, or other unknowns. Which innovations count is decided anew."""
        free = self.unknowns if unknowns is None else unknowns
        return Fit.at(self.recordings, free, {**self.values, **(values or {})}, self.tick)

    @property
    def masks(self) -> list[Array]:
        return [one.counted for one in self.sums]

    @cached_property
    def point(self) -> Array:
        return np.array([self.values[unknown.key] for unknown in self.unknowns])

    @cached_property
    def places(self) -> dict[Key, int]:
        return {unknown.key: j for j, unknown in enumerate(self.unknowns)}

    @cached_property
    def precisions(self) -> Array:
        """Of what is known of each unknown without the recordings."""
        return np.array([unknown.precision(value) for unknown, value in zip(self.unknowns, self.point)])

    @cached_property
    def information(self) -> Array:
        total = sum((one.information.sum(axis=0) for one in self.sums), np.diag(self.precisions))
        return np.asarray(total + _ROUND_OFF * np.diag(total.diagonal()))

    @cached_property
    def covariance(self) -> Array:
        """Of the unknowns, if the model is right in every way."""
        return solve_definite(self.information, np.eye(len(self.unknowns)))

    @cached_property
    def log_likelihood(self) -> float:
        """With that of the values which were measured elsewhere. It is ``-inf`` if the filter overflowed."""
        total = sum(one.terms.sum() for one in self.sums) - self.precisions @ self._misses**2 / 2
        return float(total) if np.isfinite(total) and np.isfinite(self.information).all() else -np.inf

    def advantage(self, other: Fit) -> Array:
        """Each cluster's log-likelihood less that under another fit, over the innovations that both count."""
        found = []
        for recording, mine, theirs in zip(self.recordings, self.sums, other.sums):
            rows = ((mine.terms - theirs.terms) * (mine.counted & theirs.counted)).sum(axis=1)
            found.append(np.add.reduceat(rows, recording.samples.edges[:-1]))
        return np.concatenate(found)

    def maximised(
        self, tolerance: float = FINE, steps: int = _STEPS, enough: Callable[[Fit], bool] | None = None
    ) -> Fit:
        """Take damped scoring steps until the predicted gain is below ``tolerance``.

        It also stops where no step gains anything, and at a fit that is ``enough`` for the caller.
        """
        fit, damping = self, 0.0
        for _ in range(steps):
            if fit.promise < tolerance or damping > _MOST_DAMPING or (enough and enough(fit)):
                break
            noise_only = not damping and max(one.misfit for one in fit.sums) > _GROSS
            step = fit._step(damping, noise_only)
            if noise_only and fit._promise(step) < ROUGH:
                step = fit._step()
            trial = Fit.at(fit.recordings, fit.unknowns, fit._after(step), fit.tick, fit.masks)
            gain = trial.log_likelihood - fit.log_likelihood
            if 0 < gain < tolerance / 10:
                return trial
            if not gain > 0:
                damping = max(damping * 30, _LEAST_DAMPING)
                continue
            if gain > min(fit._promise(step), _GROSS * len(step)) / 2:
                damping = damping / 10 * (damping > _LEAST_DAMPING)
            fit = trial
        return fit

    @cached_property
    def promise(self) -> float:
        """The gain in log-likelihood that the quadratic model predicts for the next step."""
        return 0.0 if self.log_likelihood == -np.inf else self._promise(self._step())

    def moved(self, length: float = 1.0) -> Values:
        """The values after one step, or after this multiple of it as far as each can reach."""
        low, high = self._reach
        return self._after(np.clip(length * self._step(), low, high))

    def best(self) -> Values:
        """The values after one more step, unless that is too long to trust: a gain of ``ROUGH`` or more."""
        return self.moved() if self.promise < ROUGH else self.values

    def _promise(self, step: Array) -> float:
        with np.errstate(all="ignore"):
            return float(self.score @ step - step @ self.information @ step / 2)

    def _after(self, step: Array) -> Values:
        return {**self.values, **dict(zip(self.places, (self.point + step).tolist()))}

    @cached_property
    def _misses(self) -> Array:
        return np.array(
            [u.stated.value - v if u.stated.error else 0.0 for u, v in zip(self.unknowns, self.point)]
        )

    @cached_property
    def score(self) -> Array:
        known = self.precisions * self._misses + self.lacking
        return np.asarray(sum((one.scores.sum(axis=0) for one in self.sums), known))

    @cached_property
    def _reach(self) -> Array:
        """The least and the largest step of each unknown."""
        ends = [u.reach(v) for u, v in zip(self.unknowns, self.point)]
        return np.asarray(np.reshape(ends, (-1, 2)).T - self.point)

    def _step(self, damping: float = 0.0, noise_only: bool = False) -> Array:
        """Return the step that maximises the damped quadratic model, within each ``Unknown.reach``."""
        if not self.unknowns:
            return np.zeros(0)
        units = np.sqrt(self.information.diagonal())
        root = np.linalg.cholesky(self.information / np.outer(units, units) + damping * np.eye(len(units)))
        free = [u.form == "variance" or not noise_only for u in self.unknowns]
        low, high = np.where(free, self._reach, 0.0)
        bounds = low * units, np.maximum(high * units, np.nextafter(low * units, np.inf))
        # Far from the maximum the score may overflow. Such a step is refused.
        with np.errstate(all="ignore"):
            found = lsq_linear(root.T, np.linalg.solve(root, self.score / units), bounds, method="bvls")
        return np.asarray(np.clip(found.x / units, low, high))


def solve_definite(matrix: Array, right: Array) -> Array:
    """``matrix⁻¹ right``, for one system or a stack, whatever the units of the unknowns."""
    units = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)))[..., None]
    return np.asarray(np.linalg.solve(matrix / units / units.swapaxes(-1, -2), right / units) / units)


def equations(
    recording: Recording, values: Values, others: Sequence[Values], mask: Array
) -> Iterator[tuple[Filtered, Array, Array]]:
    """Each cluster's regression: the residuals, and the change of the predictions under each other model.

    The residuals are 2 × rows × outputs, and the changes have one more axis.
    """
    for one in filtered(recording, [values, *others]):
        e, S, kept = one.innovations[..., :1], one.variances[..., :1], mask[one.rows, :, None]
        changes = np.empty((2, *kept.shape[:2], len(others)))
        np.multiply(one.innovations[..., 1:] - e, kept / np.sqrt(S), out=changes[0])
        np.multiply(one.variances[..., 1:] - S, kept / S / np.sqrt(2), out=changes[1])
        yield one, (np.stack([-e / np.sqrt(S), (e**2 / S - 1) / np.sqrt(2)]) * kept)[..., 0], changes


def nudged(
    recording: Recording, unknowns: Sequence[Unknown], values: Values
) -> tuple[list[int], Array, list[Values]]:
    """Prepare finite differences for the unknowns that affect a recording.

    Returns their indices, each one's step, and for each the values with that step added.
    """
    shared = {Key("parameter", None, place) for place in recording.model.places.values()}
    own = [j for j, u in enumerate(unknowns) if u.key.condition == recording.condition or u.key in shared]
    steps = np.array([unknowns[j].nudge(values[unknowns[j].key]) for j in own])
    return own, steps, [{**values, unknowns[j].key: values[unknowns[j].key] + h} for j, h in zip(own, steps)]


def _sums(recording: Recording, unknowns: Sequence[Unknown], values: Values, mask: Array) -> Sums:
    own, steps, others = nudged(recording, unknowns, values)
    clusters = len(recording.samples.edges) - 1
    scores, information = np.zeros((clusters, len(unknowns))), np.zeros((clusters, *2 * [len(unknowns)]))
    products, terms, squares = np.zeros((clusters, len(own), len(own))), 0.0 * mask, np.zeros(mask.shape[1])
    for c, (one, residuals, changes) in enumerate(equations(recording, values, others, mask)):
        X = changes.reshape(residuals.size, len(own))
        scores[c, own], products[c] = residuals.ravel() @ X / steps, X.T @ X
        terms[one.rows] = -(np.log(one.variances[..., 0]) * mask[one.rows] + residuals[0] ** 2) / 2
        squares += (residuals[0] ** 2).sum(axis=0)
    information[np.ix_(range(clusters), own, own)] = products / np.outer(steps, steps)
    return Sums(scores, information, terms, mask, float((squares / np.maximum(mask.sum(axis=0), 1)).max()))
