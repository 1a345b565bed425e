"""What a sequential adjustment of a block starts from: a block with no measurement in use, or a result."""

from dataclasses import dataclass, field, replace

import numpy as np

from blocks.block import Block, Points
from blocks.errors import InputError
from blocks.film import rectify
from blocks.geodesy import Frame, to_block_system
from blocks.intersection import directions, meeting
from blocks.names import Names
from blocks.rigs import heads_of
from bundle.execution.journal import Journal
from bundle.model import initial
from bundle.model.problem import Problem
from bundle.model.rigs import once_for_each_station
from bundle.model.selection import stations_of
from bundle.model.survey import Survey
from bundle.model.unknowns.catalogue import Unknowns
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points as Retained
from bundle.model.unknowns.shift import Shift
from bundle.model.unknowns.station import Poses, Stations, station_poses
from bundle.model.unknowns.velocity import Velocities
from bundle.precision.beside import Lenses, Moves
from bundle.results.noise import as_adjusted
from bundle.run import inquest, preparation
from bundle.run.options import Options
from bundle.run.result import Result
from bundle.run.state import State
from bundle.run.workspace import Workspace
from bundle.sequential.ledger import Ledger, make_survey
from bundle.sequential.measurements import Measurements
from bundle.sequential.model import Key


@dataclass(frozen=True, eq=False)
class Doubt:
    """The last axis of the first two runs over the ways in which a result's corrections may be wrong."""

    of_unknowns: dict[str, np.ndarray]
    """For each kind, by member and element."""
    of_warps: np.ndarray
    stations: np.ndarray
    """Those that took part."""
    lenses: Lenses
    slot: np.ndarray
    slot_of_camera: np.ndarray
    """The place in `lenses` of each photo, or -1; and that of some photo of each camera."""


@dataclass(frozen=True, eq=False)
class Opening:
    ledger: Ledger
    measurements: Measurements
    values: Values
    started: np.ndarray
    """A mask of the photos that have start values."""
    movable: np.ndarray
    """(stations, 6)."""
    points: np.ndarray
    """In the local frame, or NaN."""
    ground_height: float | None
    """For refraction."""
    warnings: tuple[str, ...] = ()
    doubt: Doubt | None = None
    far_points: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    """Those that are in use, and have no position."""
    corrections: dict[Key, float] = field(default_factory=dict)
    """What a result has taken off rows of the survey, in the user's units."""
    allowed_squares: float = 0.0
    """What the allowance for a heavy tail adds to the sum of squares."""


def carried(values: Values, old: Unknowns, new: Unknowns, start: Values | None = None) -> Values:
    """The values for other unknowns, by the names of their members. A new member begins at `start`; or without that, as
    its block states, or as NaN if it moves with the block.
    """
    arrays = {}
    for before, kind in zip(old, new, strict=True):
        known, at = values.arrays[kind.key], Names(before.names).find(kind.names)
        known, moves = np.pad(known, ((0, 1), (0, 0)), constant_values=np.nan)[at], kind.motions(known[:0]) is not None
        fresh = start.arrays[kind.key] if start else known if moves else kind.start(kind.setting.block)
        arrays[kind.key] = np.where((at >= 0)[:, None] & (moves or kind.free), known, fresh)
    return Values(arrays)


def from_block(block: Block) -> Opening:
    journal, flown, block = Journal(), block.navigation, replace(block, deformation=None)
    needs_strips = block.photos.strip is None and "strip" in (flown.shift, flown.drift)
    if len(block.observations):
        state = State(block, Workspace(Options(), journal), journal)
        try:
            inquest.begin_unquestioned(state)
            block, local, frame, film = state.block, state.local, state.frame, state.film
            if needs_strips:
                block = _with_groups(preparation.screen(block, local, frame, {}, state.workspace, journal).survey)
        finally:
            state.workspace.close()
    elif needs_strips or flown.site_calibration:
        raise InputError("strips and a site calibration are found from measurements, and there are none; give some")
    else:
        film = rectify(block)
        block, findings = once_for_each_station(to_block_system(block if film is None else film.block))
        journal.say(*findings)
        local = initial.localise(block, frame := initial.choose_frame(block))
    block = _with_groups(make_survey(block, frame, np.zeros(0, np.int64)))
    survey = make_survey(_with_control_points(block), frame, np.zeros(0, np.int64))
    given = block if film is None else replace(block, observations=film.given.observations)
    return Opening(
        Ledger.of(survey),
        Measurements(given, np.zeros(len(block.observations), bool), film),
        _finite(survey.unknowns.start(local)),
        initial.started(local),
        np.ones((survey.setting.selection.stations, 6), bool),
        np.full((len(survey.setting.block.points), 3), np.nan),
        _ground_height(local, frame) if block.refraction else None,
        tuple(finding.text for finding in (*journal.findings, *journal.of_the_plan)),
    )


def _with_groups(survey: Survey) -> Block:
    """With the strips and flights that had to be found written into its photos, so that they stay as they are."""
    block, selection = survey.setting.block, survey.setting.selection
    station = selection.station_of(np.arange(len(block.photos)))
    for kind in (kind for kind in survey.unknowns if isinstance(kind, Shift) and kind.grouping in ("strip", "flight")):
        if getattr(block.photos, kind.grouping) is None:
            names = Names([*kind.names, "other"]).take(np.append(kind.of_station, len(kind.names))[station])
            block = replace(block, photos=replace(block.photos, **{kind.grouping: names}))  # type: ignore[arg-type]
    return block


