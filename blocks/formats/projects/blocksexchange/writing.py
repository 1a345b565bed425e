"""A block as BlocksExchange XML, version 2.1."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from blocks import geodesy
from blocks.block import Block
from blocks.cameras import MODELS, Camera
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.formats.projects import record
from blocks.reading import shown
from blocks.rotations import FLIP

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _tags(**values: Any) -> str:
    """An element for each value that is given. A dict holds the elements within."""
    parts = []
    for tag, value in values.items():
        if isinstance(value, str) and _FORBIDDEN.search(value):
            raise InputError(f"the name {shown(value)} has a control character, which XML forbids; rename it")
        if value is not None and value == value:
            parts.append(f"<{tag}>{_tags(**value) if isinstance(value, dict) else escape(str(value))}</{tag}>")
    return "".join(parts)


def _xyz(position: np.ndarray) -> dict[str, float] | None:
    return None if np.isnan(position).all() else dict(zip("xyz", position.tolist(), strict=True))


def _lens(name: str, camera: Camera) -> str:
    own = {key: float(value) for key, value in camera.parameters.items()}
    if MODELS[camera.model] != "opencv" or any(own.get(key) for key in ("k4", "k5", "k6")):
        raise InputError(
            f"BlocksExchange has no form for the {camera.model} camera {shown(name)}; write COLMAP instead"
        )
    f = float(camera.values[0])
    distortion = {"K1": "k1", "K2": "k2", "K3": "k3", "P1": "p2", "P2": "p1"}
    return _tags(
        Name=name,
        ImageDimensions={"Width": int(camera.width or 0), "Height": int(camera.height or 0)},
        CameraModelType="Perspective",
        FocalLengthPixels=f,
        CameraOrientation="XRightYDown",
        PrincipalPoint={"x": own["cx"] - 0.5, "y": own["cy"] - 0.5},
        Distortion={tag: own.get(key, 0.0) for tag, key in distortion.items()},
        AspectRatio=own.get("fy", f) / f,
        Skew=0,
    )


def _photogroups(block: Block) -> Iterator[str]:
    photos, navigated = block.photos, np.full((len(block.photos), 3), np.nan)
    complete = ~np.isnan(block.navigation.position).any(axis=1)
    navigated[block.navigation.photo[complete]] = block.navigation.position[complete]
    members = export.groups(photos.camera, len(block.cameras))
    for (name, camera), own in zip(block.cameras.items(), members, strict=True):
        yield "<Photogroup>" + _lens(name, camera)
        for number in own.tolist():
            matrix = FLIP @ photos.rotation[number].T
            rotation = {f"M_{i}{j}": float(matrix[i, j]) for i in range(3) for j in range(3)}
            pose: dict[str, Any] = {
                "Rotation": None if np.isnan(matrix).any() else rotation,
                "Center": _xyz(photos.position[number]),
            }
            whole = None not in pose.values()
            if (antenna := _xyz(navigated[number])) is not None:
                pose["Metadata"] = {"Center": antenna}
            yield _tags(Photo={"Id": number, "ImagePath": photos.names[number], "Component": int(whole), "Pose": pose})
        yield "</Photogroup>"


def _measurements(block: Block, rows: np.ndarray) -> str:
    pairs = zip(block.observations.photo[rows].tolist(), (block.observations.xy[rows] - 0.5).tolist(), strict=True)
    return "".join(f"<Measurement><PhotoId>{p}</PhotoId><x>{x}</x><y>{y}</y></Measurement>" for p, (x, y) in pairs)


def _control(block: Block, tracks: list[np.ndarray], lost: list[str]) -> Iterator[str]:
    control, point = block.control, block.points.names.find(block.control.names)
    if (control.sigma[:, 0] != control.sigma[:, 1])[~np.isnan(control.position[:, 0]) & ~control.check].any():
        lost.append("BlocksExchange has one horizontal accuracy, so each control point got the greater of its two.")
    position, start = control.position.copy(), export.positions(block)
    if (halved := np.isnan(position[:, 0]) != np.isnan(position[:, 1])).any():
        lost.append(f"BlocksExchange cannot hold X without Y, so it was left out for {control.names.listing(halved)}.")
        position[halved, :2] = np.nan
    for row in np.flatnonzero(~np.isnan(position).all(axis=1)):
        category = "Vertical" if np.isnan(position[row, 0]) else "Horizontal" if np.isnan(position[row, 2]) else "Full"
        own = _tags(
            Name=control.names[row],
            Category=category,
            Position=_xyz(position[row]),
            EstimatedPosition=_xyz(start[point[row]]) if point[row] >= 0 else None,
            CheckPoint="true" if control.check[row] else "false",
            HorizontalAccuracy=float(control.sigma[row, :2].max()),
            VerticalAccuracy=float(control.sigma[row, 2]),
        )
        yield f"<ControlPoint>{own}{_measurements(block, tracks[point[row]]) if point[row] >= 0 else ''}</ControlPoint>"
        if point[row] >= 0:
            tracks[point[row]] = np.zeros(0, int)  # it is not written again as a tie point


def _document(given: Block, block: Block, lost: list[str]) -> Iterator[str]:
    with_control = given.control.correlation is not None  # otherwise the format holds it
    kept = json.dumps(record.make(given, block, list(block.cameras), with_control)).replace(">", "\\u003e")
    yield f'<?xml version="1.0" encoding="utf-8"?>\n<BlocksExchange version="2.1">\n<?aerobundle {kept}?>'
    crs = given.crs
    if crs is not None:
        yield _tags(SpatialReferenceSystems={"SRS": {"Id": 0, "Name": export.system_name(crs), "Definition": crs}})
    yield "<Block>" + _tags(Name="aerobundle", SRSId=None if block.crs is None else 0) + "\n<Photogroups>"
    yield from _photogroups(block)
    yield "</Photogroups>\n<ControlPoints>" + _tags(SRSId=None if crs is None else 0)
    tracks = export.groups(block.observations.point, len(block.points))
    yield from _control(block, tracks, lost)
    yield "</ControlPoints>\n<TiePoints>"
    for name, position, rows in zip(block.points.names, export.positions(block), tracks, strict=True):
        if len(rows):
            yield f"<TiePoint>{_tags(Name=name, Position=_xyz(position))}{_measurements(block, rows)}</TiePoint>"
    yield "</TiePoints>\n</Block>\n</BlocksExchange>"


def write(block: Block, path: Path) -> list[str]:
    lost = export.losses(block, "BlocksExchange", "names", "control", "navigation", kept_in="a processing instruction")
    given = block = geodesy.to_block_system(replace(block, notes=())) if block.crs is not None else block
    lost += block.notes if block.crs is not None else ()
    if export.unplaced(block):  # the control keeps its system, and the rest stays local
        block = export.oriented_photos(block, lost)
    block = export.with_cameras(block, "corner", lost)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in _document(given, block, lost))
    return lost
