"""The tables whose size goes with the photos and the control, not with the measurements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from blocks import rotations
from blocks.names import Names
from bundle.model import points as tie_points
from bundle.model.problem import Problem
from bundle.model.survey import ATTITUDE, CONTROL, POSITION
from bundle.quality import marks
from bundle.quality.inner import Inner, anchor_motions
from bundle.quality.queries import UPPER
from bundle.quality.snooping import Snoop
from bundle.results.collection import Collection
from bundle.results.measures import measures
from bundle.results.table import Table, spread

ANGLES = {"opk": ("omega", "phi", "kappa"), "rph": ("roll", "pitch", "heading")}
ASIDE = {tie_points.NO_BASE: "almost no base", tie_points.BEHIND: "behind a camera"}


@dataclass(frozen=True, eq=False)
class Outcome:
    """What the tables are made from. Without statistics, `tests` is None and standard deviations are NaN."""

    problem: Problem
    tests: Snoop | None
    inner: Inner | None
    collection: Collection
    sigma0: float
    """1 where there is no redundancy to estimate it from."""
    critical: float

    @property
    def unit(self) -> float:
        """Radians in the block's unit of angles."""
        return rotations.RADIANS_PER_UNIT[self.problem.unknowns.block.angles]

    def cofactors(self, columns: np.ndarray) -> np.ndarray:
        if self.tests is None:
            return np.full((*columns.shape, columns.shape[1]), np.nan)
        return self.problem.columns.cofactors(self.tests.inverse.blocks, columns)

    def sigmas(self, cofactors: np.ndarray) -> np.ndarray:
        return self.sigma0 * np.sqrt(np.maximum(np.einsum("nii->ni", cofactors), 0.0))

    @cached_property
    def living_anchors(self) -> np.ndarray:
        return self.problem.weights.alive & (self.collection.anchor_rays > 0)

    def anchor_points(self) -> dict[str, np.ndarray]:
        """The anchors as a piece of the points."""
        problem, alive = self.problem, self.living_anchors
        arrays = {
            "point": problem.unknowns.selection.anchors.point.astype(np.int32),
            "position": problem.values.anchors,
        }
        arrays["rays"] = self.collection.anchor_rays.astype(np.int32)
        if self.tests is not None:
            cofactors = self.cofactors(problem.columns.of["anchors"])
            if self.inner is not None:
                g, y = anchor_motions(problem, self.inner.datum), self.inner.on_nodes[problem.columns.of["anchors"]]
                cofactors = self.inner.transformed(cofactors, g, y)
            arrays["cofactors"] = cofactors[:, *np.triu_indices(3)]
        return {name: array[alive] for name, array in arrays.items()}

    def of_rows(self, kind: int, count: int, unit: float = 1.0) -> dict[str, np.ndarray]:
        """The residuals ("d") and measures of one kind of plain row, as (owners, 3). Removed rows have only "d"."""
        problem, survey = self.problem, self.problem.survey
        rows = np.flatnonzero(problem.observed & (survey.kind == kind))
        r = (
            np.full(len(rows), np.nan)
            if self.tests is None
            else np.where(problem.weights.used[rows] > 0, 1 - self.tests.inverse.hats[rows], np.nan)
        )
        v, columns = problem.now.residuals[rows] / unit, {}
        for prefix, values in (
            {"d": v} | measures(v, problem.now.sigma[rows] / unit, r, self.sigma0, self.critical)
        ).items():
            columns[prefix] = np.full((count, 3), np.nan, values.dtype)
            columns[prefix][survey.owner[rows], survey.component[rows]] = values
        return columns


