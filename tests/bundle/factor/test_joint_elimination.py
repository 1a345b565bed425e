"""Long tracks, whose points are eliminated together, against a dense QR of rows that still have their points."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import bundle
from bundle.execution import Executor
from bundle.factor import tracks as on_tracks
from bundle.factor.partitions import make_tree
from bundle.factor.rows import ABSENT, FREE, GIVEN, Jacobian, Tracks, pick
from bundle.factor.setup import RaySupply, set_up
from bundle.factor.solvers import ORTHOGONAL
from bundle.factor.system import Equations
from ordering import Graph, make_plan
from ordering.plan import offsets, ranges
from storage import Store
from tests.dense import adjust_densely, assert_agrees

POSES, TRACKS = 37, 61


def random_rays(tails, awkward):
    """Every ray has all the tail columns. Awkward tracks are of every kind that the factor's contract allows."""
    rng = np.random.default_rng(tails)
    counts = rng.integers(22, 30, TRACKS)
    kind = np.full(TRACKS, FREE, np.int8)
    if awkward:
        counts[:3], kind[:5], kind[5:9] = 1, GIVEN, ABSENT
    starts = offsets(counts).astype(np.int32)
    pose = np.concatenate([6 * np.sort(rng.choice(POSES, count, replace=awkward)) for count in counts])
    rays = len(pose)
    columns = np.tile(6 * POSES + np.arange(tails, dtype=np.int32), rays)
    tracks = Tracks(starts, pose.astype(np.int32), tails * np.arange(rays + 1, dtype=np.int32), columns)
    shapes = (rays, 2, 3), (rays, 2, 6), (rays * tails, 2), (rays, 2), (TRACKS, 9)
    jacobian = Jacobian(kind, *(rng.normal(size=shape) for shape in shapes))
    if awkward:
        jacobian.point[starts[9] : starts[13], :, 2] = 0  # directions, which have two unknowns
        removed = np.arange(starts[13], rays, 11)
        for values in (jacobian.point, jacobian.pose, jacobian.tail.reshape(rays, tails, 2), jacobian.rhs):
            values[removed] = 0
    return tracks, jacobian


def dense_triangle(tracks, jacobian, tails):
    """[R, c] of the poses and tails: the last rows of the triangle of all unknowns, with the points first."""
    rays = len(tracks.pose)
    track = np.repeat(np.arange(TRACKS), np.diff(tracks.ray_starts))
    by_points, by_nodes = np.zeros((rays, 2, 3 * TRACKS)), np.zeros((rays, 2, 6 * POSES + tails + 1))
    for ray in np.flatnonzero(jacobian.kind[track] != ABSENT):
        if jacobian.kind[track[ray]] == FREE:
            by_points[ray, :, 3 * track[ray] : 3 * track[ray] + 3] = jacobian.point[ray]
        by_nodes[ray, :, tracks.pose[ray] : tracks.pose[ray] + 6] = jacobian.pose[ray]
        by_nodes[ray, :, 6 * POSES : -1] = jacobian.tail[ray * tails : (ray + 1) * tails].T
        by_nodes[ray, :, -1] = jacobian.rhs[ray]
    by_points = by_points[:, :, by_points.any(axis=(0, 1))]
    triangle = np.linalg.qr(np.concatenate([by_points, by_nodes], axis=2).reshape(2 * rays, -1), mode="r")
    return triangle[by_points.shape[2] : -1, by_points.shape[2] :]


def our_triangle(tracks, jacobian, tails, solver):
    widths = np.array([6] * POSES + [tails] * (tails > 0))
    plan = make_plan(Graph.from_matrix(np.ones((len(widths),) * 2), widths), "natural")
    tree, size = make_tree(plan, np.array([len(tracks.pose)]), orthogonal=True), widths.sum()

    def items(layout):
        rays, entries = layout.ray_order, ranges(layout.ray_order * tails, np.full(len(tracks.pose), tails))
        orders = layout.track_order, rays, rays, entries, rays, layout.track_order
        ordered = Jacobian(*(values[order] for values, order in zip(jacobian, orders, strict=True)))
        on_tracks.orthonormalise(layout.tracks, ordered)
        assert layout.fronts.joint.any()
        return {"values": ordered._asdict()}

    plain = sparse.csr_array((0, size))
    system = set_up(tree, solver, Executor(Store(), 1), plain, lambda k: RaySupply(tracks, items))
    nothing = np.zeros(0)
    c = system.factor(Equations(lambda store, k: pick(Jacobian, store.get("values-0")), plain, *[nothing] * 3))
    return np.column_stack([system.matrix().toarray(), c])


def with_positive_diagonal(triangle):
    return triangle * np.sign(np.diag(triangle))[:, None]


@pytest.mark.parametrize("solver", ORTHOGONAL)
@pytest.mark.parametrize("awkward", [False, True])
@pytest.mark.parametrize("tails", [0, 1, 3, 4, 9])
def test_the_triangle_is_that_of_a_dense_qr(tails, awkward, solver):
    rays = random_rays(tails, awkward)
    found, expected = our_triangle(*rays, tails, solver), dense_triangle(*rays, tails)
    assert with_positive_diagonal(found) == approx(with_positive_diagonal(expected), abs=1e-11)


def test_columns_that_normal_equations_could_not_tell_apart():
    tracks, jacobian = random_rays(2, awkward=False)
    jacobian.tail[1::2] = jacobian.tail[::2] + 1e-10 * jacobian.tail[1::2]
    found, expected = our_triangle(tracks, jacobian, 2, "householder"), dense_triangle(tracks, jacobian, 2)
    assert abs(found[-1, -2]) == approx(abs(expected[-1, -2]), rel=1e-5, abs=0)


def test_a_calibrated_block_of_long_tracks(monkeypatch):
    from bundle.factor import joint_elimination

    groups, workspace = [], joint_elimination.workspace
    monkeypatch.setattr(joint_elimination, "workspace", lambda *sizes: groups.append(sizes) or workspace(*sizes))
    overlaps = {"forward_overlap": 0.93, "side_overlap": 0.87, "relief": 200, "jitter": 3}
    block, _ = bundle.simulate(strips=4, photos_per_strip=7, points_per_photo=50, estimate="f,k1", **overlaps)
    result = bundle.adjust(block, blunders="report")
    assert groups
    assert_agrees(result, adjust_densely(block, result.block), 1e-7)
