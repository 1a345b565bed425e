"""A partition's layout: which front takes which rows, in what order, and where every triangle lies."""

from dataclasses import dataclass

import numpy as np

from bundle.factor import compression
from bundle.factor.compression import END, FIELDS, FIRST, FRONT, HOME, JOINT, PARENT, TAILS, WIDTH
from bundle.factor.partitions import Tree, boundary_places
from bundle.factor.rows import Fronts, Tracks
from bundle.numerics.indices import sort_by
from bundle.numerics.simd import kernel
from ordering.plan import inverse, offsets, ranges
from storage.files import Arrays


@dataclass(frozen=True)
class Layout:
    fronts: Fronts
    tracks: Tracks
    track_order: np.ndarray
    ray_order: np.ndarray
    row_order: np.ndarray
    """The given tracks, rays and plain rows, in the order of the layout."""
    front_rows: np.ndarray
    """The most rows that each front gathers, damping aside."""
    node_widths: np.ndarray
    """Of the nodes that the partition eliminates."""
    plan_columns: np.ndarray
    """The plan's column for each of the partition's own."""

    def items(self) -> dict[str, Arrays]:
        """What the partition's tasks read."""
        sizes = {"front_rows": self.front_rows, "node_widths": self.node_widths, "plan_columns": self.plan_columns}
        return {"fronts": self.fronts._asdict() | sizes, "tracks": self.tracks._asdict()}


@kernel
def _list_items(
    tracks: Tracks,
    row_starts: np.ndarray,
    row_columns: np.ndarray,
    node_of: np.ndarray,
    seen: np.ndarray,
    items: tuple[np.ndarray, np.ndarray, np.ndarray],
    lowest: np.ndarray,
) -> None:
    """Each track's and plain row's nodes, number of rows and lowest column."""
    starts, nodes, rows = items
    count, at = len(tracks.ray_starts) - 1, 0
    for item in range(len(rows)):
        starts[item], rows[item], low = at, 1, len(node_of)
        if item < count:
            first, end = tracks.ray_starts[item], tracks.ray_starts[item + 1]
            rows[item] = max(2 * (end - first) - 3, 2 if end - first == 1 else 1)
            for ray in range(first, end):
                nodes[at], low = tracks.pose[ray], min(low, tracks.pose[ray])
                at += 1
            others, first, end = tracks.tail_columns, tracks.tail_starts[first], tracks.tail_starts[end]
        else:
            others, first, end = row_columns, row_starts[item - count], row_starts[item - count + 1]
        for entry in range(first, end):
            node = node_of[others[entry]]
            if seen[node] != item:
                nodes[at], seen[node], low = node, item, min(low, node)
                at += 1
        starts[item + 1], lowest[item] = at, low


@kernel
def _reorder(tracks: Tracks, order: np.ndarray, out: Tracks, rays: np.ndarray) -> None:
    at = entries = 0
    for k in range(len(order)):
        first = at
        for ray in range(tracks.ray_starts[order[k]], tracks.ray_starts[order[k] + 1]):
            to = at
            while to > first and out.pose[to - 1] > tracks.pose[ray]:
                rays[to], out.pose[to] = rays[to - 1], out.pose[to - 1]
                to -= 1
            rays[to], out.pose[to] = ray, tracks.pose[ray]
            at += 1
        out.ray_starts[k + 1] = at
    for to in range(at if len(out.tail_columns) else 0):
        for entry in range(tracks.tail_starts[rays[to]], tracks.tail_starts[rays[to] + 1]):
            out.tail_columns[entries] = tracks.tail_columns[entry]
            entries += 1
        out.tail_starts[to + 1] = entries


