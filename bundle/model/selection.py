"""What of a block takes part in its adjustment, and in which role."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blocks.block import Block, Photos
from blocks.geodesy import Frame
from blocks.intersection import directions
from blocks.names import Names
from blocks.rigs import first_of_station, heads_of, references
from bundle.errors import AdjustmentError
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.rays.tie_points import MOST_DIVERGENCE
from bundle.model.tracking import Chunks, PointRays, count_ties, find_long_tracks, measured, rays_of, take_census
from bundle.numerics.indices import connected_parts
from bundle.wording import counted

_MOST = 0.75  # of a point's rays; the others may be mismatches
_SIGNIFICANT = 4.0  # standard deviations


def _no_indices() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Claims:
    """What one kind of observation needs of the selection, and what it gives to it. Indices are the block's."""

    points: np.ndarray = field(default_factory=_no_indices)
    """The points that its rows touch. They are retained."""
    point_equations: np.ndarray | int = 0
    """How many coordinates of each of those it determines by itself."""
    photos: np.ndarray = field(default_factory=_no_indices)
    photo_equations: np.ndarray | int = 0
    """The same for elements of the photos' orientation."""
    on_the_map: bool = False
    """Whether it ties the block to a place. A block that nothing ties to one is a free network."""


class SetAside(NamedTuple):
    """Things of one kind that take no part, for one reason."""

    kind: str
    """As in set_aside.csv."""
    reason: str
    names: Names

    def finding(self) -> Finding:
        noun, every = "control point" if self.kind == "control" else self.kind, np.arange(len(self.names))
        statement = (
            f"{counted(len(every), noun)} {'was' if len(every) == 1 else 'were'} set aside ({self.reason}): "
            f"{self.names.listing(every)}."
        )
        return Finding(Code.SET_ASIDE, Severity.WARNING, statement, subjects=subjects_at(self.names, every))


@dataclass(frozen=True, eq=False)
class RetainedPoints:
    """The points that are not eliminated first, but stay in the graph as nodes: those that an observation other than
    a ray touches, and those with very long tracks. One that is fixed in all its coordinates has no unknown.
    """

    point: np.ndarray
    """The block's points, ascending."""
    control: np.ndarray
    """Each one's row of the control table, or -1."""
    long_track: np.ndarray
    """A mask."""
    surveyed: np.ndarray
    sigma: np.ndarray
    """(n, 3) each, NaN where nothing is surveyed."""
    rays: PointRays
    """With `photo` numbered among those that take part."""

    def __len__(self) -> int:
        return len(self.point)

    @cached_property
    def free(self) -> np.ndarray:
        """(n, 3): a mask of the coordinates that are not fixed."""
        return self.sigma != 0

    def find(self, points: np.ndarray) -> np.ndarray:
        """The place here of each of the block's points, or -1."""
        at = np.searchsorted(self.point, points)
        return np.where(np.append(self.point, -2)[at] == points, at, -1)


