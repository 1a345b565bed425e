"""Thinning tracks to a number of measurements in each photo, spread evenly and the longest first.

Each photo is cut into cells. In round q the tracks are offered from the longest down, and one is taken if it passes
through a cell that has fewer than q measurements yet. So a bare corner or a weakly tied photo gets its few tracks in
the first rounds, before well-textured ground has used up the number. A photo that is full takes no more measurements.
"""

import numpy as np

from blocks.compiling import compiled
from blocks.tracks.joining import Tracks

_PER_CELL = 10
"""Measurements in a cell of an evenly filled photo. With fewer, the first round would fill some photos by itself."""


def thin(tracks: Tracks, photo: np.ndarray, place: np.ndarray, scale: np.ndarray, most: int) -> np.ndarray:
    """A mask of the tracks' features that stay, at most `most` in a photo.

    Row for row with those, `place` (n, 2) is in shares of the image's width and height. Among tracks of one length,
    that with the smaller `scale` goes first, since a small feature is located better.
    """
    side = max(round(np.sqrt(most / _PER_CELL)), 1)
    column, row = np.clip((place * side).astype(np.int64), 0, side - 1).T
    cell = (photo.astype(np.int64) * side + row) * side + column
    length = np.diff(tracks.start)
    order = np.lexsort((np.add.reduceat(np.nan_to_num(scale), tracks.start[:-1]), -length))
    return _in_rounds(tracks.start, order, cell, side**2, int(photo.max()) + 1, most)


@compiled()
def _in_rounds(
    start: np.ndarray, waiting: np.ndarray, cell: np.ndarray, cells: int, photos: int, most: int
) -> np.ndarray:
    kept = np.zeros(len(cell), np.bool_)
    in_cell, in_photo = np.zeros(photos * cells, np.int64), np.zeros(photos, np.int64)
    quota, count = 0, len(waiting)
    while count:
        quota += 1
        still_waiting = 0
        for track in waiting[:count]:
            rays, wanted = 0, False
            for at in range(start[track], start[track + 1]):
                if in_photo[cell[at] // cells] < most:
                    rays += 1
                    wanted |= in_cell[cell[at]] < quota
            if rays < 2:
                continue
            if not wanted:
                waiting[still_waiting] = track
                still_waiting += 1
                continue
            for at in range(start[track], start[track + 1]):
                if in_photo[cell[at] // cells] < most:
                    kept[at] = True
                    in_cell[cell[at]] += 1
                    in_photo[cell[at] // cells] += 1
        count = still_waiting
    return kept
