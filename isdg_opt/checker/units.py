"""The units in which tolerances are measured. The game determines them, so a file cannot choose its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from isdg_opt.checker.balls import numbers, require


def read_units(certificate: Any, games: list[Any]) -> list[Any]:
    """Exponents of two: one list for the states, then one for each player's controls."""
    units = [numbers(powers, (len(powers),), "units") for powers in certificate["units"]]
    given = np.concatenate(units)
    with np.errstate(all="ignore"):
        fair = (np.abs(given - _fair_exponents(games)) <= 1).all() and (given == given.round()).all()
    require(fair, "the units are not those that balance the game")
    return [powers.astype(int) for powers in units]


def _fair_exponents(games: list[Any]) -> Any:
    """Least squares brings the logarithms of the non-zero entries near 0, leaving out negligible ones.

    The unknowns are a scale for each state and control, and one for time. Rows of K then get unit length.
    """
    gains = [np.vstack(game["K"]).astype(float) for game in games]
    m, n = gains[0].shape
    found = []
    for game, K in zip(games, gains):
        drift, *noise = (
            np.hstack([part[state], *part[inputs]]).astype(float)
            for part, state, inputs in [(game, "A", "B"), *((c, "C", "D") for c in game.get("noise", []))]
        )
        if game["time"] == "discrete":
            drift, noise = -np.eye(n, n + m) / 2, [drift, *noise]
        drift = drift - game.get("discount", 0.0) / 2 * np.eye(n, n + m)
        K = K * (np.abs(K) > 1e-13 * np.abs(K).max(axis=1, keepdims=True))
        for matrix, first, power in [(K, n, 0.0), (drift, 0, 1.0), *((part, 0, 0.5) for part in noise)]:
            a, b = np.nonzero(matrix)
            found.append([a + first, b, np.full(len(a), power), np.log(np.abs(matrix[a, b]))])
    rows, columns, powers, logs = map(np.concatenate, zip(*found))
    size = n + m + 1
    terms: Any = [(columns, 1.0), (rows, -1.0), (np.full(len(rows), n + m), powers)]
    kept: Any = np.ones(len(logs))
    for _ in range(8):
        normal = sum(np.bincount(a * size + b, kept * u * v, size**2) for a, u in terms for b, v in terms)
        right = sum(np.bincount(a, -kept * u * logs, size) for a, u in terms)
        scale = np.linalg.solve(np.reshape(normal, (size, size)) + 1e-9 * np.eye(size), right)
        residual = kept * (logs + sum(u * scale[a] for a, u in terms))
        if residual.min(initial=0) > -9:
            break
        kept *= residual > min(-9, residual.min() / 2)
    state, control = np.split(np.exp(scale[:-1] - scale[:-1].mean()), [n])
    length = np.sqrt(np.mean([((K * state) ** 2).sum(axis=1) for K in gains], axis=0)) / control
    return np.log2(np.append(state, control * np.where(length > 0, np.clip(length, 1e-4, 1e4), 1.0)))
