"""A block from BlocksExchange XML."""

import re
from array import array
from dataclasses import replace
from itertools import takewhile
from pathlib import Path, PureWindowsPath

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block, Control, Navigation, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common.json_files import parse_json
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import WGS84, is_projected, known_system, utm_zone
from blocks.formats.common.xml_tree import Node, parse
from blocks.formats.projects import foreign, record
from blocks.formats.projects.blocksexchange.systems import Systems
from blocks.names import Names
from blocks.reading import Reading, shown

_AXES = {"Right": (1, 0, 0), "Left": (-1, 0, 0), "Up": (0, 1, 0), "Down": (0, -1, 0)}
_NOWHERE = (np.nan, np.nan, np.nan)


def _xyz(node: Node | None) -> tuple[float, float, float]:
    return _NOWHERE if node is None else (node.number("x"), node.number("y"), node.number("z"))


class _Tracks:
    """Points and their measurements, kept compactly as they stream by."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.systems: list[str | None] = []
        self.photo_ids: dict[str, tuple[int, Node]] = {}
        self.position, self.rows, self.xy = array("d"), array("i"), array("d")

    def add(self, node: Node, name: str | None = None) -> None:
        """A tie point, or with `name` a control point."""
        for measurement in node.all("Measurement"):
            photo, _ = self.photo_ids.setdefault(measurement.word("PhotoId"), (len(self.photo_ids), measurement))
            self.rows.extend((photo, len(self.names)))
            self.xy.extend((measurement.number("x") + 0.5, measurement.number("y") + 0.5))
        self.names.append(node.word("Name", "") if name is None else name)
        self.position.extend(_xyz(node.find("Position" if name is None else "EstimatedPosition")))
        self.systems.append(node.word("SRSId", "") or None if name is None else None)

    def unique_names(self, control: int, reading: Reading) -> Names:
        """The last `control` names stay. Tie points without a name of their own are numbered."""
        names, ties = list(self.names), len(self.names) - control
        taken, used, number, renamed = set(names), set(names[ties:]), 0, 0
        for row, name in enumerate(names[:ties]):
            if not name or name in used:
                renamed += bool(name)
                while str(number := number + 1) in taken:
                    pass
                names[row] = str(number)
            used.add(name)
        if renamed:
            reading.note(f"{renamed:,} tie points share their name with another point, and were numbered instead.")
        return Names(names)

    def observations(self, photos: dict[str, int]) -> Observations:
        for name, (_, node) in self.photo_ids.items():
            if name not in photos:
                raise node.error(f"no photo has the Id {shown(name)}; add it, or remove the measurement")
        rows = np.array(self.rows, np.int32).reshape(-1, 2)
        photo = np.array([photos[name] for name in self.photo_ids], np.int32)[rows[:, 0]]
        return Observations(photo, rows[:, 1], np.array(self.xy).reshape(-1, 2))


def _camera(group: Node, reading: Reading) -> Camera:
    if (kind := group.word("CameraModelType", "Perspective")) != "Perspective":
        raise group.error(f"the {shown(kind)} camera is not supported; export a Perspective camera, or a COLMAP model")
    if group.number("Skew", 0.0) or group.word("Distortion/Direct", "true").lower() != "true":
        raise group.error("a camera with Skew or with inverse distortion is not supported; export it without")
    width, height = group.number("ImageDimensions/Width"), group.number("ImageDimensions/Height")
    pixel = group.number("PixelSize", 0.0) or group.number("SensorSize", 0.0) / max(width, height, 1)
    if not pixel and (group.find("PrincipalPoint/xmm") or not group.find("FocalLengthPixels")):
        raise group.error("its lengths are in mm, but it has no SensorSize or PixelSize above 0; add one")
    f = group.number("FocalLengthPixels") if group.find("FocalLengthPixels") else group.number("FocalLength") / pixel
    aspect = group.number("AspectRatio", 1.0)
    values = {"f": f} if aspect == 1 else {"fx": f, "fy": f * aspect}
    for axis, size in (("x", width), ("y", height)):
        from_the_centre = group.number(f"PrincipalPoint/{axis}mm", 0.0) / (pixel or 1.0)
        values[f"c{axis}"] = group.number(f"PrincipalPoint/{axis}", (size - 1) / 2 + from_the_centre) + 0.5
    for ours, theirs in (("k1", "K1"), ("k2", "K2"), ("k3", "K3"), ("p1", "P2"), ("p2", "P1")):
        values[ours] = group.number(f"Distortion/{theirs}", 0.0)
    try:
        return foreign.calibrating(
            Camera("simple_opencv" if aspect == 1 else "full_opencv", values, width, height), reading
        )
    except InputError as error:
        raise group.error(error.message) from None


def _axes(group: Node) -> np.ndarray:
    """The file's camera axes, as rows, in our camera frame."""
    name = group.word("CameraOrientation", "XRightYDown")
    found = re.fullmatch(r"X(Right|Left|Up|Down)Y(Right|Left|Up|Down)", name)
    if found is None or np.dot(_AXES[found[1]], _AXES[found[2]]):
        raise group.error(f"the CameraOrientation {shown(name)} is unknown; give one such as XRightYDown")
    return np.array([_AXES[found[1]], _AXES[found[2]], np.cross(_AXES[found[1]], _AXES[found[2]])], float)


