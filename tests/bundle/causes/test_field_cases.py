"""What goes wrong for people who adjust blocks, and what should happen then."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.names import Names
from blocks.rotations import from_opk, from_vector, to_opk
from bundle import AdjustmentError
from tests.edits import changed, keep_rows, noted, photo_error, removed, said, with_control, with_point
from tests.troubles import worst_error


def simulated(**settings):
    return bundle.simulate(
        **{"strips": 3, "photos_per_strip": 8, "points_per_photo": 60, "control_spacing": 3} | settings
    )


def refusal(block):
    """`check` and `adjust` give the same reason."""
    with pytest.raises(AdjustmentError) as error:
        bundle.adjust(block)
    assert bundle.check(block).fault == str(error.value)
    return error.value


def nearest(truth, *places):
    """The points nearest to places given as shares of the block's extent."""
    low, high = truth.position.min(axis=0)[:2], truth.position.max(axis=0)[:2]
    return np.array(
        [
            np.linalg.norm(truth.points[:, :2] - low - place * (high - low), axis=1).argmin()
            for place in np.array(places)
        ]
    )


def test_large_coordinates_give_the_same_result(tmp_path):
    block, offset = simulated(navigation="positions")[0], np.array([500000, 5500000, 0])
    far = block
    for table in ("photos", "control", "navigation"):
        far = changed(far, table, position=getattr(block, table).position + offset)
    bundle.write(far, tmp_path / "far")
    here, there = bundle.adjust(block), bundle.adjust(bundle.read(tmp_path / "far"))
    assert there.photos.array(*"XYZ") - offset == approx(here.photos.array(*"XYZ"), abs=1e-6)
    order = Names(there.points["point"]).find(here.points["point"])
    assert there.points.array(*"XYZ")[order] - offset == approx(here.points.array(*"XYZ"), abs=1e-6)


@pytest.mark.parametrize("sigma", [0.02, 0])
def test_two_control_points(sigma):
    block, truth = simulated()
    a, b = points = nearest(truth, (0, 0), (1, 1))
    message = str(refusal(with_control(block, truth, points, sigma)))
    assert f"rotation about the line from {block.points.names[a]} to {block.points.names[b]}" in message


def test_control_on_a_line():
    block, truth = simulated(control="none")
    ends = truth.points[nearest(truth, (0.05, 0.45), (0.95, 0.55))]
    line = ends[0] + np.linspace(0, 1, 4)[:, None] * (ends[1] - ends[0])
    for name, place in zip("ABCD", line, strict=True):
        block = with_point(block, truth, name, place, np.argsort(np.linalg.norm(truth.position - place, axis=1))[:2])
    truth = replace(
        truth, points=np.vstack([truth.points, line + np.random.default_rng(0).normal(0, 0.02, line.shape)])
    )
    assert "rotation about the line from A to D" in str(
        refusal(with_control(block, truth, np.arange(-4, 0) + len(block.points)))
    )


def test_only_heights():
    block, truth = simulated()
    message = str(refusal(with_control(block, truth, nearest(truth, (0, 0), (1, 1), (0, 1), (1, 0)), axes="Z")))
    assert "a shift in X and Y" in message and "rotation about the vertical" in message


def test_points_with_no_base_or_behind_a_camera():
    block, truth = simulated()
    odd = with_point(block, truth, "far", truth.position[3] - (0, 0, 1e7), [3, 4])
    odd = with_point(
        odd, truth, "above", truth.position[3:5].mean(axis=0) + np.array([0, 0, 900]), [3, 4], mirrored=True
    )
    clean, result = bundle.adjust(block), bundle.adjust(odd)
    assert said(result, "far", "undetermined") and said(result, "above", "behind a camera")
    assert said(bundle.check(odd), "above", "behind a camera")
    assert result.points["sigma_Z"][:-1] == approx(clean.points["sigma_Z"], rel=0.05)
    assert set(result.set_aside["name"]) - set(clean.set_aside["name"]) == {"above"}


