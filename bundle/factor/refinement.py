"""Steps without a new factor: conjugate gradients on the fresh equations, preconditioned by the last R."""

import numpy as np

from bundle.factor.system import Equations, System


def conjugate_gradients(
    system: System, equations: Equations, share: float, enough: float, most: int
) -> tuple[np.ndarray | None, int]:
    """The step and the passes that it took; no step as soon as it seems that `most` more would not do.

    It solves R⁻ᵀ GᵀG R⁻¹ z = R⁻ᵀ Gᵀ l, and the step is R⁻¹ z. The square of the residual estimates the decrease of the
    sum of squares that is still to be had. The search ends when that is `share` of the decrease so far, or below
    `enough`.
    """
    residual, x, gained = system.forward(equations.gradient), np.zeros(system.size), 0.0
    direction, left = residual.copy(), float(residual @ residual)
    if (first := left) == 0.0:
        return x, 0
    apply = system.preconditioned(equations)
    for passes in range(1, 2 * most + 1):
        move, image = apply(direction)
        curvature = float(direction @ image)
        if not curvature > 0.0:
            break
        length = left / curvature
        x += length * move
        residual -= length * image
        gained += length * left
        before, left = left, float(residual @ residual)
        if left <= (wanted := max(share * gained, enough)):
            return x, passes
        if passes > 1 and left * min(left / first, 1.0) ** (most / passes) > wanted:
            break
        direction = residual + left / before * direction
    return None, passes
