"""Reproduce the example of Günther, Handwerker, Thömmes, Varga and Hohmann. The printed values are theirs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from scipy.linalg import null_space

import isdg_opt as isdg
from experiments.common import COLORS, Run, entries, options, panels

GAINS = (1.3515, 1.2080)
KERNELS = np.array(
    [
        [[0.8392, 0.4614, 0.2880], [-0.4486, 0.2880, 0.8461]],
        [[-0.5730, 0.7501, 0.3302], [0.7571, 0.3302, 0.5637]],
    ]
)
COORDINATES = ((2.284, -0.186), (-0.154, 1.864))


def residuals(system: isdg.System, gains: Any, i: int, costs: Any) -> Any:
    """For each row (Q, R_i1, R_i2), the norm of the errors in player i's Riccati and gain equations."""
    K, B, C, D = np.ravel(gains), np.ravel(system.B), system.noise[0].C.item(), np.ravel(system.noise[0].D)
    F, G = system.A.item() - B @ K, C - D @ K
    weight = costs @ np.append(1, K**2)
    P = -weight / (2 * F + G**2)
    best = P * (B[i] + D[i] * (G + D[i] * K[i])) / (costs[:, 1 + i] + D[i] ** 2 * P)
    riccati = weight + P * (2 * F + G**2) - (costs[:, 1 + i] + D[i] ** 2 * P) * (best - K[i]) ** 2
    return np.hypot(riccati, best - K[i])


def admissible_samples(basis: Any, count: int, rng: np.random.Generator) -> Any:
    """As in the paper: coordinates uniform in [-5, 5], keeping the admissible costs."""
    costs = rng.uniform(-5, 5, (50 * count, 2)) @ basis
    return costs[(costs > 0).all(axis=1)][:count]


def main() -> None:
    run, game, rng = options(__doc__), isdg.example_game("paper"), np.random.default_rng(0)
    system, gains, truths = game.system, game.gains or [], [entries(cost) for cost in game.costs or []]
    data = isdg.simulate(system, gains, x0=[-1.0], duration=3.0, dt=0.01, trials=20, seed=0)
    result = isdg.identify(system, data, method="least-squares")
    rows: list[tuple[str, Any, Any]] = []
    bases, worst = [], []
    for i, player in enumerate(result.players):
        kernel = null_space(isdg.kernel_matrix(system, result.gains, i))
        # The printed vectors have four digits, so they are moved onto our kernel before use.
        bases.append(KERNELS[i] @ kernel @ kernel.T)
        alpha, beta = np.linalg.lstsq(bases[i].T, truths[i])[0]
        worst.append(residuals(system, gains, i, admissible_samples(bases[i], 1000, rng)))
        rows += [
            (f"equilibrium gain K{i + 1}", GAINS[i], gains[i].item()),
            (f"K{i + 1} estimated from 20 trials", GAINS[i], player.gain.item()),
            (f"error of that estimate of K{i + 1}", 0, abs(player.gain - gains[i]).item()),
            (f"dimension of ker M{i + 1}", 2, player.solution_set.dimension),
            (
                f"distance of the printed vectors from ker M{i + 1}",
                "rounded to 5e-05",
                np.abs(bases[i] - KERNELS[i]).max(),
            ),
            (f"α{i + 1} of the true cost", COORDINATES[i][0], alpha),
            (f"β{i + 1} of the true cost", COORDINATES[i][1], beta),
        ]
    at_truth = np.hypot(*(residuals(system, gains, i, truths[i][None]).item() for i in range(2)))
    rows.append(("residual of the true costs", 1.06e-12, at_truth))
    pairs = np.hypot(worst[0][:, None], worst[1])
    rows.append(
        (f"largest residual over {pairs.shape[0]} × {pairs.shape[1]} sampled pairs", 2.47e-12, pairs.max())
    )
    caption = (
        "The residual is the norm of the errors in both players' Riccati and gain equations at K*. The "
        "paper does not say how it combines them, so only the orders of magnitude compare."
    )
    run.table("paper", [dict(zip(("quantity", "paper", "ours"), row)) for row in rows], caption, digits=5)
    kernel_planes(run, result, bases, truths)
    trajectories(run, game, result, data)


def kernel_planes(run: Run, result: isdg.Result, bases: Any, truths: Any) -> None:
    figure = Figure(figsize=(9, 4.6))
    for i, player in enumerate(result.players):
        ax: Any = figure.add_subplot(1, 2, i + 1, projection="3d", computed_zorder=False)
        plane = 5 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) @ bases[i]
        ends = np.array([entries(vertex) for vertex in player.solution_set.vertices()])
        rays = np.linspace(ends[0], ends[1], 200)
        rim = 5 * rays / np.abs(rays @ bases[i].T).max(axis=1, keepdims=True)
        ax.add_collection3d(Poly3DCollection([plane], facecolor=COLORS[0], alpha=0.3, label="kernel"))
        ax.add_collection3d(
            Poly3DCollection([np.vstack([np.zeros(3), rim])], facecolor=COLORS[1], label="admissible")
        )
        ax.scatter(*truths[i], color="gold", edgecolor="black", s=50, label="true cost", zorder=5)
        ax.set(xlim=(-6, 6), ylim=(-6, 6), zlim=(-6, 6), title=player.name)
        ax.set(xlabel=f"$Q_{i + 1}$", ylabel=f"$R_{{{i + 1}1}}$", zlabel=f"$R_{{{i + 1}2}}$")
        ax.view_init(24, (-65, -110)[i])
    figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncols=3)
    figure.subplots_adjust(left=0.02, right=0.94, bottom=0.14, top=0.94)
    run.figure("paper-kernels", figure)


def trajectories(run: Run, game: isdg.Game, result: isdg.Result, data: isdg.Trajectories) -> None:
    """The identified costs are solved afresh, and their gains run on the same noise paths."""
    gains = isdg.solve_nash(game.system, [player.cost for player in result.players if player.cost]).gains
    again = isdg.simulate(game.system, gains, x0=[-1.0], duration=3.0, dt=0.01, trials=20, seed=0)
    figure, axes = panels(3, width=3.4)
    for recording, label, color, style in (
        (data, "true costs", COLORS[0], "-"),
        (again, "identified costs", COLORS[1], "--"),
    ):
        for ax, signal, name in zip(axes, (recording.x, *recording.u), ("$x$", "$u_1$", "$u_2$")):
            mean, spread = signal[..., 0].mean(axis=0), 2 * signal[..., 0].std(axis=0, ddof=1)
            ax.plot(recording.t, mean, style, color=color, label=label)
            ax.fill_between(recording.t, mean - spread, mean + spread, color=color, alpha=0.15)
            ax.set(xlabel="time", ylabel=name)
    axes[0].legend(title="mean ± 2σ of 20 trials")
    run.figure("paper-trajectories", figure)


if __name__ == "__main__":
    main()
