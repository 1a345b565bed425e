"""The stages that change the stated model: mends of the navigation and the cameras, and priors for focal lengths."""

from collections.abc import Sequence
from dataclasses import replace

from bundle import start
from bundle.causes import focal_length, shutter
from bundle.causes.explanation import Evidence
from bundle.causes.mends import Mend, mended
from bundle.causes.systematic import Systematic, find_systematic, refusal
from bundle.model.losses import robust_sigma
from bundle.model.marks import Marks
from bundle.molnar import robust
from bundle.precision.inversion import invert
from bundle.run.state import Stage, State, WayBack
from bundle.wording import Doubt, Failure


def examine_conflict(state: State) -> Stage:
    """The robust stage has left the block in the shape of its images. If the survey misfits that shape, the equations
    here are the ones to explain it with: least squares would bend the block out of the reach of the linear theory.
    """
    problem, marks = state.problem, state.problem.weights.marks
    if not robust.survey_is_in_conflict(problem):
        return Stage.REVIEW
    with state.journal.phase("tests", "Comparing control and navigation"):
        problem.weights.marks = Marks.blank(len(problem.survey))
        problem.evaluate()
        state.objective.factor()
        found, slid = None, []
        if state.objective.usable:
            sigma0 = robust_sigma(problem.now.sample)
            evidence = Evidence(problem, invert(problem)[0], sigma0, state.options.limit)
            found = find_systematic(evidence)
            found = shutter.find_in_the_cameras(evidence, found) or found
            slid = focal_length.pulled_back(problem, evidence.step)
    if stage := restrain(state, slid):  # the shape that they gave is false, and so is whatever it shows
        return stage
    if found is None or not found.decisive:
        problem.weights.marks = marks
        return Stage.REVIEW
    state.unmended = found if found.overwhelming else None
    if not found.overwhelming:
        problem.weights.marks = marks
    return act_on(state, found) or Stage.REVIEW


def unbend(state: State) -> Stage | None:
    """Where a focal length has taken up part of an error, the linear theory misjudges that error. The run then begins
    again with the robust stage, which keeps the block's shape.
    """
    untried = state.options.eliminates and not state.amendments.mends and state.may_go_back(WayBack.BENT_BLOCK)
    return state.go_back(WayBack.BENT_BLOCK) if untried and focal_length.has_moved_far(state.problem) else None


def act_on(state: State, found: Systematic) -> Stage | None:
    """Mend it, or stop. Returns None if it is only to be named."""
    if not state.options.mends:
        return None
    if found.ambiguity is not None:
        raise refusal(found.ambiguity)
    if found.possible and state.may_go_back(WayBack.MEND):
        return mend(state, found.mends)
    if found.overwhelming:
        raise refusal(" ".join(named(state, found)))
    return None


def mend(state: State, mends: Sequence[Mend]) -> Stage:
    leaves_it_out = any(one.leaves_out_the_navigation for one in mends)
    earlier = () if leaves_it_out else state.amendments.mends
    stage = state.go_back(WayBack.MEND, keep_values=True, mends=(*earlier, *mends))
    if leaves_it_out:  # the block may still stand on what is left out
        local = mended(state.local, mends)
        state.local = replace(state.local, photos=start.georeference(local)[0].photos)
    return stage


def named(state: State, found: Systematic) -> list[str]:
    """The warnings on what has not been mended."""
    if found.ambiguity is not None:
        sentences = [found.ambiguity]
    elif found.possible:
        sentences = [one.advised(state.block) for one in found.mends]
    else:
        lacking = (
            "The control alone does not hold the block, so that cannot be mended; correct the input, or add control."
        )
        sentences = [" ".join([*(one.reason for one in found.mends), lacking])]
    return list(map(Failure if found.overwhelming else Doubt, sentences))


def restrain(state: State, cameras: Sequence[int]) -> Stage | None:
    """Give these cameras' focal lengths a prior, unless the model is to stay as it is stated."""
    if not cameras or state.options.keeps_the_model:
        return None
    restrained = (*state.amendments.restrained_cameras, *cameras)
    note = focal_length.prior_note(state.block, cameras)
    return state.go_back(WayBack.FOCAL_LENGTH, note, restrained_cameras=restrained)
