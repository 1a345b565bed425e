"""The loop of elimination, for blocks and linear problems alike.

    adjust → test → Molnar's procedure on each batch of suspects → remove, and let the innocent back in → adjust → ...

It ends when a round changes nothing. Whoever owns the equations adjusts them between the rounds, and shows them to the
next as a `Subject`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bundle.model.marks import Action, Findings, Marks
from bundle.molnar.regions import Blunder, Suspects, find_blunders

MOST_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Batch:
    """Suspects whose common Q_vv is known."""

    suspects: Suspects
    keys: np.ndarray
    """The number by which the subject knows each of them."""
    one_region: bool = False
    """Whether it is known that they cannot be split."""
    error_units: np.ndarray | None = None
    """What each one's estimated error must be multiplied by to be in its own sigmas, if not by 1."""
    retained: np.ndarray | None = None
    """For each of `suspects.point`, the subject's number of a point that it must be told the loss of, or -1."""


@dataclass(eq=False)
class Decisions:
    findings: Findings
    """Their index is a key."""
    lost_points: list[int] = field(default_factory=list)
    """As in `Batch.retained`."""


class Subject(Protocol):
    """An adjustment that has been tested."""

    @property
    def sigma0(self) -> float:
        """What the residuals are tested against."""

    def batches(self) -> Iterable[Batch]: ...

    def batches_beyond(self, findings: Findings) -> Iterable[Batch] | None:
        """The same without the suspects that errors which have to stay may account for; None if there are none."""

    def record(self, decisions: Decisions, let_back: bool) -> int:
        """Mark the decisions, and test again what is out on trial. Returns how many observations came back."""


@dataclass(eq=False)
class Elimination:
    rounds: int = 0
    """How many times the subject has been sent back to be adjusted again."""
    changes: int = 0
    """How many observations the last round removed or let back."""

    @property
    def exhausted(self) -> bool:
        return self.rounds >= MOST_ROUNDS

    def run_round(self, subject: Subject, remove: bool) -> bool:
        """Note the findings, and with `remove` act on them. Returns whether the subject must be adjusted again."""
        remove = remove and not self.exhausted
        decisions = _decide(subject.batches(), subject.sigma0, remove)
        if remove and (fewer := subject.batches_beyond(decisions.findings)) is not None:
            decisions = _decide(fewer, subject.sigma0, remove)
        returned = subject.record(decisions, remove)
        self.changes = int(returned + decisions.findings.removed.sum())
        changed = self.changes > 0
        self.rounds += changed
        return changed

    def warnings(self) -> list[str]:
        ended = f"The tests were ended after {MOST_ROUNDS} rounds. What was still suspect is reported."
        return [ended] if self.exhausted else []


class _Entry(NamedTuple):
    """One row of `Findings`."""

    key: int
    error: tuple[float, float]
    statistic: float
    group: int
    action: Action


def _decide(batches: Iterable[Batch], sigma0: float, remove: bool) -> Decisions:
    entries, lost_points = list[_Entry](), list[int]()
    for batch in batches:
        for blunder in find_blunders(batch.suspects, sigma0**2, split=not batch.one_region):
            goes = remove and blunder.removable
            entries += _entries(batch, blunder, goes)
            if goes and batch.retained is not None:
                lost_points += [point for point in batch.retained[blunder.lost_points].tolist() if point >= 0]
    if not entries:
        return Decisions(Findings.none())
    return Decisions(Findings.of(*map(np.array, zip(*entries, strict=True))), lost_points)


def _entries(batch: Batch, blunder: Blunder, goes: bool) -> list[_Entry]:
    """Only an observation that goes by itself can be tested by itself later, and so goes on trial."""
    by_itself = len(blunder.members) == 1 and not blunder.lost_points
    action = Action.REPORTED if not goes else Action.ON_TRIAL if by_itself else Action.FOR_GOOD
    group, entries = batch.keys[blunder.members].min(), []
    for member, error, statistic in zip(blunder.members, blunder.errors, blunder.statistics, strict=True):
        unit = 1.0 if batch.error_units is None else batch.error_units[member]
        if goes and statistic == 0:  # the other findings have used up the redundancy that would show its error
            error, statistic = np.full_like(error, np.nan), np.nan
        entries.append(_Entry(batch.keys[member], (unit * error[0], unit * error[-1]), statistic, group, action))
    along = batch.keys[blunder.lost] if goes else ()
    return entries + [_Entry(key, (np.nan, np.nan), np.nan, group, action) for key in along]


class Retest(NamedTuple):
    """Removed observations, as the adjustment without them sees them."""

    at: np.ndarray
    """Their places among the findings."""
    errors: np.ndarray
    """(n, rows of each), in sigmas."""
    sizes: np.ndarray
    """The largest standardised residual that each would have if it were in use again."""


def retest(at: np.ndarray, errors: np.ndarray, hats: np.ndarray) -> Retest:
    """`hats` (n, k, k) are their a Σ aᵀ at full weight. I + a Σ aᵀ is the inverse of the Q_vv that one would have."""
    q = np.linalg.inv(np.eye(errors.shape[1]) + hats)
    sizes = np.abs(np.einsum("nij,nj->ni", q, errors) / np.sqrt(np.maximum(np.einsum("nii->ni", q), 1e-300)))
    return Retest(at, errors, sizes.max(axis=1))


def reconsidered(marks: Marks, again: Retest, innocent: np.ndarray, new: Findings) -> Marks:
    """The marks after a round. Those of `again` that are groups by themselves get their new figures, those in the mask
    or list `innocent` come back, and the `new` findings are noted.
    """
    old = marks.findings
    alone = old.alone[again.at]
    updated = Marks(marks.use, old.retested(again.at[alone], again.errors[alone], again.sizes[alone]))
    return updated.letting_back(old.index[again.at[innocent]]).noting(new)
