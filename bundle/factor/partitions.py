"""The tree of partitions, and each one's share of the plan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ordering.partitions import cut_partitions, relieve
from ordering.plan import Plan, ranges

# Loads are in units of one ray's work.
LEAST_LOAD = 12_000
"""A smaller partition is not worth a task."""
_MOST_LOAD = 130_000  # so that several partitions fit in memory at once
_WANTED_PARTITIONS = 8  # enough to keep a few threads busy
_RAYS_PER_COLUMN = 20  # of a front; with fewer, a triangle more to merge costs too much beside their own work
_FLOPS_PER_RAY, _STORED_PER_RAY = 20_000, 40


@dataclass(frozen=True, eq=False)
class Partition:
    fronts: range
    parent: int
    pivots: slice
    """The plan's columns that it eliminates."""
    boundary: np.ndarray
    """Those that it hands on."""
    rays: int

    @cached_property
    def columns(self) -> np.ndarray:
        """The plan's column for each of its own."""
        return np.concatenate([np.arange(self.pivots.start, self.pivots.stop), self.boundary])

    @property
    def pivot_count(self) -> int:
        return self.pivots.stop - self.pivots.start

    def local(self, columns: np.ndarray) -> np.ndarray:
        """Its own numbers of some of the plan's columns."""
        return np.searchsorted(self.columns, columns).astype(np.int32)


@dataclass(frozen=True, eq=False)
class Tree:
    plan: Plan
    partitions: list[Partition]

    def __len__(self) -> int:
        return len(self.partitions)

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.partitions]
        for k, partition in enumerate(self.partitions):
            if partition.parent >= 0:
                children[partition.parent].append(k)
        return children

    @cached_property
    def above(self) -> list[list[int]]:
        """Each partition's parent, as a list that is empty for a root."""
        return [[partition.parent] * (partition.parent >= 0) for partition in self.partitions]

    @cached_property
    def most_rays_first(self) -> list[int]:
        """In this order the small tasks come last, so that no thread waits long for another at the end."""
        return sorted(range(len(self)), key=lambda k: -self.partitions[k].rays)

    @cached_property
    def in_parent(self) -> list[np.ndarray]:
        """Each partition's boundary, in its parent's numbers."""
        return [self.partitions[part.parent].local(part.boundary) for part in self.partitions]

    @cached_property
    def of_front(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), [len(partition.fronts) for partition in self.partitions])

    def of_columns(self, columns: np.ndarray) -> np.ndarray:
        """The partition that eliminates each column."""
        return np.searchsorted([partition.pivots.stop for partition in self.partitions], columns, side="right")

    def inputs(self, k: int) -> np.ndarray:
        """The fronts of other partitions that hand their triangles to this one."""
        below = [self.partitions[child].fronts for child in self.children[k]]
        roots = [
            fronts.start + np.flatnonzero(self.plan.parent[fronts.start : fronts.stop] >= fronts.stop)
            for fronts in below
        ]
        return np.concatenate([np.zeros(0, np.int64), *roots])


def boundary_places(plan: Plan, fronts: np.ndarray) -> np.ndarray:
    starts = plan.boundary_starts[fronts]
    return plan.boundary_places[ranges(starts, plan.boundary_starts[fronts + 1] - starts)]


def _load_of_one(total: float, least_load: int) -> float:
    return float(np.clip(total / _WANTED_PARTITIONS, least_load, _MOST_LOAD))


def share_out(plan: Plan, rays: np.ndarray, least_load: int = LEAST_LOAD) -> tuple[Plan, np.ndarray]:
    """As `relieve`, for the rays of the tracks that begin at each place."""
    return relieve(plan, rays, _load_of_one(rays.sum(), least_load), _RAYS_PER_COLUMN * (plan.pivots + plan.boundary))


def make_tree(plan: Plan, rays: np.ndarray, orthogonal: bool, least_load: int = LEAST_LOAD) -> Tree:
    """Cut a plan whose fronts have so many rays each. The cut depends on neither threads nor memory, nor do results.

    A front without pivots is a partition by itself.
    """
    stored = plan.pivots * (plan.pivots + plan.boundary)
    load = (rays + plan.front_flops(orthogonal) / _FLOPS_PER_RAY + stored / _STORED_PER_RAY).astype(np.int64)
    most = _load_of_one(load.sum(), least_load)
    bounds, parents = cut_partitions(plan, np.where(plan.pivots > 0, load, int(most) + 1), most)
    partitions = []
    for first, end, parent in zip(bounds[:-1].tolist(), bounds[1:].tolist(), parents.tolist(), strict=True):
        roots = first + np.flatnonzero(plan.parent[first:end] >= end)
        places = np.unique(boundary_places(plan, roots))
        pivots = slice(int(plan.columns[plan.first[first]]), int(plan.columns[plan.first[end]]))
        boundary = ranges(plan.columns[places], plan.widths[places])
        partitions.append(Partition(range(first, end), parent, pivots, boundary, int(rays[first:end].sum())))
    return Tree(plan, partitions)
