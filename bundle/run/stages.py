"""The stages of a run. Each works on the state, and returns the stage that comes next.

    SCREEN → START_VALUES → PLAN → FIRST → [ROBUST → CONSENSUS → CONFLICT] → REVIEW → TEST → DONE
                             ↑ ↓                                                      ↑  ↓
                            REPAIR                                                  READJUST

A singular factor leads from any stage to UNDETERMINED. Whatever changes the unknowns leads by `State.go_back` to PLAN
again: `recovery` has the stages that orient photos again or set them aside, and `mending` those that change the model.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy import to_block_system
from blocks.reading import Assumption
from blocks.validate import validate
from bundle.causes import datum, faults, focal_length, parts, shutter, weaknesses
from bundle.causes.explanation import Evidence
from bundle.causes.mends import mended
from bundle.causes.systematic import check_mounting, find_systematic, outvoted_control, refusal
from bundle.factor import rank
from bundle.model import initial
from bundle.model.losses import LOSS_NAMED, TAIL
from bundle.model.observations.catalogue import claims_of
from bundle.model.rigs import once_for_each_station
from bundle.model.unknowns.velocity import Velocities
from bundle.molnar import robust
from bundle.molnar.elimination import TestedBlock
from bundle.molnar.snooping import Snoop, snoop
from bundle.precision import assumed, noise
from bundle.precision.allowance import allow_for_the_weights
from bundle.precision.components import reweight_groups, variance_components
from bundle.precision.swerves import with_swerves
from bundle.run import mending, preparation, recovery, starting
from bundle.run.state import Amendments, Stage, State, WayBack
from bundle.solve.block import PRECISE, ROUGH
from bundle.solve.minimiser import Ending, Step
from bundle.wording import Doubt, Note

_MISSING_SHARE = 0.4  # of a photo's rays: with more that miss their points, its start values are in doubt
_RETURN_WITHIN = 5  # times sigma0: a point that was set aside comes back if its rays meet so closely
_LENIENCY = 2.0  # times the critical value: 8 robust sigmas, which one residual in 1,000 passes at 4 degrees of freedom
_SLIGHT_TAIL = 8  # degrees of freedom, which the smear of blunders can mimic until they are out
_MOST_LESSONS = 3  # how often the noise is learned anew from the residuals that the last weights have left
_FITTING_CONTROL = 5e-4  # radians: how closely sound control meets its rays after a robust fit


def screen(state: State) -> Stage:
    """Check the input, and bring it into its Cartesian frame."""
    with state.journal.phase("screen", "Screening"):
        validate(state.given)
        block, on_navigation = once_for_each_station(to_block_system(state.given))
        state.block = block
        _check_datum_points(block, state.options.datum_points)
        state.journal.say(*(Note(one) if isinstance(one, Assumption) else one for one in block.notes))
        state.journal.say(*on_navigation, *weaknesses.odd_cameras(block))
        state.frame = initial.choose_frame(block)
        state.local = initial.localise(block, state.frame)
    return Stage.START_VALUES


def _check_datum_points(block: Block, names: Iterable[str] | None) -> None:
    if names is None:
        return
    if any(claim.on_the_map for claim in claims_of(block)):
        raise InputError(
            "datum points are for a free network, and this block has control or navigation; leave them out"
        )
    names = list(names)
    if (missing := block.points.names.find(names) < 0).any():
        raise InputError(f"the block has no point {names[missing.argmax()]}; check the datum points")


def find_start_values(state: State) -> Stage:
    given = state.local.photos.rotation
    with state.journal.phase("start values", "Finding start values"):
        if len(state.block.control) or len(state.block.navigation):
            starting.georeference(state)
        state.had_start_values = bool(initial.started(state.local).any())
        if state.block.rigs or not initial.started(state.local).all():
            starting.orient(state)
    state.started, state.on_the_map = state.local, (state.local.photos.rotation == given).all(axis=(1, 2))
    state.lasting_warnings = len(state.journal.said)
    return Stage.PLAN


def screened(state: State) -> preparation.Screened:
    """What takes part in the task as it has been amended, with the warnings on that."""
    amendments, journal = state.amendments, state.journal
    block = mended(focal_length.restrained(state.block, amendments.restrained_cameras), amendments.mends)
    local = mended(state.local, amendments.mends)
    datum.refuse_unmarked_control(block)
    journal.say(*amendments.warnings, *(mend.made() for mend in amendments.mends))
    with journal.phase("screen", "Sorting the measurements"):
        chosen = preparation.screen(block, local, state.frame, amendments.left_out, state.workspace, journal)
        faults.refuse_mistaken_control(chosen.survey, chosen.values)
        parts.refuse_a_remnant(chosen.survey)
        if not chosen.survey.setting.selection.free_network:
            found = parts.judge_parts(chosen.survey, chosen.values, state.on_the_map)
            if len(found.aside):  # each time there are fewer photos, so this ends
                state.amendments = replace(amendments, left_out=amendments.leaving_out({parts.NO_DATUM: found.aside}))
                return screened(state)
            if len(found.held):
                chosen = preparation.holding(chosen, found.held, state.started)
            journal.say(*found.sentences)
        else:
            journal.say(*datum.weak_tilt(chosen.survey, chosen.values))
        journal.say(*weaknesses.describe_selection(chosen.survey), *datum.describe_parts(chosen.survey))
    return chosen


def plan(state: State) -> Stage:
    """Choose what takes part, order it, lay it out and intersect its points."""
    if (progress := state.checkpoint_to_resume()) is not None:
        state.amendments = Amendments.of(progress)
    problem, misses = preparation.build(screened(state), state.workspace, state.journal)
    problem.sampling = state.options.statistics or state.options.loss != "squares"
    state.begin(problem)
    doubtful = (misses > _MISSING_SHARE * problem.selection.measurements) & (misses > 2)
    if doubtful.any() and not state.ways_back[WayBack.START_VALUES]:
        return Stage.REPAIR
    return _enter(state)


def _enter(state: State) -> Stage:
    """The stage in which the iteration of a new plan begins."""
    if (progress := state.checkpoint_to_resume()) is not None:
        return state.restore(progress)
    state.resuming = False
    if (mend := check_mounting(state.problem)) is not None:
        if not state.options.mends:
            raise refusal(mend.advised(state.block))
        return mending.mend(state, [mend])
    return Stage.FIRST


def repair_start_values(state: State) -> Stage:
    """For start values that contradict the tie points."""
    before, journal = state.local, state.journal
    about_the_plan = journal.said[state.lasting_warnings :]
    with journal.phase("start values", "Checking the start values"):
        # Cameras that all look up are angles in another convention, which a mirrored image would also explain.
        if not np.nanmedian(before.photos.rotation[:, 2, 2]) < -0.5:
            faults.refuse_mirrored_images(before)
        starting.repair(state)
    if state.local is before:
        state.ways_back[WayBack.START_VALUES] += 1  # they are not checked again
        return _enter(state)
    journal.said[:] = [warning for warning in journal.said if warning not in about_the_plan]
    state.lasting_warnings = len(journal.said)
    state.started = state.local
    state.on_the_map &= False
    state.had_start_values = False
    return state.go_back(WayBack.START_VALUES)


def _follow(state: State, steps: Iterable[Step], until: Callable[[], bool] = lambda: False) -> Stage | None:
    """Note each step. Returns the stage that comes next, if something on the way decides that."""
    with state.journal.phase("iterate", f"Iteration {len(state.history) + 1}"):
        for step in steps:
            state.note(step)
            if stage := mending.restrain(state, state.watch.drifting()):
                return stage
            if state.minimiser.ending is None and until():
                break
            state.journal.doing(f"Iteration {len(state.history) + 1}")
    state.ending = state.minimiser.ending
    return Stage.UNDETERMINED if state.ending is Ending.SINGULAR else None


def _evaluate(state: State) -> None:
    with state.journal.phase("iterate", "Linearising"):
        state.problem.evaluate()


def _converge(state: State, until: Callable[[], bool] = lambda: False) -> Stage | None:
    state.objective.share = PRECISE
    return _follow(state, state.minimiser.iterations(state.options.max_iterations), until)


def iterate_plainly(state: State) -> Stage:
    """Plain least squares, for as long as no gross error shows."""
    problem, options = state.problem, state.options
    _evaluate(state)

    def shows_gross_errors() -> bool:
        return options.eliminates and robust.is_needed(problem, state.iterations)

    if options.loss != "squares" or shows_gross_errors() or state.is_known_to_bend:
        return Stage.ROBUST
    if (elsewhere := _converge(state, shows_gross_errors)) is not None:
        return elsewhere
    sound = not options.eliminates or (state.converged and not robust.is_needed(problem, None))
    if not sound and robust.is_bent(problem) and state.may_go_back(WayBack.BENT_BLOCK):
        return state.go_back(WayBack.BENT_BLOCK)  # the start values are nearer to the truth than these
    return Stage.REVIEW if sound else Stage.ROBUST


def iterate_robustly(state: State) -> Stage:
    """With the user's robust loss; or with Cauchy's, to remove the gross errors."""
    problem, options = state.problem, state.options
    state.objective.share = ROUGH
    _evaluate(state)
    if options.eliminates:
        steps = robust.fit_in_spite_of_gross_errors(problem, state.minimiser, options.max_iterations)
    else:
        steps = robust.reweight(problem, state.minimiser, LOSS_NAMED[options.loss], options.max_iterations)
    if (elsewhere := _follow(state, steps)) is not None:
        return elsewhere
    if options.eliminates:
        if not robust.rays_miss(problem):  # nothing can be told from a shape that has not been found
            faults.refuse_mistaken_control(problem.survey, problem.values, tolerance=_FITTING_CONTROL)
        with state.journal.phase("iterate"):
            robust.remove_gross_errors(problem)
    state.ending = None
    state.objective.begin_anew()
    return Stage.CONSENSUS if options.eliminates else Stage.REVIEW


def _refresh_velocities(state: State) -> bool:
    """Those that come from the neighbours, now that these are adjusted. Returns whether there are such."""
    problem = state.problem
    if (steady := problem.unknowns[Velocities].refreshed(problem.values)) is not None:
        problem.values = steady
        _evaluate(state)
        state.objective.factor()
        if state.objective.usable:
            problem.values = with_swerves(problem)
    return steady is not None


def review_points(state: State) -> Stage:
    """Start values may have hidden a point's lack of base, or have made a sound point look as if it had none."""
    problem = state.problem
    if state.ending is None:  # there is a way to go yet
        _evaluate(state)
        if (elsewhere := _converge(state)) is not None:
            return elsewhere
    with state.journal.phase("iterate"):
        changed, _ = problem.settle(True, _RETURN_WITHIN * max(np.sqrt(problem.now.variance), 1.0))
    if not state.options.keeps_the_model:
        changed += assumed.estimate_for_the_images(problem)
    if _refresh_velocities(state) or changed:
        _evaluate(state)
        if (elsewhere := _converge(state)) is not None:
            return elsewhere
    if state.options.learns_the_noise and (elsewhere := _learn_the_noise(state)) is not None:
        return elsewhere
    if state.objective.usable and (sentence := rank.trouble(problem.system, problem.now.equations)):
        state.journal.say(sentence)
    return Stage.TEST


