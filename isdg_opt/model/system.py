"""The plant that the players steer."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import (
    Array,
    as_choice,
    as_integer,
    as_matrix,
    as_number,
    as_shaped,
    as_shaped_list,
    as_square,
    count,
    depth,
    dims,
    frozen,
    is_sequence,
)
from isdg_opt.model.signals import Limit, as_limits, as_units


class NoiseChannel(NamedTuple):
    """One scalar noise, which multiplies ``C x + Σ D_j u_j``."""

    C: Array
    D: tuple[Array, ...]


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System:
    """``dx = (Ax + Σ B_j u_j) dt + Σ_k (C_k x + Σ D_kj u_j) dW_k + E dV``.

    With ``time="discrete"`` the right-hand side is the next state, and the noises have unit variance.

    Args:
        A: n×n.
        B: one n×m_j matrix a player.
        C, D: one noise channel. Either may be left out, and is then zero.
        noise: several channels instead, each ``{"C": ..., "D": [...]}`` or a pair ``(C, D)``.
        E: n×q, the additive noise, independent of the channels.
        discount: the rate ρ. Costs are weighted by ``exp(-ρt)``, or by ``(1 + ρ)**-k`` at step k.
        states, controls, players: names. ``controls`` has one list a player.
        limits: where controls saturate, by name: ``{"u1": 40, "u2": [-10, 25]}``. One number stands for
            both signs, and None for an end that is open. Recorded rows near a limit are left out of the fit.
        units: the unit of any state or control, by name, such as ``{"x1": "m"}``. Recordings whose headings
            name another unit are converted.
    """

    A: Array
    B: tuple[Array, ...]
    noise: tuple[NoiseChannel, ...]
    E: Array | None
    time: str
    discount: float
    states: tuple[str, ...]
    controls: tuple[tuple[str, ...], ...]
    players: tuple[str, ...]
    limits: dict[str, Limit]
    units: dict[str, str]

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        D: Any = None,
        *,
        noise: Sequence[Any] | None = None,
        E: Any = None,
        time: str = "continuous",
        discount: float = 0.0,
        states: Sequence[str] | None = None,
        controls: Sequence[Any] | None = None,
        players: Sequence[str] | None = None,
        limits: Mapping[str, float | Sequence[float | None]] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        A = as_square(A, "A")
        n = len(A)
        B = tuple(_tall(b, f"B for player {i + 1}", n) for i, b in enumerate(_split_players(B, n)))
        if C is not None or D is not None:
            if noise is not None:
                raise InputError("Give either C and D for one noise channel, or noise for a list, not both.")
            noise = [(C, D)]
        if noise is not None and not is_sequence(noise):
            raise InputError('noise must be a list of channels, each {"C": ..., "D": [...]}.')
        states = _names(states, "states", [f"x{a + 1}" for a in range(n)])
        controls = _control_names(controls, [b.shape[1] for b in B])
        control_names = [name for names in controls for name in names]
        _require_distinct([*states, *control_names], "state or control")
        players = _names(players, "players", [f"Player {i + 1}" for i in range(len(B))])
        _require_distinct(players, "player")
        vars(self).update(
            A=A,
            B=B,
            noise=tuple(_channel(item, k, B) for k, item in enumerate(noise or ())),
            E=None if E is None else _tall(E, "E", n),
            time=as_choice(time, "time", ("continuous", "discrete")),
            discount=as_number(discount, "discount"),
            states=states,
            controls=controls,
            players=players,
            limits=as_limits(limits, control_names),
            units=as_units(units, [*states, *control_names]),
        )

    @classmethod
    def from_statespace(cls, model: Any, inputs: Sequence[int] | None = None, **options: Any) -> System:
        """Take A, B and the kind of time from a python-control or SciPy state-space model.

        ``inputs`` gives each player's number of consecutive inputs; by default one player has them all.
        The model's C and D describe outputs, not noise, and are ignored. ``options`` go to ``System``.
        """
        if not (hasattr(model, "A") and hasattr(model, "B")):
            raise InputError("The model has no A and B. Convert it to state-space form first.")
        B = as_matrix(model.B, "The model's B")
        sizes = [B.shape[1]] if inputs is None else [as_integer(m, "Each of inputs") for m in inputs]
        if sum(sizes) != B.shape[1]:
            raise InputError(
                f"inputs adds up to {sum(sizes)}, but the model has {count(B.shape[1], 'input')}."
            )
        options.setdefault("time", "discrete" if getattr(model, "dt", None) else "continuous")
        return cls(model.A, np.split(B, np.cumsum(sizes)[:-1], axis=1), **options)

    def replace(self, **changes: Any) -> System:
        """A copy with some arguments changed, such as ``system.replace(A=2 * system.A)``."""
        arguments = dict(vars(self))
        if "C" in changes or "D" in changes:
            if len(self.noise) > 1:
                raise InputError("This system has several noise channels. Replace noise, not C or D.")
            arguments.update(self.noise[0]._asdict() if self.noise else {}, noise=None)
        return System(**(arguments | changes))

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_players(self) -> int:
        return len(self.B)

    @property
    def n_inputs(self) -> tuple[int, ...]:
        """Each player's number of inputs."""
        return tuple(b.shape[1] for b in self.B)

    @property
    def control_names(self) -> tuple[str, ...]:
        """All players' controls, in the order of the stacked gains."""
        return tuple(name for names in self.controls for name in names)

    @property
    def weight_sizes(self) -> tuple[int, ...]:
        """The sizes of Q and of each R."""
        return (self.n_states, *self.n_inputs)

    @property
    def discrete(self) -> bool:
        return self.time == "discrete"

    def __repr__(self) -> str:
        return (
            f"System({count(self.n_states, 'state')}, inputs {list(self.n_inputs)}, "
            f"{count(len(self.noise), 'noise channel')}, {self.time} time)"
        )


