"""Load and save games."""

from __future__ import annotations

import difflib
import json
import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from isdg_opt.errors import DataWarning, InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.matrices import SUFFIXES, read_variables, save_matrices
from isdg_opt.io.array_files.stored import Unreadable
from isdg_opt.io.atomic import write_atomic
from isdg_opt.io.cells import listed, quoted
from isdg_opt.io.documents import nesting, read_json, read_toml
from isdg_opt.io.files import PathLike, as_path
from isdg_opt.io.games.variables import game_document
from isdg_opt.model.arrays import as_shaped_list, depth, is_sequence
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import GAME_FORMAT, Game
from isdg_opt.model.system import System

_SYSTEM_KEYS = (
    "A",
    "B",
    "C",
    "D",
    "noise",
    "E",
    "time",
    "discount",
    "states",
    "controls",
    "players",
    "limits",
    "units",
)
KEYS = (*_SYSTEM_KEYS, "K", "Q", "R", "format", "meta")
_SYNONYMS = {"gain": "K", "gains": "K", "cost": "Q", "costs": "Q", "inputs": "controls", "version": "format"}
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".log")


def load_game(path: PathLike) -> Game:
    """Read a game from a JSON, TOML, ``.npz`` or ``.mat`` file. Any other suffix is read as JSON."""
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        raise InputError(f"{path} looks like a recording. Give the game (.json, .toml, .npz or .mat) first.")
    if suffix in (".yaml", ".yml", ".m", ".py", ".pkl", ".pickle", ".npy"):
        raise InputError(f"{path}: {suffix} files are not read. Save the game as .json, .toml, .npz or .mat.")
    if suffix in SUFFIXES:
        return _from_variables(read_variables(path), str(path), matlab=suffix == ".mat")
    return game_from_dict(read_toml(path) if suffix == ".toml" else read_json(path), str(path))


def game_from_dict(document: Any, source: str = "The game") -> Game:
    """The inverse of ``Game.to_dict``. Messages begin with ``source``."""
    if not isinstance(document, Mapping):
        raise InputError(f'{source} must hold named matrices, such as {{"A": [[1]], "B": [[[1]]]}}.')
    given = {key: value for key, value in document.items() if key != "meta" and value is not None}
    limits.require_nesting(nesting(given), source)
    _require_format(given.get("format", GAME_FORMAT), source)
    for key in document:
        if key not in KEYS:
            raise InputError(f"{source} has the unknown key {quoted(str(key))}. {_advice(str(key))}")
    if document.get("time", "") is None:
        raise InputError(f'{source}: time has no value. Write "continuous" or "discrete".')
    for key, meaning in (("A", "the n×n state matrix"), ("B", "a list with one input matrix a player")):
        if key not in given:
            raise InputError(f"{source} has no {key}. Add it: {meaning}.")
    if ("Q" in given) != ("R" in given):
        raise InputError(f"{source} has only one of Q and R. Give both, or neither.")
    _require_size(given, source)
    try:
        for key in ("A", "B", "C", "D", "noise", "E", "K", "Q", "R"):
            _require_numbers(given.get(key, 0), key)
        system = System(**{key: given[key] for key in _SYSTEM_KEYS if key in given})
        return Game(system, _costs(system, given["Q"], given["R"]) if "Q" in given else None, given.get("K"))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def game_to_json(game: Game) -> str:
    """The text of a game file, with one matrix row a line and every digit kept."""
    return _layout(_document(game), "") + "\n"


def save_game(game: Game, path: PathLike) -> None:
    """Write a game as ``.toml``, ``.npz`` or ``.mat`` by its suffix, and otherwise as JSON."""
    suffix = as_path(path).suffix.lower()
    if suffix in SUFFIXES:
        save_matrices(path, _as_arrays(_document(game)))
    else:
        write_atomic(path, _toml(_document(game)) if suffix == ".toml" else game_to_json(game))


def _from_variables(variables: dict[str, Any], source: str, *, matlab: bool) -> Game:
    """A saved workspace holds other variables too, so those draw a warning unless they look misspelt."""
    try:
        document, unused = game_document(variables, matlab=matlab)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    absent = [key for key in KEYS if key not in document and key != "meta"]
    for name in unused:
        meant = _nearest(name)
        if meant in absent and name not in KEYS and _is_misspelt(name, meant):
            raise InputError(
                f"{source} has the unknown variable {quoted(name)}. Did you mean {meant!r}? "
                "Rename it, or leave it out of the file."
            )
    for key in ("A", "B"):
        if key not in variables and key in absent and f"{key}1" not in variables:
            hidden = [value.remedy for value in variables.values() if isinstance(value, Unreadable)]
            advice = hidden[0] if hidden else "Save A, and B as a cell array or as B1, B2, ..."
            raise InputError(f"{source} has no {key}, only {listed(list(variables)) or 'nothing'}. {advice}")
    game = game_from_dict(document, source)
    if unused:
        message = f"{source}: these variables are no part of a game, and were not read: {listed(unused)}."
        warnings.warn(message, DataWarning, stacklevel=3)
    return game


def _is_misspelt(name: str, key: str | None) -> bool:
    """A short name, such as a spring constant ``k1``, is more likely something else than a slip."""
    return key is not None and len(key) > 1 and name.lower().rstrip("s") == key.rstrip("s")


