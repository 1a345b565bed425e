"""Tables of control points and of navigation data, in a block folder or beside any other format."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blocks import correlations, limits, rotations
from blocks.block import Control, Navigation
from blocks.formats.common import times
from blocks.formats.common.columns import CORRELATIONS, GIMBAL, OPK, RPH, VELOCITY, XYZ, sigmas
from blocks.formats.common.coordinates import HEIGHTS, is_filled, read_coordinates
from blocks.formats.common.fields import radians_per_unit, refuse_repeats
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.precisions import (
    assume_sigmas,
    first_given,
    position_sigmas,
    shared_sigmas,
    with_default_sigmas,
    with_rtk_flags,
)
from blocks.formats.common.rounding import bounded_by_the_digits
from blocks.formats.common.units import factor_to
from blocks.reading import Reading, shown
from blocks.tables import Rows, Table
from blocks.tables.headings import key

CONTROL_PREFIX = "GCP_"
"""What Pix4D puts before a control point's label. It also keeps numbered control apart from numbered tie points."""
_IS_CHECK = {
    **dict.fromkeys(("", "control", "controlpoint", "gcp"), False),
    **dict.fromkeys(("check", "checkpoint", "chk"), True),
}
_NOT_FIXED = ("float", "single", "autonomous", "dgps", "dgnss", "sbas", "rtkfloat")
_STEEPEST_PITCH = np.radians(80)
"""Beyond it a camera looks nearly level, where roll and heading turn about one axis and their sigmas mean nothing."""


def _check_sigmas(table: Table, rows: Rows, names: Sequence[str], used: np.ndarray, sigma: np.ndarray) -> None:
    for axis, name in enumerate(names):
        missing = used[:, axis] & np.isnan(sigma[:, axis])
        if missing.any() and np.isnan(sigma[:, axis]).all() and f"sigma_{name}" not in table:
            raise table.error(f"the column 'sigma_{name}' is missing; add it, with the standard deviations of {name}")
        rows.refuse(missing, f"{name} is given but sigma_{name} is empty; fill it in, or empty {name} too")
        rows.refuse(sigma[:, axis] < 0, f"sigma_{name} is negative; give a standard deviation, which is positive")


def _correlations(rows: Rows, position: np.ndarray, fixed: np.ndarray, reading: Reading) -> np.ndarray | None:
    """(n, 3) with 0 for an empty cell, or None if the table states no correlation at all."""
    stated = rows.numbers(*CORRELATIONS)
    if np.isnan(stated).all():
        return None
    correlation = np.nan_to_num(stated)
    observed = ~np.isnan(position)
    for bad, message in correlations.faults(correlation, observed, fixed):
        rows.refuse(bad, message)
    for row in np.flatnonzero(((correlation != 0) & ~correlations.between(observed)).any(axis=1))[:1]:
        reading.note(
            f"{rows.path.name}: correlations with an empty coordinate have no effect, first on line {rows.lines[row]}."
        )
    return correlation


def is_check(table: Table, rows: Rows) -> np.ndarray:
    """For each row, whether its role is check rather than control."""
    check = rows.number("enable") == 0  # in Metashape a marker that is switched off is a check point
    for column in ("role", "type"):
        words = [key(word) for word in rows.names(column)]
        unknown = np.array([word not in _IS_CHECK for word in words], bool)
        if column == "type" and unknown.any():
            table.reading.note(f"{table.path.name}: its types are not all control or check, and went unused.")
            break
        if unknown.any():
            rows.refuse(unknown, f"the role {shown(words[int(unknown.argmax())])} is unknown; write control or check")
        check |= np.array([_IS_CHECK[word] for word in words], bool)
        if column in table:
            break
    return check


def missing_coordinate(table: Table) -> str | None:
    """The first of X, Y and Z for which the table has no column of any kind."""
    kinds = {"X": ("X", "longitude"), "Y": ("Y", "latitude"), "Z": HEIGHTS}
    return next((axis for axis, names in kinds.items() if not any(name in table for name in names)), None)


def has_attitudes(table: Table) -> bool:
    return any(name in table for name in (*OPK, *RPH, *GIMBAL))


