"""Fitting a problem as it is weighted. A new plan goes through the phases once; after that, a fit only converges.

FIRST      plain least squares, for as long as no gross error shows
ROBUST     the annealed fit, if one does or the user asks for a loss
CONSENSUS  what is far out goes on trial, and the photos that have lost too much are oriented again
REVIEW     points and velocities are settled at the adjusted values
"""

import numpy as np

from bundle.model.losses import LOSS_NAMED
from bundle.model.unknowns.velocity import Velocities
from bundle.molnar import robust
from bundle.noise import tail
from bundle.noise.model import Sigmas
from bundle.precision.swerves import with_swerves
from bundle.run import recovery
from bundle.run.state import Amendment, Phase, State
from bundle.run.task import WayBack
from bundle.solve.minimiser import Ending

_WHEN_FAILED = 15  # iterations, for a run whose verdict is settled
_RETURN_WITHIN = 5  # times sigma0: a point that was set aside comes back if its rays meet so closely


def fit(state: State) -> Amendment | None:
    with state.journal.phase("iterate", f"Iteration {len(state.history) + 1}"):
        if state.phase is Phase.FIRST:
            _try_plainly(state)
        if state.phase is Phase.ROBUST:
            _anneal(state)
        if state.phase is Phase.CONSENSUS:
            if amendment := _remove_gross_errors(state):
                return amendment
            # The block has the shape of its images. If the survey misfits that shape, these equations are the ones to
            # explain it with: least squares would bend the block out of the reach of the linear theory.
            if robust.survey_is_in_conflict(state.problem):
                return None
        _converge(state)
        if state.phase is Phase.REVIEW and state.ending is not Ending.SINGULAR:
            _review(state)
            _converge(state)
    if state.ending is Ending.SINGULAR:
        return recovery.leave_out_the_undetermined(state)
    # One lesson between two examinations: the smear of blunders mimics a tail, until its weights take that away.
    is_due = state.ways_back[WayBack.TAIL] <= state.ways_back[WayBack.MODEL] + state.ways_back[WayBack.BLUNDERS]
    is_due &= not robust.has_gross_rays(state.problem)
    if state.options.learns_the_noise and state.converged and is_due and state.may_go_back(WayBack.TAIL):
        with state.journal.phase("tests", "Learning the noise"):
            if (weights := tail.learn(state.problem)) is not None:
                return Amendment(WayBack.TAIL, weights)
    return None


def _converge(state: State, stops_at_gross_errors: bool = False) -> None:
    most = min(state.options.max_iterations, _WHEN_FAILED) if state.task.keep_all else state.options.max_iterations
    state.objective.is_rough, steps = False, state.minimiser.iterations(most)
    while state.ending is None and not (stops_at_gross_errors and robust.is_needed(state.problem, state.iterations)):
        if (step := next(steps, None)) is not None:
            state.note(step)
            state.save()
    if state.problem.now.is_curved:
        state.problem.evaluate()


def conclude(state: State) -> None:
    """Factor by the chosen solver. That gives the last step, and the iteration goes on if that step matters."""
    if not state.objective.conclude() and state.objective.usable and state.converged:
        state.minimiser.begin_anew()
        with state.journal.phase("iterate", f"Iteration {len(state.history) + 1}"):
            _converge(state)
        state.objective.factor()


def _try_plainly(state: State) -> None:
    options = state.options
    if options.loss == "squares":
        _converge(state, stops_at_gross_errors=options.eliminates)
        is_plain = not options.eliminates or (state.converged and not robust.is_needed(state.problem, None))
        if is_plain or state.ending is Ending.SINGULAR:
            state.phase = Phase.REVIEW
            return
    state.phase = Phase.ROBUST
    state.minimiser.begin_anew()  # any damping would keep the whole block from moving onto a loosened survey


def _anneal(state: State) -> None:
    problem, options, state.objective.is_rough = state.problem, state.options, True
    loss = None if options.eliminates else LOSS_NAMED[options.loss]
    state.annealing = state.annealing or robust.Annealing.begun(problem, votes=loss is None)
    while state.annealing is not None:
        step, state.annealing = state.annealing.step(problem, state.minimiser, loss)
        if step is not None:
            state.note(step)
        if state.annealing is None or state.iterations_in(Phase.ROBUST) >= options.max_iterations:
            state.annealing, state.phase = None, Phase.CONSENSUS if loss is None else Phase.REVIEW
            state.minimiser.begin_anew()
            state.objective.begin_anew()
        state.save()


def _remove_gross_errors(state: State) -> Amendment | None:
    problem, state.phase = state.problem, Phase.REVIEW
    problem.evaluate(robust.with_the_survey_as_stated(problem.weights))
    problem.evaluate(robust.without_gross_errors(problem))
    return recovery.check_photos(state)


def _review(state: State) -> None:
    """Start values may have hidden a point's lack of base, or have made a sound point look as if it had none. And the
    velocities that come from the neighbours can now come from the adjusted ones.
    """
    problem, state.phase = state.problem, Phase.TESTS
    learns = state.options.statistics and not state.options.keeps_the_model and not tail.is_strained(problem)
    weights = Sigmas.of_the_images(problem).weights() if learns else None
    changed, _ = problem.settle(True, _RETURN_WITHIN * max(np.sqrt(problem.now.variance), 1.0))
    if (steady := problem.unknowns[Velocities].refreshed(problem.values)) is not None:
        problem.evaluate(values=steady)
        state.objective.factor()
        steady = with_swerves(problem) if state.objective.usable else steady
    if changed or weights or steady:
        problem.evaluate(weights, steady)
        state.minimiser.begin_anew()
