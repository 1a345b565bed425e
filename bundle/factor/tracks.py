"""Work on tracks with their points projected out. With B = Q T a track's derivatives by its point and J those by the
nodes, the reduced rows are G = (I - Q Qᵀ) J, and the point follows the nodes: dP = T⁻¹ (shift - Qᵀ J x).

A point may have only two unknowns. The third column of B is then zero, and so are those of Q and of T⁻¹.
"""

from typing import Any

import numpy as np

from bundle.factor.rows import ABSENT, FREE, Jacobian, Tracks
from bundle.numerics.simd import add_scaled, add_two, helper, kernel, load6, pointer, store6, total


@helper
def _orthonormalise(q: Any, rhs: Any, rows: int, out: Any) -> None:
    """Modified Gram-Schmidt on [B, rhs], in place."""
    a = b = c = d = 0.0
    for i in range(rows):
        x = q[3 * i]
        a, b, c, d = a + x * x, b + x * q[3 * i + 1], c + x * q[3 * i + 2], d + x * rhs[i]
    i0 = 1.0 / np.sqrt(a)
    t01, t02, s0 = b * i0, c * i0, d * i0
    b = c = d = 0.0
    for i in range(rows):
        x = q[3 * i] * i0
        y, z, r = q[3 * i + 1] - t01 * x, q[3 * i + 2] - t02 * x, rhs[i] - s0 * x
        q[3 * i], q[3 * i + 1], q[3 * i + 2], rhs[i] = x, y, z, r
        b, c, d = b + y * y, c + y * z, d + y * r
    i1 = 1.0 / np.sqrt(b)
    t12, s1 = c * i1, d * i1
    c = d = 0.0
    for i in range(rows):
        y = q[3 * i + 1] * i1
        z, r = q[3 * i + 2] - t12 * y, rhs[i] - s1 * y
        q[3 * i + 1], q[3 * i + 2], rhs[i] = y, z, r
        c, d = c + z * z, d + z * r
    i2 = 1.0 / np.sqrt(c) if c != 0.0 else 0.0
    s2 = d * i2
    for i in range(rows):
        q[3 * i + 2] *= i2
        rhs[i] -= s2 * q[3 * i + 2]
    out[0], out[1], out[2] = i0, -t01 * i0 * i1, (t01 * t12 * i1 - t02) * i0 * i2
    out[3], out[4], out[5] = i1, -t12 * i1 * i2, i2
    out[6], out[7], out[8] = s0, s1, s2


@helper
def _spread(tracks: Tracks, jacobian: Jacobian, ray: int, a: float, b: float, y: np.ndarray) -> None:
    """y += Jᵀ (a, b) for one ray."""
    at = tracks.pose[ray]
    store6(y, at, load6(y, at) + a * load6(jacobian.pose, 12 * ray) + b * load6(jacobian.pose, 12 * ray + 6))
    for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
        y[tracks.tail_columns[entry]] += a * jacobian.tail[entry, 0] + b * jacobian.tail[entry, 1]


@helper
def _ray_times(tracks: Tracks, jacobian: Jacobian, ray: int, x: np.ndarray) -> tuple[float, float]:
    step = load6(x, tracks.pose[ray])
    a, b = total(load6(jacobian.pose, 12 * ray) * step), total(load6(jacobian.pose, 12 * ray + 6) * step)
    for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
        value = x[tracks.tail_columns[entry]]
        a, b = a + jacobian.tail[entry, 0] * value, b + jacobian.tail[entry, 1] * value
    return a, b


@helper
def project_out(tracks: Tracks, jacobian: Jacobian, track: int) -> float:
    """Turn a track's B into Q and T. Returns what its point alone would gain."""
    first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
    out = pointer(jacobian.triangle, 9 * track)
    if jacobian.kind[track] == FREE:
        _orthonormalise(pointer(jacobian.point, 6 * first), pointer(jacobian.rhs, 2 * first), 2 * (end - first), out)
        return out[6] * out[6] + out[7] * out[7] + out[8] * out[8]
    for i in range(9):
        out[i] = 0.0
    for i in range(6 * first, 6 * end):
        pointer(jacobian.point, 0)[i] = 0.0
    if jacobian.kind[track] == ABSENT:  # its rows were never filled, and `matrix` shows them
        for i in range(12 * first, 12 * end):
            pointer(jacobian.pose, 0)[i] = 0.0
        for i in range(2 * first, 2 * end):
            pointer(jacobian.rhs, 0)[i] = 0.0
        for i in range(2 * np.int64(tracks.tail_starts[first]), 2 * np.int64(tracks.tail_starts[end])):
            pointer(jacobian.tail, 0)[i] = 0.0
    return 0.0


@kernel
def orthonormalise(tracks: Tracks, jacobian: Jacobian) -> None:
    for track in range(len(jacobian.kind)):
        project_out(tracks, jacobian, track)


