"""Does the recorded motion agree with the plant, and how closely does it confirm it?"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from isdg_opt.estimation.clusters import accumulate, information_shares, jackknife_factor, merged, solve
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.plant.motion import Motion
from isdg_opt.estimation.plant.noise_check import Scatter
from isdg_opt.estimation.regression import TINY, Regression
from isdg_opt.estimation.wording import percent
from isdg_opt.model.arrays import Array, as_array
from isdg_opt.model.system import System
from isdg_opt.printing import encodable_repr

SIGNIFICANT = 0.005
"""The level for all states together. The checks of a plant share a false-alarm rate of 2%."""

MATERIAL = 0.1
"""A smaller misfit raises no doubt, as every linear model has one. Its effect on the costs is stated."""

UNINFORMATIVE = 0.5
"""A recording confirms nothing if every state's change is known no better than this."""

_LEAST_CLUSTERS, _MOST_CLUSTERS = 4, 64
"""Fewer clusters give no usable standard error, and more would hardly improve it."""

_WHOLE_CHUNKS = 2
"""After this many chunks, about 40,000 samples, the noise check reads only every second one. That halves its
time, and so many samples already show a noise well below the size that matters."""

_OVERFLOW = 1e100
"""Beyond this, the sums' squares would leave floating point."""

_STILL = 1e-6
"""A state's squared change counts as at least this share of the largest, so that a constant has no misfit."""

_LEAST_ERROR = 0.01
"""The least error of a state's change in the test of a hold, as a share of the hold's effect."""

UNCHECKABLE = " Some errors of the model would go into the fitted numbers, and cannot be checked."

HOLD = "The motion shows that the controls are held"

_RIDGE = 1e-13
"""Relative to the instruments' products: a little above their round-off."""


@encodable_repr
@dataclass(frozen=True)
class ModelAgreement:
    """The model's one-step predictions against the recording.

    Attributes:
        agrees: False if some state's misfit is both above 10% and significant at the 0.5% level, None if the
            data cannot tell, and otherwise True.
        misfit: the systematic error in the predicted change of the worst state, relative to that change.
        p_value: of the hypothesis that there is no systematic error in that state, however small, adjusted
            for the number of states.
        text: the finding on A and B, in words.
        margins: for each state, the largest misfit that the recording leaves possible: the estimate and two
            standard errors.
        rates: each state's root mean square rate of change, or change in a step in discrete time.
        sizes: each state's root mean square.
        noise_agrees: whether the errors' scatter grows with the state and the controls as C and D say. It is
            None where that was not checked.
        noise_text: the finding where it does not.
        noise_margins: for each control, the largest size s of further noise ``s B u dW`` that the recording
            leaves possible, or None where it does not tell.
    """

    agrees: bool | None
    misfit: float | None
    p_value: float | None
    text: str
    margins: tuple[float, ...] = ()
    rates: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    noise_agrees: bool | None = None
    noise_text: str = ""
    noise_margins: tuple[float | None, ...] = ()

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """What the recording contradicts."""
        drift = (Doubt("plant", self.text),) if self.agrees is False else ()
        return drift + ((Doubt("noise", self.noise_text),) if self.noise_agrees is False else ())

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        return {key: list(item) if isinstance(item, tuple) else item for key, item in asdict(self).items()}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> ModelAgreement:
        """The inverse of ``to_dict``.

        Args:
            document: as saved by this or an earlier release.
        """
        fields: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in document.items()}
        found = cls(**fields)
        as_array([found.margins, found.rates, found.sizes], "The check of the plant")
        as_array([margin or 0 for margin in found.noise_margins], "The check of the noise")
        if not (isinstance(found.text, str) and isinstance(found.noise_text, str)):
            raise ValueError("the check of the plant has no text")
        return found


UNCHECKED = ModelAgreement(None, None, None, "There are too few consecutive samples to check A and B.")

_EXPLODES = ModelAgreement(
    False, None, None, "Under A and B the state would explode within one step. Check the unit of time."
)


class _Misfits(NamedTuple):
    """For each state: the misfit, its standard error and p-value, and the size of the change in a step."""

    size: Array
    error: Array
    p_values: Array
    changes: Array


