"""The gain estimators' error under sensor noise, as the trials grow."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from experiments.common import COLORS, mean_and_error, options, panels, record
from experiments.games import POINT_IDENTIFIED, SET_IDENTIFIED, study_game
from isdg_opt.estimation.gains import estimate_quietly

GAMES = (*SET_IDENTIFIED, *POINT_IDENTIFIED)
METHODS = ("auto", "least-squares", "instrumental-variables", "total-least-squares")


def errors(item: tuple[str, int], rng: np.random.Generator) -> list[float]:
    game = study_game(item[0])[0]
    data, K = record(game, item[1], 0.1, rng), np.vstack(game.gains or [])
    found = [
        np.vstack(estimate_quietly(game.system, data, method, check_plant=False).gains) for method in METHODS
    ]
    return [float(np.linalg.norm(gains - K) / np.linalg.norm(K)) for gains in found]


def main() -> None:
    run = options(__doc__)
    sizes, runs = run.size((12, 50, 200, 800), (50, 200)), run.size(100, 2)
    items = [item for item in product(GAMES, sizes) for _ in range(runs)]
    found = np.reshape(run.tasks(errors, items, "Gain errors"), (len(GAMES), len(sizes), runs, len(METHODS)))
    rows, ratios = [], []
    figure, axes = panels(4, 2, width=3.0, sharey=True)
    axes[-1].set_axis_off()
    for name, game_errors, ax in zip(GAMES, found, axes):
        for size, values in zip(sizes, game_errors):
            row: dict[str, Any] = {"game": name, "trials": size}
            rows.append(
                row | {k: v for m, one in zip(METHODS, values.T) for k, v in mean_and_error(m, one).items()}
            )
        means, spread = game_errors.mean(axis=1), game_errors.std(axis=1, ddof=1) / np.sqrt(runs)
        for k, method in enumerate(METHODS):
            ax.errorbar(
                sizes,
                means[:, k],
                2 * spread[:, k],
                color=COLORS[k],
                fmt=("o-", "s-", "^--", "x:")[k],
                label=method,
            )
        ax.set(xscale="log", yscale="log", xlabel="trials", title=name)
        at, logs = sizes.index(200), np.log(sizes) - np.log(sizes).mean()
        ratio, weights = means[at, 0] / means[at, 1], logs / (logs @ logs)
        ratios.append(
            {"game": name, "auto over least squares": ratio, "ratio ±": spread[at, 0] / means[at, 1]}
            | {"worst over the better": (means[:, 0] / means[:, 1:3].min(axis=1)).max()}
            | {
                "exponent": weights @ np.log(means[:, 0]),
                "exponent ±": np.linalg.norm(weights * spread[:, 0] / means[:, 0]),
            }
        )
    axes[0].set_ylabel("relative gain error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    run.figure("gain-error", figure)
    caption = (
        f"Relative Frobenius error, in means over {runs} runs with Monte Carlo standard errors. Sensor "
        "noise is 0.1 on every state and control, which is just what total least squares assumes. Trials "
        "start from standard normal states, and have 100 samples 0.02 apart, or 40 steps in discrete time."
    )
    run.table("gain-error", rows, caption)
    caption = (
        "auto's mean error over that of least squares at 200 trials; its worst ratio, at any number of "
        "trials, to the better of least squares and instruments; and the power of the trials with which it "
        "falls."
    )
    run.table("gain-error-ratios", ratios, caption)


if __name__ == "__main__":
    main()
