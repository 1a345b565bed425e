"""Answers from the factor that a result keeps: the design matrix, joint covariances, Q_vv and the F test."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from blocks.names import Names
from bundle.factor.rows import FREE, Jacobian, pick
from bundle.model import subblock
from bundle.model.problem import Problem
from bundle.model.survey import ATTITUDE, CONTROL, PIN, POSITION, PRIOR
from bundle.quality import queries
from bundle.quality.inner import anchor_motions
from bundle.quality.losses import LEFT_OUT
from bundle.quality.queries import UPPER, Functions
from bundle.results.tables import ANGLES, Outcome, orientations
from ordering.plan import offsets
from storage import Store


@dataclass(frozen=True, eq=False)
class Labelled:
    """A matrix whose rows and columns have names, such as ("photo", "8811", "omega")."""

    matrix: Any
    rows: list[tuple[str, ...]]
    columns: list[tuple[str, ...]]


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


def _unit_rows(problem: Problem, columns: np.ndarray) -> Functions:
    """Of some unknowns; a zero row for -1, which is held."""
    columns = columns.ravel()
    return queries.on_nodes(
        sparse.csr_array(
            (np.ones(np.count_nonzero(columns >= 0)), columns[columns >= 0], offsets(columns >= 0)),
            (len(columns), problem.system.size),
        )
    )


def covariance(outcome: Outcome, photos: list[str], points: list[str], cameras: list[str]) -> Labelled:
    problem, inner, frame = outcome.problem, outcome.inner, outcome.problem.frame
    block, selection = problem.unknowns.block, problem.unknowns.selection
    slot, point = (
        selection.slot[_indices("photo", block.photos.names, photos)],
        _indices("point", block.points.names, points),
    )
    _refuse_absent("photo", photos, slot >= 0)
    tied = queries.of_tie_points(problem, point)
    _refuse_absent("point", points, np.isin(point, [*tied.key, *selection.anchors.point[outcome.living_anchors]]))

    # For each thing: its rows, how the user's values follow from them, and under inner constraints its rows of G and B.
    parts = [_unit_rows(problem, np.where(problem.unknowns.movable, problem.columns.photos, -1)[slot])]
    to_user, names = (
        list(orientations(problem)[2][slot]),
        [("photo", name, part) for name in photos for part in ("X", "Y", "Z", *ANGLES["opk"])],
    )
    motions = (
        []
        if inner is None
        else list(inner.datum.motions(problem.values.position[slot], selection.parts[slot], turning=True))
    )
    for name, one in zip(points, point, strict=True):
        names += [("point", name, axis) for axis in "XYZ"]
        if one in tied.key:
            parts.append(own := tied.take(np.flatnonzero(tied.key == one)))
            to_user.append(frame.jacobian(own.v[None])[0])
            if inner is not None:
                photo = np.isin(problem.columns.photos, own.g.indices).any(axis=1).argmax()
                motions.append(inner.datum.motions(own.v[None], selection.parts[[photo]])[0])
        else:
            at = np.searchsorted(selection.anchors.point, one)
            parts.append(_unit_rows(problem, problem.columns.of["anchors"][at]))
            to_user.append(np.eye(3))
            motions += [] if inner is None else [anchor_motions(problem, inner.datum)[at]]
    for name, at in zip(cameras, _indices("camera", Names(block.cameras), cameras), strict=True):
        own_columns = problem.columns.of["cameras"][at]
        names += [
            ("camera", name, block.cameras[name].definition.parameters[i]) for i in np.flatnonzero(own_columns >= 0)
        ]
        parts.append(_unit_rows(problem, own_columns[own_columns >= 0]))
        to_user.append(np.eye(len(parts[-1])))
        motions += [] if inner is None else [np.zeros((len(parts[-1]), len(inner.inverse)))]

    from scipy.linalg import block_diag

    functions = queries.join(parts, problem.system.size)
    cofactors = functions.cofactors(problem)
    if inner is not None and len(functions):
        g = np.concatenate(motions)
        y = functions.on_points() @ (g * inner.datum.chosen(functions.point)[:, None]) + functions.g @ inner.on_nodes
        cofactors = inner.transformed(cofactors, g, y)
    jacobian = block_diag(np.zeros((0, 0)), *to_user)
    return Labelled(outcome.sigma0**2 * jacobian @ cofactors @ jacobian.T, list(names), list(names))


def plain_row_names(problem: Problem, rows: np.ndarray) -> list[tuple[str, ...]]:
    survey, block, names = problem.survey, problem.unknowns.block, []
    for kind, owner, at in zip(survey.kind[rows], survey.owner[rows], survey.component[rows], strict=True):
        if kind == CONTROL:
            names.append(("control", problem.unknowns.groups["anchors"].names[owner], "XYZ"[at]))
        elif kind == PRIOR:
            name, camera = list(block.cameras.items())[owner]
            names.append(("prior", name, camera.definition.parameters[at]))
        else:
            parts = ANGLES[block.navigation.convention] if kind == ATTITUDE else "XYZ"
            names.append(("navigation", block.photos.names[block.navigation.photo[owner]], parts[at]))
    return list(names)


def observations(
    outcome: Outcome, images: Iterable[Any], control: Iterable[Any], navigation: Iterable[Any]
) -> tuple[Functions, list[tuple[str, ...]]]:
    """The rows of the observations that a user names, with their sigmas in the user's units, and their names."""
    problem, block, survey = outcome.problem, outcome.problem.unknowns.block, outcome.problem.survey
    control, navigation = ([names] if isinstance(names, str) else names for names in (control, navigation))
    images = list(images)
    if any(isinstance(pair, str) or len(pair) != 2 for pair in images):
        raise InputError('image measurements are a list of pairs, such as [("photo", "point")]')
    pairs = [(str(photo), str(point)) for photo, point in images]
    keys = _indices("photo", block.photos.names, [pair[0] for pair in pairs]) << 32 | _indices(
        "point", block.points.names, [pair[1] for pair in pairs]
    )
    found: dict[int, int] = {}
    for first, batch in block.observations.batches() if pairs else ():
        own = batch.photo.astype(np.int64) << 32 | batch.point
        hits = np.flatnonzero(np.isin(own, keys))
        found |= zip(own[hits].tolist(), (first + hits).tolist(), strict=True)
    rows = np.array([found.get(key, -1) for key in keys.tolist()], np.int64)
    rays = queries.of_measurements(problem, rows)
    _refuse_absent("measurement", pairs, np.isin(rows, rays.key[rays.scale > LEFT_OUT]))

    chosen, in_use = [np.zeros(0, np.int64)], problem.observed & (problem.weights.used > 0)
    for what, entries in (("control", control), ("navigation", navigation)):
        for entry in entries:
            name, *component = (entry,) if isinstance(entry, str) else entry
            known = ("X", "Y", "Z", *ANGLES[block.navigation.convention])[: 3 if what == "control" else 6]
            if unknown := [part for part in component if part not in known]:
                raise InputError(f"{what} has no component {unknown[0]!r}; use {', '.join(known)}")
            if what == "control":
                owners, kinds = (
                    problem.unknowns.selection.anchors.point == _indices("point", block.points.names, [name]),
                    [CONTROL],
                )
            else:
                owners, kinds = (
                    block.navigation.photo == _indices("photo", block.photos.names, [name]),
                    [POSITION, ATTITUDE],
                )
            own = np.flatnonzero(in_use & np.isin(survey.kind, kinds) & np.isin(survey.owner, np.flatnonzero(owners)))
            chosen.append(
                own[np.array([not component or label[2] in component for label in plain_row_names(problem, own)], bool)]
            )
            _refuse_absent(what, [entry], np.array([len(chosen[-1]) > 0]))
    plain = queries.of_plain_rows(problem, np.concatenate(chosen))
    plain = replace(plain, sigma=plain.sigma / np.where(survey.kind[plain.key] == ATTITUDE, outcome.unit, 1.0))
    names = [("image", *pair, axis) for pair in pairs for axis in "xy"]
    return queries.join([rays, plain], problem.system.size), [*names, *plain_row_names(problem, plain.key)]


