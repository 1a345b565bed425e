"""The layers of a block for a GIS: photos, footprints, points and blunders, in the block's own system."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from blocks import geodesy
from blocks.block import Block
from blocks.formats.common import export
from blocks.formats.common.columns import XYZ, sigmas
from blocks.formats.common.fields import named, opk_columns
from blocks.measurements import count_rays
from blocks.names import Names


@dataclass(frozen=True, eq=False)
class Layer:
    kind: str
    """"Point" or "Polygon"."""
    places: np.ndarray
    """(n, 3) for points, and (n, 1, corners, 3) for polygons of one closed ring."""
    properties: pa.Table


def _layer(kind: str, places: np.ndarray, properties: dict[str, Any]) -> Layer:
    return Layer(
        kind, places, pa.table({name: pa.array(values, from_pandas=True) for name, values in properties.items()})
    )


def _footprints(block: Block, lost: list[str]) -> Layer:
    """The image's corners on a level plane at the mean height of the photo's points."""
    photos, cameras = block.photos, list(block.cameras.values())
    frame = geodesy.frame_for(block.crs, photos.position.mean(axis=0), block.geoid)
    centres, points = frame.to_local(photos.position), frame.to_local(export.positions(block))
    level, depth, count = frame.level(centres), np.zeros(len(photos)), np.zeros(len(photos))
    low, high = np.full((len(cameras), 2), np.inf), np.full((len(cameras), 2), -np.inf)
    for _, rows in block.observations.batches():
        below = np.einsum("ni,ni->n", points[rows.point] - centres[rows.photo], level[rows.photo, :, 2])
        depth += np.bincount(rows.photo, below, len(photos))
        count += np.bincount(rows.photo, minlength=len(photos))
        np.minimum.at(low, photos.camera[rows.photo], rows.xy)
        np.maximum.at(high, photos.camera[rows.photo], rows.xy)
    corners = np.empty((len(cameras), 5, 3))
    for number, camera in enumerate(cameras):
        left, top, right, bottom = camera.frame or (*low[number], *high[number])
        ring = np.array([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)])
        corners[number] = camera.directions(ring[::-1] if camera.from_corner else ring)  # anticlockwise from above
    rays = corners[photos.camera] @ photos.rotation.swapaxes(1, 2)
    with np.errstate(all="ignore"):
        reach = (depth / count)[:, None] / rays[:, :, 2]
    drawn = ((reach > 0) & (rays[:, :, 2] < -0.02)).all(axis=1)
    if not drawn.all():
        lost.append(f"Photos that see the horizon or no point have no footprint: {photos.names.listing(~drawn)}.")
    ground = centres[drawn, None] + (reach[drawn, :, None] * rays[drawn]) @ level[drawn].swapaxes(1, 2)
    rings = frame.from_local(ground.reshape(-1, 3))
    return _layer("Polygon", rings.reshape(-1, 1, 5, 3), {"photo": photos.names.take(drawn).arrow})


def _points(block: Block, sigma: np.ndarray | None) -> Layer:
    position, surveyed = export.positions(block), block.points.names.find(block.control.names)
    role = np.zeros(len(block.points), np.int8)
    role[surveyed[surveyed >= 0]] = 1 + block.control.check[surveyed >= 0]
    table = {"point": block.points.names.arrow, "role": Names(["tie", "control", "check"]).take(role).arrow}
    table |= named(XYZ, position) | ({} if sigma is None else named(sigmas(XYZ), sigma))
    return _layer("Point", position, table | {"rays": count_rays(block.observations, len(block.points))})


def _blunders(block: Block, blunders: Any) -> Layer:
    """Each at its point, or else at its photo."""
    table = pa.table(blunders)
    place = np.full((len(table), 3), np.nan)
    for column, names, position in (
        ("photo", block.photos.names, block.photos.position),
        ("point", block.points.names, export.positions(block)),
    ):
        if column in table.column_names:
            found = names.find(Names(table[column].cast(pa.string()).fill_null("")))
            place[found >= 0] = position[found[found >= 0]]
    columns = {name: table[name].to_pylist() for name in table.column_names}
    return _layer("Point", place, columns) if len(table) else Layer("Point", place, table)


def layers_of(block: Block, sigma: np.ndarray | None, blunders: Any, lost: list[str]) -> tuple[Block, dict[str, Layer]]:
    """The block as far as it has positions, and its layers by name. `sigma` (n, 3) is that of the points."""
    block, sigma = export.oriented_with_sigmas(block, sigma, lost)
    photos = block.photos
    table = {"photo": photos.names.arrow, "camera": Names(block.cameras).take(photos.camera).arrow}
    table |= named(XYZ, photos.position) | opk_columns(block, block.angles)
    layers = {
        "photos": _layer("Point", photos.position, table),
        "footprints": _footprints(block, lost),
        "points": _points(block, sigma),
    }
    if blunders is not None:
        layers["blunders"] = _blunders(block, blunders)
    return block, layers
