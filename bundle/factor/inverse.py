"""The selected inverse: Σ = (RᵀR)⁻¹ on the pattern of R, by Takahashi's recurrence down the tree. With U = R₁₁⁻¹ R₁₂
for a front's pivots p and boundary b,

    Σ_pb = -U Σ_bb,    Σ_pp = (R₁₁ᵀ R₁₁)⁻¹ - Σ_pb Uᵀ.

A front's Σ holds every pair of nodes that one of its rows joins, and so gives the hat matrix H = A Σ Aᵀ of each of its
tracks: H = Q Qᵀ + G Σ Gᵀ. Then Q_vv = I - H. The point's cofactors are T⁻¹ (I + W Σ Wᵀ) T⁻ᵀ, with W = QᵀJ.
"""

from collections.abc import Iterator

import numpy as np

from bundle.factor.blas import LOWER, PLAIN, RIGHT, TRANSPOSED, dgemm, dpotri, dtrsm
from bundle.factor.cholesky import begins_pose, gather_track
from bundle.factor.rows import ABSENT, Fronts, Jacobian, PlainRows, Tracks
from bundle.numerics.simd import kernel, load6, local, pointer, store6, total, zero


@kernel
def _gather(source: np.ndarray, at: np.ndarray, target: np.ndarray, skip: int) -> None:
    for i in range(len(at)):
        row, out = pointer(source, at[i] * source.shape[1]), pointer(target, (skip + i) * target.shape[1] + skip)
        for j in range(len(at)):
            out[j] = row[at[j]]


@kernel
def _invert_front(rows: np.ndarray, beyond: np.ndarray, sigma: np.ndarray) -> None:
    """Complete `sigma`, which comes with Σ_bb. `rows` is the front's R, and `beyond` a copy of R₁₂, which becomes U."""
    pivots, width = len(rows), len(sigma)
    rest, stride, r, s = width - pivots, width + 1, pointer(rows, 0), pointer(sigma, 0)
    for i in range(pivots):
        for j in range(pivots):
            sigma[i, j] = rows[i, j]
    dpotri((LOWER, pivots, s, width, 0))
    if rest:
        u, side, corner = pointer(beyond, 0), pointer(s, pivots), pointer(s, pivots * width + pivots)
        dtrsm((RIGHT, LOWER, PLAIN, PLAIN, rest, pivots, 1.0, r, stride, u, rest))
        dgemm((PLAIN, PLAIN, rest, pivots, rest, -1.0, corner, width, u, rest, 0.0, side, width))
        dgemm((TRANSPOSED, PLAIN, pivots, pivots, rest, -1.0, u, rest, side, width, 1.0, s, width))
    for first in range(0, pivots, 16):
        for j in range(first, width):
            for i in range(first, min(first + 16, pivots, j)):
                sigma[j, i] = sigma[i, j]


