from pathlib import Path

import numpy as np
import pytest

import bundle
from blocks.simulator import Simulation, write_simulation
from bundle.studies.study import Run, read_study
from bundle.studies.trial import attempt

SETTINGS = {
    "points_per_photo": 150,
    "control_spacing": 2,
    "blunder_share": 0.1,
    "blunder_min": 3.0,
    "blunder_max": 12.0,
}


def test_a_row_equals_what_a_user_would_work_out(tmp_path):
    row = attempt(Run("", {}, None, SETTINGS, {"critical": 3.0}))
    block, truth = bundle.simulate(**SETTINGS)
    result = bundle.adjust(block, critical=3.0)
    true_height = dict(zip(block.points.names, truth.points[:, 2], strict=True))
    errors = [point["Z"] - true_height[point["point"]] for point in result.points.rows()]
    assert row["rmse_Z"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert row["predicted_Z"] == pytest.approx(np.sqrt(np.mean(result.points["sigma_Z"] ** 2)))

    clean, _ = bundle.simulate(**SETTINGS | {"blunder_share": 0.0})
    spoilt = np.flatnonzero((clean.observations.xy != block.observations.xy).any(axis=1))
    planted = {
        (block.photos.names[block.observations.photo[i]], block.points.names[block.observations.point[i]])
        for i in spoilt
    }
    removed = {(found["photo"], found["point"]) for found in result.blunders.rows() if found["action"] == "removed"}
    assert 0 < row["blunders_removed"] == len(planted & removed) < row["blunders_planted"] == len(planted)
    assert row["falsely_removed"] == len(removed - planted) > 0
    assert row["factor_nonzeros"] == result.factor_nonzeros and row["seconds"] > 0 and row["peak_memory_bytes"] > 1e7


def test_a_simulated_folder_is_scored_like_its_settings(tmp_path):
    settings = SETTINGS | {"blunder_min": 40.0, "blunder_max": 60.0, "control_blunders": 1}
    settings |= {"navigation": "positions", "navigation_blunders": 1}
    write_simulation(Simulation(**settings), tmp_path / "block")
    direct, read = attempt(Run("", {}, None, settings, {})), attempt(Run("", {}, str(tmp_path / "block"), {}, {}))
    assert direct["detection_rate"] == 1
    for name in ("rmse_X", "photo_rmse_Z", "blunders_planted", "blunders_found", "falsely_removed"):
        assert read[name] == pytest.approx(direct[name], rel=1e-5)


def test_a_free_network_is_compared_in_its_own_frame():
    rows = [
        attempt(Run("", {}, None, {"control": "none", "points_per_photo": 150, "seed": seed}, {})) for seed in range(3)
    ]
    assert np.mean([row["rmse_Z"] / row["predicted_Z"] for row in rows]) == pytest.approx(1, abs=0.2)


def test_a_run_that_fails_has_its_reason():
    row = attempt(Run("", {}, None, {"points_per_photo": 60}, {"max_iterations": 1}))
    assert row["status"] == "failed" and row["reason"].startswith("no convergence") and "rmse_Z" not in row
    row = attempt(Run("", {}, None, {"control_blunders": 500}, {}))
    assert row["status"] == "failed" and "ask for fewer" in row["reason"]


def test_medians_and_coverage_are_what_a_user_would_work_out():
    settings = {"points_per_photo": 100, "control_sigma": 0, "wrong_lens": "k1"}
    row = attempt(Run("", {}, None, settings, {"blunders": "report"}))
    block, truth = bundle.simulate(**settings)
    points = bundle.adjust(block, blunders="report").points
    true_height = dict(zip(block.points.names, truth.points[:, 2], strict=True))
    pairs = [(abs(point["Z"] - true_height[point["point"]]), point["sigma_Z"]) for point in points.rows()]
    assert [row["median_error_Z"], row["median_sigma_Z"]] == pytest.approx(np.median(pairs, axis=0))
    assert row["covered_Z"] == np.mean([error <= 1.96 * sigma for error, sigma in pairs if sigma]) < 0.8

    calibrated = attempt(Run("", {}, None, settings, {"blunders": "report", "estimate": "k1"}))
    assert calibrated["covered_Z"] > 0.9 and calibrated["rmse_Z"] < 0.6 * row["rmse_Z"]


def test_a_result_that_is_not_to_be_used_still_counts():
    settings = {"strips": 4, "photos_per_strip": 9, "points_per_photo": 100, "wrong_lens": "k1", "camera_error": 10}
    row = attempt(Run("", {}, None, settings, {"blunders": "report"}))
    assert (row["status"], row["verdict"]) == ("ok", "failed") and row["rmse_Z"] > 2 * row["predicted_Z"]


@pytest.mark.parametrize("control", ["grid", "none"])
def test_a_weak_point_does_not_rule_the_mean_squares(control):
    settings = {"strips": 6, "photos_per_strip": 7, "forward_overlap": 0.5, "side_overlap": 0.2}
    settings |= {"points_per_photo": 100, "control": control}
    without, crossed = (attempt(Run("", {}, None, settings | {"cross_strips": n}, {})) for n in (0, 3))
    assert without["weak_points"] == 0 < crossed["weak_points"] < 10
    assert crossed["rmse_Z"] < without["rmse_Z"] and crossed["predicted_Z"] < without["predicted_Z"]
    assert crossed["rmse_Z"] == pytest.approx(crossed["predicted_Z"], rel=0.2)
    of_all = bundle.adjust(bundle.simulate(**settings, cross_strips=3)[0]).points["sigma_Z"]
    assert np.sqrt(np.nanmean(of_all**2)) > 2 * crossed["predicted_Z"]


def test_two_cross_strips_take_the_place_of_chains_of_height_control():
    """The example's first seed. Precision hardly depends on the seed."""
    runs = [run for run in read_study(Path("cross-strips")).runs if run.settings["seed"] == 0]
    height = {
        (run.settings["control"], run.settings["cross_strips"]): attempt(run)["predicted_Z"]
        for run in runs
        if run.settings["cross_strips"] < 3
    }
    assert height["corners", 0] > 2 * height["corners", 2]
    assert height["corners", 2] == pytest.approx(height["chains", 0], rel=0.1)
    assert height["chains", 2] < height["chains", 0]


def test_blunders_are_found_as_often_as_their_minimal_detectable_errors_say():
    settings = {"points_per_photo": 1500, "blunder_share": 0.3, "blunder_min": 3.0, "blunder_max": 8.0}
    row = attempt(Run("", {}, None, settings | {"strips": 4}, {"critical": 4.0}))
    assert row["blunders_planted"] > 500 and 0.3 < row["detection_rate"] < 0.7
    assert row["detection_rate"] == pytest.approx(row["predicted_detection_rate"], abs=0.06)
    assert 50 < row["blunders_over_mde"] < 0.5 * row["blunders_planted"] and row["detection_over_mde"] > 0.8


def test_blunders_of_the_survey_are_held_against_their_own_minimal_detectable_errors():
    settings = {"points_per_photo": 60, "control_spacing": 2, "navigation": "positions"}
    settings |= {"control_blunders": 1, "navigation_blunders": 2}
    small, large = (
        attempt(Run("", {}, None, settings | {"blunder_min": size, "blunder_max": size}, {})) for size in (1.0, 100.0)
    )
    assert small["blunders_over_mde"] == 0 and small["predicted_detection_rate"] < 0.01
    assert large["blunders_over_mde"] == 3 and large["detection_over_mde"] == 1
