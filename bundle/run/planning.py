"""From the task to a problem with its start values: what takes part, and whether those values will do."""

from dataclasses import replace

import numpy as np

from bundle.causes import datum, focal_length, parts, weaknesses
from bundle.causes.mounting import turned_boresights
from bundle.errors import AdjustmentError, refusal
from bundle.findings import Severity
from bundle.hypotheses import edits
from bundle.hypotheses.descriptions import of_a_boresight
from bundle.hypotheses.mends import Mend, mended
from bundle.model.datum import minimal_constraints
from bundle.model.unknowns.mounting import Boresight
from bundle.run import preparation, starting
from bundle.run.state import Amendment, State
from bundle.run.task import WayBack
from bundle.start.levelling import level

_MISSING_SHARE = 0.4  # of a photo's rays: with more that miss their points, its start values are in doubt


def screened(state: State) -> preparation.Screened:
    """What takes part in the task as it has been amended, with the findings on that."""
    task, journal = state.task, state.journal
    block, local = mended(state.block, task.mends), mended(state.local, task.mends)
    if is_levelled := any(mend.mend == edits.ALTITUDES for mend in task.mends):
        local = level(local)
    if not state.workspace.options.keeps_the_model:
        block = focal_length.restrained(block, task.restrained_cameras)
    datum.refuse_unmarked_control(block)
    journal.of_the_plan = [*task.warnings, *(mend.made() for mend in task.mends)]
    with journal.phase("screen", "Sorting the measurements"):
        chosen = preparation.screen(block, local, state.frame, task.left_out, state.workspace, journal)
        parts.refuse_a_remnant(chosen.survey)
        if not chosen.survey.setting.selection.free_network:
            try:
                found = parts.judge_parts(chosen.survey, chosen.values, state.on_the_map)
            except AdjustmentError:
                if not state.awaits_control:
                    raise
                return replace(chosen, held=minimal_constraints(chosen.survey, chosen.values))
            if len(found.aside):  # each time there are fewer photos, so this ends
                state.task = task.leaving_out({parts.NO_DATUM: found.aside})
                return screened(state)
            if is_levelled:
                chosen = preparation.holding(chosen, np.arange(chosen.survey.setting.selection.stations), local)
            elif len(found.held):
                chosen = preparation.holding(chosen, found.held, state.started)
            journal.of_the_plan += found.findings
        else:
            journal.of_the_plan += datum.weak_tilt(chosen.survey, chosen.values)
        journal.of_the_plan += [*weaknesses.describe_selection(chosen.survey), *datum.describe_parts(chosen.survey)]
    return chosen


def plan(state: State) -> Amendment | None:
    """Unless there is a plan: choose what takes part, order it, lay it out and intersect its points."""
    if state.has_problem:
        return None
    if (progress := state.checkpoint_to_resume()) is not None:
        state.task = progress.task
    problem, misses = preparation.build(screened(state), state.workspace, state.journal)
    problem.sampling = state.options.statistics or state.options.loss != "squares"
    state.take_up(problem)
    in_doubt = (misses > _MISSING_SHARE * problem.selection.measurements) & (misses > 2)
    if in_doubt.any() and not state.start_values_are_checked and _repair_start_values(state):
        return Amendment(WayBack.START_VALUES, task=state.task)
    state.resuming = False
    if progress is not None:
        state.restore(progress)
        return None
    with state.journal.phase("iterate", "Linearising"):
        return None if state.go_on() else _with_the_mounting(state)


def _repair_start_values(state: State) -> bool:
    """For start values that contradict the tie points. Returns whether they have changed."""
    before, state.start_values_are_checked = state.local, True
    with state.journal.phase("start values", "Checking the start values"):
        starting.repair(state)
    if state.local is not before:
        state.started, state.had_start_values = state.local, False
        state.on_the_map &= False
    return state.local is not before


def _with_the_mounting(state: State) -> Amendment | None:
    """Linearise. A boresight that is turned far gets a start value if it is estimated, and is a mend if it is not."""
    problem, angles = state.problem, turned_boresights(state.problem)
    if angles is None or problem.block.navigation.estimate_boresight:
        problem.evaluate(values=None if angles is None else problem.values.changed(Boresight, angles))
        return None
    mend = Mend("boresight", of_a_boresight(angles[0] / problem.unknowns[Boresight].unit), {"boresight": "estimate"})
    if not state.options.mends:
        raise refusal(mend.advised(state.block, Severity.FAILURE).text)
    return Amendment(WayBack.MEND, task=replace(state.task, mends=(*state.task.mends, mend)))
