"""A block from the last calibration of an OPF project.

Control and navigation data are taken as the project has projected them into its scene's frame, if it has.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from blocks import rotations
from blocks.block import Block, Control, Distances, Navigation, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common.archives import within
from blocks.formats.common.json_files import finite, read_json, shaped
from blocks.formats.common.systems import known_system, stated_system
from blocks.formats.projects import foreign
from blocks.formats.projects.opf.tracks import read_tracks
from blocks.formats.sides.joining import with_measurements
from blocks.names import Names
from blocks.reading import Reading, shown

HALF_A_PIXEL = 0.5
"""Marks count from the centre of the top left pixel, and all else from its corner."""


def axis_order(definition: str) -> list[int]:
    """Coordinates come in the order of their system's own axes. This takes them to east, north and up, and back."""
    first, second = (axis.direction for axis in known_system(definition).axis_info[:2])
    return [1, 0, 2] if (first, second) == ("north", "east") else [0, 1, 2]


@dataclass(frozen=True)
class _Project:
    path: Path
    items: list[dict[str, Any]]
    """The calibration comes first, and then what it was made from."""
    reading: Reading

    def file(self, format: str) -> Path | None:
        names = (one["uri"] for item in self.items for one in item["resources"] if one["format"] == format)
        return next((within(self.path.parent, self.path.parent, unquote(name), self.path) for name in names), None)

    def part(self, name: str, needed: bool = False) -> Any:
        if (file := self.file(f"application/opf-{name}+json")) is None and needed:
            raise InputError(f"it lists no {name.replace('-', ' ')}; export it after the calibration", self.path)
        return {} if file is None else read_json(file, self.reading)


@dataclass(frozen=True)
class _Scene:
    crs: str | None
    scale: np.ndarray
    shift: np.ndarray

    def places(self, rows: list[Any]) -> np.ndarray:
        return (finite(rows, -1, 3) - self.shift) / self.scale

    def table(self, projected: list[Any], key: str, given: list[Any]) -> tuple[np.ndarray, np.ndarray, str | None]:
        """Positions, sigmas and their system: the `projected` ones if there are all, and else those that were given."""
        if None not in projected:
            sigma = finite([one["sigmas"] for one in projected], -1, 3) / self.scale
            return self.places([one[key] for one in projected]), sigma, None
        (definition, *others) = {one["crs"]["definition"] for one in given}
        if others:
            raise ValueError("the places are in several systems, and not projected")
        order = axis_order(definition)
        position, sigma = (finite([one[name] for one in given], -1, 3)[:, order] for name in ("coordinates", "sigmas"))
        return position, sigma, stated_system(definition)


def _scene(project: _Project) -> _Scene:
    if not (frame := project.part("scene-reference-frame")):
        return _Scene(None, np.ones(3), np.zeros(3))
    scale, shift = (finite(frame["base_to_canonical"][name], 3) for name in ("scale", "shift"))
    if not (scale > 1e-6).all():
        raise ValueError("the scene's scale is not above 0")
    return _Scene(stated_system(frame["crs"]["definition"]), scale, shift)


def _camera(given: dict[str, Any], calibrated: dict[str, Any], reading: Reading) -> Camera:
    lens = calibrated["internals"]
    if lens["type"] != "perspective":
        raise InputError(f"the {shown(lens['type'])} camera is not supported; convert the project with opf2colmap")
    numbers = [lens["focal_length_px"], *lens["principal_point_px"]]
    numbers += [*lens["radial_distortion"], *lens["tangential_distortion"]]
    values = dict(zip(("f", "cx", "cy", "k1", "k2", "k3", "p1", "p2"), finite(numbers, 8).tolist(), strict=True))
    return foreign.calibrating(Camera("simple_opencv", values, *finite(given["image_size_px"], 2).tolist()), reading)


def _navigation(project: _Project, scene: _Scene, captures: dict[int, Any]) -> Navigation:
    """`captures` has each by its reference photo."""
    captures = {photo: one for photo, one in captures.items() if one.get("geolocation")}
    if not captures or not project.reading.own_navigation:
        return Navigation()
    projected = {one["id"]: one for one in project.part("projected-input-cameras").get("captures", ())}
    own = [projected.get(one["id"], {}) for one in captures.values()]
    given = [one["geolocation"] for one in captures.values()]
    position, sigma, crs = scene.table([one.get("geolocation") for one in own], "position", given)
    angles = np.full((2, len(own), 3), np.nan)
    for row, turned in enumerate(one.get("orientation") for one in own):
        angles[:, row] = np.radians(finite([turned["angles_deg"], turned["sigmas_deg"]], 2, 3)) if turned else np.nan
    return Navigation(np.array(list(captures), np.int32), position, sigma, angles[0], angles[1], crs=crs)


