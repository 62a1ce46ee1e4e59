"""Test one cost against a player's gains and structure, without a solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.forward.loop import relative_gap
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array, least_eigenvalue
from isdg_opt.model.coordinates import join
from isdg_opt.tolerances import DEFINITE, ROUND_OFF


def is_member(problem: Problem, weights: Sequence[Array], tolerance: float) -> bool:
    """Whether the weights are admissible, and give the gain as best response within ``tolerance``.

    The gap is one step of policy iteration, relative to the gain. It is measured both in the user's units and
    in balanced ones, since in the user's a large entry could hide the error of a small one.
    """
    i, blocks = problem.i, problem.units.balanced(weights)
    if not all(np.isfinite(block).all() for block in blocks) or least_eigenvalue(blocks[1 + i]) <= ROUND_OFF:
        return False
    space = problem.space
    for block in (*space.relative(blocks), *weights):
        values = np.linalg.eigvalsh(block)
        if values[0] < -DEFINITE * values[-1]:
            return False
    if not space.has_form(blocks, tolerance) or space.broken(blocks, tolerance).any():
        return False
    if custom := problem.rules.custom:
        scale = problem.space.scale(blocks)
        if not scale or not custom.tester(tolerance)(join(weights) / scale):
            return False
    own = problem.units.gain[problem.units.inputs[i]]
    for loop in problem.loops:
        if not loop.stable:
            return False
        P = loop.value(blocks)
        if loop.plant.signs is not None and not loop.is_convex(i, blocks, P):
            return False
        step, gain = loop.improvement(i, blocks, P), loop.gain(i)
        balanced, plain = relative_gap(step, gain), relative_gap(step / own, gain / own)
        if not (plain <= tolerance and balanced <= tolerance):
            return False
    return True
