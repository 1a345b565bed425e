"""The walk over a partition's fronts for the normal equations: Schur complements of the points, then LAPACK.

A track adds JᵀJ - WᵀW with W = QᵀJ. Only the upper triangle of a front has meaning, and right-hand sides do not ride
along: the caller solves RᵀR x = Gᵀ l.
"""

from typing import Any

import numpy as np

from bundle.factor.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, dpotrf, dsyrk, dtrsm
from bundle.factor.rows import ABSENT, Fronts, Jacobian, PlainRows, Tracks
from bundle.numerics.simd import helper, kernel, load4, load6, pointer, store, store6


@helper
def begins_pose(tracks: Tracks, first: int, ray: int) -> bool:
    """Whether a ray is the first of its pose in the track that begins with the ray `first`."""
    return ray == first or tracks.pose[ray] != tracks.pose[ray - 1]


@helper
def gather_track(
    tracks: Tracks, jacobian: Jacobian, track: int, where: Any, w: Any, at: Any, seen: Any
) -> tuple[int, int]:
    """W = QᵀJ. The track's i-th pose has w[18 i :] as 3 rows of 6, at column at[i] of the front; rays that share a
    pose are summed. Then come the tails' distinct columns, 3 numbers each, at at[poses + k]. Returns the number of
    each. `seen` maps a column of the front back to its k.
    """
    first, end = np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])
    poses = tails = 0
    for ray in range(first, end):
        q, a, b = pointer(jacobian.point, 6 * ray), load6(jacobian.pose, 12 * ray), load6(jacobian.pose, 12 * ray + 6)
        if begins_pose(tracks, first, ray):
            at[poses] = where[tracks.pose[ray]]
            for k in range(3):
                store6(w, 18 * poses + 6 * k, q[k] * a + q[3 + k] * b)
            poses += 1
        else:
            for k in range(3):
                to = 18 * (poses - 1) + 6 * k
                store6(w, to, load6(w, to) + q[k] * a + q[3 + k] * b)
    for ray in range(first, end if len(tracks.tail_columns) else first):
        q = pointer(jacobian.point, 6 * ray)
        for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
            column = where[tracks.tail_columns[entry]]
            if not (0 <= seen[column] < tails and at[poses + seen[column]] == column):
                seen[column], at[poses + tails] = tails, column
                for k in range(3):
                    w[18 * poses + 3 * tails + k] = 0.0
                tails += 1
            for k in range(3):
                w[18 * poses + 3 * seen[column] + k] += (
                    q[k] * jacobian.tail[entry, 0] + q[3 + k] * jacobian.tail[entry, 1]
                )
    return poses, tails


@helper
def _add_poses(
    tracks: Tracks, jacobian: Jacobian, track: int, poses: int, front: Any, stride: int, w: Any, at: Any
) -> None:
    for i in range(poses):  # -WᵀW
        w0, w1, w2 = load6(w, 18 * i), load6(w, 18 * i + 6), load6(w, 18 * i + 12)
        for j in range(i + 1):
            other, tile = pointer(w, 18 * j), pointer(front, at[j] * stride + at[i])
            for k in range(6):
                row = load6(tile, k * stride)
                store6(tile, k * stride, row - other[k] * w0 - other[6 + k] * w1 - other[12 + k] * w2)
    first, i = np.int64(tracks.ray_starts[track]), -1
    for ray in range(first, np.int64(tracks.ray_starts[track + 1])):  # JᵀJ
        i += begins_pose(tracks, first, ray)
        by_pose, tile = pointer(jacobian.pose, 12 * ray), pointer(front, at[i] * (stride + 1))
        a, b = load6(by_pose, 0), load6(by_pose, 6)
        for k in range(6):
            store6(tile, k * stride, load6(tile, k * stride) + by_pose[k] * a + by_pose[6 + k] * b)


@helper
def _add_tails(
    tracks: Tracks,
    jacobian: Jacobian,
    track: int,
    tails: int,
    where: Any,
    front: Any,
    stride: int,
    w: Any,
    at: Any,
    seen: Any,
) -> None:
    """JᵀG for the tails' columns of G = J - Q W. Each goes into the front's row of that column, on either side of the
    diagonal. `w` and `at` begin with the tails.
    """
    gx, gy, in_a_run = pointer(w, 3 * tails), pointer(w, 4 * tails), True
    for k in range(tails):
        in_a_run &= at[k] == at[0] + k
    for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
        q, first, end = pointer(jacobian.point, 6 * ray), tracks.tail_starts[ray], tracks.tail_starts[ray + 1]
        for k in range(tails):
            gx[k] = -(q[0] * w[3 * k] + q[1] * w[3 * k + 1] + q[2] * w[3 * k + 2])
            gy[k] = -(q[3] * w[3 * k] + q[4] * w[3 * k + 1] + q[5] * w[3 * k + 2])
        for entry in range(first, end):
            k = seen[where[tracks.tail_columns[entry]]]
            gx[k], gy[k] = gx[k] + jacobian.tail[entry, 0], gy[k] + jacobian.tail[entry, 1]
        a, b, pose = load6(jacobian.pose, 12 * ray), load6(jacobian.pose, 12 * ray + 6), where[tracks.pose[ray]]
        for k in range(tails):
            to = at[k] * stride + pose
            store6(front, to, load6(front, to) + gx[k] * a + gy[k] * b)
        whole = tails & -4 if in_a_run else 0
        for entry in range(first, end):
            row = pointer(front, where[tracks.tail_columns[entry]] * stride)
            x, y = jacobian.tail[entry, 0], jacobian.tail[entry, 1]
            for k in range(0, whole, 4):
                store(row, at[0] + k, load4(row, at[0] + k) + x * load4(gx, k) + y * load4(gy, k))
            for k in range(whole, tails):
                row[at[k]] += x * gx[k] + y * gy[k]


