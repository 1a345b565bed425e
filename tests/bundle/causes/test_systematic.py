"""A fault that runs through a whole group is named, and good control does not pay for it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.rotations import from_opk, to_opk
from tests.edits import changed, photo_error, removed, said
from tests.troubles import worst_error


def simulated(points=20, **settings):
    given = {"strips": 3, "photos_per_strip": 8, "control_spacing": 3, "navigation": "opk", "jitter": 0.3}
    return bundle.simulate(**given | settings, points_per_photo=points)


@pytest.mark.parametrize("points", [20, 150])
@pytest.mark.parametrize(
    ("planted", "forgotten", "word"),
    [
        ({"shift": "block", "shift_size": 0.5}, {"shift": "none"}, "--shift block"),
        ({"shift": "block", "shift_size": 20}, {"shift": "none"}, "--shift block"),
        ({"shift": "strip", "shift_size": 1}, {"shift": "none"}, "--shift strip"),
        ({}, {"lever_arm": (1.0, 0.8, 0.0)}, "lever arm of about"),
        ({"boresight": 0.05}, {"boresight": (0.0, 0.0, 0.0)}, "boresight of about"),
        ({"boresight": 0.5}, {"boresight": (0.0, 0.0, 0.0)}, "boresight of about"),
    ],
)
def test_a_forgotten_effect_is_mended_or_named(points, planted, forgotten, word):
    block, truth = simulated(points, **planted)
    block = changed(block, "navigation", **forgotten)
    mended, named = bundle.adjust(block), bundle.adjust(block, mend="none")
    assert all(said(one, word) for one in (mended, named, bundle.check(block)))
    assert not any(removed(one, kind) for one in (mended, named) for kind in ("control", "navigation"))
    assert (mended.verdict, len(mended.mends), named.mends) == ("sound", 1, []) and named.verdict != "sound"
    assert worst_error(mended, block, truth) < 4.5


def test_a_blunder_is_found_beside_a_small_offset():
    block, _ = simulated(150, seed=1)
    control, name = block.control.position.copy(), block.control.names[2]
    control[2, 0] += 0.6
    block = changed(
        changed(block, "control", position=control), "navigation", position=block.navigation.position + 0.12
    )
    result = bundle.adjust(block)
    assert {point for point, _ in removed(result, "control")} == {name} and said(result, "offset against the control")


def test_a_unit_that_is_mounted_backward():
    block, _ = simulated()
    block = changed(block, "navigation", attitude=to_opk(from_opk(block.navigation.attitude) @ from_opk([0, 0, np.pi])))
    with pytest.raises(bundle.AdjustmentError, match=r"boresight of about \[.*1[78]\d\]"):
        bundle.adjust(block, mend="none")
    result = bundle.adjust(block)
    assert [mend["options"] for mend in result.mends] == ["--boresight estimate"]
    assert np.abs(result.navigation_parameters["value"]) == approx([0, 0, 180], abs=0.02)


def test_most_of_the_control_is_never_removed():
    block, truth = simulated(150)
    control = block.control.position.copy()
    control[:, :2] += np.random.default_rng(0).choice([-1.5, 1.5], (len(control), 2))
    result = bundle.adjust(changed(block, "control", position=control))
    assert said(result, "control is only good to about 1.") and not removed(result, "control")
    assert result.verdict == "doubtful" and worst_error(result, block, truth) < 4.5


@pytest.mark.parametrize("seed", range(3))
def test_image_sigmas_that_are_too_large_cost_no_control(seed):
    block, _ = simulated(150, seed=seed, noise=0.1, control_sigma=0.1, navigation="positions")
    result = bundle.adjust(replace(block, sigma_image=10 * block.sigma_image))
    assert not removed(result, "control") and not removed(result, "navigation")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("table", "error"), [("control", 5), ("control", 100), ("navigation", 1000)])
def test_a_gross_error_in_a_sparse_block_is_not_blamed_on_the_rays(seed, table, error):
    block, truth = simulated(seed=seed, navigation="positions" if table == "navigation" else "none")
    position = getattr(block, table).position.copy()
    position[1, 2] += error
    result = bundle.adjust(changed(block, table, position=position))
    assert len({name for name, _ in removed(result, table)}) == 1 and len(result.photos) == len(block.photos)
    assert photo_error(result, truth) < 2.5 * photo_error(bundle.adjust(block), truth)


@pytest.mark.parametrize("factor", [1e-3, 170])
def test_a_focal_length_in_another_unit_is_hinted_at(factor):
    block, _ = simulated()
    cameras = {
        name: replace(one, parameters={"f": factor * one.parameters["f"]}) for name, one in block.cameras.items()
    }
    assert said(bundle.check(replace(block, cameras=cameras)), "degrees from its axis", "pixel_size")
