"""Control, navigation and orientation from side files."""

from dataclasses import replace

import numpy as np
import pytest
from pyproj import CRS, Transformer

import blocks
from blocks import InputError, rotations
from blocks.block import Control
from blocks.names import Names
from tests.blocks.formats.making import RADIAL, small_block, write_gcp_list, write_lines


@pytest.fixture
def model(tmp_path):
    blocks.write(small_block(RADIAL, origin=(0, 0, 0)), tmp_path / "model", "colmap")
    (tmp_path / "model" / "aerobundle.json").unlink()
    return tmp_path / "model"


@pytest.mark.parametrize(
    ("name", "crs", "first", "points"),
    [
        ("bellus", "EPSG:32617", [441024.15704911412, 4564001.8747091573, 345.1689312], 4),
        ("copr", "EPSG:32611", [235269.88, 3811198.11, 0], 10),
        ("copr-latitude-first", "EPSG:32611", [-119.879992097, 34.4082988202, 0], 10),
    ],
)
def test_odm_samples(shared, tmp_path, name, crs, first, points):
    path = shared / "samples" / "odm" / f"gcp_list-{name}.txt"
    rows = [line.split() for line in path.read_text().splitlines()[1:] if line.strip()]
    names = sorted({row[5] for row in rows})
    photo = np.arange(len(names))
    bare = blocks.Block.from_arrays(
        cameras=RADIAL, photo=photo, point=0 * photo, xy=np.ones((len(names), 2)), photo_names=names
    )
    blocks.write(bare, tmp_path)
    block = blocks.read(tmp_path, control=path)
    assert (CRS(block.crs).to_epsg(), len(block.control)) == (CRS(crs).to_epsg(), points)
    assert block.control.position[0].tolist() == first
    assert np.array_equal(block.observations.xy[len(names) :] - 0.5, np.array([row[3:5] for row in rows], float))


def test_numbered_control_stays_apart_from_numbered_tie_points(model, tmp_path):
    block = small_block(RADIAL)
    found = blocks.read(model, write_gcp_list(tmp_path / "gcp.txt", block, "WGS84 UTM 32N", labels="12345"))
    assert (found.crs, found.control.crs, len(found.points)) == ("EPSG:32632", None, 35)
    assert found.points.names.find(found.control.names).tolist() == [30, 31, 32, 33, 34]
    np.testing.assert_allclose(found.observations.xy[180:], block.observations.xy[:30])
    assert np.abs(found.photos.position).max() < 300
    assert any("own frame" in sentence for sentence in blocks.write(found, tmp_path / "out.opk"))


def test_geographic_control_gets_its_utm_zone(model, tmp_path):
    block = small_block(RADIAL)
    degrees = np.column_stack(Transformer.from_crs(32732, 4326, always_xy=True).transform(*block.control.position.T))
    found = blocks.read(model, write_gcp_list(tmp_path / "gcp.txt", block, "EPSG:4326", degrees), sigma_control=0.1)
    assert (found.crs, found.control.crs) == ("EPSG:32732", "EPSG:4326")
    assert np.all(found.control.sigma == 0.1)
    assert any("UTM zone 32S" in note for note in found.notes)


@pytest.mark.parametrize(
    ("rows", "line", "words"),
    [
        (["1 2 3 4 5 IMG_0.JPG a", "1 2 9 4 5 IMG_1.JPG a"], 3, "other coordinates on line 2"),
        (["1 2 3 4 5 IMG_0.JPG a", "1 2 3 6 7 IMG_0.JPG a"], 3, "already on line 2"),
        (["1 2 3 4 5 IMG_0.JPG", "1 2 3 4 IMG_1.JPG"], 3, "5 cells"),
        (["1 2 3 4 5 other.JPG"], 2, "nor is any other photo"),
    ],
)
def test_bad_gcp_lists(model, tmp_path, rows, line, words):
    with pytest.raises(InputError, match=words) as caught:
        blocks.read(model, write_lines(tmp_path / "gcp.txt", "EPSG:25832", *rows))
    assert caught.value.line == line


