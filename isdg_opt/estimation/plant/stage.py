"""One stage of the fit: the generalised method of moments for some unknowns, and its jackknife."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from isdg_opt.estimation.clusters import jackknife_factor, solve
from isdg_opt.estimation.plant.moments import Moments
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.estimation.plant.unknowns import Unknown
from isdg_opt.model.arrays import Array

_REMEMBERED = 100_000
"""So many numbers of recent predictions are kept, as the checks of a fit ask for the same ones again."""

_STEP = 1e-6
"""A difference quotient's step, relative to the coordinate."""

_RESOLVED = 1e-9
"""A step is lengthened until it changes the prediction by this share, which leaves seven good digits."""

_LENGTHENINGS = 14
"""Each is by a factor of 100, so a guess may be too small by 1e26."""

_FULL_STEPS = 10
"""Gauss-Newton steps that descend converge within five."""

_RIDGE = 1e-3
"""Relative to the Jacobian's columns: the root of their accuracy."""

_EVALUATIONS = 300
"""Ten times what a fit takes from a guess that is a hundred times off."""

_TOLERANCE = 1e-8
"""The fit stops when a step lowers the misfit by less than this share: within 0.001 standard errors."""

_ROUND_OFF = 1e-13
"""Or when the step itself is down to this share, as where the moments can be met exactly."""

_LEAST_ERROR = 1e-7
"""What round-off adds to the moments' errors. It shows only where a recording has no noise at all."""


