"""Decide how each signal is brought into the game's unit, or into one unit for all files.

First the columns of a formula are brought into agreement, with each other and between files. Then the formula
is computed, so its numbers count in the columns' unit. Last, the result is converted to the game's unit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.selection import Formula
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.units.dimensions import TAKES_RADIANS, measure, slopes
from isdg_opt.io.recordings.units.spelling import Scale, distance_from_si, parse_unit, scale_between
from isdg_opt.model.expressions import walk

_SAME_FACTOR = 0.01  # relative: a typed 57.3 or 0.0175 still counts as the factor between degrees and radians


class Conversion(NamedTuple):
    """The change of each column of a formula, the change of its result, and the unit that comes out."""

    columns: dict[int, Scale]
    result: Scale = Scale()
    unit: str = ""


def plan_conversions(tables: Sequence[RawTable], wanted: Request) -> list[list[Conversion]]:
    """One conversion for each table and each signal. What is converted is added to the table's notes."""
    by_signal = [_plan(tables, k, name, wanted) for k, name in enumerate(wanted.names)]
    return [list(conversions) for conversions in zip(*by_signal)]


def _plan(tables: Sequence[RawTable], k: int, name: str, wanted: Request) -> list[Conversion]:
    target = wanted.system.units.get(name, "")
    formulas = [table.selection.signals[k] for table in tables]
    unchanged = [dict.fromkeys(formula.columns.values(), Scale()) for formula in formulas]
    if stated := wanted.units.get(name):
        result = _scale(stated, target) if target else Scale()
        if result is None:
            raise InputError(
                f"The unit {quoted(stated)} of {name} cannot be converted to the game's {target}."
            )
        for table in tables if result != Scale() else ():
            table.notes.append(f"{name} was converted from {stated} to {target}.")
        return [Conversion(columns, result, target or stated) for columns in unchanged]
    written = [
        {symbol: table.columns[index].written_unit for symbol, index in formula.columns.items()}
        for table, formula in zip(tables, formulas)
    ]
    spellings = sorted({unit for units in written for unit in units.values() if unit})
    if not spellings:
        return [Conversion(columns, unit=target) for columns in unchanged]
    files_agree = _compare_files(tables, formulas, written, target)
    if all(map(_keeps_unit, formulas)) and len({*spellings, target or spellings[0]}) == 1:
        return [Conversion(columns, unit=spellings[0]) for columns in unchanged]
    return [
        _convert(table, formula, units, name, spellings, target, files_agree)
        for table, formula, units in zip(tables, formulas, written)
    ]


def _compare_files(
    tables: Sequence[RawTable], formulas: list[Formula], written: list[dict[str, str]], target: str
) -> bool:
    """Whether all files give each column the same unit. Units of different dimensions are refused."""
    first: dict[str, tuple[str, str]] = {}
    for table, units in zip(tables, written):
        for symbol in filter(units.__getitem__, units):
            first.setdefault(symbol, (units[symbol], table.source))
    agree = True
    for table, formula, units in zip(tables, formulas, written):
        for symbol in units.keys() & first.keys():
            unit, (other, source) = units[symbol], first[symbol]
            label = table.label(formula.columns[symbol])
            if unit and _scale(unit, other) is not None:
                agree &= _scale(unit, other) == Scale()
            elif unit and parse_unit(unit) is not None and parse_unit(other) is not None:
                raise InputError(
                    f"{table.source}, {label} is in {unit}, but in {other} in {source}. They measure "
                    "different things. Check the columns, or give the true unit with --unit NAME=UNIT."
                )
            elif unit or not target:
                has = f"the unit {quoted(unit)}" if unit else "no unit"
                table.notes.append(
                    f"There is {has} in {label}, but {quoted(other)} in {source}. Its numbers were used as "
                    "they are: check that they agree."
                )
    return agree


