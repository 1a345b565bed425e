"""Where the rays of a few points meet: plainly, or by their consensus.

This is NumPy alone. The adjustment has kernels of its own for the millions of tie points.
"""

import numpy as np

from blocks.block import Block

MISMATCH = 0.05
"""Radians: a ray that misses by more is of another point, even at rough start values."""
_MOST_RAYS = 64  # of a point that vote. Among more, a few wrong ones do no harm
_PARTNERS = 6  # with so many of the point's next rays, each ray proposes a place
_PARALLEL = 2e-5  # of the normal matrix's determinant for one ray: two rays at half a degree


def directions(block: Block, photo: np.ndarray, xy: np.ndarray, rotation: np.ndarray | None = None) -> np.ndarray:
    """The unit rays of measurements in the block's `photo`: in its camera's frame, or turned by a `rotation` each."""
    rays, camera, cameras = np.empty((len(xy), 3)), block.photos.camera[photo], list(block.cameras.values())
    order = np.argsort(camera, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(camera[order]))) if len(xy) else ():
        rays[rows] = cameras[camera[rows[0]]].directions(xy[rows])
    return rays if rotation is None else np.einsum("nij,nj->ni", rotation, rays)


def intersect(at: np.ndarray, count: int, centres: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations of `count` points from their rays: Σ (I - d dᵀ) P = Σ (I - d dᵀ) C."""
    across = np.eye(3) - rays[:, :, None] * rays[:, None, :]
    normal, right = np.zeros((count, 3, 3)), np.zeros((count, 3))
    np.add.at(normal, at, across)
    np.add.at(right, at, np.einsum("nij,nj->ni", across, centres))
    return normal, right


def meeting(at: np.ndarray, count: int, centres: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Their solutions, with NaN where the rays hardly cross."""
    normal, right = intersect(at, count, centres, rays)
    points = np.full((count, 3), np.nan)
    crossing = np.linalg.det(normal) > _PARALLEL * np.bincount(at, None, count) ** 3
    points[crossing] = np.linalg.solve(normal[crossing], right[crossing, :, None])[:, :, 0]
    return points


def misses(rays: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """The angles between rays and the directions that they should have; π where those are not known."""
    angles = np.arctan2(np.linalg.norm(np.cross(rays, towards), axis=1), (rays * towards).sum(axis=1))
    return np.nan_to_num(angles, nan=np.pi)


def consensus(
    at: np.ndarray, count: int, centres: np.ndarray, rays: np.ndarray, gate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each point where most of its rays meet within an angle, or NaN if no two do; and a mask of those rays."""
    order, best, agreeing = np.argsort(at, kind="stable"), np.zeros(count), np.zeros(len(at), bool)
    sizes = np.bincount(at, minlength=count)
    agreeing[sizes[at] > _MOST_RAYS] = True
    for size in np.unique(sizes[(sizes > 1) & (sizes <= _MOST_RAYS)]):
        points, members = np.flatnonzero(sizes == size), order[sizes[at[order]] == size].reshape(-1, size)
        for step in range(1, min(size // 2, _PARTNERS) + 1):
            pairs = np.stack([members, np.roll(members, step, axis=1)], axis=2).ravel()
            places = meeting(np.arange(len(pairs)) // 2, members.size, centres[pairs], rays[pairs])
            towards = places.reshape(-1, size, 1, 3) - centres[members][:, None]
            own = np.broadcast_to(rays[members][:, None], towards.shape)
            closeness = 1 - (misses(own.reshape(-1, 3), towards.reshape(-1, 3)).reshape(-1, size, size) / gate) ** 2
            support = np.where(closeness > 0, 1 + closeness / size, 0.0).sum(axis=2)
            better = np.flatnonzero(support.max(axis=1) > np.maximum(best[points], 2))
            agreeing[members[better]] = closeness[better, support[better].argmax(axis=1)] > 0
            best[points[better]] = support[better].max(axis=1)
    return meeting(at[agreeing], count, centres[agreeing], rays[agreeing]), agreeing


def spans_a_plane(xy: np.ndarray, narrowest: float) -> bool:
    """Whether some places are at least so wide, as a share of their length."""
    if len(xy) < 3:
        return False
    length, width = np.linalg.svd(xy - xy.mean(axis=0), compute_uv=False)
    return bool(width > narrowest * length)
