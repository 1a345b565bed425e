"""A block as a calibrated OPF project. Its scene's frame is the map, which OPF takes as Cartesian."""

import json
import uuid
from dataclasses import replace
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.cameras import Camera
from blocks.contents import UNITS
from blocks.formats.common import export
from blocks.formats.common.plotting import MICRONS, Format, for_a_plotter
from blocks.formats.common.systems import known_system
from blocks.formats.exports.images import size_of
from blocks.formats.projects.opf import tracks
from blocks.formats.projects.opf.reading import HALF_A_PIXEL, axis_order

_OPF = Format("OPF", "simple_opencv", ("k1", "k2", "k3", "p1", "p2"))
_VERSION = "1.0"
_LOCAL = (
    'ENGCRS["Local",EDATUM["Local"],CS[Cartesian,3],AXIS["easting (X)",east],AXIS["northing (Y)",north],'
    'AXIS["up (Z)",up],LENGTHUNIT["{}",{:g}]]'
)
_SOURCES = {
    "camera_list": (),
    "scene_reference_frame": (),
    "input_cameras": ("camera_list",),
    "input_control_points": ("camera_list",),
    "projected_input_cameras": ("input_cameras", "scene_reference_frame"),
    "projected_control_points": ("input_control_points", "scene_reference_frame"),
    "constraints": ("input_control_points",),
}
"""The items beside the calibration, each of one file, and those that each is made from."""


def _internals(camera: Camera) -> dict[str, Any]:
    return {
        "type": "perspective",
        "focal_length_px": camera.value("f"),
        "principal_point_px": [camera.value("cx"), camera.value("cy")],
        "radial_distortion": [camera.value(term) for term in ("k1", "k2", "k3")],
        "tangential_distortion": [camera.value("p1"), camera.value("p2")],
    }


class _Scene:
    """Ids are unique in the project: the photos' come first, then their captures', and then the sensors'."""

    def __init__(self, block: Block) -> None:
        self.block, self.shift = block, -np.round(np.median(export.positions(block), axis=0))
        local = _LOCAL.format("metre" if block.unit in (None, "m") else block.unit, UNITS[block.unit or "m"])
        self.crs = {"definition": local if block.crs is None else known_system(block.crs).to_wkt()}
        self.order, count = axis_order(self.crs["definition"]), len(block.photos)
        self.photos, self.captures = list(range(1, count + 1)), list(range(count + 1, 2 * count + 1))
        self.sensors = list(range(2 * count + 1, 2 * count + 1 + len(block.cameras)))

    def located(self, position: np.ndarray, sigma: np.ndarray) -> dict[str, Any]:
        return {"crs": self.crs, "coordinates": position[self.order].tolist(), "sigmas": sigma[self.order].tolist()}

    def cameras(self, pixel_sizes: dict[str, float]) -> dict[str, Any]:
        block, flown = self.block, self.block.navigation
        times = np.zeros(len(self.photos)) if block.photos.time is None else np.nan_to_num(block.photos.time)
        shots, captures, projected = [], [], []
        for at, (photo, capture) in enumerate(zip(self.photos, self.captures, strict=True)):
            ids = {"id": photo, "sensor_id": self.sensors[block.photos.camera[at]]}
            angles = np.degrees(rotations.to_opk(block.photos.rotation[at])).tolist()
            position = block.photos.position[at] + self.shift
            shots.append(ids | {"position": position.tolist(), "orientation_deg": angles})
            image = ids | {"model_source": "user", "pixel_type": "uint8", "pixel_range": {"min": 0, "max": 255}}
            taken = (datetime(1970, 1, 1) + timedelta(seconds=float(times[at]))).isoformat()
            about = {"reference_camera_id": photo, "time": taken, "rig_model_source": "not_applicable"}
            captures.append({"id": capture, "cameras": [image], **about})
            projected.append({"id": capture})
        for row in np.flatnonzero(np.isfinite(flown.position).all(axis=1)):
            position, sigma = flown.position[row], flown.sigma_position[row]
            captures[flown.photo[row]]["geolocation"] = self.located(position, sigma)
            in_the_scene = {"position": (position + self.shift).tolist(), "sigmas": sigma.tolist()}
            projected[flown.photo[row]]["geolocation"] = in_the_scene
        bands = [{"name": name, "weight": 1 / 3} for name in ("Red", "Green", "Blue")]
        lenses, sensors = [], []
        for uid, (name, camera) in zip(self.sensors, block.cameras.items(), strict=True):
            lenses.append({"id": uid, "internals": _internals(camera)})
            sizes = {"image_size_px": size_of(camera), "pixel_size_um": MICRONS * pixel_sizes[name]}
            sensors.append({**lenses[-1], "name": name, **sizes, "bands": bands, "shutter_type": "global"})
        files = [
            {"id": uid, "uri": quote(name.replace("\\", "/"))}
            for uid, name in zip(self.photos, block.photos.names, strict=True)
        ]
        return {
            "camera_list": {"cameras": files},
            "input_cameras": {"sensors": sensors, "captures": captures},
            "projected_input_cameras": {"sensors": [], "captures": projected},
            "calibrated_cameras": {"sensors": lenses, "cameras": shots},
        }

    def control(self, named: np.ndarray) -> dict[str, Any]:
        """`named` are the points that keep their names. One that is not surveyed whole becomes a manual tie point."""
        block, control, rows = self.block, self.block.control, self.block.observations
        rows, gcps, mtps, projected, adjusted = rows.take(np.isin(rows.point, named)), [], [], [], []
        for point, row in zip(named.tolist(), control.names.find(block.points.names.take(named)), strict=True):
            own, name = rows.take(rows.point == point), block.points.names[point]
            seen = zip(own.photo.tolist(), (own.xy - HALF_A_PIXEL).tolist(), strict=True)
            marks = [{"camera_id": self.photos[photo], "position_px": xy, "accuracy": 1.0} for photo, xy in seen]
            adjusted.append({"id": name, "coordinates": (export.positions(block)[point] + self.shift).tolist()})
            if row < 0 or np.isnan(control.position[row]).any():
                mtps.append({"id": name, "marks": marks, "is_checkpoint": False})
                continue
            position, sigma = control.position[row], np.nan_to_num(control.sigma[row])
            is_check, located = bool(control.check[row]), self.located(position, sigma)
            gcps.append({"id": name, "marks": marks, "is_checkpoint": is_check, "geolocation": located})
            projected.append({"id": name, "coordinates": (position + self.shift).tolist(), "sigmas": sigma.tolist()})
        table = block.distances
        lengths = zip(table.start, table.end, table.value, table.sigma, strict=True)
        constraints = [
            {"id": str(number), "id_from": start, "id_to": end, "distance": value, "sigma": spread}
            for number, (start, end, value, spread) in enumerate(lengths, 1)
        ]
        return {
            "input_control_points": {"gcps": gcps, "mtps": mtps},
            "projected_control_points": {"projected_gcps": projected},
            "calibrated_control_points": {"points": adjusted},
            "constraints": {"scale_constraints": constraints, "orientation_constraints": []},
        }


