"""The orderings by name, and the choice among them by predicted cost."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ordering import classic
from ordering.graph import Graph
from ordering.plan import Plan, plan_order
from ordering.strips import strip_orders
from ordering.subblocks import SUBBLOCK_SIZE, find_subblocks

Ordering = str | Iterable[Any] | Callable[[Any], Iterable[Any]]

# Each gives its candidate orders for the graph of the main nodes and a subblock size.
_METHODS: dict[str, Callable[[Graph, int], list[np.ndarray]]] = {
    "strip": lambda graph, _: strip_orders(graph),
    "subblock": lambda graph, size: [find_subblocks(graph, size)[0]],
    "dissection": lambda graph, _: [classic.dissection(graph)],
    "minimum-degree": lambda graph, _: [classic.minimum_degree(graph)],
    "rcm": lambda graph, _: [classic.rcm(graph)],
    "natural": lambda graph, _: [classic.natural(graph)],
}
ORDERINGS = ("auto", *_METHODS)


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

    def best(methods: Iterable[str], *others: Plan) -> Plan:
        plans = [plan_order(graph, order, name) for name in methods for order in _METHODS[name](core, subblock_size)]
        return min([*others, *plans], key=lambda plan: _cost(plan, orthogonal))

    if ordering != "auto":
        return best([ordering])
    if core.ties.nnz == len(core) * (len(core) - 1):  # every order fills a complete graph alike
        return best(["natural"])
    plan = best(["dissection", "minimum-degree"])
    # A band wins only on a narrow block, whose fronts are small. Wide ones are spared the search for their strips.
    if plan.largest_front < 0.5 * core.widths.sum() and plan.largest_front**2 > 20 * core.widths.sum():
        return plan
    return best(["strip", "rcm"] if core.positions is not None else ["rcm"], plan)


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
