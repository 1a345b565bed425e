"""A block from Inpho's project, with the tie points of the .xpf files beside it.

The camera's frame is ours. `$CCD_INTERIOR_ORIENTATION` takes its millimetres to pixels, and `$EXT_ORI` has the rotation
from the world to the camera. The polynomial gives the distortion, where Brown's camera has the correction.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blocks import geodesy
from blocks.block import Block, Control, Navigation, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.film import affine
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import stated_system
from blocks.formats.projects import foreign
from blocks.formats.projects.inpho.entries import Entry, parse
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown

FULL_CONTROL = "3"
_NEGATIVE = 0.3  # of the measurements: of millimetres, three quarters have a negative coordinate, and of pixels none
_UPRIGHT = 1e-2  # the most by which an image's axes may differ from the camera's, for it to keep its pixels


class _Lens(NamedTuple):
    camera: Camera
    from_millimetres: np.ndarray
    from_pixels: np.ndarray | None
    """Both lead to the camera's measurements. Film has no pixels."""


def _calibration(section: Entry) -> Entry:
    """A section with the entries of the camera itself and of its active calibration."""
    groups: list[list[Entry]] = [[]]
    for entry in section.entries:
        groups += [[]] * (entry.key == "CALIBRATION_SET")
        groups[-1].append(entry)
    sets = [replace(section, entries=group) for group in groups[1:]]
    active = [one for one in sets if one.text("ID", "") == section.text("ACTIVE_CALIBRATION", "")] or sets[-1:]
    return replace(section, entries=[*(entry for one in active[:1] for entry in one.entries), *groups[0]])


def _distortion(own: Entry, reading: Reading) -> tuple[dict[str, float], list[str]]:
    """Its terms, and those to estimate."""
    if not (kind := own.text("DISTORTION_TYPE", "")):
        return {}, []
    if kind != "Polynomial":
        reading.note(f"{own.path.name}: a distortion of the type {shown(kind)} is not read, so k1 to k3 are estimated.")
        return {}, ["k1", "k2", "k3"]
    linear, *radial = own.numbers("RADIAL_COEFFS", 4).tolist()
    terms = dict(zip(("k1", "k2", "k3", "p1", "p2"), (*radial, *own.numbers("DECENTRE_COEFFS", 2, 0.0)), strict=True))
    terms = {name: -float(value) / ((1 - linear) or 1) for name, value in terms.items() if value}
    if terms:
        reading.assume(f"{own.path.name}: the cameras' distortion is estimated anew; to hold it, give --estimate none.")
    return terms | {"f": own.numbers("FOCAL_LENGTH", 1)[0] / ((1 - linear) or 1)}, list(terms)


def _lens(section: Entry, reading: Reading) -> _Lens:
    own = _calibration(section)
    centre = own.numbers("PRINCIPAL_POINT_PPS" if own.all("PRINCIPAL_POINT_PPS") else "PRINCIPAL_POINT_PPA", 2, 0.0)
    terms, estimate = _distortion(own, reading)
    values = {"f": own.numbers("FOCAL_LENGTH", 1)[0], "x0": centre[0], "y0": centre[1]} | terms
    if own.text("KIND", "") == "FilmFrame":
        return _Lens(Camera("brown", values, estimate=estimate), affine.IDENTITY, None)
    half = np.eye(2, 3) + np.array([0.0, 0.0, 0.5]) * (own.text("PIXEL_REFERENCE", "CenterTopLeft") == "CenterTopLeft")
    to_pixels = affine.composed(half, own.numbers("CCD_INTERIOR_ORIENTATION", 6).reshape(2, 3))
    if not affine.scale_of(to_pixels) > 1e-6:
        raise own.error("its $CCD_INTERIOR_ORIENTATION cannot be inverted; correct it")
    (a, b, _), (d, e, _) = to_pixels.tolist()
    if not (d == 0 and e < 0 < a and max(abs(b), abs(a + e)) < _UPRIGHT * a):
        from_pixels = affine.composed(affine.inverted(to_pixels), half)
        return _Lens(Camera("brown", values, estimate=estimate), affine.IDENTITY, from_pixels)
    width, height = (own.numbers(f"CCD_{side}", 1)[0] for side in ("COLUMNS", "ROWS"))
    column, row = affine.applied(to_pixels, centre).tolist()
    values |= {"x0": (width / 2 - column) / e, "y0": (row - height / 2) / e, "b1": -e / a - 1, "b2": -b / a}
    return _Lens(Camera("brown", values, width, height, -1 / e, estimate), to_pixels, half)


