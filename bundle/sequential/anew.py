"""All the rows at once, through the batch factor: a new ordering, and Householder fronts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bundle.execution.threads import Executor, available_cores
from bundle.factor import tracks as on_tracks
from bundle.factor.layout import Layout
from bundle.factor.partitions import Tree, make_tree
from bundle.factor.rows import FREE, Jacobian, Tracks
from bundle.factor.setup import RaySupply, set_up
from bundle.factor.system import Equations
from bundle.sequential.rows import Rows
from bundle.sequential.triangle import Triangle
from ordering import Graph, make_plan
from ordering.plan import offsets, ranges
from storage import Store
from storage.files import Arrays

_WORTH_ORDERING, _WORTH_THREADS = 200, 20_000  # unknowns; rows


@dataclass(frozen=True, eq=False)
class _Ties:
    """Where the rays of the tie points lie in the rows."""

    counts: np.ndarray
    row: np.ndarray
    """The first of each ray's two."""
    tails: np.ndarray
    """How many unknowns it has beside its photo's."""


def factor_anew(rows: Rows, node: np.ndarray, norms: np.ndarray) -> tuple[Triangle, float]:
    """The triangle and its flops. `node` is, for each unknown, the first of those that stay together with it."""
    place, live = np.full(len(node), -1), rows.unknowns
    if len(live) == 0:
        return Triangle(sparse.csr_array((0, 0)), np.zeros(0), place, norms), 0.0
    counts = np.diff(rows.starts)[rows.tie] // 2
    first = ranges(rows.starts[:-1][rows.tie], 2 * counts)[::2]
    ties, (plain, rhs) = _Ties(counts, first, np.diff(rows.matrix.indptr)[first] - 6), _plain(rows)

    _, number, widths = np.unique(node[live], return_inverse=True, return_counts=True)
    of_unknown = np.zeros(len(node), np.int32)
    of_unknown[live] = number
    # A ray's last entry of its photo, and its tail, name all of its nodes.
    held = rows.matrix.indices[ranges(rows.matrix.indptr[first] + 5, ties.tails + 1)]
    starts = offsets(ties.tails + 1)[offsets(counts)]
    members = np.concatenate([of_unknown[held], of_unknown[plain.indices]])
    incidence = sparse.csr_array(
        (np.ones(len(members)), members, np.concatenate([starts, starts[-1] + plain.indptr[1:]])),
        (len(counts) + len(rhs), len(widths)),
    )
    graph = Graph.from_matrix(incidence.T @ incidence + sparse.eye_array(len(widths)), widths)
    plan = make_plan(graph, "auto" if len(live) > _WORTH_ORDERING else "natural")
    place[live] = plan.columns[plan.place[number]] + live - node[live]

    plain = sparse.csr_array((plain.data, place[plain.indices], plain.indptr), (len(rhs), len(live)))
    plain.sort_indices()
    lowest = np.minimum.reduceat(place[held], starts[:-1]) if len(counts) else counts
    front = plan.front[np.searchsorted(plan.columns, lowest, "right") - 1]
    tree = make_tree(plan, np.bincount(front, counts, len(plan.parent)).astype(np.int64), True)
    executor = Executor(Store(), available_cores() if len(rows) > _WORTH_THREADS else 1)
    home, jacobians = tree.of_columns(lowest), dict[int, Jacobian]()

    def supply(k: int) -> RaySupply:
        chosen = np.flatnonzero(home == k)
        rays = ranges(offsets(counts)[chosen], counts[chosen])

        def keep_jacobian(layout: Layout) -> dict[str, Arrays]:
            ordered = rays[layout.ray_order]
            jacobians[k] = _jacobian(rows, _Ties(counts[chosen], first[ordered], ties.tails[ordered]))
            on_tracks.orthonormalise(layout.tracks, jacobians[k])
            return {}

        return RaySupply(
            _tracks(rows, _Ties(counts[chosen], first[rays], ties.tails[rays]), place, tree, k), keep_jacobian
        )

    system, unused = set_up(tree, "householder", executor, plain, supply), np.zeros(len(live))
    c = system.factor(Equations(lambda _, k: jacobians[k], plain, rhs, unused, unused))
    assert c is not None
    return Triangle(system.matrix(), c, place, norms), system.flops


def _plain(rows: Rows) -> tuple[sparse.csr_array, np.ndarray]:
    """What the batch factor takes as plain rows: those of no point, and what is left of the control points."""
    own, rhs = rows.matrix[rows.starts[-1] :], [rows.rhs[rows.starts[-1] :]]
    values, columns, lengths = [own.data], [own.indices], [np.diff(own.indptr)]
    for at in np.flatnonzero(~rows.tie).tolist():
        unknowns, dense, right = rows.reduced(at)
        values.append(dense[dense != 0])
        columns.append(unknowns[np.nonzero(dense)[1]])
        lengths.append(np.count_nonzero(dense, axis=1))
        rhs.append(right)
    starts = offsets(np.concatenate(lengths))
    shape = len(starts) - 1, rows.matrix.shape[1]
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts), shape), np.concatenate(rhs)


def _tracks(rows: Rows, ties: _Ties, place: np.ndarray, tree: Tree, k: int) -> Tracks:
    at, local = rows.matrix.indptr[ties.row], tree.partitions[k].local
    pose, tail = (local(place[rows.matrix.indices[entries]]) for entries in (at, ranges(at + 6, ties.tails)))
    return Tracks(*(array.astype(np.int32) for array in (offsets(ties.counts), pose, offsets(ties.tails), tail)))


def _jacobian(rows: Rows, ties: _Ties) -> Jacobian:
    both, values = ties.row[:, None] + np.arange(2), rows.matrix.data
    at = rows.matrix.indptr[both]
    tail = np.stack([values[ranges(at[:, side] + 6, ties.tails)] for side in range(2)], axis=1)
    kind, by_pose = np.full(len(ties.counts), FREE, np.int8), values[at[:, :, None] + np.arange(6)]
    return Jacobian(kind, rows.by_point[both], by_pose, tail, rows.rhs[both], np.empty((len(kind), 9)))
