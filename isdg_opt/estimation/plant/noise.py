"""The moments that fit C, D and E, from the products of the one-step errors e.

``E[e e' | y] = Σ M_j y y' M_j' + V``, as ``Loop.scatter`` has it. Sensor noise adds a constant to both sides.
So C and D are fitted from how ``e e'`` varies with the products of earlier states. E does show in the
constant, and is told from sensor noise because only the latter enters two successive errors.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from isdg_opt.estimation.clusters import accumulate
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
            products = _products(maps, a, b)
            blocks.append(products[c, d] + products[d, c] * (c != d)[:, None])
        return np.asarray(np.vstack(blocks) * mix)

    return Moments(sums, np.eye(len(sums.mean), len(a)) * mix, predicted)


def additive_moments(design: Design, fitted: Loop) -> Moments:
    """``E[ω² (e e' - Σ M_j y y' M_j' - V)]`` is what the sensors add, whose noises are white and independent.

    With the sensors' noise η, ``e_k = P₁ η_{k+1} - P₀ η_k + process noise``. The sensors' variances S follow
    from ``E[e_k r_k'] = -P₀ S (P₁, ∂w/∂η)'``, where ``r_k = (e_{k-1}, w_k)``. All of this is linear in the
    products of ``v = (1, e_k, e_{k-1}, y_k)``, and each matrix below picks its namesake out of v.
    """
    motion, n, width = design.motion, *fitted.drift.shape
    one, e, earlier, y = np.split(np.eye(1 + 2 * n + width), [1, 1 + n, 1 + 2 * n])
    r, (a, b) = np.vstack([earlier, y[n:]]), _pairs(n)
    sums, step = _sums_of_products(design, fitted)
    means = (sums.total[0] / sums.total[0, 0]).reshape(len(one.T), -1)
    centered = e - motion.fit.offset * np.outer(e @ means[0], one)
    sizes = np.sqrt(np.outer(e @ means.diagonal(), r @ means.diagonal()))[..., None]
    sizes[sizes == 0] = 1
    nodes, reference = fitted.quadrature_nodes(step), fitted.change(step)
    sensed = np.eye(width)
    sensed[n:, :n] = motion.K * motion.scale

    def squares(maps: Array) -> Array:
        return _products(maps, a, b).reshape(-1, len(a))

    observed = squares(e[None])
    mix = _weights(motion, fitted, e @ means.diagonal(), sums, observed)

    def predicted(loop: Loop) -> Array:
        change, (maps, constant) = loop.change(step), loop.scatter(step, nodes)
        late = change * (np.arange(width) >= n) * (0.0 if motion.held else 0.5)
        P0, P1 = (np.eye(n, width) + change - late) @ sensed, (np.eye(n, width) - late) @ sensed
        error = centered - (change - reference) @ y
        # Least squares for S, with each sensor's variance in the unit of its own effect.
        effects = (-P0[:, None] * np.vstack([P1, sensed[n:]]) / sizes).reshape(-1, width)
        units = np.linalg.norm(effects, axis=0)
        units[units == 0] = 1
        fit = np.linalg.pinv(effects / units).reshape(width, n, width) / sizes[..., 0]
        variances = (error.T @ fit @ r).reshape(width, -1).T / units
        seen = maps @ sensed
        added = P0[a] * P0[b] + P1[a] * P1[b] - (seen[:, a] * seen[:, b]).sum(axis=0)
        total = squares(maps @ y) + variances @ added.T
        total[0] += constant[a, b]
        return np.asarray((total + observed - squares(error[None])) * mix)

    return Moments(sums, observed * mix, predicted)


def _sums_of_products(design: Design, fitted: Loop) -> tuple[Sums, float]:
    """``Σ ω² v v'``, flattened, with the constant as the only instrument. And the steps' mean length."""
    motion, size = design.motion, 1 + 2 * design.motion.n + fitted.drift.shape[1]
    coefficients, sums, time = motion.coefficients(fitted), np.zeros((len(design.edges) - 1, size, size)), 0.0
    for steps, weight, _ in design.steps():
        chunk, e, weight = steps.piece.chunk, steps.errors(coefficients), weight**2 * np.roll(steps.valid, 1)
        v = np.vstack([np.ones(len(weight)), e, np.roll(e, 1, axis=1), steps.start])
        accumulate(sums, design.edges, chunk, v * weight, v)
        time += weight[chunk.core] @ chunk.step[chunk.core]
    count = sums[:, 0, 0].sum()
    cross = sums.reshape(len(sums), 1, -1) / np.sqrt(count)
    return Sums(sums[:, :1, :1] / count, cross, np.zeros(size**2)), 1.0 if motion.discrete else time / count


def _pairs(n: int) -> tuple[Array, Array]:
    """The two indices of each product that is used."""
    first, second = np.triu_indices(n) if n <= _ALL_PRODUCTS else np.diag_indices(n)
    return first, second


def _products(maps: Array, a: Array, b: Array) -> Array:
    """At ``[c, d, k]``, the coefficient of ``v_c v_d`` in ``Σ_j (M_j v)[a_k] (M_j v)[b_k]``."""
    return np.asarray(maps[:, a].transpose(1, 2, 0) @ maps[:, b].transpose(1, 0, 2)).transpose(1, 2, 0)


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
