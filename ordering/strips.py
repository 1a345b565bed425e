"""Yassa's strip order: photo after photo, along the strips or across them."""

import numpy as np
from scipy import sparse

from ordering.classic import rcm
from ordering.graph import Graph

_ALIGNED = np.cos(np.radians(25))


def find_strips(graph: Graph) -> np.ndarray:
    """A strip number for each main node: those given, or else found from positions and ties.

    The commonest direction from a photo to its most strongly tied neighbour is a direction of flight. Photos that
    choose each other as next and previous in that direction form strips. What is left over, such as cross strips, goes
    through the same again.
    """
    from scipy.sparse.csgraph import connected_components

    if graph.strips is not None:
        return np.unique(graph.strips, return_inverse=True)[1]
    graph = graph.core()
    strips = np.arange(len(graph))
    if graph.positions is None:
        return strips
    a, b = graph.edges()
    order = np.lexsort((-graph.ties.data, a))
    a, b = a[order], b[order]
    step = graph.positions[b, :2] - graph.positions[a, :2]
    length = np.hypot(step[:, 0], step[:, 1])
    usable = length > 0
    if graph.headings is not None:
        usable &= np.abs(np.cos(graph.headings[a] - graph.headings[b])) > _ALIGNED
    a, b, step, length = a[usable], b[usable], step[usable] / length[usable, None], length[usable]
    for _ in range(6):
        if len(a) == 0:
            break
        direction = _commonest_direction(step[np.unique(a, return_index=True)[1]])
        forward, backward = (
            _nearest(len(graph), a, b, length, sign * (step @ direction) > _ALIGNED) for sign in (1, -1)
        )
        linked = np.flatnonzero((forward >= 0) & (backward[forward] == np.arange(len(graph))))
        links = sparse.csr_matrix((np.ones(len(linked)), (linked, forward[linked])), graph.ties.shape)
        chain = connected_components(links, directed=False)[1]
        size = np.bincount(chain)[chain]
        # Parallel cross strips lie side by side, so their photos form short false chains in this direction.
        placed = size >= max(2, size.max() / 8)
        strips[placed] = strips.max() + 1 + chain[placed]
        left = ~placed[a] & ~placed[b]
        a, b, step, length = a[left], b[left], step[left], length[left]
    _, first, number = np.unique(strips, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def strip_orders(graph: Graph) -> list[np.ndarray]:
    """The order along the strips and the order across them. Without positions there is only the graph's own band."""
    if graph.positions is None:
        return [rcm(graph)]
    strips, xy = find_strips(graph), graph.positions[:, :2]
    centre = np.stack([np.bincount(strips, xy[:, k]) for k in (0, 1)], axis=1) / np.bincount(strips)[:, None]
    offset = (xy - centre[strips]) @ np.array([1, 1j])
    # Doubled angles average as axes do: a strip flown east and one flown west agree.
    moment = np.bincount(strips, (offset**2).real) + 1j * np.bincount(strips, (offset**2).imag)
    axis = np.exp(0.5j * np.angle(moment))[strips]
    direction = _commonest_direction(np.stack([axis.real, axis.imag], axis=1))
    sideways = np.array([-direction[1], direction[0]])
    parallel = np.abs(axis.real * direction[0] + axis.imag * direction[1]) > _ALIGNED
    along, across = xy @ direction, np.where(parallel, centre[strips] @ sideways, xy @ sideways)
    return [np.lexsort((along, across)), np.lexsort((across, along))]


def _commonest_direction(steps: np.ndarray) -> np.ndarray:
    doubled = (steps @ np.array([1, 1j])) ** 2
    counts = np.bincount((np.angle(doubled) * (18 / np.pi)).round().astype(int) % 36, minlength=36)
    peak = np.exp(1j * np.pi / 18 * np.argmax(counts + np.roll(counts, 1) + np.roll(counts, -1)))
    angle = 0.5 * np.angle(doubled[(doubled / peak).real > 0.8].sum())
    return np.array([np.cos(angle), np.sin(angle)])


def _nearest(count: int, a: np.ndarray, b: np.ndarray, length: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each node's nearest allowed neighbour, or -1."""
    edges = np.flatnonzero(allowed)
    edges = edges[np.argsort(length[edges], kind="stable")]
    nodes, first = np.unique(a[edges], return_index=True)
    chosen = np.full(count, -1)
    chosen[nodes] = b[edges[first]]
    return chosen
