"""Which entries of a cost are shown when the user names none."""

from __future__ import annotations

from collections.abc import Sequence

from isdg_opt.errors import InputError, collected_warnings
from isdg_opt.model.entries import Entry, EntryLike, as_entries, own_entries
from isdg_opt.results.player import PlayerResult
from isdg_opt.uncertainty.intervals import Intervals

SHOWN_ENTRIES = 40
"""Ranges and intervals take programs for each entry, so a cost with more gets them only on request."""

SHOWN_STATES = 10
"""A gain with more columns does not fit a terminal."""

_MANY_ENTRIES, _OF_MANY, _OF_MORE, _OF_MOST = 120, 12, 6, 2
"""How many diagonal entries are shown of a larger cost, so that a report takes about the same time."""

REPORTED_ENTRIES = 350
"""For a cost with more, one entry's range takes seconds, and a report gives none."""


def require_player(player: PlayerResult) -> PlayerResult:
    if not isinstance(player, PlayerResult):
        raise InputError(
            f"This plot needs one player, such as result.players[0], not a {type(player).__name__}."
        )
    return player


def named_entries(player: PlayerResult, entries: Sequence[EntryLike]) -> list[Entry]:
    """Those that the user names, which this player's cost must have."""
    return own_entries(player.system, entries, player.index if player.has_cross_term else None)


def diagonal_entries(player: PlayerResult) -> list[Entry]:
    """Those that the structure allows: of Q, of the player's own R, and then of the cross weights."""
    system = player.system
    allowed = set(player.entries)
    weights = dict.fromkeys([0, 1 + player.index, *range(1, 1 + system.n_players)])
    entries = (Entry(w, a, a) for w in weights for a in range(system.weight_sizes[w]))
    return [entry for entry in entries if entry.label(system) in allowed]


def shown_entries(player: PlayerResult) -> list[Entry]:
    """All entries of a small cost. Of a larger one, the first diagonal entries of Q and of the own R."""
    if len(player.entries) <= SHOWN_ENTRIES:
        return as_entries(player.system, player.entries)
    size = len(player.entries)
    limit = _OF_MANY if size <= _MANY_ENTRIES else _OF_MORE if size <= REPORTED_ENTRIES else _OF_MOST
    diagonal = diagonal_entries(player)
    own = [entry for entry in diagonal if entry.weight == 1 + player.index][: max(1, limit // 4)]
    return [entry for entry in diagonal if entry.weight == 0][: limit - len(own)] + own


def intervals_of(player: PlayerResult, level: float, entries: Sequence[Entry]) -> Intervals:
    """Intervals that include ``entries``. The caller must show ``rejected``, as no warning does.

    Asking for a small cost's entries all together reuses what the summary and the result file computed.
    """
    whole = len(player.entries) <= SHOWN_ENTRIES and len(entries) == len(player.entries)
    with collected_warnings():
        return player.intervals(level, None if whole else entries)
