"""Decide who is compared with whom: the same people in two conditions, or two sets of people."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from isdg_opt.errors import InputError
from isdg_opt.studies.groups.folders import Labels

Person: TypeAlias = dict[int, float]
"""A person's share of the difference: a coefficient for each of their recordings, by its position."""


@dataclass(frozen=True)
class Design:
    """The difference is the sum, over ``samples``, of the mean of their people.

    Attributes:
        samples: one of paired people, or the first side's people and then the second's.
        left_out: participants of either side who are in no sample.
    """

    samples: list[list[Person]]
    left_out: list[str]

    @property
    def paired(self) -> bool:
        return len(self.samples) == 1

    @property
    def recordings(self) -> list[int]:
        return [k for sample in self.samples for person in sample for k in person]


def conditions_of(labels: Sequence[Labels]) -> list[str]:
    return list(dict.fromkeys(one.condition for one in labels if one.condition is not None))


def groups_of(labels: Sequence[Labels]) -> list[str]:
    return list(dict.fromkeys(one.group for one in labels if one.group is not None))


def as_sides(labels: Sequence[Labels], between: Sequence[str] | None, within: str | None) -> tuple[str, str]:
    """Two conditions or two groups. By default the only two conditions, or else the only two groups."""
    conditions, groups = conditions_of(labels), groups_of(labels)
    known = (
        f"The conditions are: {', '.join(conditions) or 'none'}. The groups: {', '.join(groups) or 'none'}."
    )
    if between is None:
        between = next(
            (names for names in (conditions, groups) if len(names) == 2 and within not in names), ()
        )
    sides = [] if isinstance(between, str) else list(dict.fromkeys(map(str, between)))
    if len(sides) != 2 or not (set(sides) <= set(conditions) or set(sides) <= set(groups)):
        raise InputError(f"between must name two conditions or two groups. {known}")
    others = groups if set(sides) <= set(conditions) else conditions
    if within is not None and within not in others:
        raise InputError(f"within names one group to compare conditions in, or the reverse. {known}")
    return sides[0], sides[1]


def design_for(
    labels: Sequence[Labels], usable: Collection[int], sides: tuple[str, str], within: str | None
) -> Design:
    """The second side less the first, from the recordings at the positions ``usable``."""
    of_conditions = set(sides) <= set(conditions_of(labels))
    concerned = {
        k: one
        for k, one in enumerate(labels)
        if (one.condition if of_conditions else one.group) in sides
        and within in (None, one.group if of_conditions else one.condition)
    }
    position = {one: k for k, one in concerned.items() if k in usable}
    if of_conditions:
        samples = _across_conditions(position, sides)
    else:
        samples = _across_groups(position, sides, {one.condition for one in concerned.values()})
    used = {labels[k].participant for sample in samples for person in sample for k in person}
    everyone = dict.fromkeys(one.participant for one in concerned.values())
    return Design(samples, [participant for participant in everyone if participant not in used])


def _across_conditions(position: dict[Labels, int], sides: tuple[str, str]) -> list[list[Person]]:
    """Pairs, unless more people did only the one or only the other. Nobody is on both sides unpaired."""
    first, second = ({one.participant: k for one, k in position.items() if one.condition == s} for s in sides)
    pairs = [{first[name]: -1.0, second[name]: 1.0} for name in first if name in second]
    only_first = [{k: -1.0} for name, k in first.items() if name not in second]
    only_second = [{k: 1.0} for name, k in second.items() if name not in first]
    if pairs and len(pairs) >= min(len(only_first), len(only_second)):
        return [pairs]
    return [only_first, only_second]


def _across_groups(
    position: dict[Labels, int], sides: tuple[str, str], conditions: Collection[str | None]
) -> list[list[Person]]:
    """Each person's mean over all conditions. One who lacks a condition would mix its effect in."""
    samples = []
    for sign, group in zip((-1, 1), sides):
        people: dict[str, Person] = {}
        for one, k in position.items():
            if one.group == group:
                people.setdefault(one.participant, {})[k] = sign / len(conditions)
        samples.append([person for person in people.values() if len(person) == len(conditions)])
    return samples
