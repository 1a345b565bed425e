"""Molnar's joint estimate, within one region: which observations have errors, given their block of Q_vv.

For a set b, the errors are e = Q_bb⁻¹ v_b with the cofactors Q_bb⁻¹, and they take v_bᵀ e off the sum of squares. All
of this is read from [[Q, v], [vᵀ, 0]] after Gauss-Jordan sweeps on the rows of b, and the other rows then hold what
would be left without b. So a member can be added or let go at the cost of one sweep.

A unit is one observation: a row, or the two rows of an image measurement. Here v is measured minus adjusted, in sigmas.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bundle.factor.simd import kernel

TESTABLE = 1e-6
"""An observation with a smaller redundancy number cannot be tested."""
_ALIKE, _ALIKE_MIXED = 0.81, 0.4  # the squared correlation from which two units may be mistaken for each other
_CLEAR = 9.0  # by how many variances one of them must then explain more; the wrong one does in under 0.14% of cases

_step = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Verdict(NamedTuple):
    rank: np.ndarray
    """For each unit: 0 if it is let go; else the number, from 1 and strongest first, of the finding that it is in."""
    statistic: np.ndarray
    """Its largest standardised residual, with the other findings taken out."""
    errors: np.ndarray
    """For each row. In a group, each member has the error that it would have if it were the wrong one."""


@_step
def _toggle(m: np.ndarray, swept: np.ndarray, first: int, end: int, take: bool) -> None:
    """Sweep a unit's rows, as far as they can be tested, or sweep them back."""
    # The better checked row first. Where only one can be estimated, that gives the least error that explains the unit.
    backward = m[end - 1, end - 1] > m[first, first]
    for at in range(first, end):
        k = first + end - 1 - at if backward else at
        if (m[k, k] > TESTABLE and not swept[k]) if take else swept[k]:
            pivot, sign = m[k, k], 1.0 if take else -1.0
            for i in range(len(m)):
                if i != k:
                    share = m[i, k] / pivot
                    for j in range(len(m)):
                        m[i, j] -= 0.0 if j == k else share * m[k, j]
            for i in range(len(m)):
                m[i, k] = m[k, i] = sign * m[i, k] / pivot
            m[k, k], swept[k] = -1.0 / pivot, take


@_step
def _test(m: np.ndarray, swept: np.ndarray, first: int, end: int, column: int) -> tuple[float, float]:
    """What the unit explains of a column, and its largest standardised residual; for a member, as if it were let go."""
    last = end - 1
    a, b, c, x, y = m[first, first], m[first, last], m[last, last], m[first, column], m[last, column]
    if first == last or swept[first] != swept[last]:
        a, x = (c, y) if swept[last] else (a, x)
        explained = x * x / abs(a) if swept[first] or swept[last] or a > TESTABLE else 0.0
        return explained, np.sqrt(explained)
    if swept[first]:
        scale = -1.0 / (a * c - b * b)
        a, b, c = c * scale, -b * scale, a * scale
        x, y = a * x + b * y, b * x + c * y
    one, two = x * x / a if a > TESTABLE else 0.0, y * y / c if c > TESTABLE else 0.0
    if a > TESTABLE and c - b * b / a > TESTABLE:
        return one + (y - b / a * x) ** 2 / (c - b * b / a), np.sqrt(max(one, two))
    return max(one, two), np.sqrt(max(one, two))


@_step
def _load(m: np.ndarray, swept: np.ndarray, q: np.ndarray, v: np.ndarray) -> None:
    for i in range(len(v)):
        for j in range(len(v)):
            m[i, j] = q[i, j]
        m[i, -1] = m[-1, i] = v[i]
        swept[i] = False
    m[-1, -1] = 0.0


@_step
def _pick(
    m: np.ndarray, swept: np.ndarray, starts: np.ndarray, limits: np.ndarray, among: np.ndarray, member: bool
) -> int:
    """Of the units marked: the member that least deserves to be one, or the other unit that most does; or -1."""
    best, chosen = -np.inf, -1
    for unit in range(len(limits)):
        if among[unit] and (swept[starts[unit]] or swept[starts[unit + 1] - 1]) == member:
            explained, size = _test(m, swept, starts[unit], starts[unit + 1], len(m) - 1)
            merit = -size / limits[unit] if member else explained
            if (size <= limits[unit]) == member and merit > best + 1e-9 * abs(merit):
                best, chosen = merit, unit
    return chosen


