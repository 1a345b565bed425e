"""Mistakes that run through a table of control or of positions.

Each table is held against the block's own shape by one consensus fit. A cause is another reading of a table. It is
named if the table misfits as it is given, and fits once it is read in that way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from blocks.errors import InputError
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.systems import system
from bundle.causes.shape import LEVEL, Cause, Shape
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses import edits
from bundle.hypotheses.mends import Mend, for_another_frame
from bundle.model import initial
from bundle.model.initial import FOOT
from bundle.model.sequence import order_taken
from bundle.start.anchors import intersect_control
from bundle.start.levelling import levelled
from bundle.start.similarity import Fit, Pairs, Similarity, fit_similarity, radius
from bundle.start.terms import MIRRORED

CONTROL, NAVIGATION, STARTS = "control", "navigation", "photos' start values"
_BENDING = 0.01  # of a block's radius: by so much its own shape may be wrong
_BETTER = 0.2  # a reading must cut the misfit to this share
_FAR = 10  # radii of the block: no offset of a datum is so large
_MOST_EXCHANGED = 8  # points that misfit, among which two may have each other's names
_ZONE = 3.0  # degrees: the central meridians of all transverse Mercator zones lie at multiples of this


@dataclass(frozen=True, eq=False)
class Table:
    shape: Shape
    name: str
    rows: np.ndarray
    """Those of the block's table that the shape has a place for."""
    given: np.ndarray
    """Their coordinates, in the block's system."""
    places: Pairs

    def read_as(self, xyz: np.ndarray) -> "Table":
        return replace(self, given=xyz, places=replace(self.places, target=self.shape.local(xyz)))

    @cached_property
    def fit(self) -> Fit:
        return fit_similarity(self.places, self.shape.up)

    @property
    def places_it(self) -> bool:
        return bool(np.count_nonzero(self.places.equations == 3) >= 3)

    def misses(self, similarity: Similarity | None = None) -> np.ndarray:
        return np.linalg.norm(self.places.residuals(similarity or self.fit.similarity), axis=1)

    def misfit(self, similarity: Similarity | None = None) -> float:
        return float(np.quantile(self.misses(similarity), 0.75))

    @property
    def size(self) -> float:
        """The block's radius, at this table's scale."""
        return self.fit.similarity.scale * max(
            radius(self.shape.position[self.shape.posed]), radius(self.places.source)
        )

    @property
    def tolerance(self) -> float:
        return 3 * float(np.median(np.linalg.norm(self.places.sigma, axis=1))) + _BENDING * self.size


def tables_of(shape: Shape) -> dict[str, Table]:
    if not shape.posed.any():
        return {}
    block, navigation = shape.block, shape.block.navigation
    met = intersect_control(block, shape.marks, shape.position, shape.rotation, radius(shape.position[shape.posed]))
    flown = np.flatnonzero(shape.posed[navigation.photo] & np.isfinite(navigation.position[:, :2]).all(axis=1))
    started = np.flatnonzero(shape.posed & np.isfinite(block.photos.position).all(axis=1))
    started = started[: len(started) * (not initial.in_a_frame_of_its_own(block))]
    sigma = navigation.sigma_position[flown] * shape.frame.metres_per_unit
    entries = (
        (
            CONTROL,
            met.rows,
            block.control.position,
            replace(met.pairs, sigma=met.pairs.sigma * shape.frame.metres_per_unit),
        ),
        (NAVIGATION, flown, navigation.position, Pairs.of(shape.position[navigation.photo[flown]], sigma, sigma)),
        (STARTS, started, block.photos.position, Pairs.of(shape.position[started], shape.position[started])),
    )
    return {
        name: Table(shape, name, rows, xyz, places).read_as(xyz[rows])
        for name, rows, xyz, places in entries
        if len(rows) > 1
    }


def of_tables(shape: Shape) -> Cause | None:
    tables = tables_of(shape)
    inquiries: tuple[Callable[[dict[str, Table]], Cause | None], ...] = (
        _misread,
        _exchanged_names,
        _mirrored,
        _far_apart,
        _drifting_altitudes,
    )
    return next(filter(None, (inquiry(tables) for inquiry in inquiries)), None)


def _failure(statement: str, remedy: str, subjects: tuple[str, ...] = ()) -> Finding:
    return Finding(Code.TABLES, Severity.FAILURE, statement, remedy, subjects)


