"""What is done to one partition, wherever it lives. A task takes the store there and the partition's number, and only
what crosses the partition's boundary goes in or comes out.

The items are `fronts-k`, `tracks-k`, `factor-k` and `hats-k`. The rays' values come from a `Source`, which may compute
them anew.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from bundle.factor import tracks as on_tracks
from bundle.factor import triangular
from bundle.factor.rows import FREE, Fronts, Jacobian, PlainRows, Tracks, empty_jacobian, no_tracks, pick
from bundle.factor.solvers import reduce_partition
from ordering.plan import offsets, ranges
from storage import Store
from storage.files import Arrays

Source = Callable[[Store, int], Jacobian]
Inspector = Callable[[Tracks, Jacobian, range, np.ndarray, np.ndarray, np.ndarray], list]
"""Is shown a front's tracks, the rays' hats, its Σ and `where`, and returns what it wants kept."""
_DESCRIPTION = np.array(
    [
        b"Rows of aerobundle's R, format 1. Each row (n, w) of 'fronts' is a front. It takes the next w numbers of "
        b"'columns', which are columns of R, and the next n * (w + 1) of 'factor', which are n rows of w + 1. Its row "
        b"i belongs to its column i. What lies left of that column, and the last number of a row, is no part of R."
    ]
)


def tracks_of(store: Store, k: int) -> Tracks:
    return pick(Tracks, store.view(f"tracks-{k}"))


def no_rays(store: Store, k: int) -> Jacobian:
    """The source of a problem that has only plain rows."""
    return empty_jacobian(no_tracks(), np.zeros(0, np.int8))


def reduce(
    store: Store,
    k: int,
    source: Source,
    solver: str,
    plain: PlainRows,
    damping: np.ndarray,
    triangles: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Returns the triangles to hand on, the diagonal of R, c and the flops."""
    layout = store.view(f"fronts-{k}")
    fronts, equations = pick(Fronts, layout), (tracks_of(store, k), source(store, k), plain)
    store.vacate(f"factor-{k}")
    rows = layout["front_rows"] + _further_rows(fronts, equations[1])
    factor, handed, flops = reduce_partition(solver, fronts, rows, equations, damping, triangles)
    store.put(f"factor-{k}", _described(layout, factor))
    return handed, *triangular.ends(fronts, factor), flops


def _described(layout: Arrays, factor: np.ndarray) -> Arrays:
    """A partition's rows of R, with all that another program needs to read them."""
    fronts = pick(Fronts, layout)
    own = np.flatnonzero(fronts.pivots)
    widths = np.diff(fronts.column_starts)[own]
    return {
        "description": _DESCRIPTION,
        "fronts": np.column_stack([fronts.pivots[own], widths]),
        "columns": layout["plan_columns"][fronts.columns[ranges(fronts.column_starts[own], widths)]],
        "factor": factor,
    }


def stored_factor(store: Store, k: int) -> Arrays:
    return store.get(f"factor-{k}")


def _further_rows(fronts: Fronts, jacobian: Jacobian) -> np.ndarray:
    """For each front, its tracks whose points have only two unknowns. Each yields one row more than was planned."""
    short = np.flatnonzero((jacobian.kind == FREE) & (jacobian.triangle[:, 5] == 0))
    return np.diff(np.searchsorted(short, fronts.track_starts))


def _factor(store: Store, k: int) -> tuple[Fronts, np.ndarray]:
    return pick(Fronts, store.view(f"fronts-{k}")), store.view(f"factor-{k}")["factor"]


def forward(store: Store, k: int, y: np.ndarray) -> np.ndarray:
    triangular.forward(*_factor(store, k), y, np.empty(len(y)))
    return y


def backward(store: Store, k: int, x: np.ndarray) -> np.ndarray:
    triangular.backward(*_factor(store, k), x, np.empty(len(x)))
    return x


