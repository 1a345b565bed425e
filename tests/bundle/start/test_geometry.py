"""The small solvers, each against a construction whose answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from blocks.simulator import simulate
from bundle.start.kernels import intersect, reduce_window
from bundle.start.poses import Gates, Poses
from bundle.start.relative import relative_poses
from bundle.start.resection import three_point_poses
from bundle.start.similarity import Pairs, fit_similarity
from bundle.start.ties import gather


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def test_three_points_give_the_true_pose():
    random = np.random.default_rng(0)
    for rotation in Rotation.random(200, random_state=0).as_matrix():
        centre, in_camera = random.normal(0, 50, 3), random.uniform((-5, -5, -15), (5, 5, -6), (3, 3))
        poses = three_point_poses(centre + in_camera @ rotation.T, unit(in_camera), np.array([[0, 1, 2]]))
        assert np.abs(poses - np.column_stack([rotation, centre])).max((1, 2)).min() < 1e-3


@pytest.mark.parametrize("relief", [0, 3])
def test_five_points_give_the_true_relative_orientation(relief):
    random = np.random.default_rng(1)
    for _ in range(50):
        rotation, base = Rotation.from_rotvec(random.normal(0, (0.2, 0.2, 2))).as_matrix(), unit(random.normal(size=3))
        points = random.uniform((-4, -4, -6 - relief), (4, 4, -6), (5, 3))
        poses = relative_poses(unit(points), unit((points - base) @ rotation), 1, random)
        assert np.abs(poses - np.column_stack([rotation, base])).max((1, 2)).min() < 1e-4


def test_intersection_leaves_out_mismatches():
    block, truth = simulate(noise=0, blunder_share=1, blunder_rays=6, blunder_min=900, blunder_max=1000)
    ties = gather(block)
    poses = Poses(np.ones(18, bool), truth.position, truth.rotation, np.empty((0, 3)))
    fits = np.zeros(len(ties.row), bool)
    assert_allclose(
        intersect(ties, poses, np.arange(len(block.points)), Gates(0.001, 0.001), fits)[:, :3], truth.points, atol=1e-6
    )
    assert len(truth.blunders) > 10 and np.array_equal(ties.row[~fits], np.sort(truth.blunders.row))


def test_window_equations_are_the_dense_schur_complement():
    block, truth = simulate(strips=1, photos_per_strip=4, points_per_photo=12, control="none", noise=0.05)
    ties, points = gather(block), np.arange(len(block.points))
    poses = Poses(np.ones(4, bool), truth.position, truth.rotation, np.empty((0, 3)))
    xyz = intersect(ties, poses, points, Gates(1.0, 1.0), np.zeros(0, bool))[:, :3]

    def misses(x):
        steps = np.vstack([np.zeros(6), x[:18].reshape(3, 6)])[ties.photo]
        rays = Rotation.from_rotvec(steps[:, 3:]).apply(np.einsum("nij,nj->ni", truth.rotation[ties.photo], ties.ray))
        return (
            unit((xyz + x[18:].reshape(-1, 3))[ties.point] - truth.position[ties.photo] - steps[:, :3]) - rays
        ).ravel()

    design = np.column_stack([misses(h) - misses(-h) for h in 1e-4 * np.eye(18 + xyz.size)]) / 2e-4
    reduced = design[:, :18] - design[:, 18:] @ np.linalg.lstsq(design[:, 18:], design[:, :18])[0]
    system = np.zeros((18, 19))
    reduce_window(ties, poses, np.arange(-1, 3), points, Gates(1.0, 1.0), 1e3, system)
    rows, columns = np.tril_indices(18)
    size = np.linalg.norm(reduced, axis=0)
    expected = (reduced.T @ reduced / np.outer(size, size))[rows, columns]
    assert_allclose(system[rows, 17 + columns - rows] / size[rows] / size[columns], expected, atol=1e-3)
    assert_allclose(system[:, -1], reduced.T @ misses(np.zeros(18 + xyz.size)), rtol=0.01, atol=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_similarity_with_gaps_and_wrong_points(seed):
    random = np.random.default_rng(seed)
    source, scale = random.normal(size=(20, 3)), 10 ** random.uniform(-2, 3)
    true = scale * Rotation.random(random_state=seed).apply(source) + (5e5, 5e6, 0)
    target = true + random.normal(0, 1e-3 * scale, true.shape)
    target[:5] += random.normal(0, 5 * scale, (5, 3))
    # In every other case no point is complete.
    target[(np.s_[::2] if seed % 2 else np.s_[5:9]), :2] = target[(np.s_[1::2] if seed % 2 else np.s_[9:12]), 2] = (
        np.nan
    )
    fit = fit_similarity(Pairs.of(source, target))
    assert_allclose(fit.similarity.apply(source), true, atol=0.01 * scale, rtol=0)
    assert not fit.mirrored


def test_similarity_follows_the_weights_and_sees_a_mirror():
    source = np.random.default_rng(0).normal(size=(12, 3))
    vague = np.arange(12)[:, None] >= 8
    fit = fit_similarity(Pairs.of(source, source + 0.003 * vague, 1.0 * vague))
    assert_allclose(fit.similarity.apply(source), source, atol=1e-5)
    assert fit_similarity(Pairs.of(source, source[:, [1, 0, 2]])).mirrored
