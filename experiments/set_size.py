"""How the solution set's dimension and width change with the states, the players and the structure."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.common import COLORS, DIAGONAL, entries, mean_and_error, options, panels

STRUCTURES = {
    "full": isdg.Structure(),
    "full, no cross weights": isdg.Structure(cross_weights=False),
    "diagonal": isdg.Structure(diagonal=True),
    "diagonal, no cross weights": DIAGONAL,
}


def measure(item: tuple[int, int, int], rng: np.random.Generator) -> dict[str, Any]:
    states, players, seed = item
    try:
        game = isdg.random_game(states, [1] * players, seed=seed, diagonal=True, cross_weights=False)
    except isdg.ConvergenceError:  # A small random plant may not be stabilisable.
        return measure((states, players, seed + 1000), rng)
    found = {}
    for name, structure in STRUCTURES.items():
        cone = (
            isdg.identify(game.system, gains=game.gains, structure=structure, players=[0])
            .players[0]
            .solution_set
        )
        low, high = map(entries, cone.bounds())
        found[name] = cone.dimension, float((high - low).max())
    return found


def main() -> None:
    run = options(__doc__)
    sizes, counts, games = run.size((1, 2, 3, 4, 6, 8, 12), (1, 3)), (1, 2, 4), run.size(10, 2)
    items = list(product(sizes, counts, range(games)))
    found = dict(zip(items, run.tasks(measure, items, "Sets")))
    rows = []
    for states, players, name in product(sizes, counts, STRUCTURES):
        dimensions, widths = zip(*(found[states, players, seed][name] for seed in range(games)))
        row = {"states": states, "players": players, "structure": name, "dimension": np.mean(dimensions)}
        rows.append(row | mean_and_error("width", widths))
    caption = (
        f"The first player's set, in means over {games} random games with one input a player and diagonal "
        "true costs. The dimension counts scale. The width is the largest range of any entry at unit trace."
    )
    run.table("set-size", rows, caption)
    figure, axes = panels(len(counts), 2, width=3.4, sharex=True, sharey="row")
    for (k, players), (name, color, marker) in product(enumerate(counts), zip(STRUCTURES, COLORS, "osD.")):
        mine = [row for row in rows if (row["players"], row["structure"]) == (players, name)]
        axes[k].semilogy(sizes, [row["dimension"] for row in mine], marker=marker, color=color, label=name)
        axes[len(counts) + k].plot(sizes, [row["width"] for row in mine], marker=marker, color=color)
        axes[k].set_title(f"{players} player{'s' * (players > 1)}")
        axes[len(counts) + k].set_xlabel("states")
    axes[0].set_ylabel("dimension of the cone")
    axes[len(counts)].set_ylabel("largest width at unit trace")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    run.figure("set-size", figure)


if __name__ == "__main__":
    main()
