"""Asking the images what is wrong, where the tables cannot be true. A sound block is never asked.

That is done when the start values contradict the tables grossly, when the first fit does, and before a run ends that
has blamed the receiver for some photos or has not found a fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from blocks.errors import InputError
from bundle.causes import blame
from bundle.causes.lenses import DIFFERENT, another_lens, upside_down, zoom_or_offset
from bundle.causes.marks import of_marks
from bundle.causes.shape import ROUGH, Cause, Shape
from bundle.causes.tables import CONTROL, NAVIGATION, of_tables, tables_of
from bundle.errors import AdjustmentError, MirrorImage, refusal
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses import edits
from bundle.hypotheses.descriptions import over_the_usual
from bundle.hypotheses.effects import Name
from bundle.hypotheses.explanation import Explanation
from bundle.hypotheses.mends import SITE, Mend, mended
from bundle.molnar import robust
from bundle.run import site, starting
from bundle.run.own_shape import fitted_alone, free_network, own_shape
from bundle.run.state import Amendment, State
from bundle.run.task import WayBack

_MOST_PHOTOS = 5_000  # a larger block is not adjusted a second time, and is judged as it stands
Answer = TypeVar("Answer")


def _asked(state: State, question: Callable[[], Answer]) -> Answer | None:
    """None if the tie points alone cannot answer it."""
    with state.journal.phase("causes", "Asking the images"):
        try:
            return question() if len(state.block.photos) <= _MOST_PHOTOS else None
        except MirrorImage:
            raise
        except (AdjustmentError, InputError):
            return None


def _as_it_stands(state: State) -> Shape:
    if not state.has_problem:
        photos = state.local.photos
        return Shape(mended(state.block, state.task.mends), state.frame, photos.position, photos.rotation, ROUGH / 30)
    problem, reached = state.problem, state.reached()
    posed = np.isin(np.arange(len(reached.photos)), problem.selection.photos)[:, None]
    block, noise = replace(problem.block, cameras=reached.cameras), robust.typical(problem)
    position = np.where(posed, reached.photos.position, np.nan)
    return Shape(block, state.frame, position, reached.photos.rotation, noise / robust.sigmas_in_a_radian(problem))


def _cause_in_the_tables(state: State, standing: Shape | None) -> Cause | None:
    state.tables_are_checked = True
    shape = _asked(state, partial(own_shape, state)) or standing
    return None if shape is None else of_marks(shape) or of_tables(shape)


def _is_made(state: State, mend: Mend) -> bool:
    """A block may have several pairs of names exchanged, and several lenses."""
    return mend.mend not in (edits.NAMES, edits.CAMERA) and any(one.mend == mend.mend for one in state.task.mends)


def _amended(state: State, cause: Cause | None) -> Amendment | None:
    """A cause has spoilt the values so far, so the run begins anew."""
    if cause is None or (cause.mend is not None and _is_made(state, cause.mend)):
        return None
    if cause.mend is None and cause.finding.severity is Severity.FAILURE:
        raise refusal(cause.finding.text)
    if cause.mend is None or not (state.workspace.options.mends and state.may_go_back(WayBack.MEND)):
        state.journal.say(cause.finding)
        return None
    state.tables_are_checked = False
    kept = (one for one in state.task.mends if not one.is_of_the_cameras)  # those may have been this cause in disguise
    task = replace(state.task, mends=(*kept, cause.mend), keep_all=False)
    task = replace(task, warnings=tuple(one for one in task.warnings if one.code is not Code.NOTHING_REMOVED))
    return Amendment(WayBack.MEND, task=task, then=find_start_values)


def find_start_values(state: State) -> None:
    """On the site grid, if the task has come to need one."""
    if state.site is None and mended(state.block, state.task.mends).navigation.site_calibration:
        with state.journal.phase("start values", "Calibrating the site"):
            site.calibrate(state)
    starting.find_start_values(state)


def begin_unquestioned(state: State) -> None:
    """For those who want no more than start values."""
    starting.screen(state)
    find_start_values(state)


def begin(state: State) -> None:
    starting.screen(state)
    if (progress := state.checkpoint_to_resume()) is not None:  # the frame must be that of the checkpoint
        state.task = replace(state.task, mends=tuple(one for one in progress.task.mends if one.mend == SITE))
    is_surveyed = len(state.block.control) + len(state.block.navigation) > 0
    try:
        find_start_values(state)
        standing = _as_it_stands(state) if is_surveyed else None
        cause = _cause_in_the_tables(state, standing) if standing and standing.is_troubled(ROUGH) else None
    except MirrorImage:
        if state.tables_are_checked or not is_surveyed or (cause := _cause_in_the_tables(state, None)) is None:
            raise
        if cause.mend is None or not state.workspace.options.mends:
            raise refusal(cause.finding.text) from None
    if amendment := _amended(state, cause):
        state.amend(amendment)


def inquire(state: State) -> Amendment | None:
    """After a fit."""
    problem = state.problem
    if not state.workspace.options.eliminates:
        return None
    fits_badly = robust.rays_miss(problem) or state.ways_back[WayBack.BENT_PHOTOS] > 1
    if fits_badly and not state.lenses_are_checked and (amendment := _splitting(state)):
        return amendment
    if state.tables_are_checked or problem.selection.free_network:
        return None
    standing = _as_it_stands(state)
    if not standing.is_troubled(standing.gate):
        state.tables_are_checked = state.converged
        return None
    return _amended(state, _cause_in_the_tables(state, standing))


def reconsider(state: State) -> Amendment | None:
    """Before the run would end."""
    if state.examination is None or state.workspace.options.keeps_the_model:
        return None
    amendment = _behind(state, state.examination.explanation)
    return amendment or (None if state.converged else _by_the_images_alone(state))


def _behind(state: State, explanation: Explanation | None) -> Amendment | None:
    """The causes that an explanation may have taken for something else."""
    problem, offsets, by_flight = state.problem, np.zeros((len(state.block.photos), 3)), False
    if explanation is not None:
        offsets, lenses = blame.offsets_of_photos(explanation), explanation.named(Name.LENS_OF_FLIGHTS)
        by_flight = any(over_the_usual(explanation, one) > 1 for one in lenses if one in explanation.held)
    if amendment := _amended(state, blame.made_up_heights(problem, state.options.limit)):
        return amendment
    zoomed = np.abs(offsets[:, 2]) * state.frame.metres_per_unit[2] > DIFFERENT * problem.flying_height
    has_failed = (not state.converged or state.task.keep_all) and not state.lenses_are_checked
    if finding := wrong_ties(state, explanation):
        state.journal.of_the_plan.append(finding)
        return None
    jumps = explanation is not None and blame.heights_jump(explanation)
    if (zoomed.any() or by_flight or has_failed) and (amendment := _splitting(state, zoomed, jumps)):
        return amendment
    is_far_off = explanation is not None and any(one.name is Name.FOCAL_LENGTH for one in explanation.held)
    return _for_turned_images(state) if is_far_off else None


def _for_turned_images(state: State) -> Amendment | None:
    """Their camera of their own is on trial. It goes again if the focal length is still far from the given one."""
    if state.on_trial is None:
        if (cause := upside_down(state.problem.block, state.reached().photos.rotation)) is not None:
            state.on_trial = cause.mend
        return _amended(state, cause)
    if state.on_trial not in state.task.mends or not state.may_go_back(WayBack.MEND):
        return None
    kept = tuple(one for one in state.task.mends if one != state.on_trial and not one.is_of_the_cameras)
    return Amendment(WayBack.MEND, task=replace(state.task, mends=kept), then=find_start_values)


def wrong_ties(state: State, explanation: Explanation | None) -> Finding | None:
    if explanation is None or not (offsets := blame.offsets_of_photos(explanation)).any():
        return None
    if not blame.marks_object(standing := _as_it_stands(state), offsets):
        return None
    return blame.wrongly_tied(_asked(state, partial(own_shape, state)) or standing, offsets)


def _splitting(state: State, suspects: np.ndarray | None = None, heights_jump: bool = False) -> Amendment | None:
    def question() -> Cause | None:
        block = fitted_alone(state, free_network(state)).block
        marked = np.zeros(len(block.photos), bool) if suspects is None else suspects
        cause = another_lens(block, fit := partial(fitted_alone, state), marked)
        if cause is None and heights_jump and marked.any():
            return zoom_or_offset(block, fit, marked, _as_it_stands(state), state.problem.flying_height)
        return cause

    state.lenses_are_checked = True
    return _amended(state, _asked(state, question))


def _by_the_images_alone(state: State) -> Amendment | None:
    """So that a run which has found no fit still has something to show: the block's own shape, on tables that are
    loosened by as much as they misfit it.
    """
    if state.problem.selection.free_network or not (
        state.workspace.options.mends and state.may_go_back(WayBack.OWN_SHAPE)
    ):
        return None
    if (shape := _asked(state, partial(own_shape, state))) is None:
        return None
    tables = [table for name, table in tables_of(shape).items() if name in (CONTROL, NAVIGATION)]
    placing = min((one for one in tables if one.places_it), key=lambda one: one.misfit() / one.size, default=None)
    misfits = {} if placing is None else {one.name: one.misfit(placing.fit.similarity) for one in tables}
    if not any(misfits[one.name] > one.tolerance for one in tables if misfits):
        return None
    listing = " and ".join(f"the {name} misses it by {shape.length(misfit)}" for name, misfit in misfits.items())
    statement = (
        f"No fit was found with the tables as they are stated. The tie points alone give a shape, and {listing}."
    )
    finding = Finding(Code.NO_CONVERGENCE, Severity.FAILURE, statement, "Look at each table's residuals in the report.")
    least = {name: misfit / shape.frame.metres_per_unit[0] for name, misfit in misfits.items()}
    mend = Mend(edits.OWN_SHAPE, "The tables contradict the tie points.", edit=least)
    task = replace(state.task.saying(finding), mends=(*state.task.mends, mend))
    return Amendment(WayBack.OWN_SHAPE, task=task, then=starting.find_start_values)
