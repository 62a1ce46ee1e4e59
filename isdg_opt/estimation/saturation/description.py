"""What a result says about saturation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimators import Regressions
from isdg_opt.estimation.regression import Regression, regressors_of
from isdg_opt.estimation.saturation.rails import SIGNS, Clipping
from isdg_opt.estimation.wording import owner, percent
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System

REFUTED = "does not saturate at its declared limit"

_ALIKE = 0.25
"""A column's rail is the control's if they differ by less than this share, as by a friction term."""


@dataclass(frozen=True)
class Saturation:
    """Where one control saturates.

    Attributes:
        control: its name.
        low, high: its own rails, or None.
        columns: the rails of columns that it was computed from, as (name, level).
        share: of the rows, those that are at any of these rails.
        declared: whether the system's ``limits`` give every one of them.
    """

    control: str
    low: float | None
    high: float | None
    columns: tuple[tuple[str, float], ...]
    share: float
    declared: bool

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Saturation:
        low, high = (None if end is None else float(end) for end in (document["low"], document["high"]))
        columns = tuple((str(name), float(level)) for name, level in document["columns"])
        return cls(
            str(document["control"]), low, high, columns, float(document["share"]), bool(document["declared"])
        )

    @property
    def text(self) -> str:
        """The rails and the share of rows, as a sentence without its full stop."""
        own = [end for end in (self.low, self.high) if end is not None]
        columns: dict[str, list[float]] = {}
        for name, level in self.columns:
            columns.setdefault(name, []).append(level)
        own += columns.pop(self.control, [])
        places = [f"{self.control} saturates at {_levels(own)}"] * bool(own)
        places += [
            f"the column {name} of {self.control} saturates at {_levels(at)}" for name, at in columns.items()
        ]
        text = " or ".join(places)
        return f"{text if own else 'T' + text[1:]} in {percent(self.share)} of the rows"


def describe(
    system: System, regressions: Regressions, clippings: list[Clipping]
) -> tuple[tuple[Saturation, ...], list[Doubt]]:
    """Each control's saturation, and the doubts where that is not what the system declares."""
    whole, found = regressions.whole, []
    stream = whole.stream
    controls = (stream.excerpt.values + stream.shift[:, None])[stream.n :]
    doubts = [refuted(system, one.control, controls[one.control]) for one in clippings if one.refuted]
    for clipping, fit in zip(regressions.clippings[::-1], regressions.present[::-1]):
        found.append(_measured(system, whole, clipping))
        if not found[-1].declared and not clipping.refuted:
            computed = any(source.control == clipping.control for source in whole.stream.data.sources)
            rails = _own_rails(found[-1], whole, clipping)
            doubts.append(undeclared(found[-1], rails, owner(system, clipping.control), fit.exact, computed))
    return tuple(found[::-1]), doubts[::-1]


def _measured(system: System, fit: Regression, clipping: Clipping) -> Saturation:
    """``fit`` is the regression on all rows."""
    stream, law, clipped = fit.stream, clipping.law, 0
    for chunk in stream.chunks:
        demand = law.coefficients @ regressors_of(chunk, fit.p, fit.lead)
        clipped += int(
            np.count_nonzero(~(law.inside(demand) & clipping.clear_of_plateaus(chunk.sources))[chunk.core])
        )
    ends = law.rails + stream.shift[stream.n + clipping.control]
    low, high = (float(end) if np.isfinite(end) else None for end in ends)
    signs = {sign for sign, end in zip(SIGNS, ends) if np.isfinite(end)} | {p.sign for p in clipping.plateaus}
    return Saturation(
        system.control_names[clipping.control],
        low,
        high,
        tuple((stream.data.sources[p.source].name, p.level) for p in clipping.plateaus),
        float(clipped / stream.size),
        all(clipping.declared[SIGNS.index(sign)] for sign in signs),
    )


def _own_rails(saturation: Saturation, whole: Regression, clipping: Clipping) -> list[tuple[float, float]]:
    """The signs and levels of the control's rails, or else of its columns' if it is about as large there."""
    own = [(sign, end) for sign, end in zip(SIGNS, (saturation.low, saturation.high)) if end is not None]
    excerpt, row = whole.stream.excerpt, whole.stream.n + clipping.control
    control = excerpt.values[row] + whole.stream.shift[row]
    return own or sorted(
        (p.sign, p.level)
        for p in clipping.plateaus
        if abs(np.median(control[p.distance(excerpt.sources) <= 0]) - p.level) < _ALIKE * abs(p.level)
    )


def undeclared(
    saturation: Saturation, rails: list[tuple[float, float]], player: int, exact: bool, computed: bool
) -> Doubt:
    """An exact fit of the other rows proves that the rails were found rightly."""
    ends = dict(rails)
    limit = ":".join(f"{ends[sign]:.3g}" if sign in ends else "" for sign in SIGNS)
    if _levels(list(ends.values())).startswith("+/-"):
        limit = limit.partition(":")[2]
    remedy = f"To confirm the limit, give --limit {saturation.control}={limit} (limits in the game)."
    if not ends:
        remedy = f"That is no limit of {saturation.control} itself. Leave those rows out with --where."
    outcome = (
        "The other rows follow the law exactly."
        if exact
        else "The other rows were fitted, which is right only if the control is linear up to there."
        + " If the log adds a term such as friction compensation, subtract it with --column." * (not computed)
    )
    return Doubt(
        "saturation",
        f"{saturation.text}, though no such limit is declared. {outcome} {remedy}",
        "nothing" if exact else "errors",
        player,
    )


def refuted(system: System, control: int, values: Array) -> Doubt:
    """The doubt about a declared limit that the control's recorded ``values`` contradict."""
    name = system.control_names[control]
    given = _levels([end for end in system.limits[name] if end is not None])
    return Doubt(
        "saturation",
        f"{name} {REFUTED} of {given}: it runs from {values.min():.3g} to "
        f"{values.max():.3g}. The recording "
        "was followed instead. Check the limit and its unit.",
        player=owner(system, control),
    )


def _levels(levels: list[float]) -> str:
    shown = [f"{level:.3g}" for level in sorted(levels)]
    shown = list(dict.fromkeys(shown))
    return f"+/-{shown[1]}" if len(shown) == 2 and shown[0] == f"-{shown[1]}" else " and ".join(shown)
