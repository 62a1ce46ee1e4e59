"""One player's inverse problem, in balanced units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.forward.lyapunov import ACCURACY
from isdg_opt.forward.plant import Plant
from isdg_opt.forward.units import Units, balance
from isdg_opt.inverse.cone import Cone, orthonormal
from isdg_opt.inverse.frame import Frame, Piece
from isdg_opt.inverse.matrix import stationarity_rows
from isdg_opt.inverse.rules import Rules
from isdg_opt.model.arrays import Array, symmetric, unit_diagonal
from isdg_opt.model.coordinates import join, spans, split, svec
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import Game
from isdg_opt.model.system import System

RANK_TOLERANCE = 1e-8
"""An equation that a cost of unit size can break only by this relative change of gain counts as met."""


@dataclass(frozen=True, eq=False)
class Observed:
    """The systems and gains of one or more conditions, and their closed loops in shared balanced units."""

    systems: tuple[System, ...]
    gains: tuple[Array, ...]
    units: Units
    loops: tuple[ClosedLoop, ...]

    @classmethod
    def of(cls, systems: Sequence[System], gains: Sequence[Array]) -> Observed:
        """``gains`` has the stacked gains of each condition."""
        plants = [Plant.of(system) for system in systems]
        units = balance(plants, gains)
        loops = tuple(ClosedLoop(units.plant(plant), K * units.gain) for plant, K in zip(plants, gains))
        return cls(tuple(systems), tuple(gains), units, loops)

    @cached_property
    def games(self) -> list[Game]:
        return [
            Game(system, gains=[K[own] for own in self.units.inputs])
            for system, K in zip(self.systems, self.gains)
        ]

    def with_gains(self, i: int, own: Sequence[Array]) -> Observed:
        """The conditions with player i's gains replaced by these, which are in the user's units."""
        gains = [K.copy() for K in self.gains]
        for K, gain in zip(gains, own, strict=True):
            K[self.units.inputs[i]] = gain
        return Observed.of(self.systems, gains)


class Problem:
    """Find the costs under ``rules`` that make player i's gain the best response in every condition.

    A vector ``theta`` holds the coordinates of the balanced Q and R, then one slack for each inequality.
    """

    def __init__(self, observed: Observed, i: int, rules: Rules) -> None:
        self.observed, self.i, self.rules = observed, i, rules
        self.system, self.units, self.loops = observed.systems[0], observed.units, observed.loops
        self.sizes = rules.sizes
        self.width = spans(self.sizes)[-1].stop
        relations = [row.relation for row in rules.linear if row.relation != "=="]
        self.outer = (*self.sizes, *[1] * len(relations))
        self.positive = {1 + i} | {
            len(self.sizes) + k for k, relation in enumerate(relations) if relation == ">"
        }
        """The weights and slacks that every admissible cost has positive definite."""

    @property
    def stretch(self) -> Array:
        """Multiplies a cost's coordinates to balance them."""
        return self.units.stretch

    @property
    def gain_size(self) -> float:
        """The Frobenius norm of the player's balanced gains in all conditions."""
        return float(np.sqrt(sum((loop.gain(self.i) ** 2).sum() for loop in self.loops)))

    def function(self, vector: Array) -> Array:
        """A linear function of the user's cost, as a function of ``theta``."""
        return self._padded(vector / self.stretch)

    def coordinates(self, theta: Array) -> Array:
        """The coordinates of the cost in the user's units."""
        return theta[..., : self.width] / self.stretch

    def theta(self, blocks: Sequence[Array]) -> Array:
        """Balanced weights with the slacks that they imply."""
        theta = self._padded(join(blocks))
        slacks = self.rule_rows[: len(self.rules.linear), self.width :]
        theta[self.width :] = -(self.rule_rows[: len(slacks)] @ theta) @ slacks
        return theta

    def theta_of(self, cost: Cost) -> Array:
        """``theta`` for a cost in the user's units."""
        return self.theta(self.units.balanced(cost.blocks))

    def point(self, theta: Array) -> Array:
        """The point of ``frame`` that gives ``theta``."""
        H = self.outputs[1]
        if H is None:
            return self.frame.pull(theta)
        readers = np.linalg.pinv(H)
        pieces = [Piece(0, np.arange(self.sizes[0]), readers[:, rows]) for w, rows in self.groups if w == 0]
        return Frame(self.outer, (*pieces, *self.frame.pieces[len(pieces) :])).pull(theta)

    def equations(self, loops: Sequence[ClosedLoop], accuracy: float = ACCURACY) -> Array:
        """``M_i`` at these loops, one below another, as functions of ``theta``."""
        rows = [stationarity_rows(loop, self.i, accuracy) for loop in loops]
        return self._padded(rows[0] if len(rows) == 1 else np.vstack(rows))

    @cached_property
    def rows(self) -> Array:
        return self.equations(self.loops)

    @cached_property
    def outputs(self) -> tuple[Array, Array | None]:
        """The unit of each output, and H with rows of unit length in balanced units."""
        if self.rules.outputs is None:
            return self.units.state, None
        H = self.rules.outputs * self.units.state
        lengths = np.linalg.norm(H, axis=1)
        return lengths, H / lengths[:, None]

    @cached_property
    def groups(self) -> list[tuple[int, Array]]:
        """Each weight's sets of rows that its pattern connects."""
        groups: list[tuple[int, Array]] = []
        for w, mask in enumerate(self.rules.patterns):
            live = np.flatnonzero(mask.diagonal())
            if mask.all() or mask.sum() == len(live):
                groups += [(w, live)] if mask.all() else [(w, row) for row in live[:, None]]
            else:
                labels = connected_components(mask, directed=False)[1]
                groups += [(w, np.flatnonzero(labels == label)) for label in np.unique(labels[live])]
        return groups

    @cached_property
    def frame(self) -> Frame:
        H = self.outputs[1]
        pieces = [
            Piece(0, np.arange(self.sizes[0]), H[rows].T) if w == 0 and H is not None else Piece(w, rows)
            for w, rows in self.groups
        ]
        pieces += [Piece(w, np.arange(1)) for w in range(len(self.sizes), len(self.outer))]
        return Frame(self.outer, tuple(pieces))

    @cached_property
    def rule_rows(self) -> Array:
        """The linear conditions at unit length with their slacks, then the zeros that lie inside a block."""
        rows, slack = [], self.width
        for vector, relation in self.rules.linear:
            row = self.function(vector)
            rows.append(row / np.linalg.norm(row))
            if relation != "==":
                rows[-1][slack], slack = -1, slack + 1
        H = self.outputs[1]
        for w, group in self.groups:
            allowed = self.rules.patterns[w][np.ix_(group, group)]
            if allowed.all():
                continue
            readers = (np.linalg.pinv(H).T if w == 0 and H is not None else np.eye(self.sizes[w]))[group]
            for a, b in np.argwhere(np.triu(~allowed)):
                rows.append(self._padded(np.zeros(self.width)))
                rows[-1][spans(self.sizes)[w]] = svec(symmetric(np.outer(readers[a], readers[b])))
        return np.array(rows).reshape(-1, spans(self.outer)[-1].stop)

    @cached_property
    def rule_cone(self) -> Cone:
        """Every cost that the rules allow, whatever the gains."""
        return Cone(self.frame, *orthonormal(self.frame.pull(self.rule_rows), 1e-12))

    @cached_property
    def cone(self) -> Cone:
        """The solution set's closure. Its multipliers are those of ``rule_rows``, then of ``rows``."""
        rules, pulled = self.rule_cone, self.frame.pull(self.rows)
        threshold = RANK_TOLERANCE * self.gain_size + 1e-14 * np.linalg.norm(pulled)
        shared = pulled @ rules.rows.T
        rows, mix = orthonormal(pulled - shared @ rules.rows, threshold)
        if not len(rules.rows):
            return Cone(self.frame, rows, np.hstack([np.zeros((len(mix), len(self.rule_rows))), mix]))
        mix = np.block(
            [[rules.mix, np.zeros((len(rules.mix), len(pulled)))], [-mix @ shared @ rules.mix, mix]]
        )
        rows, again = orthonormal(np.vstack([rules.rows, rows]), 1e-3)
        return Cone(self.frame, rows, again @ mix)

    def savings(self, of_rules: Array, of_rows: Array) -> Array:
        """The function of a point of ``frame`` that multipliers of ``rule_rows`` and ``rows`` add up to."""
        return self.frame.pull(of_rules @ self.rule_rows + of_rows @ self.rows)

    def admissible(self, theta: Array) -> list[Array]:
        """Balanced weights that obey the patterns and are semidefinite with room for round-off.

        ``theta`` is meant to be semidefinite already, so this only moves it by its own error.
        """
        blocks, size = [], np.abs(theta[: self.width]).max()
        for w, (block, mask) in enumerate(zip(split(theta, self.sizes), self.rules.patterns)):
            used = (block.diagonal() > 1e-15 * size) | (w == 1 + self.i)
            block = block * np.outer(used, used) * (mask if w or self.rules.outputs is None else 1) + 0.0
            if used.any():
                block[used, used] += _lift(block if used.all() else block[np.ix_(used, used)])
            blocks.append(block)
        return blocks

    @cached_property
    def scale_is_positive(self) -> bool:
        """Whether the normalisation is positive at every admissible cost."""
        blocks = split(self.rules.normalization.vector, self.sizes)
        diagonal = all((block == np.diag(np.abs(block.diagonal()))).all() for block in blocks)
        return bool(diagonal and blocks[1 + self.i].any())

    def scale(self, blocks: Sequence[Array]) -> float:
        """The value of the normalisation at balanced weights, or 0 if it is not clearly positive."""
        function, coordinates = self.rules.normalization.vector / self.stretch, join(blocks)
        scale = float(function @ coordinates)
        clear = scale > 1e-9 * np.abs(function).max() * np.abs(coordinates).max()
        return scale if clear or self.scale_is_positive else 0.0

    def cost(self, blocks: Sequence[Array], normalization: Array | None = None) -> Cost:
        """Admissible balanced weights as a normalised cost, in which not even round-off shows as negative.

        By default the normalisation is the rules', or unit trace for a cost that this cannot scale.
        """
        weights = self.units.original(blocks)
        if normalization is None:
            scale = self.scale(blocks) or sum(np.trace(weight) for weight in weights)
        else:
            scale = normalization @ join(weights)
        weights = [weight / scale for weight in weights]
        for weight in weights:
            for lift in (1e-15, 1e-14, 1e-13, 1e-12, 1e-11):
                if len(weight) == 1 or np.linalg.eigvalsh(weight)[0] >= 0:
                    break
                weight += lift * np.diag(weight.diagonal())
        return Cost._trusted(weights)

    def _padded(self, rows: Array) -> Array:
        slacks = len(self.outer) - len(self.sizes)
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], slacks))], axis=-1) if slacks else rows


def _lift(block: Array) -> Array | float:
    """What makes a nearly semidefinite block definite, in proportion to its diagonal where that will do."""
    room = 1e-15 * (4 + len(block))
    if block.diagonal().min() > 0:
        if len(block) == 1:
            return 0.0
        values = np.linalg.eigvalsh(unit_diagonal(block))
        if values[0] > -1e-12:
            return block.diagonal() * max(0.0, room * values[-1] - values[0])
    values = np.linalg.eigvalsh(block)
    return float(max(0.0, room * values[-1] - values[0]))
