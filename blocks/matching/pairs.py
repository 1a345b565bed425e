"""Which photos to match with which. Each photo proposes a bounded number, so the work grows with the photos.

All pairs are (n, 2) arrays of photos' numbers, the smaller first, sorted and without repeats.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from blocks import rotations
from blocks.cameras import Camera
from blocks.formats.photos import navigation
from blocks.formats.photos.headings import in_plan
from blocks.formats.photos.tags import Tags

_DIRECTIONS = 8
_CANDIDATES = 10  # times the number of neighbours: enough to reach the next strip at any usual forward overlap
_LOWER_GROUND = 1.5  # footprints count as so much larger, since the ground may lie below the take-off point
_LEAST_HEIGHT = 10.0  # metres above the take-off point; a lower flight is over ground that lies lower still
_NEXT_IN_SEQUENCE = 2
_PROPOSALS = 2  # of a photo with no position, in each round
_PATIENCE = 2  # times the number of neighbours: the pairs of such a photo after which it proposes no more


class Footprints(NamedTuple):
    """In metres east and north, with NaN for a photo that has no position."""

    station: np.ndarray
    centre: np.ndarray
    """Where the photo looks at the level of the take-off point, or its station if that is not known."""
    radius: np.ndarray
    """Of a circle about the centre that holds what the photo sees; infinite if that is not known."""


def footprints(photos: Sequence[Tags], cameras: Sequence[Camera], stations: np.ndarray | None = None) -> Footprints:
    """`cameras` has one entry for each photo. `stations` take the place of the tags' positions."""
    station = in_plan(navigation.positions(photos)) if stations is None else stations
    height = navigation.relative_altitudes(photos)
    height[~(height >= _LEAST_HEIGHT)] = np.nan
    axis = -rotations.from_rph(navigation.attitudes(photos)[0])[:, :, 2]
    descent = -axis[:, 2]
    ahead = np.nan_to_num(axis[:, :2] * (height / descent)[:, None])
    half_diagonal = np.array([np.hypot(own.width or 0, own.height or 0) / 2 / own.parameters["f"] for own in cameras])
    radius = height * half_diagonal / descent**2
    return Footprints(station, station + ahead, np.where(np.isnan(radius), np.inf, radius))


def distinct(pairs: np.ndarray) -> np.ndarray:
    pairs = np.sort(np.asarray(pairs, np.int64).reshape(-1, 2), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def _around(places: np.ndarray, radius: np.ndarray, neighbours: int) -> np.ndarray:
    """For each place, the nearest in each direction, then the second nearest in each, and so on.

    The plain nearest would all lie in a photo's own strip, where the forward overlap is much the larger.
    """
    placed = np.flatnonzero(~np.isnan(places[:, 0]))
    if len(placed) < 2:
        return distinct(np.zeros(0))
    places, radius = places[placed], radius[placed]
    distance, other = KDTree(places).query(places, min(_CANDIDATES * neighbours, len(places) - 1) + 1)
    own = np.broadcast_to(np.arange(len(places))[:, None], other.shape)
    usable = (other != own) & (distance <= _LOWER_GROUND * (radius[own] + radius[other]))
    east, north = np.moveaxis(places[other] - places[own], -1, 0)
    direction = np.round(np.arctan2(north, east) * _DIRECTIONS / (2 * np.pi)).astype(int) % _DIRECTIONS
    turn = np.full(other.shape, other.shape[1])
    for one in range(_DIRECTIONS):
        that_way = usable & (direction == one)
        turn[that_way] = np.cumsum(that_way, axis=1)[that_way]
    chosen = np.argsort(turn, axis=1, kind="stable")[:, :neighbours]
    own, other, usable = (np.take_along_axis(table, chosen, axis=1) for table in (own, other, usable))
    return distinct(np.column_stack([placed[own[usable]], placed[other[usable]]]))


def first_pairs(prints: Footprints, order: np.ndarray, neighbours: int) -> np.ndarray:
    """By the footprints, and by the `order` of taking, which also ties a photo whose position is wrong or missing."""
    pairs = [_around(prints.centre, prints.radius, neighbours)]
    if (prints.centre != prints.station)[~np.isnan(prints.station)].any():
        # Where the ground is not at the take-off level, or a heading is wrong, only the stations tell.
        pairs.append(_around(prints.station, prints.radius, neighbours // 2))
    unplaced = np.isnan(prints.station[order, 0])
    for step in range(1, min(max(neighbours // 2, _NEXT_IN_SEQUENCE) + 1, len(order))):
        wanted = unplaced[:-step] | unplaced[step:] | (step <= _NEXT_IN_SEQUENCE)
        pairs.append(np.column_stack([order[:-step], order[step:]])[wanted])
    return distinct(np.concatenate(pairs))


def further_pairs(tried: np.ndarray, matches: np.ndarray, unplaced: np.ndarray, neighbours: int) -> np.ndarray:
    """For photos with no position: the untried partners of their partners. `matches` counts those of each tried pair.

    The sequence ties two strips at their turn. From there, round after round closes the seam like a zip.
    """
    count, (first, second) = len(unplaced), np.concatenate([tried, tried[:, ::-1]]).T
    strength = sparse.csr_array((np.sqrt(np.tile(matches, 2)), (first, second)), (count, count))
    known = sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
    promise, pairs = strength @ strength, []
    for photo in np.flatnonzero(unplaced & (np.diff(known.indptr) < _PATIENCE * neighbours)):
        row = slice(promise.indptr[photo], promise.indptr[photo + 1])
        others, merit = promise.indices[row], promise.data[row]
        partners = known.indices[known.indptr[photo] : known.indptr[photo + 1]]
        new = (merit > 0) & (others != photo) & ~np.isin(others, partners)
        pairs += [(photo, other) for other in others[new][np.lexsort((others[new], -merit[new]))[:_PROPOSALS]]]
    return distinct(np.array(pairs))
