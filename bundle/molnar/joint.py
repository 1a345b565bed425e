"""Molnar's joint estimate within one region: which observations have errors, given their block of Q_vv.

His equations, for a set b of suspects, with every row in units of its own sigma and v measured minus adjusted:

    e = (Q_vv)_b⁻¹ v_b                    their errors, estimated together                           (3.2)
    Σ_ee = sigma0² (Q_vv)_b⁻¹             the covariance of those                                    (3.4)
    |e_i| / sigma(e_i) ≥ K                the test of each                                           (3.5)

They take v_bᵀ e off the sum of squares. Where (Q_vv)_b is singular, an error is detected but cannot be located.

Molnar takes b from a first data snooping. Here b is searched for, in three phases:

    1. choose the members: take in the observation that explains most, and let go any that then fails (3.5);
    2. find each member's rivals, which would explain nearly as much in its place;
    3. group each member with the rivals that it cannot be told from, the strongest member first.

An observation is one row, or the two rows of an image measurement. All the equations are read from one tableau,
[[Q_vv, v], [vᵀ, 0]], after Gauss-Jordan sweeps on the rows of b:

              b               the others
    b      [ -(Q_vv)_b⁻¹      ...                  | e                  ]
    others [ ...              Q_vv without b       | v without b        ]
           [ ...              ...                  | -v_bᵀ e            ]

So a member comes or goes at the cost of one sweep. The tests hold this against a twin that does the same with plain
inverses: tests/bundle/molnar/joint_twin.py.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bundle.numerics.simd import add_scaled, kernel, pointer
from bundle.precision.inversion import TESTABLE

SUSPECT = 0.5
"""The share of its limit from which an observation belongs to the second beginning of the search."""
ANY_ERROR = 1e-3
"""The share of its limit from which an observation has something to estimate at all."""
CLEAR_LEAD, LEAD_SHARE = 9.0, 0.01
"""A member is clear of another observation if it explains more by so many variances, plus this share of all that it
explains. The wrong one has such a lead in under 0.14% of cases.
"""
ALIKE, ALIKE_MIXED = 0.81, 0.4
"""The squared correlation from which two observations may be mistaken for each other. It is lower for a ray and a
surveyed coordinate, since there the wrong choice would leave the worse error in.
"""
SECOND_ROW = 2.0
"""In variances: Akaike's price of the second unknown that an image measurement's error brings."""
TIE = 1e-9
"""Of two merits within this share of each other the first wins, so that rounding decides nothing."""

_compiled = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Verdict(NamedTuple):
    rank: np.ndarray
    """For each observation: 0 if it is let go; else the number, from 1 and strongest first, of its finding."""
    statistic: np.ndarray
    """The largest standardised residual of one that is in a finding, with the other findings taken out."""
    errors: np.ndarray
    """For each row of those. In a group, each has the error that it would have if it were the wrong one."""


class Tableau(NamedTuple):
    q: np.ndarray
    v: np.ndarray
    starts: np.ndarray
    """Observation i has the rows starts[i] to starts[i + 1]."""
    limits: np.ndarray
    """For each observation, K sigma0: Molnar's tolerance (3.7)."""
    cells: np.ndarray
    """The tableau itself, with one more row and column than Q_vv."""
    swept: np.ndarray
    """A mask of the rows of b."""


@_compiled
def _clear(tableau: Tableau) -> None:
    """Make b empty."""
    cells = tableau.cells
    for i in range(len(tableau.v)):
        for j in range(len(tableau.v)):
            cells[i, j] = tableau.q[i, j]
        cells[i, -1] = cells[-1, i] = tableau.v[i]
        tableau.swept[i] = False
    cells[-1, -1] = 0.0


@_compiled
def _sweep(tableau: Tableau, row: int) -> None:
    """Move a row into b, or out of it."""
    cells = tableau.cells
    pivot = cells[row, row]
    sign = -1.0 if tableau.swept[row] else 1.0
    for i in range(len(cells)):
        if i != row:
            share = cells[i, row] / pivot
            add_scaled(pointer(cells, i * len(cells)), -share, pointer(cells, row * len(cells)), len(cells))
            cells[i, row] = sign * share
    for i in range(len(cells)):
        cells[row, i] = cells[i, row]
    cells[row, row] = -1.0 / pivot
    tableau.swept[row] = not tableau.swept[row]


@_compiled
def _rows_in_turn(tableau: Tableau, one: int) -> tuple[int, int]:
    """The better checked first. Where only one can be estimated, that gives the least error that explains it."""
    first, last = tableau.starts[one], tableau.starts[one + 1] - 1
    return (last, first) if tableau.cells[last, last] > tableau.cells[first, first] else (first, last)


@_compiled
def _take_in(tableau: Tableau, one: int) -> None:
    """Add an observation to b, as far as its rows can still be tested."""
    for row in _rows_in_turn(tableau, one):
        if not tableau.swept[row] and tableau.cells[row, row] > TESTABLE:
            _sweep(tableau, row)


