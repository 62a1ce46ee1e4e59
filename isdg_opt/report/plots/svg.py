"""Draw a plot as SVG for a report, without changing any of Matplotlib's settings.

The text stays text, so that a reader can search it and the browser finds glyphs that this machine lacks.
``savefig`` offers that only through ``rcParams``, which all threads share. Hence a renderer of our own.
"""

from __future__ import annotations

import base64
import io
import re
import threading
from collections.abc import Callable

from matplotlib import rcParams, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase, GraphicsContextBase
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text

from isdg_opt.report.plots.fonts import missing_marks

_POINTS_AN_INCH = 72
_RASTER_DPI = 150
"""For clouds of points, which would be megabytes as vectors."""
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
"""SVG's name for each alignment, and the share of a text's width that lies before its anchor."""
_DRAWING = threading.Lock()
"""Matplotlib's caches of fonts and text are not made for several threads."""


def as_data_url(plot: Callable[..., Axes], size: tuple[float, float]) -> str:
    """``as_svg``, as the source of an ``<img>``."""
    return "data:image/svg+xml;base64," + base64.b64encode(as_svg(plot, size).encode()).decode()


def as_svg(plot: Callable[..., Axes], size: tuple[float, float]) -> str:
    """What ``plot(ax=...)`` draws on new axes of ``size`` inches. The same plot gives the same text."""
    # The page scales the picture to fit, so a user's larger font needs only a larger sheet.
    zoom = rcParams["font.size"] / rcParamsDefault["font.size"]
    width, height = size[0] * zoom, size[1] * zoom
    content = io.StringIO()
    with _DRAWING:
        figure = Figure(figsize=(width, height), dpi=_POINTS_AN_INCH, layout="constrained")
        ax = figure.add_subplot()
        vector = _Renderer(
            width * _POINTS_AN_INCH,
            height * _POINTS_AN_INCH,
            content,
            image_dpi=_RASTER_DPI,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
        _Canvas(figure, vector)
        plot(ax=ax)
        _without_tex(figure)
        figure.draw(MixedModeRenderer(figure, width, height, _RASTER_DPI, vector))  # type: ignore[arg-type]
        vector.finalize()
    return _numbered_ids(content.getvalue())


class _Renderer(RendererSVG):
    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: bool | str = False,
        mtext: Text | None = None,
    ) -> None:
        """``(x, y)`` is the left end of the baseline. An anchor keeps the alignment in any font."""
        if ismath:
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)  # type: ignore[arg-type]
            return
        anchor, share = _ANCHORS[mtext.get_horizontalalignment() if mtext and not angle else "center"]
        width = self.get_text_width_height_descent(s, prop, False)[0]
        attributes = {
            "transform": f"translate({x:.2f} {y:.2f}) rotate({-angle:g})",
            "x": f"{share * width:.2f}",
            "text-anchor": anchor,
            "font-family": "DejaVu Sans, Verdana, sans-serif",
            "font-size": f"{prop.get_size_in_points():g}",
            "font-weight": str(prop.get_weight()),
            "fill": to_hex(gc.get_rgb()),
        }
        self.writer.element("text", s, attrib=attributes)

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: bool | str
    ) -> tuple[float, float, float]:
        """A character that no font here has is measured as a wide letter, and the browser draws it."""
        measured = s.translate({ord(mark): "W" for mark in missing_marks(s, prop)})
        return super().get_text_width_height_descent(measured, prop, ismath)  # type: ignore[arg-type]


class _Canvas(FigureCanvasBase):
    """Lets the layout measure text with the renderer that will draw it."""

    def __init__(self, figure: Figure, renderer: _Renderer) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> _Renderer:
        return self._renderer


def _without_tex(figure: Figure) -> None:
    """A report must not need LaTeX, even where the user's own figures use it."""
    for formatter in (axis.get_major_formatter() for axis in figure.findobj(Axis)):
        if hasattr(formatter, "set_usetex"):  # Without it, the numbers are set by Matplotlib's own mathtext.
            formatter.set_usetex(False)
    for text in figure.findobj(Text):
        text.set_usetex(False)


def _numbered_ids(svg: str) -> str:
    """Number the clip paths, markers and images, to which Matplotlib gives random names."""
    random_ids = dict.fromkeys(re.findall(r'id="((?:[a-z]+|C\w+_)[0-9a-f]{10})"', svg))
    for number, name in enumerate(random_ids):
        svg = svg.replace(name, f"part{number}")
    return svg
