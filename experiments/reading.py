"""How fast a long CSV is read, and how fast one over the row limit is refused, as ratios in one run."""

from __future__ import annotations

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np

import isdg_opt as isdg
from experiments.common import hardware, options
from isdg_opt.io import limits

SYSTEM = isdg.System([[0.0, 1.0], [0.0, -0.5]], [[[0.0], [0.1]], [[0.0], [0.1]]])
NAMES = "t,x1,x2,u1,u2"
REPEATS = 2
BLOCK = 10_000  # rows of random signals, which a file repeats


def seconds(work: Callable[[], object]) -> float:
    """The least processor time of a few runs."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def write_table(path: Path, rows: int, form: str, trial_length: int | None) -> None:
    signals = np.random.default_rng(0).standard_normal((BLOCK, 4)).tolist()
    cells = [",".join(form % value for value in row) for row in signals]
    with path.open("w") as file:
        file.write(f"trial,{NAMES}\n" if trial_length else f"{NAMES}\n")
        for k in range(rows):
            trial, step = divmod(k, trial_length or rows)
            label = f"{trial + 1}," if trial_length else ""
            file.write(f"{label}{step / 1000},{cells[k % BLOCK]}\n")


def loading(folder: Path, rows: int, form: str, trial_length: int | None) -> dict[str, object]:
    path = folder / "clean.csv"
    write_table(path, rows, form, trial_length)
    data = isdg.load_trajectories(path, SYSTEM)
    ours = seconds(lambda: isdg.load_trajectories(path, SYSTEM))
    theirs = seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
    memory = peak_bytes(lambda: isdg.load_trajectories(path, SYSTEM))
    # A closing comment sends the same table through the careful reader.
    with path.open("a") as file:
        file.write("# end\n")
    start = time.process_time()
    careful = isdg.load_trajectories(path, SYSTEM)
    careful_seconds = time.process_time() - start
    pairs = zip((data.t, data.x, *data.u), (careful.t, careful.x, *careful.u))
    return {
        "rows": rows,
        "numbers": form,
        "trials": data.n_trials,
        "seconds": ours,
        "time / numpy.loadtxt": ours / theirs,
        "memory / arrays": memory / (8 * rows * len(NAMES.split(","))),
        "careful reader / numpy.loadtxt": careful_seconds / theirs,
        "same as careful": all(np.array_equal(*pair) for pair in pairs),
    }


def refusing(folder: Path, limit: int) -> dict[str, object]:
    """One row too many is the hardest case, as the whole file must be counted."""
    path = folder / "long.csv"
    with path.open("wb") as file:
        file.write(f"{NAMES}\n0,1,2,3,4\n".encode())
        file.writelines(b"0.001,0.25,-1.5,3.5,4.125\n" * BLOCK for _ in range(limit // BLOCK))

    def count_lines() -> int:
        with path.open("rb") as file:
            return sum(block.count(b"\n") for block in iter(lambda: file.read(2**20), b""))

    def refuse() -> None:
        try:
            isdg.load_trajectories(path, SYSTEM)
        except isdg.InputError as error:
            if "which is the limit" in str(error):
                return
        raise RuntimeError("The file was not refused for its length.")

    with mock.patch.object(limits, "MAX_ROWS", limit):
        ours = seconds(refuse)
    return {"rows": limit + 1, "seconds": ours, "time / counting lines": ours / seconds(count_lines)}


def main() -> None:
    run = options(__doc__)
    rows = run.size(2_000_000, 10_000)
    with tempfile.TemporaryDirectory() as name:
        cases = [("%.6f", None), ("%.17g", None), ("%.6f", 100)]
        loaded = [loading(Path(name), rows, *case) for case in cases]
        refused = refusing(Path(name), run.size(limits.MAX_ROWS, 500_000))
    run.table("reading", loaded, f"Loading a clean CSV with a clock and four signals, on {hardware()}.")
    run.table("reading-limit", [refused], "Refusing a CSV that is one row over the limit.")


if __name__ == "__main__":
    main()
