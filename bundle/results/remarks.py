"""The warnings that the finished adjustment gives rise to."""

from collections.abc import Iterable, Iterator

import numpy as np

from blocks.intersection import directions, misses
from blocks.names import Names
from bundle.causes.rigs import misfitting_stations
from bundle.causes.support import Losses
from bundle.causes.undeclared import undeclared_rigs
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.losses import TAIL
from bundle.model.observations.kind import Observation
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.point import Points
from bundle.results.outcome import Outcome
from bundle.results.table import Table
from bundle.results.weak_points import weak_points
from bundle.wording import counted, figure, first_few, length_units

_CHECK_THE_SURVEY = "Check the survey of those points, and their marks in the photos."
_CORRELATED = 0.95
_BEYOND_CHANCE = 2.0  # sigmas past the critical value, which noise does not reach among a hundred million
_ON_ANOTHER = 0.05  # of a mark's distance from its own point: it is that near another by no chance
_POORLY_KNOWN = 20.0  # image sigmas by which one standard deviation of a parameter moves the typical measurement


def remarks(outcome: Outcome, blunders: Table, correlations: Table, eliminating: bool) -> Iterator[Finding]:
    yield from (entry.finding() for entry in outcome.points_aside)
    if len(far := outcome.collection.far_points):
        yield Finding(
            Code.FAR_POINTS,
            Severity.WARNING,
            f"The position of {counted(len(far), 'far point')} is undetermined, since the rays have almost no base: "
            f"{outcome.problem.block.points.names.listing(far)}. Those rays still help to orient the photos.",
            subjects=subjects_at(outcome.problem.block.points.names, far),
        )
    if outcome.problem.now.redundancy < 1:
        yield Finding(
            Code.NO_REDUNDANCY,
            Severity.DOUBT,
            "The block has no redundancy: nothing checks it, and its standard deviations rest on the given "
            "sigmas alone.",
        )
    if outcome.tests is not None:
        yield from _blunders(outcome, blunders, eliminating)
        yield from _correlations(outcome, correlations)
        yield from weak_points(outcome.collection)
    yield from undeclared_rigs(outcome.problem.block, outcome.problem.selection.photos, outcome.problem.photos)


def _blunders(outcome: Outcome, table: Table, eliminating: bool) -> Iterator[Finding]:
    kind, removed = table["kind"], table["action"] == "removed"
    problem, retained = outcome.problem, outcome.problem.retained
    if len(lost := retained.point[~outcome.living & (retained.control >= 0)]):
        names = problem.block.points.names.take(lost)
        yield Finding(
            Code.BLUNDERS_REMOVED,
            Severity.WARNING,
            "Control points removed whole, since their measurements and their coordinates disagree: "
            f"{', '.join(names)}.",
            _CHECK_THE_SURVEY,
            tuple(names),
        )
    selection, found = problem.selection, outcome.collection.found
    gone = selection.slot[found.photo[found.findings.removed]]
    removed_of_photos = np.bincount(gone, minlength=len(selection.photos))
    if problem.block.rigs and outcome.tests is not None:
        yield from misfitting_stations(problem, outcome.tests.sigma0, removed_of_photos)
    yield from _of_losses(outcome, removed_of_photos)
    yield from _of_marks(outcome)
    units = length_units(problem.frame.metres_per_unit, problem.block.crs, problem.block.unit)
    for code, chosen in ((Code.BLUNDERS_REMOVED, removed), (Code.BLUNDERS_KEPT, ~removed)):
        for title, one in outcome.tested_kinds.items():
            if len(rows := np.flatnonzero(chosen & (kind == title))):
                yield from _of_survey(table, rows, one, code, units)
    weighed_down = np.zeros(len(removed), bool)
    weighed_down[: len(found.point)] = problem.selection.tie_points[found.point] & (problem.weights.loss == TAIL)
    if eliminating and (kept := ~removed & ~weighed_down).any():
        beyond_chance = (table["statistic"][kept] > outcome.critical + _BEYOND_CHANCE).any()
        yield _kept(table, kept, Severity.DOUBT if beyond_chance else Severity.WARNING)


def _of_marks(outcome: Outcome) -> Iterator[Finding]:
    """The marks of surveyed points that were removed while their points stay, each with the point that it lies on."""
    problem, found = outcome.problem, outcome.collection.found
    retained, rays, block = problem.retained, problem.retained.rays, problem.block
    surveyed = outcome.living & (retained.control >= 0)
    wrong = np.flatnonzero(np.isin(rays.row, found.findings.index[found.findings.removed]) & surveyed[rays.at])
    photos, (centres, rotation) = problem.selection.photos[rays.photo[wrong]], problem.photos.take(rays.photo[wrong])
    places, names = problem.frame.to_local(problem.values[Points]) if len(wrong) else centres, block.points.names
    entries = []
    for mark, photo, centre, ray in zip(
        wrong, photos, centres, directions(block, photos, rays.xy[wrong], rotation), strict=True
    ):
        angles = np.where(surveyed, misses(np.broadcast_to(ray, places.shape), places - centre), np.pi)
        lies_on = angles.argmin() != rays.at[mark] and angles.min() < _ON_ANOTHER * angles[rays.at[mark]]
        other = f" (which lies on {names[retained.point[angles.argmin()]]})" * bool(lies_on)
        entries.append(f"{names[retained.point[rays.at[mark]]]} in {block.photos.names[photo]}{other}")
    checks = names.find(block.control.names.take(np.flatnonzero(block.control.check)))
    of_checks = found.findings.removed & np.isin(found.point, np.setdiff1d(checks, retained.point[surveyed]))
    pairs = zip(found.point[of_checks], found.photo[of_checks], strict=True)
    entries += [f"{names[point]} in {block.photos.names[photo]}" for point, photo in pairs]
    if entries:
        statement = f"Marks removed as blunders: {first_few(sorted(entries, key=lambda one: one[-1] != ')'), 8)}."
        subjects = tuple(dict.fromkeys(names.take(np.append(retained.point[rays.at[wrong]], found.point[of_checks]))))
        yield Finding(Code.MARKS, Severity.WARNING, statement, "Mark those points again.", subjects)


