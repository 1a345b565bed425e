"""Metashape's markers as XML, also within projects: their surveyed coordinates, and their places in the photos."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blocks import geodesy
from blocks.block import Block, Control, Observations
from blocks.errors import InputError
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import local_metres, stated_system
from blocks.formats.common.xml_tree import Node, parse
from blocks.formats.sides.marks import measurements
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import Rows

SIGN = re.compile(r"\A\s*<(\?xml|document|chunk)\b")
_ACCURACIES = (("sx", "sxy", "sxyz"), ("sy", "sxy", "sxyz"), ("sz", "sxyz"))
"""For each axis, the attributes that may hold its accuracy in metres, the most specific first."""


def is_set(node: Node, flag: str, default: bool = True) -> bool:
    return node.attributes.get(flag, str(default)).casefold() not in ("false", "0")


def properties(node: Node, below: str = "") -> dict[str, Node]:
    return {one.attributes.get("name", ""): one for one in node.all(f"{below}property")}


def members(parents: list[Node], tag: str) -> Iterator[Node]:
    """Cameras and markers may be in groups."""
    for parent in parents:
        yield from parent.all(tag)
        yield from members(parent.all("group"), tag)


def labels_of(nodes: list[Node]) -> dict[str, str]:
    labels: dict[str, str] = {}
    for node in nodes:
        if node.attribute("id") in labels:
            raise node.error(f"another {node.tag} has the id {shown(node.attribute('id'))} too; export it again")
        labels[node.attribute("id")] = node.attribute("label")
    return labels


def _label(node: Node, attribute: str, labels: dict[str, str]) -> str:
    if node.attribute(attribute) not in labels:
        raise node.error(f"the {attribute} {shown(node.attribute(attribute))} is not defined; export it again")
    return labels[node.attribute(attribute)]


def names_of(markers: list[Node]) -> Names:
    names = Names(labels_of(markers).values())
    for row in np.flatnonzero(names.find(names) != np.arange(len(names)))[:1]:
        raise markers[row].error(f"another marker has the label {shown(names[row])} too; rename one")
    return names


def marks_of(
    frame: Node, markers: dict[str, str], cameras: dict[str, str], reading: Reading, only_pinned: bool = False
) -> Rows:
    """A projection that is not pinned is Metashape's own guess. In exported markers, such serve if none is pinned."""
    kept, guessed = [], 0
    for marker in frame.all("markers/marker"):
        valid = [one for one in marker.all("location") if is_set(one, "valid")]
        if only_pinned:
            pinned = [one for one in valid if is_set(one, "pinned", False) and one.attribute("camera_id") in cameras]
        else:
            pinned = [one for one in valid if is_set(one, "pinned")] or valid
        guessed += len(marker.all("location")) - len(pinned)
        kept += [(_label(marker, "marker_id", markers), location) for location in pinned]
    if guessed:
        reading.note(f"{frame.path.name}: {guessed:,} projections that are not pinned, or not valid, went unused.")
    columns = {
        "point": Names(name for name, _ in kept).arrow,
        "photo": Names(_label(location, "camera_id", cameras) for _, location in kept).arrow,
        **{axis: np.array([location.numeric_attribute(axis) for _, location in kept]) for axis in "xy"},
    }
    return Rows(frame.path, np.array([location.line for _, location in kept], int), columns)


def system_of(chunk: Node, tag: str) -> str | None:
    """That of the markers or of the cameras is the chunk's, unless they have their own."""
    node = chunk.find(tag) or chunk.find("reference")
    try:
        return None if node is None or not node.text.strip() else stated_system(node.text.strip())
    except InputError as error:
        raise (node or chunk).error(error.message) from None


def metres_in_a_unit(chunk: Node, tag: str, crs: str | None) -> np.ndarray:
    """For X, Y and Z in `crs`, or else in the chunk's local frame. Accuracies and scale bars are always metres."""
    if crs is not None:
        return geodesy.sigma_unit(crs)
    node = chunk.find(tag) or chunk.find("reference")
    return np.full(3, local_metres("" if node is None else node.text))


def control_system(chunk: Node, reading: Reading) -> str | None:
    crs = system_of(chunk, "marker_reference")
    if crs is None and any(node.text.strip() for node in (*chunk.all("marker_reference"), *chunk.all("reference"))):
        reading.site_grids.add(chunk.path)
    return crs


def setting(chunk: Node, name: str) -> float:
    """NaN if the chunk has none of that name."""
    node = properties(chunk, "settings/").get(name)
    return np.nan if node is None else node.numeric_attribute("value")


def accuracies(reference: Node, default: float) -> list[float]:
    """In metres, for X, Y and Z."""
    stated = ([name for name in names if name in reference.attributes] for names in _ACCURACIES)
    metres = [reference.numeric_attribute(names[0]) if names else default for names in stated]
    if any(one < 0 for one in metres):
        raise reference.error("an accuracy is negative; give a standard deviation")
    return metres


def control_of(chunk: Node, markers: list[Node], crs: str | None, reading: Reading) -> Control:
    """A marker that is switched off is a check point, and one without coordinates is a tie point."""
    default = setting(chunk, "accuracy_markers")
    position, metres = np.full((len(markers), 3), np.nan), np.full((len(markers), 3), default)
    check = np.zeros(len(markers), bool)
    for row, marker in enumerate(markers):
        for reference in marker.all("reference")[:1]:
            position[row] = [reference.numeric_attribute(axis, np.nan) for axis in "xyz"]
            check[row], metres[row] = not is_set(reference, "enabled"), accuracies(reference, default)
    if (np.isnan(metres) & ~np.isnan(position) & ~check[:, None]).any():
        assumed = assume_sigmas(chunk.path, "control", reading, not np.isnan(metres).all())
        metres = np.where(np.isnan(metres), assumed, metres)
    sigma = metres / metres_in_a_unit(chunk, "marker_reference", crs or reading.crs)
    return Control(names_of(markers), position, sigma, check, crs)


def read(path: Path, block: Block, reading: Reading, marks_only: bool = False) -> tuple[Control, Observations]:
    document = parse(path, reading)
    chunks = document.all("document/chunk") or document.all("chunk")
    markers = list(members(chunks[0].all("markers"), "marker")) if len(chunks) == 1 else []
    if not markers:
        raise document.error("it holds no markers of one chunk; write it with Metashape's File, Export, Export Markers")
    chunk, names = chunks[0], names_of(markers)
    cameras = labels_of(list(members(chunk.all("cameras"), "camera")))
    marks = marks_of(chunk.find("frames/frame") or Node("frame", path, 1), labels_of(markers), cameras, reading)
    rows = measurements(marks, names, block, reading)
    if marks_only:
        return Control(names), rows
    if chunk.find("scalebars/scalebar"):
        reading.note(f"{path.name}: its scale bars went unused; give them in a table with --distances.")
    return control_of(chunk, markers, reading.systems.get("control") or control_system(chunk, reading), reading), rows
