"""The tables of a COLMAP database. It is an SQLite file, so reading it needs no COLMAP."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.projects.colmap.model import CAMERAS, to_camera

PAIR_BASE = 2**31 - 1
"""A pair's id is this times the smaller image id, plus the larger."""
_UNUSABLE = "(1, 7)"
"""The two-view configurations DEGENERATE and WATERMARK."""
WGS84_PRIOR = 0
"""A pose prior's coordinate system, if it is latitude, longitude and altitude."""
_CAMERA_SENSOR = 0


class Image(NamedTuple):
    id: int
    name: str
    camera: int


class Prior(NamedTuple):
    position: np.ndarray
    covariance: np.ndarray
    system: int


def address_of(path: PurePath) -> str:
    """SQLite takes no host, so the server of a network share goes into the path."""
    return re.sub("^file://(?!/)", "file:////", path.as_uri())


@contextmanager
def opened(path: Path) -> Iterator[sqlite3.Connection]:
    """For reading. SQLite would leave two files beside the database, unless it is told that nothing is writing."""
    log = path.with_name(path.name + "-wal")
    mode = "mode=ro" if log.is_file() and log.stat().st_size else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{address_of(path.resolve())}?{mode}", uri=True)) as database:
            yield database
    except sqlite3.Error as error:
        raise InputError(f"it is no sound COLMAP database ({error}); check that the file is whole", path) from None


def _array(blob: object, dtype: str, shape: tuple[int, ...], what: str) -> np.ndarray:
    try:
        return np.frombuffer(blob or b"", dtype).reshape(shape)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        raise InputError(f"{what} do not have their stated size; check that the file is whole") from None


def images(database: sqlite3.Connection) -> list[Image]:
    rows = database.execute("SELECT image_id, name, camera_id FROM images ORDER BY name")
    return [Image(number, str(name), camera) for number, name, camera in rows]


def camera(database: sqlite3.Connection, number: int) -> tuple[Camera, bool]:
    """With whether its focal length is known, and not just COLMAP's guess."""
    query = "SELECT model, width, height, params, prior_focal_length FROM cameras WHERE camera_id = ?"
    if (row := database.execute(query, (number,)).fetchone()) is None:
        raise InputError(f"camera {number} is missing; check that the file is whole")
    model, width, height, blob, known = row
    name = next((name for name, entry in CAMERAS.items() if entry[0] == model), f"number {model}")
    values = _array(blob, "<f8", (-1,), f"the parameters of camera {number}")
    return to_camera(name, width, height, values.tolist()), bool(known)


def keypoints(database: sqlite3.Connection, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The pixels (n, 2) from the top left corner, and the scales, which are NaN if the features have none.

    A row is x and y, followed by nothing, by scale and orientation, or by an affine shape a11, a12, a21, a22.
    """
    row = database.execute("SELECT rows, cols, data FROM keypoints WHERE image_id = ?", (image.id,)).fetchone()
    if row is None or not row[0]:
        return np.zeros((0, 2), np.float32), np.zeros(0, np.float32)
    table = _array(row[2], "<f4", row[:2], f"the keypoints of {image.name}")
    if table.shape[1] not in (2, 4, 6) or not np.isfinite(table[:, :2]).all():
        raise InputError(f"the keypoints of {image.name} are not in COLMAP's layout; extract the features again")
    if table.shape[1] == 6:
        scale = (np.hypot(table[:, 2], table[:, 4]) + np.hypot(table[:, 3], table[:, 5])) / 2
    else:
        scale = table[:, 2] if table.shape[1] == 4 else np.full(len(table), np.nan, np.float32)
    return table[:, :2], np.where((scale > 0) & np.isfinite(scale), scale, np.nan)


def verified_matches(database: sqlite3.Connection) -> Iterator[tuple[int, int, np.ndarray]]:
    """The ids of two images, and the numbers (n, 2) of their matched keypoints. The pair with most comes first."""
    pairs = f"SELECT pair_id FROM two_view_geometries WHERE rows > 0 AND config NOT IN {_UNUSABLE}"
    for (pair,) in database.execute(f"{pairs} ORDER BY rows DESC, pair_id").fetchall():
        query = "SELECT rows, data FROM two_view_geometries WHERE pair_id = ?"
        rows, blob = database.execute(query, (pair,)).fetchone()
        first, second = divmod(pair, PAIR_BASE)
        yield first, second, _array(blob, "<u4", (rows, 2), f"the matches of images {first} and {second}")


def priors(database: sqlite3.Connection) -> dict[int, Prior]:
    """The positions that COLMAP took from the photos' tags, by image id. Their place has changed twice."""
    columns = {row[1] for row in database.execute("PRAGMA table_info(pose_priors)")}
    if not columns:
        return _priors_among_the_images(database)
    covariance = "position_covariance" if "position_covariance" in columns else "NULL"
    image, of_cameras = "image_id", ""
    if "corr_data_id" in columns:
        image, of_cameras = "corr_data_id", f"WHERE corr_sensor_type = {_CAMERA_SENSOR}"
    found = {}
    query = f"SELECT {image}, position, {covariance}, coordinate_system FROM pose_priors {of_cameras}"
    for number, position, matrix, system in database.execute(query):
        what = f"the prior values of image {number}"
        if position and np.isfinite(xyz := _array(position, "<f8", (3,), what)).all():
            found[number] = Prior(xyz, _array(matrix, "<f8", (3, 3), what) if matrix else _unknown(), system)
    return found


def _unknown() -> np.ndarray:
    return np.full((3, 3), np.nan)


def _priors_among_the_images(database: sqlite3.Connection) -> dict[int, Prior]:
    """Up to COLMAP 3.9, which names no system. It wrote degrees, and its users whatever they liked."""
    if "prior_tx" not in {row[1] for row in database.execute("PRAGMA table_info(images)")}:
        return {}
    rows = database.execute("SELECT image_id, prior_tx, prior_ty, prior_tz FROM images").fetchall()
    places = {row[0]: np.array(row[1:]) for row in rows if all(isinstance(v, float) for v in row[1:]) and any(row[1:])}
    plan = np.array([place[:2] for place in places.values()]).reshape(-1, 2)
    in_degrees = len(plan) > 0 and (np.abs(plan) <= (90, 180)).all() and np.ptp(plan, axis=0).max() < 1
    return {number: Prior(place, _unknown(), WGS84_PRIOR if in_degrees else -1) for number, place in places.items()}
