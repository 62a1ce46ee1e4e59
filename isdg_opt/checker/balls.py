"""Rigorous matrix facts in ball arithmetic. NumPy only carries data in and suggests what to try."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from isdg_opt.checker.balancing import Exponents, Floats
from isdg_opt.checker.reading import numbers, require

PRECISION = 192
"""Bits: a product of three floats is exact."""

TINY = 2.0**-PRECISION
_EPSILON = float(np.finfo(float).eps)
_WHITENINGS = 3
"""Each gains about 16 digits of a matrix's condition number."""

_LOCK = threading.RLock()


@contextmanager
def high_precision() -> Iterator[None]:
    """flint has one precision for the whole process, so threads take turns to set and restore it."""
    with _LOCK:
        found, ctx.prec = ctx.prec, PRECISION
        try:
            yield
        finally:
            ctx.prec = found


def exact(value: object, rows: Exponents, columns: Exponents, name: str) -> arb_mat:
    """The matrix with entries ``value[a, b] * 2**(rows[a] + columns[b])``, without rounding."""
    array, powers = numbers(value, (len(rows), len(columns)), name), np.add.outer(rows, columns)
    with np.errstate(all="ignore"):
        scaled = np.ldexp(array, powers)
        lossless = (np.ldexp(scaled, -powers) == array).all()
    if lossless:
        return arb_mat(scaled.tolist())
    return diagonal(rows) * arb_mat(array.tolist()) * diagonal(columns)


def exact_symmetric(value: object, powers: Exponents, name: str) -> arb_mat:
    array = numbers(value, (len(powers), len(powers)), name)
    require(np.array_equal(array, array.T), f"{name} is not symmetric")
    return exact(array, powers, powers, name)


def diagonal(powers: Exponents) -> arb_mat:
    """The diagonal matrix of these powers of two."""
    matrix = arb_mat(len(powers), len(powers))
    for k, power in enumerate(powers.tolist()):
        matrix[k, k] = arb(2) ** power
    return matrix


def identity(size: int) -> arb_mat:
    return arb_mat(size, size, 1)


def twice_symmetric(matrix: arb_mat) -> arb_mat:
    return matrix + matrix.transpose()


def congruence(T: arb_mat, matrix: arb_mat) -> arb_mat:
    """``T' matrix T``."""
    return T.transpose() * matrix * T


def norm(matrix: arb_mat) -> arb:
    """The Frobenius norm, which bounds the spectral norm."""
    row = arb_mat(1, matrix.nrows() * matrix.ncols(), matrix.entries())
    return (row * row.transpose())[0, 0].nonnegative_part().sqrt()


def upper(value: arb) -> float:
    """A float that is not below any point of the ball."""
    return 0.0 if value == 0 else math.nextafter(float(value.upper()), math.inf)


def midpoint(matrix: arb_mat) -> Floats:
    return np.array(list(map(float, matrix.entries()))).reshape(matrix.nrows(), matrix.ncols())


def select(matrix: arb_mat, kept: NDArray[np.bool_]) -> arb_mat:
    """The principal submatrix where ``kept`` is true."""
    index = np.flatnonzero(kept).tolist()
    return matrix if len(index) == len(kept) else arb_mat([[matrix[a, b] for b in index] for a in index])


def masked(matrix: arb_mat, allowed: NDArray[np.bool_], otherwise: arb_mat) -> arb_mat:
    """``matrix`` where ``allowed`` is true, and ``otherwise`` elsewhere."""
    if allowed.all():
        return matrix
    entries = zip(allowed.flat, matrix.entries(), otherwise.entries())
    return arb_mat(*allowed.shape, [first if keep else second for keep, first, second in entries])


def whitening(matrix: arb_mat) -> arb_mat | arb | None:
    """A T, or a number that stands for a multiple of I, with ``|T'MT - I| < 1/2``. This proves M ≻ 0.

    Floating point suggests T. A poor one can only make the proof fail, which gives None.
    """
    unit, size = identity(matrix.nrows()), matrix.trace().mid() / matrix.nrows()
    if size > 0 and norm(matrix / size - unit) < 0.5:
        return 1 / size.sqrt()
    total = None
    for _ in range(_WHITENINGS):
        middle = midpoint(matrix)
        if not (np.isfinite(middle).all() and (middle.diagonal() > 0).all()):
            return None
        scale = middle.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(middle * scale * scale[:, None])
        T = arb_mat((scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), _EPSILON))).tolist())
        matrix, total = congruence(T, matrix), T if total is None else total * T
        if norm(matrix - unit) < 0.5:
            return total
    return None


def definite(matrix: arb_mat) -> bool:
    """Whether the symmetric matrix is proved positive definite."""
    return whitening(matrix) is not None


def relative_size(matrix: arb_mat, T: arb_mat | arb) -> arb:
    """A number t with ``-tN ⪯ matrix ⪯ tN``, where T is the ``whitening`` of N."""
    return (2 * (norm(matrix) * T * T if isinstance(T, arb) else norm(congruence(T, matrix)))).upper()


def shortfall(matrix: arb_mat, metric: arb_mat, wanted: float = math.inf) -> float:
    """A small s >= 0 for which ``matrix + s metric`` is proved definite.

    Floating point suggests s. It cannot see below its own round-off, so a smaller ``wanted`` is tried too.
    """
    if definite(matrix):
        return 0.0
    T = whitening(metric)
    require(T is not None, "the outputs are not independent")
    values = np.linalg.eigvalsh(midpoint(matrix * T * T if isinstance(T, arb) else congruence(T, matrix)))
    least = max(-float(values[0]), 0.0) + _EPSILON * float(np.abs(values).max()) + TINY
    shifts = sorted(s for s in (1.001 * least, 4 * len(values) * least, wanted) if 0 < s < math.inf)
    shift = next((s for s in shifts if definite(matrix + s * metric)), None)
    require(shift is not None, "a least eigenvalue could not be bounded")
    return shift or 0.0
