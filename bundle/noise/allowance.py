"""What sigma0 must allow for when the noise's tail is weighed down.

The weighted sum of squares then understates the errors twice: the weights were chosen to make it small, and a ray
whose weight falls as its residual grows holds the photos less firmly than its weight says. Huber's sandwich gives the
true covariance, H⁻¹ V H⁻¹, with V that of the weighted residuals' pull and H the curvature of the loss. Both are nearly
proportional to the weighted normal matrix N. So, with the tie points eliminated and traces for the matrices,

    covariance = (V / N) / (H / N)² × N⁻¹

Each ray counts in those traces by its leverage on the photos. The factor before N⁻¹ takes the place of sigma0².
"""

import numpy as np

from bundle.model.losses import TAIL
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.noise.tail import sampled_rays

_LEAST_CURVATURE = 0.1  # of a point's own: below it the point wavers between two places, and no quadratic holds
_SAMPLE = 12_000  # rays, which give sigma0 to about 1%
_LEAST_SHARE = 0.1  # of a residual that the photos leave


def _traces(subblock: Subblock, stride: int) -> np.ndarray:
    """V, H and N; and the weighted squares and the redundancy of the same rays."""
    rays = sampled_rays(subblock, stride)
    if len(rays) == 0:
        return np.zeros(5)
    jacobian = subblock.linearised.jacobian
    basis, residuals = jacobian.point[rays], jacobian.rhs[rays]
    squares, left_by_point = (residuals**2).sum(axis=1), np.maximum(2 - (basis**2).sum(axis=(1, 2)), 1e-12)
    redundancy = 2 - subblock.hats.hats[rays, ::2].sum(axis=1)

    # In the weighted rows, a ray's curvature is I - u uᵀ.
    u = np.sqrt(2) * residuals / subblock.state.view.loss.width
    curved = basis - u[:, :, None] * np.einsum("ni,nij->nj", u, basis)[:, None]
    _, starts, point = np.unique(subblock.track_of(rays), return_index=True, return_inverse=True)
    sizes, axes = np.linalg.eigh(np.add.reduceat(basis.mT @ curved, starts))
    taken_up = ((curved @ (axes / np.sqrt(np.maximum(sizes, _LEAST_CURVATURE))[:, None])[point]) ** 2).sum(axis=(1, 2))
    curvature = 2 - (u**2).sum(axis=1) - taken_up

    left_by_photos = np.clip(redundancy / left_by_point, _LEAST_SHARE, 1.0)
    leverage = 1 - left_by_photos
    pull = leverage @ (squares / left_by_photos)
    return np.array([pull, leverage @ curvature, leverage @ left_by_point, squares.sum(), redundancy.sum()])


def allow_for_the_weights(problem: Problem) -> None:
    """After an inversion: set the factor on the images' sum of squares."""
    weights = problem.weights
    if weights.loss != TAIL:
        return
    stride = problem.measurements // _SAMPLE + 1
    pull, curvature, normal, squares, redundancy = np.sum(problem.each(_traces, lambda k: (stride,)), axis=0)
    if not normal * squares > 0:
        return
    variance = pull / normal / max(curvature / normal, _LEAST_CURVATURE) ** 2
    problem.allow(float(variance * redundancy / squares))
