"""The exports for a mapping firm. Each is read here by code that knows only the format, and takes the map as flat."""

import csv
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import bundle
from blocks.block import Navigation
from tests.blocks.formats.making import residuals, small_block, surveyed_block
from tests.blocks.formats.site import ORIGIN, UTM, degrees_of, noted
from tests.blocks.formats.test_metashape import LENS
from tests.bundle.model.test_film import scanned
from tests.bundle.model.test_site_and_heights import geoid_height, write_gtx

FLIGHT = {"flying_height": 2500.0, "crs": UTM, "longitude": 11.5, "latitude": 48.0, "ground_height": 500.0}
FLIGHT |= {"strips": 2, "photos_per_strip": 4, "points_per_photo": 60, "refraction": True}
GROUND_PIXEL = 0.006 * 2500 / 80


@cache
def adjusted(kind):
    """The measurements are free of noise, so that any way of intersecting them gives the adjusted points."""
    lens = {"estimate": "f,x0,y0,k1,k2,p1,p2"} if kind == "distorted" else {}
    block = bundle.simulate(**FLIGHT, **lens, noise=0, control_sigma=0)[0]
    return bundle.adjust(scanned(block, strain=2e-4)[0] if kind == "film" else block, blunders="report").block


def measured(block):
    rows = block.observations
    return zip(block.photos.names.take(rows.photo), block.points.names.take(rows.point), rows.xy, strict=True)


def turn(degrees):
    return Rotation.from_euler("XYZ", degrees, degrees=True).as_matrix()


def from_esri(folder, block):
    cameras, frames = (
        {row[key]: row for row in csv.DictReader((folder / name).read_text().splitlines())}
        for name, key in (("cameras.csv", "CameraID"), ("frames.csv", "Raster"))
    )
    for photo, point, (column, row) in measured(block):
        fields = cameras[frames[photo]["CameraID"]] | frames[photo]
        own = {key: float(value) for key, value in fields.items() if re.fullmatch(r"[-\d.e+]+", value)}
        if "A0" in own:
            x, y = (own[f"{axis}0"] + own[f"{axis}1"] * column + own[f"{axis}2"] * row for axis in "AB")
        else:
            x, y = (column - own["NColumns"] / 2) * own["PixelSize"], (own["NRows"] / 2 - row) * own["PixelSize"]
        ray = turn([own["Omega"], own["Phi"], own["Kappa"]]) @ (
            x - own["PrincipalX"],
            y - own["PrincipalY"],
            -own["FocalLength"],
        )
        centre = np.array([own[f"Perspective{axis}"] for axis in "XYZ"])
        assert (fields["ApplyECC"], fields["SRS"]) == ("True", "32632")
        reach = (own["AverageZ"] - centre[2]) / ray[2] * np.hypot(*ray[:2])
        yield point, centre + np.array([0, 0, reach**2 / (2 * own["EarthRadius"])]), ray


def from_inpho(path, block):
    def values(section, key):
        return re.search(rf"\${key} :([^$]*)", section)[1].split()

    sections = re.split(r"(?m)^\$END\n", path.read_text())
    cameras = {values(one, "TYPE")[0]: one for one in sections if one.startswith("$CAMERA")}
    photos = {values(one, "PHOTO_FILE")[0]: one for one in sections if one.startswith("$PHOTO")}
    for photo, point, xy in measured(block):
        camera, numbers = (
            cameras[values(photos[photo], "CAMERA_ID")[0]],
            np.array(values(photos[photo], "EXT_ORI")[2:], float),
        )
        to_pixels = np.array(values(camera, "CCD_INTERIOR_ORIENTATION"), float).reshape(2, 3)
        x, y = np.linalg.solve(to_pixels[:, :2], xy - 0.5 - to_pixels[:, 2])
        radial, (p1, p2, _, _) = (np.array(values(camera, key), float) for key in ("RADIAL_COEFFS", "DECENTRE_COEFFS"))
        share = np.polyval(radial[::-1], square := x * x + y * y)
        dx, dy = (
            x * share + p1 * (square + 2 * x * x) + 2 * p2 * x * y,
            y * share + p2 * (square + 2 * y * y) + 2 * p1 * x * y,
        )
        yield point, numbers[1:4], numbers[4:].reshape(3, 3).T @ (x - dx, y - dy, -numbers[0])


