"""From a block to its one factor: a flown block is adjusted, and a planned one only linearised at its true values."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.reading import Reading
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses.explanation import Explanation, explain
from bundle.model.observations.control import ControlPoints
from bundle.noise.scale import LEAST_SCALE
from bundle.planning.cofactors import Cofactors
from bundle.planning.doubt import Doubt
from bundle.planning.forecast import Subject
from bundle.precision.inversion import Precision, invert
from bundle.run import inquest, planning
from bundle.run.inspection import if_singular
from bundle.run.loop import to_the_end
from bundle.run.state import State
from bundle.run.workspace import Workspace
from bundle.wording import figure

Pair = tuple[float, float]


@contextmanager
def factored(
    block: Block, is_flown: bool, sigma: Pair | None, workspace: Workspace, journal: Journal
) -> Iterator[Subject]:
    """`sigma` is that of new control, in metres. A flown block has the sigmas that its adjustment learns, unless that
    is to keep the model. Any other has those that it states.
    """
    workspace.admit(block)
    state = State(block, workspace, journal, awaits_control=True)
    if not is_flown:
        yield _of_error_free(state, sigma, is_flown)
        return
    with to_the_end(state) as result:
        if result.verdict == "failed":
            raise AdjustmentError(f"the block failed, so nothing can be planned. {' '.join(result.reasons)}")
        if state.options.keeps_the_model or result.sigma0 > LEAST_SCALE:
            yield _of_adjusted(state, 1.0 if state.options.keeps_the_model else result.sigma0**2, sigma)
            return
        statement = "The measurements show no noise, so the plan takes the sigmas as they are stated."
        journal.say(Finding(Code.SIGMAS, Severity.NOTE, statement))
        adjusted = replace(block, cameras=result.block.cameras, photos=result.block.photos)
        workspace.store.clear()
        yield _of_error_free(State(adjusted, workspace, journal, awaits_control=True), sigma, is_flown)


def _of_error_free(state: State, sigma: Pair | None, is_flown: bool) -> Subject:
    inquest.begin_unquestioned(state)
    while amendment := planning.plan(state) or if_singular(state):
        state.amend(amendment)
    with state.journal.phase("statistics", "Inverting"):
        precision, explanation, none = invert(state.problem)[0], None, np.zeros(len(state.problem.survey))
        if not state.options.keeps_the_model:
            explanation = explain(state.problem, none, none, 1.0, {}, awaits_control=True)
        return _subject(state, precision, 1.0, explanation, sigma, is_flown)


def _of_adjusted(state: State, variance: float, sigma: Pair | None) -> Subject:
    assert state.examination is not None
    problem, tests, explanation = state.problem, state.examination.tests, state.examination.explanation
    with state.journal.phase("statistics", "Weighing the effects"):
        is_controlled = np.isfinite(problem.retained.surveyed).any(axis=0).all()
        if state.options.keeps_the_model or explanation is None:
            explanation = None
        elif len(problem.block.navigation) and not is_controlled:  # the run has left out what only control can show
            sizes, v = np.abs(tests.standardised) / np.sqrt(explanation.variance), tests.v * (tests.shares > 0)
            explanation = explain(problem, sizes, v, explanation.variance, state.likeliest, awaits_control=True)
        return _subject(state, tests.precision, variance, explanation, sigma, is_flown=True)


def _subject(
    state: State,
    precision: Precision,
    variance: float,
    explanation: Explanation | None,
    sigma: Pair | None,
    is_flown: bool,
) -> Subject:
    problem, moves, doubt = state.problem, None, None
    if explanation is not None:
        weighted = np.count_nonzero(problem.survey.mask(ControlPoints) & problem.now.survey.in_use)
        doubt = Doubt(explanation, int(weighted), bool(np.isfinite(problem.retained.surveyed).any()))
        moves = explanation.beside.moves(np.eye(len(explanation.applied)))
    return Subject(Cofactors(problem, precision, variance, moves), doubt, _of_new_control(state, sigma), is_flown)


def _of_new_control(state: State, given: Pair | None) -> np.ndarray:
    """(3,) in the block's units. Unless the user says otherwise, new control is as good as the block's own."""
    metres, control = state.frame.metres_per_unit, state.block.control
    plan, height = given or Reading().sigma_control
    sigma = np.array([plan, plan, height]) / metres
    if given is None:
        stated = np.where(np.isfinite(control.position) & ~control.check[:, None], control.sigma, np.nan)
        known = np.isfinite(stated).any(axis=0)
        sigma[known] = np.nanmedian(stated[:, known], axis=0)
        statement = f"New control was taken to have the sigmas {', '.join(map(figure, sigma))} in X, Y and Z."
        state.journal.say(Finding(Code.SIGMAS, Severity.NOTE, statement, "Choose others with --sigma-control."))
    return sigma
