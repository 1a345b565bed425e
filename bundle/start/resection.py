"""A photo's pose from three points at a time (Grunert's quartic), and how well a pose fits all that the photo sees."""

import numpy as np

from blocks.compiling import compiled


@compiled(error_model="numpy")
def _triad(p: np.ndarray, axes: np.ndarray) -> None:
    """The axes of the triangle p as rows: along its first side, across it, and normal to it."""
    for a in range(3):
        axes[0, a], axes[1, a] = p[1, a] - p[0, a], p[2, a] - p[0, a]
    for k, i, j in ((2, 0, 1), (1, 2, 0)):
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            axes[k, a] = axes[i, b] * axes[j, c] - axes[i, c] * axes[j, b]
    for k in range(3):
        length = np.sqrt(axes[k, 0] ** 2 + axes[k, 1] ** 2 + axes[k, 2] ** 2)
        for a in range(3):
            axes[k, a] /= length


@compiled(error_model="numpy")
def _place(points: np.ndarray, rays: np.ndarray, triples: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The pose [R, C] (3 × 4) that puts each triple of points at these depths along their rays."""
    poses, corners, axes = np.empty((len(triples), 3, 4)), np.empty((2, 3, 3)), np.empty((2, 3, 3))
    for n in range(len(triples)):
        for i in range(3):
            for a in range(3):
                corners[0, i, a], corners[1, i, a] = points[triples[n, i], a], depths[n, i] * rays[triples[n, i], a]
        for side in range(2):
            _triad(corners[side], axes[side])
        for a in range(3):
            poses[n, a, 3] = corners[0, 0, a]
            for b in range(3):
                r = axes[0, 0, a] * axes[1, 0, b] + axes[0, 1, a] * axes[1, 1, b] + axes[0, 2, a] * axes[1, 2, b]
                poses[n, a, b] = r
                poses[n, a, 3] -= r * corners[1, 0, b]
    return poses


@compiled(error_model="numpy")
def _depths(points: np.ndarray, rays: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """(4 n, 3): the four solutions for the depths s, u s and v s of each triple, with NaN for those that are not real.

    With the squared sides a, b, c opposite the corners, the cosines p, q, r between the rays, and Q = 1 - 2 q v + v²,
    the law of cosines gives s² = b / Q, then u = N / D with N = (a - c) Q / b + 1 - v² and D = 2 (r - p v), and so
    N² - 2 r N D + (1 - c Q / b) D² = 0.
    """
    depths, roots = np.empty((4 * len(triples), 3)), np.empty(4, np.complex128)
    for n in range(len(triples)):
        i, j, k = triples[n, 0], triples[n, 1], triples[n, 2]
        a = b = c = p = q = r = 0.0
        for x in range(3):
            a, p = a + (points[j, x] - points[k, x]) ** 2, p + rays[j, x] * rays[k, x]
            b, q = b + (points[i, x] - points[k, x]) ** 2, q + rays[i, x] * rays[k, x]
            c, r = c + (points[i, x] - points[j, x]) ** 2, r + rays[i, x] * rays[j, x]
        e, f = (a - c) / b, c / b
        lead = (e - 1) ** 2 - 4 * f * p * p
        for m in range(4):
            roots[m] = complex(1.0 + 0.2 * (m - 1.4), 0.1 + 0.15 * (m % 2) - 0.4 * (m // 2))
        for _ in range(40):  # Durand and Kerner's iteration
            change = 0.0
            for m in range(4):
                z = roots[m]
                square = 1 - 2 * q * z + z * z
                top, bottom, apart = e * square + 1 - z * z, 2 * (r - p * z), complex(lead, 0.0)
                for other in range(1, 4):
                    apart *= z - roots[(m + other) % 4]
                value = top * (top - 2 * r * bottom) + (1 - f * square) * bottom * bottom
                step = value * apart.conjugate() * (1.0 / (apart.real**2 + apart.imag**2))
                roots[m] -= step
                change += abs(step.real) + abs(step.imag)
            if not change > 1e-9:
                break
        for m in range(4):
            v = roots[m].real  # noise can part a double root into a complex pair
            real = 1 - 2 * q * v + v * v
            u = (e * real + 1 - v * v) / (2 * (r - p * v))
            s = np.sqrt(b / real) if u > 0 and v > 0 and -1e-6 < roots[m].imag < 0.05 else np.nan
            depths[4 * n + m, 0], depths[4 * n + m, 1], depths[4 * n + m, 2] = s, u * s, v * s
    return depths


def three_point_poses(points: np.ndarray, rays: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """(h, 3, 4): the poses [R, C] that fit one of the triples of points and rays."""
    depths = _depths(points, rays, triples)
    real = np.flatnonzero(np.isfinite(depths[:, 0]))
    poses = _place(points, rays, triples[real // 4], depths[real])
    return poses[np.isfinite(poses[:, 0, 3])]


@compiled(error_model="numpy")
def misses(poses: np.ndarray, rays: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(h, n) squared angles by which the rays miss what `intersect` has found: a point, or else another photo's ray."""
    squares = np.empty((len(poses), len(rays)))
    for h in range(len(poses)):
        m = poses[h]
        for i in range(len(rays)):
            dx = m[0, 0] * rays[i, 0] + m[0, 1] * rays[i, 1] + m[0, 2] * rays[i, 2]
            dy = m[1, 0] * rays[i, 0] + m[1, 1] * rays[i, 1] + m[1, 2] * rays[i, 2]
            dz = m[2, 0] * rays[i, 0] + m[2, 1] * rays[i, 1] + m[2, 2] * rays[i, 2]
            first = 4 if np.isnan(seen[i, 0]) else 0
            x, y, z = seen[i, first] - m[0, 3], seen[i, first + 1] - m[1, 3], seen[i, first + 2] - m[2, 3]
            along = x * dx + y * dy + z * dz
            if first == 0:
                square = 2.0 - 2.0 * along / np.sqrt(x * x + y * y + z * z)
            else:
                ex, ey, ez = seen[i, 7], seen[i, 8], seen[i, 9]
                cosine, other = dx * ex + dy * ey + dz * ez, x * ex + y * ey + z * ez
                if along > cosine * other and along * cosine > other:  # they pass each other in front of both photos
                    nx, ny, nz = y * ez - z * ey, z * ex - x * ez, x * ey - y * ex
                    square = (nx * dx + ny * dy + nz * dz) ** 2 / (nx * nx + ny * ny + nz * nz)
                else:
                    square = 2.0 - 2.0 * cosine
            squares[h, i] = max(square, 0.0) if square < 4.0 else 4.0
    return squares
