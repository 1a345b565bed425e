"""Rolling shutters, and the mends that offer a readout or an affinity."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import bundle
from tests.edits import changed, said
from tests.repeats import scatter_over_predicted

CAMERA = {"focal_length": 8.8, "width": 5472, "height": 3648, "pixel_size": 0.0024, "top_forward": True}
FLIGHT = {"strips": 5, "photos_per_strip": 12, "forward_overlap": 0.8, "side_overlap": 0.6, "flying_height": 80}
DRONE = CAMERA | FLIGHT | {"speed": 12, "check_points": 30, "points_per_photo": 200}
WITH_VELOCITY = {"navigation": "positions", "navigation_velocity": True}


@cache
def flown(**settings):
    return bundle.simulate(**DRONE | settings)[0]


def check_error(result):
    return result.summary["check_points"]["rmse"]["3D"]


def parameter(result, name):
    return next((row["value"], row["sigma"]) for row in result.cameras.rows() if row["parameter"] == name)


@pytest.mark.parametrize("navigation", [{}, WITH_VELOCITY], ids=["from the neighbours", "stated"])
@pytest.mark.parametrize("readout", [0.033, -0.033])
def test_the_readout_is_recovered_and_the_check_points_fit(readout, navigation):
    result = bundle.adjust(flown(readout=readout, readout_stated="estimated", **navigation))
    value, sigma = parameter(result, "readout")
    assert abs(value - readout) < 3 * sigma < 0.003 and not result.mends
    assert check_error(result) < 1.2 * check_error(bundle.adjust(flown(**navigation)))


def test_times_in_whole_seconds_are_not_taken_for_swerves():
    block = flown(readout=0.033, readout_stated="estimated", jitter=0.1)
    result = bundle.adjust(changed(block, "photos", time=np.round(block.photos.time)))
    assert result.sigma0 == approx(1, abs=0.03) and parameter(result, "readout")[0] == approx(0.033, abs=0.003)


def test_a_given_readout_in_a_system_in_feet():
    result = bundle.adjust(flown(readout=0.033, crs="EPSG:2263", **WITH_VELOCITY))
    assert result.sigma0 == approx(1, abs=0.02) and result.verdict == "sound" and not result.mends


def test_standard_deviations_match_the_scatter():
    small = DRONE | WITH_VELOCITY | {"strips": 2, "photos_per_strip": 5, "points_per_photo": 30, "check_points": 0}
    tables = {"cameras": ["value"], "photos": ["X", "Y", "Z", "omega", "phi"]}
    ratios = scatter_over_predicted(tables, 150, **small, readout=0.033, readout_stated="estimated")
    assert len(ratios) == 51 and ratios == approx(1, abs=4.2 / np.sqrt(300)) and ratios.mean() == approx(1, abs=0.07)


def test_without_a_velocity_it_is_refused():
    with pytest.raises(bundle.InputError, match=r"no vX, vY and vZ, and photos\.csv gives no time\. Add the veloc"):
        bundle.adjust(changed(flown(readout=0.033), "photos", time=None))


@pytest.mark.parametrize("settings", [{}, {"navigation": "positions", "blunder_share": 0.02}])
def test_a_readout_that_was_not_stated_is_mended(settings):
    block = flown(readout=0.033, readout_stated="none", **settings)
    result = bundle.adjust(block)
    assert [mend["options"] for mend in result.summary["mends"]] == ["--readout estimate"]
    assert result.verdict == "sound" and not result.summary["removed"].get("control")
    assert result.sigma0 == approx(bundle.adjust(block, readout="estimate").sigma0, rel=1e-3)


def test_the_score_test_foretells_the_estimate():
    block = flown(readout=0.02, readout_stated="none", **WITH_VELOCITY)
    value, _ = parameter(bundle.adjust(block, readout="estimate", blunders="report"), "readout")
    advised = bundle.adjust(block, blunders="report")
    (foretold,) = (row["value"] for row in advised.effects.rows() if row["effect"] == "readout")
    assert not advised.mends and foretold == approx(value, rel=0.03)
    assert said(advised, f"a readout of {foretold:.3g} ", "give --readout estimate")


def test_an_affinity_is_mended():
    block = changed(flown(top_forward=False), "photos", time=None)
    xy = block.observations.xy.copy()
    xy[:, 0] = 2736 + (xy[:, 0] - 2736) / 1.002
    result = bundle.adjust(changed(block, "observations", xy=xy))
    value, sigma = parameter(result, "b1")
    assert [mend["options"] for mend in result.summary["mends"]] == ["--affinity estimate"]
    assert abs(value - 0.002) < 3 * sigma


def test_a_blunder_in_the_control_is_not_taken_for_either():
    result = bundle.adjust(flown(control_blunders=2))
    assert not result.mends and result.summary["removed"]["control"] >= 2 and not said(result, "To allow for that")


@pytest.mark.parametrize(
    ("settings", "words"), [({"readout": "fast"}, "give seconds"), ({"affinity": "0.1"}, "give estimate")]
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(bundle.InputError, match=words):
        bundle.adjust(flown(), **settings)


def test_a_focal_length_for_each_photo_follows_an_autofocus():
    block, _ = bundle.simulate(**DRONE, navigation="positions", relief=15)
    changes = np.random.default_rng(0).normal(0, 0.02, len(block.photos))
    rows, centre = block.observations, (2736, 1824)
    block = changed(block, "observations", xy=centre + (rows.xy - centre) * (1 + changes[rows.photo, None] / 8.8))
    cameras = {name: replace(one, per_photo=["f"], spreads={"f": 0.02}) for name, one in block.cameras.items()}
    result = bundle.adjust(replace(block, cameras=cameras))
    assert list(result.deviations["photo"]) == block.photos.names.tolist() and result.sigma0 == approx(1, abs=0.02)
    errors = (result.deviations["value"] - 8.8 - changes) / result.deviations["sigma"]
    assert np.sqrt(np.mean(errors**2)) == approx(1, abs=0.4) and result.deviations["sigma"].max() < 0.01
