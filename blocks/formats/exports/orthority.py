"""Orthority's interior and exterior parameters, from which it makes orthophotos.

Orthority takes the map's coordinates as Cartesian, so each flying height is multiplied by the map's scale.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.formats.common.systems import is_projected
from blocks.formats.exports import images
from blocks.geodesy.definitions import split_epoch
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.systems import system

INTERIOR = "int_param.yaml"
EXTERIOR = "ext_param.geojson"


def _number(value: float) -> str:
    """YAML 1.1 takes 1e-05 for text."""
    return np.format_float_positional(value, trim="0")


def _interior(name: str, camera: Camera) -> str:
    """With a sensor as large as the image is in pixels, the focal lengths are in pixels too."""
    values = images.opencv_values(camera)
    size = list(images.size_of(camera))
    focal = [values.pop("fx"), values.pop("fy")]
    values["cx"], values["cy"] = images.centred_principal_point(camera)
    lines = [
        f"type: {'fisheye' if images.is_fisheye(camera) else 'opencv'}",
        f"im_size: {size}",
        f"sensor_size: {size}",
        f"focal_len: [{', '.join(map(_number, focal))}]",
        *(f"{key}: {_number(value)}" for key, value in values.items()),
    ]
    return "\n    ".join([f"{json.dumps(name, ensure_ascii=False)}:", *lines]) + "\n"


def _exterior(block: Block, crs: str, lost: list[str]) -> dict[str, Any]:
    """The angles are radians. The geometry only shows the photos on a map."""
    centres = export.centres_for_a_plotter(block, "Orthority", lost)
    places = np.column_stack([longitude_latitude(system(crs), centres), centres[:, 2]])
    cameras = list(block.cameras)
    names = [name.replace("\\", "/").rpartition("/")[2] for name in block.photos.names]
    if len(set(names)) < len(names):
        raise InputError("Orthority knows a photo by its file's name alone, and two folders hold one name; rename them")
    columns = (centres.tolist(), rotations.to_opk(block.photos.rotation).tolist(), places.tolist())
    features = [
        {
            "type": "Feature",
            "properties": {"filename": name, "camera": cameras[camera], "xyz": xyz, "opk": opk},
            "geometry": {"type": "Point", "coordinates": place},
        }
        for name, camera, xyz, opk, place in zip(names, block.photos.camera, *columns, strict=True)
    ]
    return {"type": "FeatureCollection", "world_crs": split_epoch(crs)[0], "features": features}


def _free_name(name: str, block: Block) -> str:
    if name == "camera":
        while name in block.cameras:
            name += "_"
    return name


def write(block: Block, folder: Path) -> list[str]:
    lost = ["Orthority's files hold the cameras and the photos alone."]
    block = export.oriented_photos(block, lost)
    if not is_projected(block.crs):
        raise InputError("Orthority needs a projected system; adjust the block in one (see --crs), then use --adjusted")
    export.refuse_mixed_units(block, "Orthority")
    if block.refraction:
        lost.append("Orthority makes no correction for refraction.")
    block = images.with_pixel_cameras(block, lost)
    # Orthority takes a file with the key `camera` for one of an older layout.
    block = replace(block, cameras={_free_name(name, block): camera for name, camera in block.cameras.items()})
    (folder / INTERIOR).write_text("".join(_interior(*item) for item in block.cameras.items()), "utf-8")
    (folder / EXTERIOR).write_text(json.dumps(_exterior(block, str(block.crs), lost), indent=1) + "\n", "utf-8")
    return lost
