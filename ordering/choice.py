"""The orderings by name, and the choice among them by predicted cost."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ordering import classic
from ordering.graph import Graph
from ordering.plan import Plan, plan_order
from ordering.strips import strip_orders
from ordering.subblocks import SUBBLOCK_SIZE, dissection, subblock_orders

Ordering = str | Iterable[Any] | Callable[[Any], Iterable[Any]]

# Each gives its candidate orders for the graph of the main nodes and a subblock size.
_METHODS: dict[str, Callable[[Graph, int], list[np.ndarray]]] = {
    "strip": lambda graph, _: strip_orders(graph),
    "subblock": subblock_orders,
    "dissection": lambda graph, _: [dissection(graph)],
    "minimum-degree": lambda graph, _: [classic.minimum_degree(graph)],
    "rcm": lambda graph, _: [classic.rcm(graph)],
    "natural": lambda graph, _: [classic.natural(graph)],
}
ORDERINGS = ("auto", *_METHODS)
"""The names of the orderings that `make_plan` takes."""

# A block is compact if its largest front is at most this many times a photo's neighbours. On simulated blocks the strip
# order won up to 5, and lost by 30% and more from 6 on.
_COMPACT_FRONT = 6
# A block is long and narrow if the square of its largest front is at most this many times its columns.
_NARROW_FRONT = 20
# Subblocks save a tenth of the flops at best, so the search for them may take this share of one factorisation.
_SEARCH_SHARE = 0.05
# The time of that search for each element of the ties, as the flops that a factorisation does meanwhile at 20 GFlop/s:
# for a cut into quarters, and for all cuts down to small subblocks.
_QUARTERING_FLOPS = 15_000
_CUTTING_FLOPS = 70_000
# Finding the strips takes some 10 ms even in a small block. Its factorisation with these flops takes a fifth of that.
_NOT_WORTH_A_SEARCH = 5e7


def make_plan(
    graph: Graph, ordering: Ordering = "auto", *, orthogonal: bool = True, subblock_size: int = SUBBLOCK_SIZE
) -> Plan:
    """Plan the factorisation of a graph.

    `ordering` is one of `ORDERINGS`, the main nodes' names in an order of your own, or a function from the networkx
    graph to such an order. `orthogonal` says whose flops decide: those of reflections, or of Cholesky's method.
    """
    if not isinstance(ordering, str):
        names = ordering(graph.to_networkx()) if callable(ordering) else ordering
        return plan_order(graph, _own_order(graph, list(names)), "custom")
    if ordering not in ORDERINGS:
        raise ValueError(f"unknown ordering {ordering!r}; use one of {', '.join(ORDERINGS)}")
    core = graph.core()
    if len(core) < 2:
        return plan_order(graph, classic.natural(core), "natural" if ordering == "auto" else ordering)

    def best(methods: Iterable[str], *others: Plan, size: int = subblock_size) -> Plan:
        plans = [plan_order(graph, order, name) for name in methods for order in _METHODS[name](core, size)]
        return min([*others, *plans], key=lambda plan: _cost(plan, orthogonal))

    if ordering != "auto":
        return best([ordering])
    if core.ties.nnz == len(core) * (len(core) - 1):  # every order fills a complete graph alike
        return best(["natural"])
    plan = best(["dissection", "minimum-degree"])
    if plan.flops(orthogonal) < _NOT_WORTH_A_SEARCH:
        return plan
    compact = _is_compact(core, plan)
    banded = _suits_a_band(core, plan)
    if (compact or banded) and (core.positions is not None or core.strips is not None):
        plan = best(["strip"], plan)
    if banded:
        plan = best(["rcm"], plan)
    search_flops = _SEARCH_SHARE * plan.flops(orthogonal)
    if compact and search_flops > _QUARTERING_FLOPS * core.ties.nnz > 0:
        # The halves of a cut are not quite equal, so a limit of a third stops at quarters.
        plan = best(["subblock"], plan, size=max(len(core) // 3, 1))
    if search_flops > _CUTTING_FLOPS * core.ties.nnz > 0:
        plan = best(["subblock"], plan)
    return plan


def _is_compact(core: Graph, plan: Plan) -> bool:
    """Whether the block is only a few neighbourhoods wide, so that many levels of dissection gain little."""
    neighbour_columns = np.diff(core.ties.indptr) @ core.widths / len(core)
    return plan.largest_front <= _COMPACT_FRONT * neighbour_columns


def _suits_a_band(core: Graph, plan: Plan) -> bool:
    """Whether the block is long and narrow, or so dense that one front holds half of it."""
    columns = core.widths.sum()
    return plan.largest_front**2 <= _NARROW_FRONT * columns or plan.largest_front >= columns / 2


def _cost(plan: Plan, orthogonal: bool) -> float:
    """Flops, and what reading R for some ten solutions is worth in flops."""
    return plan.flops(orthogonal) + 100.0 * plan.stored


def _own_order(graph: Graph, names: list[Any]) -> np.ndarray:
    index = {name: node for node, name in enumerate(graph.labels())}
    counts = Counter(names)
    for fault, wrong in (
        ("names the unknown", [name for name in counts if name not in index]),
        ("repeats", [name for name, count in counts.items() if count > 1]),
        ("leaves out", [name for name in index if name not in counts]),
    ):
        if wrong:
            raise ValueError(f"the order {fault} {', '.join(map(repr, wrong[:5]))}; give each node of the graph once")
    return np.array([index[name] for name in names], np.int64)
