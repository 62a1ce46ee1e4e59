"""Does a weight differ between two conditions, or between two groups?

Each recording confines its weight to a set ``[least, most]``, which is a point where the weight is
identified. So the difference of the two sides' means lies in a set too. The interval reaches from a lower
limit for that set's lower end to an upper limit for its upper end.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import count
from isdg_opt.model.parameters import Parameter
from isdg_opt.printing import encodable
from isdg_opt.studies.groups.analysis import Estimate
from isdg_opt.studies.groups.design import Design, Person, design_for
from isdg_opt.studies.groups.estimates import Estimates, Quantity
from isdg_opt.studies.groups.means import Sample, lower_limit, upper_limit

_LEAST_P = 1e-4
"""The approximations behind the interval support no smaller figure."""


@dataclass(frozen=True, repr=False)
class Difference:
    """The population's mean in the ``second`` condition or group, less that in the ``first``.

    Attributes:
        player, weight: what is compared. ``player`` is None for a parameter of the plant.
        first, second, within: the two sides, and the group or condition that they were compared in, if any.
        relative: whether the numbers are factors, second over first, of geometric means.
        paired: whether the same people are on both sides.
        people: how many were used: the pairs, or those of each side.
        level: the interval's coverage.
        estimate: the difference, or None where the weight is only set-identified.
        low, high: the interval. It allows for the scatter between people and for each person's own error.
        ambiguity: the range of differences that the estimated gains allow. More people do not narrow it.
        p_value: of no difference, two-sided, and at least 0.0001.
        reason: why the question was declined, which leaves ``estimate``, ``low``, ``high`` and ``p_value``
            None. Otherwise None.
        left_out: the participants who were not used, for want of an estimate or of a pair.
        doubts: how many of the recordings that were used have each kind of doubt.
    """

    player: str | None
    weight: str
    first: str
    second: str
    within: str | None
    relative: bool
    paired: bool
    people: tuple[int, ...]
    level: float
    left_out: tuple[str, ...]
    doubts: Mapping[str, int]
    estimate: float | None = None
    low: float | None = None
    high: float | None = None
    ambiguity: tuple[float, float] | None = None
    p_value: float | None = None
    reason: str | None = None

    @property
    def declined(self) -> bool:
        """Whether the data cannot answer the question. ``reason`` then says why."""
        return self.reason is not None

    @property
    def differs(self) -> bool | None:
        """Whether the interval excludes no difference, or None if the question was declined."""
        if self.low is None or self.high is None:
            return None
        return not self.low <= float(self.relative) <= self.high

    @property
    def comparison(self) -> str:
        """Such as ``hurried - calm``."""
        within = "" if self.within is None else f" in {self.within}"
        return f"{self.second} {'/' if self.relative else '-'} {self.first}{within}"

    def __repr__(self) -> str:
        subject = f"{self.player}, " * bool(self.player) + f"{self.weight}, {self.comparison}"
        lines = [f"{subject}: {f'declined. {self.reason}' if self.reason else self._finding()}"]
        if self.left_out:
            lines.append(f"Left out, for want of an estimate or a pair: {', '.join(self.left_out)}.")
        if self.doubts:
            kinds = ", ".join(f"{kind} ({number})" for kind, number in self.doubts.items())
            lines.append(f"It rests on recordings with doubts: {kinds}.")
        return encodable("\n".join(lines))

    def _finding(self) -> str:
        assert self.ambiguity is not None
        least, most = self.ambiguity
        size = f"{least:.4g} to {most:.4g}, set-identified" if self.estimate is None else f"{least:.4g}"
        people = count(self.people[0], "pair") if self.paired else "{} and {} people".format(*self.people)
        verdict = "It differs." if self.differs else "No difference is shown, which does not show equality."
        p = f"p {'<=' if self.p_value == _LEAST_P else '='} {self.p_value:.2g}"
        interval = f"{100 * self.level:g}% interval {self.low:.4g} to {self.high:.4g}"
        return f"{size} ({interval}, {p}, {people}). {verdict}"


def find_difference(
    estimates: Estimates,
    player: str,
    quantity: Quantity,
    sides: tuple[str, str],
    within: str | None,
    relative: bool,
    exclude: Sequence[str],
) -> Difference:
    """The answer, or a ``Difference`` that says why there is none."""
    labels, level = [recording.labels for recording in estimates.recordings], estimates.analysis.level
    if unknown := set(exclude) - {one.participant for one in labels}:
        raise InputError(f"There is no participant {min(unknown)!r} to exclude.")
    found = _usable(estimates.of(player, quantity), relative)
    usable = [k for k in found if labels[k].participant not in exclude]
    design = design_for(labels, usable, sides, within)
    question = Difference(
        None if quantity.is_parameter else player,
        str(quantity),
        *sides,
        within=within,
        relative=relative,
        paired=design.paired,
        people=tuple(map(len, design.samples)),
        level=level,
        left_out=tuple(design.left_out),
        doubts=dict(
            Counter(kind for k in design.recordings for kind in estimates.doubts(k, player, quantity))
        ),
    )
    if min(question.people) < 2:
        return replace(question, reason="It takes two pairs, or two people on each side, with estimates.")
    is_set = any(found[k].is_set for k in design.recordings)
    lowest, highest = (_samples(design, found, level, end) for end in (min, max))
    least, most = _total(lowest), _total(highest)
    shown = math.exp if relative else float
    if is_set and not (least > 0 or most < 0):
        reason = (
            "The weight is only set-identified and the two sides' sets overlap, so equal weights explain "
            "these gains too. A narrower structure may identify it."
        )
        return replace(question, reason=reason, ambiguity=(shown(least), shown(most)))
    if open_ended := [k for k in design.recordings if not np.isfinite(found[k]).all()]:
        names = ", ".join(dict.fromkeys(labels[k].participant for k in open_ended))
        ends = "reaches 0 or has no end" if relative else "has no end"
        return replace(question, reason=f"The interval of {names} {ends}. Record more, or exclude them.")

    shared = _shared_error(estimates, player, quantity, design, found, relative)
    if not math.isfinite(shared):
        return replace(
            question, reason="Within the plant's stated errors, too few recordings have an answer."
        )

    def limits(tail: float) -> tuple[float, float]:
        skewed = not relative
        return lower_limit(lowest, tail, shared, skewed), upper_limit(highest, tail, shared, skewed)

    low, high = limits((1 - level) / 2)
    return replace(
        question,
        estimate=None if is_set else shown((least + most) / 2),
        low=shown(low),
        high=shown(high),
        ambiguity=(shown(least), shown(most)),
        p_value=_p_value(limits),
    )


def mean_of(estimates: Estimates, player: str, quantity: Quantity, chosen: Sequence[int]) -> Estimate | None:
    """The population's mean from the recordings at these positions, or None if it has no finite interval."""
    found, level = _usable(estimates.of(player, quantity), False), estimates.analysis.level
    if len(chosen) < 2 or not np.isfinite([found[k] for k in chosen]).all():
        return None
    design = Design([[{k: 1.0} for k in chosen]], [])
    shared, tail = _shared_error(estimates, player, quantity, design, found, False), (1 - level) / 2
    lowest, highest = (_samples(design, found, level, end) for end in (min, max))
    least, most = _total(lowest), _total(highest)
    low, high = lower_limit(lowest, tail, shared), upper_limit(highest, tail, shared)
    return Estimate((least + most) / 2, low, high, least, most)