def as_system(system: Any) -> System:
    """``system`` itself, or an error that says how to get one."""
    if not isinstance(system, System):
        raise InputError(
            f"Expected a System, not {type(system).__name__}. Pass System(A, B), a loaded game's .system, "
            "or System.from_statespace(model)."
        )
    return system


def as_player(system: System, player: Any) -> int:
    """The index of a player, given by name or by an index that counts from 0."""
    if isinstance(player, str) and player in system.players:
        return system.players.index(player)
    if isinstance(player, str) or as_integer(player, "A player's index", 0) >= system.n_players:
        names = ", ".join(system.players)
        raise InputError(f"There is no player {player!r}. Give one of {names}, or an index counting from 0.")
    return int(player)


def as_gains(system: System, gains: Any, name: str = "K") -> tuple[Array, ...]:
    """One m_i×n gain a player."""
    return as_shaped_list(gains, name, [(m, system.n_states) for m in system.n_inputs])


def _split_players(B: Any, n: int) -> list[Any]:
    """Tell a list of players' matrices from one player's bare matrix."""
    levels = depth(B)
    if levels == 1 and is_sequence(B) and not B:
        raise InputError("B is empty. Give one matrix a player.")
    if levels >= 3 or (n == 1 and (levels == 1 or is_sequence(B))):
        return list(B)
    if levels < 2 or not is_sequence(B):
        return [B]
    if len(B) != n or not all(is_sequence(row) for row in B):
        return list(B) if all(np.size(item) == n for item in B) else [B]
    if all(len(row) == n for row in B):
        raise InputError(
            f"B could be one {n}×{n} matrix or {n} players' columns. "
            "Write [B] for one player, or give each player's matrix as a list of rows."
        )
    return [B]


def _tall(value: Any, name: str, n: int) -> Array:
    matrix = as_matrix(value, name, n)
    if len(matrix) != n:
        hint = "Is it transposed?" if matrix.shape[1] == n else "It needs one row a state."
        raise InputError(f"{name} has {count(len(matrix), 'row')}, but A is {dims((n, n))}. {hint}")
    return matrix


def _channel(item: Any, index: int, B: tuple[Array, ...]) -> NoiseChannel:
    where = f" of noise channel {index + 1}" if index else ""
    if isinstance(item, Mapping) and set(item) <= {"C", "D"}:
        item = item.get("C"), item.get("D")
    if not is_sequence(item) or len(item) != 2:
        raise InputError(f'Noise channel {index + 1} must be {{"C": ..., "D": [...]}}, with no other key.')
    C, D = item
    n = len(B[0])
    return NoiseChannel(
        frozen(np.zeros((n, n))) if C is None else as_shaped(C, f"C{where}", (n, n)),
        as_shaped_list([0 * b for b in B] if D is None else D, f"D{where}", [b.shape for b in B]),
    )


def _names(given: Any, what: str, default: list[str]) -> tuple[str, ...]:
    if given is None:
        return tuple(default)
    names = [given] if isinstance(given, str) else given
    if depth(names) != 1 or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{what} must be a list of non-empty names.")
    if len(names) != len(default):
        raise InputError(f"{what} has {count(len(names), 'name')}, but the matrices call for {len(default)}.")
    return tuple(str(name).strip() for name in names)


def _control_names(given: Any, sizes: list[int]) -> tuple[tuple[str, ...], ...]:
    if given is None:
        given = [None] * len(sizes)
    elif len(sizes) == 1 and depth(given) < 2:
        given = [given]
    if not is_sequence(given) or len(given) != len(sizes):
        raise InputError(f"controls must hold one list of names for each of the {len(sizes)} players.")
    return tuple(
        _names(names, f"controls for player {i}", [f"u{i}_{a + 1}" if m > 1 else f"u{i}" for a in range(m)])
        for i, (names, m) in enumerate(zip(given, sizes), start=1)
    )


def _require_distinct(names: Sequence[str], what: str) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"More than one {what} is named {name!r}. Give each its own name.")
