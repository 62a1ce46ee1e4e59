"""Features in combination: do the intervals cover, are ideal recordings doubted, and are flaws noticed?"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

import isdg_opt as isdg
from experiments import rigs
from experiments.common import DIAGONAL, Run, options, quietly
from experiments.rigs import BENCHES, FEATURES, PARAMETERS, UNRECORDED

WHEEL = "steering wheel"


class Case(NamedTuple):
    """``flaw`` names what the loop does that the user has not stated."""

    bench: str
    features: Sequence[str]
    trials: int = 30
    flaw: str = ""
    off: float = 1.5


FLAWS: dict[str, dict[str, Any]] = {
    "a hold": {"held": True},
    "an outside force": {"force": BENCHES[WHEEL].force},
    "a lag of 40 ms": {"lag": rigs.ACTUATOR},
    "a reaction 120 ms late": {"delay": 12, "predicts": False},
    "a moving target": {"target": 0.02},
    "a small, slow target": {"target": 0.005, "force_time": 5.0},
}


def analyse(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    """For each weight and fitted parameter: the estimate, the ends of its 95% interval, and the truth."""
    features = [*case.features, *[rigs.HOLD] * (case.flaw == "a hold")]
    play = replace(rigs.play_of(case.bench, case.features), **FLAWS.get(case.flaw, {}))
    conditions = rigs.study(case.bench, features, case.trials, rng, play, case.off)
    if rigs.HOLD not in case.features:
        conditions = [replace(one, system=one.system.replace(hold=False)) for one in conditions]
    found: dict[str, Any] = {"weights": {}, "parameters": {}, "doubts": [], "refusal": None}
    start, truth = time.process_time(), rigs.true_values(case.bench)
    try:
        with quietly():
            result = isdg.identify_pooled(conditions, structure=DIAGONAL, normalization="control")
            names = [f"Q[{state}]" for state in result.system.states]
            for player, weights in zip(result.players, BENCHES[case.bench].weights):
                rows = player.intervals(entries=names).table() if player.has_intervals else ()
                for row, weight in zip(rows, weights):
                    ends = [row["cost"], row["low"], row["high"], weight]
                    found["weights"][f"{player.name} {row['entry']}"] = ends
    except isdg.IsdgError as error:
        return found | {"refusal": str(error)}
    for name, one in result.parameters.items():
        if one.source != "exact":
            found["parameters"][name] = [one.value, *one.interval(), truth[name]]
    found["doubts"] = [str(doubt) for doubt in result.doubts]
    return found | {"seconds": time.process_time() - start}


def covered(case: Case, run: dict[str, Any], what: str = "weights") -> list[bool]:
    """A weight without an interval is not covered."""
    hits = [low <= truth <= high for _, low, high, truth in run[what].values()]
    expected = np.size(BENCHES[case.bench].weights) if what == "weights" else 0
    return hits + [False] * (expected - len(hits))


def summary(runs: Sequence[tuple[Case, dict[str, Any]]]) -> dict[str, Any]:
    """The standard error of a coverage comes from the runs, since one run's intervals are correlated."""
    answered = [(case, run) for case, run in runs if not run["refusal"]]
    row: dict[str, Any] = {"runs": len(runs), "refused": len(runs) - len(answered)}
    for what in ("weights", "parameters"):
        if len(shares := [np.mean(hits) for one in answered if (hits := covered(*one, what))]) > 1:
            row |= {what: np.mean(shares), f"{what} ±": np.std(shares, ddof=1) / np.sqrt(len(shares))}
    return row | ({"any doubt": np.mean([bool(run["doubts"]) for _, run in answered])} if answered else {})


