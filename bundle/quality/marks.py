"""What the tests have decided about observations, kept beside the observations themselves.

A note is a row of: the ray or plain row; the estimated error in sigmas (two numbers); the test statistic; the number
of its group; and what was done. A later note on the same observation replaces an earlier one.
"""

import numpy as np

from bundle.model import subblock
from bundle.model.points import ELIMINATED, SOUND
from bundle.quality.losses import LEFT_OUT
from bundle.quality.regions import if_let_back
from storage import Store
from storage.files import Arrays

INDEX, ERROR, STATISTIC, GROUP, ACTION = 0, slice(1, 3), 3, 4, 5
REPORTED, ON_TRIAL, FOR_GOOD = range(3)
"""Left in use; removed, but tested again in every round; removed as one of a group, or for the second time."""


def apply_notes(earlier: np.ndarray, notes: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Mark the removals in `used`, and return all notes that stand. What was only reported is found anew each round."""
    notes = notes[::-1][np.unique(notes[::-1, INDEX], return_index=True)[1]]
    index = notes[:, INDEX].astype(np.int64)
    notes[(used[index] == 2) & (notes[:, ACTION] == ON_TRIAL), ACTION] = FOR_GOOD
    used[index[notes[:, ACTION] != REPORTED]] = 0
    stands = (used[earlier[:, INDEX].astype(np.int64)] == 0) & ~np.isin(earlier[:, INDEX], notes[:, INDEX])
    return np.concatenate([earlier[stands], notes])


def mark_rays(store: Store, k: int, notes: np.ndarray, limit: float) -> int:
    """Apply notes, and let back in what now passes the test. Returns how many rays came back.

    Those that are still out get the error and the statistic that the adjustment without them gives.
    """
    before = store.get(f"state-{k}")
    if len(notes) == 0 and len(before["noted"]) == 0:
        return 0
    state = {**before, **{name: before[name].copy() for name in ("used", "status", "noted")}}
    starts, arrays = subblock.tracks_of(store, k).ray_starts, subblock.linearised(store, k)
    rays = state["noted"][:, INDEX].astype(np.int64)
    track = np.searchsorted(starts, rays, side="right") - 1
    out = np.flatnonzero((state["noted"][:, ACTION] != REPORTED) & (state["status"][track] == SOUND))
    errors = arrays["rhs"][rays[out]] / LEFT_OUT
    sizes = if_let_back(store.get(f"hats-{k}")["hats"][rays[out]][:, [[0, 1], [1, 2]]] / LEFT_OUT**2, errors)
    alone = np.unique(state["noted"][:, GROUP], return_inverse=True, return_counts=True)
    alone = (alone[2][alone[1]] == 1)[out]
    state["noted"][out[alone], ERROR], state["noted"][out[alone], STATISTIC] = errors[alone], sizes[alone]
    # One ray of a point at a time, and none while that point is losing another.
    busy = np.searchsorted(starts, notes[notes[:, ACTION] != REPORTED, INDEX], side="right") - 1
    innocent = (sizes < limit) & (state["noted"][out, ACTION] == ON_TRIAL) & ~np.isin(track[out], busy)
    innocent = out[innocent][np.argsort(sizes[innocent])]
    innocent = innocent[np.unique(track[innocent], return_index=True)[1]]
    state["used"][rays[innocent]] = 2
    state["noted"] = apply_notes(state["noted"], notes, state["used"])
    store.put(f"state-{k}", retire_points(store, k, state))
    return len(innocent)


def retire_points(store: Store, k: int, state: Arrays) -> Arrays:
    """Eliminate the tie points that are left with fewer than two rays."""
    tracks, rays, _ = subblock.rays_with(store, k, state)
    if len(state["used"]):
        left = np.add.reduceat(state["used"] > 0, tracks.ray_starts[:-1], dtype=np.int64)
        state["status"][(rays.anchor < 0) & (left < 2)] = ELIMINATED
    return state
