"""Time ours beside the literal script and PyDiffGame, each job in its own process, and check every answer."""

from __future__ import annotations

import importlib.util
import json
import subprocess
import sys
from typing import Any

import numpy as np

from experiments.common import COLORS, ROOT, Run, hardware, options, panels

NAMES = {
    "auto": "ours",
    "scs": "ours, always by SCS",
    "clarabel": "ours, always by Clarabel",
    "literal": "literal script",
}


class Bench:
    """Runs each job once or, if it is short, three times and keeps the median."""

    def __init__(self, run: Run) -> None:
        self.run, self.rows = run, list[dict[str, Any]]()

    def time(self, work: str, job: str, who: str, *arguments: Any, name: str = "") -> dict[str, Any]:
        command = [sys.executable, "-m", "experiments.timings", json.dumps([job, who, *arguments])]
        found: list[dict[str, Any]] = []
        while not found or (len(found) < self.run.size(3, 1) and found[0].get("seconds", np.inf) < 3):
            found.append(
                json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
            )
        median = sorted(found, key=lambda one: one.get("seconds", np.inf))[len(found) // 2]
        limit = 0.05 if job == "gains" else 1e-6
        if who != "literal" and not median["error"] <= limit:
            raise SystemExit(f"{work}: our answer is off by {median['error']:.1e}.")
        self.rows.append({"work": work, "by": name or NAMES[who], **median})
        return median

    def identify(self, who: str, n: int, inputs: Any = (2, 2), noise: float = 0.3) -> dict[str, Any]:
        work = f"identify, n = {n}, inputs {list(inputs)}, noise {noise}"
        return self.time(work, "identify", who, n, inputs, noise, self.run.size(100, 3) if n <= 6 else 1)


def main() -> None:
    run = options(__doc__)
    bench, targets = Bench(run), []

    def target(work: str, wanted: str, measured: str, met: Any) -> None:
        targets.append({"work": work, "target": wanted, "measured": measured, "met": bool(met)})

    small, middle, large, huge = run.size((4, 50, 100, 200), (4, 8, 12, 22))
    sizes = run.size((2, small, 6, 10, 20, middle, large, huge), (small, middle, large, huge))
    ours = {n: bench.identify("auto", n) for n in sizes}
    plain = {n: bench.identify("literal", n) for n in run.size(sizes[:-1], (small, large))}
    forced = {n: bench.identify("clarabel" if n <= 20 else "scs", n) for n in run.size(sizes, (small,))}

    def faster(n: int) -> float:
        return float(plain[n]["seconds"] / ours[n]["seconds"])

    measured = f"{faster(large):.0f} times, {ours[large]['MB']:.0f} MB"
    target(
        f"identify, n = {large}",
        "10 times faster, under 600 MB",
        measured,
        faster(large) >= 10 and ours[large]["MB"] < 600,
    )
    seconds, memory, limit = ours[huge]["seconds"], ours[huge]["MB"], plain[large]["seconds"]
    wanted = f"under 2 GB and the literal script's {limit:.3g} s at n = {large}"
    target(
        f"identify, n = {huge}",
        wanted,
        f"{seconds:.3g} s, {memory:.0f} MB",
        memory < 2000 and seconds < limit,
    )
    exponent = np.log(seconds / ours[middle]["seconds"]) / np.log(huge / middle)
    target(f"growth from n = {middle} to {huge}", "exponent at most 4.3", f"{exponent:.2f}", exponent <= 4.3)
    least = min(faster(n) for n in plain if n <= 6)
    target("repeated identify, n ≤ 6", "3 times faster", f"at least {least:.1f} times", least >= 3)

    n = run.size(10, 3)
    mine, fresh = (bench.time(f"bounds, n = {n}", "bounds", who, n)["seconds"] for who in ("auto", "literal"))
    target(
        f"bounds of all entries, n = {n}", "5 times faster", f"{fresh / mine:.1f} times", fresh >= 5 * mine
    )
    share = bench.time(f"verify, n = {large}", "verify", "auto", large)["seconds"] / ours[large]["seconds"]
    target(
        f"exact verification, n = {large}", "no slower than identify", f"{share:.2f} of its time", share <= 1
    )

    samples = run.size(10_000_000, 100_000)
    tenth, full = (
        bench.time(f"gains, {size:,} samples, n = 10", "gains", "auto", size, size // 1000)
        for size in (samples // 10, samples)
    )
    exponent = np.log10(full["seconds"] / tenth["seconds"])
    measured = f"exponent {exponent:.2f}, {full['MB']:.0f} MB"
    target(
        f"gains from {samples:,} samples",
        "linear time, under 200 MB",
        measured,
        exponent < 1.1 and full["MB"] < 200,
    )

    for n, games in run.size(((20, 3), (50, 1)), ((4, 1),)):
        work = f"solve_nash without noise, n = {n}"
        mine = bench.time(work, "nash", "auto", n, games)["seconds"]
        if importlib.util.find_spec("PyDiffGame") is None:
            print('PyDiffGame is not compared: pip install ".[benchmark]".')
        elif peer := bench.time(work, "nash", "literal", n, games, name="PyDiffGame").get("seconds"):
            target(work, "5 times faster than PyDiffGame", f"{peer / mine:.0f} times", peer >= 5 * mine)

    for inputs, noise in run.size(
        (((2,), 0.3), ((2,) * 4, 0.3), ((6, 6), 0.3), ((2, 2), 0.0), ((2, 2), 1.2)), ()
    ):
        for who in ("auto", "literal"):
            bench.identify(who, middle, inputs, noise)

    run.table("benchmark-targets", targets, f"From benchmark.md, on {hardware()}.")
    run.table(
        "benchmark",
        bench.rows,
        "Seeded games from random_game, with one noise channel. Each row runs in a fresh process after a "
        "small warm-up game; jobs under 3 s show the median of three. For n ≤ 6, seconds is the mean over "
        "100 games. MB is peak resident memory, or for gains what is allocated beyond the data. The error "
        "is the largest gain gap (inf if a verdict is wrong), the largest difference between the two sets "
        "of bounds, or the gains' relative error. Ours tries a projection before any program; the rows "
        "that name a solver skip it. Our bounds use both cores. The literal script uses Clarabel up to n = "
        f"20 and SCS above. Hardware: {hardware()}.",
    )
    figure, axes = panels(2)
    for ax, key, label in zip(axes, ("seconds", "MB"), ("seconds for two players", "peak memory (MB)")):
        lines = (("ours", ours), ("ours, always by a solver", forced), ("literal script", plain))
        for (name, found), color, marker in zip(lines, (COLORS[0], COLORS[2], COLORS[1]), "os^"):
            ax.loglog(
                list(found), [one[key] for one in found.values()], marker=marker, color=color, label=name
            )
        ax.set(xlabel="states", ylabel=label)
    axes[0].legend()
    run.figure("benchmark", figure)


if __name__ == "__main__":
    main()
