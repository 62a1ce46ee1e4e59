"""A cost's intervals, entry by entry."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter

from isdg_opt.geometry.solution_set import EntryLike
from isdg_opt.model.arrays import Array, as_level
from isdg_opt.report.plots import canvas
from isdg_opt.report.plots.canvas import BLUE, GREY, LITERAL, ORANGE, SKY, short
from isdg_opt.report.selection import intervals_of, named_entries, require_player, shown_entries
from isdg_opt.results.player import PlayerResult
from isdg_opt.uncertainty.intervals import Intervals

_VISIBLE = 0.05
"""An interval that spans less of the axis than this is hidden by its marker."""

_MAIN, _PANEL, _TICKS = 0.58, 0.35, 5
"""The shares of the width for the weights and for the magnified intervals, and the ticks that fit the
first."""

_LEAST_PERCENT = 1e-4
"""A narrower range is the tolerance of an entry that is fixed, and is not magnified."""

_LINEAR_RANGE = 50
"""Sizes that differ by more than this factor get a logarithmic axis."""

_ROUND_OFF = 1e-12
"""An entry this much smaller than the largest does not stretch the axis."""


def plot_intervals(
    player: PlayerResult,
    level: float = 0.95,
    entries: Sequence[EntryLike] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each entry's ambiguity as a bar, what noise adds as a line, and an infinite end as an arrow.

    Where an interval is too narrow to see, a second panel shows each as a share of its weight.

    Args:
        player: one of ``result.players``.
        level: the intervals' coverage.
        entries: by default all that the structure allows, or the first diagonal ones of a large cost.
        ax: where to draw. By default, in a new figure.
    """
    system, level = require_player(player).system, as_level(level)
    chosen = shown_entries(player) if entries is None else named_entries(player, entries)
    name = short(player.name)
    if not player.has_intervals:
        reason = player.reason or "No cost explains these exact gains. If they are rounded, give a tolerance."
        return canvas.notice(canvas.axes_for(ax), name, f"There are no intervals. {reason}")
    found = intervals_of(player, level, chosen)
    ends = found.ends[[found.entries.index(entry) for entry in chosen]]
    values = np.array([entry.of(found.cost) for entry in chosen])

    ax = canvas.axes_for(ax, interval_figure_size(len(chosen)))
    left, right = _set_scale(ax, values, ends)
    rows, drawn = np.arange(len(chosen)), np.clip(ends, left, right)
    line, bar = (GREY, "#c8c8c8") if found.rejected else (BLUE, SKY)
    items: dict[str, Any] = {}
    kind = "Nearest cost" if player.nearest else "Reported cost"
    (items[kind],) = ax.plot(
        values, rows, "D", ms=5.5, color=ORANGE, mec="white", mew=0.6, zorder=5, gid="cost"
    )
    bars = ax.hlines(rows, *drawn[:, 2:].T, color=bar, lw=8, gid="ambiguity")
    if (ends[:, 3] > ends[:, 2]).any():
        items["Ambiguity"] = bars
    if found.method != "bounds":
        dashes = "dashed" if found.rejected else "solid"
        items[_noise_label(found)] = ax.hlines(
            rows, *drawn[:, :2].T, color=line, ls=dashes, lw=1.3, gid="interval"
        )
        finite = np.isfinite(ends[:, :2])
        ax.plot(ends[:, :2][finite], finite.nonzero()[0], "|", color=line, ms=11, mew=1.3)
    for side, edge, marker in ((0, left, "<"), (1, right, ">")):
        if (endless := rows[np.isinf(ends[:, side])]).size:
            style: dict[str, Any] = {
                "color": line,
                "ms": 10,
                "clip_on": False,
                "zorder": 4,
                "gid": "infinite",
            }
            (items["No bound"],) = ax.plot(np.full(endless.size, edge), endless, marker, **style)

    canvas.name_rows(ax, [short(entry.label(system), 30) for entry in chosen])
    ax.set_ylim(len(rows) - 0.4, -0.6)
    if not found.rejected:
        _write_ends(ax, ends)
    ax.grid(axis="x", color=GREY, alpha=0.2, lw=0.6)
    ax.set_axisbelow(True)
    partial = entries is None and len(chosen) < len(player.entries)
    title = f"{name}: " + (f"{len(chosen)} of {len(player.entries)} entries" if partial else "entry by entry")
    if found.rejected:
        title = f"{name}: rejected by the data\nThese ranges are no intervals for a true cost"
    stretched = " (log scale)" if ax.get_xscale() == "symlog" else ""
    canvas.label(ax, f"{title}\nat the scale {found.normalization}", f"Weight{stretched}")
    canvas.legend(ax, items)
    if not found.rejected:
        _magnify(ax, values, ends)
    return ax


def interval_figure_size(entries: int) -> tuple[float, float]:
    return 6.5, 2.1 + 0.22 * max(entries, 4)


