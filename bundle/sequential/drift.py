"""How far the estimates of a block have left its linearisation, and the iteration that follows them."""

import numpy as np

from bundle.sequential.geometry import Geometry, Scope
from bundle.sequential.state import State

_MOST_ITERATIONS, _MOST_HALVINGS = 40, 12
_BAD_FIT = 10.0  # sigma0


def drift(state: State, geometry: Geometry, scope: Scope) -> float:
    """The most that a residual of the linearised equations differs from the true one at the solution, in sigmas."""
    rows = geometry.rows(scope)
    x = state.solve(rows.unknowns)
    steps, v = rows.follow(x)
    with np.errstate(all="ignore"):
        errors = np.abs(geometry.rows(scope, geometry.moved(x), steps).rhs + v)
    return float(np.nan_to_num(errors, nan=np.inf).max(initial=0.0))


def relinearise(state: State, geometry: Geometry) -> bool:
    """Iterate to convergence. Without it, all stays as it was.

    A few early observations can lead the values far astray. So an iteration that fails, or that ends with a bad fit,
    is tried again from the start values, and the better end is kept.
    """
    best = geometry.values, geometry.points.copy()
    if converged := _iterate(state, geometry):
        if state.sum_of_squares < _BAD_FIT**2 * max(state.redundancy, 1):
            return True
        best = geometry.values, geometry.points.copy()
    squares, count = state.sum_of_squares, state.count
    geometry.values = geometry.first_values
    geometry.place(geometry.everything().points)
    state.anew()
    if _iterate(state, geometry) and (
        not converged or (state.count >= count and state.sum_of_squares < 0.99 * squares)
    ):
        return True
    geometry.values, geometry.points = best
    state.anew()
    return converged


def _iterate(state: State, geometry: Geometry) -> bool:
    """Gauss-Newton, with the step halved until the cost falls."""
    scope, waiting = geometry.everything(), geometry.waiting()
    rows = geometry.rows(scope)
    for _ in range(_MOST_ITERATIONS):
        x, cost = state.solve(), rows.rhs @ rows.rhs
        steps, v = rows.follow(x)
        # What rounding in the coordinates, and in the sum, leaves of the cost is no gain.
        noise = 1e-12 * max(cost, 1.0) + np.sum((4e-16 * rows.by_point * geometry.points[rows.points][rows.owner]) ** 2)
        if (v + rows.rhs) @ (v + rows.rhs) < noise:
            geometry.place(waiting)  # better photos may let their rays meet
            if len(left := geometry.waiting()) == len(waiting):
                return True
            waiting, rows = left, geometry.rows(scope)
        else:
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                with np.errstate(all="ignore"):
                    trial = geometry.rows(scope, values := geometry.moved(share * x), share * steps)
                    if trial.rhs @ trial.rhs <= cost + noise + 2 * np.sqrt(noise * cost / max(len(rows), 1)):
                        break
            else:
                break
            geometry.values, rows = values, trial
            geometry.points[rows.points] += share * steps
        state.anew(rows)
    return False
