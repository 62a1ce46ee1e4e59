"""Load and save games."""

from __future__ import annotations

import json
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from isdg_opt.errors import InputError, warn
from isdg_opt.io import limits
from isdg_opt.io.array_files.matrices import SUFFIXES, read_variables, save_matrices
from isdg_opt.io.array_files.stored import Variable, lone_struct_opened
from isdg_opt.io.atomic import write_atomic
from isdg_opt.io.cells import quoted
from isdg_opt.io.documents import nesting, read_json, read_toml
from isdg_opt.io.files import PathLike, as_path
from isdg_opt.io.games.keys import KEYS, NUMERIC_MATRICES, PLANT_MATRICES, SYSTEM_KEYS, nearest_key
from isdg_opt.io.games.workspace import counts_among, cross_term_names, require_plant, workspace_document
from isdg_opt.io.games.writing import as_json, as_toml, as_variables
from isdg_opt.model.arrays import Json, as_shaped_list, depth
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import GAME_FORMAT, Game
from isdg_opt.model.system import System

_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".log", ".lvm", ".tdms")


def load_game(path: PathLike) -> Game:
    """Read a game from a JSON, TOML, ``.npz`` or ``.mat`` file. Any other suffix is read as JSON.

    Args:
        path: the file. The other variables of a saved workspace are skipped, with a warning.
    """
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        raise InputError(f"{path} looks like a recording. Give the game (.json, .toml, .npz or .mat) first.")
    if suffix in (".yaml", ".yml", ".m", ".py", ".pkl", ".pickle", ".npy"):
        raise InputError(f"{path}: {suffix} files are not read. Save the game as .json, .toml, .npz or .mat.")
    if suffix in SUFFIXES:
        return _from_variables(lone_struct_opened(read_variables(path)), str(path), matlab=suffix == ".mat")
    return game_from_dict(read_toml(path) if suffix == ".toml" else read_json(path), str(path))


def holds_game(path: PathLike) -> bool:
    """Whether a file is meant as a game, and not as a recording."""
    path = as_path(path)
    if path.suffix.lower() not in SUFFIXES:
        return path.suffix.lower() in (".json", ".toml")
    variables = lone_struct_opened(read_variables(path))
    return "A" in variables and not variables.keys().isdisjoint(("B", "B1", "B_1"))


