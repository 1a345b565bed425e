"""The places to which new control is limited."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from blocks import geodesy
from blocks.block import Block
from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.coordinates import read_coordinates
from blocks.formats.common.fields import is_empty, refuse_repeats
from blocks.formats.common.systems import sidecar_system
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import Table
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.planning.forecast import Subject
from bundle.wording import figure

_COLUMNS = tuple(replace(column, required=False) for column in columns.CONTROL)
_NEAR = 2.0  # times the gap to the next tie point that nine in ten have: how far a site may lie from its stand-in
_TOLERANCE = 10.0  # metres, by which a transformation may be off. A plan is the same with its sites moved by that


@dataclass(frozen=True, eq=False)
class Sites:
    path: Path
    names: Names
    position: np.ndarray
    """(n, 3) in the block's system, with NaN for what is not given."""

    def take(self, rows: np.ndarray) -> "Sites":
        return Sites(self.path, self.names.take(rows), self.position[rows])


def read_sites(path: Path, block: Block, reading: Reading) -> Sites:
    """A site has X and Y, or longitude and latitude, or the name of one of the block's points."""
    if not path.is_file():
        raise InputError("there is no such file; check the path", path)
    table = Table(path, _COLUMNS, reading)
    rows = table.read()
    rows = rows.take(~is_empty(rows.names("point")) | np.isfinite(rows.numbers("X", "Y", "longitude")).any(axis=1))
    if len(rows) == 0:
        raise table.error("it lists no site; add a row for each")
    names = rows.names("point")
    if is_empty(names).all():
        names = Names(f"site{number + 1}" for number in range(len(rows)))
    else:
        rows.refuse(is_empty(names), "the name is empty; name every site, or none")
        refuse_repeats(rows, "point")
    found = read_coordinates(table, rows, sidecar_system(path, reading))
    position, placed = found.position, np.isfinite(found.position[:, :2]).all(axis=1)
    position[position[:, 2] == 0, 2] = np.nan  # as a GIS writes it for a point that was drawn on a map
    rows.refuse(
        ~placed & (block.points.names.find(names) < 0),
        lambda row: f"{shown(names[row])} is no point of the block, and has no place; give it X and Y",
    )
    if found.crs is not None and placed.any():
        if block.crs is None:
            raise table.error("it states a system, and the block has none; give the block's with --crs")
        converted = geodesy.convert(np.nan_to_num(position[placed]), found.crs, block.crs, _TOLERANCE)
        position[placed] = converted + 0 * position[placed]
    return Sites(path, names, position)


@dataclass(frozen=True, eq=False)
class Eligible:
    """Where new control and check points may go."""

    places: np.ndarray
    """Among the located points, ascending."""
    names: Names
    position: np.ndarray
    """The user's own, where a tie point only stands for a site."""


def eligible(subject: Subject, sites: Sites | None, journal: Journal) -> Eligible:
    """Without a table, any point that is neither weak nor surveyed."""
    cofactors, block = subject.cofactors, subject.cofactors.problem.block
    surveyed = cofactors.find(block.points.names.find(block.control.names))
    free = np.setdiff1d(subject.sound, surveyed)
    if sites is None:
        return Eligible(free, block.points.names.take(cofactors.located.point[free]), cofactors.position[free])
    place = cofactors.find(block.points.names.find(sites.names))
    position, placed = sites.position.copy(), np.isfinite(sites.position[:, :2]).all(axis=1)
    is_unseen = place < 0
    if subject.is_flown:
        # Tie points go by numbers, as the rows of any table may. So a name counts only if its place agrees.
        tree = KDTree(cofactors.position[free, :2])
        near = _NEAR * np.quantile(tree.query(tree.data[:: len(free) // 1000 + 1], 2)[0][:, 1], 0.9)
        is_elsewhere = np.linalg.norm(position[:, :2] - cofactors.position[place, :2], axis=1) > near
        sought = placed & (is_unseen | is_elsewhere)
        distance, nearest = tree.query(position[sought, :2], distance_upper_bound=near)
        place[sought] = np.append(free, -1)[nearest]
        is_unseen = place < 0
        if np.isfinite(distance).any():
            farthest = figure(distance[distance < np.inf].max())
            statement = f"The nearest tie point stands for each site, at up to {farthest} from it."
            journal.say(Finding(Code.PREDICTION, Severity.NOTE, statement))
    is_control = np.isin(place, surveyed[~block.control.check]) & ~is_unseen
    if is_unseen.all():
        raise InputError(
            "no site lies where two photos overlap; check the system, and the order of X and Y", sites.path
        )
    for mask, reason in ((is_unseen, "two photos do not see them"), (is_control, "they are control already")):
        if mask.any():
            statement = f"These sites went unused, since {reason}: {sites.names.listing(mask)}."
            journal.say(Finding(Code.UNSEEN_POINTS, Severity.WARNING, statement))
    places, first = np.unique(np.where(is_control, -1, place), return_index=True)
    places, first = places[places >= 0], first[places >= 0]
    position = np.where(np.isnan(position[first]), cofactors.position[places], position[first])
    return Eligible(places, sites.names.take(first), position)
