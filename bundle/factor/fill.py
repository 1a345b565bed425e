"""Where R has nonzeros, found node by node and without the plan's fronts, which store some zeros too."""

import numpy as np

from ordering import Graph, Plan


def pair(row_places: np.ndarray | int, column_places: np.ndarray) -> np.ndarray:
    """One number for each block of R. They ascend row by row."""
    return row_places << 32 | column_places


def unpair(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pairs >> 32, pairs & 0xFFFFFFFF


def filled_pairs(graph: Graph, plan: Plan) -> np.ndarray:
    """Each place with itself, and with the later places that it is joined to when its turn comes. They ascend."""
    waiting: dict[int, list[np.ndarray]] = {}
    pairs = []
    for place, node in enumerate(plan.order):
        own = plan.place[graph.ties.indices[graph.ties.indptr[node] : graph.ties.indptr[node + 1]]]
        reached = np.unique(np.concatenate([[place], own[own > place], *waiting.pop(place, [])]))
        if len(reached) > 1:
            waiting.setdefault(int(reached[1]), []).append(reached[1:])
        pairs.append(pair(place, reached))
    return np.concatenate(pairs)


def places_of_columns(plan: Plan) -> np.ndarray:
    return np.repeat(np.arange(len(plan.order)), plan.widths)