def _lenses(project: Entry, reading: Reading) -> dict[str, _Lens]:
    lenses = {}
    for section in project.all("CAMERA", "CAMERA_DEFINITION"):
        try:
            lenses[section.text("TYPE" if section.key == "CAMERA" else "ID")] = _lens(section, reading)
        except InputError as error:
            raise section.error(error.message, error.line) from None
    return lenses


def _photos(sections: list[Entry], cameras: list[str]) -> Photos:
    position, rotation = np.full((len(sections), 3), np.nan), np.full((len(sections), 3, 3), np.nan)
    for at, section in enumerate(sections):
        if section.text("CAMERA_ID") not in cameras:
            raise section.error(f"the camera {shown(section.text('CAMERA_ID'))} is not defined; add its $CAMERA")
        if section.all("EXT_ORI"):
            position[at], matrix = np.split(section.numbers("EXT_ORI", 12), [3])
            rotation[at] = foreign.rotation_of(matrix, section.all("EXT_ORI")[0].error).T
    names = foreign.file_names([one.text("PHOTO_FILE", "") or one.text("PHOTO_NUM") for one in sections])
    camera = np.array([cameras.index(one.text("CAMERA_ID")) for one in sections], np.int32)
    return Photos(names, camera, position, rotation)


def _lists_of_points(project: Entry, numbers: dict[str, int], reading: Reading) -> list[tuple[int, Entry]]:
    """Each with its photo. An .xpf file names its photo, or is named after it."""
    lists = [(at, one) for at, section in enumerate(project.all("PHOTO")) for one in section.all("PHOTO_POINTS")]
    for path in sorted(project.path.parent.glob("*.[xX][pP][fF]")):
        whole = parse(path, reading)
        for section in (whole, *whole.entries):
            if (name := section.text("PHOTO_NUM", whole.text("PHOTO_NUM", path.stem))) in numbers:
                lists += [(numbers[name], one) for one in section.all("PHOTO_POINTS")]
    return lists


def _measurements(lists: list[tuple[int, Entry]], lenses: list[_Lens]) -> tuple[Names, Observations]:
    """`lenses` has one for each photo. A file does not say its unit, but only millimetres count from the centre."""
    tables = [(at, entry.path, rows) for at, entry in lists if (rows := entry.rows(2))]
    signs = defaultdict[Path, list[bool]](list)
    for _, path, rows in tables:
        signs[path] += [xy.min() < 0 for _, _, xy, _ in rows]
    in_millimetres = {path for path, negative in signs.items() if np.mean(negative) > _NEGATIVE}
    photo, xy, numbering = [np.zeros(0, int)], [np.zeros((0, 2))], Numbering()
    for at, path, rows in tables:
        _, from_millimetres, from_pixels = lenses[at]
        to_ours = from_millimetres if from_pixels is None or path in in_millimetres else from_pixels
        photo.append(np.full(len(rows), at))
        xy.append(affine.applied(to_ours, np.array([own for _, _, own, _ in rows])))
    point = numbering.add(Names(name for *_, rows in tables for _, name, _, _ in rows))
    return numbering.names(), Observations(np.concatenate(photo), point, np.vstack(xy))