def from_pat_b(folder, block):
    lines, poses = (folder / "block.ori").read_text().splitlines(), {}
    for first, second, third in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
        numbers = np.array(re.findall(".{16}", first[32:] + second + third), float)
        poses[first[:16].strip()] = numbers[:3], numbers[3:].reshape(3, 3)
    for group in (folder / "block.im").read_text().split(" -99\n")[:-1]:
        (photo, f, _), *rows = (line.split() for line in group.strip().splitlines())
        for point, x, y, _ in rows:
            yield point, poses[photo][0], poses[photo][1] @ (float(x), float(y), -float(f))


def opened_by_pyopf(folder):
    io, resolve = (pytest.importorskip(f"pyopf.{name}") for name in ("io", "resolve"))
    return resolve.resolve(io.load(str(folder / "project.opf")))


def from_opf(folder, block):
    import cv2

    project = opened_by_pyopf(folder)
    calibrated, shift = project.calibration.calibrated_cameras, project.scene_reference_frame.base_to_canonical.shift
    shots = {
        own.uri.rpartition("/")[2]: next(one for one in calibrated.cameras if one.id == own.id)
        for own in project.camera_list.cameras
    }
    lens = calibrated.sensors[0].internals
    (cx, cy), (k1, k2, k3), f = lens.principal_point_px, lens.radial_distortion, lens.focal_length_px
    matrix, terms = np.array([[f, 0, cx], [0, f, cy], [0, 0, 1]]), np.array([k1, k2, *lens.tangential_distortion, k3])
    for photo, point, xy in measured(block):
        x, y = cv2.undistortPoints(xy[None, None], matrix, terms)[0, 0]
        yield point, shots[photo].position - shift, turn(shots[photo].orientation_deg) @ (x, -y, -1)


READERS = {"esri": from_esri, "inpho": from_inpho, "pat-b": from_pat_b, "opf": from_opf}


def misses(rays, block):
    """Of each point, in ground pixels."""
    sums = np.zeros((len(block.points), 3, 4))
    for name, centre, ray in rays:
        across, point = np.eye(3) - np.outer(ray, ray) / (ray @ ray), block.points.names.find([name])[0]
        sums[point] += across @ np.column_stack([np.eye(3), centre - block.points.position[point]])
    return np.linalg.solve(sums[:, :, :3], sums[:, :, 3:])[:, :, 0] / GROUND_PIXEL


@pytest.mark.parametrize(
    ("format", "kind"),
    [
        (name, kind)
        for name in READERS
        for kind in ("digital", "distorted", "film")
        if (name, kind) not in (("esri", "distorted"), ("opf", "film"))
    ],
)
def test_a_plotter_finds_our_points_within_a_tenth_of_a_pixel(tmp_path, format, kind):
    block = adjusted(kind)
    said = " ".join(bundle.write(block, tmp_path / "out", format))
    worst = np.linalg.norm(misses(READERS[format](tmp_path / "out", block), block), axis=1).max()
    assert worst < 0.1
    assert all(
        words in said.lower() for words in ("the map's scale", "the earth's curvature", "refraction", "of ours in plan")
    )


def test_an_export_says_how_far_a_lost_distortion_moves_the_ground(tmp_path):
    block = adjusted("distorted")
    said = " ".join(bundle.write(block, tmp_path, "esri"))
    moved = misses(from_esri(tmp_path, block), block) * GROUND_PIXEL
    stated = re.search(r"without k1, k2, p1, p2\..* within (\S+) of ours in plan, and (\S+) in height", said)
    expected = np.quantile([np.hypot(*moved.T[:2]), np.abs(moved[:, 2])], 0.95, axis=1)
    assert list(map(float, stated.groups())) == approx(expected, rel=0.05) and expected[1] > GROUND_PIXEL


