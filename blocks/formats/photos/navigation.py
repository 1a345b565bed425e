"""Where and when each photo was taken, by its tags."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import flights
from blocks.block import Block, Navigation
from blocks.errors import InputError
from blocks.formats.common import times
from blocks.formats.common.coordinates import system_by_tags
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.precisions import RTK_FIXED, RTK_FLOAT, assume_sigmas, with_default_sigmas, with_rtk_flags
from blocks.formats.common.rounding import bounded_by_the_digits
from blocks.formats.common.survey import from_gimbal, keep_times
from blocks.formats.photos.cameras import is_turned
from blocks.formats.photos.folder import image_names, listing, note_troubles, scan
from blocks.formats.photos.headings import with_checked_headings
from blocks.formats.photos.tags import Tags
from blocks.names import Names
from blocks.reading import Reading, shown

_EXIF_POSITION = ("GPSLongitude", "GPSLatitude", "GPSAltitude")
_XMP_POSITION = (("GpsLongitude", "GpsLongtitude"), "GpsLatitude", "AbsoluteAltitude")
_SIGMAS = (("RtkStdLon", "GPSXYAccuracy"), ("RtkStdLat", "GPSXYAccuracy"), ("RtkStdHgt", "GPSZAccuracy"))
_GIMBAL = ("GimbalRollDegree", "GimbalPitchDegree", "GimbalYawDegree")
_EAST_NORTH_DOWN = ("FlightYSpeed", "FlightXSpeed", "FlightZSpeed")
_FIXED_SIGMAS = (0.02, 0.02, 0.04)
"""Metres, for a fixed solution that states none."""
_ROUNDING = np.array([2e-6, 2e-6, 0.1])
"""Degrees and metres by which EXIF and XMP may differ without anyone having changed either."""
_OTHER_TAKE_OFF, _LEAST_STOP = 3.0, 60.0
"""A take-off height that jumps by so many metres, over a stop of so many seconds, is that of another flight."""


def _columns(photos: Sequence[Tags], *keys: str | tuple[str, ...]) -> np.ndarray:
    """(photos, keys). A tuple stands for the first of its tags that a photo has."""
    choices = [(key,) if isinstance(key, str) else key for key in keys]
    return np.array([[photo.number(*own) for own in choices] for photo in photos]).reshape(len(photos), len(keys))


def _stated_positions(photos: Sequence[Tags]) -> tuple[np.ndarray, np.ndarray]:
    """EXIF's and XMP's. Receivers write 0, 0 until they have a fix."""
    exif, xmp = _columns(photos, *_EXIF_POSITION), _columns(photos, *_XMP_POSITION)
    for position in (exif, xmp):
        on_earth = (np.abs(position[:, :2]) <= (180, 90)).all(axis=1) & position[:, :2].any(axis=1)
        position[~on_earth, :2] = np.nan
    return exif, xmp


def positions(photos: Sequence[Tags]) -> np.ndarray:
    """Longitude, latitude and altitude. EXIF goes first, since that is where geotagging programs write."""
    exif, xmp = _stated_positions(photos)
    position = np.where(np.isnan(exif), xmp, exif)
    position[np.isnan(position[:, 0])] = np.nan
    return position


def relative_altitudes(photos: Sequence[Tags]) -> np.ndarray:
    """Metres above the take-off point."""
    return _columns(photos, "RelativeAltitude")[:, 0]


def attitudes(photos: Sequence[Tags]) -> tuple[np.ndarray, np.ndarray]:
    """Roll, pitch and heading in radians, and a mask of the photos that look too level to have any."""
    gimbal = _columns(photos, *_GIMBAL)
    gimbal[np.array([is_turned(photo) for photo in photos], bool)] = np.nan
    return from_gimbal(gimbal)


def exposure_times(photos: Sequence[Tags]) -> np.ndarray:
    """Seconds since 1970: by the receiver's clock if every timed photo has that, and else by the camera's."""
    exact = np.array([times.seconds(photo.text("UTCAtExposure")) for photo in photos])
    whole = np.array([times.seconds(photo.text("DateTimeOriginal")) for photo in photos])
    if not (np.isnan(exact) & ~np.isnan(whole)).any():
        return exact
    fractions = [times.seconds(f"0.{photo.text('SubsecTimeOriginal')}") for photo in photos]
    return whole + np.nan_to_num(fractions)


def flight_numbers(photos: Sequence[Tags]) -> np.ndarray:
    """From 1, in the order of time. A photo with no time goes with the one before it in the order given."""
    time, take_off = exposure_times(photos), positions(photos)[:, 2] - relative_altitudes(photos)
    timed = np.flatnonzero(~np.isnan(time))
    order = timed[np.argsort(time[timed], kind="stable")]
    if len(order) < 2 or np.ptp(time[order]) == 0:
        return np.ones(len(photos), int)
    gaps = np.diff(time[order])
    breaks = flights.are_pauses(gaps) | ((np.abs(np.diff(take_off[order])) > _OTHER_TAKE_OFF) & (gaps > _LEAST_STOP))
    flight = np.zeros(len(photos), int)
    flight[order] = 1 + np.append(0, np.cumsum(breaks))
    return flight[timed[np.maximum(np.searchsorted(timed, np.arange(len(photos)), side="right") - 1, 0)]]


def _position_sigmas(photos: Sequence[Tags], position: np.ndarray, path: Path, reading: Reading) -> np.ndarray:
    stated, flag = _columns(photos, *_SIGMAS), _columns(photos, "RtkFlag")[:, 0]
    stated[~(stated > 0)] = np.nan
    unstated = np.isnan(stated) & (flag >= RTK_FLOAT)[:, None]
    if (unstated.any(axis=1) & (flag >= RTK_FIXED)).any():
        reading.note(
            f"{path.name}: some fixed RTK positions state no sigmas, so {_FIXED_SIGMAS[0]:g} m horizontally and "
            f"{_FIXED_SIGMAS[2]:g} m vertically were assumed."
        )
    sigma = with_default_sigmas(np.where(unstated, _FIXED_SIGMAS, stated), position, np.ones(3), path, reading)
    return np.where(np.isnan(position), np.nan, with_rtk_flags(sigma, flag, path, reading))


def _velocities(photos: Sequence[Tags]) -> np.ndarray | None:
    """East, north and up. Some drones write zeros throughout, which say nothing."""
    velocity = _columns(photos, *_EAST_NORTH_DOWN) * (1, 1, -1)
    velocity[np.isnan(velocity).any(axis=1)] = np.nan
    return velocity if np.nan_to_num(velocity).any() else None


def _note_positions(photos: Sequence[Tags], position: np.ndarray, path: Path, reading: Reading) -> None:
    if (lacking := np.isnan(position[:, 0])).all():
        reading.note(f"{path.name}: no photo has a position in its tags.")
    elif lacking.any():
        reading.note(f"{path.name}: these photos have no position in their tags: {listing(photos, lacking)}.")
    exif, xmp = _stated_positions(photos)
    if (changed := (np.abs(exif - xmp) > _ROUNDING).any(axis=1)).any():
        reading.note(
            f"{path.name}: EXIF and XMP give different positions for {listing(photos, changed)}. EXIF's were taken, "
            "as from a later geotagging, which any RTK flag and sigmas in XMP may not describe."
        )
    take_off = position[:, 2] - (above := relative_altitudes(photos))
    if (known := ~np.isnan(take_off)).any():
        low, high = (f"{height:.1f}" for height in np.percentile(take_off[known], [10, 90]))
        reading.assume(
            f"{path.name}: the tags put the take-off point at a height of {low}{f' to {high}' * (low != high)} m, and "
            f"the photos about {np.median(above[known]):.0f} m above it."
        )


def from_tags(
    photos: Sequence[Tags], number: np.ndarray, settings: Navigation, path: Path, reading: Reading
) -> Navigation:
    """The navigation data of the block's photos with these numbers. Their times and flights go to `reading`."""
    position = positions(photos)
    _note_positions(photos, position, path, reading)
    attitude, level = attitudes(photos)
    if level.any():
        reading.note(f"{path.name}: the gimbal angles of photos that look level went unused: {listing(photos, level)}.")
    sigma_attitude = np.full(attitude.shape, np.nan)
    if (turned := ~np.isnan(attitude[:, 0])).any():
        sigma_attitude[turned] = np.radians(assume_sigmas(path, "attitude", reading))
    keep_times(number, exposure_times(photos), reading)
    if (flight := flight_numbers(photos)).max() > 1:
        reading.flights.update(zip(number.tolist(), map(str, flight), strict=True))
        reading.assume(f"{path.name}: by the photos' times and take-off heights there were {flight.max()} flights.")

    used, velocity = turned | ~np.isnan(position[:, 0]), _velocities(photos)
    statements = (photo.text(tag) for photo in photos for tag in ("VertCS", "AltitudeType"))
    crs = system_by_tags(_columns(photos, "RtkFlag"), statements)
    flown = replace(
        settings,
        photo=number[used].astype(np.int32),
        position=position[used],
        sigma_position=_position_sigmas(photos, position, path, reading)[used],
        attitude=attitude[used],
        sigma_attitude=sigma_attitude[used],
        velocity=None if velocity is None else velocity[used],
        convention="rph",
        crs=None if np.isnan(position).all() else settings.crs or crs,
    )
    return bounded_by_the_digits(flown, path, reading)


