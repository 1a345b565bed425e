"""48.423612 under a bare `Lat` may be decimal degrees, or 48° 42' 36.12" as a surveyor's calculator packs it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks.errors import InputError
from blocks.formats.common.rounding import Survey
from blocks.formats.sides import shapes
from blocks.reading import Reading

_DIGITS = 12
_BETTER = 2 / 3


def _unpacked(position: np.ndarray) -> np.ndarray | None:
    """None if any value would have 60 minutes or seconds."""
    whole, rest = np.divmod(np.round(np.abs(position[:, :2]) * 10**_DIGITS), 10**_DIGITS)
    minutes, rest = np.divmod(rest, 10 ** (_DIGITS - 2))
    seconds = rest / 10 ** (_DIGITS - 4)
    if (minutes >= 60).any() or (seconds >= 60).any() or not (seconds > 0).any():
        return None
    return np.column_stack([np.copysign(whole + minutes / 60 + seconds / 3600, position[:, :2]), position[:, 2]])


def _lies_among(position: np.ndarray, others: np.ndarray) -> bool:
    low, high = np.nanmin(position[:, :2], axis=0), np.nanmax(position[:, :2], axis=0)
    margin = (high - low).max()
    return bool(((others >= low - margin) & (others <= high + margin)).all(axis=1).any())


def _by_the_relief(shape: shapes.Shape, decimal: np.ndarray, packed: np.ndarray) -> int | None:
    """The packed reading is the wider, so noise in the heights favours it. The decimal one needs only to fit better."""
    if shapes.misfit(shape, decimal) < _BETTER * shapes.misfit(shape, packed):
        return 0
    return shapes.best_fitting([(shape, decimal), (shape, packed)])


def settled(
    table: Survey,
    shape: Callable[[], shapes.Shape],
    elsewhere: Callable[[], Sequence[np.ndarray]],
    path: Path,
    reading: Reading,
) -> Survey:
    """By the values, by the longitudes and latitudes that are known from `elsewhere`, or by the block's shape."""
    if (unpacked := _unpacked(table.position)) is None:
        return table
    readings, others = (table.position, unpacked), np.vstack([np.zeros((0, 2)), *elsewhere()])
    best = next((n for n, position in enumerate(readings) if _lies_among(position, others)), None)
    if best is None:
        best = _by_the_relief(shape(), *map(shapes.in_metres, readings))
    if best is None:
        raise InputError(
            "its angles could be decimal degrees or packed DD.MMSS, and nothing in the block tells which; write "
            "(deg) or (DD.MMSS) after the headings of the longitude and the latitude",
            path,
        )
    if best == 1:
        reading.note(f"{path.name}: its angles fit the block only as packed DD.MMSS, and were read so.")
    return replace(table, position=readings[best])
