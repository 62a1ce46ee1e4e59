"""Where fitted parameters mislead: a contradicted measurement, or a curved plant."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.plant.plant_model import Coordinate, PlantModel
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import DRIFT

APART = 3.5
"""Two values differ if they are so many standard errors apart, which chance gives once in 2,000 times."""

_CURVED = 0.6
"""The second difference of an entry over two standard errors, relative to the entry or its change, beyond
which a linear error does not describe it. ``1/mass`` reaches it where the mass is uncertain by 24%."""


def conflicts(coordinates: Sequence[Coordinate], point: Array, factor: Array, clusters: int) -> list[Doubt]:
    """A doubt for each measured value that the recordings contradict. ``factor`` is the joint one."""
    doubts = []
    for j, one in enumerate(coordinates):
        # The distance from the measured value has the same sources of error, less that value's own.
        stated, errors = one.stated, factor[:, j].copy()
        errors[clusters + j] -= stated.error
        spread = max(float(np.linalg.norm(errors)), np.sqrt(np.finfo(float).eps) * stated.error)
        if stated.error and abs(point[j] - stated.value) > APART * spread:
            text = (
                f"The recording contradicts the measured {one.name} = {stated.value:g} +/- "
                f"{stated.error:g}, by {abs(point[j] - stated.value) / spread:.1f} standard errors. Check "
                "the value and its unit, or give it as a guess."
            )
            doubts.append(Doubt("plant" if one.part == DRIFT else "noise", text))
    return doubts


def curvature(
    coordinates: Sequence[Coordinate], models: Sequence[PlantModel], point: Array, factor: Array
) -> list[Doubt]:
    """A doubt for each parameter that is so uncertain that A or B is far from linear within its error."""
    doubts = []
    for j, one in enumerate(coordinates):
        error = np.linalg.norm(factor[:, j])
        step = 2 * error * np.eye(len(point))[j]
        if not all(_is_linear(model, point, step) for model in models if j in model.places.values()):
            text = (
                f"{one.name} = {point[j]:.3g} +/- {error:.2g} is so uncertain that the plant is far from "
                "linear in it, so the intervals may be too narrow. Record more, or measure it."
            )
            doubts.append(Doubt("plant", text))
    return doubts


def _is_linear(model: PlantModel, point: Array, step: Array) -> bool:
    with np.errstate(all="ignore"):
        low, middle, high = (model.matrices(point + side * step).drift for side in (-1, 0, 1))
        return bool(
            (abs(low + high - 2 * middle) <= _CURVED * np.maximum(abs(middle), abs(high - low) / 2)).all()
        )
