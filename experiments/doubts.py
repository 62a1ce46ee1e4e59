"""Do flawed recordings raise a doubt, do ideal ones not, and what do the checks cost?"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.common import DIAGONAL, Run, mean_and_error, options, quietly, record
from experiments.flaws import Flaw, lab_game, lab_recording
from experiments.games import POINT_IDENTIFIED, SET_IDENTIFIED, study_game
from isdg_opt.estimation import feedback as estimator

LIMIT = 1.5
"""The person's force is at this limit, in N, in about a third of the rows."""

DECLARED = "clipped, limit declared"
FLAWS = {
    "none": Flaw(),
    "50 ms late": Flaw(late=5),
    "150 ms late": Flaw(late=15),
    "clipped": Flaw(limit=LIMIT),
    DECLARED: Flaw(limit=LIMIT),
    "velocity by centred differences": Flaw(velocity="centred"),
    "velocity by backward differences": Flaw(velocity="backward"),
    "states low-pass filtered at 10 Hz": Flaw(cutoff=10),
    "the same, forward and back": Flaw(cutoff=10, zero_phase=True),
    "gains vary by 15% between trials": Flaw(spread=0.15),
}
WEIGHTS = ["Q[position]", "Q[velocity]"]
CHECKS = ("find_clippings", "check_estimator", "check_law", "check_model")


def flawed_run(name: str, rng: np.random.Generator) -> dict[str, Any]:
    game = lab_game()
    system = game.system.replace(limits={"hand_force": LIMIT}) if name == DECLARED else game.system
    data, truth = lab_recording(FLAWS[name], rng), (game.costs or [])[0].Q.diagonal()
    with quietly():
        result = isdg.identify(system, data, structure=DIAGONAL, normalization="control", players=[0])
        person, covered = result.players[0], [False, False]
        if person.has_intervals:
            low, high = person.intervals(entries=WEIGHTS)
            covered = ((low.Q.diagonal() <= truth) & (truth <= high.Q.diagonal())).tolist()
    clipped = result.estimate.saturation if result.estimate else ()
    return {
        "covered": covered,
        "kinds": [d.kind for d in result.doubts],
        "share": sum(s.share for s in clipped),
    }


def flaws(run: Run) -> None:
    sizes = {name: run.size(500 if name in ("none", DECLARED) else 100, 2) for name in FLAWS}
    found, rows = (
        iter(run.tasks(flawed_run, [n for n, runs in sizes.items() for _ in range(runs)], "Flaws")),
        [],
    )
    for name, runs in sizes.items():
        mine = [next(found) for _ in range(runs)]
        covered, doubted = (
            np.array([one["covered"] for one in mine]),
            np.array([bool(one["kinds"]) for one in mine]),
        )
        first = Counter(one["kinds"][0] for one in mine if one["kinds"]).most_common(1)
        row = {
            "flaw": name,
            "runs": runs,
            "any doubt": doubted.mean(),
            "most often first": first[0][0] if first else None,
        }
        row |= mean_and_error("missed with no doubt", ~covered.all(axis=1) & ~doubted)
        row |= mean_and_error("least coverage", covered[:, covered.mean(axis=0).argmin()])
        rows.append(row | {"rows at a rail": np.mean([one["share"] for one in mine])})
    caption = (
        "A person and a robot with one load: 60 trials of 2 s at 100 Hz, with motor noise 0.35 and sensor "
        "noise. A run misses if the 95% interval of either of the person's two weights does, which chance "
        "alone makes 5 to 10% of runs do. The coverage is that of the worse weight."
    )
    run.table("doubts-flaws", rows, caption)


def ideal_run(item: tuple[str, int], rng: np.random.Generator) -> list[str]:
    game = study_game(item[0])[0]
    with quietly():
        return [
            doubt.kind for doubt in isdg.estimate_gains(game.system, record(game, item[1], 0.1, rng)).doubts
        ]


def false_alarms(run: Run) -> None:
    runs = run.size(250, 2)
    cells = [(name, trials) for name in (*POINT_IDENTIFIED, *SET_IDENTIFIED) for trials in (30, 200)]
    found, rows = run.tasks(ideal_run, [cell for cell in cells for _ in range(runs)], "False alarms"), []
    for k, (name, trials) in enumerate(cells):
        mine = found[k * runs : (k + 1) * runs]
        kinds = Counter(kind for one in mine for kind in set(one))
        row = {"game": name, "trials": trials} | mean_and_error("any doubt", [bool(one) for one in mine])
        rows.append(row | {"kinds": ", ".join(f"{kind} {runs}" for kind, runs in kinds.most_common())})
    caption = (
        f"The share of {runs} ideal recordings with any doubt, at sensor noise 0.1. Near deadbeat control "
        "the doubts are true: all but the first samples of a trial are noise, and the instruments are weak."
    )
    run.table("doubts-ideal", rows, caption)


def check_seconds(system: isdg.System, data: isdg.Trajectories, repeats: int) -> tuple[float, float]:
    """The least processor time of the estimate alone, and of all checks."""
    spent, originals = [0.0], {name: getattr(estimator, name) for name in CHECKS}

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            found = check(*arguments)
            spent[0] += time.process_time() - start
            return found

        return call

    vars(estimator).update({name: timed(check) for name, check in originals.items()})
    times = []
    for _ in range(repeats):
        spent[0], start = 0.0, time.process_time()
        estimator.estimate_quietly(system, data)
        times.append((time.process_time() - start - spent[0], spent[0]))
    vars(estimator).update(originals)
    estimate, checks = np.min(times, axis=0)
    return estimate, checks


def cost_of_checks(run: Run) -> None:
    rows, game = [], study_game("diagonal, 3 states")[0]
    for trials in run.size((100, 1000, 10_000), (100,)):
        data = record(game, trials, 0.1, np.random.default_rng(0))
        estimate, checks = check_seconds(game.system, data, run.size(5, 1))
        rows.append(
            {
                "samples": data.n_samples,
                "estimate (s)": estimate,
                "checks (s)": checks,
                "ratio": checks / estimate,
            }
        )
    caption = (
        "3 states and 4 controls. The checks are those of saturation, the law, the estimator and the plant."
    )
    run.table("doubts-time", rows, caption)


if __name__ == "__main__":
    chosen = options(__doc__)
    flaws(chosen)
    false_alarms(chosen)
    cost_of_checks(chosen)
