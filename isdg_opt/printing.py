"""Text that can be printed on any stream.

Redirected output is cp1252 on Windows, and ASCII in some containers. Python raises an error when it prints a
character that the stream's encoding lacks. So the package writes its own sentences in ASCII, and whatever may
hold a user's names is spelled out for the stream at the moment that it is printed.
"""

from __future__ import annotations

import sys
import unicodedata
from typing import TextIO, TypeVar

Kind = TypeVar("Kind", bound=type)

_SYMBOLS = {
    **{"²": "^2", "³": "^3", "·": "*", "×": "x", "±": "+/-", "−": "-", "–": "-", "—": "-", "°": "deg"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "→": "->", "…": "...", "’": "'", "Σ": "sum", "µ": "u"},
    **{"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "ß": "ss"},
}


class Text(str):
    """A string that ``print`` spells out where standard output lacks a character. It keeps every character
    for any other use."""

    __slots__ = ()

    def __str__(self) -> str:
        return encodable(super().__str__())


def printable(text: str) -> str:
    """``text`` on one line, with nothing in it that a terminal would act on."""
    return "".join(mark if mark.isprintable() else " " for mark in text)


def encodable(text: str, stream: TextIO | None = None) -> str:
    """``text`` with each character that ``stream``, by default standard output, lacks spelled in ASCII."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if _fits(text, encoding):
        return text
    return "".join(mark if _fits(mark, encoding) else spelled(mark) for mark in text)


def encodable_repr(kind: Kind) -> Kind:
    """A decorator, above ``@dataclass``, for a class whose generated ``repr`` may show a user's names."""
    generated = vars(kind)["__repr__"]
    kind.__repr__ = lambda self: encodable(generated(self))  # type: ignore[assignment, method-assign, misc]
    return kind


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return text.isascii()
    return True


def spelled(mark: str) -> str:
    """A usual spelling, a Greek letter's name, or else Python's escape, which keeps names apart."""
    if mark in _SYMBOLS:
        return _SYMBOLS[mark]
    match unicodedata.name(mark, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.title()
    return ascii(mark)[1:-1]
