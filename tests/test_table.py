import csv
import io

import pytest

import isdg_opt as isdg

NAME = "=<b>a|b</b> & 5%_$x$\x1b[31m"
TABLE = isdg.Table.of([{"name": NAME, "value": 1 / 3}, {"name": "b", "other": -2}], "A caption.")


def test_csv_and_dataframes_keep_every_digit_and_no_formula():
    rows = list(csv.reader(io.StringIO(TABLE.to_csv())))
    assert float(rows[1][1]) == TABLE.to_dataframe()["value"][0] == 1 / 3
    assert not rows[1][0].startswith("=")
    assert rows[2] == ["b", "", "-2"]


def test_names_stay_text():
    assert "&lt;b&gt;a|b&lt;/b&gt; &amp; 5%" in TABLE.to_html()
    assert r"\textless{}b\textgreater{}a\textbar{}b" in TABLE.to_latex()
    assert r"\& 5\%\_\$x\$" in TABLE.to_latex()
    assert r"| =\<b\>a\|b\</b\> \& 5%\_\$x\$" in TABLE.to_markdown()
    assert "\x1b" not in repr(TABLE)


def test_the_suffix_picks_the_format(tmp_path):
    TABLE.save(tmp_path / "t.md")
    assert (tmp_path / "t.md").read_text() == TABLE.to_markdown()
    with pytest.raises(isdg.InputError, match=r"\.tex"):
        TABLE.save(tmp_path / "t.doc")
