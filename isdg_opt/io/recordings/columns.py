"""Decide which column of a table holds each of the game's signals."""

from __future__ import annotations

import difflib
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from isdg_opt.errors import InputError
from isdg_opt.io.cells import listed, plain_text, quoted
from isdg_opt.model.arrays import count
from isdg_opt.model.system import System

_CLOCKS = ("t", "time", "timestamp", "time_stamp", "datetime", "date_time", "tout")
_CLOCK_UNITS = ("s", "sec", "ms", "us", "ns")
_TRIALS = ("trial", "trial_id", "trial_no", "trial_number", "trial_index")
_UNIT = re.compile(r"(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})$")
_DERIVATIVE = re.compile(r"d/dt\s+(.+)", re.DOTALL)
_OFFSET = re.compile(r"(.+)\s([-+])\s+(mean|[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]{1,2})?)", re.DOTALL)


class Mismatch(InputError):
    """The headings lack a column. ``score`` ranks the attempts at finding a header."""

    def __init__(self, message: str, score: tuple[int, int] = (0, 0)) -> None:
        super().__init__(message)
        self.score = score


class Pick(NamedTuple):
    """A column, counted from 0, and what to do with it. A ``level`` of None subtracts the mean."""

    column: int
    derivative: bool = False
    level: float | None = 0.0


class Selection(NamedTuple):
    """The columns of the states and then the controls, of the clock and of the trial labels."""

    signals: tuple[Pick, ...]
    clock: int | None
    trial: int | None

    @property
    def indices(self) -> list[int]:
        found = {self.clock, self.trial, *(pick.column for pick in self.signals)}
        return sorted(index for index in found if index is not None)


@dataclass(frozen=True)
class Request:
    """The names to look for. ``clock`` and ``trial`` are ``t`` and ``trial`` unless the game uses those."""

    names: tuple[str, ...]
    clock: str
    trial: str
    mapped: dict[str, str]
    needs_clock: bool = True

    @property
    def by_number(self) -> bool:
        """Whether the signals can be found without a header."""
        return all(_is_position(_expression(self.mapped.get(name, ""))[0]) for name in self.names)


def request(system: System, columns: Any = None, *, needs_clock: bool = True) -> Request:
    """What to look for in a recording of ``system``, given the user's ``columns``."""
    names = (*system.states, *(name for group in system.controls for name in group))
    clock, trial = _unused(_CLOCKS, names), _unused(_TRIALS, names)
    if not isinstance(columns, Mapping | None):
        raise InputError("columns must map the game's names to the file's, such as {'x1': 'angle'}.")
    known = [*names, clock, trial]
    mapped: dict[str, str] = {}
    for key, column in (columns or {}).items():
        found = [name for name in known if name == key] or [n for n in known if fold(n) == fold(str(key))]
        found = found or ([clock] if fold(str(key)) == "time" else [])
        if len(found) != 1:
            raise InputError(
                f"The column mapping names {quoted(str(key))}, which is not one of {listed(known)}. "
                "Give the game's name first, and then the file's column."
            )
        if found[0] in mapped:
            raise InputError(f"The column mapping names {quoted(found[0])} twice. Keep one.")
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral) or column == "":
            raise InputError(f"The column for {quoted(found[0])} must be a name, or a number from 1.")
        mapped[found[0]] = str(column).strip()
    if clock in mapped and not needs_clock:
        raise InputError("Both a time column and dt are given. Leave one out.")
    return Request(names, clock, trial, mapped, needs_clock)


