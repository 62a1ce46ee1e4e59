"""Arithmetic written as text: a matrix entry ``-damping/mass``, a column ``u - u_friction``, a condition.

The text is parsed into a tree of NumPy operations, and is never executed. From loosest to tightest::

    or,  and,  not,  == != < <= > >=,  + -,  * /,  a sign,  ** or ^

A name may hold dots, spaces, brackets and MATLAB's indices: ``pose.x``, ``left force``, ``angle [deg]``,
``Y(2).Data``, ``log(:,3)``. Any other name is written in braces or backticks: ``{/robot/x}``. Text in quotes
can be compared with a name.
"""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from isdg_opt.errors import InputError
from isdg_opt.model.grammar import (
    FUNCTIONS,
    OPERATORS,
    SHOWN_CHARACTERS,
    Node,
    Operation,
    Parser,
    pointing_error,
)

MAX_LENGTH = 1000  # characters: ten times a long formula, and little work on any table
CONSTANTS = {"pi": math.pi}


@dataclass(frozen=True)
class Expression:
    """What :func:`parse` returns. ``what`` says where the text came from, and opens each error."""

    text: str
    what: str
    root: Node

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that need a value, in the order of their first use. ``pi`` is not among them."""
        return tuple(name for name in self.symbols("name") if name not in CONSTANTS)

    def symbols(self, role: str) -> tuple[str, ...]:
        """The distinct symbols of all nodes that have this role."""
        return tuple(dict.fromkeys(node.symbol for node in walk(self.root) if node.role == role))

    def require_names(self, known: Collection[str], noun: str = "name") -> None:
        """Refuse a name that is not among the ``known``, and suggest the nearest."""
        for node in walk(self.root):
            if node.role == "name" and node.symbol not in known and node.symbol not in CONSTANTS:
                near = difflib.get_close_matches(node.symbol, list(known), 1)
                hint = f" Did you mean {near[0]!r}?" if near else ""
                raise self.error(
                    f"There is no {noun} {node.symbol[: 2 * SHOWN_CHARACTERS]!r}.{hint}", node.place
                )

    def evaluate(
        self, values: Mapping[str, ArrayLike], functions: Mapping[str, Operation] | None = None
    ) -> NDArray:
        """The value, entry by entry. It has no axes if all ``values`` are single numbers.

        An undefined result, such as ``1/0`` or ``sqrt(-1)``, is infinite or NaN, with no warning.

        Args:
            values: a number or an array for each name. One for ``pi`` takes the constant's place.
            functions: the meaning of each of the ``functions`` that :func:`parse` was told of.
        """
        if any(name not in values for name in self.names):
            self.require_names(values)
        with np.errstate(all="ignore"):
            return np.asarray(_value(self.root, {**CONSTANTS, **values}, functions or {}))

    def error(self, cause: str, place: int) -> InputError:
        """An error that shows the text, with a mark under the character at ``place``."""
        return pointing_error(self.text, self.what, cause, place)


def parse(
    text: str, what: str = "The expression", *, condition: bool = False, functions: Collection[str] = ()
) -> Expression:
    """Read an expression, or raise an ``InputError`` that points at its first fault.

    Args:
        text: the expression.
        what: where it came from, such as ``"A[2,2]"``, for errors.
        condition: whether it must be true or false, and not a number.
        functions: further functions of one argument, whose meaning ``evaluate`` is given.
    """
    if not isinstance(text, str):
        raise InputError(f"{what} must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise pointing_error(text, what, f"It is longer than {MAX_LENGTH} characters.", MAX_LENGTH)
    return Expression(text, what, Parser(text, what, functions).whole("condition" if condition else "number"))


def walk(node: Node) -> list[Node]:
    """A node and all below it, with the leaves in the order of the text."""
    return [node, *(below for operand in node.operands for below in walk(operand))]


def _value(node: Node, values: Mapping[str, ArrayLike], functions: Mapping[str, Operation]) -> ArrayLike:
    if node.role == "number":
        return float(node.symbol)
    if node.role == "text":
        return node.symbol
    if node.role == "name":
        value = np.asarray(values[node.symbol])
        return value.astype(float) if value.dtype.kind in "biu" else value
    operands = [_value(operand, values, functions) for operand in node.operands]
    if node.symbol == "not":
        return np.logical_not(operands[0])
    if node.symbol == "-" and len(operands) == 1:
        return np.negative(operands[0])
    operation = functions.get(node.symbol) or (OPERATORS.get(node.symbol) or FUNCTIONS[node.symbol])[0]
    return operation(*operands)
