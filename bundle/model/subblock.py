"""A partition's share of the model, as tasks that run where it lives.

Its items are `rays-k`, which never changes; `state-k`, with its points, what has been removed, and a view of the photos
and cameras that it sees; `trial-k`, the state after a step that is not yet accepted; and `jacobian-k`, which is kept
only where memory allows, and is otherwise computed again.
"""

from dataclasses import dataclass

import numpy as np

from blocks.cameras import MODELS
from blocks.cameras.camera import definition_of
from blocks.cameras.model import OUT_SIZE
from bundle.factor import tracks as on_tracks
from bundle.factor.rows import ABSENT, FREE, GIVEN, Jacobian, Tracks, empty_jacobian, pick
from bundle.factor.tasks import tracks_of
from bundle.model import collinearity, points
from bundle.model.collinearity import Rays
from bundle.model.points import SOUND
from storage import Store
from storage.files import Arrays


@dataclass(frozen=True)
class Tally:
    """What a partition's rays come to."""

    cost: float
    gain: float
    """What its points would take off the cost if the nodes stayed."""
    gradient: np.ndarray
    squares: np.ndarray
    rays: int
    points: int
    """Those in use."""
    sample: np.ndarray
    """Of the sizes of the residuals, standardised as if the photos were error-free."""
    largest: float


def rays_with(store: Store, k: int, state: Arrays) -> tuple[Tracks, Rays, Arrays]:
    fixed, names = store.get(f"rays-{k}"), list(MODELS)
    addresses = np.zeros(len(names), np.int64)
    for model in fixed["models"].tolist():
        addresses[model] = definition_of(names[model]).address
    arrays = {**fixed, **state, "addresses": addresses[fixed["model"]]}
    if state["factor"][0] != 1.0:
        arrays["weight"] = fixed["weight"] / state["factor"][0]
    return tracks_of(store, k), Rays(*[arrays[name] for name in Rays._fields]), fixed


def _linearise(
    store: Store, k: int, state: Arrays, reuse: Arrays | None = None
) -> tuple[dict, float, float, np.ndarray]:
    tracks, rays, fixed = rays_with(store, k, state)
    kind = np.where(state["status"] == SOUND, np.where(rays.anchor < 0, np.int8(FREE), np.int8(GIVEN)), np.int8(ABSENT))
    jacobian = empty_jacobian(tracks, kind) if reuse is None else pick(Jacobian, reuse)._replace(kind=kind)
    scale, sums = np.zeros(len(rays.photo)), np.zeros((2, fixed["columns"][0]))
    loss, width = int(state["loss"][0]), float(state["loss"][1])
    cost = collinearity.linearise(tracks, rays, state["points"], loss, width, jacobian, scale, np.empty(OUT_SIZE))
    gain = on_tracks.orthonormalise(tracks, jacobian, sums[0], sums[1])
    return jacobian._asdict() | {"scale": scale}, cost, gain, sums


def linearised(store: Store, k: int) -> Arrays:
    """The Jacobian of the state, and each ray's `scale`: 0 where its track takes no part."""
    if (arrays := store.cached(f"jacobian-{k}")) is None:
        arrays = _linearise(store, k, store.get(f"state-{k}"))[0]
        store.cache(f"jacobian-{k}", arrays)
    return arrays


def source(store: Store, k: int) -> Jacobian:
    return pick(Jacobian, linearised(store, k))


def _tally(store: Store, k: int, state: Arrays, stride: int, reuse: Arrays | None) -> Tally:
    arrays, cost, gain, sums = _linearise(store, k, state, reuse)
    store.cache(f"jacobian-{k}", arrays)
    live = (state["used"] > 0) & (arrays["scale"] > 0)
    sample, largest = np.zeros(0), 0.0
    if stride and live.any():
        chosen = np.flatnonzero(live[::stride]) * stride
        share = 1 - (arrays["point"][chosen] ** 2).sum(axis=2)
        sample = np.abs(arrays["rhs"][chosen] / arrays["scale"][chosen, None])[share > 0.1] / np.sqrt(
            share[share > 0.1]
        )
        largest = float(np.abs(arrays["rhs"] if live.all() else arrays["rhs"][live]).max())
    rays, free = int(np.count_nonzero(live)), int(np.count_nonzero(arrays["kind"] == FREE))
    return Tally(cost, gain, sums[0], sums[1], rays, free, sample, largest)


