"""The large tables: each partition's points and residuals, sorted back into the block's order through buckets."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.film import Rectified
from blocks.geodesy import Frame
from bundle.model.losses import SQUARES
from bundle.model.marks import Findings
from bundle.model.problem import Problem
from bundle.model.rays.collinearity import NEAR
from bundle.model.rays.steps import points_aside
from bundle.model.rays.subblock import Subblock, on_subblock
from bundle.noise.model import Limits
from bundle.numerics.indices import PACKED_2, PACKED_3, in_groups, places_in
from bundle.precision import inner as inner_constraints
from bundle.precision.beside import LocalMoves, Moves
from bundle.precision.inner import Inner
from bundle.precision.measures import measures
from bundle.results.table import make_batch, spread
from storage.budget import release_memory
from storage.files import Arrays
from storage.store import Buckets, joined

BATCH_WORK = 150_000_000
"""Bytes, for sorting and writing one batch of a table."""
_ROWS = 1 << 17


@dataclass(frozen=True, eq=False)
class RayFindings:
    findings: Findings
    """Their index is the row of the block's measurements, and their errors are in the measurements' axes and unit."""
    photo: np.ndarray
    point: np.ndarray


class Aside(NamedTuple):
    """The block's tie points that take no part."""

    point: np.ndarray
    status: np.ndarray


class Piece(NamedTuple):
    points: Arrays
    residuals: Arrays
    found: RayFindings
    aside: Aside
    far: Arrays
    retained_rays: np.ndarray
    """The retained point of each of their rays that is in use."""


def _collect(
    subblock: Subblock,
    frame: Frame,
    statistics: bool,
    inner: Inner | None,
    doubt: LocalMoves | None,
    to_scans: np.ndarray | None,
) -> Piece:
    """`to_scans` (photos, 2, 2) takes the axes of the block's measurements to those of the scans that they are from."""
    origin, live, own = subblock.origin, subblock.live, subblock.findings
    photo, point = origin.photos.astype(np.int32)[subblock.measurements.photo], origin.point.repeat(subblock.ray_counts)
    used, kept = (subblock.ray_counts, slice(None)) if live.all() else (subblock.by_track(live), live)
    residuals = {"row": origin.row[kept], "photo": photo[kept], "point": point[kept]}
    residuals |= _residuals(subblock, kept, statistics, None if to_scans is None else to_scans[photo[kept]])
    if subblock.state.view.loss.kind != SQUARES:
        residuals["weight"] = (subblock.linearised.scale[kept] ** 2).astype(np.float32)
        residuals["tied"] = subblock.is_tie_point.repeat(subblock.ray_counts)[kept]
    points = _points(subblock, used, frame, statistics, inner, doubt)
    errors = np.einsum("nij,nj->ni", subblock.colouring(own.index), own.error)
    if to_scans is not None:
        errors = np.einsum("nij,nj->ni", to_scans[photo[own.index]], errors)
    found = RayFindings(
        replace(own.renumbered(origin.row[own.index]), error=errors), photo[own.index], point[own.index]
    )
    subblock.forget_jacobian()  # its room serves the next subblock's results
    retained = origin.retained[subblock.measurements.retained[~subblock.is_tie_point & (used > 0)]]
    far = {"point": origin.point[subblock.state.form != NEAR], "rays": used[subblock.state.form != NEAR]}
    return Piece(points, residuals, found, Aside(*points_aside(subblock)), far, retained)


def _points(
    subblock: Subblock, rays: np.ndarray, frame: Frame, statistics: bool, inner: Inner | None, doubt: LocalMoves | None
) -> Arrays:
    sound = np.flatnonzero(subblock.is_located)
    local = subblock.state.points[sound]
    position = frame.from_local(local) if len(local) else local
    points = {"point": subblock.origin.point[sound], "position": position, "rays": rays[sound]}
    if not statistics:
        return points
    if inner is None and doubt is None and frame.cartesian:
        return points | {"cofactors": subblock.hats.cofactors[sound]}
    full = subblock.hats.cofactors[:, PACKED_3]
    for some, moved in doubt.of_points(subblock) if doubt is not None else ():
        full[some] += moved @ moved.mT
    if inner is not None:
        full = inner_constraints.of_tracks(subblock, inner, full, doubt)
    return points | {"cofactors": in_user_system(frame, local, full[sound])[:, *np.triu_indices(3)]}


def _residuals(subblock: Subblock, rays: Any, statistics: bool, to_scan: np.ndarray | None) -> dict[str, np.ndarray]:
    """As `Collection.residual_arrays` has them."""
    whitened = -subblock.linearised.residuals(rays)
    if len(subblock.measurements.shape) == 0 and to_scan is None:
        sigma = 1 / subblock.weights()[rays]
        arrays = {"v": whitened * sigma[:, None], "sigma": sigma}
        return arrays | {"r": 1 - subblock.hats.hats[rays, ::2]} if statistics else arrays
    # With W the whitening and P = WᵀW, each axis is tested by P v, whose cofactors are Wᵀ Q W.
    in_the_frame = subblock.colouring(rays)
    colouring = in_the_frame if to_scan is None else to_scan @ in_the_frame
    whitening = np.linalg.inv(colouring)
    weight = (whitening**2).sum(axis=1)
    arrays = {"v": np.einsum("nij,nj->ni", colouring, whitened), "sigma": weight**-0.5}
    if to_scan is not None:
        arrays["v_in_the_frame"] = np.einsum("nij,nj->ni", in_the_frame, whitened)
    arrays["tested"] = np.einsum("nij,ni->nj", whitening, whitened) / weight
    if statistics:
        q = np.eye(2) - subblock.hats.hats[rays][:, PACKED_2]
        arrays["r"] = np.einsum("nii->ni", colouring @ q @ whitening).copy()
        arrays["share"] = np.einsum("nii->ni", whitening.mT @ q @ whitening) / weight
    return arrays


