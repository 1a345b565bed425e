"""The flight and its camera, in plan coordinates: metres east, north and up, with the block's centre at x = y = 0."""

from dataclasses import dataclass, replace
from math import ceil, hypot
from typing import Any

import numpy as np

from blocks import rotations
from blocks.cameras import Camera
from blocks.cameras.camera import READOUT
from blocks.names import Names
from blocks.simulator.settings import CALIBRATED, Simulation

TURN = 120.0
"""Seconds from one strip to the next."""
PAUSE = 1800.0
"""Seconds more from one flight to the next."""


@dataclass(frozen=True, eq=False)
class Flight:
    names: Names
    position: np.ndarray
    rotation: np.ndarray
    strip: np.ndarray
    time: np.ndarray
    velocity: np.ndarray

    def __len__(self) -> int:
        return len(self.names)


def half_extent(s: Simulation) -> tuple[float, float]:
    """From the block's centre to its outermost planned exposures."""
    return 0.5 * (s.photos_per_strip - 1) * s.base, 0.5 * (s.strips - 1) * s.strip_spacing


def flight_of(s: Simulation, strip: np.ndarray) -> np.ndarray:
    return strip * s.flights // (s.strips + s.cross_strips)


def flight_lines(s: Simulation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each strip's centre, course and number of exposures.

    Strips run east and west in turn; cross strips run north and south, the outer ones over the block's ends.
    """
    half_x, half_y = half_extent(s)
    lines = [((0.0, y), np.pi * (i % 2), s.photos_per_strip) for i, y in enumerate(_spread(half_y, s.strips))]
    across = ceil((2 * half_y + s.footprint[1]) / s.base)
    lines += [((x, 0.0), np.pi * (0.5 - i % 2), across) for i, x in enumerate(_spread(half_x, s.cross_strips))]
    centre, course, count = (np.array(column) for column in zip(*lines, strict=True))
    return centre, course, count


def fly(s: Simulation) -> Flight:
    centre, course, count = flight_lines(s)
    strip = np.repeat(np.arange(len(count)), count)
    number = np.arange(len(strip)) - (np.cumsum(count) - count)[strip]
    along = (number - 0.5 * (count[strip] - 1)) * s.base
    position = np.full((len(strip), 3), s.ground_height + s.flying_height, float)
    position[:, :2] = centre[strip] + along[:, None] * np.stack([np.cos(course), np.sin(course)], 1)[strip]
    wobble = s.jitter * s.random("flight").normal(size=(len(strip), 6))
    position += 0.005 * s.flying_height * wobble[:, :3]
    angles = np.radians([1.0, 1.0, 1.5]) * wobble[:, 3:]
    angles[:, 2] += course[strip] - 0.5 * np.pi * s.top_forward
    time = np.arange(len(strip)) * s.base / s.speed + strip * TURN + flight_of(s, strip) * PAUSE * s.states("flights")

    if s.shuffle:
        order = s.random("shuffle").permutation(len(strip))
        names = Names(f"img{i + 1:0{len(str(len(strip)))}}" for i in range(len(strip)))
    else:
        order = np.arange(len(strip))
        digits = len(str(len(count))), len(str(count.max()))
        names = Names(f"s{i + 1:0{digits[0]}}p{j + 1:0{digits[1]}}" for i, j in zip(strip, number, strict=True))
    speed_shows = s.readout or s.navigation_velocity or s.lag or s.lag_by_flight
    velocity = _velocities(position, time, strip) if speed_shows else np.zeros(position.shape)
    return Flight(names, position[order], rotations.from_opk(angles[order]), strip[order], time[order], velocity[order])


def _velocities(position: np.ndarray, time: np.ndarray, strip: np.ndarray) -> np.ndarray:
    """Along the smoothest path through each strip's stations."""
    from scipy.interpolate import CubicSpline

    strips = np.split(np.arange(len(strip)), np.flatnonzero(np.diff(strip)) + 1)
    return np.vstack([CubicSpline(time[own], position[own], bc_type="natural")(time[own], 1) for own in strips])


def _spread(half: float, count: int) -> np.ndarray:
    return np.zeros(1) if count == 1 else np.linspace(-half, half, count)


def cameras(s: Simulation) -> tuple[Camera, Camera]:
    """The camera that the block states, and the true one."""
    r = 0.5 * hypot(s.width, s.height) * s.pixel_size
    parameters = {"f": float(s.focal_length)}
    if s.camera_model == "balanced":
        parameters["r0"] = 2 / 3 * r
    stated = Camera(s.camera_model, parameters, s.width, s.height, s.pixel_size, s.estimated)
    k1, k2, k3 = (r ** (power + 1) - r * parameters.get("r0", 0.0) ** power for power in (2, 4, 6))
    # About how many mm a unit of each parameter moves the corner. The radial terms alternate, as a real lens's do.
    effects = (r / s.focal_length, 1, -1, k1, -k2, k3, 3 * r**2, -3 * r**2, r, -r)
    true = dict(stated.parameters)
    for name, effect in zip(CALIBRATED, effects, strict=True):
        if name in s.miscalibrated:
            true[name] = true.get(name, 0.0) + s.camera_error * s.pixel_size / effect
    if s.affinity:
        true["b1"] = true.get("b1", 0.0) + s.affinity
    with_shutter = {"given": {"readout": s.readout}, "estimated": {"estimate": (*s.estimated, READOUT)}, "none": {}}
    changes: Any = with_shutter[s.readout_stated]
    return replace(stated, **changes), replace(stated, parameters=true, readout=s.readout)
