"""The first photos of a part.

Two photos of flat ground fit two relative orientations equally well. So each grows by a few photos, which decide.
"""

import numpy as np

from bundle.start.growth import Growth
from bundle.start.kernels import NARROWEST
from bundle.start.poses import COARSEST, FINEST, Part, Poses, gates_for
from bundle.start.relative import as_seen, relative_poses
from bundle.start.resection import misses
from bundle.start.ties import Ties
from bundle.start.window import refine, window_of

FEWEST = 5
_WIDE = 0.08
"""Radians: a pair whose rays meet at this angle is good enough to look no further."""
_TRIAL = 3


def seed(ties: Ties, poses: Poses, hub: int, wanted: np.ndarray, random: np.random.Generator) -> Part | None:
    """A few photos around the hub, if it has a partner among those wanted. `poses` is workspace."""
    own, other = ties.companions(ties.rows_of(hub))
    partners, shared = np.unique(ties.photo[other[wanted[ties.photo[other]]]], return_counts=True)
    partners = partners[np.argsort(-shared, kind="stable")[: (shared >= FEWEST).sum()]]
    best: list[Part] = []
    widest = NARROWEST
    # The photos that share most points stand closest, so go down the list in growing strides.
    for rank in np.unique(np.geomspace(1, len(partners), 8).round().astype(int)) if len(partners) else ():
        rows = ties.photo[other] == partners[rank - 1]
        photos = np.array([hub, partners[rank - 1]])
        angle, pairs = orient_pair(photos, ties.ray[own[rows]], ties.ray[other[rows]], random)
        if angle > widest:
            widest, best = angle, pairs
            ties.key[ties.point[random.permutation(own[rows])[:40]]] = True
        if widest > _WIDE:
            break
    trials = [_trial(ties, poses, pair, wanted, random) for pair in best]
    return min((part for part in trials if part.misfit < COARSEST), key=_merit, default=None)


def _merit(part: Part) -> tuple[int, int, float]:
    """More photos, then a clearly better fit, then photos that look the same way."""
    return -len(part), round(np.log(part.misfit) / np.log(1.5)), -np.linalg.norm(part.rotation[:, :, 2].mean(0)).item()


def orient_pair(
    photos: np.ndarray, first: np.ndarray, second: np.ndarray, random: np.random.Generator
) -> tuple[float, list[Part]]:
    """The angle at which the rays meet, and the distinct relative orientations that fit about as well as the best."""
    candidates = relative_poses(first, second, 100, random)[:200]
    if len(candidates) == 0:
        return 0.0, []
    squares = misses(candidates, second, as_seen(first))
    # Five points always fit, so the misfit is judged by the others.
    misfit = np.sqrt(np.sort(squares, axis=1)[:, min(5 + (len(first) - 5) // 3, len(first) - 1)]).clip(FINEST)
    pairs: list[Part] = []
    left = misfit < min(5 * misfit[0] + 1e-4, COARSEST)
    good = squares[0] < gates_for(misfit[0]).wide ** 2
    if not left[0]:
        return 0.0, []
    while left.any() and len(pairs) < 3:
        i = left.argmax()
        pose = candidates[i]
        position, rotation = np.array([np.zeros(3), pose[:, 3]]), np.array([np.eye(3), pose[:, :3]])
        pairs.append(Part(photos, position, rotation, float(misfit[i])))
        left &= np.abs(candidates - pose).max((1, 2)) > 0.25
    angle = np.linalg.norm(first[good] - second[good] @ candidates[0, :, :3].T, axis=1)
    return float(np.median(angle)), pairs


def _trial(ties: Ties, poses: Poses, pair: Part, wanted: np.ndarray, random: np.random.Generator) -> Part:
    misfit = refine(ties, poses.only(pair), window_of(ties, pair.photos), pair.misfit)
    if not misfit < COARSEST:
        return poses.part(misfit)
    # Few points fit a pair better than they deserve, and the next photo must not be held to that.
    growth = Growth(ties, poses, wanted, max(misfit, 1e-4), random)
    growth.grow(_TRIAL)
    return poses.part(refine(ties, poses, window_of(ties, np.flatnonzero(poses.oriented)), growth.misfit))
