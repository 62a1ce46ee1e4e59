"""Find where a control saturates, or a column that it was computed from.

A *rail* is a saturation limit of the control, and a *plateau* one of such a column. The *demand* is what the
linear law asks for. Many equal values alone prove nothing: trials may share a start, and a decayed signal
rounds to zero. So a rail counts only if the demand there clearly exceeds the control.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.regression import EXACT, Regression, regressors_of
from isdg_opt.estimation.saturation.clipped_law import ClippedLaw, fit_clipped
from isdg_opt.estimation.stream import earlier
from isdg_opt.estimation.wording import owner
from isdg_opt.forward.sampling import delay_steps
from isdg_opt.model.arrays import Array
from isdg_opt.model.signals import Limit
from isdg_opt.model.system import System

SIGNS = (-1.0, 1.0)
"""Of the low side and the high one. A signal times a side's sign has that rail at its top."""

BLURS = 3.0
"""A value within this many standard deviations of noise from a rail may be at it."""

_TIE = 10 * EXACT
"""Values that differ by this share of a signal's size are equal, after arithmetic on printed columns."""

_TOP_SHARE, _TOP_ROWS = 0.01, 10
"""A rail is first looked for among this share of the rows, or so many if that is more."""

_SUSPECT, _CERTAIN = 3.0, 4.5
"""Standard errors of a shortfall that make a rail worth fitting, and that confirm it. Chance reaches the
second about once in 100,000 tries."""

_FLAT = 0.3
"""At a rail, the control follows less than this share of any further demand."""

_EVEN = 2.5
"""Noise at and near a rail is at most this many times that elsewhere, unless the rail is unmistakable."""

_SHARP = 0.25
"""A rail is sharp if this share of the rows beyond it tie."""

_MOVES = 3
"""A blurred rail and the law are fitted in turn so many times."""

_PILED = 1.5
"""Beside a plateau, the values are at least this many times sparser than on it."""

_AGREES = 0.02
"""A declared limit matches a rail within the noise and this share of its size, as an amplifier's gain may."""

_NARROW = 0.05
"""A pile whose blur is a larger share of the control's range is only the bulk of its values."""

_WANDERING = 0.15
"""The median distance from a rail, over the control's standard deviation, beyond which it may be none. A
motor's measured torque stays within half of this, and a control under a wrong law strays twice as far."""


class Plateau(NamedTuple):
    """A rail of ``Trajectories.sources[source]``, on the side with this sign."""

    source: int
    sign: float
    level: float
    blur: float

    def distance(self, sources: Array) -> Array:
        """How far each row is clear of the rail and its blur."""
        return self.sign * (self.level - sources[self.source]) - BLURS * self.blur

    def matches(self, limit: float) -> bool:
        """Whether this is the declared ``limit``, as far as the recording tells."""
        return abs(self.level - limit) <= self.blur + _AGREES * abs(self.level)


@dataclass(frozen=True, eq=False)
class Clipping:
    """How one control saturates. Its rails are measured from the set point, as its values are.

    Attributes:
        control: its index among all players' controls.
        declared: for each side, whether the user gave the rail.
        refuted: whether the recording contradicts a limit that the user gave.
    """

    control: int
    law: ClippedLaw
    plateaus: tuple[Plateau, ...]
    declared: tuple[bool, bool] = (False, False)
    refuted: bool = False

    @property
    def is_active(self) -> bool:
        return bool(self.plateaus or np.isfinite(self.law.rails).any())

    def clear_of_plateaus(self, sources: Array) -> Array:
        return _clear(self.plateaus, sources)


class _Rows(NamedTuple):
    """One control in the recording's excerpt, with its least-squares demand."""

    regressors: Array
    control: Array
    demand: Array
    age: Array

    def where(self, kept: Array) -> _Rows:
        """A row whose predecessor is gone starts a new run."""
        age = self.age * np.append(False, kept[:-1])
        return _Rows(self.regressors[:, kept], self.control[kept], self.demand[kept], age[kept])


def find_clippings(system: System, fit: Regression) -> list[Clipping]:
    """One item for each control that saturates, or that contradicts its declared limit."""
    stream, excerpt, found = fit.stream, fit.stream.excerpt, []
    regressors = regressors_of(excerpt, fit.p, fit.lead)
    demands = fit.whitening.least_squares.T @ regressors
    delays = delay_steps(system, stream.typical_step)
    for j in np.flatnonzero(fit.noisy).tolist():
        rows = _Rows(regressors, excerpt.values[stream.n + j], demands[j], excerpt.age)
        name, shift = system.control_names[j], stream.shift[stream.n + j]
        own = [k for k, source in enumerate(stream.data.sources) if source.control == j]
        plateaus = [
            p for k in own for sign in SIGNS if (p := _plateau(excerpt.sources, excerpt.age, k, sign))
        ]
        sources, delay = excerpt.sources, delays[owner(system, j)]
        if delay and (started := excerpt.age >= delay).any():  # Before that, the player has seen nothing.
            rows, sources = rows.where(started), sources[:, started]
        clipping = _detected(j, rows, sources, plateaus, delayed=delay > 0)
        if name in system.limits:
            clipping = _with_limit(j, clipping, rows, sources, system.limits[name], shift)
        if clipping is not None:
            found.append(clipping)
    return found


