"""`joint` in plain NumPy: the same three phases, with Molnar's equations written out and no tableau.

It is far too slow for a block. It is here to be read, and for the tests to hold the kernel against.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from bundle.molnar import joint
from bundle.precision.inversion import TESTABLE


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That some observations, its members, have errors."""

    q: np.ndarray
    v: np.ndarray
    starts: np.ndarray
    limits: np.ndarray
    members: dict[int, list[int]] = field(default_factory=dict)
    """Each one's rows, as far as their errors can be estimated."""

    @property
    def b(self) -> list[int]:
        return [row for rows in self.members.values() for row in rows]

    def rows_of(self, one: int) -> list[int]:
        return list(range(self.starts[one], self.starts[one + 1]))

    def errors(self) -> np.ndarray:
        """e = (Q_vv)_b⁻¹ v_b (3.2), with 0 for the other rows."""
        errors = np.zeros(len(self.v))
        errors[self.b] = np.linalg.solve(self.q[np.ix_(self.b, self.b)], self.v[self.b])
        return errors

    def left(self) -> tuple[np.ndarray, np.ndarray]:
        """Q_vv and v of an adjustment without the members."""
        carried = np.linalg.solve(self.q[np.ix_(self.b, self.b)], self.q[self.b]).T
        return self.q - carried @ self.q[self.b], self.v - carried @ self.v[self.b]

    def without(self, one: int) -> "Hypothesis":
        return replace(self, members={other: rows for other, rows in self.members.items() if other != one})

    def including(self, one: int) -> "Hypothesis":
        cofactors, result = self.left()[0].diagonal(), self
        for row in sorted(self.rows_of(one), key=lambda row: -cofactors[row]):
            if result.left()[0][row, row] > TESTABLE:
                result = replace(result, members=result.members | {one: [*result.members.get(one, []), row]})
        return result

    def test(self, one: int) -> tuple[float, float]:
        """What an observation explains beyond the other members, and its largest standardised residual (3.5)."""
        q, v = self.without(one).left()
        rows = [row for row in self.members.get(one, self.rows_of(one)) if q[row, row] > TESTABLE]
        singly, own = v[rows] ** 2 / q[rows, rows], q[np.ix_(rows, rows)]
        together = len(rows) == 2 and np.linalg.det(own) / own[0, 0] > TESTABLE
        explained = v[rows] @ np.linalg.solve(own, v[rows]) if together else singly.max(initial=0.0)
        return float(explained), float(np.sqrt(singly.max(initial=0.0)))

    def strongest_outside(self, among: Iterable[int], share: float) -> int | None:
        tests = {one: self.test(one) for one in sorted(among) if one not in self.members}
        return _first_best({one: gain for one, (gain, size) in tests.items() if size > share * self.limits[one]})

    def weakest_member(self) -> int | None:
        ratios = {one: self.test(one)[1] / self.limits[one] for one in sorted(self.members)}
        return _first_best({one: -ratio for one, ratio in ratios.items() if ratio <= 1})

    def price(self, variance: float) -> float:
        unknowns = [self.limits.min() ** 2 if row in self.starts else joint.SECOND_ROW * variance for row in self.b]
        return float(sum(unknowns) - self.v @ self.errors())


def _first_best(merits: dict[int, float]) -> int | None:
    best = max(merits.values(), default=0.0)
    return next((one for one, merit in merits.items() if merit >= best - joint.TIE * abs(best)), None)


def _search_stepwise(hypothesis: Hypothesis) -> Hypothesis:
    everyone = range(len(hypothesis.limits))
    for _ in range(4 * len(everyone)):
        if (one := hypothesis.weakest_member()) is not None:
            hypothesis = hypothesis.without(one)
        elif (one := hypothesis.strongest_outside(everyone, 1.0)) is not None:
            hypothesis = hypothesis.including(one)
        else:
            break
    return hypothesis


def choose_members(empty: Hypothesis, variance: float) -> set[int]:
    suspects = {one for one, limit in enumerate(empty.limits) if empty.test(one)[1] > joint.SUSPECT * limit}
    full = empty
    while (one := full.strongest_outside(suspects, joint.ANY_ERROR)) is not None:
        full, suspects = full.including(one), suspects - {one}
    first, second = _search_stepwise(empty), _search_stepwise(full)
    return set((second if second.price(variance) < first.price(variance) - variance else first).members)


def find_rivals(empty: Hypothesis, members: set[int], variance: float, verdict: joint.Verdict) -> dict[int, set[int]]:
    chosen, rivals = empty, {member: set[int]() for member in members}
    for member in sorted(members):
        chosen = chosen.including(member)
    for member in sorted(members):
        others = chosen.without(member)
        enough = (1 - joint.LEAD_SHARE) * others.test(member)[0] - joint.CLEAR_LEAD * variance
        for other in sorted(set(range(len(empty.limits))) - members | {member}):
            explained, size = others.test(other)
            if other == member or (size > 0 and explained > enough):
                rivals[member].add(other)
                verdict.statistic[other] = size
                verdict.errors[empty.rows_of(other)] = others.including(other).errors()[empty.rows_of(other)]
        chosen = others.including(member)
    return rivals


def group(empty: Hypothesis, rivals: dict[int, set[int]], rank: np.ndarray) -> None:
    stronger, waiting = empty, set(rivals)
    while (member := stronger.strongest_outside(waiting, joint.ANY_ERROR)) is not None:
        before, stronger, waiting = stronger.left()[0], stronger.including(member), waiting - {member}
        rank[member] = finding = rank.max() + 1
        for other in (other for other in rivals[member] if rank[other] == 0):
            own = np.ix_(empty.rows_of(other), empty.rows_of(other))
            alike = joint.ALIKE if len(empty.rows_of(other)) == len(empty.rows_of(member)) else joint.ALIKE_MIXED
            if 1 - _share_left(before[own], stronger.left()[0][own]) > alike:
                rank[other] = finding


def _share_left(before: np.ndarray, after: np.ndarray) -> float:
    shares = [new / old for old, new in zip(before.diagonal(), after.diagonal(), strict=True) if old > TESTABLE]
    if len(before) == 2 and np.linalg.det(before) > TESTABLE * before.diagonal().max():
        shares.append(np.linalg.det(after) / np.linalg.det(before))
    return float(min(shares, default=1.0))


def estimate_jointly(
    q: np.ndarray, v: np.ndarray, starts: np.ndarray, limits: np.ndarray, variance: float
) -> joint.Verdict:
    empty = Hypothesis(q, v, starts, limits)
    verdict = joint.Verdict(np.zeros(len(limits), np.int64), np.zeros(len(limits)), np.zeros(len(v)))
    members = choose_members(empty, variance)
    rivals = find_rivals(empty, members, variance, verdict)
    group(empty, rivals, verdict.rank)
    return verdict
