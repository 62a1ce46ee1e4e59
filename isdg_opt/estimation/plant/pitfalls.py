"""Where a nonlinear fit misleads: no convergence, a second minimum, curvature, or a contradicted value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.plant.determined import OPEN, Strengths, listed, require_determined, strengths
from isdg_opt.estimation.plant.stage import Solution, Stage
from isdg_opt.estimation.plant.unknowns import PlantModel, Unknown, noise_covariances
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import DRIFT

_RUNAWAY = 100.0
"""A parameter that grows to so many times its guess, and is undetermined there, has left for infinity."""

_FLIPS = 6
"""At most so many signs are tried the other way round, one at a time."""

_AS_GOOD = 6.0
"""A second minimum cannot be ruled out if its chi-square is higher by less than this (the 95% point of 2)."""

_APART = 3.5
"""Two values differ if they are so many standard errors apart, which chance gives once in 2,000 times."""

_SAME_NOISE = 1e-3
"""No recording tells apart two noise covariances whose relative difference is this small."""

_CURVED = 0.6
"""The second difference of an entry over two standard errors, relative to the entry or its change, beyond
which a linear error does not describe it. ``1/mass`` reaches it where the mass is uncertain by 24%."""


def started(stage: Stage, start: Array) -> Solution:
    """The minimum that the guesses lead to, unless there is no prediction to start from."""
    with np.errstate(all="ignore"):
        if not np.isfinite(np.sum(stage.residuals(start) ** 2)):
            raise _no_convergence(stage.unknowns, "at the guesses the state would explode within one step")
    return stage.solve(start)


def accepted_strengths(stage: Stage, start: Array, solution: Solution, limits: Array) -> Strengths:
    """How strongly the solution is determined, or an error that says why it is no estimate."""
    unknowns = [stage.unknowns[j] for j in stage.free]
    found = strengths(stage, solution.point, limits)
    still_open = {unknown for group in found.members(OPEN) for unknown in group}
    ran_away = [
        unknown
        for unknown, value in zip(unknowns, solution.point[stage.free])
        if unknown in still_open
        and unknown.part == DRIFT
        and abs(value) > _RUNAWAY * abs(unknown.stated.value) > 0
    ]
    if still_open:
        # A fit drifts along an open combination, to where further ones may only seem open.
        at_start = strengths(stage, start, limits)
        if ran_away or len(at_start.members(OPEN)) < len(found.members(OPEN)):
            require_determined(at_start)
    if ran_away:
        raise _no_convergence(ran_away, "it ran off towards infinity")
    require_determined(found)
    if not solution.converged:
        raise _no_convergence(unknowns, "it was still moving when it was stopped")
    return found


def minima(stage: Stage, start: Array) -> list[Solution]:
    """The minima of a stage for the noise, from its guesses and from other signs. The first is the answer.

    The variance is quadratic in the noise's entries. So zero is a saddle, which is left first, and opposite
    signs may hold another minimum. Among those that fit about equally well, the guesses' own comes first.
    """
    signed = [j for j in stage.free if stage.unknowns[j].low < 0]
    start = start.copy()
    for k, j in enumerate(signed):
        if start[j] == 0 and (curvature := _curvature(stage, start, j)):
            start[j] = np.sqrt(np.linalg.norm(stage.residuals(start)) / curvature) / (2 + k)
    first = started(stage, start)
    flips = [np.where(np.arange(len(start)) == j, -1, 1) for j in signed[:_FLIPS]]
    found = [first, *(stage.solve(flip * first.point * (2 - flip) ** 0.5) for flip in flips)]
    least = min(solution.misfit for solution in found)
    return sorted(found, key=lambda solution: (solution.misfit > least + _AS_GOOD, not solution.converged))


def curvature_limits(stage: Stage, point: Array) -> Array:
    """The information on a noise's entries where the noise is so near zero that its slope tells nothing.

    A change δ then moves the moments by ``κ δ² / 2``, which confines δ as a measurement with the variance
    ``1/κ`` would.
    """
    limits = np.array([_curvature(stage, point, j) if stage.unknowns[j].low < 0 else 0.0 for j in stage.free])
    if limits.any():
        limits *= (stage.jacobian(stage.slopes(point, stage.free), stage.free) ** 2).sum(axis=0) < limits
    return limits


def rivals(
    stage: Stage, models: Sequence[PlantModel], best: Solution, others: Sequence[Solution], factor: Array
) -> list[Doubt]:
    """A doubt if another noise model, which is not just this one with other signs, fits about as well."""
    errors = np.linalg.norm(factor, axis=0)
    for other in others:
        apart = [j for j in stage.free if abs(other.point[j] - best.point[j]) > _APART * errors[j]]
        if other.misfit > best.misfit + _AS_GOOD or not apart:
            continue
        if all(_same_noise(model, best.point, other.point) for model in models):
            continue
        values = ", ".join(
            f"{stage.unknowns[j].name} = {other.point[j]:.3g} instead of {best.point[j]:.3g}" for j in apart
        )
        text = (
            f"The recording fits about as well with {values}, and that would change the costs. The values "
            "that the guesses lead to are used. Give a measured value, or pool a condition with other gains."
        )
        return [Doubt("noise", text)]
    return []


def conflicts(unknowns: Sequence[Unknown], point: Array, factor: Array) -> list[Doubt]:
    """A doubt for each measured value that the recordings contradict."""
    doubts = []
    for j, unknown in enumerate(unknowns):
        # The distance from the measured value has the same sources of error, less that value's own.
        stated, errors = unknown.stated, factor[:, j].copy()
        errors[j - len(unknowns)] -= stated.error
        spread = max(float(np.linalg.norm(errors)), np.sqrt(np.finfo(float).eps) * stated.error)
        if stated.error and abs(point[j] - stated.value) > _APART * spread:
            text = (
                f"The recording contradicts the measured {unknown.name} = {stated.value:g} +/- "
                f"{stated.error:g}, by {abs(point[j] - stated.value) / spread:.1f} standard errors. Check "
                "the value and its unit, or give it as a guess."
            )
            doubts.append(Doubt("plant" if unknown.part == DRIFT else "noise", text))
    return doubts


def curvature(
    models: Sequence[PlantModel], unknowns: Sequence[Unknown], point: Array, factor: Array
) -> list[Doubt]:
    """A doubt for each parameter that is so uncertain that A or B is far from linear within its error."""
    doubts = []
    for j, error in enumerate(np.linalg.norm(factor, axis=0)):
        step = 2 * error * np.eye(len(point))[j]
        for model in (model for model in models if j in model.places.values()):
            low, middle, high = (model.matrices(point + side * step).drift for side in (-1, 0, 1))
            with np.errstate(all="ignore"):
                linear = np.abs(low + high - 2 * middle) <= _CURVED * np.maximum(
                    abs(middle), abs(high - low) / 2
                )
            if not linear.all():
                text = (
                    f"{unknowns[j].name} = {point[j]:.3g} +/- {error:.2g} is so uncertain that the plant is "
                    "far from linear in it, so the intervals may be too narrow. Record more, or measure it."
                )
                doubts.append(Doubt("plant", text))
                break
    return doubts


def _no_convergence(unknowns: Sequence[Unknown], cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"The fit of {listed(unknowns)} did not converge: {cause}. "
        "Check the guesses, the signs in the model, and the units of the signals and of time."
    )


def _curvature(stage: Stage, point: Array, j: int) -> float:
    """The size of the residuals' second derivative. An entry's effect is quadratic, so any step will do."""
    step = (abs(stage.unknowns[j].stated.value) or 1.0) * np.eye(len(point))[j]
    low, middle, high = (stage.residuals(point + side * step) for side in (-1, 0, 1))
    return float(np.nan_to_num(np.linalg.norm(low + high - 2 * middle), posinf=0) / step[j] ** 2)


def _same_noise(model: PlantModel, first: Array, second: Array) -> bool:
    """Whether two points give the same noise, at any state and control."""
    y = np.sin(np.arange(1, 1 + sum(model.system.weight_sizes)))
    one, other = (noise_covariances(model.matrices(point), y) for point in (first, second))
    return bool(np.abs(one - other).max() <= _SAME_NOISE * np.abs(one).max())
