"""Reading a block in any format, with its side files."""

import codecs
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pyarrow as pa

from blocks import limits
from blocks.block import Block, Navigation
from blocks.camera_settings import with_camera_settings
from blocks.errors import InputError
from blocks.formats.common.systems import known_system, stated_system
from blocks.formats.recognise import recognise
from blocks.formats.sides import heights, merging
from blocks.formats.sides.assumed import with_chosen_sigmas
from blocks.measurements import Gatherer, open_spill
from blocks.names import Names
from blocks.navigation_settings import Stretches, Triple, with_navigation_settings
from blocks.reading import Reading, choices, shown
from blocks.validate import validate

File = str | PathLike[str]
Sigmas = float | Sequence[float]
_OWN_FORMATS = ("folder", "hdf5")
_PER_PARAMETER = 50  # measurements
_FEWEST_TIE_POINTS = 30  # with fewer in a photo, start values are not found reliably


@runtime_checkable
class StandIn(Protocol):
    """Takes the place of a path whose block has no measurements yet, so that its side files can be read."""

    def __fspath__(self) -> str: ...

    def block(self, reading: Reading) -> Block: ...


def read(
    path: File,
    control: File | Sequence[File] | None = None,
    navigation: File | Sequence[File] | None = None,
    spill: File | None = None,
    *,
    distances: File | Sequence[File] | None = None,
    marks: File | Sequence[File] | None = None,
    control_columns: str | Sequence[str] | None = None,
    navigation_columns: str | Sequence[str] | None = None,
    marks_columns: str | Sequence[str] | None = None,
    control_crs: str | None = None,
    navigation_crs: str | None = None,
    orientation: File | None = None,
    camera: File | None = None,
    crs: str | None = None,
    estimate: str | Sequence[str] | None = None,
    sigma_image: float | None = None,
    sigma_control: Sigmas | None = None,
    sigma_navigation: Sigmas | None = None,
    sigma_attitude: Sigmas | None = None,
    encoding: str | None = None,
    tie_points: int | None = None,
    shift: str | None = None,
    drift: str | None = None,
    lever_arm: Triple | None = None,
    boresight: Triple | None = None,
    lag: float | str | None = None,
    stretches: Stretches | None = None,
    readout: float | str | None = None,
    affinity: str | None = None,
    refraction: bool | None = None,
    geoid: File | None = None,
    ellipsoidal: str | Sequence[str] | None = None,
    site_calibration: bool | None = None,
) -> Block:
    """Read a block in any known format. What had to be assumed or left out is in its `notes`.

    The options add side files to the block, or change its settings:

        control, navigation   files that add control points or navigation data, or a folder of photos for their tags;
                              the word "none" among the navigation files leaves out the input's own
        spill                 an HDF5 scratch file to hold the measurements, for a block larger than memory
        distances             tables that add distances, scale bars or height differences
        marks                 files that add image measurements of control points
        control_columns, navigation_columns, marks_columns
                              the names of a table's columns in their order, as in "point,Y,X,Z"
        control_crs, navigation_crs
                              the system of such side files, in place of what they state
        orientation           a table of start values for the photos
        camera                the camera file for BINGO or IGN measurements
        crs                   the block's system, where its files state none
        estimate              the camera parameters to calibrate, in place of the format's choice; or () or "none"
        sigma_image           the sigma of measurements that have none of their own
        sigma_control, sigma_navigation
                              one sigma, or horizontal and vertical, in metres, for side files that give none
        sigma_attitude        likewise for the tilts and the heading, in degrees
        encoding              the code page of text that is not Unicode
        tie_points            the most measurements that a photo keeps of a COLMAP database's matches; 0 for all
        shift                 an unknown offset of the positions: "none", "block", "strip" or "flight"
        drift                 an unknown offset per unit of time: "none" or "strip"
        lever_arm, boresight  three numbers, which are held; or "estimate", "flight" or "none"
        lag, readout          seconds, which are held; or "estimate", or "none"
        stretches             runs of photos with a shift of their own, each as two names or as "FIRST..LAST"
        affinity              "estimate" also calibrates b1 and b2, in the cameras that have them
        refraction            whether the rays are corrected for the atmosphere's refraction
        geoid                 the grid file of the geoid from which the block's heights count
        ellipsoidal           "control", "navigation" or both: the tables whose heights are to be taken to that geoid
        site_calibration      whether the control is on a site grid, to which the positions are to be tied
    """
    sigmas = {"control": sigma_control, "navigation": sigma_navigation, "attitude": sigma_attitude}
    given: dict[str, Any] = {f"sigma_{name}": sigma_pair(name, one) for name, one in sigmas.items() if one is not None}
    navigation_files = [file for file in _listed(navigation) if str(file).casefold() != "none"]
    orders = {"control": control_columns, "navigation": navigation_columns, "marks": marks_columns}
    systems = {"control": control_crs, "navigation": navigation_crs}
    reading = Reading(
        encoding=_code_page(encoding),
        spill=None if spill is None else Path(spill),
        control=_paths(control),
        navigation=_paths(navigation_files),
        own_navigation=len(navigation_files) == len(_listed(navigation)),
        distances=_paths(distances),
        marks=_paths(marks),
        columns={kind: _column_names(names) for kind, names in orders.items() if names is not None},
        systems={kind: _table_system(kind, text) for kind, text in systems.items() if text is not None},
        crs=crs,
        orientation=None if orientation is None else Path(orientation),
        camera=None if camera is None else Path(camera),
        given=frozenset(name for name, value in sigmas.items() if value is not None),
        sigma_image=None if sigma_image is None else sigma_pair("image", sigma_image)[0],
        tie_points=_tie_points(tie_points),
        geoid=None if geoid is None else Path(geoid),
        ellipsoidal=_ellipsoidal(ellipsoidal, geoid),
        site_calibration=site_calibration,
        **given,
    )
    if crs is not None:
        known_system(crs)
    try:
        block = _recognised(path, reading)
        for side in reading.systems:
            if not getattr(reading, side):
                raise InputError(f"--{side}-crs is for side files, and there is none; add --{side}, or leave it out")
        block = _held_if_weak(block, reading) if reading.calibrating and estimate is None else block
        block = with_chosen_sigmas(block, reading)
        if not reading.own_navigation:  # how the antenna is mounted holds for other files too
            block = replace(block, navigation=block.navigation.without_rows() if navigation_files else Navigation())
        if geoid is not None:
            block = replace(block, geoid=str(Path(geoid).resolve()))
        block = merging.complete(with_camera_settings(block, estimate=estimate), crs, reading)
    except OSError as error:
        raise InputError(
            f"{error.strerror or error}; check the path, the rights and the free space", error.filename or path
        ) from None
    block = with_navigation_settings(
        block, shift=shift, drift=drift, lever_arm=lever_arm, boresight=boresight, lag=lag, stretches=stretches
    )
    block = with_navigation_settings(block, site_calibration=reading.site_calibration)
    block = block if refraction is None else replace(block, refraction=bool(refraction))
    block = with_camera_settings(block, readout=readout, affinity=affinity)
    if reading.calibrating and estimate is None and (free := _estimated(block)):
        reading.assume(f"The cameras' {free} are estimated, since the format does not say; choose with --estimate.")
    pa.default_memory_pool().release_unused()
    return replace(_spilled(block, reading), notes=tuple(reading.notes), sources=tuple(reading.sources))


