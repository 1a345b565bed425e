"""Data snooping: every observation's standardised residual, a robust sigma0, and the tracks that deserve a
closer look.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bundle.factor.inverse import reduced_rows
from bundle.factor.rows import Jacobian, Tracks
from bundle.factor.system import Inverse
from bundle.model import subblock
from bundle.model.problem import Problem
from bundle.model.survey import PRIOR
from bundle.quality.joint import TESTABLE
from bundle.quality.losses import SQUARES, robust_sigma
from bundle.quality.scales import LEAST_SIGMA0, estimate_sigma0, of_plain_rows
from storage import Store

NEAR = 0.75
"""Of the critical value: what comes this near may be a suspect's twin, or be masked by it."""
_SAMPLE = 200_000


@dataclass(frozen=True)
class Inspector:
    """Keeps, for each track with a standardised residual beyond the threshold, the two parts of its hat matrix."""

    threshold: float

    def __call__(
        self, tracks: Tracks, jacobian: Jacobian, some: range, hats: np.ndarray, sigma: np.ndarray, where: np.ndarray
    ) -> list:
        starts = tracks.ray_starts[some.start : some.stop + 1]
        rays = slice(starts[0], starts[-1])
        with np.errstate(all="ignore"):  # a track that takes no part has no values
            far = jacobian.rhs[rays] ** 2 > self.threshold**2 * np.maximum(1 - hats[rays, ::2], TESTABLE)
        kept = []
        for track in set(
            (np.searchsorted(starts, starts[0] + np.flatnonzero(far) // 2, side="right") - 1 + some.start).tolist()
        ):
            if jacobian.kind[track]:
                columns, q, _, g = reduced_rows(tracks, jacobian, track)
                at = where[columns]
                kept.append((track, q @ q.T, g @ sigma[at[:, None], at] @ g.T))
        return sorted(kept, key=lambda entry: entry[0])


class Track(NamedTuple):
    """A suspect track's rays that are in use."""

    partition: int
    rays: np.ndarray
    rows: np.ndarray
    """In the partition, and in the block's measurements."""
    photos: np.ndarray
    point: int
    anchor: int
    v: np.ndarray
    local: np.ndarray
    q: np.ndarray
    """Its Q_vv with error-free photos, and as it is."""


@dataclass(frozen=True, eq=False)
class Snoop:
    inverse: Inverse
    sigma0: float
    """The robust estimate, from the image measurements."""
    scales: np.ndarray
    """What takes its place for each plain row."""
    standardised: np.ndarray
    """Of the plain rows, not yet divided by any sigma0; 0 where a row is not tested."""
    tracks: list[Track]
    image_squares: float
    image_redundancy: float


def _look(store: Store, k: int, flagged: list[int], stride: int) -> tuple[np.ndarray, float, float, list[tuple]]:
    state, origin, arrays = store.get(f"state-{k}"), store.get(f"origin-{k}"), subblock.linearised(store, k)
    (tracks, rays, _), hats = subblock.rays_with(store, k, state), store.get(f"hats-{k}")["hats"]
    live = (state["used"] > 0) & (arrays["scale"] > 0)
    rhs, r = (values if live.all() else values[live] for values in (arrays["rhs"], 1 - hats[:, ::2]))
    # The same sample in every round, or sigma0 would waver, and observations at the limit go and come with it.
    chosen = np.flatnonzero(live[::stride]) * stride
    some, share = arrays["rhs"][chosen] / arrays["scale"][chosen, None], 1 - hats[chosen, ::2]
    details = []
    for track in flagged:
        own = np.flatnonzero(live[tracks.ray_starts[track] : tracks.ray_starts[track + 1]])
        at, anchor = tracks.ray_starts[track] + own, rays.anchor[track]
        v = (arrays["rhs"][at] / arrays["scale"][at, None]).ravel()
        details.append(
            (
                own,
                at,
                origin["row"][at],
                origin["photos"][rays.photo[at]],
                int(origin["point"][track]),
                -1 if anchor < 0 else int(origin["anchors"][anchor]),
                v,
            )
        )
    return np.abs(some[share > 0.01]) / np.sqrt(share[share > 0.01]), float(np.vdot(rhs, rhs)), float(r.sum()), details


def snoop(problem: Problem, critical: float) -> Snoop:
    """Invert and test. The factor must be that of the current equations."""
    now, survey, system = problem.now, problem.survey, problem.system
    # The residuals of tie points, standardised as if the photos were error-free, give a sigma0 that errs on the low
    # side.
    threshold = NEAR * critical * max(robust_sigma(now.sample, 0.0), LEAST_SIGMA0)
    threshold *= 1.2 if problem.measurements > 50_000 else 1.0 if problem.measurements > 100 else 0.0
    loss, width = problem.weights.loss[:2]
    if loss != SQUARES:  # the inspector sees the residuals as the loss has shrunk them
        threshold /= np.hypot(1.0, 1.5 * threshold / width)
    inverse = system.invert(now.equations, Inspector(threshold))
    stride = problem.measurements // _SAMPLE + 1
    answers = system.each(_look, lambda k: ([entry[0] for entry in inverse.kept[k]], stride))

    r = 1 - inverse.hats
    tested = problem.observed & (problem.weights.used > 0) & (r > TESTABLE) & (survey.kind != PRIOR)
    standardised = np.where(tested, now.equations.rhs / now.scale / np.sqrt(np.maximum(r, TESTABLE)), 0.0)
    sample = np.concatenate([answer[0] for answer in answers])
    sigma0 = estimate_sigma0(sample if len(sample) >= 30 else np.concatenate([sample, np.abs(standardised[tested])]))
    scales = of_plain_rows(problem, tested, standardised, r, sigma0, critical)

    tracks = []
    for k, (kept, answer) in enumerate(zip(inverse.kept, answers, strict=True)):
        for (_, on_point, on_nodes), (own, *details) in zip(kept, answer[3], strict=True):
            if 2 * len(own) < len(on_point):
                rows = (2 * own[:, None] + (0, 1)).ravel()
                on_point, on_nodes = on_point[rows[:, None], rows], on_nodes[rows[:, None], rows]
            if len(own):
                local = np.eye(len(on_point)) - on_point
                tracks.append(Track._make([k, *details, local, local - on_nodes]))

    # In a small block one error can raise all residuals, and so the medians. Then go by what is left without it.
    if 4 <= now.redundancy < 10_000 and loss == SQUARES:
        sizes = [standardised**2, *(track.v**2 / np.maximum(track.q.diagonal(), TESTABLE) for track in tracks)]
        if 0 <= (left := now.cost - np.concatenate(sizes).max(initial=0.0)) < 0.5 * now.cost:
            most = max(np.sqrt(left / (now.redundancy - 1)) * (1 + 2 / np.sqrt(now.redundancy - 2)), 1.0)
            sigma0, scales = min(sigma0, most), np.minimum(scales, most)
    return Snoop(
        inverse, sigma0, scales, standardised, tracks, *(sum(answer[at] for answer in answers) for at in (1, 2))
    )
