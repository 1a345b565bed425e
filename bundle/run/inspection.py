"""Looking at a block without adjusting it: what is wrong or weak, its photo graph, and what its plan will cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.block import Block
from bundle.causes.blame import has_equal_heights, made_up_heights, offsets_of_photos
from bundle.causes.undeclared import undeclared_rigs
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal, Progress
from bundle.execution.threads import single_threaded_blas
from bundle.factor.solvers import ORTHOGONAL
from bundle.hypotheses.descriptions import over_the_usual
from bundle.hypotheses.effects import Name
from bundle.model.graph import make_graph
from bundle.model.rays.steps import points_aside
from bundle.results.collection import Aside
from bundle.results.outcome import explained
from bundle.run import examining, inquest, planning, preparation, recovery
from bundle.run.adjustment import task_of
from bundle.run.fitting import fit
from bundle.run.loop import next_amendment
from bundle.run.result import make_result
from bundle.run.state import Amendment, State
from bundle.run.workspace import Workspace
from ordering import Graph, Plan
from storage.budget import resident_memory

if TYPE_CHECKING:
    import networkx as nx

_TRIAL_STEPS = 10


@dataclass(frozen=True)
class Diagnosis:
    """What `check` has found."""

    fault: str | None
    """Why the block cannot be adjusted, if it cannot."""
    warnings: list[str]
    """Sentences on what is weak or was set aside."""
    notes: list[str] = field(default_factory=list)
    """Sentences on what was assumed."""


@dataclass(frozen=True)
class Prediction:
    """The cost of a plan, found with no arithmetic on the equations."""

    ordering: str
    """The ordering that would be used."""
    unknowns: int
    """The number of unknowns. Tie points are left out here, and in the counts of nonzeros."""
    normal_nonzeros: int
    """The nonzeros in the upper triangle of the reduced normal matrix."""
    factor_nonzeros: int
    """The nonzeros of R."""
    flops: float
    """The work of one factorisation."""
    largest_front: int
    """The number of columns in the widest front."""
    partitions: int
    peak_memory_bytes: int
    """What this process would take with all statistics, and with everything in memory."""
    least_memory_bytes: int
    """The smallest cap that will do."""
    disk_bytes: int
    """The most scratch space that a run under a cap would take."""
    graph: Graph
    plan: Plan


@contextmanager
def _workspace(block: Block, options: dict[str, Any], journal: Journal) -> Iterator[tuple[Block, Workspace]]:
    block, chosen = task_of(block, options)
    workspace = Workspace(chosen, journal)
    try:
        with single_threaded_blas():
            yield block, workspace
    finally:
        workspace.close()


def check(block: Block, *, progress: Progress | None = None, **options: Any) -> Diagnosis:
    """Say what is wrong or weak in a block, without a full adjustment. It takes the options of `adjust`.

    Hinges show only in a factor, so the equations are factored once. A systematic error of the navigation shows only
    near the solution, so a block with navigation is given a few trial steps. If those show trouble, it goes on as
    `adjust` would, and so names the same causes.
    """
    journal = Journal(progress)
    with _workspace(block, options, journal) as (block, workspace):
        try:
            diagnose(block, workspace, journal)
        except AdjustmentError as error:
            return Diagnosis(str(error), journal.warnings, journal.notes)
    return Diagnosis(None, journal.warnings, journal.notes)


def diagnose(block: Block, workspace: Workspace, journal: Journal) -> None:
    """Leave the findings in the journal, or raise the fault."""
    given, state = replace(workspace.options, statistics=True), State(block, workspace, journal)
    workspace.options = replace(given, max_iterations=_TRIAL_STEPS)
    inquest.begin(state)
    is_tried = len(block.navigation) > 0 or has_equal_heights(block.control)
    while (
        amendment := planning.plan(state) or (is_tried and (fit(state) or inquest.inquire(state))) or if_singular(state)
    ):
        state.amend(amendment)
    if is_tried and _shows_trouble(state):
        workspace.options = given
        state.minimiser.begin_anew()
        while amendment := next_amendment(state):
            state.amend(amendment)
        make_result(state).close()  # for its findings
        return
    problem = state.problem
    journal.say(*undeclared_rigs(problem.block, problem.selection.photos, problem.photos))
    aside = Aside(*map(np.concatenate, zip(*problem.each(points_aside), strict=True)))
    journal.say(*(entry.finding() for entry in explained(problem, aside)))


def if_singular(state: State) -> Amendment | None:
    state.objective.factor()
    return None if state.objective.usable else recovery.leave_out_the_undetermined(state)


def _shows_trouble(state: State) -> bool:
    """Whether the sigmas are far off, or the likeliest explanation holds anything unusual."""
    _, sigmas, explanation, _ = examining.weigh(state.problem, state.options, {})
    if explanation is None:
        return not state.options.keeps_the_model or sigmas.weights() is not None
    held = (one for one in explanation.held if one.name is not Name.BLUNDER)
    is_unusual = any(one.name is Name.READOUT or over_the_usual(explanation, one) > 1 for one in held)
    return (
        is_unusual
        or bool(offsets_of_photos(explanation).any())
        or bool(made_up_heights(state.problem, state.options.limit))
    )


def _screened(block: Block, workspace: Workspace, journal: Journal) -> preparation.Screened:
    inquest.begin_unquestioned(state := State(block, workspace, journal))
    return planning.screened(state)


def photo_graph(block: Block) -> "nx.Graph":
    """The photos that take part, by name, with an edge where they share points; `ties` says how many."""
    journal = Journal()
    with _workspace(block, {}, journal) as (block, workspace):
        screened = _screened(block, workspace, journal)
        return make_graph(screened.survey, screened.values).to_networkx()


def predict(block: Block, **options: Any) -> Prediction:
    """What `adjust` would cost with these options."""
    journal = Journal()
    with _workspace(block, options, journal) as (block, workspace):
        taken = resident_memory()
        screened = _screened(block, workspace, journal)
        planned, solver = preparation.plan(screened, workspace), workspace.options.solver
    plan, graph, needs, selection = (
        planned.columns.plan,
        planned.graph,
        planned.needs,
        screened.survey.setting.selection,
    )
    a, b = graph.edges()
    normal = (graph.widths[a] * graph.widths[b]).sum() // 2 + (graph.widths * (graph.widths + 1) // 2).sum()
    # The points' own rows: a pair of rays costs 216 flops in a Schur complement, and some 4 times that in reflections,
    # by the time that their rows are compressed to the fronts' triangles.
    pairs = selection.ties.sum() / 2 + 2 * planned.rays.sum()
    flops = plan.flops(solver in ORTHOGONAL) + pairs * (900 if solver in ORTHOGONAL else 216)
    return Prediction(
        plan.name,
        int(plan.columns[-1]),
        int(normal),
        plan.nonzeros,
        float(flops),
        plan.largest_front,
        len(planned.tree),
        taken + needs.in_memory(workspace.threads),
        taken + needs.least(workspace.threads),
        needs.stored,
        graph,
        plan,
    )
