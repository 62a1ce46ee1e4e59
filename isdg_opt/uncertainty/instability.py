"""When the estimated loop is unstable: the nearest stabilising gains, and whether noise explains it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from isdg_opt.errors import ConvergenceError
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.forward.sampling import has_delay
from isdg_opt.forward.stability import balanced_loop, growth_text, is_stable, stabilizing_loop
from isdg_opt.model.arrays import Array, as_array
from isdg_opt.model.system import System
from isdg_opt.uncertainty.nash_test import p_text

_MARGIN = 0.1
"""The stabilised loop decays at this share of the rate at which the estimated one grows."""

_LEAST_MARGIN = 1e-6
"""It decays at least at this share of the loop's own rate, so that its stability can be proved."""

_LEVEL = 0.05
"""The customary level, at which an instability counts as beyond the noise."""

_ANY_DIRECTION = 1e-3
"""The covariance gets this share of its largest standard error in every direction, to make it invertible."""

_NEARLY_SINGULAR = 1e-3
"""The inverse iteration for the dominant mode is shifted this share of the margin beyond the growth rate."""

_BISECTIONS = 30
"""Thirty halvings give nine digits."""


@dataclass(frozen=True, eq=False)
class Instability:
    """The estimated gains do not make the loop mean-square stable.

    Attributes:
        growth: the rate at which second moments grow.
        nearest_gains: the nearest stabilising gains that a local search found, or None.
        distance: how far those are, in standard errors. None for exact data.
        p_value: of the hypothesis that the true loop is stable. None for exact data.
    """

    growth: float
    nearest_gains: list[Array] | None
    distance: float | None
    p_value: float | None

    @property
    def within_noise(self) -> bool:
        """Whether the true loop may well be stable."""
        return self.p_value is not None and self.p_value >= _LEVEL

    def doubt(self, stabilized: bool) -> Doubt:
        """The finding in words.

        Args:
            stabilized: whether the nearest stabilising gains are analysed in place of the estimate.
        """
        text = f"The estimated closed loop is unstable: {growth_text(self.growth)}."
        if self.nearest_gains is None:
            return Doubt(
                "stability", f"{text} No stabilising gains were found. Check A, B and the noise.", "law"
            )
        if self.p_value is None:
            text += " The data is free of noise, so check A, B, the noise terms and the sign in u = -Kx."
        else:
            text += (
                f" That is {'within' if self.within_noise else 'beyond'} the noise ({p_text(self.p_value)})."
            )
        if stabilized:
            text += " As asked, the nearest stabilising gains are analysed in their place."
            return Doubt("stability", text)
        text += " To analyse the nearest stabilising gains instead, pass stabilize=True or --stabilize."
        return Doubt("stability", text, "law")

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"nearest_gains": self.nearest_gains and [K.tolist() for K in self.nearest_gains]}

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Instability:
        gains = document["nearest_gains"]
        gains = gains and [as_array(K, "nearest_gains") for K in gains]
        return cls(document["growth"], gains, document["distance"], document["p_value"])


def instability(system: System, estimate: GainEstimate) -> Instability | None:
    """Describe an unstable estimate, with the nearest stabilising gains. None if the loop is stable.

    Distance is Mahalanobis's, under the estimate's covariance. The p-value is that of a one-sided t test on
    the distance to the stability boundary.
    """
    loop, units = balanced_loop(system, estimate.gains)
    if loop.stable:
        return None
    growth = max(loop.lyapunov.growth, 0.0)
    if has_delay(system):
        # The search below needs a loop without delay. Its gains are used if they stabilise this one too.
        undelayed = instability(system.replace(delay=None), estimate)
        if undelayed and undelayed.nearest_gains and is_stable(system, undelayed.nearest_gains):
            return replace(undelayed, growth=growth)
        return Instability(growth, None, None, None)
    factor = estimate.covariance_factor * units.gain.ravel()
    # A little variance in every direction lets the search leave a singular covariance's range.
    floor = _ANY_DIRECTION * np.linalg.norm(factor, 2) or 1.0
    factor = np.asarray(np.linalg.qr(np.vstack([factor, floor * np.eye(loop.K.size)]), mode="r"))
    with np.errstate(all="ignore"):
        step = _shortest_step(
            loop, factor, _MARGIN * growth + _LEAST_MARGIN * (np.linalg.norm(loop.F) or 1.0)
        )
    if step is None:
        return Instability(growth, None, None, None)
    K = _moved(loop, factor, step).K / units.gain
    gains = [as_array(K[own], "K") for own in units.inputs]
    if estimate.exact:
        return Instability(growth, gains, None, None)
    edge = _crossing(loop, factor, step, 0.0) * np.linalg.norm(step)
    return Instability(growth, gains, float(np.linalg.norm(step)), float(special.stdtr(estimate.dof, -edge)))


def _moved(loop: ClosedLoop, factor: Array, step: Array) -> ClosedLoop:
    """The loop with the gains ``K + step @ factor``. ``factor'factor`` is their covariance."""
    return ClosedLoop(loop.plant, loop.K + (step @ factor).reshape(loop.K.shape))


def _crossing(loop: ClosedLoop, factor: Array, step: Array, margin: float) -> float:
    """Bisect for the least share of ``step`` at which second moments decay at the rate ``margin``."""
    low, high, shifted = 0.0, 1.0, ClosedLoop(loop.plant.shifted(-margin), loop.K)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if _moved(shifted, factor, middle * step).stable else (middle, high)
    return high


def _shortest_step(loop: ClosedLoop, factor: Array, margin: float) -> Array | None:
    """Minimise ``|step|`` such that the second moments of ``_moved`` decay at the rate ``margin``.

    The problem is not convex. SLSQP runs from zero and from a regulator's gains, and the shortest stabilising
    step is returned, or None.
    """
    plant, identity = loop.plant, np.eye(len(loop.F))
    scale = margin / _MARGIN

    def room(step: Array) -> float:
        """How much faster than ``margin`` the loop decays after this step. It must not be negative."""
        return -(_moved(loop, factor, step).lyapunov.growth + margin) / scale

    def slope(step: Array) -> Array:
        """The gradient of ``room``. One step of inverse iteration gives the left and right eigenvectors."""
        moved = _moved(loop, factor, step)
        near = ClosedLoop(plant.shifted(moved.lyapunov.growth + _NEARLY_SINGULAR * margin), moved.K)
        P, X = near.lyapunov.solve(identity), near.lyapunov.solve(identity, adjoint=True)
        return np.asarray(factor @ (2 * near.coupling(P, slice(None)) @ X).ravel() / (np.vdot(P, X) * scale))

    starts, steps = [np.zeros(len(factor))], []
    with suppress(ConvergenceError):
        safe = stabilizing_loop(plant, [identity, np.eye(len(loop.K))])
        step = np.linalg.solve(factor.T, (safe.K - loop.K).ravel())
        steps.append(step * _crossing(loop, factor, step, margin))
        starts.append(steps[0])
    for start in starts:
        with suppress(np.linalg.LinAlgError, ValueError):
            constraint = {"type": "ineq", "fun": room, "jac": slope}
            size = float(start @ start) or 1.0
            step = optimize.minimize(
                lambda z, size=size: (z @ z / size, 2 * z / size),
                start,
                jac=True,
                constraints=constraint,
                method="SLSQP",
            ).x
            if room(step) > -_MARGIN / 2 and _moved(loop, factor, step).stable:
                steps.append(step)
    return min(steps, key=lambda step: float(step @ step), default=None)
