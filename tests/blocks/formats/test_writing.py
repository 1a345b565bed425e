"""Writing the formats of other programs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pyproj import Transformer

import blocks
from blocks import Camera, InputError
from blocks.block import Points
from blocks.formats import WRITERS
from blocks.names import Names
from tests.blocks.formats.making import BROWN, RADIAL, assert_same, full_block, residuals, small_block


def by_place(block, values):
    """One row of values for each measurement, in an order that does not depend on names."""
    rows = block.observations
    return values[np.lexsort((rows.photo, block.points.position[rows.point, 2].round(3)))]


@pytest.mark.parametrize("format", ["colmap", "colmap-binary", "bal", "blocksexchange"])
@pytest.mark.parametrize(
    "camera",
    [BROWN, RADIAL, Camera("brown", {"f": 20.0}), Camera("balanced", {"f": 20.0, "r0": 7.0})],
    ids=["brown", "radial", "mm", "balanced"],
)
def test_positions_and_residuals_come_back(tmp_path, format, camera):
    block = small_block(camera)
    blocks.write(block, tmp_path / "out", format)
    back = blocks.read(tmp_path / "out")
    np.testing.assert_allclose(back.photos.position, block.photos.position, rtol=0, atol=1e-8)
    np.testing.assert_allclose(back.photos.rotation, block.photos.rotation, rtol=0, atol=1e-14)
    assert sorted(back.points.position.tolist()) == sorted(block.points.position.tolist())
    scale = 1 if camera.from_corner else 500
    expected = by_place(block, np.abs(residuals(block))) * scale
    np.testing.assert_allclose(by_place(back, np.abs(residuals(back))), expected, atol=1e-5)
    assert back.sigma_image == pytest.approx(1 if format == "bal" else block.sigma_image * scale)


@pytest.mark.parametrize("format", ["colmap", "blocksexchange"])
def test_a_map_system_comes_back(tmp_path, format):
    block = small_block(crs="EPSG:25832", origin=(700_000, 5_500_000, 100))
    blocks.write(block, tmp_path / "out", format)
    back = blocks.read(tmp_path / "out")
    assert back.crs == block.crs
    np.testing.assert_allclose(back.photos.position, block.photos.position, rtol=0, atol=1e-7)
    np.testing.assert_allclose(back.photos.rotation, block.photos.rotation, rtol=0, atol=1e-7)


def test_blocksexchange_keeps_control_and_names(tmp_path):
    block = full_block()
    block = replace(block, control=replace(block.control, crs=None))
    lost = " ".join(blocks.write(block, tmp_path / "at.xml"))
    back = blocks.read(tmp_path / "at.xml")
    assert sorted(back.points.names) == sorted(block.points.names)
    np.testing.assert_equal(back.control.position, block.control.position)
    np.testing.assert_equal(back.control.sigma, block.control.sigma)
    assert back.control.check.tolist() == block.control.check.tolist()
    assert all(word in lost for word in ("sigmas", "strips", "priors", "refraction", "navigation"))


@pytest.mark.parametrize("format", ["colmap", "blocksexchange"])
def test_the_record_keeps_what_the_format_cannot(tmp_path, format):
    block = full_block()
    block = replace(block, control=replace(block.control, crs=None))
    blocks.write(block, tmp_path / "out", format)
    back = blocks.read(tmp_path / "out")
    assert_same(block.navigation, back.navigation)
    assert_same(block.control, back.control)
    assert (back.photos.strip, back.refraction, back.angles) == (block.photos.strip, True, "gon")

    def sigmas(block):
        rows = block.observations
        return sorted(
            zip(block.photos.names.take(rows.photo), block.points.names.take(rows.point), rows.sigma, strict=True)
        )

    assert sigmas(back) == sigmas(block)


def test_an_orientation_table_reads_back(tmp_path):
    block = small_block()
    blocks.write(block, tmp_path / "block")
    blocks.write(replace(block, angles="gon"), tmp_path / "photos.opk")
    assert (tmp_path / "photos.opk").read_text().startswith("imageName X Y Z Omega Phi Kappa\nIMG_0.JPG 4")
    back = blocks.read(tmp_path / "block", orientation=tmp_path / "photos.opk")
    assert np.array_equal(back.photos.position, block.photos.position)
    np.testing.assert_allclose(back.photos.rotation, block.photos.rotation, atol=1e-15)


def ply_points(path):
    header, data = path.read_bytes().split(b"end_header\n", 1)
    kinds = {"double": "<f8", "float": "<f4", "int": "<i4"}
    fields = [line.split()[1:] for line in header.decode().splitlines() if line.startswith("property")]
    return np.frombuffer(data, [(name, kinds[kind]) for kind, name in fields])


def test_ply_keeps_every_digit(tmp_path):
    block = small_block()
    blocks.write(block, tmp_path / "points.ply", point_sigma=np.full((30, 3), 0.25))
    points = ply_points(tmp_path / "points.ply")
    assert np.array_equal(np.column_stack([points[axis] for axis in "xyz"]), block.points.position)
    assert (set(points["sigma_z"]), set(points["rays"])) == ({0.25}, {6})


def test_points_without_a_position_are_intersected(tmp_path):
    block = small_block(crs="EPSG:25832", noise=0)
    lost = blocks.write(replace(block, points=Points(block.points.names)), tmp_path / "points.ply")
    np.testing.assert_allclose(ply_points(tmp_path / "points.ply")["z"], block.points.position[:, 2], atol=1e-5)
    assert "30 points had no position" in lost[1]


def test_geojson_layers(tmp_path):
    block = small_block(crs="EPSG:32632")
    blunders = {
        "kind": ["image", "navigation"],
        "photo": ["IMG_1.JPG"] * 2,
        "point": ["B", None],
        "estimate": [9.0, np.nan],
    }
    blocks.write(block, tmp_path, "geojson", point_sigma=np.full((30, 3), 0.25), blunders=blunders)
    layers = {
        path.stem: json.loads(path.read_text(), parse_constant=pytest.fail)["features"]
        for path in tmp_path.glob("*.geojson")
    }
    to_map = Transformer.from_crs(4326, 32632, always_xy=True)

    def places(layer):
        coordinates = np.array([feature["geometry"]["coordinates"] for feature in layers[layer]])
        return np.column_stack(to_map.transform(*coordinates.reshape(-1, 3).T))

    np.testing.assert_allclose(places("points"), block.points.position, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        places("blunders"), [block.points.position[1], block.photos.position[1]], rtol=0, atol=1e-6
    )
    assert layers["points"][4]["properties"].items() >= {"point": "E", "role": "check", "sigma_Z": 0.25}.items()
    assert layers["photos"][2]["properties"]["Y"] == block.photos.position[2, 1]
    x, y, _ = (places("footprints")[:5] - block.photos.position[0]).T
    # 20 × 15 mm at 1 : 10,000, and positive for an anticlockwise ring.
    assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(200 * 150, rel=0.1)


@pytest.mark.parametrize("format", WRITERS)
def test_names_never_become_paths(tmp_path, format):
    block = small_block(crs="EPSG:25832" if format == "orthority" else None)
    names = Names(["../../evil", "/tmp/evil2", "..\\evil3", "a b", "<&>", "C:evil"])
    block = replace(block, cameras={"../evil?>": BROWN}, photos=replace(block.photos, names=names))
    blocks.write(block, tmp_path / "a" / "b" / "out", format)
    written = [path.relative_to(tmp_path).parts for path in tmp_path.rglob("[!.]*") if path.is_file()]
    assert written
    assert all(parts[:3] == ("a", "b", "out") and "evil" not in parts[-1] for parts in written)
    if format in ("folder", "hdf5", "colmap-binary", "blocksexchange"):
        assert blocks.read(tmp_path / "a" / "b" / "out").photos.names == names


def test_a_failed_writing_leaves_what_was_there(tmp_path):
    blocks.write(small_block(), tmp_path / "at.xml")
    before = (tmp_path / "at.xml").read_bytes()
    with pytest.raises(InputError, match="write COLMAP instead"):
        blocks.write(small_block(replace(RADIAL, model="radial_fisheye")), tmp_path / "at.xml")
    assert (tmp_path / "at.xml").read_bytes() == before
    assert {path.name for path in tmp_path.iterdir()} == {"at.xml", ".at.xml.aerobundle"}
    with pytest.raises(InputError, match="name one with --to"):
        blocks.write(small_block(), tmp_path / "out.txt")
    with pytest.raises(InputError, match="did you mean 'colmap'"):
        blocks.write(small_block(), tmp_path / "out", "colamp")
