"""Solve ``P = start + feedback(P)`` for a linear map, by restarted GMRES in mixed precision.

SciPy's ``gmres`` orthogonalises against one vector at a time. On the long vectors here that takes as long as
the map itself, and in single precision it stalls early. This one uses matrix products.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from isdg_opt.model.arrays import Array

_STEPS, _RUNS = 40, 10
"""Ordinary noise needs under twenty steps in all, and noise near the limit of stability several runs."""

_SINGLE_ACCURACY = 3e-5
"""What one run reaches safely in single precision, where a step takes under half the time."""

_KEPT = 0.1
"""Gram-Schmidt is repeated if it leaves less than this share of a vector, as round-off then shows."""


def fixed_point(
    feedback: Callable[[Array], Array],
    start: Array,
    accuracy: float,
    single: Callable[[Array], Array] | None = None,
) -> Array:
    """P, with a residual of ``accuracy`` times the length of ``start`` where round-off allows that.

    Args:
        feedback: a linear map on arrays of the shape of ``start``, which are treated as one vector.
        start: the constant term.
        accuracy: relative to ``start``.
        single: the same map in single precision. It finds the corrections for as long as they gain digits.
    """
    P, residual, size = np.zeros_like(start), start, float(np.linalg.norm(start))
    target = accuracy * size
    if not np.isfinite(size):
        return start
    for _ in range(_RUNS):
        if size <= target:
            break
        share = max(target / size, _SINGLE_ACCURACY if single else 0.0)
        unit = (residual / size).astype(np.float32 if single else float, copy=False)
        step, converged = _gmres(single or feedback, unit, share)
        trial = P + np.float64(size) * step
        if converged and share == target / size:
            return trial
        left = start + feedback(trial) - trial
        remaining = float(np.linalg.norm(left))
        if not remaining <= _SINGLE_ACCURACY**0.5 * size:
            single = None
        if remaining < size:
            P, residual, size = trial, left, remaining
    return P


def _gmres(feedback: Callable[[Array], Array], unit: Array, accuracy: float) -> tuple[Array, bool]:
    """One run for a constant term of unit length: the answer, and whether it reached the accuracy.

    Arnoldi's process gives ``feedback(V_k) = V_{k+1} H``, so the residual of ``V_k y`` is that of
    ``(I - H) y = e₁``. Its least length is ``1 / |w|``, for the w with ``w'(I - H) = 0`` and ``w₁ = 1``.
    """
    V, H, w = (
        np.empty((_STEPS + 1, unit.size), unit.dtype),
        np.zeros((_STEPS + 1, _STEPS)),
        np.zeros(_STEPS + 1),
    )
    V[0], w[0] = unit.ravel(), 1
    for k in range(1, _STEPS + 1):
        v = feedback(V[k - 1].reshape(unit.shape)).ravel()
        for _ in range(2):
            along = V[:k] @ v
            v -= along @ V[:k]
            H[:k, k - 1] += along
            H[k, k - 1] = length = np.sqrt(v @ v)
            if length > _KEPT * np.sqrt(along @ along):
                break
        if not np.isfinite(length):
            return np.full_like(unit, np.nan), False
        w[k] = (w[k - 1] - w[:k] @ H[:k, k - 1]) / length if length else np.inf
        if converged := bool(accuracy * np.linalg.norm(w) >= 1):
            break
        np.divide(v, length, out=V[k])
    y = np.linalg.lstsq(np.eye(k + 1, k) - H[: k + 1, :k], np.eye(k + 1)[0])[0]
    return (y.astype(unit.dtype) @ V[:k]).reshape(unit.shape), converged
