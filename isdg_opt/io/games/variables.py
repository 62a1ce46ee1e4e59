"""Arrange the variables of a MATLAB or NumPy file as the keys of a game file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import Variable, cell_array, is_cell, is_vector, readable
from isdg_opt.io.documents import parse_json
from isdg_opt.io.games.keys import KEYS, PLAYER_MATRICES
from isdg_opt.model.arrays import Array, count, dims

Entry: TypeAlias = Any
"""A variable on its way to a game file's value: arrays, text, and lists or mappings of them, nested in
whatever way the user saved them. ``game_from_dict`` checks it."""

_BY_PLAYER = ("B", "D", *PLAYER_MATRICES, "R", "noise", "controls")
_NUMBERED = re.compile(
    rf"(B|C|D|E|{'|'.join(PLAYER_MATRICES)}|R|controls)_?([0-9]{{1,4}})(?:_([0-9]{{1,4}}))?"
)
_CHANNEL = re.compile(r"noise([0-9]{1,4})_(C|D[0-9]*)")


def game_document(variables: dict[str, Variable], *, matlab: bool) -> tuple[dict[str, object], list[str]]:
    """The game as ``game_from_dict`` takes it, and the names of the variables that are no part of it."""
    left: dict[str, Entry] = {
        name: _decoded(value, name)
        for name, value in variables.items()
        if name != "meta" and not _is_empty(value)
    }
    document: dict[str, Entry] = {}
    for key in ("A", "C", "E", "states", "players"):
        if key in left:
            document[key] = _nested(left.pop(key), key)
    for key in [key for key in KEYS if key in left and key not in _BY_PLAYER]:
        document[key] = _plain(left.pop(key), key)
    if isinstance(left.get("D"), str):
        document["D"] = left.pop("D")
    n = len(np.atleast_1d(np.asarray(document.get("A", 0), object)))
    B = _take(left, "B", [(n, None)], matlab, any_number=True)
    if B is None or "A" not in document:
        return document, list(left)
    limits.require_count(len(B), limits.MAX_PLAYERS, "players", "The game", "Use a reduced model.")
    sizes = [max(np.size(b) // n, 1) for b in B]
    inputs: list[tuple[int, int | None]] = [(n, m) for m in sizes]
    # Many workspaces have some delay, which is the game's only if it is one a player.
    if np.size(document.get("delay", sizes)) != len(sizes):
        left["delay"] = document.pop("delay")
    document |= {
        "B": B,
        "D": document.get("D") or _take(left, "D", inputs, matlab),
        "R": _control_weights(left, sizes, matlab),
        "noise": _noise(left, inputs, matlab),
        "controls": _numbered(left, "controls") or _controls(left.pop("controls", None), sizes),
    }
    for key, (rows, columns) in PLAYER_MATRICES.items():
        shapes = [(n if rows == "n" else m, n if columns == "n" else m) for m in sizes]
        document[key] = _take(left, key, shapes, matlab)
    for name in left:
        if _NUMBERED.fullmatch(name):
            raise InputError(
                f"{name} has no place in a game. Number B, D, K, Q and N by player, and R by two players. "
                "Several noise channels go in noise, a struct array with the fields C and D."
            )
    return {key: value for key, value in document.items() if value is not None}, list(left)


def _is_empty(value: Entry) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def _decoded(value: Variable, name: str) -> object:
    """Any key may hold its value as JSON text, which is how mappings and expressions are saved."""
    is_json = name in KEYS and isinstance(value, str) and value.lstrip().startswith(("[", "{"))
    return parse_json(str(value), name) if is_json else value


def _plain(value: object, name: str) -> object:
    """Structs as mappings, vectors as lists, and 1×1 arrays as numbers."""
    if isinstance(value, dict):
        return {key: _plain(item, f"{name}.{key}") for key, item in value.items()}
    if not isinstance(value, np.ndarray):
        return readable(value, name)  # type: ignore[arg-type]
    items = [_plain(item, name) for item in value.flat] if is_cell(value) else value.ravel().tolist()
    return items[0] if len(items) == 1 else items


def _nested(value: Entry, name: str) -> Entry:
    """Cell arrays as lists, which have a level a dimension unless they are vectors."""
    if isinstance(readable(value, name), dict):
        raise InputError(f"{name} is a struct. Give a matrix, or a cell array with one item a player.")
    if not is_cell(value):
        return value
    if any(isinstance(item, str) for item in value.flat):
        # The numbers beside an expression are entries of the same matrix.
        value = cell_array([_plain(item, name) for item in value.flat], value.shape)
    return [_nested(item, name) for item in (value.flat if is_vector(value) else value)]


def _numbered(left: dict[str, Entry], key: str) -> list[Entry] | None:
    """``B1``, ``B2``, ... in order, taken out of ``left``."""
    found: dict[int, str] = {}
    for name in left:
        match = _NUMBERED.fullmatch(name)
        if match and match[1] == key and not match[3] and found.setdefault(int(match[2]), name) != name:
            raise InputError(f"Both {found[int(match[2])]} and {name} are given. Keep one.")
    if not found:
        return None
    names = [found[number] for number in sorted(found)]
    if key in left:
        raise InputError(f"Both {key} and {names[0]} are given. Keep either {key} or the numbered variables.")
    if sorted(found) != list(range(1, len(found) + 1)):
        raise InputError(f"There are {', '.join(names[:12])}. Number them from {key}1, leaving none out.")
    return [_nested(left.pop(name), name) for name in names]


def _take(
    left: dict[str, Entry],
    key: str,
    shapes: Sequence[tuple[int, int | None]],
    matlab: bool,
    *,
    any_number: bool = False,
) -> list[Entry] | None:
    """One matrix a player, from numbered variables, a cell array or a stack."""
    items = _numbered(left, key)
    if items is None and key in left:
        value = left.pop(key)
        if is_cell(value) and not is_vector(value):
            raise InputError(f"{key} is a {dims(value.shape)} cell array. Give one cell a player.")
        items = _nested(value, key)
        if not isinstance(items, list):
            items = _unstack(np.asarray(items), key, shapes, matlab, any_number)
    if items is not None and not any_number and len(items) != len(shapes):
        raise InputError(
            f"{key} is given for {count(len(items), 'player')}, but B for {len(shapes)}. "
            f"Give {key}1, {key}2, ... or a cell array with one matrix a player."
        )
    return items


def _unstack(
    array: Array, key: str, shapes: Sequence[tuple[int, int | None]], matlab: bool, any_number: bool
) -> list[Array]:
    if len(shapes) > 1 and array.size == len(shapes) and set(shapes) == {(1, 1)}:
        return list(array.reshape(-1, 1, 1))
    if array.ndim != 3:
        return [array]
    rows, columns = shapes[0]
    # NumPy stacks along the first axis and MATLAB along the last, but either may have written a MAT-file.
    fitting = [
        stack
        for stack in ([array, np.moveaxis(array, 2, 0)] if matlab else [array])
        if stack.shape[1] == rows and (any_number or stack.shape == (len(shapes), rows, columns))
    ]
    if not fitting or not np.array_equal(fitting[0], fitting[-1]):
        raise InputError(
            f"{key} is {dims(array.shape)}, which does not show which axis counts the players. "
            f"Give {key}1, {key}2, ... or a cell array."
        )
    return list(fitting[0])


def _control_weights(left: dict[str, Entry], sizes: list[int], matlab: bool) -> Entry:
    """``R[i][j]``. A cross weight that is left out is zero."""
    players = len(sizes)
    given: dict[tuple[int, int], Entry] = {}
    for name in [name for name in left if (match := _NUMBERED.fullmatch(name)) and match[1] == "R"]:
        pair = _pair(name, players)
        if pair in given or "R" in left:
            raise InputError(f"{name} and another variable give the same weight. Keep one.")
        given[pair] = _nested(left.pop(name), name)
    if "R" in left:
        value = _nested(left.pop("R"), "R")
        if players == 1:
            return value
        if not isinstance(value, list):
            value = _numeric_weights(np.asarray(value), sizes, matlab)
        if len(value) != players or any(isinstance(row, list) and len(row) != players for row in value):
            raise InputError(f"R must be a {players}×{players} cell array, or R11, R12, ... by two players.")
        for i, row in enumerate(value):
            given |= {(i, j): w for j, w in enumerate(row)} if isinstance(row, list) else {(i, i): row}
    if not given:
        return None
    for i in range(players):
        if (i, i) not in given:
            raise InputError(f"R{i + 1}_{i + 1} is missing. Give each player's weight on their own controls.")
    given = {pair: weight for pair, weight in given.items() if not _is_empty(weight)}
    return [
        [given.get((i, j), np.broadcast_to(0.0, (m, m))) for j, m in enumerate(sizes)] for i in range(players)
    ]


def _pair(name: str, players: int) -> tuple[int, int]:
    digits = re.findall("[0-9]+", name)
    if len(digits) == 1 and len(digits[0]) == 2 and players < 10:
        digits = list(digits[0])
    elif len(digits) == 1 and len(digits[0]) > 1:
        raise InputError(f"{name} does not show which two players it belongs to. Write it like R1_12.")
    i, j = int(digits[0]), int(digits[-1])
    if not (1 <= i <= players and 1 <= j <= players):
        raise InputError(f"{name} does not fit B, which has {count(players, 'player')}, counted from 1.")
    return i - 1, j - 1


def _numeric_weights(array: Array, sizes: list[int], matlab: bool) -> list[Entry]:
    players = len(sizes)
    if array.shape == (players, players) and set(sizes) == {1}:
        return [list(row) for row in array]
    blocks = array.shape == (players, players, sizes[0], sizes[0])
    if blocks and not (matlab and players == sizes[0]):
        return [list(row) for row in array]
    own = array.size == players and set(sizes) == {1}
    return _unstack(array, "R", [(m, m) for m in sizes], matlab, False) if own or array.ndim == 3 else []


def _noise(left: dict[str, Entry], inputs: Sequence[tuple[int, int | None]], matlab: bool) -> Entry:
    numbered: dict[int, dict[str, Entry]] = {}
    for name in list(left):
        if "noise" not in left and (match := _CHANNEL.fullmatch(name)):
            numbered.setdefault(int(match[1]), {})[match[2]] = left.pop(name)
    channels = [numbered[number] for number in sorted(numbered)]
    if "noise" in left:
        value: Entry = readable(left.pop("noise"), "noise")
        if isinstance(value, list):
            return value
        channels = list(value.flat) if is_cell(value) else [value]
    if not all(isinstance(channel, dict) for channel in channels):
        raise InputError("noise must be a struct array with the fields C and D. Rename it if it is not that.")
    found = []
    for channel in channels:
        fields = {name: item for name, item in channel.items() if not _is_empty(item)}
        D = _take(fields, "D", inputs, matlab)
        found.append({name: _nested(item, name) for name, item in fields.items()} | {"D": D})
    return found or None


def _controls(value: Entry, sizes: list[int]) -> Entry:
    """One list of names a player. A flat list of all names is divided among them."""
    names = _nested(value, "controls")
    if isinstance(names, list) and len(names) == sum(sizes) and all(isinstance(n, str) for n in names):
        return [names[end - m : end] for m, end in zip(sizes, np.cumsum(sizes))]
    return names
