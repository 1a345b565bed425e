"""A block from one chunk of a Metashape project."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import rotations
from blocks.block import Block, Distances, Navigation, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.formats.common.frames import from_the_earths_centre
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import is_projected, unit_named
from blocks.formats.common.times import seconds
from blocks.formats.common.xml_tree import Node
from blocks.formats.projects import foreign
from blocks.formats.projects.metashape.documents import Element, open_project
from blocks.formats.projects.metashape.sensors import camera_of
from blocks.formats.sides import metashape as markers
from blocks.formats.sides.joining import with_measurements
from blocks.formats.sides.marks import measurements
from blocks.formats.sides.metashape import is_set, members, properties
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.validate import is_measured

_DEFAULT_ACCURACY = 10.0  # metres, which Metashape gives to every camera's position that states none
_ON_THE_EARTH = 6e6  # metres from its centre


def _chunk(project: Element, reading: Reading) -> Element:
    chunks = project.node.all("chunks/chunk") or project.node.all("chunk")
    if not chunks:
        raise project.node.error("the project has no chunk; add photos in Metashape, and align them")
    active = next((one.attributes.get("active_id") for one in project.node.all("chunks")), None)
    chunk = project.opened(next((one for one in chunks if one.attributes.get("id") == active), chunks[0]), reading)
    if len(chunks) > 1:
        label = shown(chunk.node.attributes.get("label", ""))
        reading.note(f"Of {len(chunks)} chunks, {label} was read; for another, make it the active one and save.")
    return chunk


def _cameras(chunk: Node, used: list[str], reading: Reading) -> dict[str, Camera]:
    """Of the sensors with these ids, in that order."""
    sensors = {node.attribute("id"): node for node in chunk.all("sensors/sensor")}
    for name in (name for name in used if name not in sensors):
        raise chunk.error(f"the sensor {shown(name)} is not defined; save the project again")
    meta = {name.casefold(): node for name, node in properties(chunk, "meta/").items()}
    flags = next((meta[key] for key in ("optimizecameras/fit_flags", "optimize/fit_flags") if key in meta), None)
    if any(sensors[name].find("antenna") for name in used):
        reading.note("The sensors' antenna offsets went unused; give them with --lever-arm.")
    names = foreign.distinct(sensors[name].attributes.get("label") or "camera" for name in used)
    fitted = None if flags is None else flags.attribute("value")
    return {label: camera_of(sensors[name], fitted, reading) for label, name in zip(names, used, strict=True)}


def _similarity(transform: Node | None) -> np.ndarray:
    """(4, 4): from a chunk's or a component's own frame to the earth's or the site's."""
    matrix = np.eye(4)
    if transform is not None and transform.find("rotation"):
        matrix[:3, :3] = transform.numbers("rotation", 9).reshape(3, 3) * transform.number("scale", 1.0)
        matrix[:3, 3] = transform.numbers("translation", 3) if transform.find("translation") else 0.0
    return matrix


def _poses(chunk: Node, nodes: list[Node]) -> tuple[np.ndarray, np.ndarray]:
    """Only the largest component has start values, since each has a frame of its own."""
    aligned = [node.attributes.get("component_id", "") for node in nodes if node.find("transform")]
    largest = max(dict.fromkeys(aligned), key=aligned.count, default="")
    own = [one for one in chunk.all("components/component") if one.attributes.get("id") == largest]
    placing = _similarity(next((one for node in (*own, chunk) for one in node.all("transform")), None))
    position, rotation = np.full((len(nodes), 3), np.nan), np.full((len(nodes), 3, 3), np.nan)
    for at, node in enumerate(nodes):
        if node.find("transform") and node.attributes.get("component_id", "") == largest:
            pose = placing @ node.numbers("transform", 16).reshape(4, 4)
            unscaled = pose[:3, :3] / (np.cbrt(np.linalg.det(pose[:3, :3])) or 1)
            position[at], rotation[at] = pose[:3, 3], foreign.rotation_of(unscaled, node.error) @ rotations.FLIP
    return position, rotation


def _photos(chunk: Node, frame: Node, nodes: list[Node], sensors: list[str]) -> Photos:
    files = {one.attribute("camera_id"): photo for one in frame.all("cameras/camera") for photo in one.all("photo")}
    photos = [files.get(node.attribute("id"), node) for node in nodes]
    paths = [photo.attributes.get("path") or node.attribute("label") for photo, node in zip(photos, nodes, strict=True)]
    taken = (properties(photo, "meta/").get("Exif/DateTimeOriginal") for photo in photos)
    time = np.array([np.nan if one is None else seconds(one.attribute("value")) for one in taken])
    camera = np.array([sensors.index(node.attribute("sensor_id")) for node in nodes], np.int32)
    known_time = time if np.isfinite(time).all() else None
    return Photos(foreign.file_names(paths), camera, *_poses(chunk, nodes), time=known_time)


def _tie_points(frame: Element, photos: dict[str, int], reading: Reading) -> tuple[np.ndarray, Observations]:
    """The tracks' numbers, and their measurements. A track that has no point was not valid, or has been deleted."""
    named = frame.node.find("point_cloud") or frame.node.find("tie_points")
    cloud = frame.opened(named or Node("point_cloud", frame.node.path, frame.node.line), reading)
    photo, columns = [np.zeros(0, np.int32)], [[np.zeros(0)] * 3 + [np.zeros(0, np.int64)]]
    for node in cloud.node.all("projections"):
        if node.attribute("camera_id") in photos:
            columns.append(cloud.vertices(node, "x", "y", "size", "id"))
            photo.append(np.full(len(columns[-1][0]), photos[node.attribute("camera_id")], np.int32))
    x, y, size, track = map(np.concatenate, zip(*columns, strict=True))
    valid = [cloud.vertices(node, "id")[0] for node in cloud.node.all("points")]
    kept = (np.isin(track, np.concatenate(valid)) if valid else True) & (track >= 0)
    tracks, point = np.unique(track[kept], return_inverse=True)
    rows = np.concatenate(photo)[kept], point, np.column_stack([x, y])[kept]
    return tracks, Observations(*rows, scale=np.where(size > 0, size, np.nan)[kept])