def coverage(run: Run) -> None:
    pairs = run.size([*combinations(FEATURES, 2)], [(rigs.UNMEASURED, rigs.HOLD)])
    many = {"all at once": FEATURES, "all but unrecorded": tuple(f for f in FEATURES if f != UNRECORDED)}
    repeats = run.size({30: 4, 300: 1}, {30: 1})
    runs: list[tuple[Case, dict[str, Any]]] = []
    for group in run.size((pairs, [*many.values()]), (pairs,)):
        for trials, times in repeats.items():
            benches = run.size(BENCHES if group is pairs else ["load", "DC motor"], ["load"])
            cases = [Case(bench, one, trials) for one in group for bench in benches for _ in range(times)]
            runs += zip(cases, run.tasks(analyse, cases, f"{len(group[0])} features, {trials} trials"))

    def rows(groups: dict[str, Any], belongs: Any) -> list[dict[str, Any]]:
        return [
            {"features": name, "trials": trials} | summary(own)
            for name, group in groups.items()
            for trials in repeats
            if (own := [one for one in runs if one[0].trials == trials and belongs(group, one[0].features)])
        ]

    method = (
        "The share of the 95% intervals that hold the truth, on a steering wheel, a load and a DC motor in "
        "equal numbers. Every recording is ideal, so every doubt is a false alarm. Trials last 2 s. Guesses "
        "are 1.5 times off. Nine or ten features at once leave out the wheel, whose fits are then slow. "
        "Beside an unrecorded control the parameters are measured to 2% instead."
    )
    named = {" + ".join(features): features for features in pairs}
    run.table("combinations-pairs", rows(named, lambda group, own: group == own), method)
    totals = rows({"any pair": None}, lambda _, own: len(own) == 2)
    totals += rows(
        {f"{one} + any other": one for one in FEATURES}, lambda one, own: one in own and len(own) == 2
    )
    totals += rows(many, lambda group, own: group == own)
    run.table("combinations", totals, method)


def flaws(run: Run) -> None:
    fitted = [PARAMETERS]
    kinds = [
        Case(WHEEL, [*fitted, rigs.DELAY]),
        Case(WHEEL, [rigs.LIMIT, rigs.NOISE], 300),
        Case(WHEEL, [rigs.DELAY, rigs.LIMIT]),
        Case(WHEEL, [UNRECORDED, rigs.DELAY]),
        Case(WHEEL, [UNRECORDED, rigs.DELAY, rigs.NOISE]),
        Case("DC motor", fitted, off=3.0),
        Case(WHEEL, [], flaw="a hold"),
        Case(WHEEL, fitted, flaw="a hold"),
        Case(WHEEL, fitted, flaw="an outside force"),
        Case(WHEEL, fitted, flaw="a lag of 40 ms"),
        Case(WHEEL, [UNRECORDED], flaw="a lag of 40 ms"),
        Case(WHEEL, [UNRECORDED], flaw="a reaction 120 ms late"),
        Case(WHEEL, fitted, flaw="a moving target"),
        Case(WHEEL, fitted, flaw="a small, slow target"),
    ]
    kinds, runs = run.size(kinds, kinds[6:7]), run.size(15, 1)
    found, rows = iter(run.tasks(analyse, [case for case in kinds for _ in range(runs)], "Flaws")), []
    for case in kinds:
        own = [next(found) for _ in range(runs)]
        silent = [one for one in own if not one["doubts"] and not one["refusal"]]
        first = Counter(one["doubts"][0].partition(":")[0] for one in own if one["doubts"]).most_common(1)
        row = {"plant": case.bench, "stated": ", ".join(case.features) or "nothing", "trials": case.trials}
        row["not stated"] = case.flaw or f"nothing, with guesses {case.off:g} times off"
        row |= {
            key: value for key, value in summary([(case, one) for one in own]).items() if "param" not in key
        }
        row["most often first"] = first[0][0] if first else None
        rows.append(row | {"missed with no doubt": sum(not all(covered(case, one)) for one in silent) / runs})
    caption = (
        "A run misses if any of its four or six 95% intervals does, which chance alone makes 10 to 25% of "
        "runs do. The column weights is the share of the intervals that hold the truth."
    )
    run.table("combinations-flaws", rows, caption)


if __name__ == "__main__":
    chosen = options(__doc__)
    coverage(chosen)
    flaws(chosen)
