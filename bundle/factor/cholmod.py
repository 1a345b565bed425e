"""CHOLMOD as the outside check: it factors the whole reduced normal matrix, and its factor takes R's place."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from bundle.factor import tasks

if TYPE_CHECKING:
    from bundle.factor.system import System


def require() -> Any:
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise ValueError(
            "the cholmod solver needs scikit-sparse. Install SuiteSparse (on Debian: apt install libsuitesparse-dev), "
            "then run pip install '.[cholmod]' in aerobundle's folder; or use the cholesky solver"
        ) from error
    return cholmod


def factor_whole(system: "System") -> None:
    """The partitions hold the upper triangle of the normal matrix, on R's pattern."""
    cholmod, upper = require(), system.matrix()
    lower = sparse.csc_matrix((upper.data, upper.indices, upper.indptr), upper.shape)
    try:
        factor = cholmod.cholesky(lower, mode="supernodal", ordering_method="natural")
    except cholmod.CholmodNotPositiveDefiniteError:
        system.diagonal = np.zeros(system.size)
        return
    if (factor.P() != np.arange(system.size)).any():
        raise RuntimeError("CHOLMOD has changed the order that it was asked to keep")
    found = sparse.csc_array(factor.L())  # its supernodes store other zeros than our fronts do
    values = np.asarray(found[upper.indices, np.repeat(np.arange(system.size), np.diff(upper.indptr))])
    own = [slice(upper.indptr[part.pivots.start], upper.indptr[part.pivots.stop]) for part in system.tree.partitions]
    system.each(tasks.replace_entries, lambda k: (values[own[k]],))
    system.diagonal = found.diagonal()
    system.flops += system.tree.plan.flops(orthogonal=False)
