"""Photos that their tie points do not support.

Some pose fits any six equations. So where a block has gross mismatches, it is not enough that a photo's rays fit: it
must have lost no more of them than its neighbours, and those that are left must check each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.station import Stations
from bundle.model.weights import Weights
from bundle.molnar.robust import GROSS, sigmas_in_a_radian
from bundle.molnar.snooping import Snoop
from bundle.numerics.indices import PACKED_2
from bundle.precision import queries

OUTVOTED = "their tie points disagree with the neighbouring photos"
UNCHECKED = "too few points to rule out a mismatch"
HARDLY_DETERMINED = "hardly determined"

_UNLIKELY = 1e-3  # the chance of losing so many rays at the block's own rate
_LEAST_LOSS = 1 / 3  # of a photo's rays: a smaller loss leaves a clear majority
_FEW_LEFT = 12  # rays: so many do not agree by chance
_RISK = 1e-3  # that a ray is a mismatch which no test can find
_MOVED = 0.3  # the correlation with such a ray from which a photo rests on it
_MOST_RAYS = 2000
# A station is hardly determined if the linear theory fails for its turns, and those of the others are far better known.
_WIDE_TURN, _TIMES_THE_USUAL = 0.05, 30


class Losses(NamedTuple):
    """For each station."""

    rays: np.ndarray
    lost: np.ndarray

    @staticmethod
    def of(problem: Problem) -> "Losses":
        selection, kept = problem.selection, np.zeros(len(problem.selection.photos))
        for share, own in zip(problem.shares, problem.each(_live_rays), strict=True):
            kept[share.photos] += own
        rays = np.bincount(selection.station, selection.measurements)
        return Losses(rays, rays - np.bincount(selection.station, kept))

    def are_unusual(self, unlikely: float = _UNLIKELY) -> np.ndarray:
        """By the binomial test against the rate of the typical station."""
        from scipy.special import bdtrc

        shares = self.lost / np.maximum(self.rays, 1)
        rate = max(float(np.median(shares)), 1 / max(float(np.median(self.rays)), 2))
        chance = bdtrc(self.lost - 1, self.rays.astype(np.int64), rate)
        return (shares > _LEAST_LOSS) & ((chance < unlikely) | (shares > 0.5))

    def leave_few(self) -> np.ndarray:
        """So few rays that these may agree by chance."""
        return self.rays - self.lost < _FEW_LEFT

    def cast_doubt(self) -> np.ndarray:
        """They leave few rays, and are unusual even for the worst of so many stations (Bonferroni)."""
        return self.leave_few() & self.are_unusual(_UNLIKELY / len(self.rays))


def _live_rays(subblock: Subblock) -> np.ndarray:
    return np.bincount(subblock.measurements.photo, subblock.live, len(subblock.origin.photos))


def _photos(problem: Problem, stations: np.ndarray) -> np.ndarray:
    return problem.selection.photos[stations[problem.selection.station]]


def _against_their_positions(problem: Problem) -> np.ndarray:
    """A mask of the stations whose observed position has been removed."""
    survey = problem.survey
    gone = survey.station[survey.mask(Positions) & ~problem.weights.marks.in_use]
    return np.bincount(gone, minlength=problem.selection.stations) > 0


def suspect_photos(problem: Problem) -> np.ndarray:
    """After the robust stage: the block's photos that it may have left in a false place."""
    losses = Losses.of(problem)
    disputed = _against_their_positions(problem) & (losses.lost > 0) & losses.leave_few()
    return _photos(problem, losses.are_unusual() | disputed)


def outvoted_photos(problem: Problem) -> np.ndarray:
    """Those that have lost most of their rays, and have so few left that these may agree by chance."""
    losses = Losses.of(problem)
    most_lost = (losses.lost > losses.rays / 2) & losses.are_unusual()
    # A position that its rays contradict counts against the photo, unless the position's neighbours are wrong too.
    return _photos(problem, losses.leave_few() & most_lost & _against_their_positions(problem))