def lay_out(
    tree: Tree, k: int, tracks: Tracks, row_starts: np.ndarray, row_columns: np.ndarray, compress: bool
) -> Layout:
    """For tracks and plain rows in any order, in the partition's own column numbers."""
    plan, partition, inputs = tree.plan, tree.partitions[k], tree.inputs(k)
    own = np.arange(partition.fronts.start, partition.fronts.stop)
    place = np.searchsorted(plan.columns, partition.columns, side="right") - 1
    node_of, widths = partition.local(plan.columns[place]), plan.widths[place]
    pivots, own_widths = plan.pivots[own], plan.pivots[own] + plan.boundary[own]

    count = len(tracks.ray_starts) - 1
    total, entries = count + len(row_starts) - 1, len(tracks.pose) + len(tracks.tail_columns) + len(row_columns)
    items = np.zeros(total + 1, np.int32), np.empty(entries, np.int32), np.empty(total, np.int32)
    lowest = np.empty(total, np.int32)
    _list_items(tracks, row_starts, row_columns, node_of, np.full(len(node_of), -1), items, lowest)
    item_front = np.repeat(np.arange(len(own)), pivots)[lowest] if pivots.any() else np.zeros(total, np.int64)

    groups, home = np.empty((2 * total + len(own) if compress else 0, FIELDS), np.int64), np.full(total, -1)
    if compress:
        order, front_starts = sort_by(item_front, len(own))
        work = np.zeros((2, len(node_of) + 1), np.int64)
        tails = widths.copy()
        tails[np.flatnonzero(np.bincount(tracks.pose))] -= 6
        found = compression.group_items(order, front_starts, own_widths, items, widths, tails, groups, home, work)
        groups = groups[:found]
    # The order of work: the inputs; then for each front its kept groups, children first, and the front itself.
    kept = np.flatnonzero(groups[:, HOME] == np.arange(len(groups)))
    kept = kept[np.lexsort((-kept, -groups[kept, FIRST], groups[kept, END]))]
    small = groups[kept]
    rank = len(inputs) + inverse(np.argsort(np.concatenate([small[:, FRONT], own - own[0]]), kind="stable"))
    small_at, own_at = rank[: len(kept)], rank[len(kept) :]
    size = len(inputs) + len(rank)
    group_at = np.full(len(groups) + 1, -1)  # the last entry answers for -1
    group_at[kept] = small_at

    parent, front_pivots, front_widths = np.full(size, -1), np.zeros(size, np.int64), np.zeros(size, np.int64)
    planned, planned_at = np.concatenate([inputs, own]), np.concatenate([np.arange(len(inputs)), own_at])
    above = plan.parent[planned] - own[0]
    inside = (above >= 0) & (above < len(own))
    parent[planned_at[inside]] = own_at[above[inside]]
    above = np.where(small[:, PARENT] < 0, -1, groups[small[:, PARENT], HOME])
    parent[small_at] = np.where(above < 0, own_at[small[:, FRONT]], group_at[above])
    front_pivots[own_at] = pivots
    front_widths[planned_at], front_widths[small_at] = plan.boundary[planned], small[:, WIDTH]
    handed = front_widths.copy()
    front_widths += front_pivots
    joint, tail_widths = np.zeros(size, bool), np.zeros(size, np.int64)
    joint[small_at], tail_widths[small_at] = small[:, JOINT], small[:, TAILS]

    column_starts = offsets(front_widths)
    columns = np.empty(column_starts[-1], np.int32)
    columns[ranges(column_starts[own_at], pivots)] = np.arange(partition.pivot_count)
    places = boundary_places(plan, planned)
    targets = ranges(column_starts[planned_at] + front_pivots[planned_at], plan.boundary[planned])
    columns[targets] = ranges(partition.local(plan.columns[places]), plan.widths[places])
    if len(kept):
        compression.group_columns(order, small, column_starts[small_at], items, widths, columns, work)

    item_at = np.where(home < 0, own_at[item_front], group_at[home])
    (track_order, track_starts), (row_order, front_row_starts) = (
        sort_by(at, size) for at in np.split(item_at, [count])
    )
    ordered, ray_order = Tracks(*map(np.zeros_like, tracks)), np.empty(len(tracks.pose), np.int64)
    _reorder(tracks, track_order, ordered, ray_order)

    children = np.flatnonzero(parent >= 0)
    by_parent, child_starts = sort_by(parent[children], size)
    triangles = handed * (handed + 3) // 2

    def from_children(values: np.ndarray) -> np.ndarray:
        return np.bincount(parent[children], values[children], size).astype(np.int64)

    stack_at = np.cumsum(triangles - from_children(triangles)) - triangles
    fronts = Fronts(
        np.array([len(inputs)]),
        column_starts,
        columns,
        front_pivots,
        child_starts,
        children[by_parent],
        track_starts,
        front_row_starts,
        stack_at,
        offsets(front_pivots * (front_widths + 1)),
        joint,
        tail_widths,
    )
    yielded = items[2]
    if joint.any():  # the joined tracks of a front yield a row for each column, however many they are
        yielded[:count][joint[item_at[:count]] & (np.diff(tracks.ray_starts) > 1)] = 0
    front_rows = from_children(handed) + np.bincount(item_at, yielded, size).astype(np.int64) + joint * front_widths + 3
    node_widths = plan.widths[plan.first[own[0]] : plan.first[own[-1] + 1]]
    plan_columns = partition.columns.astype(np.int32)
    return Layout(fronts, ordered, track_order, ray_order, row_order, front_rows, node_widths, plan_columns)
