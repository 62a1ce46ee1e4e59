"""The commands that look ahead from a result file: ``rank`` and ``predict``."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

import isdg_opt as isdg
from isdg_opt.cli import arguments
from isdg_opt.cli.output import JsonOption, check_outputs, deliver

ResultArgument = Annotated[str, Argument(metavar="RESULT.json", help="Written by identify --json.")]


def rank(
    result: ResultArgument,
    candidates: Annotated[
        list[str], Argument(metavar="GAME...", help="The conditions that could be recorded next.")
    ],
    precision: Annotated[float, Option(help="The relative error expected in the new gains.")] = 0.01,
    samples: Annotated[int, Option(help="How many possible truths to try.")] = 10,
    seed: int = 0,
    json: JsonOption = None,
) -> None:
    """Rank candidate experiments by the ambiguity that each is expected to remove.

    \b
    Example:
      isdg-opt rank result.json heavier.json slippery.json
    """
    check_outputs([json], [result, *candidates])
    systems = {path: isdg.load_game(path).system for path in candidates}
    table = isdg.rank_experiments(
        isdg.load_result(result), systems, precision=precision, samples=samples, seed=seed
    )
    deliver(table, json, {"note": table.caption, "candidates": list(table)})


def predict(
    result: ResultArgument,
    game: Annotated[str, Argument(metavar="GAME", help="The changed plant.")],
    x0: Annotated[
        str | None, Option(metavar="X1,X2,..", help="For the expected costs. By default, unit covariance.")
    ] = None,
    samples: int = 100,
    seed: int = 0,
    json: JsonOption = None,
) -> None:
    """Sample the equilibria of a changed plant over all consistent costs.

    \b
    Example:
      isdg-opt predict result.json heavier.json
    """
    check_outputs([json], [result, game])
    start = None if x0 is None else [arguments.numbers(x0, "--x0")]
    found = isdg.predict(
        isdg.load_result(result), isdg.load_game(game).system, samples=samples, seed=seed, x0=start
    )
    table = found.table()
    deliver(table, json, {"note": table.caption, "predictions": list(table)})
