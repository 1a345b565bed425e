"""What sequential work takes from the batch model: film, site grids, flights, weights and corrections."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks import rotations
from blocks.names import Names
from bundle import InputError, Sequential
from tests.bundle.model.test_film import scanned
from tests.bundle.model.test_site_and_heights import RTK, UTM, on_a_site
from tests.bundle.sequential.test_blocks import ELEMENTS, agrees_with_batch, measurements, simulated
from tests.bundle.sequential.test_survey import assert_equals_the_batch
from tests.edits import changed, keep_photos, keep_rows


def poses(online, photos):
    return np.reshape(list(online.solution(photos=photos).values()), (-1, 6))


def pose_of(block, photo):
    return np.append(block.photos.position[photo], np.degrees(rotations.to_opk(block.photos.rotation[photo])))


@pytest.mark.parametrize("start", ["block", "result"])
def test_scans_are_measured_and_answered_in_their_own_pixels(start):
    digital = simulated()
    camera = replace(digital.cameras["camera"], radial_distortion=[[20, 8], [50, -12]])
    whole, linear = scanned(digital := replace(digital, cameras={"camera": camera}))
    pairs, late = measurements(whole), np.arange(len(whole.observations)) % 9 == 4
    rest = keep_rows(whole, "observations", ~late)
    online = Sequential(rest if start == "block" else bundle.adjust(rest, blunders="report"))
    if start == "block":
        online.add(photos=whole.photos.names)
    used = measurements(online.block)
    online.add({pair: xy for pair, xy in pairs.items() if pair not in used})
    expected = bundle.adjust(digital, blunders="report")
    assert online.sigma0 == approx(expected.sigma0, rel=1e-4)
    assert poses(online, expected.photos["photo"]) == approx(expected.photos.array(*ELEMENTS), abs=1e-3)
    v = np.einsum("nij,nj->ni", linear[whole.observations.photo], expected.residuals.array("vx", "vy"))
    assert list(online.residuals(list(pairs)).values()) == approx(v.ravel(), abs=2e-3)

    pair = next(pair for pair in pairs if pair[0] == whole.photos.names[1])  # that scan is turned and mirrored
    online.replace({pair: (pairs[pair][0] + 3, pairs[pair][1], 2.0, 0.4, 0.3)})
    online.delete(photos=whole.photos.names[0])
    assert measurements(online.block)[pair] == approx([pairs[pair][0] + 3, pairs[pair][1]])
    batch = assert_equals_the_batch(online)
    assert online.residuals([pair]) == approx(
        {
            ("image", *pair, axis): row[f"v{axis}"]
            for row in batch.residuals.rows()
            for axis in "xy"
            if (row["photo"], row["point"]) == pair
        },
        abs=1e-4,
    )
    with pytest.raises(InputError, match="needs the fiducial marks"):
        online.add_photo("new", pose_of(whole, 0))


@pytest.mark.parametrize("start", ["block", "result"])
def test_a_site_calibration_is_among_the_unknowns(start):
    block, truth = bundle.simulate(**RTK | {"strips": 2, "photos_per_strip": 4, "points_per_photo": 40}, crs=UTM)
    block = changed(on_a_site(block, truth)[0], "navigation", site_calibration=True)
    result = bundle.adjust(block, blunders="report")
    online = Sequential(block if start == "block" else result)
    if start == "block":
        online.add(photos=block.photos.names)
    agrees_with_batch(online, result)
    assert ("site", "block", "turn") in online.solution()
    online.replace(navigation={(block.photos.names[2], "X"): online.block.navigation.position[2, 0] + 0.1})
    again = bundle.adjust(online.block, blunders="report")  # it finds the grid's projection anew, and so a little other
    assert online.sigma0 == approx(again.sigma0, rel=1e-3) and online.sigma0 != approx(result.sigma0, rel=5e-3)


def test_flights_that_were_found_keep_their_mountings_when_a_photo_comes():
    block = simulated(navigation="opk", lever_arm=1.0, estimate_lever_arm=True, estimate_boresight=True, jitter=4)
    second = np.arange(8) >= 4
    block = changed(block, "photos", time=block.photos.time + 1e5 * second)
    attitude = block.navigation.attitude + np.radians(3) * second[:, None] * (0, 0, 1)
    block = changed(block, "navigation", attitude=attitude, lever_arm_by_flight=True, boresight_by_flight=True)
    result = bundle.adjust(block, blunders="report")
    online = Sequential(result, tolerance=None)
    online.add_photo("new", pose_of(block, 0))
    kappas = [value for name, value in online.solution().items() if name[::2] == ("boresight", "kappa")]
    assert abs(np.diff(kappas)) == approx([3], abs=0.05)
    agrees_with_batch(online, result)
    agrees_with_batch(online)


def test_a_new_photo_gets_navigation_data_and_parameters_of_its_own():
    block = simulated(navigation="opk", shift="strip", drift="strip", control_spacing=1, control_sigma=0.05)
    camera = replace(block.cameras["camera"], per_photo=["x0"], spreads={"x0": 0.01})
    block, name = replace(block, cameras={"camera": camera}), block.photos.names[7]
    online = Sequential(bundle.adjust(keep_photos(block, np.arange(7)), blunders="report"))
    flown = block.navigation
    values = np.append(flown.position[7], np.degrees(flown.attitude[7]))
    sigmas = np.append(flown.sigma_position[7], np.degrees(flown.sigma_attitude[7]))
    navigation = {(name, part): own for part, *own in zip(ELEMENTS, values, sigmas, strict=True)}
    online.add_photo(name, pose_of(block, 7))
    with pytest.raises(InputError, match="has no time"):
        online.add(navigation=navigation)
    online.add_photo(name, pose_of(block, 7), strip=block.photos.strip[7], time=block.photos.time[7])
    unused = {pair: xy for pair, xy in measurements(block).items() if pair not in measurements(online.block)}
    control = zip(block.control.names, np.hstack([block.control.position, block.control.sigma]), strict=True)
    control = {point: own for point, own in control if point not in online.block.control.names.tolist()}
    online.add(unused, navigation=navigation, control=control)
    agrees_with_batch(online, bundle.adjust(block, blunders="report"))


def test_strips_and_the_ground_are_found_as_in_a_batch():
    settings = {"navigation": "opk", "refraction": True, "crs": UTM}
    by_strip = changed(simulated(navigation="positions", shift="strip", control_spacing=1), "photos", strip=None)
    for block in (by_strip, simulated(control="none", **settings)):
        online = Sequential(block)
        online.add(photos=block.photos.names)
        agrees_with_batch(online, bundle.adjust(block, blunders="report"), tolerance=1e-3)


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"loss": "cauchy"}, {"reweight": True}], ids=str)
def test_the_weights_that_a_result_ended_with_are_kept(options):
    block = simulated(blunder_share=0.2, blunder_max=30, navigation="positions", navigation_blunders=1)
    result = bundle.adjust(block, blunders="report", **options)
    online = Sequential(result)
    assert (online.redundancy, online.sigma0) == (result.redundancy, approx(result.sigma0, rel=1e-3))
    sigma = result.photos.array(*(f"sigma_{part}" for part in ELEMENTS))
    assert (abs(poses(online, result.photos["photo"]) - result.photos.array(*ELEMENTS)) < 0.1 * sigma).all()
    agrees_with_batch(online)


@pytest.mark.parametrize("film", [False, True])
def test_a_value_that_is_given_again_gets_the_results_correction(film):
    block = simulated(points_per_photo=150, navigation="positions")
    across = block.observations.xy / (4000, 6000) - 1
    block = changed(block, "observations", xy=block.observations.xy + 4 * across * across[:, ::-1] ** 2)
    block = changed(block, "navigation", position=block.navigation.position + np.array([3, 0, 0]))
    block = scanned(block)[0] if film else block
    online = Sequential(result := bundle.adjust(block))
    photo, raw = block.photos.names[1], measurements(block)
    corrected = {pair: xy for pair, xy in measurements(online.block).items() if pair[0] == photo}
    assert max(np.abs(np.subtract(raw[pair], xy)).max() for pair, xy in corrected.items()) > 0.5
    assert abs(online.block.navigation.position[1] - block.navigation.position[1]).max() > 0.1
    flown = {(photo, axis): value for axis, value in zip("XYZ", block.navigation.position[1], strict=True)}
    online.replace({pair: raw[pair] for pair in corrected}, navigation=flown)
    assert online.sigma0 == approx(result.sigma0, rel=1e-5)


def test_a_single_strip_keeps_the_start_attitudes_that_hold_it():
    block = simulated(
        strips=1, photos_per_strip=5, control="none", navigation="positions", jitter=0.2, navigation_sigma=3.0
    )
    result = bundle.adjust(block, blunders="report")
    online = Sequential(result)
    assert ("start_attitude", block.photos.names[0], "turn about X") in online.residuals()
    agrees_with_batch(online, result)


def test_unknowns_leave_and_come_back_without_a_new_factor(monkeypatch):
    block = simulated(control_spacing=1, check_points=1, points_per_photo=60)
    result, photo = bundle.adjust(block, blunders="report"), block.photos.names[0]
    online, check = Sequential(result, tolerance=None), np.flatnonzero(block.control.check)[0]
    monkeypatch.setattr(online._state, "_worth_updating", lambda old, new: True)
    online.delete(points=block.control.names[3])
    online.delete(photos=photo)
    online.add(control={(block.control.names[check], "Z"): (block.control.position[check, 2], 0)})
    assert not online.block.control.check.any()
    agrees_with_batch(online, tolerance=1e-3)
    for _ in range(3):
        online.undo()
    assert online.factorizations == 1 and online.block.control.check.sum() == 1
    agrees_with_batch(online, result)


def test_a_line_is_measured_again_beside_its_check():
    block = simulated(distances=1, check_distances=1)
    online, lines = Sequential(bundle.adjust(block, blunders="report")), block.distances
    online.add(distances={(lines.start[1], lines.end[1]): (lines.value[1], 0.01)})
    assert ("distance", lines.start[1], lines.end[1], "slope 2") in online.residuals()
    assert online.block.distances.kind == Names(["slope"] * 3)
    agrees_with_batch(online)