def _magnify(ax: Axes, values: Array, ends: Array) -> None:
    """Give the right of ``ax`` to a panel on which the narrow intervals have room, in per cent of the
    weight."""
    to_axes = (ax.transScale + ax.transLimits).transform
    limits = np.clip(ends[:, :2], *ax.get_xlim())
    low, high = (to_axes(np.column_stack([side, 0 * side]))[:, 0] for side in limits.T)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = 100 * (ends - values[:, None]) / np.abs(values[:, None])
    reach = np.abs(shares[:, :2]).max(axis=1)
    narrow = (high - low < _VISIBLE) & np.isfinite(reach) & (reach > _LEAST_PERCENT)
    if not narrow.any():
        return
    _shrink(ax)
    panel = ax.inset_axes((1 - _PANEL, 0, _PANEL, 1), gid="magnified")
    edge, rows = 1.25 * reach[narrow].max(), np.flatnonzero(values)
    if edge > _LINEAR_RANGE * reach[narrow].min():
        threshold = 10 ** np.floor(np.log10(reach[narrow].min()))
        panel.set_xscale("symlog", linthresh=threshold)
        panel.set_xticks(10 ** np.floor(np.log10(edge)) * np.array([-1, 0, 1]))
        panel.xaxis.set_major_formatter(FuncFormatter(_tick))
    shares = np.clip(shares[rows], -2 * edge, 2 * edge)
    panel.hlines(rows, *shares[:, 2:].T, color=SKY, lw=8)
    panel.hlines(rows, *shares[:, :2].T, color=BLUE, lw=1.3, gid="interval")
    panel.plot(shares[:, :2].ravel(), np.repeat(rows, 2), "|", color=BLUE, ms=9, mew=1.3)
    panel.axvline(0, color=ORANGE, lw=1)
    panel.set(xlim=(-edge, edge), ylim=ax.get_ylim(), yticks=[], xlabel="% of the weight")
    panel.spines[["top", "right", "left"]].set_visible(False)


def _shrink(ax: Axes) -> None:
    """Draw the axis on its left part only. The axes keep their size, so that a figure's layout still
    holds."""
    (left, right), scale = ax.get_xlim(), ax.xaxis.get_transform()
    low, high = scale.transform(np.array([left, right]))
    ticks = [tick for tick in ax.get_xticks() if left <= tick <= right]
    ax.xaxis.set_major_locator(FixedLocator(ticks if len(ticks) <= _TICKS else ticks[::2]))
    ax.set_xlim(left, scale.inverted().transform(np.array([low + (high - low) / _MAIN]))[0])
    ax.minorticks_off()
    ax.spines["bottom"].set_bounds(left, right)
    ax.xaxis.label.set_x(_MAIN / 2)


def _tick(value: float, position: int | None) -> str:
    return f"{value:g}".replace("-", "−")


def _write_ends(ax: Axes, ends: Array) -> None:
    """Beside each row, since an interval can be narrower than its marker."""
    for row, (low, high) in enumerate(ends[:, :2] + 0.0):
        share = (high - low) / max(abs(low), abs(high)) if 0 < high - low < np.inf else 1.0
        digits = int(np.clip(np.ceil(1.5 - np.log10(share)), 3, 6))
        text = " to ".join(dict.fromkeys(f"{float(f'{end:.{digits}g}'):g}" for end in (low, high)))
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        text = text.replace("inf", "∞").replace("-", "−")
        ax.annotate(text, (1, row), (9, 0), va="center", fontsize="small", **place, **LITERAL)


def _noise_label(found: Intervals) -> str:
    if found.rejected:
        return "Spread about the best fit"
    return f"With noise: {100 * found.level:g}% interval" if found.level else "With the gains' tolerance"


def _set_scale(ax: Axes, values: Array, ends: Array) -> tuple[float, float]:
    """Limits around all finite ends, on an axis that is logarithmic if the entries' sizes differ widely."""
    numbers = np.column_stack([values, np.where(np.isfinite(ends), ends, values[:, None])])
    sizes = np.abs(numbers).max(axis=1)
    largest = sizes.max() or 1.0
    smallest = sizes[sizes > _ROUND_OFF * largest].min(initial=largest)
    if largest > _LINEAR_RANGE * smallest:
        threshold = 10 ** np.floor(np.log10(smallest))
        decades = np.arange(np.log10(threshold), np.log10(largest) + 1)
        every = int(np.ceil(len(decades) * (2 if numbers.min() < -threshold else 1) / 6))
        ticks = 10 ** decades[every - 1 :: every]
        ax.set_xscale("symlog", linthresh=threshold)
        ax.set_xticks([*-ticks[::-1], 0, *ticks])
        ax.xaxis.set_major_formatter(FuncFormatter(_tick))
    else:
        ax.locator_params(axis="x", nbins=5)
        ax.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=False)
    scale = ax.xaxis.get_transform()
    low, high = scale.transform(np.array([min(numbers.min(), 0), max(numbers.max(), 0) or largest]))
    margins = np.where(np.isinf(ends[:, :2]).any(axis=0), 0.25, 0.04) * (high - low)
    left, right = scale.inverted().transform(np.array([low - margins[0], high + margins[1]]))
    ax.set_xlim(left, right)
    return left, right
