"""The tables whose size goes with the photos and the survey, not with the measurements."""

from typing import Any

import numpy as np

from blocks import rotations
from blocks.names import Names
from bundle.causes.weaknesses import set_aside
from bundle.hypotheses.descriptions import rows_of
from bundle.hypotheses.effects import Effect
from bundle.hypotheses.explanation import Explanation
from bundle.model.marks import Findings
from bundle.model.observations.attitude import Attitudes
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.rays.tie_points import ELIMINATED
from bundle.model.selection import SetAside
from bundle.model.unknowns.camera import Cameras, places
from bundle.model.unknowns.kind import OPK, XYZ
from bundle.model.unknowns.point import Points
from bundle.noise.components import Component
from bundle.numerics.indices import PACKED_3
from bundle.precision import inner as inner_constraints
from bundle.results.exposures import photo_cofactors, photo_columns
from bundle.results.outcome import Outcome
from bundle.results.table import Table, spread

ORIENTATION = (*XYZ, *OPK)
_MOST_SOLVED = 40  # camera parameters; each one's correlation with the photos costs a solution


def photos_table(outcome: Outcome) -> Table:
    problem, inner, selection = outcome.problem, outcome.inner, outcome.problem.selection
    cofactors = photo_cofactors(outcome, slice(None))
    if inner is not None:
        columns, by_unknowns = photo_columns(problem, slice(None))
        on_photos = by_unknowns @ (inner.on_nodes[columns] * (columns >= 0)[:, :, None])
        cofactors = inner.transformed(cofactors, inner_constraints.of_photos(problem, inner.defect), on_photos)
    position, rotation = problem.photos.in_user_system(problem.frame)
    to_user = problem.photos.user_derivatives(problem.frame, outcome.unit)
    table: dict[str, Any] = {"photo": problem.block.photos.names.take(selection.photos)}
    table |= spread(ORIENTATION, np.hstack([position, rotations.to_opk(rotation) / outcome.unit]))
    return Table.of(table | spread(ORIENTATION, outcome.sigmas(to_user @ cofactors @ to_user.mT), "sigma_"))


def cameras_table(outcome: Outcome) -> Table:
    problem, rows = outcome.problem, []
    for at, (name, camera) in enumerate(problem.block.cameras.items()):
        parameters = camera.parameter_names
        own = places(camera, parameters)
        columns = problem.columns[Cameras][at, own][None]
        sigmas = np.where(columns >= 0, outcome.sigmas(outcome.cofactors(columns)), 0.0)[0]
        for parameter, value, sigma in zip(parameters, problem.values[Cameras][at, own], sigmas, strict=True):
            significance = abs(value - camera.prior(parameter)) / sigma if sigma > 0 else np.nan
            rows.append((name, parameter, value, sigma, significance))
    return Table.of_rows(rows, camera=str, parameter=str, value=float, sigma=float, significance=float)


def correlations_table(outcome: Outcome) -> Table:
    """Of each camera's estimated parameters with each other and, at the median photo, with the photos' elements."""
    problem, rows = outcome.problem, list[tuple]()
    of_cameras = problem.columns[Cameras]
    with_photos = np.count_nonzero(of_cameras >= 0) <= _MOST_SOLVED and not problem.selection.free_network
    for at, name in enumerate(problem.block.cameras if outcome.tests is not None else ()):
        own = np.flatnonzero(of_cameras[at] >= 0)
        names = [problem.unknowns[Cameras].elements(at)[i] for i in own.tolist()]
        cofactors = outcome.cofactors(of_cameras[[at]][:, own])[0]
        roots = np.sqrt(cofactors.diagonal())
        across = _with_photos(outcome, at, of_cameras[at, own]) / roots[:, None] if with_photos and len(own) else None
        for i, parameter in enumerate(names):
            rows += [(name, parameter, names[j], cofactors[i, j] / roots[i] / roots[j]) for j in range(i + 1, len(own))]
            if across is not None:
                rows += [
                    (name, parameter, f"photo {element}", r) for element, r in zip(ORIENTATION, across[i], strict=True)
                ]
    return Table.of_rows(rows, camera=str, parameter=str, other=str, correlation=float)


