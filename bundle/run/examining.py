"""Examining a fit: its effects, its noise and its blunders, all from one factor and one inversion.

While the effects or the sigmas are still far from what the block shows, only those are amended. After that, blunders go
in the same pass.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bundle.causes import placings, support
from bundle.errors import refusal
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses import judgement
from bundle.hypotheses.descriptions import freed, is_beyond_doubt, mends_of
from bundle.hypotheses.effects import Effect, Name
from bundle.hypotheses.explanation import Explanation, Held, explain
from bundle.hypotheses.mends import SITE, Mend
from bundle.hypotheses.priors import rest_of_a_lens
from bundle.hypotheses.series import Series
from bundle.model.losses import TAIL
from bundle.model.observations.attitude import Attitudes
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.weights import Weights
from bundle.molnar.elimination import TestedBlock
from bundle.molnar.snooping import Snoop, snoop
from bundle.noise.allowance import allow_for_the_weights
from bundle.noise.components import variance_components
from bundle.noise.model import Sigmas, SurveyResiduals
from bundle.run import fitting, inquest, recovery, starting
from bundle.run.options import Options
from bundle.run.state import Amendment, Examination, State
from bundle.run.task import WayBack

_MOVES = 1.0  # standard deviations: a correction that moves no result by more is left to the doubt
_LITTLE, _MUCH = 1e-3, 0.1  # of the cost, by which a correction changes the residuals
_FAR_OFF = 1.5  # a factor on a sigma: with weights that are so wrong, no blunder is judged
_WORTH_A_LOOK = 1.0  # sigmas of the survey's misfit. It only saves time: whether there is a fault, the pool decides


class Weighed(NamedTuple):
    tests: Snoop
    sigmas: Sigmas
    explanation: Explanation | None
    """None while the sigmas are far too small; and where the model stays as it is stated, and nothing refutes it."""
    is_smeared: bool
    """Whether the rays' squares are mostly those of blunders, which then spread into the survey's residuals."""


def weigh(problem: Problem, options: Options, earlier: Held, mends: Iterable[Mend] = ()) -> Weighed:
    """The factor must be that of the current equations, which need not have converged."""
    stated, weights = snoop(problem, options.limit), problem.weights
    allow_for_the_weights(problem)
    mean_square = problem.now.image_squares / max(stated.image_redundancy, 1.0)
    scale = np.sqrt(mean_square) if weights.loss == TAIL else stated.sigma0
    # Blunders that are still in the rays would pass for effects, so their squares count as noise here.
    variance = max(mean_square, scale**2, weights.noise.unit**2)
    smear = np.sqrt(variance) / max(scale, weights.noise.unit)
    tests, v, explanation = stated, stated.v * (stated.shares > 0), None
    misfit = (v @ v / variance - stated.shares.sum()) / np.sqrt(2 * stated.shares.sum() or 1.0)  # in its own sigmas
    flown = [series for kind in (Positions, Attitudes) if len((series := Series(problem, kind)).rows)]
    neighbours = np.vstack([np.zeros((0, 2), int), *(one.neighbours for one in flown)])
    rough = Sigmas.of_steps(problem, v / smear, stated.shares, neighbours)
    if rough.weights() is not None:
        return Weighed(replace(stated, limits=rough.limits(stated.sigma0, stated.shares)), rough, None, False)
    sizes = np.abs(stated.standardised) / np.sqrt(variance)
    is_needed = bool(misfit > options.limit or weights.corrections or not options.keeps_the_model)
    if is_needed or misfit > _WORTH_A_LOOK or (sizes > options.limit).any():
        of_a_lens = rest_of_a_lens(max((mend.size for mend in mends), default=0.0))
        found = explain(problem, sizes, v, variance, earlier, of_a_lens=of_a_lens)
        explanation = found if is_needed or mends_of(found) else None
    blamed = np.zeros(len(v), bool)
    if explanation is not None and len(v) and (explanation.held or weights.corrections):
        moves = explanation.for_the_tests()
        v, tests = (
            stated.v - moves.take(slice(1)).of_survey(slice(len(v)))[:, 0],
            stated.beside(moves.take(slice(1, None))),
        )
        blamed[[row for effect in explanation.held for row in effect.rows]] = True
    runs = np.arange(len(v))
    for series in flown:
        runs[series.rows] = series.runs
    sigmas = Sigmas.of_all(problem, scale, SurveyResiduals(v, tests.shares * ~blamed, stated.shares, runs))
    tests = replace(tests, limits=sigmas.limits(tests.sigma0, tests.shares))
    return Weighed(tests, sigmas, explanation, bool(smear > _FAR_OFF))


def examine(state: State) -> Amendment | None:
    problem, options, journal, state.examination = state.problem, state.options, state.journal, None
    if not options.statistics and problem.system.made_by == options.solver:
        return None
    fitting.conclude(state)
    if not state.objective.usable:
        return recovery.leave_out_the_undetermined(state)
    if not options.statistics:
        return None
    with journal.phase("statistics", "Inverting"):
        weighed = weigh(problem, options, state.likeliest, state.task.mends)
        state.likeliest = state.likeliest if weighed.explanation is None else weighed.explanation.likeliest()
    with journal.phase("tests", f"Testing, round {state.elimination.rounds + 1}"):
        unsupported = state.ending is not None and recovery.set_aside_the_unsupported(state, weighed.tests)
        return unsupported or _leave_out_misplaced_positions(state) or _choose(state, weighed)


def _leave_out_misplaced_positions(state: State) -> Amendment | None:
    if not state.options.mends or (mend := placings.misplaced(state.problem, state.options.limit)) is None:
        return None
    if not placings.control_holds_it(state.problem):
        raise refusal(placings.unmendable(mend).text)
    kept = tuple(one for one in state.task.mends if one.is_of_the_cameras)
    task = replace(state.task, mends=(*kept, mend))
    if mend.mend == SITE:
        return Amendment(WayBack.MEND, task=task, then=inquest.find_start_values)
    return Amendment(WayBack.MEND, task=task, keeps_values=True, then=starting.place_anew)


def _choose(state: State, weighed: Weighed) -> Amendment | None:
    problem, options, (tests, _, explanation, is_smeared) = state.problem, state.options, weighed
    unusual = {} if explanation is None else mends_of(explanation)
    correctable = filter(explanation.can_be_corrected, explanation.held) if explanation else ()
    made = [one for one in correctable if (options.mends if one in unusual else not options.keeps_the_model)]
    weights, is_far_off = _amended_weights(state, weighed, made)
    weights = weights if state.may_go_back(WayBack.MODEL) else None
    if state.ending is None or (weights is not None and is_far_off):
        return Amendment(WayBack.MODEL, weights or problem.weights)
    can_free = options.mends and state.may_go_back(WayBack.MEND)
    readouts = [unusual.pop(one) for one in list(unusual) if one.name is Name.READOUT and can_free]
    mends = {one: unusual[one] for one in made if one in unusual and explanation and is_beyond_doubt(explanation, one)}
    if not is_smeared and (amendment := _freeing(state, readouts)):
        return amendment

    findings = _unmade(state, weighed, {effect: mend for effect, mend in unusual.items() if effect not in made})
    if is_far_off and not state.may_go_back(WayBack.MODEL):
        findings.append(Finding(Code.MISFIT, Severity.DOUBT, f"{WayBack.MODEL.refusal.capitalize()}."))
    if any(finding.severity is Severity.FAILURE for finding in findings):
        untested = "While that distorts the block, nothing is tested for blunders."
        findings.append(Finding(Code.NOT_TESTED, Severity.WARNING, untested))
        amendment = None
    else:
        amendment = _test_for_blunders(state, weighed, weights)
    if amendment is None and weights is not None and state.converged:
        amendment = Amendment(WayBack.MODEL, weights)

    of_cameras = {effect: mend for effect, mend in mends.items() if mend.is_of_the_cameras}
    if amendment is None and readouts:
        amendment = _freeing(state, [*readouts, *of_cameras.values()])
    elif of_cameras:
        amendment = _with_the_cameras_freed(state, weighed, made, of_cameras, amendment)
    if amendment is not None:
        return amendment
    state.examination = Examination(tests, explanation, made, mends)
    state.journal.of_the_plan += [*findings, *_of_the_last_pass(state, state.examination)]
    return None


def _with_the_cameras_freed(
    state: State, weighed: Weighed, made: list[Effect], mends: dict[Effect, Mend], amendment: Amendment | None
) -> Amendment | None:
    """The pass's amendment, with parameters that take over from the corrections.

    That cannot be taken back. Wrong control can pass for a wrong lens until it is out, so then it waits for a pass that
    amends nothing else. Tie points that do not smear cannot.
    """
    problem, explanation = state.problem, weighed.explanation
    assert explanation is not None
    may_mislead = (
        weighed.is_smeared or len(problem.retained) or any(one.name is Name.BLUNDER for one in explanation.held)
    )
    must_wait = amendment is not None and (may_mislead or amendment.task is not None)
    if must_wait or (freeing := _freeing(state, list(mends.values()))) is None:
        return amendment
    weights = amendment.weights if amendment and amendment.weights else problem.weights
    left = explanation.corrections(made, {effect: freed(problem, effect, mend) for effect, mend in mends.items()})
    return replace(freeing, weights=replace(weights, corrections=left))


def _freeing(state: State, mends: list[Mend]) -> Amendment | None:
    """Parameters of the cameras."""
    if not (mends and state.options.mends and state.may_go_back(WayBack.MEND)):
        return None
    by_kind = {mend.mend: mend for mend in (*state.task.mends, *mends)}
    return Amendment(WayBack.MEND, task=replace(state.task, mends=tuple(by_kind.values())), keeps_values=True)


def _amended_weights(state: State, weighed: Weighed, made: list[Effect]) -> tuple[Weights | None, bool]:
    """With the sigmas and the corrections that the block shows, unless its own are as good; and whether those are far
    off.
    """
    problem, options, (tests, sigmas, explanation, is_smeared) = state.problem, state.options, weighed
    weights, is_far_off = None, False
    if options.reweight:
        components = variance_components(problem, tests.precision, tests.image_redundancy)
        weights = Sigmas.of_components(problem, components).weights(rescales_the_images=True)
    elif not options.keeps_the_model:
        weights, is_far_off = sigmas.weights(), sigmas.greatest_change > _FAR_OFF and not is_smeared
    if explanation is not None:
        (moves, squares), cost = explanation.change(made), problem.now.cost / explanation.variance
        if weights is not None or moves > _MOVES or squares > max(_LITTLE * cost, 1.0):
            weights = replace(weights or problem.weights, corrections=explanation.corrections(made))
        is_far_off |= squares > _MUCH * cost
    return weights, is_far_off


def _unmade(state: State, weighed: Weighed, mends: dict[Effect, Mend]) -> list[Finding]:
    """The findings on the mends that the options forbid."""
    problem, limit = state.problem, state.options.limit
    if not state.options.mends and (mend := placings.misplaced(problem, limit)) is not None:
        can_be_made = placings.control_holds_it(problem)
        return [mend.advised(state.block, Severity.FAILURE) if can_be_made else placings.unmendable(mend)]
    return (
        []
        if weighed.explanation is None
        else judgement.of_unmade_mends(weighed.explanation, weighed.tests, mends, limit)
    )


def _spared(problem: Problem, weighed: Weighed) -> np.ndarray:
    """A mask of the control that is not to go: a blunder in it must be clearly likelier than every other explanation.

    While the rays' blunders count as noise, the pool may overlook effects, and so it must have seen the blunder itself.
    """
    explanation, control = weighed.explanation, problem.survey.mask(ControlPoints) & ~problem.survey.fixed
    if explanation is None:
        return np.zeros(len(control), bool)
    spared = control & weighed.is_smeared
    for blunder in (one for one in explanation.held if one.name is Name.BLUNDER and control[one.rows].any()):
        spared[blunder.rows] = control[blunder.rows] & explanation.contested(blunder)
    return spared


def _test_for_blunders(state: State, weighed: Weighed, weights: Weights | None) -> Amendment | None:
    problem, options = state.problem, state.options
    subject = TestedBlock(problem, weighed.tests, options.limit, _spared(problem, weighed), state.elimination.rounds)
    if not state.elimination.run_round(subject, remove=options.eliminates and state.converged):
        problem.report(subject.weights.marks)
        return None
    if (outvoted := support.outvoted_control(problem, subject.weights)) is not None:
        cause = inquest.wrong_ties(state, weighed.explanation)
        return recovery.keep_all(state, outvoted if cause is None else cause.text)
    marked = replace(weights or subject.weights, marks=subject.weights.marks, alive=subject.weights.alive)
    return Amendment(WayBack.BLUNDERS, marked)


def _of_the_last_pass(state: State, examination: Examination) -> list[Finding]:
    tests, explanation, made, mends = examination
    findings = [Finding(Code.ROUNDS_EXHAUSTED, Severity.WARNING, one) for one in state.elimination.warnings()]
    findings += [mend.made() for mend in mends.values()]
    if explanation is not None:
        findings += judgement.of_unusual_effects(explanation, [one for one in made if one not in mends])
        findings += judgement.of_rivals(explanation, tests, state.options.limit)
    return findings