def outvoted_control(problem: Problem, weights: Weights) -> str | None:
    """Blunders are the few. Where most of the control would go, something else is wrong, and this says so."""
    point, surveyed, gone = problem.survey.own_point, problem.retained.control >= 0, ~weights.alive
    gone[point[~weights.marks.in_use & (point >= 0)]] = True
    count, total = np.count_nonzero(gone[surveyed]), np.count_nonzero(surveyed)
    if count <= max(total / 2, 2):
        return None
    return (
        f"{count} of {total} control points contradict the rest of the block, which points to a common cause: "
        "check the camera, the sigmas and the coordinate systems."
    )


def hardly_determined_photos(problem: Problem, tests: Snoop) -> np.ndarray:
    cofactors = problem.columns.cofactors(tests.precision.blocks, problem.columns[Stations][:, 3:])
    turns = tests.sigma0 * np.sqrt((np.einsum("nii->ni", cofactors) * problem.movable[:, 3:]).max(axis=1))
    return _photos(problem, turns > max(_WIDE_TURN, _TIMES_THE_USUAL * np.median(turns)))


def unchecked_photos(problem: Problem, tests: Snoop, critical: float) -> np.ndarray:
    """Those that rest on a ray in which a mismatch would probably not show.

    A mismatch lands anywhere in an image of about a radian. It passes if it lands within the ray's minimal detectable
    error, critical × sigma0 / √r on either side, where r is the least share of an error that the photos leave to it.
    """
    rate = sum(problem.each(_gross_rays, lambda k: (GROSS * tests.sigma0,))) / problem.measurements
    if rate <= _RISK:
        return np.zeros(0, np.int64)
    least_share = (2 * critical * tests.sigma0 / sigmas_in_a_radian(problem) * rate / _RISK) ** 2
    rows, directions = map(np.concatenate, zip(*problem.each(_unchecked_rays, lambda k: (least_share,)), strict=True))
    if len(rows) == 0:
        return np.zeros(0, np.int64)
    rows, directions = rows[:_MOST_RAYS], directions[:_MOST_RAYS]
    along = sparse.block_diag(list(directions[:, None]), "csr") @ queries.of_measurements(problem, rows).g
    columns = problem.columns[Stations]
    sigma = np.sqrt(np.einsum("nii->ni", problem.columns.cofactors(tests.precision.blocks, columns)))
    # Each ray moves photos of its own, so two sums with random signs show them all.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(rows)))
    moves = [np.abs(problem.system.solve(own @ along))[columns] / sigma for own in signs]
    return _photos(problem, np.max(moves, axis=(0, 2)) > _MOVED)


def _gross_rays(subblock: Subblock, limit: float) -> int:
    return int(np.count_nonzero(subblock.findings.statistic > limit))


def _unchecked_rays(subblock: Subblock, least_share: float) -> tuple[np.ndarray, np.ndarray]:
    """The block's rows of the tie points' rays with a smaller share, and for each the direction (2,) of that error,
    scaled so that the photos take up 1 of it. What the point itself takes up harms no photo, and does not count.
    """
    packed = subblock.hats.hats
    smallest = 1 - (packed[:, 0] + packed[:, 2]) / 2 - np.hypot((packed[:, 0] - packed[:, 2]) / 2, packed[:, 1])
    rays = np.flatnonzero(subblock.live & subblock.is_tie_point.repeat(subblock.ray_counts) & (smallest < least_share))
    basis = subblock.linearised.jacobian.point[rays]
    sizes, axes = np.linalg.eigh(np.eye(2) - basis @ basis.mT)
    # In these axes the ray's Q_vv would be I if the photos were error-free.
    axes = axes * np.where(sizes > least_share, np.maximum(sizes, least_share) ** -0.5, 0.0)[:, None]
    taken_up, directions = np.linalg.eigh(axes.mT @ (packed[rays][:, PACKED_2] - basis @ basis.mT) @ axes)
    unchecked = taken_up[:, -1] > 1 - least_share
    return subblock.origin.row[rays[unchecked]], (axes @ directions)[unchecked, :, -1]
