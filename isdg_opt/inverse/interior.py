"""A primal-dual interior-point method for many small dense programs at once.

    minimise c'x  subject to  Ax = b, x in K        maximise b'y  subject to  z = c - A'y in K

K is a product of semidefinite blocks and at most one second-order cone. The programs here have few equations
and one large block, so each step solves for y alone, through the Schur complement. The direction is that of
Helmberg, Kojima and Monteiro (HKM), with a predictor and a corrector like Mehrotra's. What comes back is a
proposal, which the caller checks.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import smat, spans, svec
from isdg_opt.tolerances import DEFINITE

_MOST_STEPS = 60
"""A well-scaled program takes about ten steps, and one without interior a few dozen."""

_PATIENCE = 5
"""After this many steps without a better iterate, round-off has taken over."""

_TO_BOUNDARY = (0.9, 0.995)
"""The share of the way to the cone's boundary that a step takes: after a short predictor, and a full one."""

_START = 5
"""The dual point starts this many times as long as c: long enough to be well centred once it is feasible."""

_ROUGH, _ROUGH_SIZE = 1e-5, 16
"""While the error is above this, blocks from this size form their Schur complement in single precision. That
takes half the time, and later steps remove the residual that it leaves."""

_SPOILED = 1e-4
"""No exact step lengthens the residual. If a rough one does, past this share of the gap, it is the last."""

_RIDGE = 1e-15
"""Added to the Schur complement's diagonal, in proportion, as it turns singular at a degenerate optimum."""

_CACHED_ENTRIES = 60_000
"""The Schur complement is formed in pieces of this many numbers, which fit a processor's cache."""


def interior_point(
    sizes: tuple[int, ...],
    c: Array,
    A: Array,
    b: Array,
    ball: int = 0,
    accuracy: float = DEFINITE,
    enough: Callable[[Array, Array], bool] | None = None,
) -> tuple[Array, Array]:
    """Solve one program, or one for each row of ``c``, starting from the identity.

    Args:
        sizes: of the semidefinite blocks, whose joined coordinates come first in x.
        c: the objective, of shape (N,) or (programs, N).
        A: independent rows, of shape (k, N), or (programs, k, N) if the programs do not share them.
        b: of shape (k,) or (programs, k).
        ball: how many coordinates follow the blocks, the first of which bounds the length of the rest.
        accuracy: for the duality gap and both residuals, relative to data of about unit size.
        enough: for one program, sees each iterate (x, y), and ends the method there by returning True. It
            may also raise, for instance when time has run out.

    Returns:
        x and y of the best iterate, even where the accuracy was not reached.
    """
    cone, objectives = _Product(sizes, ball), np.atleast_2d(c)
    levels = np.broadcast_to(b, (len(objectives), b.shape[-1]))

    def stops(x: Array, y: Array) -> bool:
        return enough is not None and bool(np.isfinite(x).all()) and enough(cone.packed(x)[0], y[0])

    with np.errstate(all="ignore"):
        x, y = _iterate(cone, cone.unpacked(objectives), cone.unpacked(A), levels, accuracy, stops)
    return (cone.packed(x), y) if c.ndim == 2 else (cone.packed(x)[0], y[0])


def _iterate(
    cone: _Product, c: Array, A: Array, b: Array, accuracy: float, stops: Callable[[Array, Array], bool]
) -> tuple[Array, Array]:
    """Step all programs together, and drop each when it has converged or stalled."""
    x, y = np.tile(cone.identity, (len(c), 1)), np.zeros(b.shape)
    z = x * np.maximum(_START * _length(c) / np.sqrt(cone.degree), accuracy)[:, None]
    best_x, best_y = x.copy(), y.copy()
    least, waited, running = np.full(len(c), np.inf), np.zeros(len(c), int), np.arange(len(c))
    single = A.astype(np.float32) if any(size >= _ROUGH_SIZE for _, size in cone.blocks) else A
    residual = np.full(len(c), np.inf)
    for _ in range(_MOST_STEPS):
        if stops(x, y):
            return x, y
        primal, dual = b - _apply(A, x), c - _combine(y, A) - z
        gap = _dot(x, z) / (1 + np.abs(_dot(c, x)))
        if (_length(primal) > np.maximum(residual[running], _SPOILED * gap)).any():
            single = A
        residual[running] = _length(primal)
        error = np.max([gap, _length(primal), _length(dual)], axis=0)
        better = error < least[running]
        improved = running[better]
        best_x[improved], best_y[improved], least[improved] = x[better], y[better], error[better]
        waited[running] = np.where(better, 0, waited[running] + 1)
        going = (error > accuracy) & (waited[running] < _PATIENCE)
        if not going.any():
            break
        if not going.all():
            running, x, y, z, c, b, primal, dual = (v[going] for v in (running, x, y, z, c, b, primal, dual))
            A, single = (A[going], single[going]) if A.ndim == 3 else (A, single)
        dx, dy, dz = _step(cone, A, x, z, primal, dual, single if error[going].min() > _ROUGH else A)
        x, y, z = x + dx, y + dy, z + dz
    return best_x, best_y