def orientations(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The photos' positions and rotations as the user's system has them, and d(X, Y, Z, omega, phi, kappa) /
    d(unknowns).
    """
    frame, values = problem.frame, problem.values
    to_level = np.swapaxes(frame.level(values.position), 1, 2)
    rotation, jacobian = to_level @ values.rotation, np.zeros((len(to_level), 6, 6))
    omega, phi, _ = rotations.to_opk(rotation).T
    # The inverse of `opk_axes`. At phi = ±90° omega and kappa have no values of their own, and get huge sigmas.
    sine, cosine, zero, secant = np.sin(omega), np.cos(omega), np.zeros(len(phi)), 1 / np.cos(phi)
    rows = [
        [zero + 1, sine * np.tan(phi), -cosine * np.tan(phi)],
        [zero, cosine, sine],
        [zero, -sine * secant, cosine * secant],
    ]
    jacobian[:, :3, :3] = frame.jacobian(values.position)
    jacobian[:, 3:, 3:] = (
        np.moveaxis(np.array(rows), 2, 0) @ to_level / rotations.RADIANS_PER_UNIT[problem.unknowns.block.angles]
    )
    return frame.from_local(values.position), rotation, jacobian


def photos_table(outcome: Outcome) -> Table:
    problem, inner = outcome.problem, outcome.inner
    selection, columns = problem.unknowns.selection, problem.columns.photos
    position, rotation, jacobian = orientations(problem)
    movable = problem.unknowns.movable
    cofactors = outcome.cofactors(columns) * movable[:, :, None] * movable[:, None, :]
    if inner is not None:
        g = inner.datum.motions(problem.values.position, selection.parts, turning=True)
        cofactors = inner.transformed(cofactors, g, inner.on_nodes[columns])
    names, cofactors = ("X", "Y", "Z", *ANGLES["opk"]), jacobian @ cofactors @ np.swapaxes(jacobian, 1, 2)
    table: dict[str, Any] = {"photo": problem.unknowns.block.photos.names.take(selection.photos)}
    table |= spread(names, np.hstack([position, rotations.to_opk(rotation) / outcome.unit]))
    return Table.of(table | spread(names, outcome.sigmas(cofactors), "sigma_"))


def cameras_table(outcome: Outcome) -> Table:
    problem, rows = outcome.problem, []
    for at, (name, camera) in enumerate(problem.unknowns.block.cameras.items()):
        parameters = camera.definition.parameters
        columns = problem.columns.of["cameras"][at : at + 1, : len(parameters)]
        sigmas = outcome.sigmas(outcome.cofactors(columns))[0]
        for parameter, value, given, sigma, column in zip(
            parameters, problem.values.cameras[at], camera.values, sigmas, columns[0], strict=False
        ):
            significance = abs(value - given) / sigma if column >= 0 and sigma > 0 else np.nan
            rows.append(
                {
                    "camera": name,
                    "parameter": parameter,
                    "value": value,
                    "sigma": sigma if column >= 0 else 0.0,
                    "significance": significance,
                }
            )
    return Table.of_rows(rows, camera=str, parameter=str, value=float, sigma=float, significance=float)


def correlations_table(outcome: Outcome, most_solved: int = 40) -> Table:
    """Of each camera's estimated parameters with each other and, at the median photo, with the photos' elements."""
    problem, rows = outcome.problem, []
    block, of_cameras = problem.unknowns.block, problem.columns.of["cameras"]
    solve = (
        outcome.tests is not None
        and 0 < np.count_nonzero(of_cameras >= 0) <= most_solved
        and problem.unknowns.movable.all()
    )
    if solve:
        jacobian = orientations(problem)[2]
        of_photos = np.einsum("nij,njk,nik->ni", jacobian, outcome.cofactors(problem.columns.photos), jacobian)
    for at, (name, camera) in enumerate(block.cameras.items() if outcome.tests is not None else ()):
        own = np.flatnonzero(of_cameras[at] >= 0)
        cofactors, names = (
            outcome.cofactors(of_cameras[at : at + 1, own])[0],
            [camera.definition.parameters[i] for i in own],
        )
        for i, column in enumerate(of_cameras[at, own]):
            others = {
                names[j]: cofactors[i, j] / np.sqrt(cofactors[i, i] * cofactors[j, j]) for j in range(i + 1, len(own))
            }
            if solve:
                across = problem.system.solve(np.eye(1, problem.system.size, column)[0])[problem.columns.photos]
                across = np.einsum("nij,nj->ni", jacobian, across) / np.sqrt(cofactors[i, i] * of_photos)
                across = across[block.photos.camera[problem.unknowns.selection.photos] == at]
                typical = across[np.argsort(np.abs(across), axis=0)[len(across) // 2], np.arange(6)]
                others |= {
                    f"photo {element}": value
                    for element, value in zip(("X", "Y", "Z", *ANGLES["opk"]), typical, strict=True)
                }
            rows += [
                {"camera": name, "parameter": names[i], "other": other, "correlation": value}
                for other, value in others.items()
            ]
    return Table.of_rows(rows, camera=str, parameter=str, other=str, correlation=float)


def control_table(outcome: Outcome) -> Table:
    problem, control = outcome.problem, outcome.problem.unknowns.block.control
    anchors = problem.unknowns.selection.anchors
    found = outcome.collection.find_points(problem.unknowns.selection.control_point)
    of_anchors, own = outcome.of_rows(CONTROL, len(anchors)), anchors.control >= 0
    of_anchors["loo_"] = _left_out(outcome, of_anchors["d"])
    table: dict[str, Any] = {"point": control.names, "role": Names(np.where(control.check, "check", "control"))}
    table |= spread("XYZ", found["position"] - control.position, "d") | spread(
        "XYZ", outcome.sigmas(found["cofactors"][:, UPPER]), "sigma_"
    )
    for prefix in ("loo_", "r", "w", "out_", "mde_", "effect_"):
        values = np.full((len(control), 3), np.nan, of_anchors[prefix].dtype)
        values[anchors.control[own]] = of_anchors[prefix][own]
        table |= spread("XYZ", values, prefix)
    adjusted = np.isfinite(found["position"][:, 0])
    return Table.of({name: column.take(np.flatnonzero(adjusted)) for name, column in table.items()})


def _left_out(outcome: Outcome, residuals: np.ndarray) -> np.ndarray:
    """Adjusted minus surveyed, had the point been a check point: (I - Σ P)⁻¹ v, with Σ and P the point's own."""
    problem, survey = outcome.problem, outcome.problem.survey
    if outcome.tests is None:
        return np.full(residuals.shape, np.nan)
    rows, roots = np.flatnonzero(problem.observed & (survey.kind == CONTROL)), np.zeros(residuals.shape)
    roots[survey.owner[rows], survey.component[rows]] = (problem.now.scale / problem.now.sigma)[rows]
    cofactors, v = outcome.cofactors(problem.columns.of["anchors"]), np.nan_to_num(residuals)
    q = np.eye(3) - roots[:, :, None] * cofactors * roots[:, None, :]
    known = (np.linalg.eigvalsh(q)[:, 0] > 1e-9) & problem.unknowns.selection.anchors.free.all(axis=1)
    pull = roots * np.linalg.solve(np.where(known[:, None, None], q, np.eye(3)), (roots * v)[:, :, None])[:, :, 0]
    return np.where(known[:, None], residuals + np.einsum("nij,nj->ni", cofactors, pull), np.nan)


def navigation_table(outcome: Outcome) -> Table:
    block, slot = outcome.problem.unknowns.block, outcome.problem.unknowns.selection.slot
    navigation, table = block.navigation, dict[str, Any]()
    positions, attitudes = (
        outcome.of_rows(POSITION, len(navigation)),
        outcome.of_rows(ATTITUDE, len(navigation), outcome.unit),
    )
    for prefix in positions:
        table |= spread("XYZ", positions[prefix], prefix) | spread(
            ANGLES[navigation.convention], attitudes[prefix], prefix
        )
    rows = np.flatnonzero(slot[navigation.photo] >= 0)
    return Table.of(
        {"photo": block.photos.names.take(navigation.photo[rows])}
        | {name: column[rows] for name, column in table.items()}
    )


def navigation_parameters_table(outcome: Outcome) -> Table:
    problem, rows = outcome.problem, []
    for name in ("lever_arm", "boresight", "shift", "drift"):
        columns, unit = problem.columns.of[name], outcome.unit if name == "boresight" else 1.0
        values, sigmas = getattr(problem.values, name) / unit, outcome.sigmas(outcome.cofactors(columns)) / unit
        by_strip = getattr(problem.unknowns.block.navigation, name) == "strip"
        for row, at in zip(*np.nonzero(columns >= 0), strict=True):
            strip, component = (
                problem.unknowns.groups[name].names[row] * by_strip,
                (ANGLES["opk"] if name == "boresight" else "XYZ")[at],
            )
            rows.append(
                {
                    "parameter": name,
                    "strip": strip,
                    "component": component,
                    "value": values[row, at],
                    "sigma": sigmas[row, at],
                }
            )
    return Table.of_rows(rows, parameter=str, strip=str, component=str, value=float, sigma=float)


def blunders_table(outcome: Outcome) -> Table:
    """Image measurements in the block's order, then control and navigation."""
    problem, survey, block = outcome.problem, outcome.problem.survey, outcome.problem.unknowns.block
    rays = {
        name: array[np.argsort(outcome.collection.notes["row"])] for name, array in outcome.collection.notes.items()
    }
    plain = problem.weights.noted[np.argsort(problem.weights.noted[:, marks.INDEX])]
    rows, errors = plain[:, marks.INDEX].astype(np.int64), rays["note"][:, marks.ERROR] * rays["sigma"][:, None]
    along_y = np.abs(errors[:, 1]) > np.abs(errors[:, 0])
    text: dict[str, list[Any]] = {
        "kind": ["image"] * len(errors),
        "photo": block.photos.names.take(rays["photo"]).tolist(),
        "point": block.points.names.take(rays["point"]).tolist(),
        "component": np.where(along_y, "y", "x").tolist(),
    }
    for kind, owner, component in zip(survey.kind[rows], survey.owner[rows], survey.component[rows], strict=True):
        text["kind"].append("control" if kind == CONTROL else "navigation")
        text["photo"].append("" if kind == CONTROL else block.photos.names[block.navigation.photo[owner]])
        text["point"].append(problem.unknowns.groups["anchors"].names[owner] if kind == CONTROL else "")
        text["component"].append((ANGLES[block.navigation.convention] if kind == ATTITUDE else "XYZ")[component])
    notes, of_plain = (
        np.concatenate([rays["note"], plain]),
        plain[:, 1] * np.nan_to_num(problem.now.sigma[rows], nan=1.0),
    )
    of_plain /= np.where(survey.kind[rows] == ATTITUDE, outcome.unit, 1.0)
    scales = (
        np.ones(len(notes))
        if outcome.tests is None
        else np.append(np.full(len(errors), outcome.tests.sigma0), outcome.tests.scales[rows])
    )
    numbers = {
        "estimate": np.append(np.where(along_y, errors[:, 1], errors[:, 0]), of_plain),
        "statistic": notes[:, marks.STATISTIC] / scales,
        "group": np.unique(notes[:, marks.GROUP], return_inverse=True)[1] + 1,
        "action": np.where(notes[:, marks.ACTION] == marks.REPORTED, "reported", "removed"),
    }
    return Table.of(
        text | numbers | spread("xy", np.concatenate([errors, np.full((len(rows), 2), np.nan)]), "estimate_")
    )


def set_aside_table(outcome: Outcome) -> Table:
    block, aside = outcome.problem.unknowns.block, outcome.collection.aside
    names = {"photo": block.photos.names, "point": block.points.names, "control": block.control.names}
    entries = [*outcome.problem.unknowns.selection.set_aside]
    entries += [
        ("point", reason, np.sort(aside["point"][aside["status"] == status])) for status, reason in ASIDE.items()
    ]
    lost = outcome.problem.unknowns.selection.anchors.point[~outcome.living_anchors]
    entries.append(
        (
            "point",
            "eliminated with its blunders",
            np.union1d(aside["point"][aside["status"] == tie_points.ELIMINATED], lost),
        )
    )
    columns: dict[str, list[str]] = {"kind": [], "name": [], "reason": []}
    for kind, reason, rows in entries:
        columns["kind"] += [kind] * len(rows)
        columns["name"] += names[kind].take(rows).tolist()
        columns["reason"] += [reason] * len(rows)
    return Table.of(columns)