def test_what_cannot_be_used_is_set_aside_and_named():
    block, truth = simulated()
    photo, point = block.observations.photo, block.observations.point
    control, tie = block.points.names.find(block.control.names)[5], point[photo == 12][20]
    keep = (photo != 0) & ((photo != 7) | (np.cumsum(photo == 7) <= 2))
    for single in (control, tie):
        keep[np.flatnonzero(point == single)[:-1]] = False
    block = changed(
        keep_rows(block, "observations", keep), "control", names=Names([*block.control.names.tolist()[:-1], "lost"])
    )
    result, names = bundle.adjust(block, blunders="report"), block.photos.names
    assert said(result, "2 photos", names[0], names[7]) and said(result, "1 control point", "lost")
    assert ("point", block.points.names[tie], "fewer than two rays") in [
        tuple(row.values()) for row in result.set_aside.rows()
    ]
    assert result.points["rays"][result.points["point"] == block.points.names[control]].tolist() == [1]
    assert len(result.photos) == len(truth.position) - 2


@pytest.mark.parametrize("joined", [0, 1, 2])
@pytest.mark.parametrize("solver", ["householder", "cholesky"])
def test_a_subblock_that_hangs_on_a_point_or_two(joined, solver):
    block, truth = simulated(strips=4)
    upper, point = truth.strip[block.observations.photo] >= 2, block.observations.point
    both = np.intersect1d(point[upper], point[~upper])
    block = keep_rows(block, "observations", ~(upper & np.isin(point, both[joined:])))
    block = keep_rows(block, "control", ~np.isin(block.points.names.find(block.control.names), point[upper]))
    result, loose = bundle.adjust(block, solver=solver), block.photos.names.take(truth.strip >= 2)
    assert set(result.set_aside["name"][result.set_aside["kind"] == "photo"]) == set(loose)
    assert said(result, "16 photos were set aside", loose[0]) and result.verdict == "doubtful"
    assert worst_error(result, block, truth) < 4.5
    with pytest.raises(AdjustmentError) as error:  # one more photo, and they are more than half
        bundle.adjust(keep_rows(block, "observations", block.observations.photo != 0), solver=solver)
    assert set(error.value.unknowns) == set(loose)


def test_a_point_in_every_photo_costs_little():
    block, truth = simulated(strips=15, photos_per_strip=30)
    hub = with_point(block, truth, "hub", truth.position.mean(axis=0) - (0, 0, 1e5), range(len(block.photos)))
    without, found = (bundle.adjust(one, blunders="report") for one in (block, hub))
    assert found.points["rays"].max() == len(block.photos) and found.factorizations == without.factorizations
    assert all(found.summary[key] < 1.5 * without.summary[key] for key in ("factor_flops", "factor_nonzeros"))


@pytest.mark.parametrize("start", ["photos", "none"])
def test_easting_and_northing_swapped(start):
    block, _ = simulated(start=start)
    assert "easting and northing" in str(
        refusal(changed(block, "control", position=block.control.position[:, [1, 0, 2]]))
    )


@pytest.mark.parametrize("start", ["photos", "none"])
def test_column_and_row_swapped_for_the_control_points(start):
    block, _ = simulated(start=start)
    own = np.isin(block.observations.point, block.points.names.find(block.control.names))
    xy = np.where(own[:, None], block.observations.xy[:, ::-1], block.observations.xy)
    assert "(column and row) are swapped" in str(refusal(changed(block, "observations", xy=xy)))


@pytest.mark.parametrize("settings", [{}, {"start": "none"}, {"control": "none", "navigation": "opk"}])
def test_image_y_flipped(settings):
    block, _ = simulated(**settings)
    message = str(refusal(changed(block, "observations", xy=(0, 12000) + (1, -1) * block.observations.xy)))
    assert "image y is flipped" in message or "y axis is flipped" in message


@pytest.mark.parametrize(("factors", "what"), [((1, 1, 1), "coordinates"), ((0, 0, 1), "heights")])
@pytest.mark.parametrize(
    "settings", [{"navigation": "opk", "ground_height": 300}, {"navigation": "positions", "start": "none"}]
)
def test_control_in_feet(factors, what, settings):
    block, _ = simulated(**settings)
    message = str(refusal(changed(block, "control", position=block.control.position / 0.3048 ** np.array(factors))))
    assert f"its {what} are too large by the factor 3.2808" in message


