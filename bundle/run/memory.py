"""What each stage and a plan need of memory, and how a cap is shared between work in progress and the store."""

from dataclasses import dataclass

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle.factor.partitions import Tree
from bundle.factor.solvers import panel_rows, workspace
from bundle.results.collection import BATCH_WORK
from storage.budget import address_limit, format_size

# All in bytes.
CODE = 170_000_000
"""For libraries yet to be loaded, and for the compiler."""
LIBRARIES = 90_000_000
"""Those that are loaded while a block is read and planned."""
PER_POINT, PER_COLUMN, PER_PLAIN_ROW = 24, 560, 700
_RAY_KEPT, _RAY_LINEARISED, _RAY_RESULTS, _TAIL_ENTRY = 110, 200, 70, 20
_PHOTO_SCREENED, _POINT_STARTED = 1_000, 24
_LEAST_BATCH, _ROW_OF_A_BATCH = 30_000_000, 460
_MEASUREMENT_READ = 40
"""Its share of the name and the start values of a point that has only two rays."""
_TIE_PLANNED, _PHOTO_PLANNED, _ROW_PLANNED = 130, 700, 200
_PHOTO_GUESSED = 8_000
"""All that a photo takes with its part of the largest front, at overlaps of 60% and 30%."""
_MEASUREMENTS_OF_A_PHOTO = 100
"""A count, for that guess. Most blocks have more, and then need less."""
_WAITING_SHARE = 0.2
"""Of what the largest task leaves. A triangle on disk is written and read once, but the store's items in every pass."""


def for_a_batch(measurements: float) -> int:
    """What it takes to read, sort or write one batch of a table. A small block fills none."""
    return int(min(_LEAST_BATCH + _ROW_OF_A_BATCH * measurements, BATCH_WORK))


def to_read(measurements: int) -> int:
    """What a block in one of our own formats takes while it is read with its measurements on disk."""
    return max(_MEASUREMENT_READ * measurements, for_a_batch(measurements))


def to_screen(block: Block) -> int:
    """What a block takes beyond itself until its measurements are sorted and its ties counted."""
    rows = 6 * len(block.navigation) + 3 * len(block.control) + len(block.distances)
    per_point = PER_POINT + _POINT_STARTED * (block.points.position is not None)
    of_tables = _PHOTO_SCREENED * len(block.photos) + per_point * len(block.points) + PER_PLAIN_ROW * rows
    return for_a_batch(len(block.observations)) + of_tables


def to_plan(ties: int, stations: int, plain_rows: int) -> int:
    """What the graph takes, with the orderings that are tried on it."""
    return _TIE_PLANNED * ties + _PHOTO_PLANNED * stations + _ROW_PLANNED * plain_rows


def guess(needed: int, photos: float, measurements: int) -> int:
    """What the whole run may ask for, if its next stage has `needed` so much. It is the advice for a cap that is
    refused before there is a plan.
    """
    return int(max(needed, for_a_batch(measurements)) + _PHOTO_GUESSED * photos)


def guess_unread(measurements: int) -> int:
    """The same, before the photos have been counted."""
    return LIBRARIES + guess(to_read(measurements), measurements / _MEASUREMENTS_OF_A_PHOTO, measurements)


@dataclass(frozen=True)
class Needs:
    """Bytes beyond what the process has when the plan is made."""

    partitions: list[int]
    """While each is factored or inverted."""
    light: list[int]
    """For any other task: its rays with their Jacobian and results, and its rows of R."""
    waiting: int
    """Triangles, or boundary covariances, between partitions."""
    fixed: int
    stored: int
    """Measurements, R and results: what may go to disk."""
    cached: int
    """Jacobians, which may be computed again."""
    batch: int = BATCH_WORK
    """For a batch of a table."""

    @property
    def margin(self) -> int:
        """What may be taken between two tasks: by the compiler, and for vectors over all columns."""
        return self.fixed - CODE // 2

    def in_memory(self, threads: int) -> int:
        return self.fixed + self.stored + self.cached + self._working(threads)

    def _working(self, threads: int) -> int:
        return max(min(threads, 2) * self.waiting + sum(sorted(self.partitions)[-threads:]), self.batch)

    def least(self, threads: int) -> int:
        """With one large task at a time, and all that can wait on disk."""
        return self.fixed + max(*self.partitions, self.batch)

    def share(self, cap: int, taken: int, threads: int) -> tuple[int, int, int]:
        """The bytes for tasks at work, for what waits between them, and for the store, under a cap of which `taken`
        is gone.
        """
        spare = cap - taken - self.fixed
        if cap < taken + self.least(threads):
            enough = format_size(1.03 * (taken + self.least(threads)) + 20e6)
            if (limit := address_limit()) is not None and cap < limit < 4 * cap:
                enough += f", and raise the limit of {format_size(limit)} that ulimit -v sets"
            raise InputError(
                f"a memory cap of {format_size(cap)} is too small for this block's largest front and the program "
                f"itself; give at least {enough}"
            )
        waiting = min(min(threads, 2) * self.waiting, int(_WAITING_SHARE * (spare - max(self.partitions))))
        working = min(max(sum(sorted(self.partitions)[-threads:]), self.batch), spare - waiting)
        return working, waiting, int(0.85 * (spare - working - waiting))  # the rest is what the allocator wastes


