"""Estimated gains, with their uncertainty and diagnostics."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.estimation.agreement import ModelAgreement
from isdg_opt.estimation.center import Center
from isdg_opt.estimation.clusters import ClusterSums, Resampler, cluster_edges
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.regression import Regression
from isdg_opt.estimation.rounding import SHARED, repeats
from isdg_opt.estimation.stream import Stream
from isdg_opt.model.arrays import Array, as_array, count, frozen
from isdg_opt.model.trajectories import Trajectories


@dataclass(frozen=True, eq=False, repr=False)
class GainEstimate:
    """The gains of ``u_i = -K_i x``, as a recording shows them.

    Attributes:
        gains: each player's K_i.
        covariance_factor: F with ``covariance = F'F``. It has at most as many rows as clusters or columns.
        dof: the effective degrees of freedom of the covariance, for t intervals and Hotelling tests.
        exact: whether the controls are a linear function of the states to round-off. F is then zero.
        method: the estimator that was used.
        lag, average: the instrument is the mean of ``average`` states, the latest ``lag`` samples back.
        choice: what was chosen, and why.
        r_squared: for each player, the explained share of each control's mean square about the center.
        instrument_strength: the first-stage F statistic in the weakest direction. Below 10 is weak.
        model_agreement: whether the recorded motion agrees with A and B.
        n_clusters, block_length: the covariance's clusters are trials, or blocks of about this many samples.
        center: what was subtracted, or None.
        replicates, edges: F with one row a cluster, and where the clusters begin and end among all samples.
            A file does not hold them.
    """

    gains: list[Array]
    covariance_factor: Array
    dof: float
    exact: bool
    method: str
    lag: int | None
    average: int | None
    choice: str
    r_squared: list[Array]
    instrument_strength: float | None
    model_agreement: ModelAgreement
    n_trials: int
    n_samples: int
    dropped_rows: int
    n_clusters: int
    block_length: int | None
    center: Center | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    replicates: Array | None = None
    edges: Array | None = None

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """The reasons not to believe these gains, or the law that they belong to."""
        return tuple(Doubt("sample", text) for text in self.warnings)

    @cached_property
    def covariance(self) -> Array:
        """The joint covariance of ``np.vstack(gains).ravel()``."""
        return frozen(self.covariance_factor.T @ self.covariance_factor)

    @cached_property
    def standard_errors(self) -> list[Array]:
        """The standard error of each entry, laid out like ``gains``."""
        errors = np.hypot.reduce(np.abs(self.covariance_factor), axis=0).reshape(-1, self.gains[0].shape[1])
        return np.split(frozen(errors), np.cumsum([len(gain) for gain in self.gains])[:-1])

    def resampler(self, data: Trajectories) -> Resampler:
        """A bootstrap over the trials or blocks of ``data``, the recording that gave this estimate."""
        gains = np.vstack(self.gains)
        if not isinstance(data, Trajectories) or (
            (data.n_trials, data.n_samples, sum(data.n_inputs), data.n_states)
            != (self.n_trials, self.n_samples, *gains.shape)
        ):
            raise InputError("These gains came from another recording. Pass the one that gave them.")
        if self.exact:
            return Resampler(gains, None)
        instrument = Instrument(self.lag, self.average) if self.lag and self.average else None
        shift = np.zeros(sum(gains.shape)) if self.center is None else self.center.shift
        stream = Stream(data, shift, sum(instrument or (1,)))
        fit = Regression(stream, self.center is not None and self.center.fitted)
        edges = cluster_edges(stream, self.block_length)
        copies = repeats(data)
        stretch = copies**0.5 if copies >= SHARED else 1.0
        return Resampler(gains, ClusterSums.of(fit, edges, self.method, instrument), stretch)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON data. ``standard_errors`` is added for readers."""
        return {name: getattr(self, name) for name in _SAVED} | {
            "gains": [gain.tolist() for gain in self.gains],
            "covariance_factor": self.covariance_factor.tolist(),
            "r_squared": [values.tolist() for values in self.r_squared],
            "model_agreement": asdict(self.model_agreement),
            "center": None if self.center is None else self.center.to_dict(),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "standard_errors": [errors.tolist() for errors in self.standard_errors],
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> GainEstimate:
        """The inverse of ``to_dict``."""
        try:
            values = {name: document[name] for name in _SAVED}
            gains = [as_array(gain, "gains") for gain in values["gains"]]
            factor = as_array(values["covariance_factor"], "covariance_factor")
            if factor.shape[1:] != (np.vstack(gains).size,) or any(gain.ndim != 2 for gain in gains):
                raise ValueError("covariance_factor needs one column for each entry of the gain matrices")
            texts = [
                values["choice"],
                values["model_agreement"]["text"],
                *values["notes"],
                *values["warnings"],
            ]
            if not all(isinstance(text, str) for text in texts) or not values["dof"] > 0:
                raise ValueError("its texts or its degrees of freedom are malformed")
            if [np.shape(item) for item in values["r_squared"]] != [gain.shape[:1] for gain in gains]:
                raise ValueError("r_squared needs one number a control")
            values.update(
                gains=gains,
                covariance_factor=factor,
                r_squared=[as_array(item, "r_squared") for item in values["r_squared"]],
                model_agreement=ModelAgreement(**values["model_agreement"]),
                center=None if values["center"] is None else Center.from_dict(values["center"]),
                notes=tuple(values["notes"]),
                warnings=tuple(values["warnings"]),
            )
        except (KeyError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(
                f"This is not a saved gain estimate: {cause}. Estimate the gains again."
            ) from None
        return cls(**values)

    def __repr__(self) -> str:
        source = f"{count(self.n_trials, 'trial')}, {count(self.n_samples, 'sample')}"
        return f"GainEstimate({self.method}, {source}, gains={self.gains!r})"


_SAVED = [field.name for field in fields(GainEstimate) if field.name not in ("replicates", "edges")]
