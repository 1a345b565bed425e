"""Input that cannot be true: each kind is named, by `adjust` and by `check`, and its look-alikes are left alone."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.intersection import consensus
from blocks.rotations import from_opk
from bundle import AdjustmentError
from bundle.causes.screening import screened
from bundle.results.restoring import restore
from bundle.start.similarity import plain_similarity
from tests import troubles
from tests.bundle.report.conftest import Page
from tests.commands import run
from tests.edits import changed, removed, said
from tests.troubles import worst_error

DRONE = {"strips": 4, "photos_per_strip": 8, "flying_height": 90, "forward_overlap": 0.75, "side_overlap": 0.6}


def flown(**settings):
    given = {"points_per_photo": 60, "control_spacing": 3, "navigation": "positions", "navigation_sigma": 0.02}
    return bundle.simulate(**DRONE | given | {"focal_length": 48, "ground_height": 400} | settings)


def refusal(block):
    with pytest.raises(AdjustmentError) as error:
        bundle.adjust(block)
    assert bundle.check(block).fault == str(error.value)
    return str(error.value)


def named(block, *words):
    result = bundle.adjust(block)
    assert said(result, *words) and said(bundle.check(block), *words)
    return result


def are_marks(block):
    return np.isin(block.observations.point, block.points.names.find(block.control.names))


def with_positions(block, position):
    return changed(block, "navigation", position=position)


def mean_tilt(result):
    axis = from_opk(np.radians(result.photos.array("omega", "phi", "kappa")))[:, :, 2].mean(axis=0)
    return np.degrees(np.arccos(axis[2] / np.linalg.norm(axis)))


def turned_over(block, truth, degrees):
    """The whole world, about X. The block has positions alone, and start values in a frame of its own."""
    turn = from_opk(np.radians([degrees, 0, 0]))
    return with_positions(troubles.in_its_own_frame(block, truth), block.navigation.position @ turn.T)


def test_most_rays_of_a_point_outvote_the_others():
    random = np.random.default_rng(0)
    at, points = random.permutation(np.repeat(np.arange(4), (1, 3, 4, 9))), random.normal(size=(4, 3))
    centres = random.normal(size=(len(at), 3)) * (10, 10, 1) + (0, 0, 30)
    wrong = np.isin(np.arange(len(at)), [np.flatnonzero(at == 1)[0], *np.flatnonzero(at == 3)[:4]])
    rays = points[at] + wrong[:, None] * random.normal(0, 9, centres.shape) - centres
    found, agreeing = consensus(at, 4, centres, rays / np.linalg.norm(rays, axis=1, keepdims=True), 1e-3)
    assert np.isnan(found[0]).all() and found[1:] == approx(points[1:]) and (agreeing == ~wrong & (at > 0)).all()


def test_the_plain_similarity_finds_a_planted_one():
    source, turn = np.random.default_rng(0).normal(size=(9, 3)), from_opk([0.3, -1.0, 2.0])
    found = plain_similarity(source, 7 * source @ turn.T + 5)
    assert (found.scale, found.rotation, found.shift) == (approx(7), approx(turn), approx(np.full(3, 5)))


@pytest.mark.parametrize("value", [0, -9999])
@pytest.mark.parametrize("share", [0.4, 0.7])
def test_altitudes_that_are_placeholders_count_as_absent(value, share):
    block, truth = flown(control="none", navigation_sigma=1.0)
    position, lacking = block.navigation.position.copy(), np.random.default_rng(0).random(32) < share
    position[lacking, 2] = value
    result = named(with_positions(block, position), f"{lacking.sum()} of 32 photos have a height of {value}")
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5


def test_a_frozen_receiver_and_positions_at_the_origin():
    block, _ = flown()
    position = block.navigation.position + np.array([5e5, 0, 0])
    position[10:15], position[20:22] = position[9], 0
    block, findings = screened(with_positions(block, position))
    assert np.flatnonzero(np.isnan(block.navigation.position[:, 0])).tolist() == [*range(10, 15), 20, 21]
    assert [len(one.subjects) for one in findings] == [2, 5]


def test_the_zeros_of_a_designed_field_are_measurements():
    block, _ = flown(navigation="none")
    field = np.array([(x, y, z) for x in (0, 100) for y in (0, 100, 200) for z in (0, 500)] * 3, float)
    assert screened(changed(block, "control", position=field[: len(block.control)]))[1] == []


@pytest.mark.parametrize("navigation", ["positions", "none"])
def test_control_heights_that_are_made_up(navigation):
    block, truth = flown(relief=3, navigation=navigation)
    result = named(changed(block, "control", position=block.control.position * (1, 1, 0) + (0, 0, 400)), "same height")
    assert result.verdict == ("doubtful" if navigation == "none" else "sound")
    assert navigation == "none" or worst_error(result, block, truth) < 4.5


def test_a_level_field_is_not_made_up():
    block, _ = flown(relief=0)
    result = bundle.adjust(changed(block, "control", position=block.control.position * (1, 1, 0) + (0, 0, 400)))
    assert (result.verdict, result.mends) == ("sound", [])


@pytest.mark.parametrize("control", ["grid", "none"])
@pytest.mark.parametrize("axis", [0, 1])
def test_positions_that_have_lost_their_sign(control, axis):
    block, truth = flown(control=control)
    mirrored = block.navigation.position * np.where(np.arange(3) == axis, -1, 1)
    assert "positions are a mirror image" in refusal(with_positions(troubles.in_its_own_frame(block, truth), mirrored))


@pytest.mark.parametrize("degrees", [25, 90])
def test_a_slope_or_a_facade_that_is_flown_square_on_stays_as_it_is(degrees):
    block, truth = flown(control="none", navigation_sigma=0.3)
    result = bundle.adjust(turned_over(block, truth, degrees))
    assert result.mends == [] and mean_tilt(result) == approx(degrees, abs=1)


def test_drifting_altitudes_do_not_tilt_the_block():
    block, truth = flown(control="none", navigation_sigma=0.5)
    drifting = troubles.moved(troubles.in_its_own_frame(block, truth), np.outer(np.linspace(0, 50, 32), (0, 0, 1)))
    result = named(drifting, "altitudes", "drift")
    assert mean_tilt(result) < 5 and worst_error(result, block, truth) < 4.5


def test_control_in_the_next_zone():
    from blocks.geodesy.routes import convert

    block, truth = flown()
    place = np.array([5e5, 5.4e6, 0])
    block = with_positions(troubles.in_its_own_frame(block, truth), block.navigation.position + place)
    elsewhere = convert(block.control.position + place, "EPSG:32633", "EPSG:32632")
    assert "wrong zone" in refusal(replace(changed(block, "control", position=elsewhere), crs="EPSG:32632"))


def test_positions_far_from_the_control_are_calibrated_to_it():
    block, truth = flown()
    result = named(troubles.moved(block, (3e5, 5e6, 0)), "different coordinate systems", "--site-calibration")
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_marks_on_turned_images(quarters):
    block, _ = flown()
    camera, (x, y), own = block.cameras["camera"], block.observations.xy.T, block.observations
    ways = {1: (camera.height - y, x), 2: (camera.width - x, camera.height - y), 3: (y, camera.width - x)}
    turned = are_marks(block) & (own.photo % 2 == 1)
    xy = np.where(turned[:, None], np.column_stack(ways[quarters]), own.xy)
    assert "marked on turned images in 1" in refusal(changed(block, "observations", xy=xy))


def test_marks_that_are_one_per_cent_off_were_not_resized():
    block, _ = flown()
    assert not said(bundle.adjust(troubles.with_resized_marks(block, 0.988)), "resized")


def test_a_mark_on_another_target_is_named():
    block, _ = flown(control_spacing=2)
    own, marks = block.observations, np.flatnonzero(are_marks(block))
    one, other = next(rows[:2] for photo in range(9, 32) if len(rows := marks[own.photo[marks] == photo]) > 1)
    xy = own.xy.copy()
    xy[one] = xy[other]
    result, names = bundle.adjust(changed(block, "observations", xy=xy)), block.points.names
    assert said(
        result, f"{names[own.point[one]]} in {block.photos.names[own.photo[one]]}", f"lies on {names[own.point[other]]}"
    )
    assert result.verdict == "sound" and not removed(result, "control")


def test_two_of_four_control_points_with_each_others_names():
    block, truth = flown(control="corners", navigation="none")
    spoilt = changed(troubles.in_its_own_frame(block, truth), "control", position=block.control.position[[1, 0, 2, 3]])
    result = named(spoilt, "control1 and control2 have each other's names")
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5


def zoomed(factor, **settings):
    block, truth = flown(relief=15, points_per_photo=100, **settings)
    own, centre = block.observations, np.array(block.cameras["camera"].frame[2:]) / 2
    xy = np.where((own.photo >= 24)[:, None], centre + factor * (own.xy - centre), own.xy)
    return changed(block, "observations", xy=xy), truth


def test_a_zoomed_strip_gets_a_camera_of_its_own(tmp_path):
    block, truth = zoomed(0.9)
    result = named(block, "8 photos have another lens", "s4p1")
    focal = [camera.value("f") for camera in result.block.cameras.values()]
    assert focal == approx([48, 43.2], rel=0.01) and [mend["mend"] for mend in result.mends] == ["camera"]
    assert result.verdict == "sound" and worst_error(result, block, truth) < 4.5
    result.write(tmp_path / "out")
    restored = restore(block, tmp_path / "out")[0]
    assert (restored.photos.camera == result.block.photos.camera).all() and restored.cameras == result.block.cameras


def test_over_flat_ground_the_positions_tell_a_zoom_from_an_offset():
    block, truth = flown(relief=0, zoom=0.1)
    result = bundle.adjust(block)
    assert [mend["mend"] for mend in result.mends] == ["camera"] and result.verdict == "sound"
    assert ((result.block.photos.camera == 1) == (truth.lens_flaws.scale > 1)).all()
    assert np.abs(result.photos["Z"] - truth.position[:, 2]).max() < 0.1
    offset = bundle.adjust(troubles.with_stretch(flown(relief=0)[0], 10, 18, (0, 0, 9)))
    assert [mend["mend"] for mend in offset.mends] == ["stretch"] and offset.verdict == "sound"


def test_a_zoom_that_rough_positions_cannot_tell_from_an_offset_is_doubtful():
    result = bundle.adjust(flown(relief=0, zoom=0.1, navigation_sigma=1)[0])
    assert result.verdict == "doubtful" and said(result, "Two explanations fit", "8 photos", "focal length is")


def test_a_strip_whose_heights_are_off_keeps_its_camera():
    block, _ = zoomed(1.0)
    assert "camera" not in [
        mend["mend"] for mend in bundle.adjust(troubles.with_stretch(block, 24, 32, (0, 0, 7))).mends
    ]


def test_a_strip_that_is_matched_one_row_over():
    block, truth = flown(control_spacing=2)
    own, camera = block.observations, truth.cameras["camera"]
    rows = np.flatnonzero((own.photo >= 24) & ~are_marks(block))
    towards = truth.points[own.point[rows]] + (0.8, 0, 0) - truth.position[own.photo[rows]]
    xy = own.xy.copy()
    xy[rows] = camera.project(np.einsum("nji,nj->ni", truth.rotation[own.photo[rows]], towards))
    assert named(changed(block, "observations", xy=xy), "8 photos", "repeated pattern").verdict == "failed"


def test_a_run_that_finds_no_fit_shows_the_own_shape_and_each_tables_misfit(tmp_path, capsys):
    block, _ = flown(navigation="none")
    wild = block.control.position + np.random.default_rng(0).normal(0, 15, block.control.position.shape)
    bundle.write(changed(block, "control", position=wild, sigma=0 * wild), tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out", "--max-iterations", 8) == 3
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["verdict"] == "failed" and "the control misses it by" in " ".join(summary["reasons"])
    assert summary["sigma0"] == approx(1, abs=0.1) and "tie points alone" in Page(tmp_path / "out/report.html").text


def test_a_real_flight_with_drifting_altitudes(shared):
    result = bundle.adjust(bundle.read(shared / "matches/caliterra-26"))
    assert said(result, "altitudes", "drift") and mean_tilt(result) < 10
    assert not {"camera", "lever arm"} & {mend["mend"] for mend in result.mends}


def test_real_control_that_is_good_to_a_metre(shared):
    result = bundle.adjust(bundle.read(shared / "matches/copr", control=shared / "matches/copr/gcp_list.txt"))
    assert result.verdict == "doubtful" and said(result, "gcp04 in IMG_0031.jpg (which lies on gcp00)")
    assert said(result, "same height") and said(result, "only good to about 1")


def test_a_jump_in_the_altitudes_is_no_drift():
    block, truth = flown(control="none", navigation_sigma=0.5)
    result = bundle.adjust(troubles.with_stretch(troubles.in_its_own_frame(block, truth), 16, 32, (0, 0, 25)))
    assert "altitudes" not in [mend["mend"] for mend in result.mends] and mean_tilt(result) < 3


def with_every_other_strip_turned(given_focal_length=8.8, **settings):
    """A drone's block whose images all face one way, and whose focal length is a nominal one."""
    camera = {
        "focal_length": 8.8,
        "width": 3648,
        "height": 5472,
        "pixel_size": 0.0024,
        "estimate": "f,x0,y0,k1,k2,p1,p2",
    }
    flight = DRONE | {"strips": 3, "flying_height": 80, "speed": 8, "points_per_photo": 70, "control": "none"}
    block, truth = bundle.simulate(**camera, **flight, navigation="positions", navigation_sigma=1.0, **settings)
    is_turned, rows, lens = truth.strip % 2 == 1, block.observations, block.cameras["camera"]
    block = changed(block, "observations", xy=np.where(is_turned[rows.photo, None], (3648, 5472) - rows.xy, rows.xy))
    rotation = np.where(is_turned[:, None, None], block.photos.rotation * (-1, -1, 1), block.photos.rotation)
    lens = replace(
        lens, parameters={**lens.parameters, "f": given_focal_length}, sigmas={"f": 0.03 * given_focal_length}
    )
    return replace(changed(block, "photos", rotation=rotation), cameras={"camera": lens}), truth


def test_images_that_were_turned_upside_down_get_a_camera_of_their_own():
    block, truth = with_every_other_strip_turned(
        camera_error=5, deformation=0.5, deformation_degree=4, relief=2, seed=6
    )
    result = bundle.adjust(block)
    (mend,) = result.mends
    assert "upside down" in mend["reason"] and mend["edit"]["photos"] == np.flatnonzero(truth.strip == 1).tolist()
    assert (
        abs(np.median(result.points["Z"]) - np.median(truth.points[:, 2])) < 2 * np.median(result.points["sigma_Z"]) < 5
    )


def test_a_flight_at_one_heading_keeps_its_one_camera_though_the_focal_length_is_wrong():
    result = bundle.adjust(with_every_other_strip_turned(7.0, camera_error=0, relief=25)[0])
    assert result.mends == [] and result.block.cameras["camera"].value("f") == approx(8.8, rel=0.02)
