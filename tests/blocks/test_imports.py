"""The modules of `blocks` form no circle."""

from graphlib import TopologicalSorter

import pytest


def test_the_modules_form_no_circle():
    """The graph holds the imports within functions and those for type checking too."""
    graph = pytest.importorskip("grimp").build_graph("blocks", cache_dir=None)
    uses = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(uses).static_order())
    assert order.index("blocks.validate") < order.index("blocks.block")
