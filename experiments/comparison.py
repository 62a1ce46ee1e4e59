"""Inverse methods on the same noisy recordings, with the true plant and with a slightly wrong one."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.common import COLORS, DIAGONAL, hardware, options, panels
from isdg_opt.studies.methods import METHODS

COLUMNS = ("gain error", "cost error", "usable", "coverage", "seconds")
STYLES = {
    "paper": (COLORS[1], "^", "-"),
    "deterministic": (COLORS[2], "s", "-"),
    "residual-fit": (COLORS[3], "D", "-"),
    "bilevel": (COLORS[4], "v", "-"),
    "ours": (COLORS[0], "o", "-"),
    "paper-wrong-plant": (COLORS[1], "x", ":"),
    "ours-wrong-plant": (COLORS[0], "x", ":"),
    "fitted-plant": ("black", "*", "--"),
}
"""Each method's colour, marker and line."""

PLANTS = (
    "The last three methods are given B and D for a mass that is 8% too large. fitted-plant fits that mass "
    "and the size of the noise."
)


def main() -> None:
    run = options(__doc__)
    pinned: dict[str, Any] = {"seed": 0, "diagonal": True, "cross_weights": False}
    studies = {
        "point": (isdg.random_game(2, (2, 2), noise=0.6, **pinned), DIAGONAL),
        "weak-noise": (isdg.random_game(3, (1, 1), noise=0.05, **pinned), DIAGONAL),
        "set": (isdg.example_game("paper"), isdg.Structure()),
    }
    about = {
        "point": "Two states, two inputs a player, strong multiplicative noise, and diagonal costs.",
        "weak-noise": "Three states, one input a player, almost no multiplicative noise, and diagonal costs.",
        "set": "The paper's game. The cost error only shows where in the identified set a method lands.",
    }
    levels, sizes = run.size((0.001, 0.01, 0.1, 0.3), (0.01,)), run.size((10, 200), (20,))
    for name in run.size(studies, ["set"]):
        game, structure = studies[name]
        table = isdg.compare_methods(
            game,
            structure,
            noise_levels=levels,
            trials=sizes,
            runs=run.size(30, 2),
            methods=tuple(METHODS),
            duration=1.98,
            dt=0.02,
            seed=run.seed,
            workers=run.workers,
            checkpoint=run.checkpoint,
        )
        run.table(
            f"comparison-{name}", table, f"{about[name]} {PLANTS} {table.caption} Times are on {hardware()}."
        )
        figure, axes = panels(len(COLUMNS), len(sizes), width=2.7, sharex=True, sharey="col")
        methods = list(dict.fromkeys(table["method"]))
        for ax, (size, column) in zip(axes, product(sizes, COLUMNS)):
            for k, method in enumerate(methods):
                rows = [row for row in table if (row["method"], row["trials"]) == (method, size)]
                values, errors = (
                    np.array([row.get(key) for row in rows], float) for key in (column, f"{column} ±")
                )
                shifted = np.array(levels) * 1.06 ** (k - 3.5)
                color, marker, line = STYLES[method]
                ax.errorbar(
                    shifted,
                    values,
                    np.nan_to_num(errors),
                    color=color,
                    marker=marker,
                    ls=line,
                    ms=4,
                    label=method,
                )
            shares = column in ("usable", "coverage")
            ax.set(xscale="log", yscale="linear" if shares else "log", title=f"{column}, {size} trials")
            if shares:
                ax.set_ylim(-0.05, 1.05)
        for ax in axes[-len(COLUMNS) :]:
            ax.set_xlabel("sensor noise")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        run.figure(f"comparison-{name}", figure)


if __name__ == "__main__":
    main()