@helper
def _add_tracks(
    tracks: Tracks, jacobian: Jacobian, first: int, end: int, front: Any, width: int, indices: np.ndarray
) -> float:
    """Returns the flops. The room behind the front is workspace."""
    size, stride, flops = indices.shape[1], width + 1, 0.0
    where, at, seen, is_tail = (
        pointer(indices, 0),
        pointer(indices, size),
        pointer(indices, 2 * size),
        pointer(indices, 3 * size),
    )
    w = pointer(front, width * stride)
    for i in range(width):
        is_tail[i] = 0
    for track in range(first, end):
        if jacobian.kind[track] == ABSENT:
            continue
        poses, tails = gather_track(tracks, jacobian, track, where, w, at, seen)
        _add_poses(tracks, jacobian, track, poses, front, stride, w, at)
        for k in range(poses, poses + tails):
            for j in range(0 if is_tail[at[k]] else at[k]):
                front[at[k] * stride + j] = 0.0
            is_tail[at[k]] = 1
        if tails:
            of_tails = pointer(w, 18 * poses)
            _add_tails(tracks, jacobian, track, tails, where, front, stride, of_tails, pointer(at, poses), seen)
        flops += 108.0 * (tracks.ray_starts[track + 1] - tracks.ray_starts[track] + 1.5) ** 2
    for i in range(width):  # what joins a tail and an earlier pose belongs on the upper side
        for j in range(i if is_tail[i] else 0):
            if not is_tail[j]:
                front[j * stride + i] += front[i * stride + j]
    return flops


@kernel
def reduce_fronts(
    planned: np.ndarray,
    fronts: Fronts,
    tracks: Tracks,
    jacobian: Jacobian,
    plain: PlainRows,
    damping: np.ndarray,
    stack: np.ndarray,
    factor: np.ndarray,
    numbers: np.ndarray,
    indices: np.ndarray,
) -> float:
    """As `orthogonal.reduce_fronts`, but the `planned` fronts take the rows of those that would compress them. A front
    that is not positive definite leaves rows of zeros.
    """
    where, to = pointer(indices, 0), pointer(indices, indices.shape[1])
    work, flops, lowest = pointer(numbers, 0), 0.0, fronts.inputs[0]
    for front in planned:
        columns = pointer(fronts.columns, fronts.column_starts[front])
        width, pivots = fronts.column_starts[front + 1] - fronts.column_starts[front], fronts.pivots[front]
        stride, rest = width + 1, width - pivots
        for i in range(width):
            where[columns[i]] = i
            for j in range(i * stride + max(i - 5, 0), (i + 1) * stride):
                work[j] = 0.0
        for at in range(fronts.child_starts[front], fronts.child_starts[front + 1]):
            child = fronts.children[at]
            if child >= lowest:
                continue
            first = fronts.column_starts[child] + fronts.pivots[child]
            triangle, handed = pointer(stack, fronts.stack_at[child]), fronts.column_starts[child + 1] - first
            for j in range(handed):
                to[j] = where[fronts.columns[first + j]]
            for i in range(handed):
                row = pointer(work, to[i] * stride)
                for j in range(i, handed):
                    row[to[j]] += triangle[j - i]
                triangle = pointer(triangle, handed + 1 - i)
        some = fronts.track_starts[lowest], fronts.track_starts[front + 1]
        flops += _add_tracks(tracks, jacobian, some[0], some[1], work, width, indices)
        for i in range(fronts.row_starts[lowest], fronts.row_starts[front + 1]):
            for left in range(plain.starts[i], plain.starts[i + 1]):
                row = pointer(work, where[plain.columns[left]] * stride)
                for right in range(left, plain.starts[i + 1]):
                    row[where[plain.columns[right]]] += plain.values[left] * plain.values[right]
        for j in range(pivots if len(damping) else 0):
            work[j * stride + j] += damping[columns[j]] ** 2

        sound, lowest = True, front + 1
        if pivots:
            sound = dpotrf((LOWER, pivots, work, stride, 0)) == 0
            if sound and rest:
                side, corner = pointer(work, pivots), pointer(work, pivots * stride + pivots)
                dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, rest, pivots, 1.0, work, stride, side, stride))
                dsyrk((LOWER, PLAIN, rest, pivots, -1.0, side, stride, 1.0, corner, stride))
            flops += pivots * (pivots * pivots / 3 + width * rest)

        out = pointer(stack, fronts.stack_at[front])
        for i in range(width):
            target = pointer(factor, fronts.factor_at[front] + i * stride) if i < pivots else pointer(out, -i)
            row, end = pointer(work, i * stride), i if sound or i >= pivots else stride
            for j in range(end if i < pivots else 0):
                target[j] = 0.0
            for j in range(end, stride):
                target[j] = row[j]
            if i >= pivots:
                out = pointer(out, stride - i)
    return flops
