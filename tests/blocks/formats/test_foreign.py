"""Reading the formats of other programs, from their real files and from files made by their specifications."""

import bz2
import re
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

import blocks
from blocks import Camera, InputError, rotations
from tests.blocks.formats import making
from tests.blocks.formats.making import RADIAL, assert_same, residuals, small_block

IN_MM = Camera("brown", {"f": 20.0})
BAL = Camera("bal", {"f": 2000.0, "k1": -0.05, "k2": 0.01})


def rms(block):
    return np.sqrt(np.nanmean(residuals(block) ** 2))


def test_ladybug_starts_at_ceres_cost(shared, tmp_path):
    path = shared / "samples" / "bal" / "problem-49-7776-pre.txt"
    block = blocks.read(path)
    photos, rows = block.photos, block.observations
    offset = block.points.position[rows.point] - photos.position[rows.photo]
    rays = np.einsum("nji,nj->ni", photos.rotation[rows.photo], offset)
    rays *= -np.sign(rays[:, 2:])  # Ceres also projects the points that lie behind a camera
    own = [rows.photo == number for number in range(49)]
    cost = sum(((c.project(rays[m]) - rows.xy[m]) ** 2).sum() for c, m in zip(block.cameras.values(), own, strict=True))
    assert cost / 2 == pytest.approx(850_912.5, abs=0.1)
    (tmp_path / "problem.txt.bz2").write_bytes(bz2.compress(path.read_bytes(), 1))
    assert_same(block, blocks.read(tmp_path / "problem.txt.bz2"))


def test_bundler(tmp_path):
    block = small_block(BAL, origin=(0, 0, 0))
    found = blocks.read(making.write_bundler(tmp_path, block))
    assert found.photos.names == block.photos.names
    np.testing.assert_allclose(residuals(found), residuals(block), atol=1e-9)
    assert "lost.jpg" in found.notes[0]


def test_opensfm_sample(shared):
    block = blocks.read(shared / "samples" / "opensfm")
    assert (len(block.photos), len(block.points), len(block.navigation), block.crs) == (3, 1433, 3, "EPSG:32633")
    assert np.nanmedian(np.abs(residuals(block))) < 1
    assert block.control.names.tolist() == ["GCP_0", "GCP_1", "GCP_3"]
    assert block.control.position[0].tolist() == [13.400703631118825, 52.51926834404209, 14.946108041331172]


