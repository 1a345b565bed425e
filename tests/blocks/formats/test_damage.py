"""A mutated or truncated file of any format gives an InputError that names a file, or a valid block."""

import os
import random
import re
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

import blocks
from blocks import Camera, InputError
from blocks.validate import validate
from tests.blocks.formats import making, test_metashape, test_projects
from tests.blocks.formats import test_control_files as control_files
from tests.blocks.formats import test_navigation_files as navigation_files
from tests.blocks.formats.making import RADIAL, small_block
from tests.blocks.formats.site import make_site
from tests.bundle.model.test_film import scanned

ROUNDS = int(os.environ.get("DAMAGE_ROUNDS", "50"))
WORDS = b'nan inf -1 0 1e308 1e29 1e-320 99999999999999999999 4294967296 x " # , ; < [] {} null \xff \x00 1.5'.split()


def damaged(data, pick):
    at = pick.randrange(len(data))
    kind = pick.randrange(7)
    if kind == 0:
        return data[:at]
    if kind == 1:
        return data[:at] + bytes([data[at] ^ 1 << pick.randrange(8)]) + data[at + 1 :]
    if kind == 2:
        return data[:at] + pick.choice([pick.randbytes(8), b"\xff" * 8, b""]) + data[at + 8 :]
    if kind in (3, 4):
        word = pick.choice(list(re.finditer(rb"[\w.+-]+|\A", data)))
        return data[: word.start()] + pick.choice([*WORDS, b""]) + data[word.end() :]
    lines = data.splitlines(keepends=True)
    line = pick.randrange(len(lines))
    return b"".join(lines[:line] + [lines[line]] * (2 * (kind == 5)) + lines[line + 1 :])


def make(format, folder):
    """The arguments of `read`."""
    block = small_block(RADIAL, points=6)
    if format in INSTRUMENTS:
        return instrument_files(format, folder)
    if format in ("folder", "hdf5"):
        blocks.write(making.full_block(), folder / "block", format)
    elif format in ("colmap", "colmap-binary", "bal", "blocksexchange"):
        full = making.full_block()
        crs = "EPSG:25832" if format == "blocksexchange" else None
        blocks.write(replace(full, crs=crs, control=replace(full.control, crs=None)), folder / "block", format)
    elif format in ("inpho", "pat-b", "opf"):
        blocks.write(replace(making.surveyed_block(), crs=None), folder / "block", format)
    elif format in ("psz", "psx"):
        return {"path": test_metashape.write_project(folder, block, format)}
    elif format == "film":
        blocks.write(scanned(small_block(points=6))[0], folder / "block")
    elif format.startswith("surveyed-"):
        block = making.surveyed_block()
        blocks.write(replace(block, crs=None), folder / "block", format.removeprefix("surveyed-"))
    elif format.startswith("rigs"):
        pycolmap = pytest.importorskip("pycolmap")
        pycolmap.set_random_seed(0)
        options = pycolmap.SyntheticDatasetOptions(
            num_rigs=1, num_cameras_per_rig=2, num_frames_per_rig=2, num_points3D=4
        )
        model = pycolmap.synthesize_dataset(options)
        (folder / "block").mkdir()
        (model.write_text if format == "rigs" else model.write_binary)(folder / "block")
    elif format == "packed":
        blocks.write(block, folder / "block.bal.bz2")
        return {"path": folder / "block.bal.bz2"}
    elif format == "bundler":
        return {"path": making.write_bundler(folder, small_block(Camera("bal", {"f": 2000.0}), points=6))}
    elif format == "opensfm":
        making.write_opensfm(folder / "block", small_block(RADIAL, origin=(0, 0, 0), points=6), {"focal": 1.0})
        point = '{"id": "g", "position": {"latitude": 50, "longitude": 10, "altitude": 1}, "observations": [%s]}'
        views = ", ".join(f'{{"shot_id": "IMG_{n}.JPG", "projection": [0.1, 0.2]}}' for n in range(2))
        making.write_lines(folder / "block" / "ground_control_points.json", f'{{"points": [{point % views}]}}')
    elif format == "binary-tracks":
        test_projects.write_odm(folder / "block")
        return {"path": folder / "block", "navigation": "none"}
    elif format == "pix4d":
        test_projects.write_two_cameras(folder / "block")
    elif format == "ign-xml":
        test_projects.write_ign_with_xml(folder / "block", block)
    elif format == "ign":
        making.write_ign(folder / "block", block)
    elif format == "bingo":
        path = making.write_pix4d(folder, small_block(Camera("brown", {"f": 20.0}), points=6))
        return {"path": path, "control": folder / "survey.csv"}
    else:
        return side_files(format, folder, block)
    return {"path": folder / "block"}


def plain_table(site):
    return control_files.table(site, "", "{n},{y},{x},{z},0.01,0.02")


