"""Which photo sees which point, and where."""

from dataclasses import dataclass

import numpy as np

from blocks import refraction
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.simulator.earth import Earth
from blocks.simulator.flaws import LensFlaws, lens_flaws
from blocks.simulator.flight import Flight
from blocks.simulator.settings import Simulation

_SHUTTER_STEPS = 5  # each gains the ratio of the image's height to its motion during the readout


@dataclass(frozen=True, eq=False)
class Exposures:
    settings: Simulation
    earth: Earth
    camera: Camera
    position: np.ndarray
    """(n, 3) in space."""
    rotation: np.ndarray
    up: np.ndarray
    height: np.ndarray
    low: np.ndarray
    """(n, 2): with `high`, a rectangle of the plan that holds all that the photo sees."""
    high: np.ndarray
    velocity: np.ndarray
    """(n, 3) in space."""
    head: np.ndarray
    """Of each photo: 0 for the nadir camera."""
    lens: LensFlaws


@dataclass(frozen=True, eq=False)
class Rays:
    """The points that have two rays or more, and their error-free measurements, point by point."""

    kept: np.ndarray
    space: np.ndarray
    photo: np.ndarray
    point: np.ndarray
    xy: np.ndarray


def expose(s: Simulation, flight: Flight, camera: Camera, earth: Earth, head: np.ndarray) -> Exposures:
    # The margin covers distortion, refraction and the earth's curvature.
    size, lens = np.array([s.width, s.height]), lens_flaws(s, flight, head)
    half = 0.52 * s.pixel_size * size + s.pixel_size * 200 * bool(s.miscalibrated)
    # Small flaws of the lens lie within that margin, so that the same ground is scattered with them and without.
    half = np.maximum(half, (half + s.pixel_size * (np.abs(lens.centre).max(0) - 0.01 * size)) / lens.scale.min())
    half += abs(s.readout) * s.speed * s.focal_length / s.flying_height
    corners = np.array([[x * half[0], y * half[1], -s.focal_length] for x in (-1, 1) for y in (-1, 1)])
    rays = np.einsum("nij,cj->nci", flight.rotation, corners)
    if (rays[..., 2] > -0.1 * np.linalg.norm(rays, axis=-1)).any():
        raise InputError(
            "a photo would see the horizon; give a longer focal_length, a smaller image, or less jitter or tilt"
        )
    depth = flight.position[:, 2, None] - s.ground_height + np.array([-s.relief_metres, s.relief_metres])
    reach = (rays[:, :, None, :2] / -rays[:, :, None, 2:] * depth[:, None, :, None]).reshape(len(flight), -1, 2)
    position = earth.space(flight.position)
    return Exposures(
        s,
        earth,
        camera,
        position,
        earth.tilt(flight.position) @ flight.rotation,
        earth.frame.north(position)[:, :, 2],
        flight.position[:, 2],
        flight.position[:, :2] + reach.min(1),
        flight.position[:, :2] + reach.max(1),
        np.einsum("nij,nj->ni", earth.tilt(flight.position), flight.velocity),
        head,
        lens,
    )


def trace(exposures: Exposures, plan: np.ndarray, tile: int | None = None) -> Rays:
    """`tile` is that of tie points, of which a rig's heads may measure only some."""
    s, lens = exposures.settings, exposures.lens
    photo, point = within_rectangles(exposures.low, exposures.high, plan)
    if tile is not None and s.rig != "none":
        photo, point = _matched(exposures, photo, point, len(plan), tile)
    space = exposures.earth.space(plan)

    def project(time: np.ndarray | float) -> np.ndarray:
        rays = space[point] - exposures.position[photo]
        if s.readout:
            rays -= time * exposures.velocity[photo]
        if s.refraction:
            strength = refraction.coefficient(exposures.height[photo], plan[point, 2])
            rays = refraction.apparent(rays, exposures.up[photo], strength)
        in_camera = np.einsum("nji,nj->ni", exposures.rotation[photo], rays)
        in_camera[:, 2] /= lens.scale[photo]
        return exposures.camera.project(in_camera) + lens.centre[photo]

    xy = project(0.0)
    for _ in range(_SHUTTER_STEPS if s.readout else 0):  # the row gives the time, and the time the row
        xy = project(s.readout * (np.clip(xy[:, 1:] / s.height, -1, 2) - 0.5))
    margin = 0.001 * min(s.width, s.height)  # so that noise seldom carries a measurement out of the frame
    seen = ((xy >= margin) & (xy <= (s.width - margin, s.height - margin))).all(1)
    xy = lens.deformed(xy, exposures.head[photo], (s.width, s.height))
    seen &= ((xy >= 0) & (xy <= (s.width, s.height))).all(1)
    kept = np.bincount(point[seen], minlength=len(plan)) >= 2
    rows = np.flatnonzero(seen & kept[point])
    rows = rows[np.argsort(point[rows], kind="stable")]
    return Rays(kept, space[kept], photo[rows], (np.cumsum(kept) - 1)[point[rows]], xy[rows])


def _matched(
    exposures: Exposures, photo: np.ndarray, point: np.ndarray, points: int, tile: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs that the matcher finds. It finds a point in all photos of a camera, or in none."""
    s, heads = exposures.settings, exposures.head.max() + 1
    random, found = s.random("heads", tile), np.ones((points, heads), bool)
    if s.separate_heads:
        found = random.integers(heads, size=(points, 1)) == np.arange(heads)
    if s.oblique_points is not None:
        # The area that a tilted photo covers, over that of a vertical one.
        tilt, reach = np.radians(s.rig_tilt), 0.5 * s.width * s.pixel_size / s.focal_length
        growth = np.cos(tilt) / (np.cos(tilt) ** 2 - (reach * np.sin(tilt)) ** 2) ** 2
        share = s.oblique_points / (growth * s.points_per_photo * found.mean())
        found[:, 1:] &= random.random((points, heads - 1)) < share
    kept = found[point, exposures.head[photo]]
    return photo[kept], point[kept]


def within_rectangles(low: np.ndarray, high: np.ndarray, plan: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a photo and a point inside its rectangle."""
    near = (high >= plan[:, :2].min(0, initial=np.inf)) & (low <= plan[:, :2].max(0, initial=-np.inf))
    photos = np.flatnonzero(near.all(1))
    order = np.argsort(plan[:, 0])
    x, y = plan[order, 0], plan[order, 1]
    found = [
        order[first:last][(y[first:last] >= low[i, 1]) & (y[first:last] <= high[i, 1])]
        for i, first, last in zip(photos, x.searchsorted(low[photos, 0]), x.searchsorted(high[photos, 0]), strict=True)
    ]
    return np.repeat(photos, np.array([len(points) for points in found], int)), np.concatenate([order[:0], *found])
