"""A block's suspects, point by point, and which of them must be looked at together.

The residuals of two different points are correlated only through the photos, by at most c c', where an observation's
coupling c² is the photos' share of its hat value over its redundancy number. In a dense block c is small, and most
suspect points are regions by themselves, with the Q_vv that the selected inverse gave. Suspects that this bound does
not keep apart get their exact common Q_vv from the factor.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bundle.model.problem import Problem
from bundle.molnar.regions import MOST_ROWS
from bundle.molnar.snooping import NEAR, Snoop, Track
from bundle.precision.inversion import TESTABLE

_CARRIED = 0.35  # a suspect is looked at with another if that one could account for this share of its residual
_NONE = np.zeros(0, np.int64)


class Strength(NamedTuple):
    size: float
    """The largest standardised residual, over its limit."""
    coupling: float
    smearing: float
    """The largest product of the two: how much an error here can show elsewhere."""


@dataclass(frozen=True, eq=False)
class Cluster:
    """The observations of one point, or one row of the survey that belongs to no point."""

    rays: np.ndarray
    """Rows of the block's measurements."""
    rows: np.ndarray
    """Of the survey."""
    stations: np.ndarray
    """Where its errors show. One more than the last station stands for the datum."""
    strength: Strength
    track: Track | None = None
    """If it is a tie point."""
    retained: int = -1
    """If it is a retained point, whole."""

    def __len__(self) -> int:
        return 2 * len(self.rays) + len(self.rows)


def _strength(v: np.ndarray, q: np.ndarray, local: np.ndarray, limit: float) -> Strength:
    """From residuals and the diagonals of their Q_vv: as it is, and with error-free photos."""
    tested = q > TESTABLE
    size = np.abs(v[tested]) / np.sqrt(q[tested]) / limit
    coupling = np.sqrt(np.maximum(local[tested] / q[tested] - 1, 0))
    return Strength(size.max(initial=0.0), coupling.max(initial=0.0), (size * coupling).max(initial=0.0))


def find_clusters(problem: Problem, snoop: Snoop, critical: float) -> list[Cluster]:
    survey, selection = problem.survey, problem.selection
    clusters, on_retained = list[Cluster](), defaultdict[int, list[Cluster]](list)
    for track in snoop.tracks:
        limit = critical * snoop.sigma0 * (snoop.limits.leniency if track.retained < 0 else 1.0)
        strength = _strength(track.v, track.q.diagonal(), track.local.diagonal(), limit)
        if strength.size <= NEAR:
            continue
        tie_point = track.retained < 0
        cluster = Cluster(track.rows, _NONE, selection.station_of(track.photos), strength, track if tie_point else None)
        apart = tie_point or selection.retained.long_track[track.retained]
        (clusters if apart else on_retained[track.retained]).append(cluster)

    sizes = np.abs(snoop.standardised) / (critical * snoop.limits.survey)
    for row in np.flatnonzero(sizes > NEAR).tolist():
        coupling = np.sqrt(max(1 / (1 - snoop.hats[row]) - 1, 0))
        strength = Strength(sizes[row], coupling, sizes[row] * coupling)
        cluster = Cluster(_NONE, np.array([row]), _reach(problem, row), strength)
        (clusters if survey.own_point[row] < 0 else on_retained[survey.own_point[row]]).append(cluster)
    return clusters + [_whole_point(problem, point, found) for point, found in sorted(on_retained.items())]


def _reach(problem: Problem, row: int) -> np.ndarray:
    """An error of a station's row shows in its neighbours' rows, and one of points in their rays and in the datum."""
    survey, selection, rays = problem.survey, problem.selection, problem.retained.rays
    if survey.station[row] >= 0:
        return selection.around(survey.station[row])
    points = survey.points.indices[survey.points.indptr[row] : survey.points.indptr[row + 1]]
    return np.append(selection.station[rays.photo[np.isin(rays.at, points)]], selection.stations)


def _whole_point(problem: Problem, point: int, found: list[Cluster]) -> Cluster:
    """A retained point is looked at with all its observations, and with everything else that bears on the datum."""
    survey, selection, retained = problem.survey, problem.selection, problem.retained
    rays = retained.rays.take((retained.rays.at == point) & ~retained.long_track[point])
    rows = np.flatnonzero((survey.own_point == point) & (problem.now.survey.in_use | survey.fixed))
    size, coupling, smearing = np.max([cluster.strength for cluster in found], axis=0)
    if survey.fixed[rows].any() and len(found) > 1:  # what several rays agree on goes to the datum
        coupling, smearing = max(coupling, 1.0), max(smearing, size)
    stations = np.append(selection.station[rays.photo], selection.stations)
    whole = -1 if retained.long_track[point] else point
    return Cluster(rays.row, rows, stations, Strength(size, coupling, smearing), retained=whole)


def arrange(clusters: list[Cluster]) -> tuple[list[Track], list[list[Cluster]]]:
    """The tracks that are regions by themselves, and lists of the clusters that need their common Q_vv."""
    if not any(cluster.strength.size > 1 for cluster in clusters):
        return [], []
    if sum(map(len, clusters)) <= MOST_ROWS // 2:
        return [], [clusters]
    alone: list[Track] = []
    together: list[list[Cluster]] = [[]]
    for linked in _linked(clusters):
        if linked[0].strength.size <= 1:
            continue
        if len(linked) == 1 and linked[0].track is not None:
            alone.append(linked[0].track)
            continue
        # Of a very large region the strongest go first. The next round sees what is left of the others.
        linked = linked[: max(int(np.searchsorted(np.cumsum(list(map(len, linked))), MOST_ROWS)), 1)]
        if sum(map(len, together[-1] + linked)) > MOST_ROWS // 2:
            together.append([])
        together[-1] += linked
    return alone, [some for some in together if some]


def _linked(clusters: list[Cluster]) -> list[list[Cluster]]:
    """Link each cluster to the one that smears most in each of its stations, if that could account for it.
    Returns the connected sets, each with its strongest first.
    """
    from scipy.sparse.csgraph import connected_components

    size, coupling, smearing = np.array([cluster.strength for cluster in clusters]).T
    one = np.repeat(np.arange(len(clusters)), [len(cluster.stations) for cluster in clusters])
    station, order = (
        np.concatenate([cluster.stations for cluster in clusters]),
        np.argsort(smearing[one], kind="stable"),
    )
    smearing_most = np.zeros(station.max() + 1, np.int64)
    smearing_most[station[order]] = one[order]
    other = smearing_most[station]
    near = coupling[one] * smearing[other] > _CARRIED * size[one]
    near &= (size[one] > 1) | (coupling[one] * coupling[other] > _CARRIED)
    links = sparse.csr_array((np.ones(near.sum()), (one[near], other[near])), (len(clusters),) * 2)
    component = connected_components(links, directed=False)[1]
    order = np.lexsort((-size, component))
    sets = np.split(order, np.flatnonzero(np.diff(component[order])) + 1)
    return [[clusters[at] for at in members] for members in sets]