@pytest.mark.parametrize("height", [20, 1.5])
def test_navigation_heights_offset(height):
    block, truth = simulated(navigation="positions")
    block = changed(block, "navigation", position=block.navigation.position + np.array([0, 0, height]))
    result = bundle.adjust(block)
    for named in (result, bundle.check(block)):
        assert said(named, "offset", "in Z", "--shift block")
    assert len(result.blunders) == 0 and photo_error(result, truth) < 0.1
    assert said(named := bundle.adjust(block, mend="none"), "offset", "in Z", 'shift = "block"')
    assert (named.verdict, named.mends, len(named.blunders)) == ("failed", [], 0)
    shifted = bundle.adjust(changed(block, "navigation", shift="block"))
    assert shifted.navigation_parameters["value"][2] == approx(height, abs=0.1) and photo_error(shifted, truth) < 0.1


def eight_control_points(seed):
    block, truth = simulated(seed=seed, points_per_photo=150)
    places = [(x, y) for x in (0.02, 0.5, 0.98) for y in (0, 0.5, 1) if (x, y) != (0.5, 0.5)]
    block = with_control(block, truth, nearest(truth, *places))
    return changed(block, "control", position=np.random.default_rng(seed).normal(block.control.position, 0.02)), truth


@pytest.mark.parametrize(("seed", "row", "axis"), [(0, 3, 0), (1, 1, 2), (2, 4, 1), (3, 0, 0)])
def test_one_control_point_a_metre_off(seed, row, axis):
    block, truth = eight_control_points(seed)
    position, name = block.control.position.copy(), block.control.names[row]
    position[row, axis] += 1
    result = bundle.adjust(changed(block, "control", position=position))
    assert {point for point, _ in removed(result, "control")} == {name}
    assert said(result, "removed", name)
    assert photo_error(result, truth) < 1.6 * photo_error(bundle.adjust(block), truth)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("start", [True, False])
def test_two_control_points_with_their_names_exchanged(seed, start):
    block, truth = eight_control_points(seed)
    if not start:
        block = changed(block, "photos", position=np.nan * truth.position, rotation=np.nan * truth.rotation)
    result = bundle.adjust(changed(block, "control", position=block.control.position[[0, 6, 2, 3, 4, 5, 1, 7]]))
    names = set(block.control.names.take([1, 6]))
    assert not removed(result, "control") and said(result, "each other's names", *names)
    assert result.photos["Z"] == approx(bundle.adjust(block).photos["Z"], abs=1e-3)


def test_a_flat_block_cannot_tell_the_focal_length_from_the_height():
    block, _ = simulated(relief=0, jitter=0.3, control="corners", estimate="f,k1")
    assert said(bundle.adjust(block), "correlated", "f with photo Z")


@pytest.mark.parametrize("seed", [0, 5])
def test_a_focal_length_that_nothing_holds_does_not_drift_to_zero(seed):
    settings = {"strips": 4, "points_per_photo": 100, "relief": 0, "jitter": 0, "control": "corners", "seed": seed}
    result = bundle.adjust(simulated(**settings, estimate="f,x0,y0,k1,k2,p1,p2")[0])
    assert result.converged and result.cameras["value"][0] == approx(80, rel=0.1)
    assert noted(result, "focal length", "correlated", "prior") and result.mends == []


@pytest.mark.parametrize("fault", ["one strip", "a quarter turn"])
def test_wrong_start_angles_are_repaired(fault):
    block, truth = simulated()
    rotation = block.photos.rotation.copy()
    if fault == "one strip":
        rotation[truth.strip == 1] = rotation[truth.strip == 1] @ from_opk([0, 0, np.pi])
    else:
        rotation = rotation @ from_opk([0, 0, np.pi / 2])
    result = bundle.adjust(changed(block, "photos", rotation=rotation))
    assert said(result, "start angles") and result.sigma0 == approx(bundle.adjust(block).sigma0, rel=1e-6)


@pytest.mark.parametrize("turn", [(0, np.pi / 2, 0), (0, -np.pi / 2, 0), (0, 0, 0)])
def test_gimbal_lock_and_kappa_across_180_degrees(turn):
    block, truth = simulated(jitter=0, navigation="opk")
    world = from_vector(np.array(turn, float))
    for table in ("photos", "control", "navigation"):
        block = changed(block, table, position=getattr(block, table).position @ world.T)
    block = changed(block, "navigation", attitude=to_opk(world @ from_opk(block.navigation.attitude)))
    block = changed(block, "photos", rotation=world @ truth.rotation @ from_opk(np.radians([0, 0, 0.01])))
    result = bundle.adjust(block, blunders="report")
    assert result.converged and result.iterations < 10 and result.sigma0 == approx(1, abs=0.07)
    assert np.abs(result.block.photos.rotation - world @ truth.rotation).max() < 5e-4


