"""Flights that do not obey their stated model, against the simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.cameras.camera import Camera
from blocks.rotations import from_opk, to_opk
from bundle.hypotheses.of_cameras import term_of
from tests import troubles
from tests.edits import changed, removed, said
from tests.troubles import worst_error

CAMERA = {"focal_length": 8.8, "width": 3648, "height": 5472, "pixel_size": 0.0024}
FLIGHT = {"strips": 4, "photos_per_strip": 8, "forward_overlap": 0.75, "side_overlap": 0.6, "flying_height": 80}
DRONE = CAMERA | FLIGHT | {"speed": 8, "points_per_photo": 70, "control": "corners"}
RTK = {"navigation": "positions", "navigation_sigma": 0.02}


def in_sigmas(result, block, truth):
    """The points' true errors."""
    errors = result.points.array(*"XYZ") - truth.points[block.points.names.find(result.points["point"])]
    return errors / result.points.array("sigma_X", "sigma_Y", "sigma_Z")


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def rows_of(result, effect):
    return [row for row in result.effects.rows() if row["effect"] == effect]


def with_a_consumer_receiver(block, random):
    block = troubles.with_wander(troubles.moved(block, random.normal(0, (2, 2, 4))), 1.0, 60, random)
    guessed = np.broadcast_to([3.0, 3.0, 5.0], block.navigation.position.shape)
    return replace(changed(block, "navigation", sigma_position=guessed), assumed=frozenset({"position"}))


def test_true_errors_lie_within_the_standard_deviations_at_the_stated_rate():
    covered, as_stated = [], []
    for seed in range(16):
        random, settings = np.random.default_rng(seed), {"control": "none"} if seed % 4 == 1 else {}
        block, truth = bundle.simulate(**DRONE | RTK | settings, estimate="f,x0,y0,k1,k2,p1,p2", seed=seed)
        block = troubles.with_deformation(block, 0.6, random)
        block = with_a_consumer_receiver(block, random) if seed % 2 else troubles.with_wander(block, 0.05, 60, random)
        result = bundle.adjust(block)
        assert not removed(result, "control") and rms(in_sigmas(result, block, truth)).max() < 4
        covered.append(np.mean(np.abs(in_sigmas(result, block, truth)) < 1.96))
        as_stated.append(np.mean(np.abs(in_sigmas(bundle.adjust(block, blunders="report"), block, truth)) < 1.96))
    assert 0.9 < np.mean(covered) < 0.99 and np.mean(as_stated) < 0.85


def test_what_all_consumer_positions_share_is_in_the_standard_deviations():
    block, _ = bundle.simulate(**DRONE | RTK | {"control": "none"})
    result = bundle.adjust(with_a_consumer_receiver(block, np.random.default_rng(0)))
    assert result.points["sigma_X"].min() > 1.5 and result.mends == []


@pytest.mark.parametrize("seed", range(3))
def test_two_sorties_with_a_boresight_each(seed):
    settings = {"strips": 6, "photos_per_strip": 12, "points_per_photo": 60, "control": "corners"}
    block, truth = bundle.simulate(**settings, navigation="opk", attitude_sigma=0.005, seed=seed)
    attitude = block.navigation.attitude + np.outer(truth.strip >= 3, np.radians([0, 0, 0.1]))
    result = bundle.adjust(changed(block, "navigation", attitude=attitude), boresight="estimate")
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5 and not removed(result, "control")
    (mend,) = result.mends
    assert mend["mend"] == "boresight of a run" and ("s4p01 to s6p12" in mend["reason"] or "s3p12" in mend["reason"])
    (kappa,) = (row for row in result.navigation_parameters.rows() if row["strip"] and row["component"] == "kappa")
    assert abs(kappa["value"]) == approx(0.1, abs=0.006)


def after_a_pause(block, truth):
    return changed(block, "photos", time=block.photos.time + 1200 * (truth.strip >= 2)), truth.strip >= 2


def test_flights_are_found_from_the_times_and_get_a_boresight_each():
    block, truth = bundle.simulate(**DRONE, navigation="opk", attitude_sigma=0.02)
    block, later = after_a_pause(block, truth)
    turned = to_opk(from_opk(block.navigation.attitude) @ from_opk(np.outer(later - 0.4, np.radians([0.3, -0.5, 0.8]))))
    result = bundle.adjust(changed(block, "navigation", attitude=turned))
    assert (
        said(result, "boresight differs from flight to flight", "from s3p1") and worst_error(result, block, truth) < 4.5
    )


def test_a_lens_that_has_changed_between_flights():
    block, truth = bundle.simulate(**DRONE | RTK, estimate="f,x0,y0")
    block, later = after_a_pause(block, truth)
    centre, xy = np.array([3648, 5472]) / 2, block.observations.xy
    xy = xy + later[block.observations.photo, None] * (0.003 * (xy - centre) + (4, -3))
    result = bundle.adjust(changed(block, "observations", xy=xy))
    first, second = np.reshape([row["value"] for row in rows_of(result, "lens by flight")], (2, 3))
    assert second - first == approx([0.003 * np.hypot(*centre), 4, -3], abs=1.5)
    assert worst_error(result, block, truth) < 4.5 and not removed(result, "control")


