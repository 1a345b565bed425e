"""How a plan's needs of memory divide between the workers of a cluster and the command."""

from dataclasses import replace

import numpy as np

from bundle.execution.homes import Demand
from bundle.factor.partitions import Tree
from bundle.run import memory

_TASKS = ("bundle.run.loop",)
"""It imports every module that has tasks."""


def of_the_workers(tree: Tree, needs: memory.Needs) -> Demand:
    plan, parents = tree.plan, np.array([partition.parent for partition in tree.partitions])
    leaving = (plan.parent >= 0) & (tree.of_front[plan.parent] != tree.of_front)
    handed = 8 * _by_partition(tree, leaving * (plan.boundary * (plan.boundary + 3) // 2 + plan.boundary**2))
    stored = _rows_of_r(tree) + _of_rays(tree, needs.stored - _rows_of_r(tree).sum())
    heavy, light = np.array(needs.partitions), np.array(needs.light)
    return Demand(parents, stored, handed, heavy, light, memory.CODE, needs.waiting, _TASKS)


def of_the_command(tree: Tree, needs: memory.Needs) -> memory.Needs:
    """It sorts the rays, lays them out and collects their results. It sees no front."""
    stored = int(needs.stored - _rows_of_r(tree).sum())
    light = _of_rays(tree, stored + needs.cached).tolist()
    return replace(needs, partitions=light, light=light, waiting=0, stored=stored, cached=0)


def _by_partition(tree: Tree, of_fronts: np.ndarray) -> np.ndarray:
    return np.add.reduceat(of_fronts.astype(np.int64), [partition.fronts.start for partition in tree.partitions])


def _rows_of_r(tree: Tree) -> np.ndarray:
    return 8 * _by_partition(tree, tree.plan.pivots * (tree.plan.pivots + tree.plan.boundary + 1))


def _of_rays(tree: Tree, total: float) -> np.ndarray:
    """Each partition's part of some bytes that go with the rays."""
    rays = np.array([partition.rays for partition in tree.partitions])
    return (rays * (total / max(rays.sum(), 1))).astype(np.int64)
