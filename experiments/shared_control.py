"""The README's picture: a person and a robot move one load, and their costs are found from noisy sensors."""

from __future__ import annotations

import numpy as np

import isdg_opt as isdg
from experiments.common import options, panels


def main() -> None:
    run, game = options(__doc__), isdg.example_game("shared-control")
    starts = np.random.default_rng(0).normal([0.3, 0.0], [0.05, 0.3], (40, 2))
    data = isdg.simulate(
        game.system, game.gains or [], starts, 2.0, 0.02, seed=0, sensor_noise=([0.01, 0.04], 1.0)
    )
    result = isdg.identify(
        game.system, data, structure=isdg.Structure(diagonal=True), normalization="control"
    )
    figure, axes = panels(3, width=4.4, width_ratios=[1, 1, 1.3])
    figure.set_figheight(4.2)
    isdg.plot_trajectories(result, signal="hand_force", ax=axes[0])
    isdg.plot_solution_set(result.players[0], ["Q[position]", "Q[velocity]"], ax=axes[1])
    isdg.plot_intervals(result.players[0], ax=axes[2])
    run.figure("shared-control", figure)


if __name__ == "__main__":
    main()
