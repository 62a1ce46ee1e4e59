"""A study as tables and as text."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from isdg_opt.model.arrays import count
from isdg_opt.studies.groups.analysis import SOLVER_ERROR, Estimate
from isdg_opt.studies.groups.design import conditions_of, groups_of
from isdg_opt.studies.groups.difference import Difference
from isdg_opt.studies.groups.estimates import Estimates, Quantity
from isdg_opt.studies.groups.folders import Labels
from isdg_opt.table import Cell, Table

_LISTED = 10
"""Failures that a summary spells out. The table and the report have them all."""
_NO_ESTIMATE = "no estimate"


class Series(NamedTuple):
    """One quantity of one player: for each recording its estimate, or the reason why there is none."""

    player: str
    quantity: Quantity
    found: list[Estimate | str]

    @property
    def is_fixed(self) -> bool:
        """Whether the scale or the structure gives everyone the same number."""
        ends = {end for one in self.found if isinstance(one, Estimate) for end in (one.low, one.high)}
        return bool(ends) and math.isclose(min(ends), max(ends), rel_tol=SOLVER_ERROR)


def weight_table(estimates: Estimates, series: Sequence[Series]) -> Table:
    """The tidy table. A recording that failed has no rows. A set gets no estimate, which would mislead."""
    rows = []
    for k, (recording, outcome) in enumerate(zip(estimates.recordings, estimates.outcomes)):
        for player, quantity, found in series if "error" not in outcome else ():
            kinds = estimates.doubts(k, player, quantity)
            row = _who(recording.labels) | {
                "player": None if quantity.is_parameter else player,
                "weight": str(quantity),
                **dict.fromkeys(("estimate", "low", "high", "identified")),
            }
            if isinstance(one := found[k], Estimate):
                row |= {"low": one.low, "high": one.high, "identified": "set" if one.is_set else "point"}
                row["estimate"] = None if one.is_set else one.value
            else:
                kinds.append(_NO_ESTIMATE)
            rows.append(row | {"doubts": ", ".join(kinds)})
    caption = f"low and high are {100 * estimates.analysis.level:g}% intervals, each on its own."
    return Table.of(rows, f"{caption} {scale_sentence(estimates, series)}".strip())


def failure_table(estimates: Estimates) -> Table:
    rows = [
        (*_who(recording.labels).values(), outcome["error"])
        for recording, outcome in zip(estimates.recordings, estimates.outcomes)
        if "error" in outcome
    ]
    return Table((*_who(estimates.recordings[0].labels), "reason"), tuple(rows))


def doubt_table(estimates: Estimates, series: Sequence[Series]) -> Table:
    """Each recording's doubts, and the reasons why a player has no estimate."""
    rows = []
    for k, (recording, outcome) in enumerate(zip(estimates.recordings, estimates.outcomes)):
        if "error" not in outcome:
            reasons = [f"{one.player}: {one.found[k]}" for one in series if isinstance(one.found[k], str)]
            doubts = [*outcome["doubts"], *([_NO_ESTIMATE, reason] for reason in dict.fromkeys(reasons))]
            rows += [(*_who(recording.labels).values(), kind, text) for kind, text in doubts]
    return Table((*_who(estimates.recordings[0].labels), "kind", "text"), tuple(rows))


def difference_table(differences: Sequence[Difference]) -> Table:
    rows = [
        {
            "player": one.player,
            "weight": one.weight,
            "comparison": one.comparison,
            "people": f"{one.people[0]} paired" if one.paired else "{} and {}".format(*one.people),
            "estimate": one.estimate,
            "low": one.low,
            "high": one.high,
            "p-value": one.p_value and float(f"{one.p_value:.2g}"),
            "differs": {True: "yes", False: "not shown", None: "declined"}[one.differs],
        }
        for one in differences
    ]
    caption = "".join(f"{100 * one.level:g}% intervals for the population" for one in differences[:1])
    return Table.of(
        rows, caption + (", not adjusted for asking several questions." if len(rows) > 1 else ".")
    )


def remarks(differences: Sequence[Difference]) -> list[str]:
    """Why numbers are missing, and who was left out."""
    declined: dict[str, list[str]] = {}
    for one in differences:
        if one.reason:
            declined.setdefault(one.reason, []).append(one.weight)
    lines = [
        f"Declined for {', '.join(dict.fromkeys(names))}. {reason}" for reason, names in declined.items()
    ]
    if sets := dict.fromkeys(one.weight for one in differences if one.estimate is None and not one.declined):
        lines.append(f"Only set-identified, and so with an interval but no estimate: {', '.join(sets)}.")
    if left_out := dict.fromkeys(name for one in differences for name in one.left_out):
        lines.append(f"Left out of a comparison, for want of an estimate or a pair: {', '.join(left_out)}.")
    return lines


def extent(estimates: Estimates) -> str:
    """Such as ``12 participants, 2 conditions, 23 of 24 recordings analysed``."""
    labels = [recording.labels for recording in estimates.recordings]
    sizes = {
        "participant": len({one.participant for one in labels}),
        "condition": len(conditions_of(labels)),
        "group": len(groups_of(labels)),
    }
    analysed = sum("error" not in outcome for outcome in estimates.outcomes)
    parts = [count(size, noun) for noun, size in sizes.items() if size]
    return ", ".join([*parts, f"{analysed} of {count(len(labels), 'recording')} analysed"])


def scale_sentence(estimates: Estimates, series: Sequence[Series]) -> str:
    scales = dict.fromkeys(filter(None, (estimates.scale(one.player, one.quantity) for one in series)))
    return f"Weights are at the scale {'; '.join(scales)}." if scales else ""


def doubt_sentence(estimates: Estimates, series: Sequence[Series]) -> str:
    """How many recordings have each kind of doubt."""
    kinds = Counter(row[-1] for row in dict.fromkeys(row[:-1] for row in doubt_table(estimates, series).rows))
    if not kinds:
        return "No check raised a doubt about any recording."
    listed = ", ".join(f"{kind} ({number})" for kind, number in kinds.most_common())
    return f"Recordings with doubts: {listed}. A flaw that all share does not average out."


def summary(
    estimates: Estimates, series: Sequence[Series], differences: Sequence[Difference], notes: Sequence[str]
) -> str:
    blocks = ["\n".join([f"{extent(estimates)}.", *notes])]
    if differences:
        lines = [
            repr(difference_table(differences)),
            scale_sentence(estimates, series),
            *remarks(differences),
        ]
        blocks.append("\n".join(filter(None, lines)))
    else:
        blocks.append(repr(weight_table(estimates, series)))
    blocks.append(doubt_sentence(estimates, series))
    pairs = zip(estimates.recordings, estimates.outcomes)
    if failed := [f"  {one.labels}: {outcome['error']}" for one, outcome in pairs if "error" in outcome]:
        more = [f"  and {len(failed) - _LISTED} more."] * (len(failed) > _LISTED)
        blocks.append("\n".join(["Not analysed:", *failed[:_LISTED], *more]))
    return "\n\n".join(blocks)


def _who(labels: Labels) -> dict[str, Cell]:
    """Every table has the column ``condition``, but ``group`` only where there are groups."""
    who = {"participant": labels.participant, "condition": labels.condition}
    return who if labels.group is None else who | {"group": labels.group}