@helper
def add_to_columns(tracks: Tracks, jacobian: Jacobian, ray: int, gradient: np.ndarray, squares: np.ndarray) -> None:
    """A ray's share of Gᵀ rhs, and of the squares of J's columns."""
    x, y, at = jacobian.rhs[ray, 0], jacobian.rhs[ray, 1], np.int64(tracks.pose[ray])
    a, b = load6(jacobian.pose, 12 * ray), load6(jacobian.pose, 12 * ray + 6)
    store6(gradient, at, load6(gradient, at) + x * a + y * b)
    store6(squares, at, load6(squares, at) + a * a + b * b)
    for entry in range(np.int64(tracks.tail_starts[ray]), np.int64(tracks.tail_starts[ray + 1])):
        column, tail = pointer(tracks.tail_columns, entry)[0], pointer(jacobian.tail, 2 * entry)
        pointer(gradient, column)[0] += x * tail[0] + y * tail[1]
        pointer(squares, column)[0] += tail[0] * tail[0] + tail[1] * tail[1]


@kernel
def multiply(tracks: Tracks, jacobian: Jacobian, x: np.ndarray, y: np.ndarray, work: np.ndarray) -> None:
    """y += GᵀG x. `work` has room for the rows of the longest track."""
    for track in range(len(jacobian.kind)):
        if jacobian.kind[track] == ABSENT:
            continue
        first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
        s0 = s1 = s2 = 0.0
        for ray in range(first, end):
            a, b = _ray_times(tracks, jacobian, ray, x)
            q, rows = pointer(jacobian.point, 6 * ray), pointer(work, 2 * (ray - first))
            rows[0], rows[1] = a, b
            s0, s1, s2 = s0 + (q[0] * a + q[3] * b), s1 + (q[1] * a + q[4] * b), s2 + (q[2] * a + q[5] * b)
        for ray in range(first, end):
            q, rows = pointer(jacobian.point, 6 * ray), pointer(work, 2 * (ray - first))
            a, b = rows[0] - (q[0] * s0 + q[1] * s1 + q[2] * s2), rows[1] - (q[3] * s0 + q[4] * s1 + q[5] * s2)
            _spread(tracks, jacobian, ray, a, b, y)


@kernel
def point_steps(tracks: Tracks, jacobian: Jacobian, x: np.ndarray, steps: np.ndarray) -> None:
    """Each point's step when the nodes take x."""
    for track in range(len(jacobian.kind)):
        t = pointer(jacobian.triangle, 9 * track)
        s0, s1, s2 = t[6], t[7], t[8]
        if jacobian.kind[track] == FREE:
            for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
                a, b = _ray_times(tracks, jacobian, ray, x)
                q = pointer(jacobian.point, 6 * ray)
                s0, s1, s2 = s0 - (q[0] * a + q[3] * b), s1 - (q[1] * a + q[4] * b), s2 - (q[2] * a + q[5] * b)
        steps[track, 0] = t[0] * s0 + t[1] * s1 + t[2] * s2
        steps[track, 1] = t[3] * s1 + t[4] * s2
        steps[track, 2] = t[5] * s2


@kernel
def spread(tracks: Tracks, jacobian: Jacobian, first_ray: int, rows: np.ndarray, y: np.ndarray) -> None:
    """y += Jᵀ rows, for the rays from one on. `rows` is (rays, 2, n), and y (the partition's columns, n)."""
    count = y.shape[1]
    for ray in range(first_ray, first_ray + len(rows)):
        of_x, by_pose = pointer(rows, 2 * count * (ray - first_ray)), pointer(jacobian.pose, 12 * ray)
        of_y, pose = pointer(of_x, count), np.int64(tracks.pose[ray])
        for k in range(6):
            add_two(pointer(y, count * (pose + k)), by_pose[k], of_x, by_pose[6 + k], of_y, count)
        for entry in range(np.int64(tracks.tail_starts[ray]), np.int64(tracks.tail_starts[ray + 1])):
            tail, column = pointer(jacobian.tail, 2 * entry), np.int64(tracks.tail_columns[entry])
            add_two(pointer(y, count * column), tail[0], of_x, tail[1], of_y, count)


@kernel
def take_up(tracks: Tracks, jacobian: Jacobian, first_track: int, x: np.ndarray, taken: np.ndarray) -> None:
    """taken += QᵀJ x, for the tracks from one on. x is (the partition's columns, n), and `taken` (tracks, 3, n)."""
    count = x.shape[1]
    for track in range(first_track, first_track + len(taken)):
        for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
            q, by_pose = pointer(jacobian.point, 6 * ray), pointer(jacobian.pose, 12 * ray)
            for axis in range(3):
                row, a, b = pointer(taken, count * (3 * (track - first_track) + axis)), q[axis], q[3 + axis]
                for k in range(0, 6, 2):
                    one = pointer(x, count * (np.int64(tracks.pose[ray]) + k))
                    first, second = a * by_pose[k] + b * by_pose[6 + k], a * by_pose[k + 1] + b * by_pose[7 + k]
                    add_two(row, first, one, second, pointer(one, count), count)
                for entry in range(np.int64(tracks.tail_starts[ray]), np.int64(tracks.tail_starts[ray + 1])):
                    tail, column = pointer(jacobian.tail, 2 * entry), np.int64(tracks.tail_columns[entry])
                    add_scaled(row, a * tail[0] + b * tail[1], pointer(x, count * column), count)
