"""A block for programs that take the map as Cartesian and rays as straight, as stereo plotters do.

The map's scale, the earth's curvature and refraction all bend the rays in such a frame. So each photo is resected
anew, from places on its true rays, with the focal length and those radial terms that the format holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocks import geodesy, intersection, refraction, rotations
from blocks.block import Block
from blocks.cameras import Camera, exchange
from blocks.errors import InputError
from blocks.film import affine, rectifying
from blocks.formats.common import export
from blocks.formats.common.systems import is_projected
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.reading import shown

MICRONS = 1000.0
"""In a millimetre."""
_PIXEL_SIZE = 0.005
"""Millimetres, for a camera that knows only pixels. No ray depends on it."""
_ACROSS = 7  # places along each side of a photo
_DEPTHS = (0.15, 0.85)  # quantiles of the distances to its points
_APART = (0.995, 1.005)  # so that flat ground has two depths too
_STEP = 1e-6  # radians, for derivatives
_ITERATIONS = 3
_MOST_TRIED = 20_000  # points


class Format(NamedTuple):
    name: str
    model: str | None = "brown"
    """Of its cameras; None if it holds none, and the program knows the lens from elsewhere."""
    terms: tuple[str, ...] = ()
    """Those that it holds beside the focal length and the principal point."""
    curves: bool = False
    """Whether its program lowers the ground by the earth's curvature."""


def _in_pixels(block: Block, lost: list[str]) -> Block:
    """With cameras that measure in pixels from the corner of an image of known size."""
    if all(camera.from_corner and camera.frame for camera in block.cameras.values()):
        return block
    if (film := rectifying.rectify(block)) is not None:
        lost.append("The table of radial distortion was taken out of the measurements, and is not in the cameras.")
    lost.append("The images' size in pixels is not known. Scale the written cameras to them before they are used.")
    return export.with_cameras(block if film is None else film.block, "corner", lost)


def _pixel_size(given: Camera, in_pixels: Camera) -> float:
    """One by which a camera in millimetres keeps its focal length."""
    if given.definition.origin != "either":
        return _PIXEL_SIZE
    return given.pixel_size or given.value("f") / in_pixels.values[0]


def _rays(camera: Camera, xy: np.ndarray) -> np.ndarray:
    return camera.directions(rectifying.undistorted(camera, xy) if camera.radial_distortion else xy)


def _nearest(camera: Camera, pixel: float, format: Format) -> Camera:
    """The format's lens that shows the same rays."""
    if format.model is None and not camera.radial_distortion:
        return camera
    model, terms = format.model or "brown", format.terms if format.model else ("k1", "k2", "k3", "p1", "p2", "b1", "b2")
    (cx, cy), (_, below) = camera.project(np.array([[0.0, 0.0, -1.0], [0.0, -_STEP, -1.0]])).tolist()
    width, height, f = camera.width or 0.0, camera.height or 0.0, (below - cy) / _STEP
    if not f > 0:
        raise InputError(f"{format.name} has no form for a {camera.model} camera; write COLMAP's model instead")
    if model == "brown":
        interior = {"f": f * pixel, "x0": (cx - width / 2) * pixel, "y0": (height / 2 - cy) * pixel}
        start = Camera(model, interior, width, height, pixel)
    else:
        start = Camera(model, {"f": f, "cx": cx, "cy": cy}, width, height)
    own = {name: value for name, value in camera.parameters.items() if value}
    if camera.model == model and own.keys() <= {*start.parameters, *terms} and not camera.radial_distortion:
        return replace(start, parameters=dict(camera.parameters))
    xy = exchange.grid((0.0, 0.0, width, height))
    usable = np.isfinite(rays := _rays(camera, xy)).all(axis=1)
    return exchange.fit(start, [*start.parameters, *terms], rays[usable], xy[usable])


