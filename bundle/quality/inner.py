"""The precision of a free network under inner constraints.

The adjustment holds a minimal datum. With G the seven motions of each part, B the same on the datum points and 0
elsewhere, and S = I - G (BᵀB)⁻¹ Bᵀ, the cofactors under inner constraints are S Σ Sᵀ. That needs only Y = Σ B, which is
seven solutions for each part.
"""

from dataclasses import dataclass

import numpy as np

from blocks.errors import InputError
from bundle.factor import tracks as on_tracks
from bundle.factor.rows import FREE
from bundle.model import subblock
from bundle.model.problem import Problem
from bundle.quality.queries import UPPER
from bundle.screening.datum import motions
from storage import Store

MOST_PARTS = 16


@dataclass(frozen=True, eq=False)
class Datum:
    """What a partition needs to know of B."""

    centres: np.ndarray
    sizes: np.ndarray
    """Of each part."""
    part: np.ndarray
    """Of each of the block's photos."""
    points: np.ndarray | None

    def motions(self, position: np.ndarray, part: np.ndarray, turning: bool = False) -> np.ndarray:
        """G for points (n, 3, 7 × parts), or with `turning` for photos (n, 6, 7 × parts)."""
        own = motions((position - self.centres[part]) / self.sizes[part, None])
        if turning:
            own = np.concatenate([own, np.eye(3, 7, 3) / self.sizes[part, None, None]], axis=1)
        spread = np.zeros((len(part), len(self.sizes), *own.shape[1:]))
        spread[np.arange(len(part)), part] = own
        return np.moveaxis(spread, 1, 2).reshape(len(part), own.shape[1], 7 * len(self.sizes))

    def chosen(self, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points), bool) if self.points is None else np.isin(points, self.points)


@dataclass(frozen=True, eq=False)
class Inner:
    datum: Datum
    inverse: np.ndarray
    """(BᵀB)⁻¹."""
    middle: np.ndarray
    """(BᵀB)⁻¹ Bᵀ Σ B (BᵀB)⁻¹."""
    on_nodes: np.ndarray
    """The nodes' rows of Y."""

    def transformed(self, cofactors: np.ndarray, g: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Blocks of S Σ Sᵀ, from those of Σ and the same rows of G and of Y."""
        cross = g @ self.inverse @ np.swapaxes(y, -1, -2)
        return cofactors - cross - np.swapaxes(cross, -1, -2) + g @ self.middle @ np.swapaxes(g, -1, -2)


def _own_rows(store: Store, k: int, datum: Datum) -> tuple[np.ndarray, ...]:
    """For each track: G, whether it is a datum point, T⁻¹ and T⁻ᵀ B."""
    state, origin, jacobian = store.get(f"state-{k}"), store.get(f"origin-{k}"), subblock.source(store, k)
    tracks, rays, _ = subblock.rays_with(store, k, state)
    free = jacobian.kind == FREE
    g = datum.motions(
        np.where(free[:, None], state["points"], 0.0), datum.part[origin["photos"][rays.photo[tracks.ray_starts[:-1]]]]
    )
    chosen, inverse = free & datum.chosen(origin["point"]), np.triu(jacobian.triangle[:, UPPER])
    return g, chosen, inverse, np.swapaxes(inverse, 1, 2) @ g * chosen[:, None, None]


def _reduce(store: Store, k: int, datum: Datum, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (g, chosen, _, y), tracks, jacobian = (
        _own_rows(store, k, datum),
        subblock.tracks_of(store, k),
        subblock.source(store, k),
    )
    reduced, counts = np.zeros((g.shape[2], columns)), np.diff(tracks.ray_starts)
    for motion, out in enumerate(reduced):
        on_tracks.spread_rows(
            tracks, jacobian, -np.einsum("nij,nj->ni", jacobian.point, y[:, :, motion].repeat(counts, axis=0)), out
        )
    g, y = g[chosen].reshape(-1, len(reduced)), y.reshape(-1, len(reduced))
    return reduced, g.T @ g, y.T @ y


def of_tracks(store: Store, k: int, inner: Inner, cofactors: np.ndarray) -> np.ndarray:
    """Transform a partition's points. `inner.on_nodes` is on its own columns."""
    (g, _, inverse, own), tracks, jacobian = (
        _own_rows(store, k, inner.datum),
        subblock.tracks_of(store, k),
        subblock.source(store, k),
    )
    y, steps = inverse @ own, np.empty((len(g), 3))
    for motion in range(g.shape[2]):
        on_tracks.point_steps(tracks, jacobian, inner.on_nodes[:, motion].copy(), 0.0, steps)
        y[:, :, motion] += steps
    return inner.transformed(cofactors, g, y)


def inner_constraints(problem: Problem, points: np.ndarray | None) -> Inner | None:
    """Over these of the block's points, or all. None if the block has too many parts."""
    selection, system, position = problem.unknowns.selection, problem.system, problem.values.position
    parts = range(selection.parts.max() + 1)
    if len(parts) > MOST_PARTS:
        return None
    centres = np.array([position[selection.parts == part].mean(axis=0) for part in parts])
    sizes = np.array([np.ptp(position[selection.parts == part], axis=0).max() or 1.0 for part in parts])
    datum = Datum(centres, sizes, selection.parts[selection.slot], points)
    answers = system.each(_reduce, lambda k: (datum, len(system.tree.partitions[k].columns)))
    reduced = np.stack(
        [system.total([answer[0][motion] for answer in answers]) for motion in range(7 * len(parts))], axis=1
    )
    of_hubs = anchor_motions(problem, datum) * datum.chosen(selection.anchors.point)[:, None, None]
    reduced[problem.columns.of["anchors"]] += of_hubs
    normal = sum(answer[1] for answer in answers) + np.einsum("nij,nik->jk", of_hubs, of_hubs)
    if np.linalg.matrix_rank(normal, tol=1e-12 * normal.max()) < len(normal):
        raise InputError(
            "the datum points do not hold the network; give each part at least three that are not on a line"
        )
    on_nodes = np.stack([system.solve(column.copy()) for column in reduced.T], axis=1)
    inverse = np.linalg.inv(normal)
    return Inner(
        datum, inverse, inverse @ (sum(answer[2] for answer in answers) + reduced.T @ on_nodes) @ inverse, on_nodes
    )


def anchor_motions(problem: Problem, datum: Datum) -> np.ndarray:
    """G for the anchors, which in a free network are hubs, in the user's coordinates."""
    selection = problem.unknowns.selection
    rays, local = selection.anchors.rays, problem.frame.to_local(problem.values.anchors)
    part = selection.parts[rays["photo"][np.searchsorted(rays["at"], np.arange(len(local)))]]
    return problem.frame.jacobian(local) @ datum.motions(local, part)