def _recognised(path: File, reading: Reading) -> Block:
    if isinstance(path, StandIn):
        reading.source(Path(path))
        return path.block(reading)
    kind, found = recognise(Path(path))
    if reading.camera is not None and kind != "loose":
        raise InputError("it has cameras of its own; leave --camera out, or convert it and edit block.toml", path)
    if kind == "photos":
        raise InputError("it holds photos, which have no tie points yet; run aerobundle match on it first", path)
    if reading.tie_points is not None and kind != "database":
        raise InputError("its tie points are made already; leave --tie-points out", path)
    return _read(kind, found, reading)


def _read(kind: str, path: Path, reading: Reading) -> Block:
    room = "own" if kind in _OWN_FORMATS else "projects"
    try:
        block = import_module(f"blocks.formats.{room}.{kind}").read(path, reading)
        if kind not in _OWN_FORMATS:  # their readers have made every check
            validate(block)
    except InputError as error:
        raise InputError(error.message, error.file or path, error.line) from None
    return block


def _listed(files: File | Sequence[File] | None) -> list[File]:
    return [files] if isinstance(files, str | PathLike) else list(files or ())


def _paths(files: File | Sequence[File] | None) -> tuple[Path, ...]:
    return tuple(map(Path, _listed(files)))


def _column_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(name.strip() for name in (names.split(",") if isinstance(names, str) else names))


