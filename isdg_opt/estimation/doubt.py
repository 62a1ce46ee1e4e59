"""A reason not to believe a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

Kind: TypeAlias = Literal["fit", "saturation", "delay", "plant", "noise", "drift", "stability", "sample"]
KINDS: tuple[Kind, ...] = get_args(Kind)
"""In the order in which doubts are listed."""


@dataclass(frozen=True)
class Doubt:
    """What a check found.

    Attributes:
        kind: ``fit``, ``saturation``, ``delay``, ``plant``, ``noise``, ``drift``, ``stability`` or
            ``sample``.
        text: the finding, its size and the remedy.
    """

    kind: Kind
    text: str

    def to_dict(self) -> dict[str, str]:
        return {"kind": self.kind, "text": self.text}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Doubt:
        if document["kind"] not in KINDS or not isinstance(document["text"], str):
            raise ValueError("a doubt is malformed")
        return cls(document["kind"], document["text"])

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}"