def _learn_the_noise(state: State) -> Stage | None:
    for _ in range(_MOST_LESSONS):
        with state.journal.phase("tests", "Learning the noise"):
            if not (state.converged and noise.learn(state.problem)):
                break
        _evaluate(state)
        if (elsewhere := _converge(state)) is not None:
            return elsewhere
    return None


def test(state: State) -> Stage:
    """Factor at the solution, invert, and run one round of the tests."""
    problem, options, journal = state.problem, state.options, state.journal
    if not options.statistics:
        return _finish(state)
    state.objective.factor()
    if not state.objective.usable:
        return Stage.UNDETERMINED
    with journal.phase("statistics", "Inverting"):
        state.tests = tests = snoop(problem, options.limit, _leniency(state))
        allow_for_the_weights(problem)
    with journal.phase("tests", f"Testing, round {state.elimination.rounds + 1}"):
        return _amend_the_task(state, tests) or _test_for_blunders(state, tests)


def _leniency(state: State) -> float:
    """Under a heavy tail, only a gross error is a blunder. Whatever lies near that limit weighs next to nothing, so
    the limit rises with each round, and no round is spent on what wavers about it.
    """
    return _LENIENCY * (1 + state.elimination.rounds) if state.problem.weights.loss == TAIL else 1.0


