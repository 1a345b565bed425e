"""The orderings on machines without pymetis."""

from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial import cKDTree

from ordering import Graph, make_plan
from tests.ordering.test_plans import random_graph

CUTTING = ("auto", "subblock", "dissection")


def without_metis(monkeypatch):
    monkeypatch.setattr("ordering.cuts.find_spec", lambda _: None)


@pytest.mark.parametrize("ordering", CUTTING)
def test_any_graph_is_ordered(ordering, monkeypatch):
    without_metis(monkeypatch)
    for graph in map(random_graph, range(25)):
        assert sorted(make_plan(graph, ordering, subblock_size=2).order) == list(range(len(graph)))


@pytest.mark.skipif(find_spec("pymetis") is None, reason="it is compared with METIS")
@pytest.mark.parametrize(("sides", "reach"), [((40, 40), 2.3), ((25, 60), 4.1), ((4, 300), 2.3)])
def test_the_flops_stay_near_those_of_metis(sides, reach, monkeypatch):
    places = np.indices(sides).reshape(2, -1).T + np.random.default_rng(0).normal(0, 0.15, (np.prod(sides), 2))
    tree = cKDTree(places)
    ties = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
    ties.data = np.ceil(20 * (reach - ties.data))
    graph = Graph.from_matrix(ties, 6)
    theirs = np.array([make_plan(graph, ordering).flops(True) for ordering in CUTTING])
    without_metis(monkeypatch)
    assert (np.array([make_plan(graph, ordering).flops(True) for ordering in CUTTING]) < 1.5 * theirs).all()
