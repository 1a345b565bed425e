"""The points of many overlapping tracks, eliminated together by reflections.

Eliminated by itself, a point with r rays yields 2 r - 3 rows as wide as all its poses, and each of them has to be
reflected into the front. But before the elimination a row touches only one pose. So for a group of points:

    1. Each pose's rows are reduced to six.     2. The rest, free of poses,     3. The six rows of each pose, last pose
                                                   make a triangle T.              first, are reflected against T.
         points   poses                              points   poses                  points   poses
        [ x . . | a . ]                             [ x x x | R . ]                 [ . . . | R R ]  for the front
        [ . x x | a . ]                             [ x x x | . R ]                 [ . . . | . R ]
        [ x x x | . b ]                             [   T   | . . ]                 [   T   | x x ]  dropped

That leaves one staircase for the whole group, with no more rows than columns. Every step is orthogonal.

Here a row has its own order of columns: three for each point, then the tails' and the right-hand side, which make its
narrow part; then the poses, last first. A point's column that is zero throughout causes no reflection, so its row of T
stays zero, and a point with fewer than three unknowns needs no care.
"""

from typing import Any, NamedTuple

import numpy as np

from bundle.factor.kernels import call_kernel
from bundle.factor.rows import ABSENT, Jacobian, Tracks
from bundle.numerics.simd import clear, helper, load4, load6, local, pointer, store, store6

_BATCH = 72
"""So many narrow rows are reflected into T at a time: nearly the kernel's own batch."""
_POSES_AT_ONCE = 8
"""In step 3. All their rows reach back to the first of them, so more would spoil the staircase; fewer run slowly."""
_ROWS_AT_ONCE = 6 * _POSES_AT_ONCE
_UNUSED, _POSE, _TAIL = range(3)


class _Group(NamedTuple):
    points: int
    """Their columns, rounded up to a whole vector."""
    tails: int
    poses: int
    narrow: int
    """The numbers in a row's narrow part."""
    wide: int
    """The numbers in a whole row."""
    place: Any
    """For a column of the front: its place among the tails, or that of the pose which begins there."""
    tail_columns: Any
    pose_columns: Any
    """The way back from those places to the front's columns."""


def _whole_vectors(count: Any) -> Any:
    return (count + 3) & -4


_in_vectors = helper(_whole_vectors)


