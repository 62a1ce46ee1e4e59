"""A reason not to believe a result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias, get_args

from isdg_opt.printing import encodable, encodable_repr

Kind: TypeAlias = Literal["fit", "saturation", "delay", "plant", "noise", "drift", "stability", "sample"]
KINDS: tuple[Kind, ...] = get_args(Kind)
"""In the order in which doubts are listed."""

Reach: TypeAlias = Literal["law", "errors", "nothing"]


@encodable_repr
@dataclass(frozen=True)
class Doubt:
    """What a check found.

    Attributes:
        kind: ``fit``, ``saturation``, ``delay``, ``plant``, ``noise``, ``drift``, ``stability`` or
            ``sample``.
        text: the finding, its size and the remedy.
        undermines: ``"law"`` if the gains do not describe what the player did, so that no cost follows from
            them. ``"errors"`` if the intervals and the test may be too confident. ``"nothing"`` if the
            cause was dealt with in full.
        player: the index of the player whose control is in doubt, or None for all.
    """

    kind: Kind
    text: str
    undermines: Reach = "errors"
    player: int | None = None

    def voids_cost_of(self, player: int) -> bool:
        """Whether no cost can be stated for the player with this index.

        Args:
            player: counted from 0.
        """
        return self.undermines == "law" and self.player in (None, player)

    def to_dict(self) -> dict[str, str | int | None]:
        """The attributes, as JSON data."""
        return asdict(self)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Doubt:
        doubt = cls(document["kind"], document["text"], document["undermines"], document["player"])
        known = doubt.kind in KINDS and doubt.undermines in get_args(Reach)
        if not (known and isinstance(doubt.text, str) and isinstance(doubt.player, int | None)):
            raise ValueError("a doubt is malformed")
        return doubt

    def __str__(self) -> str:
        return encodable(f"{self.kind}: {self.text}")


def in_order(doubts: Iterable[Doubt]) -> tuple[Doubt, ...]:
    """The gravest first, and then by kind."""
    return tuple(sorted(doubts, key=lambda d: (get_args(Reach).index(d.undermines), KINDS.index(d.kind))))