def _spent(store: Store, k: int) -> Arrays | None:
    """The cached Jacobian, to be overwritten: fresh memory costs more than filling it."""
    return store.cached(f"jacobian-{k}", from_disk=False)


def evaluate(store: Store, k: int, view: Arrays, stride: int) -> Tally:
    """Linearise the state, with this view. Every `stride`-th ray is sampled; none, for 0."""
    state = {**store.get(f"state-{k}"), **view}
    store.put(f"state-{k}", state)
    return _tally(store, k, state, stride, _spent(store, k))


def attempt(store: Store, k: int, step: np.ndarray, view: Arrays, stride: int) -> Tally:
    """Let the points follow a step of the nodes, which leads to `view`, and linearise there."""
    return _follow(store, k, store.get(f"state-{k}"), linearised(store, k), step, view, stride)


def polish(store: Store, k: int, stride: int) -> Tally:
    """Give the trial's points one more step, with the nodes held."""
    trial = store.get(f"trial-{k}")
    arrays = _spent(store, k) or _linearise(store, k, trial)[0]
    return _follow(store, k, trial, arrays, np.zeros(store.get(f"rays-{k}")["columns"][0]), {}, stride)


def _follow(store: Store, k: int, state: Arrays, arrays: Arrays, step: np.ndarray, view: Arrays, stride: int) -> Tally:
    trial = {**state, **view, "points": state["points"].copy(), "status": state["status"].copy()}
    tracks, rays, _ = rays_with(store, k, trial)
    steps = np.empty_like(state["points"])
    on_tracks.point_steps(tracks, pick(Jacobian, arrays), step, 1.0, steps)
    points.move_points(
        tracks, rays, state["poses"], arrays["scale"], steps, 0.5, trial["points"], trial["status"], np.empty(OUT_SIZE)
    )
    store.put(f"trial-{k}", trial)
    return _tally(store, k, trial, stride, arrays)


def decide(store: Store, k: int, accept: bool) -> None:
    if accept:
        store.put(f"state-{k}", store.get(f"trial-{k}"))
    else:
        store.drop(f"jacobian-{k}")


def directions_of(rays: Rays) -> np.ndarray:
    directions = np.empty((len(rays.photo), 3))
    points.ray_directions(rays, directions, np.empty(OUT_SIZE))
    return directions


def settle(store: Store, k: int, view: Arrays, intersect: bool, limit: float) -> tuple[int, np.ndarray]:
    """Set aside the points with no base or behind a camera. With `intersect`, first place those that have no value or
    are aside; one that was aside comes back only if its rays meet within `limit` sigmas.

    Returns how many changed their status, and for each photo its rays that miss their points.
    """
    before = store.get(f"state-{k}")
    state = {**before, **view, "points": before["points"].copy(), "status": before["status"].copy()}
    tracks, rays, _ = rays_with(store, k, state)
    wanted = intersect and np.isin(state["status"], (points.NO_BASE, points.BEHIND)).any()
    misses = np.zeros(len(rays.poses), np.int64)
    points.settle(
        tracks, rays, directions_of(rays) if wanted else np.zeros((0, 3)), state["points"], state["status"], misses
    )
    if "poses" in before and len(back := np.flatnonzero((state["status"] == SOUND) & (before["status"] != SOUND))):
        # Those that come back are first adjusted by themselves, which shows if they only run off again.
        # What is barely sound stays aside: it would only slow the iteration, and then go once more.
        steps = np.zeros_like(state["points"])
        steps[back] = np.nan
        points.move_points(
            tracks,
            rays,
            state["poses"],
            np.ones(len(rays.photo)),
            steps,
            20.0,
            state["points"],
            state["status"],
            np.empty(OUT_SIZE),
        )
        misfits = back[~(steps[back, 0] < limit**2)]
        state["status"][misfits] = before["status"][misfits]
    store.put(f"state-{k}", state)
    return int(np.sum((state["status"] == SOUND) != (before["status"] == SOUND))), misses


def middle(store: Store, k: int) -> np.ndarray:
    """Of the tie points; NaN if there are none."""
    state = store.get(f"state-{k}")
    sound = state["points"][(state["status"] == SOUND) & np.isfinite(state["points"][:, 0])]
    return np.median(sound, axis=0) if len(sound) else np.full(3, np.nan)


def points_aside(store: Store, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The block's points that take no part, and their status."""
    status = store.get(f"state-{k}")["status"]
    return store.get(f"origin-{k}")["point"][status != SOUND], status[status != SOUND]