@_compiled
def _note_errors(tableau: Tableau, one: int, errors: np.ndarray) -> None:
    """Those that an observation would have if it were taken in. Its own cells give them, so that takes no sweep."""
    cells = tableau.cells
    first, last = _rows_in_turn(tableau, one)
    errors[first] = errors[last] = 0.0
    if cells[first, first] > TESTABLE:
        share = cells[first, last] / cells[first, first]
        left = cells[last, last] - share * cells[first, last]
        if left > TESTABLE:
            errors[last] = (cells[last, -1] - share * cells[first, -1]) / left
        errors[first] = cells[first, -1] / cells[first, first] - share * errors[last]


@_compiled
def _let_go(tableau: Tableau, one: int) -> None:
    for row in range(tableau.starts[one], tableau.starts[one + 1]):
        if tableau.swept[row]:
            _sweep(tableau, row)


@_compiled
def _is_member(tableau: Tableau, one: int) -> bool:
    return tableau.swept[tableau.starts[one]] or tableau.swept[tableau.starts[one + 1] - 1]


@_compiled
def _test(tableau: Tableau, one: int) -> tuple[float, float]:
    """What an observation explains beyond the other members, and its largest standardised residual beside them."""
    cells, swept = tableau.cells, tableau.swept
    first, last = tableau.starts[one], tableau.starts[one + 1] - 1
    if first == last or swept[first] != swept[last]:
        # A single row. For a member, e² / cofactor of e is (3.5) squared; for another, v² / q is the same test.
        row = last if swept[last] else first
        explained = cells[row, -1] ** 2 / abs(cells[row, row]) if swept[row] or cells[row, row] > TESTABLE else 0.0
        return explained, np.sqrt(explained)
    qxx, qxy, qyy = cells[first, first], cells[first, last], cells[last, last]
    vx, vy = cells[first, -1], cells[last, -1]
    if swept[first]:  # from the errors and their cofactors, back to the residuals that it would have if let go
        scale = -1.0 / (qxx * qyy - qxy * qxy)
        qxx, qxy, qyy = qyy * scale, -qxy * scale, qxx * scale
        vx, vy = qxx * vx + qxy * vy, qxy * vx + qyy * vy
    by_x = vx * vx / qxx if qxx > TESTABLE else 0.0
    by_y = vy * vy / qyy if qyy > TESTABLE else 0.0
    size = np.sqrt(max(by_x, by_y))
    if qxx > TESTABLE and qyy - qxy * qxy / qxx > TESTABLE:
        return by_x + (vy - qxy / qxx * vx) ** 2 / (qyy - qxy * qxy / qxx), size
    return max(by_x, by_y), size


@_compiled
def _strongest_outside(tableau: Tableau, among: np.ndarray, share: float) -> int:
    """Of the observations in a mask that are no members and exceed this share of their limit, the one that explains
    most; or -1.
    """
    most, chosen = -np.inf, -1
    for one in range(len(among)):
        if among[one] and not _is_member(tableau, one):
            explained, size = _test(tableau, one)
            if size > share * tableau.limits[one] and explained > most + TIE * explained:
                most, chosen = explained, one
    return chosen


@_compiled
def _weakest_member(tableau: Tableau) -> int:
    """The member that fails the test (3.5) most clearly, or -1."""
    least, chosen = np.inf, -1
    for one in range(len(tableau.limits)):
        if _is_member(tableau, one):
            ratio = _test(tableau, one)[1] / tableau.limits[one]
            if ratio <= 1.0 and ratio < least - TIE * ratio:
                least, chosen = ratio, one
    return chosen


@_compiled
def _search_stepwise(tableau: Tableau, everyone: np.ndarray) -> None:
    """Until every member passes the test and no other observation would. The bound is against going in circles."""
    for _ in range(4 * len(everyone)):
        weakest = _weakest_member(tableau)
        if weakest >= 0:
            _let_go(tableau, weakest)
            continue
        strongest = _strongest_outside(tableau, everyone, 1.0)
        if strongest < 0:
            break
        _take_in(tableau, strongest)


@_compiled
def _price(tableau: Tableau, variance: float) -> float:
    """What b costs in unknowns, less what it explains.

    All pay the lowest limit: a wrong coordinate raises its whole group's limit, and must not be spared for that.
    """
    lowest = np.inf
    for limit in tableau.limits:
        lowest = min(lowest, limit)
    price = tableau.cells[-1, -1]
    for one in range(len(tableau.limits)):
        for row in range(tableau.starts[one], tableau.starts[one + 1]):
            if tableau.swept[row]:
                price += lowest * lowest if row == tableau.starts[one] else SECOND_ROW * variance
    return price


