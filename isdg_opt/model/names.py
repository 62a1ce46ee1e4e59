"""The names of a system's states, controls and players."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import count, depth, is_sequence


def as_names(given: Any, what: str, default: Sequence[str]) -> tuple[str, ...]:
    """As many names as ``default`` has. A lone name needs no list around it."""
    if given is None:
        return tuple(default)
    names = [given] if isinstance(given, str) else given
    if depth(names) != 1 or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{what} must be a list of non-empty names.")
    if len(names) != len(default):
        raise InputError(f"{what} has {count(len(names), 'name')}, but the matrices call for {len(default)}.")
    return tuple(str(name).strip() for name in names)


def as_control_names(given: Any, sizes: Sequence[int]) -> tuple[tuple[str, ...], ...]:
    """One tuple of names for each player, who has ``sizes[i]`` controls."""
    if given is None:
        given = [None] * len(sizes)
    elif len(sizes) == 1 and depth(given) < 2:
        given = [given]
    if not is_sequence(given) or len(given) != len(sizes):
        raise InputError(f"controls must hold one list of names for each of the {len(sizes)} players.")
    return tuple(
        as_names(names, f"controls for player {i}", [f"u{i}_{a + 1}" if m > 1 else f"u{i}" for a in range(m)])
        for i, (names, m) in enumerate(zip(given, sizes), start=1)
    )


def require_distinct(names: Sequence[str], what: str) -> None:
    name, uses = Counter(names).most_common(1)[0]
    if uses > 1:
        raise InputError(f"More than one {what} is named {name!r}. Give each its own name.")


def chosen_labels(model: object, attribute: str, size: int) -> list[str] | None:
    """A python-control model's labels, unless they are only its defaults ``x[0]``, ``u[0]`` and so on."""
    labels = list(getattr(model, attribute, None) or ())
    default = all(re.fullmatch(r".*[xu]\[\d+\]", label) for label in labels)
    return None if default or len(set(labels)) != size else labels
