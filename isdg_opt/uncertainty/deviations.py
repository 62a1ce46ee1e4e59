"""A bound on ``M_i θ`` when every player's gain may be off, which holds in the whole box of errors.

For player i's cost θ with the value matrix P, and over all players' inputs, let

    Λ = RK - B'P - Σ D'PG,   S = R + Σ D'PD.

Both are linear in θ, and player i's rows of Λ are ``M_i θ``. With stars for the true gains K + Δ, exactly,

    Λ* = Λ + S*Δ + <A, U>,   S* = S - <X, U>,   U = Δ'S*Δ - Δ'Λ* - Λ*'Δ,

where A and X are adjoint Lyapunov solutions, one for each entry. Player i's rows of Λ* are zero. The rest of
``v* = (Λ*, S*)`` thus has ``|v* - v| ≤ Γ|v*|`` for a matrix Γ ≥ 0 that is as small as the tolerance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.inverse.matrix import adjoint_solutions, stationarity_rows
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array, symmetric
from isdg_opt.model.coordinates import join, svec
from isdg_opt.tolerances import RESOLUTION


class Deviations:
    """The vector ``v = (Λ, S)`` of the module's docstring, flattened row by row, for one condition.

    Attributes:
        t: the tolerance of the stacked gains, m×n, in balanced units.
        functions: one row for each entry of v, as a linear function of ``theta``.
        adjoints: each entry's n×n matrix A or -X.
        is_zero: marks player i's rows of Λ, which vanish at the true gains.
    """

    def __init__(self, problem: Problem, loop: ClosedLoop, tolerance: Array) -> None:
        self.t, (m, n), inputs = tolerance, loop.K.shape, loop.plant.inputs
        self.own = np.zeros(m, bool)
        self.own[inputs[problem.i]] = True
        slopes = np.vstack([stationarity_rows(loop, j) for j in range(len(inputs))])
        sources = symmetric(np.einsum("kac,kbd->cdab", loop.plant.D, loop.plant.D)).reshape(-1, n, n)
        X = loop.lyapunov.solve(sources, adjoint=True)
        blocks, entries = loop.moments(X), symmetric(np.eye(m * m).reshape(-1, m, m))
        for block, own in zip(blocks[1:], inputs):
            block += loop.plant.signed(entries[:, own, own])
        self.functions = problem.space.padded(np.vstack([slopes, join(blocks)]))
        self.adjoints = np.concatenate([adjoint_solutions(slopes, loop), -X])
        self.is_zero = np.append(np.repeat(self.own, n), np.zeros(m * m, bool))

    def radii(self, majorants: Callable[[Array], Array]) -> Array:
        """Return the rows ρ with ``|M_i θ| ≤ ρθ``, for every θ that explains some gains within the tolerance.

        ``majorants`` maps rows f to rows g with ``|f @ θ| ≤ g @ θ``.

        Raises:
            ConvergenceError: Γ is no contraction, so that nothing bounds v*.
        """
        (m, n), zero, mix = self.t.shape, self.is_zero, self._without_known_parts()
        functions = mix @ self.functions
        own_gamma, gamma = self._gamma(np.eye(len(mix))[zero]), self._gamma(mix)
        gamma[zero] = 0
        if not np.abs(np.linalg.eigvals(gamma)).max() < 1:
            raise ConvergenceError(
                "The tolerance is too wide to bound the effect of the other players' errors, which may even "
                "destabilise the loop."
            )
        excess = np.linalg.solve(np.eye(len(gamma)) - gamma, gamma)
        # What Γ leaves apart must stay apart, or round-off would tie a row to an unbounded weight.
        higher = own_gamma @ np.abs(excess * _connected(gamma))
        higher[:, m * n :] += (self.t @ np.abs(self.adjoints[zero]) @ self.t.T).reshape(len(higher), -1)
        radii = higher @ majorants(functions * ~zero[:, None])

        # The terms of first order keep their signs, one function for each entry of Δ.
        slopes, S = functions[: m * n].reshape(m, n, -1), functions[m * n :].reshape(m, m, -1)
        for a in np.flatnonzero(self.t.any(axis=1)):
            first = np.einsum("pw,bc->pbcw", S[self.own, a], np.eye(n)).reshape(len(radii), n, -1)
            if not self.own[a]:
                first = first - 2 * self.adjoints[zero] @ slopes[a]
            radii += self.t[a] @ majorants(first.reshape(-1, first.shape[-1])).reshape(first.shape)
        return np.asarray(radii)

    def _gamma(self, mix: Array) -> Array:
        """Return the matrix Γ ≥ 0 with ``|mix @ (v* - v)| ≤ Γ|v*|``."""
        (m, n), t = self.t.shape, self.t
        adjoints = np.tensordot(mix, self.adjoints, 1)
        adjoints[np.abs(adjoints) <= RESOLUTION * np.tensordot(np.abs(mix), np.abs(self.adjoints), 1)] = 0
        spread = t @ np.abs(adjoints)
        by_slopes = 2 * spread * ~self.own[:, None]
        by_S = spread @ t.T + np.abs(mix[:, : m * n]).reshape(-1, m, n) @ t.T
        return np.hstack([by_slopes.reshape(len(mix), -1), by_S.reshape(len(mix), -1)])

    def _without_known_parts(self) -> Array:
        """Return a square matrix that subtracts, from entries of v, multiples of the rows of ``M_i θ``.

        It does so for each entry whose adjoint is a combination of those rows' adjoints, which cancels the
        entry's dependence on P. Those rows are zero at the true gains, so v* is unchanged, and the entry
        stays bounded however large the weights in P are.
        """
        mix, flat, zero = np.eye(len(self.adjoints)), svec(self.adjoints), self.is_zero
        shares = np.linalg.lstsq(flat[zero].T, flat.T)[0].T
        shares *= np.abs(shares) > RESOLUTION * np.abs(shares).max(axis=1, keepdims=True)
        known = np.linalg.norm(flat - shares @ flat[zero], axis=1) <= RESOLUTION * np.linalg.norm(
            flat, axis=1
        )
        mix[np.ix_(known & ~zero, zero)] = -shares[known & ~zero]
        return mix


def _connected(matrix: Array) -> Array:
    """The transitive closure of the non-zero pattern: true where some power of ``|matrix|`` is not 0."""
    found = matrix != 0
    while ((further := found | (found * 1.0 @ found > 0)) != found).any():
        found = further
    return np.asarray(found)
