"""What a claim is about, in words that come from the very rules that the checker reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from isdg_opt.checker.reading import Document, Terms, read_rules, require

_LISTED = 12
"""A longer list is cut short, and says how many it leaves out."""


def describe_rules(game: Document, rules: Document) -> str:
    """The class of costs and any delays, from a result file's ``game`` and a player's ``rules``."""
    names = [game["states"], *game["controls"]]
    patterns, H, linear, custom, _ = read_rules(rules, list(map(len, names)))
    labels, rows = ["Q", *(f"R on {player}" for player in game["players"])], list(names)
    require(len(names) == 1 + len(game["players"]), "the names are not the game's")
    parts = []
    if H is not None:
        outputs = [_sum([(c, name) for c, name in zip(row, names[0]) if c]) for row in H]
        parts.append(
            f"Q = H'WH for the outputs {_listed([f'y{k + 1} = {y}' for k, y in enumerate(outputs)])}"
        )
        labels[0], rows[0] = "W", [f"y{k + 1}" for k in range(len(H))]
    parts += [_pattern(*each) for each in zip(labels, rows, patterns) if not each[2].all()]
    if linear:
        parts.append(_listed([_condition(terms, relation, names) for terms, relation in linear]))
    if custom:
        parts.append("your own nonlinear constraints")
    admissible = "semidefinite weights, with a definite one on the player's own controls"
    costs = f"only those with {'; '.join(parts)}" if parts else f"all {admissible}"
    delays = [f"{delay:g} for {name}" for delay, name in zip(game.get("delay", ()), game["players"]) if delay]
    return f"Costs considered: {costs}." + f" Delays in steps: {', '.join(delays)}." * bool(delays)


def _pattern(label: str, names: Sequence[str], allowed: NDArray[np.bool_]) -> str:
    live = allowed.diagonal()
    if not live.any():
        return f"{label} zero"
    inner = allowed | ~np.outer(live, live)
    facts = [] if live.all() else [f"zero on {_listed([n for n, on in zip(names, live) if not on])}"]
    if live.sum() > 1 and allowed.sum() == live.sum():
        facts.insert(0, "diagonal")
    elif not inner.all():
        facts.append(
            f"zero at {_listed([f'[{names[a]},{names[b]}]' for a, b in np.argwhere(np.triu(~inner))])}"
        )
    return f"{label} {' and '.join(facts)}"


def _condition(terms: Terms, relation: str, names: Sequence[Sequence[str]]) -> str:
    named = [(c, f"{'R' if w else 'Q'}[{names[w][a]},{names[w][b]}]") for (w, a, b), c in terms.items() if c]
    left, right = [(c, name) for c, name in named if c > 0], [(-c, name) for c, name in named if c < 0]
    return f"{_sum(left)} {'=' if relation == '==' else relation} {_sum(right)}"


def _sum(terms: Sequence[tuple[float, str]]) -> str:
    parts = [f"{'-' if c < 0 else '+'} {f'{abs(c):.7g} '.removeprefix('1 ')}{name}" for c, name in terms]
    return _listed(parts, " ").removeprefix("+ ") or "0"


def _listed(items: Sequence[str], separator: str = ", ") -> str:
    return separator.join(items[:_LISTED]) + f" and {len(items) - _LISTED} more" * (len(items) > _LISTED)
