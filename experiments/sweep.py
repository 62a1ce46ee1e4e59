"""Statuses, bounds, samples and tolerance intervals on badly scaled games with a planted cost."""

from __future__ import annotations

from itertools import product

import numpy as np

import isdg_opt as isdg
from experiments.common import entries, options, quietly, unit_trace
from experiments.planted import FAMILIES, Planted, planted
from isdg_opt.results.player import PlayerResult
from isdg_opt.uncertainty.intervals import Intervals

MISS = 1e-6
"""A bound counts as missed if a cost at unit trace lies this far outside it."""

FAULTS = ("wrong status", "missed bound", "stray sample", "error")
COUNTS = (*FAULTS, "undecided", "tolerance unknown", "widened")


def examine(game: Planted) -> list[str]:
    """Which of ``COUNTS`` apply to this game."""
    try:
        with quietly():
            player = game.identify()
            found = _exact(game, player) if game.tolerance is None else _rounded(game, player)
    except isdg.IsdgError:
        return ["error"]
    return [name for name, applies in found.items() if applies]


def _exact(game: Planted, player: PlayerResult) -> dict[str, bool]:
    if player.status in ("undecided", "infeasible") or player.cost is None:
        return {"undecided": player.status == "undecided", "wrong status": player.status == "infeasible"}
    cone = player.solution_set
    members = [*cone.sample(4, seed=0), cone.representative("analytic")]
    return {
        "wrong status": not (player.certificate and player.certificate.verify()),
        "missed bound": _misses(player.intervals(), [game.cost, player.cost, *members]),
        "stray sample": not all(map(cone.contains, members)),
        "widened": bool(player.intervals().note),
    }


def _rounded(game: Planted, player: PlayerResult) -> dict[str, bool]:
    """The printed digits may truly be infeasible, so the verdict that counts is ``within_tolerance``."""
    return {
        "wrong status": player.within_tolerance is False,
        "undecided": player.status == "undecided",
        "tolerance unknown": player.within_tolerance is None,
        "missed bound": not player.has_intervals or _misses(player.intervals(), [game.cost]),
    }


def _misses(intervals: Intervals, costs: list[isdg.Cost]) -> bool:
    low, high, values = (
        entries(intervals.low),
        entries(intervals.high),
        np.array(list(map(unit_trace, costs))),
    )
    return not ((low - MISS <= values) & (values <= high + MISS)).all()


def measure(item: tuple[str, int], rng: np.random.Generator) -> list[str]:
    return examine(planted(*item))


def main() -> None:
    run = options(__doc__)
    seeds = range(run.seed, run.seed + run.size(150, 1))
    items = list(product(FAMILIES, seeds))
    found = dict(zip(items, run.tasks(measure, items, "Planted games")))
    rows = []
    for family in (*FAMILIES, "all"):
        games = [names for (kind, _), names in found.items() if family in (kind, "all")]
        counts = {name: sum(name in names for names in games) for name in COUNTS}
        rows.append({"family": family, "games": len(games), **counts})
    caption = (
        "Games with 2 to 5 states and a planted cost: holds of 0.1 s to 0.1 ms, inputs, players and modes as "
        "weak as 1e-6, weights spread over up to 1e8, poles over up to 1e6, and gains rounded to 2 to 6 "
        f"digits. A bound is missed if the planted cost, the reported one or a sample lies {MISS:g} outside "
        "it at unit trace. Widened bounds are those that round-off in the gain makes visibly wider."
    )
    run.table("sweep", rows, caption)
    for item, names in found.items():
        if set(names) - {"widened"}:
            print(f"planted{item}: {', '.join(names)}")


if __name__ == "__main__":
    main()
