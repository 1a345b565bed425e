"""Partitions: the pieces of the tree that are stored, and worked on, as one. Low in the tree they are subblocks."""

from dataclasses import replace

import numpy as np

from ordering.plan import Plan, inverse, offsets, ranges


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


def relieve(plan: Plan, load: np.ndarray, piece: float, least: np.ndarray) -> tuple[Plan, np.ndarray]:
    """The same elimination with more leaves, and the front that then takes the `load` of each place.

    In a small, dense block nearly all rows belong to the few fronts of the trunk, each of which waits for the one
    before. So a front there, if its load is more than its `least`, gets children without pivots. Each reduces a `piece`
    of that load to a triangle, and waits for nothing.
    """
    before, count = offsets(load), len(plan.parent)
    own = np.diff(before[plan.first])
    beneath = own.tolist()
    for front, up in enumerate(plan.parent.tolist()):
        if up >= 0:
            beneath[up] += beneath[front]
    starts = [np.zeros(0, np.int64)]  # of the pieces, as places
    for front in np.flatnonzero((own > np.maximum(least, piece / 2)) & (np.array(beneath) > 1.5 * piece)).tolist():
        places = np.arange(plan.first[front], plan.first[front + 1])
        middles = before[places] + load[places] / 2 - before[places[0]]
        pieces = (middles * max(round(own[front] / piece), 1) / own[front]).astype(np.int64)
        starts.append(places[(np.diff(pieces, prepend=-1) > 0) & (before[places] < before[places[-1] + 1])])
    first_places = np.concatenate(starts)
    served = plan.front[first_places]
    # The pieces come just before the front that they serve.
    stands_for = np.concatenate([served, np.arange(count)])
    order = np.argsort(stands_for, kind="stable")
    of_pieces, of_fronts = np.split(inverse(order), [len(served)])
    parent = np.concatenate([of_fronts[served], np.where(plan.parent < 0, -1, of_fronts[plan.parent])])

    # A piece hands on its front's pivots from its own first one, and then that front's boundary.
    place_count, handed = len(load), np.diff(plan.boundary_starts)[stands_for]
    beginnings = np.concatenate([first_places, plan.first[1:]])
    pivots = plan.first[stands_for + 1] - beginnings
    sources = np.column_stack([beginnings, place_count + plan.boundary_starts[stands_for]])[order]
    sizes = np.column_stack([pivots, handed])[order]
    places = np.concatenate([np.arange(place_count), plan.boundary_places])[ranges(sources.ravel(), sizes.ravel())]
    relieved = replace(
        plan,
        first=np.append(plan.first[stands_for[order]], place_count),
        parent=parent[order],
        boundary_starts=offsets(sizes.sum(axis=1)),
        boundary_places=places,
        orthogonal_flops=np.concatenate([np.zeros(len(served)), plan.orthogonal_flops])[order],
    )
    takers, is_served = of_fronts[plan.front], np.isin(plan.front, served)
    takers[is_served] = of_pieces[np.searchsorted(first_places, np.flatnonzero(is_served), side="right") - 1]
    return relieved, takers
