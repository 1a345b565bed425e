"""HTML in which text stays text: only what is already `Html` goes in unescaped."""

from collections.abc import Iterable, Sequence
from html import escape
from math import floor, isfinite, log10
from pathlib import Path
from typing import Any

EMPTY = "–"
# The page has no script and loads nothing; this makes the browser hold it to that.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Html(str):
    """Markup that is safe as it stands."""


def join(*parts: Any) -> Html:
    """Text, markup and iterables of them, end to end. None is nothing."""
    return Html("".join(map(_markup, parts)))


def _markup(part: Any) -> str:
    if isinstance(part, Html):
        return part
    if isinstance(part, Iterable) and not isinstance(part, str):
        return join(*part)
    return "" if part is None else escape(str(part))


def tag(name: str, /, *content: Any, **attributes: Any) -> Html:
    """`class_` is written class, and `text_anchor` text-anchor."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(f"{value:.6g}" if isinstance(value, float) else str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{join(*content)}</{name}>")


def note(*content: Any) -> Html:
    return tag("p", *content, class_="note")


def flagged(text: str, condition: Any) -> str:
    """Bold as well as coloured, so that it shows in black and white."""
    return tag("b", text, class_="flag") if condition else text


def table(caption: str, header: Sequence[str], rows: Iterable[Sequence[Any]], text: int = 1, remark: str = "") -> Html:
    """The first `text` columns are words, and the rest are numbers. A table with no rows is left out."""

    def line(cell: str, values: Sequence[Any]) -> Html:
        cells = (tag(cell, v, class_=_text_class(v) if at < text else None) for at, v in enumerate(values))
        return join(tag("tr", cells), "\n")

    if not (body := [line("td", row) for row in rows]):
        return Html()
    grid = tag("table", tag("caption", caption), tag("thead", line("th", header)), tag("tbody", body))
    return tag("div", grid, note(remark) if remark else None, class_="table short" if len(body) <= 20 else "table")


def _text_class(value: Any) -> str:
    """A name that is broken over two lines reads as another name, so only a long one may be."""
    return "t whole" if len(str(value)) <= 16 and " " not in str(value) else "t"


def document(title: str, *body: Any) -> str:
    style = Path(__file__).with_name("style.css").read_text("utf-8")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"><link rel="icon" href="data:,">'
        f"{tag('title', title)}<style>{style}</style>"
    )
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head>\n{tag("body", *body)}</html>\n'


def decimals(size: float, digits: int = 3) -> int:
    """How many decimal places show a number of this size to so many digits."""
    return min(max(digits - 1 - floor(log10(abs(size))), 0), 15) if isfinite(size) and size else digits


def fixed(value: float | None, places: int, signed: bool = False) -> str:
    if value is None or not isfinite(value):
        return EMPTY
    return f"{value:{'+' if signed else ''}z,.{places}f}".replace("-", "−")


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not isfinite(value):
        return EMPTY
    if value and not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    return fixed(value, decimals(value, digits)) if value else "0"


def percent(share: float) -> str:
    return f"{number(100 * share, 2)}%"


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
