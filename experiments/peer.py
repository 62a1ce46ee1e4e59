"""The peer for large games: our M_i, then QICS on the margin program that ours starts with."""

from __future__ import annotations

import numpy as np

import isdg_opt as isdg
from experiments.literal import ZERO
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.rules import Rules
from isdg_opt.model.coordinates import join, split


def identify(game: isdg.Game) -> list[tuple[str, isdg.Weights | None]]:
    """Each player's status, read from the sign of the margin with no further check, and cost."""
    observed = Observed.of([game.system], [np.vstack(game.gains or [])])
    return [
        _by_margin(Problem(observed, i, Rules.of(game.system, i, isdg.Structure())))
        for i in range(game.system.n_players)
    ]


def _by_margin(problem: Problem) -> tuple[str, isdg.Weights | None]:
    """Maximise t, with ``θ = X + tI`` in the kernel and of unit mean eigenvalue, and X semidefinite."""
    import qics

    cone, sizes = problem.cone, problem.embedding.sizes
    identity = cone.embedding.identity()
    drift = cone.rows @ identity
    rows = np.vstack([identity, cone.rows - np.outer(drift, identity) / sum(sizes)])
    whole = np.hstack([block.reshape(len(rows), -1) for block in split(rows, sizes)])
    cones = [qics.cones.PosSemidefinite(size) for size in sizes]
    model = qics.Model(c=whole[0][:, None], A=whole[1:], b=-drift[:, None], cones=cones)
    parts = np.split(qics.Solver(model, verbose=0).solve()["x_opt"].ravel(), np.cumsum(np.square(sizes))[:-1])
    x = join([part.reshape(size, size) for part, size in zip(parts, sizes)])
    t = 1 - identity @ x / sum(sizes)
    if t < -ZERO:
        return "infeasible", None
    Q, *R = problem.units.original(split(cone.embedding.apply(x + t * identity), problem.sizes))
    return "feasible" if t > ZERO else "boundary", isdg.Weights(Q, R)