def _control(project: Entry, settings: Entry, crs: str | None, reading: Reading) -> Control:
    if not (rows := [row for section in project.all("CONTROL_POINTS") for row in section.rows(3)]):
        return Control()
    names, check = Names(row[1] for row in rows), np.array([row[3][:1] != [FULL_CONTROL] for row in rows])
    if check.any():
        reading.note(
            f"{project.path.name}: control whose type is not {FULL_CONTROL} serves only as a check: "
            f"{names.listing(check)}. To use it, give it with --control."
        )
    plan, height = (settings.numbers(f"STD_DEV_OBJECT{axis}_POINTS", 1, 0.0)[0] for axis in ("", "_Z"))
    sigma = np.array([plan, plan, height])
    if not (sigma > 0).all():
        sigma = assume_sigmas(project.path, "control", reading) / geodesy.sigma_unit(crs)
    return Control(names, np.array([row[2] for row in rows]), np.tile(sigma, (len(rows), 1)), check)


def _navigation(project: Entry, numbers: dict[str, int], crs: str | None, reading: Reading) -> Navigation:
    """The positions alone. The axes of the antenna's offset and of the attitudes are not described."""
    positions, photo = {}, None
    for entry in (entry for section in project.all("NAVIGATION") for entry in section.entries):
        own = replace(entry, entries=[entry])
        photo = numbers.get(own.text(entry.key)) if entry.key == "PHOTO_NUM" else photo
        if entry.key == "GPS" and photo is not None:
            positions[photo] = own.numbers("GPS", 3)
    if not positions or not reading.own_navigation:
        return Navigation()
    sigma = next((section.numbers("GPS_STD", 3, 0.0) for section in project.all("AAT")), np.zeros(3))
    if not (sigma > 0).all():
        sigma = assume_sigmas(project.path, "navigation", reading) / geodesy.sigma_unit(crs)
    reading.note(
        f"{project.path.name}: of its navigation data only the positions are read; see --lever-arm and --navigation."
    )
    position, none = np.array(list(positions.values())), np.full((len(positions), 3), np.nan)
    return Navigation(np.array(list(positions), np.int32), position, np.tile(sigma, (len(none), 1)), none, none.copy())


def read(path: Path, reading: Reading) -> Block:
    project = parse(path, reading)
    sections, lenses = project.all("PHOTO"), _lenses(project, reading)
    if not (sections and project.all("PROJECT")):
        raise InputError("it has no $PROJECT, or no $PHOTO; export the project again", path)
    settings, numbers = project.all("PROJECT")[0], {one.text("PHOTO_NUM"): at for at, one in enumerate(sections)}
    try:
        crs = stated_system(wkt) if (wkt := settings.text("COORDINATE_SYSTEM", "")) else None
    except InputError as error:
        raise settings.all("COORDINATE_SYSTEM")[0].error(error.message) from None
    photos = _photos(sections, list(lenses))
    of_photos = [lenses[section.text("CAMERA_ID")] for section in sections]
    names, rows = _measurements(_lists_of_points(project, numbers, reading), of_photos)
    cameras = {name: lens.camera for name, lens in lenses.items()}
    block = foreign.tracked_block(cameras, photos, Points(names), rows, path, reading)
    reading.numbered, in_pixels = False, np.array([lens.camera.from_corner for lens in of_photos])
    if in_pixels.any() and not in_pixels.all():
        sigma = np.where(in_pixels[block.observations.photo], 1.0, foreign.FILM_SIGMA)
        block = replace(block, observations=replace(block.observations, sigma=sigma))
    usual, unit = (1.0, "pixel") if in_pixels.all() else (foreign.FILM_SIGMA, "mm")
    if crs is None and reading.crs is None and settings.text("CURV_CORR_DEFAULT", "").casefold() == "on":
        reading.note(f"{path.name} corrects for the earth's curvature, but names no system; give that with --crs.")
    return replace(
        block,
        crs=crs,
        control=_control(project, settings, crs or reading.crs, reading),
        navigation=_navigation(project, numbers, crs or reading.crs, reading),
        sigma_image=foreign.assumed_sigma(path, usual, unit, reading),
        refraction=settings.text("REFRACT_CORR_DEFAULT", "").casefold() == "on",
    )
