"""Choose units in which a game's numbers are near 1, whatever units it came in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isdg_opt.forward.plant import Plant
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import layout

_NEGLIGIBLE = -9.0
"""An entry whose logarithm stays below this even after balancing is left out of the fit."""


@dataclass(frozen=True, eq=False)
class Units:
    """The size of one balanced unit of each state and input, in the user's units."""

    state: Array
    input: Array
    inputs: tuple[slice, ...]

    def plant(self, plant: Plant) -> Plant:
        states, inputs = self.state / self.state[:, None], self.input / self.state[:, None]
        return replace(plant, A=plant.A * states, B=plant.B * inputs, C=plant.C * states, D=plant.D * inputs)

    @cached_property
    def gain(self) -> Array:
        """Multiplies the stacked gains, entry by entry, to balance them."""
        return self.state / self.input[:, None]

    @cached_property
    def scales(self) -> list[Array]:
        """The units of the rows of Q and of each R."""
        return [self.state, *(self.input[own] for own in self.inputs)]

    @cached_property
    def stretch(self) -> Array:
        """Multiplies a cost's coordinates to balance them."""
        return np.concatenate([s[layout(len(s))[0]] * s[layout(len(s))[1]] for s in self.scales])

    def balanced(self, blocks: Sequence[Array]) -> list[Array]:
        """Q and each R, from the user's units."""
        return [block * np.outer(scale, scale) for block, scale in zip(blocks, self.scales)]

    def original(self, blocks: Sequence[Array]) -> list[Array]:
        """Q and each R, back in the user's units."""
        return [block / np.outer(scale, scale) for block, scale in zip(blocks, self.scales)]


def balance(plants: Sequence[Plant], gains: Sequence[Array]) -> Units:
    """Fit state, input and time scales by least squares on the logarithms of the non-zero entries.

    The balanced game does not depend on the units that it came in. The time scale only serves the fit:
    no verdict or cost depends on it. Each row of the gains ends up with about unit length.
    """
    n, m = plants[0].B.shape
    size = n + m
    layers, powers = [], []
    for plant, K in zip(plants, gains):
        stack = np.zeros((2 + len(plant.C), size, size))
        stack[0, n:, :n] = K * (np.abs(K) > 1e-13 * np.abs(K).max(axis=1, keepdims=True))
        stack[1, :n, :n], stack[1, :n, n:] = plant.A, plant.B
        stack[2:, :n, :n], stack[2:, :n, n:] = plant.C, plant.D
        layers.append(stack)
        powers += [0.0, 1.0] + [0.5] * len(plant.C)
    magnitude = np.abs(np.concatenate(layers))
    present = magnitude > 0
    logs = np.log(np.where(present, magnitude, 1.0))
    power = np.array(powers)[:, None, None]
    for _ in range(8):
        scale, time = _fit(logs, power, present.astype(float))
        residual = (logs + scale - scale[:, None] + power * time) * present
        if residual.min() > _NEGLIGIBLE:
            break
        present &= residual > min(_NEGLIGIBLE, residual.min() / 2)
    state, inputs = np.exp(scale[:n]), np.exp(scale[n:])
    length = np.sqrt(sum(((K * state) ** 2).sum(axis=1) for K in gains) / len(gains)) / inputs
    return Units(state, inputs * np.where(length > 0, np.clip(length, 1e-4, 1e4), 1.0), plants[0].inputs)


def _fit(logs: Array, power: Array, weight: Array) -> tuple[Array, float]:
    """Minimise the weighted squares of ``logs[a, b] + scale[b] - scale[a] + power * time``."""
    size = logs.shape[1]
    edges, timed, target = weight.sum(0), (weight * power).sum(0), weight * logs
    normal = np.empty((size + 1, size + 1))
    normal[:size, :size] = np.diag(edges.sum(0) + edges.sum(1)) - edges - edges.T
    normal[size, :size] = normal[:size, size] = timed.sum(0) - timed.sum(1)
    normal[size, size] = (weight * power**2).sum()
    flow = target.sum(0)
    right = np.append(flow.sum(1) - flow.sum(0), -(target * power).sum())
    solution = np.linalg.solve(normal + 1e-9 * np.eye(size + 1), right)
    return solution[:size] - solution[:size].mean(), float(solution[size])