def _refuse_missing_coordinate(table: Table) -> None:
    if name := missing_coordinate(table):
        raise table.error(f"the column {name!r} is missing; add it, and leave it empty where it is not observed")


def _with_default_control_sigmas(sigma: np.ndarray, position: np.ndarray, unit: np.ndarray, table: Table) -> np.ndarray:
    """The defaults serve an axis that has no sigma in any row. The user's own fill every gap."""
    reading = table.reading
    lacking = np.isnan(sigma).all(axis=0)
    if "control" in reading.given:
        lacking[:] = True
    if not (lacking.all() or (lacking & ~np.isnan(position)).any()):
        return sigma
    default = assume_sigmas(table.path, "control", reading, some=not lacking.all())
    return np.where(np.isnan(sigma) & lacking, default / unit, sigma)


def read_control(table: Table, crs: str | None = None, beside: bool = False) -> Control:
    """A table `beside` a block may lack sigmas."""
    path, reading = table.path, table.reading
    rows = table.read()
    refuse_repeats(rows, "point")
    if len(rows) == 0:
        reading.note(f"{path.name} lists no control point.")
    _refuse_missing_coordinate(table)
    coordinates = read_coordinates(table, rows, crs)
    position = coordinates.position
    check = is_check(table, rows)
    sigma = position_sigmas(table, rows, coordinates.unit)
    if beside:
        sigma = _with_default_control_sigmas(sigma, position, coordinates.unit, table)
    _check_sigmas(table, rows, XYZ, ~np.isnan(position) & ~check[:, None], sigma)
    if (loose := np.array([key(status) in _NOT_FIXED for status in rows.names("status")], bool)).any():
        listing = rows.names("point").listing(loose)
        reading.note(f"{path.name}: {listing} were surveyed without an RTK fix, and may be worse than they state.")
    correlation = _correlations(rows, position, (sigma == 0) & ~check[:, None], reading)
    control = Control(rows.names("point"), position, sigma, check, coordinates.crs, correlation)
    return bounded_by_the_digits(control, path, reading)


