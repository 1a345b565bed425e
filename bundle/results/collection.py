"""The large tables: each partition's points and residuals, sorted back into the block's order through buckets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.geodesy import Frame
from bundle.memory import BATCH_WORK
from bundle.model import points as tie_points
from bundle.model import subblock
from bundle.model.problem import Problem
from bundle.quality import inner as inner_constraints
from bundle.quality import marks
from bundle.quality.inner import Inner
from bundle.quality.queries import UPPER
from bundle.results.measures import measures
from bundle.results.table import make_batch, spread
from storage import Store
from storage.budget import release_memory
from storage.files import Arrays
from storage.store import Buckets

_ROWS = 1 << 17


@dataclass(frozen=True, eq=False)
class Piece:
    points: Arrays
    residuals: Arrays
    notes: Arrays
    """As in `marks`, with each ray's `row`, `photo`, `point` and `sigma`."""
    aside: Arrays
    anchor_rays: np.ndarray
    """The anchor of each of their rays that is in use."""


def _collect(store: Store, k: int, frame: Frame, statistics: bool, inner: Inner | None) -> Piece:
    state, origin, arrays = store.get(f"state-{k}"), store.get(f"origin-{k}"), subblock.linearised(store, k)
    tracks, rays, _ = subblock.rays_with(store, k, state)
    live, counts = (state["used"] > 0) & (arrays["scale"] > 0), np.diff(tracks.ray_starts)
    used = counts if live.all() else np.add.reduceat(live, tracks.ray_starts[:-1], dtype=np.int32)
    sound, kept = (
        np.flatnonzero((rays.anchor < 0) & (state["status"] == tie_points.SOUND)),
        slice(None) if live.all() else live,
    )
    local, photo, point = (
        state["points"][sound],
        origin["photos"].astype(np.int32)[rays.photo],
        origin["point"].repeat(counts),
    )
    points = {
        "point": origin["point"][sound],
        "position": frame.from_local(local) if len(local) else local,
        "rays": used[sound],
    }
    residuals = {"row": origin["row"][kept], "photo": photo[kept], "point": point[kept], "sigma": 1 / rays.weight[kept]}
    residuals["v"] = arrays["rhs"][kept] * (-residuals["sigma"] / arrays["scale"][kept])[:, None]
    if statistics:
        hats = store.get(f"hats-{k}")
        residuals["r"], cofactors = 1 - hats["hats"][kept, ::2], hats["cofactors"]
        if inner is not None or not frame.cartesian:
            full = (
                cofactors[:, UPPER]
                if inner is None
                else inner_constraints.of_tracks(store, k, inner, cofactors[:, UPPER])
            )
            points["cofactors"] = in_user_system(frame, local, full[sound])[:, *np.triu_indices(3)]
        else:
            points["cofactors"] = cofactors[sound]
    at = state["noted"][:, marks.INDEX].astype(np.int64)
    notes = {
        "note": state["noted"],
        "row": origin["row"][at],
        "photo": photo[at],
        "point": point[at],
        "sigma": 1 / rays.weight[at],
    }
    store.drop(f"jacobian-{k}")  # its room serves the next partition's results
    aside = dict(zip(("point", "status"), subblock.points_aside(store, k), strict=True))
    return Piece(points, residuals, notes, aside, origin["anchors"][rays.anchor[(rays.anchor >= 0) & (used > 0)]])


