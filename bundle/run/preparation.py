"""From a block with start values to a problem: what takes part, its plan, and its subblocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy import Frame
from bundle.execution.journal import Journal
from bundle.factor.partitions import Tree, make_tree, share_out
from bundle.factor.setup import set_up
from bundle.factor.solvers import ORTHOGONAL
from bundle.findings import Code, Finding, Severity
from bundle.model import datum, initial, sequence
from bundle.model.distribution import Distribution, assign_places
from bundle.model.graph import make_graph
from bundle.model.observations.catalogue import claims_of
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem, Weights, make_pattern
from bundle.model.rays import steps
from bundle.model.selection import Selection, Setting, named_strips, select
from bundle.model.survey import Survey
from bundle.model.tracking import Chunks, group_by_point
from bundle.model.unknowns.catalogue import Columns
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.shift import Shift
from bundle.model.unknowns.station import Poses, Stations, photo_poses, station_poses
from bundle.model.unknowns.stretch import Stretch
from bundle.model.unknowns.velocity import Velocities
from bundle.numerics.indices import members_of
from bundle.run import disk, memory
from bundle.run.workspace import Workspace
from ordering import Graph, make_plan

_AT_SCALE = 0.01  # start values whose scale is off by less than this are left as they are


@dataclass(frozen=True, eq=False)
class Screened:
    chunks: Chunks
    survey: Survey
    values: Values
    held: np.ndarray
    """A mask of the slots that the datum holds."""
    point_starts: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Planned:
    graph: Graph
    columns: Columns
    tree: Tree
    homes: np.ndarray
    """The partition that takes the tracks which begin at each place."""
    rays: np.ndarray
    """Of each front."""
    needs: memory.Needs


def screen(
    block: Block,
    local: Block,
    frame: Frame,
    left_out: Mapping[str, Sequence[int]],
    workspace: Workspace,
    journal: Journal,
) -> Screened:
    """Choose what takes part. `local` is the block in the Cartesian frame. `left_out` lists photos for some reasons."""
    workspace.expect(block)
    chunks = group_by_point(block, workspace.store)
    unwanted = {reason: np.isin(np.arange(len(block.photos)), photos) for reason, photos in left_out.items()}
    unwanted["no start values could be found"] = ~np.logical_or.reduce([initial.started(local), *unwanted.values()])
    selection = select(block, chunks, claims_of(block), unwanted, local.photos)
    survey = Survey.of(Setting(block, selection, frame, *_strips(block, local, selection, journal)))
    values, point_starts = survey.unknowns.start(local), local.points.position
    if not selection.free_network:
        return Screened(
            chunks, survey, _with_offsets(survey, values), np.zeros(len(survey.unknowns.free), bool), point_starts
        )
    factors = datum.scale_factors(survey, values)
    if np.abs(factors - 1).max() > _AT_SCALE:
        values, point_starts = _scaled(survey, values, factors), None
        listing = ", ".join(f"{factor:.5g}" for factor in factors[factors != 1][:6])
        statement = f"The start values were scaled by {listing}, to fit the lengths that were measured."
        journal.of_the_plan.append(Finding(Code.START_VALUES, Severity.NOTE, statement))
    return Screened(chunks, survey, values, datum.minimal_constraints(survey, values), point_starts)


def _with_offsets(survey: Survey, values: Values) -> Values:
    """Each shift of the observed positions starts at the median of what it is to take up."""
    rows = survey.rows(Positions)
    for kind in (kind for kind in (survey.unknowns[Shift], survey.unknowns[Stretch]) if kind.free.any()):
        offsets, residuals = np.zeros(kind.free.size), survey[Positions].linearise(values)[0]
        slot = 3 * kind.of_station[survey.station[rows]] + survey.component[rows]
        for at, own in enumerate(members_of(slot, kind.free.size)):
            offsets[at] = -np.median(residuals[own]) if kind.free.flat[at] else 0.0
        values = values.changed(type(kind), offsets.reshape(-1, 3))
    return values


def holding(screened: Screened, stations: np.ndarray, started: Block) -> Screened:
    """With some stations held by their start attitudes, as `started` has them in the local frame."""
    setting = screened.survey.setting
    held = np.full((setting.selection.stations, 3, 3), np.nan)
    held[stations] = Poses.unpacked(screened.survey.unknowns[Stations].start(started)).rotation[stations]
    return replace(screened, survey=Survey.of(replace(setting, held_attitudes=held)))


def _strips(block: Block, local: Block, selection: Selection, journal: Journal) -> tuple[np.ndarray | None, list[str]]:
    """Those that the block names; or else, if its shifts or drifts need them, those of its geometry."""
    if block.photos.strip is not None or "strip" not in (block.navigation.shift, block.navigation.drift):
        return named_strips(block, selection)
    position, rotation = local.photos.position[selection.first_photo], local.photos.rotation[selection.first_photo]
    strips = sequence.strips_in_the_geometry(selection.ties, position, rotation)
    statement = f"The block names no strips, so {strips.max() + 1} were found from the geometry."
    journal.of_the_plan.append(Finding(Code.STRIPS, Severity.NOTE, statement))
    return strips, [str(number + 1) for number in range(strips.max() + 1)]


def _scaled(survey: Survey, values: Values, factors: np.ndarray) -> Values:
    """Each part of a free network, by its own factor and about the origin."""
    selection, (position, rotation) = survey.setting.selection, station_poses(values)
    values = values.changed(Stations, Poses(position * factors[selection.parts, None], rotation).packed())
    values = survey.unknowns[Velocities].refreshed(values) or values
    values = values.changed(Offsets, survey.unknowns[Offsets].scaled(values[Offsets], factors))
    return values.changed(Points, survey.unknowns[Points].located(photo_poses(values, selection)))


def plan(screened: Screened, workspace: Workspace) -> Planned:
    """The symbolic part: no arithmetic on the equations."""
    options, survey, selection = workspace.options, screened.survey, screened.survey.setting.selection
    needed = memory.to_plan(selection.ties.nnz, selection.stations, len(survey))
    later = memory.guess(needed, selection.stations, int(selection.measurements.sum()))
    workspace.make_room(needed, "plan this block", later=later)
    graph, orthogonal, ordering = make_graph(survey, screened.values), options.solver in ORTHOGONAL, options.ordering
    if not isinstance(ordering, str) and not callable(ordering):  # an order may name the photos that are no stations
        others = set(survey.setting.block.photos.names) - set(graph.names)
        ordering = [name for name in ordering if name not in others]
    try:
        chosen = make_plan(graph, ordering, orthogonal=orthogonal, subblock_size=options.subblock_size)
    except ValueError as error:
        raise InputError(str(error)) from error
    columns = Columns(survey.unknowns, chosen)
    of_places, least_load = assign_places(screened.chunks, selection, columns), workspace.tuning.least_load
    shared, takers = share_out(chosen, of_places, least_load)
    rays = np.bincount(takers, of_places, len(shared.parent)).astype(np.int64)
    tree = make_tree(shared, rays, orthogonal, least_load)
    of_photos = sum(
        kind.in_rays.of_photos(kind.free.sum(axis=1), selection.photos, 0) for kind in survey.unknowns if kind.in_rays
    )
    tail = np.sum(of_photos * selection.measurements) / max(selection.measurements.sum(), 1)
    needs = memory.predict_needs(tree, rays, tail, len(survey), options.solver)
    return Planned(graph, columns, tree, tree.of_front[takers], rays, needs)


def _size(survey: Survey, planned: Planned) -> disk.Size:
    block, unknowns = survey.setting.block, int(planned.tree.plan.columns[-1])
    letters = disk.mean_letters(block.photos.names), disk.mean_letters(block.points.names)
    return disk.Size(int(planned.rays.sum()), len(block.points), unknowns, len(survey), *letters)


def assemble(screened: Screened, planned: Planned, workspace: Workspace) -> Problem:
    survey, columns, tree, executor = screened.survey, planned.columns, planned.tree, workspace.executor
    needs, pattern = (
        workspace.provide(tree, planned.needs, int(planned.rays.sum())),
        make_pattern(survey, columns, screened.held),
    )
    workspace.check_disk(_size(survey, planned))
    rays = Distribution.of(
        screened.chunks, survey.setting, columns, tree, planned.homes, screened.point_starts, executor
    )
    system = set_up(tree, workspace.options.solver, executor, pattern.matrix(survey.slots), rays.supply, needs)
    shares = [rays.shares[k] for k in range(len(tree))]
    return Problem(survey, screened.held, columns, pattern, system, shares, Weights.stated(survey), screened.values)


def build(screened: Screened, workspace: Workspace, journal: Journal) -> tuple[Problem, np.ndarray]:
    """The problem with its points intersected, and how many of each photo's rays miss their points."""
    with journal.phase("plan", "Planning"):
        problem = assemble(screened, plan(screened, workspace), workspace)
    with journal.phase("start values", "Intersecting the points"):
        _, misses = problem.settle(intersect=True)
        if problem.block.refraction:
            problem.ground_height = float(np.nanmedian(problem.frame.height(np.array(problem.each(steps.middle)))))
    return problem, misses
