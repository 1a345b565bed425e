"""Steps without a new factor: conjugate gradients on the fresh equations, preconditioned by the last R."""

import numpy as np

from bundle.factor.system import Equations, System


def conjugate_gradients(
    system: System, equations: Equations, share: float, enough: float, most: int
) -> tuple[np.ndarray | None, int]:
    """The step and the passes that it took; no step if `most` passes would not do.

    rᵀ (RᵀR)⁻¹ r estimates the decrease of the sum of squares that is still to be had. The search ends when that is
    `share` of the decrease so far, or below `enough`.
    """
    residual, x, gained = equations.gradient.copy(), np.zeros(system.size), 0.0
    z = system.forward(residual)
    direction, left = system.backward(z), float(z @ z)
    if left == 0.0:
        return x, 0
    for passes in range(1, most + 1):
        image = system.multiply(equations, direction)
        curvature = float(direction @ image)
        if not curvature > 0.0:
            break
        length = left / curvature
        x += length * direction
        residual -= length * image
        gained += length * left
        z = system.forward(residual)
        before, left = left, float(z @ z)
        if left <= max(share * gained, enough):
            return x, passes
        direction = system.backward(z) + left / before * direction
    return None, most