def _ray_entries(store: Store, k: int) -> tuple[np.ndarray, ...]:
    state, origin, arrays = store.get(f"state-{k}"), store.get(f"origin-{k}"), subblock.linearised(store, k)
    (tracks, rays, _), jacobian = subblock.rays_with(store, k, state), pick(Jacobian, arrays)
    counts, live = np.diff(tracks.ray_starts), (state["used"] > 0) & (arrays["scale"] > 0)
    free = jacobian.kind == FREE
    triangle = np.linalg.inv(np.where(free[:, None, None], np.triu(jacobian.triangle[:, UPPER]), np.eye(3)))
    rhs = jacobian.rhs + np.einsum("nij,nj->ni", jacobian.point, jacobian.triangle[:, 6:].repeat(counts, axis=0))
    tail_rays = np.repeat(np.arange(len(live)), np.diff(tracks.tail_starts))
    of_rays = (
        origin["row"],
        origin["photos"][rays.photo],
        origin["point"].repeat(counts),
        free.repeat(counts),
        jacobian.point @ triangle.repeat(counts, axis=0),
        jacobian.lead,
        rhs,
    )
    in_tail = live[tail_rays]
    return (
        *(array[live] for array in of_rays),
        origin["row"][tail_rays[in_tail]],
        tracks.tail_columns[in_tail],
        jacobian.tail[in_tail],
    )