class Equations:
    """One recording's moments, its loop at a point of the fit, and the coordinates that this depends on."""

    def __init__(self, moments: Moments, loop: Callable[[Array], Loop], places: frozenset[int]) -> None:
        self.moments, self.loop, self.places = moments, loop, places
        self._at = lru_cache(max(1, _REMEMBERED // moments.observed.size))(self._predicted)

    def predicted(self, point: Array) -> Array:
        """The coefficients that the plant predicts there, or NaN where it is undefined."""
        return self._at(tuple(point.tolist()))

    def _predicted(self, point: tuple[float, ...]) -> Array:
        with np.errstate(all="ignore"):
            loop = self.loop(np.array(point))
            if np.isfinite(loop.drift).all():
                return self.moments.predicted(loop)
        return np.full_like(self.moments.observed, np.nan)


class Solution(NamedTuple):
    """Where a search ended, the sum of the squared residuals there, and whether it had converged."""

    point: Array
    misfit: float
    converged: bool


@dataclass(frozen=True, eq=False)
class Stage:
    """Minimise the squares of the moments and of ``(parameter - measured value) / error`` over ``free``.

    The other coordinates stay where earlier stages left them.
    """

    unknowns: Sequence[Unknown]
    free: list[int]
    equations: Sequence[Equations]

    @property
    def measured(self) -> list[int]:
        """The free coordinates that were measured elsewhere."""
        return [j for j in self.free if self.unknowns[j].stated.error]

    def residuals(self, point: Array) -> Array:
        """Each recording's moments, then one number for each measured value."""
        moments = [e.moments.sums.total @ (e.moments.observed - e.predicted(point)) for e in self.equations]
        stated = [(self.unknowns[j].stated, point[j]) for j in self.measured]
        return np.concatenate([*map(np.ravel, moments), [(s.value - value) / s.error for s, value in stated]])

    def slopes(self, point: Array, places: Sequence[int], central: bool = True) -> list[Array]:
        """For each recording, the derivatives of the predicted coefficients by these coordinates."""
        slopes = []
        for equations in self.equations:
            here = equations.predicted(point)
            slopes.append(np.zeros((len(places), *here.shape)))
            for k, j in enumerate(places):
                if j in equations.places:
                    slopes[-1][k] = _slope(equations, point, here, j, self.unknowns[j].low, central)
        return slopes

    def jacobian(self, slopes: Sequence[Array], places: Sequence[int]) -> Array:
        """How fast ``residuals`` falls along these coordinates, one a column."""
        blocks = [
            (e.moments.sums.total @ s).reshape(len(places), -1).T for e, s in zip(self.equations, slopes)
        ]
        stated = [np.equal(places, j) / self.unknowns[j].stated.error for j in self.measured]
        return np.vstack([*blocks, *stated])

    def solve(self, start: Array) -> Solution:
        """The nearest minimum: by Gauss-Newton steps while they descend, and then within trust regions."""
        own, residuals = start[self.free], self.residuals(start)
        if not self.free or not np.isfinite(residuals).all():
            return Solution(start, np.inf, not self.free)
        low = np.array([self.unknowns[j].low for j in self.free])

        def whole(own: Array) -> Array:
            point = start.copy()
            point[self.free] = own
            return point

        def jacobian(own: Array) -> Array:
            return -self.jacobian(self.slopes(whole(own), self.free, central=False), self.free)

        with np.errstate(all="ignore"):
            for _ in range(_FULL_STEPS):
                step, saving = _gauss_newton(jacobian(own), residuals, low - own)
                misfit = float(residuals @ residuals)
                if saving <= _TOLERANCE * misfit or (np.abs(step) <= _ROUND_OFF * np.abs(own)).all():
                    return Solution(whole(own), misfit, True)
                trial = np.maximum(own + step, low)
                reached = self.residuals(whole(trial))
                if not reached @ reached < misfit - saving / 2:
                    break
                own, residuals = trial, reached
            found = least_squares(
                lambda own: self.residuals(whole(own)),
                own,
                jacobian,
                bounds=(low, np.inf),
                x_scale="jac",
                ftol=_TOLERANCE,
                xtol=_ROUND_OFF,
                gtol=_ROUND_OFF,
                max_nfev=_EVALUATIONS,
            )
        return Solution(whole(found.x), 2 * found.cost, found.status > 0)

    def errors(self, point: Array, factor: Array, rows: Sequence[slice], limits: Array) -> Array:
        """The free coordinates' columns of the joint covariance's factor, given the earlier stages' ones.

        ``rows`` has each recording's clusters. They are followed by one row for each unknown, which holds the
        effect of an error in its measured value. Leaving out cluster c moves the estimate by
        ``-(J'(J - J_c))⁻¹ J' g_c``, with the moments g and their Jacobian J. ``limits`` is further
        information on each free coordinate, which counts as a measurement.
        """
        earlier = np.flatnonzero(factor.any(axis=0)).tolist()
        slopes = self.slopes(point, self.free)
        J = self.jacobian(slopes, self.free)
        lengths = np.sqrt((J**2).sum(axis=0) + limits)
        J, slopes = J / lengths, [slope / lengths[:, None, None] for slope in slopes]
        information = J.T @ J + np.diag(limits / lengths**2)
        own = np.zeros((len(factor), len(self.free)))
        for equations, slope, clusters in zip(self.equations, slopes, rows):
            sums = equations.moments.sums
            coefficients = equations.moments.observed - equations.predicted(point)
            block = (sums.total @ slope).reshape(len(slope), -1)
            shares = np.array([block @ (cross @ slope).reshape(len(slope), -1).T for cross in sums.cross])
            scores = (sums.cross @ coefficients).reshape(len(shares), -1) @ block.T
            # Where other recordings or measurements pull on the estimate, these scores do not add to zero.
            scores -= np.outer(np.trace(sums.own, axis1=1, axis2=2) / sums.own.shape[1], scores.sum(axis=0))
            own[clusters] = jackknife_factor(-solve(information - shares, scores[..., None])[..., 0])
        stated = limits + [(self.unknowns[j].stated.error or np.inf) ** -2 for j in self.free]
        stated = np.hypot(np.sqrt(stated) / lengths, _LEAST_ERROR)
        own[np.subtract(self.free, len(self.unknowns))] = solve(information, np.diag(stated)).T
        if earlier:
            moved = self.jacobian(self.slopes(point, earlier), earlier) @ factor[:, earlier].T
            own -= solve(information, J.T @ moved).T
        return np.asarray(own / lengths)


def _gauss_newton(J: Array, residuals: Array, least: Array) -> tuple[Array, float]:
    """The step of at least ``least`` that minimises ``|residuals + J step|²``, and how much it saves."""
    lengths = np.linalg.norm(J, axis=0)
    lengths[lengths == 0] = 1
    # The ridge keeps an undetermined combination where it is, so that it can be named afterwards.
    rows = np.vstack([J / lengths, _RIDGE * np.eye(len(lengths))])
    target = np.append(-residuals, 0 * lengths)
    step = lsq_linear(rows, target, (least * lengths, np.inf), "bvls").x / lengths
    return step, float(-(J @ step) @ (2 * residuals + J @ step))


def _slope(equations: Equations, point: Array, here: Array, j: int, low: float, central: bool) -> Array:
    """A difference quotient, whose step suits the coordinate whatever its unit. Zero if nothing changes."""
    step = _STEP * (abs(point[j]) or _STEP) * np.eye(len(point))[j]
    for _ in range(_LENGTHENINGS):
        change = equations.predicted(point + step) - here
        if not np.isfinite(change).all():
            break
        if np.abs(change).max() > _RESOLVED * np.abs(here).max():
            if central and point[j] - step[j] >= low:
                change = (change + here - equations.predicted(point - step)) / 2
            return np.asarray(np.nan_to_num(change) / step[j])
        step *= 100
    return np.zeros_like(here)
