"""HTML in which text stays text: only what is already `Html` goes in unescaped."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from html import escape
from math import floor, isfinite, log10
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from jinja2 import Environment, FileSystemBytecodeCache, FileSystemLoader, StrictUndefined
from markupsafe import Markup as Html

from bundle.wording import counted, in_words

EMPTY = "–"
_TEMPLATES = Path(__file__).with_name("templates")

listed = in_words


class _Compiled(FileSystemBytecodeCache):
    """Compiling the templates takes half a second, so they are kept beside Python's compiled files, if possible."""

    def dump_bytecode(self, bucket: Any) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def templates() -> Environment:
    made = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        bytecode_cache=_Compiled(str(_TEMPLATES.with_name("__pycache__")), f"%s.jinja-{jinja2.__version__}"),
    )
    filters: tuple[Any, ...] = (
        counted,
        in_words,
        fixed,
        all_fixed,
        number,
        percent,
        whole,
        places,
        with_sigma,
        flagged,
    )
    made.filters |= {function.__name__: function for function in filters}
    style, script = (Html((_TEMPLATES / name).read_text("utf-8")) for name in ("style.css", "sorting.js"))
    checksum = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    made.globals |= {"style": style, "script": script, "script_checksum": checksum, "EMPTY": EMPTY, "zip": zip}
    return made


def parts() -> Any:
    """The macros of parts.html."""
    return templates().get_template("parts.html").module


def join(*pieces: Any) -> Html:
    """Text, markup and iterables of them, end to end. None is nothing."""
    return Html("".join(map(_markup, pieces)))


def _markup(piece: Any) -> str:
    if isinstance(piece, Html):
        return piece
    if isinstance(piece, Iterable) and not isinstance(piece, str):
        return join(*piece)
    return "" if piece is None else escape(str(piece))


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
    body = join(parts().row(row[:text], row[text:]) for row in rows)
    return parts().table(caption, header[:text], header[text:], remark, caller=lambda: body)


def document(title: str, *body: Any) -> str:
    return templates().get_template("document.html").render(title=title, body=join(*body))


def decimals(size: float, digits: int = 3) -> int:
    """How many decimal places show a number of this size to so many digits."""
    return min(max(digits - 1 - floor(log10(abs(size))), 0), 15) if isfinite(size) and size else digits


def places(values: np.ndarray) -> int:
    """One number of decimals for a whole table."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return min(decimals(float(np.percentile(sizes, 30)), 2), 8) if len(sizes) else 3


def fixed(value: float | None, places: int, signed: bool = False) -> str:
    if value is None or not isfinite(value):
        return EMPTY
    return f"{value:{'+' if signed else ''}z,.{places}f}".replace("-", "−")


def all_fixed(values: Iterable[float | None], places: int, signed: bool = False) -> list[str]:
    return [fixed(value, places, signed) for value in values]


def whole(value: float | None) -> str:
    return fixed(value, 0)


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not isfinite(value):
        return EMPTY
    if value and not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    return fixed(value, decimals(value, digits)) if value else "0"


def with_sigma(value: float, sigma: float) -> list[str]:
    """Both, with the value to the second digit of its standard deviation."""
    if not sigma > 0:
        return [f"{value:.8g}".replace("-", "−"), "held" if sigma == 0 else EMPTY]
    if sigma < 1e-6:
        digits = floor(log10(abs(value) or sigma)) - floor(log10(sigma)) + 2
        return [number(value, min(max(digits, 2), 12)), number(sigma, 2)]
    return [fixed(value, decimals(sigma, 2)), fixed(sigma, decimals(sigma, 2))]


def percent(share: float) -> str:
    return f"{number(100 * share, 2)}%"
