"""From chunks of tracks to partitions: each track goes to the front of its earliest photo, and is laid out there."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from blocks.cameras import MODELS
from bundle.execution import Executor
from bundle.factor.layout import lay_out, sort_by
from bundle.factor.partitions import Tree
from bundle.factor.rows import Tracks
from bundle.factor.simd import kernel
from bundle.factor.system import local_rows, rows_by_partition
from bundle.model.points import NO_BASE, SOUND
from bundle.model.tracking import Chunks
from bundle.model.unknowns import Columns
from ordering.plan import offsets, ranges
from storage.store import Buckets


@dataclass(frozen=True, eq=False)
class Share:
    """What the adjustment remembers of a partition."""

    photos: np.ndarray
    cameras: np.ndarray
    anchors: np.ndarray
    """Those that its rays see."""
    rows: np.ndarray
    """Its plain rows, in the order of its layout."""
    tracks: int


@kernel
def _first_fronts(
    starts: np.ndarray, photo: np.ndarray, front: np.ndarray, tied: np.ndarray, out: np.ndarray, rays: np.ndarray
) -> None:
    """Each ray's front, which is its track's, or -1; and the count of each front's rays."""
    for point in range(len(tied)):
        first, count = len(rays), 0
        for ray in range(starts[point], starts[point + 1]):
            if tied[point] and front[photo[ray]] >= 0:
                first, count = min(first, front[photo[ray]]), count + 1
        for ray in range(starts[point], starts[point + 1]):
            out[ray] = first if count and front[photo[ray]] >= 0 else -1
        if count:
            rays[first] += count


def _anchor_fronts(columns: Columns) -> np.ndarray:
    """An anchor's ray is a track by itself."""
    plan, rays = columns.plan, columns.unknowns.selection.anchors.rays
    node = columns.unknowns.nodes["anchors"][rays["at"]]
    return plan.front[np.minimum(plan.place[rays["photo"]], plan.place[np.where(node < 0, rays["photo"], node)])]


def assign_fronts(chunks: Chunks, columns: Columns) -> np.ndarray:
    """Note each ray's front as the item `front-i`, and return how many each front takes."""
    plan, selection = columns.plan, columns.unknowns.selection
    front = np.where(selection.slot < 0, -1, plan.front[plan.place[selection.slot]])
    rays = np.bincount(_anchor_fronts(columns), minlength=len(plan.parent))
    for i, points, chunk in chunks:
        out = np.empty(len(chunk["photo"]), np.int32)
        _first_fronts(chunk["starts"], chunk["photo"], front, selection.tie_points[points], out, rays)
        chunks.store.put(f"front-{i}", {"front": out})
    return rays


def _scatter(chunks: Chunks, i: int, tree: Tree, buckets: Buckets, executor: Executor) -> None:
    chunk, values, front = (chunks.store.pop(f"{name}-{i}") for name in ("chunk", "values", "front"))
    point = np.repeat(np.arange(*chunks.bounds[i : i + 2], dtype=np.int32), np.diff(chunk["starts"]))
    arrays = {**values, "photo": chunk["photo"], "point": point}
    order, starts = sort_by(np.append(tree.of_front, len(tree)).astype(np.int32)[front["front"]], len(tree) + 1)

    def cut(k: int) -> None:
        buckets.add(
            k, i, {name: array.take(order[starts[k] : starts[k + 1]], axis=0) for name, array in arrays.items()}
        )

    executor.spread(cut, np.flatnonzero(np.diff(starts[:-1])).tolist())


