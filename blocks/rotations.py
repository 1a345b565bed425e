"""Rotations, as stacks of 3 × 3 matrices. Angles are radians here; callers convert from the user's unit.

Camera to world is R = Rx(omega) Ry(phi) Rz(kappa). A small turn t is about the world's axes: R ← exp([t]×) R.
"""

import numpy as np

RADIANS_PER_UNIT = {"degrees": np.pi / 180, "gon": np.pi / 200, "radians": 1.0}
FLIP = np.diag([1.0, -1.0, -1.0])
"""Between our camera frame and that of computer vision, which has y down and looks along +z."""

# An aircraft's axes are forward, right, down, and its angles refer to north, east, down. The camera looks down with the
# top of the image forward. This matrix is its own inverse, and serves for both exchanges.
_EXCHANGE = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])


def cross_matrix(vectors: np.ndarray) -> np.ndarray:
    """[v]×, the matrix with [v]× a = v × a."""
    matrix = np.zeros((*vectors.shape, 3))
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        matrix[..., k, j] = vectors[..., i]
        matrix[..., j, k] = -vectors[..., i]
    return matrix


def from_vector(turns: np.ndarray) -> np.ndarray:
    """exp([t]×). Unlike scipy's Rotation it passes NaN through, which marks an unknown attitude."""
    turns = np.asarray(turns, float)
    angle = np.linalg.norm(turns, axis=-1)[..., None, None]
    cross = cross_matrix(turns)
    return np.eye(3) + np.sinc(angle / np.pi) * cross + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * (cross @ cross)


def to_vector(rotations: np.ndarray) -> np.ndarray:
    """The turn t with exp([t]×) = R."""
    from scipy.spatial.transform import Rotation

    if rotations.size == 0:
        return np.zeros(rotations.shape[:-1])
    return Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_rotvec().reshape(rotations.shape[:-1])


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """To any 3 × 3 matrices, such as sums of rotations."""
    u, _, vt = np.linalg.svd(matrix)
    u[..., 2] *= np.linalg.det(u @ vt)[..., None]
    return u @ vt


def _about(axis: int, angles: np.ndarray) -> np.ndarray:
    return from_vector(angles[..., None] * np.eye(3)[axis])


def from_opk(angles: np.ndarray) -> np.ndarray:
    """World from camera, for omega, phi, kappa."""
    angles = np.asarray(angles, float)
    return _about(0, angles[..., 0]) @ _about(1, angles[..., 1]) @ _about(2, angles[..., 2])


def to_opk(rotations: np.ndarray) -> np.ndarray:
    """Omega, phi, kappa. At phi = ±90° only their sum or difference exists, and kappa takes what omega leaves."""
    omega = np.arctan2(-rotations[..., 1, 2], rotations[..., 2, 2])
    phi = np.arctan2(rotations[..., 0, 2], np.hypot(rotations[..., 1, 2], rotations[..., 2, 2]))
    row = np.cos(omega)[..., None] * rotations[..., 1, :] + np.sin(omega)[..., None] * rotations[..., 2, :]
    return np.stack([omega, phi, np.arctan2(row[..., 0], row[..., 1])], axis=-1)


def opk_axes(angles: np.ndarray) -> np.ndarray:
    """The axes of omega, phi and kappa as columns: turn = axes @ change of the angles."""
    first = _about(0, angles[..., 0])
    return np.stack([first[..., 0], first[..., 1], (first @ _about(1, angles[..., 1]))[..., 2]], axis=-1)


def from_rph(angles: np.ndarray) -> np.ndarray:
    """East-north-up from camera, for an aircraft's roll, pitch and heading (clockwise from true north)."""
    angles = np.asarray(angles, float)
    return _EXCHANGE @ _about(2, angles[..., 2]) @ _about(1, angles[..., 1]) @ _about(0, angles[..., 0]) @ _EXCHANGE


def to_rph(rotations: np.ndarray) -> np.ndarray:
    """Roll, pitch and heading."""
    return -to_opk(np.swapaxes(_EXCHANGE @ rotations @ _EXCHANGE, -1, -2))


def rph_axes(angles: np.ndarray) -> np.ndarray:
    """The axes of roll, pitch and heading as columns, in east-north-up."""
    first = _EXCHANGE @ _about(2, angles[..., 2])
    return np.stack([(first @ _about(1, angles[..., 1]))[..., 0], first[..., 1], first[..., 2]], axis=-1)


def wrap(angles: np.ndarray) -> np.ndarray:
    """The same angles within ±π."""
    return angles - 2 * np.pi * np.round(angles / (2 * np.pi))