def _amend_the_task(state: State, tests: Snoop) -> Stage | None:
    """What an inversion may show to be undetermined, or nearly so."""
    weak = focal_length.weakly_held(state.problem, tests)
    return recovery.set_aside_the_unsupported(state) or mending.restrain(state, weak)


def _test_for_blunders(state: State, tests: Snoop) -> Stage:
    """A systematic error that is beyond doubt is mended first. One that blunders might account for waits for them to
    go, and is allowed for in their tests meanwhile.
    """
    problem, options = state.problem, state.options
    evidence = Evidence(problem, tests.precision, tests.sigma0, options.limit)
    found = state.unmended or find_systematic(evidence)
    if state.elimination.rounds == 0 and state.unmended is None:
        found = shutter.find_in_the_cameras(evidence, found) or found
    if found is not None and found.decisive and (stage := mending.unbend(state) or mending.act_on(state, found)):
        return stage
    if found is not None and found.overwhelming:
        untested = "While that distorts the block, nothing is tested for blunders."
        return _finish(state, *mending.named(state, found), untested)
    subject = TestedBlock(problem, tests, options.limit, None if found is None else found.score)
    changed = state.elimination.run_round(subject, remove=options.eliminates and state.converged)
    if (outvoted := outvoted_control(problem)) is not None:
        return recovery.keep_all(state, outvoted)
    if _reweight(state, tests, after_removals=changed) or changed:
        return Stage.READJUST
    if found is not None and (stage := mending.act_on(state, found)):
        return stage
    unmended = shutter.advice_on_the_cameras(evidence) if found is None else mending.named(state, found)
    return _finish(state, *unmended, *state.elimination.warnings())