def _ellipsoidal(tables: str | Sequence[str] | None, geoid: File | None) -> frozenset[str]:
    names = frozenset(name.casefold() for name in _column_names(tables or ()))
    for name in names - set(heights.TABLES):
        raise InputError(f"--ellipsoidal cannot name {shown(name)}; {choices(name, heights.TABLES)}")
    if names and geoid is None:
        raise InputError("--ellipsoidal needs a geoid to take the heights to; name its grid with --geoid")
    return names


def _table_system(kind: str, text: str) -> str:
    crs = stated_system(text)
    if crs is None:
        raise InputError(f"--{kind}-crs names a local frame; leave it out, since that needs no name")
    return crs


def sigma_pair(name: str, value: Any) -> tuple[float, float]:
    try:
        pair = np.broadcast_to(np.array(value.split(",") if isinstance(value, str) else value, float), 2)
        if ((pair >= (0 if name == "control" else 1 / limits.MAGNITUDE)) & (pair <= limits.MAGNITUDE)).all():
            return float(pair[0]), float(pair[1])
    except (TypeError, ValueError):
        pass
    raise InputError(f"the {name} sigma is {shown(value)}; give a number above 0{', or two' * (name != 'image')}")


def _tie_points(most: int | None) -> int | None:
    if most is not None and not (isinstance(most, int | np.integer) and (most == 0 or most >= _FEWEST_TIE_POINTS)):
        raise InputError(f"--tie-points is {shown(most)}; give {_FEWEST_TIE_POINTS} or more, or 0 for all")
    return most


def _code_page(encoding: str | None) -> str | None:
    try:
        if encoding is not None and b"0,\n".decode(encoding, "replace") != "0,\n":
            return None  # UTF-16 and UTF-32 are found by themselves
        return encoding and codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"the encoding {shown(encoding)} is unknown; give a code page such as cp1252") from None


def _estimated(block: Block) -> str:
    return ", ".join(dict.fromkeys(name for camera in block.cameras.values() for name in camera.estimate))


def _held_if_weak(block: Block, reading: Reading) -> Block:
    """A camera with few measurements is better held at another program's values than calibrated. One that has a prior
    on all that it estimates needs no such care.
    """
    counts = np.bincount(block.photos.camera[block.observations.photo], minlength=len(block.cameras))
    weak = counts < [_PER_PARAMETER * len(camera.estimate) for camera in block.cameras.values()]
    weak &= [not camera.sigmas.keys() >= set(camera.estimate) for camera in block.cameras.values()]
    if weak.any():
        listing = Names(block.cameras).listing(weak)
        reading.note(f"Cameras with too few measurements to be calibrated are held: {listing}; see --estimate.")
    pairs = zip(block.cameras.items(), weak, strict=True)
    return replace(block, cameras={name: c.estimating(()) if held else c for (name, c), held in pairs})


def _spilled(block: Block, reading: Reading) -> Block:
    """Foreign formats are read whole. Their measurements go to the scratch file afterwards."""
    if reading.spill is None or not isinstance(block.observations.photo, np.ndarray):
        return block
    gatherer = Gatherer(block.observations.columns(), open_spill(reading.spill), len(block.observations))
    for _, rows in block.observations.batches():
        gatherer.add(rows)
    return replace(block, observations=gatherer.finish())
