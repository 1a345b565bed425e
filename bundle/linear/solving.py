"""`least_squares`: check the problem, solve it, and run the rounds of tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.execution.threads import Executor, available_cores, single_threaded_blas
from bundle.journal import counted
from bundle.linear.factorisation import Factorisation
from bundle.linear.solution import Given, Solution, tested_rows
from bundle.linear.weights import make_weights
from bundle.options import Options
from bundle.quality.components import global_test
from bundle.quality.joint import TESTABLE
from bundle.quality.regions import Suspects, find_blunders
from bundle.quality.scales import estimate_sigma0
from bundle.results.measures import POWER, measures
from bundle.results.table import Table
from storage import Store

_MOST_SUSPECTS = 1500  # in a round; the strongest go first


def least_squares(
    A: Any,
    l: Any,  # noqa: E741  (the field's letter)
    weights: Any = None,
    constraints: tuple[Any, Any] | None = None,
    *,
    solver: str = "householder",
    ordering: Any = "auto",
    blunders: str = "report",
    critical: float = 4.0,
    sigma0: float | None = None,
    statistics: bool = True,
    names: Sequence[str] | None = None,
    threads: int | None = None,
) -> Solution:
    """Minimise vᵀP v for v = A x - l, with B x + w = 0 exactly if `constraints` is (B, w).

    A and B are `scipy.sparse` or dense matrices. `weights` is P: one number for each row, a block-diagonal matrix, or a
    list of its blocks. The tests use a robust estimate of sigma0 unless one is given; Molnar's tolerance is
    critical × sigma0. `names` are the unknowns', for messages and for an ordering of your own. The other options are
    those of `adjust`, except that nothing is removed unless blunders="eliminate".
    """
    options = Options(solver, ordering, blunders=blunders, critical=critical, statistics=statistics, threads=threads)
    given = _checked(A, l, weights, constraints)
    count, size = given.a.shape
    labels = list(range(size) if names is None else names)
    if len(set(labels)) != size or len(labels) != size:
        raise InputError(f"there are {len(set(labels))} different names for {size} unknowns; give one for each")
    if sigma0 is not None and not 0 < sigma0 < np.inf:
        raise InputError(f"sigma0 is {sigma0}; give a number above 0, or None for a robust estimate")
    pattern = given.weights.matrix([np.ones(values.shape) for _, values in given.weights.blocks]) @ abs(given.a)
    with single_threaded_blas():
        factorisation = Factorisation(
            pattern, given.b, given.w, labels, options, Executor(Store(), threads or available_cores())
        )
        used, settled, notes = np.ones(count, bool), np.zeros(count, bool), dict[int, dict[str, Any]]()
        while True:
            root = given.weights.root(used)
            x, correlates = factorisation.solve(root @ given.a, root @ given.rhs)
            v, p, shares, of_unknowns = (
                given.a @ x - given.rhs,
                sparse.csr_array(root.T @ root),
                np.full(count, np.nan),
                np.full(size, np.nan),
            )
            if not statistics:
                break
            hats, of_unknowns = factorisation.diagonals(p @ given.a)
            shares[used] = 1 - hats[used] / p.diagonal()[used]
            if not _test(given, factorisation, p, v, shares, (used, settled, notes), options, sigma0):
                break
        r = shares if given.weights.diagonal or not statistics else _redundancy_numbers(given, factorisation, p, used)

    squares, redundancy = float(np.sum((root @ v) ** 2)), int(used.sum()) - size + len(given.w)
    estimated = float(np.sqrt(squares / redundancy)) if redundancy else np.nan
    scale, weight = estimated if redundancy else 1.0, np.where(used, p.diagonal(), np.nan)
    measured = measures(p @ v / weight, weight**-0.5, shares, scale, critical)
    left_out = scale / np.sqrt(weight * np.where(np.isnan(measured["out_"]), np.nan, shares))
    rows = [notes[row] for row in sorted(notes)]
    groups = {group: number + 1 for number, group in enumerate(dict.fromkeys(row["group"] for row in rows))}
    table = Table.of_rows(
        [row | {"group": groups[row["group"]]} for row in rows],
        row=int,
        estimate=float,
        statistic=float,
        group=int,
        action=str,
    )
    warnings = [factorisation.warning] if factorisation.warning else []
    if options.eliminates and (kept := [row["row"] for row in rows if row["action"] == "reported"]):
        warnings.append(
            f"{counted(len(kept), 'suspect row')} stayed in, since the unknowns would not be "
            f"determined without: {kept}."
        )
    return Solution(
        x,
        v,
        correlates,
        used,
        estimated,
        redundancy,
        squares,
        factorisation.plan.name,
        factorisation.plan.nonzeros,
        warnings,
        table,
        scale * np.sqrt(np.maximum(of_unknowns, 0.0)),
        r,
        measured["w"],
        left_out,
        (critical + POWER) * left_out,
        measured["effect_"].astype(float),
        global_test(squares, redundancy),
        given,
        factorisation,
    )


def _matrix(name: str, given: Any, vector_name: str, vector: Any) -> tuple[sparse.csr_array, np.ndarray]:
    try:
        matrix, values = sparse.csr_array(given, dtype=float, copy=True), np.array(vector, float).reshape(-1)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} and {vector_name} must be a matrix and a vector of numbers ({error})") from error
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.shape[0] != len(values):
        raise InputError(
            f"{name} has the shape {matrix.shape} and {vector_name} has {len(values)} entries; give a "
            "matrix with a row for each"
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    bad = [
        *np.flatnonzero(~np.isfinite(values))[:1],
        *np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(matrix.data))[:1], "right") - 1,
    ]
    if bad:
        raise InputError(
            f"row {min(bad)} of {name} or {vector_name} has a number that is not finite; mend it, or leave the row out"
        )
    return matrix, values


def _checked(matrix: Any, vector: Any, weights: Any, constraints: tuple[Any, Any] | None) -> Given:
    a, rhs = _matrix("A", matrix, "l", vector)
    b, w = (
        (sparse.csr_array((0, a.shape[1])), np.zeros(0))
        if constraints is None
        else _matrix("B", constraints[0], "w", constraints[1])
    )
    if b.shape[1] != a.shape[1] or not np.diff(b.indptr).all():
        raise InputError(f"B must have A's {a.shape[1]} columns and no empty row; it has the shape {b.shape}")
    return Given(a, rhs, make_weights(weights, len(rhs)), b, w)


def _redundancy_numbers(
    given: Given, factorisation: Factorisation, p: sparse.csr_array, used: np.ndarray
) -> np.ndarray:
    """The diagonal of Q_vv P, for correlated rows: a Σ cᵀ is a quarter of (a + c) Σ (a + c)ᵀ - (a - c) Σ (a - c)ᵀ."""
    weight = np.where(used, p.diagonal(), 1.0)
    other = sparse.diags_array(1 / weight) @ p @ given.a
    plus, minus = (factorisation.diagonals(sparse.csr_array(given.a + sign * other))[0] for sign in (1, -1))
    return np.where(used, 1 - weight * (plus - minus) / 4, np.nan)


def _test(
    given: Given,
    factorisation: Factorisation,
    p: sparse.csr_array,
    v: np.ndarray,
    shares: np.ndarray,
    state: tuple[np.ndarray, np.ndarray, dict],
    options: Options,
    sigma0: float | None,
) -> bool:
    """One round. `state` is what is in use, what may not come back, and the notes. Returns whether it has changed."""
    used, settled, notes = state
    tested, sizes = np.flatnonzero(shares > TESTABLE), np.zeros(len(v))
    sizes[tested] = np.abs(p @ v)[tested] / np.sqrt((p.diagonal() * shares)[tested])
    sigma0 = sigma0 or estimate_sigma0(sizes[tested], least=1e-9 * np.sqrt(given.rhs @ (p @ given.rhs) / len(v)) or 1.0)
    limit, before = options.critical * sigma0, used.copy()
    for row in np.flatnonzero(used).tolist() if notes else ():
        notes.pop(row, None)

    if len(out := np.flatnonzero(~used & ~settled)):
        own = given.weights.conditioning(before)[out]
        cofactors = (own @ given.weights.cofactors() @ own.T).diagonal() + factorisation.diagonals(
            given.weights.conditioning(before) @ given.a
        )[0][out]
        for row, error, size in zip(out.tolist(), -(own @ v), np.abs(own @ v) / np.sqrt(cofactors), strict=True):
            notes[row] |= {"estimate": error, "statistic": size / sigma0}
            if size < limit:
                used[row], settled[row] = True, True

    if sizes.max() > limit:
        rows = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes > 0.5 * limit), _MOST_SUSPECTS)]
        suspects = Suspects(
            *tested_rows(given, factorisation, p, v, rows),
            np.arange(len(rows) + 1),
            np.full(len(rows), limit),
            np.full(len(rows), -1),
        )
        weight = p.diagonal()
        for finding in find_blunders(suspects, sigma0**2):
            members, remove = rows[finding.units], finding.removable and options.eliminates
            used[members], settled[members] = not remove, settled[members] | (len(members) > 1)
            for row, error, size in zip(members.tolist(), finding.errors, finding.statistics, strict=True):
                notes[row] = {"row": row, "estimate": error[0] / np.sqrt(weight[row]), "statistic": size / sigma0}
                notes[row] |= {"group": members.min(), "action": "removed" if remove else "reported"}
    return bool((used != before).any())
