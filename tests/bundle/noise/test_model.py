"""One noise model gives the weights, the limits of the tests and the minimal detectable errors."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from bundle.noise.scale import believed, weighted_scale
from tests import troubles
from tests.edits import changed

BLOCK = {"strips": 3, "photos_per_strip": 8, "points_per_photo": 400, "control_spacing": 3}
SIGMAS = ("sigma_X", "sigma_Y", "sigma_Z")


def test_the_scale_is_foerstners_and_blunders_hardly_move_it():
    random = np.random.default_rng(0)
    shares = random.uniform(0.05, 0.9, 4000)
    v = random.normal(0, 1.7 * np.sqrt(shares))
    sizes = np.abs(v) / np.sqrt(shares)
    assert weighted_scale(sizes, shares) == approx(np.sqrt(v @ v / shares.sum()), rel=0.01)
    assert weighted_scale(np.where(np.arange(4000) < 40, 1e4, sizes), shares) == approx(1.7, rel=0.07)


def test_a_few_residuals_move_a_stated_sigma_only_a_little():
    assert believed(19, 6, trust=20) < 1.3 and believed(19, 600, trust=20) == approx(19, rel=0.01)


@pytest.mark.parametrize("factor", [4, 1 / 3])
def test_a_wrong_image_sigma_beside_right_positions_changes_no_precision(factor):
    block, _ = bundle.simulate(**BLOCK, navigation="positions", navigation_sigma=0.02)
    right, wrong = bundle.adjust(block), bundle.adjust(replace(block, sigma_image=factor * block.sigma_image))
    assert wrong.sigma0 == approx(right.sigma0 / factor, rel=0.01)
    assert wrong.photos.array(*SIGMAS) == approx(right.photos.array(*SIGMAS), rel=0.05)
    assert wrong.groups["sigma0"][1:] == approx(right.groups["sigma0"][1:], rel=0.05)
    assert wrong.control["mde_Z"] == approx(right.control["mde_Z"], rel=0.05)


def test_many_residuals_overrule_optimistic_sigmas_as_the_dense_variance_components_do():
    settings = {"strips": 6, "photos_per_strip": 12, "points_per_photo": 20, "navigation": "positions"}
    block, truth = bundle.simulate(**settings, navigation_sigma=0.09)
    result = bundle.adjust(changed(block, "navigation", sigma_position=block.navigation.sigma_position / 2.5))
    design, rhs = result.design_matrix()
    a = design.matrix.toarray()
    shares = 1 - (np.linalg.qr(a / np.linalg.norm(a, axis=0))[0] ** 2).sum(axis=1)
    flown = np.array([row[0] == "navigation" for row in design.rows])
    assert np.sqrt(rhs[flown] @ rhs[flown] / shares[flown].sum()) == approx(result.sigma0, rel=0.25)
    assert (
        result.groups["sigma_factor"][2] == approx(2.5, rel=0.25) and troubles.worst_error(result, block, truth) < 4.5
    )


@pytest.mark.parametrize("tail", [None, 4])
def test_detectable_errors_in_the_images_are_found_four_times_in_five(tail):
    assert 0.7 < troubles.found_in_the_images(bundle.simulate(**BLOCK, noise_tail=tail)[0], 60, 4) < 0.9


def test_so_they_are_in_a_real_block(shared):
    """Of 480 errors 85% are found, so the stated size is a little large. The share of 120 scatters by 0.035."""
    assert 0.75 < troubles.found_in_the_images(bundle.read(shared / "blocks/ign-68"), 60, 2) < 0.95


def test_and_in_control():
    found = []
    for seed in range(10):
        settings = {"points_per_photo": 40, "navigation": "positions" if seed % 2 else "none"}
        block = bundle.simulate(**BLOCK | settings, seed=seed)[0]
        found += troubles.found_in_the_control(block, 8, np.random.default_rng(seed))
    assert 0.7 < np.mean(found) < 0.9
