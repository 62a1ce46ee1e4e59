"""What every experiment shares: its options, its output, and the games that it studies."""

from __future__ import annotations

import argparse
import io
import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import isdg_opt as isdg
from isdg_opt.errors import collected_warnings
from isdg_opt.io.atomic import write_atomic

ROOT = Path(__file__).resolve().parents[1]
SEED = 731_000
"""Of every recorded run. No threshold was tuned with it: try changes with another."""

DIAGONAL = isdg.Structure(diagonal=True, cross_weights=False)
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


@dataclass(frozen=True)
class Run:
    quick: bool
    output: Path
    workers: int
    checkpoint: Path | None
    seed: int = SEED

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def tasks(
        self, task: Callable[[Any, np.random.Generator], Any], items: Sequence[Any], label: str
    ) -> list[Any]:
        return isdg.run_tasks(
            task, items, seed=self.seed, label=label, workers=self.workers, checkpoint=self.checkpoint
        )

    def table(self, name: str, rows: Iterable[Mapping[str, Any]], caption: str, digits: int = 3) -> None:
        table = isdg.Table.of(rows, caption, digits)
        for suffix in ("csv", "md"):
            table.save(self.output / f"{name}.{suffix}")
        print(f"{name}\n{table}\n", flush=True)

    def figure(self, name: str, figure: Figure) -> None:
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=110)
        write_atomic(self.output / f"{name}.png", content.getvalue())


def options(description: str | None) -> Run:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few runs only, to see that the script works")
    parser.add_argument("--output", type=Path, help="by default results/, or build/quick/ with --quick")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--workers", type=int, default=-1)
    parser.add_argument("--checkpoint", type=Path, help="a folder from which an interrupted run resumes")
    given = parser.parse_args()
    output = given.output or ROOT / ("build/quick" if given.quick else "results")
    output.mkdir(parents=True, exist_ok=True)
    return Run(given.quick, output, given.workers, given.checkpoint, given.seed)


def reference(part: str) -> Path | None:
    """A folder of the reference data, or None with the reason printed."""
    folder = Path(os.environ.get("ISDG_REFERENCE_DATA", ROOT.parent / "shared")) / part
    if folder.is_dir():
        return folder
    print(f"Skipped: there is no {folder}. Set ISDG_REFERENCE_DATA to the folder that holds {part}/.")
    return None


def panels(columns: int, rows: int = 1, width: float = 4.2, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options).ravel()


def mean_and_error(name: str, values: Any) -> dict[str, float]:
    """A mean and its Monte Carlo standard error."""
    return {name: float(np.mean(values)), f"{name} ±": float(np.std(values, ddof=1) / np.sqrt(len(values)))}


def listed(values: ArrayLike, digits: int = 3) -> str:
    return " ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def kinds(result: isdg.Result) -> str:
    """Those of the doubts, the gravest first."""
    return ", ".join(dict.fromkeys(doubt.kind for doubt in result.doubts)) or "none"


def entries(weights: isdg.Weights) -> Any:
    """The entries on and above the diagonals."""
    return np.concatenate([block[np.triu_indices(len(block))] for block in (weights.Q, *weights.R)])


def unit_trace(cost: isdg.Cost) -> Any:
    return entries(cost) / (np.trace(cost.Q) + sum(map(np.trace, cost.R)))


def record(
    game: isdg.Game, trials: int, noise: float, rng: np.random.Generator, gains: Any = None
) -> isdg.Trajectories:
    """Trials of 100 samples from standard normal initial states, or 40 in discrete time."""
    starts = rng.standard_normal((trials, game.system.n_states))
    duration, dt = (39.0, 1.0) if game.system.discrete else (1.98, 0.02)
    seed = int(rng.integers(2**31))
    return isdg.simulate(
        game.system, gains or game.gains or [], starts, duration, dt, seed=seed, sensor_noise=noise
    )


def quietly() -> AbstractContextManager[list[str]]:
    """A study counts doubtful runs like any other."""
    return collected_warnings()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    return (
        f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}, NumPy {np.__version__}"
    )
