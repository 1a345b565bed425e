"""The stages that deal with photos which are bent, loose or unsupported, so that a part never stops the whole."""

from dataclasses import replace

import numpy as np

from bundle.causes import datum, parts, support
from bundle.model import initial
from bundle.model.losses import robust_sigma
from bundle.molnar import robust
from bundle.run import starting
from bundle.run.state import Stage, State, WayBack
from bundle.wording import Failure, Note

_MANY_SUSPECTS = 0.2  # of the photos: with more in doubt, the robust fit has not found the block's shape


def check_photos(state: State) -> Stage:
    """After the robust stage: orient again the photos that disagree with their neighbours, or else all."""
    problem = state.problem
    with state.journal.phase("iterate"):
        problem.evaluate()
        suspects, typical = support.suspect_photos(problem), robust_sigma(problem.now.sample)
    misfit = typical / robust.sigmas_in_a_radian(problem)
    widespread = len(suspects) > _MANY_SUSPECTS * len(problem.selection.photos)
    if (robust.rays_miss(problem) or widespread) and state.had_start_values and state.may_go_back(WayBack.ALL_ANEW):
        return _begin_from_the_tie_points(state)
    if len(suspects) and state.may_go_back(WayBack.BENT_PHOTOS) and not np.isin(suspects, state.reoriented).all():
        state.reoriented = np.union1d(state.reoriented, suspects)
        stage = state.go_back(WayBack.BENT_PHOTOS, keep_values=True)
        with state.journal.phase("start values", "Orienting some photos again"):
            starting.reorient(state, suspects, misfit)
        return stage
    return set_aside(state, {support.OUTVOTED: support.outvoted_photos(problem)}) or Stage.CONFLICT


def _begin_from_the_tie_points(state: State) -> Stage:
    note = Note("The start values did not lead to a fit, so new ones were found from the tie points.")
    stage, photos = state.go_back(WayBack.ALL_ANEW, note), state.started.photos
    bare = replace(photos, rotation=np.full_like(photos.rotation, np.nan))
    navigation = replace(state.started.navigation, attitude=np.full_like(state.started.navigation.attitude, np.nan))
    state.local = replace(
        state.started, photos=bare, navigation=navigation, points=replace(state.started.points, position=None)
    )
    state.local = replace(state.local, rigs=initial.localise(state.block, state.frame).rigs)
    with state.journal.phase("start values", "Finding start values"):
        starting.orient(state)
    del state.journal.said[state.lasting_warnings :]
    found = state.local.photos
    lacking = np.isnan(found.rotation[:, 0, 0])
    found.position[lacking], found.rotation[lacking] = photos.position[lacking], photos.rotation[lacking]
    state.local = replace(state.local, navigation=state.started.navigation)
    return stage


def set_aside(state: State, photos: dict[str, np.ndarray]) -> Stage | None:
    """Plan again without the block's photos that are listed for each reason, if there are any, and not too many."""
    every = np.unique(np.concatenate(list(photos.values())))
    if len(every) == 0 or parts.is_most(state.problem.selection, every) or not state.may_go_back(WayBack.LOOSE_PHOTOS):
        return None
    return state.go_back(WayBack.LOOSE_PHOTOS, keep_values=True, left_out=state.amendments.leaving_out(photos))


def set_aside_the_unsupported(state: State) -> Stage | None:
    """After an inversion."""
    problem, tests = state.problem, state.tests
    assert tests is not None
    if not state.options.eliminates:
        return None
    photos = {support.HARDLY_DETERMINED: support.hardly_determined_photos(problem, tests)}
    return set_aside(state, photos | {support.UNCHECKED: support.unchecked_photos(problem, tests, state.options.limit)})


def leave_out_the_undetermined(state: State) -> Stage:
    """All photos that a singular factor lets move go together. If that is most of them, the block is refused; or,
    where removals have brought it about, nothing is removed.
    """
    problem = state.problem
    loose = datum.loose_slots(problem)
    if stage := set_aside(state, {parts.LOOSE: parts.loose_photos(problem, loose)}):
        return stage
    if state.options.eliminates and state.iterations:
        return keep_all(state, "What is left without the suspects does not hold together.")
    raise datum.undetermined(problem, loose)


def keep_all(state: State, reason: str) -> Stage:
    warning = f"{reason} So nothing was removed, and the suspects are reported: the result is not to be trusted."
    return state.go_back(WayBack.KEEP_ALL, Failure(warning), keep_all=True)