def _step(
    cone: _Product, A: Array, x: Array, z: Array, primal: Array, dual: Array, rough: Array
) -> tuple[Array, ...]:
    """Newton's step for ``A dx = primal``, ``A'dy + dz = dual`` and ``dx + {x dz z⁻¹} = σμ z⁻¹ - x``.

    ``{x v w}`` is the symmetric part of the matrix product. Eliminating dx and dz leaves the Schur
    complement, whose entries are ``A_i · {x A_j z⁻¹}``. ``rough`` is A in the precision for that.
    """
    parts = [kind(x[:, span], z[:, span]) for kind, span in cone.parts]
    places = [span for _, span in cone.parts]
    schur = sum(part.schur(rough[..., span]) for part, span in zip(parts, places))
    schur *= 1 + _RIDGE * np.eye(A.shape[-2])

    def triple(u: Array, v: Array) -> Array:
        return np.hstack([part.triple(u[:, span], v[:, span]) for part, span in zip(parts, places)])

    def direction(target: Array) -> tuple[Array, Array, Array]:
        dy = _each(np.linalg.solve, schur, (primal - _apply(A, target - from_dual))[..., None])[..., 0]
        dz = dual - _combine(dy, A)
        return target - triple(x, dz), dy, dz

    def extremes(step: Array, of_dual: bool) -> tuple[Array, Array]:
        found = np.hstack([part.eigenvalues(step[:, span], of_dual) for part, span in zip(parts, places)])
        return found.min(axis=1, keepdims=True), found.max(axis=1, keepdims=True)

    from_dual, gap = triple(x, dual), _dot(x, z)[:, None]
    dx, _, dz = direction(-x)
    # The predictor has dx/x = -1 - dz/z on the central path, and nearly so beside it. That saves a spectrum.
    low, high = extremes(dz, of_dual=True)
    along_x, along_z = 1 / np.maximum(1 + high, 1), 1 / np.maximum(-low, 1)
    reached = np.minimum(along_x, along_z)
    centering = np.clip(_dot(x + along_x * dx, z + along_z * dz)[:, None] / gap, 0, 1)
    inverse = np.hstack([part.inverse for part in parts])
    dx, dy, dz = direction(centering * gap / cone.degree * inverse - x - triple(dx, dz))
    share = np.interp(reached, (0, 1), _TO_BOUNDARY)
    along_x = share / np.maximum(-extremes(dx, of_dual=False)[0], share)
    along_z = share / np.maximum(-extremes(dz, of_dual=True)[0], share)
    return along_x * dx, along_z * dy, along_z * dz


class _Orthant:
    """Non-negative numbers at an iterate (x, z). All three kinds of cone have these members."""

    def __init__(self, x: Array, z: Array) -> None:
        self.x, self.inverse = x, 1 / z

    def triple(self, u: Array, v: Array) -> Array:
        """``{u v z⁻¹}``."""
        return u * v * self.inverse

    def schur(self, A: Array) -> Array:
        """This cone's term of the Schur complement."""
        return (A * (self.x * self.inverse)[:, None]) @ A.swapaxes(-1, -2)

    def eigenvalues(self, step: Array, of_dual: bool) -> Array:
        """Those of a step relative to x, or to z. At -1 the whole step just reaches the boundary."""
        return step * self.inverse if of_dual else step / self.x


