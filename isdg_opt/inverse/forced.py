"""State directions that no consistent cost can weigh: facial reduction by linear algebra alone.

If ``v'Qv``, with the cross weights' part, is zero on the whole kernel of M_i, then ``Qv = 0`` for every
consistent cost. Removing v can expose another such direction, as in a chain of integrators where only
position is weighed. A solver loses half its digits at each such step. So the likely directions are tested
directly: the coordinate axes, and the Krylov sequences of the player's inputs at zero and at the highest
frequency.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.space import CostSpace
from isdg_opt.model.arrays import Array
from isdg_opt.tolerances import DEFINITE, GAIN_TOLERANCE, ROUND_OFF

_IDENTICALLY = (10 * ROUND_OFF, DEFINITE)
"""A function counts as zero on the kernel below this relative size. It starts at the first value, and grows
tenfold towards the second with each direction removed, as round-off accumulates."""

_FALLS_AWAY = 100 * _IDENTICALLY[1]
"""An equation this weak on a face is the round-off of one that the face meets identically."""


def find_forced_face(
    whole: Cone, space: CostSpace, loops: Sequence[ClosedLoop]
) -> tuple[Cone, list[Array]] | None:
    """Return ``whole`` without those directions, and a basis of each block's remaining range, or None."""
    cone, ranges = whole, [np.eye(size) for size in space.embedding.sizes]
    n = space.rules.states
    sources = [(loop, iter([axis])) for loop in loops[:1] for axis in np.eye(n, len(loop.F))]
    sources += [(loop, chain) for loop in loops for chain in _chains(loop, space.i)]
    waiting = [(loop, chain, next(chain, None)) for loop, chain in sources]
    progress, zero = True, _IDENTICALLY[0]
    while progress:
        progress = False
        for k, (loop, chain, v) in enumerate(waiting):
            if v is None:
                continue
            blocks = loop.moments(np.outer(v, v))
            blocks[1 + space.i] *= 0
            blocks[0][n:] = blocks[0][:, n:] = 0  # Nor do the own controls count under a cross term.
            function = space.theta(blocks) * (np.arange(space.rule_rows.shape[1]) < space.width)
            restricted = cone.embedding.adjoint(function)
            size = np.linalg.norm(restricted)
            if size > _FALLS_AWAY**2:
                if np.linalg.norm(cone.project(restricted)) > zero * size:
                    continue
                live = iter(cone.embedding.spectra(restricted / size))
                ranges = [U @ _null(*next(live)) if U.shape[1] else U for U in ranges]
                cone = whole.transformed(ranges, _FALLS_AWAY)
                zero = min(10 * zero, _IDENTICALLY[1])
            waiting[k], progress = (loop, chain, next(chain, None)), True
    return None if cone is whole else (cone, ranges)


def _null(values: Array, vectors: Array) -> Array:
    return vectors[:, values < GAIN_TOLERANCE]


def _chains(loop: ClosedLoop, i: int) -> Iterator[Iterator[Array]]:
    """Yield orthonormal Krylov sequences for each column b of B_i: b, Fb, ... and F⁻¹b, F⁻²b, ...

    In discrete time the steps are the closed loop's resolvents at z = ±1, scaled for the discount.
    """
    own, identity = loop.plant.inputs[i], np.eye(len(loop.F))
    if loop.plant.discrete:
        radius, B = np.sqrt(1 + 2 * (loop.G[0] - loop.F)[0, 0]), loop.plant.B[:, own]
        steps = [np.linalg.pinv(loop.G[0] + (1 + sign * radius) * identity) for sign in (-1, 1)]
        starts = [step @ B for step in steps]
    else:
        steps = [loop.F, np.linalg.pinv(loop.F)]
        starts = [loop.plant.B[:, own], steps[1] @ loop.plant.B[:, own]]
    return (_arnoldi(step, b) for step, start in zip(steps, starts) for b in start.T)


def _arnoldi(step: Array, v: Array) -> Iterator[Array]:
    basis = np.zeros((0, len(v)))
    while len(basis) < len(v):
        size = np.linalg.norm(v)
        for _ in range(2):
            v = v - basis.T @ (basis @ v)
        if np.linalg.norm(v) <= DEFINITE * size:
            return
        basis = np.vstack([basis, v / np.linalg.norm(v)])
        yield basis[-1]
        v = step @ basis[-1]