def _readings(table: Table) -> Iterator[tuple[Table, str, str]]:
    swapped = "its easting and northing are swapped", "X is east and Y is north; exchange the two columns."
    yield table.read_as(table.given[:, [1, 0, 2]]), *swapped
    for factor, unit in ((FOOT, "feet against metres"), (1 / FOOT, "metres against feet")):
        fault = f"too {'large' if factor < 1 else 'small'} by the factor {1 / FOOT:.4f} ({unit})"
        for factors, what in (((factor, factor, factor), "coordinates"), ((1, 1, factor), "heights")):
            yield (
                table.read_as(table.given * factors),
                f"its {what} are {fault}",
                "Convert them, or give that table its own crs.",
            )


def _misread(tables: dict[str, Table]) -> Cause | None:
    """The axes or the unit of one table, as another shows them. An offset of the heights is the commoner rival."""
    for table, other in permutations(tables.values(), 2):
        if table.name == STARTS or not other.places_it or other.fit.mirrored or other.misfit() > other.size / _FAR:
            continue
        placing, allowed = other.fit.similarity, other.tolerance + 3 * other.misfit() + table.places.sigma.max()
        if (as_given := table.misfit(placing)) < allowed:
            continue
        offset = np.median(table.places.residuals(placing)[:, 2])
        lifted = table.misfit(replace(placing, shift=placing.shift - (0, 0, offset)))
        try:
            read, fault, remedy = min(_readings(table), key=lambda reading: reading[0].misfit(placing))
        except InputError:  # such coordinates lie outside the projection
            continue
        if read.misfit(placing) < min(_BETTER * as_given, 3 * allowed, 1.5 * lifted):
            return Cause(_failure(f"The {table.name} does not fit the {other.name}: {fault}.", remedy))
    return None


def _exchanged_names(tables: dict[str, Table]) -> Cause | None:
    if (table := tables.get(CONTROL)) is None or not table.places_it:
        return None
    flown = tables.get(NAVIGATION)

    def fitting(read: Table) -> np.ndarray:
        """Four points may also fit when they are turned or mirrored, which the positions then tell."""
        agrees = flown is None or not flown.places_it or read.misfit(flown.fit.similarity) < flown.size
        looks_up = (read.fit.similarity.rotation @ read.shape.up)[2] < -0.5
        return (read.misses() < read.tolerance) & (agrees and not (read.fit.mirrored or looks_up))

    def exchanged(pair: tuple[int, int]) -> Table:
        xyz = table.given.copy()
        xyz[list(pair)] = xyz[list(pair[::-1])]
        return table.read_as(xyz)

    as_given = fitting(table)
    suspects = np.flatnonzero(~as_given | (as_given.sum() <= 3))
    if as_given.all() or len(suspects) > _MOST_EXCHANGED:
        return None
    tried = {pair: fitting(exchanged(pair)) for pair in combinations(suspects.tolist(), 2)}
    counts = {pair: fits.sum() for pair, fits in tried.items() if fits[list(pair)].all()}
    best = [pair for pair, count in counts.items() if count == max(counts.values()) > max(as_given.sum(), 3)]
    if not best:
        return None
    names = [tuple(table.shape.block.control.names.take(table.rows[list(pair)])) for pair in best]
    statement = f"Control points {', or '.join(map(' and '.join, names))} have each other's names."
    finding = _failure(statement, "Exchange them in the control or in its marks.", sum(names, ()))
    if len(best) > 1 or table.fit.mirrored:  # the whole table may be a mirror image instead
        return Cause(
            replace(finding, statement=statement + " Or else easting and northing are exchanged." * table.fit.mirrored)
        )
    renamed = {"rows": table.rows[list(best[0])].tolist(), "names": list(names[0][::-1])}
    return Cause(finding, Mend(edits.NAMES, statement, edit=renamed))