def _as_arrays(value: Any) -> Any:
    """A document with each list of rows as an array."""
    if isinstance(value, dict):
        return {key: _as_arrays(item) for key, item in value.items()}
    if not isinstance(value, list) or isinstance(value[0], str):
        return value
    matrix = isinstance(value[0], list) and isinstance(value[0][0], float)
    return np.array(value) if matrix else [_as_arrays(item) for item in value]


def _document(game: Any) -> dict[str, Any]:
    if not isinstance(game, Game | System):
        raise InputError(f"Expected a Game, not {type(game).__name__}. Pass Game(system, costs, gains).")
    return (game if isinstance(game, Game) else Game(game)).to_dict()


def _require_format(version: Any, source: str) -> None:
    number = isinstance(version, numbers.Real) and not isinstance(version, bool)
    if number and version > GAME_FORMAT:
        raise InputError(
            f"{source} has format {version}, but this version of isdg-opt reads only format {GAME_FORMAT}. "
            "Upgrade isdg-opt."
        )
    if not number or version != GAME_FORMAT:
        raise InputError(f"{source}: format must be the number {GAME_FORMAT}. Correct it, or leave it out.")


def _advice(key: str) -> str:
    if key == "game":
        return "It looks like a result file: the game is what that key holds."
    meant = _nearest(key)
    if not meant:
        return f'The keys are {", ".join(KEYS)}. Put anything else under "meta".'
    listing = " It is a list with one item a player." if key[-1].isdigit() and meant in "BDKQR" else ""
    return f"Did you mean {meant!r}?{listing}"


def _nearest(key: str) -> str | None:
    known = {name.lower(): name for name in KEYS} | _SYNONYMS
    near = difflib.get_close_matches(key[:40].strip().lower().rstrip("0123456789_"), known, 1, 0.65)
    return known[near[0]] if near else None


def _require_size(given: dict[str, Any], source: str) -> None:
    """Count what the system will hold, including the zero matrices that a noise channel may leave out."""
    B = given["B"]
    n = _length(given["A"])
    players = _length(B) if depth(B) > 2 or n == 1 else 1
    inputs = _size(B) // max(n, 1)
    channels = _length(given.get("noise", ()))
    remedy = "Use a reduced model."
    limits.require_count(n, limits.MAX_STATES, "states", source, remedy)
    limits.require_count(players, limits.MAX_PLAYERS, "players", source, remedy)
    limits.require_count(inputs, limits.MAX_INPUTS, "controls", source, remedy)
    limits.require_count(channels, limits.MAX_NOISE_CHANNELS, "noise channels", source, remedy)
    values = max(_size(given), (1 + channels) * n * (n + inputs))
    limits.require_count(values, limits.MAX_GAME_VALUES, "matrix entries", source, remedy)


def _length(value: Any) -> int:
    return len(value) if is_sequence(value) else (*getattr(value, "shape", ()), 1)[0]


def _size(value: Any) -> int:
    if isinstance(value, Mapping):
        return _size(list(value.values()))
    if is_sequence(value):
        return sum(1 if type(item) is float else _size(item) for item in value)
    return int(np.prod(value.shape)) if hasattr(value, "shape") else 1


def _require_numbers(value: Any, place: str) -> None:
    """Refuse text, and the true and false that NumPy would take for 1 and 0."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            _require_numbers(0 if item is None else item, f"{place}, {key}")
    elif is_sequence(value):
        for k, item in enumerate(value, start=1):
            if type(item) is not float:
                _require_numbers(item, f"{place}, item {k}")
    elif value is None or isinstance(value, str | bool):
        shown = quoted(value) if isinstance(value, str) else json.dumps(value)
        raise InputError(f"{place} is {shown}, which is not a number. Write a number, without quotes.")


def _costs(system: System, Q: Any, R: Any) -> list[Cost]:
    players = system.n_players
    state_weights = as_shaped_list(Q, "Q", [(system.n_states, system.n_states)] * players)
    if players == 1:
        while depth(R) > 2 and len(R) == 1:
            R = R[0]
        R = [[R]]
    if depth(R) < 2 or len(R) != players or any(depth(row) < 1 or len(row) != players for row in R):
        raise InputError(
            f"R must be {players} lists of {players} matrices: R[i][j] is player i's weight on player j's "
            "controls. Use zeros for no cross weight."
        )
    costs = []
    for i, (weight, row) in enumerate(zip(state_weights, R), start=1):
        try:
            costs.append(Cost(weight, as_shaped_list(list(row), "R", [(m, m) for m in system.n_inputs])))
        except InputError as error:
            raise InputError(f"In the cost of player {i}, {error}") from None
    return costs


def _layout(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict):
        items, brackets = [f'"{key}": {_layout(item, inner)}' for key, item in value.items()], "{}"
    elif isinstance(value, list) and not _is_one_row(value):
        items, brackets = [_layout(item, inner) for item in value], "[]"
    else:
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return f"{brackets[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{brackets[1]}"


def _is_one_row(value: Any) -> bool:
    if not isinstance(value, list):
        return not isinstance(value, dict)
    return _is_one_row(value[0]) if len(value) == 1 else not isinstance(value[0], list | dict)


def _toml(document: dict[str, Any]) -> str:
    tables = [("", document), *(("\n[[noise]]\n", channel) for channel in document.pop("noise", ()))]
    return "".join(
        title + "".join(f"{key} = {_layout(value, '')}\n" for key, value in table.items())
        for title, table in tables
    )
