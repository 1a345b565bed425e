"""From chunks of tracks to subblocks: each track goes to the front of its earliest station, and is laid out there."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from blocks.cameras import MODELS
from bundle.execution import Executor
from bundle.factor.layout import Layout
from bundle.factor.partitions import Tree
from bundle.factor.rows import Tracks
from bundle.factor.setup import RaySupply
from bundle.model.exposures import Exposures
from bundle.model.marks import Marks
from bundle.model.rays.collinearity import NEAR
from bundle.model.rays.subblock import Measurements, Origin, State, View
from bundle.model.rays.tails import Touched, tails_of
from bundle.model.rays.tie_points import NO_BASE, SOUND
from bundle.model.selection import Selection, Setting
from bundle.model.tracking import Chunks
from bundle.model.unknowns.catalogue import Columns
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations
from bundle.numerics.indices import members_of, sort_by
from bundle.numerics.simd import kernel
from ordering.plan import offsets, ranges
from storage.files import Arrays
from storage.store import Buckets


@dataclass(frozen=True, eq=False)
class Share:
    """What the adjustment remembers of a subblock."""

    photos: np.ndarray
    cameras: np.ndarray
    retained: np.ndarray
    """Those that its rays see. The cameras are rows of `Exposures.lenses`."""
    tracks: int


@kernel
def _first_places(
    starts: np.ndarray, photo: np.ndarray, place: np.ndarray, tied: np.ndarray, out: np.ndarray, rays: np.ndarray
) -> None:
    """Each track's first place in the order of elimination, or -1; and the count of the rays at each."""
    for point in range(len(tied)):
        first, count = len(rays), 0
        for ray in range(starts[point], starts[point + 1]):
            if tied[point] and place[photo[ray]] >= 0:
                first, count = min(first, place[photo[ray]]), count + 1
        out[point] = first if count else -1
        if count:
            rays[first] += count


def _places_of_retained(selection: Selection, columns: Columns) -> np.ndarray:
    """For each ray of a retained point, which is a track by itself."""
    plan, rays = columns.plan, selection.retained.rays
    station, point = selection.station[rays.photo], columns.unknowns.nodes(Points)[rays.at]
    return np.minimum(plan.place[station], plan.place[np.where(point < 0, station, point)])


def assign_places(chunks: Chunks, selection: Selection, columns: Columns) -> np.ndarray:
    """Note each point's first place as the item `place-i`, and return how many rays begin at each."""
    place = np.append(columns.plan.place[selection.station], -1)[selection.slot]
    rays = np.bincount(_places_of_retained(selection, columns), minlength=len(columns.plan.order))
    for i, points, chunk in chunks:
        out = np.empty(len(chunk["starts"]) - 1, np.int32)
        _first_places(chunk["starts"], chunk["photo"], place, selection.tie_points[points], out, rays)
        chunks.store.put(f"place-{i}", {"place": out})
    return rays


def _scatter(chunks: Chunks, i: int, slot: np.ndarray, homes: np.ndarray, buckets: Buckets, executor: Executor) -> None:
    """One thread sorts the chunk's points by partition, and all threads fetch their rays. `slot` is the selection's."""
    chunk, values, order, place = (chunks.store.pop(f"{name}-{i}") for name in ("chunk", "values", "order", "place"))
    nowhere = int(homes.max()) + 1
    points, starts = sort_by(np.append(homes, nowhere).take(place["place"]), nowhere + 1)

    def cut(k: int) -> None:
        own = points[starts[k] : starts[k + 1]]
        first = chunk["starts"].take(own)
        counts = chunk["starts"].take(own + 1) - first
        rays, point = ranges(first, counts), np.repeat((own + chunks.bounds[i]).astype(np.int32), counts)
        if (slot < 0).any():
            taking_part = slot[chunk["photo"][rays]] >= 0
            rays, point = rays[taking_part], point[taking_part]
        places = order["order"].take(rays)
        arrays = {name: array.take(places, axis=0) for name, array in values.items()}
        buckets.add(k, i, arrays | {"photo": chunk["photo"].take(rays), "point": point})

    executor.spread(cut, np.flatnonzero(np.diff(starts[:-1])).tolist())


