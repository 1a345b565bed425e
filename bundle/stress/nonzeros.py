"""The nonzeros of a computed R, counted by pairs of nodes and without the plan's own count.

Merged fronts store some zeros, in which orthogonal transformations leave rounding errors; and true fill can be as small
as those. So a pair counts if it is above rounding, or if elimination reaches it and it is not exactly 0.
"""

import numpy as np

from bundle.factor import fill, tasks
from bundle.factor.system import System
from ordering import Graph
from storage import Store


def _pairs(store: Store, k: int, place: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those above rounding, and those that are not 0."""
    lengths, columns, values = tasks.entries(store, k)
    pairs = fill.pair(place[: len(lengths)].repeat(lengths), place[columns])
    return np.unique(pairs[np.abs(values) > noise[columns]]), np.unique(pairs[values != 0])


def count_nonzeros(system: System, graph: Graph, norms: np.ndarray) -> int:
    plan, parts = system.tree.plan, system.tree.partitions
    place = fill.places_of_columns(plan)
    answers = system.each(_pairs, lambda k: (place[parts[k].columns], 1e-11 * norms[parts[k].columns]))
    large, nonzero = map(np.concatenate, zip(*answers, strict=True))
    rows, columns = fill.unpair(np.union1d(large, np.intersect1d(nonzero, fill.filled_pairs(graph, plan))))
    a, b = plan.widths[rows], plan.widths[columns]
    return int(np.where(rows == columns, a * (a + 1) // 2, a * b).sum())