@pytest.mark.parametrize("format", ["inpho", "pat-b", "opf"])
def test_an_export_adjusts_to_the_same_ground(tmp_path, format):
    block = adjusted("distorted")
    bundle.write(block, tmp_path / "out", format)
    result = bundle.adjust(
        bundle.read(tmp_path / "out", sigma_control=0.001, estimate="f,k1,k2,p1,p2" if format == "inpho" else None),
        blunders="report",
    )
    found = result.points.array(*"XYZ")
    nearest = np.linalg.norm(found[:, None] - block.points.position, axis=2).min(axis=1)
    assert len(found) == len(block.points) and nearest.max() < GROUND_PIXEL / 4


def test_pat_b_in_millimetres_and_with_the_rotations_the_other_way(tmp_path):
    block = small_block()
    bundle.write(block, tmp_path, "pat-b")
    lines = (tmp_path / "block.ori").read_text().splitlines()
    for at, matrix in enumerate(block.photos.rotation):
        lines[3 * at + 1 : 3 * at + 3] = (" ".join(map(str, part)) for part in np.split(matrix.T.ravel(), [5]))
    (tmp_path / "block.ori").write_text("\n".join(lines))
    in_microns = bundle.read(tmp_path)
    (tmp_path / "block.im").write_text(
        re.sub(r"-?\d+\.\d+", lambda found: str(float(found[0]) / 1000), (tmp_path / "block.im").read_text())
    )
    again = bundle.read(tmp_path / "block.im")
    assert again.photos.rotation == approx(block.photos.rotation) and again.observations.xy == approx(
        in_microns.observations.xy
    )


def test_inpho_with_calibration_sets_a_turned_sensor_and_tie_points_beside_it(tmp_path):
    block = small_block(noise=0)
    turned = replace(
        block, observations=replace(block.observations, xy=block.observations.xy[:, ::-1] * (-1, 1) + (1499.5, -0.5))
    )
    lines = ["$PROJECT 15.0.0", "$END", "$CAMERA_DEFINITION", "  $ID : my\\ camera", "  $ACTIVE_CALIBRATION : 2"]
    for number, f in ((2, 20), (1, 25)):
        lines += [
            "  $CALIBRATION_SET :",
            f"    $ID : {number}",
            f"    $FOCAL_LENGTH : {f}",
            "    $CCD_INTERIOR_ORIENTATION :",
        ]
        lines += ["0 100 749.5", "100 0 999.5", "    $PRINCIPAL_POINT_PPA : 0.05 -0.03", "  $END"]
    for at, name in enumerate(block.photos.names):
        lines += [
            "$END",
            "$PHOTO",
            f"  $PHOTO_NUM : {at}",
            f"  $PHOTO_FILE : D:\\job\\{name}",
            "  $CAMERA_ID : my\\ camera",
        ]
        rows = (f"  {point} {x} {y} 0.0 3 {{ * }}" for photo, point, (x, y) in measured(turned) if photo == name)
        (tmp_path / f"{at}.xpf").write_text("\n".join(["$XPF", "  $PHOTO_POINTS :", *rows, "  $END_POINTS", "$END"]))
    control = (f"  {name} {x} {y} {z} 3" for name, (x, y, z) in zip("ABCDE", block.control.position, strict=True))
    lines += [
        "$END",
        "$NAVIGATION",
        "  $PHOTO_NUM : 2",
        "  $GPS : {} {} {}".format(*block.photos.position[2]),
        "$ENDNAV",
    ]
    (tmp_path / "job.prj").write_text("\n".join([*lines, "$CONTROL_POINTS", *control, "$END_POINTS"]))
    read = bundle.read(tmp_path)
    assert read.photos.names == block.photos.names and read.navigation.photo.tolist() == [2]
    assert bundle.adjust(read, blunders="report").photos.array(*"XYZ") == approx(block.photos.position, abs=1e-3)


