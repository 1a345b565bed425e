"""Cameras that look like a rig which the block does not declare.

Their photos are paired by station, by time, by the number in their names, or by nearness. In a rig, each pair has the
same relative rotation. Two cameras on one flight plan have that too, roughly, so the test is against chance: the pairs
must agree much better than each photo does with its partner's neighbour.
"""

import json
import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.rigs import references
from bundle.findings import Code, Finding, Severity
from bundle.model.poses import Poses, agreed, differences

_FEWEST_PAIRS, _MOST_CAMERAS = 6, 12
_BETTER = 0.25  # of the scatter that wrong pairs have
_NUMBER = re.compile(r"\d+")


def _by_keys(keys: list[Any], one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(n, 2): the pairs of photos that have the same key."""
    partner = {keys[photo]: photo for photo in other.tolist() if keys[photo] is not None}
    return np.array([(photo, partner[keys[photo]]) for photo in one.tolist() if keys[photo] in partner]).reshape(-1, 2)


def _by_nearness(places: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The pairs of which each is the other's nearest."""
    from scipy.spatial import KDTree

    nearest, back = KDTree(places[other]).query(places[one])[1], KDTree(places[one]).query(places[other])[1]
    mutual = back[nearest] == np.arange(len(one))
    return np.column_stack([one[mutual], other[nearest[mutual]]])


def _pairings(block: Block, photos: np.ndarray, poses: Poses, *both: np.ndarray) -> Iterator[np.ndarray]:
    table = block.photos
    if table.station is not None:
        yield _by_keys([label or None for label in table.station.take(photos)], *both)
    if table.time is not None and np.isfinite(table.time[photos]).all():
        yield _by_nearness(table.time[photos, None], *both)
    yield _by_nearness(poses.position, *both)
    yield _by_keys([(_NUMBER.findall(name) or [None])[-1] for name in table.names.take(photos)], *both)


def _scatter(poses: Poses, one: np.ndarray, other: np.ndarray) -> float:
    """The median angle between the pairs' relative rotations and their consensus."""
    relative = poses.take(one).inverse().then(poses.take(other))
    return float(np.median(differences(relative, agreed(relative))[1]))


def _rigid_pairs(
    block: Block, photos: np.ndarray, poses: Poses, one: np.ndarray, other: np.ndarray
) -> np.ndarray | None:
    for pairs in _pairings(block, photos, poses, one, other):
        enough = len(pairs) >= max(_FEWEST_PAIRS, min(len(one), len(other)) / 2)
        if enough and _scatter(poses, *pairs.T) < _BETTER * _scatter(poses, pairs[:-1, 0], pairs[1:, 1]):
            return pairs
    return None


def undeclared_rigs(block: Block, photos: np.ndarray, poses: Poses) -> Iterator[Finding]:
    """Going by the poses of some of the block's photos."""
    camera, names = block.photos.camera[photos], list(block.cameras)
    counts = np.bincount(camera, minlength=len(names)) * (references(block.rigs, block.cameras) < 0)
    loose = np.sort(np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts >= _FEWEST_PAIRS), _MOST_CAMERAS)])
    rigs: dict[int, dict[int, np.ndarray]] = {}
    for first, second in combinations(loose.tolist(), 2):
        if not any(first in heads or second in heads for heads in rigs.values()):
            pairs = _rigid_pairs(
                block, photos, poses, np.flatnonzero(camera == first), np.flatnonzero(camera == second)
            )
            if pairs is not None:
                rigs.setdefault(first, {})[second] = pairs
    for number, (reference, heads) in enumerate(rigs.items(), len(block.rigs) + 1):
        cameras, first = [names[one] for one in (reference, *heads)], next(iter(heads.values()))[0, 0]
        example = photos[[first, *(photo for pairs in heads.values() for photo in pairs[pairs[:, 0] == first, 1])]]
        labelled = block.photos.station is not None and len(set(block.photos.station.take(example))) == 1
        statement = f"The cameras {', '.join(cameras)} keep their angles to each other from photo to photo, like a rig."
        remedy = (
            "Declared as one, they are adjusted faster and more precisely: add to block.toml the line "
            f"[rigs.rig{number}], and under it the line cameras = {json.dumps(cameras, ensure_ascii=False)}"
        ) + (
            "."
            if labelled
            else "; and add to photos.csv the column station, with one name for the photos that were taken together, "
            f"such as {block.photos.names.listing(example, _MOST_CAMERAS)}."
        )
        yield Finding(Code.UNDECLARED_RIG, Severity.WARNING, statement, remedy, tuple(cameras))
