"""A first guess at a lens's radial distortion, which would otherwise bend a large block into a dome.

A bend along the strips costs the tie points nothing. A dome does, because it stretches the ground. So one coefficient
is sought for which a sample of photos fits best. It serves the start values only, and the cameras stay as they are.
"""

import numpy as np

from blocks.block import Block
from bundle.start.growth import Growth
from bundle.start.parts import hubs
from bundle.start.poses import Poses
from bundle.start.seed import seed
from bundle.start.ties import Ties
from bundle.start.window import cost, refine, window_of

SAMPLE = 50
"""Photos. A block that is not much larger bends too little to matter."""
_STEP = 0.004
"""The first change that is tried, as a share of the image's radius."""


def undistorted(block: Block, ties: Ties, wanted: np.ndarray) -> Ties:
    """The ties with straighter rays, for the cameras that estimate k1, if the sample shows distortion."""
    unknown = np.array(["k1" in camera.estimate for camera in block.cameras.values()])[block.photos.camera]
    if (wanted & unknown).sum() < 1.5 * SAMPLE:
        return ties
    from scipy.optimize import minimize_scalar

    random, poses = np.random.default_rng(0), Poses.empty(ties.photos)
    seeds = (seed(ties, poses, hub, wanted, random) for hub in hubs(ties, wanted & unknown)[:5])
    if (first := next(filter(None, seeds), None)) is None:
        return ties
    growth = Growth(ties, poses.only(first), wanted, first.misfit, random)
    growth.grow(SAMPLE)
    window = window_of(ties, np.flatnonzero(poses.oriented))
    misfit = refine(ties, poses, window, growth.misfit)

    reach = (1 - ties.ray[:, 2] ** 2) / np.maximum(ties.ray[:, 2] ** 2, 0.25)  # tan² of the angle from the axis
    reach *= unknown[ties.photo] / reach.max()
    trial, rows = ties._replace(ray=ties.ray.copy()), np.flatnonzero(poses.oriented[ties.photo])
    tried = {0.0: poses.part(misfit)}

    def badness(share: float) -> float:
        trial.ray[rows] = _widened(ties.ray[rows], share * reach[rows])
        poses.put(tried[min(tried, key=lambda other: abs(other - share))])
        refine(trial, poses, window, max(misfit, 1e-3))
        tried[share] = poses.part(refine(trial, poses, window, misfit))
        # Narrower rays miss by less, whatever the lens: the yardstick must narrow with them.
        return cost(trial, poses, window, misfit * (1 + share * reach[rows].mean() * 2))

    before = badness(0.0)
    best = minimize_scalar(
        lambda share: badness(float(np.clip(share, -0.3, 0.3))), (0.0, _STEP), options={"xtol": 0.02, "maxiter": 8}
    )
    if not best.fun < 0.97 * before:
        return ties
    return ties._replace(ray=_widened(ties.ray, np.clip(best.x, -0.3, 0.3) * reach))


def _widened(rays: np.ndarray, share: np.ndarray) -> np.ndarray:
    rays = rays * (1 + np.outer(share, (1.0, 1.0, 0.0)))
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)
