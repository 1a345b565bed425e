"""The factor in the open: all of R as one sparse matrix, or its partitions as HDF5 files.

With B = Q T the derivatives by the tie points, and J those by the other unknowns,

    R = [ T   Qᵀ J ]      the tie points' rows, which a run never stores
        [ 0   R_n  ]      the rows that the partitions keep
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bundle.errors import AdjustmentError
from bundle.factor import fill, rank, tasks
from bundle.model.graph import make_graph
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.results.design import TiePoints, estimated_slots, on_all_nodes, tie_points_of
from bundle.results.questions import Labelled
from bundle.results.table import Table
from storage.files import Arrays, write_arrays


class _PointRows(NamedTuple):
    points: TiePoints
    triangles: sparse.csr_array
    by_nodes: sparse.csr_array


def _point_rows(subblock: Subblock) -> _PointRows:
    matrix, (points, own) = subblock.matrix, tie_points_of(subblock)
    by_nodes = sparse.csr_array(matrix.basis.T)[own] @ matrix.by_nodes()
    return _PointRows(points, sparse.csr_array(matrix.triangles())[own][:, own], by_nodes)


def _factor_anew(problem: Problem) -> None:
    """A run without statistics may have ended on the factor of earlier values, or on a damped one."""
    system, equations = problem.system, problem.now.equations
    system.factor(equations)
    if rank.is_singular(system, equations):
        raise AdjustmentError(f"the equations are singular for the {system.solver} solver, and so have no factor")


def _of_the_nodes(problem: Problem) -> sparse.csr_array:
    """R_n, without the zeros that merged fronts store. Rounding would let those pass for fill."""
    plan, stored = problem.system.tree.plan, problem.system.matrix()
    filled, place = fill.filled_pairs(make_graph(problem.survey, problem.values), plan), fill.places_of_columns(plan)
    pairs = fill.pair(place.repeat(np.diff(stored.indptr)), place[stored.indices])
    stored.data[filled[np.searchsorted(filled, pairs)] != pairs] = 0.0
    return stored


def _in_column_order(problem: Problem, slots: np.ndarray) -> np.ndarray:
    return slots[np.argsort(problem.columns.of_slot[slots])]


def whole_factor(problem: Problem) -> Labelled:
    """R of the current equations, with a positive diagonal. So all solvers give the same, but for rounding."""
    _factor_anew(problem)
    points, triangles, by_nodes = zip(*problem.each(_point_rows), strict=True)
    # An unknown that is held has a unit row and meets no other, so its row and column can go.
    slots = _in_column_order(problem, estimated_slots(problem))
    nodes = problem.columns.of_slot[slots]
    matrix = sparse.block_array(
        [
            [sparse.block_diag(triangles), on_all_nodes(problem, by_nodes)[:, nodes]],
            [None, _of_the_nodes(problem)[nodes][:, nodes]],
        ],
        format="csr",
    )
    matrix.data *= np.sign(matrix.diagonal()).repeat(np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    names = [name for own in points for name in own.names(problem.block)]
    names += [element.name for element in problem.unknowns.elements(slots)]
    return Labelled(matrix, list(names), names)


def write_partitions(problem: Problem, folder: Path) -> None:
    """Write R_n into a new folder as the store has it, a partition at a time, with the names of its columns."""
    _factor_anew(problem)
    system = problem.system
    folder.mkdir()

    def write(k: int, item: Arrays) -> None:
        write_arrays(folder / f"factor-{k}.h5", item)

    eliminating = [k for k, partition in enumerate(system.tree.partitions) if partition.pivot_count]
    system.executor.run(tasks.stored_factor, eliminating, lambda k: (), write)
    slots = _in_column_order(problem, np.flatnonzero(problem.unknowns.free))
    rows = [(column, *element.name) for column, element in enumerate(problem.unknowns.elements(slots))]
    Table.of_rows(rows, column=int, kind=str, name=str, element=str).write(folder / "columns.csv")