def _detected(
    control: int, rows: _Rows, sources: Array, plateaus: list[Plateau], delayed: bool
) -> Clipping | None:
    """Fit the law clear of every suspected rail, and keep those rails that it confirms.

    A ``delayed`` player falls short of any sudden demand, so there only piled-up values suggest a rail.
    """
    rails = np.array([_suspected_rail(rows, sign, delayed) for sign in SIGNS])
    if not plateaus and np.isinf(rails).all():
        return None
    # A plateau that holds nearly all rows, as friction's sign does, leaves nothing to fit: do without it.
    plateaus = sorted(plateaus, key=lambda plateau: np.count_nonzero(plateau.distance(sources) <= 0))
    while (law := _settled(rows.where(_clear(plateaus, sources)), rails)) is None:
        if not plateaus:
            return None
        plateaus.pop()
    for plateau in plateaus[::-1]:
        others = [other for other in plateaus if other is not plateau]
        residual = (rows.control - np.clip(law.coefficients @ rows.regressors, *law.rails)) / law.scatter
        at_it = (plateau.distance(sources) <= 0) & _clear(others, sources)
        if not _is_off(residual[at_it], int(_clear(plateaus, sources).sum())):
            plateaus, law = others, _settled(rows.where(_clear(others, sources)), law.rails) or law
    free = rows.where(_clear(plateaus, sources))
    confirmed = [law.rails[side] if _holds_back(free, law, side) else SIGNS[side] * np.inf for side in (0, 1)]
    if not plateaus and np.isinf(confirmed).all():
        return None
    law = _settled(free, np.array(confirmed))
    if law is not None and np.isfinite(confirmed).sum() == 1:
        # One rail distorts the first fit, and can hide the other. Most come in pairs, so try its mirror.
        side = int(np.isinf(confirmed[1]))
        mirrored = np.where(np.isfinite(law.rails), law.rails, -law.rails[::-1])
        both = _settled(free, mirrored) if mirrored[0] < mirrored[1] else None
        law = both if both is not None and _holds_back(free, both, side) else law
    return None if law is None else Clipping(control, law, tuple(plateaus))


def _with_limit(
    control: int, found: Clipping | None, rows: _Rows, sources: Array, limit: Limit, shift: float
) -> Clipping | None:
    """A declared end needs no confirming. It yields only to a recording that contradicts it."""
    plateaus = found.plateaus if found else ()
    free = rows.where(_clear(plateaus, sources))
    rails = found.law.rails.copy() if found else np.array([-np.inf, np.inf])
    scatter = found.law.scatter if found else float(np.sqrt(np.mean((free.control - free.demand) ** 2)))
    declared, refuted = [False, False], False
    for side, (sign, end) in enumerate(zip(SIGNS, limit)):
        if end is None:
            continue
        slack = scatter + _AGREES * abs(end)
        beyond = sign * (free.control + shift - end)
        if any(plateau.sign == sign and abs(plateau.level - end) <= slack for plateau in plateaus):
            declared[side] = True  # The limit is that of the column which the control was computed from.
        elif np.isfinite(rails[side]):
            declared[side] = abs(rails[side] + shift - end) <= slack
            refuted |= not declared[side]
            if abs(rails[side] + shift - end) <= scatter / 2:  # The recording knows it no better.
                rails[side] = end - shift
        elif np.count_nonzero(beyond > _CERTAIN * scatter + slack) >= _TOP_ROWS / 2:
            refuted = True
        elif beyond.max() >= -_TIE * abs(end):
            rails[side], declared[side] = end - shift, True
    if found is None and not (refuted or any(declared)):
        return None
    law = fit_clipped(free.regressors, free.control, rails)
    if law is None:  # The regression then says that too few rows are left.
        law = ClippedLaw(np.zeros(len(rows.regressors)), np.zeros(2), scatter)
    clipping = Clipping(control, law, plateaus, refuted=refuted)
    return replace(clipping, declared=(bool(declared[0]), bool(declared[1])))


def _suspected_rail(rows: _Rows, sign: float, delayed: bool) -> float:
    """Return a first guess at the rail on this side, or infinity if there is no sign of one.

    It is the extreme value if that repeats, or else the median control where the demand most exceeds it.
    """
    control, demand = sign * rows.control, sign * rows.demand
    if np.count_nonzero(_ties(control)) > 1:
        return sign * float(control.max())
    if delayed:
        found = pile(rows.control, rows.age, sign)
        return found.level if found else sign * np.inf
    residual, ranked = control - demand, _top(demand)
    for top in (ranked[-_TOP_ROWS:], ranked):
        if -residual[top].sum() > _SUSPECT * np.sqrt(len(top) * (residual @ residual) / len(residual)):
            return sign * float(np.median(control[top]))
    return sign * np.inf


