"""Intersection that leaves out mismatches, and the equations of a few photos with their points eliminated.

A ray from C along d misses its point X by e = u - d, with u = (X - C) / r and r = |X - C|. With P = I - u uᵀ,

    de = P (dX - dC) / r + [u]× t        for the small turn t of the photo.
"""

import numpy as np

from blocks.compiling import compiled
from bundle.start.poses import Gates, Poses
from bundle.start.ties import Ties

NARROWEST = 0.005
"""Radians: rays that meet at less give no depth."""


@compiled(error_model="numpy")
def _invert(m: np.ndarray) -> float:
    """Invert a symmetric 3 × 3 matrix in place, and return its determinant."""
    a, b, c, d, e, f = m[0, 0], m[0, 1], m[0, 2], m[1, 1], m[1, 2], m[2, 2]
    determinant = a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d)
    s = 1.0 / determinant
    m[0, 0], m[1, 1], m[2, 2] = s * (d * f - e * e), s * (a * f - c * c), s * (a * d - b * b)
    m[0, 1] = m[1, 0] = s * (c * e - b * f)
    m[0, 2] = m[2, 0] = s * (b * e - c * d)
    m[1, 2] = m[2, 1] = s * (b * c - a * e)
    return determinant


@compiled(error_model="numpy")
def _meet(lines: np.ndarray, count: int, m: np.ndarray) -> bool:
    """The point nearest to the lines, in m[3], if they are far enough from parallel. Line i weighs 1 / r²."""
    total = x = y = z = 0.0
    for a in range(3):
        m[a, 0] = m[a, 1] = m[a, 2] = 0.0
    for i in range(count):
        w = 1.0 / (lines[i, 6] * lines[i, 6])
        along = lines[i, 0] * lines[i, 3] + lines[i, 1] * lines[i, 4] + lines[i, 2] * lines[i, 5]
        x += w * (lines[i, 0] - along * lines[i, 3])
        y += w * (lines[i, 1] - along * lines[i, 4])
        z += w * (lines[i, 2] - along * lines[i, 5])
        total += w
        for a in range(3):
            m[a, a] += w
            for b in range(a, 3):
                m[a, b] -= w * lines[i, 3 + a] * lines[i, 3 + b]
    if not _invert(m) > 0.25 * NARROWEST**2 * total**3:
        return False
    for a in range(3):
        m[3, a] = m[a, 0] * x + m[a, 1] * y + m[a, 2] * z
    return True


@compiled(error_model="numpy")
def _intersect(
    ties: Ties, poses: Poses, point: int, gates: Gates, lines: np.ndarray, m: np.ndarray
) -> tuple[int, int, bool]:
    """Intersect one point into m[3], dropping the worst ray while it misses by more than its gate.

    Returns how many rays are kept (0 if there is no point), how many there are, and whether the point is a given one.
    `lines` gets a row C, d, r, |e|², row number for each ray, the kept ones first.
    """
    count = 0
    for row in range(ties.point_start[point], ties.point_start[point + 1]):
        photo = ties.photo[row]
        if poses.oriented[photo]:
            x, y, z = ties.ray[row, 0], ties.ray[row, 1], ties.ray[row, 2]
            for a in range(3):
                lines[count, a] = poses.position[photo, a]
                lines[count, 3 + a] = (
                    poses.rotation[photo, a, 0] * x + poses.rotation[photo, a, 1] * y + poses.rotation[photo, a, 2] * z
                )
            lines[count, 6], lines[count, 8] = 1.0, row
            count += 1
    known = len(poses.known) > 0 and not np.isnan(poses.known[point, 0])
    if known:
        m[3, 0], m[3, 1], m[3, 2] = poses.known[point, 0], poses.known[point, 1], poses.known[point, 2]
    kept, weighted = count, False
    while known or (kept >= 2 and _meet(lines, kept, m)):
        worst, nearest, furthest = 0, np.inf, 0.0
        for i in range(kept):
            x, y, z = m[3, 0] - lines[i, 0], m[3, 1] - lines[i, 1], m[3, 2] - lines[i, 2]
            r = np.sqrt(x * x + y * y + z * z) + 1e-30
            lines[i, 6], lines[i, 7] = (
                r,
                max(0.0, 2.0 - 2.0 * (x * lines[i, 3] + y * lines[i, 4] + z * lines[i, 5]) / r),
            )
            nearest, furthest = min(nearest, r), max(furthest, r)
            if lines[i, 7] > lines[worst, 7]:
                worst = i
        gate = gates.narrow if 2 * kept - 2 > count and not known else gates.wide
        if not (known or weighted) and furthest > 1.3 * nearest:
            weighted = True
        elif kept == 0 or lines[worst, 7] <= gate * gate:
            return kept, count, known
        else:
            kept -= 1
            for a in range(9):
                lines[worst, a], lines[kept, a] = lines[kept, a], lines[worst, a]
    return 0, count, known


