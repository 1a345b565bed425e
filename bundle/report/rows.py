"""Which rows of the result's tables the page shows. Those of the survey are all there, but in very large jobs."""

from itertools import groupby
from typing import Any

import numpy as np

from blocks.cameras import Camera
from bundle.findings import Finding, Severity
from bundle.model.observations.attitude import CONVENTIONS
from bundle.report.digest import WORST
from bundle.report.facts import Facts
from bundle.results.table import Table

Row = dict[str, Any]
MOST = 120
"""Rows of one table, or names in one list. The ASPRS standard asks for no more check points in any job."""
_MOST_TIES, _MOST_CAMERAS, _MOST_EFFECTS = 10, 12, 12
_CLEAR = 3.0  # standard deviations


def largest(table: Table, sizes: np.ndarray, among: Any = True, most: int = MOST) -> list[Row]:
    """The largest first, each with its `place`. `sizes` may have several columns."""
    squares = np.nansum(np.atleast_2d(sizes.T) ** 2, axis=0)
    own = np.flatnonzero(np.broadcast_to(among, len(squares)))
    own = own[np.argsort(-squares[own], kind="stable")[:most]]
    return [row | {"place": at} for row, at in zip(table.arrow.take(own).to_pylist(), own.tolist(), strict=True)]


def surveyed(facts: Facts, role: str) -> list[Row]:
    return largest(facts.result.control, facts.errors, facts.result.control["role"] == role)


def worst_surveyed(facts: Facts, role: str) -> Row | None:
    """By the coordinates that were not removed, which it has as `errors`."""
    errors = facts.kept(facts.errors)
    rows = largest(facts.result.control, errors, facts.result.control["role"] == role, 1)
    return next((row | {"errors": errors[row["place"]]} for row in rows if np.nansum(errors[row["place"]] ** 2)), None)


def unnamed(finding: Finding) -> bool:
    """Whether it asks for a look at more subjects than its text names."""
    return (
        finding.severity is not Severity.NOTE
        and len(finding.subjects) > 1
        and finding.subjects[-1] not in finding.statement
    )


def set_aside(facts: Facts) -> list[tuple[str, str, np.ndarray]]:
    aside = facts.result.set_aside
    kinds, reasons = aside["kind"], aside["reason"]
    pairs = dict.fromkeys(zip(kinds, reasons, strict=True))
    return [(kind, reason, aside["name"][(kinds == kind) & (reasons == reason)]) for kind, reason in pairs]


def unit_of(facts: Facts, component: str) -> str:
    """Of a component of the survey or of the navigation's parameters."""
    if component in ("omega", "phi", "kappa", *CONVENTIONS[facts.block.navigation.convention].names):
        return facts.block.angles
    lengths = dict.fromkeys(("X", "Y", "slope", "horizontal"), 0) | {"Z": 2, "height": 2}
    return facts.scene.units[lengths[key]] if (key := component.partition(" ")[0]) in lengths else ""


def blunders(facts: Facts) -> list[Row]:
    """Those of the ground survey and its marks, then the largest of the navigation's and the tie points'."""
    table = facts.result.blunders
    kind, statistic = table["kind"], table["statistic"]
    of_photos = (table["photo"] != "") & (facts.block.control.names.find(table["point"]) < 0)
    chosen = largest(table, statistic, ~of_photos & (kind != "image"))
    chosen += largest(table, statistic, ~of_photos & (kind == "image"))
    for own in (kind != "image", kind == "image"):
        chosen += largest(table, statistic, of_photos & own, _MOST_TIES)
    sizes = np.bincount(table["group"].astype(int))
    return [row | {"alike": sizes[row["group"]] - 1} for row in chosen]


def effects(facts: Facts) -> list[Row]:
    """Each by the largest of its clear values, with what is corrected first."""
    chosen = []
    for _, own in groupby(facts.result.effects.rows(), lambda row: (row["effect"], row["probability"])):
        chosen.append(max(own, key=lambda row: (min(abs(row["value"]) / row["sigma"], _CLEAR), abs(row["value"]))))
    return sorted(chosen, key=lambda row: (row["action"] != "corrected", -row["probability"]))[:_MOST_EFFECTS]


def usual_effects(facts: Facts) -> list[str]:
    """The names of those that were corrected and have a clear value, but are no mends."""
    mends = tuple(mend["mend"] for mend in facts.result.mends)
    clear = (
        row for row in effects(facts) if abs(row["value"]) > _CLEAR * row["sigma"] or row["effect"] == "poor control"
    )
    clear = (row for row in clear if row["action"] == "corrected")
    return list(dict.fromkeys(row["effect"] for row in clear if not row["effect"].startswith(mends)))


def cameras(facts: Facts) -> list[tuple[str, Camera, int, list[Row]]]:
    """The most used, each with its number of photos and its parameters. Those have their strongest `correlations`."""
    block, made = facts.block, []
    used = np.bincount(block.photos.camera[facts.outcome.problem.selection.photos], minlength=len(block.cameras))
    values, pairs, named = facts.result.cameras.rows(), facts.result.correlations.rows(), list(block.cameras.items())
    for at in np.sort(np.argsort(-used, kind="stable")[:_MOST_CAMERAS]):
        name, camera = named[at]
        own = [pair for pair in pairs if pair["camera"] == name and np.isfinite(pair["correlation"])]
        own.sort(key=lambda pair: -abs(pair["correlation"]))
        parameters = [row for row in values if row["camera"] == name]
        for row in parameters:
            ends = ((pair["correlation"], {pair["parameter"], pair["other"]}) for pair in own)
            others = [(r, *(both - {row["parameter"]})) for r, both in ends if row["parameter"] in both]
            row["correlations"] = others[:2]
        made.append((name, camera, int(used[at]), parameters))
    return made


def stations(facts: Facts, rig: str) -> np.ndarray:
    """How many photos each of a rig's stations has."""
    block, selection = facts.block, facts.outcome.problem.selection
    camera = np.array(list(block.cameras))[block.photos.camera[selection.photos]]
    return np.unique(selection.station[np.isin(camera, block.rigs[rig].cameras)], return_counts=True)[1]


def deviations(facts: Facts) -> list[tuple[str, str, np.ndarray, float]]:
    """Each parameter that varies: its camera, its name, its values and their median sigma."""
    own, made = facts.result.deviations, []
    for camera, parameter in dict.fromkeys(zip(own["camera"], own["parameter"], strict=True)):
        rows = (own["camera"] == camera) & (own["parameter"] == parameter)
        made.append((camera, parameter, own["value"][rows], float(np.median(own["sigma"][rows]))))
    return made


def worst_photos(facts: Facts) -> list[Row]:
    fit, photos = facts.fit, facts.outcome.problem.selection.photos
    count = np.maximum(fit.photo_count, 1)
    size = facts.photo_sigma0 if facts.tested else np.sqrt(fit.photo_weighted / count)
    rows, rms = largest(facts.result.photos, size[photos], most=WORST), np.sqrt(fit.photo_squares / count / 2)
    return [row | {"number": photos[row["place"]], "rms": rms[photos[row["place"]]]} for row in rows]


def navigation_parameters(facts: Facts) -> list[Row]:
    """Those of the whole block, and the most significant of the others, in their order."""
    table = facts.result.navigation_parameters
    sizes = np.where(
        table["strip"] == "", np.inf, table["value"] / np.where(table["sigma"] > 0, table["sigma"], np.inf)
    )
    return sorted(largest(table, sizes, most=3 * _MOST_EFFECTS), key=lambda row: row["place"])