@kernel
def _search(
    q: np.ndarray,
    v: np.ndarray,
    starts: np.ndarray,
    limits: np.ndarray,
    variance: float,
    verdict: Verdict,
    m: np.ndarray,
    flags: np.ndarray,
    rivals: np.ndarray,
) -> None:
    units, n, yes = len(limits), len(v), len(v) > 0
    no, swept, everyone, members, suspects = not yes, flags[0], flags[1], flags[2], flags[3]
    tiny, best, least = rivals[units], np.inf, np.inf
    _load(m, swept, q, v)
    for unit in range(units):
        everyone[unit], tiny[unit], least = True, 1e-3 * limits[unit], min(least, limits[unit])
        suspects[unit] = _test(m, swept, starts[unit], starts[unit + 1], n)[1] > 0.5 * limits[unit]
    # Two beginnings: from no member, and from all the suspects that can be estimated together. Errors that mask each
    # other are found only from the second.
    for beginning in range(2):
        _load(m, swept, q, v)
        for _ in range(beginning * units):
            unit = _pick(m, swept, starts, tiny, suspects, no)
            if unit < 0:
                break
            _toggle(m, swept, starts[unit], starts[unit + 1], yes)
            suspects[unit] = False
        for _ in range(4 * units):
            unit = _pick(m, swept, starts, limits, everyone, yes)
            take = unit < 0
            if take:
                unit = _pick(m, swept, starts, limits, everyone, no)
            if unit < 0:
                break
            _toggle(m, swept, starts[unit], starts[unit + 1], take)
        # One price for all: a wrong coordinate raises its whole group's limit, and must not be spared for that.
        price = m[n, n]
        for unit in range(units):
            for row in range(starts[unit], starts[unit + 1]):
                price += (least * least if row == starts[unit] else 2.0 * variance) * swept[row]
        if price < best - variance:
            best = price
            for unit in range(units):
                members[unit] = swept[starts[unit]] or swept[starts[unit + 1] - 1]

    # Each member against those that could take its place.
    _load(m, swept, q, v)
    for unit in range(units):
        if members[unit]:
            _toggle(m, swept, starts[unit], starts[unit + 1], yes)
    for unit in range(units):
        if members[unit]:
            _toggle(m, swept, starts[unit], starts[unit + 1], no)
            own = _test(m, swept, starts[unit], starts[unit + 1], n)[0]
            for other in range(units):
                explained, size = _test(m, swept, starts[other], starts[other + 1], n)
                rivals[unit, other] = other == unit or (
                    not members[other] and size > 0.0 and explained > 0.99 * own - _CLEAR * variance
                )
                if rivals[unit, other]:
                    _toggle(m, swept, starts[other], starts[other + 1], yes)
                    verdict.statistic[other] = size
                    for row in range(starts[other], starts[other + 1]):
                        verdict.errors[row] = m[row, n] if swept[row] else 0.0
                    _toggle(m, swept, starts[other], starts[other + 1], no)
            _toggle(m, swept, starts[unit], starts[unit + 1], yes)

    # Strongest first, and each with the rivals that it is nearly perfectly correlated with once the stronger are gone.
    _load(m, swept, q, v)
    for found in range(1, units + 1):
        unit = _pick(m, swept, starts, tiny, members, no)
        if unit < 0:
            break
        members[unit] = False
        for other in range(units):
            suspects[other] = rivals[unit, other] > 0.0 and verdict.rank[other] == 0
            for row in range(starts[other], starts[other + 1]):
                rivals[units + 1 + row - starts[other], other] = m[row, row]
            rivals[units + 3, other] = m[starts[other], starts[other + 1] - 1]
        _toggle(m, swept, starts[unit], starts[unit + 1], yes)
        for other in range(units):
            first, last = starts[other], starts[other + 1] - 1
            a, c, b = rivals[units + 1, other], rivals[units + 1 + last - first, other], rivals[units + 3, other]
            # The share of its cofactor, or of their determinant, that is left now that the member is out.
            left = min(m[first, first] / a if a > TESTABLE else 1.0, m[last, last] / c if c > TESTABLE else 1.0)
            if a * c - b * b > TESTABLE * max(a, c):
                left = min(left, (m[first, first] * m[last, last] - m[first, last] ** 2) / (a * c - b * b))
            # Of a ray and a surveyed coordinate, the wrong choice would leave the worse error in.
            mixed = last + 1 - first != starts[unit + 1] - starts[unit]
            if other == unit or (suspects[other] and left < 1.0 - (_ALIKE_MIXED if mixed else _ALIKE)):
                verdict.rank[other] = found


def estimate_jointly(q: np.ndarray, v: np.ndarray, starts: np.ndarray, limits: np.ndarray, variance: float) -> Verdict:
    """Unit i has the rows starts[i] to starts[i + 1], and is significant beyond limits[i]. `variance` is sigma0²."""
    units, n = len(limits), len(v)
    verdict = Verdict(np.zeros(units, np.int64), np.zeros(units), np.zeros(n))
    _search(
        q,
        v,
        starts,
        limits,
        variance,
        verdict,
        np.empty((n + 1, n + 1)),
        np.zeros((4, n), bool),
        np.zeros((units + 4, units)),
    )
    return verdict
