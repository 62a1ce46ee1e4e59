"""Compare inverse methods on simulated recordings of a game with known costs."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np

from isdg_opt.errors import InputError, IsdgError, collected_warnings
from isdg_opt.forward.loop import relative_gap
from isdg_opt.forward.nash import check_equilibrium, solve_nash
from isdg_opt.forward.simulate import default_clock, random_starts, simulate
from isdg_opt.inverse.rules import Rules
from isdg_opt.io.files import PathLike
from isdg_opt.model.arrays import Array, VectorLike, as_array, as_choice, as_integer, as_number
from isdg_opt.model.coordinates import join
from isdg_opt.model.game import Game
from isdg_opt.model.structure import Structure
from isdg_opt.parallel import run_tasks
from isdg_opt.studies.methods import METHODS, USUAL_METHODS, Answer, Method
from isdg_opt.table import Table

_SLACK = 1e-7
"""An interval covers an entry of a unit-trace cost if it misses by less than this, the solvers' accuracy."""

_CAPTION = (
    "Means over {runs} runs, with Monte Carlo standard errors. Errors are relative, in the Frobenius norm. "
    "The gain error is that of the estimated gains. An answer is usable if its costs have an equilibrium; "
    "the equilibrium error is that one's distance from the true gains. Errors of costs and equilibria, and "
    "the share of entries that the intervals cover, count usable answers only."
)


def compare_methods(
    game: Game,
    structure: Structure | None = None,
    *,
    noise_levels: Sequence[float] = (0.01, 0.1),
    trials: Sequence[int] = (20, 200),
    runs: int = 50,
    methods: Sequence[str] | Mapping[str, Method] = USUAL_METHODS,
    duration: float | None = None,
    dt: float | None = None,
    state_scale: VectorLike = 1.0,
    seed: int = 0,
    workers: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Table:
    """Run every method on the same simulated recordings, and tabulate errors, coverage and time.

    Args:
        game: with costs. Its gains are used if they are an equilibrium of them.
        structure: what every method is told about the costs.
        noise_levels: sensor noise on every state and control, relative to ``state_scale`` and to the controls
            that it calls for.
        trials: the sizes of the recordings.
        runs: how many recordings of each size and noise level.
        methods: some of ``paper``, ``deterministic``, ``residual-fit``, ``bilevel`` and ``ours``, which are
            the default and know the true plant. ``paper-wrong-plant``, ``ours-wrong-plant`` and
            ``fitted-plant`` are given a mass that is 8% too large, which the last one fits. Or a dict of
            functions ``(system, data, structure, rng)`` that return ``(gains, costs)`` or
            ``(gains, costs, intervals)``.
        duration, dt: of each trial. By default they suit the closed loop.
        state_scale: the standard deviation of the initial states: one number, or one a state.
        seed, workers, checkpoint, progress: as in ``run_tasks``.
    """
    if not isinstance(game, Game) or game.costs is None:
        raise InputError("A study needs a Game with costs, which are the truth to compare with.")
    if game.gains is None or not check_equilibrium(game.system, game.costs, game.gains):
        game = Game(game.system, game.costs, solve_nash(game.system, game.costs).gains)
    if not isinstance(methods, Mapping):
        methods = {
            name: METHODS[name] for name in (as_choice(name, "method", tuple(METHODS)) for name in methods)
        }
    scale = as_array(state_scale, "state_scale")
    if scale.shape not in ((), (game.system.n_states,)) or scale.min() <= 0:
        raise InputError("state_scale must be one positive number, or one for each state.")
    assert game.gains is not None
    clock = default_clock(game.system, game.gains, duration, dt)
    study = _Study(
        game, structure or Structure(), dict(methods), scale * np.ones(game.system.n_states), *clock
    )
    levels = [as_number(level, "Each noise level") for level in noise_levels]
    cells = list(product(levels, [as_integer(size, "Each of trials") for size in trials]))
    runs = as_integer(runs, "runs", 2)
    found = run_tasks(
        study,
        [cell for cell in cells for _ in range(runs)],
        seed=seed,
        label="Comparing methods",
        inputs=[game.to_dict(), study.structure.to_dict(), list(methods), scale.tolist(), clock],
        workers=workers,
        checkpoint=checkpoint,
        progress=progress,
    )
    records = [
        {"noise": level, "trials": size, "method": name}
        | _means([run[name] for run in found[c * runs : (c + 1) * runs]])
        for c, (level, size) in enumerate(cells)
        for name in methods
    ]
    return Table.of(records, _CAPTION.format(runs=runs), digits=3)


def _means(scores: list[dict[str, float]]) -> dict[str, float | None]:
    """Each score's mean over the runs that have it, and the standard error of that mean."""
    means: dict[str, float | None] = {}
    for name in ("usable", "gain error", "cost error", "equilibrium error", "coverage", "seconds"):
        values = [score[name] for score in scores if name in score]
        means[name] = float(np.mean(values)) if values else None
        if name != "seconds":
            means[f"{name} ±"] = (
                float(np.std(values, ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
            )
    return means


@dataclass(frozen=True, eq=False)
class _Study:
    """One run: simulate a recording, and score every method on it."""

    game: Game
    structure: Structure
    methods: dict[str, Method]
    scale: Array
    duration: float
    dt: float

    def __call__(self, cell: tuple[float, int], rng: np.random.Generator) -> dict[str, dict[str, float]]:
        (level, trials), system = cell, self.game.system
        assert self.game.gains is not None
        spread = level * self.scale, level * np.linalg.norm(np.vstack(self.game.gains) * self.scale, axis=1)
        starts, seed = self.scale * random_starts(system, trials, rng), int(rng.integers(2**31))
        data = simulate(
            system, self.game.gains, starts, self.duration, self.dt, seed=seed, sensor_noise=spread
        )
        scores = {}
        for name, method in self.methods.items():
            began, answer = time.perf_counter(), None
            with collected_warnings(), suppress(IsdgError):
                answer = Answer(*method(system, data, self.structure, np.random.default_rng([seed, 1])))
            scores[name] = {"seconds": time.perf_counter() - began, "usable": 0.0}
            scores[name] |= self._score(answer) if answer else {}
        return scores

    def _score(self, answer: Answer) -> dict[str, float]:
        """An answer's errors and coverage. It has only a gain error if its costs have no equilibrium."""
        system, gains, true_costs = self.game.system, self.game.gains, self.game.costs
        assert gains is not None and true_costs is not None
        K = np.vstack(gains)
        score = {"gain error": relative_gap(np.vstack(answer.gains) - K, K)}
        costs = [cost for cost in answer.costs if cost is not None]
        try:
            implied = np.vstack(solve_nash(system, costs, gains).gains)
        except IsdgError:
            return score
        errors, covered = [], []
        for i, (cost, truth) in enumerate(zip(costs, true_costs)):
            rules = Rules.of(system, i, self.structure)
            found, true = (
                join(one.blocks) / (rules.normalization.vector @ join(one.blocks)) for one in (cost, truth)
            )
            errors.append(relative_gap(found - true, true))
            if answer.intervals is not None:
                low, high = answer.intervals[i]
                values = [(entry, entry.vector(rules.sizes) @ true) for entry in rules.entries()]
                covered += [e.of(low) - _SLACK <= value <= e.of(high) + _SLACK for e, value in values]
        score |= {
            "usable": 1.0,
            "cost error": float(np.mean(errors)),
            "equilibrium error": relative_gap(implied - K, K),
        }
        return score | ({"coverage": float(np.mean(covered))} if covered else {})
