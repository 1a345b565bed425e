"""The nonzeros of a computed R, counted by pairs of nodes and without the plan's own count.

Merged fronts store some zeros, in which orthogonal transformations leave rounding errors; and true fill can be as small
as those. So a pair counts if it is above rounding, or if elimination reaches it and it is not exactly 0.
"""

import numpy as np

from bundle.factor import tasks
from bundle.factor.system import System
from ordering import Graph, Plan
from storage import Store


def _reached(graph: Graph, plan: Plan) -> list[np.ndarray]:
    """For each place, itself and the later places that it is joined to when its turn comes."""
    waiting: dict[int, list[np.ndarray]] = {}
    reached = []
    for place, node in enumerate(plan.order):
        own = plan.place[graph.ties.indices[graph.ties.indptr[node] : graph.ties.indptr[node + 1]]]
        reached.append(np.unique(np.concatenate([[place], own[own > place], *waiting.pop(place, [])])))
        if len(reached[-1]) > 1:
            waiting.setdefault(int(reached[-1][1]), []).append(reached[-1][1:])
    return reached


def _pairs(store: Store, k: int, place: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those above rounding, and those that are not 0."""
    lengths, columns, values = tasks.entries(store, k)
    pairs = place[: len(lengths)].repeat(lengths) << 32 | place[columns]
    return np.unique(pairs[np.abs(values) > noise[columns]]), np.unique(pairs[values != 0])


def count_nonzeros(system: System, graph: Graph, norms: np.ndarray) -> int:
    plan, parts, total = system.tree.plan, system.tree.partitions, 0
    place, reached = np.repeat(np.arange(len(plan.order)), plan.widths), _reached(graph, plan)
    answers = system.each(_pairs, lambda k: (place[parts[k].columns], 1e-11 * norms[parts[k].columns]))
    for part, (large, nonzero) in zip(parts, answers, strict=True):
        if part.pivot_count == 0:
            continue
        filled = np.concatenate(
            [own[0] << 32 | own for own in reached[plan.first[part.fronts.start] : plan.first[part.fronts.stop]]]
        )
        pairs = np.union1d(large, np.intersect1d(nonzero, filled))
        a, b = plan.widths[pairs >> 32], plan.widths[pairs & 0xFFFFFFFF]
        total += int(np.where(pairs >> 32 == pairs & 0xFFFFFFFF, a * (a + 1) // 2, a * b).sum())
    return total
