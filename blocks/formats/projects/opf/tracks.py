"""The tie points, in OPF's extension of glTF. Each has a range of matches: 40 bits of offset, and 24 of count."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from blocks.block import Observations
from blocks.formats.common.archives import within
from blocks.formats.common.export import numbers_within
from blocks.formats.common.json_files import read_json, shaped
from blocks.reading import Reading

GLTF, BUFFER = "tracks.gltf", "tracks.bin"
_MATCHES, _UNLIT = "OPF_mesh_primitive_matches", "KHR_materials_unlit"
_COMPONENTS = {5121: "<u1", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_TYPES = ("SCALAR", "VEC2", "VEC3", "VEC4")
_OFFSET_BITS = 40
_Z_UP_TO_Y_UP = [1, 0, 0, 0, 0, 0, -1, 0, 0, 1, 0, 0, 0, 0, 0, 1]
_ARRAY_BUFFER = 34962


def read_tracks(path: Path, folder: Path, photos: dict[int, int], reading: Reading) -> Observations:
    """`photos` has the place of each camera's id. The points are numbered in their order."""
    gltf = read_json(path, reading)

    def column(number: int, width: int) -> np.ndarray:
        accessor = gltf["accessors"][number]
        view = gltf["bufferViews"][accessor["bufferView"]]
        file = within(folder, path.parent, unquote(gltf["buffers"][view["buffer"]]["uri"]), path)
        reading.source(file)
        kind = np.dtype(_COMPONENTS[accessor["componentType"]])
        start, count = view.get("byteOffset", 0), accessor["count"] * width
        is_within = 0 <= start <= start + count * kind.itemsize <= file.stat().st_size
        if accessor["type"] != _TYPES[width - 1] or not is_within:
            raise ValueError(f"{file.name} does not hold accessor {number}")
        return np.fromfile(file, kind, count, offset=start).reshape(-1, width)

    pieces, points = [], 0
    with shaped(path, "OPF's tie points"), np.errstate(invalid="ignore"):
        for mesh in gltf["meshes"]:
            matches = mesh["primitives"][0]["extensions"][_MATCHES]
            packed = column(matches["pointIndexRanges"], 2).astype("<u4").view("<u8")[:, 0]
            first, count = (packed % 2**_OFFSET_BITS).astype(np.int64), (packed // 2**_OFFSET_BITS).astype(np.int64)
            camera, of_images = column(matches["cameraIds"], 1)[:, 0], matches["imagePoints"]
            if count.sum() > len(camera):
                raise ValueError("its points have more matches than it holds")
            rows = np.repeat(first - np.cumsum(count) + count, count) + np.arange(count.sum())
            photo = np.array([photos.get(uid, -1) for uid in matches["cameraUids"]], int)[camera[rows]]
            xy, scale = column(of_images["pixelCoordinates"], 2)[rows], column(of_images["scales"], 1)[rows, 0]
            point = points + np.repeat(np.arange(len(count)), count)
            pieces.append((photo, point, xy.astype(float), scale.astype(float)))
            points += len(count)
        photo, point, xy, scale = map(np.concatenate, zip(*pieces, strict=True))
    known_scale = np.where(scale > 0, scale, np.nan) if (scale > 0).any() else None
    return Observations(photo, point, xy, scale=known_scale).take(photo >= 0)


def write_tracks(folder: Path, position: np.ndarray, rows: Observations, uids: list[int]) -> None:
    """`rows` refer to the `position`s, which are in the scene's frame, and to the `uids`."""
    rows = rows.take(np.argsort(rows.point, kind="stable"))
    count = np.bincount(rows.point, minlength=len(position)).astype("<u8")
    columns = [
        position.astype("<f4"),
        (np.cumsum(count) - count + count * 2**_OFFSET_BITS).astype("<u8").view("<u4").reshape(-1, 2),
        rows.photo.astype("<u4")[:, None],
        rows.xy.astype("<f4"),
        numbers_within(rows.photo, len(uids)).astype("<u4")[:, None],
        np.nan_to_num(np.zeros(len(rows)) if rows.scale is None else rows.scale).astype("<f4")[:, None],
    ]
    codes = {np.dtype(kind): code for code, kind in _COMPONENTS.items()}
    starts = np.cumsum([0, *(one.nbytes for one in columns)]).tolist()
    accessors: list[dict[str, Any]] = [
        {"bufferView": at, "componentType": codes[one.dtype], "count": len(one), "type": _TYPES[one.shape[1] - 1]}
        for at, one in enumerate(columns)
    ]
    accessors[0] |= {"min": columns[0].min(axis=0).tolist(), "max": columns[0].max(axis=0).tolist()}
    of_images = {"pixelCoordinates": 3, "featureIds": 4, "scales": 5}
    matches = {"pointIndexRanges": 1, "cameraIds": 2, "cameraUids": uids, "imagePoints": of_images}
    primitive = {"attributes": {"POSITION": 0}, "material": 0, "mode": 0, "extensions": {_MATCHES: matches}}
    gltf = {
        "asset": {"version": "2.0", "generator": "aerobundle", "extensions": {"OPF_asset_version": {"version": "1.0"}}},
        "extensionsUsed": [_UNLIT, "OPF_asset_version", _MATCHES],
        "extensionsRequired": [_UNLIT],
        "materials": [{"extensions": {_UNLIT: {}}}],
        "buffers": [{"uri": BUFFER, "byteLength": starts[-1]}],
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": one.nbytes, "target": _ARRAY_BUFFER}
            for start, one in zip(starts, columns, strict=False)
        ],
        "accessors": accessors,
        "meshes": [{"primitives": [primitive]}],
        "nodes": [{"mesh": 0, "matrix": _Z_UP_TO_Y_UP}],
        "scenes": [{"nodes": [0]}],
        "scene": 0,
    }
    (folder / BUFFER).write_bytes(b"".join(one.tobytes() for one in columns))
    (folder / GLTF).write_text(json.dumps(gltf, indent=1), "utf-8")