def invert_fronts(
    fronts: Fronts, factor: np.ndarray, given: list[np.ndarray], handed: dict[int, np.ndarray], where: np.ndarray
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield each planned front, the first front that compresses its rows, and its Σ; `where` then maps the
    partition's columns into Σ. `given` has Σ_bb of the fronts that hand on; `handed` receives that of each input.
    """
    inputs, starts, pivots = int(fronts.inputs[0]), fronts.column_starts.tolist(), fronts.pivots.tolist()
    planned = fronts.planned.tolist()
    waiting: dict[int, np.ndarray] = {}
    for front, before in reversed(list(zip(planned, [inputs - 1, *planned], strict=False))):
        width, count = starts[front + 1] - starts[front], pivots[front]
        sigma = waiting.pop(front, None)
        if sigma is None:
            sigma = np.empty((width, width))
            if width > count:
                sigma[count:, count:] = given.pop()
        rows = factor[fronts.factor_at[front] : fronts.factor_at[front + 1]].reshape(count, width + 1)
        if count:
            _invert_front(rows, rows[:, count:width].copy(), sigma)
        where[fronts.columns[starts[front] : starts[front + 1]]] = np.arange(width)
        for child in fronts.children[fronts.child_starts[front] : fronts.child_starts[front + 1]].tolist():
            if child < inputs or pivots[child]:
                part = np.empty((starts[child + 1] - starts[child],) * 2)
                _gather(
                    sigma, where[fronts.columns[starts[child] + pivots[child] : starts[child + 1]]], part, pivots[child]
                )
                (handed if child < inputs else waiting)[child] = part
                del part
        yield front, before + 1, sigma


@kernel
def track_hats(
    tracks: Tracks,
    jacobian: Jacobian,
    first_track: int,
    end_track: int,
    sigma: np.ndarray,
    indices: np.ndarray,
    work: np.ndarray,
    hats: np.ndarray,
    cofactors: np.ndarray,
) -> None:
    """Each ray's block of H (xx, xy, yy) and each point's cofactors (packed by rows). indices[0] is `where`."""
    size, width, s = indices.shape[1], len(sigma), pointer(sigma, 0)
    where, at, seen = pointer(indices, 0), pointer(indices, size), pointer(indices, 2 * size)
    w, z, c, p = pointer(work, 0), pointer(work, len(work) // 2), local(9, 0.0), local(6, 0.0)
    for track in range(first_track, end_track):
        if jacobian.kind[track] == ABSENT:
            continue
        poses, tails = gather_track(tracks, jacobian, track, where, w, at, seen)
        first, shared = np.int64(tracks.ray_starts[track]), 18 * poses
        for k in range(9):
            c[k] = 1.0 if k % 4 == 0 else 0.0
        # Z = W Σ in the shape of W, and C = I + Z Wᵀ.
        for i in range(poses):
            z0 = z1 = z2 = zero(load6(w, 0))
            for j in range(poses):
                for k in range(6):
                    row, of = load6(s, (at[j] + k) * width + at[i]), pointer(w, 18 * j + k)
                    z0, z1, z2 = z0 + of[0] * row, z1 + of[6] * row, z2 + of[12] * row
            for j in range(tails):
                row, of = load6(s, at[poses + j] * width + at[i]), pointer(w, shared + 3 * j)
                z0, z1, z2 = z0 + of[0] * row, z1 + of[1] * row, z2 + of[2] * row
            store6(z, 18 * i, z0)
            store6(z, 18 * i + 6, z1)
            store6(z, 18 * i + 12, z2)
            for k in range(3):
                row = load6(w, 18 * i + 6 * k)
                c[k], c[3 + k], c[6 + k] = (
                    c[k] + total(z0 * row),
                    c[3 + k] + total(z1 * row),
                    c[6 + k] + total(z2 * row),
                )
        for i in range(tails):
            line = pointer(s, at[poses + i] * width)
            for k in range(3):
                value = 0.0
                for j in range(poses):
                    value += total(load6(w, 18 * j + 6 * k) * load6(line, at[j]))
                for j in range(tails):
                    value += w[shared + 3 * j + k] * line[at[poses + j]]
                z[shared + 3 * i + k] = value
                for j in range(3):
                    c[3 * k + j] += value * w[shared + 3 * i + j]
        t, out = pointer(jacobian.triangle, 9 * track), 0
        for i in range(3):
            for j in range(i, 3):
                value = 0.0
                for k in range(i, 3):
                    for m in range(j, 3):
                        value += t[i * (5 - i) // 2 + k] * c[3 * k + m] * t[j * (5 - j) // 2 + m]
                cofactors[track, out] = value
                out += 1
        # A ray's H = J Σ Jᵀ - P Qᵀ - Q Pᵀ + Q C Qᵀ, with P = J Zᵀ.
        i = -1  # the ray's place among the poses
        for ray in range(first, np.int64(tracks.ray_starts[track + 1])):
            i += begins_pose(tracks, first, ray)
            by_pose, q = pointer(jacobian.pose, 12 * ray), pointer(jacobian.point, 6 * ray)
            a, b = load6(by_pose, 0), load6(by_pose, 6)
            sa = sb = zero(a)
            for k in range(6):
                row = load6(s, (at[i] + k) * width + at[i])
                sa, sb = sa + by_pose[k] * row, sb + by_pose[6 + k] * row
            xx, xy, yy = total(sa * a), total(sa * b), total(sb * b)
            for k in range(3):
                row = load6(z, 18 * i + 6 * k)
                p[k], p[3 + k] = total(a * row), total(b * row)
            for entry in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
                column, x, y = where[tracks.tail_columns[entry]], jacobian.tail[entry, 0], jacobian.tail[entry, 1]
                line = pointer(s, column * width)
                ua, ub = total(load6(line, at[i]) * a), total(load6(line, at[i]) * b)
                va, vb = ua, ub
                for other in range(tracks.tail_starts[ray], tracks.tail_starts[ray + 1]):
                    value = line[where[tracks.tail_columns[other]]]
                    va, vb = va + value * jacobian.tail[other, 0], vb + value * jacobian.tail[other, 1]
                xx, xy, yy = xx + x * (ua + va), xy + x * vb + y * ua, yy + y * (ub + vb)
                for k in range(3):
                    value = z[shared + 3 * seen[column] + k]
                    p[k], p[3 + k] = p[k] + x * value, p[3 + k] + y * value
            for k in range(3):
                ca = c[3 * k] * q[0] + c[3 * k + 1] * q[1] + c[3 * k + 2] * q[2]
                cb = c[3 * k] * q[3] + c[3 * k + 1] * q[4] + c[3 * k + 2] * q[5]
                xx, yy = xx + q[k] * (ca - 2.0 * p[k]), yy + q[3 + k] * (cb - 2.0 * p[3 + k])
                xy += q[k] * (cb - p[3 + k]) - q[3 + k] * p[k]
            hats[ray, 0], hats[ray, 1], hats[ray, 2] = xx, xy, yy


@kernel
def row_hats(
    plain: PlainRows, probes: np.ndarray, first: int, end: int, sigma: np.ndarray, where: np.ndarray, hats: np.ndarray
) -> None:
    """hats[p, row] = a Σ bᵀ, where a and b are that row with the values probes[0] and probes[p]."""
    for row in range(first, end):
        for i in range(plain.starts[row], plain.starts[row + 1]):
            along = 0.0
            for j in range(plain.starts[row], plain.starts[row + 1]):
                along += sigma[where[plain.columns[i]], where[plain.columns[j]]] * probes[0, j]
            for probe in range(len(probes)):
                hats[probe, row] += along * probes[probe, i]


def reduced_rows(
    tracks: Tracks, jacobian: Jacobian, track: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One track, dense: its columns, and Q, W and G = J - Q W on them. Rays that share a pose repeat its columns."""
    first, end = tracks.ray_starts[track : track + 2].tolist()
    rays, tails = np.arange(end - first), slice(*tracks.tail_starts[[first, end]].tolist())
    columns = (tracks.pose[first:end, None] + np.arange(6)).ravel()
    dense: np.ndarray = np.zeros((len(rays), 2, len(rays), 6))
    dense[rays, :, rays] = jacobian.pose[first:end]
    dense = dense.reshape(len(rays), 2, -1)
    if tails.stop > tails.start:
        shared = np.bincount(own := tracks.tail_columns[tails]).nonzero()[0]
        tail, slot = np.zeros((len(rays), 2, len(shared))), shared.searchsorted(own)
        tail[np.repeat(rays, np.diff(tracks.tail_starts[first : end + 1])), :, slot] = jacobian.tail[tails]
        columns, dense = np.concatenate([columns, shared]), np.concatenate([dense, tail], axis=2)
    dense, q = dense.reshape(2 * len(rays), -1), jacobian.point[first:end].reshape(-1, 3)
    w = q.T @ dense
    return columns, q, w, dense - q @ w
