"""What a sequential adjustment of a block starts from: a block with no measurement in use, or a result."""

from dataclasses import dataclass, field, replace

import numpy as np

from blocks.block import Block, Control
from blocks.errors import InputError
from blocks.geodesy import Frame, to_block_system
from blocks.rigs import heads_of
from bundle.execution.journal import Journal
from bundle.model import initial
from bundle.model.observations.catalogue import claims_of
from bundle.model.rigs import once_for_each_station
from bundle.model.selection import Setting, named_strips, select_all
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Poses, Stations, station_poses
from bundle.model.unknowns.velocity import Velocities
from bundle.results.noise import as_adjusted
from bundle.run import inquest
from bundle.run.options import Options
from bundle.run.result import Result
from bundle.run.state import State
from bundle.run.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Opening:
    block: Block
    survey: Survey
    """Of every photo, but without the control: a point is eliminated on its own rows, so that control comes and goes
    as a tie point does.
    """
    values: Values
    started: np.ndarray
    """A mask of the photos that have start values."""
    movable: np.ndarray
    """(stations, 6)."""
    used: np.ndarray
    """A mask of the measurements."""
    points: np.ndarray | None = None
    removed: tuple[tuple[str, ...], ...] = ()
    """The names of the control and of the survey's rows that are not in use."""
    ground_height: float | None = None
    """For refraction."""
    warnings: tuple[str, ...] = ()
    far_points: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Those that are in use, and have no position."""
    allowed_squares: float = 0.0
    """What the allowance for a heavy tail adds to the sum of squares."""


def make_survey(block: Block, frame: Frame, strips: np.ndarray | None) -> Survey:
    """`strips` are those that were found, for a block that names none."""
    block = replace(block, control=Control())
    selection = select_all(block, claims_of(block))
    if strips is None or block.photos.strip is not None:
        return Survey.of(Setting(block, selection, frame, *named_strips(block, selection)))
    return Survey.of(Setting(block, selection, frame, strips, [str(number + 1) for number in range(strips.max() + 1)]))


def from_block(block: Block) -> Opening:
    journal = Journal()
    if len(block.observations):
        state = State(block, Workspace(Options(), journal), journal)
        try:
            inquest.begin_unquestioned(state)
        finally:
            state.workspace.close()
        block, local, frame = state.block, state.local, state.frame
    else:
        block, findings = once_for_each_station(to_block_system(block))
        journal.say(*findings)
        local = initial.localise(block, frame := initial.choose_frame(block))
    if block.photos.strip is None and "strip" in (block.navigation.shift, block.navigation.drift):
        raise InputError("a shift or drift by strip needs the strips; name them in photos.csv, or start from a result")
    survey, started = make_survey(block, frame, None), initial.started(local)
    return Opening(
        block,
        survey,
        _finite(survey.unknowns.start(local)),
        started,
        movable=np.ones((survey.setting.selection.stations, 6), bool),
        used=np.zeros(len(block.observations), bool),
        ground_height=_ground_height(local, frame) if block.refraction else None,
        warnings=tuple(finding.text for finding in journal.findings),
    )


def _ground_height(local: Block, frame: Frame) -> float:
    heights = frame.height(local.control.position[~local.control.check])
    if not np.isfinite(heights).any():
        raise InputError("refraction needs the ground's height; give height control, or start from a result")
    return float(np.nanmedian(heights))


def from_result(result: Result) -> Opening:
    outcome = result._open(needs_statistics=False)
    problem, options = outcome.problem, result._workspace.options
    if options.loss != "squares" or options.reweight:
        raise InputError("this result has weights of its own; adjust with neither a robust loss nor reweighting")
    block = as_adjusted(problem)
    adjusted, found = problem.selection, problem.survey.setting.strips
    everything = select_all(block, claims_of(block))
    stations, strips = everything.station[adjusted.first_photo], np.zeros(everything.stations, np.int64)
    strips[stations] = 0 if found is None else found
    survey = make_survey(block, problem.frame, None if found is None else strips)

    # What a block has no place for starts anew. Such are shifts and drifts, in which the equations are linear.
    local = initial.localise(problem.unknowns.written_into(block, problem.values), problem.frame)
    given = initial.localise(block, problem.frame)
    values, movable = (
        survey.unknowns.start(replace(local, photos=given.photos)),
        np.ones((everything.stations, 6), bool),
    )
    values[Stations][stations], movable[stations] = problem.values[Stations], problem.movable
    if len(values[Velocities]):
        values[Velocities][stations] = problem.values[Velocities]
    has_offset = np.array(
        [None not in (head.offset.position, head.offset.angles) for head in heads_of(local.rigs, local.cameras)]
        + [True]
    )
    started = np.isfinite(values[Stations]).all(axis=1)[everything.station] & has_offset[everything.head]

    used, residuals = np.zeros(len(block.observations), bool), outcome.collection.residuals
    for bucket in residuals.numbers():
        used[residuals.get(bucket)["row"]] = True
    removed = tuple(problem.survey.names(np.flatnonzero(~problem.weights.marks.in_use)))
    points = result.block.points.position
    opening = Opening(block, survey, _finite(values), started, movable, used, points, removed, problem.ground_height)
    allowed = problem.now.image_squares * (1 - 1 / problem.weights.noise.allowance)
    return replace(opening, far_points=outcome.collection.far_points.astype(np.int64), allowed_squares=allowed)


def _finite(values: Values) -> Values:
    """With numbers for the stations that have no start values, so that arithmetic on all of them stays finite."""
    (position, rotation), known = station_poses(values), np.isfinite(values[Stations]).all(axis=1)
    poses = Poses(np.where(known[:, None], position, 0.0), np.where(known[:, None, None], rotation, np.eye(3)))
    return values.changed(Stations, poses.packed()).changed(Points, np.full(values[Points].shape, np.nan))