def _photo_of_each(names: list[str], block: Block, folder: Path, reading: Reading) -> np.ndarray:
    """The block's photo for each image, or -1. An image with the very name of a photo goes before any other."""
    exact = block.photos.names.find(names)
    similar = PhotoFinder(block.photos.names, reading).numbers(names)
    number = np.where(exact >= 0, exact, np.where(np.isin(similar, exact), -1, similar))
    for twice in np.flatnonzero(np.bincount(number[number >= 0]) > 1)[:1]:
        raise InputError(
            f"photo {shown(block.photos.names[twice])} could be any of {Names(names).listing(number == twice)}; give "
            "the subfolder that holds the block's photos",
            folder,
        )
    return number


def read_folder(folder: Path, block: Block, settings: Navigation, reading: Reading) -> Navigation:
    """The navigation data that the photos in a folder hold for any block."""
    photos, left_out = scan(folder, list(image_names(folder)))
    note_troubles(photos, left_out, reading)
    number = _photo_of_each([photo.name for photo in photos], block, folder, reading)
    if not (number >= 0).any():
        wanted = block.photos.names.listing(np.arange(len(block.photos)), 3)
        raise InputError(f"it holds none of the block's photos, which are {wanted}; give their folder", folder)
    if (number < 0).any():
        reading.note(f"{folder.name}: photos that are not in the block went unused: {listing(photos, number < 0)}.")
    if len(absent := np.setdiff1d(np.arange(len(block.photos)), number)):
        reading.note(f"{folder.name}: it lacks these photos of the block: {block.photos.names.listing(absent)}.")
    own = [photo for photo, known in zip(photos, number >= 0, strict=True) if known]
    flown = from_tags(own, number[number >= 0], settings, folder.resolve(), reading)
    return with_checked_headings(block, flown, folder.resolve(), reading)
