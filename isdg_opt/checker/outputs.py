"""Weights of the form H'WH, where the rows of H may be dependent. The search uses the same functions."""

from __future__ import annotations

import numpy as np
from flint import fmpq, fmpq_mat
from numpy.typing import NDArray

from isdg_opt.checker.balancing import Floats


def entry_effects(H: Floats, allowed: NDArray[np.bool_]) -> Floats:
    """For each allowed entry of W on or above the diagonal, what a 1 there adds to H'WH, flattened."""
    rows, columns = np.nonzero(np.triu(allowed))
    products = H[rows, :, None] * H[columns, None, :]
    effects = products + products.swapaxes(1, 2) * (rows != columns)[:, None, None]
    return np.asarray(effects.reshape(len(rows), -1))


def output_weights(weight: Floats, H: Floats, allowed: NDArray[np.bool_]) -> Floats:
    """The W of this pattern whose H'WH is nearest to ``weight``, in floating point."""
    W, live = np.zeros(allowed.shape), allowed.diagonal()
    if allowed[np.ix_(live, live)].all():
        readers = np.linalg.pinv(H[live])
        W[np.ix_(live, live)] = readers.T @ weight @ readers
    else:
        W[np.triu(allowed)] = np.linalg.lstsq(entry_effects(H, allowed).T, weight.ravel())[0]
    return np.triu(W) + np.triu(W, 1).T


def forces_singular(allowed: NDArray[np.bool_], H: Floats | None) -> bool:
    """Whether every weight of this pattern, or every such H'WH, is singular. The rank is exact."""
    live = allowed.diagonal()
    if H is None or live.sum() < H.shape[1]:
        return H is not None or not live.all()
    rows = [[fmpq(*entry.as_integer_ratio()) for entry in row] for row in H[live].tolist()]
    return bool(fmpq_mat(rows).rank() < H.shape[1])
