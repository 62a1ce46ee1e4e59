"""Homotopy continuation of an equilibrium, from a game with expensive controls to the given game.

Players with cheap controls and opposed aims can pull against each other with gains far larger than a team's,
which no local iteration reaches. With expensive controls they hardly interact, and an equilibrium is easy to
find. The path from there can turn back, so it is followed by pseudo-arclength continuation.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.iteration import Point, newton, policy_iteration
from isdg_opt.forward.loop import ClosedLoop, best_response
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import is_definite
from isdg_opt.tolerances import RANK_TOLERANCE, SOLVER_NOISE

_FIRST_LEVEL = float(np.log(RANK_TOLERANCE))
"""The value of ``log s`` at which a path starts. See ``_Path``."""

_STEPS, _CORRECTIONS = 2000, 6
"""Three players who share four inputs can take 1,000 steps. A step that needs more corrections is halved."""

_OTHER_PRICES, _PRICE_SPREAD = 12, 1.5
"""So many more paths are tried, with each control's price changed by a seeded factor of about e^±1.5."""

_LONGEST, _SHORTEST = 1.0, 1e-4
"""The limits on a step's length, in ``log s`` and relative gains. A path that needs less is given up."""

_OVERSHOOT = 10 * _SHORTEST
"""The last step may pass the given costs by this much, from where Newton's method surely returns."""

_CROSSING = 100 * _SHORTEST
"""A step this short may change the determinant's sign, since the paths of a symmetric game do cross."""


def from_dear_controls(start: Point) -> Iterator[Point]:
    """Yield the equilibrium at the end of each path that reaches the costs of ``start``.

    With an unstable plant the first game has several equilibria, which differ in who stabilises it, and a
    path may only lead from one of them to another. So the first path starts with all players stabilising, the
    next ones with each player alone, and the rest with randomly scaled control weights θ₀.
    """
    players, even = range(len(start.weights)), np.ones(len(start.loop.K))
    others = _OTHER_PRICES * (len(players) > 1)
    uneven = np.exp(_PRICE_SPREAD * np.random.default_rng(0).standard_normal((others, len(even))))
    for left, factors in [*((left, even) for left in (None, *players)), *((None, row) for row in uneven)]:
        path = _Path(start, factors)
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            loop, weights = start.loop, path.weights(_FIRST_LEVEL)
            for i in players if left is not None else ():
                loop = loop if i == left else best_response(loop, i, weights[i])
            end = path.follow(newton(policy_iteration(Point(loop, weights))))
            yield newton(Point(end, start.weights))


class _Path:
    """The games with the costs ``sθ + (1 - s)θ₀``, where θ₀ weighs only the player's own controls.

    A position is the flattened gains, and then the level ``log s``.
    """

    def __init__(self, target: Point, factors: Array) -> None:
        self.plant, self.shape, self.costs = target.loop.plant, target.loop.K.shape, target.weights
        self.prices, n = [[0 * block for block in blocks] for blocks in self.costs], len(self.plant.A)
        for i, (price, cost) in enumerate(zip(self.prices, self.costs)):
            size = max(np.abs(block).max() for block in cost)
            price[1 + i] = cost[1 + i] if is_definite(cost[1 + i]) else size * np.eye(len(cost[1 + i]))
            roots = np.sqrt(factors[self.plant.inputs[i]])
            price[1 + i] = price[1 + i] * np.outer(roots, roots)
            if len(cost[0]) > n:  # Under a cross term, the first block holds R_ii too.
                price[0][n:, n:] = price[1 + i]

    def weights(self, level: float) -> list[list[Array]]:
        pairs = zip(self.costs, self.prices)
        return [[low + np.exp(level) * (full - low) for full, low in zip(*pair)] for pair in pairs]

    def follow(self, point: Point) -> ClosedLoop:
        """Follow the path from an equilibrium at ``_FIRST_LEVEL`` to the first loop with ``s ≥ 1``."""
        position, length = np.append(point.loop.K, _FIRST_LEVEL), _LONGEST
        tangent = last = np.eye(len(position))[-1]
        for _ in range(_STEPS):
            scale = np.append(np.full(point.loop.K.size, np.linalg.norm(point.loop.K) or 1.0), 1)
            bordered = self._bordered(point, scale, tangent)
            tangent, sense = np.linalg.solve(bordered, last), np.linalg.slogdet(bordered)[0]
            tangent /= np.linalg.norm(tangent)
            while not (reached := self._step(position, scale, tangent, length, sense)):
                if (length := length / 2) < _SHORTEST:
                    raise ConvergenceError("The path of equilibria ends.")
            (point, position), length = reached, min(1.5 * length, _LONGEST)
            if position[-1] >= 0:
                return point.loop
            if position[-1] < _FIRST_LEVEL:
                break
        raise ConvergenceError("The path of equilibria does not reach the given costs.")

    def _step(
        self, start: Array, scale: Array, tangent: Array, length: float, sense: float
    ) -> tuple[Point, Array] | None:
        """Take one predictor-corrector step. Return the new point and position, or None if it is too long.

        The predictor follows the tangent, and Newton's method corrects at a right angle to it. The bordered
        Jacobian's determinant keeps the sign ``sense`` along a path, so a change shows a jump to another
        path.
        """
        position = start + length * tangent * scale
        for _ in range(_CORRECTIONS):
            loop = ClosedLoop(self.plant, position[:-1].reshape(self.shape))
            if not loop.stable:
                break
            point = Point(loop, self.weights(position[-1]))
            bordered = self._bordered(point, scale, tangent)
            correction = np.linalg.solve(bordered, np.append(-point.residual, 0))
            if np.linalg.norm(correction) < SOLVER_NOISE:
                jumped = length > _CROSSING and np.linalg.slogdet(bordered)[0] != sense
                return None if jumped or position[-1] > _OVERSHOOT else (point, position)
            if not np.linalg.norm(correction) < length / 2:  # It may be on its way to another path.
                break
            position = position + correction * scale
        return None

    def _bordered(self, point: Point, scale: Array, tangent: Array) -> Array:
        """The derivative of the residuals by the scaled position, with the tangent as a last row."""
        by_level = point.residual - Point(point.loop, self.prices).residual
        return np.vstack([np.column_stack([point.jacobian(), by_level.ravel()]) * scale, tangent])
