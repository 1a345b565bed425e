"""Faults of the navigation are mended where a test finds them, and named where they cannot be."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.names import Names
from bundle import AdjustmentError
from bundle.model.sequence import flights_of
from bundle.model.velocities import velocities_of
from tests import troubles
from tests.edits import changed, keep_rows, removed, said
from tests.troubles import worst_error

DRONE = {"strips": 4, "photos_per_strip": 8, "flying_height": 90, "forward_overlap": 0.75, "side_overlap": 0.6}


def flown(**settings):
    given = {"points_per_photo": 60, "control_spacing": 4, "navigation": "positions", "navigation_sigma": 0.02}
    return bundle.simulate(**DRONE | given | {"focal_length": 48} | settings)


def assert_mended(block, truth, *options):
    """It is right, no surveyed number has changed or gone, and the mends' keywords repeat it."""
    result = bundle.adjust(block)
    assert {mend["options"] for mend in result.mends} == set(options) and result.verdict == "sound"
    assert worst_error(result, block, truth) < 4.5 and not removed(result, "control")
    assert all(said(result, option) for option in options)
    assert np.array_equal(result.block.control.position, block.control.position)
    again = bundle.adjust(block, mend="none", **{k: v for mend in result.mends for k, v in mend["keywords"].items()})
    apart = (again.photos.array(*"XYZ") - result.photos.array(*"XYZ")) / result.photos.array(
        "sigma_X", "sigma_Y", "sigma_Z"
    )
    assert again.mends == [] and np.abs(apart).max() < 0.7
    return result


def parameters(result, name):
    return np.array([row["value"] for row in result.navigation_parameters.rows() if row["parameter"] == name])


@pytest.mark.parametrize("offset", [(0.7, -0.6, 1.7), (0, 0, -60), (300, -150, 0)])
@pytest.mark.parametrize("estimate", ["", "f,k1"])
def test_a_base_station_or_a_height_system_that_is_off(offset, estimate):
    block, truth = flown(estimate=estimate)
    result = assert_mended(troubles.moved(block, offset), truth, "--shift block")
    assert parameters(result, "shift") == approx(offset, abs=0.3)
    size = float(result.mends[0]["reason"].split("by about ")[1].split()[0])
    assert size == approx(next(filter(None, offset)), rel=0.05)


@pytest.mark.parametrize(("first", "end", "control"), [(20, 32, "grid"), (11, 18, "grid"), (11, 18, "none")])
def test_rtk_that_loses_its_fix(first, end, control):
    block, truth = flown(control=control)
    stretch = f"{block.photos.names[first]}..{block.photos.names[end - 1]}"
    result = assert_mended(troubles.with_stretch(block, first, end, (0.3, -0.2, 0.5)), truth, f"--stretch {stretch}")
    assert parameters(result, "stretch") == approx((0.3, -0.2, 0.5), abs=0.05) and not removed(result, "navigation")


def test_a_shift_and_a_stretch_together_with_blunders():
    block, truth = flown(blunder_share=0.1, navigation_blunders=1, seed=2)
    spoilt = troubles.with_stretch(troubles.moved(block, (1, 0, 2)), 4, 10, (0, 0, 0.6))
    result = assert_mended(spoilt, truth, "--shift block", "--stretch s1p5..s2p2")
    assert len(removed(result, "navigation")) == 1 and len(removed(result)) >= 0.9 * (len(truth.blunders) - 1)


def test_flights_that_the_block_names():
    block, truth = flown(strips=6, navigation_sigma=0.3)
    block = changed(block, "photos", flight=Names(np.array(list("abc"))[truth.strip % 3]))
    offsets = np.array([[4, 0, 25], [-3, 5, 0], [0, -4, -12]])
    result = assert_mended(troubles.moved(block, offsets[truth.strip % 3]), truth, "--shift flight")
    assert parameters(result, "shift") == approx(offsets.ravel(), abs=0.4)


def test_flights_are_found_from_pauses_or_names():
    block, truth = flown()
    later, every = truth.strip >= 2, np.arange(32)
    paused = changed(block, "photos", time=block.photos.time + 3600 * later)
    assert flights_of(block, every)[0].max() == 0 and flights_of(paused, every)[0].tolist() == later.tolist()
    named = changed(
        block, "photos", time=None, names=Names(f"{100 + late}MEDIA/DJI_{i % 16}.JPG" for i, late in enumerate(later))
    )
    assert flights_of(named, every)[1] == ["from 100MEDIA/DJI_0.JPG", "from 101MEDIA/DJI_0.JPG"]


def test_two_flights_with_no_control_cannot_be_decided():
    block, truth = flown(control="none", navigation_sigma=1)
    result = bundle.adjust(troubles.with_stretch(block, 16, 32, (0, 0, 25)))
    assert said(result, "Two explanations", "s1p1..s2p8", "s3p1..s4p8", "control point near photo")
    assert result.verdict == "doubtful" and worst_error(result, block, truth) < 4.5


def test_one_control_point_against_the_positions_cannot_be_decided():
    block, truth = flown()
    block = troubles.moved(keep_rows(block, "control", [4]), (0, 0, 2))
    result = bundle.adjust(block)
    assert said(result, "Two explanations", "--shift block", f"{block.control.names[0]} measured again")
    assert result.verdict == "doubtful" and worst_error(result, block, truth) < 4.5 and not removed(result, "control")
    assert bundle.adjust(block, shift="block").verdict == "sound"


def test_a_drift():
    block, truth = flown(drift="strip", drift_size=0.5, photos_per_strip=12)
    assert_mended(changed(block, "navigation", drift="none"), truth, "--drift strip")


