"""What the consistent costs predict for a changed plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from isdg_opt.checker.shared import NASH
from isdg_opt.errors import ConvergenceError, InputError, warn
from isdg_opt.forward.equilibria import find_equilibria
from isdg_opt.forward.nash import NashSolution, solve_nash
from isdg_opt.forward.output_feedback import game_under, ties_of
from isdg_opt.forward.plant import input_slices
from isdg_opt.forward.sampling import default_step, is_stepped, sampled
from isdg_opt.forward.simulate import initial_states
from isdg_opt.forward.stability import is_stable, noise_cost
from isdg_opt.model.arrays import Array, MatrixLike, as_integer
from isdg_opt.model.cost import Cost
from isdg_opt.model.reduction import with_matrices, without_exogenous
from isdg_opt.model.system import System, as_system
from isdg_opt.parallel import progress_bar
from isdg_opt.results.conditions import require_alike
from isdg_opt.results.findings import Findings
from isdg_opt.table import Table

_SEARCHED_SAMPLES, _SEARCH_STARTS, _SEARCH_WORK = 2, 24, 400
"""Further equilibria are sought for the first few samples, from so many starts, or fewer in a large game."""

_COUPLED_ROUNDS = 4
"""Under perception with motor noise, the gains and the filters are solved in turn this many times.
Each round gains about a digit."""

_NO_PERCEPTION = " The expected costs leave out the errors of perception."

_SEVERAL = (
    " The changed game has several equilibria. This follows the one that the observed gains lead to, and the "
    "players may settle on another: list them with find_equilibria."
)
_NO_OFFSETS = " The expected costs leave out targets and a constant force, which do not move the gains."


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """Equilibria under sampled consistent costs. Their spread is sampled, and is not a bound.

    Attributes:
        system: the changed plant.
        gains: for each player, (samples, m_i, n).
        costs: (samples, players), each player's expected cost under their own normalised weights.
        unsolved: how many further samples gave no equilibrium.
        noisy: whether the observed gains or the plant had errors, which this spread leaves out.
        caveat: says so if nearest costs stand in for a player whom no cost explains, or if there are
            ``several`` equilibria.
        several: whether a short search found more than one equilibrium of the changed game. False does not
            show that there is only one.
    """

    system: System
    gains: list[Array]
    costs: Array
    unsolved: int
    noisy: bool
    caveat: str = ""
    several: bool = False

    def table(self) -> Table:
        """The least, median and largest sampled value of each gain entry and each cost."""
        system, series = self.system, []
        for i, gains in enumerate(self.gains):
            for a, b in np.ndindex(gains.shape[1:]):
                series.append((i, f"K[{system.controls[i][a]},{system.states[b]}]", gains[:, a, b]))
            series.append((i, "expected cost", self.costs[:, i]))
        records = [
            {"player": system.players[i], "quantity": name}
            | {"least sampled": values.min(), "median": np.median(values), "largest sampled": values.max()}
            for i, name, values in series
        ]
        caption = f"Sampled over {len(self.costs)} sets of consistent costs: not a bound."
        caption += f" No equilibrium was found for {self.unsolved} more." * bool(self.unsolved)
        return Table.of(
            records,
            caption + " The errors of the observed gains and plant are left out." * self.noisy + self.caveat,
        )

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()


def predict(
    result: Findings, system: System, *, samples: int = 100, seed: int = 0, x0: MatrixLike | None = None
) -> Prediction:
    """Solve ``system`` for costs sampled from every player's solution set, starting from the observed gains.

    Args:
        result: from ``identify``, with every player.
        system: the changed plant. A parameter that has only a guess takes its value from ``result``. Its
            delays count in the steps of the recording.
        samples: how many sets of costs to draw.
        seed: for those draws.
        x0: the initial state, or several, for the expected costs. By default, unit covariance. With additive
            noise and no discount, the cost is the long-run average and does not depend on it.
    """
    require_alike(result.system, [without_exogenous(as_system(system))], "The changed system")
    system = with_fitted_values(system, result)
    starts = None if x0 is None else initial_states(x0, result.system.n_states)
    moment = np.eye(result.system.n_states) if starts is None else starts.T @ starts / len(starts)
    game, step = as_played(system, result)
    averaged = game.E is not None and not system.discount
    gains, expected, several = [], [], False
    with progress_bar("Predicting", as_integer(samples, "samples")) as advance:
        for costs in sample_costs(result, samples, seed):
            solution = equilibrium(game, costs, result.gains)
            for _ in range(_COUPLED_ROUNDS * any(system.perception) * bool(system.noise)):
                game = as_played(system, result, solution.gains if solution else None)[0]
                solution = equilibrium(game, costs, result.gains)
            if solution:
                gains.append(solution.gains)
                several = several or (len(gains) <= _SEARCHED_SAMPLES and _has_several(game, costs, seed))
                extra = [0.0 if game.E is None else noise_cost(game, solution.gains, cost) for cost in costs]
                totals = [step * (np.vdot(P, moment) + more) for P, more in zip(solution.values, extra)]
                expected.append(extra if averaged else totals)
            advance(1)
    if not gains:
        raise ConvergenceError("No equilibrium of the changed system was found for any sampled cost.")
    shifted = system.constant_force is not None or any(p._problem.rules.targets for p in result.players)
    noisy = not all(condition.exact for condition in result.conditions)
    return Prediction(
        without_exogenous(system),
        [np.array(K) for K in zip(*gains)],
        np.array(expected),
        samples - len(gains),
        noisy,
        stand_in_caveat(result)
        + _NO_PERCEPTION * any(system.perception)
        + _SEVERAL * several
        + _NO_OFFSETS * shifted,
        several,
    )


def _has_several(game: System, costs: Sequence[Cost], seed: int) -> bool:
    """Whether a short search finds more than one equilibrium."""
    starts = max(_SEARCH_WORK // (game.n_states * sum(game.n_inputs)) // (1 + any(game.delay)), 1)
    try:
        return len(find_equilibria(game, costs, starts=min(starts, _SEARCH_STARTS), seed=seed)) > 1
    except ConvergenceError:
        return False


def as_played(system: System, result: Findings, gains: Sequence[Array] | None = None) -> tuple[System, float]:
    """Return the game under state feedback that stands for ``system``, and the duration of its step.

    Under a hold or a delay, a continuous-time system is sampled at the recording's step. Otherwise the
    duration is 1. Under perception with motor noise the game depends on ``gains``, by default the observed
    ones.
    """
    timing, plant, stepped = result.conditions[0].timing, result.conditions[0].plant, is_stepped(system)
    step = 1.0 if system.discrete or not stepped else timing.step if timing else default_step(system)
    if any(system.perception) and system.noise:
        K = np.zeros((sum(system.n_inputs), system.n_states))
        if plant and plant.law and plant.law.gains.shape == K.shape:
            K = plant.law.gains.copy()
        K[:, system.endogenous] = np.vstack(gains or result.gains)
        for i, tie in ties_of(system).items():
            K[input_slices(system.n_inputs)[i]] @= tie
        system = game_under(system, K, step)
    elif system.exogenous or any(system.perception):
        system = with_matrices(system, system.matrices)
    return sampled(system, step) if stepped and not system.discrete else system, step


def with_fitted_values(system: System, result: Findings) -> System:
    """The system with the result's estimates in the place of its guesses."""
    guessed = [name for name, parameter in system.parameters.items() if parameter.unknown]
    for name in guessed:
        if name not in result.parameters:
            raise InputError(f"The parameter {name!r} has only a guess, and was not fitted. Give it a value.")
    values = {name: result.parameters[name].value for name in guessed}
    return system.replace(parameters=values) if values else system


