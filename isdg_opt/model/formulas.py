"""A plant's matrices as functions of its parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.model.expressions import Expression, parse
from isdg_opt.model.matrices import Matrices, read_matrices

UNKNOWN = "?"
"""An entry that is a fitted parameter of its own."""

PROPORTIONAL = "proportional"
"""A D that gives each control noise in proportion to itself, of one unknown size a player."""

DRIFT, NOISE, ADDITIVE = range(3)
"""The places of the parts in ``Matrices``."""


class Place(NamedTuple):
    """An entry of ``Matrices``: which part, and the index within it."""

    part: int
    position: tuple[int, ...]

    def label(self, states: Sequence[str], controls: Sequence[str]) -> str:
        """Such as ``B[velocity,force]``. A noise channel after the first is numbered: ``C2[x1,x1]``."""
        *channel, row, column = self.position
        if self.part == ADDITIVE:
            return f"E[{states[row]},{column + 1}]"
        letter = ("AB", "CD")[self.part][column >= len(states)]
        number = channel[0] + 1 if any(channel) else ""
        return f"{letter}{number}[{states[row]},{[*states, *controls][column]}]"


class Formula(NamedTuple):
    """An entry that was given as text. One without an ``expression`` is the parameter named ``label``."""

    place: Place
    label: str
    expression: Expression | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.expression.names if self.expression else (self.label,)


@dataclass(frozen=True, eq=False)
class Formulas:
    """``[A, B]``, each ``[C_k, D_k]`` and E, in which some entries depend on parameters.

    Attributes:
        constants: the entries that were given as numbers, with zeros for the others.
        entries: the others.
        inputs: each player's number of controls.
        proportional: whether each control a of player i has one more channel, ``s_i B[:, a] u_a dW``.
    """

    constants: Matrices
    entries: tuple[Formula, ...]
    inputs: tuple[int, ...]
    proportional: bool = False

    @property
    def noise_sizes(self) -> tuple[str, ...]:
        """The names of the sizes s_i of proportional noise."""
        return tuple(f"control_noise_{i + 1}" for i in range(len(self.inputs) * self.proportional))

    @property
    def blanks(self) -> tuple[str, ...]:
        """The names of the entries that are ``"?"``."""
        return tuple(entry.label for entry in self.entries if entry.expression is None)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every parameter that the matrices depend on."""
        return tuple(dict.fromkeys(self.names_in(DRIFT) + self.names_in(NOISE) + self.names_in(ADDITIVE)))

    def names_in(self, part: int) -> tuple[str, ...]:
        """The parameters that are written in one part."""
        names = [name for entry in self.entries if entry.place.part == part for name in entry.names]
        return tuple(dict.fromkeys(names)) + (self.noise_sizes if part == NOISE else ())

    def evaluate(self, values: Mapping[str, float]) -> Matrices:
        """The plant at these values. An entry that is undefined there is infinite or NaN."""
        parts = [part.copy() for part in self.constants]
        for (part, position), label, expression in self.entries:
            parts[part][position] = expression.evaluate(values) if expression else values[label]
        if self.proportional:
            drift, m = parts[DRIFT], sum(self.inputs)
            n = len(drift)
            own = np.zeros((m, n, n + m))
            for a, size in enumerate(np.repeat([values[name] for name in self.noise_sizes], self.inputs)):
                own[a, :, n + a] = size * drift[:, n + a]
            parts[NOISE] = np.concatenate([parts[NOISE], own])
        return Matrices(*parts)

    def finite_at(self, values: Mapping[str, float]) -> Matrices:
        """The plant at these values, or an error that names an entry that is undefined there."""
        with np.errstate(all="ignore"):
            matrices = self.evaluate(values)
        for (part, position), label, expression in self.entries:
            if expression and not np.isfinite(matrices[part][position]):
                where = " and ".join(f"{name} = {values[name]:g}" for name in expression.names)
                raise InputError(
                    f"{label} = {expression.text} is not a finite number{f' at {where}' * bool(where)}. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )
        return matrices

    def written(self) -> Matrices:
        """Arrays of objects that hold the numbers and the texts, as they were given."""
        parts = [part.astype(object) for part in self.constants]
        for (part, position), _, expression in self.entries:
            parts[part][position] = expression.text if expression else UNKNOWN
        return Matrices(*parts)

    def parsed(self, texts: Mapping[Place, str], states: Sequence[str], controls: Sequence[str]) -> Formulas:
        """With these texts as the entries."""
        entries = []
        for place, text in texts.items():
            label = place.label(states, controls)
            entries.append(Formula(place, label, None if text.strip() == UNKNOWN else parse(text, label)))
        return replace(self, entries=tuple(entries))


def read_formulas(given: Sequence[object], proportional: bool) -> tuple[Formulas, dict[Place, str]]:
    """The numbers among A, B, the list of noise channels and E, and the place of each text.

    The layout is read twice: with 0 for each text, and with each text's serial number.
    """
    texts: list[str] = []

    def serial_number(text: str) -> float:
        texts.append(text)
        return float(len(texts))

    numbered = [_with_numbers(item, serial_number) for item in given]
    constants, inputs = read_matrices(*(_with_numbers(item, lambda text: 0.0) for item in given))
    places = {}
    for part, serials in enumerate(read_matrices(*numbered)[0] if texts else ()):
        for position in map(tuple, np.argwhere(serials != constants[part]).tolist()):
            places[Place(part, position)] = texts[int(serials[position]) - 1]
    return Formulas(constants, (), inputs, proportional), places


def _with_numbers(value: object, number: Callable[[str], float]) -> object:
    """A copy of nested lists, in which each text has become ``number(text)``."""
    if isinstance(value, str):
        return number(str(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        return np.array(_with_numbers(value.tolist(), number), dtype=object)
    if isinstance(value, Mapping):
        return {key: _with_numbers(item, number) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [item if isinstance(item, float) else _with_numbers(item, number) for item in value]
    return value
