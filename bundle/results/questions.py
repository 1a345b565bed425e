"""Answers from the factor that a result keeps: joint covariances, Q_vv and the F test."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from blocks.block import Observations
from blocks.errors import InputError
from blocks.names import Names
from bundle.model import motions
from bundle.model.losses import LEFT_OUT
from bundle.model.problem import Problem
from bundle.model.tracking import whitening
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations
from bundle.precision import queries
from bundle.precision.f_test import FTest, f_statistic
from bundle.precision.queries import Functions
from bundle.results.exposures import photo_columns
from bundle.results.outcome import Outcome
from bundle.results.tables import ORIENTATION


@dataclass(frozen=True, eq=False)
class Labelled:
    """A matrix whose rows and columns have names, such as ("photo", "8811", "omega")."""

    matrix: Any
    """A numpy array, or a `scipy.sparse` one for the design matrix and the factor."""
    rows: list[tuple[str, ...]]
    """The name of each row."""
    columns: list[tuple[str, ...]]
    """The name of each column."""


def _indices(what: str, names: Names, wanted: list[str]) -> np.ndarray:
    found = names.find(wanted)
    if (found < 0).any():
        raise InputError(f"the block has no {what} {Names(wanted).listing(found < 0)}; check the name")
    return found


def _refuse_absent(what: str, wanted: list[Any], present: np.ndarray) -> None:
    if not present.all():
        raise InputError(
            f"the {what} {wanted[int(np.argmin(present))]} took no part in the adjustment, or was removed; leave it out"
        )
    if len(set(wanted)) < len(wanted):
        raise InputError(f"a {what} is named twice; name each once")


class _Wanted(NamedTuple):
    """The unknowns of one photo, point or camera."""

    names: list[tuple[str, ...]]
    functions: Functions
    to_user: np.ndarray
    """The derivatives of the user's values by those."""
    moved: np.ndarray
    """(rows, 7): how the motions of the block move them."""
    station: int
    """One in their part of the block."""


def _photos(outcome: Outcome, names: list[str]) -> Iterable[_Wanted]:
    problem, selection = outcome.problem, outcome.problem.selection
    slot = selection.slot[_indices("photo", problem.block.photos.names, names)]
    _refuse_absent("photo", names, slot >= 0)
    poses, (columns, by_unknowns) = problem.photos.take(slot), photo_columns(problem, slot)
    to_user, moved = poses.user_derivatives(problem.frame, outcome.unit), motions.of_poses(poses.position)
    for at, (name, station) in enumerate(zip(names, selection.station[slot], strict=True)):
        labels: list[tuple[str, ...]] = [("photo", name, element) for element in ORIENTATION]
        of_step = sparse.csr_array(by_unknowns[at]) @ queries.of_unknowns(problem, columns[at]).g
        yield _Wanted(labels, queries.on_nodes(of_step), to_user[at], moved[at], station)


def _points(outcome: Outcome, names: list[str]) -> Iterable[_Wanted]:
    problem = outcome.problem
    points = _indices("point", problem.block.points.names, names)
    tied, moved = queries.of_tie_points(problem, points), problem.unknowns[Points].motions(problem.values[Points])
    for name in Names(names).take(np.isin(points, outcome.collection.far_points)):
        raise InputError(f"the point {name} is too far off to have a position, and so has no covariance; leave it out")
    _refuse_absent("point", names, np.isin(points, [*tied.key, *problem.retained.point[outcome.living]]))
    for name, point, at in zip(names, points, problem.retained.find(points), strict=True):
        labels: list[tuple[str, ...]] = [("point", name, axis) for axis in "XYZ"]
        if at >= 0:
            station = problem.selection.station_of_retained[at]
            yield _Wanted(
                labels, queries.of_unknowns(problem, problem.columns[Points][at]), np.eye(3), moved[at], station
            )
            continue
        own = tied.take(np.flatnonzero(tied.key == point))
        station = int(np.isin(problem.columns[Stations][:, 0], own.g.indices).argmax())
        yield _Wanted(labels, own, problem.frame.jacobian(own.v[None])[0], motions.of_places(own.v[None])[0], station)


def _cameras(outcome: Outcome, names: list[str]) -> Iterable[_Wanted]:
    problem = outcome.problem
    for at in _indices("camera", Names(problem.block.cameras), names):
        slots = problem.unknowns.slots(Cameras)[at][problem.unknowns[Cameras].free[at]]
        labels: list[tuple[str, ...]] = [element.name for element in problem.unknowns.elements(slots)]
        functions = queries.of_unknowns(problem, problem.columns.of_slot[slots])
        yield _Wanted(labels, functions, np.eye(len(slots)), np.zeros((len(slots), 7)), 0)


def covariance(outcome: Outcome, photos: list[str], points: list[str], cameras: list[str]) -> Labelled:
    problem, inner = outcome.problem, outcome.inner
    wanted = [*_photos(outcome, photos), *_points(outcome, points), *_cameras(outcome, cameras)]
    functions = queries.join([one.functions for one in wanted], problem.system.size)
    cofactors, by_the_warps = functions.cofactors(problem), np.zeros((len(functions), len(outcome.doubt or ())))
    if outcome.doubt is not None:
        by_the_warps[functions.point >= 0] = outcome.doubt.of_tie_points(functions.point[functions.point >= 0][::3])
        moved = functions.g @ outcome.doubt.of_nodes + by_the_warps
        cofactors += moved @ moved.T
    if inner is not None and len(functions):
        g = np.concatenate(
            [inner.defect.rows(one.moved[None], problem.selection.parts[[one.station]])[0] for one in wanted]
        )
        y = functions.on_points() @ (g * inner.defect.chosen(functions.point)[:, None]) + functions.g @ inner.on_nodes
        cofactors = inner.transformed(cofactors, g, y + by_the_warps @ inner.of_doubt)
    to_user = block_diag(np.zeros((0, 0)), *(one.to_user for one in wanted))
    names = [name for one in wanted for name in one.names]
    return Labelled(outcome.sigma0**2 * to_user @ cofactors @ to_user.T, names, list(names))