@_compiled
def _choose_members(
    tableau: Tableau, variance: float, members: np.ndarray, everyone: np.ndarray, suspects: np.ndarray
) -> None:
    """Phase 1. The search begins twice: with no member, and as Molnar does, with all the suspects that can be estimated
    together. Errors that mask each other are found only from the second beginning, which wins if it is clearly cheaper.
    """
    _clear(tableau)
    for one in range(len(members)):
        everyone[one] = True
        suspects[one] = _test(tableau, one)[1] > SUSPECT * tableau.limits[one]
    _search_stepwise(tableau, everyone)
    first_price = _price(tableau, variance)
    for one in range(len(members)):
        members[one] = _is_member(tableau, one)

    _clear(tableau)
    for _ in range(len(suspects)):
        strongest = _strongest_outside(tableau, suspects, ANY_ERROR)
        if strongest < 0:
            break
        _take_in(tableau, strongest)
        suspects[strongest] = False
    _search_stepwise(tableau, everyone)
    if _price(tableau, variance) < first_price - variance:
        for one in range(len(members)):
            members[one] = _is_member(tableau, one)


@_compiled
def _find_rivals(tableau: Tableau, variance: float, members: np.ndarray, rivals: np.ndarray, verdict: Verdict) -> None:
    """Phase 2. Each member steps out in turn, and everyone who would do nearly as well there, itself included, is
    marked in its row of `rivals` and gets the errors (3.2) and the statistic that it has in that place.
    """
    _clear(tableau)
    for member in range(len(members)):
        if members[member]:
            _take_in(tableau, member)
    for member in range(len(members)):
        if not members[member]:
            continue
        _let_go(tableau, member)
        enough = (1.0 - LEAD_SHARE) * _test(tableau, member)[0] - CLEAR_LEAD * variance
        for other in range(len(members)):
            explained, size = _test(tableau, other)
            rivals[member, other] = other == member or (not members[other] and size > 0.0 and explained > enough)
            if rivals[member, other]:
                verdict.statistic[other] = size
                _note_errors(tableau, other, verdict.errors)
        _take_in(tableau, member)


@_compiled
def _own_cofactors(tableau: Tableau, one: int) -> tuple[float, float, float]:
    """xx, xy and yy. A single row has its cofactor for all three."""
    first, last = tableau.starts[one], tableau.starts[one + 1] - 1
    return tableau.cells[first, first], tableau.cells[first, last], tableau.cells[last, last]


@_compiled
def _share_left(tableau: Tableau, one: int, before: np.ndarray) -> float:
    """The least share that is left of an observation's cofactors, or of their determinant. It is 1 minus the squared
    correlation with whatever has been taken in since they were `before`.
    """
    xx, xy, yy = _own_cofactors(tableau, one)
    old_xx, old_xy, old_yy = before[one, 0], before[one, 1], before[one, 2]
    left = min(xx / old_xx if old_xx > TESTABLE else 1.0, yy / old_yy if old_yy > TESTABLE else 1.0)
    old_determinant = old_xx * old_yy - old_xy * old_xy
    if old_determinant > TESTABLE * max(old_xx, old_yy):
        left = min(left, (xx * yy - xy * xy) / old_determinant)
    return left


@_compiled
def _group(tableau: Tableau, members: np.ndarray, rivals: np.ndarray, before: np.ndarray, rank: np.ndarray) -> None:
    """Phase 3. The members are taken in strongest first, each with the rivals that are nearly perfectly correlated with
    it once the stronger are gone. That is Molnar's singular (Q_vv)_b. It uses up `members`.
    """
    _clear(tableau)
    starts = tableau.starts
    for finding in range(1, len(members) + 1):
        member = _strongest_outside(tableau, members, ANY_ERROR)
        if member < 0:
            break
        members[member] = False
        for other in range(len(members)):
            before[other, 0], before[other, 1], before[other, 2] = _own_cofactors(tableau, other)
        _take_in(tableau, member)
        rank[member] = finding
        for other in range(len(members)):
            if rivals[member, other] and rank[other] == 0:
                mixed = starts[other + 1] - starts[other] != starts[member + 1] - starts[member]
                if 1.0 - _share_left(tableau, other, before) > (ALIKE_MIXED if mixed else ALIKE):
                    rank[other] = finding


@kernel
def _estimate(tableau: Tableau, variance: float, verdict: Verdict, masks: np.ndarray, cofactors: np.ndarray) -> None:
    """`masks` (3 + observations, observations) and `cofactors` (observations, 3) are room to work in."""
    members, everyone, suspects, rivals = masks[0], masks[1], masks[2], masks[3:]
    _choose_members(tableau, variance, members, everyone, suspects)
    _find_rivals(tableau, variance, members, rivals, verdict)
    _group(tableau, members, rivals, cofactors, verdict.rank)


def estimate_jointly(q: np.ndarray, v: np.ndarray, starts: np.ndarray, limits: np.ndarray, variance: float) -> Verdict:
    """For a block of Q_vv and its residuals. `starts` and `limits` are as in `Tableau`, and `variance` is sigma0²."""
    count, rows = len(limits), len(v)
    tableau = Tableau(q, v, starts, limits, np.empty((rows + 1, rows + 1)), np.zeros(rows, bool))
    verdict = Verdict(np.zeros(count, np.int64), np.zeros(count), np.zeros(rows))
    _estimate(tableau, variance, verdict, np.zeros((3 + count, count), bool), np.empty((count, 3)))
    return verdict