def disagreement(state: str, misfit: float) -> str:
    """What to say of a plant that the recording contradicts."""
    return (
        f"The recorded motion disagrees with A and B: the predicted change of {state} is off by "
        f"{percent(misfit)}. Check the model, the units, the order of the columns and the set point. If a "
        "target moves or an outside force acts, give outside_force. Otherwise write the uncertain entries as "
        "parameters to fit."
    )


def hold_doubt(step: float) -> Doubt:
    """A result adds both designs' weights to this text."""
    return Doubt(
        "plant",
        f"{HOLD} for each sample of {step:.3g} s, as a digital controller's are. If the cost was summed over "
        "the samples too, give hold=True. If the controller was designed in continuous time, leave it.",
    )


def check_model(
    system: System, fit: Regression, K: Array, instrument: Instrument, edges: Array
) -> tuple[ModelAgreement, bool]:
    """Check A, B and the noise against the recorded motion, under the stacked gains K.

    Under the right A and B, the one-step prediction errors e have ``E[z e'] = 0`` for earlier states z,
    whatever the process noise and the sensor noise. The noise terms are checked by regressing e² on z².

    Returns:
        The agreement, and whether the motion shows a zero-order hold that the system lacks. If it does, the
            agreement is that of the system with the hold.
    """
    n, p, merged_edges = system.n_states, fit.p, edges[merged(len(edges) - 1, _MOST_CLUSTERS)]
    motion = Motion(fit, K, system)
    sums, pairs, loop = np.zeros((len(merged_edges) - 1, p, p + 3 * n)), 0, motion.loop(system.matrices)
    with np.errstate(all="ignore"):
        coefficients = motion.coefficients(loop)
        if not np.abs(coefficients).max() < _OVERFLOW:
            return _EXPLODES, False
        scatter, if_held = Scatter(motion, loop, K, merged_edges), motion.change_if_held(system.matrices)
        for k, steps in enumerate(motion):
            chunk, z = steps.piece.chunk, motion.instruments(steps, instrument)
            errors = steps.errors(coefficients)
            usable = steps.valid & (chunk.age >= instrument.lag)
            accumulate(sums, merged_edges, chunk, z, np.vstack([z, errors, steps.change, steps.start[:n]]))
            if k < _WHOLE_CHUNKS or k % 2:
                scatter.add(steps, z, errors, usable)
            pairs += int(np.count_nonzero(usable[chunk.core]))
    sums = sums[sums[:, :, :p].any(axis=(1, 2))]
    if len(sums) < _LEAST_CLUSTERS or pairs < _LEAST_CLUSTERS * p:
        return UNCHECKED, False
    if not np.abs(sums).max() < _OVERFLOW:
        return _EXPLODES, False
    if not motion.held and _shows_hold(
        sums[..., :p], sums[..., p : p + n], sums[..., -n:] @ if_held.T, fit.lead
    ):
        return check_model(system.replace(hold=True), fit, K, instrument, edges)[0], True
    misfits = _misfits(sums[..., :-n], p, fit.lead, pairs)
    agreement = _verdict(system, misfits, motion)
    if agreement.agrees is False:
        return agreement, False
    noise = scatter.verdict(system, misfits.changes, misfits.size)
    checked = replace(
        agreement, noise_agrees=noise.agrees, noise_text=noise.text, noise_margins=noise.margins
    )
    return checked, False


def _shows_hold(own: Array, errors: Array, if_held: Array, lead: int) -> bool:
    """Whether a zero-order hold explains the prediction errors e.

    The arguments have one item a cluster: ``Σ z z'``, ``Σ z e'``, and the same for the errors that a hold
    would cause. The second is regressed on the third by generalised least squares. The slope must be
    significant and above 1/2, and what a hold leaves must be small or within chance. ``lead`` is 1 if z
    begins with a constant, whose part of the errors is left out: under an offset, a hold causes constant
    errors too.
    """
    whiten = np.linalg.inv(
        np.linalg.cholesky(own.sum(axis=0) + _RIDGE * np.trace(own.sum(axis=0)) * np.eye(own.shape[1]))
    )
    errors, direction = whiten @ errors, whiten @ if_held.sum(axis=0)
    total = errors.sum(axis=0)
    chance = errors - whiten @ own @ whiten.T @ total
    total, chance, direction = total[lead:], chance[:, lead:], direction[lead:]
    covariance = np.einsum("cka,ckb->ab", chance, chance) / len(total)
    weights = np.linalg.inv(
        covariance + (_LEAST_ERROR**2 * np.sum(direction**2) + TINY) * np.eye(len(covariance))
    )
    size = np.sum(direction @ weights * direction) + TINY
    slope = np.sum(direction @ weights * total) / size
    error = np.linalg.norm(np.sum(direction @ weights * chance, axis=(1, 2))) / size + TINY
    before, after = (np.sum(rest @ weights * rest) for rest in (total, total - direction))
    significant = stdtr(len(own) - 1, -slope / error) < SIGNIFICANT
    return bool(significant and slope > 1 / 2 and after < max(before / 4, 3 * total.size))