@pytest.mark.parametrize(
    ("version", "lens", "camera"),
    [
        (0, {"focal": 1.0, "k1": -0.05, "k2": 0.01}, ("radial", {"f": 2000, "k1": -0.05, "k2": 0.01})),
        (1, {"projection_type": "fisheye", "focal": 0.9, "k1": 0.1}, ("radial_fisheye", {"f": 1800, "k1": 0.1})),
        (
            2,
            {"projection_type": "brown", "focal_x": 1, "focal_y": 1.01, "c_y": 0.01, "k3": 0.1, "p1": 0.01},
            ("full_opencv", {"fx": 2000, "fy": 2020, "cy": 770, "k3": 0.1, "p1": 0.01}),
        ),
    ],
)
def test_opensfm_is_placed_on_the_map(tmp_path, version, lens, camera):
    block = small_block(Camera(camera[0], {"cx": 1000, "cy": 750} | camera[1], 2000, 1500), origin=(300, 400, 0))
    making.write_opensfm(tmp_path / "opensfm", block, lens, version)
    found = blocks.read(tmp_path)
    np.testing.assert_allclose(residuals(found), residuals(block), atol=1e-4)
    steps = "+inv +proj=topocentric +lon_0=10 +lat_0=50 +step +inv +proj=cart +step +proj=utm +zone=32"
    to_map = Transformer.from_pipeline(f"+proj=pipeline +ellps=WGS84 +step {steps}")
    expected = np.column_stack(to_map.transform(*block.photos.position.T))
    np.testing.assert_allclose(found.photos.position, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(blocks.geodesy.to_block_system(found).navigation.position, expected, rtol=0, atol=1e-6)


def test_blocksexchange_sample(shared):
    block = blocks.read(shared / "samples" / "blocksexchange" / "sample_at.xml")
    assert (len(block.photos), len(block.points), len(block.observations), block.crs) == (8, 30, 105, None)
    assert block.cameras["Photogroup_1"].estimate == ()
    # With P1 and P2 in OpenCV's order the mean would be 0.6 pixels.
    assert np.abs(residuals(block).mean(axis=0)).max() < 0.01
    placed = blocks.read(shared / "samples" / "blocksexchange", sigma_navigation=1.0)
    assert (placed.crs, len(placed.navigation)) == ("EPSG:32650", 8)
    # The first photo's Exif data, which the reader does not use.
    np.testing.assert_allclose(placed.navigation.position[0, :2], [117.8957123888889, 37.18099858333333], atol=1e-7)
    assert rms(placed) == pytest.approx(rms(block), abs=1e-5)


def exchange_xml(block, srs, position, ground, matrices, orientation):
    def xyz(values):
        return "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=False))

    photos = "".join(
        f"<Photo><Id>{10 + n}</Id><ImagePath>D:\\{n}.jpg</ImagePath><Pose><Rotation>"
        + "".join(f"<M_{i}{j}>{matrices[n, i, j]}</M_{i}{j}>" for i in range(3) for j in range(3))
        + f"</Rotation><Center>{xyz(position[n])}</Center></Pose></Photo>"
        for n in range(6)
    )
    ties = "".join(
        f"<TiePoint><Position>{xyz(place)}</Position>"
        + "".join(
            f"<Measurement><PhotoId>{10 + n}</PhotoId>{xyz(xy - 0.5)}</Measurement>" for n, xy in enumerate(views)
        )
        + "</TiePoint>"
        for place, views in zip(ground, block.observations.xy.reshape(-1, 6, 2), strict=True)
    )
    head = (
        f"<BlocksExchange><SpatialReferenceSystems><SRS><Id>3</Id><Definition>{srs}</Definition></SRS>"
        "</SpatialReferenceSystems><Block><SRSId>3</SRSId><Photogroups><Photogroup><ImageDimensions><Width>2000</Width>"
        "<Height>1500</Height></ImageDimensions><FocalLength>20</FocalLength><SensorSize>20</SensorSize>"
        f"<CameraOrientation>{orientation}</CameraOrientation>{photos}</Photogroup></Photogroups>"
        "<TiePoints><Path>..\\elsewhere\\ties.xmlz</Path></TiePoints></Block></BlocksExchange>"
    )
    return head, f'<?xml version="1.0"?>\n{ties}'


@pytest.mark.parametrize(("orientation", "axes"), [("XRightYUp", np.eye(3)), ("XDownYLeft", -np.eye(3)[[1, 0, 2]])])
def test_blocksexchange_in_earth_centred_coordinates_with_a_file_of_tie_points(tmp_path, orientation, axes):
    block = small_block(Camera("brown", {"f": 20}, 2000, 1500, 0.01), origin=(0, 0, 0))
    to_earth = Transformer.from_pipeline("+inv +proj=topocentric +ellps=WGS84 +lon_0=10 +lat_0=50")
    position, ground, unit = (
        np.column_stack(to_earth.transform(*xyz.T))
        for xyz in (block.photos.position, block.points.position, 1e6 * np.eye(4, 3))
    )
    matrices = axes @ block.photos.rotation.swapaxes(1, 2) @ (unit[:3] - unit[3]) / 1e6
    head, ties = exchange_xml(block, "EPSG:4978", position, ground, matrices, orientation)
    (tmp_path / "at.xml").write_text(head)
    with pytest.raises(InputError, match="put that file beside this one"):
        blocks.read(tmp_path / "at.xml")
    with zipfile.ZipFile(tmp_path / "ties.xmlz", "w") as archive:
        archive.writestr("ties.xml", ties)
    found = blocks.read(tmp_path / "at.xml")
    assert found.crs == "EPSG:32632"
    np.testing.assert_allclose(residuals(found), residuals(block), atol=1e-4)


def test_ign_sample_agrees_with_the_block_made_from_it(shared):
    block, whole = blocks.read(shared / "samples" / "ign"), blocks.read(shared / "blocks" / "ign-68")
    assert (len(block.photos), len(block.points), len(block.observations)) == (7, 10, 24)
    assert block.control.check.tolist() == [True, False, True]
    row = whole.photos.names.take(whole.navigation.photo).find(block.photos.names)
    assert (row[:5] >= 0).all()
    np.testing.assert_allclose(
        block.photos.rotation[:5], rotations.from_opk(whole.navigation.attitude[row[:5]]), atol=1e-7
    )
    (ours,), (theirs,) = block.cameras.values(), whole.cameras.values()
    np.testing.assert_allclose(ours.directions(block.observations.xy), theirs.directions(block.observations.xy))


def test_ign_types_of_control(tmp_path):
    block = small_block()
    found = blocks.read(making.write_ign(tmp_path, block))
    assert np.isnan(found.control.position).astype(int).tolist() == [
        [0, 0, 0],
        [0, 0, 0],
        [0, 0, 1],
        [1, 1, 0],
        [0, 0, 0],
    ]
    np.testing.assert_allclose(residuals(replace(found, points=block.points)), residuals(block), atol=1e-6)


def test_pix4d_without_a_camera_file(tmp_path):
    block = small_block(IN_MM)
    path = making.write_pix4d(tmp_path, block)
    with pytest.raises(InputError, match="no focal length"):
        blocks.read(path)
    found = blocks.read(path, control=tmp_path / "survey.csv")
    assert found.photos.names == block.photos.names
    assert found.cameras["H_20.0_15.0"].parameters["f"] == pytest.approx(20, abs=0.01)
    assert found.control.names.tolist() == [f"GCP_{n}" for n in range(1, 6)]
    assert np.array_equal(found.control.position, block.control.position)
    assert found.control.sigma[0].tolist() == [0.01, 0.01, 0.03]
    np.testing.assert_allclose(found.photos.rotation, block.photos.rotation, atol=1e-12)


def test_pix4d_camera_file(tmp_path):
    block = small_block(RADIAL, noise=0)
    in_mm = (block.observations.xy - (1000, 750)) * (0.01, -0.01)
    making.write_pix4d(tmp_path, replace(block, observations=replace(block.observations, xy=in_mm)))
    lines = ["Pix4D camera calibration file 0", "#Focal Length mm assuming a sensor width of 20.0x15.0mm", "F 20"]
    making.write_lines(tmp_path / "p.cam", *lines, "Px 10.05", "Py 7.47", "K1 -0.05", "K2 0.01", "K3 0", "T1 0", "T2 0")
    found = blocks.read(tmp_path)
    assert rms(replace(found, points=replace(found.points, position=block.points.position))) < 1e-5


def test_hostile_sizes_are_refused_at_once(tmp_path):
    import struct
    import tracemalloc

    blocks.write(small_block(RADIAL), tmp_path / "colmap", "colmap-binary")
    (tmp_path / "colmap" / "points3D.bin").write_bytes(struct.pack("<Q", 10**9) + bytes(100))
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    files = {
        "a.bal": ("10 1000000000 2000000000\n0 0 1.0 2.0\n", "the file has 7"),
        "bundle.out": ("# Bundle file v0.3\n0 1000000000\n", "the file ends"),
        "a.xml": (f'<!DOCTYPE x [<!ENTITY e0 "ha">{entities}]>\n<BlocksExchange>&e12;</BlocksExchange>', "DOCTYPE"),
        "b.xml": ("<BlocksExchange>" + "<a>" * 100_000, "nested"),
        "reconstruction.json": ("[" * 100_000, "too deep"),
        "colmap": (None, "1,000,000,000 records"),
    }
    for name, (content, words) in files.items():
        if content:
            (tmp_path / name).write_text(content)
        tracemalloc.start()
        with pytest.raises(InputError, match=re.escape(words)):
            blocks.read(tmp_path / name)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 20e6


@pytest.mark.parametrize(
    ("name", "words"), [("nothing", "no such file"), ("", "no block was found"), ("notes.txt", "known format")]
)
def test_what_is_no_block(tmp_path, name, words):
    (tmp_path / "notes.txt").write_text("hello\n")
    with pytest.raises(InputError, match=words):
        blocks.read(tmp_path / name)


def test_blocksexchange_in_a_declared_code_page(tmp_path):
    blocks.write(small_block(), path := tmp_path / "at.xml")
    path.write_bytes(path.read_text().replace("utf-8", "GBK").replace("IMG_", "照片").encode("gbk"))
    assert blocks.read(path).photos.names[1] == "照片1.JPG"
