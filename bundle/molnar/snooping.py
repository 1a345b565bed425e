"""Data snooping: every observation's standardised residual, a robust sigma0, and the tracks that deserve a closer
look.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bundle.factor.inverse import reduced_rows
from bundle.factor.rows import ABSENT, FREE, Jacobian, Tracks
from bundle.model.losses import SQUARES, TAIL
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.noise.model import Limits, leniency_of
from bundle.noise.scale import LEAST_SCALE, safe_scale
from bundle.precision.beside import Moves
from bundle.precision.inversion import TESTABLE, Precision, invert

NEAR = 0.75
"""Of the critical value: what comes this near may be a suspect's twin, or be masked by it."""
_SAMPLE = 200_000  # rays, for the robust sigma0
_TELLING = 0.01  # a residual that shows a smaller share of its own error is not sampled
_FEW_RESIDUALS = 30  # with fewer in the images, the survey's help to estimate sigma0
_TINY, _LARGE = 100, 50_000  # rows of a block


class Suspected(NamedTuple):
    """A track with the two parts of its hat matrix."""

    track: int
    on_point: np.ndarray
    on_nodes: np.ndarray


@dataclass(frozen=True)
class Inspector:
    """Keeps each track that has a standardised residual beyond the threshold."""

    threshold: float
    of_tie_points: float
    width: float
    """Of the weights of the tie points' tail; infinite if there are none."""

    def __call__(
        self, tracks: Tracks, jacobian: Jacobian, some: range, hats: np.ndarray, sigma: np.ndarray, where: np.ndarray
    ) -> list[Suspected]:
        starts = tracks.ray_starts[some.start : some.stop + 1]
        rays = slice(starts[0], starts[-1])
        tied = (jacobian.kind[some.start : some.stop] == FREE).repeat(np.diff(starts))
        (x, y), limits = jacobian.rhs[rays].T ** 2, np.where(tied, self.of_tie_points, self.threshold) ** 2
        if self.width < np.inf:  # the rows hold the residuals as the weights have shrunk them
            limits *= np.maximum(1 - tied * (x + y) / self.width**2, 1e-12)
        far = x > limits * np.maximum(1 - hats[rays, 0], TESTABLE)
        far |= y > limits * np.maximum(1 - hats[rays, 2], TESTABLE)
        far_tracks = np.searchsorted(starts, starts[0] + np.flatnonzero(far), side="right") - 1 + some.start
        kept = []
        for track in sorted(set(far_tracks.tolist())):
            if jacobian.kind[track] != ABSENT:
                columns, q, _, g = reduced_rows(tracks, jacobian, track)
                at = where[columns]
                kept.append(Suspected(track, q @ q.T, g @ sigma.take(at[:, None] * len(sigma) + at) @ g.T))
        return kept


class Track(NamedTuple):
    """A suspect track's rays that are in use."""

    rows: np.ndarray
    photos: np.ndarray
    """The block's measurements and photos."""
    retained: int
    """Its point among the retained ones, or -1."""
    v: np.ndarray
    local: np.ndarray
    q: np.ndarray
    """Its Q_vv with error-free photos, and as it is."""


@dataclass(frozen=True, eq=False)
class Snoop:
    precision: Precision
    limits: Limits
    v: np.ndarray
    hats: np.ndarray
    """Of the survey's conditioned rows, as the tests take them: with the effects that are held as further unknowns."""
    tested: np.ndarray
    """A mask of those rows."""
    tracks: list[Track]
    image_redundancy: float
    effects: Moves | None = None
    """The step to the estimate of those effects, and then a root of their cofactors."""

    @property
    def sigma0(self) -> float:
        """The robust estimate, from the image measurements."""
        return self.limits.image

    @property
    def shares(self) -> np.ndarray:
        """Of its own error that each row's test sees; 0 where it is not tested."""
        return np.where(self.tested & (self.hats < 1 - TESTABLE), 1 - self.hats, 0.0)

    @property
    def standardised(self) -> np.ndarray:
        """Not yet divided by any sigma0."""
        return self.v / np.sqrt(np.where(self.shares > 0, self.shares, np.inf))

    def beside(self, effects: Moves) -> "Snoop":
        moved = effects.of_survey(slice(len(self.v)))
        return replace(self, v=self.v - moved[:, 0], hats=self.hats + (moved[:, 1:] ** 2).sum(axis=1), effects=effects)


