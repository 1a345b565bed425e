"""RTKLIB's solution for the camera's events (`*_events.pos`): the antenna's position at each, in the order of time.

The last line that starts with % names the columns. `sdne` and its like are the signed roots of covariances.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import correlations, limits
from blocks.block import Block, Navigation
from blocks.errors import InputError
from blocks.formats.common import times
from blocks.formats.common.coordinates import check_degrees
from blocks.formats.common.precisions import with_default_sigmas
from blocks.formats.common.survey import keep_times
from blocks.formats.common.systems import WGS84, WGS84_ELLIPSOIDAL
from blocks.formats.sides import exposures, shapes
from blocks.reading import Reading, shown
from blocks.tables import Rows

SIGN = re.compile(r"(?m)^%\s*(GPST|UTC|JST)\b.*(latitude\(|x-ecef\(|e-baseline\()")
_EARTH_CENTRED = "EPSG:4978"
_TOKYO = "EPSG:4301"
_FIXED = 1
_NO_SOLUTION = 0


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;]+", line)


def _time(words: list[str]) -> float:
    """A date and a time, or a GPS week and its seconds."""
    if "/" in words[0]:
        return times.seconds(" ".join(words))
    return times.seconds(words[0]) * times.WEEK + times.seconds(words[1])


def _rows(path: Path, lines: list[str]) -> Rows:
    header = next(line for line in lines if SIGN.match(line))
    headings = _words(header.removeprefix("%"))[1:]
    widths = [3 if "(d'" in heading else 1 for heading in headings]  # degrees, minutes and seconds
    numbers, values = [], []
    for number, line in enumerate(lines, 1):
        if line.lstrip().startswith("%") or not (words := _words(line)):
            continue
        try:
            # An event without a solution has words in place of its numbers. It still counts, as it had a photo.
            cells = np.zeros(sum(widths)) if words[2:3] == ["Q=0"] else np.array(words[2:], float)
            time = _time(words[:2]) if len(cells) == sum(widths) else np.nan
            if np.isnan(time) or not (np.abs(cells) <= limits.MAGNITUDE).all():
                raise ValueError
        except ValueError:
            mend = f"give a time and {sum(widths)} numbers, as the header has them"
            raise InputError(f"{shown(line)} is no whole row; {mend}", path, number) from None
        parts = np.split(cells, np.cumsum(widths)[:-1])
        numbers.append(number)
        values.append([time, *(np.copysign(np.abs(part) @ 60.0 ** -np.arange(len(part)), part[0]) for part in parts)])
    if not values:
        raise InputError("it holds no event; check that the receiver logged the camera's triggers", path)
    names = ["time", *(heading.partition("(")[0] for heading in headings)]
    return Rows(path, np.array(numbers), dict(zip(names, np.array(values).T, strict=True)))


def _correlations(rows: Rows, axes: str, sigma: np.ndarray) -> np.ndarray | None:
    """Four decimals are too few for some rows to give a covariance matrix, and those get no correlations."""
    pairs = [(0, 1), (0, 2), (1, 2)]
    roots = [np.fmax(rows.number(f"sd{axes[a]}{axes[b]}"), rows.number(f"sd{axes[b]}{axes[a]}")) for a, b in pairs]
    products = np.column_stack([sigma[:, a] * sigma[:, b] for a, b in pairs])
    covariance = np.nan_to_num(np.column_stack(roots))
    possible = covariance**2 < products
    correlation = np.divide(covariance * np.abs(covariance), products, out=np.zeros_like(sigma), where=possible)
    correlation[~(possible | (covariance == 0)).all(axis=1)] = 0.0
    everywhere = np.ones(sigma.shape, bool)
    for bad, _ in correlations.faults(correlation.copy(), everywhere, ~everywhere):
        correlation[bad] = 0.0
    return correlation if correlation.any() else None


def _system(lines: list[str]) -> str:
    legend = " ".join(line for line in lines if line.startswith("%") and "lat/lon/height" in line)
    return _TOKYO if "Tokyo" in legend else WGS84 if "geodetic" in legend else WGS84_ELLIPSOIDAL


def read(path: Path, lines: list[str], block: Block, settings: Navigation, reading: Reading) -> Navigation:
    rows = _rows(path, lines)
    earth_centred = "x-ecef" in rows
    names = ("x-ecef", "y-ecef", "z-ecef") if earth_centred else ("longitude", "latitude", "height")
    if not all(name in rows for name in names):
        raise InputError("it holds no positions on the earth; write the solution as Lat/Lon/Height", path)
    rows.refuse(np.diff(rows.number("time"), prepend=-np.inf) < 0, "this event is earlier than the last; sort them")
    position = rows.numbers(*names)
    if not earth_centred:
        check_degrees(rows, position)
    axes = "xyz" if earth_centred else "enu"
    stated = rows.numbers(*(f"sd{axis}" for axis in axes))
    rows.refuse(stated < 0, "a standard deviation is negative; correct it")
    position[rows.number("Q") == _NO_SOLUTION] = 0.0
    photo = exposures.by_order(position if earth_centred else shapes.in_metres(position), block, path, reading)
    used = photo >= 0
    keep_times(photo[used], rows.number("time")[used], reading)
    if (loose := used & (rows.number("Q") > _FIXED)).any():
        listing = block.photos.names.listing(photo[loose])
        reading.note(f"{path.name}: these positions have no RTK fix, and may be worse than they state: {listing}.")
    reading.note(f"{path.name} gives the antenna's positions; --lever-arm states its place on the camera.")
    correlation = _correlations(rows, axes, stated)
    velocity = rows.numbers(*(f"v{axis}" for axis in axes))[used]
    return replace(
        settings,
        photo=photo[used].astype(np.int32),
        position=position[used],
        sigma_position=with_default_sigmas(stated[used], position[used], np.ones(3), path, reading),
        attitude=np.full((used.sum(), 3), np.nan),
        sigma_attitude=np.full((used.sum(), 3), np.nan),
        crs=settings.crs or (_EARTH_CENTRED if earth_centred else _system(lines)),
        correlation=None if correlation is None else correlation[used],
        velocity=None if np.isnan(velocity).all() else velocity,
    )
