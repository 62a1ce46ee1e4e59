import json

import pytest

import isdg_opt as isdg
from isdg_opt.cli.main import run


def test_explore_ranks_the_parts_of_the_plant(tmp_path, capsys):
    """For dx = (ax + bu) dt and R = 1, Q = K² - 2aK/b: here 9 - 6a/b."""
    system = isdg.System("a", "1/mass", parameters={"a": 1, "mass": 0.5})
    isdg.identify(system, gains=3, normalization="control").save(path := tmp_path / "result.json")
    with pytest.raises(SystemExit):
        run(["explore", str(path), "--sensitivity", "--json", "-"])
    rows = json.loads(capsys.readouterr().out)["players"][0]["sensitivity"]
    expected = {"a": -0.5, "mass": -0.5, "A[x1,x1]": -0.5, "B[x1,u1]": 0.5}
    assert {row["plant"]: row["Q[x1,x1]"] for row in rows} == pytest.approx(expected, abs=1e-3)
