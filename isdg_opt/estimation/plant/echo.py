"""Products of one-step errors from which most of the sensors' noise has cancelled.

A sensor's noise enters two successive errors with opposite signs. With the echo ``f_k = Σ_j θ^j e_{k-j}``
over j ≥ 1, the product ``e e' + e f' + f e'`` has the same expectation as ``e e'``, apart from a constant,
because a step's own noise is independent of the past. Yet in a sum over many steps it carries only about the
share ``1 - θ`` of the sensors' noise. θ is that of a moving average with the errors' autocorrelation.
"""

from __future__ import annotations

import numpy as np

from isdg_opt.estimation.plant.motion import Steps
from isdg_opt.model.arrays import Array

_DOUBLINGS = 4
"""The echo reaches back ``2**4`` steps."""

_MOST = 0.8
"""The largest θ, for which the echo has faded to 3% by then."""


class Echo:
    """Each state's θ is set by the first chunk, as the constant must be the same in all."""

    def __init__(self, offset: bool) -> None:
        self.offset = offset
        self.theta = np.zeros((0, 1))

    @property
    def reach(self) -> Array:
        """For each state, how many times a lasting error's square enters the product."""
        return np.asarray((1 + self.theta) / (1 - self.theta)).ravel()

    def of(self, steps: Steps, errors: Array) -> tuple[Array, Array]:
        """The errors, less their mean if there is an offset, and their echo."""
        e = errors * steps.valid
        if self.offset:
            e -= e.sum(axis=1, keepdims=True) / max(np.count_nonzero(steps.valid), 1) * steps.valid
        if not self.theta.size:
            squares = np.einsum("ak,ak->a", e, e) + np.finfo(e.dtype).tiny
            r = np.clip(-np.einsum("ak,ak->a", e[:, 1:], e[:, :-1]) / squares, 0, _MOST / (1 + _MOST**2))
            self.theta = (2 * r / (1 + np.sqrt(1 - 4 * r**2)))[:, None]
        echo = np.zeros_like(e)
        np.multiply(self.theta, e[:, :-1], out=echo[:, 1:])
        for shift in (2**k for k in range(_DOUBLINGS)):
            if self.theta.max() ** shift > _MOST ** (2**_DOUBLINGS):
                echo[:, shift:] += self.theta**shift * echo[:, :-shift]
        return e, echo