@pytest.mark.parametrize("crs", [None, "EPSG:31468"])  # the second has north first
def test_pyopf_opens_our_project_and_we_open_its(tmp_path, crs):
    block = small_block(LENS, crs, (4_460_000, *ORIGIN[1:]), noise=0)
    block = replace(block, distances=surveyed_block().distances.take([0]))
    bundle.write(block, tmp_path / "ours", "opf")
    project = opened_by_pyopf(tmp_path / "ours")
    point = project.input_control_points.gcps[4]
    assert point.is_checkpoint and point.geolocation.coordinates[[1, 0, 2] if crs else [0, 1, 2]] == approx(
        block.control.position[4]
    )
    assert point.marks[0].position_px + 0.5 == approx(block.observations.xy[4 * 6])
    assert len(project.calibration.tracks.nodes[0]) == len(block.points) - 5
    (tmp_path / "theirs").mkdir()
    pytest.importorskip("pyopf.io").save(
        project, str(tmp_path / "theirs" / "project.opf"), write_point_cloud_buffers=True
    )
    again = bundle.read(tmp_path / "theirs")
    assert again.photos.names == block.photos.names and again.control.position == approx(block.control.position)
    assert (len(again.observations), len(again.distances)) == (len(block.observations), 1)
    result = bundle.adjust(replace(again, distances=again.distances.take([])), estimate="none", blunders="report")
    assert result.photos.array(*"XYZ") == approx(block.photos.position, abs=0.01)


@pytest.mark.parametrize("format", ["pat-b", "inpho"])
def test_a_camera_in_millimetres_keeps_its_focal_length(tmp_path, format):
    bundle.write(small_block(bundle.Camera("brown", {"f": 153.0}), points=6), tmp_path / "out", format)
    (camera,) = bundle.read(tmp_path / "out").cameras.values()
    assert camera.value("f") == approx(153.0)


def test_the_assumed_sigmas_of_pat_b_are_metres_under_a_system_in_feet(tmp_path):
    bundle.write(small_block(origin=(1e6, 2e5, 100), points=6), tmp_path, "pat-b")
    assert bundle.read(tmp_path, crs="EPSG:2263", sigma_control=0.3048).control.sigma == approx(1, rel=1e-5)


def test_a_photo_without_an_orientation_costs_the_others_none_of_their_data(tmp_path):
    block, none = small_block(LENS, points=6), np.full((5, 3), np.nan)
    antennas, position, rotation = block.photos.position[1:] + 0.1, block.photos.position.copy(), block.photos.rotation
    position[0] = rotation[0] = np.nan
    flown = Navigation(np.arange(1, 6, dtype=np.int32), antennas, np.full((5, 3), 0.1), none, none)
    photos = replace(block.photos, position=position, rotation=rotation, time=np.arange(6.0))
    bundle.write(replace(block, photos=photos, navigation=flown), tmp_path, "opf")
    again = bundle.read(tmp_path)
    assert again.photos.time.tolist() == [1, 2, 3, 4, 5] and again.navigation.position == approx(antennas)


def test_the_rays_of_a_block_on_a_geoid_meet_in_a_level_frame(tmp_path):
    """The geoid of this test slopes by 0.4 mm in a metre, which is a tenth of a pixel here."""
    ellipsoidal = small_block(LENS, UTM, (520_000.0, 5_560_000.0, 100.0), noise=0, points=6)

    def levelled(table):
        heights = geoid_height(*degrees_of(table.position).T[:2])
        return replace(table, position=table.position - heights[:, None] * (0, 0, 1))

    tables = {name: levelled(getattr(ellipsoidal, name)) for name in ("photos", "points", "control")}
    block = replace(ellipsoidal, geoid=str(write_gtx(tmp_path / "geoid.gtx")), **tables)
    bundle.write(block, tmp_path / "model", "colmap")
    again = bundle.read(tmp_path / "model")
    assert again.geoid == block.geoid and again.photos.position == approx(block.photos.position, abs=1e-6)
    (tmp_path / "geoid.gtx").unlink()
    assert noted(bundle.read(tmp_path / "model"), "name it with --geoid")
    (tmp_path / "model" / "aerobundle.json").unlink()
    assert np.abs(residuals(bundle.read(tmp_path / "model"))).max() < 0.002