def _settled(rows: _Rows, rails: Array) -> ClippedLaw | None:
    """Fit the clipped law, moving each noisy rail to the median control of the rows that demand more."""
    if not len(rows.control):
        return None
    law = fit_clipped(rows.regressors, rows.control, rails)
    for _ in range(_MOVES):
        if law is None:
            break
        rails = law.rails.copy()
        for side, excess in enumerate(law.excess(law.coefficients @ rows.regressors)):
            held = rows.control[excess > law.scatter]
            if held.size and np.mean(np.abs(held - rails[side]) <= _TIE * abs(rails[side])) < _SHARP:
                rails[side] = np.median(held)
        if np.array_equal(rails, law.rails):
            break
        law = fit_clipped(rows.regressors, rows.control, rails)
    return law


def _holds_back(rows: _Rows, law: ClippedLaw, side: int) -> bool:
    """Whether the control stays at this rail while the demand goes beyond it by more than noise could.

    Noise on the states alone puts the most extreme demands beyond the control. So unless the shortfall
    dwarfs the noise, it must show in rows that are chosen by the sample before, which has other noise.
    """
    if np.isinf(law.rails[side]):
        return False
    excess = law.excess(law.coefficients @ rows.regressors)[side]
    given, beyond = SIGNS[side] * (rows.control - law.rails[side]), excess > 0
    if not beyond.any() or given[beyond] @ excess[beyond] > _FLAT * excess[beyond] @ excess[beyond]:
        return False
    if _keeps_moving(given, beyond, rows):
        return False
    shortfall = excess - given
    # A law that is merely wrong for large motions misses those just short of the rail as well.
    nearest = _top(np.where(beyond, -np.inf, excess))
    scatter = max(law.scatter, np.sqrt(np.mean(shortfall[nearest] ** 2)))
    if np.sqrt(np.mean(given[beyond] ** 2)) > _EVEN * scatter:
        return False
    if np.median(shortfall[beyond]) > _SUSPECT * scatter:
        return True
    later = shortfall[earlier(beyond, rows.age, 1)]
    return bool(later.sum() > _CERTAIN * np.sqrt(later @ later) and scatter < _EVEN * law.scatter)


def _keeps_moving(given: Array, beyond: Array, rows: _Rows) -> bool:
    """Whether the control wanders widely about the rail. At a true rail it has only its sensor's noise."""
    pairs = np.flatnonzero(beyond & earlier(beyond, rows.age, 1))
    wide = np.median(np.abs(given[beyond])) > _WANDERING * np.std(rows.control)
    return bool(wide and given[pairs] @ given[pairs - 1] > given[pairs] @ given[pairs] / 2)


def pile(control: Array, age: Array, sign: float) -> Plateau | None:
    """Where a control's extreme values pile up narrowly. ``age`` is zero in the first row of each run."""
    found = _plateau(control[None], age, 0, sign)
    return found if found and found.blur < _NARROW * np.ptp(control) else None


def _plateau(sources: Array, age: Array, source: int, sign: float) -> Plateau | None:
    """The level at which a column's extreme values pile up, with the noise about it."""
    values = sign * sources[source]
    if (ties := _ties(values)).all():
        return None
    if np.count_nonzero(ties) >= _TOP_ROWS / 2:
        return Plateau(source, sign, sign * float(values.max()), _TIE * float(np.abs(values).max()))
    # The sample after an extreme one has noise of its own, so it shows the level without bias.
    after = np.intersect1d(_top(values) + 1, np.flatnonzero(age > 0))
    if len(after) < _TOP_ROWS / 2:
        return None
    level = np.median(values[after])
    blur = np.sqrt(np.mean((values[values >= level] - level) ** 2))
    beside, on = np.histogram(values, level + blur * np.array([-6, -2, 2]))[0]
    return Plateau(source, sign, sign * float(level), float(blur)) if on > _PILED * beside else None


def _is_off(residual: Array, others: int) -> bool:
    """Whether ``residual`` has a clearly larger variance than 1, which was estimated from ``others`` rows."""
    if not residual.size:
        return False
    return bool(np.mean(residual**2) > _PILED + _CERTAIN * np.sqrt(2 / residual.size + 2 / others))


def _clear(plateaus: list[Plateau] | tuple[Plateau, ...], sources: Array) -> Array:
    clear = np.ones(sources.shape[1], bool)
    for plateau in plateaus:
        clear &= plateau.distance(sources) > 0
    return clear


def _ties(values: Array) -> Array:
    greatest = values.max()
    return values >= greatest - _TIE * max(abs(greatest), abs(values.min()))


def _top(values: Array) -> Array:
    rows = min(len(values), max(_TOP_ROWS, int(_TOP_SHARE * len(values))))
    top = np.argpartition(values, -rows)[-rows:]
    return top[np.argsort(values[top])]
