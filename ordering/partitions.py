"""Partitions: the pieces of the tree that are stored, and worked on, as one. Low in the tree they are subblocks."""

import numpy as np

from ordering.plan import Plan, offsets


def cut_partitions(plan: Plan, load: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
    """The first front of each partition (and last the number of fronts), and each partition's parent or -1.

    A partition is a run of fronts whose `load` adds up to at most `most`, unless one front alone has more. All that it
    hands on goes to one front. So it is a subtree, several sibling subtrees, or a piece of one branch of the trunk.
    """
    count, parent, before = len(plan.parent), plan.parent.tolist(), offsets(load).tolist()
    lowest, branches = list(range(count)), [0] * count
    for front, up in enumerate(parent):
        if up >= 0:
            lowest[up] = min(lowest[up], lowest[front])
    trunk = [before[front + 1] - before[lowest[front]] > most for front in range(count)]
    for front, up in enumerate(parent):
        if up >= 0 and trunk[front]:
            branches[up] += 1

    first: list[int] = []
    for front, up in enumerate(parent):
        if trunk[front]:
            begin = front
            joins = front > 0 and trunk[front - 1] and parent[front - 1] == front and branches[front] == 1
        elif up < 0 or trunk[up]:
            begin = lowest[front]
            joins = begin > 0 and parent[begin - 1] == up and not trunk[begin - 1]
        else:
            continue
        if not (joins and before[front + 1] - before[first[-1]] <= most):
            first.append(begin)
    bounds = np.array([*first, count], np.int64)
    feeds = plan.parent[bounds[1:] - 1]
    return bounds, np.where(feeds < 0, -1, np.searchsorted(bounds, feeds, side="right") - 1)
