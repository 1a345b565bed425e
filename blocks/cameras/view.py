"""What a camera has in view."""

import numpy as np

from blocks.cameras.camera import Camera

CORNERS = np.array([[0, 1], [2, 1], [2, 3], [0, 3]])
"""Of an image, as places in `Camera.frame`."""
_ROUND_TRIP = 1e-3  # radians. A lens polynomial folds far points back into the image, where another ray belongs


def in_view(camera: Camera, rays: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """The measurements (n, 2) of rays (n, 3) in the frame of a camera that states its size; NaN for those that it does
    not see. `margin` is the share of the image that is left out at each edge.
    """
    (low, high), xy = np.reshape(camera.frame or (), (2, 2)), camera.project(rays)
    seen = ((xy >= low + margin * (high - low)) & (xy <= high - margin * (high - low))).all(axis=1)
    back = camera.directions(xy[seen]) - rays[seen] / np.linalg.norm(rays[seen], axis=1, keepdims=True)
    seen[seen] = np.linalg.norm(back, axis=1) < _ROUND_TRIP
    return np.where(seen[:, None], xy, np.nan)


def pixel_angle(camera: Camera, pixel: np.ndarray) -> float:
    """The radians from one pixel to the next along x."""
    one, other = camera.directions(pixel + np.array([[0, 0], [1, 0]]))
    return float(np.linalg.norm(other - one))
