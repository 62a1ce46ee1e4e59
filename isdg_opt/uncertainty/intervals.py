"""Intervals for the entries of the true normalised cost, from the profile of the weighted residual."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from isdg_opt.inverse.fit import ResidualProgram
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost, Weights
from isdg_opt.model.entries import Entry, entrywise
from isdg_opt.model.system import System
from isdg_opt.table import Table
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.nash_test import unabsorbed

_REWEIGHTINGS = 8
_MARGIN = 1.1
"""Intervals are at least this many times the normal width, for what a first-order theory leaves out."""


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Entry-by-entry intervals. They unpack as ``low, high``; entries that were not asked for are NaN.

    Attributes:
        ambiguity: ``(low, high)`` if the gains were known exactly. More trials do not narrow it.
        level: each interval's coverage, or None where no noise is involved.
        method: ``"bounds"`` for exact gains, ``"tolerance"``, ``"profile"`` or ``"bootstrap"``.
        rejected: whether the data contradicts the structure, which the intervals assume.
        doubtful: whether the estimate of the gains came with warnings.
    """

    system: System
    cost: Cost
    entries: tuple[Entry, ...]
    ends: Array
    """One row an entry: low, high, and the ambiguity's low and high."""
    level: float | None
    method: str
    normalization: str
    rejected: bool = False
    doubtful: bool = False

    @property
    def low(self) -> Weights:
        return self._weights(0)

    @property
    def high(self) -> Weights:
        return self._weights(1)

    @property
    def ambiguity(self) -> tuple[Weights, Weights]:
        return self._weights(2), self._weights(3)

    @property
    def caption(self) -> str:
        what = {
            "bounds": "Ranges over all consistent costs",
            "tolerance": "Ranges within the gains' tolerance",
        }
        text = (
            what.get(self.method) or f"{100 * (self.level or 0):g}% {self.method} intervals, entry by entry"
        )
        doubt = " They assume a structure that the data contradicts." * self.rejected
        doubt += " See the warnings on the gains." * self.doubtful
        return f"{text}, at the scale {self.normalization}.{doubt}"

    def table(self) -> Table:
        """Each entry's interval, with its width split into ambiguity and noise."""
        records = []
        for entry, (low, high, least, most) in zip(self.entries, self.ends.tolist()):
            if low == high == 0:
                continue
            record = {
                "entry": entry.label(self.system),
                "cost": entry.of(self.cost),
                "low": low,
                "high": high,
            }
            if self.method != "bounds":
                noise = sum(outer - inner for outer, inner in ((least, low), (high, most)) if outer != inner)
                record |= {"ambiguity": most - least, "noise": float(noise)}
            records.append(record)
        return Table.of(records, self.caption)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data, with None for an infinite end."""
        return {
            "level": self.level,
            "method": self.method,
            "rejected": self.rejected,
            "doubtful": self.doubtful,
            "entries": [list(entry) for entry in self.entries],
            "ends": np.where(np.isfinite(self.ends), self.ends, None).tolist(),  # type: ignore[call-overload]
        }

    @classmethod
    def from_dict(cls, document: dict[str, Any], system: System, cost: Cost, normalization: str) -> Intervals:
        ends = np.array(document["ends"], dtype=float).reshape(len(document["entries"]), 4)
        ends = np.where(np.isnan(ends), [-np.inf, np.inf] * 2, ends)
        entries = tuple(Entry(*entry) for entry in document["entries"])
        level, method, rejected = (document[key] for key in ("level", "method", "rejected"))
        return cls(
            system,
            cost,
            entries,
            ends,
            level,
            method,
            normalization,
            bool(rejected),
            bool(document["doubtful"]),
        )

    def __iter__(self) -> Iterator[Weights]:
        return iter((self.low, self.high))

    def __getitem__(self, index: int) -> Weights:
        return (self.low, self.high)[index]

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def _weights(self, column: int) -> Weights:
        return entrywise(self.system.weight_sizes, self.entries, self.ends[:, column])


def natural_limits(metric: Metric, entries: Sequence[Entry]) -> Array:
    """What each entry can be without any data: one row an entry."""
    most = 1.0 if metric.problem.rules.normalization.is_trace else np.inf
    free = set(metric.problem.rules.entries())
    return np.array(
        [
            (0, 0) if e not in free else (0, most) if e.row == e.column else (-most / 2, most / 2)
            for e in entries
        ]
    )


class Profile:
    """The costs whose weighted residual exceeds the least one by no more than chance allows.

    The weights depend on the cost, so each end is found again with the weights of the cost that attains it.
    """

    def __init__(self, metric: Metric, cost: Cost, explained: bool, level: float, solver: Solver) -> None:
        """``cost`` fits best, and ``explained`` says that its residual is zero."""
        self.metric, self.problem, self.solver = metric, metric.problem, solver
        self.level = level
        self.theta = self.problem.space.theta_of(cost)
        self.cone = self.problem.space.rule_cone.centered(self.problem.space.point(self.theta), floor=1e-4)
        self.scale = self._pull(self.problem.rules.normalization.vector)
        self.rows = self.cone.embedding.adjoint(self.problem.rows)
        self.surplus = unabsorbed(self.problem, self.theta)
        whitener, compliance = metric.linearize(None, self.theta)
        residual = whitener @ compliance @ self.problem.rows @ self.theta
        self.least = 0.0 if explained else float(np.linalg.norm(residual, metric.norm))
        self.first = self._program(self.theta)

    def ends(self, entries: Sequence[Entry], ambiguity: Array) -> Array:
        """One row an entry. ``ambiguity`` has the ends for exact gains, which these always include."""
        ends = natural_limits(self.metric, entries)
        for row, entry, inner in zip(ends, entries, ambiguity):
            function = self._pull(entry.vector(self.problem.sizes))
            for side, sign in enumerate((1, -1)):
                limit, start = sign * row[side], sign * inner[side]
                if start > limit:
                    row[side] = sign * max(limit, min(start, self._lowest(sign * function, start)))
            if entry.row == entry.column and row[0] < 1e-6 * row[1] < np.inf:
                row[0] = 0  # Only the solver's error keeps it above.
        return ends + 0.0

    def _pull(self, vector: Array) -> Array:
        return self.cone.embedding.adjoint(self.problem.space.function(vector))

    def _program(self, theta: Array) -> tuple[ResidualProgram, float]:
        """The program with the weights of ``theta``, and the largest residual that it admits."""
        metric, nu = self.metric, self.metric.dof
        whitener, compliance = metric.linearize(None, 0.999 * theta + 0.001 * self.theta)
        rows = whitener @ compliance @ self.rows
        program = ResidualProgram(self.problem, self.cone, self.scale, rows, np.zeros(len(rows)), metric.norm)
        # Frozen weights can flatter a far-off cost, so the least residual is never below the best fit's.
        least = self.least and max(self.least, program.size(program.fit(self.solver)))
        if metric.norm != 2:
            box = -special.stdtrit(nu, (1 - self.level) / 2 / metric.equations) if metric.noisy else 1.0
            return program, float(box if least < box else box + least)
        # Estimated weights add variance where there are more equations than unknowns. A weight that is
        # zero here, and not at the best fit, may truly be zero: it then adds a degree of freedom.
        spare = nu - self.surplus
        q = 1 + max(0, unabsorbed(self.problem, theta) - self.surplus)
        chance = q * special.fdtri(q, spare - q + 1, self.level) * (nu + least**2) / (spare - q + 1)
        chance = max(chance, (_MARGIN * special.ndtri((1 - self.level) / 2)) ** 2)
        return program, float(np.sqrt(least**2 + chance))

    def _lowest(self, function: Array, start: float) -> float:
        (program, radius), values = self.first, [np.inf]
        try:
            for _ in range(_REWEIGHTINGS):
                point, value = program.lowest(self.solver, function, radius)
                if abs(value - values[-1]) <= 0.03 * abs(start - value) + 1e-8 * np.linalg.norm(function):
                    value = min(value, values[-1])
                    return start if start - value <= 1e-12 * abs(start) else value
                values.append(value)
                theta = self.problem.space.theta(self.problem.space.admissible(self.cone.embedding.apply(point)))
                program, radius = self._program(theta)
        except (SolverFailure, np.linalg.LinAlgError):
            return -np.inf
        # An end that still moves outward at every step is running away.
        return -np.inf if (np.diff(values[-4:]) < 0).all() else min(values)
