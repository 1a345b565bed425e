"""What a sequential adjustment of a block starts from: a block with no measurement in use, or a result."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy import Frame, to_block_system
from bundle import starting
from bundle.journal import Journal
from bundle.model import initial
from bundle.model.selection import Anchors, Selection
from bundle.model.survey import Survey, make_survey
from bundle.model.unknowns import Columns, Values, make_unknowns
from bundle.options import Options
from bundle.results.result import Result
from bundle.workspace import Workspace
from ordering import Graph, make_plan


@dataclass(frozen=True, eq=False)
class Opening:
    block: Block
    survey: Survey
    """Of navigation and priors. Its columns number the unknowns for good, and it has no anchors: every point is
    eliminated on its own rows, so that control comes and goes as a tie point does."""
    values: Values
    started: np.ndarray
    movable: np.ndarray
    """Of the photos."""
    used: np.ndarray
    """Of the measurements."""
    points: np.ndarray | None = None
    adjusted: Block | None = None
    """With NaN for the control and navigation that were removed."""
    ground_height: float = 0.0
    warnings: tuple[str, ...] = ()


def from_block(block: Block) -> Opening:
    journal = Journal()
    if len(block.observations):
        workspace = Workspace(Options(), journal)
        try:
            block, local, frame = starting.with_start_values(block, workspace, journal)
        finally:
            workspace.close()
    else:
        block = to_block_system(block)
        local = initial.localise(block, frame := initial.choose_frame(block))
    if block.photos.strip is None and "strip" in (block.navigation.shift, block.navigation.drift):
        raise InputError("a shift or drift by strip needs the strips; name them in photos.csv, or start from a result")
    ground = 0.0
    if block.refraction:
        heights = frame.height(local.control.position[~block.control.check])
        if not np.isfinite(heights).any():
            raise InputError("refraction needs the ground's height; give height control, or start from a result")
        ground = float(np.nanmedian(heights))
    survey, started = _survey(block, frame, None), initial.started(local)
    values = _whole(initial.start_values(survey.columns.unknowns, local, frame), started)
    movable, used = np.ones((len(started), 6), bool), np.zeros(len(block.observations), bool)
    return Opening(block, survey, values, started, movable, used, None, None, ground, tuple(journal.warnings))


def from_result(result: Result) -> Opening:
    outcome, options = result._open(needs_statistics=False), result._workspace.options
    if options.loss != "squares" or options.reweight:
        raise InputError("this result has weights of its own; adjust with neither a robust loss nor reweighting")
    problem = outcome.problem
    block, photos, strips = problem.unknowns.block, problem.unknowns.selection.photos, None
    if block.photos.strip is None and problem.unknowns.strips is not None:
        strips = np.zeros(len(block.photos), np.int64)
        strips[photos] = problem.unknowns.strips
    survey, local = _survey(block, problem.frame, strips), initial.localise(block, problem.frame)
    local.photos.position[photos], local.photos.rotation[photos] = problem.values.position, problem.values.rotation
    started, movable = initial.started(local), np.ones((len(block.photos), 6), bool)
    movable[photos] = problem.unknowns.movable
    # Shifts and drifts start from 0: the equations are linear in them.
    shared = {name: getattr(problem.values, name) for name in ("cameras", "lever_arm", "boresight")}
    values = _whole(replace(initial.start_values(survey.columns.unknowns, local, problem.frame), **shared), started)
    used, residuals = np.zeros(len(block.observations), bool), outcome.collection.residuals
    for bucket in residuals.numbers():
        used[residuals.get(bucket)["row"]] = True
    adjusted = result.block
    return Opening(
        block, survey, values, started, movable, used, adjusted.points.position, adjusted, problem.ground_height
    )


def _whole(values: Values, started: np.ndarray) -> Values:
    """With numbers for the photos that have no start values, so that arithmetic on all photos stays finite."""
    position = np.where(started[:, None], values.position, 0.0)
    return replace(values, position=position, rotation=np.where(started[:, None, None], values.rotation, np.eye(3)))


def _survey(block: Block, frame: Frame, strips: np.ndarray | None) -> Survey:
    photos, none, empty = np.arange(len(block.photos)), np.zeros(0, np.int64), np.zeros((0, 3))
    names = [] if strips is None else [str(number + 1) for number in range(strips.max() + 1)]
    if block.photos.strip is not None:
        coded = block.photos.strip.arrow.dictionary_encode()
        strips, names = coded.indices.to_numpy().astype(np.int64), coded.dictionary.to_pylist()
    anchors = Anchors(none, none, none > 0, empty, empty, {"at": none, "photo": none})
    ties = sparse.csr_array((len(photos), len(photos)))
    selection = Selection(photos, photos, np.ones(len(photos)), none > 0, anchors, ties, none, [])
    unknowns = make_unknowns(block, selection, np.ones((len(photos), 6), bool), strips, names)
    for estimated, camera in zip(unknowns.groups["cameras"].free, block.cameras.values(), strict=True):
        estimated[[camera.definition.parameters.index(name) for name in camera.estimate]] = True  # photos may follow
    widths = np.concatenate([np.full(len(photos), 6), *(group.free.sum(axis=1) for group in unknowns.groups.values())])
    graph = Graph.from_matrix(sparse.eye_array(np.count_nonzero(widths)), widths[widths > 0])
    return make_survey(Columns(unknowns, make_plan(graph, "natural")), frame)
