"""Do the intervals cover, are they tight, and does the Nash test hold its level?"""

from __future__ import annotations

from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.common import (
    COLORS,
    Run,
    entries,
    mean_and_error,
    options,
    panels,
    quietly,
    record,
    unit_trace,
)
from experiments.games import POINT_IDENTIFIED, SET_IDENTIFIED, study_game

NOISE = 0.1


def trial(item: tuple[str, int], rng: np.random.Generator) -> dict[str, Any]:
    """A run without an answer covers nothing, and counts as a rejection."""
    game, structure = study_game(item[0])
    with quietly():
        result = isdg.identify(game.system, record(game, item[1], NOISE, rng), structure=structure)
        if result.test is None:
            return {"rejected": True}
        ends = [[entries(w) for w in (*player.intervals(), player.cost) if w] for player in result.players]
    return {"rejected": result.test.rejects(), "ends": np.hstack(ends).tolist()}


def coverage(run: Run) -> None:
    runs = run.size(500, 3)
    cells = [(name, 200) for name in (*POINT_IDENTIFIED, *SET_IDENTIFIED)] + [
        (POINT_IDENTIFIED[0], 30),
        ("paper", 30),
        ("cross weights truly zero", 30),
    ]
    found = run.tasks(trial, [cell for cell in cells for _ in range(runs)], "Coverage")
    rows, totals = [], []
    for k, (name, trials) in enumerate(cells):
        (game, structure), mine = study_game(name), found[k * runs : (k + 1) * runs]
        truth = np.concatenate([unit_trace(cost) for cost in game.costs or []])
        low, high, cost = np.array(
            [one.get("ends", np.full((3, len(truth)), np.nan)) for one in mine]
        ).swapaxes(0, 1)
        exact = isdg.identify(game.system, gains=game.gains, structure=structure)
        labels = [(player.name, entry) for player in exact.players for entry in player.entries]
        free = np.nanmax(high - low, axis=0) > 0
        covered = ((low <= truth) & (truth <= high))[:, free]
        widths = np.nanmean(high - low, axis=0)[free]
        ratios = widths / (3.92 * np.nanstd(cost, axis=0, ddof=1)[free])
        pinned = name in POINT_IDENTIFIED
        where = {"game": name, "trials": trials, "identified": "point" if pinned else "set"}
        for (player, entry), hits, width, ratio in zip(labels, covered.T, widths, ratios, strict=True):
            row = where | {"player": player, "entry": entry} | mean_and_error("coverage", hits)
            rows.append(row | {"width": width, "width ratio": ratio if pinned else None})
        worst = mean_and_error("least coverage", covered[:, covered.mean(axis=0).argmin()])
        rejections = mean_and_error("false rejections", [one["rejected"] for one in mine])
        totals.append(where | worst | {"largest width ratio": ratios.max() if pinned else None} | rejections)
    method = (
        f"{runs} runs a game at sensor noise {NOISE}, with Monte Carlo standard errors. The width ratio is "
        "the mean width over 3.92 standard deviations of the estimate, and is itself uncertain by "
        f"{100 / np.sqrt(2 * runs):.0f}%."
    )
    run.table("coverage-entries", rows, f"95% intervals for the entries at unit trace. {method}")
    run.table("coverage", totals, f"The worst entry of any player. Rejections are at the 5% level. {method}")


def rejects(item: tuple[str, float], rng: np.random.Generator) -> bool:
    """The first player's gain moves by a given share of its size, in a direction drawn anew for each run."""
    game, structure = study_game(item[0])
    own, *others = game.gains or []
    change = rng.standard_normal(own.shape)
    gains = [own + item[1] * np.linalg.norm(own) / np.linalg.norm(change) * change, *others]
    with quietly():
        test = isdg.identify(game.system, record(game, 200, NOISE, rng, gains), structure=structure).test
    return test is None or test.rejects()


def power(run: Run) -> None:
    runs, shares = run.size(100, 3), run.size((0.005, 0.01, 0.02, 0.05, 0.1, 0.2), (0.01, 0.2))
    cells = [(name, share) for name in (*POINT_IDENTIFIED, "full, 2 states") for share in shares]
    found = np.reshape(run.tasks(rejects, [cell for cell in cells for _ in range(runs)], "Power"), (-1, runs))
    rows = [
        {"game": name, "detuning": share} | mean_and_error("power", one)
        for (name, share), one in zip(cells, found)
    ]
    caption = (
        f"The share of {runs} runs rejected at the 5% level, with 200 trials at sensor noise {NOISE}, when "
        "the first player's gain is moved by this share of its size in a random direction. Under a full Q, "
        "nearby gains are equilibria of other costs, so there is nothing to reject."
    )
    run.table("power", rows, caption)
    figure, (ax,) = panels(1, width=5.5)
    for k, color in zip(range(0, len(rows), len(shares)), COLORS):
        values, errors = ([row[key] for row in rows[k : k + len(shares)]] for key in ("power", "power ±"))
        ax.errorbar(shares, values, 2 * np.array(errors), color=color, marker="o", label=cells[k][0])
    ax.axhline(0.05, color="grey", linestyle=":")
    ax.set(xscale="log", xlabel="relative detuning of one player's gain", ylabel="share rejected at 5%")
    ax.legend()
    run.figure("power", figure)


if __name__ == "__main__":
    chosen = options(__doc__)
    coverage(chosen)
    power(chosen)
