"""A linear problem, solved on the rows in use, as the subject of a round of elimination."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bundle.linear.factorisation import Factorisation
from bundle.linear.solution import Given, tested_rows
from bundle.model.marks import Action, Findings, Marks
from bundle.molnar.joint import SUSPECT
from bundle.molnar.regions import Suspects
from bundle.molnar.rounds import Batch, Decisions, reconsidered, retest
from bundle.noise.scale import safe_scale
from bundle.precision.inversion import TESTABLE

_MOST_SUSPECTS = 1500  # in a round; the strongest go first
_ROUNDING = 1e-9  # of the observed values: error-free data has no blunders


class Inverse(NamedTuple):
    shares: np.ndarray
    """Of each row in use: the share of its error that its test sees."""
    redundancy_numbers: np.ndarray
    """The diagonal of Q_vv P. It is the same unless rows are correlated."""
    cofactors: np.ndarray
    """Of each unknown."""


class TestedRows:
    def __init__(
        self, given: Given, factorisation: Factorisation, marks: Marks, critical: float, sigma0: float | None
    ) -> None:
        """Without `sigma0`, the tests use a robust estimate."""
        self.given, self.factorisation, self.marks = given, factorisation, marks
        self._critical, self._stated_sigma0, self._in_use = critical, sigma0, marks.in_use
        self.root = given.weights.root(marks.in_use)
        self.weights = sparse.csr_array(self.root.T @ self.root)
        self.x, self.correlates = factorisation.solve(self.root @ given.a, self.root @ given.rhs)
        self.residuals = given.a @ self.x - given.rhs

    @cached_property
    def inverse(self) -> Inverse:
        (hats, leverages), cofactors = self.factorisation.diagonals(self.weights @ self.given.a, self.given.a)
        weight = np.where(self._in_use, self.weights.diagonal(), np.nan)
        return Inverse(1 - hats / weight, np.where(self._in_use, 1 - leverages, np.nan), cofactors)

    @cached_property
    def _conditioning(self) -> sparse.csr_array:
        """Turns each row that is out into what the rows in use do not already say of it: I - Q_ll P."""
        return sparse.csr_array(sparse.eye_array(len(self._in_use)) - self.given.weights.cofactors() @ self.weights)

    @cached_property
    def conditional_sigma(self) -> np.ndarray:
        """Of each row, given the others that are in use."""
        left = (self._conditioning @ self.given.weights.cofactors()).diagonal()
        return np.sqrt(np.divide(1.0, self.weights.diagonal(), out=left, where=self._in_use))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the standardised residuals; NaN where a row is not tested."""
        shares = np.where(self.inverse.shares > TESTABLE, self.inverse.shares, np.nan)
        return np.abs(self.weights @ self.residuals) / np.sqrt(self.weights.diagonal() * shares)

    @cached_property
    def sigma0(self) -> float:
        rhs = self.given.rhs
        least = _ROUNDING * np.sqrt(rhs @ (self.weights @ rhs) / len(rhs)) or 1.0
        return self._stated_sigma0 or safe_scale(self._sizes[np.isfinite(self._sizes)], least)

    def batches(self) -> Iterator[Batch]:
        sizes, limit = np.nan_to_num(self._sizes), self._critical * self.sigma0
        if sizes.max() > limit:
            rows = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes > SUSPECT * limit), _MOST_SUSPECTS)]
            q, v = tested_rows(self.given, self.factorisation, self.weights, self.residuals, rows)
            yield Batch(
                Suspects(q, v, np.arange(len(rows) + 1), np.full(len(rows), limit), np.full(len(rows), -1)), rows
            )

    def batches_beyond(self, findings: Findings) -> None:
        """All suspects have been looked at together, so none can be another's smear unseen."""
        return None

    def record(self, decisions: Decisions, let_back: bool) -> int:
        at = np.flatnonzero(self.marks.findings.action == Action.ON_TRIAL)
        if len(at) == 0:
            self.marks = self.marks.noting(decisions.findings)
            return 0
        rows, conditioned = self.marks.findings.index[at], self._conditioning @ self.given.a
        sigma = self.conditional_sigma[rows]
        errors = -(self._conditioning @ self.residuals)[rows] / sigma
        hats = self.factorisation.diagonals(conditioned)[0][0, rows] / sigma**2
        again = retest(at, errors[:, None], hats[:, None, None])
        innocent = (again.sizes < self._critical * self.sigma0) & let_back
        self.marks = reconsidered(self.marks, again, innocent, decisions.findings)
        return int(innocent.sum())
