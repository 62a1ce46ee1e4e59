"""Find installed fonts for names that Matplotlib's own font cannot write, such as Chinese or Japanese."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.font_manager import FontEntry, FontProperties, fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_REGULAR_WEIGHT = 400
_PLACEHOLDERS = ("Last Resort", "LastResort", ".LastResort")
"""These fonts claim every character, and draw a box for it."""


def add_fallback_fonts(artist: Artist) -> None:
    """Give each text within ``artist`` the fonts that it needs, behind the one that the user chose."""
    for text in artist.findobj(Text):
        families = [_family_with(mark) for mark in missing_marks(text.get_text(), text.get_fontproperties())]
        if any(families):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))


def missing_marks(text: str, font: FontProperties) -> list[str]:
    """The characters of ``text`` that none of the families of ``font`` has."""
    marks = [mark for mark in dict.fromkeys(text) if not mark.isascii()]
    for family in font.get_family() if marks else ():
        single = font.copy()
        single.set_family(family)
        known = _characters(font_manager.findfont(single))
        marks = [mark for mark in marks if ord(mark) not in known]
    return marks


@cache
def _family_with(mark: str) -> str | None:
    """The name of an installed font that has this character."""
    return _first_with(mark, fontManager.ttflist) or _first_with(mark, _newly_installed())


def _first_with(mark: str, fonts: Iterable[FontEntry]) -> str | None:
    """Upright, regular and sans-serif fonts come first, as they look most like the rest of a plot."""

    def unlikeness(font: FontEntry) -> tuple[bool, bool, bool, str]:
        regular = font.weight in (_REGULAR_WEIGHT, "normal", "regular")
        return font.style != "normal", not regular, "Sans" not in font.name, font.name

    for font in sorted(fonts, key=unlikeness):
        if not font.name.startswith(_PLACEHOLDERS) and ord(mark) in _characters(font.fname):
            return font.name
    return None


@cache
def _newly_installed() -> list[FontEntry]:
    """Fonts that were installed after Matplotlib wrote its list of them, which it never renews by itself."""
    listed = len(fontManager.ttflist)
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    return fontManager.ttflist[listed:]


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
