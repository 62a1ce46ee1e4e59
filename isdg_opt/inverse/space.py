"""The costs that a structure allows, in balanced units, before any gain is looked at."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from isdg_opt.checker.outputs import output_weights
from isdg_opt.checker.reading import RulesData
from isdg_opt.checker.sizes import usual_sizes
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
    - A *point* joins the free semidefinite blocks, each at the usual size that the structure gives it.
      ``embedding`` takes it to ``theta``.

    Under a cross term, ``[[Q, N], [N', R_ii]]`` stands in the place of Q, and ``ties`` make its corner R_ii.

    Attributes:
        sizes, width: the sizes of Q and each R, and how many coordinates they have together.
        outer: ``sizes``, then a 1 for each slack.
        positive: the weights and slacks that every admissible cost has positive definite.
        stretch: multiplies a cost's coordinates to balance them.
        usual: for each weight, the roots of its diagonal's usual sizes. See ``checker.sizes``.
        free_units: for W, or Q, and each R, the unit of each row of a point's blocks.
    """

    def __init__(self, units: Units, i: int, rules: Rules, reached: Array) -> None:
        self.units, self.i, self.rules, self.sizes = units, i, rules, rules.sizes
        self.width, self.stretch = spans(self.sizes)[-1].stop, units.stretch
        relations = [row.relation for row in rules.linear if row.relation != "=="]
        self.outer = (*self.sizes, *[1] * len(relations))
        strict = {len(self.sizes) + k for k, relation in enumerate(relations) if relation == ">"}
        self.positive = {1 + i} | strict

        linear = [(rules.terms(row.vector), row.relation) for row in rules.stated]
        data = RulesData(list(rules.patterns), rules.outputs, linear, False, False, rules.crossed)
        self.usual, free = ([2.0**e for e in part] for part in usual_sizes(data, units.scales, i, reached))
        self.free_units = [unit / size for unit, size in zip(units.scales[1:], free[1:])]
        self._H = None  # The outputs, for which the balanced Q is H'WH with W as in a point.
        if rules.outputs is None:
            self.free_units.insert(0, units.scales[0] / free[0])
        else:
            H = rules.outputs * units.scales[0]
            self.free_units.insert(0, np.linalg.norm(H, axis=1) / free[0])
            self._H = H / self.free_units[0][:, None]

    def relative(self, blocks: Sequence[Array]) -> list[Array]:
        """Balanced weights over their usual sizes."""
        return [block / np.outer(usual, usual) for block, usual in zip(blocks, self.usual)]

    def length(self, function: Array) -> float:
        """The norm of a function of ``theta``, over the entries that are not always zero, at usual sizes."""
        return float(np.linalg.norm(function[: self.width] * self._entry_sizes) or np.linalg.norm(function))

    @cached_property
    def _entry_sizes(self) -> Array:
        H, masks = self._H, list(self.rules.patterns)
        if H is not None:
            masks[0] = np.abs(H.T) @ masks[0] @ np.abs(H) > 0
        sizes = [np.outer(usual, usual) * mask for usual, mask in zip(self.usual, masks)]
        return join(sizes) / join([np.ones(size.shape) for size in sizes])

    def function(self, vector: Array) -> Array:
        """Return f with ``f @ theta == vector @ coordinates(theta)``. ``vector`` may be a matrix of rows."""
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
        free = self._free(split(theta, self.sizes))
        return np.append(self._joined(free), theta[self.width :])

    def _free(self, blocks: Sequence[Array]) -> list[Array]:
        """W, or Q, and each R at their usual sizes. The outputs may be dependent, so W is fitted."""
        free = self.relative(blocks)
        if self._H is not None:
            H, Q, free[0] = self._H / self.usual[0], free[0], np.zeros(self._fitted.shape)
            for _ in range(2):  # The second fit finds the weights that the first loses in its round-off.
                free[0] += output_weights(Q - H.T @ free[0] @ H, H, self._fitted)
        return free

    def _joined(self, free: Sequence[Array]) -> Array:
        return join([free[w][np.ix_(rows, rows)] for w, rows in self.groups])

    @cached_property
    def _fitted(self) -> Array:
        """The entries of W that lie in a block of ``embedding``."""
        inside = np.zeros(self.rules.patterns[0].shape, bool)
        for w, rows in self.groups:
            if w == 0:
                inside[np.ix_(rows, rows)] = True
        return inside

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
        blocks = [
            Block(0, np.arange(self.sizes[0]), self._H[rows].T)
            if w == 0 and self._H is not None
            else Block(w, rows, np.diag(self.usual[w][rows]) if (self.usual[w][rows] != 1).any() else None)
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
            rows.append(row / self.length(row))
            if relation != "==":
                rows[-1][slack], slack = -1, slack + 1
        for w, group in self.groups:
            if len(group) == 1 or self.rules.patterns[w].all():
                continue
            allowed = self.rules.patterns[w][np.ix_(group, group)]
            readers = np.eye(self.sizes[w])
            if w == 0 and self._H is not None:
                readers = np.linalg.pinv(self._H / self.usual[0]).T
            readers = (readers / self.usual[w])[group]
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

    def admissible(self, theta: Array, faint: bool = False) -> list[Array]:
        """Balanced weights that obey the rules and are semidefinite with room for round-off.

        ``theta`` is meant to be admissible already, so this only moves it by its own error. Weights at
        round-off level become zero. With ``faint``, those stay that show in the user's units.
        """
        free = self._semidefinite(self._free(split(theta, self.sizes)), faint)
        blocks = self._weights(free)
        if not (broken := self.broken(blocks)).any():
            return blocks
        count, point = len(broken), self._joined(free)
        held = broken | [row.relation == "==" for row in self.rules.linear]
        rows = self.embedding.adjoint(np.vstack([self.rule_rows[:count][held], self.rule_rows[count:]]))
        rows = rows[:, : len(point)]
        lengths = np.linalg.norm(rows, axis=1) + np.finfo(float).tiny
        step = np.linalg.lstsq(rows / lengths[:, None], rows @ point / lengths)[0]
        moved = [0 * block for block in free]
        parts = split(point - step, self.embedding.sizes[: len(self.groups)])
        for (w, group), block in zip(self.groups, parts):
            moved[w][np.ix_(group, group)] = block
        return self._weights(self._semidefinite(moved, True))

    def resolved(self, blocks: list[Array]) -> list[Array]:
        """Raise R_ii, if need be, to just above ``RESOLUTION`` times the cost's trace, for the checker.

        This matters near deadbeat control, where the gain hardly depends on R_ii.
        """
        own = blocks[1 + self.i]
        lacking = 3 * RESOLUTION * sum(map(np.trace, self.relative(blocks))) - np.linalg.eigvalsh(own)[0]
        if lacking <= 0 or self.rules.crossed is not None:
            return blocks
        return [block + lacking * np.eye(len(own)) if block is own else block for block in blocks]

    def holds(self, blocks: Sequence[Array]) -> bool:
        """Whether R_ii is above the resolution and the linear conditions hold, with room to spare."""
        least, trace = np.linalg.eigvalsh(blocks[1 + self.i])[0], sum(map(np.trace, self.relative(blocks)))
        return bool(least > 2 * RESOLUTION * trace and not self.broken(blocks).any())

    def has_form(self, blocks: Sequence[Array], tolerance: float) -> bool:
        """Whether the weights have their patterns and outputs, at usual sizes and in the user's units."""
        free = [block * mask for block, mask in zip(self._free(blocks), self.rules.patterns)]
        if self._H is not None and (values := np.linalg.eigvalsh(free[0]))[0] < -tolerance * values[-1]:
            return False
        off = [block - nearest for block, nearest in zip(blocks, self._weights(free))]
        return all(
            np.abs(join(view(off))).max() <= tolerance * np.abs(join(view(blocks))).max()
            for view in (self.relative, self.units.original)
        )

    def broken(self, blocks: Sequence[Array], tolerance: float = STRUCTURE_TOLERANCE / 2) -> Array:
        """Which linear conditions the weights break. By default they get half of the checker's slack."""
        if not self.rules.linear:
            return np.zeros(0, bool)
        rows, theta = self.rule_rows[: len(self.rules.linear), : self.width], join(blocks)
        least_R = np.linalg.eigvalsh(blocks[1 + self.i])[0] / self.sizes[1 + self.i]
        usual = join([np.outer(usual, usual) for usual in self.usual])
        users = join([np.ones(block.shape) for block in blocks]) * self.stretch
        sizes = (least_R * usual, sum(map(np.trace, self.units.original(blocks))) * users)
        vanishing = np.min([np.where(rows != 0, np.abs(rows) * size, np.inf) for size in sizes], axis=(0, 2))
        slack = tolerance * (np.abs(rows) @ np.abs(theta) + NEGLIGIBLE / STRUCTURE_TOLERANCE * vanishing)
        values, relations = rows @ theta, np.array([row.relation for row in self.rules.linear])
        too_low = values < np.where(relations == ">", RESOLUTION * np.abs(theta / usual).max(), -slack)
        return np.asarray(too_low | (relations == "==") & (values > slack))

    def _semidefinite(self, free: Sequence[Array], faint: bool) -> list[Array]:
        """Zero the rows at round-off level and the entries outside the patterns. Make the rest definite."""
        diagonals = [block.diagonal() for block in free]
        users = [diagonal / unit**2 for diagonal, unit in zip(diagonals, self.free_units)]
        zero, users_zero = (4 * EPSILON * np.abs(np.concatenate(part)).max() for part in (diagonals, users))
        found = []
        for w, (block, mask) in enumerate(zip(free, self.rules.patterns)):
            used = (diagonals[w] > zero) | (faint & (users[w] > users_zero)) | (w == 1 + self.i)
            if w == 0 and self.rules.crossed is not None and self._H is None:
                used[self.rules.states :] = True
            block = np.where(used & used[:, None] & mask, block, 0.0)
            if used.any():
                block[used, used] += _lift(block if used.all() else block[np.ix_(used, used)])
            found.append(block)
        return found

    def _weights(self, free: Sequence[Array]) -> list[Array]:
        """The inverse of ``_free``. Rounding H'WH must not make it indefinite, so it is lifted."""
        first = 0 if self._H is None else 1
        blocks = [block * np.outer(usual, usual) for block, usual in zip(free[first:], self.usual[first:])]
        if self._H is not None:
            Q, n = symmetric(self._H.T @ free[0] @ self._H), self.rules.states
            if self.rules.crossed is not None:
                Q[n:, n:] *= self.rules.patterns[1 + self.i]
            used = Q.diagonal() > 0
            Q *= used & used[:, None]
            if used.any():
                Q[used, used] += self.usual[0][used] ** 2 * _lift(self.relative([Q])[0][np.ix_(used, used)])
            blocks.insert(0, Q)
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
        clear = scale > DEFINITE * self.length(function) * np.abs(join(self.relative(blocks))).max()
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
    """Return what to add to a nearly semidefinite block's diagonal to make it definite.

    It is proportional to that diagonal where possible, so that small weights keep their relative accuracy.
    """
    room = 4 * EPSILON * (4 + len(block))
    if block.diagonal().min() > 0:
        if len(block) == 1:
            return 0.0
        values = np.linalg.eigvalsh(unit_diagonal(block))
        if values[0] > -RESOLUTION:
            return block.diagonal() * max(0.0, room * values[-1] - values[0])
    values = np.linalg.eigvalsh(block)
    return float(max(0.0, room * values[-1] - values[0]))