def _misfits(sums: Array, p: int, lead: int, pairs: int) -> _Misfits:
    """Estimate each state's systematic prediction error, relative to its change in a step.

    ``sums`` has each cluster's ``Σ z (z, e, change)'``, for p instruments z and ``pairs`` steps in all.
    ``lead`` is 1 if z begins with a constant. Standard errors are by the jackknife over clusters.
    """
    total, tiny = sums.sum(axis=0), np.finfo(float).tiny
    n = (total.shape[1] - p) // 2
    ridge = _RIDGE * np.trace(total[:, :p]) * np.eye(p)
    root = np.linalg.cholesky(total[:, :p] + ridge).T[lead:]
    fitted = root @ solve(total[:, :p] + ridge, total[:, p:])
    errors, observed = fitted[:, :n], fitted[:, n:]
    rest = total[:, : p + n] - sums[:, :, : p + n]
    spread = jackknife_factor(root @ solve(rest[..., :p] + ridge, rest[..., p:])) ** 2
    variance = np.maximum(spread.sum(axis=0), tiny)
    # Satterthwaite's degrees of freedom, from the clusters' scores or from their shares of the instruments.
    by_scores = 3 / np.maximum(((spread / variance) ** 2).sum(axis=0), 1 / len(sums)) - 2
    shares = information_shares(sums[:, :, :p]).diagonal(axis1=1, axis2=2)[:, lead:]
    by_design = 1 / np.maximum((shares**2).sum(axis=0), tiny)
    dof = np.clip(np.minimum(by_scores, by_design[:, None]) - 1, 1, len(sums) - 1)
    p_values = np.minimum(2 * stdtr(dof, -np.abs(errors) / np.sqrt(variance)).min(axis=0) * n * n, 1.0)

    change = np.maximum((observed**2).sum(axis=0), ((observed - errors) ** 2).sum(axis=0))
    change = np.maximum(change, _STILL * change.max() + _RIDGE**1.5 * total[0, 0])
    noise = variance.sum(axis=0) / change
    misfit = np.sqrt(np.maximum((errors**2).sum(axis=0) / change - noise, 0))
    return _Misfits(misfit, np.sqrt(noise), p_values, np.sqrt(change / pairs))


def _verdict(system: System, misfits: _Misfits, motion: Motion) -> ModelAgreement:
    wrong = (misfits.p_values < SIGNIFICANT) & (misfits.size > MATERIAL)
    worst = int(np.argmax(misfits.size * wrong if wrong.any() else misfits.size))
    size, margins = float(misfits.size[worst]), misfits.size + 2 * misfits.error
    if wrong.any():
        agrees: bool | None = False
        text = disagreement(system.states[worst], size)
    elif size > 2 * MATERIAL or misfits.error.min() > UNINFORMATIVE:
        agrees, text = None, "The recording is too short or too noisy to tell whether it agrees with A and B."
    else:
        agrees, loosest = True, int(np.argmax(margins))
        text = (
            f"The recorded motion agrees with A and B to within {max(1, math.ceil(100 * margins[loosest]))}% "
            f"of the change of {system.states[loosest]}{', the rest more closely' * (len(margins) > 1)}."
        )
    rates = misfits.changes * motion.scale / motion.typical
    found = ModelAgreement(agrees, size, float(misfits.p_values[worst]), text, tuple(margins.tolist()))
    return replace(found, rates=tuple(rates.tolist()), sizes=tuple(motion.scale.tolist()))
