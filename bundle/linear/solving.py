"""`least_squares`: check the problem, solve it, and run the rounds of tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.execution.threads import Executor, available_cores, single_threaded_blas
from bundle.linear.factorisation import Factorisation
from bundle.linear.rounds import TestedRows
from bundle.linear.solution import Given, Solution
from bundle.linear.weights import make_weights
from bundle.model.marks import Marks
from bundle.molnar.rounds import Elimination
from bundle.noise.components import global_test
from bundle.noise.model import POWER
from bundle.precision.measures import measures
from bundle.results.table import Table
from bundle.run.options import Options
from bundle.wording import counted
from storage import Store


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
        marks, elimination = Marks.blank(count), Elimination()
        while True:
            rows = TestedRows(given, factorisation, marks, critical, sigma0)
            if not statistics or not elimination.run_round(rows, remove=options.eliminates):
                return _solution(rows, options, elimination.warnings())
            marks = rows.marks


def _solution(rows: TestedRows, options: Options, warnings: list[str]) -> Solution:
    given, factorisation, used, v = rows.given, rows.factorisation, rows.marks.in_use, rows.residuals
    squares, redundancy = float(np.sum((rows.root @ v) ** 2)), int(used.sum()) - len(rows.x) + len(given.w)
    sigma0 = float(np.sqrt(squares / redundancy)) if redundancy else np.nan
    scale, weight = sigma0 if redundancy else 1.0, np.where(used, rows.weights.diagonal(), np.nan)
    unknown = np.full(len(v), np.nan)
    shares, numbers, cofactors = (
        rows.inverse if options.statistics else (unknown, unknown, np.full(len(rows.x), np.nan))
    )
    measured = measures(rows.weights @ v / weight, weight**-0.5, shares, scale, (options.limit + POWER) * scale)
    left_out = scale / np.sqrt(weight * np.where(np.isnan(measured["out_"]), np.nan, shares))
    blunders = _blunders(rows)
    if options.eliminates and (kept := blunders["row"][blunders["action"] == "reported"].tolist()):
        stayed = f"{counted(len(kept), 'suspect row')} stayed in"
        warnings.append(f"{stayed}, since the unknowns would not be determined without: {kept}.")
    return Solution(
        x=rows.x,
        residuals=v,
        correlates=rows.correlates,
        used=used,
        sigma0=sigma0,
        redundancy=redundancy,
        sum_of_squares=squares,
        ordering=factorisation.plan.name,
        factor_nonzeros=factorisation.plan.nonzeros,
        warnings=[factorisation.warning, *warnings] if factorisation.warning else warnings,
        blunders=blunders,
        sigma=scale * np.sqrt(np.maximum(cofactors, 0.0)),
        redundancy_numbers=numbers,
        standardised=measured["w"],
        left_out_sigma=left_out,
        minimal_detectable_error=(options.limit + POWER) * left_out,
        effect=measured["effect_"].astype(float),
        global_test=global_test(squares, redundancy),
        _given=given,
        _weights=rows.weights,
        _factorisation=factorisation,
    )


def _blunders(rows: TestedRows) -> Table:
    found = rows.marks.findings.take(np.argsort(rows.marks.findings.index))
    sigma, sigma0 = (rows.conditional_sigma[found.index], rows.sigma0) if len(found) else (1.0, 1.0)
    columns = {"row": found.index, "estimate": found.error[:, 0] * sigma, "statistic": found.statistic / sigma0}
    group = np.unique(found.group, return_inverse=True)[1] + 1
    return Table.of(columns | {"group": group, "action": np.where(found.removed, "removed", "reported")})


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
