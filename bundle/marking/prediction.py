"""Where surveyed points appear in the photos of an adjusted block, and how surely.

A pixel is a function of the photo's pose, the camera and the point, so its covariance is J Σ Jᵀ. For pose and camera,
Σ is their exact joint covariance from the adjustment. For the point it is that of its survey, and of any error that
the whole block may share unseen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from blocks.block import Block, Control
from blocks.errors import InputError
from blocks.geodesy import Frame, to_block_system
from blocks.reading import Reading, shown
from bundle.errors import AdjustmentError
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.marking.sights import Sight, Sights
from bundle.results.tables import ORIENTATION
from bundle.run.result import Result

_NEAREST = 10  # tie points, which give the height of the ground at a surveyed point
_SIGMAS_PER_MAD = 1.4826
_SIGNIFICANT = 3.0
_STEP = 0.01  # of a sigma, for the numerical derivatives
_THREE_POINTS = "mark three points that lie far apart in two photos each, and add them with --marks"


@dataclass(frozen=True, eq=False)
class View:
    """A surveyed point in one photo. Pixels count from the image's top left corner."""

    photo: int
    sight: Sight
    distance: float
    """From the photo to the point, in the frame of the sight."""
    pixel: np.ndarray
    covariance: np.ndarray
    mark: np.ndarray | None = None
    """Where the user has marked it already."""

    @property
    def ellipse(self) -> tuple[float, float, float]:
        """The semi-axes for one sigma in pixels, and the degrees from x toward y of the major one."""
        (xx, xy), (_, yy) = self.covariance
        minor, major = np.sqrt(np.maximum(np.linalg.eigvalsh(self.covariance), 0))
        return float(major), float(minor), float(np.degrees(np.arctan2(2 * xy, xx - yy)) / 2)


def without_unmarked_control(block: Block) -> Block:
    """The block to adjust first. A point with a single mark counts as unmarked, since nothing checks that mark."""
    control = block.control
    if not len(control):
        raise InputError("there is no surveyed point to mark; give their table with --control")
    digital = np.delete(block.photos.camera, block.fiducials.photo)
    for number, (name, camera) in enumerate(block.cameras.items()):
        if number in digital and (not camera.from_corner or camera.frame is None):
            raise InputError(f"camera {shown(name)} has no size in pixels; give it width, height and pixel_size")
    marked = np.array([len(own) >= 2 for own in marks_of(block)])
    if block.navigation.site_calibration and (marked & ~control.check).sum() < 3:
        raise AdjustmentError(
            f"the surveyed points are on a site grid, and nothing ties the photos to it yet. First {_THREE_POINTS}"
        )
    correlation = None if control.correlation is None else control.correlation[marked]
    columns = (control.position[marked], control.sigma[marked], control.check[marked])
    return replace(block, control=Control(control.names.take(marked), *columns, control.crs, correlation))


def marks_of(block: Block) -> list[dict[int, np.ndarray]]:
    """For each surveyed point, its measurements by the photo's number."""
    points = block.points.names.find(block.control.names)
    marks: dict[int, dict[int, np.ndarray]] = {point: {} for point in points.tolist()}
    for _, batch in block.observations.batches():
        for row in np.flatnonzero(np.isin(batch.point, points)):
            marks[int(batch.point[row])][int(batch.photo[row])] = batch.xy[row]
    return [marks[point] for point in points.tolist()]


def predict(block: Block, result: Result) -> tuple[list[list[View]], list[Finding]]:
    """For each of the block's surveyed points, the photos that see it, best first; and the findings."""
    if result.summary["datum_defect"]:
        raise AdjustmentError(
            "nothing places the block among the surveyed points yet. Add the photos' positions with --navigation, or "
            + _THREE_POINTS
        )
    control = to_block_system(block).control
    sights = Sights(result)
    places, covariances, findings = _targets(control, block, result, sights.frame)
    views = [
        _views(result, sights, place, covariance, marks) if np.isfinite(place).all() else []
        for place, covariance, marks in zip(places, covariances, marks_of(block), strict=True)
    ]
    unseen = np.array([not own for own in views])
    if unseen.all():
        raise InputError(
            f"no photo sees any of the surveyed points ({control.names.listing(unseen, 3)}); check their system with "
            "--control-crs, and the order of their columns with --control-columns"
        )
    if unseen.any():
        statement = f"No photo sees these points, or they lack X or Y: {control.names.listing(unseen)}."
        points = subjects_at(control.names, np.flatnonzero(unseen))
        findings.append(Finding(Code.UNSEEN_POINTS, Severity.WARNING, statement, subjects=points))
    return views, findings


def image_noise(result: Result) -> float:
    """The sigma of a measurement in pixels, by the residuals. The rays of a point meet about that closely."""
    sums = [
        (np.square([batch["vx"], batch["vy"]]).sum(), np.nansum([batch["rx"], batch["ry"]]))
        for batch in result.residuals.batches()
    ]
    squares, redundancy = np.sum(sums, axis=0)
    return float(np.sqrt(squares / max(redundancy, 1)))


