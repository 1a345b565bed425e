"""A part never stops the whole, mismatches bend no photo, and the verdict says what came of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.names import Names
from bundle import AdjustmentError
from tests import troubles
from tests.commands import run
from tests.edits import changed, keep_rows, noted, removed, said
from tests.troubles import worst_error

DRONE = {"flying_height": 90, "forward_overlap": 0.75, "side_overlap": 0.6, "focal_length": 48}


def flown(**settings):
    return bundle.simulate(
        **DRONE | {"strips": 4, "photos_per_strip": 8, "points_per_photo": 60, "control_spacing": 4} | settings
    )


def photos_aside(result):
    return set(result.set_aside["name"][result.set_aside["kind"] == "photo"])


@pytest.mark.parametrize("crs", ["EPSG:32632", "EPSG:2263", "EPSG:28992", "EPSG:2193", "EPSG:32756"])
def test_a_model_in_its_own_frame_with_control_and_positions(crs):
    block, truth = flown(crs=crs, navigation="positions")
    result = bundle.adjust(troubles.in_its_own_frame(block, truth))
    assert (result.verdict, result.mends, result.warnings) == ("sound", [], []) and noted(result, "another frame")
    assert result.photos.array(*"XYZ") == approx(bundle.adjust(block).photos.array(*"XYZ"), abs=1e-4)


@pytest.mark.parametrize("control", ["grid", "none"])
def test_stray_parts_go_together(control):
    block, truth = flown(
        strips=6, photos_per_strip=12, control=control, navigation="none" if control == "none" else "positions"
    )
    strays = {(14, 15): 0, (28, 29, 30): 1, (43, 44): 1, (52, 53, 54): 0}
    for photos, joined in strays.items():
        block = troubles.with_stray_part(block, list(photos), joined, navigated=photos == (14, 15))
    result = bundle.adjust(block)
    # In a free network a part that shares no point has a datum of its own.
    expected = [photo for photos, joined in strays.items() for photo in photos if joined or control != "none"]
    assert photos_aside(result) == set(block.photos.names.take(expected)) and result.verdict == "sound"
    assert result.sigma0 == approx(1, abs=0.05) and (control == "none" or worst_error(result, block, truth) < 4.5)
    assert said(bundle.check(block), "set aside", block.photos.names[28])


def test_a_single_strip_is_held_at_its_start_values():
    block, truth = flown(
        strips=1, photos_per_strip=12, control="none", navigation="positions", navigation_sigma=3, jitter=0.2
    )
    result = bundle.adjust(block)
    assert result.verdict == "doubtful" and said(result, "start values", "roll", "about the line")
    assert np.abs(result.photos["omega"] - np.degrees(np.arcsin(-truth.rotation[:, 1, 2]))).max() < 0.5
    assert result.photos["sigma_omega"] == approx(2, rel=0.1)
    with pytest.raises(
        AdjustmentError, match="rotation about the line"
    ):  # start values in a frame of their own hold nothing
        bundle.adjust(troubles.in_its_own_frame(block, truth))


@pytest.mark.parametrize("navigation", ["none", "positions"])
def test_control_that_is_marked_in_no_photo(navigation):
    block, _ = flown(navigation=navigation)
    with pytest.raises(AdjustmentError, match=r"none of the control points \(other0.*marked in any photo"):
        bundle.adjust(changed(block, "control", names=Names(f"other{i}" for i in range(len(block.control)))))


def test_a_spot_on_the_sensor_that_is_named_like_a_photo():
    block, truth = flown(strips=6, photos_per_strip=10)
    own, every = block.observations, np.arange(60, dtype=np.int32)
    spotted = changed(block, "points", names=Names([*block.points.names, block.photos.names[12]]))
    spotted = changed(
        spotted,
        "observations",
        photo=np.append(own.photo, every),
        point=np.append(own.point, 0 * every + len(block.points)),
        xy=np.vstack([own.xy, np.tile([5100.0, 3300.0], (60, 1))]),
    )
    result = bundle.adjust(spotted)
    assert len(result.photos) == 60 and worst_error(result, block, truth) < 4.5 and result.factorizations < 40


@pytest.mark.parametrize("factor", [0.44, 2.0, 0.97])
@pytest.mark.parametrize("own_frame", [True, False])
def test_marks_on_resized_images(factor, own_frame):
    block, truth = flown()
    block = troubles.in_its_own_frame(block, truth) if own_frame else block
    with pytest.raises(AdjustmentError, match="resized images") as error:
        bundle.adjust(troubles.with_resized_marks(block, factor))
    assert float(str(error.value).split("those were ")[1].split()[0]) == approx(factor, rel=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_mismatches_in_a_sparse_block_with_rough_start_values(seed):
    settings = {"points_per_photo": 22, "start_angle_error": 1.0, "start_position_error": 2.0, "estimate": "f,k1"}
    block, truth = flown(seed=seed, navigation="positions" if seed % 2 else "none", camera_error=150, **settings)
    result = bundle.adjust(troubles.with_mismatches(block, 0.08, np.random.default_rng(seed)))
    assert worst_error(result, block, truth) < 5 and len(result.photos) >= 28 and result.mends == []
    assert not removed(result, "control") and not removed(result, "navigation")


def test_a_photo_that_only_a_mismatch_could_fit_goes_and_its_position_is_not_blamed():
    block, truth = flown(navigation="positions")
    random = np.random.default_rng(3)
    block = troubles.with_mismatches(troubles.with_few_points(block, [12], 7, random), 0.05, random)
    xy, rows = block.observations.xy.copy(), np.flatnonzero(block.observations.photo == 12)
    xy[rows] = random.uniform(0, 8000, (len(rows), 2))
    result = bundle.adjust(changed(block, "observations", xy=xy))
    assert photos_aside(result) == {block.photos.names[12]} and not removed(result, "navigation")
    assert worst_error(result, block, truth) < 4.5


def test_three_unchecked_points_do_not_orient_a_photo_among_mismatches():
    block, _ = flown()
    random = np.random.default_rng(0)
    many = np.bincount(block.observations.point)[block.observations.point] > 5
    block = troubles.with_few_points(
        keep_rows(block, "observations", many | (block.observations.photo != 12)), [12], 3, random
    )
    assert photos_aside(bundle.adjust(block)) == set()
    spoilt = troubles.with_mismatches(block, 0.05, random)
    xy = np.where((block.observations.photo == 12)[:, None], block.observations.xy, spoilt.observations.xy)
    result = bundle.adjust(changed(block, "observations", xy=xy))
    assert said(result, "rule out a mismatch", block.photos.names[12])


@pytest.mark.parametrize(("share", "verdict"), [(0.001, "doubtful"), (0.05, "failed")])
def test_gross_mismatches_that_are_only_reported(share, verdict):
    block = troubles.with_mismatches(flown(points_per_photo=150)[0], share, np.random.default_rng(1))
    result = bundle.adjust(block, blunders="report")
    assert result.verdict == verdict and said(result, "gross mismatches", "--blunders eliminate")


def test_assumed_sigmas_give_way_to_the_data():
    block, _ = flown(strips=6, photos_per_strip=10, noise=0.25, navigation="positions", navigation_sigma=0.6)
    guessed = changed(replace(block, sigma_image=1.0), "navigation", sigma_position=0 * block.navigation.position + 3)
    guessed = replace(guessed, assumed=frozenset({"image", "position"}))
    result, stated = bundle.adjust(guessed), bundle.adjust(block)
    assert result.groups["sigma_factor"] == approx([0.25, 1, 0.2], rel=0.15) and result.sigma0 == approx(1, abs=0.05)
    assert result.points["sigma_Z"] == approx(stated.points["sigma_Z"], rel=0.06)
    assert noted(result, "image sigmas", "about 0.2") and (result.mends, result.warnings) == ([], [])
    assert bundle.adjust(result.block, blunders="report").sigma0 == approx(result.sigma0, rel=0.01)
    assert bundle.Sequential(result).sigma0 == approx(result.sigma0, rel=1e-6)
    assert bundle.adjust(guessed, blunders="report").sigma0 == approx(0.25, rel=0.1)


def test_an_assumed_image_sigma_hides_no_misfit_of_the_positions():
    block, _ = flown(noise=0.2, control="none", navigation="positions", navigation_sigma=0.37)
    block = changed(block, "navigation", sigma_position=block.navigation.sigma_position / 3.7)
    result = bundle.adjust(replace(block, sigma_image=1.0, assumed=frozenset({"image"})))
    assert result.verdict == "doubtful" and said(result, "navigation position residuals are")


def test_a_guessed_focal_length_over_flat_ground():
    block, truth = flown(relief=0, jitter=0.02, control="none", navigation="positions", estimate="f", camera_error=100)
    result = bundle.adjust(block)
    assert noted(result, "prior", "3%") and said(result, "height of the ground", "focal length")
    ground = result.points["Z"].mean() - truth.points[:, 2].mean()
    assert abs(ground) < 3 * np.median(result.points["sigma_Z"]) < 9
    assert not noted(bundle.adjust(block, blunders="report"), "prior")


def test_a_shift_of_the_heights_that_a_focal_length_may_account_for():
    block, _ = flown(relief=0, navigation="positions", estimate="f")
    short = {name: replace(one, parameters={"f": 48 / 1.1}) for name, one in block.cameras.items()}
    result = bundle.adjust(replace(block, cameras=short), shift="block")
    move = result.cameras["value"][0] / (48 / 1.1) - 1
    assert move == approx(0.1, abs=0.02) and said(result, f"{move:.1%} longer", "about 8.", "higher", "shift")
    assert not said(bundle.adjust(block, shift="block"), "positions' shift")


def test_the_verdict_comes_first_and_failed_spares_the_earlier_result(tmp_path, capsys):
    bundle.write(troubles.moved(flown(navigation="positions")[0], (0, 0, 3)), tmp_path / "block")
    out = tmp_path / "out"
    assert run("adjust", tmp_path / "block", "-o", out) == 0
    assert capsys.readouterr().out.startswith("Verdict: sound, after 1 mend.")
    summary = (out / "summary.json").read_text()
    assert json.loads(summary)["mends"][0]["options"] == "--shift block"
    assert "Sound, after 1 mend" in (out / "report.html").read_text("utf-8")
    assert run("adjust", tmp_path / "block", "-o", out, "--mend", "none", "--no-report") == 3
    printed, errors = capsys.readouterr()
    assert printed.startswith("Verdict: failed") and "--shift block" in errors
    assert (out / "summary.json").read_text() == summary
    assert json.loads((tmp_path / "out-failed/summary.json").read_text())["verdict"] == "failed"


def test_a_control_point_that_runs_off_in_the_robust_fit_is_fetched(shared, tmp_path, monkeypatch):
    """Its two photos start so badly that its rays diverge."""
    monkeypatch.syspath_prepend(shared / "cases")
    pytest.importorskip("random_blocks").make(86, tmp_path)
    result = bundle.adjust(bundle.read(tmp_path))
    assert result.verdict == "sound" and np.abs(result.control.array("dX", "dY", "dZ")).max() < 0.1


def test_a_focal_length_that_collapses_hides_no_second_lens(shared):
    case = shared / "cases" / "causes" / "half-corrected-for-the-lens"
    result = bundle.adjust(bundle.read(case / "sparse", navigation=case / "geo.txt"))
    focal = result.cameras["value"][result.cameras["parameter"] == "f"]
    assert len(focal) == 2 and np.abs(focal / 3650 - 1).max() < 0.05
