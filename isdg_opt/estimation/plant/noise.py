"""The moments that fit C, D and E, from the products of the one-step errors e.

``E[e e' | y] = Σ M_j y y' M_j' + V``, as ``Loop.scatter`` has it. Sensor noise adds a constant to both sides.
So C and D are fitted from how ``e e'`` varies with the products of earlier states. E does show in the
constant, and is told from sensor noise because only the latter enters two successive errors.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from isdg_opt.estimation.plant.drift import Design
from isdg_opt.estimation.plant.echo import Echo
from isdg_opt.estimation.plant.moments import Moments, Sums
from isdg_opt.estimation.plant.motion import Motion, for_each_length
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.estimation.stream import Chunk
from isdg_opt.model.arrays import Array

_ALL_PRODUCTS = 12
"""Up to so many states, all products of errors and of instruments are used. Beyond it, only the squares."""

_INHERITED = 5.0
"""An error that a state inherits from others within a step is weighted as if it were so many times larger,
because its size depends on how the signals were sampled."""

_LEAST_SPREAD = 0.01
"""A squared error of unit variance has the variance 2. Far less means that the errors are round-off."""


def sums_size(n: int, m: int, lengths: int) -> int:
    """About how many numbers one cluster's sums hold."""
    return (1 + len(_pairs(n)[0])) * (1 + lengths) * (n + m + 1) ** 2 // 2


def multiplicative_moments(design: Design, fitted: Loop) -> Moments:
    """``E[ω² (z ⊗ z) (e e' - Σ M_j y y' M_j' - constant)] = 0``, with the errors of the ``fitted`` drift."""
    motion = design.motion
    coefficients, (a, b) = motion.coefficients(fitted), _pairs(motion.n)
    c, d = np.triu_indices(fitted.drift.shape[1])
    echo = Echo(motion.fit.offset)

    def pieces() -> Iterator[tuple[Chunk, Array, Array, Array]]:
        for steps, weight, z in design.steps():
            (e, f), y, z = echo.of(steps, steps.errors(coefficients)), steps.start, z[-motion.n :]
            values = np.vstack([e[a] * (e + f)[b] + f[a] * e[b], for_each_length(steps.basis, y[c] * y[d])])
            yield steps.piece.chunk, weight**2, np.vstack([np.ones(len(weight)), z[a] * z[b]]), values

    sums = Sums.of(design.edges, pieces(), constant=True)
    mix = _weights(motion, fitted, np.abs(sums.mean[: len(a)][a == b]), sums, np.eye(len(sums.mean), len(a)))
    nodes = fitted.quadrature_nodes(motion.lengths.max())

    def predicted(loop: Loop) -> Array:
        blocks = [np.zeros((len(a), len(a)))]
        for length in motion.lengths:
            maps = loop.scatter(length, nodes)[0]
            products = _products(maps, maps, a, b)
            blocks.append(products[c, d] + products[d, c] * (c != d)[:, None])
        return np.asarray(np.vstack(blocks) * mix)

    return Moments(sums, np.eye(len(sums.mean), len(a)) * mix, predicted)