def _reweight(state: State, tests: Snoop, after_removals: bool) -> bool:
    """Scale the sigmas of the groups that state none, or of all if that is asked for. By itself it is a round."""
    problem, options = state.problem, state.options
    estimates = bool(problem.block.assumed) and not options.keeps_the_model
    if not (options.reweight or estimates) or not state.converged or state.elimination.exhausted:
        return False
    components = variance_components(problem, tests.precision, tests.image_redundancy)
    if after_removals:
        return estimates and assumed.estimate(problem, components, tests.standardised)
    changed = reweight_groups(problem, components) if options.reweight else assumed.estimate(problem, components)
    state.elimination.rounds += changed
    return changed


def _finish(state: State, *warnings: str) -> Stage:
    state.journal.say(*warnings)
    if state.ending is Ending.FLAT_VALLEY:
        state.journal.say(Doubt("The iteration ended in a flat valley, where some unknowns are hardly determined."))
    return Stage.DONE


def readjust(state: State) -> Stage:
    """After a round has changed what is in use, or its weights."""
    with state.journal.phase("iterate"):
        state.problem.settle(intersect=False)
    _evaluate(state)
    state.save()
    if (elsewhere := _converge(state)) is not None:
        return elsewhere
    # What has just gone may have mimicked a slight tail, or have strained the block so that none could be seen.
    in_doubt = state.options.learns_the_noise and state.problem.weights.noise.degrees >= _SLIGHT_TAIL
    return (_learn_the_noise(state) if in_doubt else None) or Stage.TEST


STAGES: dict[Stage, Callable[[State], Stage]] = {
    Stage.SCREEN: screen,
    Stage.START_VALUES: find_start_values,
    Stage.PLAN: plan,
    Stage.REPAIR: repair_start_values,
    Stage.FIRST: iterate_plainly,
    Stage.ROBUST: iterate_robustly,
    Stage.CONSENSUS: recovery.check_photos,
    Stage.CONFLICT: mending.examine_conflict,
    Stage.REVIEW: review_points,
    Stage.TEST: test,
    Stage.READJUST: readjust,
    Stage.UNDETERMINED: recovery.leave_out_the_undetermined,
}


def advance(state: State, until: Iterable[Stage] = ()) -> None:
    """Run stage after stage, until the run is done or one of these would come next."""
    ends = {Stage.DONE, *until}
    while state.stage not in ends:
        state.stage = STAGES[state.stage](state)
        state.foretell()
