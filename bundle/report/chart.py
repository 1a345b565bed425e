"""A chart with two axes, written as SVG. Matplotlib takes 1.4 s for as many bare figures, nearly a small run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, log10
from typing import Any

import numpy as np

from bundle.report.marks import GREY, INK, PALE, RAMP, Mark
from bundle.report.markup import Html, decimals, fixed, number, tag

FULL, HALF = 920, 450
LETTER = 7.0
"""The width of a letter in pixels, on the safe side."""
_TOP, _RIGHT, _BOTTOM, _KEY = 14, 12, 40, 44
_SEAM = 0.4  # pixels by which cells overlap, so that no pale line shows between them
_MAP_LEFT = 44  # so narrow a margin has its labels turned upright: coordinates are long


Gaps = tuple[tuple[float, float], ...]
"""Empty stretches that an axis leaves out, in ascending order."""


def closed(values: Any, gaps: Gaps) -> Any:
    """Where values lie once the gaps are closed."""
    return values - sum(np.clip(values - start, 0, end - start) for start, end in gaps)


def round_below(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is no more than this."""
    power = 10.0 ** floor(log10(value))
    return power * max(step for step in (1, 2, 5) if step <= value / power * (1 + 1e-9))


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    title: str = ""
    log: bool = False
    named: Sequence[tuple[float, str]] | None = None
    """Ticks to take the place of round numbers."""
    gaps: Gaps = ()
    staggered: bool = False
    """Every other label goes on a second line, which gives each twice the room."""

    @staticmethod
    def around(values: Any, title: str, log: bool = False, zero: bool = False) -> "Axis":
        values = np.asarray(values, float)
        values = values[np.isfinite(values) & ((values > 0) | (not log))]
        values = np.log10(values) if log else np.append(values, [0.0] * zero)
        low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
        pad = 0.06 * (high - low) or 0.1 * abs(high) or 1.0
        if log:
            return Axis(10 ** (low - max(pad, 0.05)), 10 ** (high + max(pad, 0.05)), title, True)
        return Axis(0.0 if zero and low == 0 else low - pad, high + pad, title)

    def share(self, values: Any) -> np.ndarray:
        if self.log:
            return np.log(np.maximum(values, 1e-300) / self.low) / np.log(self.high / self.low)
        return (closed(np.asarray(values, float), self.gaps) - self.low) / (self.high - self.low)

    def ticks(self, about: float) -> list[tuple[float, str]]:
        if self.named is not None:
            return list(self.named)
        if self.log and self.high > 3 * self.low:
            powers = range(floor(log10(self.low)), ceil(log10(self.high)) + 1)
            steps = (1, 2, 3, 5, 7) if self.high < 10 * self.low else (1, 2, 5) if len(powers) <= 4 else (1,)
            values = [step * 10.0**power for power in powers[:: ceil(len(powers) / 8)] for step in steps]
            return [(v, f"{v:.0e}" if v >= 1e9 else number(v, 1)) for v in values if self.low <= v <= self.high]
        step = round_below(1.6 * (self.high - self.low) / max(about, 3.3))
        end = self.high + sum(b - a for a, b in self.gaps)
        stretches = np.reshape([self.low, *np.ravel(self.gaps), end], (-1, 2))
        steps_in = (k for a, b in stretches for k in range(ceil(a / step), floor(b / step) + 1))
        # A tick at a stretch's very end has no room for its label.
        bare = [(a + b) / 2 for a, b in stretches if ceil(a / step + 0.3) > floor(b / step - 0.3) and self.gaps]
        return [(k * step, fixed(k * step, decimals(step, 1))) for k in steps_in] + [
            (value, fixed(value, decimals(step / 10, 1))) for value in np.round(np.array(bare) * 10 / step) * step / 10
        ]

    def spaced(self, pixels: int) -> list[tuple[float, str]]:
        """The ticks whose labels fit side by side, each at its share of the axis."""
        widest = max((len(text) for _, text in self.ticks(pixels / 75)), default=0)
        fitting: list[tuple[float, str]] = []
        free = [-14.0] * (1 + self.staggered)
        ticks = ((float(self.share(value)), text) for value, text in self.ticks(pixels / max(60, 13 * widest)))
        for share, text in sorted(ticks):
            half, line = LETTER * len(text) / 2, len(fitting) % len(free)
            if share * pixels - half >= free[line] and share * pixels + half <= pixels + _RIGHT:
                fitting.append((share, text))
                free[line] = share * pixels + half + 6
        return fitting