@compiled(error_model="numpy")
def intersect(ties: Ties, poses: Poses, points: np.ndarray, gates: Gates, fits: np.ndarray) -> np.ndarray:
    """For each point X, Y, Z, its distance from a photo, and the C and d of one ray; NaN for what it does not have.

    Unless `fits` is empty, it is set for the rows whose rays are kept.
    """
    longest = 1
    for point in points:
        longest = max(longest, ties.point_start[point + 1] - ties.point_start[point])
    found, lines, m = np.empty((len(points), 10)), np.empty((longest, 9)), np.empty((4, 3))
    for i in range(len(points)):
        kept, count, known = _intersect(ties, poses, points[i], gates, lines, m)
        for a in range(3):
            found[i, a] = m[3, a] if kept or known else np.nan
        found[i, 3] = lines[0, 6] if kept else np.nan
        for a in range(6):
            found[i, 4 + a] = lines[0, a] if count else np.nan
        for k in range(kept if len(fits) else 0):
            fits[int(lines[k, 8])] = True
    return found


@compiled(error_model="numpy")
def _ray_equations(line: np.ndarray, m: np.ndarray, h: np.ndarray) -> None:
    """One ray's Jᵀ [J, e] into h (6 × 7), for J = [-P / r, [u]×]."""
    s = 1.0 / line[6]
    u = ((m[3, 0] - line[0]) * s, (m[3, 1] - line[1]) * s, (m[3, 2] - line[2]) * s)
    cosine = u[0] * line[3] + u[1] * line[4] + u[2] * line[5]
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for k in range(3):
            p = (a == k) - u[a] * u[k]
            h[a, k], h[3 + a, 3 + k] = p * s * s, p
        h[a, 3 + a] = h[3 + a, a] = 0.0
        h[a, 3 + b] = h[3 + b, a] = u[c] * s
        h[a, 3 + c] = h[3 + c, a] = -u[b] * s
        h[a, 6] = (line[3 + a] - cosine * u[a]) * s
        h[3 + a, 6] = u[b] * line[3 + c] - u[c] * line[3 + b]


@compiled(error_model="numpy")
def reduce_window(
    ties: Ties, poses: Poses, slot: np.ndarray, points: np.ndarray, gates: Gates, width: float, system: np.ndarray
) -> tuple[float, np.ndarray]:
    """Add N and g of the photos whose `slot` is not negative to `system`: row i is N[i, i - band : i + 1], then g[i].

    Each point has Cauchy's weight for its mean square miss. Returns the cost, and each point's miss: infinite where
    its rays do not meet, and NaN where it has too few.
    """
    longest = 1
    for point in points:
        longest = max(longest, ties.point_start[point + 1] - ties.point_start[point])
    lines, m, misses = np.empty((longest, 9)), np.empty((4, 3)), np.empty(len(points))
    h, inner, product = np.empty((longest, 6, 7)), np.empty((4, 3)), np.empty((6, 3))
    place = np.empty(longest, np.int64)
    cost, last = 0.0, system.shape[1] - 1
    ray_lost, point_lost = np.log1p((gates.narrow / width) ** 2), np.log1p((gates.wide / width) ** 2)
    for n in range(len(points)):
        kept, count, known = _intersect(ties, poses, points[n], gates, lines, m)
        freedom, most = (2 * kept, 2 * count) if known else (max(2 * kept - 3, 0), max(2 * count - 3, 0))
        cost += (most - freedom) * (ray_lost if kept else point_lost)
        misses[n] = np.inf if most else np.nan
        if kept == 0:
            continue
        square = 0.0
        for a in range(4):
            inner[a, 0] = inner[a, 1] = inner[a, 2] = 0.0
        for i in range(kept):
            square += lines[i, 7] / freedom
            place[i] = 6 * slot[ties.photo[int(lines[i, 8])]]
            _ray_equations(lines[i], m, h[i])
            for a in range(3):
                inner[3, a] += h[i, a, 6]
                for b in range(3):
                    inner[a, b] += h[i, a, b]
        misses[n] = np.sqrt(square)
        cost += freedom * np.log1p(square / (width * width))
        w = 1.0 / (1.0 + square / (width * width))
        _invert(inner)
        # The point's columns are minus those of the position, so its blocks are parts of h, and the signs cancel.
        for i in range(kept):
            if place[i] < 0:
                continue
            for a in range(6):
                for b in range(3):
                    through = h[i, a, 0] * inner[0, b] + h[i, a, 1] * inner[1, b] + h[i, a, 2] * inner[2, b]
                    product[a, b] = 0.0 if known else w * through
                    system[place[i] + a, last] -= product[a, b] * inner[3, b]
                system[place[i] + a, last] += w * h[i, a, 6]
                for b in range(a + 1):
                    system[place[i] + a, last - 1 - a + b] += w * h[i, a, b]
            for j in range(kept):
                if 0 <= place[j] <= place[i]:
                    for a in range(6):
                        x, y, z = product[a, 0], product[a, 1], product[a, 2]
                        row, column = np.uint64(place[i] + a), last - 1 - a + place[j] - place[i]
                        for b in range(a + 1 if i == j else 6):
                            system[row, np.uint64(column + b)] -= x * h[j, 0, b] + y * h[j, 1, b] + z * h[j, 2, b]
    return cost, misses
