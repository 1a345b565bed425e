"""The order in which photos were taken, and the flights and strips that it falls into."""

import re

import numpy as np
from scipy import sparse

from blocks.block import Block
from blocks.flights import are_pauses
from ordering import Graph, find_strips

_FEWEST_IN_A_FLIGHT = 5
_NUMBER = re.compile(r"\d+")


def is_timed(block: Block, photos: np.ndarray) -> bool:
    """Whether each of these photos has a time, and not all the same."""
    time = block.photos.time
    return time is not None and len(photos) > 0 and bool(np.ptp(time[photos]) > 0)


def order_taken(block: Block, photos: np.ndarray) -> np.ndarray:
    """Places in `photos`: by time where all have one, and else by name, with numbers in their natural order."""
    if block.photos.time is not None and is_timed(block, photos):
        return np.argsort(block.photos.time[photos], kind="stable")
    names = block.photos.names.take(photos)
    keys = [_NUMBER.sub(lambda number: number[0].zfill(20), name) for name in names]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def times_or_places(block: Block, photos: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """The photos' times, if the `needed` ones have them. Otherwise their places in the order taken stand in."""
    if block.photos.time is not None and is_timed(block, needed):
        return block.photos.time[photos]
    return np.argsort(order_taken(block, np.arange(len(block.photos))))[photos].astype(float)


def flight_starts(block: Block, photos: np.ndarray) -> np.ndarray:
    """For photos in the order taken: the places at which a new flight begins, going by pauses or else by names."""
    if block.photos.time is not None and is_timed(block, photos):
        return 1 + np.flatnonzero(are_pauses(np.diff(block.photos.time[photos])))
    stems = np.array([re.sub(r"\d+(\D*)$", r"\1", name) for name in block.photos.names.take(photos)])
    starts = 1 + np.flatnonzero(stems[1:] != stems[:-1])
    return starts if _FEWEST_IN_A_FLIGHT * (len(starts) + 1) <= len(photos) else starts[:0]


def flights_of(block: Block, photos: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each of these photos' flight, and the flights' names. One that had to be found is called by its first photo."""
    if block.photos.flight is not None:
        coded = block.photos.flight.take(photos).arrow.dictionary_encode()
        return coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()
    order = order_taken(block, photos)
    starts, flight = flight_starts(block, photos[order]), np.empty(len(photos), np.int64)
    flight[order] = np.searchsorted(starts, np.arange(len(photos)), side="right")
    return flight, [f"from {name}" for name in block.photos.names.take(photos[order[np.append(0, starts)]])]


def strips_in_the_geometry(ties: sparse.csr_array, position: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """A strip for each station, from their poses and the counts of the points that they share."""
    headings = np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
    return find_strips(Graph.from_matrix(ties, positions=position.copy(), headings=headings))