def test_a_lens_that_is_held_at_its_data_sheet_is_set_free_and_no_control_is_blamed():
    block, truth = bundle.simulate(
        **DRONE | {"control": "grid", "control_spacing": 4}, estimate="k1,p1", camera_error=8
    )
    held = replace(block, cameras={name: one.estimating(()) for name, one in block.cameras.items()})
    result = bundle.adjust(held)
    (mend,) = result.mends
    assert (
        "k1" in mend["options"] and rms(in_sigmas(result, block, truth)).max() < 2.5 and not removed(result, "control")
    )
    (k1,) = (row for row in result.cameras.rows() if row["parameter"] == "k1")
    assert k1["value"] == approx(truth.cameras["camera"].parameters["k1"], abs=4 * k1["sigma"])
    assert bundle.adjust(held, **mend["keywords"]).mends == []
    assert bundle.adjust(held, mend="none").verdict == "failed"


def test_a_lens_that_is_found_wrong_leaves_its_focal_length_in_doubt_over_flat_ground():
    block, truth = bundle.simulate(**DRONE | {"control": "grid", "control_spacing": 4, "relief": 1}, wrong_lens="f,k1")
    result = bundle.adjust(block)
    assert [mend["options"] for mend in result.mends] == ["--estimate k1"]
    errors = result.photos["Z"] - truth.position[:, 2]
    assert np.abs(errors).min() > 0.05 and np.abs(errors / result.photos["sigma_Z"]).max() < 3.5


def test_the_focal_length_of_a_freed_lens_does_not_run_away_over_flat_ground():
    settings = {"control": "grid", "control_spacing": 4, "relief": 1, "camera_error": 10, "seed": 24}
    block, truth = bundle.simulate(**DRONE | settings, wrong_lens="f,x0,y0,k1,k2,k3,p1,p2")
    result = bundle.adjust(block)
    errors = np.abs(result.photos["Z"] - truth.position[:, 2])
    assert result.verdict == "sound" and (errors < result.photos["sigma_Z"]).all() and errors.max() < 0.02 * 80


def test_noise_is_not_taken_for_an_effect_that_would_shrink_the_image():
    """A flight's scale or a tilt of the image plane would lessen the residuals if its column held their noise."""
    settings = {"points_per_photo": 1500, "noise": 3.0, "estimate": "f,x0,y0,k1,k2", "camera_error": 100}
    block, truth = bundle.simulate(**DRONE | settings, camera_model="balanced")
    result = bundle.adjust(after_a_pause(block, truth)[0])
    assert "corrected" not in result.effects["action"] and result.sigma0 == approx(1, abs=0.02)


def test_control_that_is_worse_than_it_says_stays_and_is_named():
    block, truth = bundle.simulate(**DRONE | {"control": "grid", "control_spacing": 3})
    poor = block.control.position + np.random.default_rng(0).normal(0, 0.7, block.control.position.shape)
    result = bundle.adjust(changed(block, "control", position=poor))
    assert (
        result.verdict == "doubtful"
        and said(result, "control is only good to about 0.")
        and not removed(result, "control")
    )
    assert rms(in_sigmas(result, block, truth)).max() < 2.5


def test_effects_are_written_and_reported(tmp_path):
    block = troubles.moved(bundle.simulate(**DRONE | RTK)[0], (0, 0, 2))
    result = bundle.adjust(block)
    (shift,) = (row for row in rows_of(result, "shift") if row["component"] == "Z")
    assert (shift["value"], shift["probability"]) == (approx(2, abs=4 * shift["sigma"]), approx(1, abs=0.01))
    result.write(tmp_path / "out")
    assert (tmp_path / "out/effects.csv").read_text().startswith("effect,subject,component,value,sigma,probability")
    assert "What may be wrong" in (tmp_path / "out/report.html").read_text("utf-8")
    assert bundle.Sequential(result).sigma0 == approx(result.sigma0, rel=1e-6)


def test_a_run_that_only_reports_names_the_lens_and_not_the_control_that_it_bends_away_from():
    result = bundle.adjust(bundle.simulate(wrong_lens="k1", seed=15)[0], blunders="report")
    assert result.verdict == "failed" and said(result, "--estimate k1") and not said(result, "suspect")


@pytest.mark.parametrize("model", ["brown", "opencv", "thin_prism_fisheye", "rad_tan_thin_prism_fisheye"])
def test_a_decentring_parameter_has_the_name_of_the_term_that_it_moves_the_image_by(model):
    """On the x axis, Brown's p1 moves the image along x, and his p2 along y."""
    pinhole = {"f": 50.0} if model == "brown" else {"fx": 50.0, "fy": 50.0, "cx": 0.0, "cy": 0.0}
    camera, ray = Camera(model, pinhole), np.array([[0.3, 0.0, -1.0]])
    moved = {
        term_of(camera, name): np.abs(camera.moved_to({name: 1e-4}).project(ray) - camera.project(ray)).argmax()
        for name in camera.definition.parameters
        if name.startswith("p")
    }
    assert moved == {"p1": 0, "p2": 1}
