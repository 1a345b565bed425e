"""Affine transformations of the plane, as arrays (..., 2, 3) whose last column is the shift."""

import numpy as np

IDENTITY = np.eye(2, 3)


def homogeneous(xy: np.ndarray) -> np.ndarray:
    return np.concatenate([xy, np.ones((*xy.shape[:-1], 1))], axis=-1)


def applied(affine: np.ndarray, xy: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", affine, homogeneous(xy))


def composed(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    return second[..., :2] @ first + second * (0, 0, 1)


def inverted(affine: np.ndarray) -> np.ndarray:
    linear = np.linalg.inv(affine[..., :2])
    return np.concatenate([linear, -linear @ affine[..., 2:]], axis=-1)


def scale_of(affine: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(np.linalg.det(affine[..., :2])))


def strain_of(affine: np.ndarray) -> np.ndarray:
    """By what share the longest axis of a circle's image exceeds the mean one. It is 0 for a similarity."""
    longest, shortest = np.moveaxis(np.linalg.svd(affine[..., :2], compute_uv=False), -1, 0)
    return (longest - shortest) / np.maximum(longest + shortest, np.finfo(float).tiny)
