"""Coordinates that were written with few digits are no better than those digits, whatever sigmas stand beside them."""

from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from blocks import geodesy
from blocks.block import Control, Navigation
from blocks.formats.common.systems import is_geographic
from blocks.formats.common.units import FOOT, US_FOOT
from blocks.reading import Reading

Survey = TypeVar("Survey", Control, Navigation)
METRES_PER_DEGREE = 111_200.0
_FEET = (FOOT, US_FOOT)
_OF_LENGTHS = sorted((10.0**-n * unit for n in range(5) for unit in (1, *_FEET, *np.reciprocal(_FEET))), reverse=True)
"""The last digits that a length may have had, before its unit was changed."""
_OF_ANGLES = sorted((10.0**-n / parts for n in range(10) for parts in (1, 60, 3600)), reverse=True)
_ON_THE_GRID = 1e-3  # of a step
_FEWEST, _ENOUGH = 3, 1000  # values
_BY_CHANCE = 0.05
_FEW_WHOLE_NUMBERS = 20


def _last_digit(values: np.ndarray, steps: list[float]) -> float:
    """The step to which the values were rounded. It is 0 for those that were chosen, as the nodes of a test field."""
    values = np.unique(values[np.isfinite(values) & (values != 0)][:_ENOUGH])
    for step in steps if len(values) >= _FEWEST else ():
        counts = values / step
        if np.abs(counts).max() < 1e12 and (np.abs(counts - counts.round()) < _ON_THE_GRID).all():
            gaps = np.diff(counts.round()).astype(np.int64)
            is_regular = float(np.gcd.reduce(gaps) or 1) ** -len(gaps) < _BY_CHANCE
            return 0.0 if is_regular or (step >= 1 and gaps.sum() < _FEW_WHOLE_NUMBERS) else step
    return 0.0


def bounded_by_the_digits(table: Survey, path: Path, reading: Reading) -> Survey:
    """A rounding error is uniform over one step. Fixed coordinates stay fixed."""
    field, crs = "sigma" if isinstance(table, Control) else "sigma_position", table.crs or reading.crs
    in_degrees, stated = crs is not None and is_geographic(crs), getattr(table, field)
    steps = [_OF_ANGLES if in_degrees else _OF_LENGTHS] * 2 + [_OF_LENGTHS]
    digit = np.array([_last_digit(*pair) for pair in zip(table.position.T, steps, strict=True)])
    if in_degrees and digit[:2].any():
        along_the_parallel = np.cos(np.radians(np.nanmedian(table.position[:, 1])))
        digit[:2] *= METRES_PER_DEGREE * np.array([along_the_parallel, 1.0]) / geodesy.sigma_unit(crs)[:2]
    least = digit / np.sqrt(12)
    if not (raised := (stated > 0) & (stated < least)).any():
        return table
    axes = np.flatnonzero(raised.any(axis=0))
    rounded = ", ".join(f"{'XYZ'[axis]} to {digit[axis]:.2g}" for axis in axes)
    reading.note(
        f"{path.name}: its coordinates are rounded ({rounded}), so their sigmas were raised to what that allows. "
        "Export them with more digits; for exiftool, add -n."
    )
    return replace(table, **{field: np.where(raised, least, stated)})
