"""What the plots share: colours, new axes, and text that is never read as mathtext or TeX."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter
from matplotlib.transforms import ScaledTranslation

from isdg_opt.errors import InputError
from isdg_opt.printing import printable
from isdg_opt.report.plots.fonts import add_fallback_fonts

# Okabe and Ito's colours. Line styles and markers repeat every distinction that they make.
BLUE, ORANGE, GREEN, SKY, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#56b4e9", "#cc79a7", "#767676"
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords for a text that may hold a user's names, in which a dollar sign is only that."""
SIZE = (5.0, 3.8)
"""In inches."""
_TITLE_WIDTH, _NOTICE_WIDTH = 54, 48
"""Characters that fit on a line of a plot of that size."""
_LEGEND_DROP, _LEGEND_DROP_3D = 0.54, 0.3
"""Inches below the axes, which clear the ticks and the label."""


def axes_for(ax: Axes | None, size: tuple[float, float] = SIZE, three_d: bool = False) -> Axes:
    """``ax`` itself if it suits the plot, or the axes of a new pyplot figure for None."""
    if ax is None:
        from matplotlib import pyplot  # Importing it chooses a backend, which a report must not do.

        figure = pyplot.figure(figsize=size, layout="constrained")
        ax = figure.add_subplot(projection="3d" if three_d else None)
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if three_d != (ax.name == "3d"):
        kind = "axes made with projection='3d'" if three_d else "two-dimensional axes"
        raise InputError(f"This plot needs {kind}. Pass those, or leave out ax.")
    if not three_d:
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def short(name: str, width: int = 40) -> str:
    """A name on one line, with its middle left out if it is long."""
    name = printable(name)
    return name if len(name) <= width else f"{name[: width // 2]}…{name[-(width // 2) + 1 :]}"


def label(ax: Axes, title: str, *axis_labels: str) -> None:
    """Set the title, in which a new line starts a remark, and the labels of x, y and z."""
    lines = [textwrap.fill(printable(line), _TITLE_WIDTH) for line in title.split("\n")]
    ax.set_title("\n".join(lines), fontsize="medium", **LITERAL)
    for axis, text in zip("xyz", axis_labels):
        getattr(ax, f"set_{axis}label")(printable(text), **LITERAL)
    add_fallback_fonts(ax)


def name_rows(ax: Axes, names: Sequence[str]) -> None:
    """Write ``names`` beside y = 0, 1, 2, ...

    Matplotlib's ``set_yticklabels`` would swap the warning filters of the whole process while it runs.
    """
    rows = dict(enumerate(names))
    ax.yaxis.set_major_locator(FixedLocator(list(rows)))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: rows.get(y, "")))
    for tick, name in zip(ax.yaxis.get_major_ticks(len(names)), names):
        for side in (tick.label1, tick.label2):
            side.set(text=name, fontsize="small", **LITERAL)
    add_fallback_fonts(ax)


def legend(ax: Axes, items: Mapping[str, Artist | tuple[Artist, ...]]) -> None:
    """A legend below the axes, where it hides nothing."""
    drop = _LEGEND_DROP_3D if ax.name == "3d" else _LEGEND_DROP
    box = ax.legend(
        list(items.values()),
        ["-"] * len(items),  # Matplotlib drops a label that starts with an underscore.
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans),
        ncols=2,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        borderaxespad=0,
    )
    for text, name in zip(box.get_texts(), items):
        text.set(text=name, **LITERAL)
    add_fallback_fonts(box)


def notice(ax: Axes, title: str, message: str) -> Axes:
    """Say why there is nothing to draw, so that a grid of plots keeps its other panels."""
    write = getattr(ax, "text2D", ax.text)
    text = textwrap.fill(printable(message), _NOTICE_WIDTH)
    write(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes, **LITERAL)
    ax.set_axis_off()
    label(ax, title)
    return ax
