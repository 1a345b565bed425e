"""The exports for the next program, each checked by projecting as that program does."""

import json
import sqlite3
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from scipy.spatial.transform import Rotation

import blocks
from blocks import Camera, InputError, rotations
from tests.blocks.formats.making import BROWN, RADIAL, residuals, small_block

SIZE = {"fx": 2000.0, "fy": 2010.0, "cx": 1015.0, "cy": 741.0}
LENS = Camera("full_opencv", SIZE | {"k1": -0.1, "k2": 0.02, "k3": 1e-5, "p1": 1e-3, "p2": -2e-3}, 2000, 1500)
FISHEYE = Camera("fisheye", SIZE | {"k1": -0.1, "k2": 0.02}, 2000, 1500)
CRS_NAME = "EPSG:25832"


def opencv_projection(in_camera, matrix, lens, fisheye=False):
    cv2 = pytest.importorskip("cv2")
    names = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3")
    project = cv2.fisheye.projectPoints if fisheye else cv2.projectPoints
    coefficients = np.array([lens[name] for name in names])
    return project(in_camera[:, None].copy(), np.zeros(3), np.zeros(3), np.array(matrix, float), coefficients)[0][:, 0]


@pytest.mark.parametrize("camera", [LENS, FISHEYE, BROWN])
def test_orthority_projects_the_points_onto_their_measurements(tmp_path, camera):
    """Without the map's scale in the heights they would be up to 0.3 pixel off."""
    orthority = pytest.importorskip("orthority")
    block = small_block(camera, CRS_NAME, noise=0)
    blocks.write(block, tmp_path, "orthority")
    cameras = orthority.FrameCameras(tmp_path / "int_param.yaml", tmp_path / "ext_param.geojson")
    assert cameras.crs.to_epsg() == 25832
    for photo, name in enumerate(block.photos.names):
        pixels = cameras.get(name).world_to_pixel(block.points.position.T).T + 0.5  # it counts from a pixel's centre
        assert_allclose(pixels, block.observations.xy[photo::6], rtol=0, atol=0.05)


def test_orthority_needs_a_map(tmp_path):
    with pytest.raises(InputError, match="needs a projected system"):
        blocks.write(small_block(LENS), tmp_path, "orthority")


@pytest.mark.parametrize("camera", [LENS, FISHEYE])
def test_opensfm(tmp_path, camera):
    block = small_block(camera, "EPSG:32632", noise=0)
    block = replace(block, observations=replace(block.observations, scale=np.full(180, 4.0)))
    blocks.write(block, tmp_path, "opensfm")
    (model,) = json.loads((tmp_path / "reconstruction.json").read_text())
    title, *lines = (tmp_path / "tracks.csv").read_text().splitlines()
    assert (title, len(lines)) == ("OPENSFM_TRACKS_VERSION_v2", 180)
    for name, track, _, x, y, scale, *rest in (line.split("\t") for line in lines[::7]):
        shot = model["shots"][name]
        lens = model["cameras"][shot["camera"]]
        in_camera = Rotation.from_rotvec(shot["rotation"]).apply([model["points"][track]["coordinates"]])
        matrix = [[lens["focal_x"], 0, lens["c_x"]], [0, lens["focal_y"], lens["c_y"]], [0, 0, 1]]
        projected = opencv_projection(in_camera + shot["translation"], matrix, lens, camera is FISHEYE)
        assert_allclose(projected[0], [float(x), float(y)], rtol=0, atol=2e-5)  # the earth's curvature within a photo
        assert (float(scale), len(rest), track.isdigit()) == (0.002, 5, True)
    assert json.loads((tmp_path / "camera_models.json").read_text()) == model["cameras"]
    assert np.abs(residuals(blocks.read(tmp_path, crs="EPSG:32632"))).max() < 1e-3


def intersected(centres, rotation, block):
    """The points where the rays meet, for a program that knows no map."""
    rows, (camera,) = block.observations, block.cameras.values()
    rays = np.einsum("nij,nj->ni", rotation[rows.photo], camera.directions(rows.xy))
    across = np.eye(3) - rays[:, :, None] * rays[:, None] / (rays**2).sum(axis=1)[:, None, None]
    normal, right = np.zeros((len(block.points), 3, 3)), np.zeros((len(block.points), 3, 1))
    np.add.at(normal, rows.point, across)
    np.add.at(right, rows.point, across @ centres[rows.photo, :, None])
    return np.linalg.solve(normal, right)[:, :, 0]