class Tested(NamedTuple):
    """Image residuals as their tests take them. The arrays are (n, 2), or broadcast to that."""

    v: np.ndarray
    sigma: np.ndarray
    share: np.ndarray

    @staticmethod
    def of(arrays: Arrays) -> "Tested":
        v, sigma = arrays.get("tested", arrays["v"]), arrays["sigma"]
        share = arrays.get("share", arrays.get("r", np.full((1, 2), np.nan)))
        return Tested(v, sigma[:, None] if sigma.ndim == 1 else sigma, np.broadcast_to(share, v.shape))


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
    found: RayFindings
    """In the order of the block's measurements."""
    aside: Aside
    far_points: np.ndarray
    far_rays: np.ndarray
    """The block's far points, ascending, and how many rays each has in use. They are not among `points`."""
    retained_rays: np.ndarray
    """How many rays each retained point has in use."""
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
                here = np.isin(wanted, arrays["point"][rows])
                rows = rows[places_in(arrays["point"][rows], wanted[here])]
                for name in found.keys() & arrays.keys():
                    found[name][here] = arrays[name][rows]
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
        """The far points come last, with no coordinates."""
        far = {"point": self.far_points, "position": np.full((len(self.far_points), 3), np.nan), "rays": self.far_rays}
        for arrays in chain(self.point_arrays(), [far] * bool(len(self.far_points))):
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
        """With `row`, `photo` and `point` as the block's indices, `v`, `sigma`, and `r` if there are statistics.

        Where x and y have weights of their own, `sigma` is each one's given the other, and `tested` and `share` are the
        residual and the redundancy number of that conditioned coordinate.
        """
        return self._in_order(self.residuals, "row")

    def residual_batches(self, sigma0: float, limits: Limits, critical: float) -> Iterator[pa.RecordBatch]:
        for arrays in self.residual_arrays():
            columns: dict[str, Any] = {
                "photo": self.block.photos.names.take(arrays["photo"]),
                "point": self.block.points.names.take(arrays["point"]),
            }
            detectable = limits.detectable_in_rays(critical, arrays["tied"][:, None] if "tied" in arrays else True)
            figures = {"v": arrays["v"]} | measures(*Tested.of(arrays), sigma0, detectable, arrays.get("r"))
            for prefix, values in figures.items():
                columns |= spread("xy", values, prefix)
            yield make_batch(columns | {name: arrays[name] for name in arrays.keys() & {"weight"}})


def collect(
    problem: Problem, statistics: bool, inner: Inner | None, doubt: Moves | None, film: Rectified | None = None
) -> Collection:
    system, block = problem.system, problem.block
    to_scans = film.to_scans if film is not None and len(film.given.fiducials) else None
    # In memory one bucket will do. Otherwise a bucket is what is held while a table is written.
    store, pieces = system.executor.store, {}
    rows = 2 * _ROWS if store.capacity is not None else 1 << 30
    points, residuals = Buckets(store, "points"), Buckets(store, "residuals")

    def arguments(k: int) -> tuple:
        own = None if inner is None else replace(inner, on_nodes=inner.on_nodes[system.tree.partitions[k].columns])
        return problem.frame, statistics, own, None if doubt is None else doubt.local(k), to_scans

    # Each piece of a bucket may become a file, so neighbours' rows are then sorted together.
    groups = in_groups([part.rays for part in system.tree.partitions], 1 if store.capacity is None else _ROWS)
    group_of, lock = {k: group for group in groups for k in group}, threading.Lock()

    def done(k: int, piece: Piece) -> None:
        group = group_of[k]
        with lock:
            pieces[k] = piece
            if not all(member in pieces for member in group):
                return
        of_points = joined([pieces[member].points for member in group])
        of_rays = joined([pieces[member].residuals for member in group])
        for member in group:
            pieces[member] = pieces[member]._replace(points={}, residuals={})
        points.scatter(group[0], of_points["point"] // rows, of_points)
        residuals.scatter(group[0], of_rays["row"] // rows, of_rays)

    system.executor.run(partial(on_subblock, _collect), range(len(system.tree)), arguments, done)
    _, _, found, aside, far, retained = zip(*(pieces[k] for k in sorted(pieces)), strict=True)
    findings = Findings.joined([one.findings for one in found])
    order = np.argsort(findings.index)
    photo, point = (np.concatenate([getattr(one, name) for one in found])[order] for name in ("photo", "point"))
    counts = np.bincount(np.concatenate(retained), minlength=len(problem.retained))
    if store.capacity is not None:  # the tables are written outside any task
        store.shed()
        release_memory()
        system.executor.make_room(BATCH_WORK)
    all_aside = Aside(*map(np.concatenate, zip(*aside, strict=True)))
    far_points, far_rays = (np.concatenate([one[name] for one in far]) for name in ("point", "rays"))
    of_rays, by_point = RayFindings(findings.take(order), photo, point), np.argsort(far_points)
    return Collection(
        block, points, residuals, of_rays, all_aside, far_points[by_point], far_rays[by_point], counts, rows
    )
