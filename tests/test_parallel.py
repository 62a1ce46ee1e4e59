import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import isdg_opt as isdg
from isdg_opt.parallel import one_thread


def draw(item, rng):
    return [item, rng.random()]


def blas_limits():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


@pytest.fixture
def two_blas_threads():
    import cvxpy  # noqa: F401  (It loads SCS, whose own BLAS always reports one thread.)

    with threadpool_limits(2, user_api="blas"):
        if max(blas_limits(), default=1) < 2:
            pytest.skip("BLAS has no threads here")
        yield


def test_bounds_give_the_blas_threads_back_once_cvxpy_is_loaded(two_blas_threads, monkeypatch):
    """Their many small matrices are solved together on one thread, whatever SCS's own BLAS reports."""
    game, before, during = isdg.random_game(3, seed=0), blas_limits(), []
    solution_set = isdg.identify(game.system, gains=game.gains, players=[0]).players[0].solution_set
    cholesky = np.linalg.cholesky

    def watched(*arguments, **options):
        if not during:
            during.append(blas_limits())
        return cholesky(*arguments, **options)

    monkeypatch.setattr(np.linalg, "cholesky", watched)
    solution_set.bounds()
    assert set(during[0]) == {1} and blas_limits() == before


def test_overlapping_callers_restore_the_blas_limit(two_blas_threads):
    before, first, second = blas_limits(), one_thread(), one_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert set(blas_limits()) == {1}
    second.__exit__(None, None, None)
    assert blas_limits() == before


@pytest.mark.parametrize("label", ["[/bold] Q[x1]", "[red]run[/red] :smile: {0}"])
def test_a_label_is_shown_as_it_is_written(label, capsys):
    isdg.run_tasks(draw, [1, 2], seed=0, label=label, progress=True)
    assert label in capsys.readouterr().err


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_backend_gives_the_same_numbers(backend, tmp_path):
    options = {"seed": 1, "label": "test"}
    expected = isdg.run_tasks(draw, range(20), **options)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert isdg.run_tasks(draw, range(20), checkpoint=tmp_path, **options) == expected
    assert len(next(tmp_path.iterdir()).read_text().split("]\n")) == 21


def test_items_with_keys_run_once_whatever_their_place(tmp_path):
    ran = []

    def task(item, rng):
        ran.append(item)
        return rng.random()

    options = {"seed": 0, "label": "test", "checkpoint": tmp_path, "key": str}
    b, c = isdg.run_tasks(task, ["b", "c"], **options)
    a, *rest = isdg.run_tasks(task, ["a", "b", "c"], **options)
    assert ran == ["b", "c", "a"] and rest == [b, c] and len({a, b, c}) == 3


def test_what_json_cannot_hold_is_named(tmp_path):
    assert isdg.run_tasks(lambda item, rng: np.arange(item), [2], seed=0, label="") == [[0, 1]]
    with pytest.raises(isdg.InputError, match=r"result .* holds a set"):
        isdg.run_tasks(lambda item, rng: {item}, [2], seed=0, label="")
    with pytest.raises(isdg.InputError, match=r"items .* holds a complex"):
        isdg.run_tasks(draw, [2j], seed=0, label="", checkpoint=tmp_path)
