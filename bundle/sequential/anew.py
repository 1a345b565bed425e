"""All the rows at once, through the batch factor: a new ordering, and Householder fronts."""

import numpy as np
from scipy import sparse

from bundle.execution.threads import Executor, available_cores
from bundle.factor.layout import Layout
from bundle.factor.partitions import make_tree
from bundle.factor.rows import Jacobian, Tracks
from bundle.factor.setup import RaySupply, set_up
from bundle.factor.system import Equations
from bundle.sequential.rows import Rows
from bundle.sequential.triangle import Triangle
from ordering import Graph, make_plan
from ordering.plan import offsets, ranges
from storage import Store
from storage.files import Arrays

_WORTH_ORDERING, _WORTH_THREADS = 200, 20_000  # unknowns; rows


def factor_anew(rows: Rows, node: np.ndarray, norms: np.ndarray) -> tuple[Triangle, float]:
    """The triangle and its flops. `node` is, for each unknown, the first of the run that stays together with it."""
    place, live, tracks, plain = np.full(len(node), -1), rows.unknowns, rows.tracks, rows.plain
    if len(live) == 0:
        return Triangle(sparse.csr_array((0, 0)), np.zeros(0), place, norms), 0.0
    counts, tails = np.diff(tracks.ray_starts), np.diff(tracks.tail_starts)
    _, firsts, number, widths = np.unique(node[live], return_index=True, return_inverse=True, return_counts=True)
    of_unknown = np.zeros(len(node), np.int32)
    of_unknown[live] = number
    touched = np.insert(tracks.tail_columns, tracks.tail_starts[:-1], tracks.pose)
    starts = tracks.tail_starts[tracks.ray_starts] + tracks.ray_starts
    members = of_unknown[np.append(touched, plain.indices)]
    incidence = sparse.csr_array(
        (np.ones(len(members)), members, np.append(starts, starts[-1] + plain.indptr[1:])),
        (len(counts) + plain.shape[0], len(widths)),
    )
    graph = Graph.from_matrix(incidence.T @ incidence + sparse.eye_array(len(widths)), widths)
    plan = make_plan(graph, "auto" if len(live) > _WORTH_ORDERING else "natural")
    place[live] = plan.columns[plan.place[number]] + np.arange(len(live)) - firsts[number]

    plain = sparse.csr_array((plain.data.copy(), place[plain.indices], plain.indptr), (plain.shape[0], len(live)))
    plain.sort_indices()
    lowest = np.minimum.reduceat(place[touched], starts[:-1]) if len(counts) else counts
    front = plan.front[np.searchsorted(plan.columns, lowest, "right") - 1]
    tree = make_tree(plan, np.bincount(front, counts, len(plan.parent)).astype(np.int64), True)
    executor = Executor(Store(), available_cores() if len(rows) > _WORTH_THREADS else 1)
    home, jacobians = tree.of_columns(lowest), dict[int, Jacobian]()

    def supply(k: int) -> RaySupply:
        chosen, local = np.flatnonzero(home == k), tree.partitions[k].local
        rays = ranges(tracks.ray_starts[chosen], counts[chosen])

        def keep_jacobian(layout: Layout) -> dict[str, Arrays]:
            own, ordered = chosen[layout.track_order], rays[layout.ray_order]
            places = own, ordered, ordered, ranges(tracks.tail_starts[ordered], tails[ordered]), ordered, own
            jacobians[k] = Jacobian(*(array[at] for array, at in zip(rows.jacobian, places, strict=True)))
            return {}

        of_tails = tracks.tail_columns[ranges(tracks.tail_starts[rays], tails[rays])]
        arrays = offsets(counts[chosen]), local(place[tracks.pose[rays]]), offsets(tails[rays]), local(place[of_tails])
        return RaySupply(Tracks(*(array.astype(np.int32) for array in arrays)), keep_jacobian)

    system, unused = set_up(tree, "householder", executor, plain, supply), np.zeros(len(live))
    c = system.factor(Equations(lambda _, k: jacobians[k], plain, rows.plain_rhs, unused, unused))
    assert c is not None
    return Triangle(system.matrix(), c, place, norms), system.flops