def workspace(tracks: np.ndarray, tails: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most numbers and indices that groups of so many tracks, tail columns and columns in all need."""
    narrow = _whole_vectors(3 * tracks) + _whole_vectors(tails + 1)
    return (narrow + _BATCH) * (narrow + widths + 4) + widths * (narrow + 8), 3 * widths + narrow


@helper
def is_joined(tracks: Tracks, track: int) -> bool:
    """A single ray has no point to eliminate, and is left to the front."""
    return tracks.ray_starts[track + 1] - tracks.ray_starts[track] > 1


@helper
def _takes_part(tracks: Tracks, jacobian: Jacobian, track: int) -> bool:
    return is_joined(tracks, track) and jacobian.kind[track] != ABSENT


@helper
def _list_columns(
    tracks: Tracks, jacobian: Jacobian, first: int, end: int, where: Any, width: int, indices: Any
) -> _Group:
    place, tail_columns, pose_columns = indices, pointer(indices, width), pointer(indices, 2 * width)
    points = tails = poses = 0
    for column in range(width):
        place[column] = _UNUSED
    for track in range(first, end):
        if _takes_part(tracks, jacobian, track):
            points += 3
            for ray in range(tracks.ray_starts[track], tracks.ray_starts[track + 1]):
                place[where[tracks.pose[ray]]] = _POSE
                for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
                    place[where[tracks.tail_columns[entry]]] = _TAIL
    for column in range(width - 1, -1, -1):
        if place[column] == _POSE:
            place[column], pose_columns[poses] = poses, column
            poses += 1
        elif place[column] == _TAIL:
            place[column], tail_columns[tails] = tails, column
            tails += 1
    points = _in_vectors(points)
    narrow = points + _in_vectors(tails + 1)
    return _Group(points, tails, poses, narrow, narrow + _in_vectors(6 * poses), place, tail_columns, pose_columns)


@helper
def _reflect_into_pose(by_pose: Any, x_row: Any, y_row: Any, held: Any, start: int, narrow: int) -> None:
    """Free a ray's two rows of their pose, against the pose's six. Those have a narrow part, and then their R."""
    pose, reflections, length = local(16, 0.0), local(18, 0.0), narrow + 8
    store(pose, 0, load6(by_pose, 0))
    store(pose, 8, load6(by_pose, 6))
    for k in range(6):
        own = pointer(held, k * length + narrow)
        alpha, x, y = own[k], pose[k], pose[8 + k]
        tau = vx = vy = 0.0
        if x * x + y * y > 1e-290:  # or else it might underflow
            beta = -np.copysign(np.sqrt(alpha * alpha + x * x + y * y), alpha)
            tau, vx, vy = (beta - alpha) / beta, x / (alpha - beta), y / (alpha - beta)
        reflections[3 * k], reflections[3 * k + 1], reflections[3 * k + 2] = tau, vx, vy
        kept, of_x, of_y = load6(own, 0), load6(pose, 0), load6(pose, 8)
        change = tau * (kept + vx * of_x + vy * of_y)
        store(own, 0, kept - change)
        store(pose, 0, of_x - vx * change)
        store(pose, 8, of_y - vy * change)
        pose[k] = pose[8 + k] = 0.0
    for at in range(start & -4, narrow, 4):
        xs, ys = load4(x_row, at), load4(y_row, at)
        for k in range(6):
            tau, vx, vy = reflections[3 * k], reflections[3 * k + 1], reflections[3 * k + 2]
            old = load4(held, k * length + at)
            part = tau * (old + vx * xs + vy * ys)
            store(held, k * length + at, old - part)
            xs, ys = xs - vx * part, ys - vy * part
        store(x_row, at, xs)
        store(y_row, at, ys)


@helper
def _reduce_by_pose(
    householder: int,
    tracks: Tracks,
    jacobian: Jacobian,
    first: int,
    end: int,
    where: Any,
    group: _Group,
    triangle: Any,
    slots: Any,
    held: Any,
) -> float:
    """Steps 1 and 2. The last point goes first, so that a row reaches no further left than its own point."""
    rows, starts = local(_BATCH, 0), local(_BATCH, 0)  # they are filled from the end, so that the starts ascend
    narrow, rhs = group.narrow, group.points + group.tails
    free, start, flops = _BATCH, group.points, 0.0
    for track in range(end - 1, first - 1, -1):
        if not _takes_part(tracks, jacobian, track):
            continue
        start -= 3
        for ray in range(np.int64(tracks.ray_starts[track]), np.int64(tracks.ray_starts[track + 1])):
            if free == 0:
                flops += call_kernel(householder, triangle, narrow, rhs, rows, starts, _BATCH, slots)
                free = _BATCH
            free -= 2
            for side in range(2):
                rows[free + side], starts[free + side] = narrow * group.wide + (free + side) * narrow, start
                row = pointer(triangle, rows[free + side])
                clear(row, start, narrow)
                for axis in range(3):
                    row[start + axis] = jacobian.point[ray, side, axis]
                for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
                    row[group.points + group.place[where[tracks.tail_columns[entry]]]] = jacobian.tail[entry, side]
                row[rhs] = jacobian.rhs[ray, side]
            own = pointer(held, 6 * (narrow + 8) * group.place[where[tracks.pose[ray]]])
            x_row, y_row = pointer(triangle, rows[free]), pointer(triangle, rows[free + 1])
            _reflect_into_pose(pointer(jacobian.pose, 12 * ray), x_row, y_row, own, start, narrow)
            flops += 66.0 * (narrow + 8 - start)
    rest = pointer(rows, free), pointer(starts, free)
    return flops + call_kernel(householder, triangle, narrow, rhs, rest[0], rest[1], _BATCH - free, slots)


@helper
def _hand_over(source: Any, group: _Group, poses: int, row: Any, stride: int, width: int) -> int:
    """Copy a row that is free of the points, and has so many of the poses, to the front. Returns its start there."""
    start = group.tail_columns[group.tails - 1] if group.tails else width
    if poses:
        start = min(start, group.pose_columns[poses - 1])
    clear(row, start, stride)
    for pose in range(poses):
        store6(row, group.pose_columns[pose], load6(source, group.narrow + 6 * pose))
    for tail in range(group.tails):
        row[group.tail_columns[tail]] = source[group.points + tail]
    row[width] = source[group.points + group.tails]
    return start


@helper
def joint_rows(
    householder: int,
    tracks: Tracks,
    jacobian: Jacobian,
    first: int,
    end: int,
    where: Any,
    work: Any,
    stride: int,
    width: int,
    starts: Any,
    count: int,
    indices: Any,
) -> tuple[int, float]:
    """Append at most `width` rows for the joined tracks from `first` to `end`. Returns the new count, and the flops.

    `householder` is that kernel's address. `work` has the numbers that `workspace` asks for after those rows.
    """
    group = _list_columns(tracks, jacobian, first, end, where, width, indices)
    narrow, wide, slots = group.narrow, group.wide, pointer(indices, 3 * width)
    triangle = pointer(work, (count + width) * stride)  # and after it the rows that are being reflected into it
    held = pointer(triangle, (narrow + _BATCH) * wide)
    clear(triangle, 0, narrow * wide)
    clear(held, 0, 6 * group.poses * (narrow + 8))
    for j in range(narrow):
        slots[j] = j * wide
    flops = _reduce_by_pose(householder, tracks, jacobian, first, end, where, group, triangle, slots, held)

    for j in range(group.points, group.points + group.tails):
        starts[count] = _hand_over(pointer(triangle, slots[j]), group, 0, pointer(work, count * stride), stride, width)
        count += 1
    rows, zeros = local(_ROWS_AT_ONCE, 0), local(_ROWS_AT_ONCE, 0)
    for done in range(0, group.poses, _POSES_AT_ONCE):
        poses = min(done + _POSES_AT_ONCE, group.poses)
        size, reach = 6 * (poses - done), narrow + _in_vectors(6 * poses)
        for i in range(size):
            rows[i], zeros[i] = (narrow + i) * wide, 0
            row, source = pointer(triangle, rows[i]), pointer(held, (6 * done + i) * (narrow + 8))
            for at in range(0, narrow, 4):
                store(row, at, load4(source, at))
            clear(row, narrow, reach)
            store6(row, narrow + 6 * (done + i // 6), load6(source, narrow))
        flops += call_kernel(householder, triangle, reach, group.points, rows, zeros, size, slots)
        for i in range(size):
            source, row = pointer(triangle, (narrow + i) * wide), pointer(work, count * stride)
            starts[count] = _hand_over(source, group, poses, row, stride, width)
            count += 1
    return count, flops