def _with_control_points(block: Block) -> Block:
    """Control that no photo measures yet has a point too."""
    later = block.control.names.take(block.points.names.find(block.control.names) < 0)
    return replace(block, points=Points(Names([*block.points.names.tolist(), *later])))


def _ground_height(local: Block, frame: Frame) -> float:
    """Where the measurements on file meet, or else that of the control."""
    rows, photos = local.observations.take(slice(None)), local.photos
    rows = rows.take(initial.started(local)[rows.photo])
    rays = directions(local, rows.photo, rows.xy, photos.rotation[rows.photo])
    for places in (meeting(rows.point, len(local.points), photos.position[rows.photo], rays), local.control.position):
        if len(places := places[np.isfinite(places[:, 2])]):
            return float(np.nanmedian(frame.height(np.nan_to_num(places))))
    raise InputError("refraction needs the ground's height; give some measurements or height control")


def from_result(result: Result) -> Opening:
    outcome = result._open(needs_statistics=False)
    problem, frame, weights = outcome.problem, outcome.problem.frame, outcome.problem.weights
    block = replace(as_adjusted(problem, outcome.film), photos=_with_groups(problem.survey).photos)
    station = np.unique(stations_of(block), return_inverse=True)[1]
    stations, count = station[problem.selection.first_photo], station.max() + 1
    movable, held_attitudes = np.ones((count, 6), bool), None
    if problem.survey.setting.held_attitudes is not None:
        held_attitudes = np.full((count, 3, 3), np.nan)
        held_attitudes[stations] = problem.survey.setting.held_attitudes
    survey = make_survey(_with_control_points(block), frame, problem.retained.point, held_attitudes)

    local = initial.localise(problem.unknowns.written_into(block, problem.values), frame)
    start = survey.unknowns.start(replace(local, photos=initial.localise(block, frame).photos))
    values = carried(problem.values, problem.unknowns, survey.unknowns, start)
    values[Stations][stations], movable[stations] = problem.values[Stations], problem.movable
    if len(values[Velocities]):
        values[Velocities][stations] = problem.values[Velocities]
    offsets = [(head.offset.position, head.offset.angles) for head in heads_of(local.rigs, local.cameras)]
    has_offset = np.array([None not in own for own in offsets] + [True])[survey.setting.selection.head]
    started = np.isfinite(values[Stations]).all(axis=1)[station] & has_offset

    points, used = np.full((len(survey.setting.block.points), 3), np.nan), np.zeros(len(block.observations), bool)
    points[: len(block.points)] = result.block.points.position
    values = _finite(values).changed(Retained, points[survey.setting.selection.retained.point])
    points[np.isfinite(points[:, 0])] = frame.to_local(points[np.isfinite(points[:, 0])])
    for bucket in outcome.collection.residuals.numbers():
        used[outcome.collection.residuals.get(bucket)["row"]] = True
    corrected = np.flatnonzero(weights.corrections.survey)
    corrections = weights.corrections.survey[corrected] / problem.survey.unit[corrected]
    return Opening(
        Ledger.of(survey, problem.survey.names(np.flatnonzero(~weights.marks.in_use))),
        Measurements(block, used, outcome.film, _warps(problem)),
        values,
        started,
        movable,
        points,
        problem.ground_height,
        doubt=None if outcome.doubt is None else _doubt(outcome.doubt, survey.unknowns, stations),
        far_points=outcome.collection.far_points.astype(np.int64),
        corrections=dict(zip(problem.survey.names(corrected), corrections.tolist(), strict=True)),
        allowed_squares=problem.now.image_squares * (1 - 1 / weights.noise.allowance),
    )


def _doubt(moves: Moves, unknowns: Unknowns, stations: np.ndarray) -> Doubt:
    problem, lenses, of_unknowns = moves.beside.problem, moves.beside.lenses, {}
    for before, kind in zip(problem.unknowns, unknowns, strict=True):
        members = stations if isinstance(kind, Stations) else Names(kind.names).find(before.names)
        of_unknowns[kind.key] = np.zeros((*kind.free.shape, len(moves)))
        of_unknowns[kind.key][members[members >= 0]] = moves.at(problem.columns[type(before)][members >= 0])
    slot_of_camera = np.zeros(len(problem.block.cameras), np.int64)
    slot_of_camera[problem.exposures.camera] = np.arange(len(problem.selection.photos))
    return Doubt(of_unknowns, moves.changes[: lenses.size], stations, lenses, problem.selection.slot, slot_of_camera)


def _warps(problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
    """A photo that took no part has the warp of its camera."""
    if not problem.weights.corrections.warps.any():
        return None
    of_camera = np.full(len(problem.block.cameras), -1)
    of_camera[problem.warps.cameras] = np.arange(len(problem.warps.cameras))
    warp = of_camera[problem.block.photos.camera]
    warp[problem.selection.photos], warps = problem.warps.table(problem.weights.corrections.warps)
    return warp, warps


def _finite(values: Values) -> Values:
    """With numbers for the stations that have no start values, so that arithmetic on all of them stays finite."""
    (position, rotation), known = station_poses(values), np.isfinite(values[Stations]).all(axis=1)
    poses = Poses(np.where(known[:, None], position, 0.0), np.where(known[:, None, None], rotation, np.eye(3)))
    return values.changed(Stations, poses.packed())