def test_a_wrong_check_point_changes_nothing():
    block, _ = simulated(check_points=4)
    row, position = np.flatnonzero(block.control.check)[0], block.control.position.copy()
    position[row, 0] += 10
    before, after = bundle.adjust(block), bundle.adjust(changed(block, "control", position=position))
    assert after.photos.arrow.equals(before.photos.arrow) and after.sigma0 == before.sigma0
    assert said(after, "Check points", block.control.names[row]) and not said(before, "Check points")


def test_clustered_control_is_a_weak_datum():
    block, truth = simulated(points_per_photo=200)
    result = bundle.adjust(with_control(block, truth, nearest(truth, (0.1, 0.1), (0.16, 0.1), (0.1, 0.16))))
    assert result.converged and result.sigma0 == approx(1, abs=0.05) and said(result, "datum", "weak")
    assert bundle.adjust(block).warnings == []


def test_a_measurement_outside_the_frame_is_used():
    block, truth = simulated()
    camera = next(iter(truth.cameras.values()))
    place = truth.position[3] + 1000 * truth.rotation[3] @ camera.directions(np.array([[8006.0, 6000.0]]))[0]
    result = bundle.adjust(with_point(block, truth, "edge", place, [3, 4]))
    assert said(result, "outside", "by 6", "edge") and (result.residuals["point"] == "edge").sum() == 2


def test_a_block_across_100_km_of_a_map_projection():
    settings = {
        "strips": 8,
        "photos_per_strip": 32,
        "flying_height": 14000,
        "relief": 800,
        "points_per_photo": 40,
        "crs": "EPSG:32632",
    }
    block, truth = bundle.simulate(
        **settings, longitude=11, latitude=48, navigation="rph", refraction=True, control_crs="EPSG:4979"
    )
    result = bundle.adjust(block, blunders="report")
    assert np.ptp(truth.position, axis=0)[0] > 100e3 and result.sigma0 == approx(1, abs=0.03)
    errors = (result.points.array(*"XYZ") - truth.points) / result.points.array("sigma_X", "sigma_Y", "sigma_Z")
    assert np.sqrt(np.mean(errors**2, axis=0)) == approx(1, abs=0.15)
    angles = (result.photos.array("omega", "phi", "kappa") - np.degrees(to_opk(truth.rotation)) + 180) % 360 - 180
    assert np.sqrt(np.mean((angles / result.photos.array("sigma_omega", "sigma_phi", "sigma_kappa")) ** 2)) == approx(
        1, abs=0.2
    )
    as_flat = replace(
        block,
        crs=None,
        control=replace(with_control(block, truth, block.points.names.find(block.control.names)).control),
    )
    assert bundle.adjust(as_flat, blunders="report").sigma0 > 3


@pytest.mark.parametrize(
    "settings", [{"estimate_lever_arm": True}, {"shift": "block"}, {"shift": "strip", "drift": "strip"}]
)
def test_planted_navigation_effects_are_recovered(settings):
    block, truth = simulated(
        navigation="rph", lever_arm=1.2, boresight=0.4, estimate_boresight=True, cross_strips=1, **settings
    )
    rows = bundle.adjust(block).navigation_parameters.rows()
    assert len(rows) == (27 if "drift" in settings else 6)
    for row in rows:
        true = np.atleast_2d(getattr(truth, row["parameter"]))[int(row["strip"] or 1) - 1]
        axis = ["X", "Y", "Z", "omega", "phi", "kappa"].index(row["component"])
        assert row["value"] == approx(np.degrees(true[axis - 3]) if axis > 2 else true[axis], abs=3 * row["sigma"])


def test_level_distances_that_tilt_a_free_network_are_named():
    block, truth = bundle.simulate(seed=1, distances=4, control="none")
    start, end = (truth.points[block.points.names.find(own)] for own in (block.distances.start, block.distances.end))
    level = changed(block, "distances", kind=Names(["horizontal"] * 4), value=np.hypot(*(end - start)[:, :2].T))
    sloping, levelled = bundle.adjust(block), bundle.adjust(level)
    assert np.median(levelled.points["sigma_Z"]) > 10 * np.median(sloping.points["sigma_Z"])
    assert said(levelled, "level this free network") and sloping.warnings == []
