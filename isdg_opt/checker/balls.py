"""Rigorous matrix facts in ball arithmetic. NumPy only carries data in and suggests what to try."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from flint import arb, arb_mat

PRECISION = 192


class Refuted(Exception):
    """A claim of the certificate does not hold."""


def require(condition: Any, claim: str) -> None:
    """A comparison of balls is true only if it holds for every point in them."""
    if not condition:
        raise Refuted(claim)


def numbers(value: Any, shape: tuple[int, ...], name: str) -> Any:
    array = np.asarray(value)
    well_formed = array.shape == shape and (array.dtype.kind in "biuf") and np.isfinite(array).all()
    require(well_formed, f"{name} is not a finite array of shape {shape}")
    return array.astype(float)


def exact(value: Any, rows: Any, columns: Any, name: str) -> arb_mat:
    """The matrix with entries ``value[a, b] * 2**(rows[a] + columns[b])``, without rounding."""
    array, powers = numbers(value, (len(rows), len(columns)), name), np.add.outer(rows, columns)
    with np.errstate(all="ignore"):
        scaled = np.ldexp(array, powers)
        require((np.ldexp(scaled, -powers) == array).all(), f"{name} leaves the range of floating point")
    return arb_mat(scaled.tolist())


def exact_symmetric(value: Any, powers: Any, name: str) -> arb_mat:
    matrix = exact(value, powers, powers, name)
    require(np.array_equal(value, np.transpose(value)), f"{name} is not symmetric")
    return matrix


def identity(size: int) -> arb_mat:
    return arb_mat(size, size, 1)


def twice_symmetric(matrix: arb_mat) -> arb_mat:
    return matrix + matrix.transpose()


def congruence(T: arb_mat, matrix: arb_mat) -> arb_mat:
    return T.transpose() * matrix * T


def norm(matrix: arb_mat) -> arb:
    """The Frobenius norm, which bounds the spectral norm."""
    entries = matrix.entries()
    return (
        (arb_mat(1, len(entries), entries) * arb_mat(len(entries), 1, entries))[0, 0]
        .nonnegative_part()
        .sqrt()
    )


def upper(value: arb) -> float:
    """A float that is not below any point of the ball."""
    return 0.0 if value == 0 else math.nextafter(float(value.upper()), math.inf)


def midpoint(matrix: arb_mat) -> Any:
    return np.array(list(map(float, matrix.entries()))).reshape(matrix.nrows(), matrix.ncols())


def select(matrix: arb_mat, kept: Any) -> arb_mat:
    """The principal submatrix where ``kept`` is true."""
    index = np.flatnonzero(kept).tolist()
    return matrix if len(index) == len(kept) else arb_mat([[matrix[a, b] for b in index] for a in index])


def masked(matrix: arb_mat, allowed: Any, otherwise: arb_mat) -> arb_mat:
    """``matrix`` where ``allowed`` is true, and ``otherwise`` elsewhere."""
    entries = zip(allowed.flat, matrix.entries(), otherwise.entries())
    return arb_mat(*allowed.shape, [first if keep else second for keep, first, second in entries])


def definite(matrix: arb_mat) -> bool:
    """Prove M ≻ 0 by finding T with ``|T'MT - I| < 1``. A poor T can only make the proof fail."""
    for _ in range(3):
        middle = midpoint(matrix)
        if not (np.isfinite(middle).all() and (middle.diagonal() > 0).all()):
            return False
        scale = middle.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(middle * scale * scale[:, None])
        T = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-17))
        matrix = congruence(arb_mat(T.tolist()), matrix)
        if norm(matrix - identity(len(T))) < 1:
            return True
    return False