def _format(part: str) -> str:
    return f"application/opf-{part.replace('_', '-')}+json"


def _project() -> dict[str, Any]:
    ids = {name: str(uuid.uuid4()) for name in (*_SOURCES, "calibration")}

    def item(kind: str, sources: Any, parts: Any) -> dict[str, Any]:
        resources = [{"uri": f"{part}.json", "format": _format(part)} for part in parts]
        made_from = [{"id": ids[one], "type": one} for one in sources]
        return {"id": ids[kind], "type": kind, "resources": resources, "sources": made_from}

    calibration = item("calibration", list(_SOURCES)[1:], ("calibrated_cameras", "calibrated_control_points"))
    calibration["resources"] += [
        {"uri": tracks.GLTF, "format": "model/gltf+json"},
        {"uri": tracks.BUFFER, "format": "application/gltf-buffer+bin"},
    ]
    items = [*(item(kind, sources, [kind]) for kind, sources in _SOURCES.items()), calibration]
    about = {"id": str(uuid.uuid4()), "name": "Block", "description": "A block from aerobundle"}
    return about | {"generator": {"name": "aerobundle", "version": version("aerobundle")}, "items": items}


def write(block: Block, folder: Path) -> list[str]:
    lost = export.losses(block, "OPF", "control", "navigation", "distances", "scales", "refraction")
    plotted = for_a_plotter(export.in_its_system(block), _OPF, lost)
    block = plotted.block
    lengths, partial = block.distances, np.isnan(block.control.position).any(axis=1)
    kept = (np.array(lengths.kind) == "slope") & ~lengths.check
    kept &= (block.points.names.find(lengths.start) >= 0) & (block.points.names.find(lengths.end) >= 0)
    block = replace(block, distances=lengths.take(kept))
    if partial.any():
        lost.append(f"Partial control is written as manual tie points: {block.control.names.listing(partial)}.")
    if not kept.all():
        lost.append(f"{(~kept).sum():,} distances were left out, since OPF has only slope lengths that are no checks.")
    named = np.unique(block.points.names.find([*block.control.names, *block.distances.start, *block.distances.end]))
    scene, is_tie = _Scene(block), ~np.isin(np.arange(len(block.points)), named)
    placing = {"scale": [1.0] * 3, "shift": scene.shift.tolist(), "swap_xy": scene.order[0] == 1}
    parts = scene.cameras(plotted.pixel_sizes) | scene.control(named[named >= 0])
    parts |= {"scene_reference_frame": {"crs": scene.crs, "base_to_canonical": placing}, "project": _project()}
    for part, content in parts.items():
        text = json.dumps({"format": _format(part), "version": _VERSION} | content, indent=1, ensure_ascii=False)
        (folder / ("project.opf" if part == "project" else f"{part}.json")).write_text(text + "\n", "utf-8")
    ties = export.keeping(block, points=is_tie if is_tie.any() else ~is_tie)
    tracks.write_tracks(folder, export.positions(ties) + scene.shift, ties.observations, scene.photos)
    return lost
