"""Does the recorded motion agree with the supplied A and B?"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.special import stdtr

from isdg_opt.estimation.clusters import accumulate, information_shares, jackknife_factor, solve
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.regression import Regression
from isdg_opt.estimation.stream import Chunk
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

SIGNIFICANT = 1e-3
MATERIAL = 0.1
_UNINFORMATIVE = 0.5
_STEP_RATIO = 1.1


@dataclass(frozen=True)
class ModelAgreement:
    """The model's one-step predictions against the recording.

    Attributes:
        agrees: False if some state's misfit is both above 10% and significant at the 0.1% level, None if the
            data cannot tell, and otherwise True.
        misfit: the systematic error in the predicted change of the worst state, relative to that change.
        p_value: of the hypothesis that there is no systematic error in that state, however small, adjusted
            for the number of states.
    """

    agrees: bool | None
    misfit: float | None
    p_value: float | None
    text: str

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """What the recording contradicts."""
        return (Doubt("plant", self.text),) if self.agrees is False else ()

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        return asdict(self)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> ModelAgreement:
        """The inverse of ``to_dict``.

        Args:
            document: as saved by this or an earlier release.
        """
        return cls(**document)


UNCHECKED = ModelAgreement(None, None, None, "There are too few consecutive samples to check A and B.")


def check_model(
    system: System, fit: Regression, K: Array, instrument: Instrument, edges: Array
) -> ModelAgreement:
    """Regress the one-step prediction errors on earlier states.

    Under the right model neither process noise nor sensor noise lets earlier states predict those errors.
    """
    n, p = system.n_states, fit.p
    scale = np.hypot.reduce(fit.R[fit.lead :, fit.lead : p], axis=0)
    motion = _Motion(system, K, scale, fit.stream.typical_step)
    sums, pairs = np.zeros((len(edges) - 1, p, p + 2 * n)), 0
    with np.errstate(all="ignore"):
        for piece in fit.pieces:
            chunk = piece.chunk
            stack = np.zeros((p + 2 * n, len(chunk.age)))
            valid = motion.covers(chunk.step)
            np.multiply(instrument.of(piece, p), valid, out=stack[:p])
            motion.fill(chunk, valid, errors=stack[p : p + n, :-1], changes=stack[p + n :, :-1])
            accumulate(sums, edges, chunk, stack[:p], stack)
            pairs += int(np.count_nonzero((valid & (chunk.age >= instrument.lag))[chunk.core]))
    sums = sums[sums[:, :, :p].any(axis=(1, 2))]
    if len(sums) < 4 or pairs < 4 * p:
        return UNCHECKED
    if not np.abs(sums).max() < 1e100:
        return ModelAgreement(
            False,
            None,
            None,
            "Under A and B the state would explode within one step. Check the unit of time.",
        )
    return _verdict(system, sums, p, fit.lead)


def _verdict(system: System, sums: Array, p: int, lead: int) -> ModelAgreement:
    n, total = system.n_states, sums.sum(axis=0)
    ridge = 1e-13 * np.trace(total[:, :p]) * np.eye(p)
    root = np.linalg.cholesky(total[:, :p] + ridge).T[lead:]
    fitted = root @ solve(total[:, :p] + ridge, total[:, p:])
    errors, observed = fitted[:, :n], fitted[:, n:]
    rest = total[:, : p + n] - sums[:, :, : p + n]
    spread = jackknife_factor(root @ solve(rest[..., :p] + ridge, rest[..., p:])) ** 2
    variance = np.maximum(spread.sum(axis=0), 1e-300)
    # Satterthwaite's degrees of freedom, from the clusters' scores or from their shares of the instruments.
    by_scores = 3 / np.maximum(((spread / variance) ** 2).sum(axis=0), 1e-300) - 2
    shares = information_shares(sums[:, :, :p]).diagonal(axis1=1, axis2=2)[:, lead:]
    by_design = 1 / np.maximum((shares**2).sum(axis=0), 1e-300)
    dof = np.clip(np.minimum(by_scores, by_design[:, None]) - 1, 1, len(sums) - 1)
    p_values = np.minimum(2 * stdtr(dof, -np.abs(errors) / np.sqrt(variance)).min(axis=0) * n * n, 1.0)

    change = np.maximum((observed**2).sum(axis=0), ((observed - errors) ** 2).sum(axis=0))
    change = np.maximum(change, 1e-6 * change.max() + 1e-20 * total[0, 0])
    noise = variance.sum(axis=0) / change
    misfit = np.sqrt(np.maximum((errors**2).sum(axis=0) / change - noise, 0))
    wrong = (p_values < SIGNIFICANT) & (misfit > MATERIAL)
    worst = int(np.argmax(misfit * wrong if wrong.any() else misfit))
    size, name = float(misfit[worst]), system.states[worst]
    if wrong.any():
        agrees: bool | None = False
        text = (
            f"The recorded motion disagrees with A and B: the predicted change of {name} is off by "
            f"{size:.0%}. Check the model, the units, the order of the columns and the set point."
        )
    elif size > 2 * MATERIAL or math.sqrt(noise.min()) > _UNINFORMATIVE:
        agrees, text = None, "The recording is too short or too noisy to tell whether it agrees with A and B."
    else:
        agrees = True
        precise = max(size, math.sqrt(noise.max())) <= MATERIAL
        within = f"to within {MATERIAL:.0%}" if precise else "within the noise"
        text = f"The recorded motion agrees with A and B {within}."
    return ModelAgreement(agrees, size, float(p_values[worst]), text)


class _Motion:
    """The expected next state, with every state divided by its size.

    In continuous time the feedback acts between the samples, so the step is the closed loop's exponential,
    driven by the mean at both ends of what the gains leave unexplained, ``u + Kx``.
    """

    def __init__(self, system: System, K: Array, scale: Array, typical: float) -> None:
        self.discrete, self.scale, self.typical = system.discrete, scale[:, None], typical
        self.A, self.B = system.A * scale / self.scale, np.hstack(system.B) / self.scale
        self.K = K * scale
        self.F = self.A - self.B @ self.K
        self._steps: dict[int, tuple[Array, Array]] = {}

    def covers(self, step: Array) -> Array:
        """Which samples have a successor. In discrete time a longer step than usual means missing ones."""
        return (step > 0) & (step < 1.5 * self.typical) if self.discrete else step > 0

    def fill(self, chunk: Chunk, valid: Array, errors: Array, changes: Array) -> None:
        n = len(self.A)
        x, u = chunk.values[:n] / self.scale, chunk.values[n:]
        now, then = x[:, :-1], x[:, 1:]
        np.subtract(then, now, out=changes)
        if self.discrete:
            np.subtract(then, self.A @ now + self.B @ u[:, :-1], out=errors)
            return
        unexplained = u + self.K @ x
        drive = unexplained[:, :-1] + unexplained[:, 1:]
        if chunk.weight is None:
            transition, response = self._step(0)
            np.subtract(then, transition @ now, out=errors)
            errors -= response / 2 @ drive
            return
        # Steps are rounded to a geometric grid, and the remainder is a first-order step.
        step = np.where(valid, chunk.step, self.typical)[:-1]
        levels = np.rint(np.log(step / self.typical) / math.log(_STEP_RATIO)).astype(int)
        now = now + (step - self.typical * _STEP_RATIO**levels) * (self.F @ now + self.B / 2 @ drive)
        for level in np.unique(levels).tolist():
            transition, response = self._step(level)
            own = np.flatnonzero(levels == level)
            errors[:, own] = then[:, own] - transition @ now[:, own] - response / 2 @ drive[:, own]

    def _step(self, level: int) -> tuple[Array, Array]:
        if level not in self._steps:
            n, m = self.B.shape
            lengths = np.abs(self.B).max(axis=0)
            lengths[lengths == 0] = 1
            generator = np.zeros((n + m, n + m))
            step = self.typical * _STEP_RATIO**level
            generator[:n, :n], generator[:n, n:] = self.F * step, self.B / lengths
            whole = expm(generator)
            self._steps[level] = whole[:n, :n], whole[:n, n:] * lengths * step
        return self._steps[level]