class _Semidefinite:
    """One block, held as a whole matrix, row after row."""

    def __init__(self, x: Array, z: Array) -> None:
        size = round(np.sqrt(x.shape[1]))
        self.shape = (len(x), size, size)
        roots = _each(np.linalg.cholesky, np.vstack([x, z]).reshape(-1, size, size))
        self.root, (self.whitener, self.dual_whitener) = roots[: len(x)], np.split(_inverses(roots), 2)
        self.inverse = (self.dual_whitener.swapaxes(1, 2) @ self.dual_whitener).reshape(x.shape)

    def triple(self, u: Array, v: Array) -> Array:
        product = u.reshape(self.shape) @ v.reshape(self.shape) @ self.inverse.reshape(self.shape)
        return (product + product.swapaxes(1, 2)).reshape(u.shape) / 2

    def schur(self, A: Array) -> Array:
        (count, size, _), rows = self.shape, A.shape[-2]
        stacked = np.broadcast_to(A.reshape(-1, rows * size, size), (count, rows * size, size))
        schur, chunk = np.empty((count, rows, rows)), max(1, _CACHED_ENTRIES // (rows * size**2))
        for some in (slice(start, start + chunk) for start in range(0, count, chunk)):
            half = (stacked[some] @ self.root[some].astype(A.dtype)).reshape(-1, rows, size, size)
            scaled = (self.dual_whitener[some, None].astype(A.dtype) @ half).reshape(-1, rows, size**2)
            schur[some] = scaled @ scaled.swapaxes(1, 2)
        return schur

    def eigenvalues(self, step: Array, of_dual: bool) -> Array:
        whitener = self.dual_whitener if of_dual else self.whitener
        return _each(np.linalg.eigvalsh, whitener @ step.reshape(self.shape) @ whitener.swapaxes(1, 2))


class _SecondOrder:
    """The vectors whose first entry bounds the length of the rest. J negates the rest."""

    def __init__(self, x: Array, z: Array) -> None:
        self.x, self.z, self.J = x, z, np.append(1.0, -np.ones(x.shape[1] - 1))
        self.inverse = z * self.J / _dot(z, z * self.J)[:, None]

    def triple(self, u: Array, v: Array) -> Array:
        w = self.inverse
        return _dot(u, v)[:, None] * w + _dot(w, v)[:, None] * u - _dot(u, w * self.J)[:, None] * v * self.J

    def schur(self, A: Array) -> Array:
        outer = _apply(A, self.x)[:, :, None] * _apply(A, self.inverse)[:, None]
        weight = _dot(self.x, self.inverse * self.J)[:, None, None]
        return outer + outer.swapaxes(1, 2) - weight * ((A * self.J) @ A.swapaxes(-1, -2))

    def eigenvalues(self, step: Array, of_dual: bool) -> Array:
        point = self.z if of_dual else self.x
        middle, product = (_dot(step, v * self.J) / _dot(point, point * self.J) for v in (point, step))
        return middle[:, None] + np.outer(np.sqrt(np.maximum(middle**2 - product, 0)), (-1, 1))


class _Product:
    """The cone K, in unpacked coordinates: all the scalars, then each block whole, then the ball."""

    def __init__(self, sizes: tuple[int, ...], ball: int) -> None:
        self.scalars = [span.start for span, size in zip(spans(sizes), sizes) if size == 1]
        self.blocks = [(span, size) for span, size in zip(spans(sizes), sizes) if size > 1]
        self.ball = slice(spans(sizes)[-1].stop, spans(sizes)[-1].stop + ball)
        identities = [np.ones(len(self.scalars)), *(np.eye(size).ravel() for _, size in self.blocks)]
        identities.append(np.eye(1, ball)[0])
        ends = np.cumsum([0, *map(len, identities)])
        self.places = [slice(start, stop) for start, stop in pairwise(ends)]
        kinds: list[type[_Orthant | _Semidefinite | _SecondOrder]] = [_Orthant]
        kinds += [*[_Semidefinite] * len(self.blocks), _SecondOrder]
        self.parts = [(kind, span) for kind, span in zip(kinds, self.places) if span.stop > span.start]
        self.identity = np.concatenate(identities)
        self.degree = self.identity.sum()

    def unpacked(self, v: Array) -> Array:
        blocks = (smat(v[..., span]).reshape(*v.shape[:-1], size**2) for span, size in self.blocks)
        return np.concatenate([v[..., self.scalars], *blocks, v[..., self.ball]], axis=-1)

    def packed(self, v: Array) -> Array:
        found = np.empty((len(v), self.ball.stop))
        found[:, self.scalars], found[:, self.ball] = v[:, self.places[0]], v[:, self.places[-1]]
        for (span, size), place in zip(self.blocks, self.places[1:]):
            found[:, span] = svec(v[:, place].reshape(-1, size, size))
        return found


def _each(routine: Callable[..., Array], *stacks: Array) -> Array:
    """A LAPACK routine on stacks of matrices. One that fails gives NaN, which ends only its own program."""
    try:
        return routine(*stacks)
    except np.linalg.LinAlgError:
        shape = routine(np.eye(stacks[0].shape[1]), *(stack[0] for stack in stacks[1:])).shape
        found = np.full((len(stacks[0]), *shape), np.nan)
        for k, matrices in enumerate(zip(*stacks)):
            with suppress(np.linalg.LinAlgError):
                found[k] = routine(*matrices)
        return found


def _inverses(roots: Array) -> Array:
    """Of lower triangular matrices. NumPy's one call for the stack is faster only while they are small."""
    if roots.shape[1] < _ROUGH_SIZE / 2:
        return _each(np.linalg.inv, roots)
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])


def _apply(A: Array, x: Array) -> Array:
    return x @ A.T if A.ndim == 2 else (A @ x[..., None])[..., 0]


def _combine(y: Array, A: Array) -> Array:
    return y @ A if A.ndim == 2 else (y[:, None] @ A)[:, 0]


def _dot(u: Array, v: Array) -> Array:
    return np.einsum("...k,...k->...", u, v)


def _length(v: Array) -> Array:
    return np.sqrt(_dot(v, v))
