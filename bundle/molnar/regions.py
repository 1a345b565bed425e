"""Molnar's extended procedure on a block of Q_vv: split it into regions, estimate the errors of each jointly, and
decide what can be removed. It serves blocks and linear problems alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bundle.molnar.joint import estimate_jointly
from bundle.precision.inversion import TESTABLE
from ordering.plan import offsets, ranges

MOST_ROWS = 600
"""Of Q_vv that are formed at a time."""
_WEAK = 0.1  # a correlation below this ties no regions, unless it carries a whole sigma of error across
_NEARLY_SINGULAR = 0.02  # an eigenvalue of the residuals' correlation matrix


@dataclass(frozen=True, eq=False)
class Suspects:
    """Observations with their Q_vv and residuals, as in `joint.Tableau`."""

    q: np.ndarray
    v: np.ndarray
    starts: np.ndarray
    limits: np.ndarray
    point: np.ndarray
    """For each observation, a number that it shares with those of the same point; -1 for none."""
    local: np.ndarray | None = None
    """Q_vv as it would be if only the points were unknown. The default is I."""
    survives: Callable[[int, np.ndarray], bool] = lambda point, left: True
    """Whether the observations that are left still determine their point."""
    bars: np.ndarray | None = None
    """For each observation, the statistic up to which it is reported and not removed. The default is 0."""

    def rows(self, chosen: np.ndarray) -> np.ndarray:
        return ranges(self.starts[chosen], self.starts[chosen + 1] - self.starts[chosen])


@dataclass(frozen=True, eq=False)
class Blunder:
    members: np.ndarray
    """The suspects that it lies in: more than one where they cannot be told apart."""
    errors: list[np.ndarray]
    statistics: np.ndarray
    removable: bool
    lost: np.ndarray
    """The other observations of the points that its removal would leave undetermined. Such points go whole."""
    lost_points: list[int]


def find_blunders(suspects: Suspects, variance: float, split: bool = True) -> Iterator[Blunder]:
    """Region by region, and the strongest first within each."""
    for region in _regions(suspects, variance) if split else [np.arange(len(suspects.limits))]:
        rows, starts = suspects.rows(region), offsets(np.diff(suspects.starts)[region])
        q = suspects.q[np.ix_(rows, rows)]
        verdict = estimate_jointly(q, suspects.v[rows], starts, suspects.limits[region], variance)
        gone, staying_rows = np.zeros(len(suspects.limits), bool), np.zeros(0, np.int64)
        for rank in range(1, verdict.rank.max() + 1):
            within = np.flatnonzero(verdict.rank == rank)
            members, after = region[within], gone.copy()
            after[members] = True
            lost_points = _points_lost(suspects, members, after)
            lost = np.flatnonzero(np.isin(suspects.point, lost_points) & ~after) if lost_points else members[:0]
            after[lost] = True
            own_rows = suspects.rows(members)
            # A weaker finding beside an error that has to stay in may be no more than that error, smeared.
            removable = not _correlated(suspects.q, own_rows, staying_rows) and _determined(suspects, gone, after)
            if suspects.bars is not None:
                removable &= bool(verdict.statistic[within].max() >= suspects.bars[members].max())
            if removable:
                gone = after
            else:
                staying_rows = np.concatenate([staying_rows, own_rows])
            errors = [verdict.errors[starts[one] : starts[one + 1]] for one in within]
            yield Blunder(members, errors, verdict.statistic[within], removable, lost, lost_points)


def _points_lost(suspects: Suspects, members: np.ndarray, gone: np.ndarray) -> list[int]:
    points = set(suspects.point[members].tolist()) - {-1}
    return [
        point for point in points if not suspects.survives(point, np.flatnonzero((suspects.point == point) & ~gone))
    ]


def _regions(suspects: Suspects, variance: float) -> list[np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    scale = _scales(suspects.q)
    correlation, sizes = np.abs(suspects.q * scale * scale[:, None]), np.abs(suspects.v * scale)
    tied = (correlation > _WEAK) | (correlation * sizes > np.sqrt(variance))
    tied = np.logical_or.reduceat(
        np.logical_or.reduceat(tied, suspects.starts[:-1], axis=0), suspects.starts[:-1], axis=1
    )
    tied |= (suspects.point == suspects.point[:, None]) & (suspects.point >= 0)
    count, region = connected_components(tied, directed=False)
    return [np.flatnonzero(region == number) for number in range(count)]


def _scales(q: np.ndarray) -> np.ndarray:
    diagonal = np.diag(q)
    return (diagonal > TESTABLE) / np.sqrt(np.maximum(diagonal, TESTABLE))


def _correlated(q: np.ndarray, rows: np.ndarray, others: np.ndarray) -> bool:
    if len(others) == 0:
        return False
    scale = _scales(q)
    return bool((np.abs(q[np.ix_(rows, others)] * scale[others] * scale[rows, None]) > _WEAK).any())


def _determined(suspects: Suspects, before: np.ndarray, after: np.ndarray) -> bool:
    """Whether the further observations can go. Each null direction of their Q_vv is an unknown that they alone
    determine, and only those of the points themselves may be given up.
    """
    earlier, rows = suspects.rows(np.flatnonzero(before)), suspects.rows(np.flatnonzero(after & ~before))
    both = np.concatenate([rows, earlier])
    q = suspects.q[np.ix_(both, both)]
    local = np.eye(len(both)) if suspects.local is None else suspects.local[np.ix_(both, both)]
    hardly_bear_on_the_photos = np.trace(local - q) < 0.1 * min(np.diag(local).max(), 1.0)
    if suspects.local is not None and hardly_bear_on_the_photos:
        return True

    def nullity(matrix: np.ndarray) -> int:
        own, across = matrix[: len(rows), : len(rows)], matrix[len(rows) :, : len(rows)]
        if len(earlier):
            own = own - across.T @ np.linalg.pinv(matrix[len(rows) :, len(rows) :], rtol=1e-9, hermitian=True) @ across
        scale = _scales(own)
        return int(np.count_nonzero(np.linalg.eigvalsh(own * scale * scale[:, None]) < _NEARLY_SINGULAR))

    return nullity(q) <= nullity(local)