def _of_losses(outcome: Outcome, removed_of_photos: np.ndarray) -> Iterator[Finding]:
    selection, names = outcome.problem.selection, outcome.problem.block.photos.names
    rays, lost = (np.bincount(selection.station, counts) for counts in (selection.measurements, removed_of_photos))
    most_lost = 2 * removed_of_photos > selection.measurements
    many_lost = Losses(rays, lost).cast_doubt()[selection.station] & ~most_lost
    for spoilt, loss in ((most_lost, "most measurements"), (many_lost, "unusually many of only a few measurements")):
        if len(photos := selection.photos[spoilt]):
            yield Finding(
                Code.MANY_BLUNDERS,
                Severity.DOUBT,
                f"{counted(len(photos), 'photo')} lost {loss} as blunders, so what is left may agree by chance: "
                f"{names.listing(photos)}.",
                "Check the image, its name and its camera.",
                subjects_at(names, photos),
            )


def _of_survey(
    table: Table, rows: np.ndarray, kind: Observation, code: Code, units: tuple[str, ...]
) -> Iterator[Finding]:
    """What belongs to photos may be much, and is counted. Anything else is listed with its estimated error."""
    action = "removed as blunders" if code is Code.BLUNDERS_REMOVED else "suspect, but kept"
    if "photo" in kind.name_columns:
        action = action.replace("blunders", "a blunder") if len(rows) == 1 else action
        photos = Names(dict.fromkeys(table["photo"][rows]))
        statement = f"{counted(len(rows), kind.noun)} {action}, in {photos.listing(np.arange(len(photos)))}."
        yield Finding(code, Severity.WARNING, statement, subjects=tuple(photos))
    elif len(rows := rows[np.isfinite(table["estimate"][rows])]):
        names = (" to ".join(table[column][row] for column in kind.name_columns) for row in rows)
        entries = zip(table["component"][rows], names, table["estimate"][rows], strict=True)
        listing = ", ".join(
            f"{part} of {name} ({figure(error, True)} {units[2 if part in ('Z', 'height') else 0]})"
            for part, name, error in sorted(entries, key=lambda entry: -abs(entry[2]))
        )
        statement = f"{kind.noun.capitalize()}s {action}: {listing}."
        yield Finding(code, Severity.WARNING, statement, _CHECK_THE_SURVEY, _named_in(table, rows, kind.name_columns))


def _kept(table: Table, kept: np.ndarray, severity: Severity) -> Finding:
    return Finding(
        Code.BLUNDERS_KEPT,
        severity,
        f"{counted(len(set(table['group'][kept])), 'blunder')} could not be removed, since the observations concerned "
        "cannot be told apart or spared: without them, photos or the datum would be undetermined. The table blunders "
        "has them as reported.",
        subjects=_named_in(table, np.flatnonzero(kept), ("photo", "point", "to")),
    )


def _named_in(table: Table, rows: np.ndarray, columns: Iterable[str]) -> tuple[str, ...]:
    """Each name in these cells, once."""
    cells = np.column_stack([table[column][rows] for column in columns])
    return tuple(filter(None, dict.fromkeys(cells.flat)))


def _correlations(outcome: Outcome, table: Table) -> Iterator[Finding]:
    """Terms of one lens model always trade against each other, which harms no result. What matters is a parameter that
    trades against the photos, and is so poorly known that this moves them.
    """
    of_photos = (row for row in table.rows() if row["other"].startswith("photo "))
    rows = [row for row in of_photos if abs(row["correlation"]) > _CORRELATED and _is_poorly_known(outcome, row)]
    cameras = list(dict.fromkeys(row["camera"] for row in rows))
    for camera in cameras[:3]:
        pairs = ", ".join(
            f"{row['parameter']} with {row['other']} ({row['correlation']:+.3f})"
            for row in rows
            if row["camera"] == camera
        )
        yield Finding(
            Code.CORRELATIONS,
            Severity.WARNING,
            f"Camera {camera} has strongly correlated parameters, which the block can hardly tell apart: {pairs}. "
            "The standard deviations allow for that.",
            "To do better, give them priors, or add navigation or oblique photos.",
            (camera,),
        )
    if len(cameras) > 3:
        more = counted(len(cameras) - 3, "more camera")
        statement = f"{more} with strongly correlated parameters: see the table correlations."
        yield Finding(Code.CORRELATIONS, Severity.WARNING, statement, subjects=tuple(cameras[3:]))


def _is_poorly_known(outcome: Outcome, row: dict) -> bool:
    problem, cameras = outcome.problem, outcome.problem.unknowns[Cameras]
    at = cameras.names.index(row["camera"])
    column = problem.columns[Cameras][at, cameras.elements(at).index(row["parameter"])]
    rays = problem.selection.measurements[problem.block.photos.camera[problem.selection.photos] == at].sum()
    effect = (
        np.sqrt(outcome.cofactors(np.array([[column]]))[0, 0, 0] / (2 * rays)) * problem.now.equations.norms[column]
    )
    return bool(effect > _POORLY_KNOWN)
