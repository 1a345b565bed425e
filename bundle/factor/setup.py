"""From a plan to a system that is ready to factor. Blocks, linear problems and sequential work all come this way."""

from collections.abc import Callable
from dataclasses import dataclass

from scipy import sparse

from bundle.execution import Executor
from bundle.factor.layout import Layout, lay_out
from bundle.factor.partitions import Tree
from bundle.factor.rows import Tracks, no_tracks
from bundle.factor.solvers import ORTHOGONAL
from bundle.factor.system import System, local_rows, rows_by_partition
from storage.files import Arrays

_NARROW = 48  # columns: a lone partition of such fronts has nothing to gain by compressing its rows


@dataclass(frozen=True, eq=False)
class RaySupply:
    """A partition's rays, as their owner offers them."""

    tracks: Tracks
    """In any order, on the partition's own columns."""
    items: Callable[[Layout], dict[str, Arrays]]
    """What the owner wants placed with the partition, once the order of its tracks and rays is known."""


def _no_rays(k: int) -> RaySupply:
    return RaySupply(no_tracks(), lambda layout: {})


def set_up(
    tree: Tree,
    solver: str,
    executor: Executor,
    pattern: sparse.csr_array,
    rays: Callable[[int], RaySupply] = _no_rays,
    needs: list[int] | None = None,
) -> System:
    """Lay out and place every partition. `pattern` is that of the plain rows; `needs` is as in `System`."""
    row_orders = rows_by_partition(tree, pattern)
    compresses = solver in ORTHOGONAL and (tree.plan.largest_front > _NARROW or len(tree) > 1)

    def place(k: int) -> None:
        supply = rays(k)
        row_starts, row_columns, _ = local_rows(tree, k, pattern, row_orders[k])
        layout = lay_out(tree, k, supply.tracks, row_starts, row_columns, compress=compresses)
        row_orders[k] = row_orders[k][layout.row_order]
        executor.place(k, layout.items() | supply.items(layout))

    executor.spread(place, tree.most_rays_first if needs is None else range(len(tree)))
    return System(tree, executor, solver, row_orders, needs)
