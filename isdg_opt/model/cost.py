"""One player's weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import (
    ROUND_OFF,
    Array,
    MatricesLike,
    MatrixLike,
    as_square,
    count,
    depth,
    dims,
    frozen,
    is_sequence,
    least_eigenvalue,
    symmetric,
)
from isdg_opt.model.system import System

_EIGENVALUE_ERROR = 50 * np.finfo(float).eps
"""Of a computed eigenvalue, for each row and relative to the largest."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Weights:
    """Symmetric matrices shaped like a cost, of any sign: a bound, a direction or a linear function.

    Args:
        Q: n×n, on the state.
        R: one m_j×m_j matrix for each player's controls. A lone player's needs no list.
    """

    blocks: tuple[Array, ...]
    """Q, then the weight on each player's controls."""

    def __init__(self, Q: MatrixLike, R: MatricesLike) -> None:
        blocks = [self._check(Q, "Q")]
        blocks += [self._check(weight, f"R on player {j + 1}") for j, weight in enumerate(_split_weights(R))]
        vars(self).update(blocks=tuple(blocks))

    @classmethod
    def _trusted(cls, blocks: Sequence[Array]) -> Self:
        """Wrap blocks that this package computed, without checking them again."""
        weights = object.__new__(cls)
        vars(weights).update(blocks=tuple(frozen(block) for block in blocks))
        return weights

    @staticmethod
    def _check(value: object, name: str) -> Array:
        matrix = as_square(value, name)
        if np.abs(matrix - matrix.T).max() > ROUND_OFF * np.abs(matrix).max():
            raise InputError(f"{name} is not symmetric. If that is meant, pass its symmetric part.")
        return frozen(symmetric(matrix))

    @property
    def Q(self) -> Array:
        """The weight on the state."""
        return self.blocks[0]

    @property
    def R(self) -> list[Array]:
        """The weight on each player's controls."""
        return list(self.blocks[1:])

    def to_dict(self) -> dict[str, Any]:
        """``{"Q": ..., "R": [...]}`` as nested lists."""
        return {"Q": self.Q.tolist(), "R": [weight.tolist() for weight in self.R]}

    def __repr__(self) -> str:
        return f"{type(self).__name__}(Q={self.Q!r}, R={self.R!r})"


class Cost(Weights):
    """The running cost ``x'Qx + Σ_j u_j'R[j]u_j``, with every weight positive semidefinite.

    Args:
        Q: n×n, the weight on the state.
        R: one m_j×m_j weight for each player's controls, with zeros for none. A lone player's needs no list.
    """

    @staticmethod
    def _check(value: object, name: str) -> Array:
        matrix = Weights._check(value, name)
        eigenvalues = np.linalg.eigvalsh(matrix)
        negligible = eigenvalues[0] >= -_EIGENVALUE_ERROR * len(matrix) * eigenvalues[-1]
        if not negligible and least_eigenvalue(matrix) < -ROUND_OFF:
            raise InputError(
                f"{name} is not positive semidefinite: it has the eigenvalue {eigenvalues[0]:.3g}. "
                "A cost may not reward any deviation; check its signs."
            )
        return matrix


def require_shape(system: System, weights: object, name: str) -> Weights:
    """``weights`` itself, if it has a block of the right size for the state and for each player."""
    if not isinstance(weights, Weights):
        raise InputError(f"{name} must be a Cost(Q=..., R=[...]), not {type(weights).__name__}.")
    if len(weights.R) != system.n_players:
        raise InputError(
            f"{name} has {count(len(weights.R), 'weight')} in R, but the game has "
            f"{count(system.n_players, 'player')}. Give one for each, with zeros for no cross weight."
        )
    for w, (block, size) in enumerate(zip(weights.blocks, system.weight_sizes)):
        if len(block) != size:
            raise InputError(
                f"{name}: {f'R on player {w}' if w else 'Q'} is {dims(block.shape)}, "
                f"but must be {dims((size, size))} to match {'B' if w else 'A'}."
            )
    return weights


def as_costs(system: System, costs: Any) -> tuple[Cost, ...]:
    """One cost a player, each with a positive definite weight on the player's own controls."""
    costs = [costs] if isinstance(costs, Cost) else costs
    if not is_sequence(costs) or len(costs) != system.n_players:
        raise InputError(
            f"Give a list with one Cost for each of the game's {count(system.n_players, 'player')}."
        )
    checked = []
    for i, cost in enumerate(costs):
        require_shape(system, cost, f"The cost of player {i + 1}")
        if least_eigenvalue(cost.R[i]) <= _EIGENVALUE_ERROR / 10:
            raise InputError(
                f"Player {i + 1}'s weight on their own controls is singular. Make it positive definite."
            )
        checked.append(cost if isinstance(cost, Cost) else Cost(cost.Q, cost.R))
    return tuple(checked)


def _split_weights(R: Any) -> list[Any]:
    """Tell a list of players' weights from one player's bare matrix."""
    levels = depth(R)
    if levels == 1 and not len(R):
        raise InputError("R is empty. Give one weight for each player's controls.")
    bare = levels == 0 or (levels == 2 and (not is_sequence(R) or any(np.size(row) > 1 for row in R)))
    return [R] if bare else list(R)