def stand_in_caveat(result: Findings) -> str:
    """A sentence on the players for whom the nearest cost is used, as none fits. Empty if there are none.

    It is also issued as a warning if the data rules that cost out.
    """
    players = [player for player in result.players if player.nearest]
    if not players:
        return ""
    gaps = ", ".join(f"{player.name} (gain gap {player.gain_gap:.2g})" for player in players)
    text = f"No cost fits {gaps} exactly, so the nearest stands in, and the spread may be far too small."
    if any(player.is_rejected() or not player.has_intervals for player in players):
        warn(text, stacklevel=3)
    return f" {text}"


def sample_costs(result: Findings, count: int, seed: int) -> list[tuple[Cost, ...]]:
    """``count`` sets of costs, one a player. The nearest gain's set stands in where no cost fits exactly."""
    if len(result.players) != result.system.n_players:
        raise InputError("This needs every player's costs. Identify again without players=.")
    seeds = np.random.default_rng(as_integer(seed, "seed", 0)).integers(2**31, size=len(result.players))
    if result.play != NASH:  # The same draws give every player the same cost.
        seeds[:] = seeds[0]
    sets = [(player.nearest or player).solution_set for player in result.players]
    # Under another normalisation the set may be unbounded. A cost's scale does not move an equilibrium.
    sets = [cone if cone.is_bounded else cone.normalized("trace") for cone in sets]
    return list(zip(*(cone.sample(count, int(own)) for cone, own in zip(sets, seeds))))


def equilibrium(system: System, costs: Sequence[Cost], start: Sequence[Array]) -> NashSolution | None:
    """The equilibrium near ``start``, if those gains stabilise the system, and otherwise any."""
    try:
        return solve_nash(system, costs, start if is_stable(system, start) else None)
    except ConvergenceError:
        return None