def _ground_at(plan: np.ndarray, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The height of the tie points around each place (n, 2), and its spread."""
    ties = result.points.array("X", "Y", "Z")
    ties = ties[np.isfinite(ties).all(axis=1)]
    ground, spread = np.full((2, len(plan)), np.nan)
    placed = np.isfinite(plan).all(axis=1)
    heights = ties[KDTree(ties[:, :2]).query(plan[placed], range(1, min(_NEAREST, len(ties)) + 1))[1], 2]
    ground[placed] = np.median(heights, axis=1)
    spread[placed] = _SIGMAS_PER_MAD * np.median(np.abs(heights - ground[placed, None]), axis=1)
    return ground, spread


def _targets(
    control: Control, block: Block, result: Result, frame: Frame
) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
    """Where the surveyed points lie in the block as it stands (n, 3), with their covariances (n, 3, 3)."""
    places, sigma, findings = control.position.copy(), np.nan_to_num(control.sigma), list[Finding]()
    ground, spread = _ground_at(places[:, :2], result)
    shared = np.zeros((len(control), 3))
    if not (result.control["role"] == "control").any():
        if "position" in block.assumed:
            horizontal, vertical = Reading().sigma_navigation
            shared[:] = np.array([horizontal, horizontal, vertical]) / frame.metres_per_unit
            findings.append(
                Finding(
                    Code.PREDICTION,
                    Severity.NOTE,
                    f"The photos' positions state no sigmas, so the ellipses allow for {horizontal:g} m that all of "
                    "them may be off together.",
                    "Mark three points and run this again with --marks, and the others will be close.",
                )
            )
        if len(above := (places[:, 2] - ground)[np.isfinite(places[:, 2] - ground)]):
            offset = np.median(above)
            doubt = np.hypot(np.nanmedian(spread), _SIGMAS_PER_MAD * np.median(np.abs(above - offset)))
            if abs(offset) > _SIGNIFICANT * doubt:
                places[:, 2] -= offset
                shared[:, 2] = doubt
                statement = (
                    f"The surveyed points lie {abs(offset):.3g} {'above' if offset > 0 else 'below'} the block's "
                    "ground, as with another height datum or a doubtful focal length. They are sought on that ground."
                )
                findings.append(Finding(Code.PREDICTION, Severity.WARNING, statement))
    heightless = np.isnan(places[:, 2])
    places[heightless, 2], shared[heightless, 2] = ground[heightless], spread[heightless]
    correlation = np.tile(np.eye(3), (len(control), 1, 1))
    if control.correlation is not None:
        correlation[:, [0, 0, 1], [1, 2, 2]] = correlation[:, [1, 2, 2], [0, 0, 1]] = control.correlation
    return places, sigma[:, :, None] * correlation * sigma[:, None] + shared[:, :, None] ** 2 * np.eye(3), findings


def _views(
    result: Result, sights: Sights, place: np.ndarray, covariance: np.ndarray, marks: dict[int, np.ndarray]
) -> list[View]:
    """The best photo is that in which a pixel covers the least ground: the nearest, and so the most square on."""
    coarseness = sights.coarseness(sights.frame.to_local(place[None])[0])
    seeing = np.isfinite(coarseness) | np.isin(sights.numbers, list(marks))
    rows = np.argsort(coarseness, kind="stable")
    views = (
        _view(result, sights, row, place, covariance, marks.get(sights.numbers[row])) for row in rows[seeing[rows]]
    )
    return [view for view in views if np.isfinite(view.pixel).all()]


def _view(
    result: Result, sights: Sights, row: int, place: np.ndarray, of_place: np.ndarray, mark: np.ndarray | None
) -> View:
    joint = result.covariance(photos=[sights.names[row]], cameras=[sights.camera_name(row)])
    sight, parameters = sights.of(row), [name[-1] for name in joint.rows[len(ORIENTATION) :]]

    def pixel(values: np.ndarray) -> np.ndarray:
        pose, lens, point = np.split(values, [len(ORIENTATION), -3])
        moved = sights.of(row, pose, dict(zip(parameters, lens.tolist(), strict=True)))
        return moved.pixel_of(sights.frame.to_local(point[None])[0])

    values = np.concatenate([sights.poses[row], [sight.camera.value(own) for own in parameters], place])
    covariance = _propagated(pixel, values, block_diag(joint.matrix, of_place))
    if not np.isfinite(predicted := pixel(values)).all() and mark is not None:  # a mark in a photo that looks away
        predicted = mark
    distance = float(np.linalg.norm(sights.frame.to_local(place[None])[0] - sight.centre))
    return View(int(sights.numbers[row]), sight, distance, predicted, np.nan_to_num(covariance), mark)


def _propagated(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    steps = _STEP * np.sqrt(np.maximum(np.diag(covariance), 0))
    jacobian = np.zeros((2, len(values)))
    for at, step in zip(np.flatnonzero(steps), np.diag(steps)[steps > 0], strict=True):
        jacobian[:, at] = (function(values + step) - function(values - step)) / (2 * steps[at])
    return jacobian @ covariance @ jacobian.T