def _mirrored(tables: dict[str, Table]) -> Cause | None:
    """Places in one plane also fit their mirror image, upside down. But the ground lies below the photos, unless the
    start values say otherwise, and control or observed attitudes bear them out.
    """
    surveyed = [tables[name] for name in (CONTROL, NAVIGATION) if name in tables and tables[name].places_it]
    if not (mirrored := [table for table in surveyed if table.fit.mirrored]):
        return None
    shape = mirrored[0].shape
    started, looks_up = tables.get(STARTS), (shape.block.photos.rotation[:, 2, 2] < 0).all()
    agree = started is not None and mirrored[0].misfit(started.fit.similarity) < mirrored[0].size / _FAR
    if looks_up and agree and not shape.only_positions_level_it:
        return None
    if len(mirrored) > 1:
        return Cause(MIRRORED)
    what = "The navigation positions are" if mirrored[0].name == NAVIGATION else "The control is"
    remedy = (
        "Check whether a longitude or latitude has lost its minus sign (W or S), or easting and northing are exchanged"
    )
    if len(surveyed) == 1:
        remedy += ", or the image's y axis is flipped. If the camera does look up, give observed attitudes"
    statement = f"{what} a mirror image of what the photos show, and fit at best upside down."
    return Cause(
        replace(MIRRORED, statement=statement.replace("and fit", "and fits", "control" in what), remedy=f"{remedy}.")
    )


def _far_apart(tables: dict[str, Table]) -> Cause | None:
    if CONTROL not in tables or NAVIGATION not in tables:
        return None
    control, flown, shape = tables[CONTROL], tables[NAVIGATION], tables[CONTROL].shape
    plan = [table.places.target[:, :2] for table in (control, flown)]
    apart = float(np.linalg.norm(np.nanmedian(plan[0], axis=0) - np.nanmedian(plan[1], axis=0)))
    if (
        not apart > _FAR * sum(map(radius, (control.places.target, flown.places.target)))
        or shape.block.navigation.shift != "none"
    ):
        return None
    statement = f"The control lies {shape.length(apart)} from the navigation positions."
    if shape.block.crs is not None:
        middles = np.array([np.nanmedian(table.given, axis=0) for table in (control, flown)])
        east, north = np.abs(np.diff(longitude_latitude(system(shape.block.crs), middles), axis=0)[0])
        zones = np.round(east / _ZONE)
        if zones >= 1 and np.hypot(east - _ZONE * zones, north) < _BENDING * _ZONE:
            statement += f" That is {_ZONE * zones:g} degrees of longitude, so one of them is given in the wrong zone."
            return Cause(_failure(statement, "Correct the coordinate system that its file names."))
    finding = _failure(statement, "Check both coordinate systems, or give --navigation none.")
    reason = f"{statement} They are in different coordinate systems."
    return Cause(finding, for_another_frame(shape.block, reason) if control.places_it else None)


def _drifting_altitudes(tables: dict[str, Table]) -> Cause | None:
    """The positions would tilt a block whose photos look straight down from one plane, and in plan it fits them no
    worse if it stays level. A facade or a slope that was flown square-on fails the last; an oblique flight the first.
    """
    if (flown := tables.get(NAVIGATION)) is None or not (flown.places_it and flown.shape.only_positions_level_it):
        return None
    shape, placing = flown.shape, flown.fit.similarity
    axis = shape.rotation[shape.posed, :, 2].mean(axis=0)
    tilt = float(np.arccos(np.clip(placing.rotation[2] @ axis / np.linalg.norm(axis), -1, 1)))
    if tilt < LEVEL or np.linalg.norm(axis) < np.cos(3 * LEVEL):
        return None
    level = levelled(flown.places, shape.rotation[shape.posed])
    heights, in_plan = flown.places.residuals(level)[:, 2], flown.read_as(flown.given * (1, 1, np.nan))
    flies_level = np.std(level.apply(flown.places.source)[:, 2]) < np.std(heights)
    steps = np.diff(heights[order_taken(shape.block, shape.block.navigation.photo[flown.rows])])
    jumps = np.abs(steps).max() > np.ptp(heights) / 2  # as after a new take-off, which is an effect like any other
    if jumps or not flies_level or in_plan.misfit(level) > 1.5 * in_plan.misfit(placing):
        return None
    statement = (
        f"The altitudes of the navigation positions drift by {shape.length(np.ptp(heights))}, which the photos do not "
        f"show. They would tilt the block by {np.degrees(tilt):.0f} degrees."
    )
    sigma = float(np.std(heights) / shape.frame.metres_per_unit[2])
    finding = _failure(statement, "Add control with heights, or observed attitudes.")
    return Cause(finding, Mend(edits.ALTITUDES, statement, edit={"navigation": [0, 0, sigma]}))