def fold(name: str) -> str:
    """A name without letter case, a leading comment sign, or the difference between space and ``_``."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).casefold().lstrip("#% ").strip())


def split_unit(heading: str) -> tuple[str, str]:
    """``angle [rad]`` as its name and its unit."""
    match = _UNIT.search(heading) if len(heading) < 300 else None
    if not match or not match.start():
        return heading, ""
    return heading[: match.start()].strip(), match[match.lastindex or 0].strip()


def select(headings: Sequence[str], wanted: Request, where: str) -> Selection:
    """Match the request with one row of headings."""
    header = _Header(headings, where)
    picks = {name: header.pick(column) for name, column in wanted.mapped.items()}
    taken = {pick.column for pick in picks.values() if pick}
    free = [name for name in wanted.names if name not in picks]
    exact = {index for name in (*free, wanted.clock) for index in header.exact.get(plain_text(name), ())}
    owners: dict[int, str] = {}
    for name in free:
        index = header.find(name, avoid=exact)
        if index is not None and owners.setdefault(index, name) != name:
            raise InputError(
                f"{where}: column {index + 1} could be {quoted(owners[index])} or {quoted(name)}. "
                "Give the column for each, with --column NAME=COLUMN (columns= in Python)."
            )
        picks[name] = None if index is None else Pick(index)
    absent = [name for name, pick in picks.items() if pick is None]
    if absent:
        raise header.lacks(absent, wanted, len(picks) - len(absent))
    for name in free:
        pick = picks[name]
        if pick and pick.column in taken and any(picks[other] == pick for other in wanted.mapped):
            raise InputError(
                f"{where}: column {pick.column + 1} is mapped to another name, and would be read as "
                f"{quoted(name)} too. Give the column for {quoted(name)} as well."
            )
    taken |= set(owners)
    clocks = [*_CLOCKS, *(f"{name}_{unit}" for name in _CLOCKS[:3] for unit in _CLOCK_UNITS)]
    special: list[int | None] = []
    for name, aliases in ((wanted.clock, clocks), (wanted.trial, _TRIALS)):
        pick = picks.get(name)
        if pick and pick != Pick(pick.column):
            raise InputError(f"The column for {name} is read as it is. Give its name or number alone.")
        special.append(pick.column if pick else header.find_any(name, aliases, taken))
    return Selection(tuple(pick for name in wanted.names if (pick := picks[name])), *special)


class _Header:
    def __init__(self, headings: Sequence[str], where: str) -> None:
        self.where = where
        self.headings = [plain_text(heading) for heading in headings]
        bare = [split_unit(heading)[0] for heading in self.headings]
        self.exact, self.bare = _positions(self.headings), _positions(bare)
        self.folded, self.folded_bare = _positions(map(fold, self.headings)), _positions(map(fold, bare))

    def find(self, name: str, avoid: Iterable[int] = ()) -> int | None:
        """The column that matches ``name`` most closely. Those in ``avoid`` match only exactly."""
        name = plain_text(name)
        found = self.exact.get(name, [])
        for table, key in (
            (self.bare, name),
            (self.folded, fold(name)),
            (self.folded_bare, fold(name)),
            (self.folded, fold(split_unit(name)[0])),
        ):
            found = found or [index for index in table.get(key, ()) if key and index not in avoid]
        return self._only(name, found)

    def find_any(self, name: str, aliases: Sequence[str], taken: set[int]) -> int | None:
        found = [index for index in self.bare.get(name, ()) if index not in taken]
        others = {index for alias in aliases for index in self.folded_bare.get(alias, ())}
        return self._only(name, found or sorted(others - taken))

    def pick(self, column: str) -> Pick | None:
        """A mapped column. A heading that looks like an expression is still a heading."""
        for name, derivative, level in ((column, False, 0.0), _expression(column)):
            index = self._numbered(name) if _is_position(name) else self.find(name)
            if index is not None:
                return Pick(index, derivative, level)
        return None

    def _numbered(self, name: str) -> int | None:
        index = int(name) - 1
        if self.exact.get(name, [index]) != [index]:
            raise InputError(
                f"{self.where}: {name} could be a column's number or its heading. "
                "Give the columns names that are not numbers."
            )
        return index if 0 <= index < len(self.headings) else None

    def _only(self, name: str, found: list[int]) -> int | None:
        if len(found) > 1:
            columns = " and ".join(f"column {k + 1} ({quoted(self.headings[k])})" for k in found[:4])
            raise InputError(
                f"{self.where}: {columns} could each be {quoted(name)}. Choose by number, "
                f"as in --column {quoted(f'{name}={found[0] + 1}')} (columns= in Python)."
            )
        return found[0] if found else None

    def lacks(self, absent: list[str], wanted: Request, matched: int) -> Mismatch:
        sought = [wanted.mapped.get(name, name) for name in absent]
        present = [heading for heading in self.headings if heading]
        near = difflib.get_close_matches(_expression(sought[0])[0], [name[:80] for name in present[:500]], 1)
        example = quoted(f"{absent[0]}={near[0] if near else 'COLUMN'}")
        return Mismatch(
            f"{self.where}: there is no column for {listed(sought)}. The "
            f"{count(len(self.headings), 'column')} found: {listed(present) or 'none has a name'}. Say which "
            f"to use, by name or by number from 1, as in --column {example} (columns= in Python).",
            (matched, len(present)),
        )


def _expression(column: str) -> tuple[str, bool, float | None]:
    if match := _DERIVATIVE.fullmatch(column):
        return match[1], True, 0.0
    match = _OFFSET.fullmatch(column)
    if match and match[3] != "mean":
        return match[1].strip(), False, -float(match[2] + match[3])
    return (match[1].strip(), False, None) if match and match[2] == "-" else (column, False, 0.0)


def _is_position(column: str) -> bool:
    return re.fullmatch(r"[0-9]{1,9}", column) is not None


def _positions(keys: Iterable[str]) -> dict[str, list[int]]:
    positions = defaultdict(list)
    for index, key in enumerate(keys):
        positions[key].append(index)
    return dict(positions)


def _unused(choices: Sequence[str], names: Sequence[str]) -> str:
    return next((choice for choice in choices if choice not in names), "_" * max(map(len, names)) + "t")
