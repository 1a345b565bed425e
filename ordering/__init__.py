"""In which order to eliminate: graphs, orderings, the tree of fronts and its predicted cost."""

from ordering.choice import ORDERINGS, make_plan
from ordering.graph import Graph
from ordering.plan import Plan
from ordering.strips import find_strips
from ordering.subblocks import find_subblocks

__all__ = ["ORDERINGS", "Graph", "Plan", "find_strips", "find_subblocks", "make_plan"]