def test_geo_txt(model, tmp_path):
    rows = ["IMG_0.JPG 1 2", "IMG_1 3 4 5 90 2 1", "IMG_2.JPG 6 7 8 0 0 0 0.1 0.2 fixed", "IMG_9.JPG 0 0 0"]
    block = blocks.read(model, navigation=write_lines(tmp_path / "geo.txt", "EPSG:2154", *rows))
    navigation = block.navigation
    assert (block.crs, navigation.convention, navigation.photo.tolist()) == ("EPSG:2154", "rph", [0, 1, 2])
    np.testing.assert_equal(navigation.position, [[1, 2, np.nan], [3, 4, 5], [6, 7, 8]])
    np.testing.assert_allclose(np.degrees(navigation.attitude), [[np.nan] * 3, [1, 2, 90], [np.nan] * 3])
    assert navigation.sigma_position[1:].tolist() == [[3, 3, 5], [0.1, 0.1, 0.2]]
    assert any("IMG_9.JPG" in note for note in block.notes)


def test_metashape_orientation(model, tmp_path):
    header = "# PhotoID, X, Y, Z, Omega, Phi, Kappa, r11, r12, r13, r21, r22, r23, r31, r32, r33"
    rows = ["\t".join(map(str, (f"IMG_{n}", n, 2, 3, 1, 2, 90, *np.eye(3).ravel()))) for n in range(6)]
    path = write_lines(tmp_path / "opk.txt", "# Cameras (6)", header, *rows)
    block = blocks.read(model, orientation=path)
    assert block.points.position is None
    assert block.photos.position[4].tolist() == [4, 2, 3]
    np.testing.assert_allclose(np.degrees(rotations.to_opk(block.photos.rotation)), [[1, 2, 90]] * 6)
    navigation = blocks.read(model, navigation=path, sigma_attitude="0.1,0.2").navigation
    np.testing.assert_allclose(
        np.degrees([navigation.attitude[0], navigation.sigma_attitude[0]]), [[1, 2, 90], [0.1, 0.1, 0.2]]
    )


def test_metashape_reference(model, tmp_path):
    title = f"# CoordinateSystem: {CRS(25832).to_wkt('WKT1_GDAL')}"
    header = "#Label;Enable;X/Easting;Y/Northing;Z/Altitude;Accuracy_X/Y/Z_(m);Error_(m);X_error;X_est"
    path = write_lines(
        tmp_path / "ref.txt", title, header, "1;1;10;20;30;0.01/0.02;;;", "2;0;1;2;3;0.5;;;", "#Total error;;"
    )
    block = blocks.read(model, path)
    assert CRS(block.crs).to_epsg() == 25832
    assert block.control.check.tolist() == [False, True]
    assert any("tie points with those numbers" in note for note in block.notes)
    assert block.control.sigma.tolist() == [[0.01, 0.01, 0.02], [0.5] * 3]


def test_units_in_headings(model, tmp_path):
    header = "Image,Lat,Lon,Alt,Omega [gon],Phi [gon],Kappa [gon],sigma_h (cm),sigma_v (cm)"
    block = blocks.read(model, navigation=write_lines(tmp_path / "n.csv", header, "IMG_3,50,9,300,0,0,100,2,4"))
    assert (block.crs, block.navigation.position.tolist()) == ("EPSG:32632", [[9, 50, 300]])
    np.testing.assert_allclose(block.navigation.attitude, [[0, 0, np.pi / 2]])
    np.testing.assert_allclose(block.navigation.sigma_position, [[0.02, 0.02, 0.04]])


def test_several_files_are_merged(tmp_path):
    block = small_block(crs="EPSG:32632")
    own = Control(Names("AB"), np.ones((2, 3)), np.ones((2, 3)), np.zeros(2, bool))
    blocks.write(replace(block, control=own), tmp_path / "block")
    control = write_lines(tmp_path / "c.csv", "Name,Longitude,Latitude,Height", "B,9,0,7", "C,9,0,8")
    positions = write_lines(tmp_path / "p.csv", "photo,X,Y,Z", "IMG_0,1,2,3", "IMG_1,4,5,6")
    attitudes = write_lines(tmp_path / "a.csv", "photo,roll,pitch,yaw", "IMG_1,0,0,180")
    found = blocks.read(tmp_path / "block", control, [positions, attitudes])
    assert found.control.names.tolist() == ["A", "B", "C"]
    np.testing.assert_allclose(found.control.position, [[1, 1, 1], [500000, 0, 7], [500000, 0, 8]], atol=1e-6)
    assert (found.navigation.convention, found.navigation.position[1].tolist()) == ("rph", [4, 5, 6])
    np.testing.assert_allclose(found.navigation.attitude, [[np.nan] * 3, [0, 0, np.pi]])
    assert any("replaced the control points B" in note for note in found.notes)