@pytest.mark.parametrize("control", ["grid", "none"])
@pytest.mark.parametrize("timed", [True, False])
def test_a_shutter_lag(control, timed):
    block, truth = flown(control=control)
    speed = np.median(
        np.linalg.norm(np.diff(truth.position, axis=0), axis=1) / (np.diff(block.photos.time) if timed else 1)
    )
    block = troubles.with_lag(block if timed else changed(block, "photos", time=None), truth, 0.4)
    result = assert_mended(block, truth, "--lag estimate")
    assert parameters(result, "lag") == approx(0.4 / speed, rel=0.1)
    assert result.navigation_parameters["component"][0] == ("seconds" if timed else "intervals")


def test_a_given_lag_needs_velocities_and_uses_them():
    block, truth = flown()
    velocity = 12 * troubles.flight_direction(truth)
    late = changed(troubles.moved(block, 0.05 * velocity), "photos", time=None)
    with pytest.raises(bundle.InputError, match="needs velocities or times"):
        bundle.adjust(late, lag=0.05)
    held = bundle.adjust(changed(late, "navigation", velocity=velocity), lag=0.05)
    assert held.sigma0 == approx(bundle.adjust(block).sigma0, rel=1e-6)


def test_velocities_keep_to_their_own_strip_at_a_turn():
    block, truth = flown(jitter=0, navigation_sigma=1e-6)
    found = velocities_of(changed(block, "photos", time=None)).value
    assert found / np.linalg.norm(found, axis=1, keepdims=True) == approx(troubles.flight_direction(truth), abs=1e-5)


def test_a_lever_arm_with_no_control_is_held_where_it_was_found():
    block, truth = flown(control="none")
    result = bundle.adjust(troubles.moved(block, truth.rotation @ np.array([0.1, 0.4, 0.0])))
    (mend,) = result.mends
    assert np.array(mend["keywords"]["lever_arm"].split(","), float)[:2] == approx([0.1, 0.4], abs=0.03)
    assert worst_error(result, block, truth) < 4.5


@pytest.mark.parametrize("first", [0, 13])
def test_geotags_of_the_neighbouring_photos(first):
    block, truth = flown()
    spoilt = troubles.with_geotags_one_off(block, first)
    assert said(assert_mended(spoilt, truth, "--navigation none"), "the next photo", block.photos.names[first])
    with pytest.raises(AdjustmentError, match="neighbouring photos"):
        bundle.adjust(keep_rows(spoilt, "control", []))


@pytest.mark.parametrize("control", ["grid", "none"])
def test_positions_that_nothing_explains_get_the_sigma_that_they_show(control):
    block, truth = flown(control=control)
    result = bundle.adjust(troubles.moved(block, np.random.default_rng(0).normal(0, 1, (32, 3))))
    assert (result.verdict, result.mends) == ("doubtful", []) and said(result, "navigation position residuals are")
    assert result.groups["sigma_factor"][-1] == approx(50, rel=0.3) and worst_error(result, block, truth) < 4.5


def test_positions_in_a_turned_frame():
    block, truth = flown()
    assert said(assert_mended(troubles.with_turned_positions(block, 2.5), truth, "--site-calibration"), "turned by 2.")


def test_an_offset_against_height_control_alone_is_mended():
    block, truth = flown()
    heights = changed(block, "control", position=block.control.position * (np.nan, np.nan, 1))
    result = bundle.adjust(troubles.moved(heights, (0, 0, 20)))
    assert [(mend["mend"], mend["options"]) for mend in result.mends] == [("shift", "")] and said(
        result, "+20 units in Z"
    )
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5


@pytest.mark.parametrize("seed", range(6))
def test_a_sound_block_gets_no_mend_even_with_optimistic_sigmas(seed):
    block, _ = flown(seed=seed, navigation="opk" if seed % 2 else "positions", estimate="f,k1" * (seed % 3 == 0))
    result = bundle.adjust(block)
    assert (result.verdict, result.mends, result.warnings) == ("sound", [], [])
    assert bundle.adjust(changed(block, "navigation", sigma_position=block.navigation.sigma_position / 2.5)).mends == []


def test_reporting_keeps_the_model_unless_mends_are_asked_for():
    block = troubles.moved(flown()[0], (0, 0, 1))
    reported = bundle.adjust(block, blunders="report")
    assert (reported.verdict, reported.mends) == ("failed", []) and "--shift block" in reported.reasons[0]
    assert len(bundle.adjust(block, blunders="report", mend="auto").mends) == 1


def test_the_advice_fits_the_input(tmp_path):
    block = troubles.moved(flown()[0], (0, 0, 1))
    bundle.write(block, tmp_path / "folder")
    assert said(bundle.adjust(bundle.read(tmp_path / "folder"), mend="none"), "--shift block", "[navigation]")
    foreign = bundle.adjust(replace(block, sources=("sparse/images.txt", "geo.txt")), mend="none")
    assert said(foreign, "--shift block") and not said(foreign, "[navigation]")


def test_a_resumed_run_keeps_its_mend(tmp_path):
    block = troubles.moved(flown(blunder_share=0.1)[0], (0, 0, 1))

    def stop(doing, share):
        if doing == "Testing, round 2":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bundle.adjust(block, scratch=tmp_path, progress=stop)
    resumed, whole = bundle.adjust(block, scratch=tmp_path, resume=True), bundle.adjust(block)
    assert (resumed.mends, resumed.warnings, resumed.verdict) == (
        whole.mends,
        whole.warnings,
        whole.verdict,
    ) and whole.mends
    assert resumed.sigma0 == approx(whole.sigma0, rel=1e-6)