def game_from_dict(document: object, source: str = "The game") -> Game:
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
    if "N" in given and "Q" not in given:
        raise InputError(f"{source} has a cross term N, but no Q and R. Give all three.")
    if "target" in given and "Q" not in given:
        raise InputError(f"{source} has a target, but no Q and R. To infer targets, use --target STATE.")
    _require_size(given, source)
    try:
        for key in (*PLANT_MATRICES, *NUMERIC_MATRICES):
            _require_numbers(given.get(key, 0), key, text=key in (*PLANT_MATRICES, "constant_force"))
        if isinstance(given.get("perception"), list):
            # TOML has no null, so a file has {} for a player who sees the state.
            given["perception"] = [None if own == {} else own for own in given["perception"]]
        system = System(**{key: given[key] for key in SYSTEM_KEYS if key in given})
        return Game(
            system,
            _costs(system, given) if "Q" in given else None,
            given.get("K"),
            given.get("offsets"),
            identify_options=given.get("identify_options"),
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def game_to_json(game: Game | System) -> str:
    """The text of a game file, with one matrix row a line and every digit kept."""
    return as_json(_document(game)) + "\n"


def save_game(game: Game | System, path: PathLike) -> None:
    """Write a game as ``.toml``, ``.npz`` or ``.mat`` by its suffix, and otherwise as JSON.

    Args:
        game: a game, or a system alone.
        path: the file, which is replaced whole or not at all.
    """
    suffix = as_path(path).suffix.lower()
    if suffix in SUFFIXES:
        save_matrices(path, as_variables(_document(game)))
    else:
        write_atomic(path, as_toml(_document(game)) if suffix == ".toml" else game_to_json(game))


def _from_variables(variables: dict[str, Variable], source: str, *, matlab: bool) -> Game:
    """The game in the variables of a ``.mat`` or ``.npz`` file.

    A saved workspace often has an unrelated variable N, such as a number of samples. So unless ``save_game``
    wrote the file, N is read as a cross term only if it fits as one, and a warning says so.
    """
    require_plant(variables, source)
    names, saved = cross_term_names(variables), "format" in variables
    try:
        game, warnings = _read_workspace(
            variables, source, [] if saved else counts_among(variables, names), matlab
        )
    except InputError as error:
        if saved or not names:
            raise
        game, warnings = _read_workspace(variables, source, names, matlab)
        if game.costs and any(np.size(variables[name]) > 1 for name in names):  # type: ignore[arg-type]
            warnings.append(f"{names[0]} is no cross term: {str(error).removeprefix(source).lstrip(': ')}")
    if not saved and game.costs and game.costs[0].N is not None:
        warnings.append(
            f"{names[0]} was read as the cross term 2 x'Nu. If it is something else, leave it out."
        )
    for message in warnings:
        warn(f"{source}: {message}", stacklevel=3)
    return game


def _read_workspace(
    variables: dict[str, Variable], source: str, unrelated: list[str], matlab: bool
) -> tuple[Game, list[str]]:
    """The game without the ``unrelated`` variables, and the warnings about how it was read."""
    try:
        document, warnings = workspace_document(variables, unrelated, matlab=matlab)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return game_from_dict(document, source), warnings


def _document(game: object) -> dict[str, Json]:
    if not isinstance(game, Game | System):
        raise InputError(f"Expected a Game, not {type(game).__name__}. Pass Game(system, costs, gains).")
    return (game if isinstance(game, Game) else Game(game)).to_dict()


def _require_format(version: object, source: str) -> None:
    number = float(version) if isinstance(version, numbers.Real) and not isinstance(version, bool) else None
    if number is not None and number > GAME_FORMAT:
        raise InputError(
            f"{source} has format {version}, but this version of isdg-opt reads only format {GAME_FORMAT}. "
            "Upgrade isdg-opt."
        )
    if number != GAME_FORMAT:
        raise InputError(f"{source}: format must be the number {GAME_FORMAT}. Correct it, or leave it out.")


def _advice(key: str) -> str:
    """What to tell the user about an unknown key."""
    if key == "game":
        return "It looks like a result file: the game is what that key holds."
    meant = nearest_key(key)
    if not meant:
        return f'The keys are {", ".join(KEYS)}. Put anything else under "meta".'
    listing = " It is a list with one item a player." if key[-1].isdigit() and meant in "BDKNQR" else ""
    return f"Did you mean {meant!r}?{listing}"


def _require_size(given: dict[str, object], source: str) -> None:
    """Refuse a game that is too large, counting the zero matrices that a noise channel may leave out."""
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


def _length(value: object) -> int:
    return len(value) if isinstance(value, list | tuple) else (*getattr(value, "shape", ()), 1)[0]


def _size(value: object) -> int:
    if isinstance(value, Mapping):
        return _size(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(1 if type(item) is float else _size(item) for item in value)
    return int(np.prod(value.shape)) if hasattr(value, "shape") else 1


def _require_numbers(value: object, place: str, *, text: bool) -> None:
    """Refuse null, and the true and false that NumPy would take for 1 and 0. ``text`` allows expressions."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            _require_numbers(0 if item is None else item, f"{place}, {key}", text=text)
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value, start=1):
            if type(item) is not float:
                _require_numbers(item, f"{place}, item {k}", text=text)
    elif value is None or isinstance(value, bool) or (isinstance(value, str) and not text):
        shown = quoted(value) if isinstance(value, str) else json.dumps(value)
        raise InputError(f"{place} is {shown}, which is not a number. Write a number, without quotes.")


def _costs(system: System, given: Mapping[str, Any]) -> list[Cost]:
    players, Q, R = system.n_players, given["Q"], given["R"]
    cross_terms = as_shaped_list(given["N"], "N", [B.shape for B in system.B]) if "N" in given else None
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
    targets = given.get("target", [None] * players)
    targets = [targets] if players == 1 and "target" in given and depth(targets) < 2 else targets
    if not depth(targets) or len(targets) != players:
        raise InputError(f"target must be {players} lists of {system.n_states} numbers, one for each player.")
    costs = []
    for i, (weight, row) in enumerate(zip(state_weights, R), start=1):
        try:
            on_controls = as_shaped_list(list(row), "R", [(m, m) for m in system.n_inputs])
            N = None if cross_terms is None else cross_terms[i - 1]
            costs.append(
                Cost(weight, on_controls, N, indefinite=given.get("indefinite", False), target=targets[i - 1])
            )
        except InputError as error:
            raise InputError(f"In the cost of player {i}, {error}") from None
    return costs
