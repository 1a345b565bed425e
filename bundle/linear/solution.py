"""The solution of a linear problem, and answers from its factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.linear.factorisation import Factorisation
from bundle.linear.simultaneous import Simultaneous, solve_simultaneously
from bundle.linear.weights import Weights
from bundle.precision.f_test import FTest, f_statistic
from bundle.results.table import Table


@dataclass(frozen=True, eq=False)
class Given:
    a: sparse.csr_array
    rhs: np.ndarray
    weights: Weights
    b: sparse.csr_array
    w: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `least_squares` returns.

    Arrays have one entry for each unknown, row or constraint. Without statistics, those from `sigma` on are NaN.
    """

    x: np.ndarray
    """The estimated unknowns."""
    residuals: np.ndarray
    """A x - l, for removed rows too."""
    correlates: np.ndarray
    """k in AᵀP v + Bᵀk = 0."""
    used: np.ndarray
    """False for a row that was removed."""
    sigma0: float
    """The scatter that was found over that which the weights state."""
    redundancy: int
    """The rows in use and the constraints, less the unknowns."""
    sum_of_squares: float
    """vᵀP v over the rows in use."""
    ordering: str
    factor_nonzeros: int
    warnings: list[str]
    """Sentences that ask for a look."""
    blunders: Table
    """A table of the suspect rows, with the columns row, estimate, statistic, group and action."""
    sigma: np.ndarray
    """The unknowns' a posteriori standard deviations."""
    redundancy_numbers: np.ndarray
    """The share of each row's error that shows in its residual."""
    standardised: np.ndarray
    """Each residual over its own standard deviation."""
    left_out_sigma: np.ndarray
    """Molnar's standard deviation of the residual that the row would have if it were left out."""
    minimal_detectable_error: np.ndarray
    """The error in each row that its test would find four times in five."""
    effect: np.ndarray
    """The most that such an error moves any function of the unknowns, in its standard deviations."""
    global_test: dict[str, Any] | None
    """The chi-square test of sigma0."""
    _given: Given
    _weights: sparse.csr_array
    """P, with zeros for the rows that were removed."""
    _factorisation: Factorisation

    def __repr__(self) -> str:
        return f"Solution({len(self.x):,} unknowns, sigma0={self.sigma0:.6g}, redundancy={self.redundancy})"

    def qxx(self, unknowns: Any = slice(None)) -> np.ndarray:
        """The cofactors of some unknowns, by their indices."""
        return self._factorisation.gram(
            sparse.eye_array(len(self.x), format="csr")[_chosen("unknown", unknowns, len(self.x))]
        )

    def covariance(self, unknowns: Any = slice(None)) -> np.ndarray:
        """The cofactors times sigma0². With no redundancy they are not scaled."""
        return (self.sigma0**2 if self.redundancy else 1.0) * self.qxx(unknowns)

    def qvv(self, rows: Any = slice(None)) -> np.ndarray:
        """A submatrix of Q_vv = Q_ll - A Q_xx Aᵀ, for rows in use."""
        rows = self._rows(rows)
        return self._given.weights.cofactors()[rows][:, rows].toarray() - self._factorisation.gram(self._given.a[rows])

    def f_test(self, rows: Any) -> FTest:
        """Johnson's test of a set of rows against all the others."""
        q, v = tested_rows(self._given, self._factorisation, self._weights, self.residuals, self._rows(rows))
        return f_statistic(q, v, self.sum_of_squares, self.redundancy)

    def variance_components(self, groups: Any) -> dict[Any, float]:
        """Each group's own sigma0², given a label for each row. To reweight, divide its weights by that."""
        labels, group = np.unique(groups, return_inverse=True)
        if len(group) != len(self.used):
            raise InputError(f"there are {len(group)} labels for {len(self.used)} rows; give one for each")
        squares = np.bincount(group, self.residuals * (self._weights @ self.residuals))
        redundancy = np.bincount(group, np.where(self.used, self.redundancy_numbers, 0.0))
        with np.errstate(invalid="ignore", divide="ignore"):
            return dict(zip(labels.tolist(), (squares / redundancy).tolist(), strict=True))

    def simultaneous(self) -> Simultaneous:
        """Rožić and Kanajet's solution of the same problem, on the rows in use, from one augmented system."""
        given, weights = self._given, self._weights[self.used][:, self.used]
        return solve_simultaneously(given.a[self.used], given.rhs[self.used], weights, given.b, given.w)

    def _rows(self, rows: Any) -> np.ndarray:
        chosen = _chosen("row", rows, len(self.used))
        if isinstance(rows, slice):
            return chosen[self.used[chosen]]
        if not self.used[chosen].all():
            raise InputError(f"row {chosen[self.used[chosen].argmin()]} was removed as a blunder; leave it out")
        return chosen


def _chosen(what: str, chosen: Any, count: int) -> np.ndarray:
    try:
        return np.atleast_1d(
            np.arange(count)[chosen if isinstance(chosen, slice | np.ndarray) else list(np.ravel(chosen))]
        )
    except IndexError as error:
        raise InputError(f"there is no such {what}; give indices from 0 to {count - 1}") from error


def tested_rows(
    given: Given, factorisation: Factorisation, p: sparse.csr_array, v: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P Q_vv P and -P v for some rows, each scaled by its 1 / √P_ii: what tests an error in these rows alone.

    With diagonal weights they are Q_vv and measured minus adjusted, in sigmas.
    """
    scale, own = 1 / np.sqrt(p.diagonal()[rows]), p[rows]
    return (own[:, rows].toarray() - factorisation.gram(own @ given.a)) * scale * scale[:, None], -(own @ v) * scale
