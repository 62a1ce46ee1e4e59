"""The costs that a structure allows, in balanced units, before any gain is looked at."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from isdg_opt.checker.outputs import output_weights
from isdg_opt.checker.tolerances import NEGLIGIBLE
from isdg_opt.forward.units import Units
from isdg_opt.inverse.cone import Cone, orthonormal
from isdg_opt.inverse.embedding import Block, Embedding
from isdg_opt.inverse.rules import Rules
from isdg_opt.model.arrays import Array, symmetric, unit_diagonal
from isdg_opt.model.coordinates import join, spans, split, svec
from isdg_opt.model.cost import Cost, joint_blocks
from isdg_opt.model.entries import Entry
from isdg_opt.tolerances import DEFINITE, EPSILON, RESOLUTION, STRUCTURE_TOLERANCE

_LIFTS = [4 * EPSILON * 10**power for power in range(5)]
"""Shares of its diagonal that are added to a weight, until NumPy finds no negative eigenvalue."""


class CostSpace:
    """Player i's costs under ``rules``, in three coordinates.

    - A ``Cost`` is in the user's units.
    - ``theta`` joins the coordinates of the balanced Q and each R, then one slack for each inequality.
    - A *point* joins the free semidefinite blocks, which ``embedding`` takes to ``theta``.

    Under a cross term, ``[[Q, N], [N', R_ii]]`` stands in the place of Q, and ``ties`` make its corner R_ii.

    Attributes:
        sizes, width: the sizes of Q and each R, and how many coordinates they have together.
        outer: ``sizes``, then a 1 for each slack.
        positive: the weights and slacks that every admissible cost has positive definite.
        stretch: multiplies a cost's coordinates to balance them.
    """

    def __init__(self, units: Units, i: int, rules: Rules) -> None:
        self.units, self.i, self.rules, self.sizes = units, i, rules, rules.sizes
        self.width, self.stretch = spans(self.sizes)[-1].stop, units.stretch
        relations = [row.relation for row in rules.linear if row.relation != "=="]
        self.outer = (*self.sizes, *[1] * len(relations))
        strict = {len(self.sizes) + k for k, relation in enumerate(relations) if relation == ">"}
        self.positive = {1 + i} | strict

    def function(self, vector: Array) -> Array:
        """A linear function of the user's cost, as a function of ``theta``."""
        return self.padded(vector / self.stretch)

    def coordinates(self, theta: Array) -> Array:
        """The coordinates of the cost in the user's units."""
        return theta[..., : self.width] / self.stretch

    def theta(self, blocks: Sequence[Array]) -> Array:
        """Balanced weights with the slacks that they imply."""
        theta = self.padded(join(blocks))
        slacks = self.rule_rows[: len(self.rules.linear), self.width :]
        theta[self.width :] = -(self.rule_rows[: len(slacks)] @ theta) @ slacks
        return theta

    def theta_of(self, cost: Cost) -> Array:
        """``theta`` for a cost in the user's units."""
        return self.theta(self.units.balanced(joint_blocks(cost, self.rules.crossed)))

    def point(self, theta: Array) -> Array:
        """The point of ``embedding`` that gives ``theta``."""
        H = self.outputs[1]
        if H is None:
            return self.embedding.adjoint(theta)
        if self.rules.crossed is not None:  # The outputs may be dependent, so W is fitted in its pattern.
            point, W = (
                self.embedding.adjoint(theta),
                output_weights(split(theta, self.sizes)[0], H, self._fitted),
            )
            first = join([W[np.ix_(rows, rows)] for w, rows in self.groups if w == 0])
            return np.append(first, point[len(first) :])
        readers = np.linalg.pinv(H)
        blocks = [Block(0, np.arange(self.sizes[0]), readers[:, rows]) for w, rows in self.groups if w == 0]
        return Embedding(self.outer, (*blocks, *self.embedding.blocks[len(blocks) :])).adjoint(theta)

    @cached_property
    def _fitted(self) -> Array:
        """The entries of W that lie in a block of ``embedding``."""
        inside = np.zeros(self.rules.patterns[0].shape, bool)
        for w, rows in self.groups:
            if w == 0:
                inside[np.ix_(rows, rows)] = True
        return inside

    @cached_property
    def outputs(self) -> tuple[Array, Array | None]:
        """The unit of each output, and H with rows of unit length in balanced units."""
        if self.rules.outputs is None:
            return self.units.scales[0], None
        H = self.rules.outputs * self.units.scales[0]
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
    def embedding(self) -> Embedding:
        H = self.outputs[1]
        blocks = [
            Block(0, np.arange(self.sizes[0]), H[rows].T) if w == 0 and H is not None else Block(w, rows)
            for w, rows in self.groups
        ]
        blocks += [Block(w, np.arange(1)) for w in range(len(self.sizes), len(self.outer))]
        return Embedding(self.outer, tuple(blocks))

    @cached_property
    def rule_rows(self) -> Array:
        """The linear conditions at unit length with their slacks, the zeros inside a block, then ``ties``."""
        rows, slack = [], self.width
        for vector, relation in self.rules.linear:
            row = self.function(vector)
            rows.append(row / np.linalg.norm(row))
            if relation != "==":
                rows[-1][slack], slack = -1, slack + 1
        H = self.outputs[1]
        for w, group in self.groups:
            if len(group) == 1 or self.rules.patterns[w].all():
                continue
            allowed = self.rules.patterns[w][np.ix_(group, group)]
            readers = (np.linalg.pinv(H).T if w == 0 and H is not None else np.eye(self.sizes[w]))[group]
            for a, b in np.argwhere(np.triu(~allowed)):
                rows.append(self.padded(np.zeros(self.width)))
                rows[-1][spans(self.sizes)[w]] = svec(symmetric(np.outer(readers[a], readers[b])))
        return np.array([*rows, *self.ties]).reshape(-1, spans(self.outer)[-1].stop)

    @cached_property
    def ties(self) -> Array:
        """Under a cross term, rows that are zero where the joint weight's corner equals R_ii."""
        n, own = self.rules.states, 1 + self.i
        if self.rules.crossed is None:
            return np.zeros((0, spans(self.outer)[-1].stop))
        places = np.argwhere(np.triu(self.rules.patterns[own]))
        rows = [
            Entry(0, n + a, n + b).vector(self.sizes) - Entry(own, a, b).vector(self.sizes) for a, b in places
        ]
        return self.padded(np.reshape(rows, (-1, self.width)))

    @cached_property
    def rule_cone(self) -> Cone:
        """Every cost that the rules allow, whatever the gains."""
        return Cone(self.embedding, *orthonormal(self.embedding.adjoint(self.rule_rows), RESOLUTION))

    def admissible(self, theta: Array) -> list[Array]:
        """Balanced weights that obey the rules and are semidefinite with room for round-off.

        ``theta`` is meant to be admissible already, so this only moves it by its own error.
        """
        blocks = self._semidefinite(theta)
        if not (broken := self._broken(blocks)).any():
            return blocks
        # Move each entry in proportion to its own size, as the checker's tolerance is.
        roots = [np.sqrt(np.abs(block.diagonal())) for block in blocks]
        sizes = join([np.outer(root, root) * (block != 0) for root, block in zip(roots, blocks)])
        rows, theta = self.rule_rows[: len(broken), : self.width][broken], join(blocks)
        if self.rules.crossed is not None:
            rows = np.vstack([rows, self.ties[:, : self.width]])
        lengths = np.linalg.norm(rows * sizes, axis=1) + np.finfo(float).tiny
        step = np.linalg.lstsq(rows * sizes / lengths[:, None], rows @ theta / lengths)[0]
        return self._semidefinite(theta - sizes * step)

    def resolved(self, blocks: list[Array]) -> list[Array]:
        """With R_ii raised just above the resolution. Near deadbeat control, the gain does not notice."""
        own = blocks[1 + self.i]
        lacking = 3 * RESOLUTION * sum(block.trace() for block in blocks) - np.linalg.eigvalsh(own)[0]
        if lacking <= 0 or self.rules.crossed is not None:
            return blocks
        return [block + lacking * np.eye(len(own)) if block is own else block for block in blocks]

    def holds(self, blocks: Sequence[Array]) -> bool:
        """Whether R_ii is above the resolution and the rest of the rules hold, with room to spare."""
        resolved = np.linalg.eigvalsh(blocks[1 + self.i])[0] > 2 * RESOLUTION * sum(
            block.trace() for block in blocks
        )
        return bool(resolved and not self._broken(blocks).any() and self.weighs_outputs(blocks))

    def weighs_outputs(self, blocks: Sequence[Array]) -> bool:
        """Whether W ⪰ 0. That follows from ``H'WH ⪰ 0`` unless the outputs depend on each other."""
        if self.rules.crossed is None or (H := self.outputs[1]) is None:
            return True
        values = np.linalg.eigvalsh(output_weights(blocks[0], H, self._fitted))
        return bool(values[0] >= -STRUCTURE_TOLERANCE * values[-1])

    def _broken(self, blocks: Sequence[Array]) -> Array:
        """Which linear conditions the weights break."""
        if not self.rules.linear:
            return np.zeros(0, bool)
        rows, theta = self.rule_rows[: len(self.rules.linear), : self.width], join(blocks)
        least_R = np.linalg.eigvalsh(blocks[1 + self.i])[0] / self.sizes[1 + self.i]
        slack = (STRUCTURE_TOLERANCE * np.abs(rows) @ np.abs(theta) + NEGLIGIBLE * least_R) / 2
        values, relations = rows @ theta, np.array([row.relation for row in self.rules.linear])
        too_low = values < np.where(relations == ">", RESOLUTION * np.abs(theta).max(), -slack)
        return np.asarray(too_low | (relations == "==") & (values > slack))

    def _semidefinite(self, theta: Array) -> list[Array]:
        blocks, size = [], np.abs(theta[: self.width]).max()
        for w, (block, mask) in enumerate(zip(split(theta, self.sizes), self.rules.patterns)):
            used = (block.diagonal() > 4 * EPSILON * size) | (w == 1 + self.i)
            if w == 0 and self.rules.crossed is not None:
                n = self.rules.states
                used[n:], block[n:, n:] = True, block[n:, n:] * self.rules.patterns[1 + self.i]
            block = np.where(
                used & used[:, None] & (mask if w or self.rules.outputs is None else True), block, 0.0
            )
            if used.any():
                block[used, used] += _lift(block if used.all() else block[np.ix_(used, used)])
            blocks.append(block)
        return self._tied(blocks)

    def _tied(self, blocks: list[Array]) -> list[Array]:
        """With R_ii exactly the corner of the joint weight, if there is one."""
        if self.rules.crossed is not None:
            blocks[1 + self.i] = blocks[0][self.rules.states :, self.rules.states :].copy()
        return blocks

    @cached_property
    def scale_is_positive(self) -> bool:
        """Whether the normalisation is positive at every admissible cost."""
        scale = self.rules.normalization.vector
        if self.rules.normalization.is_trace or any(
            row.relation == ">" and np.array_equal(row.vector, scale) for row in self.rules.linear
        ):
            return True
        blocks = split(scale, self.sizes)
        diagonal = all((block == np.diag(np.abs(block.diagonal()))).all() for block in blocks)
        return bool(diagonal and blocks[1 + self.i].any())

    def scale(self, blocks: Sequence[Array]) -> float:
        """The value of the normalisation at balanced weights, or 0 if it is not clearly positive."""
        function, coordinates = self.rules.normalization.vector / self.stretch, join(blocks)
        scale = float(function @ coordinates)
        clear = scale > DEFINITE * np.abs(function).max() * np.abs(coordinates).max()
        return scale if clear or self.scale_is_positive else 0.0

    def cost(self, blocks: Sequence[Array], normalization: Array | None = None) -> Cost:
        """Admissible balanced weights as a normalised cost, in which not even round-off shows as negative.

        By default the normalisation is the rules', or unit trace for a cost that this cannot scale.
        """
        weights, n = self.units.original(blocks), self.rules.states
        if normalization is None:
            scale = self.scale(blocks) or sum(map(np.trace, [weights[0][:n, :n], *weights[1:]]))
        else:
            scale = normalization @ join(weights)
        weights = [weight / scale for weight in weights]
        for weight in weights:
            for lift in _LIFTS:
                if len(weight) == 1 or np.linalg.eigvalsh(weight)[0] >= 0:
                    break
                weight += lift * np.diag(weight.diagonal())
        return Cost._trusted(self._tied(weights), self.rules.crossed)

    def padded(self, rows: Array) -> Array:
        slacks = len(self.outer) - len(self.sizes)
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], slacks))], axis=-1) if slacks else rows


def _lift(block: Array) -> Array | float:
    """What makes a nearly semidefinite block definite, in proportion to its diagonal where that will do."""
    room = 4 * EPSILON * (4 + len(block))
    if block.diagonal().min() > 0:
        if len(block) == 1:
            return 0.0
        values = np.linalg.eigvalsh(unit_diagonal(block))
        if values[0] > -RESOLUTION:
            return block.diagonal() * max(0.0, room * values[-1] - values[0])
    values = np.linalg.eigvalsh(block)
    return float(max(0.0, room * values[-1] - values[0]))
