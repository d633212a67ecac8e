"""Draws the user's names in a plot as they were typed."""

from functools import cache
from typing import Any
from weakref import WeakSet

from .reporting import import_extra, warn

_BOX = "□"
_warned: WeakSet[Any] = WeakSet()  # figures


def as_typed(*texts: Any) -> None:
    """Of matplotlib's `Text`s: `$` starts no formula, and letters come from any font with them."""
    fonts = import_extra("matplotlib.font_manager", "plot")
    for text in texts:
        text.set(parse_math=False, usetex=False)
        families, letters = [*text.get_fontfamily()], {*text.get_text()} - {"\n"}
        missing = letters - _letters(fonts.findfont(text.get_fontproperties()))
        for font in fonts.fontManager.ttflist if missing else ():
            # That one has a placeholder for every letter.
            if not font.name.startswith("Last Resort") and (
                found := missing & _letters(font.fname)
            ):
                families, missing = [*families, font.name], missing - found
        text.set_fontfamily(families)
        if missing:  # of which matplotlib would warn letter by letter, at every drawing
            text.set_text("".join(_BOX if x in missing else x for x in text.get_text()))
            if text.figure not in _warned:
                _warned.add(text.figure)
                warn("no installed font has all the letters of the names, so some are drawn as □")


@cache
def _letters(path: str) -> frozenset[str]:
    try:
        font = import_extra("matplotlib.font_manager", "plot").get_font(path)
    except (OSError, RuntimeError):  # it was removed, or is of a kind that FreeType cannot scale
        return frozenset()
    return frozenset(map(chr, font.get_charmap()))
