"""Mistakes that run through a whole table: exchanged axes, wrong units, mirrored or resized images.

Each is a hypothesis. It is named when the rays miss their points widely as things stand, and hit them once it is
undone.
"""

from collections.abc import Iterator

import numpy as np

from blocks.block import Block
from bundle.errors import AdjustmentError
from bundle.model.initial import FOOT
from bundle.model.rays.intersection import directions, intersect
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Poses, photo_poses

_SIZES = np.log(np.geomspace(1 / 10, 10, 93))  # of the images that control may have been marked on, in steps of 5%
_MOST_MARKS, _LEAST_SPARE = 300, 4  # marks that are looked at, and equations that they need beyond their points'
_MEETING = 0.02  # radians: rays from rough start values meet within this
_BETTER = 0.2  # a hypothesis must cut the typical miss to this share


def _image_variants(block: Block, photo: np.ndarray, xy: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    frames = np.array([camera.frame or (0, 0, 0, 0) for camera in block.cameras.values()], float)[
        block.photos.camera[photo]
    ]
    mirrored = frames[:, :2] + frames[:, 2:] - xy
    yield "image y is flipped", np.column_stack([xy[:, 0], mirrored[:, 1]])
    yield "image x is flipped", np.column_stack([mirrored[:, 0], xy[:, 1]])
    yield "image x and y (column and row) are swapped", xy[:, ::-1]


def _miss(rays: np.ndarray, towards: np.ndarray) -> float:
    """The typical angle between rays and the directions that they should have."""
    angles = np.arctan2(np.linalg.norm(np.cross(rays, towards), axis=1), (rays * towards).sum(axis=1))
    return float(np.quantile(np.nan_to_num(angles, nan=np.pi), 0.7))


def refuse_mistaken_control(survey: Survey, values: Values, tolerance: float = 0.01) -> None:
    """Compare the control with its rays from the start values, and the navigation with those start values.

    Control that its rays miss by less than `tolerance` radians is as good as these values can tell.
    """
    block, selection, frame = survey.setting.block, survey.setting.selection, survey.setting.frame
    retained, poses = selection.retained, photo_poses(values, selection)
    navigation, slot = block.navigation, selection.slot[block.navigation.photo]
    rows = (slot >= 0) & np.isfinite(navigation.position).all(axis=1)
    if rows.sum() > 1:
        start, observed = frame.from_local(poses.position[slot[rows]]), navigation.position[rows]
        apart = np.median(np.linalg.norm(start - observed, axis=1))
        for fault, mended in _coordinate_variants(observed) if apart > 0.1 * np.ptp(start, axis=0).max() else ():
            if np.median(np.linalg.norm(start - mended, axis=1)) < 0.1 * apart:
                raise AdjustmentError(f"the navigation does not fit the photos' start values: {fault}")

    marks = retained.rays.take(np.isfinite(retained.surveyed).all(axis=1)[retained.rays.at])
    at, slot, xy = marks.at, marks.photo, marks.xy
    if len(np.unique(at)) < 2:
        return
    photo, centres, rotation = selection.photos[slot], poses.position[slot], poses.rotation[slot]
    rays, towards = directions(block, photo, xy, rotation), frame.to_local(retained.surveyed[at]) - centres
    if (miss := _miss(rays, towards)) < tolerance:
        return
    _refuse_resized_marks(
        block, photo, xy, at, (centres, rotation), max(tolerance, _gap_of_ties(survey, poses) / _BETTER)
    )
    against = "the navigation" if len(navigation) else "the photos' start values"
    found = [
        (_miss(rays, frame.to_local(mended) - centres), f"the control does not fit {against}: {fault}")
        for fault, mended in _coordinate_variants(retained.surveyed[at])
    ]
    for fault, mended in _image_variants(block, photo, xy):
        message = (
            f"the control points' measurements do not fit {against}, but would if {fault}. Check the measurements, for "
            "the control points and for the rest: pixels count from the top left corner, x to the right and y down"
        )
        found.append((_miss(directions(block, photo, mended, rotation), towards), message))
    best, message = min(found)
    # On level ground an offset of the heights looks much like a factor, and is the commoner fault.
    offset = np.median((retained.surveyed - survey.unknowns[Points].located(poses))[at, 2])
    if (
        "heights" in message
        and best > 1.5 * _miss(rays, frame.to_local(retained.surveyed[at] - (0, 0, offset)) - centres) + 1e-4
    ):
        return
    # Near a height of 0, the factor shrinks any error of the heights to 0.3 of itself.
    if best < min(_BETTER * miss, 0.05) or (best < 0.02 and best < (0.25 if "heights" in message else 0.5) * miss):
        raise AdjustmentError(message)
    # Control whose rays do not even meet has not placed the block, and then says nothing by its coordinates.
    several = np.bincount(at)[at] > 1
    measured, seen_from = (photo[several], xy[several], at[several]), (centres[several], rotation[several])
    if miss > 0.1 and several.sum() >= 6 and (swap := _meeting_better(block, *measured, seen_from, 0.003)):
        raise AdjustmentError(
            f"the control points' rays do not meet, but would if {swap}. Check their marks: "
            "pixels count from the top left corner, x to the right and y down"
        )


def _coordinate_variants(xyz: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "its easting and northing are swapped. X is east and Y is north; exchange the two columns", xyz[:, [1, 0, 2]]
    for factor, unit in ((FOOT, "feet against metres"), (1 / FOOT, "metres against feet")):
        mend = (
            f"too {'large' if factor < 1 else 'small'} by the factor {1 / FOOT:.4f} ({unit}). Convert "
            "them, or give that table its own crs"
        )
        yield f"its coordinates are {mend}", xyz * factor
        yield f"its heights are {mend}", xyz * (1, 1, factor)


def _gap(block: Block, photo: np.ndarray, xy: np.ndarray, point: np.ndarray, poses: tuple[np.ndarray, ...]) -> float:
    """By what angle the rays of each point typically miss the place where they come nearest to each other."""
    at, (centres, rotation) = np.unique(point, return_inverse=True)[1], poses
    rays = directions(block, photo, xy, rotation)
    normal, right = intersect(at, at.max() + 1, centres, np.nan_to_num(rays))
    return _miss(rays, np.linalg.solve(normal + 1e-12 * np.eye(3), right[:, :, None])[at, :, 0] - centres)


def _gap_of_ties(survey: Survey, poses: Poses) -> float:
    """The same for some tie points, which shows how good the poses are. Pairs of rays keep a mismatch to itself."""
    block, slot = survey.setting.block, survey.setting.selection.slot
    _, batch = next(block.observations.batches())
    rows = np.flatnonzero(slot[batch.photo] >= 0)
    rows = rows[np.argsort(batch.point[rows], kind="stable")]
    first = np.flatnonzero(np.diff(batch.point[rows]) == 0)
    first = first[:: 1 + len(first) // _MOST_MARKS]
    if len(first) == 0:
        return 0.0
    rows = rows[np.column_stack([first, first + 1]).ravel()]
    pair, photo = np.arange(len(first)).repeat(2), batch.photo[rows]
    return _gap(block, photo, batch.xy[rows], pair, poses.take(slot[photo]))


def _meeting_better(
    block: Block, photo: np.ndarray, xy: np.ndarray, point: np.ndarray, poses: tuple[np.ndarray, ...], within: float
) -> str | None:
    """The way to read the images, if there is one, that makes these rays meet much better and `within` an angle."""
    variants = _image_variants(block, photo, xy)
    best, fault = min((_gap(block, photo, mended, point, poses), fault) for fault, mended in variants)
    return fault if best < min(_BETTER * _gap(block, photo, xy, point, poses), within) else None


def _refuse_resized_marks(
    block: Block, photo: np.ndarray, xy: np.ndarray, point: np.ndarray, poses: tuple[np.ndarray, ...], tolerance: float
) -> None:
    """The poses are those of the tie points. The marks' rays are to meet with each other, wherever the block stands."""
    rows = np.flatnonzero(np.bincount(point)[point] > 1)[:_MOST_MARKS]
    if 2 * len(rows) - 3 * len(np.unique(point[rows])) < _LEAST_SPARE:
        return

    def gap(logarithm: float) -> float:
        return _gap(block, photo[rows], xy[rows] / np.exp(logarithm), point[rows], tuple(own[rows] for own in poses))

    if (as_given := gap(0.0)) < tolerance:
        return
    from scipy.optimize import minimize_scalar

    nearest = min(_SIZES, key=gap)
    step = _SIZES[1] - _SIZES[0]
    found = minimize_scalar(gap, bounds=(nearest - step, nearest + step), method="bounded", options={"xatol": 1e-6})
    if found.fun < min(_BETTER * as_given, _MEETING):
        factor, camera = np.exp(found.x), list(block.cameras.values())[block.photos.camera[photo[0]]]
        size = (
            f", about {factor * camera.width:.0f} × {factor * camera.height:.0f} pixels"
            if camera.width and camera.height
            else ""
        )
        raise AdjustmentError(
            f"the control was marked on resized images: its rays meet only if those were {factor:.4g} times the image "
            f"size of the tie points{size}. Divide the marks' x and y by {factor:.4g}, or mark the control again in "
            "the images that were matched"
        )


def refuse_mirrored_images(block: Block, sample: int = 3000) -> None:
    """For start values that contradict the tie points: would they agree if the images were read another way?"""
    _, batch = next(block.observations.batches())
    posed = np.isfinite(block.photos.rotation[:, 0, 0] + block.photos.position[:, 0])[batch.photo]
    rays = np.bincount(batch.point[posed], minlength=len(block.points))
    # Only points that several strips see can tell: within one strip, a flip across the flight does no harm.
    wanted = np.argsort(-rays, kind="stable")[: min(sample, np.count_nonzero(rays > 1) // 5 + 1)]
    rows = np.flatnonzero(posed & np.isin(batch.point, wanted))
    poses = block.photos.position[batch.photo[rows]], block.photos.rotation[batch.photo[rows]]
    if fault := _meeting_better(block, batch.photo[rows], batch.xy[rows], batch.point[rows], poses, 0.05):
        raise AdjustmentError(
            f"the measurements do not fit the photos' start values, but would if {fault}. Check the measurements: "
            "pixels count from the top left corner with y down, and millimetres from the centre with y up"
        )