@dataclass(eq=False)
class Distribution:
    """The rays, sorted by partition. `supply` hands each partition's to `factor.setup`, and notes its share."""

    setting: Setting
    columns: Columns
    tree: Tree
    of_tie_points: Buckets
    of_retained: list[np.ndarray]
    """Each partition's rays among those of the retained points."""
    point_starts: np.ndarray | None
    shares: dict[int, Share] = field(default_factory=dict)

    @staticmethod
    def of(
        chunks: Chunks,
        setting: Setting,
        columns: Columns,
        tree: Tree,
        homes: np.ndarray,
        starts: np.ndarray | None,
        executor: Executor,
    ) -> "Distribution":
        """It uses up the chunks. `homes` has the partition that takes the tracks of each place, and `starts`
        the points' start values, if any.
        """
        buckets = Buckets(chunks.store, "piece")
        for i in range(len(chunks.bounds) - 1):
            _scatter(chunks, i, setting.selection.slot, homes, buckets, executor)
        of_retained = members_of(homes[_places_of_retained(setting.selection, columns)], len(tree))
        return Distribution(setting, columns, tree, buckets, of_retained, starts)

    @cached_property
    def _lens(self) -> np.ndarray:
        return Exposures.of(self.columns.unknowns).take(self.setting.selection.photos).lens

    def supply(self, k: int) -> RaySupply:
        block, selection, partition = self.setting.block, self.setting.selection, self.tree.partitions[k]
        rays, ray_starts, retained = self._gather(k)
        photos = np.flatnonzero(np.bincount(rays["photo"]))
        number = np.zeros(len(block.photos), np.int32)
        number[photos] = np.arange(len(photos))
        photo = number[rays["photo"]]
        tails = tails_of(
            [
                Touched(kind.in_rays.of_photos(self.columns[kind], photos), kind.in_rays.first_slot)
                for kind in self.columns.unknowns
                if kind.in_rays is not None
            ]
        )
        pose = partition.local(self.columns[Stations][selection.station_of(photos), 0])[photo]
        of_photos, of_points = (
            np.where(own < 0, -1, partition.local(own)) for own in (tails.columns, self.columns[Points][retained])
        )
        tracks = Tracks(ray_starts, pose, *tails_of_rays(of_photos, photo, of_points))

        def items(layout: Layout) -> dict[str, Arrays]:
            lenses = self._lens[selection.slot[photos]]
            cameras, first, camera = np.unique(lenses, return_index=True, return_inverse=True)
            seen, of_track = np.unique(retained, return_inverse=True)
            of_track = np.append(np.full(len(ray_starts) - 1 - len(retained), -1), of_track)[layout.track_order]
            ordered = {name: rays[name].take(layout.ray_order, axis=0) for name in rays.keys() - {"photo", "point"}}
            models, given = list(MODELS), list(block.cameras.values())
            measurements = Measurements(
                photo[layout.ray_order],
                ordered["xy"],
                ordered["weight"],
                ordered.get("shape", np.zeros((0, 2, 2))),
                of_track.astype(np.int32),
                camera.astype(np.int32),
                tails.slots,
                np.array([models.index(given[one].model) for one in block.photos.camera[photos[first]]], np.int64),
                np.array([len(partition.columns)]),
                ordered.get("noise_class", np.zeros(0, np.uint8)),
            )
            origin = Origin(ordered["row"], rays["point"][ray_starts[layout.track_order]], photos, seen)
            self.shares[k] = Share(selection.slot[photos], cameras, seen, len(origin.point))
            return self._first_items(measurements, origin)

        return RaySupply(tracks, items)

    def _gather(self, k: int) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """A partition's rays, those of the retained points last; each track's first ray; and those rays' points."""
        selection = self.setting.selection
        own = selection.retained.rays.take(self.of_retained[k])
        last = {**own.values, "photo": selection.photos[own.photo].astype(np.int32)}
        last["point"] = selection.retained.point[own.at].astype(np.int32)
        tied = self.of_tie_points.get(k, remove=True) or {name: array[:0] for name, array in last.items()}
        rays = {name: np.concatenate([array, last[name]]) for name, array in tied.items()} if len(own.at) else tied
        heads = np.flatnonzero(np.diff(tied["point"], prepend=-1))
        starts = np.concatenate([heads, np.arange(len(tied["point"]), len(rays["point"]) + 1)]).astype(np.int32)
        return rays, starts, own.at

    def _first_items(self, measurements: Measurements, origin: Origin) -> dict[str, Arrays]:
        starts = self.point_starts
        points = np.full((len(origin.point), 3), np.nan) if starts is None else starts[origin.point]
        unplaced = (measurements.retained < 0) & np.isnan(points[:, 0])
        marks = Marks.blank(len(origin.row))
        status, form = np.where(unplaced, np.int8(NO_BASE), np.int8(SOUND)), np.full(len(points), NEAR, np.int8)
        state = State(points, status, form, marks.use, View.none())
        return {
            "rays": measurements._asdict(),
            "origin": origin._asdict(),
            "state": state.arrays(),
            "findings": marks.findings.arrays(),
        }


def tails_of_rays(of_photos: np.ndarray, photo: np.ndarray, of_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's tail is its photo's, and for the last rays their point's too. Both have -1 for no column."""
    tied = len(photo) - len(of_points)
    last = np.hstack([of_photos[photo[tied:]], of_points])
    lengths, columns = np.zeros(len(photo), np.int32), [last[last >= 0]]
    lengths[tied:] = (last >= 0).sum(axis=1)
    if of_photos.shape[1]:
        lengths[:tied] = (of_photos >= 0).sum(axis=1)[photo[:tied]]
        columns.insert(0, of_photos.ravel()[ranges(photo[:tied] * of_photos.shape[1], lengths[:tied])])
    return offsets(lengths).astype(np.int32), np.concatenate(columns).astype(np.int32)