def design_matrix(outcome: Outcome) -> tuple[Labelled, np.ndarray]:
    """The weighted equations at the adjusted values, and their right-hand side."""
    problem, block, system = outcome.problem, outcome.problem.unknowns.block, outcome.problem.system
    answers = [
        (*answer[:8], part.columns[answer[8]], answer[9])
        for part, answer in zip(system.tree.partitions, system.each(_ray_entries), strict=True)
    ]
    row, photo, point, free, by_point, by_photo, rhs, tail_row, tail_column, tail = map(
        np.concatenate, zip(*answers, strict=True)
    )
    order, (tied, at) = np.argsort(row), np.unique(point[free], return_inverse=True)
    lines = 2 * np.searchsorted(row[order], row)[:, None, None] + np.arange(2)[:, None]
    entries = [
        (by_photo, lines, problem.columns.photos[problem.unknowns.selection.slot[photo], None]),
        (by_point[free], lines[free], system.size + 3 * at[:, None, None] + np.arange(3)),
        (tail, 2 * np.searchsorted(row[order], tail_row)[:, None] + np.arange(2), tail_column[:, None]),
    ]
    values, rows, columns = (
        np.concatenate([np.broadcast_to(entry[i], entry[0].shape).ravel() for entry in entries]) for i in range(3)
    )
    width, plain = system.size + 3 * len(tied), np.flatnonzero(problem.observed & (problem.weights.used > 0))
    others = problem.now.equations.plain[plain]
    others.resize((len(plain), width))
    matrix = sparse.vstack([sparse.csr_array((values, (rows, columns)), (2 * len(row), width)), others], "csr")

    # Unknowns in the block's order and not the plan's, and without those that only a pin holds.
    widths = problem.columns.plan.widths[problem.columns.plan.place]
    natural = np.repeat(problem.columns.of_node - offsets(widths)[:-1], widths) + np.arange(system.size)
    pinned = (problem.survey.kind == PIN) | (
        (problem.survey.kind == CONTROL)
        & ~np.append(outcome.living_anchors, False)[np.minimum(problem.survey.owner, len(outcome.living_anchors))]
    )
    natural = natural[~np.isin(natural, problem.survey.pattern[pinned, 9])]
    names = problem.columns.names()
    column_names = [names[column] for column in natural] + [
        ("point", name, axis) for name in block.points.names.take(tied) for axis in "XYZ"
    ]
    pairs = zip(block.photos.names.take(photo[order]), block.points.names.take(point[order]), strict=True)
    row_names = [*(("image", *pair, axis) for pair in pairs for axis in "xy"), *plain_row_names(problem, plain)]
    matrix = matrix[:, np.concatenate([natural, np.arange(system.size, width)])]
    return Labelled(matrix, row_names, list(column_names)), np.concatenate(
        [rhs[order].ravel(), problem.now.equations.rhs[plain]]
    )
