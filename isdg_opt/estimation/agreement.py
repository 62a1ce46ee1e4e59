"""Does the recorded motion agree with the plant, and how closely does it confirm it?"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from isdg_opt.estimation.clusters import accumulate, information_shares, jackknife_factor, solve
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.plant.moments import merged
from isdg_opt.estimation.plant.motion import Motion
from isdg_opt.estimation.plant.noise_check import Scatter
from isdg_opt.estimation.regression import Regression
from isdg_opt.model.arrays import Array, as_array
from isdg_opt.model.system import System
from isdg_opt.printing import encodable_repr

SIGNIFICANT = 0.005
"""The level for all states together. The checks of a plant share a false-alarm rate of 1.5%."""

MATERIAL = 0.1
"""A smaller misfit raises no doubt, as every linear model has one. Its effect on the costs is stated."""

_UNINFORMATIVE = 0.5
"""A recording confirms nothing if every state's change is known no better than this."""

_LEAST_CLUSTERS, _MOST_CLUSTERS = 4, 64
"""Fewer clusters give no usable standard error, and more would hardly improve it."""

_WHOLE_CHUNKS = 2
"""After so many chunks, or some 40,000 samples, the scatter is taken from every second one. That is half the
time of this check, and so many samples show a noise well below the size that matters."""

_OVERFLOW = 1e100
"""Beyond this, the sums' squares would leave floating point."""

_STILL = 1e-6
"""A state's squared change counts as at least this share of the largest, so that a constant has no misfit."""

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


def check_model(
    system: System,
    fit: Regression,
    K: Array,
    instrument: Instrument,
    edges: Array,
    unrecorded: Sequence[int] | Array = (),
) -> ModelAgreement:
    """Regress the one-step prediction errors e on earlier states z, and their squares on those of z.

    Under the right A and B, ``E[z e'] = 0`` whatever the process noise and the sensor noise. ``unrecorded``
    lists the rows of the stacked gains K whose controls are zero in ``fit``, and follow their law.
    """
    if system.uncertain:
        return replace(UNCHECKED, text="A and B have parameters, so they are checked once those are fitted.")
    n, p, edges = system.n_states, fit.p, edges[merged(len(edges) - 1, _MOST_CLUSTERS)]
    motion = Motion(fit, K * ~np.isin(np.arange(len(K)), unrecorded)[:, None], system)
    sums, pairs, loop = np.zeros((len(edges) - 1, p, p + 2 * n)), 0, motion.loop(system.matrices, K)
    with np.errstate(all="ignore"):
        coefficients = motion.coefficients(loop)
        if not np.abs(coefficients).max() < _OVERFLOW:
            return _EXPLODES
        scatter = Scatter(motion, loop, K, edges)
        for k, steps in enumerate(motion):
            chunk, z = steps.piece.chunk, motion.instruments(steps, instrument)
            errors = steps.errors(coefficients)
            usable = steps.valid & (chunk.age >= instrument.lag)
            accumulate(sums, edges, chunk, z, np.vstack([z, errors, steps.change]))
            if k < _WHOLE_CHUNKS or k % 2:
                scatter.add(steps, z, errors, usable)
            pairs += int(np.count_nonzero(usable[chunk.core]))
    sums = sums[sums[:, :, :p].any(axis=(1, 2))]
    if len(sums) < _LEAST_CLUSTERS or pairs < _LEAST_CLUSTERS * p:
        return UNCHECKED
    if not np.abs(sums).max() < _OVERFLOW:
        return _EXPLODES
    misfits = _misfits(sums, p, fit.lead, pairs)
    agreement = _verdict(system, misfits, motion)
    if agreement.agrees is False:
        return agreement
    noise = scatter.verdict(system, misfits.changes, misfits.size)
    return replace(agreement, noise_agrees=noise.agrees, noise_text=noise.text, noise_margins=noise.margins)


def _misfits(sums: Array, p: int, lead: int, pairs: int) -> _Misfits:
    """From each cluster's products of z with z, the errors and the changes. ``lead`` counts the offset."""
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
        text = (
            f"The recorded motion disagrees with A and B: the predicted change of {system.states[worst]} is "
            f"off by {size:.0%}. Check the model, the units, the order of the columns and the set point, or "
            "write the uncertain entries as parameters to fit."
        )
    elif size > 2 * MATERIAL or misfits.error.min() > _UNINFORMATIVE:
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
