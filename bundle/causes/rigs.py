"""Stations that do not fit their rig, and offsets that nothing determines."""

from collections.abc import Iterator

import numpy as np

from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.survey import Survey
from bundle.model.unknowns.offset import Offsets
from bundle.wording import counted, in_words

_FALSE_ALARMS = 1e-3  # the chance that any station of a sound block is named
_FEWEST_LOST = 3  # measurements: fewer may be blunders by themselves
_RAYS_AT_ONCE = 1 << 15


def held_offsets(survey: Survey) -> Iterator[Finding]:
    """On the offsets that were to be estimated, and cannot be."""
    offsets = survey.unknowns[Offsets]
    for at in np.flatnonzero(offsets.undetermined.any(axis=1) & offsets.takes_part).tolist():
        parts = in_words(np.array(["position", "angles"])[offsets.undetermined[at]].tolist())
        yield Finding(
            Code.RIG_OFFSET,
            Severity.WARNING,
            f"No measurement ties camera {offsets.names[at]} to its rig's reference, so its {parts} in the rig stayed "
            "at the start value, and the photos' standard deviations take that as exact.",
            "Give it a sigma in block.toml.",
            (offsets.names[at],),
        )


def _sums(subblock: Subblock) -> np.ndarray:
    """(photos, 6, 7): for a step of each photo by itself, Jᵀ (I - Q Qᵀ) J and Jᵀ l of its rays."""
    jacobian, photo = subblock.linearised.jacobian, subblock.measurements.photo
    sums = np.zeros((len(subblock.origin.photos), 42))
    for first in range(0, len(photo), _RAYS_AT_ONCE):
        rays = slice(first, first + _RAYS_AT_ONCE)
        by_pose, q = jacobian.pose[rays], jacobian.point[rays]
        sides = np.concatenate([by_pose - q @ q.mT @ by_pose, jacobian.rhs[rays, :, None]], axis=2)
        for entry, products in enumerate((by_pose.mT @ sides).reshape(-1, 42).T):
            sums[:, entry] += np.bincount(photo[rays], products, len(sums))
    return sums.reshape(-1, 6, 7)


def _statistics(problem: Problem) -> np.ndarray:
    """For each photo, the score statistic of a pose of its own: χ² with at most six degrees of freedom.

    The points and the photo's station may move. The other stations are held, so it errs on the low side.
    """
    selection, sums = problem.selection, np.zeros((len(problem.selection.photos), 6, 7))
    for share, own in zip(problem.shares, problem.each(_sums), strict=True):
        sums[share.photos] += own
    normal, pull, of_stations = sums[:, :, :6], sums[:, :, 6], np.zeros((selection.stations, 6, 6))
    np.add.at(of_stations, selection.station, normal)
    scale = 1 / np.sqrt(np.maximum(np.einsum("nii->ni", of_stations), 1e-300))[selection.station]
    normal, whole = (one * scale[:, :, None] * scale[:, None, :] for one in (normal, of_stations[selection.station]))
    # What the station's other observations pull against its rays belongs to no photo.
    of_all = np.zeros((selection.stations, 6))
    np.add.at(of_all, selection.station, pull)
    taken_up = normal @ np.linalg.pinv(whole, 1e-10, hermitian=True)
    pull = pull * scale - np.einsum("nij,nj->ni", taken_up, of_all[selection.station] * scale)
    sizes, axes = np.linalg.eigh(normal - taken_up @ normal)
    return (np.einsum("nij,ni->nj", axes, pull) ** 2 / np.where(sizes > 1e-9, sizes, np.inf)).sum(axis=1)


def misfitting_stations(problem: Problem, sigma0: float, lost: np.ndarray) -> Iterator[Finding]:
    """`lost` counts each photo's measurements that were removed as blunders."""
    from scipy.special import chdtri

    selection, photos = problem.selection, problem.block.photos
    accompanied = np.bincount(selection.station, selection.measurements > 0)[selection.station] > 1
    if photos.station is None or not accompanied.any():
        return
    statistic = _statistics(problem) / sigma0**2 * accompanied
    # Elimination takes the evidence away with the measurements. Their number then tells, against the block's rate.
    statistic[accompanied & _lost_too_many(lost, selection.measurements)] = np.inf
    misfits = np.flatnonzero(statistic > chdtri(6, _FALSE_ALARMS / accompanied.sum()))
    if len(misfits):
        misfits = misfits[np.lexsort((-lost[misfits], -statistic[misfits]))]
        worst = selection.photos[misfits[np.sort(np.unique(selection.station[misfits], return_index=True)[1])]]
        cause = "Such a photo was taken at another moment, or belongs to another station."
        remedy = "Correct its station in photos.csv, or leave that cell empty to give it a pose of its own."
        if 2 * len(worst) > len(np.unique(selection.station[accompanied])):
            cause = "That is most of them, so the rig bends, or its cameras do not fire together."
            remedy = "Leave the stations in photos.csv empty, to give each photo a pose of its own."
        yield Finding(
            Code.RIG_STATION,
            Severity.DOUBT,
            f"{counted(len(worst), 'station')} did not fit the rig, the worst first: {photos.station.listing(worst)} "
            f"(photos {photos.names.listing(worst)}). {cause}",
            remedy,
            subjects_at(photos.names, worst),
        )


def _lost_too_many(lost: np.ndarray, measurements: np.ndarray) -> np.ndarray:
    """A mask of the photos that have lost most of their measurements, and more than chance explains."""
    from scipy.special import bdtrc

    chance = bdtrc(np.maximum(lost - 1, 0), measurements, lost.sum() / measurements.sum())
    return (2 * lost > measurements) & (lost >= _FEWEST_LOST) & (chance < _FALSE_ALARMS / len(lost))