class _Look(NamedTuple):
    sample: np.ndarray
    """Of the sizes of standardised residuals."""
    redundancy: float
    tracks: list[Track]


def _look(subblock: Subblock, suspected: list[Suspected], stride: int, cut_below: float) -> _Look:
    live, shares = subblock.live, 1 - subblock.hats.hats[:, ::2]
    # The same sample in every round, or sigma0 would waver, and observations at the limit go and come with it.
    chosen = np.flatnonzero(live[::stride]) * stride
    telling = shares[chosen] > _TELLING
    sample = np.abs(subblock.linearised.residuals(chosen)[telling]) / np.sqrt(shares[chosen][telling])
    # What was cut off the noise's own tail still counts, or the scale would shrink with each round.
    found = subblock.findings
    cut = found.removed & (found.statistic < cut_below) & (found.index % stride == 0)
    sample = np.append(sample, found.statistic[cut])
    tracks = [track for one in suspected if (track := _in_use(subblock, one)) is not None]
    return _Look(sample, float((shares if live.all() else shares[live]).sum()), tracks)


def _in_use(subblock: Subblock, suspected: Suspected) -> Track | None:
    (track, on_point, on_nodes), origin = suspected, subblock.origin
    first, end = subblock.tracks.ray_starts[track : track + 2]
    if len(own := np.flatnonzero(subblock.live[first:end])) == 0:
        return None
    if len(own) < end - first:
        rows = (2 * own[:, None] + (0, 1)).ravel()
        on_point, on_nodes = on_point[rows[:, None], rows], on_nodes[rows[:, None], rows]
    rays, retained, local = first + own, subblock.measurements.retained[track], np.eye(len(on_point)) - on_point
    return Track(
        origin.row[rays],
        origin.photos[subblock.measurements.photo[rays]],
        -1 if retained < 0 else int(origin.retained[retained]),
        subblock.linearised.residuals(rays).ravel(),
        local,
        local - on_nodes,
    )


def _threshold(problem: Problem, critical: float) -> float:
    """Which tracks to keep must be decided before the inversion has given sigma0. The tie points' residuals,
    standardised as if the photos were error-free, give one that errs on the low side, and the less so the larger the
    block. Of a tiny block all are kept.
    """
    if problem.measurements <= _TINY:
        return 0.0
    threshold = NEAR * critical * max(problem.now.typical, LEAST_SCALE)
    threshold *= 1.2 if problem.measurements > _LARGE else 1.0
    if problem.weights.loss not in (SQUARES, TAIL):  # the inspector sees the residuals as the loss has shrunk them
        threshold /= np.hypot(1.0, 1.5 * threshold / problem.weights.widths.image)
    return threshold


def snoop(problem: Problem, critical: float) -> Snoop:
    """Invert and test. The factor must be that of the current equations."""
    now, stride, leniency = problem.now, problem.measurements // _SAMPLE + 1, leniency_of(problem)
    width = problem.weights.widths.image if problem.weights.loss == TAIL else np.inf
    threshold = _threshold(problem, critical)
    precision, suspected = invert(problem, Inspector(threshold, leniency * threshold, width))
    looks = problem.each(_look, lambda k: (suspected[k], stride, 2 * critical * now.typical))
    tracks, redundancy = [track for look in looks for track in look.tracks], sum(look.redundancy for look in looks)
    as_stated, tested = Limits(1.0, np.ones(len(problem.survey)), leniency), now.survey.in_use & problem.survey.tested
    v = now.survey.conditioned.v
    if len(v):  # as one more step would leave them
        v = v - (now.survey.conditioned.matrix @ problem.system.solve(now.equations.gradient))[: len(v)]
    found = Snoop(precision, as_stated, v, precision.hats, tested, tracks, redundancy)
    sample = np.concatenate([look.sample for look in looks])
    if len(sample) < _FEW_RESIDUALS:
        sample = np.append(sample, np.abs(found.standardised[found.shares > 0]))
    return replace(found, limits=as_stated._replace(image=safe_scale(sample)))