@dataclass(frozen=True, eq=False)
class Selection:
    photos: np.ndarray
    """The block's photos that take part. Elsewhere in the model, a photo is its place in this list."""
    slot: np.ndarray
    """That place for each of the block's photos, or -1."""
    station: np.ndarray
    """Of each photo that takes part. A station is one pose, which photos that were taken together share."""
    head: np.ndarray
    """Of each photo that takes part, as `heads_of_photos` gives it."""
    measurements: np.ndarray
    """How many each photo that takes part has."""
    tie_points: np.ndarray
    """A mask of the block's points: those that are eliminated first."""
    retained: RetainedPoints
    ties: sparse.csr_array
    """How many points each two stations share, long tracks and fixed points aside."""
    free_network: bool
    set_aside: list[SetAside]
    growing: bool = False
    """Whether measurements and photos are yet to come, so that nothing can be told from those that there are."""
    lost_photos: np.ndarray = field(default_factory=_no_indices)
    """The block's photos that have measurements, and yet take no part."""

    @cached_property
    def first_photo(self) -> np.ndarray:
        """For each station, the first of the block's photos that has it."""
        return self.photos[np.unique(self.station, return_index=True)[1]]

    @property
    def stations(self) -> int:
        return len(self.first_photo)

    def station_of(self, photos: np.ndarray) -> np.ndarray:
        """For some of the block's photos; -1 for one that takes no part."""
        return np.append(self.station, -1)[self.slot[photos]]

    def around(self, station: int) -> np.ndarray:
        """A station and those that it shares points with."""
        return np.append(self.ties.indices[self.ties.indptr[station] : self.ties.indptr[station + 1]], station)

    @cached_property
    def parts(self) -> np.ndarray:
        """The number of the connected part that each station belongs to. A fixed point connects nothing."""
        if self.growing:
            return np.zeros(self.stations, np.int64)
        rays = self.retained.rays
        joins = self.retained.free[rays.at].any(axis=1)
        seeing, first = self.station[rays.photo[joins]], self.station_of_retained[rays.at[joins]]
        tied = np.repeat(np.arange(self.stations), np.diff(self.ties.indptr))
        one_end = np.concatenate([tied, seeing, first])
        return connected_parts(self.stations, one_end, np.concatenate([self.ties.indices, first, seeing]))

    @cached_property
    def station_of_retained(self) -> np.ndarray:
        """For each retained point, the station of its first ray."""
        if self.growing:
            return np.zeros(len(self.retained), np.int64)
        rays = self.retained.rays
        return self.station[rays.photo[np.searchsorted(rays.at, np.arange(len(self.retained)))]]


@dataclass(frozen=True, eq=False)
class Setting:
    """What every kind of unknown and of observation is made from."""

    block: Block
    """In its own coordinate system throughout."""
    selection: Selection
    frame: Frame
    strips: np.ndarray | None = None
    """Each station's strip, as a place in `strip_names`; None if the block names none and needs none."""
    strip_names: Sequence[str] = ()
    held_attitudes: np.ndarray | None = None
    """(stations, 3, 3): the start attitudes that are to hold a part, with NaN for the other stations; or None."""


def named_strips(block: Block, selection: Selection) -> tuple[np.ndarray | None, list[str]]:
    """As in `Setting`, if the block names its strips."""
    if block.photos.strip is None:
        return None, []
    coded = block.photos.strip.take(selection.first_photo).arrow.dictionary_encode()
    return coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()


def stations_of(block: Block) -> np.ndarray:
    """A number for each photo, which photos with one pose share. Without rigs, each has its own."""
    return first_of_station(references(block.rigs, block.cameras)[block.photos.camera], block.photos.station)


def heads_of_cameras(block: Block) -> np.ndarray:
    """Each camera's place among the heads of all rigs; -1 for a reference camera or a loose one."""
    heads, place = heads_of(block.rigs, block.cameras), np.full(len(block.cameras), -1)
    place[[head.camera for head in heads]] = np.arange(len(heads))
    return place


def heads_of_photos(block: Block) -> np.ndarray:
    return heads_of_cameras(block)[block.photos.camera]


