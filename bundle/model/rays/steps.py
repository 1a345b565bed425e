"""The tasks on a subblock by which the iteration moves it: evaluate, attempt a step, decide, and settle the points."""

from functools import partial

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.factor import tracks as on_tracks
from bundle.model.losses import Loss
from bundle.model.rays import far_points, tie_points
from bundle.model.rays.collinearity import BEYOND, NEAR, Rays
from bundle.model.rays.linearisation import Sums
from bundle.model.rays.subblock import Settling, State, Subblock, View
from bundle.model.rays.tie_points import BEHIND, MOST_DIVERGENCE, NO_BASE, SOUND
from ordering.plan import ranges

_LITTLE = 1e-3  # of a squared sigma


def evaluate(subblock: Subblock, view: View, stride: int) -> Sums:
    """Linearise the state, with this view. A Jacobian that is in memory is overwritten: fresh memory costs more than
    filling it.
    """
    subblock.put_state(subblock.state._replace(view=view))
    return subblock.linearise(subblock.state, subblock.cached(from_disk=False), stride)[1]


def attempt(subblock: Subblock, step: np.ndarray, view: View, stride: int, most_gain: float) -> Sums:
    """Let the points follow a step of the nodes, which leads to `view`, and linearise there. A point that would then
    gain more than `most_gain` is adjusted by itself first, so that a few weak points do not set the pace for all.
    """
    before, at = subblock.state, subblock.linearised
    trial, steps = before.copy()._replace(view=view), np.empty_like(before.points)
    rays, adjust = subblock.rays(trial), partial(_adjust_alone, subblock, trial, most_gain)
    on_tracks.point_steps(subblock.tracks, at.jacobian, step, steps)
    is_long = np.zeros(len(steps), bool)
    tie_points.follow(subblock.tracks, rays, before.view.poses, step, steps, trial.points, trial.status, is_long)
    adjust(rays, is_long, at.scale, steps)
    _fit_far(subblock, trial, np.flatnonzero((trial.form != NEAR) & ~is_long), at.scale)
    sums = subblock.linearise(trial, subblock.cached(from_disk=False), stride, Settling(most_gain, adjust), rays)[1]
    subblock.put_trial(trial)
    return sums


def _adjust_alone(
    subblock: Subblock,
    state: State,
    enough: float,
    rays: Rays,
    chosen: np.ndarray,
    scale: np.ndarray,
    leads: np.ndarray | None = None,
    loss: Loss | None = None,
) -> np.ndarray:
    """The near points in a mask, as `tie_points.adjust` does. Those that it loses are fitted anew, as far points.
    Returns the cost of each, for each of its rays.
    """
    tracks = np.flatnonzero(chosen)
    if len(costs := np.empty(len(tracks))):
        given = state.points if leads is None else leads, loss or state.view.loss, enough
        tie_points.adjust(subblock.tracks, rays, tracks, *given, state.points, state.status, costs, np.empty(OUT_SIZE))
        lost = state.status[tracks] != SOUND
        costs[lost] = _fit_far(subblock, state, tracks[lost], scale)
    return costs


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


def _judge(subblock: Subblock, rays: Rays, points: np.ndarray, status: np.ndarray) -> None:
    """Give each near tie point its status."""
    tie_points.settle(
        subblock.tracks, rays, np.zeros((0, 3)), points, status, np.zeros(0, np.int64), np.empty(OUT_SIZE)
    )


def refit_far_points(subblock: Subblock) -> None:
    """After some tie points have been moved, or have lost rays: fit those that are far, or now look so."""
    state = subblock.state.copy()
    _judge(subblock, subblock.rays(state), state.points, status := state.status.copy())
    far = (state.status == SOUND) & ((state.form != NEAR) | (status == NO_BASE))
    _fit_far(subblock, state, np.flatnonzero(far))
    subblock.put_state(state)


def decide(subblock: Subblock, accept: bool) -> None:
    if accept:
        subblock.put_state(subblock.trial)
    else:
        subblock.forget_jacobian()


def remember(subblock: Subblock) -> None:
    subblock.store.put(f"remembered-{subblock.k}", subblock.state.arrays())


def go_back(subblock: Subblock) -> None:
    subblock.put_state(subblock.read_state("remembered"))
    subblock.forget_jacobian()


def directions_of(subblock: Subblock, rays: Rays, tracks: np.ndarray) -> np.ndarray:
    """(rays, 3), of which only those of some tracks are filled in."""
    directions, own = (
        np.empty((len(rays.photo), 3)),
        ranges(subblock.tracks.ray_starts[tracks], subblock.ray_counts[tracks]),
    )
    tie_points.ray_directions(rays, own, directions, np.empty(OUT_SIZE))
    return directions


def _is_aside(state: State) -> np.ndarray:
    return (state.status == NO_BASE) | (state.status == BEHIND)


def settle(subblock: Subblock, view: View, intersect: bool, limit: float) -> tuple[int, np.ndarray]:
    """Let the points with no base be far points, and set aside those behind a camera. With `intersect`, first place
    those that have no value or are aside; one that was aside comes back only if its rays meet within `limit` sigmas.

    Returns how many changed their status or form. The first time, if any point needs placing, it also counts for each
    photo the rays that miss their points or have none.
    """
    before = subblock.state
    state, is_first = before.copy()._replace(view=view), len(before.view.poses) == 0
    rays, misses = subblock.rays(state), np.zeros(len(view.poses), np.int64)
    wanted = intersect and _is_aside(state).any()
    _judge(subblock, rays, state.points, state.status)
    if wanted:
        directions = directions_of(subblock, rays, np.flatnonzero(_is_aside(state) | is_first))
        counted = misses if is_first else misses[:0]
        tie_points.settle(subblock.tracks, rays, directions, state.points, state.status, counted, np.empty(OUT_SIZE))
    lost = _is_aside(state) & ((before.status == SOUND) | intersect)
    # Without `intersect` some rays have been removed, and with them a far point may have lost the last of its base.
    _fit_far(subblock, state, np.flatnonzero(lost if intersect else lost | (state.form != NEAR)))
    if intersect and len(beyond := np.flatnonzero(before.form == BEYOND)):
        state.status[beyond[far_points.partings(subblock.tracks, rays, state.points, beyond) > MOST_DIVERGENCE]] = (
            BEHIND
        )
        state.form[state.status != SOUND] = NEAR
    back = np.flatnonzero((state.status == SOUND) & (before.status != SOUND))
    if not is_first and len(back):
        # Those that come back are first adjusted by themselves, which shows if they only run off again.
        alone, is_near = state.copy(), state.form[back] == NEAR
        costs, chosen = np.empty(len(back)), np.isin(np.arange(len(state.form)), back[is_near])
        plain = np.ones(len(rays.photo))
        costs[is_near] = _adjust_alone(subblock, alone, _LITTLE, subblock.rays(alone), chosen, plain, loss=Loss())
        costs[~is_near] = _fit_far(subblock, alone, back[~is_near], plain)
        fits = costs < limit**2
        state.points[back], state.form[back] = alone.points[back], np.where(fits, alone.form[back], NEAR)
        state.status[back] = np.where(fits, alone.status[back], before.status[back])
    if wanted and is_first:
        unplaced = _is_aside(state).repeat(subblock.ray_counts)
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
