"""Orthonormal coordinates for symmetric matrices: ``svec(X) @ svec(Y) == trace(X @ Y)``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from isdg_opt.model.arrays import Array


def triangle(size: int) -> int:
    """The number of coordinates of a symmetric matrix."""
    return size * (size + 1) // 2


@lru_cache(maxsize=256)
def layout(size: int) -> tuple[Array, Array, Array, Array]:
    """Each coordinate's row, column and weight, and each matrix entry's coordinate."""
    rows, columns = np.triu_indices(size)
    position = np.empty((size, size), dtype=np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2)), position


def svec(matrix: Array) -> Array:
    """The coordinates of a symmetric matrix, or of each in a stack."""
    size = matrix.shape[-1]
    rows, columns, weight, _ = layout(size)
    return matrix.reshape(*matrix.shape[:-2], size * size).take(rows * size + columns, axis=-1) * weight


def smat(vector: Array) -> Array:
    """The inverse of ``svec``."""
    _, _, weight, position = layout(math.isqrt(2 * vector.shape[-1]))
    return (vector / weight).take(position, axis=-1)


@lru_cache(maxsize=256)
def spans(sizes: tuple[int, ...]) -> tuple[slice, ...]:
    """Where each matrix lies in the joined coordinates of matrices of these sizes."""
    ends = np.cumsum([0, *map(triangle, sizes)]).tolist()
    return tuple(slice(start, stop) for start, stop in pairwise(ends))


def join(blocks: Sequence[Array]) -> Array:
    """The coordinates of several symmetric matrices, one after another."""
    return np.concatenate([svec(block) for block in blocks], axis=-1)


def split(vector: Array, sizes: tuple[int, ...]) -> list[Array]:
    """The inverse of ``join``. Coordinates beyond the last matrix are ignored."""
    return [smat(vector[..., span]) for span in spans(sizes)]