class Named(NamedTuple):
    """Observations that a user has named."""

    rays: Functions
    colouring: np.ndarray
    """(measurements, 2, 2): takes their whitened axes back to their own."""
    rows: np.ndarray
    """Of the survey."""
    names: list[tuple[str, ...]]


def named(problem: Problem, images: Iterable[Any], of_survey: Mapping[str, Any]) -> Named:
    """`of_survey` has, for some of the survey's selectors, a name or a list of names or of their beginnings."""
    images = list(images)
    if any(isinstance(pair, str) or len(pair) != 2 for pair in images):
        raise InputError('image measurements are a list of pairs, such as [("photo", "point")]')
    pairs = [(str(photo), str(point)) for photo, point in images]
    rays, colouring = _measurements(problem, pairs)
    rows = [np.zeros(0, np.int64)]
    for selector, entries in of_survey.items():
        if selector not in problem.survey.selectors:
            raise TypeError(f"unknown argument {selector!r}; use images, {', '.join(problem.survey.selectors)}")
        rows += [
            _survey_rows(problem, selector, entry) for entry in ([entries] if isinstance(entries, str) else entries)
        ]
    names = [*(("image", *pair, axis) for pair in pairs for axis in "xy"), *problem.survey.names(np.concatenate(rows))]
    return Named(rays, colouring, np.concatenate(rows), names)


def _measurements(problem: Problem, pairs: list[tuple[str, str]]) -> tuple[Functions, np.ndarray]:
    block = problem.block
    photo = _indices("photo", block.photos.names, [pair[0] for pair in pairs])
    keys = photo << 32 | _indices("point", block.points.names, [pair[1] for pair in pairs])
    found: dict[int, tuple[int, Observations]] = {}
    for first, batch in block.observations.batches() if pairs else ():
        own = batch.photo.astype(np.int64) << 32 | batch.point
        found |= {int(own[at]): (first + at, batch.take([at])) for at in np.flatnonzero(np.isin(own, keys)).tolist()}
    rows = np.array([found[key][0] if key in found else -1 for key in keys.tolist()], np.int64)
    rays = queries.of_measurements(problem, rows)
    _refuse_absent("measurement", pairs, np.isin(rows, rays.key[rays.scale > LEFT_OUT]))
    weights = (whitening(found[key][1], block.sigma_image) for key in keys.tolist())
    whitenings = np.array([own.get("shape", np.eye(2)[None])[0] * own["weight"] for own in weights]).reshape(-1, 2, 2)
    return rays, np.linalg.inv(whitenings) * problem.weights.factors.image


def _survey_rows(problem: Problem, selector: str, entry: Any) -> np.ndarray:
    survey, name = problem.survey, (entry,) if isinstance(entry, str) else tuple(map(str, entry))
    kinds, rows = [kind for kind in survey.kinds if kind.selector == selector], survey.find(selector, name)
    if len(rows) == 0:
        column = kinds[0].name_columns[0]
        _indices(column, (problem.block.photos if column == "photo" else problem.block.points).names, [name[0]])
        known = [component for kind in kinds for component in kind.components(0)] if len(kinds[0].names[0]) else []
        if known and len(name) > len(kinds[0].name_columns) and name[-1] not in known:
            raise InputError(f"{selector} has no component {name[-1]!r}; use {', '.join(known)}")
    rows = rows[problem.now.survey.in_use[rows]]
    _refuse_absent(kinds[0].title, [entry], np.array([len(rows) > 0]))
    return rows


def qvv(outcome: Outcome, chosen: Named) -> Labelled:
    """Q_ll - A Σ Aᵀ in the observations' own units. A robust loss counts as a larger sigma."""
    problem, colouring, rows, rays = outcome.problem, chosen.colouring, chosen.rows, chosen.rays
    if outcome.film is not None:
        photos = problem.block.photos.names.find(name[1] for name in chosen.names[: len(rays) : 2])
        colouring = outcome.film.to_scans[photos] @ colouring
    now = problem.now.survey
    scaled = sparse.diags_array(now.scale[rows] / now.sigma[rows]) @ problem.pattern.matrix(now.derivatives)[rows]
    functions = queries.join([rays, replace(queries.on_nodes(scaled), scale=now.scale[rows])], problem.system.size)
    own = block_diag(np.eye(len(rays)), now.correlation[rows][:, rows].toarray())
    to_user = block_diag(*colouring, np.diag(now.sigma[rows] / problem.survey.unit[rows])) / functions.scale
    return Labelled(to_user @ (own - functions.cofactors(problem)) @ to_user.T, chosen.names, chosen.names)


def f_test(problem: Problem, chosen: Named) -> FTest:
    functions = queries.join([chosen.rays, queries.of_survey_rows(problem, chosen.rows)], problem.system.size)
    q = queries.observed_cofactors(problem, len(chosen.rays), chosen.rows) - functions.cofactors(problem)
    return f_statistic(q, functions.v * functions.scale, problem.now.sum_of_squares, problem.now.redundancy)
