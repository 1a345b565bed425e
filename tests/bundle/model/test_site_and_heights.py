"""Site grids, geoids, and navigation settings for blocks that lack what they used to need."""

import json
import struct
from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer
from pytest import approx

import bundle
from blocks import rotations
from blocks.names import Names
from bundle.results.restoring import restore
from tests.commands import rows_of, run

UTM = "EPSG:32632"
RTK = {"strips": 3, "photos_per_strip": 6, "points_per_photo": 60, "flying_height": 300.0, "control": "corners"}
RTK |= {"navigation": "positions", "navigation_sigma": 0.02, "control_sigma": 0.01, "check_points": 4}


def on_a_site(block, truth, degrees=31.0, scale=1.0004, unit=1.0):
    """The block with its control on a site grid, and the function that takes the true coordinates there."""
    middle, turn = truth.position.mean(axis=0) * (1, 1, 0), rotations.from_vector(np.radians([0, 0, -degrees]))

    def to_site(xyz):
        local = (xyz - middle) @ turn.T * (scale, scale, 1)
        return (local + (5000, 2000, -43) + local @ np.outer((4e-5, -7e-5, 0), (0, 0, 1))) / unit

    control = replace(block.control, position=to_site(block.control.position), sigma=block.control.sigma / unit)
    return replace(block, control=control), to_site


def errors_in_sigmas(result, block, truth, to_site):
    points = to_site(truth.points)[block.points.names.find(result.points["point"])]
    return [
        (table.array(*"XYZ") - true) / table.array("sigma_X", "sigma_Y", "sigma_Z")
        for table, true in ((result.points, points), (result.photos, to_site(truth.position)))
    ]


def test_rtk_and_four_points_on_a_site_grid_are_right_within_their_sigmas():
    errors = []
    for seed in range(8):
        block, truth = bundle.simulate(
            **RTK | {"navigation": ("positions", "rph", "opk")[seed % 3]}, crs=UTM, seed=seed
        )
        block, to_site = on_a_site(block, truth, 47.0 * seed, unit=0.3048 if seed == 3 else 1.0)
        result = bundle.adjust(block, site_calibration=True)
        assert (result.verdict, result.mends, len(block.control.check) - 4) == ("sound", [], 4)
        assert np.abs(result.navigation.array("dX", "dY", "dZ")).max() < 0.3
        errors.append(errors_in_sigmas(result, block, truth, to_site))
        turn = result.summary["site_calibration"]["turn"]  # on the central meridian, grid north is true north
        assert abs((turn["value"] - 47.0 * seed + 180) % 360 - 180) < 4 * turn["sigma"] < 0.03
    for of_a_table in zip(*errors, strict=True):
        assert np.sqrt(np.mean(np.vstack(of_a_table) ** 2, axis=0)) == approx([0.9] * 3, abs=0.3)


