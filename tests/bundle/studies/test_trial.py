import numpy as np
import pytest

import bundle
from blocks.simulator import Simulation, write_simulation
from bundle.studies.study import Run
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