def _may_be_far(block: Block, rays: PointRays, points: int, start: Photos) -> np.ndarray:
    """A mask of the points whose rays are nearly parallel, and turn no more with their photos' places than their
    scatter explains. Only a tie point can be a far point.
    """

    def centred(values: np.ndarray) -> np.ndarray:
        means = np.zeros((points, 3))
        np.add.at(means, rays.at, values / counts[rays.at, None])
        return values - means[rays.at]

    def total(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(rays.at, (one * other).sum(axis=1), points)

    counts = np.bincount(rays.at, minlength=points)
    turns = centred(directions(block, rays.photo, rays.xy, start.rotation[rays.photo]))
    bases = centred(start.position[rays.photo])
    parallel = np.bincount(rays.at, np.linalg.norm(turns, axis=1) < MOST_DIVERGENCE, points) > _MOST * counts
    by_chance = np.sqrt(total(turns, turns) * total(bases, bases) / (2 * counts))
    return parallel & (-total(turns, bases) <= _SIGNIFICANT * by_chance)


def select(
    block: Block, chunks: Chunks, claims: Sequence[Claims], left_out: dict[str, np.ndarray], start: Photos
) -> Selection:
    """`left_out` has, for each of some reasons, a mask of the photos that are not wanted. `start` has the photos'
    start values in the local frame.
    """
    free_network = not any(claim.on_the_map for claim in claims)
    known_of_point, known_of_photo = np.zeros(len(block.points), np.int8), np.zeros(len(block.photos), np.int64)
    for claim in claims:
        known_of_point[claim.points] += np.asarray(claim.point_equations, np.int8)
        known_of_photo[claim.photos] += claim.photo_equations
    wanted, station = ~np.logical_or.reduce(list(left_out.values())), stations_of(block)
    # In a free network the scale is open, so the base to a neighbour costs one equation less.
    census = take_census(chunks, wanted, station, known_of_photo, known_of_point, needed=5 if free_network else 6)
    if not census.photos.any():
        raise AdjustmentError(
            "no photo has both start values and enough points. A photo needs 3 control points, or 6 tie points that "
            "other photos see too, or an observed position and attitude",
            block.photos.names,
        )
    photos = np.flatnonzero(census.photos)
    slot = np.where(census.photos, np.cumsum(census.photos) - 1, -1)
    station = np.unique(station[photos], return_inverse=True)[1]

    usable = (census.rays > 0) & (2 * census.rays + known_of_point >= 3)
    claimed = np.concatenate([claim.points for claim in claims])
    long_tracks = find_long_tracks(census.rays)
    if len(long_tracks):
        rays = rays_of(chunks, long_tracks)
        long_tracks = long_tracks[~_may_be_far(block, rays.take(slot[rays.photo] >= 0), len(long_tracks), start)]
    points = np.union1d(claimed[usable[claimed]], long_tracks)
    retained = retain(block, points, np.isin(points, long_tracks), rays_of(chunks, points).in_photos(slot))

    tie_points, tying = usable.copy(), usable.copy()
    tie_points[points] = False
    tying[points[retained.long_track | ~retained.free.any(axis=1)]] = False
    ties = count_ties(chunks, np.append(station, -1)[slot], tying)
    set_aside = [SetAside("photo", reason, block.photos.names.take(mask)) for reason, mask in left_out.items()]
    set_aside.append(SetAside("photo", "too few points", block.photos.names.take(wanted & ~census.photos)))
    set_aside.append(SetAside("point", "fewer than two rays", block.points.names.take(~usable)))
    measurements = census.measurements[photos]
    lost = np.zeros(0, np.int64) if census.photos.all() else np.flatnonzero(measured(chunks, len(slot)) & (slot < 0))
    return Selection(
        photos,
        slot,
        station,
        heads_of_photos(block)[photos],
        measurements,
        tie_points,
        retained,
        ties,
        free_network,
        set_aside,
        lost_photos=lost,
    )


def select_all(block: Block, claims: Sequence[Claims]) -> Selection:
    """Every photo and every claimed point, with no look at the measurements."""
    photos, station = np.arange(len(block.photos)), np.unique(stations_of(block), return_inverse=True)[1]
    points, no_rays = (
        np.unique(np.concatenate([claim.points for claim in claims])),
        PointRays(_no_indices(), _no_indices(), {}),
    )
    retained, ties = retain(block, points, np.zeros(len(points), bool), no_rays), sparse.csr_array((len(photos),) * 2)
    free_network = not any(claim.on_the_map for claim in claims)
    no_tie_points = np.zeros(0, bool)
    return Selection(
        photos,
        photos,
        station,
        heads_of_photos(block),
        0 * photos,
        no_tie_points,
        retained,
        ties,
        free_network,
        [],
        growing=True,
    )


def retain(block: Block, points: np.ndarray, long_track: np.ndarray, rays: PointRays) -> RetainedPoints:
    """These of the block's points, ascending, with what the control table says of them."""
    control = block.control
    row = control.names.find(block.points.names.take(points))
    observed = ~control.check & np.isfinite(control.position).any(axis=1)
    row[~np.append(observed, False)[row]] = -1
    nothing = np.full((1, 3), np.nan)
    surveyed = np.vstack([control.position, nothing])[row]
    sigma = np.where(np.isnan(surveyed), np.nan, np.vstack([control.sigma, nothing])[row])
    return RetainedPoints(points, row, long_track, surveyed, sigma, rays)
