"""The tasks on a subblock by which the iteration moves it: evaluate, attempt a step, decide, and settle the points."""

from dataclasses import dataclass

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.factor import tracks as on_tracks
from bundle.factor.rows import FREE
from bundle.model.marks import Use
from bundle.model.rays import far_points, tie_points
from bundle.model.rays.collinearity import BEYOND, DIRECTION, NEAR, Rays
from bundle.model.rays.subblock import State, Subblock, Sums, View
from bundle.model.rays.tie_points import BEHIND, MOST_DIVERGENCE, NO_BASE, SOUND

_TELLING = 0.1  # a residual that shows a smaller share of its own error is not sampled


@dataclass(frozen=True)
class Tally:
    """What a subblock's rays come to."""

    sums: Sums
    rays: int
    points: int
    """Those in use."""
    unknowns: int
    """Of those points."""
    sample: np.ndarray
    """Of the sizes of the residuals, standardised as if the photos were error-free."""
    largest: float


def _tally(subblock: Subblock, state: State, stride: int) -> Tally:
    """Every `stride`-th ray is sampled; none, for 0. A Jacobian that is in memory is overwritten: fresh memory costs
    more than filling it.
    """
    linearised, sums = subblock.linearise(state, subblock.cached(from_disk=False))
    jacobian, live = linearised.jacobian, (state.use != Use.REMOVED) & (linearised.scale > 0)
    sample, largest = np.zeros(0), 0.0
    if stride and live.any():
        chosen = np.flatnonzero(live[::stride]) * stride
        share = 1 - (jacobian.point[chosen] ** 2).sum(axis=2)
        sample = np.abs(linearised.residuals(chosen))[share > _TELLING] / np.sqrt(share[share > _TELLING])
        largest = float(np.abs(jacobian.rhs if live.all() else jacobian.rhs[live]).max())
    points = int(np.count_nonzero(jacobian.kind == FREE))
    unknowns = 3 * points - int(np.count_nonzero(state.form == DIRECTION))
    return Tally(sums, int(np.count_nonzero(live)), points, unknowns, sample, largest)


def evaluate(subblock: Subblock, view: View, stride: int) -> Tally:
    """Linearise the state, with this view."""
    subblock.put_state(subblock.state._replace(view=view))
    return _tally(subblock, subblock.state, stride)


def attempt(subblock: Subblock, step: np.ndarray, view: View, stride: int) -> Tally:
    """Let the points follow a step of the nodes, which leads to `view`, and linearise there."""
    return _tally(subblock, _follow(subblock, subblock.state, step, view), stride)


def polish(subblock: Subblock, stride: int) -> Tally:
    """Give the trial's points one more step, with the nodes held."""
    trial, no_step = subblock.trial, np.zeros(subblock.measurements.columns[0])
    return _tally(subblock, _follow(subblock, trial, no_step, trial.view), stride)


def _follow(subblock: Subblock, state: State, step: np.ndarray, view: View) -> State:
    """The trial that a step leads to, from the state that was linearised last."""
    at = subblock.cached(from_disk=True) or subblock.linearise(state)[0]
    trial, steps = state.copy()._replace(view=view), np.empty_like(state.points)
    on_tracks.point_steps(subblock.tracks, at.jacobian, step, 1.0, steps)
    _move(subblock, trial, state.view.poses, at.scale, steps)
    subblock.put_trial(trial)
    return trial


def _move(subblock: Subblock, state: State, poses_before: np.ndarray, scale: np.ndarray, steps: np.ndarray) -> None:
    """The near points follow by their steps. The far ones, and those that the steps lose, are fitted anew."""
    tracks, rays, out, sound = subblock.tracks, subblock.rays(state), np.empty(OUT_SIZE), state.status == SOUND
    tie_points.move_points(tracks, rays, poses_before, scale, steps, state.points, state.status, out)
    far = np.flatnonzero((state.form != NEAR) | (sound & (state.status != SOUND)))
    steps[far, 0] = _fit_far(subblock, state, far, scale)


