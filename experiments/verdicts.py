"""Our verdicts beside the literal script's, on the reference cases."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments import literal
from experiments.common import options, reference

METHODS = ("ours", "literal, Clarabel", "literal, SCS")
LITERAL_STATES = 60


def judge(path: str, rng: np.random.Generator) -> dict[str, Any]:
    game, expected = isdg.load_game(path), json.loads(Path(path).read_text())["meta"]["expect"]
    system = game.system
    result = isdg.identify(system, gains=game.gains)
    statuses = [str(player.status) for player in result.players]
    right = all(result.verify()) and all(status in allowed for status, allowed in zip(statuses, expected))
    row: dict[str, Any] = {"case": f"{Path(path).parent.name}/{Path(path).stem}", "states": system.n_states}
    row |= {"statuses": ", ".join(dict.fromkeys(statuses)), "ours": "right" if right else "wrong status"}
    row["our gain gap"] = max(
        (p.gain_gap or 0.0 for p in result.players if p.status != "infeasible"), default=None
    )
    if system.discrete or system.n_states > LITERAL_STATES:
        return row
    for name in METHODS[1:]:
        found = literal.identify(system, game.gains, name.split()[-1])
        if any(status not in allowed for (status, _), allowed in zip(found, expected)):
            row[name] = "wrong status"
        else:
            gaps = [
                literal.gain_gap(system, game.gains, i, cost) for i, (_, cost) in enumerate(found) if cost
            ]
            row[name] = "right" if max(gaps, default=0) <= 1e-6 else "cost misses the gain"
    return row


def main() -> None:
    run, folder = options(__doc__), reference("cases")
    if folder is None:
        return
    rows = run.tasks(
        judge, [str(path) for path in sorted(folder.glob(run.size("*/*.json", "edge/*.json")))], "Cases"
    )
    run.table(
        "verdicts",
        rows,
        "Right means every player's expected status, with a cost that reproduces the gain to 1e-6; for "
        "ours, also verified certificates. The literal script runs on continuous-time cases of up to "
        f"{LITERAL_STATES} states, and reads a margin within {literal.ZERO:g} of zero as boundary.",
        digits=2,
    )
    outcomes = ("right", "wrong status", "cost misses the gain")
    totals = [
        {"method": name, "cases": sum(name in row for row in rows)}
        | {outcome: sum(row.get(name) == outcome for row in rows) for outcome in outcomes}
        for name in METHODS
    ]
    run.table("verdicts-summary", totals, "Totals of verdicts.md.")


if __name__ == "__main__":
    main()
