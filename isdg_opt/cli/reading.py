"""The options that say how to read a recording, for every command that reads one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

from typer import Option

from isdg_opt.cli import arguments

if TYPE_CHECKING:
    from isdg_opt.io.recordings.columns.request import Reading
else:
    Reading = dict  # The real type would import NumPy, and help must be instant.

__all__ = ["Reading", "flag", "with_reading"]


def _reading(
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME=COLUMN", help="Where a signal is, or arithmetic such as 'u=u - f'. Repeatable."),
    ] = None,
    where: Annotated[
        str | None, Option(metavar="CONDITION", help="Keep only these rows, as in 'mode == 2'.")
    ] = None,
    unit: Annotated[
        list[str] | None,
        Option(metavar="NAME=UNIT", help="A signal's or the clock's unit in the file. Repeatable."),
    ] = None,
    unrecorded: Annotated[
        list[str] | None,
        Option(metavar="PLAYER", help="A player whose controls were not recorded. Repeatable."),
    ] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet.")] = None,
    window: Annotated[
        str | None, Option(metavar="START:STOP", help="Keep these seconds of each trial.")
    ] = None,
    dt: Annotated[float | None, Option(help="The sampling step, for a file with no clock.")] = None,
    encoding: Annotated[str | None, Option(help="A text file's code page, such as cp1251.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, where it is ambiguous.")] = None,
    delimiter: Annotated[str | None, Option(help="The column separator, where it is ambiguous.")] = None,
) -> Reading:
    """The reading flags that the user gave, as keywords. ``with_reading`` copies this signature."""
    columns = arguments.assignments(column or [], "--column", "NAME=COLUMN")
    options = Reading(
        columns={name: arguments.name_or_number(text) for name, text in columns.items()} or None,
        where=where,
        units=arguments.assignments(unit or [], "--unit", "NAME=UNIT") or None,
        unrecorded=unrecorded or None,
        sheet=sheet,
        window=arguments.window(window),
        dt=dt,
        encoding=encoding,
        decimal=decimal,
        delimiter=delimiter,
    )
    return {name: value for name, value in options.items() if value is not None}  # type: ignore[return-value]


def with_reading(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading options, in the place of its parameter ``reading``.

    That parameter receives those that the user gave, as keyword arguments for ``load_trajectories``.
    """
    options = inspect.signature(_reading, eval_str=True).parameters
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, own in inspect.signature(command, eval_str=True).parameters.items()
        for parameter in (options.values() if name == "reading" else [own])
    ]

    @functools.wraps(command)
    def run(**given: object) -> None:
        reading = _reading(**{name: given.pop(name) for name in options})  # type: ignore[arg-type]
        command(**given, reading=reading)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def flag(option: str) -> str:
    """The flag of one of ``load_trajectories``'s options: ``--column`` for ``columns``."""
    return f"--{option.removesuffix('s')}"