def additive_moments(design: Design, fitted: Loop) -> Moments:
    """``E[ω (e e' - Σ M_j y y' M_j' - V)]`` is what the sensors' noise adds, which is white and independent.

    With the sensors' noise η, ``e_k = P₁ η_{k+1} - P₀ η_k + process noise``. The sensors' variances S follow
    from ``E[e_k (e_{k-1}, w_k)'] = -P₀ S (P₁, ∂w/∂η)'``. All of this is linear in the products of
    ``v = (1, e_k, e_{k-1}, y_k)``.
    """
    motion, n, width = design.motion, *fitted.drift.shape
    coefficients, (a, b) = motion.coefficients(fitted), _pairs(n)
    one, now, before, start = np.split(np.eye(1 + 2 * n + width), [1, 1 + n, 1 + 2 * n])

    def pieces() -> Iterator[tuple[Chunk, Array, Array, Array]]:
        for steps, weight, _ in design.steps():
            e, ones = steps.errors(coefficients), np.ones((1, len(weight)))
            v = np.vstack([ones, e, np.roll(e, 1, axis=1), steps.start])
            length = np.where(steps.valid, steps.piece.chunk.step, 0.0)
            values = np.vstack([(v[:, None] * v).reshape(-1, len(weight)), length])
            yield steps.piece.chunk, weight**2 * np.roll(steps.valid, 1), ones, values

    sums = Sums.of(design.edges, pieces(), constant=False)
    means = sums.total[0] / sums.total[0, 0]
    step, gram = 1.0 if motion.discrete else float(means[-1]), means[:-1].reshape(len(one.T), -1)
    squares = gram.diagonal()
    centered = now - motion.fit.offset * np.outer(now @ gram[0], one)
    earlier = np.vstack([before, start[n:]])
    sizes = np.sqrt(np.outer(now @ squares, earlier @ squares)).ravel()
    sizes[sizes == 0] = 1
    nodes, reference = fitted.quadrature_nodes(step), fitted.change(step)
    rows, columns = np.indices((n, width)).reshape(2, -1)
    sensed = np.eye(width)
    sensed[n:, :n] = motion.K * motion.scale

    def flat(left: Array, right: Array, first: Array = a, second: Array = b) -> Array:
        """The coefficients of ``Σ_j (left_j v) (right_j v)'``, with a zero for the step's length."""
        return np.pad(_products(left, right, first, second).reshape(-1, len(first)), ((0, 1), (0, 0)))

    observed = flat(now[None], now[None])
    mix = _weights(motion, fitted, now @ squares, sums, observed)

    def predicted(loop: Loop) -> Array:
        change, (maps, constant) = loop.change(step), loop.scatter(step, nodes)
        late = change * (np.arange(width) >= n) * (0.0 if motion.held else 0.5)
        P0, P1 = (np.eye(n, width) + change - late) @ sensed, (np.eye(n, width) - late) @ sensed
        error = (centered - (change - reference) @ start)[None]
        effects = -P0[rows] * np.vstack([P1, sensed[n:]])[columns] / sizes[:, None]
        lengths = np.linalg.norm(effects, axis=0) + np.finfo(float).tiny
        variances = flat(error, earlier[None], rows, columns) / sizes @ np.linalg.pinv(effects / lengths).T
        seen = maps @ sensed
        added = P0[a] * P0[b] + P1[a] * P1[b] - (seen[:, a] * seen[:, b]).sum(axis=0)
        total = flat(maps @ start, maps @ start) + variances @ (added / lengths).T
        total[0] += constant[a, b]
        return np.asarray((total + observed - flat(error, error)) * mix)

    return Moments(sums, observed * mix, predicted)


def _pairs(n: int) -> tuple[Array, Array]:
    """The two indices of each product that is used."""
    first, second = np.triu_indices(n) if n <= _ALL_PRODUCTS else np.diag_indices(n)
    return first, second


def _products(left: Array, right: Array, a: Array, b: Array) -> Array:
    """At ``[c, d, k]``, the coefficient of ``v_c v_d`` in ``Σ_j (left_j v)[a_k] (right_j v)[b_k]``."""
    return np.asarray(left[:, a].transpose(1, 2, 0) @ right[:, b].transpose(1, 0, 2)).transpose(1, 2, 0)


def _weights(motion: Motion, fitted: Loop, variances: Array, sums: Sums, observed: Array) -> Array:
    """A weight for each product of errors, from the errors' mean ``variances``."""
    a, b = _pairs(motion.n)
    if not motion.discrete:
        variances = variances + _INHERITED**2 * fitted.change(motion.typical)[:, : motion.n] ** 2 @ variances
    # The states have the size 1, so an error below √eps is the drift's own inaccuracy, and not noise.
    sizes = np.sqrt(variances + np.finfo(float).eps)
    weights = np.where(a == b, 1, np.sqrt(2)) / (sizes[a] * sizes[b])
    return np.asarray(
        weights / np.sqrt(max(sums.covariance(observed * weights).diagonal().max(), _LEAST_SPREAD))
    )
