"""Mean-square stability in ball arithmetic, for loops on which floating point cannot decide."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from flint import arb_mat

from isdg_opt.checker.balls import PRECISION, definite, high_precision, identity, norm
from isdg_opt.checker.game import ExactLoop
from isdg_opt.checker.reading import GameData

MAX_NOISY_STATES = 30
"""With noise the test solves for all n(n + 1)/2 entries of a matrix at once, which takes seconds here."""


def proves_stable(game: GameData, sampled: bool) -> bool:
    """Whether the loop is proved stable. One exactly on the boundary is not.

    ``game`` has the continuous-time form. If ``sampled``, its first channel is the difference form's.
    """
    with high_precision():
        loop = ExactLoop(game, 0, [np.zeros(size, np.int64) for size in game.sizes])
        try:
            if len(game.pairs) == 1 + sampled:
                return _powers_vanish(loop)
            return game.sizes[0] <= MAX_NOISY_STATES and _has_lyapunov_matrix(loop)
        except ZeroDivisionError:
            return False


def _has_lyapunov_matrix(loop: ExactLoop) -> bool:
    """Whether the solution of ``L(P) = -I`` is positive definite."""
    n = loop.F.nrows()
    pairs, images = list(combinations_with_replacement(range(n), 2)), []
    for a, b in pairs:
        basis = arb_mat(n, n)
        basis[a, b] = basis[b, a] = 1
        image = loop.operator(basis)
        images.append([image[pair] for pair in pairs])
    solution = arb_mat(images).transpose().solve(arb_mat([[-int(a == b)] for a, b in pairs]))
    P = arb_mat(n, n)
    for (a, b), entry in zip(pairs, solution.entries()):
        P[a, b] = P[b, a] = entry
    return definite(P)


def _powers_vanish(loop: ExactLoop) -> bool:
    """Without noise: whether a power of the transition matrix, or of F's Cayley transform, contracts."""
    unit = identity(loop.F.nrows())
    if loop.G:
        discount = 2 * (loop.G[0] - loop.F)[0, 0]
        power = (unit + loop.G[0]) / (1 + discount).sqrt()
    else:
        rate = norm(loop.F).mid()
        power = (rate * unit - loop.F).solve(rate * unit + loop.F)
    for _ in range(PRECISION // 2):
        if norm(power) < 1:
            return True
        if not abs(power.trace()) < 2 * unit.nrows():
            return False
        power = power * power
    return False
