"""The warnings that the finished adjustment gives rise to."""

from collections.abc import Iterator

import numpy as np

from blocks.names import Names
from bundle.causes.rigs import misfitting_stations
from bundle.causes.support import Losses
from bundle.causes.undeclared import undeclared_rigs
from bundle.model.observations.kind import Observation
from bundle.model.unknowns.camera import Cameras
from bundle.results.outcome import Outcome
from bundle.results.table import Table
from bundle.wording import Doubt, counted

_CORRELATED = 0.95
_POORLY_KNOWN = 20.0  # image sigmas by which one standard deviation of a parameter moves the typical measurement


def remarks(outcome: Outcome, blunders: Table, control: Table, correlations: Table, eliminating: bool) -> Iterator[str]:
    yield from (entry.sentence() for entry in outcome.points_aside)
    if len(far := outcome.collection.far_points):
        yield (
            f"The position of {counted(len(far), 'far point')} is undetermined, since the rays have almost no base: "
            f"{outcome.problem.block.points.names.listing(far)}. Those rays still help to orient the photos."
        )
    if outcome.problem.now.redundancy < 1:
        yield Doubt(
            "The block has no redundancy: nothing checks it, and its standard deviations rest on the "
            "given sigmas alone."
        )
    if outcome.tests is not None:
        yield from _blunders(outcome, blunders, eliminating)
        yield from _check_points(outcome, control)
        yield from _correlations(outcome, correlations)
    yield from undeclared_rigs(outcome.problem.block, outcome.problem.selection.photos, outcome.problem.photos)


def _blunders(outcome: Outcome, table: Table, eliminating: bool) -> Iterator[str]:
    kind, removed = table["kind"], table["action"] == "removed"
    problem, retained = outcome.problem, outcome.problem.retained
    if len(lost := retained.point[~outcome.living & (retained.control >= 0)]):
        names = problem.block.points.names.take(lost)
        yield (
            "Control points removed whole, since their measurements and their coordinates disagree: "
            f"{', '.join(names)}."
        )
    selection, found = problem.selection, outcome.collection.found
    gone = selection.slot[found.photo[found.findings.removed]]
    removed_of_photos = np.bincount(gone, minlength=len(selection.photos))
    if problem.block.rigs and outcome.tests is not None:
        yield from misfitting_stations(problem, outcome.tests.sigma0, removed_of_photos)
    yield from _of_losses(outcome, removed_of_photos)
    for action, chosen in (("removed as blunders", removed), ("suspect, but kept", ~removed)):
        for title, one in outcome.tested_kinds.items():
            if len(rows := np.flatnonzero(chosen & (kind == title))):
                yield from _of_survey(table, rows, one, action)
    if eliminating and (kept := ~removed).any():
        beyond_chance = (table["statistic"][kept] > 2 * outcome.critical).any()
        yield (Doubt if beyond_chance else str)(_kept(len(set(table["group"][kept]))))


def _of_losses(outcome: Outcome, removed_of_photos: np.ndarray) -> Iterator[str]:
    selection, names = outcome.problem.selection, outcome.problem.block.photos.names
    rays, lost = (np.bincount(selection.station, counts) for counts in (selection.measurements, removed_of_photos))
    most_lost = 2 * removed_of_photos > selection.measurements
    many_lost = Losses(rays, lost).cast_doubt()[selection.station] & ~most_lost
    for spoilt, loss in ((most_lost, "most measurements"), (many_lost, "unusually many of only a few measurements")):
        if len(photos := selection.photos[spoilt]):
            yield Doubt(
                f"{counted(len(photos), 'photo')} lost {loss} as blunders, so what is left may agree by chance: "
                f"{names.listing(photos)}. Check the image, its name and its camera."
            )


def _of_survey(table: Table, rows: np.ndarray, kind: Observation, action: str) -> Iterator[str]:
    """What belongs to photos may be much, and is counted. Anything else is listed with its estimated error."""
    if "photo" in kind.name_columns:
        photos = Names(dict.fromkeys(table["photo"][rows]))
        yield f"{counted(len(rows), kind.noun)} {action}, in {photos.listing(np.arange(len(photos)))}."
    elif len(rows := rows[np.isfinite(table["estimate"][rows])]):
        names = (" to ".join(table[column][row] for column in kind.name_columns) for row in rows)
        entries = zip(table["component"][rows], names, table["estimate"][rows], strict=True)
        yield f"{kind.noun.capitalize()}s {action}: {', '.join('{} of {} ({:+.3g})'.format(*one) for one in entries)}."


def _kept(count: int) -> str:
    return (
        f"{counted(count, 'blunder')} could not be removed, since the observations concerned cannot be told apart or "
        "spared: without them, photos or the datum would be undetermined. The table blunders has them as reported."
    )


def _check_points(outcome: Outcome, table: Table) -> Iterator[str]:
    control = outcome.problem.block.control
    rows = control.names.find(table["point"])
    errors, sigma = (
        table.array("dX", "dY", "dZ"),
        np.hypot(table.array("sigma_X", "sigma_Y", "sigma_Z"), np.nan_to_num(control.sigma[rows])),
    )
    far = (np.abs(errors) > outcome.critical * sigma) & control.check[rows, None]
    if far.any() and not outcome.problem.selection.free_network:
        entries = []
        for row in np.flatnonzero(far.any(axis=1)):
            offsets = (f"d{'XYZ'[at]} {errors[row, at]:+.3g}" for at in np.flatnonzero(far[row]))
            entries.append(f"{table['point'][row]} ({', '.join(offsets)})")
        more = f" and {len(entries) - 12} more" * (len(entries) > 12)
        beyond_chance = (np.abs(errors) > (outcome.critical + 1) * sigma)[
            far
        ].any()  # of so many, one may pass the limit
        text = f"Check points that are farther off than their precision allows: {', '.join(entries[:12])}{more}."
        yield Doubt(text) if beyond_chance else text


def _correlations(outcome: Outcome, table: Table) -> Iterator[str]:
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
        yield (
            f"Camera {camera} has strongly correlated parameters, which the block can hardly tell apart: {pairs}. "
            "The standard deviations allow for that. To do better, give them priors, or add navigation or "
            "oblique photos."
        )
    if len(cameras) > 3:
        more = counted(len(cameras) - 3, "more camera")
        yield f"{more} with strongly correlated parameters: see the table correlations."


def _is_poorly_known(outcome: Outcome, row: dict) -> bool:
    problem, cameras = outcome.problem, outcome.problem.unknowns[Cameras]
    at = cameras.names.index(row["camera"])
    column = problem.columns[Cameras][at, cameras.elements(at).index(row["parameter"])]
    rays = problem.selection.measurements[problem.block.photos.camera[problem.selection.photos] == at].sum()
    effect = (
        np.sqrt(outcome.cofactors(np.array([[column]]))[0, 0, 0] / (2 * rays)) * problem.now.equations.norms[column]
    )
    return bool(effect > _POORLY_KNOWN)