def emlid_table(site):
    row = "{n},,{x},{y},{z},{lon},{lat},{z},0.01,0.02,0.03,0.02,2,FIX,WGS 84 / UTM zone 32N"
    return control_files.table(site, control_files.EMLID, row)


def spread_angles(site):
    rows = (f"{name},55,1,{n}4.9,N,11,30,{n}7.5,E,{z},m" for n, (name, *_, z) in enumerate(site.points))
    return site.file("control.csv", "Name,Lat deg,Lat min,Lat sec,N/S,Lon deg,Lon min,Lon sec,E/W,Z,Units", *rows)


def packed_angles(site):
    rows = (f"{n},{name},55.01{n}49,11.30{n}75,{z}" for n, (name, *_, z) in enumerate(site.points))
    return site.file("control.csv", "ID,Name,Lat (DD.MMSS),Lon (DD.MMSS),Z", *rows, ",Total,,,")


INSTRUMENTS = {
    "spread-angles": ("control", spread_angles),
    "packed-angles": ("control", packed_angles),
    "wkt": ("control", lambda site: control_files.table(site, "WKT,name", '"POINT Z ({x} {y} {z})",{n}')),
    "mrk": ("navigation", navigation_files.mrk),
    "rtklib": ("navigation", navigation_files.events),
    "pospac": ("navigation", navigation_files.pospac),
    "exiftool": ("navigation", navigation_files.exiftool),
    "markers": ("control", control_files.markers_xml),
    "emlid": ("control", emlid_table),
    "no-header": ("control", plain_table),
    "named-columns": ("control", plain_table),
    "spaced-labels": ("control", lambda site: control_files.gcp_list(site, "WGS84 UTM 32U", label="GCP {}")),
    "marks": ("marks", lambda site: site.file("marks.csv", *(f"{p},m{n},{x},{y},1" for p, n, x, y in site.marks()))),
}


def instrument_files(format, folder):
    site = make_site(folder.with_name("site"))
    keyword, write = INSTRUMENTS[format]
    named = {"control_columns": "point,Y,X,Z"} if format == "named-columns" else {}
    return {"path": site.model, keyword: shutil.move(write(site), folder), **named}


def side_files(format, folder, block):
    base = Path(shutil.copytree(Path(__file__).parent / "fixtures" / "version-1", folder.with_name("base")))
    if format == "distances":
        rows = ("from,to,value,sigma,kind,role", "A,B,90.1,0.01,slope,control", "B,C,-9.9,,height,check")
        return {"path": base, "distances": making.write_lines(folder / "tape.csv", *rows)}
    if format == "odm":
        geo = making.write_lines(folder / "geo.txt", "EPSG:4326", "IMG_1 9 49.6 300 1 2 3 0.1 0.1", "IMG_2 9 49.6")
        return {
            "path": base,
            "navigation": geo,
            "control": making.write_gcp_list(folder / "g.txt", block, "WGS84 UTM 32N"),
        }
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["Name", "Easting", "Northing", "Height"], ["A", 499955.0, 5499970.0, 100.0]):
        book.active.append(row)
    book.save(folder / "control.xlsx")
    return {"path": base, "control": folder / "control.xlsx"}


FORMATS = (
    "folder hdf5 colmap colmap-binary rigs rigs-binary bal packed blocksexchange bundler opensfm ign bingo odm xlsx"
    " distances surveyed-folder surveyed-hdf5 surveyed-colmap binary-tracks pix4d ign-xml inpho pat-b opf psz psx film"
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("format", [*FORMATS.split(), *INSTRUMENTS])
def test_damage(tmp_path, format):
    (folder := tmp_path / "files").mkdir()
    arguments, pick, refused = make(format, folder), random.Random(format), 0
    validate(blocks.read(**arguments))
    files = {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}
    rounds = ROUNDS // 5 if format in ("opensfm", "odm") else ROUNDS  # PROJ searches its database for each
    for _ in range(rounds):
        path = pick.choice(list(files))
        path.unlink()  # HDF5 would take the same inode for a file that it still has open
        path.write_bytes(damaged(files[path], pick))
        try:
            block = blocks.read(**arguments)
        except InputError as error:
            assert error.file is not None, error
            refused += 1
        else:
            validate(block)
        path.unlink()
        path.write_bytes(files[path])
    assert refused > rounds / 5


@pytest.mark.filterwarnings("error")
def test_damage_within_an_archive(tmp_path):
    """Damage to an archive itself hardly gets past its checksums."""
    path, pick, refused = (
        test_metashape.write_project(tmp_path, small_block(RADIAL, points=6), "psz"),
        random.Random(0),
        0,
    )
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for _ in range(4 * ROUNDS):
        name = pick.choice(["doc.xml"] * 12 + list(members))
        test_metashape.pack(path, members | {name: damaged(members[name], pick)})
        try:
            validate(blocks.read(path))
        except InputError as error:
            assert error.file is not None, error
            refused += 1
    assert refused > ROUNDS
