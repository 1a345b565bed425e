"""The orderings that need nothing but the graph. Each returns the nodes in the order of their elimination."""

import numpy as np
from scipy import sparse

from ordering.graph import Graph


def natural(graph: Graph) -> np.ndarray:
    return np.arange(len(graph))


def rcm(graph: Graph) -> np.ndarray:
    """Reverse Cuthill-McKee: a narrow band."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    return reverse_cuthill_mckee(_pattern(graph), symmetric_mode=True).astype(np.int64)


def minimum_degree(graph: Graph) -> np.ndarray:
    """Liu's multiple minimum degree, from SuperLU. An incomplete factor that drops everything yields just the order."""
    from scipy.sparse.linalg import spilu

    dominant = sparse.csc_array(_pattern(graph) + sparse.eye_array(len(graph)) * (1e3 * len(graph)))
    settings = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    factor = spilu(dominant, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options=settings)
    return np.argsort(factor.perm_c)


def _pattern(graph: Graph) -> sparse.csr_array:
    ties = graph.ties
    return sparse.csr_array(
        (np.ones(ties.nnz), ties.indices.astype(np.int32), ties.indptr.astype(np.int32)), ties.shape
    )
