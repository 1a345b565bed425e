"""What of a block takes part in its adjustment, and in which role."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from blocks.block import Block
from bundle.errors import AdjustmentError
from bundle.model.tracking import Chunks, count_ties, find_hubs, rays_of, take_census


@dataclass(frozen=True, eq=False)
class Anchors:
    """The points that are not eliminated first: control points, and hubs. Each is a node, unless it is all fixed."""

    point: np.ndarray
    """Ascending."""
    control: np.ndarray
    """Its row of the control table, or -1."""
    hub: np.ndarray
    surveyed: np.ndarray
    sigma: np.ndarray
    """(n, 3), NaN where nothing is surveyed."""
    rays: dict[str, np.ndarray]
    """As `rays_of` gives them, with `photo` numbered among those that take part."""

    def __len__(self) -> int:
        return len(self.point)

    @cached_property
    def free(self) -> np.ndarray:
        return self.sigma != 0


@dataclass(frozen=True, eq=False)
class Selection:
    photos: np.ndarray
    """The block's photos that take part. Elsewhere in the model, a photo is its place in this list."""
    slot: np.ndarray
    """That place for each of the block's photos, or -1."""
    measurements: np.ndarray
    """Of each photo that takes part."""
    tie_points: np.ndarray
    """A mask of the block's points."""
    anchors: Anchors
    ties: sparse.csr_array
    """How many points each two photos share, hubs and fixed points aside."""
    control_point: np.ndarray
    """The point of each row of the control table, or -1."""
    set_aside: list[tuple[str, str, np.ndarray]]
    """The kind ("photo", "point" or "control"), the reason, and the rows of that table."""

    @cached_property
    def parts(self) -> np.ndarray:
        """The number of the connected part that each photo belongs to. A fixed point connects nothing."""
        rays = self.anchors.rays
        joins = self.anchors.free[rays["at"]].any(axis=1)
        first = rays["photo"][np.searchsorted(rays["at"], rays["at"])]
        a = np.concatenate(
            [np.repeat(np.arange(len(self.photos)), np.diff(self.ties.indptr)), rays["photo"][joins], first[joins]]
        )
        b = np.concatenate([self.ties.indices, first[joins], rays["photo"][joins]])
        # scipy.sparse.csgraph takes longer to import than a small block takes to adjust: hook and shortcut instead.
        label = np.arange(len(self.photos))
        while (apart := label[a] > label[b]).any():
            label[label[a[apart]]] = label[b[apart]]
            while ((shorter := label[label]) != label).any():
                label = shorter
        return np.unique(label, return_inverse=True)[1]


def is_free(block: Block, control_point: np.ndarray) -> bool:
    """Whether nothing ties the block to the ground."""
    control, navigation = block.control, block.navigation
    surveyed = np.isfinite(control.position[~control.check & (control_point >= 0)]).any()
    return not (surveyed or np.isfinite(navigation.position).any() or np.isfinite(navigation.attitude).any())


def select(block: Block, chunks: Chunks, started: np.ndarray, abandoned: np.ndarray) -> Selection:
    """`started` marks the photos that have start values. `abandoned` lists some that are to be left out all
    the same.
    """
    control, navigation = block.control, block.navigation
    control_point = block.points.names.find(control.names)
    rows = np.flatnonzero(~control.check & (control_point >= 0) & np.isfinite(control.position).any(axis=1))
    known, navigated = np.zeros(len(block.points), np.int8), np.zeros(len(block.photos), np.int64)
    known[control_point[rows]] = np.isfinite(control.position[rows]).sum(axis=1)
    navigated[navigation.photo] = np.isfinite(np.hstack([navigation.position, navigation.attitude])).sum(axis=1)
    wanted = started.copy()
    wanted[abandoned] = False
    census = take_census(chunks, wanted, navigated, known, needed=5 if is_free(block, control_point) else 6)
    if not census.photos.any():
        raise AdjustmentError(
            "no photo has both start values and enough points. A photo needs 3 control points, or 6 tie points that "
            "other photos see too, or an observed position and attitude",
            block.photos.names,
        )
    photos, slot = np.flatnonzero(census.photos), np.where(census.photos, np.cumsum(census.photos) - 1, -1)
    usable, hubs = (census.rays > 0) & (2 * census.rays + known >= 3), find_hubs(census.rays)

    rows = rows[usable[control_point[rows]]]
    points = np.union1d(control_point[rows], hubs)
    at, row, (surveyed, sigma) = (
        np.searchsorted(points, control_point[rows]),
        np.full(len(points), -1),
        np.full((2, len(points), 3), np.nan),
    )
    row[at], surveyed[at] = rows, control.position[rows]
    sigma[at] = np.where(np.isfinite(surveyed[at]), control.sigma[rows], np.nan)
    rays = rays_of(chunks, points)
    rays = {name: array[census.photos[rays["photo"]]] for name, array in rays.items()}
    anchors = Anchors(points, row, np.isin(points, hubs), surveyed, sigma, rays | {"photo": slot[rays["photo"]]})

    tied, tie_points = usable.copy(), usable.copy()
    tied[points[anchors.hub | ~anchors.free.any(axis=1)]] = tie_points[points] = False
    set_aside = [
        ("photo", "no start values could be found", np.flatnonzero(~started)),
        ("photo", "too few measurements that are not blunders", abandoned),
        ("photo", "too few points", np.flatnonzero(wanted & ~census.photos)),
        ("point", "fewer than two rays", np.flatnonzero(~usable)),
        ("control", "not measured in any photo", np.flatnonzero(control_point < 0)),
    ]
    ties = count_ties(chunks, slot, tied)
    return Selection(photos, slot, census.measurements[photos], tie_points, anchors, ties, control_point, set_aside)
