"""Estimate the process noise's variance from one-step errors e, with most sensor noise cancelled.

Sensor noise enters two successive errors with opposite signs, so e is an MA(1) process with a coefficient -θ.
Let ``f_k = Σ_j θ^j e_{k-j}`` over j ≥ 1, the discounted sum of past errors. Then ``e² + 2ef`` has the same
expectation as e², apart from a constant, because a step's own noise is independent of the past. Yet a sum of
it over many steps carries only about the share ``1 - θ`` of the sensor noise.
"""

from __future__ import annotations

import numpy as np

from isdg_opt.estimation.plant.motion import Steps
from isdg_opt.model.arrays import Array

_DOUBLINGS = 4
"""The sum f reaches back ``2**4`` steps."""

_MOST = 0.8
"""The largest θ. The oldest term of f then has a weight of 3%."""


class PastErrors:
    """Computes f, chunk by chunk.

    Each state's θ is fitted to the first chunk, so that all share one constant.
    """

    def __init__(self, offset: bool) -> None:
        self.offset = offset
        self.theta = np.zeros((0, 1))

    @property
    def reach(self) -> Array:
        """For each state, how much ``e² + 2ef`` magnifies the square of a constant error."""
        return np.asarray((1 + self.theta) / (1 - self.theta)).ravel()

    def of(self, steps: Steps, errors: Array) -> tuple[Array, Array]:
        """Return e, less its mean if there is an offset, and f. Both are shaped (states, samples)."""
        e = errors * steps.valid
        if self.offset:
            e -= e.sum(axis=1, keepdims=True) / max(np.count_nonzero(steps.valid), 1) * steps.valid
        if not self.theta.size:
            squares = np.einsum("ak,ak->a", e, e) + np.finfo(e.dtype).tiny
            r = np.clip(-np.einsum("ak,ak->a", e[:, 1:], e[:, :-1]) / squares, 0, _MOST / (1 + _MOST**2))
            self.theta = (2 * r / (1 + np.sqrt(1 - 4 * r**2)))[:, None]
        past = np.zeros_like(e)
        np.multiply(self.theta, e[:, :-1], out=past[:, 1:])
        for shift in (2**k for k in range(_DOUBLINGS)):
            if self.theta.max() ** shift > _MOST ** (2**_DOUBLINGS):
                past[:, shift:] += self.theta**shift * past[:, :-shift]
        return e, past
