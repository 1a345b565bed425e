"""From a block to a problem: screen → start values → plan → partitions."""

from dataclasses import dataclass

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy import Frame
from bundle import memory
from bundle.factor.partitions import Tree, make_tree
from bundle.factor.solvers import ORTHOGONAL
from bundle.factor.system import System
from bundle.journal import Journal
from bundle.model import initial
from bundle.model.distribution import assign_fronts, distribute
from bundle.model.problem import Problem, Weights
from bundle.model.selection import is_free, select
from bundle.model.survey import Survey, make_survey
from bundle.model.tracking import Chunks, group_by_point
from bundle.model.unknowns import Columns, Unknowns, Values, make_unknowns
from bundle.screening import datum, faults, weaknesses
from bundle.workspace import Workspace
from ordering import Graph, find_strips, make_plan


@dataclass(frozen=True, eq=False)
class Screened:
    chunks: Chunks
    unknowns: Unknowns
    values: Values
    frame: Frame
    point_starts: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Planned:
    graph: Graph
    survey: Survey
    tree: Tree
    rays: np.ndarray
    """Of each front."""
    needs: memory.Needs


def screen(block: Block, local: Block, frame: Frame, workspace: Workspace, journal: Journal) -> Screened:
    """Choose what takes part. `local` is the block in the Cartesian frame, with start values."""
    workspace.expect(len(block.observations), len(block.points))
    chunks = group_by_point(block, workspace.store)
    selection = select(block, chunks, initial.started(local), block.photos.names.find(sorted(journal.abandoned)))
    journal.warn(*weaknesses.describe_selection(block, selection), *datum.describe_parts(block, selection))
    position, free = local.photos.position[selection.photos], is_free(block, selection.control_point)
    movable = datum.minimal_constraints(selection, position) if free else np.ones((len(position), 6), bool)

    strips, names = None, list[str]()
    if block.photos.strip is not None:
        coded = block.photos.strip.take(selection.photos).arrow.dictionary_encode()
        strips, names = coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()
    elif "strip" in (block.navigation.shift, block.navigation.drift):
        rotation = local.photos.rotation[selection.photos]
        headings = np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
        strips = find_strips(Graph.from_matrix(selection.ties, positions=position, headings=headings))
        names = [str(number + 1) for number in range(strips.max() + 1)]
        journal.warn(f"photos.csv names no strips, so {len(names)} were found from the geometry.")
    unknowns = make_unknowns(block, selection, movable, strips, names)
    values = initial.start_values(unknowns, local, frame)
    faults.refuse_mistaken_control(unknowns, values, frame)
    if not free:
        journal.warn(*datum.check_datum(unknowns, values, frame))
    return Screened(chunks, unknowns, values, frame, local.points.position)


def plan(screened: Screened, workspace: Workspace) -> Planned:
    """The symbolic part: no arithmetic on the equations."""
    options, unknowns = workspace.options, screened.unknowns
    graph, orthogonal = unknowns.graph(screened.values), options.solver in ORTHOGONAL
    ordering = options.ordering
    if not isinstance(ordering, str) and not callable(ordering):  # an order may name the photos that were set aside
        aside = set(unknowns.block.photos.names.take(unknowns.selection.slot < 0))
        ordering = [name for name in ordering if name not in aside]
    try:
        columns = Columns(
            unknowns, make_plan(graph, ordering, orthogonal=orthogonal, subblock_size=options.subblock_size)
        )
    except ValueError as error:
        raise InputError(str(error)) from error
    survey, rays = make_survey(columns, screened.frame), assign_fronts(screened.chunks, columns)
    tree, measurements = make_tree(columns.plan, rays, orthogonal), unknowns.selection.measurements
    tail = unknowns.groups["cameras"].free.sum(axis=1)[unknowns.block.photos.camera[unknowns.selection.photos]]
    needs = memory.predict_needs(
        tree, rays, tail @ measurements / max(measurements.sum(), 1), len(survey), options.solver
    )
    return Planned(graph, survey, tree, rays, needs)


def assemble(screened: Screened, planned: Planned, workspace: Workspace) -> Problem:
    survey, solver, executor = planned.survey, workspace.options.solver, workspace.executor
    needs = workspace.budget(planned.needs, int(planned.rays.sum()))
    pattern = survey.matrix(np.ones(survey.pattern.shape))
    shares = distribute(
        screened.chunks, survey.columns, planned.tree, pattern, screened.point_starts, executor, solver in ORTHOGONAL
    )
    system = System(planned.tree, executor, solver, [share.rows for share in shares], needs)
    weights = Weights(np.ones(len(survey), np.uint8), np.ones(len(screened.values.anchors), bool))
    return Problem(survey.columns, survey, system, shares, weights, screened.values)