def _with_photos(outcome: Outcome, camera: int, columns: np.ndarray) -> np.ndarray:
    """(columns, 6): the cofactors of some unknowns with the elements of a camera's photos, over those elements' own
    roots. Of the photos, the one of median size is taken.
    """
    problem, selection = outcome.problem, outcome.problem.selection
    photos = problem.block.photos.camera[selection.photos] == camera
    of_photos, by_unknowns = photo_columns(problem, photos)
    to_user = problem.photos.take(photos).user_derivatives(problem.frame, outcome.unit)
    roots = np.sqrt(np.einsum("nij,njk,nik->ni", to_user, photo_cofactors(outcome, photos), to_user))
    typical = []
    for column in columns:
        across = outcome.cofactors_with(column)[of_photos]
        across = np.einsum("nij,nj->ni", to_user @ by_unknowns, across) / roots
        typical.append(across[np.argsort(np.abs(across), axis=0)[len(across) // 2], np.arange(6)])
    return np.array(typical)


def control_table(outcome: Outcome) -> Table:
    """Check points too, which are no rows of the survey."""
    control, kind = outcome.problem.block.control, outcome.problem.survey[ControlPoints]
    found, figures = outcome.collection.find_points(kind.block_point), outcome.by_member(kind)
    table: dict[str, Any] = {"point": control.names, "role": Names(np.where(control.check, "check", "control"))}
    table |= spread("XYZ", found["position"] - control.position, "d")
    table |= spread("XYZ", outcome.sigmas(found["cofactors"][:, PACKED_3]), "sigma_")
    table |= spread("XYZ", _left_out(outcome, kind, figures.pop("d")), "loo_")
    for prefix, values in figures.items():
        table |= spread("XYZ", values, prefix)
    adjusted = np.flatnonzero(np.isfinite(found["position"][:, 0]))
    return Table.of({name: column.take(adjusted) for name, column in table.items()})


def _left_out(outcome: Outcome, kind: ControlPoints, residuals: np.ndarray) -> np.ndarray:
    """Adjusted minus surveyed, had the point been a check point: (I - Σ P)⁻¹ v, with Σ and P the point's own."""
    problem, now, rows = outcome.problem, outcome.problem.now.survey, outcome.problem.survey.rows(kind)
    left_out = np.full(residuals.shape, np.nan)
    if outcome.tests is None or rows.start == rows.stop:
        return left_out
    weights, own = np.zeros((len(residuals), 3, 3)), now.weights[rows, rows].tocoo()
    (member, axis), sigma = kind.rows, now.sigma[rows]
    weights[member[own.row], axis[own.row], axis[own.col]] = own.data / sigma[own.row] / sigma[own.col]
    members = np.flatnonzero(kind.takes_part & problem.retained.free[kind.point].all(axis=1))
    columns = problem.columns[Points][kind.point[members]]
    cofactors = problem.columns.cofactors(outcome.tests.precision.blocks, columns)
    if (effects := outcome.tests.effects) is not None:  # which would be estimated anew
        moved = np.zeros((*residuals.shape, len(effects) - 1))
        moved[member, axis] = effects.of_survey(rows)[:, 1:] * now.conditioned.sigma[rows, None]
        cofactors = cofactors + moved[members] @ moved[members].mT
    unexplained = np.eye(3) - cofactors @ weights[members]
    spared = np.linalg.eigvals(unexplained).real.min(axis=1) > 1e-9
    v = residuals[members[spared]]
    left_out[members[spared]] = np.linalg.solve(unexplained[spared], np.nan_to_num(v)[:, :, None])[:, :, 0] + 0 * v
    return left_out


def navigation_table(outcome: Outcome) -> Table:
    survey, table = outcome.problem.survey, dict[str, Any]()
    positions, attitudes = outcome.by_member(survey[Positions]), outcome.by_member(survey[Attitudes])
    for prefix in positions:
        table |= spread("XYZ", positions[prefix], prefix)
        table |= spread(survey[Attitudes].convention.names, attitudes[prefix], prefix)
    rows = np.flatnonzero(survey[Positions].takes_part)
    return Table.of({"photo": survey[Positions].names[0].take(rows)} | {name: own[rows] for name, own in table.items()})


def survey_tables(outcome: Outcome) -> dict[str, Table]:
    """Of the kinds that bring their own."""
    tables = {kind.selector: kind.table(outcome.figures(kind)) for kind in outcome.problem.survey.kinds}
    return {name: Table.of(columns) for name, columns in tables.items() if columns is not None}


def navigation_parameters_table(outcome: Outcome) -> Table:
    problem, rows = outcome.problem, []
    for kind in (kind for kind in problem.unknowns if kind.table == "navigation_parameters"):
        columns = problem.columns[kind]
        values = problem.values.arrays[kind.key] / kind.unit
        sigmas = outcome.sigmas(outcome.cofactors(columns)) / kind.unit
        for member, at in np.argwhere(columns >= 0).tolist():
            strip = "" if list(kind.names) == ["block"] else kind.names[member]
            rows.append((kind.noun, strip, kind.elements(member)[at], values[member, at], sigmas[member, at]))
    for mend, effect, values, sigmas in outcome.mends:
        if effect.columns[0] >= problem.warps.size:
            parameter = (
                "boresight" if mend.mend.startswith("boresight") else mend.mend.partition(" by")[0].replace(" ", "_")
            )
            parts = ((parameter, member or effect.subject, component) for member, component in effect.labels)
            rows += [(*part, value, sigma) for part, value, sigma in zip(parts, values, sigmas, strict=True)]
    return Table.of_rows(rows, parameter=str, strip=str, component=str, value=float, sigma=float)


def effects_table(explanation: Explanation | None, corrected: list[Effect]) -> Table:
    rows = []
    for effect, probability, values, sigmas in rows_of(explanation) if explanation is not None else ():
        action = "corrected" if effect in corrected else "in doubt"
        for (member, component), value, sigma in zip(effect.labels, values, sigmas, strict=True):
            subject = " ".join(filter(None, (effect.subject, member)))
            rows += [(effect.name.value, subject, component, value, sigma, probability, action)] * bool(sigma)
    words, numbers = dict.fromkeys(("effect", "subject", "component"), str), ("value", "sigma", "probability")
    return Table.of_rows(rows, **words, **dict.fromkeys(numbers, float), action=str)


def groups_table(components: list[Component]) -> Table:
    types = {"group": str, "observations": int}
    types |= dict.fromkeys(("redundancy", "sum_of_squares", "sigma0", "sigma_factor"), float)
    return Table.of_rows([tuple(getattr(one, name) for name in types) for one in components], **types)


def blunders_table(outcome: Outcome) -> Table:
    """Image measurements in the block's order, then the survey's rows."""
    problem, block, tests = outcome.problem, outcome.problem.block, outcome.tests
    rays, of_survey = outcome.collection.found, problem.weights.marks.findings
    of_rays, of_survey = rays.findings, of_survey.take(np.argsort(of_survey.index))
    rows, along_y = of_survey.index, np.abs(of_rays.error[:, 1]) > np.abs(of_rays.error[:, 0])
    text: dict[str, list[str]] = {
        "kind": ["image"] * len(of_rays),
        "photo": block.photos.names.take(rays.photo).tolist(),
        "point": block.points.names.take(rays.point).tolist(),
        "component": np.where(along_y, "y", "x").tolist(),
    }
    further = {
        name: [""] * len(of_rays) for kind in problem.survey.kinds for name in kind.name_columns if name not in text
    }
    labels = problem.survey.labels(rows)
    for name, cells in (text | further).items():
        cells += [label.get(name, "") for label in labels]

    sigma = problem.now.survey.conditioned.sigma[rows] / problem.survey.unit[rows] if len(rows) else 1.0
    scales = 1.0 if tests is None else np.append(np.full(len(of_rays), tests.sigma0), tests.limits.survey[rows])
    both = Findings.joined([of_rays, of_survey])
    numbers = {
        "estimate": np.append(np.where(along_y, *of_rays.error.T[::-1]), of_survey.error[:, 0] * sigma),
        "statistic": both.statistic / scales,
        "group": np.unique(both.group, return_inverse=True)[1] + 1,
        "action": np.where(both.removed, "removed", "reported"),
    }
    by_axis = spread("xy", np.concatenate([of_rays.error, np.full((len(rows), 2), np.nan)]), "estimate_")
    return Table.of(text | numbers | by_axis | further)


def set_aside_table(outcome: Outcome) -> Table:
    problem, aside = outcome.problem, outcome.collection.aside
    lost = np.union1d(aside.point[aside.status == ELIMINATED], problem.retained.point[~outcome.living])
    with_blunders = SetAside("point", "eliminated with its blunders", problem.block.points.names.take(lost))
    columns: dict[str, list[str]] = {"kind": [], "name": [], "reason": []}
    for kind, reason, names in (*set_aside(problem.survey), *outcome.points_aside, with_blunders):
        columns["kind"] += [kind] * len(names)
        columns["name"] += names.tolist()
        columns["reason"] += [reason] * len(names)
    return Table.of(columns)
