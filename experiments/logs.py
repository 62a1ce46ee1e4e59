"""Logs as they were recorded, for ``recordings``: two double pendulums (DFKI Underactuated Lab), a person who
tracks a target (Bonnen, Burge, Yates, Pillow and Cormack, 2015), and US monetary policy (statsmodels'
macrodata)."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.common import Run, kinds, listed


def pendulums(run: Run, folder: Path) -> None:
    rows = []
    for name in run.size(("acrobot", "pendubot"), ("pendubot",)):
        game = folder / name / "game.json"
        system, meta = isdg.load_game(game).system, json.loads(game.read_text())["meta"]
        truth = np.divide(meta["Q_true"], meta["R_true"])
        for column in run.size(("u - u_friction", "u", "u_measured"), ("u - u_friction",)):
            data = isdg.load_trajectories(game.with_name("recording.csv"), system, columns={"u": column})
            result = isdg.identify(
                system, data, structure=isdg.Structure(diagonal=True), normalization="control"
            )
            player, estimate = result.players[0], result.estimate
            assert estimate is not None
            row: dict[str, Any] = {"log": name, "control": column, "true Q": listed(truth, 5)}
            stated = player.cost is not None and not (result.voids_cost_of(player) or player.is_rejected())
            if player.cost is not None and stated:
                found = player.cost.Q.diagonal()
                row |= {"found Q": listed(found, 5), "largest error": np.abs(found / truth - 1).max()}
                low, high = (end.Q.diagonal() for end in player.intervals())
                row["truth inside"] = bool(np.allclose(np.clip(truth, low, high), truth, rtol=1e-7, atol=0))
            else:
                row |= {"found Q": "none stated"}
            row["gain error"] = np.abs(player.gain / meta["K_true"] - 1).max()
            rows.append(
                row | {"rows at a rail": sum(s.share for s in estimate.saturation), "doubts": kinds(result)}
            )
    caption = (
        "Hardware under an LQR with known weights, with a diagonal Q, R = 1 and no limit declared. Errors "
        "are relative, of the worst entry, and ranges have seven digits. u is the command with friction "
        "compensation, and u_measured the motor's own reading. The real plants differ from the design "
        "models, so these are the designers' costs, and the doubt about the plant is right."
    )
    run.table("pendulums", rows, caption)


def people(run: Run, folder: Path) -> None:
    tracking, economy = (
        isdg.load_game(folder / name / "game.json").system for name in ("tracking", "us_monetary")
    )
    structure = isdg.Structure(**json.loads((folder / "us_monetary/structure.json").read_text()))
    cases: list[tuple[str, isdg.System, dict[str, Any]]] = [
        ("tracking/blob11.csv", tracking, {}),
        ("tracking/blob29.csv", tracking, {}),
        ("us_monetary/1982_2007.csv", economy, {"structure": structure, "center": "mean"}),
    ]
    rows = []
    for name, system, options in run.size(cases, cases[:1]):
        result = isdg.identify(system, isdg.load_trajectories(folder / name, system), **options)
        player, estimate = result.players[0], result.estimate
        assert estimate is not None
        row = {"log": name, "method": estimate.method, "R²": estimate.r_squared[0][0]}
        row |= {"stable": result.instability is None, "doubts": kinds(result)}
        rows.append(
            row | {"cost stated": not result.voids_cost_of(player), "first doubt": result.doubts[0].text}
        )
    run.table("people", rows, "With the method auto and no delay. Neither data set has a known cost.")