def distribute(
    chunks: Chunks,
    columns: Columns,
    tree: Tree,
    plain: sparse.csr_array,
    start: np.ndarray | None,
    executor: Executor,
    compress: bool,
) -> list[Share]:
    """Use up the chunks, and place each partition's items. `start` has the points' start values, if any."""
    store, selection, block = chunks.store, columns.unknowns.selection, columns.unknowns.block
    buckets = Buckets(store, "piece")
    for i in range(len(chunks.bounds) - 1):
        _scatter(chunks, i, tree, buckets, executor)
    anchors = selection.anchors
    anchor_rays, anchor_starts = sort_by(tree.of_front[_anchor_fronts(columns)], len(tree))
    plain_rows = rows_by_partition(tree, plain)
    models = np.array([list(MODELS).index(camera.model) for camera in block.cameras.values()])
    shares: dict[int, Share] = {}

    def build(k: int) -> None:
        mine = {
            name: array[anchor_rays[anchor_starts[k] : anchor_starts[k + 1]]] for name, array in anchors.rays.items()
        }
        of_anchors = mine | {
            "photo": selection.photos[mine["photo"]].astype(np.int32),
            "point": anchors.point[mine["at"]].astype(np.int32),
        }
        tied = buckets.get(k, remove=True) or {name: array[:0] for name, array in of_anchors.items() if name != "at"}
        rays = {
            name: np.concatenate([array, of_anchors[name]]) if len(mine["at"]) else array
            for name, array in tied.items()
        }
        heads = np.flatnonzero(np.diff(tied["point"], prepend=-1))
        ray_starts = np.concatenate([heads, np.arange(len(tied["point"]), len(rays["point"]) + 1)]).astype(np.int32)

        photos = np.flatnonzero(np.bincount(rays["photo"]))
        number = np.zeros(len(block.photos), np.int32)
        number[photos] = np.arange(len(photos))
        cameras, camera = np.unique(block.photos.camera[photos], return_inverse=True)
        photos, photo, partition = selection.slot[photos], number[rays["photo"]], tree.partitions[k]
        seen, anchor = np.unique(mine["at"], return_inverse=True)

        # A ray's tail: its camera's columns, then its anchor's.
        free = columns.unknowns.groups["cameras"].free[cameras]
        first, count = partition.local(columns.of_node[columns.unknowns.nodes["cameras"][cameras]]), free.sum(axis=1)
        spans = np.zeros((2, len(photo) if free.any() else len(anchor), 2), np.int64)
        if free.any():
            spans[0, :, 0], spans[1, :, 0] = first[camera][photo], count[camera][photo]
        spans[0, spans.shape[1] - len(anchor) :, 1] = partition.local(
            columns.of_node[columns.unknowns.nodes["anchors"][mine["at"]]]
        )
        spans[1, spans.shape[1] - len(anchor) :, 1] = anchors.free[mine["at"]].sum(axis=1)
        tail_starts = np.zeros(len(photo) + 1, np.int32)
        tail_starts[len(photo) - spans.shape[1] :] = offsets(spans[1].ravel())[::2]
        tail_columns = ranges(spans[0].ravel(), spans[1].ravel()).astype(np.int32)
        tracks = Tracks(ray_starts, partition.local(columns.photos[photos, 0])[photo], tail_starts, tail_columns)

        layout = lay_out(tree, k, tracks, *local_rows(tree, k, plain, plain_rows[k])[:2], compress)
        point = rays["point"][ray_starts[layout.track_order]]
        anchor = np.concatenate([np.full(len(heads), -1), anchor]).astype(np.int32)[layout.track_order]
        estimated = np.column_stack([count, np.argsort(~free, axis=1, kind="stable")])
        fixed = {name: rays[name].take(layout.ray_order, axis=0) for name in ("xy", "weight")}
        fixed |= {
            "photo": photo[layout.ray_order],
            "anchor": anchor,
            "camera": camera.astype(np.int32),
            "estimated": estimated,
        }
        fixed |= {
            "model": models[cameras],
            "models": np.unique(models[cameras]),
            "columns": np.array([len(partition.columns)]),
        }
        origin = {
            "row": rays["row"][layout.ray_order],
            "point": point,
            "photos": selection.photos[photos],
            "anchors": seen,
        }
        values = np.full((len(point), 3), np.nan) if start is None else start[point]
        status = np.where((anchor < 0) & np.isnan(values[:, 0]), np.int8(NO_BASE), np.int8(SOUND))
        state = {"points": values, "status": status, "used": np.ones(len(photo), np.uint8), "noted": np.zeros((0, 6))}
        executor.place(k, layout.items() | {"rays": fixed, "state": state, "origin": origin})
        shares[k] = Share(photos, cameras, seen, plain_rows[k][layout.row_order], len(point))

    executor.spread(build, range(len(tree)))
    executor.reset()
    return [shares[k] for k in range(len(tree))]