def test_opendronemaps_affine_step_puts_a_wide_block_on_the_map(tmp_path):
    near, far = (small_block(LENS, "EPSG:32632", (x, 5_500_000.0, 100.0), noise=0) for x in (520_000.0, 523_200.0))
    both = [(near.photos.position, far.photos.position), (near.points.position, far.points.position)]
    rows = near.observations
    block = blocks.Block.from_arrays(
        cameras=LENS,
        photo=np.append(rows.photo, rows.photo + 6),
        point=np.append(rows.point, rows.point + 30),
        xy=np.vstack([rows.xy, far.observations.xy]),
        photo_position=np.vstack(both[0]),
        photo_angles=np.tile(np.degrees(rotations.to_opk(near.photos.rotation)), (2, 1)),
        point_position=np.vstack(both[1]),
        crs="EPSG:32632",
    )
    blocks.write(block, tmp_path, "opensfm")
    (model,) = json.loads((tmp_path / "reconstruction.json").read_text())
    origin = json.loads((tmp_path / "reference_lla.json").read_text())
    to_utm = Transformer.from_pipeline(
        f"+proj=pipeline +ellps=WGS84 +step +inv +proj=topocentric +lon_0={origin['longitude']} "
        f"+lat_0={origin['latitude']} +h_0={origin['altitude']} +step +inv +proj=cart +step +proj=utm +zone=32"
    )
    shift = np.array(to_utm.transform(0, 0, 0))
    matrix = np.array(to_utm.transform(*np.eye(3))) - shift[:, None]
    points = np.array([point["coordinates"] for point in model["points"].values()])
    assert_allclose(points @ matrix.T + shift, block.points.position, rtol=0, atol=0.002)
    turns = Rotation.from_rotvec([shot["rotation"] for shot in model["shots"].values()]).inv()
    centres = -turns.apply([shot["translation"] for shot in model["shots"].values()]) @ matrix.T + shift
    rotation = Rotation.from_matrix(matrix).as_matrix() @ turns.as_matrix() @ np.diag([1, -1, -1])
    # What remains is the map's scale in the relief of 25 m.
    assert_allclose(intersected(centres, rotation, block), block.points.position, rtol=0, atol=0.012)


def test_a_cartesian_plotter_finds_the_ground_from_an_opk_table(tmp_path):
    block = small_block(LENS, "EPSG:32632", noise=0)
    blocks.write(block, tmp_path / "photos.opk")
    table = np.loadtxt(tmp_path / "photos.opk", skiprows=1, usecols=range(1, 7))
    rotation = Rotation.from_euler("XYZ", table[:, 3:], degrees=True).as_matrix()
    assert_allclose(intersected(table[:, :3], rotation, block), block.points.position, rtol=0, atol=0.015)
    assert (intersected(block.photos.position, rotation, block) - block.points.position)[:, 2].min() > 0.06


@pytest.mark.parametrize("crs", [None, CRS_NAME])
def test_nerfstudio(tmp_path, crs):
    block = small_block(LENS, crs, noise=0)
    if crs is None:  # with two cameras each frame has its own
        block = replace(block, cameras={"a": LENS, "b": RADIAL})
    blocks.write(block, tmp_path, "nerfstudio")
    content = json.loads((tmp_path / "transforms.json").read_text())
    cloud = (tmp_path / content["ply_file_path"]).read_bytes().partition(b"end_header\n")[2]
    points = np.frombuffer(cloud, [("xyz", "<f4", 3), ("colour", "u1", 3)])["xyz"].astype(float)
    assert (content["camera_model"], content["frames"][0]["file_path"]) == ("OPENCV", "images/IMG_0.JPG")
    for photo, frame in enumerate(content["frames"]):
        own = frame | content
        camera_from_world = np.linalg.inv(frame["transform_matrix"])
        in_opengl = points @ camera_from_world[:3, :3].T + camera_from_world[:3, 3]
        matrix = [[own["fl_x"], 0, own["cx"]], [0, own["fl_y"], own["cy"]], [0, 0, 1]]
        projected = opencv_projection(in_opengl * (1, -1, -1), matrix, own)
        assert_allclose(projected, block.observations.xy[photo::6], rtol=0, atol=1e-3)


def test_a_geopackage_is_in_the_blocks_own_system(tmp_path):
    pyogrio = pytest.importorskip("pyogrio")
    block = small_block(RADIAL, CRS_NAME)
    blunders = {"kind": ["image", "distance"], "photo": ["IMG_1.JPG", ""], "point": ["B", ""], "estimate": [9.0, 1.0]}
    path = tmp_path / "layers.gpkg"
    blocks.write(block, path, point_sigma=np.full((30, 3), 0.01), blunders=blunders)
    kinds = {"photos": "Point Z", "footprints": "Polygon Z", "points": "Point Z", "blunders": "Point Z"}
    assert dict(pyogrio.list_layers(path).tolist()) == kinds
    assert CRS(pyogrio.read_info(path, layer="points")["crs"]).to_epsg() == 25832
    assert_allclose(pyogrio.read_bounds(path, layer="points")[1][:2].T, block.points.position[:, :2])
    west, south, east, north = pyogrio.read_bounds(path, layer="footprints")[1]
    assert_allclose([east - west, north - south], np.tile([[200], [150]], 6), rtol=0.15)
    database = sqlite3.connect(path)
    assert database.execute("select point, role, sigma_Z, rays from points").fetchone() == ("A", "control", 0.01, 6)
    assert database.execute("select geom is null from blunders").fetchall() == [(0,), (1,)]
    database.close()
