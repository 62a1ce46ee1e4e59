"""Stabilising gains from which the search for an equilibrium starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.forward.plant import Plant
from isdg_opt.forward.stability import stabilizing_loop
from isdg_opt.forward.units import Units, balance
from isdg_opt.model.arrays import Array, unit_diagonal
from isdg_opt.model.cost import Cost, is_definite
from isdg_opt.tolerances import GAIN_TOLERANCE

SMALL_SHARE = GAIN_TOLERANCE**0.5
"""A share that is clearly not zero, and changes little."""


def first_loop(plant: Plant, costs: Sequence[Cost]) -> tuple[ClosedLoop, Units]:
    """A stable loop, balanced with ``sqrt(Q/R)`` in place of the unknown gains, whose units it has."""
    weights = [_ordinary(plant, i, cost) for i, cost in enumerate(costs)]
    guess = [np.outer(R.diagonal() ** -0.5, np.abs(Q.diagonal()) ** 0.5) for Q, R in weights]
    units = balance([plant], [np.vstack(guess)])
    Q, R = 0.0, []
    for (on_state, on_own), scale in zip(weights, units.scales[1:]):
        on_own = on_own * np.outer(scale, scale)
        Q += on_state * np.outer(units.state, units.state) / np.trace(on_own)
        R.append(on_own / np.trace(on_own))
    Q += SMALL_SHARE * (np.trace(Q) or 1.0) / len(plant.A) * np.eye(len(plant.A))
    return stabilizing_loop(units.plant(plant), [Q, block_diag(*R)]), units


def _ordinary(plant: Plant, i: int, cost: Cost) -> tuple[Array, Array]:
    """A semidefinite Q and a definite R_ii of the sizes that the cost has. Any such pair gives a start."""
    Q, R = cost.Q, cost.R[i]
    if cost.indefinite:
        Q, R = _absolute(Q), _absolute(R)
    if is_definite(R):
        return Q, R
    # An input that is free of charge is weighed by its first effect on a weighed state.
    sizes, effects = R.diagonal(), plant.B[:, plant.inputs[i]]
    for _ in range(len(Q)):
        sizes = np.where(sizes > 0, sizes, np.abs(Q.diagonal()) @ effects**2)
        effects = plant.A @ effects
    return Q, np.diag(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1.0))


def _absolute(weight: Array) -> Array:
    """With its eigenvalues made positive, in the units that give it a unit diagonal."""
    roots = np.sqrt(np.abs(weight.diagonal()))
    roots = np.where(roots > 0, roots, roots.max() or 1.0)
    values, vectors = np.linalg.eigh(unit_diagonal(weight))
    return np.asarray(vectors * np.abs(values) @ vectors.T * np.outer(roots, roots))
