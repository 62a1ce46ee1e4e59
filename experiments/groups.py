"""Do a study's intervals for a difference cover, and what does a second worker gain?"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from joblib.externals.loky import get_reusable_executor

import isdg_opt as isdg
from experiments.common import Run, hardware, mean_and_error, options

PEOPLE = 12
RATE, WEIGHT = 1.0, 3.0
"""The plant is dx = (-RATE x + u) dt + dV, and the typical person minimises WEIGHT x² + u²."""
SYSTEM = isdg.System(A=-RATE, B=1, E=0.3, states=["x"], controls=[["u"]])
RATIO = "Q[x]/R[u]"


class Population(NamedTuple):
    """Weights are lognormal. The second side's are ``factor`` times as large, give or take ``response``."""

    name: str
    paired: bool
    spread: float
    factor: float
    response: float
    sensor_noise: float

    def truth(self, relative: bool) -> float:
        if relative:
            return self.factor
        return WEIGHT * np.exp(self.spread**2 / 2) * (self.factor * np.exp(self.response**2 / 2) - 1)


POPULATIONS = [
    Population("paired, people differ", True, 0.4, 1.4, 0.15, 0.05),
    Population("paired, own errors dominate, no effect", True, 0.1, 1.0, 0.0, 0.3),
    Population("two groups of 6", False, 0.4, 1.4, 0.15, 0.05),
]


def record(weight: float, noise: float, rng: np.random.Generator) -> isdg.Trajectories:
    """With the optimal gain in closed form."""
    gain = np.sqrt(RATE**2 + weight) - RATE
    starts, seed = rng.standard_normal((20, 1)), int(rng.integers(2**31))
    return isdg.simulate(SYSTEM, [gain], starts, 1.0, 0.05, seed=seed, sensor_noise=noise)


def one_study(index: int, rng: np.random.Generator) -> list[dict[str, bool]]:
    population, recordings = POPULATIONS[index], {}
    for person in range(PEOPLE):
        own = WEIGHT * rng.lognormal(0, population.spread)
        weights = {"a": own, "b": own * population.factor * rng.lognormal(0, population.response)}
        for side in "ab" if population.paired else "ab"[person % 2]:
            recordings[f"p{person}", side] = record(weights[side], population.sensor_noise, rng)
    study = isdg.identify_study(
        SYSTEM, recordings, normalization="R[u]", weights=[RATIO], workers=1, progress=False
    )
    scores = []
    for relative in (False, True):
        found = study.difference(RATIO, ("a", "b"), relative=relative)
        covers = (
            found.low is not None
            and found.high is not None
            and found.low <= population.truth(relative) <= found.high
        )
        scores.append(
            {"coverage": covers, "finds a difference": bool(found.differs), "declined": found.declined}
        )
    return scores


def coverage(run: Run) -> None:
    studies = run.size(400, 2)
    found = run.tasks(one_study, [k for k in range(len(POPULATIONS)) for _ in range(studies)], "Studies")
    parts = {one.name: found[k * studies : (k + 1) * studies] for k, one in enumerate(POPULATIONS)}
    rows = []
    for population, part in (parts | {"all": found}).items():
        for side, question in enumerate(("difference", "factor")):
            scores = {name: [study[side][name] for study in part] for name in part[0][side]}
            covered = mean_and_error("coverage", scores.pop("coverage"))
            shares = {name: np.mean(values) for name, values in scores.items()}
            rows.append({"population": population, "question": question} | covered | shares)
    caption = (
        f"95% intervals in {studies} simulated studies of {PEOPLE} people each, from noisy recordings of a "
        "scalar plant. A declined question counts as a miss."
    )
    run.table("groups-coverage", rows, caption)


def speed(run: Run) -> None:
    """The second worker's start is part of its time."""
    game, participants = isdg.example_game("shared-control"), run.size(100, 2)
    rng, seconds = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        for person in range(participants):
            starts = rng.normal(0, [0.2, 0.3], (30, 2))
            noise = ([0.002, 0.01], 0.3)
            data = isdg.simulate(
                game.system, game.gains or [], starts, 2.0, 0.02, seed=person, sensor_noise=noise
            )
            isdg.save_trajectories(data, game.system, Path(folder, f"p{person}.csv"))
        isdg.identify_study(game.system, {"warm-up": data})
        for workers in run.size((1, 2), (1,)):
            get_reusable_executor().shutdown()
            start = time.perf_counter()
            study = isdg.identify_study(game.system, folder, workers=workers)
            seconds[workers] = time.perf_counter() - start
            assert not study.failures, study.failures
    rows = [{"workers": w, "seconds": s, "share of serial": s / seconds[1]} for w, s in seconds.items()]
    caption = (
        f"{participants} participants of the shared-control game, from CSV files to every weight's "
        f"interval, with the workers' start included. On {hardware()}."
    )
    run.table("groups-speed", rows, caption)


if __name__ == "__main__":
    given = options(__doc__)
    coverage(given)
    speed(given)