@dataclass(frozen=True, eq=False)
class _Truth:
    """The block in its own Cartesian frame."""

    block: Block

    @cached_property
    def frame(self) -> geodesy.Frame:
        return geodesy.frame_for(self.block.crs, np.median(self.block.photos.position, axis=0), self.block.geoid)

    @cached_property
    def centres(self) -> np.ndarray:
        return self.frame.to_local(self.block.photos.position)

    @cached_property
    def level(self) -> np.ndarray:
        return self.frame.level(self.centres)

    @cached_property
    def points(self) -> np.ndarray:
        return self.frame.to_local(export.positions(self.block))

    @cached_property
    def depths(self) -> np.ndarray:
        """(photos, 2): of each photo's nearer points, and of its farther ones."""
        rows, axes = self.block.observations, (self.level @ self.block.photos.rotation)[:, :, 2]
        along = np.abs(((self.centres[rows.photo] - self.points[rows.point]) * axes[rows.photo]).sum(axis=1))
        of_photos = (along[own] if len(own) else along for own in export.groups(rows.photo, len(axes)))
        return np.array([np.quantile(own, _DEPTHS) for own in of_photos]) * _APART

    def rays(self, photo: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """The straight lines to the ground."""
        found, photos = np.empty((len(xy), 3)), self.block.photos
        of_cameras = export.groups(photos.camera[photo], len(self.block.cameras))
        for camera, own in zip(self.block.cameras.values(), of_cameras, strict=True):
            found[own] = _rays(camera, xy[own])
        found = np.einsum("nij,nj->ni", (self.level @ photos.rotation)[photo], found)
        if self.block.refraction:
            ground = np.median(self.frame.height(self.points[:: 1 + len(self.points) // _MOST_TRIED]))
            strength = refraction.coefficient(self.frame.height(self.centres), ground)
            found = refraction.apparent(found, self.level[photo, :, 2], -strength[photo])
        return found / np.linalg.norm(found, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Plotted:
    """`block` has the format's cameras, poses for its flat frame, and the measurements of the real images."""

    block: Block
    scan_from_frame: np.ndarray
    """(photos, 2, 3): from those measurements to the pixels of each photo's scan; NaN for a digital photo."""
    pixel_sizes: dict[str, float]
    """Of the cameras, in millimetres."""
    _truth: _Truth
    _curvature: float

    def in_the_cameras(self, photo: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Places on the map, as the format's program has them in these photos' own frames."""
        offsets = places - self.block.photos.position[photo]
        offsets[:, 2] -= self._curvature / 2 * (offsets[:, :2] ** 2).sum(axis=1)
        return np.einsum("nji,nj->ni", self.block.photos.rotation[photo], offsets)

    def refined_rays(self) -> np.ndarray:
        """(measurements, 3) in the cameras' frames: they meet on the map just where the true ones do."""
        truth, rows = self._truth, self.block.observations
        centres = truth.centres[rows.photo]
        reach = np.linalg.norm(truth.points[rows.point] - centres, axis=1, keepdims=True)
        places = truth.frame.from_local(centres + reach * truth.rays(rows.photo, rows.xy))
        return self.in_the_cameras(rows.photo, places)

    def _moved(self, photos: np.ndarray, steps: np.ndarray) -> "Plotted":
        """By (n, 6) shifts and turns, all in radians as seen from the ground."""
        old, reach = self.block.photos, self._truth.depths[photos, :1] / self._truth.frame.metres_per_unit[0]
        position, rotation = old.position.copy(), old.rotation.copy()
        position[photos] += reach * steps[:, :3]
        rotation[photos] = rotations.from_vector(steps[:, 3:]) @ rotation[photos]
        return replace(self, block=replace(self.block, photos=replace(old, position=position, rotation=rotation)))

    def _resected(self, name: str, terms: tuple[str, ...]) -> "Plotted":
        """The photos of one camera, and some terms of its lens. Each photo's pose is eliminated by itself."""
        truth, plotted, lens = self._truth, self, self.block.cameras[name]
        photos = np.flatnonzero(self.block.photos.camera == list(self.block.cameras).index(name))
        across = np.stack(np.meshgrid(*[np.linspace(0.02, 0.98, _ACROSS)] * 2), axis=-1).reshape(-1, 2)
        xy = np.tile(across * np.array([lens.width, lens.height]), (len(photos) * len(_DEPTHS), 1))
        photo, depth = photos.repeat(len(across) * len(_DEPTHS)), truth.depths[photos].ravel().repeat(len(across))
        rays = truth.rays(photo, xy)
        reach = depth / np.abs((rays * (truth.level @ truth.block.photos.rotation)[photo, :, 2]).sum(1))
        places = truth.frame.from_local(truth.centres[photo] + reach[:, None] * rays)

        def misses(posed: Plotted, camera: Camera) -> np.ndarray:
            return np.nan_to_num(camera.project(posed.in_the_cameras(photo, places)) - xy).reshape(len(photos), -1)

        radius = np.hypot(*(lens.frame or (1, 1))[2:]) / 2 * (lens.pixel_size or 1 / lens.values[0])
        sizes = {term: _STEP * (lens.value(term) if term == "f" else radius ** (-2 * int(term[1]))) for term in terms}
        for _ in range(_ITERATIONS if len(photos) else 0):
            now = misses(plotted, lens)
            nudged = (plotted._moved(photos, np.tile(step, (len(photos), 1))) for step in _STEP * np.eye(6))
            by_pose = np.stack([misses(one, lens) - now for one in nudged], axis=2)
            others = (
                misses(plotted, lens.moved_to({term: lens.value(term) + size})) - now for term, size in sizes.items()
            )
            both = np.stack([*others, -now], axis=2)
            taken = np.linalg.pinv(by_pose) @ both
            left = (both - by_pose @ taken).reshape(-1, len(terms) + 1)
            counts = np.linalg.lstsq(left[:, :-1], left[:, -1])[0]
            plotted = plotted._moved(photos, _STEP * (taken @ np.append(-counts, 1.0)))
            steps = zip(terms, counts.tolist(), strict=True)
            lens = lens.moved_to({term: lens.value(term) + count * sizes[term] for term, count in steps})
        return replace(plotted, block=replace(plotted.block, cameras={**plotted.block.cameras, name: lens}))

    def ground_moves(self) -> np.ndarray:
        """In plan and in height: how far most of the points move when they are intersected in the flat frame."""
        truth, rows, photos = self._truth, self.block.observations, self.block.photos
        step = 1 + len(self.block.points) // _MOST_TRIED
        rows = rows.take(rows.point % step == 0)
        at, count = rows.point // step, len(self.block.points) // step + 1
        met = intersection.meeting(at, count, truth.centres[rows.photo], truth.rays(rows.photo, rows.xy))
        ours = truth.frame.from_local(met)
        centres = photos.position[rows.photo] - (middle := photos.position.mean(axis=0))
        apart = np.nan_to_num(ours[at, :2] - photos.position[rows.photo, :2])
        centres[:, 2] += self._curvature / 2 * (apart**2).sum(axis=1)
        rays = intersection.directions(self.block, rows.photo, rows.xy, photos.rotation[rows.photo])
        return export.usual_moves(intersection.meeting(at, count, centres, rays) + middle - ours)


def _account(given: Block, plotted: Plotted, format: Format, terms: tuple[str, ...]) -> list[str]:
    is_on_a_map = given.crs is not None
    bent = ["the map's scale"] * is_on_a_map + ["the earth's curvature"] * (is_on_a_map and not format.curves)
    bent += ["refraction"] * given.refraction
    moved = np.linalg.norm(plotted.block.photos.position - given.photos.position, axis=1).max()
    fitted = f"The poses, and the cameras' {', '.join(terms)}," if terms else "The poses"
    sentences = []
    if bent:
        causes = " and ".join(bent)
        sentences.append(f"{fitted} were fitted to take up {causes}, which moved photos by up to {moved:.3f}.")
    held = {"f", "fx", "fy", "x0", "y0", "cx", "cy", "r0", *format.terms}
    for name, camera in given.cameras.items() if format.model else ():
        dropped = [term for term, value in camera.parameters.items() if value and term not in held]
        dropped += ["its table"] * bool(camera.radial_distortion)
        if dropped:
            without = ", ".join(dropped)
            sentences.append(f"Camera {shown(name)} became the nearest that {format.name} holds, without {without}.")
            break
    plan, height = plotted.ground_moves()
    return [
        *sentences,
        f"Of the points that are intersected with these cameras and poses, {export.USUAL:.0%} lie within {plan:.3f} "
        f"of ours in plan, and {height:.3f} in height.",
    ]


def for_a_plotter(block: Block, format: Format, lost: list[str]) -> Plotted:
    export.refuse_mixed_units(block, format.name)
    if block.crs is not None and not is_projected(block.crs):
        raise InputError(f"{format.name} needs a projected system; adjust the block in one")
    framed, film = rectifying.in_their_frames(export.in_memory(block))
    given = export.with_uniform_cameras(export.oriented(framed, lost), lost)
    block, is_on_a_map = _in_pixels(given, lost), given.crs is not None
    to_scans = np.full((len(framed.photos), 2, 3), np.nan)
    if film is not None:
        is_scan = np.isfinite(film.interior.rms)
        to_scans[is_scan] = affine.inverted(film.frame_from_scan[is_scan])
    truth = _Truth(block)
    rotation = rotations.nearest_rotation(truth.frame.jacobian(truth.centres)) @ truth.level @ block.photos.rotation
    pixels = {name: _pixel_size(given.cameras[name], camera) for name, camera in block.cameras.items()}
    cameras = {name: _nearest(camera, pixels[name], format) for name, camera in block.cameras.items()}
    flat = replace(block, cameras=cameras, photos=replace(block.photos, rotation=rotation))
    curvature = geodesy.sigma_unit(block.crs)[0] / EARTH_RADIUS if format.curves and is_on_a_map else 0.0
    plotted = Plotted(flat, to_scans[framed.photos.names.find(block.photos.names)], pixels, truth, curvature)
    terms = ("f", *(term for term in ("k1", "k2") if term in format.terms))
    terms = terms if format.model and (is_on_a_map or block.refraction) else ()
    for name in cameras:
        plotted = plotted._resected(name, terms)
    lost += _account(block, plotted, format, terms)
    return plotted