def _convert(
    table: RawTable,
    formula: Formula,
    written: dict[str, str],
    name: str,
    spellings: list[str],
    target: str,
    files_agree: bool,
) -> Conversion:
    example = quoted(f"{name}={target or spellings[0]}")
    remedy = f"Say what {name} comes out in, as in --unit {example} (units= in Python)."
    angles = _needs_radians(formula)
    working, columns = {}, {}
    for symbol, unit in written.items():
        index = formula.columns[symbol]
        if unit and target and unit != target and parse_unit(unit) is None:
            raise InputError(
                f"{table.source}, {table.label(index)}: {quoted(unit)} is no known unit. {remedy}"
            )
        working[symbol] = unit and _common_unit(unit, spellings, "rad" if angles else None)
        columns[index] = _scale(unit, working[symbol]) or Scale()
    found = measure(
        formula.expression, {symbol: parse_unit(u) if u else None for symbol, u in working.items()}
    )
    is_column = formula.expression.root.role == "name"
    unit = next(iter(working.values())) if is_column else "" if found.unit is None else f"{found.unit:~C}"
    result: Scale | None = Scale()
    if target and found.unit is not None:
        goal = parse_unit(target)
        result = None if goal is None else scale_between(found.unit, goal)
    if result is None and not found.scaled:
        labels = ", ".join(map(table.label, columns))
        raise InputError(
            f"{table.source}, {labels}: {name} comes out in {unit}, which cannot be converted to the game's "
            f"{target}. Check the column and the game's units. If the file's unit is wrong: {remedy}"
        )
    if result is None:
        table.notes.append(f"The factor in the formula of {name} was taken to turn {unit} into {target}.")
    conversion = Conversion(columns, result or Scale(), target or ("" if found.scaled else unit))
    by_hand = _converts_by_hand(formula, conversion)
    if by_hand is None or (by_hand and not files_agree):
        raise InputError(
            f"{table.source}: the numbers in the formula of {name} may be a change of unit, which would then "
            f"be made twice. Leave them out, or keep the columns as they are: {remedy}"
        )
    if by_hand:
        table.notes.append(f"The formula of {name} changes the unit itself, so it was not converted again.")
        return Conversion(dict.fromkeys(columns, Scale()), unit=target)
    for symbol, index in formula.columns.items():
        if columns[index] != Scale():
            label = name if is_column else f"For {name}, {table.label(index)}"
            table.notes.append(f"{label} was converted from {written[symbol]} to {working[symbol]}.")
    if conversion.result != Scale():
        table.notes.append(f"{name} was converted from {unit} to {target}.")
    return conversion


def _scale(source: str, target: str) -> Scale | None:
    if source == target:
        return Scale()
    old, new = parse_unit(source), parse_unit(target)
    return None if old is None or new is None else scale_between(old, new)


def _common_unit(unit: str, spellings: list[str], preferred: str | None) -> str:
    """Of the units in use that measure the same thing, the nearest to SI, whatever the files' order."""
    if preferred and _scale(unit, preferred) is not None:
        return preferred
    family = {other: parse_unit(other) for other in spellings if _scale(unit, other) is not None}
    sizes = {other: 0.0 if parsed is None else distance_from_si(parsed) for other, parsed in family.items()}
    return min(sizes, key=sizes.__getitem__)


def _keeps_unit(formula: Formula) -> bool:
    """Whether it only adds and subtracts, so that equal units need no library to compare them."""
    return set(formula.expression.symbols("operation")) <= {"+", "-"} and not _needs_radians(formula)


def _needs_radians(formula: Formula) -> bool:
    symbols = {node.symbol for node in walk(formula.expression.root)} - formula.columns.keys()
    return not symbols.isdisjoint((*TAKES_RADIANS, "pi"))


def _converts_by_hand(formula: Formula, conversion: Conversion) -> bool | None:
    """Whether the formula's own numbers make the same change, as in ``0.001*x``. None if that is unclear."""
    names = list(formula.columns)
    factors = [
        conversion.columns[index].factor * conversion.result.factor for index in formula.columns.values()
    ]
    numbers = [float(number) for number in formula.expression.symbols("number")]
    if not numbers or all(factor == 1 for factor in factors):
        return False
    factor = next(factor for factor in factors if factor != 1)
    gains = slopes(formula.expression, names)
    own = [gain / other for gain, other in zip(gains, factors) if other != 1]
    if (
        any(abs(ratio - 1) < _SAME_FACTOR for ratio in (max(own), sum(own)))
        and abs(factor - 1) > _SAME_FACTOR
    ):
        return True
    # In wrap(q - 180), the 180 is in degrees, although q has become radians.
    turned = _needs_radians(formula) and any(scale != Scale() for scale in conversion.columns.values())
    nearer = 0 < sum(gains) < math.inf and abs(math.log(sum(gains) / factor)) < abs(math.log(sum(gains)))
    return None if nearer or (turned and max(numbers) > math.tau) else False
