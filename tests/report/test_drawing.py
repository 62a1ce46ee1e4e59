"""Plots can write any name, and a report's pictures leave Matplotlib's settings alone."""

import warnings
from functools import partial
from xml.etree import ElementTree

import matplotlib as mpl
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import isdg_opt as isdg
from isdg_opt.report.plots import fonts
from isdg_opt.report.plots.svg import as_svg

RARE = "\U0002a6a5\U0002a6a6"
"""Two Chinese characters that few fonts have."""


def player_named(name):
    system = isdg.System(0, 1, states=[name], players=[name])
    return isdg.identify(system, gains=[2.0]).players[0]


@pytest.fixture
def installed_fonts(monkeypatch):
    """The system's font files, at first none, which Matplotlib's list does not know."""
    paths = []
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    caches = (fonts._family_with, fonts._newly_installed)
    for cache in caches:
        cache.cache_clear()
    yield paths
    for cache in caches:
        cache.cache_clear()


def write_font(path, marks):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    glyph, names = pen.glyph(), [".notdef", "triangle"]
    font = FontBuilder(1000)
    font.setupGlyphOrder(names)
    font.setupCharacterMap({ord(mark): "triangle" for mark in marks})
    font.setupGlyf(dict.fromkeys(names, glyph))
    font.setupHorizontalMetrics(dict.fromkeys(names, (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def test_a_name_is_drawn_with_an_installed_font_that_has_it(installed_fonts, tmp_path):
    installed_fonts.append(write_font(tmp_path / "triangles.ttf", RARE))
    figure = Figure()
    ax = isdg.plot_intervals(player_named(RARE), ax=figure.add_subplot())
    with warnings.catch_warnings(action="error"):  # Matplotlib warns of each box that it draws.
        FigureCanvasAgg(figure).draw()
    for text in (ax.title, ax.get_yticklabels()[0]):
        assert RARE in text.get_text() and text.get_fontfamily() == ["sans-serif", "Triangles"]


def test_a_report_leaves_names_without_a_font_to_the_browser(installed_fonts):
    plot = partial(isdg.plot_intervals, player_named(RARE))
    with warnings.catch_warnings(action="error"):
        image = as_svg(plot, (6, 4))
    assert f"Q[{RARE},{RARE}]" in "".join(ElementTree.fromstring(image).itertext())
    assert as_svg(plot, (6, 4)) == image


def test_settings_are_the_users_even_while_a_picture_is_drawn():
    player, seen = player_named("x"), []

    def plot(ax):
        seen.append(dict(mpl.rcParams.copy()))
        mpl.rcParams["lines.linewidth"] = 7  # As another thread might, meanwhile.
        return isdg.plot_intervals(player, ax=ax)

    with mpl.rc_context({"font.size": 22, "text.usetex": True}):
        before = dict(mpl.rcParams.copy())
        assert "<text" in as_svg(plot, (6, 4))
        assert seen == [before] and mpl.rcParams["lines.linewidth"] == 7
