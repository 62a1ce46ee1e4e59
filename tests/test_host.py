"""The library is a guest in its user's program: it prints on any stream, and leaves the process as it was."""

import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout

import flint
import matplotlib as mpl
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import isdg_opt as isdg
from isdg_opt.cli.main import run
from isdg_opt.errors import collected_warnings, warn
from isdg_opt.printing import Text


def printed_things(state, player):
    """Results of every kind, from a noisy recording and from gains that no cost explains."""
    system = isdg.System(1, [1, 1], 0.2, states=[state], players=[player, "Robot"])
    data = isdg.simulate(system, [2.0, 1.0], [[1.0], [-1.0]], 1.0, 0.02, trials=12, seed=0, sensor_noise=0.02)
    result, refuted = isdg.identify(system, data), isdg.identify(system.replace(A=-1), gains=[-0.5, 0.0])
    one, study = result.players[0], isdg.identify_study(system, {player: data}, players=[0])
    return [
        *(
            result,
            result.summary(),
            refuted.summary(),
            [result],
            result.players,
            result.estimate,
            result.estimate.model_agreement,
            result.test,
        ),
        *(
            result.doubts,
            result.verify(),
            result.verdict_table(),
            result.gain_table(),
            result.cost_table(0.95),
        ),
        *(one.intervals(), one.cost, one.certificate, one.normalization, one.narrowing(), one.solution_set),
        *(one.solution_set.identifiability(), one.intervals().table().to_markdown(), system, data),
        *(study, study.table(), study.table().to_csv()),
    ]


def stream(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)


def test_our_own_words_are_ascii_whatever_standard_output_is():
    for thing in printed_things("x", "Human"):
        assert str(thing).isascii(), [mark for mark in str(thing) if not mark.isascii()]


def test_any_name_prints_on_any_standard_output():
    things = printed_things("θ位", "Jürgen人")
    for encoding, name in (("cp1252", "Jürgen\\u4eba"), ("ascii", "Juergen\\u4eba"), ("utf-8", "Jürgen人")):
        with redirect_stdout(stream(encoding)) as output:
            for thing in [*things, isdg.InputError("θ is 2×3")]:
                print(thing, f"{thing}")
        assert name in output.buffer.getvalue().decode(encoding)


def test_text_keeps_its_characters_for_files(tmp_path):
    table = isdg.Table.of([{"θ": 1, "位置": 2}])
    with redirect_stdout(stream("ascii")):
        assert Text("θ") == "θ" and str(Text("θ ± 1")) == "theta +/- 1"
        assert len({len(line) for line in repr(table).splitlines()}) == 1
        table.save(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("utf-8") == "θ,位置\n1,2\n"


def test_a_command_prints_on_an_ascii_stream():
    with redirect_stdout(stream("ascii")) as output, pytest.raises(SystemExit) as end:
        run(["demo"])
    assert end.value.code == 0 and b"feasible" in output.buffer.getvalue()


def test_warnings_are_collected_for_one_thread_only():
    with pytest.warns(isdg.DataWarning, match="theirs") as shown, collected_warnings() as collected:
        warn("ours")
        with ThreadPoolExecutor(1) as other:
            other.submit(warn, "theirs").result()
    assert collected == ["ours"] and len(shown) == 1


def process_state():
    return {
        "warning filters": list(warnings.filters),
        "rcParams": dict(mpl.rcParams.copy()),
        "flint's precision": flint.ctx.prec,
        "BLAS limits": {library["filepath"]: library["num_threads"] for library in threadpool_info()},
        "streams": (sys.stdout, sys.stderr),
        "NumPy's error handling": np.geterr(),
    }


def test_calls_from_several_threads_leave_the_process_as_it_was(capsys):
    game = isdg.random_game(2, seed=0)

    def work(solver):
        result = isdg.identify(game.system, gains=game.gains, players=[0], solver=solver)
        low, high = result.players[0].solution_set.bounds()
        assert all(result.verify()) and "<img" in result.to_html()
        return isdg.run_tasks(lambda item, rng: item, [low.Q[0, 0], high.Q[0, 0]], seed=0, label="")

    expected = work("clarabel")  # This also imports the libraries, some of which add filters of their own.
    work("scs")
    finished = threading.Event()

    def chatter():
        """Another part of the program, whose every line must arrive."""
        lines = 0
        while not finished.wait(0.005):
            print("still here", mpl.rcParams["lines.linewidth"])
            lines += 1
        return lines

    with mpl.rc_context({"lines.linewidth": 3.5}), ThreadPoolExecutor(3) as threads:
        before, lines = process_state(), threads.submit(chatter)
        try:
            others = [threads.submit(work, solver) for solver in ("clarabel", "scs")]
            found = [work("scs"), *(other.result() for other in others)]
        finally:
            finished.set()
        assert lines.result() > 0 and process_state() == before
    assert capsys.readouterr().out == "still here 3.5\n" * lines.result()
    assert found == [pytest.approx(expected, abs=1e-5)] * 3
