"""The small blocks that the papers work through."""

from dataclasses import replace

import numpy as np

from blocks import rotations
from blocks.block import Block, Control, Observations, Photos, Points
from blocks.cameras import Camera
from blocks.names import Names


def yassa_block(noise: float = 0.01, seed: int = 0) -> Block:
    """Yassa's (1974) two strips of three photos: 84 equations and 69 unknowns.

    Fifteen points stand in five rows and three columns, and the four corners are fixed. The paper gives only this
    layout, so the numbers are those of a 152 mm camera at 1:10,000, with `noise` in mm.
    """
    random = np.random.default_rng(seed)
    base, camera = 900.0, Camera("brown", {"f": 152.0})
    row, column = np.divmod(np.arange(15), 3)
    ground = np.column_stack([base * column, -base * row, 40 * np.sin(1.0 + row + 2.0 * column)])
    strip, number = np.divmod(np.arange(6), 3)
    position = np.column_stack([base * number, -base * (2 * strip + 1), np.full(6, 1520.0)])
    true_position = position + random.normal(0, 5, (6, 3))
    true_rotation = rotations.from_opk(random.normal(0, 0.01, (6, 3)))

    photo, point = np.nonzero((abs(row - (2 * strip + 1)[:, None]) <= 1) & (abs(column - number[:, None]) <= 1))
    xy = camera.project(np.einsum("nji,nj->ni", true_rotation[photo], ground[point] - true_position[photo]))
    names = Names(10 * row + column + 11)
    corners = np.array([0, 2, 12, 14])
    photos = _vertical_photos(position)
    return Block(
        {"camera": camera},
        replace(photos, strip=Names(strip + 1)),
        Points(names),
        Observations(photo.astype(np.int32), point.astype(np.int32), xy + noise * random.normal(size=xy.shape)),
        _fixed(names.take(corners), ground[corners]),
        sigma_image=noise or 0.01,
    )


def johnson_resection() -> Block:
    """Johnson's (1988) resection from nine fixed points, with unit weights. x of point 1 holds a blunder.

    These are the values of his Table 2, with the minus sign that it drops from Z of points 4 and 8.
    """
    table = np.array(
        [  # x, y in mm; X, Y, Z in m
            [-110.881, -100.260, -10, -10, 0],
            [-12.123, -198.721, 0, -10, 5],
            [93.314, -96.746, 10, -10, 0],
            [-72.594, 1.592, -10, 0, -5],
            [-6.749, 3.236, 0, 0, 0],
            [181.929, 7.968, 10, 0, 5],
            [-106.775, 103.292, -10, 10, 0],
            [-5.065, 67.478, 0, 10, -5],
            [90.067, 99.806, 10, 10, 0],
        ]
    )
    names = Names(range(1, 10))
    return Block(
        {"camera": Camera("brown", {"f": 100.0})},
        _vertical_photos(np.array([[0.0, 0.0, 10.0]])),
        Points(names),
        Observations(np.zeros(9, np.int32), np.arange(9, dtype=np.int32), table[:, :2].copy()),
        _fixed(names, table[:, 2:].copy()),
    )


def _vertical_photos(position: np.ndarray) -> Photos:
    count = len(position)
    return Photos(Names(range(1, count + 1)), np.zeros(count, np.int32), position, np.tile(np.eye(3), (count, 1, 1)))


def _fixed(names: Names, position: np.ndarray) -> Control:
    return Control(names, position, np.zeros_like(position), np.zeros(len(names), bool))
