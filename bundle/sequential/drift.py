"""How far the estimates of a block have left its linearisation, and the iteration that follows them."""

import numpy as np

from bundle.model.unknowns.station import station_poses
from bundle.sequential.geometry import Geometry, Scope, Trial
from bundle.sequential.rows import Rows
from bundle.sequential.state import State
from bundle.solve.minimiser import Attempt, Damping, Minimiser, Tolerance

_MOST_ITERATIONS = 60
_BAD_FIT = 10.0  # sigma0
_SHORTENING = Damping(first=1.0, least=0.5, most=1e4)  # a step is divided by 1 + this
_COST_ROUNDING, _COORDINATE_ROUNDING = 1e-12, 4e-16


def drift(state: State, geometry: Geometry, scope: Scope) -> float:
    """The most that a residual of the linearised equations differs from the true one at the solution, in sigmas."""
    if len(rows := geometry.rows(scope)) == 0:
        return 0.0
    x, steps, v = state.follow(rows)
    with np.errstate(all="ignore"):
        errors = np.abs(geometry.rows(scope, geometry.trial(rows, x, steps)).misclosure + v)
    return float(np.nan_to_num(errors, nan=np.inf).max(initial=0.0))


def relinearise(state: State, geometry: Geometry) -> bool:
    """Iterate to convergence. Without it, all stays as it was.

    A few early observations can lead the values far astray. So an iteration that fails, or that ends with a bad fit,
    is tried again from the start values, and the better end is kept.
    """
    best = geometry.now()
    if converged := _iterate(state, geometry):
        if state.sum_of_squares < _BAD_FIT**2 * max(state.redundancy, 1):
            return True
        best = geometry.now()
    squares, count = state.sum_of_squares, state.count
    geometry.values = geometry.first_values
    geometry.place(geometry.everything().points)
    state.anew()
    if _iterate(state, geometry) and (
        not converged or (state.count >= count and state.sum_of_squares < 0.99 * squares)
    ):
        return True
    geometry.accept(best)
    state.anew()
    return converged


def _iterate(state: State, geometry: Geometry) -> bool:
    """Better photos may let the rays of a waiting point meet, and then it goes on with that point."""
    waiting = geometry.waiting()
    while Minimiser(_Objective(state, geometry), _SHORTENING).minimise(_MOST_ITERATIONS).converged:
        geometry.place(waiting)
        if len(left := geometry.waiting()) == len(waiting):
            return True
        waiting = left
        state.anew()
    return False


class _Objective:
    """The triangle has no place for damping, so that shortens the step instead."""

    def __init__(self, state: State, geometry: Geometry) -> None:
        self.state, self.geometry, self.scope = state, geometry, geometry.everything()
        self.rows = geometry.rows(self.scope)
        self.trial: tuple[Trial, Rows] | None = None

    @property
    def cost(self) -> float:
        return float(self.rows.misclosure @ self.rows.misclosure)

    @property
    def variance(self) -> float:
        return self.cost / max(self.state.redundancy, 1)

    def tolerance(self) -> Tolerance:
        """What rounding in the coordinates, and in the sum, leaves of the cost is no gain."""
        geometry, rows = self.geometry, self.rows
        size = np.abs(geometry.frame.from_local(station_poses(geometry.values).position)).max()
        of_coordinates = (_COORDINATE_ROUNDING * size) ** 2 * self.state.squares[geometry.stations[:, :3]].sum()
        noise = _COST_ROUNDING * max(self.cost, 1.0) + float(of_coordinates)
        return Tolerance(noise, noise + 2 * np.sqrt(noise * self.cost / max(len(rows), 1)))

    def attempt(self, damping: float, tolerance: Tolerance) -> Attempt:
        x, share = self.state.solve(), 1 / (1 + damping)
        steps, v = self.rows.follow(x)
        gain, self.trial = float(np.sum((v + self.rows.misclosure) ** 2)), None
        if gain < tolerance.enough:  # it is not worth a new triangle
            return Attempt(gain, self.cost, damping)
        with np.errstate(all="ignore"):
            trial = self.geometry.trial(self.rows, share * x, share * steps)
            self.trial = trial, (rows := self.geometry.rows(self.scope, trial))
            return Attempt(share * (2 - share) * gain, float(rows.misclosure @ rows.misclosure), damping)

    def decide(self, accept: bool) -> None:
        if accept and self.trial is not None:
            trial, self.rows = self.trial
            self.geometry.accept(trial)
            self.state.anew(self.rows)
