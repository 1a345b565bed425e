"""The errors that are planted on top of the noise."""

import numpy as np

from blocks.errors import InputError
from blocks.simulator.imaging import Rays
from blocks.simulator.settings import Simulation


def image_errors(s: Simulation, rays: Rays, tile: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a tile that are wrong, and their errors (n, 2) in pixels, in any direction."""
    size = np.zeros(len(rays.xy))
    random = s.random("image blunders", tile)
    count = np.bincount(rays.point)
    points = _share(random, np.flatnonzero(count >= s.blunder_rays), s.blunder_share)
    rows = (np.cumsum(count) - count)[points] + random.integers(count[points])
    size[rows] = s.sigma_image * random.uniform(s.blunder_min, s.blunder_max, len(rows))
    rows = _share(random, np.arange(len(size)), s.mismatch_share)
    size[rows] = random.uniform(0, s.mismatch_pixels, len(rows))

    rows = np.flatnonzero(size)
    course = random.uniform(0, 2 * np.pi, len(rows))
    error = size[rows, None] * np.stack([np.cos(course), np.sin(course)], 1)
    # A wrong match still lies in the image.
    wrong = rays.xy[rows] + error
    return rows, np.where((wrong < 0) | (wrong > (s.width, s.height)), -error, error)


def _share(random: np.random.Generator, among: np.ndarray, share: float) -> np.ndarray:
    return random.choice(among, round(share * len(among)), replace=False)


def coordinate_errors(
    s: Simulation, kind: str, count: int, observed: np.ndarray, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """`count` rows of a table, and their errors (n, 3) in metres, each in one of the `observed` coordinates."""
    among = np.flatnonzero(observed.any(1))
    if count > len(among):
        raise InputError(f"{kind}_blunders is {count}, but the block has {len(among)} such positions; ask for fewer")
    random = s.random(f"{kind} blunders")
    rows = np.sort(random.choice(among, count, replace=False))
    axis = np.argmax(observed[rows] + random.random((count, 3)), axis=1)
    size = sigma * random.uniform(s.blunder_min, s.blunder_max, count) * random.choice([-1, 1], count)
    return rows, size[:, None] * np.eye(3)[axis]