class Chart:
    """Drawing takes pixels, which `at` gives. What leaves the frame is cut off there."""

    def __init__(self, x: Axis, y: Axis, width: int = HALF, height: int = 220, left: int | None = None) -> None:
        self.x, self.y, self.width, self.height = x, y, width, height
        widest = max((len(text) for _, text in y.ticks(height / 50)), default=0)
        self.left = left or max(int(30 + LETTER * widest), _MAP_LEFT + 1)
        self.inner = width - self.left - _RIGHT
        self.parts: list[Html] = []
        self.keys: list[Html] = []
        self._key_height, self._key_end = 32, float(width - _RIGHT)
        self.entries: list[tuple[Mark, str]] = []
        self._taken: list[tuple[float, float, float, float]] = []
        self._heads: list[tuple[float, float, float, float]] = []

    @staticmethod
    def to_scale(x: Axis, y: Axis, width: int, tallest: int, down: bool = False, margin: float = 0) -> "Chart":
        """With one scale on both axes, and all of both in view with so many pixels around them.

        `down` turns the second axis over.
        """
        low = np.array([x.low, y.low])
        inner, size = width - _MAP_LEFT - _RIGHT, np.array([closed(a.high, a.gaps) for a in (x, y)]) - low
        scale = min((inner - 2 * margin) / size[0], (tallest - 2 * margin) / size[1])
        height = max(int(scale * size[1] + 2 * margin), 140)
        middle, half = low + size / 2, np.array([inner, height]) / scale / 2
        x, y = (replace(a, low=middle[i] - half[i], high=middle[i] + half[i]) for i, a in enumerate((x, y)))
        y = Axis(y.high, y.low, y.title, named=y.ticks(height / 90)) if down else y
        return Chart(x, y, width, height, _MAP_LEFT)

    @property
    def is_half(self) -> bool:
        return self.width == HALF

    @property
    def scale(self) -> float:
        """Pixels to a unit of x."""
        return self.inner / (self.x.high - self.x.low)

    def at(self, x: Any, y: Any = None) -> np.ndarray:
        """The pixels (..., 2) of x and y, or of an array (..., 2)."""
        x, y = (x[..., 0], x[..., 1]) if y is None else np.broadcast_arrays(x, y)
        pixels = np.stack([self.inner * self.x.share(x), self.height * (1 - self.y.share(y))], axis=-1)
        return np.clip(pixels, -1e5, 1e5)

    def inside(self, pixels: np.ndarray) -> np.ndarray:
        return np.asarray(((pixels >= 0) & (pixels <= (self.inner, self.height))).all(axis=-1))

    def path(self, lines: Iterable[np.ndarray], stroke: str = INK, close: bool = False, **style: Any) -> None:
        if data := _path_data(lines, close):
            self.parts.append(tag("path", d=data, stroke=stroke, **{"fill": "none"} | style))

    def level(self, y: float, **style: Any) -> None:
        self.path([self.at([self.x.low, self.x.high], y)], GREY, **style)

    def upright(self, x: float, **style: Any) -> None:
        self.path([self.at(x, [self.y.low, self.y.high])], GREY, **style)

    def dots(self, pixels: np.ndarray, colour: str, size: float) -> None:
        """Many small marks. Those that fall on one another are written once."""
        if len(spots := np.unique(np.round(pixels[self.inside(pixels)]) @ np.array([1, 1j]))):
            data = "M%d %dh0" * len(spots) % tuple(np.c_[spots.real, spots.imag].astype(int).ravel().tolist())
            self.parts.append(tag("path", d=data, stroke=colour, stroke_width=float(size), stroke_linecap="round"))

    def coloured_dots(self, pixels: np.ndarray, colours: np.ndarray, size: float) -> None:
        """In the colours of RAMP, where -1 is none."""
        for at, colour in enumerate(RAMP):
            self.dots(pixels[colours == at], colour, size)

    def cells(self, pixels: np.ndarray, colours: np.ndarray, side: float) -> None:
        """Squares in the colours of RAMP, where -1 is none. Neighbours in a row are one stroke, as thick as they are.

        A square could be a stroke of no length with square ends, but PDF viewers draw nothing for that.
        """
        for at, colour in enumerate(RAMP):
            x, y = pixels[(colours == at) & self.inside(pixels)].round(1).T
            x, y = x[order := np.lexsort((x, y))], y[order]
            if len(x):
                first = np.flatnonzero(np.r_[True, (np.diff(y) != 0) | (np.diff(x) > 1.2 * side)])
                thick, last = side + _SEAM, np.r_[first[1:], len(x)] - 1
                runs = np.c_[x[first] - thick / 2, y[first], x[last] - x[first] + thick]
                data = "M%.1f %.1fh%.1f" * len(runs) % tuple(runs.flat)
                self.parts.append(tag("path", d=data, stroke=colour, stroke_width=float(thick), class_="cells"))

    def marks(self, pixels: np.ndarray, mark: Mark, meaning: str = "", titles: Sequence[str] | None = None) -> None:
        if not (shown := np.flatnonzero(self.inside(pixels))).size:
            return
        if titles is None or len(shown) > 500:
            self.parts.append(mark.at(pixels[shown]))
        else:
            self.parts += [mark.at(pixels[at : at + 1], titles[at]) for at in shown.tolist()]
        if meaning:
            self.entries.append((mark, meaning))

    def arrows(self, starts: np.ndarray, steps: np.ndarray, colour: str) -> None:
        drawn = np.isfinite(starts + steps).all(axis=1) & steps.any(axis=1)
        if drawn.sum() <= 200:  # labels keep clear of the shafts
            along = starts[drawn, None] + np.linspace(0, 1, 7)[:, None] * steps[drawn, None]
            self._taken += [(x - 1, y - 1, x + 1, y + 1) for x, y in along.reshape(-1, 2).tolist()]
            heads = (starts + steps)[drawn & (np.hypot(*steps.T) > 12)]
            self._heads += [(x - 11, y - 11, x + 11, y + 11) for x, y in heads.tolist()]
        self.path(_arrow_lines(starts[drawn], steps[drawn]), colour, stroke_width=1.4, stroke_linejoin="round")

    def keep_clear(self, pixels: np.ndarray) -> None:
        self._taken += [(x - 4, y - 4, x + 4, y + 4) for x, y in pixels.tolist()]

    def labels(self, pixels: np.ndarray, texts: Sequence[str], ending: str = "", away: int = 6) -> None:
        """Each beside its place, if there is room. A label never covers another or one of the places, and it keeps
        away from the heads of arrows. An `ending` makes it an arrow's own, which goes wherever it covers least.
        """
        shown = np.flatnonzero(self.inside(pixels))
        self.keep_clear(pixels[shown])
        for at in shown.tolist():
            text, (x, y) = (texts[at] if len(texts[at]) <= 18 else f"…{texts[at][-17:]}") + ending, pixels[at].tolist()
            length = LETTER * (len(text) + sum(letter > "⺀" or letter in "MWmw@" for letter in text))
            corners = [(a, b) for a in (x + away, x - away - length) for b in (y + 1, y - 15)]
            corners += [(x - length / 2, y - away - 14), (x - length / 2, y + away - 1)]
            boxes = np.array([(a, b, a + length, b + 15) for a, b in corners])
            boxes = boxes[self.inside(boxes.reshape(-1, 2, 2)).all(axis=1)]
            others = np.array(self._taken + self._heads * (not ending))
            shared = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
            covered = np.maximum(shared, 0).prod(axis=2).sum(axis=1)
            if len(boxes) and (ending or covered.min() == 0):
                self._taken.append(box := tuple(boxes[covered.argmin()].tolist()))
                self.parts.append(tag("text", text, x=box[0], y=box[1] + 11, class_="label own" if ending else "label"))

    def colours(
        self, values: np.ndarray, title: str, span: tuple[float, float] | None = None, among: np.ndarray | None = None
    ) -> np.ndarray:
        """Each value's place in RAMP, or -1; and the key. Without a span, the end colours are shared by the outer 5% of
        the values, or of those that they are `among`.
        """
        known = np.isfinite(values)
        among = values[known] if among is None else among
        low, high = span or (np.percentile(among, [5, 95]).tolist() if len(among) else (0.0, 1.0))
        high = max(high, low + 0.01 * abs(low), low + 1e-12)
        log = span is None and high > 8 * low > 0
        axis, left = Axis(low, high, log=log), self.left
        self.keys.append(tag("text", title, x=left, y=8))
        self._key_height = _KEY + 6
        self.keys += [tag("rect", x=left + 22 * i, y=13, width=22, height=10, fill=c) for i, c in enumerate(RAMP)]
        middle = (low * high) ** 0.5 if log else (low + high) / 2
        ends = ("", "") if span else ("≤ ", "≥ ")
        digits = 2 if high > 1.3 * low else 3
        for i, text in enumerate(
            (ends[0] + number(low, digits), number(middle, digits), ends[1] + number(high, digits))
        ):
            self.keys.append(tag("text", text, x=left + 88 * i, y=37, text_anchor="middle"))
        places = np.clip(axis.share(np.where(known, values, low)) * len(RAMP), 0, len(RAMP) - 1)
        return np.where(known, places.astype(int), -1)

    def classes(self, counts: np.ndarray, step: int, title: str) -> np.ndarray:
        """As `colours`, for whole numbers from 1, with `step` of them to a colour. The key gives the least of each."""
        self.keys.append(tag("text", title, x=self.left, y=8))
        self._key_height = _KEY + 6
        for at, colour in enumerate(RAMP):
            least = f"{1 + at * step}{'+' * (at == len(RAMP) - 1)}"
            self.keys.append(tag("rect", x=self.left + 26 * at, y=13, width=26, height=10, fill=colour))
            self.keys.append(tag("text", least, x=self.left + 26 * at + 13, y=37, text_anchor="middle"))
        return np.minimum((counts - 1) // step, len(RAMP) - 1)

    def vector_scale(self, largest: float, pixels: float, unit: str, arrow: bool = True, colour: str = INK) -> float:
        """The pixels to a unit that draw `largest` so long; and the key, to the left of any earlier one."""
        largest = largest if largest > 0 else 1.0
        sample, scale, right = round_below(largest * (1 if arrow else 4)), pixels / largest, self._key_end
        start, step = np.array([[right - sample * scale, 4.0]]), np.array([[sample * scale, 0.0]])
        lines = _arrow_lines(start, step) if arrow else [np.vstack([start, start + step])]
        self.keys.append(tag("path", d=_path_data(lines), stroke=colour, stroke_width=1.4, fill="none"))
        self.keys.append(tag("text", text := f"{number(sample, 1)} {unit}", x=right, y=22, text_anchor="end"))
        self._key_end -= LETTER * len(text) + 10
        return scale

    def svg(self, title: str) -> Html:
        left, foot, grid, words = self.left, _TOP + self.height, "", []
        second_line = 15 * self.x.staggered
        for at, (share, text) in enumerate(ticks := self.x.spaced(self.inner)):
            x = left + self.inner * share
            grid += f"M{x:.1f} {_TOP}V{foot + 4}"
            words.append(tag("text", text, x=x, y=foot + 17 + second_line * (at % 2), text_anchor="middle"))
        level = [(float(self.y.share(value)), text) for value, text in self.y.ticks(self.height / 50)]
        for share, text in self.y.spaced(self.height) if left == _MAP_LEFT else level:
            y = foot - self.height * share
            grid += f"M{left - 4} {y:.1f}h{self.inner + 4}"
            if left == _MAP_LEFT:
                words.append(
                    tag("text", text, transform=f"translate({left - 8} {y:.1f})rotate(-90)", text_anchor="middle")
                )
            else:
                words.append(tag("text", text, x=left - 7, y=y + 4, text_anchor="end"))
        middle = left + self.inner / 2
        words.append(tag("text", self.x.title, x=middle, y=foot + 34 + second_line, text_anchor="middle"))
        turned = f"translate(12 {_TOP + self.height / 2})rotate(-90)"
        words.append(tag("text", self.y.title, transform=turned, text_anchor="middle"))
        bottom = second_line + (_BOTTOM if self.x.title else 22 if ticks else 9)
        box = {"x": left, "y": _TOP, "width": self.inner, "height": self.height}
        return tag(
            "svg",
            tag("path", d=grid, stroke=PALE) if grid else None,
            tag("svg", self.parts, class_="data", **box),
            tag("rect", fill="none", stroke=GREY, **box),
            words,
            tag("g", self.keys, transform=f"translate(0 {foot + bottom + 6})") if self.keys else None,
            viewBox=f"0 0 {self.width} {foot + bottom + self._key_height * bool(self.keys)}",
            role="img",
            aria_label=title,
        )


def _path_data(lines: Iterable[np.ndarray], close: bool = False) -> str:
    """Thousands of lines need no tenths of a pixel."""
    lines = list(lines)
    each = "%.1f " if len(lines) < 2000 else "%.0f "
    sizes = [line.size for line in lines]
    patterns = {size: f"M{(each * size)[:-1]}{'z' * close}" for size in set(sizes)}
    return "".join(map(patterns.__getitem__, sizes)) % tuple(np.concatenate(lines, axis=None).tolist()) if sizes else ""


def _arrow_lines(starts: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    length = np.hypot(*steps.T)[:, None]
    back, ends = steps / length * np.minimum(5.0, 0.5 * length), starts + steps
    side = 0.45 * back[:, ::-1] * (1, -1)
    return [*np.stack([starts, ends], 1), *np.stack([ends - back + side, ends, ends - back - side], 1)]
