"""Faults of the positions that lie beyond the linear theory. They show when the block, in the shape that its images
give it, is placed on them by a similarity.
"""

import numpy as np

from blocks.rotations import nearest_rotation
from bundle.causes.parts import STRAY
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses.mends import Mend, for_another_frame
from bundle.hypotheses.series import Series
from bundle.model import datum
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import station_poses
from bundle.start.similarity import plain_similarity

_OFFSETS = {1: "the next photo", -1: "the previous photo", 2: "the photo after next", -2: "the photo before last"}
_NEAR = 0.35  # of the distance between photos: a position within this belongs to that camera
_FEWEST, _EXPLAINED = 4, 0.75  # photos that must be off, and the share of all that the finding must account for
_KEPT, _TRIMMINGS = 0.6, 4


def misplaced(problem: Problem, critical: float) -> Mend | None:
    """If the survey misfits as it is given, and the positions are those of other photos or of another frame."""
    survey, flown = problem.survey, Series(problem, Positions)
    given = problem.as_given
    rows = (survey.mask(kind) & problem.observed for kind in (Positions, ControlPoints))
    if len(flown.rows) == 0 or not any(
        np.sum((given[own] / survey.sigma[own]) ** 2) > critical * own.sum() for own in rows
    ):
        return None
    if (reason := _misplaced_geotags(flown)) is not None:
        return Mend("navigation", reason, {"navigation": "none"})
    reason = None if problem.block.navigation.site_calibration else _other_frame(flown, critical)
    return None if reason is None else for_another_frame(problem.block, reason)


def control_holds_it(problem: Problem) -> bool:
    """Whether the parts that are held now would be held without the navigation, but for a few stations."""
    parts = datum.examine(problem.survey, problem.values, problem.survey.station < 0)
    return sum(len(part.stations) for part in parts if part.defect) < STRAY * problem.selection.stations


def unmendable(mend: Mend) -> Finding:
    lacking = "The control alone does not hold the block, so that cannot be mended; correct the input, or add control."
    return Finding(Code.UNMENDED, Severity.FAILURE, mend.reason, lacking)


def _complete(flown: Series) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The photos with all three coordinates, in the order taken; their cameras, and their positions, both local."""
    problem, navigation = flown.problem, flown.problem.block.navigation
    position = np.full((len(problem.block.photos), 3), np.nan)
    position[navigation.photo] = navigation.position
    photos = flown.photos[np.isfinite(position[flown.photos]).all(axis=1)]
    cameras = station_poses(problem.values).position[problem.selection.station_of(photos)]
    return photos, cameras, problem.frame.to_local(position[photos]) if len(photos) else cameras


def _other_frame(flown: Series, critical: float) -> str | None:
    """A sentence, if the positions and the control each fit the block, but at another turn or scale."""
    problem, (_, cameras, tags) = flown.problem, _complete(flown)
    retained = problem.retained
    full = np.isfinite(retained.surveyed).all(axis=1) & (np.bincount(retained.rays.at, minlength=len(retained)) > 1)
    if min(len(tags), full.sum()) < _FEWEST:
        return None
    met = problem.frame.to_local(problem.unknowns[Points].located(problem.photos, by_rays_alone=True)[full])
    surveyed = problem.frame.to_local(retained.surveyed[full])
    by_control, by_tags = _placed(met, met, surveyed), _placed(met, cameras, tags)
    ours, theirs = by_control - by_control.mean(axis=0), by_tags - by_tags.mean(axis=0)

    def typical(misses: np.ndarray) -> float:
        return float(np.quantile(np.linalg.norm(misses, axis=1), _EXPLAINED))

    own = max(typical(by_control - surveyed), typical(_placed(cameras, cameras, tags) - tags))
    stated = np.hypot(np.median(retained.sigma[full]), np.median(problem.survey.sigma[flown.rows]))
    if typical(ours - theirs) < critical * max(own, stated * problem.frame.metres_per_unit[0]):
        return None
    scale, cosine = np.linalg.norm(theirs) / np.linalg.norm(ours), (np.trace(nearest_rotation(theirs.T @ ours)) - 1) / 2
    turn = np.arccos(np.clip(cosine, -1, 1))
    return (
        f"The navigation positions are in another frame than the control: turned by {np.degrees(turn):.3g} degrees, "
        f"and at {scale:.6g} times its scale. Check both coordinate systems."
    )


def _misplaced_geotags(flown: Series) -> str | None:
    """A sentence, if some similarity puts the positions on the neighbours' cameras, and none on their own."""
    photos, cameras, tags = _complete(flown)
    if len(photos) < 2 * _FEWEST:
        return None
    near, count = _NEAR * np.median(np.linalg.norm(np.diff(tags, axis=0), axis=1)), len(photos)

    def beside(places: np.ndarray, offset: int) -> np.ndarray:
        at = np.arange(count) + offset
        return np.where(((at >= 0) & (at < count))[:, None], places[at % count], np.nan)

    def hits(places: np.ndarray, offset: int) -> np.ndarray:
        return np.linalg.norm(beside(places, offset) - tags, axis=1) < near

    halves = slice(None), slice(count // 2), slice(count // 2, None)
    placings = [cameras] + [
        _placed(cameras, beside(cameras, offset)[rows], tags[rows]) for offset in (0, *_OFFSETS) for rows in halves
    ]
    as_they_are = max(hits(places, 0).sum() for places in placings)
    findings = [(hits(places, 0), hits(places, offset), offset) for places in placings for offset in _OFFSETS]
    own, others, offset = max(findings, key=lambda one: ((one[0] | one[1]).sum(), -abs(one[2])))
    off = np.flatnonzero(others & ~own)
    if (own | others).sum() < max(_EXPLAINED * count, as_they_are + _FEWEST) or len(off) < _FEWEST:
        return None
    names = flown.problem.block.photos.names
    return (
        f"The geotags belong to neighbouring photos: {len(off):,} of {count:,} photos, from {names[photos[off[0]]]} to "
        f"{names[photos[off[-1]]]}, have the position of {_OFFSETS[offset]}. A trigger was probably missed or logged "
        "twice; match the events to the photos again."
    )


def _placed(places: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The places after the similarity that takes most of the source to the target."""
    known = np.isfinite(source[:, 0])
    source, target, kept = source[known], target[known], np.ones(known.sum(), bool)
    for _ in range(_TRIMMINGS):
        similarity = plain_similarity(source[kept], target[kept])
        misses = np.linalg.norm(similarity.apply(source) - target, axis=1)
        kept = misses <= np.quantile(misses, _KEPT)
    return similarity.apply(places)
