"""Cutting a graph in two: by METIS, or by the Laplacian's eigenvectors on machines for which pymetis has no wheel."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

_DENSE = 300  # nodes, up to which LAPACK is faster than Lanczos
_DIRECTIONS = 8
_SHARES = np.linspace(0.4, 0.6, 9)
_SHIFT = 1e-6  # of the mean degree; it makes the Laplacian regular


def has_metis() -> bool:
    return find_spec("pymetis") is not None


def metis_adjacency(ties: sparse.csr_array) -> Any:
    import pymetis

    kind = pymetis.zero_copy_dtype()
    return pymetis.CSRAdjacency(ties.indptr.astype(kind), ties.indices.astype(kind))


def halves(ties: sparse.csr_array) -> Iterator[np.ndarray]:
    """Some good cuts, each as the side of every node, 0 or 1.

    Few common points make a weak tie, but every cut edge needs a border photo, so the cut that counts points competes
    with the cut that counts edges.
    """
    if not has_metis():
        yield from (_spectral_cut(weights) for weights in (ties, ties.sign()))
        return
    import pymetis

    for weights in (np.ceil(ties.data).astype(pymetis.zero_copy_dtype()), None):
        options = pymetis.Options(ncuts=2, ufactor=200)
        parts = pymetis.part_graph(2, metis_adjacency(ties), eweights=weights, options=options, recursive=True)
        yield np.asarray(parts.vertex_part)


def _spectral_cut(ties: sparse.csr_array) -> np.ndarray:
    """Of the straight cuts through the plane of the two lowest modes, that with the least border for its halves."""
    from scipy.sparse.csgraph import connected_components

    count, (pieces, piece) = ties.shape[0], connected_components(ties, directed=False)
    if pieces > 1:
        sizes = np.bincount(piece)
        return (np.cumsum(sizes) - sizes / 2 > count / 2)[piece].astype(int)
    modes, best = _lowest_modes(ties), (np.inf, np.arange(count) % 2)
    ends = np.unique(np.clip(np.round(_SHARES * count).astype(int), 1, count - 1))
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        place = np.argsort(np.argsort(modes @ (np.cos(angle), np.sin(angle)), kind="stable"))
        for own in (place, count - 1 - place):
            last = np.maximum.reduceat(own[ties.indices], ties.indptr[:-1])
            for end in ends:
                cost = np.count_nonzero((own < end) & (last >= end)) / (end * (count - end))
                best = (cost, (own >= end).astype(int)) if cost < best[0] else best
    return best[1]


def _lowest_modes(ties: sparse.csr_array) -> np.ndarray:
    """(nodes, 2), for a connected graph."""
    from scipy.sparse.linalg import eigsh

    degrees = ties.sum(axis=1).astype(float)
    laplacian = sparse.csc_array(sparse.diags_array(degrees) - ties)
    if len(degrees) <= _DENSE:
        return np.linalg.eigh(laplacian.toarray())[1][:, [1, min(2, len(degrees) - 1)]]
    start = np.random.default_rng(0).normal(size=len(degrees))
    values, vectors = eigsh(laplacian, 3, sigma=-_SHIFT * degrees.mean(), v0=start, tol=1e-4)
    return vectors[:, np.argsort(values)[1:]]
