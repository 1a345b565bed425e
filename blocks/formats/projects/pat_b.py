"""PAT-B: image coordinates (.im), control (.con) and orientations (.ori). The frame is Cartesian.

.im    for each photo a line `photo focal-length`, rows `point x y`, and -99. The coordinates are refined: they
       count from the principal point with y up, and are free of distortion, curvature and refraction
.con   a line `0`, rows `point X Y group`, and -99; then a line `0`, rows `point Z group`, and -99
.ori   for each photo its name, a spare value, X, Y and Z, and on two more lines the rotation's elements by rows
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath

import numpy as np

from blocks import geodesy, intersection
from blocks.block import Block, Control, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.formats.common.plotting import MICRONS, Format, for_a_plotter
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import as_wkt
from blocks.formats.projects import foreign
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, finite_numbers, shown
from blocks.tables import text

_END = "-99"
_WIDTH = 16
_PAT_B = Format("PAT-B", model=None)
_Row = tuple[int, list[str]]


def _numbers(words: list[str], count: int, path: Path, line: int) -> list[float]:
    if (found := finite_numbers(words[:count], count)) is None:
        message = f"{count} numbers belong here, and it has {shown(' '.join(words))}; correct the line"
        raise InputError(message, path, line)
    return found


def _rows(path: Path, reading: Reading) -> list[_Row]:
    return [(line, words) for line, content in text.lines(path, reading) if (words := content.split())]


def _groups(path: Path, reading: Reading) -> Iterator[list[_Row]]:
    """Each has its heading first."""
    group: list[_Row] = []
    for row in _rows(path, reading):
        if row[1][0] != _END:
            group.append(row)
        elif group:
            yield group
            group = []
    if group:
        raise InputError(f"the last group does not end with {_END}; check that the file is whole", path, group[-1][0])


def _measured(path: Path, reading: Reading) -> Block:
    names, focal, points, photo, xy = list[str](), [], [], [], []
    for (line, heading), *rows in _groups(path, reading):
        (f,) = _numbers(heading[1:], 1, path, line)
        if f == 0 or heading[0] in names[-1:]:
            raise InputError("a photo must start here; write a name of its own, and its focal length", path, line)
        unit = MICRONS if abs(f) > MICRONS else 1.0  # no lens is a metre long, or under a millimetre
        names.append(heading[0])
        focal.append(abs(f) / unit)
        points += [words[0] for _, words in rows]
        photo += [len(names) - 1] * len(rows)
        xy.append(np.array([_numbers(words[1:], 2, path, at) for at, words in rows]).reshape(-1, 2) / unit)
    lengths, camera = np.unique(focal, return_inverse=True)
    cameras = {f"f{f:.9g}": Camera("brown", {"f": f}) for f in lengths.tolist()}
    unknown, numbering = np.full((len(names), 3, 3), np.nan), Numbering()
    photos = Photos(Names(names), camera.astype(np.int32), unknown[:, 0].copy(), unknown)
    rows_of_all = Observations(np.array(photo), numbering.add(Names(points)), np.vstack([np.zeros((0, 2)), *xy]))
    return foreign.tracked_block(cameras, photos, Points(numbering.names()), rows_of_all, path, reading)


def _control(path: Path, reading: Reading) -> Control:
    groups, places = list(_groups(path, reading)), dict[str, list[float]]()
    if len(groups) != 2:
        raise InputError(f"it needs two groups, of plan and of height control, each closed by {_END}; correct it", path)
    for (_, *rows), axes in zip(groups, (slice(0, 2), slice(2, 3)), strict=True):
        for line, words in rows:
            places.setdefault(words[0], [np.nan] * 3)[axes] = _numbers(words[1:], axes.stop - axes.start, path, line)
    sigma = np.tile(assume_sigmas(path, "control", reading) / geodesy.sigma_unit(reading.crs), (len(places), 1))
    return Control(Names(places), np.array(list(places.values())).reshape(-1, 3), sigma, np.zeros(len(places), bool))


def _miss(block: Block) -> float:
    """The typical angle by which a ray misses its point."""
    rows, photos = block.observations.take(slice(100_000)), block.photos
    rows = rows.take(np.isfinite(photos.position[rows.photo, 0]))
    rays = intersection.directions(block, rows.photo, rows.xy, photos.rotation[rows.photo])
    centres = photos.position[rows.photo]
    points = intersection.meeting(rows.point, len(block.points), centres, rays)[rows.point]
    met = np.isfinite(points[:, 0])
    return float(np.median(intersection.misses(rays[met], (points - centres)[met]))) if met.any() else np.pi


def _oriented(block: Block, path: Path, reading: Reading) -> Block:
    """Programs differ in which way the rotation goes, so the one that makes the rays meet is taken."""
    rows, position, rotation = _rows(path, reading), block.photos.position.copy(), block.photos.rotation.copy()
    if len(rows) % 3:
        raise InputError("each photo needs three lines; check that the file is whole", path, rows[-1][0])
    photos = block.photos.names.find(words[0] for _, words in rows[::3])
    for photo, (line, first), second, third in zip(photos, rows[::3], rows[1::3], rows[2::3], strict=True):
        elements = _numbers(second[1], 5, path, second[0]) + _numbers(third[1], 4, path, third[0])
        matrix = foreign.rotation_of(elements, partial(InputError, file=path, line=second[0]))
        if photo >= 0:
            position[photo], rotation[photo] = _numbers(first[1:][-3:], 3, path, line), matrix
    ways = (replace(block.photos, position=position, rotation=own) for own in (rotation, rotation.mT.copy()))
    return min((replace(block, photos=own) for own in ways), key=_miss)


def _beside(measurements: Path, *endings: str) -> Path | None:
    """The file of the same name with one of these endings, or else the only one."""
    files = sorted(path for path in measurements.parent.iterdir() if path.name.lower().endswith(endings))
    files = [path for path in files if path.stem == measurements.stem] or files
    if len(files) > 1:
        message = f"{files[0].name} and {files[1].name} could both go with it; name the right one as it is"
        raise InputError(message, measurements)
    return files[0] if files else None


def read(path: Path, reading: Reading) -> Block:
    block = _measured(path, reading)
    reading.numbered = False
    if control := _beside(path, ".con"):
        block = replace(block, control=_control(control, reading))
    if orientations := _beside(path, ".ori", "_eo.txt"):  # the second is PCI's
        block = _oriented(block, orientations, reading)
    if reading.crs is not None:
        reading.note(
            "PAT-B's coordinates are often corrected for the earth's curvature already; if so, leave --crs out."
        )
    return replace(block, sigma_image=foreign.assumed_sigma(path, foreign.FILM_SIGMA, "mm", reading))


def _words(names: list[str], what: str, lost: list[str]) -> list[str]:
    """A name is one word, and is not the mark that ends a group."""
    words = foreign.distinct(re.sub(r"\s|^-(?=99$)", "_", name) for name in names)
    if changed := [f"{shown(old)} to {new}" for old, new in zip(names, words, strict=True) if old != new]:
        lost.append(f"{len(changed):,} names of {what} were changed, such as {changed[0]}.")
    if any(len(word) >= _WIDTH for word in words):
        lost.append(f"Names of {what} have over {_WIDTH - 1} letters, which programs that read by columns refuse.")
    return words


def _line(name: str, *values: float, decimals: int = 5) -> str:
    return f"{name:>{_WIDTH}}" * bool(name) + "".join(f" {value:{_WIDTH - 1}.{decimals}f}" for value in values)


def write(block: Block, folder: Path) -> list[str]:
    lost = export.losses(block, "PAT-B", "names", "control", "refraction")
    plotted = for_a_plotter(export.in_its_system(block), _PAT_B, lost)
    lost.append(
        "The image coordinates are refined, so those meet where ours do. A plotter needs the camera's own file."
    )
    block, rays, images, orientations = plotted.block, plotted.refined_rays(), list[str](), list[str]()
    photos = _words([PureWindowsPath(name).stem or name for name in block.photos.names], "photos", lost)
    points, cameras = _words(block.points.names.tolist(), "points", lost), list(block.cameras.items())
    for at, own in enumerate(export.groups(block.observations.photo, len(photos))):
        name, camera = cameras[block.photos.camera[at]]
        f = MICRONS * camera.values[0] * (1.0 if camera.pixel_size else plotted.pixel_sizes[name])
        xy = (-f * rays[own, :2] / rays[own, 2:]).tolist()
        seen = zip(block.observations.point[own].tolist(), xy, strict=True)
        rows = (_line(points[n], *one, decimals=3) + "    0" for n, one in seen)
        images += [_line(photos[at], f, decimals=3) + "    0", *rows, _line(_END)]
        elements = block.photos.rotation[at].ravel()
        orientations.append(_line(photos[at], 0, *block.photos.position[at]))
        orientations += [_line("", *part, decimals=12) for part in (elements[:5], elements[5:])]
    control, point, surveyed = block.control, block.points.names.find(block.control.names), list[str]()
    for axes in (slice(0, 2), slice(2, 3)):
        used = np.flatnonzero(np.isfinite(control.position[:, axes]).all(axis=1) & ~control.check & (point >= 0))
        rows = (_line(points[point[row]], *control.position[row, axes]) + "    1" for row in used)
        surveyed += [_line("0"), *rows, _line(_END)]
    lost += ["Check points are written as tie points."] * bool(control.check.any())
    for name, lines in (("block.im", images), ("block.con", surveyed), ("block.ori", orientations)):
        (folder / name).write_text("\n".join(lines) + "\n", "utf-8")
    if block.crs is not None:  # a plotter looks for it beside the orientations
        (folder / "block.prj").write_text(as_wkt(block.crs), "utf-8")
    return lost
