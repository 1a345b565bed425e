"""Molnar's extended procedure on a block of Q_vv: split it into regions, estimate the errors of each jointly, and
decide what can be removed. It serves blocks and linear problems alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bundle.quality.joint import TESTABLE, estimate_jointly
from ordering.plan import offsets, ranges

MOST_ROWS = 600
"""Of Q_vv that are formed at a time."""
_WEAK = 0.1  # a correlation below this ties no regions, unless it carries a whole sigma of error across
_NEARLY_SINGULAR = 0.02


@dataclass(frozen=True, eq=False)
class Suspects:
    """Units, as in `joint`, with their Q_vv and residuals."""

    q: np.ndarray
    v: np.ndarray
    starts: np.ndarray
    limits: np.ndarray
    point: np.ndarray
    """For each unit, a number that it shares with those of the same point; -1 for none."""
    local: np.ndarray | None = None
    """Q_vv as it would be if only the points were unknown. The default is I."""
    survives: Callable[[int, np.ndarray], bool] = lambda point, units: True
    """Whether these units still determine their point."""

    def rows(self, units: np.ndarray) -> np.ndarray:
        return ranges(self.starts[units], self.starts[units + 1] - self.starts[units])


@dataclass(frozen=True, eq=False)
class Finding:
    units: np.ndarray
    """More than one where they cannot be told apart."""
    errors: list[np.ndarray]
    statistics: np.ndarray
    removable: bool
    lost: np.ndarray
    """The other units of the points that its removal would leave undetermined. Such points go whole."""
    lost_points: list[int]


def find_blunders(suspects: Suspects, variance: float, split: bool = True) -> Iterator[Finding]:
    for units in _regions(suspects, variance) if split else [np.arange(len(suspects.limits))]:
        rows = suspects.rows(units)
        starts, q = offsets(np.diff(suspects.starts)[units]), suspects.q[np.ix_(rows, rows)]
        verdict = estimate_jointly(q, suspects.v[rows], starts, suspects.limits[units], variance)
        gone, kept = np.zeros(len(suspects.limits), bool), np.zeros(0, np.int64)
        for rank in range(1, verdict.rank.max() + 1):
            members = np.flatnonzero(verdict.rank == rank)
            after, lost_points = gone.copy(), []
            after[units[members]] = True
            for point in set(suspects.point[units[members]].tolist()) - {-1}:
                if not suspects.survives(point, np.flatnonzero((suspects.point == point) & ~after)):
                    lost_points.append(point)
            lost = np.flatnonzero(np.isin(suspects.point, lost_points) & ~after) if lost_points else members[:0]
            after[lost] = True
            own = suspects.rows(units[members])
            # A weaker finding beside an error that has to stay in may be no more than its echo.
            removable = not _correlated(suspects.q, own, kept) and _determined(suspects, gone, after)
            if removable:
                gone = after
            else:
                kept = np.concatenate([kept, own])
            errors = [verdict.errors[starts[member] : starts[member + 1]] for member in members]
            yield Finding(units[members], errors, verdict.statistic[members], removable, lost, lost_points)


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
    """Whether the further units can go. Each null direction of their Q_vv is an unknown that they alone determine,
    and only those of the points themselves may be given up.
    """
    earlier, rows = suspects.rows(np.flatnonzero(before)), suspects.rows(np.flatnonzero(after & ~before))
    both = np.concatenate([rows, earlier])
    q = suspects.q[np.ix_(both, both)]
    local = np.eye(len(both)) if suspects.local is None else suspects.local[np.ix_(both, both)]
    if (
        np.trace(local - q) < 0.1 * min(np.diag(local).max(), 1.0)
        and len(both) == len(rows)
        and suspects.local is not None
    ):
        return True  # they hardly bear on the photos at all

    def nullity(matrix: np.ndarray) -> int:
        own, across = matrix[: len(rows), : len(rows)], matrix[len(rows) :, : len(rows)]
        if len(earlier):
            own = own - across.T @ np.linalg.pinv(matrix[len(rows) :, len(rows) :], rtol=1e-9, hermitian=True) @ across
        scale = _scales(own)
        return int(np.count_nonzero(np.linalg.eigvalsh(own * scale * scale[:, None]) < _NEARLY_SINGULAR))

    return nullity(q) <= nullity(local)


def if_let_back(hats: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The largest standardised residual that each removed observation would have if it were in use again.

    `hats` (n, k, k) are its a Σ aᵀ and `v` (n, k) its residuals, at full weight. I + a Σ aᵀ is the inverse of the
    Q_vv that it would have.
    """
    q = np.linalg.inv(np.eye(v.shape[1]) + hats)
    return np.abs(np.einsum("nij,nj->ni", q, v) / np.sqrt(np.maximum(np.einsum("nii->ni", q), 1e-300))).max(axis=1)


def f_statistic(q: np.ndarray, v: np.ndarray, sum_of_squares: float, redundancy: int) -> "FTest":
    """Johnson's test of a set of rows with this Q_vv and these residuals, both in sigmas."""
    from scipy.special import fdtrc

    count, rest = len(v), redundancy - len(v)
    if rest < 1:
        return FTest(np.nan, (count, rest), np.nan, "the other observations have no redundancy to test against")
    if count == 0:
        return FTest(np.nan, (count, rest), np.nan, "no observation is named")
    if np.linalg.eigvalsh(q).min() < 1e-9:
        return FTest(np.nan, (count, rest), np.nan, "without these observations the unknowns are not determined")
    explained = float(v @ np.linalg.solve(q, v))
    value = explained / count / ((sum_of_squares - explained) / rest) if sum_of_squares > explained else np.inf
    return FTest(value, (count, rest), float(fdtrc(count, rest, value)))


@dataclass(frozen=True)
class FTest:
    """F = (S / m) / ((vᵀv - S) / (r - m)) for m rows that explain S of the sum of squares."""

    value: float
    degrees_of_freedom: tuple[int, int]
    p_value: float
    """The chance of so large a value if the observations are good."""
    reason: str | None = None
    """Why the test cannot be computed, in which case the numbers are NaN."""
