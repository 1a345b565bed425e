"""Joining matches into tracks.

Features are nodes and matches are edges. The connected components would not do as tracks, since one false match welds
two of them together, and a few per cent weld nearly all. So the matches are taken one by one, first those that most
third photos confirm, and a match is refused if it would

- put two features of one photo into a track, or
- weld two tracks by one or two links, where one point would have given many more. This holds only where third photos
  confirm at least one of the tracks, since photos that were matched in a chain have no more links to give.

A single feature may join on one match. If that is false, the track's other rays outvote it in the adjustment.
"""

from typing import NamedTuple

import numpy as np

from blocks.compiling import compiled

_BY_CHANCE = 2
"""So many links between two tracks may all be false. More hardly ever meet in the same two."""
_CHANCES_PER_LINK = 3
"""Such links are not trusted if there are this many pairs of a feature from each track for every one of them."""


class Tracks(NamedTuple):
    start: np.ndarray
    """(tracks + 1,) the features of track t are feature[start[t] : start[t + 1]]."""
    feature: np.ndarray
    refused: int
    """How many matches contradicted the others."""


def join(photo: np.ndarray, matches: np.ndarray) -> Tracks:
    """`photo` has each feature's photo. `matches` (n, 2) are pairs of features, the more trusted ones first."""
    photo, matches = photo.astype(np.int32), np.ascontiguousarray(matches, np.int32)
    start, other = _neighbours(matches, len(photo))
    support = _confirmations(matches, start, other)
    order = np.argsort(-support, kind="stable")
    track, refused = _unite(photo, matches[order], support[order], start, other)

    size = np.bincount(track, minlength=len(track))
    feature = np.flatnonzero(size[track] >= 2)
    feature = feature[np.argsort(track[feature], kind="stable")]
    return Tracks(np.append(0, np.cumsum(size[size >= 2])), feature, int(refused))


@compiled()
def _neighbours(matches: np.ndarray, features: int) -> tuple[np.ndarray, np.ndarray]:
    """The features that feature f is matched with are other[start[f] : start[f + 1]]."""
    start = np.zeros(features + 2, np.int64)
    for match in range(len(matches)):
        start[matches[match, 0] + 2] += 1
        start[matches[match, 1] + 2] += 1
    for feature in range(features):
        start[feature + 2] += start[feature + 1]
    other = np.empty(2 * len(matches), np.int32)
    for match in range(len(matches)):
        for side in range(2):
            own = matches[match, side]
            other[start[own + 1]] = matches[match, 1 - side]
            start[own + 1] += 1
    return start, other


@compiled()
def _confirmations(matches: np.ndarray, start: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each match, how many features are matched with both of its own."""
    support, seen_for = np.zeros(len(matches), np.int16), np.full(len(start), -1, np.int64)
    for match in range(len(matches)):
        first, second = matches[match, 0], matches[match, 1]
        for at in range(start[first], start[first + 1]):
            seen_for[other[at]] = match
        for at in range(start[second], start[second + 1]):
            support[match] += seen_for[other[at]] == match
    return support


@compiled()
def _unite(
    photo: np.ndarray, matches: np.ndarray, support: np.ndarray, start: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, int]:
    """Each feature's track, named by its first feature, from which `following` leads through the others to -1."""
    track, following = np.arange(len(photo)), np.full(len(photo), -1, np.int64)
    size, confirmed = np.ones(len(photo), np.int64), np.zeros(len(photo), np.bool_)
    seen_for, refused = np.full(photo.max() + 1, -1, np.int64), 0
    for match in range(len(matches)):
        large, small = track[matches[match, 0]], track[matches[match, 1]]
        if large == small:
            continue
        if size[large] < size[small]:
            large, small = small, large
        contradicts = _share_a_photo(photo, following, large, small, seen_for, match)
        if not contradicts and size[small] > 1 and (confirmed[large] or confirmed[small]):
            links = _links(track, following, start, other, large, small)
            contradicts = links <= _BY_CHANCE and size[large] * size[small] >= _CHANCES_PER_LINK * links
        if contradicts:
            refused += 1
            continue
        confirmed[large] |= confirmed[small] or support[match] > 0
        last = small
        track[last] = large
        while following[last] >= 0:
            last = following[last]
            track[last] = large
        following[last] = following[large]
        following[large] = small
        size[large] += size[small]
    return track, refused


@compiled()
def _share_a_photo(
    photo: np.ndarray, following: np.ndarray, first: int, second: int, seen_for: np.ndarray, match: int
) -> bool:
    while first >= 0:
        seen_for[photo[first]] = match
        first = following[first]
    while second >= 0:
        if seen_for[photo[second]] == match:
            return True
        second = following[second]
    return False


@compiled()
def _links(
    track: np.ndarray, following: np.ndarray, start: np.ndarray, other: np.ndarray, first: int, second: int
) -> int:
    """How many matches there are between two tracks."""
    count = 0
    while second >= 0:
        for at in range(start[second], start[second + 1]):
            count += track[other[at]] == first
        second = following[second]
    return count