def _rotation(node: Node | None, axes: np.ndarray, reading: Reading) -> np.ndarray:
    if node is not None and node.find("M_00"):
        return foreign.rotation_of([node.number(f"M_{i}{j}") for i in range(3) for j in range(3)], node.error).T @ axes
    if node is not None and node.find("Omega"):
        return rotations.from_opk(np.radians([node.number(name) for name in ("Omega", "Phi", "Kappa")])) @ axes
    if node is not None and node.children:
        reading.note(f"{node.path.name}: rotations that are neither a matrix nor omega, phi, kappa went unused.")
    return np.full((3, 3), np.nan)


def _below_their_folder(paths: list[str]) -> Names:
    """Absolute paths hold on one machine only, so they lose the folders that they share."""
    places = [PureWindowsPath(path) for path in paths]
    if not all(place.anchor for place in places):
        return Names(paths)
    levels = zip(*(place.parent.parts for place in places), strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    return Names("/".join(part.strip(":\\") for part in place.parts[shared:]) for place in places)


def _photos(block: Node, systems: Systems, own: str, reading: Reading) -> tuple[dict[str, Camera], Photos, list[Node]]:
    cameras: dict[str, Camera] = {}
    nodes, camera, rotation, names = [], [], [], []
    for group in block.all("Photogroups/Photogroup"):
        name, axes = group.word("Name", ""), _axes(group)
        while not name or name in cameras:
            name = f"{name} {len(cameras) + 1}".strip()
        cameras[name] = _camera(group, reading)
        for photo in group.all("Photo"):
            names.append(photo.word("SRSId", group.word("SRSId", own)))
            nodes.append(photo)
            camera.append(len(cameras) - 1)
            rotation.append(_rotation(photo.find("Pose/Rotation") if names[-1] == own else None, axes, reading))
    if not nodes:
        raise block.error("the block has no photo in a Photogroup; export it after aerotriangulation")
    if set(names) != {own}:
        reading.note(f"{block.path.name}: the rotations of photos in another system than the block's went unused.")
    if block.find("BulkPhotos/Photo"):
        reading.note(f"{block.path.name}: its BulkPhotos have no camera, and were left out.")
    position = systems.convert(
        np.array([_xyz(photo.find("Pose/Center")) for photo in nodes]), names, own, geodesy.ANY_ACCURACY
    )
    paths = _below_their_folder([photo.word("ImagePath", "") or photo.word("Id") for photo in nodes])
    return cameras, Photos(paths, np.array(camera, np.int32), position, np.array(rotation)), nodes


def _control(block: Node, tracks: _Tracks, systems: Systems, own: str, reading: Reading) -> Control:
    groups = block.all("ControlPoints")
    nodes = [(node, node.word("SRSId", g.word("SRSId", own))) for g in groups for node in g.all("ControlPoint")]
    position, sigma, names = np.full((len(nodes), 3), np.nan), np.empty((len(nodes), 3)), []
    for row, (node, _) in enumerate(nodes):
        category = node.word("Category", "Full")
        if category not in ("Full", "Horizontal", "Vertical"):
            raise node.error(f"the Category {shown(category)} is unknown; give Full, Horizontal or Vertical")
        for axis in {"Full": (0, 1, 2), "Horizontal": (0, 1), "Vertical": (2,)}[category]:
            position[row, axis] = node.number(f"Position/{'xyz'[axis]}")
        sigma[row] = [node.number(f"{way}Accuracy", np.nan) for way in ("Horizontal", "Horizontal", "Vertical")]
        names.append(node.word("Name", "") or f"GCP{row + 1}")
        tracks.add(node, names[-1])
    if not nodes:
        return Control()
    check = np.array([node.word("CheckPoint", "").lower() in ("true", "1") for node, _ in nodes])
    target = nodes[0][1] if systems.crs(nodes[0][1]) else own
    if (lacking := np.isnan(sigma) & ~np.isnan(position) & ~check[:, None]).any():
        metres = assume_sigmas(block.path, "control", reading)
        sigma = np.where(lacking, metres / geodesy.sigma_unit(systems.crs(target)), sigma)
    position = systems.convert(position, [name for _, name in nodes], target)
    return Control(Names(names), position, sigma, check, systems.crs_beside(target, own))


def _navigation(photos: list[Node], systems: Systems, own: str, reading: Reading) -> Navigation:
    """The positions that the photos came with. They have no sigmas, so they count only if the user gives some."""
    known = [(number, data) for number, photo in enumerate(photos) for data in photo.all("Pose/Metadata")[:1]]
    known = [(number, data) for number, data in known if data.find("Center")]
    if not known or reading.navigation or not reading.own_navigation:
        return Navigation()
    if "navigation" not in reading.given:
        reading.note(
            f"{photos[0].path.name}: the photos' GNSS positions went unused; give --sigma-navigation to use them."
        )
        return Navigation()
    names = [data.word("SRSId", own) for _, data in known]
    target = names[0] if systems.crs(names[0]) else own
    position = systems.convert(np.array([_xyz(data.find("Center")) for _, data in known]), names, target)
    sigma = np.tile(assume_sigmas(photos[0].path, "navigation", reading), (len(known), 1))
    sigma /= geodesy.sigma_unit(systems.crs(target))
    photo, none = np.array([number for number, _ in known], np.int32), np.full((len(known), 3), np.nan)
    return Navigation(photo, position, sigma, none, none.copy(), crs=systems.crs_beside(target, own))


def _projected(block: Block, crs: str, reading: Reading) -> Block:
    """A block in longitude and latitude or in earth-centred coordinates, whose rotations are earth-centred, in UTM."""
    from blocks.geodesy.topocentric import Topocentric

    def convert(xyz: np.ndarray) -> np.ndarray:
        result, known = xyz.copy(), ~np.isnan(xyz[:, 0])
        result[known] = geodesy.convert(xyz[known], crs, zone)
        return result

    zone = utm_zone(
        crs,
        np.vstack([block.photos.position, block.control.position[: len(block.control) * (block.control.crs == crs)]]),
    )
    reading.note(f"The block's system is not projected, so results are in {known_system(zone).name}.")
    position, rotation = convert(block.photos.position), block.photos.rotation
    if not np.isnan(position).all():
        frame = Topocentric.at(zone, np.nanmean(position, axis=0))
        rotation = (frame.earth_from_local @ frame.level(frame.to_local(position))).swapaxes(1, 2) @ rotation
    points = replace(block.points, position=None if block.points.position is None else convert(block.points.position))
    return replace(block, photos=replace(block.photos, position=position, rotation=rotation), points=points, crs=zone)


def _on_the_earth(block: Block, systems: Systems, own: str, reading: Reading) -> Block:
    """A block in a level frame: its control and navigation data go to WGS 84, and its start values follow later."""
    local = {name: getattr(block, name) for name in ("control", "navigation")}
    local = {name: table for name, table in local.items() if len(table) and table.crs is None}
    if any(np.isnan(table.position).any() for table in local.values()):
        reading.note("The block has horizontal or vertical control in its ENU frame, so it stays in that frame.")
        return block
    reading.origin = systems.origin(own)
    for name, table in local.items():
        block = replace(block, **{name: replace(table, position=systems.to_earth(table.position, own), crs=WGS84)})
    return block


def _tie_file(node: Node) -> Path:
    """Only a file beside the block's: a path in a file leads nowhere else."""
    path = node.path.parent / PureWindowsPath(node.text.strip()).name
    if not path.is_file():
        raise node.error(f"the tie points are in {shown(path.name)}; put that file beside this one")
    return path


def read(path: Path, reading: Reading) -> Block:
    tracks = _Tracks()
    document = parse(path, reading, tracks.add)
    found = document.all("BlocksExchange/Block")
    if len(found) != 1:
        raise document.error(f"it holds {len(found)} blocks; export one block as BlocksExchange XML")
    node, systems, own = found[0], Systems(document.all("BlocksExchange")[0]), found[0].word("SRSId", "")
    for link in node.all("TiePoints/Path")[:1]:
        parse(_tie_file(link), reading, tracks.add, rootless=True)
    if any(constraints.children for constraints in node.all("PositioningConstraints")):
        reading.note(f"{path.name}: its positioning constraints went unused.")
    if node.find("Photogroups/Photogroup/Rig"):
        reading.note(f"{path.name}: the photos of a rig are adjusted as independent photos.")
    cameras, photos, photo_nodes = _photos(node, systems, own, reading)
    ids: dict[str, int] = {}
    for number, photo in enumerate(photo_nodes):
        if ids.setdefault(photo.word("Id"), number) != number:
            raise photo.error(f"another photo has the Id {shown(photo.word('Id'))} too; number them apart")
    ties, default = len(tracks.names), node.word("TiePoints/SRSId", own)
    control = _control(node, tracks, systems, own, reading)
    names = [name or default for name in tracks.systems[:ties]] + [own] * len(control)
    position = systems.convert(np.array(tracks.position).reshape(-1, 3), names, own, geodesy.ANY_ACCURACY)
    points = Points(tracks.unique_names(len(control), reading), position)
    block = foreign.tracked_block(cameras, photos, points, tracks.observations(ids), path, reading)
    navigation = Navigation() if document.find("?aerobundle") else _navigation(photo_nodes, systems, own, reading)
    block = replace(block, control=control, navigation=navigation)
    crs = systems.crs(own)
    if crs is not None:
        block = replace(block, crs=crs) if is_projected(crs) else _projected(block, crs, reading)
    elif systems.origin(own) is not None:
        block = _on_the_earth(block, systems, own, reading)
    for kept in document.all("?aerobundle")[:1]:
        return record.restore(block, parse_json(kept.text, path), path, reading)
    return replace(block, sigma_image=foreign.assumed_sigma(path, 1.0, "pixel", reading))
