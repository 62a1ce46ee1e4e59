"""The timed pieces of the benchmark. ``python -m experiments.timings JOB`` runs one and prints JSON."""

from __future__ import annotations

import json
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments import literal
from experiments.common import entries


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, answer


def costs_of(who: str, game: isdg.Game) -> list[tuple[str, Any]]:
    """``who`` is ``literal``, or the solver that ours is asked to use."""
    if who == "literal":
        return literal.identify(
            game.system, game.gains or [], "clarabel" if game.system.n_states <= 20 else "scs"
        )
    result = isdg.identify(game.system, gains=game.gains, solver=who)
    return [(player.status, player.cost) for player in result.players]


def identify(who: str, states: int, inputs: list[int], noise: float, games: int) -> dict[str, Any]:
    """The mean time for a game, after one small game has loaded the libraries."""
    costs_of("scs" if who == "auto" else who, isdg.random_game(2, seed=games))
    made = [isdg.random_game(states, inputs, seed=seed, noise=noise) for seed in range(games)]
    seconds, answers = timed(lambda: [costs_of(who, game) for game in made])
    peak = megabytes()
    gaps = [
        literal.gain_gap(game.system, game.gains, i, cost)
        if status == "feasible" and np.linalg.eigvalsh(cost.Q)[0] > 0
        else np.inf
        for game, answer in zip(made, answers)
        for i, (status, cost) in enumerate(answer)
    ]
    return {"seconds": seconds / games, "MB": peak, "error": max(gaps)}


def verify(who: str, states: int) -> dict[str, Any]:
    game = isdg.random_game(states, (2, 2))
    result = isdg.identify(game.system, gains=game.gains)
    seconds, checks = timed(
        lambda: [player.certificate and player.certificate.verify() for player in result.players]
    )
    return {
        "seconds": seconds,
        "MB": megabytes(),
        "error": max(c.gain_distance or 0 if c else np.inf for c in checks),
    }


def bounds(who: str, states: int) -> dict[str, Any]:
    def ours(game: isdg.Game) -> Any:
        cone = isdg.identify(game.system, gains=game.gains, players=[0]).players[0].solution_set
        return np.column_stack([entries(end) for end in cone.bounds()])

    def plain(game: isdg.Game) -> Any:
        return literal.bounds(game.system, game.gains, 0)

    game, (mine, other) = (
        isdg.random_game(states, (2, 2)),
        (plain, ours) if who == "literal" else (ours, plain),
    )
    mine(isdg.random_game(min(6, states - 1)))
    seconds, ends = timed(lambda: mine(game))
    return {"seconds": seconds, "MB": megabytes(), "error": float(np.abs(ends - other(game)).max())}


def gains(who: str, samples: int, trials: int) -> dict[str, Any]:
    """Memory is what NumPy allocates beyond the data, traced in a second run."""
    game = isdg.random_game(10, (2, 2))
    system = game.system.replace(E=np.eye(10), noise=None)
    length = samples // trials
    data = isdg.simulate(
        system, game.gains or [], np.zeros(10), (length - 1) * 0.02, 0.02, trials, 0, sensor_noise=0.1
    )
    seconds, estimate = timed(lambda: isdg.estimate_gains(system, data, who))
    tracemalloc.start()
    isdg.estimate_gains(system, data, who)
    K = np.vstack(game.gains or [])
    error = float(np.linalg.norm(np.vstack(estimate.gains) - K) / np.linalg.norm(K))
    return {"seconds": seconds, "MB": tracemalloc.get_traced_memory()[1] / 1e6, "error": error}


def nash(who: str, states: int, games: int) -> dict[str, Any]:
    """PyDiffGame has no cross weights. Games on which it does not converge are left out of its mean."""

    def peer(game: isdg.Game) -> Any:
        import PyDiffGame

        objectives = [PyDiffGame.Objective(Q=cost.Q, R=cost.R[i]) for i, cost in enumerate(game.costs or [])]
        return PyDiffGame.ContinuousPyDiffGame(game.system.A, objectives, Bs=list(game.system.B)).solve().K

    def ours(game: isdg.Game) -> Any:
        return isdg.solve_nash(game.system, game.costs or []).gains

    solve, times, gaps = ours if who == "auto" else peer, [], []
    solve(isdg.random_game(2, noise=0, cross_weights=False))
    for seed in range(games):
        game = isdg.random_game(states, (2, 2), seed=seed, noise=0, cross_weights=False)
        try:
            seconds, found = timed(lambda game=game: solve(game))  # type: ignore[misc]
        except RuntimeError:
            continue
        times.append(seconds)
        gaps += isdg.check_equilibrium(game.system, game.costs or [], list(found)).gain_gaps
    return {"seconds": float(np.mean(times)), "MB": megabytes(), "error": max(gaps)} if times else {}


def megabytes() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    jobs: dict[str, Any] = {job.__name__: job for job in (identify, verify, bounds, gains, nash)}
    print(json.dumps(jobs[name](*arguments)))
