"""Measured data: the logs in ``logs``, a steer-by-wire bicycle (TU Delft Bicycle Lab), and three drivers
(the JRC's Open ACC Database)."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

import isdg_opt as isdg
from experiments import logs
from experiments.common import COLORS, Run, kinds, listed, options, panels, quietly, reference
from isdg_opt.uncertainty.nash_test import NashTest, p_text


def p_value(test: NashTest | None) -> str | None:
    if test is None or not test.testable:
        return None if test is None else "untestable"
    return p_text(test.p_value).removeprefix("p ").removeprefix("= ")


def bicycle(run: Run, folder: Path) -> None:
    rows = []
    for path in sorted(folder.glob(run.size("v*.json", "v3.0.json"))):
        system = isdg.load_game(path).system
        data = isdg.load_trajectories(path.with_suffix(".csv"), system)
        firmware = np.ravel(json.loads(path.read_text())["meta"]["K_firmware"])
        for method in ("least-squares", "auto"):
            result = isdg.identify(system, data, method)
            player, estimate = result.players[0], result.estimate
            assert estimate is not None
            row = {"speed (m/s)": float(path.stem[1:]), "method": method, "firmware": firmware[2]}
            row |= {"lean rate gain": player.gain[0, 2], "±": estimate.standard_errors[0][0, 2]}
            row |= {"other gains": listed(player.gain[0, [0, 1, 3]]), "R²": estimate.r_squared[0][0]}
            row |= {
                "model misfit": estimate.model_agreement.misfit,
                "status": player.status,
                "p": p_value(result.test),
                "doubts": kinds(result),
            }
            if player.cost is not None:
                row |= {
                    "diag Q": listed(player.cost.Q.diagonal()),
                    "R": player.cost.R[0].item(),
                    "gain gap": player.gain_gap,
                }
                row["unweighted gap"] = isdg.identify(system, gains=result.gains).players[0].gain_gap
            rows.append(row)
    caption = (
        "States: lean, steer, lean rate, steer rate; the firmware's other gains are 0. p tests optimality "
        "under any cost. Q and R are the nearest cost at unit trace, weighted by the gains' covariance, "
        "and the gap is its best response's relative distance. The unweighted gap is the least one found "
        "for any cost. All of it assumes the model, whose misfit is the relative error of the predicted "
        "change of state. With a doubt, p is no finding. Undecided means that the estimated loop is unstable."
    )
    run.table("bicycle", rows, caption)
    figure, (ax,) = panels(1, width=5.5)
    speeds = [row["speed (m/s)"] for row in rows[::2]]
    ax.plot(speeds, [row["firmware"] for row in rows[::2]], color="black", label="firmware")
    for k, method in enumerate(("least-squares", "auto")):
        gains, errors = (np.array([row[key] for row in rows[k::2]]) for key in ("lean rate gain", "±"))
        ax.errorbar(
            np.add(speeds, 0.06 * k - 0.03), gains, 2 * errors, fmt="os"[k], color=COLORS[k], label=method
        )
    ax.set(xlabel="speed (m/s)", ylabel="gain on the lean rate (N m s)", ylim=(-14, 2))
    ax.legend(title="± 2 standard errors")
    run.figure("bicycle", figure)


def platoon(run: Run, folder: Path) -> None:
    system, rows = isdg.load_game(folder / "platoon.json").system, []
    for path in sorted(folder.glob(run.size("humans_*.csv", "humans_part22.csv"))):
        for method in run.size(("least-squares", "auto"), ("least-squares",)):
            result = isdg.identify(system, isdg.load_trajectories(path, system), method, stabilize=True)
            estimate, unstable = result.estimate, result.instability
            assert estimate is not None
            for i, player in enumerate(result.players):
                clear = np.abs(estimate.gains[i]) > 2 * estimate.standard_errors[i]
                row = {"run": path.stem, "method": method, "driver": i + 1, "R²": estimate.r_squared[i][0]}
                row |= {"gains beyond 2 errors": f"{clear.sum()} of {clear.size}"}
                row |= {"loop": f"unstable, {p_text(unstable.p_value or 0)}" if unstable else "stable"}
                row |= {"status": player.status, "p": p_value(player.test), "doubts": kinds(result)}
                if player.has_intervals:
                    found = player.intervals(entries=[("Q", a, a) for a in range(5)] + [("R", i, 0, 0)])
                    widths = found.ends[:, 1] - found.ends[:, 0]
                    row |= {"median width": np.median(widths), "least width": widths.min()}
                rows.append(row)
    caption = (
        "Where the estimated loop is unstable, the rest is about the nearest stabilising gains. The widths "
        "are those of the 95% intervals for the diagonal of Q and the driver's own R at unit trace, where "
        "1 says nothing."
    )
    run.table("platoon", rows, caption)


def main() -> None:
    run = options(__doc__)
    with quietly():
        if folder := reference("logs"):
            logs.pendulums(run, folder)
            logs.people(run, folder)
        if folder := reference("recordings"):
            bicycle(run, folder / "bicycle")
            platoon(run, folder / "platoon")


if __name__ == "__main__":
    main()