def _navigation(chunk: Node, nodes: list[Node], reading: Reading) -> Navigation:
    references = {at: one for at, node in enumerate(nodes) for one in node.all("reference")[:1]}
    references = {at: one for at, one in references.items() if is_set(one, "enabled") and "x" in one.attributes}
    if not references or not reading.own_navigation:
        return Navigation()
    crs, default = markers.system_of(chunk, "camera_reference"), markers.setting(chunk, "accuracy_cameras")
    position = np.array([[one.numeric_attribute(axis, np.nan) for axis in "xyz"] for one in references.values()])
    default = np.nan if default == _DEFAULT_ACCURACY else default
    metres = np.array([markers.accuracies(one, default) for one in references.values()])
    if not (metres > 0).all():
        assumed = assume_sigmas(chunk.path, "navigation", reading, bool((metres > 0).any()))
        metres = np.where(metres > 0, metres, assumed)
    attitude, sigma = np.full((2, len(references), 3), np.nan)
    for row, one in enumerate(references.values()):
        if is_set(one, "rotation_enabled", False):
            attitude[row] = [one.numeric_attribute(name, np.nan) for name in ("roll", "pitch", "yaw")]
    if np.isfinite(attitude).any():
        sigma[:] = assume_sigmas(chunk.path, "attitude", reading)
    unit = markers.metres_in_a_unit(chunk, "camera_reference", crs or reading.crs)
    tables = position, metres / unit, np.radians(attitude), np.radians(sigma)
    return Navigation(np.array(list(references), np.int32), *tables, convention="rph", crs=crs)


def _metres_in_the_blocks_unit(chunk: Node, reading: Reading) -> float:
    """A chunk in degrees goes to a map in metres, unless the user names another."""
    is_on_the_earth = markers.system_of(chunk, "reference") is not None
    if is_on_the_earth and reading.crs is None:
        return 1.0
    return float(markers.metres_in_a_unit(chunk, "reference", reading.crs)[0])