def _usable(found: Sequence[Estimate | str], relative: bool) -> dict[int, Estimate]:
    """The estimates by position, as logarithms for a relative difference."""
    estimates = {k: one for k, one in enumerate(found) if isinstance(one, Estimate)}
    if not relative:
        return estimates
    return {k: Estimate(*(math.log(x) if x > 0 else -math.inf for x in one)) for k, one in estimates.items()}


def _samples(
    design: Design, found: Mapping[int, Estimate], level: float, end: Callable[[float, float], float]
) -> list[Sample]:
    """Each person's least share of the difference (``end`` is ``min``) or largest, with its error."""

    def share(person: Person) -> tuple[float, float]:
        value = sum(end(c * found[k].least, c * found[k].most) for k, c in person.items())
        return value, math.hypot(*(c * found[k].error(level) for k, c in person.items()))

    return [Sample(*np.array([share(person) for person in sample]).T) for sample in design.samples]


def _total(samples: Sequence[Sample]) -> float:
    return sum(sum(sample.values.tolist()) / len(sample.values) for sample in samples)


def _shared_error(
    estimates: Estimates,
    player: str,
    quantity: Quantity,
    design: Design,
    found: Mapping[int, Estimate],
    relative: bool,
) -> float:
    """The difference's standard error from parameters that were measured elsewhere.

    One wrong measurement moves everyone who shares it, and so does not average out. The study is run again
    with each such parameter one standard error larger. Measurements count as the same if value and error are.
    """
    systems = {k: estimates.recordings[k].system for k in design.recordings}
    names = dict.fromkeys(name for s in systems.values() for name, p in s.parameters.items() if p.error)
    variance = 0.0
    for name in names:
        moved = _usable(estimates.of(player, quantity, shifted=name), relative)
        changes: defaultdict[Parameter | None, float] = defaultdict(float)
        for sample in design.samples:
            people = [person for person in sample if set(person) <= set(moved)]
            if not people:
                return math.inf
            for k, coefficient in (item for person in people for item in person.items()):
                change = coefficient * (moved[k].value - found[k].value) / len(people)
                changes[systems[k].parameters.get(name)] += change
        variance += sum(change**2 for change in changes.values())
    return math.sqrt(variance)


def _p_value(limits: Callable[[float], tuple[float, float]]) -> float:
    """The least p for which the interval of coverage 1 - p excludes 0."""

    def clearance(p: float) -> float:
        low, high = limits(p / 2)
        return max(low, -high)

    if clearance(_LEAST_P) > 0:
        return _LEAST_P
    return float(optimize.brentq(clearance, _LEAST_P, 1.0)) if clearance(1.0) > 0 else 1.0
