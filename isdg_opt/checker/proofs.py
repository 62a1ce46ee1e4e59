"""The theorems of docs/certificates.md, one function each. Norms are in the certificate's units."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import arb, arb_mat

from isdg_opt.checker.balls import (
    congruence,
    definite,
    exact,
    exact_symmetric,
    identity,
    masked,
    midpoint,
    norm,
    numbers,
    require,
    select,
    twice_symmetric,
    upper,
)
from isdg_opt.checker.game import ExactGame, ExactLoop, ExactRules

TOLERANCE = 1e-6
"""The largest relative distance from a proved gain or cost to the given one, and the largest bound on Q."""

INFEASIBLE_BOUND = 1e-7
"""The largest bound on R_ii that counts as infeasible, where a witness is only semidefinite."""


def check_admissible(cost: list[arb_mat], i: int, rules: ExactRules, definite_Q: bool) -> None:
    """The reported cost is semidefinite as it stands, with R_ii ≻ 0, and obeys the structure."""
    size = sum(map(norm, cost))
    for w, (weight, allowed) in enumerate(zip(cost, rules.patterns)):
        values = midpoint(weight)
        used = values.any(axis=0) | (w == 1 + i or (w == 0 and definite_Q))
        require(not used.any() or definite(select(weight, used)), "the cost is not admissible")
        if w == 0 and rules.H is not None:
            inverse = (rules.H * rules.H.transpose()).solve(rules.H)
            W = congruence(inverse.transpose(), weight)
            error = congruence(rules.H, masked(W, allowed, 0 * W)) - weight
            require(norm(error) <= TOLERANCE * size, "Q does not have the form H'WH")
        else:
            require(not values[~allowed].any(), "the cost breaks the structure's zero pattern")
    for relation, row in zip(rules.relations, rules.rows):
        value = sum((a * b).trace() for a, b in zip(row, cost))
        slack = TOLERANCE * size * sum(map(norm, row))
        holds = value > 0 if relation == ">" else value >= -slack and (relation == ">=" or value <= slack)
        require(holds, "the cost breaks a linear condition of the structure")


def check_optimal(
    game: ExactGame, i: int, cost: list[arb_mat], proof: Any, units: list[Any], definite_Q: bool
) -> tuple[float, float]:
    """Theorem 1: some K' near K_i is stabilising and exactly optimal for some Q' near Q, with the same R.

    Returns bounds on the relative distances of K' (in the user's units) and of Q'.
    """
    P = exact_symmetric(proof["P"], units[0], "P")
    K = game.gains[i]
    stiffness = cost[1 + i]
    slope = game.drift[1][i].transpose() * P - cost[1 + i] * K
    for (_, D), G in zip(game.noise, ExactLoop(game, game.gains).G):
        stiffness += congruence(D[i], P)
        slope += D[i].transpose() * P * G
    require(definite(stiffness), "R + D'PD is not positive definite")
    change = stiffness.solve(slope)
    gains = [K + change if j == i else gain for j, gain in enumerate(game.gains)]
    loop = ExactLoop(game, gains)
    running = -loop.operator(P)
    Q = running - sum((congruence(gain, R) for gain, R in zip(gains, cost[1:])), 0 * P)

    back = [arb_mat(np.diag(np.ldexp(1.0, powers)).tolist()) for powers in (units[1 + i], -units[0])]
    gain_distance = _relative(back[0] * change * back[1], back[0] * K * back[1])
    require(
        gain_distance <= TOLERANCE and _relative(change, K) <= TOLERANCE,
        "the optimal gain is not the given one",
    )
    cost_distance = norm(Q - cost[0]) / (norm(running) + norm(cost[1 + i]))
    require(cost_distance <= TOLERANCE, "the Riccati equation does not give the reported cost")
    if definite_Q:
        require(definite(P) and definite(Q), "P or the exact Q is not positive definite")
    else:
        X = exact_symmetric(proof["X"], -units[0], "X")
        require(definite(X) and definite(-loop.adjoint(X)), "the optimal gain is not shown to be stabilising")
    return upper(gain_distance), upper(cost_distance)


def check_unweighted(cost: list[arb_mat], i: int, directions: Any, units: list[Any]) -> None:
    """Q is singular, to the tolerance, along each listed direction."""
    require(len(directions) > 0, "no unweighted direction is given")
    for direction in directions:
        v = exact([direction], [0], -units[0], "an unweighted direction")
        size = (norm(cost[0]) + norm(cost[1 + i])) * norm(v)
        require(norm(v * cost[0]) < TOLERANCE * size, "Q weighs a direction that is listed as unweighted")


def check_witness(games: list[ExactGame], i: int, rules: ExactRules, witness: Any, target: int) -> float:
    """Theorem 2: a bound on the least eigenvalue of weight ``target`` in any consistent cost of unit trace.

    A bound of 0 means that the only consistent cost is zero.
    """
    parts = [
        _savings(game, i, proof, rules.units)
        for game, proof in zip(games, witness["conditions"], strict=True)
    ]
    savings = [sum(blocks[1:], blocks[0]) for blocks in zip(*parts)]
    multipliers = numbers(witness["multipliers"], (len(rules.rows),), "the multipliers").tolist()
    strength = arb(0)
    for relation, row, multiplier in zip(rules.relations, rules.rows, multipliers):
        require(relation == "==" or multiplier >= 0, "an inequality has a negative multiplier")
        savings = [saving - multiplier * block for saving, block in zip(savings, row)]
        if relation == ">" and target:
            strength += multiplier * sum(map(norm, row))
    if rules.H is not None:
        savings[0] = congruence(rules.H.transpose(), savings[0])

    slack = 0.0
    for w, (saving, allowed, powers) in enumerate(zip(savings, rules.patterns, rules.pattern_units)):
        if not allowed.diagonal().any():
            continue
        fill = witness["fill"][w]
        filler = 0 * saving if fill is None else exact_symmetric(fill, -powers, "the fill")
        saving = select(masked(saving, allowed, filler), allowed.diagonal())
        if w == target:
            strength += saving.trace()
        if not definite(saving):
            values = np.linalg.eigvalsh(midpoint(saving))
            shift = 1.001 * abs(float(values[0])) + 1e-14 * float(np.abs(values).max()) + 1e-40
            require(definite(saving + shift * identity(len(values))), "the witness could not be bounded")
            slack = max(slack, shift)
    bound = slack / strength if strength > 0 else arb(1)
    require(bound <= (INFEASIBLE_BOUND if target else TOLERANCE), "the witness does not pay under every cost")
    return upper(bound)


def _savings(game: ExactGame, i: int, proof: Any, units: list[Any]) -> list[arb_mat]:
    """Lower bounds on how much the change of gain lowers the second moments of the state and each control."""
    X = exact_symmetric(proof["X"], -units[0], "X")
    dX = exact_symmetric(proof["moment_change"], -units[0], "the moment change")
    Z = exact(proof["gain_change"], -units[1 + i], units[0], "the gain change") * X
    loop = ExactLoop(game, game.gains)
    speed = sum((norm(G) * norm(G) for G in loop.G), norm(loop.F))
    error = norm(loop.adjoint(X) + identity(X.nrows()))
    require(
        definite(X) and error <= 0.5 and error <= 1e-10 * speed * norm(X), "X is not the loop's second moment"
    )

    source, size = game.drift[1][i] * Z, norm(game.drift[1][i]) * norm(Z)
    for (_, D), G in zip(game.noise, loop.G):
        source += D[i] * Z * G.transpose()
        size += norm(D[i]) * norm(Z) * norm(G)
    error = norm(loop.adjoint(dX) - twice_symmetric(source))
    require(
        error <= 1e-9 * (speed * norm(dX) + size), "the moment change does not follow from the gain change"
    )
    state = -dX - 2 * error.upper() * X
    savings = [state, *(congruence(K.transpose(), state) for K in game.gains)]
    savings[1 + i] -= twice_symmetric(Z * game.gains[i].transpose())
    return savings


def _relative(change: arb_mat, reference: arb_mat) -> arb:
    size = norm(reference)
    return norm(change) / size if size > 0 else norm(change)
