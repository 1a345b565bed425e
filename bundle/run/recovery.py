"""The amendments for photos that are bent, loose or unsupported, so that a part never stops the whole."""

from dataclasses import replace
from functools import partial

import numpy as np

from bundle.causes import datum, parts, support
from bundle.findings import Code, Finding, Severity
from bundle.molnar import robust
from bundle.molnar.snooping import Snoop
from bundle.run import starting
from bundle.run.state import Amendment, State
from bundle.run.task import WayBack

_MANY_SUSPECTS = 0.2  # of the photos: with more in doubt, the robust fit has not found the block's shape


def check_photos(state: State) -> Amendment | None:
    """After the robust fit: orient again the photos that disagree with their neighbours, or else all."""
    problem, task, suspects = state.problem, state.task, support.suspect_photos(state.problem)
    widespread = len(suspects) > _MANY_SUSPECTS * len(problem.selection.photos)
    if (robust.rays_miss(problem) or widespread) and state.had_start_values and state.may_go_back(WayBack.ALL_ANEW):
        statement = "The start values did not lead to a fit, so new ones were found from the tie points."
        task = task.saying(Finding(Code.START_VALUES, Severity.NOTE, statement))
        return Amendment(WayBack.ALL_ANEW, task=task, then=starting.begin_from_the_tie_points)
    if state.may_go_back(WayBack.BENT_PHOTOS) and not np.isin(suspects, task.reoriented).all():
        task = replace(task, reoriented=(*task.reoriented, *suspects.tolist()))
        misfit = robust.typical(problem) / robust.sigmas_in_a_radian(problem)
        then = partial(starting.reorient, photos=suspects, misfit=misfit)
        return Amendment(WayBack.BENT_PHOTOS, task=task, keeps_values=True, then=then)
    return _set_aside(state, {support.OUTVOTED: support.outvoted_photos(problem)})


def _set_aside(state: State, photos: dict[str, np.ndarray]) -> Amendment | None:
    """Plan again without the block's photos that are listed for each reason, if there are any, and not too many."""
    every = np.unique(np.concatenate(list(photos.values())))
    if len(every) == 0 or parts.is_most(state.problem.selection, every) or not state.may_go_back(WayBack.LOOSE_PHOTOS):
        return None
    return Amendment(WayBack.LOOSE_PHOTOS, task=state.task.leaving_out(photos), keeps_values=True)


def set_aside_the_unsupported(state: State, tests: Snoop) -> Amendment | None:
    if not state.options.eliminates:
        return None
    weak = support.hardly_determined_photos(state.problem, tests)
    unchecked = support.unchecked_photos(state.problem, tests, state.options.limit)
    return _set_aside(state, {support.HARDLY_DETERMINED: weak, support.UNCHECKED: unchecked})


def leave_out_the_undetermined(state: State) -> Amendment:
    """All photos that a singular factor lets move go together. If that is most of them, the block is refused; or,
    where removals have brought it about, nothing is removed.
    """
    problem = state.problem
    loose = datum.loose_slots(problem)
    if amendment := _set_aside(state, {parts.LOOSE: parts.loose_photos(problem, loose)}):
        return amendment
    if state.options.eliminates and state.iterations:
        return keep_all(state, "What is left without the suspects does not hold together.")
    raise datum.undetermined(problem, loose)


def keep_all(state: State, reason: str) -> Amendment:
    statement = f"{reason} So nothing was removed, and the suspects are reported: the result is not to be trusted."
    task = state.task.saying(Finding(Code.NOTHING_REMOVED, Severity.FAILURE, statement))
    return Amendment(WayBack.KEEP_ALL, task=replace(task, keep_all=True))
