"""The block folder and the HDF5 block."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import blocks
from blocks import InputError, measurements
from blocks.block import Observations
from blocks.formats import estimate_measurements
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.tables import text
from tests.blocks.formats.making import assert_same, full_block, small_block, write_gcp_list

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FIXTURES / "version-1", tmp_path / "block"))


def edit(path, pattern, replacement):
    content, count = re.subn(pattern, replacement, path.read_text("utf-8"), count=1, flags=re.MULTILINE)
    assert count
    path.write_text(content, "utf-8")


@pytest.mark.parametrize("name", ["block", "block.h5"])
def test_everything_comes_back(tmp_path, name):
    assert blocks.write(full_block(), tmp_path / name) == []
    assert_same(full_block(), back := blocks.read(tmp_path / name))
    assert back.notes == ()
    assert estimate_measurements(tmp_path / name) in range(48, 60)


def test_version_1_files_still_read():
    block = blocks.read(FIXTURES / "version-1")
    assert_same(block, stored := blocks.read(FIXTURES / "version-1.h5"))
    assert isinstance(stored.observations.xy, h5py.Dataset)
    assert (len(block.observations), block.points.names[6], block.navigation.convention) == (48, "=1+1", "rph")
    assert block.cameras["nadir 1"].sigmas == {"f": 0.01}
    assert block.control.position[0].tolist() == [499955, 5499970, 100]


@pytest.mark.parametrize("name", ["strasbourg", "ign-68", "roma", "camcal"])
def test_real_blocks_equal_a_plain_reading(shared, name):
    block = blocks.read(shared / "blocks" / name)
    table = np.loadtxt(shared / "blocks" / name / "observations.csv", str, delimiter=",", skiprows=1)
    assert block.photos.names.take(block.observations.photo).tolist() == table[:, 0].tolist()
    assert block.points.names.take(block.observations.point).tolist() == table[:, 1].tolist()
    assert np.array_equal(block.observations.xy, table[:, 2:4].astype(float))
    assert block.notes == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_byte_order_mark_crlf_and_trailing_tabs_change_nothing(folder, encoding):
    for file in folder.iterdir():
        file.write_bytes(file.read_text("utf-8").replace("\n", "\t\t\r\n").encode(encoding))
    assert_same(blocks.read(FIXTURES / "version-1"), blocks.read(folder))


@pytest.mark.parametrize("format", ["folder", "hdf5", "colmap", "blocksexchange"])
def test_the_unit_comes_back(tmp_path, format):
    blocks.write(replace(small_block(points=6), unit="mm"), tmp_path / "block", format)
    assert blocks.read(tmp_path / "block").unit == "mm"


def test_photos_may_be_named_without_their_extension(folder):
    for name in ("observations.csv", "navigation.csv"):
        (folder / name).write_bytes((folder / name).read_bytes().replace(b".JPG", b""))
    assert_same(blocks.read(FIXTURES / "version-1"), blocks.read(folder))
    edit(folder / "photos.csv", "IMG_1.JPG", "IMG_0.tif")
    edit(folder / "navigation.csv", "IMG_1", "IMG_0")
    with pytest.raises(InputError, match=r"could be any of IMG_0\.JPG, IMG_0\.tif"):
        blocks.read(folder)


@pytest.mark.parametrize(
    ("file", "pattern", "replacement", "line", "words"),
    [
        ("block.toml", "sigma_image", "sigma_imag", 2, "did you mean 'sigma_image'"),
        ("block.toml", "format = 1", 'unit = "yard"', 1, "unit cannot be 'yard'"),
        ("block.toml", "format = 1", "format = 2", 1, "upgrade"),
        ("block.toml", "sigma_image = 0.3", "sigma_image = 0,3", 2, "a point for decimals"),
        ("block.toml", "sigma_image = 0.3", "sigma_image = -1", 2, "above 0"),
        ("block.toml", "EPSG:25832", "EPSG:1", 3, "coordinate system"),
        ("block.toml", '"gon"', '"gons"', 5, "did you mean 'gon'"),
        ("block.toml", '"brown"', '"brwon"', 8, "did you mean 'brown'"),
        ("block.toml", "^f = 20$", "f = nan", 9, "finite number"),
        ("block.toml", "^f = 20$", "f = -20", 9, "above 0"),
        ("block.toml", "^x0", "xo", 10, "unknown key 'xo'"),
        ("block.toml", "^x0 = .*", "angles = 'gon'", 10, "top of the file"),
        ("block.toml", '"k1"', '"k9"', 15, "no 'k9'"),
        ("block.toml", "^cx", "px", 21, "unknown key 'px'"),
        ("photos.csv", "IMG_2", "IMG_0", 4, "already on line 2"),
        ("photos.csv", "nadir 1", "nadir1", 2, "did you mean 'nadir 1'"),
        ("photos.csv", ",kappa", ",kapa", 1, "did you mean 'kappa'"),
        ("photos.csv", ",Z,", ",remark,", 1, "column 'Z' is missing"),
        ("photos.csv", r"(IMG_1.JPG,nadir 1,1,1,)[^,]*", r"\1", 3, "only some of X, Y, Z"),
        ("observations.csv", ",y,", ",remark,", 1, "column 'y' is missing"),
        ("observations.csv", "sigma", "sigam", 1, "did you mean 'sigma'"),
        ("observations.csv", "IMG_2.JPG,A", "IMG_9.JPG,A", 4, "not in photos.csv"),
        ("observations.csv", "IMG_2.JPG,B", "IMG_2.JPG,A", 10, "on line 4 already"),
        ("observations.csv", "(IMG_2.JPG,B),[^,]*", r"\1,inf", 10, "not a finite number"),
        ("observations.csv", ",0.2$", ",-0.2", 2, "above 0"),
        ("control.csv", ",0.05,", ",-0.05,", 2, "sigma_Z is negative"),
        ("control.csv", ",0.05,", ",,", 2, "sigma_Z is empty"),
        ("control.csv", "sigma_Z", "remark", 1, "column 'sigma_Z' is missing"),
        ("control.csv", "check", "chek", 6, "control or check"),
        ("control.csv", "^B", "A", 3, "already on line 2"),
        ("navigation.csv", ",0.1,0.1,0.1", ",0.1,0,0.1", 2, "above 0"),
        ("navigation.csv", "IMG_2", "IMG_1", 3, "already on line 2"),
        ("navigation.csv", "IMG_2", "IMG_7", 3, "not in photos.csv"),
        ("points.csv", "^C", "A", 4, "already on line 2"),
    ],
)
def test_an_error_names_the_file_the_line_and_the_mend(folder, file, pattern, replacement, line, words):
    edit(folder / file, pattern, replacement)
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        blocks.read(folder)
    assert (caught.value.file, caught.value.line) == (folder / file, line)


def test_what_is_left_out_is_noted(folder):
    before = blocks.read(folder)
    edit(folder / "points.csv", "^B", "unseen,1,2,3\nB")
    (folder / "control.csv").rename(folder / "controls.csv")
    block = blocks.read(folder)
    assert_same(block.observations, before.observations)
    assert "controls.csv was not read" in block.notes[0]
    assert "unseen" in block.notes[1]


def test_a_spilled_block_is_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "CHUNK", 1000)
    monkeypatch.setattr(measurements, "_KEYS_AT_ONCE", 10)
    blocks.write(block := small_block(), tmp_path / "block")
    spilled = blocks.read(tmp_path / "block", spill=tmp_path / "a.h5")
    assert isinstance(spilled.observations.point, h5py.Dataset)
    assert_same(block, spilled)
    side = write_gcp_list(tmp_path / "gcp_list.txt", block, "EPSG:25832", labels="VWXYZ")
    assert_same(blocks.read(tmp_path / "block", side), blocks.read(tmp_path / "block", side, spill=tmp_path / "b.h5"))
    edit(tmp_path / "block" / "observations.csv", "IMG_5.JPG,25,", "IMG_5.JPG,B,")
    with pytest.raises(InputError, match=r"line 181: .* on line 13 already"):
        blocks.read(tmp_path / "block", spill=tmp_path / "c.h5")


@pytest.mark.parametrize("name", ["block", "block.h5"])
def test_writing_takes_measurements_by_batches(tmp_path, name):
    block = small_block()

    class Streamed(Observations):
        def __len__(self):
            return len(block.observations)

        def batches(self, size=None):
            return block.observations.batches(7)

    blocks.write(replace(block, observations=Streamed(None, None, None)), tmp_path / name)
    assert_same(block, blocks.read(tmp_path / name))


def test_writing_replaces_a_block_and_nothing_else(tmp_path):
    blocks.write(full_block(), folder := tmp_path / "block")
    (folder / "mine.txt").write_text("keep")
    blocks.write(small_block(), folder)
    assert_same(small_block(), blocks.read(folder))
    assert (folder / "mine.txt").read_text() == "keep"
    (tmp_path / "photos.csv").write_text("a result")
    with pytest.raises(InputError, match="did not write it"):
        blocks.write(small_block(), tmp_path)


def test_hdf5_takes_nothing_from_elsewhere_or_on_trust(tmp_path):
    blocks.write(small_block(), path := tmp_path / "b.h5")
    with h5py.File(path, "r+") as file:
        del file["points/position"]
        file["points/position"] = h5py.ExternalLink("other.h5", "/x")
    with pytest.raises(InputError, match="only a link"):
        blocks.read(path)
    blocks.write(small_block(), path := tmp_path / "c.h5")
    with h5py.File(path, "r+") as file:
        del file["points/position"]
        file.create_dataset("points/position", (10**9, 3), float, chunks=(1000, 3))
    with pytest.raises(InputError, match="more than the file holds"):
        blocks.read(path)


def test_numbering_equals_a_dict():
    random, numbering, expected = np.random.default_rng(0), Numbering(), {}
    for size in (0, 1, 50, 5000, 20000):
        names = ["é" * (n % 3) + str(n) if n else "" for n in random.integers(0, 15000, size)]
        assert numbering.find(Names(names)).tolist() == [expected.get(name, -1) for name in names]
        assert numbering.add(Names(names)).tolist() == [expected.setdefault(name, len(expected)) for name in names]
    assert numbering.names().tolist() == list(expected)


def test_imports_are_light(tmp_path):
    blocks.write(small_block(), tmp_path)
    code = "import sys, blocks; assert 'numpy' not in sys.modules; blocks.read(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True, check=True).stdout
    assert not {"h5py", "pyproj", "openpyxl", "scipy.spatial"} & set(loaded.split())


def test_no_break_spaces_in_the_settings(folder):
    edit(folder / "block.toml", "sigma_image = ", "sigma_image\xa0=\xa0")
    assert blocks.read(folder).sigma_image == 0.3