def _control(project: _Project, scene: _Scene, points: list[Any]) -> Control:
    if not points:
        return Control()
    projected = {one["id"]: one for one in project.part("projected-control-points").get("projected_gcps", ())}
    given = [one["geolocation"] for one in points]
    position, sigma, crs = scene.table([projected.get(one["id"]) for one in points], "coordinates", given)
    check = np.array([bool(one["is_checkpoint"]) for one in points])
    return Control(Names(str(one["id"]) for one in points), position, sigma, check, crs)


def _marks(points: list[Any], photos: dict[int, int]) -> Observations:
    marks = {
        (photos[one["camera_id"]], at): one["position_px"]
        for at, point in enumerate(points)
        for one in point["marks"]
        if one["camera_id"] in photos
    }
    photo, point = np.array(list(marks), np.int32).reshape(-1, 2).T
    return Observations(photo, point, finite(list(marks.values()), -1, 2) + HALF_A_PIXEL)


def _distances(project: _Project, block: Block) -> Distances:
    rows = project.part("constraints").get("scale_constraints", [])
    start, end = (Names(str(one[key]) for one in rows) for key in ("id_from", "id_to"))
    value, sigma = finite([(one["distance"], one["sigma"]) for one in rows], -1, 2).T
    table = Distances(start, end, value, sigma, Names(["slope"] * len(rows)), np.zeros(len(rows), bool))
    return foreign.between_measured_points(table, block, project.path, project.reading)


def _block(project: _Project) -> Block:
    path, reading, scene = project.path, project.reading, _scene(project)
    given, calibrated = project.part("input-cameras", True), project.part("calibrated-cameras", True)
    uris = {one["id"]: unquote(one["uri"]) for one in project.part("camera-list").get("cameras", ())}
    shots, sensors = calibrated["cameras"], {one["id"]: one for one in calibrated["sensors"]}
    numbers, of_input = {one["id"]: at for at, one in enumerate(shots)}, {one["id"]: one for one in given["sensors"]}
    names = foreign.distinct(str(of_input[uid]["name"]) or "camera" for uid in sensors)
    cameras = {name: _camera(of_input[uid], sensors[uid], reading) for name, uid in zip(names, sensors, strict=True)}
    references, time, captures = np.arange(len(shots)), np.full(len(shots), np.nan), {}
    for capture in given["captures"]:
        own = [numbers[one["id"]] for one in capture["cameras"] if one["id"] in numbers]
        taken = datetime.fromisoformat(capture["time"]).replace(tzinfo=None)
        time[own] = (taken - datetime(1970, 1, 1)).total_seconds()
        if (reference := numbers.get(capture["reference_camera_id"])) is not None:
            references[own], captures[reference] = reference, capture
    photos = Photos(
        foreign.file_names([uris.get(one["id"], str(one["id"])) for one in shots]),
        np.array([list(sensors).index(one["sensor_id"]) for one in shots], np.int32),
        scene.places([one["position"] for one in shots]),
        rotations.from_opk(np.radians(finite([one["orientation_deg"] for one in shots], -1, 3))),
        time=time if len(time) and np.ptp(time) > 0 else None,
    )
    if (gltf := project.file("model/gltf+json")) is None:
        raise InputError("it lists no tie points; export it after the calibration", path)
    rows, marked = read_tracks(gltf, path.parent, numbers, reading), project.part("input-control-points")
    targets = [*marked.get("gcps", ()), *marked.get("mtps", ())]
    labels = Names(str(one["id"]) for one in targets)
    tracks, point = np.unique(rows.point, return_inverse=True)
    points = Points(foreign.numbered_beside(tracks, labels))
    block = foreign.tracked_block(cameras, photos, points, replace(rows, point=point), path, reading)
    block = replace(block, crs=scene.crs, sigma_image=foreign.assumed_sigma(path, 1.0, "pixel", reading))
    block = foreign.with_rigs(with_measurements(block, labels, _marks(targets, numbers), path, reading), references)
    control, navigation = _control(project, scene, marked.get("gcps", [])), _navigation(project, scene, captures)
    return replace(block, control=control, navigation=navigation, distances=_distances(project, block))


def read(path: Path, reading: Reading) -> Block:
    with shaped(path, "an OPF project"):
        items = read_json(path, reading)["items"]
        calibration = [item for item in items if item["type"] == "calibration"][-1:]
        sources = {source["id"] for item in calibration for source in item["sources"]}
        others = (item for item in items if item["type"] not in ("calibration", "point_cloud"))
        return _block(_Project(path, calibration + sorted(others, key=lambda item: item["id"] not in sources), reading))