@pytest.mark.parametrize(("of_the_block", "of_the_positions"), [(None, "EPSG:4326"), (UTM, None)])
def test_it_is_the_default_beside_positions_on_the_earth(tmp_path, of_the_block, of_the_positions):
    block, truth = bundle.simulate(**RTK, crs=UTM, navigation_crs=of_the_positions)
    block, to_site = on_a_site(block, truth)
    bundle.write(replace(block, crs=of_the_block), tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out") == 0
    assert len(rows_of(tmp_path / "out" / "navigation.csv")) == len(block.photos)
    adjusted = restore(bundle.read(tmp_path / "block"), tmp_path / "out")[0]
    assert adjusted.photos.position == approx(to_site(truth.position), abs=0.15)
    on_the_map = Transformer.from_crs(adjusted.crs, UTM, always_xy=True).transform(*adjusted.photos.position.T[:2])
    assert np.transpose(on_the_map) == approx(truth.position[:, :2], abs=0.3)
    again = bundle.adjust(adjusted)
    assert again.photos.array(*"XYZ") == approx(adjusted.photos.position, abs=0.01)


@pytest.mark.parametrize("far", [0.0, 500_000.0])
def test_it_is_the_mend_for_positions_in_another_frame(far):
    block, truth = bundle.simulate(**RTK | {"control": "grid", "control_spacing": 3})
    block, to_site = on_a_site(block, truth, 3.0, 1.0)
    shift = (5000 + far, 2000, -43)
    result = bundle.adjust(
        replace(block, navigation=replace(block.navigation, position=block.navigation.position + shift))
    )
    assert [mend["options"] for mend in result.mends] == ["--site-calibration"] and result.verdict == "sound"
    assert np.sqrt(np.mean(errors_in_sigmas(result, block, truth, to_site)[0] ** 2)) < 1.3


def test_a_heading_that_is_off_does_not_turn_the_site():
    block, truth = bundle.simulate(**RTK | {"navigation": "opk"})
    askew = replace(block.navigation, attitude=block.navigation.attitude + np.radians([0, 0, 1.2]))
    block, to_site = on_a_site(replace(block, navigation=askew), truth)
    result = bundle.adjust(block, site_calibration=True)
    assert [mend["mend"] for mend in result.mends] == ["boresight"] and result.verdict == "sound"
    assert np.abs(errors_in_sigmas(result, block, truth, to_site)[1]).max() < 4
    assert result.photos.array("sigma_X", "sigma_Y", "sigma_Z").max() < 0.2
    assert result.summary["site_calibration"]["turn"]["value"] == approx(31.0, abs=0.01)


def test_control_that_cannot_give_a_site_calibration():
    block, truth = bundle.simulate(**RTK, crs=UTM)
    control = on_a_site(block, truth)[0].control
    for changed, words in (
        (replace(control, check=np.arange(8) > 1), "three with heights"),
        (replace(control, position=control.position[:, [1, 0, 2]]), "mirror image"),
    ):
        with pytest.raises(bundle.AdjustmentError, match=words):
            bundle.adjust(replace(block, control=changed), site_calibration=True)


@pytest.mark.parametrize("said", [("--ellipsoidal", "control"), ()])
def test_the_geoid_closes_the_49_metres_of_ign_68(shared, tmp_path, said):
    grid = shared / "samples" / "ign" / "fr_ign_RAF20.tif"
    options = "--crs", "EPSG:2154", "--geoid", grid, "--no-report", "--blunders", "report", *said
    assert run("adjust", shared / "blocks" / "ign-68", "-o", tmp_path / "out", *options) == 0
    heights = [float(row["dZ"]) for row in rows_of(tmp_path / "out" / "control.csv")]
    assert heights == approx(
        [0, 0], abs=0.8
    )  # IGN's flying heights hold the map's scale, and the folder does not say so
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["geoid"] == grid.name


def geoid_height(longitude, latitude):
    """Steep, so that an adjustment which took it for level would fail."""
    return 47 + 30 * (longitude - 9) - 20 * (latitude - 50)


def write_gtx(path):
    latitude, longitude = np.mgrid[49:51.1:0.5, 8:10.1:0.5]
    path.write_bytes(
        struct.pack(">4d2i", 49, 8, 0.5, 0.5, 5, 5) + geoid_height(longitude, latitude).astype(">f4").tobytes()
    )
    return path


@pytest.mark.parametrize("crs", ["EPSG:4979", "EPSG:4978"])
def test_heights_count_from_a_named_geoid(tmp_path, crs):
    block, _ = bundle.simulate(**RTK | {"navigation": "opk"}, crs=UTM, longitude=9.3, latitude=50.2, navigation_crs=crs)

    def levelled(xyz):
        heights = geoid_height(*Transformer.from_crs(UTM, 4326, always_xy=True).transform(*xyz.T[:2]))
        return xyz - heights[:, None] * (0, 0, 1)

    bundle.write(
        replace(block, control=replace(block.control, position=levelled(block.control.position))), tmp_path / "block"
    )
    given = bundle.read(tmp_path / "block", geoid=write_gtx(tmp_path / "a geoid.gtx"))
    bundle.write(given, tmp_path / "again")
    expected = bundle.adjust(block, blunders="report")
    for read in (given, bundle.read(tmp_path / "again")):
        result = bundle.adjust(read, blunders="report")
        assert result.points.array(*"XYZ") == approx(levelled(expected.points.array(*"XYZ")), abs=2e-3)


@pytest.mark.parametrize("heading", ["Ellipsoidal height", "Z"])
def test_ellipsoidal_control_beside_ellipsoidal_positions_is_taken_to_the_geoid_too(tmp_path, heading):
    settings = RTK | {"navigation": "opk", "longitude": 9.3, "latitude": 50.2}
    block, _ = bundle.simulate(**settings, crs=UTM, navigation_crs="EPSG:4979")
    bundle.write(block, tmp_path / "block")
    table = tmp_path / "block" / "control.csv"
    table.write_text(table.read_text().replace(",Z,", f",{heading},", 1))
    given = bundle.read(tmp_path / "block", geoid=write_gtx(tmp_path / "geoid.gtx"))
    east, north, height = block.control.position.T
    above = height - geoid_height(*Transformer.from_crs(UTM, 4326, always_xy=True).transform(east, north))
    assert given.control.position[:, 2] == approx(above, abs=2e-3)
    assert any("differ by the geoid's height" in note for note in given.notes) == (heading == "Z")


def test_a_result_goes_only_with_the_block_that_it_was_made_from(tmp_path):
    for name, seed in (("block", 1), ("other", 2)):
        bundle.write(bundle.simulate(**RTK, crs=UTM, longitude=9.3, latitude=50.2, seed=seed)[0], tmp_path / name)
    same = {"geoid": write_gtx(tmp_path / "geoid.gtx"), "ellipsoidal": "control,navigation"}
    result = bundle.adjust(bundle.read(tmp_path / "block", **same), blunders="report")
    result.write(tmp_path / "out", report=False)
    restored = restore(bundle.read(tmp_path / "block", **same, navigation="none"), tmp_path / "out")[0]
    assert restored.photos.position == approx(result.photos.array(*"XYZ"))
    for name, options, words in (
        ("other", same, "made from other"),
        ("block", same | {"ellipsoidal": "control"}, "other navigation"),
        ("block", {}, "above the geoid geoid.gtx"),
    ):
        with pytest.raises(bundle.InputError, match=words):
            restore(bundle.read(tmp_path / name, **options), tmp_path / "out")


def test_a_geoid_that_cannot_serve(tmp_path):
    bundle.write(bundle.simulate(**RTK, crs=UTM, longitude=9.3, latitude=60.0)[0], tmp_path / "block")
    bundle.write(bundle.simulate(**RTK)[0], tmp_path / "local")
    (tmp_path / "text.tif").write_text("no grid")
    for folder, options, words in (
        ("block", {"geoid": write_gtx(tmp_path / "g.gtx"), "ellipsoidal": "control"}, "does not cover"),
        ("block", {"geoid": tmp_path / "text.tif"}, "cannot read it as a geoid"),
        ("block", {"geoid": tmp_path / "absent.tif"}, "no such geoid"),
        ("block", {"ellipsoidal": "control"}, "name its grid with --geoid"),
        ("local", {"geoid": tmp_path / "g.gtx"}, "give its system with --crs"),
    ):
        with pytest.raises(bundle.InputError, match=words):
            bundle.read(tmp_path / folder, **options)


def test_refraction_for_any_input(tmp_path):
    block, _ = bundle.simulate(points_per_photo=40, flying_height=5000.0, refraction=True)
    bundle.write(replace(block, refraction=False), tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out", "--refraction", "--no-report") == 0
    heights = [float(row["Z"]) for row in rows_of(tmp_path / "out" / "photos.csv")]
    assert heights == approx(bundle.adjust(block).photos["Z"], abs=1e-3)
    assert heights != approx(bundle.adjust(replace(block, refraction=False)).photos["Z"], abs=0.05)


def test_a_drift_goes_by_the_order_of_photos_that_have_no_times():
    block, _ = bundle.simulate(
        points_per_photo=40, navigation="positions", shift="strip", drift="strip", drift_size=0.05
    )
    timed, untimed = (
        bundle.adjust(replace(block, photos=replace(block.photos, time=time)), blunders="report")
        for time in (block.photos.time, None)
    )
    assert untimed.sum_of_squares == approx(timed.sum_of_squares)
    drifts = timed.navigation_parameters["parameter"] == "drift"
    assert untimed.navigation_parameters["value"][drifts] == approx(
        timed.navigation_parameters["value"][drifts] * np.diff(block.photos.time)[0]
    )


def test_a_mounting_for_each_flight(tmp_path):
    block, truth = bundle.simulate(strips=4, points_per_photo=60, navigation="opk", control_spacing=2)
    second, flown = truth.strip > 1, block.navigation
    arm, angles = np.array([0.4, -0.3, 0.2]), np.radians([0.2, -0.1, 90.0])
    turned = rotations.to_opk(rotations.from_opk(flown.attitude) @ rotations.from_opk(angles).T)
    position, attitude = (
        flown.position + second[:, None] * (truth.rotation @ arm),
        np.where(second[:, None], turned, flown.attitude),
    )
    block = replace(
        block,
        photos=replace(block.photos, flight=Names(np.where(second, "b", "a"))),
        navigation=replace(flown, position=position, attitude=attitude),
    )
    bundle.write(block, tmp_path / "block")
    with (tmp_path / "block" / "block.toml").open("a") as settings:
        settings.write('\n[navigation]\nboresight = "flight"\n')
    table = bundle.adjust(bundle.read(tmp_path / "block", lever_arm="flight")).navigation_parameters
    assert table["strip"].tolist() == [*"aaabbb"] * 2
    true = np.concatenate([np.zeros(3), arm, np.zeros(3), np.degrees(angles)])
    assert np.abs((table["value"] - true) / table["sigma"]).max() < 3.5


def test_a_lever_arm_is_in_the_feet_of_its_block():
    settings = RTK | {"crs": "EPSG:2263", "longitude": -73.9, "latitude": 40.7, "control": "grid", "lever_arm": 1.5}
    block, truth = bundle.simulate(**settings)
    assert np.linalg.norm(block.navigation.lever_arm) == approx(1.5 / 0.3048, rel=1e-3)
    held, estimated = bundle.adjust(block), bundle.adjust(block, lever_arm="estimate").navigation_parameters
    assert held.mends == [] and held.photos.array(*"XYZ") == approx(truth.position, abs=0.25)
    assert np.abs((estimated["value"] - truth.lever_arm) / estimated["sigma"]).max() < 3.5
