"""The one form in which every numerical routine sees a system.

A discount and discrete time both reduce to the undiscounted continuous-time equations. Discounting moves A
by ``-ρ/2``. A discrete-time system is one with the drift (A - I, B), and the same pair as its first noise
channel. In this difference form nothing cancels as the step shrinks. docs/method.md derives both.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System


@dataclass(frozen=True, eq=False)
class Plant:
    """A (n×n), B (n×m), C (channels×n×n) and D (channels×n×m), with all players' inputs side by side."""

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[slice, ...]
    discrete: bool

    @classmethod
    def of(cls, system: System) -> Plant:
        n = system.n_states
        A, B = system.A, np.hstack(system.B)
        C = [channel.C for channel in system.noise]
        D = [np.hstack(channel.D) for channel in system.noise]
        if system.discrete:
            A = A - np.eye(n)
            C, D = [A, *C], [B, *D]
        return cls(
            A - system.discount / 2 * np.eye(n) if system.discount else A,
            B,
            np.array(C).reshape(-1, n, n),
            np.array(D).reshape(-1, *B.shape),
            input_slices(system.n_inputs),
            system.discrete,
        )

    def shifted(self, rate: float) -> Plant:
        """The plant whose second moments decay faster by ``rate``."""
        return replace(self, A=self.A - rate / 2 * np.eye(len(self.A)))

    def as_team(self) -> Plant:
        """The plant with all inputs in one player's hands."""
        return replace(self, inputs=(slice(0, self.B.shape[1]),))


def input_slices(sizes: tuple[int, ...]) -> tuple[slice, ...]:
    """Each player's place among the stacked inputs."""
    return tuple(slice(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes)))


def value_factor(system: System) -> float:
    """What a value matrix of the system's ``Plant`` is multiplied by to give the expected cost."""
    return 1 + system.discount if system.discrete else 1.0
