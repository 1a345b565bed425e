"""Causes that the likeliest explanation has taken for something else."""

from dataclasses import replace

import numpy as np

from blocks.block import Control
from bundle.causes.shape import Cause, Shape
from bundle.causes.tables import CONTROL, tables_of
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.hypotheses import edits
from bundle.hypotheses.descriptions import over_the_usual
from bundle.hypotheses.effects import Name
from bundle.hypotheses.explanation import Explanation
from bundle.hypotheses.mends import Mend
from bundle.hypotheses.series import Series
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.wording import figure

_OF_SOME_PHOTOS = (Name.STRETCH, Name.SHIFT_OF_STRIPS, Name.SHIFT_OF_FLIGHTS)
_FEWEST_EQUAL = 4  # heights
_FAR = 4.0  # times the miss of a tie point's ray
_BETTER = 0.3  # the share to which the marks' misfit must fall


def _heights(control: Control) -> np.ndarray:
    return control.position[~control.check & np.isfinite(control.position[:, 2]), 2]


def has_equal_heights(control: Control) -> bool:
    return len(heights := _heights(control)) >= _FEWEST_EQUAL and bool(np.ptp(heights) == 0)


def made_up_heights(problem: Problem, critical: float) -> Cause | None:
    """No survey gives every point the very same height. A level field does, but then nothing contradicts it."""
    control, survey = problem.block.control, problem.survey
    if not has_equal_heights(control):
        return None
    far = problem.observed & (survey.component == 2) & (np.abs(problem.as_given) > critical * survey.sigma)
    flown = survey.mask(Positions) & (survey.component == 2)
    if np.count_nonzero(far & survey.mask(ControlPoints)) < 2 and not 2 * far[flown].sum() > flown.sum():
        return None
    heights = _heights(control)
    statement = (
        f"All {len(heights):,} control points have the same height, {figure(heights[0])}, which the block does not "
        "bear out. It seems to be a placeholder."
    )
    finding = Finding(Code.PLACEHOLDERS, Severity.DOUBT, statement, "Give the true heights.")
    if not np.isfinite(problem.block.navigation.position[:, 2]).any():
        return Cause(finding)
    return Cause(finding, Mend(edits.HEIGHTS, statement))


def offsets_of_photos(explanation: Explanation) -> np.ndarray:
    """(the block's photos, 3): by how much the effects set positions apart from the others; 0 for most."""
    flown = Series(explanation.beside.problem, Positions)
    effects = [one for one in explanation.held if one.name in _OF_SOME_PHOTOS]
    effects += [one for one in explanation.held if one.name is Name.WANDER and over_the_usual(explanation, one) > 1]
    offsets = np.zeros((len(flown.problem.block.photos), 3))
    if effects:
        offsets[flown.photo, flown.axis] = explanation.on_the_survey(explanation.part(effects).mean)[flown.rows]
        offsets[flown.photos] -= np.median(offsets[flown.photos], axis=0)
    sizes = np.linalg.norm(offsets, axis=1)
    return offsets * (sizes > sizes.max() / 2)[:, None]


def heights_jump(explanation: Explanation) -> bool:
    """Whether what sets positions apart comes in steps, as a zoom does, and is not wander alone."""
    return any(one.name in _OF_SOME_PHOTOS for one in explanation.held)


def marks_object(standing: Shape, offsets: np.ndarray) -> bool:
    """Whether several marks miss their points in the photos that have been set apart from their positions."""
    missing = standing.marks_miss() > _FAR * standing.noise
    return bool(np.count_nonzero(offsets[standing.marks.photo[missing]].any(axis=1)) > 1)


def wrongly_tied(shape: Shape, offsets: np.ndarray) -> Finding | None:
    """Where the tie points and the positions disagree, the control's marks tell which side is wrong.

    The shape is placed on the control by the marks in the other photos.
    """
    moved = np.count_nonzero(offsets, axis=1) > 0
    control = tables_of(replace(shape, position=np.where(moved[:, None], np.nan, shape.position))).get(CONTROL)
    if control is None or not control.places_it:
        return None
    placing = control.fit.similarity
    shape = replace(shape, position=placing.apply(shape.position), rotation=placing.rotation @ shape.rotation)
    as_tied, as_flown = (shape.marks_miss(by)[moved[shape.marks.photo]] for by in (0.0, offsets))
    if np.count_nonzero(as_tied) < 2 or np.median(as_flown[as_tied > 0]) > _BETTER * np.median(as_tied[as_tied > 0]):
        return None
    names, photos = shape.block.photos.names, np.flatnonzero(moved)
    statement = (
        f"The tie points put {len(photos):,} photos {shape.length(np.median(np.linalg.norm(offsets[moved], axis=1)))} "
        f"from their positions: {names.listing(photos)}. The control's marks in them agree with the positions. So "
        "those photos are matched to the others in the wrong place, as over rows of crops or any repeated pattern."
    )
    remedy = "Match them again, or leave them out."
    return Finding(Code.MISMATCHES, Severity.FAILURE, statement, remedy, subjects_at(names, photos))
