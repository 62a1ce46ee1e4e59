"""The forest plot of a study: each person's interval, and the means below them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from isdg_opt.report.plots import canvas
from isdg_opt.studies.groups.analysis import Estimate
from isdg_opt.studies.groups.design import conditions_of, groups_of
from isdg_opt.studies.groups.difference import mean_of
from isdg_opt.studies.groups.estimates import Estimates, Quantity

_COLORS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PURPLE, canvas.SKY, canvas.GREY)
_MARKERS = "os^vPX*"
_KINDS: dict[str, dict[str, Any]] = {
    "person": {},
    "doubted": {"mfc": "white"},
    "mean": {"marker": "D", "ms": 6},
}
_ROW_FILL = 0.6
"""The share of a participant's row that their conditions spread over."""


class _Mark(NamedTuple):
    y: float
    condition: int
    estimate: Estimate
    kind: str
    """``person``, ``doubted`` or ``mean``."""


def forest_size(estimates: Estimates) -> tuple[float, float]:
    """In inches."""
    labels = [recording.labels for recording in estimates.recordings]
    rows = len({one.participant for one in labels}) + max(1, len(groups_of(labels)))
    return 6.0, 1.9 + rows * (0.12 + 0.08 * max(1, len(conditions_of(labels))))


def draw_forest(estimates: Estimates, player: str, quantity: Quantity, ax: Axes | None = None) -> Axes:
    """One row a participant, group by group, and one mark in it for each condition."""
    labels = [recording.labels for recording in estimates.recordings]
    found = {k: one for k, one in enumerate(estimates.of(player, quantity)) if isinstance(one, Estimate)}
    title = canvas.short(str(quantity) if quantity.is_parameter else f"{player}: {quantity}", 54)
    if not found:
        return canvas.notice(canvas.axes_for(ax), title, "No recording has an estimate of this weight.")
    ax = canvas.axes_for(ax, forest_size(estimates))
    conditions: Sequence[str | None] = conditions_of(labels) or [None]
    groups: Sequence[str | None] = groups_of(labels) or [None]

    names: list[str] = []
    marks: list[_Mark] = []
    for group in groups:
        members = [k for k, one in enumerate(labels) if one.group == group]
        people = list(dict.fromkeys(labels[k].participant for k in members))
        for c, condition in enumerate(conditions):
            top = len(names) + _ROW_FILL * ((c + 0.5) / len(conditions) - 0.5)
            drawn = [k for k in members if k in found and labels[k].condition == condition]
            for k in drawn:
                kind = "doubted" if estimates.doubts(k, player, quantity) else "person"
                marks.append(_Mark(top + people.index(labels[k].participant), c, found[k], kind))
            if mean := mean_of(estimates, player, quantity, drawn):
                marks.append(_Mark(top + len(people), c, mean, "mean"))
        names += [*people, "Mean" if group is None else f"Mean of {group}"]
        ax.axhspan(len(names) - 1.5, len(names) - 0.5, color=canvas.GREY, alpha=0.13, lw=0)

    edges = _set_limits(ax, [mark.estimate for mark in marks])
    for mark in marks:
        _draw_mark(ax, mark, edges)
    ax.set_ylim(len(names) - 0.5, -0.6)
    ax.grid(axis="x", color=canvas.GREY, alpha=0.2, lw=0.6)
    canvas.name_rows(ax, [canvas.short(name, 24) for name in names])
    scale = estimates.scale(player, quantity)
    axis = f"Estimate and {100 * estimates.analysis.level:g}% interval"
    canvas.label(ax, title + (f"\nat the scale {scale}" if scale else ""), axis)
    if items := _legend_items(conditions, marks):
        canvas.legend(ax, items)
    return ax


def _style(c: int, **changes: object) -> dict[str, Any]:
    """The marker of the condition number ``c``."""
    style = {"color": _COLORS[c % len(_COLORS)], "marker": _MARKERS[c % len(_MARKERS)], "ms": 4.5, "ls": ""}
    return style | changes


def _set_limits(ax: Axes, estimates: Sequence[Estimate]) -> tuple[float, float]:
    """Around all finite ends, with room for the arrows of the others."""
    ends = np.array(estimates)
    finite = ends[np.isfinite(ends)]
    margin = 0.06 * (np.ptp(finite) or np.abs(finite).max() or 1.0)
    ax.locator_params(axis="x", nbins=6)
    ax.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
    return ax.set_xlim(finite.min() - margin, finite.max() + margin)


def _draw_mark(ax: Axes, mark: _Mark, edges: tuple[float, float]) -> None:
    """The interval as a line. A set is a bar with no marker, as no point of it is likelier than another."""
    y, condition, estimate, kind = mark
    style = _style(condition)
    value, low, high, least, most = np.clip(estimate, *edges)
    ax.plot([low, high], [y, y], color=style["color"], lw=2.2 if kind == "mean" else 1.2, gid="interval")
    if estimate.is_set:
        ax.plot(
            [least, most], [y, y], color=style["color"], lw=5, alpha=0.4, solid_capstyle="butt", gid="set"
        )
    else:
        ax.plot(value, y, gid=kind, **_style(condition, **_KINDS[kind]))
    for end, edge, arrow in zip((estimate.low, estimate.high), edges, "<>"):
        if np.isinf(end):
            ax.plot(edge, y, clip_on=False, gid="infinite", **_style(condition, marker=arrow))


def _legend_items(conditions: Sequence[str | None], marks: Sequence[_Mark]) -> dict[str, Artist]:
    items: dict[str, Artist] = {
        canvas.short(name, 24): Line2D([], [], **_style(c)) for c, name in enumerate(conditions) if name
    }
    if any(kind == "doubted" and not estimate.is_set for _, _, estimate, kind in marks):
        items["With doubts"] = Line2D([], [], **_style(0, color=canvas.GREY, **_KINDS["doubted"]))
    if any(estimate.is_set for _, _, estimate, _ in marks):
        items["Ambiguity"] = Line2D([], [], color=canvas.GREY, lw=5, alpha=0.4)
    return items