def _of_children(tree: Tree, values: np.ndarray) -> np.ndarray:
    """For each front, the sum over its children."""
    below = tree.plan.parent >= 0
    return np.bincount(tree.plan.parent[below], values[below], len(below))


def _handing_on(tree: Tree) -> np.ndarray:
    """A mask of the fronts whose parents are not in their own partitions."""
    return (tree.plan.parent < 0) | (tree.of_front[tree.plan.parent] != tree.of_front)


def _fronts(tree: Tree) -> list[slice]:
    return [slice(partition.fronts.start, partition.fronts.stop) for partition in tree.partitions]


def _while_reducing(tree: Tree, rays: np.ndarray, solver: str) -> list[float]:
    """The numbers in each partition's workspace, and on its stack of triangles at the highest."""
    plan = tree.plan
    widths, triangles = plan.pivots + plan.boundary, plan.boundary * (plan.boundary + 3) // 2
    rows = _of_children(tree, plan.boundary) + np.minimum(2 * rays, 2 * widths + 65_536 / widths) + 2 * plan.pivots
    work = workspace(solver, widths, rows, panel_rows(solver, widths, rows))
    arriving, growth = _of_children(tree, triangles * _handing_on(tree)), triangles - _of_children(tree, triangles)
    return [work[own].max() + arriving[own].sum() + growth[own].cumsum().max(initial=0) for own in _fronts(tree)]


def _while_inverting(tree: Tree) -> list[float]:
    """The most numbers that each partition holds of Σ. From another partition a front gets the block of its boundary;
    from within its own, it gets that in a matrix of its whole width.
    """
    plan, from_outside = tree.plan, _handing_on(tree)
    whole = (plan.pivots + plan.boundary) ** 2
    given = np.where(from_outside, plan.boundary**2, whole)
    to_children = _of_children(tree, given)
    at_work = whole - given + np.maximum.reduce([from_outside * given, plan.pivots * plan.boundary, to_children])
    growth = to_children - given
    # The fronts go last first, so what waits for one is what those after it have left.
    return [
        given[own][from_outside[own]].sum() + (growth[own].sum() - growth[own].cumsum() + at_work[own]).max()
        for own in _fronts(tree)
    ]


def predict_needs(tree: Tree, rays: np.ndarray, tail: float, plain_rows: int, solver: str) -> Needs:
    """`rays` counts each front's, and `tail` is how many further columns a ray has on average."""
    plan = tree.plan
    factor, squares = plan.pivots * (plan.pivots + plan.boundary + 1), plan.boundary**2
    dense = np.maximum(_while_reducing(tree, rays, solver), _while_inverting(tree))
    per_ray = _RAY_KEPT + _RAY_LINEARISED + tail * _TAIL_ENTRY
    partitions, light, waiting, peak = [], [], np.zeros(len(tree)), 0.0
    for k, partition in enumerate(tree.partitions):
        own = slice(partition.fronts.start, partition.fronts.stop)
        rows_of_r, count = 8 * factor[own].sum(), rays[own].sum()
        light.append(int((per_ray + _RAY_RESULTS) * count + rows_of_r))
        partitions.append(int(8 * dense[k]) + light[-1])
        waiting[tree.children[k]], waiting[k] = 0.0, squares[own][plan.parent[own] >= own.stop].sum()
        peak = max(peak, waiting.sum() - waiting[k] / 2)
    fixed = CODE + PER_COLUMN * plan.columns[-1] + PER_PLAIN_ROW * plain_rows
    if solver == "cholmod":  # it holds the whole matrix and its factor, several times over
        fixed += 90 * plan.stored
    stored = 8 * factor.sum() + (_RAY_KEPT + _RAY_RESULTS + 4 * tail) * rays.sum()
    cached = (170 + 16 * tail) * rays.sum()
    return Needs(partitions, light, int(8 * peak), int(fixed), int(stored), int(cached), for_a_batch(rays.sum()))
