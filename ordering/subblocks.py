"""Yassa's subblock order: cut where the block is most weakly tied; interiors first, then their border; recursively.

Two small networkx graphs describe the cuts. In the tree, each border points to what it parts, and the subblocks are the
leaves: its post-order is the nested order. In the subblock graph, two subblocks are joined where they are tied to the
same border photos: where that graph is a narrow chain, the subblocks are better joined one after another.

    A │ B │ C │ D        nested:   A B 1 C D 3 2
      1   2   3          chained:  A B 1 C 2 D 3
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ordering.classic import minimum_degree, natural
from ordering.cuts import halves, has_metis, metis_adjacency
from ordering.graph import Graph
from ordering.plan import inverse
from ordering.quotient import group_graph, membership, sequence

if TYPE_CHECKING:
    import networkx as nx

SUBBLOCK_SIZE = 32
_ROOT = 0
# A chain in which neighbours lie farther apart than this many subblocks carries more borders than the nested order.
_WIDEST_CHAIN = 8


def find_subblocks(graph: Graph, size: int = SUBBLOCK_SIZE) -> tuple[np.ndarray, np.ndarray]:
    """The order of the main nodes, and for each the number of its subblock, or -1 - depth on a border."""
    import networkx as nx

    if size < 1:
        raise ValueError(f"a subblock of {size} photos is empty; give a size of 1 or more")
    graph = graph.core()
    tree = subblock_tree(graph, size)
    photos = dict(tree.nodes(data="photos"))
    labels = np.empty(len(graph), np.int64)
    for piece, depth in nx.shortest_path_length(tree, _ROOT).items():
        labels[photos[piece]] = -1 - depth
    subblocks = [piece for piece, is_border in tree.nodes(data="is_border") if not is_border]
    for number, piece in enumerate(subblocks):
        labels[photos[piece]] = number
    return np.concatenate([photos[piece] for piece in nx.dfs_postorder_nodes(tree, _ROOT)]), labels


def dissection(graph: Graph) -> np.ndarray:
    """Nested dissection: that of METIS, or else the nested order of small subblocks."""
    if graph.ties.nnz == 0:
        return natural(graph)
    if not has_metis():
        return find_subblocks(graph, SUBBLOCK_SIZE // 2)[0]
    import pymetis

    return np.asarray(pymetis.nested_dissection(adjacency=metis_adjacency(graph.ties))[0], np.int64)


def subblock_orders(graph: Graph, size: int) -> list[np.ndarray]:
    """The nested order, and on a narrow block also the chained one."""
    nested, labels = find_subblocks(graph, size)
    network = subblock_graph(graph, labels)
    place = sequence(network)
    width = max((abs(place[one] - place[other]) for one, other in network.edges), default=0)
    if 0 < width <= _WIDEST_CHAIN:
        return [nested, _chained(graph, nested, labels, place)]
    return [nested]


def subblock_tree(graph: Graph, size: int) -> "nx.DiGraph":
    """The tree of the cuts. Each node has its `photos` in their order, and either `is_border` or is a subblock."""
    import networkx as nx

    rank = inverse(minimum_degree(graph))
    tree = nx.DiGraph()
    tree.add_node(_ROOT)
    waiting = [(_ROOT, np.arange(len(graph)), graph.ties)]
    while waiting:
        piece, photos, ties = waiting.pop()
        if len(photos) <= size:
            tree.add_node(piece, photos=photos[np.argsort(rank[photos])], is_border=False)
            continue
        side, border = _bisect(ties)
        tree.add_node(piece, photos=photos[border], is_border=True)
        for which in (0, 1):
            half = np.flatnonzero((side == which) & ~border)
            if len(half):
                child = len(tree)
                tree.add_edge(piece, child)
                waiting.append((child, photos[half], ties[half][:, half]))
    return tree


def subblock_graph(graph: Graph, labels: np.ndarray) -> "nx.Graph":
    """The subblocks by number. An edge's `weight` counts the border photos that are tied to both."""
    touched = (graph.ties[np.flatnonzero(labels < 0)] @ membership(labels)).sign()
    return group_graph(touched.T @ touched)


def _chained(graph: Graph, nested: np.ndarray, labels: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The subblocks by their `place`, with each border photo after the last subblock that it is tied to."""
    a, b = graph.edges()
    on_border = labels < 0
    turn = np.full(len(graph), -1)
    turn[~on_border] = place[labels[~on_border]]
    np.maximum.at(turn, a, turn[b])
    # A photo in the middle of a broad border is tied to no subblock. It waits for its neighbours, or for the end.
    enclosed = turn[a] < 0
    np.maximum.at(turn, a[enclosed], turn[b[enclosed]])
    turn[turn < 0] = len(place)
    return np.lexsort((inverse(nested), on_border, turn))


def _bisect(ties: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Two halves and the fewest nodes that part them: by König's theorem, from a matching of the edges that are cut."""
    count = ties.shape[0]
    a, b = np.repeat(np.arange(count), np.diff(ties.indptr)), ties.indices
    cuts = [(side, _cover(count, a, b, side)) for side in (halves(ties) if ties.nnz else ()) if 0 < side.sum() < count]
    if not cuts:
        side = (np.arange(count) >= count // 2).astype(int)
        return side, _cover(count, a, b, side)
    return min(cuts, key=lambda cut: cut[1].sum())


def _cover(count: int, a: np.ndarray, b: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Marks the fewest nodes that hold an end of every edge (a, b) between the two sides.

    networkx's `to_vertex_cover` gives the same, but searches anew from every node, which is too slow for long borders.
    """
    import networkx as nx

    cut = side[a] < side[b]
    edges = list(zip(a[cut].tolist(), b[cut].tolist(), strict=True))
    left = set(a[cut].tolist())
    matching = nx.bipartite.hopcroft_karp_matching(nx.Graph(edges), left)
    # An alternating path starts at an unmatched node on the left, goes right by any edge and back by a matched one.
    alternating = nx.DiGraph(edges)
    alternating.add_edges_from((matching[node], node) for node in left & matching.keys())
    reached = set().union(*nx.bfs_layers(alternating, list(left - matching.keys())))
    border = np.zeros(count, bool)
    border[list(left ^ reached)] = True
    return border
