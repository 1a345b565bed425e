"""Standard deviations from the precision columns of receivers and programs, and defaults where a file has none."""

import re
from collections.abc import Sequence
from pathlib import Path
from statistics import NormalDist

import numpy as np

from blocks import limits
from blocks.errors import InputError
from blocks.formats.common.units import factor_to
from blocks.reading import Reading, shown
from blocks.tables import Rows, Table
from blocks.tables.headings import PERCENT, SIGMAS, key, spelled_out

RTK_SINGLE, RTK_FLOAT, RTK_FIXED = 16, 32, 50
"""DJI's flags, each the least of its kind."""
_FLOAT_SIGMAS = (0.3, 0.3, 0.5)
"""Metres. A solution with float ambiguities is good to decimetres, whatever the receiver states."""


def shared_sigmas(rows: Rows, name: str) -> np.ndarray:
    """One value for three, or horizontal/vertical, or all three between slashes."""
    values = np.full((len(rows), 3), np.nan)
    for row, cell in enumerate(rows.names(name) if name in rows else ()):
        if cell.casefold() in ("", "nan"):
            continue
        try:
            parts = [float(part.replace(",", ".")) for part in cell.split("/")]
            if len(parts) > 3 or not all(abs(part) <= limits.MAGNITUDE for part in parts):
                raise ValueError
        except ValueError:
            message = f"the accuracy is {shown(cell)}; give a number, or up to three between slashes"
            raise InputError(message, rows.path, int(rows.lines[row])) from None
        values[row] = parts[:1] * (3 - len(parts)) + parts
    return values


def first_given(*values: np.ndarray) -> np.ndarray:
    return values[0] if len(values) == 1 else np.where(np.isnan(values[0]), first_given(*values[1:]), values[0])


def _confidence(table: Table, name: str) -> re.Match[str] | None:
    """A percentage or a number of sigmas: in the heading, or else in a title row that speaks of confidence."""
    titles = [title for title in table.titles[:-1] if re.search("confidence|precision|accuracy", title, re.IGNORECASE)]
    texts = (spelled_out(table.header.heading(name)), *titles)
    found = (PERCENT.search(text) or SIGMAS.search(text) for text in texts)
    return next((match for match in found if match), None)


def _in_sigmas(table: Table, name: str, dimensions: int = 1, is_radius: bool = False) -> float:
    """How many standard deviations of one coordinate a value of this column is.

    A percentage gives the radius that holds this share of normal errors in so many dimensions. A root mean square
    that `is_radius` sums over the dimensions.
    """
    heading, confidence = table.header.heading(name), _confidence(table, name)
    if name not in table:
        return 1.0
    count = np.sqrt(dimensions) if is_radius else 1.0
    if key(heading) == "2drms":
        count *= 2
    elif confidence is None and "prec" in key(heading):
        table.reading.note(
            f"{table.path.name}: {shown(heading)} was taken as a standard deviation; if it is a 95% figure, add (95%) "
            "to the heading."
        )
    elif confidence is not None and confidence.re is SIGMAS:
        count *= float(confidence[1])
    elif confidence is not None and (share := float(confidence[1]) / 100) > 0:
        count = NormalDist().inv_cdf((1 + share) / 2) if dimensions == 1 else _radius(share, dimensions)
    if count != 1:
        table.reading.note(f"{table.path.name}: {shown(heading)} was divided by {count:.3g} to give sigmas.")
    return float(count)


def _radius(share: float, dimensions: int) -> float:
    from scipy.special import chdtri

    return float(np.sqrt(chdtri(dimensions, 1 - share)))


def position_sigmas(table: Table, rows: Rows, unit: np.ndarray) -> np.ndarray:
    """(n, 3) in units of `unit` metres, each from the most specific column that has a value."""

    def column(name: str, axes: Sequence[int], is_radius: bool = False) -> np.ndarray:
        values = np.full((len(rows), 3), np.nan)
        if not np.isnan(rows.number(name)).all():
            count = _in_sigmas(table, name, len(axes), is_radius)
            for axis in axes:
                values[:, axis] = rows.number(name) * factor_to(table, name, unit[axis]) / count
        return values

    # Beside sE and sN, and with nothing else for the height, the H of sH is the height and not "horizontal".
    h_is_height = "sigma_X" in table and "sigma_Z" not in table and "hor" not in key(table.header.heading("sigma_XY"))
    h_is_height &= not re.search("xy|hz|^ce$", key(table.header.heading("sigma_XY")))
    shared = shared_sigmas(rows, "accuracy") * [factor_to(table, "accuracy", metres) for metres in unit]
    return first_given(
        *(column(f"sigma_{name}", [axis]) for axis, name in enumerate("XYZ")),
        column("sigma_XY", [2] if h_is_height else [0, 1]),
        column("rms_XY", [0, 1], is_radius=True),
        shared / _in_sigmas(table, "accuracy"),
        column("rms_XYZ", [0, 1, 2], is_radius=True),
    )


def assume_sigmas(path: Path, what: str, reading: Reading, some: bool = False) -> np.ndarray:
    """Three sigmas, in metres or degrees, for a file that gives none, or none for `some` of its values.

    `what` is control, navigation or attitude.
    """
    sigma = getattr(reading, f"sigma_{what}")
    words = ("degrees for the tilts", "for the heading") if what == "attitude" else ("m horizontally", "m vertically")
    if what not in reading.given:
        reading.assumed.add("position" if what == "navigation" else what)
        reading.assume(
            f"{path.name} gives no {what} sigmas{' for some values' * some}, so {sigma[0]:g} {words[0]} and "
            f"{sigma[1]:g} {words[1]} were assumed; set them with --sigma-{what}."
        )
    return np.array([sigma[0], sigma[0], sigma[1]])


def with_default_sigmas(
    sigma: np.ndarray, position: np.ndarray, unit: np.ndarray, path: Path, reading: Reading
) -> np.ndarray:
    """A navigation file's sigmas, with the reading's where it has none. Receivers write 0 for what they do not know."""
    sigma = np.where(np.abs(sigma) < 1 / limits.MAGNITUDE, np.nan, sigma)
    lacking = np.isnan(sigma) & ~np.isnan(position)
    if not lacking.any():
        return sigma
    default = assume_sigmas(path, "navigation", reading, some=not np.isnan(sigma).all())
    return np.where(np.isnan(sigma), default / unit, sigma)


def with_rtk_flags(metres: np.ndarray, flag: np.ndarray, path: Path, reading: Reading) -> np.ndarray:
    """DJI states centimetres even without a fix, so the flag sets the least that a sigma can be."""
    single, floating = flag < RTK_FLOAT, (flag >= RTK_FLOAT) & (flag < RTK_FIXED)
    least = np.zeros_like(metres)
    least[floating] = _FLOAT_SIGMAS
    least[single] = np.array(reading.sigma_navigation)[[0, 0, 1]]
    raised = (metres < least).any(axis=1)
    if (raised & single).any() and "navigation" not in reading.given:
        reading.assumed.add("position")
    for kind, rows in (("a float solution", raised & floating), ("no RTK solution", raised & single)):
        if rows.any():
            horizontal, _, vertical = least[rows][0]
            reading.note(
                f"{path.name}: {rows.sum():,} positions have {kind}, so their sigmas were raised to {horizontal:g} m "
                f"horizontally and {vertical:g} m vertically."
            )
    return np.where(metres < least, least, metres)
