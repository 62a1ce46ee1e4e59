"""Which experiment would remove the most ambiguity?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from isdg_opt.checker.shared import NASH
from isdg_opt.errors import InputError
from isdg_opt.inverse.matrix import stationarity_rows
from isdg_opt.inverse.observed import Observed
from isdg_opt.model.arrays import Array, as_integer, as_number
from isdg_opt.model.coordinates import join
from isdg_opt.model.cost import Cost
from isdg_opt.model.reduction import without_exogenous
from isdg_opt.model.system import System, as_system
from isdg_opt.parallel import progress_bar
from isdg_opt.planning.prediction import (
    as_played,
    equilibrium,
    sample_costs,
    stand_in_caveat,
    with_fitted_values,
)
from isdg_opt.results.conditions import require_alike
from isdg_opt.results.findings import Findings
from isdg_opt.table import Cell, Table
from isdg_opt.tolerances import RANK_TOLERANCE

_LEAST_DRAWS, _DRAWS_A_DIMENSION = 100, 5
"""So many samples give the present spread to about 10%, and a covariance of full rank."""


def rank_experiments(
    result: Findings,
    candidates: Sequence[System] | Mapping[str, System],
    *,
    precision: float = 0.01,
    samples: int = 10,
    seed: int = 0,
) -> Table:
    """Rank candidate systems by the share of the costs' present spread that each is expected to remove.

    The spread is that of uniform samples of the solution sets. For each of ``samples`` possible truths the
    candidate's equilibrium is solved, and its equations update the spread as a Gaussian measurement would.

    Args:
        result: from ``identify``, with every player.
        candidates: the plants that could be recorded next, as a list or by name. A parameter that has only a
            guess takes its value from ``result``. Delays count in the steps of the recording.
        samples: how many possible truths to try.
        seed: for the samples.
        precision: the relative error expected in the new gains. Without one, any change of the plant,
            however slight, would look as good as a large one.

    Returns:
        The best first, with its ``index`` among those given, the share ``removed``, and the expected
        ``dimension`` of a player's cone afterwards. Where no equilibrium is found, nothing counts as removed.
    """
    if result.play != NASH:
        raise InputError(
            f"Experiments are ranked by each player's own equations, which {result.play} play does not "
            "have. Use predict."
        )
    if not isinstance(candidates, Mapping | list | tuple):
        raise InputError("candidates must be a list of systems, or a dict of them by name.")
    named = dict(candidates) if isinstance(candidates, Mapping) else None
    named = named or {f"Candidate {k + 1}": system for k, system in enumerate(candidates)}  # type: ignore[misc]
    if not named:
        raise InputError("There are no candidates. Give at least one System.")
    require_alike(
        result.system, [without_exogenous(as_system(one)) for one in named.values()], "Candidate {}"
    )
    named = {name: as_played(with_fitted_values(system, result), result)[0] for name, system in named.items()}
    precision, samples = as_number(precision, "precision", positive=True), as_integer(samples, "samples", 2)
    dimensions = [(player.nearest or player).solution_set.dimension for player in result.players]
    draws = sample_costs(result, max(samples, _LEAST_DRAWS, _DRAWS_A_DIMENSION * max(dimensions)), seed)
    spreads = [_spread(costs, dimension - 1) for costs, dimension in zip(zip(*draws), dimensions)]
    records = []
    with progress_bar("Ranking", len(named)) as advance:
        for index, (name, system) in enumerate(named.items()):
            found = [_outcome(system, result.gains, costs, spreads, precision) for costs in draws[:samples]]
            removed, left = np.array([one or (0.0, np.mean(dimensions)) for one in found]).T
            record: dict[str, Cell] = {"candidate": str(name), "index": index, "removed": removed.mean()}
            record |= {"sampling error": removed.std(ddof=1) / np.sqrt(samples), "dimension": left.mean()}
            records.append(record | {"solved": np.mean([one is not None for one in found])})
            advance(1)
    caption = f"Expected share of the spread removed, over {samples} truths, for gains good to {precision:g}."
    caption += stand_in_caveat(result)
    return Table.of(sorted(records, key=lambda record: -record["removed"]), caption, digits=3)


def _spread(costs: Sequence[Cost], dimension: int) -> Array:
    """Rows S, along the principal axes, with ``S'S`` the covariance of the costs' coordinates."""
    points = np.array([join(cost.blocks) for cost in costs])
    _, singular, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return (singular[:, None] * axes)[:dimension] / np.sqrt(len(points))


def _outcome(
    system: System, start: Sequence[Array], costs: Sequence[Cost], spreads: Sequence[Array], precision: float
) -> tuple[float, float] | None:
    """The share of the spread that ``system`` removes if ``costs`` are true, and the dimension that is left.

    Both are means over the players. With S a player's ``_spread``, and J the relative change of their new
    gain along each row of S, the covariance ``S'S`` becomes ``S'(I + J'J / precision²)⁻¹S``. None if no
    equilibrium is found.
    """
    solution = equilibrium(system, costs, start)
    if solution is None:
        return None
    observed = Observed.of([system], [np.vstack(solution.gains)])
    outcomes = []
    for i, (cost, spread) in enumerate(zip(costs, spreads)):
        if not len(spread):
            outcomes.append((0.0, 1))
            continue
        seen = observed.seen_by(i).with_cross_term(cost._crossed)
        loop, units = seen.loops[0], seen.units
        blocks = units.balanced(cost.blocks)
        rows = (stationarity_rows(loop, i) @ (spread * units.stretch).T).reshape(len(blocks[1 + i]), -1)
        changes = np.linalg.solve(loop.stiffness(i, blocks, loop.value(blocks)), rows).reshape(
            -1, len(spread)
        )
        changes /= np.linalg.norm(loop.gain(i)) or 1.0
        after = np.linalg.solve(np.eye(len(spread)) + changes.T @ changes / precision**2, spread)
        remaining = np.sqrt(np.vdot(spread, after) / np.vdot(spread, spread))
        outcomes.append((1 - remaining, 1 + len(spread) - np.linalg.matrix_rank(changes, RANK_TOLERANCE)))
    removed, dimension = np.mean(outcomes, axis=0)
    return float(removed), float(dimension)