def from_gimbal(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roll, pitch and heading from DJI's gimbal, which looks ahead at a pitch of 0 and down at -90 degrees.

    They are NaN for the photos that look level, of which a mask comes second.
    """
    raised = rotations.from_rph(np.array([0.0, np.pi / 2, 0.0]))
    attitude = rotations.to_rph(rotations.from_rph(np.radians(degrees)) @ raised)
    level = np.abs(attitude[:, 1]) > _STEEPEST_PITCH
    attitude[level] = np.nan
    return attitude, level


def _from_gimbal(table: Table, rows: Rows) -> np.ndarray:
    attitude, level = from_gimbal(rows.numbers(*GIMBAL))
    if level.any():
        listing = rows.names("photo").listing(level)
        table.reading.note(f"{table.path.name}: the gimbal angles of photos that look level went unused: {listing}.")
    return attitude


def _attitude(table: Table, rows: Rows, angles: str, assume: bool) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    opk, rph = (is_filled(rows, *names) and table.together(*names) for names in (OPK, RPH))
    gimbal = not opk and all(is_filled(rows, name) for name in GIMBAL)
    if (opk or gimbal) and rph:
        taken = "omega, phi and kappa" if opk else "gimbal angles"
        table.reading.note(f"{table.path.name} has {taken}, so roll, pitch and heading went unused.")
    elif not (opk or rph or gimbal) and is_filled(rows, *GIMBAL):
        table.reading.note(f"{table.path.name}: the gimbal angles went unused, since not all three are given.")
    names = RPH if (rph or gimbal) and not opk else OPK
    units = [table.header.units.get(name, angles) for name in names]
    attitude = rows.numbers(*names) * [radians_per_unit(table, name, angles) for name in names]
    if gimbal:
        attitude = _from_gimbal(table, rows)
    elif opk and key(table.header.heading("X")) == "xgps":
        table.reading.note(
            f"{table.path.name}: omega, phi and kappa are Pix4D's results, and count as no observations."
        )
        attitude[:] = np.nan
    own = rows.numbers(*sigmas(names))
    own *= [radians_per_unit(table, name, unit) for name, unit in zip(sigmas(names), units, strict=True)]
    shared = shared_sigmas(rows, "angle_accuracy") * radians_per_unit(table, "angle_accuracy", units[0])
    sigma = first_given(own, shared[:, ::-1] if names == RPH else shared)  # Metashape's order is yaw, pitch, roll
    if assume and np.isnan(sigma).all() and not np.isnan(attitude).all():
        sigma[:] = np.radians(assume_sigmas(table.path, "attitude", table.reading))
    return names, attitude, sigma


def known_photos(rows: Rows, photos: PhotoFinder, reading: Reading) -> tuple[Rows, np.ndarray]:
    """The rows of a side file that belong to photos of the block. It may well list more."""
    photo = photos.find(rows)
    if len(rows) and (photo < 0).all():
        photos.find(rows, "the block, nor is any other photo of this file")
    if (photo < 0).any():
        names = rows.names("photo").take(photo < 0)
        listing = type(names)(dict.fromkeys(names)).listing(np.arange(len(set(names))))
        reading.note(f"{rows.path.name}: the rows of photos that are not in the block went unused: {listing}.")
    return rows.take(photo >= 0), photo[photo >= 0]


def keep_times(photo: np.ndarray, time: np.ndarray, reading: Reading) -> None:
    """Keep the times of exposures for photos that have none, since a drift and a lag need them."""
    known = ~np.isnan(time)
    reading.times.update(zip(photo[known].tolist(), time[known].tolist(), strict=True))


def read_navigation(
    table: Table, photos: PhotoFinder, settings: Navigation, angles: str, beside: bool = False
) -> Navigation:
    """The rows for `settings`. A file `beside` a block may list other photos too, and lack sigmas."""
    path, reading = table.path, table.reading
    rows = table.read()
    if beside and len(rows) == 0:
        reading.note(f"{path.name} lists no photo.")
    if (off := rows.number("enable") == 0).any():
        reading.note(f"{path.name}: photos that are switched off went unused: {rows.names('photo').listing(off)}.")
        rows = rows.take(~off)
    rows, photo = known_photos(rows, photos, reading) if beside else (rows, photos.find(rows, "photos.csv"))
    refuse_repeats(rows, "photo", photo)
    if not has_attitudes(table) or is_filled(rows, "X", "Y", "longitude", "latitude", *HEIGHTS):
        _refuse_missing_coordinate(table)
    coordinates = read_coordinates(table, rows, settings.crs)
    position, unit = coordinates.position, coordinates.unit
    sigma = position_sigmas(table, rows, unit)
    if beside:
        sigma = with_default_sigmas(sigma, position, unit, path, reading)
    if "rtk_flag" in table:
        sigma = with_rtk_flags(sigma * unit, rows.number("rtk_flag"), path, reading) / unit
    if "time" in table:
        keep_times(photo, np.array([times.seconds(cell) for cell in rows.names("time")]), reading)
    names, attitude, sigma_attitude = _attitude(table, rows, angles, beside)
    for group, values, spread in ((XYZ, position, sigma), (names, attitude, sigma_attitude)):
        _check_sigmas(table, rows, group, ~np.isnan(values), spread)
        zero = ~np.isnan(values) & (spread < 1 / limits.MAGNITUDE)
        rows.refuse(zero, "a navigation sigma is 0; give a value above 0, a small one to hold the photo nearly fixed")
    velocity = rows.numbers(*VELOCITY) * [_speed_factor(table, *pair) for pair in zip(VELOCITY, unit, strict=True)]
    flown = replace(
        settings,
        velocity=None if np.isnan(velocity).all() else velocity,
        photo=photo,
        position=position,
        sigma_position=sigma,
        attitude=attitude,
        sigma_attitude=sigma_attitude,
        convention="rph" if names == RPH else "opk",
        crs=coordinates.crs,
        correlation=_correlations(rows, position, sigma == 0, reading),
    )
    return bounded_by_the_digits(flown, path, reading)


def _speed_factor(table: Table, name: str, wanted: float) -> float:
    stated = table.header.units.get(name)
    if stated is not None and not stated.endswith(("/s", "/sec")):
        raise table.error(f"{name} is in {shown(stated)}; give it in m/s or ft/s")
    return factor_to(table, name, wanted)
