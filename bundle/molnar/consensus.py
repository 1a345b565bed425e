"""Which of a tie point's rays agree with each other, while the photos stay where they are."""

from typing import NamedTuple

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.model.marks import Action, Findings, Marks, Use
from bundle.model.rays import tie_points
from bundle.model.rays.collinearity import NEAR
from bundle.model.rays.steps import directions_of, refit_far_points
from bundle.model.rays.subblock import State, Subblock

_NEAR = 0.5  # of the typical distance from a photo to its points


class Vote(NamedTuple):
    state: State
    """With each point where most of its rays agree."""
    residuals: np.ndarray
    """(rays, 2) there, in sigmas."""
    far: np.ndarray
    """A mask of the rays that miss their points."""
    undecided: np.ndarray
    """A mask of the tracks on which no two rays agree, or on which as many others agree elsewhere."""


def _squares(residuals: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", residuals, residuals)


def _vote(subblock: Subblock, limit: float, limit_of_retained: float) -> Vote:
    """Every ray has a say, whether it is in use or not."""
    linearised, counts, tie = subblock.linearised, subblock.ray_counts, subblock.is_tie_point
    state = subblock.state.copy()._replace(use=Marks.blank(len(linearised.scale)).use)
    residuals = linearised.jacobian.rhs / -np.where(linearised.scale > 0, linearised.scale, np.inf)[:, None]
    disagreeing = subblock.by_track((_squares(residuals) > limit**2) | (subblock.state.use == Use.REMOVED)) > 0
    aside = np.isin(state.status, (tie_points.NO_BASE, tie_points.BEHIND))
    chosen, contested = np.flatnonzero(tie & (disagreeing | (aside & (counts > 2)))), np.zeros(len(tie), bool)
    rays, out = subblock.rays(state), np.empty(OUT_SIZE)
    directions = directions_of(subblock, rays, chosen)
    tie_points.find_consensus(subblock.tracks, rays, directions, chosen, limit, state.points, residuals, contested, out)
    state.status[chosen] = tie_points.SOUND

    far = ~(_squares(residuals) <= (np.where(tie, limit, limit_of_retained) ** 2).repeat(counts))
    agreeing, undecided = subblock.by_track(~far), np.zeros(len(tie), bool)
    undecided[chosen] = ((agreeing < 2) | (contested & (agreeing < counts)))[chosen]
    return Vote(state, residuals, far, undecided)


def keep_agreeing(subblock: Subblock, limit: float, wary: bool) -> None:
    """For the next step, use only the rays that agree within `limit` sigmas. Nothing is noted as a finding.

    Two mismatched rays that happen to meet mostly do so near the photos, where they have the leverage to bend them.
    While `wary`, such points wait too.
    """
    if len(subblock.origin.row) == 0:
        return
    state, _, far, waiting = _vote(subblock, limit, np.inf)
    if wary:
        near = _is_near(subblock, state, ~far & ~waiting.repeat(subblock.ray_counts))
        waiting = waiting | (near & (subblock.by_track(~far) == 2))
    use = np.where(far | waiting.repeat(subblock.ray_counts), Use.REMOVED, Use.IN_USE).astype(np.uint8)
    subblock.put_marks(Marks(use, Findings.none()), state)
    refit_far_points(subblock)


def _is_near(subblock: Subblock, state: State, agreeing: np.ndarray) -> np.ndarray:
    """A mask of the tie points that lie much nearer than their photos' others."""
    photo, sound = subblock.measurements.photo, subblock.is_tie_point & (state.status == tie_points.SOUND)
    rays = np.flatnonzero(agreeing & (sound & (state.form == NEAR)).repeat(subblock.ray_counts))
    depth = np.linalg.norm(state.points[subblock.track_of(rays)] - state.view.poses[photo[rays], :3], axis=1)
    counts = np.bincount(photo[rays])
    middle = (np.cumsum(counts) - (counts + 1) // 2)[photo[rays]]
    near = np.zeros(len(photo), bool)
    near[rays] = depth < _NEAR * depth[np.lexsort((depth, photo[rays]))][middle]
    return subblock.by_track(near) > 0


def remove_disagreeing(subblock: Subblock, limit: float, limit_of_retained: float) -> np.ndarray:
    """Remove the rays that disagree with most of their point's. Returns the block's rows of those that go and belong
    to retained points.
    """
    rows = subblock.origin.row
    if len(rows) == 0:
        return rows
    state, residuals, far, whole = _vote(subblock, limit, limit_of_retained)
    gone = np.flatnonzero(far | whole.repeat(subblock.ray_counts))
    track, errors = subblock.track_of(gone), np.where(np.isfinite(residuals[gone]), -residuals[gone], np.nan)
    group = np.where(whole[track], rows[subblock.tracks.ray_starts[track]], rows[gone])
    action = np.where(whole[track], Action.FOR_GOOD, Action.ON_TRIAL)
    findings = Findings.of(gone, errors, np.abs(errors).max(axis=1), group, action)
    subblock.put_marks(Marks.blank(len(rows)).noting(findings), state)
    refit_far_points(subblock)
    return rows[gone[~subblock.is_tie_point[track]]]