def turn(
    store: Store, k: int, source: Source, plain: PlainRows, x: np.ndarray, y: np.ndarray, unsolved: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add GᵀG x of its rows to y, and go `forward` with that. If x has `unsolved` pivots, go `backward` with it first.
    Returns those pivots of x, and y.
    """
    (fronts, factor), tracks, work = _factor(store, k), tracks_of(store, k), np.empty(len(x))
    if unsolved:
        triangular.backward(fronts, factor, x, work)
    on_tracks.multiply(tracks, source(store, k), x, y, np.empty(2 * len(tracks.pose)))
    if len(plain.rhs):
        products = np.add.reduceat(plain.values * x[plain.columns], plain.starts[:-1])
        y += np.bincount(plain.columns, plain.values * products.repeat(np.diff(plain.starts)), len(y))
    triangular.forward(fronts, factor, y, work)
    return x[:unsolved], y


def invert(
    store: Store,
    k: int,
    source: Source,
    plain: PlainRows,
    probes: np.ndarray,
    given: list[np.ndarray],
    inspect: Inspector | None,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, list]:
    """Returns Σ_bb of each input, the nodes' own blocks of Σ, the probes' hats, and what the inspector kept."""
    from bundle.factor import inverse

    (fronts, factor), tracks, jacobian = _factor(store, k), tracks_of(store, k), source(store, k)
    hats, cofactors = np.zeros((len(tracks.pose), 3)), np.zeros((len(jacobian.kind), 6))
    row_hats = np.zeros((len(probes), len(plain.rhs)))
    indices = np.zeros((3, fronts.columns.max() + 1), np.int64)
    where, work = indices[0], np.empty(6 * indices.shape[1] + 16)

    widths = store.view(f"fronts-{k}")["node_widths"]
    lengths = np.repeat(widths, widths)  # each pivot's row of its node's block
    block_rows, block_columns = (
        np.repeat(np.arange(len(lengths)), lengths),
        ranges(np.repeat(offsets(widths)[:-1], widths), lengths),
    )
    blocks, block_at, pivot_at = np.empty(len(block_rows)), offsets(lengths), offsets(fronts.pivots)

    handed: dict[int, np.ndarray] = {}
    kept = []
    for front, lowest, sigma in inverse.invert_fronts(fronts, factor, given, handed, where):
        own = slice(block_at[pivot_at[front]], block_at[pivot_at[front + 1]])
        blocks[own] = sigma[block_rows[own] - pivot_at[front], block_columns[own] - pivot_at[front]]
        if len(rows := range(fronts.row_starts[lowest], fronts.row_starts[front + 1])):
            inverse.row_hats(plain, probes, rows.start, rows.stop, sigma, where, row_hats)
        if len(some := range(fronts.track_starts[lowest], fronts.track_starts[front + 1])):
            inverse.track_hats(tracks, jacobian, some.start, some.stop, sigma, indices, work, hats, cofactors)
            if inspect is not None:
                kept += inspect(tracks, jacobian, some, hats, sigma, where)
        del sigma  # before the next front takes its memory
    store.put(f"hats-{k}", {"hats": hats, "cofactors": cofactors})
    return [handed[front] for front in sorted(handed)], blocks, row_hats, kept


def gram(store: Store, k: int, y: np.ndarray, pivots: int) -> tuple[np.ndarray, np.ndarray]:
    """Rᵀ Z = Y for many columns, in the fronts that they reach. Returns this partition's part of ZᵀZ, and Y's
    boundary.
    """
    from scipy.linalg import solve_triangular

    fronts, factor = _factor(store, k)
    product = np.zeros((y.shape[1], y.shape[1]))
    for front in np.flatnonzero(fronts.pivots):
        count, columns = (
            fronts.pivots[front],
            fronts.columns[fronts.column_starts[front] : fronts.column_starts[front + 1]],
        )
        own = y[columns[0] : columns[0] + count]
        if len(live := np.flatnonzero(own.any(axis=0))):
            rows = factor[fronts.factor_at[front] : fronts.factor_at[front + 1]].reshape(count, -1)
            z = solve_triangular(rows[:, :count], own[:, live], trans="T", check_finite=False)
            y[np.ix_(columns[count:], live)] -= rows[:, count:-1].T @ z
            product[np.ix_(live, live)] += z.T @ z
    return product, y[pivots:].copy()


def entries(store: Store, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stored upper trapezoids of R as compressed rows: each row's length, the columns and the values."""
    fronts, factor = _factor(store, k)
    lengths, columns, at = _trapezoids(fronts)
    return lengths, columns, factor[at]


def adopt(store: Store, k: int, rows: sparse.csr_array) -> None:
    """Take the partition's rows of an R that was made elsewhere, on its own columns, as its factor."""
    layout = store.view(f"fronts-{k}")
    fronts = pick(Fronts, layout)
    lengths, columns, at = _trapezoids(fronts)
    factor = np.zeros(fronts.factor_at[-1])
    factor[at] = rows[np.repeat(np.arange(len(lengths)), lengths), columns]
    store.put(f"factor-{k}", _described(layout, factor))


def _trapezoids(fronts: Fronts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    front = np.repeat(np.arange(len(fronts.pivots)), fronts.pivots)
    row, width = np.arange(len(front)) - offsets(fronts.pivots)[front], np.diff(fronts.column_starts)[front]
    columns = fronts.columns[ranges(fronts.column_starts[front] + row, width - row)]
    return width - row, columns, ranges(fronts.factor_at[front] + row * (width + 2), width - row)