def in_user_system(frame: Frame, local: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
    if frame.cartesian or len(local) == 0:
        return cofactors
    jacobian = frame.jacobian(local)
    return jacobian @ cofactors @ np.swapaxes(jacobian, 1, 2)


@dataclass(frozen=True, eq=False)
class Collection:
    block: Block
    points: Buckets
    residuals: Buckets
    notes: Arrays
    aside: Arrays
    anchor_rays: np.ndarray
    """How many rays each anchor has in use."""
    rows: int
    """Of the block's points, or measurements, to a bucket."""

    def add_points(self, piece: int, points: Arrays) -> None:
        self.points.scatter(piece, points["point"] // self.rows, points)

    def find_points(self, wanted: np.ndarray) -> dict[str, np.ndarray]:
        """The arrays of some of the block's points, NaN for those that took no part."""
        found = {"position": np.full((len(wanted), 3), np.nan), "cofactors": np.full((len(wanted), 6), np.nan)}
        for bucket in np.unique(wanted[wanted >= 0] // self.rows).tolist():
            if arrays := self.points.get(bucket):
                rows = np.flatnonzero(np.isin(arrays["point"], wanted))
                sorter = np.argsort(wanted)
                at = sorter[np.searchsorted(wanted, arrays["point"][rows], sorter=sorter)]
                for name in found.keys() & arrays.keys():
                    found[name][at] = arrays[name][rows]
        return found

    def _in_order(self, buckets: Buckets, key: str) -> Iterator[Arrays]:
        for bucket in buckets.numbers():
            arrays = buckets.get(bucket)
            order = np.argsort(arrays[key])
            for first in range(0, max(len(order), 1), _ROWS):
                yield {name: array.take(order[first : first + _ROWS], axis=0) for name, array in arrays.items()}

    def point_arrays(self) -> Iterator[Arrays]:
        return self._in_order(self.points, "point")

    def point_batches(self, sigma0: float) -> Iterator[pa.RecordBatch]:
        for arrays in self.point_arrays():
            cofactors = arrays.get("cofactors", np.full((len(arrays["point"]), 6), np.nan))
            roots = np.sqrt(np.maximum(cofactors[:, (0, 3, 5)], 0.0))
            with np.errstate(invalid="ignore", divide="ignore"):
                correlations = (cofactors[:, (1, 2, 4)] / (roots[:, (0, 0, 1)] * roots[:, (1, 2, 2)])).astype(
                    np.float32
                )
            columns = {"point": self.block.points.names.take(arrays["point"])} | spread("XYZ", arrays["position"])
            columns |= spread("XYZ", sigma0 * roots, "sigma_") | {"rays": arrays["rays"]}
            yield make_batch(columns | spread(("XY", "XZ", "YZ"), correlations, "correlation_"))

    def residual_arrays(self) -> Iterator[Arrays]:
        """With `row`, `photo` and `point` as the block's indices, `v`, `sigma`, and `r` if there are statistics."""
        return self._in_order(self.residuals, "row")

    def residual_batches(self, sigma0: float, critical: float) -> Iterator[pa.RecordBatch]:
        for arrays in self.residual_arrays():
            columns: dict[str, Any] = {
                "photo": self.block.photos.names.take(arrays["photo"]),
                "point": self.block.points.names.take(arrays["point"]),
            }
            r = arrays.get("r", np.full(arrays["v"].shape, np.nan))
            for prefix, values in (
                {"v": arrays["v"]} | measures(arrays["v"], arrays["sigma"][:, None], r, sigma0, critical)
            ).items():
                columns |= spread("xy", values, prefix)
            yield make_batch(columns)


def collect(problem: Problem, statistics: bool, inner: Inner | None) -> Collection:
    system, block = problem.system, problem.unknowns.block
    # In memory one bucket will do. Otherwise a bucket is what is held while a table is written.
    store, pieces = system.executor.store, {}
    rows = 2 * _ROWS if store.capacity is not None else 1 << 30
    points, residuals = Buckets(store, "points"), Buckets(store, "residuals")

    def arguments(k: int) -> tuple:
        own = None if inner is None else replace(inner, on_nodes=inner.on_nodes[system.tree.partitions[k].columns])
        return problem.frame, statistics, own

    def done(k: int, piece: Piece) -> None:
        points.scatter(k, piece.points["point"] // rows, piece.points)
        residuals.scatter(k, piece.residuals["row"] // rows, piece.residuals)
        pieces[k] = piece.notes, piece.aside, piece.anchor_rays

    system.executor.run(_collect, range(len(system.tree)), arguments, done)
    notes, aside, anchor_rays = zip(*(pieces[k] for k in sorted(pieces)), strict=True)
    joined = [{name: np.concatenate([piece[name] for piece in parts]) for name in parts[0]} for parts in (notes, aside)]
    counts = np.bincount(np.concatenate(anchor_rays), minlength=len(problem.values.anchors))
    if store.capacity is not None:  # the tables are written outside any task
        store.shed()
        release_memory()
        system.executor.make_room(BATCH_WORK)
    return Collection(block, points, residuals, joined[0], joined[1], counts, rows)
