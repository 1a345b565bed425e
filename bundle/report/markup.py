"""The filling of every page's template. Text stays text: only what is already `Html` goes in unescaped."""

import base64
import hashlib
from collections.abc import Iterable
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
TEMPLATES = Path(__file__).with_name("templates")


class _Compiled(FileSystemBytecodeCache):
    """Compiling the templates takes half a second, so they are kept beside Python's compiled files, if possible."""

    def dump_bytecode(self, bucket: Any) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def _environment(folder: Path) -> Environment:
    made = Environment(
        loader=FileSystemLoader([folder, TEMPLATES]),
        autoescape=True,
        undefined=StrictUndefined,
        bytecode_cache=_Compiled(str(TEMPLATES.with_name("__pycache__")), f"%s.jinja-{jinja2.__version__}"),
    )
    of_numbers: tuple[Any, ...] = (fixed, all_fixed, number, percent, whole, places, with_sigma)
    of_text: tuple[Any, ...] = (counted, in_words, flagged, checksum)
    made.filters |= {function.__name__: function for function in (*of_numbers, *of_text)}
    made.globals |= {"EMPTY": EMPTY, "zip": zip}
    return made


def write_page(template: Path, path: Path, /, **values: Any) -> None:
    """A template can use the files beside it, and those of the report."""
    _environment(template.parent).get_template(template.name).stream(values).dump(str(path), "utf-8", "replace")


def checksum(script: str) -> str:
    """By which a page's security policy admits its own script."""
    return "sha256-" + base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _markup(piece: Any) -> str:
    """Of text, markup, or an iterable of them. None is nothing."""
    if isinstance(piece, Html):
        return piece
    if isinstance(piece, Iterable) and not isinstance(piece, str):
        return "".join(map(_markup, piece))
    return "" if piece is None else escape(str(piece))


def tag(name: str, /, *content: Any, **attributes: Any) -> Html:
    """`class_` is written class, and `text_anchor` text-anchor."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(f"{value:.6g}" if isinstance(value, float) else str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{written}>{_markup(content)}</{name}>")


def flagged(text: str, condition: Any) -> str:
    """Bold as well as coloured, so that it shows in black and white."""
    return tag("b", text, class_="flag") if condition else text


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