def _scale_bars(chunk: Node, labels: dict[str, str], block: Block, reading: Reading) -> Distances:
    default, rows, unused = markers.setting(chunk, "accuracy_scalebars"), [], []
    for bar in members(chunk.all("scalebars"), "scalebar"):
        ends = Names(labels.get(end.attributes.get("marker_id", ""), "") for end in bar.all("endpoint"))
        for reference in (one for one in bar.all("reference")[:1] if "d" in one.attributes):
            if len(ends) != 2 or not is_measured(ends, block).all():
                unused.append(bar.attributes.get("label", ""))
                continue
            sigma = reference.numeric_attribute("sd", reference.numeric_attribute("accuracy", default))
            rows.append((*ends, reference.numeric_attribute("d"), sigma, not is_set(reference, "enabled")))
    if unused:
        listing = Names(unused).listing(np.arange(len(unused)))
        reading.note(f"Scale bars that do not join two marked points went unused: {listing}.")
    if not rows:
        return Distances()
    start, end, *lengths, check = zip(*rows, strict=True)
    value, sigma = np.array(lengths) / _metres_in_the_blocks_unit(chunk, reading)
    return Distances(Names(start), Names(end), value, sigma, Names(["slope"] * len(rows)), np.array(check))


def _placed(block: Block, chunk: Node, reading: Reading) -> Block:
    """A chunk with a coordinate system has its poses in earth-centred coordinates, once it is georeferenced."""
    crs = markers.system_of(chunk, "reference")
    if crs is None:  # the poses are metres, whatever the unit of the local frame
        position = block.photos.position / _metres_in_the_blocks_unit(chunk, reading)
        return replace(block, photos=replace(block.photos, position=position))
    if np.nanmax(np.linalg.norm(block.photos.position, axis=1), initial=0) > _ON_THE_EARTH:
        block, reading.origin = from_the_earths_centre(block)
    if is_projected(crs):
        block, reading.crs = replace(block, crs=crs), crs
    return block


def read(path: Path, reading: Reading) -> Block:
    chunk = _chunk(open_project(path, reading), reading)
    every = list(members(chunk.node.all("cameras"), "camera"))
    nodes = [node for node in every if is_set(node, "enabled")]
    if not nodes or not chunk.node.find("frames/frame"):
        raise chunk.node.error("the chunk has no photo that is enabled; add photos in Metashape, and align them")
    if len(nodes) < len(every):
        reading.note(f"{path.name}: {len(every) - len(nodes):,} photos that are disabled were left out.")
    frame = chunk.opened(chunk.node.all("frames/frame")[0], reading)
    sensors = list(dict.fromkeys(node.attribute("sensor_id") for node in nodes))
    numbers = {name: at for at, name in enumerate(markers.labels_of(nodes))}
    photos = _photos(chunk.node, frame.node, nodes, sensors)
    targets = list(members(chunk.node.all("markers"), "marker"))
    labels, names = markers.labels_of(targets), markers.names_of(targets)
    tracks, rows = _tie_points(frame, numbers, reading)
    points = Points(foreign.numbered_beside(tracks, names))
    block = Block(_cameras(chunk.node, sensors, reading), photos, points, rows)
    block = foreign.tracked_block(block.cameras, photos, points, rows, path, reading) if len(rows) else block
    photo_names = dict(zip(numbers, photos.names, strict=True))
    marks = markers.marks_of(frame.node, labels, photo_names, reading, only_pinned=True)
    block = replace(block, sigma_image=foreign.assumed_sigma(path, 1.0, "pixel", reading))
    block = with_measurements(block, names, measurements(marks, names, block, reading), path, reading)
    block = _placed(block, chunk.node, reading)
    masters = [numbers.get(node.attributes.get("master_id", ""), at) for at, node in enumerate(nodes)]
    control = markers.control_of(chunk.node, targets, markers.control_system(chunk.node, reading), reading)
    block = replace(
        foreign.with_rigs(block, np.array(masters)),
        control=control.take(~np.isnan(control.position).all(axis=1)),
        navigation=_navigation(chunk.node, nodes, reading),
        distances=_scale_bars(chunk.node, labels, block, reading),
    )
    has_a_scale = len(block.control) or len(block.navigation) or len(block.distances)
    if has_a_scale and reading.crs is None and markers.system_of(chunk.node, "reference") is None:
        block = replace(block, unit=unit_named(_metres_in_the_blocks_unit(chunk.node, reading)))
    return block
