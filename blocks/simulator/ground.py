"""The ground, in plan coordinates: its relief, the surveyed points, and the tie points tile by tile."""

from collections.abc import Iterator
from itertools import product
from math import ceil, sqrt

import numpy as np

from blocks.simulator.flight import flight_lines, half_extent
from blocks.simulator.settings import Simulation

TILE_MEASUREMENTS = 200_000
_WAVES = 5
_ROUGHNESS = 0.15
"""The share of the relief that is trees and roofs, and so differs from point to point."""
_CLUSTER = 0.01
"""The share of the footprint within which several points lie about one of von Gruber's places."""


def on_ground(s: Simulation, xy: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(n, 3) points on hills that are from one to eight footprints long."""
    course, phase = s.random("hills").uniform(0, 2 * np.pi, (2, _WAVES))
    length = np.geomspace(1, 8, _WAVES) * s.footprint[1]
    share = np.sqrt(length) / np.sqrt(length).sum()
    hills = np.zeros(len(xy))
    for i in range(_WAVES):
        along = xy[:, 0] * np.cos(course[i]) + xy[:, 1] * np.sin(course[i])
        hills += share[i] * np.sin(2 * np.pi * along / length[i] + phase[i])
    shape = (1 - _ROUGHNESS) * hills + _ROUGHNESS * random.uniform(-1, 1, len(xy))
    return np.column_stack([xy, s.ground_height + s.relief_metres * shape])


def surveyed_points(s: Simulation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The control points and then the check points; which have only a height; and which are check points."""
    half_x, half_y = half_extent(s)
    # The outermost ones lie well inside the first and last stereo models.
    half = np.array([half_x - s.base + (0.5 - 0.25 * s.forward_overlap) * s.footprint[0], half_y + s.footprint[1] / 3])
    steps = np.ceil(2 * half / (s.control_spacing * s.base)).astype(int) if s.control != "corners" else np.ones(2, int)
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, step + 1) for step in steps)), -1).reshape(-1, 2)
    inner = np.abs(grid).max(1) < 1
    wanted = {"none": np.zeros_like(inner), "perimeter": ~inner}.get(s.control, np.ones_like(inner))
    control = on_ground(s, half * grid[wanted], s.random("control places"))
    random = s.random("check places")
    check = on_ground(s, half * random.uniform(-1, 1, (s.check_points, 2)), random)
    is_check = np.arange(len(control) + len(check)) >= len(control)
    height_only = np.append(inner[wanted] & (s.control == "chains"), np.zeros(len(check), bool))
    return np.vstack([control, check]), height_only, is_check


def tie_points(s: Simulation, low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    """In tiles of a bounded number of measurements. `low` and `high` are corners of all that the photos see."""
    return _at_gruber_places(s) if s.gruber_points else _scattered(s, low, high)


def _gruber_places(s: Simulation) -> np.ndarray:
    """(n, 2): below each planned exposure, and midway to the next strip on each side. Neighbours share those."""
    places = []
    for strip, (centre, _, count) in enumerate(zip(*flight_lines(s), strict=True)):
        is_cross = strip >= s.strips
        sides = (0.0, 0.5) if 0 < strip < s.strips else (-0.5, 0.0, 0.5)
        along, across = np.meshgrid((np.arange(count) - 0.5 * (count - 1)) * s.base, np.array(sides) * s.strip_spacing)
        places.append(centre + np.stack([across, along] if is_cross else [along, across], -1).reshape(-1, 2))
    return np.vstack(places)


def _at_gruber_places(s: Simulation) -> Iterator[np.ndarray]:
    places = _gruber_places(s).repeat(s.gruber_points, axis=0)
    rays = s.footprint[0] * s.footprint[1] / (s.base * s.strip_spacing)
    for number, xy in enumerate(np.array_split(places, ceil(rays * len(places) / TILE_MEASUREMENTS))):
        random = s.random("tie points", number)
        spread = _CLUSTER * min(s.footprint) * (s.gruber_points > 1)
        yield on_ground(s, xy + random.uniform(-spread, spread, xy.shape), random)


def _scattered(s: Simulation, low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    density = s.points_per_photo / (s.footprint[0] * s.footprint[1])
    measurements_per_area = s.points_per_photo / (s.base * s.strip_spacing)
    side = sqrt(TILE_MEASUREMENTS / measurements_per_area)
    columns, rows = (ceil(length / side) for length in high - low)
    size = (high - low) / (columns, rows)
    for number, (row, column) in enumerate(product(range(rows), range(columns))):
        random = s.random("tie points", number)
        count = ceil(density * size.prod())
        # One point to a cell, as a matcher that spreads its points gives; so a sparse block has no bare corners.
        across = max(1, round(sqrt(count * size[0] / size[1])))
        down = ceil(count / across)
        cell = np.sort(random.permutation(across * down)[:count])
        within = (np.stack([cell % across, cell // across], 1) + random.random((count, 2))) / (across, down)
        yield on_ground(s, low + size * (within + np.array([column, row])), random)
