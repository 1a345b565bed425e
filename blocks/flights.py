"""Telling the pauses between flights from the intervals between photos."""

import numpy as np

# A pause between two flights is long in seconds, against the usual interval, and against the turns between strips.
_LEAST_PAUSE, _INTERVALS, _TURNS = 120.0, 40, 4
_TURN = 3  # intervals


def are_pauses(gaps: np.ndarray) -> np.ndarray:
    """A mask of the seconds from each photo to the next, of which some are above 0."""
    interval = np.median(gaps[gaps > 0])
    turns = gaps[gaps > _TURN * interval]
    turn = np.median(turns) if len(turns) > 2 else 0.0
    return gaps > max(_LEAST_PAUSE, _INTERVALS * interval, _TURNS * turn)