def _fit_far(subblock: Subblock, state: State, chosen: np.ndarray, scale: np.ndarray | None = None) -> np.ndarray:
    """Fit some tie points in inverse distance. Returns the sum of squares of each, for each of its rays.

    `scale` is given within a step of the iteration, as `Linearised` has it.
    """
    squares = np.empty(len(chosen))
    if len(chosen):
        rays, on_the_way, scale = (
            subblock.rays(state),
            scale is not None,
            np.ones(len(state.use)) if scale is None else scale,
        )
        far_points.fit(
            subblock.tracks, rays, chosen, scale, state.points, state.status, on_the_way, squares, np.empty(OUT_SIZE)
        )
    return squares


def refit_far_points(subblock: Subblock) -> None:
    """After some tie points have been moved, or have lost rays: fit those that are far, or now look so."""
    state, no_directions = subblock.state.copy(), np.zeros((0, 3))
    status, unused = state.status.copy(), np.zeros(len(state.view.poses), np.int64)
    tie_points.settle(
        subblock.tracks, subblock.rays(state), no_directions, state.points, status, unused, np.empty(OUT_SIZE)
    )
    far = (state.status == SOUND) & ((state.form != NEAR) | (status == NO_BASE))
    _fit_far(subblock, state, np.flatnonzero(far))
    subblock.put_state(state)


def decide(subblock: Subblock, accept: bool) -> None:
    if accept:
        subblock.put_state(subblock.trial)
    else:
        subblock.forget_jacobian()


def directions_of(rays: Rays) -> np.ndarray:
    directions = np.empty((len(rays.photo), 3))
    tie_points.ray_directions(rays, directions, np.empty(OUT_SIZE))
    return directions


def settle(subblock: Subblock, view: View, intersect: bool, limit: float) -> tuple[int, np.ndarray]:
    """Let the points with no base be far points, and set aside those behind a camera. With `intersect`, first place
    those that have no value or are aside; one that was aside comes back only if its rays meet within `limit` sigmas.

    Returns how many changed their status or form, and for each photo its rays that miss their points or have none.
    """
    before = subblock.state
    state = before.copy()._replace(view=view)
    rays, misses = subblock.rays(state), np.zeros(len(view.poses), np.int64)
    wanted = intersect and np.isin(state.status, (NO_BASE, BEHIND)).any()
    directions = directions_of(rays) if wanted else np.zeros((0, 3))
    tie_points.settle(subblock.tracks, rays, directions, state.points, state.status, misses, np.empty(OUT_SIZE))
    lost = np.isin(state.status, (NO_BASE, BEHIND)) & ((before.status == SOUND) | intersect)
    # Without `intersect` some rays have been removed, and with them a far point may have lost the last of its base.
    _fit_far(subblock, state, np.flatnonzero(lost if intersect else lost | (state.form != NEAR)))
    if intersect and len(beyond := np.flatnonzero(before.form == BEYOND)):
        state.status[beyond[far_points.partings(subblock.tracks, rays, state.points, beyond) > MOST_DIVERGENCE]] = (
            BEHIND
        )
        state.form[state.status != SOUND] = NEAR
    back = np.flatnonzero((state.status == SOUND) & (before.status != SOUND))
    if len(before.view.poses) and len(back):
        # Those that come back are first adjusted by themselves, which shows if they only run off again.
        steps, alone = np.zeros_like(state.points), state.copy()
        steps[back] = np.nan
        _move(subblock, alone, view.poses, np.ones(len(rays.photo)), steps)
        fits = steps[back, 0] < limit**2
        state.points[back], state.form[back] = alone.points[back], np.where(fits, alone.form[back], NEAR)
        state.status[back] = np.where(fits, alone.status[back], before.status[back])
    if wanted:
        unplaced = np.isin(state.status, (NO_BASE, BEHIND)).repeat(subblock.ray_counts)
        misses += np.bincount(rays.photo[unplaced], minlength=len(misses))
    subblock.put_state(state)
    return int(np.sum(((state.status == SOUND) != (before.status == SOUND)) | (state.form != before.form))), misses


def middle(subblock: Subblock) -> np.ndarray:
    """Of the tie points; NaN if there are none."""
    state = subblock.state
    sound = state.points[(state.status == SOUND) & (state.form == NEAR) & np.isfinite(state.points[:, 0])]
    return np.median(sound, axis=0) if len(sound) else np.full(3, np.nan)


def points_aside(subblock: Subblock) -> tuple[np.ndarray, np.ndarray]:
    """The block's points that take no part, and their status."""
    status = subblock.state.status
    return subblock.origin.point[status != SOUND], status[status != SOUND]
