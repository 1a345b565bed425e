"""The work that each ordering leaves, and the digits that each solver keeps. Nothing here is timed."""

import numpy as np
from common import BLOCKS, parser, publish
from scipy import sparse

import bundle

ORDERINGS = ("strip", "subblock", "dissection", "minimum-degree", "auto")
SOLVERS = ("householder", "givens", "gram-schmidt", "cholesky")


def gigaflops(name):
    """Of one Householder factorisation, without the work on the points."""
    block, _ = bundle.simulate(**BLOCKS[name])
    return name, *(float(bundle.predict(block, ordering=one).plan.flops(orthogonal=True)) / 1e9 for one in ORDERINGS)


def strip(length):
    """The model of a long strip, whose numbers are small integers, and exact.

    Each photo's height is tied to its neighbours' by third differences, as bridging ties it, and only the first four
    are controlled. So the condition number grows with the cube of the length.
    """
    ties = [sparse.diags_array(np.poly([1] * k), offsets=range(k + 1), shape=(length - k, length)) for k in (3, 4)]
    return sparse.vstack([sparse.eye_array(4, length), *ties], "csr")


def digits(a, solver):
    true = np.random.default_rng(0).integers(-1000, 1000, a.shape[1])
    try:
        solution = bundle.least_squares(a, a @ true, solver=solver, statistics=False)
    except bundle.AdjustmentError:
        return "refuses"
    kept = -np.log10(np.abs(solution.x - true).max() / np.abs(true).max())
    return f"{kept:.1f}{', warns' * bool(solution.warnings)}"


def digits_on(length):
    a = strip(length)
    return f"{np.linalg.cond(a.toarray()):.0e}", *(digits(a, solver) for solver in SOLVERS)


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("blocks", nargs="*", default=["aerial-2000", "drone-1000", "corridor-1500"])
    blocks = command.parse_args().blocks
    publish("orderings", ("simulated", *(f"`{name}`" for name in ORDERINGS)), map(gigaflops, blocks))
    publish("digits", ("condition", *(f"`{name}`" for name in SOLVERS)), map(digits_on, (30, 300, 3000)))
