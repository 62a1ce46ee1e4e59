"""The manual's table of the features that combine."""

import re
from pathlib import Path

import numpy as np
import pytest

import isdg_opt as isdg

ROWS = re.findall(
    r"^\|(.*)\|$", (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8"), re.M
)
COLUMNS = [cell.strip() for cell in ROWS[0].split("|")[1:]]
CELLS = [
    (name.strip(), column, answer.strip())
    for name, *answers in (row.split("|") for row in ROWS if re.search(r"\| (yes|no) \|", row))
    for column, answer in zip(COLUMNS, answers, strict=True)
]
SEEN = {"perception": [{"x1": 0.1}, None]}
FEATURES = {
    "measured parameters": {"A": "a", "parameters": {"a": {"value": -0.5, "error": 0.01}}},
    "discrete time, with a discount": {"time": "discrete", "A": 0.9, "discount": 0.05},
    "hold": {"hold": 0.05},
    "pooled conditions": {},
    "lag and outside force": {
        "actuator_lag": [0.02, 0],
        "outside_force": "u1",
        "parameters": {"force_size[u1]": 0.1, "force_time[u1]": 1},
    },
    "delay": {"delay": [0.1, 0]},
    "exogenous states": {"A": [[-0.5, 1], [0, -1]], "B": [[[1], [0]]] * 2, "E": np.eye(2), "exogenous": "x2"},
    "perception": SEEN,
    "perception with motor noise": SEEN | {"D": [0.2, 0]},
}


@pytest.mark.parametrize(("feature", "kind", "answer"), CELLS)
def test_the_table_is_true(feature, kind, answer):
    system = isdg.System(**{"A": -0.5, "B": [1, 1], "E": 1} | FEATURES[feature])
    gains = [k * np.ones((1, system.n_states)) for k in (0.6, -0.05 if kind == "zero-sum" else 0.1)]
    given = {"tolerance": {"tolerance": 1e-3}, "targets": {"offsets": [[0.3], [0.1]]}}.get(kind, {})
    options = {
        "cross term": {"structure": isdg.Structure(cross_term=True)},
        "targets": {"structure": isdg.Structure(target=["x1"], cross_weights=False)},
        "tolerance": {},
    }.get(kind, {"play": kind})

    def run():
        conditions = [isdg.Condition(system, gains=gains, **given)] * (1 + (feature == "pooled conditions"))
        return isdg.identify_pooled(conditions, **options)

    if answer == "no":
        with pytest.raises(isdg.InputError):
            run()
    else:
        result = run()
        assert all(result.verify()) and "No cost was found" not in result.summary()


def test_every_feature_is_in_the_table():
    assert {cell[0] for cell in CELLS} == set(FEATURES)
