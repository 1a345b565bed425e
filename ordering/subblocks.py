"""Yassa's subblock order: cut where the block is most weakly tied; interiors first, then their border; recursively."""

import numpy as np
from scipy import sparse

from ordering.classic import metis_adjacency, minimum_degree
from ordering.graph import Graph

SUBBLOCK_SIZE = 32


def find_subblocks(graph: Graph, size: int = SUBBLOCK_SIZE) -> tuple[np.ndarray, np.ndarray]:
    """The order of the main nodes, and for each the number of its subblock, or -1 - depth on a border."""
    if size < 1:
        raise ValueError(f"a subblock of {size} photos is empty; give a size of 1 or more")
    graph = graph.core()
    rank = np.argsort(minimum_degree(graph))
    labels, pieces, count = np.empty(len(graph), np.int64), [], 0
    waiting = [(np.arange(len(graph)), graph.ties, 0)]
    while waiting:
        nodes, ties, depth = waiting.pop()
        if len(nodes) > size:
            side, border = _bisect(ties)
            labels[nodes[border]] = -1 - depth
            pieces.append(nodes[border])
            halves = (np.flatnonzero((side == half) & ~border) for half in (0, 1))
            waiting += [(nodes[half], ties[half][:, half], depth + 1) for half in halves if len(half)]
        else:
            labels[nodes], count = count, count + 1
            pieces.append(nodes[np.argsort(rank[nodes])])
    return np.concatenate(pieces[::-1]), labels


def _bisect(ties: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Two halves and the fewest nodes that part them: by König's theorem, from a matching of the edges that are cut.

    Few common points make a weak tie, but every cut edge needs a border photo, so the cut that counts points competes
    with the cut that counts edges.
    """
    import pymetis

    count = ties.shape[0]
    a, b = np.repeat(np.arange(count), np.diff(ties.indptr)), ties.indices
    cuts = []
    for weights in (np.ceil(ties.data).astype(pymetis.zero_copy_dtype()), None) if ties.nnz else ():
        options = pymetis.Options(ncuts=2, ufactor=200)
        parts = pymetis.part_graph(2, metis_adjacency(ties), eweights=weights, options=options, recursive=True)
        side = np.asarray(parts.vertex_part)
        if 0 < side.sum() < count:
            cuts.append((side, _cover(count, a, b, side)))
    if not cuts:
        side = (np.arange(count) >= count // 2).astype(int)
        return side, _cover(count, a, b, side)
    return min(cuts, key=lambda cut: cut[1].sum())


def _cover(count: int, a: np.ndarray, b: np.ndarray, side: np.ndarray) -> np.ndarray:
    import networkx as nx

    cut = side[a] < side[b]
    crossing = nx.Graph(zip(a[cut].tolist(), b[cut].tolist(), strict=True))
    left = set(a[cut].tolist())
    matching = nx.bipartite.hopcroft_karp_matching(crossing, left)
    # Nodes that alternating paths reach from the unmatched ones on the left.
    reached = queue = left - matching.keys()
    while queue:
        right = {other for node in queue for other in crossing[node]} - reached
        queue = {matching[node] for node in right}
        reached = reached | right | queue
    border = np.zeros(count, bool)
    border[[node for node in crossing if (node in left) != (node in reached)]] = True
    return border
