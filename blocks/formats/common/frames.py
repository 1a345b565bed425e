"""Start values between a map system and metres east, north and up at one place, which formats without a map use."""

from dataclasses import replace

import numpy as np

from blocks import geodesy
from blocks.block import Block
from blocks.formats.common.systems import WGS84, WGS84_ELLIPSOIDAL, utm_zone
from blocks.rotations import nearest_rotation

_EARTH_CENTRED = "EPSG:4978"


def from_local(block: Block, crs: str, origin: np.ndarray) -> Block:
    """The block in `crs`, from the level frame at `origin`, which is a place in that system."""
    frame, photos, points = geodesy.frame_for(crs, origin, block.geoid), block.photos, block.points
    rotation = frame.level(np.nan_to_num(photos.position)).swapaxes(1, 2) @ photos.rotation
    photos = replace(photos, position=frame.from_local(photos.position), rotation=rotation)
    if points.position is not None:
        points = replace(points, position=frame.from_local(points.position))
    return replace(block, photos=photos, points=points, crs=crs)


def to_local(block: Block, origin: np.ndarray) -> Block:
    """The reverse, for photos and points alone."""
    frame, photos, points = geodesy.frame_for(block.crs, origin, block.geoid), block.photos, block.points
    position = frame.to_local(photos.position)
    photos = replace(photos, position=position, rotation=frame.level(np.nan_to_num(position)) @ photos.rotation)
    if points.position is not None:
        points = replace(points, position=frame.to_local(points.position))
    return replace(block, photos=photos, points=points, crs=None)


def level_frame(origin: np.ndarray) -> tuple[str, geodesy.Frame]:
    """The UTM zone of a longitude, latitude and height in WGS 84, and the level frame there."""
    zone = utm_zone(WGS84, origin[None])
    return zone, geodesy.frame_for(zone, geodesy.convert(origin[None], WGS84, zone)[0])


def from_the_earths_centre(block: Block) -> tuple[Block, np.ndarray]:
    """Earth-centred poses in the level frame at their middle; and its longitude, latitude and height."""
    photos = block.photos
    middle = np.nanmedian(photos.position, axis=0)
    origin = geodesy.convert(middle[None], _EARTH_CENTRED, WGS84_ELLIPSOIDAL)[0]
    frame = geodesy.frame_for(_EARTH_CENTRED, middle)
    rotation = nearest_rotation(frame.jacobian(np.zeros((1, 3)))).mT @ photos.rotation
    return replace(block, photos=replace(photos, position=frame.to_local(photos.position), rotation=rotation)), origin
