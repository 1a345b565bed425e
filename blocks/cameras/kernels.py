"""From rays to measurements and back, for any model, by Newton's method on its residual."""

import numpy as np

from blocks.cameras.model import INVERSE, OUT_SIZE, call_model
from blocks.compiling import compiled


@compiled(error_model="numpy")
def direction(
    address: int, values: np.ndarray, camera: int, x: float, y: float, out: np.ndarray
) -> tuple[float, float]:
    """(u, v) such that the ray (u, v, -1) gives the measurement. `out` is workspace."""
    u = v = 0.0
    call_model(address, values, camera, u, v, -1.0, x, y, out, 0)
    enough = 1e-24 * (out[2] * out[2] + out[3] * out[3])
    for _ in range(40):
        scale = 1.0 / (out[2] * out[6] - out[3] * out[5])
        du, dv = scale * (out[3] * out[1] - out[6] * out[0]), scale * (out[5] * out[0] - out[2] * out[1])
        before = out[0] * out[0] + out[1] * out[1]
        after = before
        for _ in range(12):
            call_model(address, values, camera, u + du, v + dv, -1.0, x, y, out, 0)
            after = out[0] * out[0] + out[1] * out[1]
            if after <= before:
                break
            du, dv = 0.5 * du, 0.5 * dv
        if not after <= before:  # beyond the fold of a distortion polynomial: this is the nearest ray
            break
        u, v = u + du, v + dv
        if after <= enough:
            break
    return u, v


@compiled(error_model="numpy")
def unit_ray(
    address: int, values: np.ndarray, camera: int, all_round: bool, x: float, y: float, out: np.ndarray
) -> tuple[float, float, float]:
    """The ray of a measurement in the camera frame."""
    if all_round:
        call_model(address, values, camera, 0.0, 0.0, -1.0, x, y, out, INVERSE)
        return out[0], out[1], out[2]
    u, v = direction(address, values, camera, x, y, out)
    scale = 1.0 / np.sqrt(u * u + v * v + 1.0)
    return u * scale, v * scale, -scale


@compiled(error_model="numpy")
def directions(address: int, values: np.ndarray, all_round: bool, xy: np.ndarray) -> np.ndarray:
    rays, out = np.empty((len(xy), 3)), np.empty(OUT_SIZE)
    for i in range(len(xy)):
        rays[i, 0], rays[i, 1], rays[i, 2] = unit_ray(address, values, np.int64(0), all_round, xy[i, 0], xy[i, 1], out)
    return rays


@compiled(error_model="numpy")
def project_all_round(address: int, values: np.ndarray, in_camera: np.ndarray) -> np.ndarray:
    """For a panorama, whose first two parameters are its size: its residual at the centre says where a ray lies."""
    xy, out = np.empty((len(in_camera), 2)), np.empty(OUT_SIZE)
    x, y = 0.5 * values[0, 0], 0.5 * values[0, 1]
    for i in range(len(in_camera)):
        call_model(address, values, 0, in_camera[i, 0], in_camera[i, 1], in_camera[i, 2], x, y, out, 0)
        xy[i, 0], xy[i, 1] = x + out[0], y + out[1]
    return xy


@compiled(error_model="numpy")
def project(address: int, values: np.ndarray, in_camera: np.ndarray) -> np.ndarray:
    xy, out = np.empty((len(in_camera), 2)), np.empty(OUT_SIZE)
    x_axis = y_axis = 0.0
    for i in range(-1, len(in_camera)):  # the first turn finds where the axis meets the image
        u, v, w = (0.0, 0.0, -1.0) if i < 0 else (in_camera[i, 0], in_camera[i, 1], in_camera[i, 2])
        x, y = (0.5 * values[0, -3], 0.5 * values[0, -2]) if i < 0 else (x_axis, y_axis)
        if i < 0 and values[0, -1] == 0.0:
            x = y = 0.0
        found = False
        for _ in range(50):
            call_model(address, values, 0, u, v, w, x, y, out, 0)
            rx, ry = out[0], out[1]
            size = abs(w) * (abs(out[2]) + abs(out[3]))
            if abs(rx) + abs(ry) <= 1e-14 * (size + abs(x) + abs(y)):
                found = w < 0.0
                break
            h = 1e-6 * size
            call_model(address, values, 0, u, v, w, x + h, y, out, 0)
            a, c = (out[0] - rx) / h, (out[1] - ry) / h
            call_model(address, values, 0, u, v, w, x, y + h, out, 0)
            b, d = (out[0] - rx) / h, (out[1] - ry) / h
            x, y = x - (d * rx - b * ry) / (a * d - b * c), y - (a * ry - c * rx) / (a * d - b * c)
        if i < 0:
            x_axis, y_axis = x, y
        else:
            xy[i, 0], xy[i, 1] = (x, y) if found else (np.nan, np.nan)
    return xy
