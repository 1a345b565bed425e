"""Files that could be taken for something else. Each is read right, or refused with the choice that settles it."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from pyproj import CRS

import blocks
import bundle
from blocks import InputError
from blocks.block import Navigation
from blocks.formats.common.columns import CONTROL, MARKS, NAVIGATION
from blocks.formats.common.rounding import bounded_by_the_digits
from blocks.formats.common.systems import stated_system
from blocks.formats.photos.tags import read_tags
from blocks.formats.projects.database.tables import address_of
from blocks.reading import Reading
from blocks.tables.header import column_of
from bundle.marking.draft import system_line
from tests.blocks.formats.making import RADIAL, small_block, write_ign, write_lines
from tests.blocks.formats.site import UTM, degrees_of, dms, make_site
from tests.rendered import blank, exif, xmp


@pytest.fixture
def site(tmp_path):
    return make_site(tmp_path)


def geotags(site):
    return zip(site.truth.photos.names, *degrees_of(site.truth.photos.position).T, strict=True)


def test_exiftool_without_n_is_no_better_than_its_digits(site):
    def angle(value, hemispheres):
        degrees, minutes, seconds, hemisphere = dms(value, hemispheres)
        return f'"{degrees} deg {minutes}\' {float(seconds):.2f}"" {hemisphere}"'

    rows = (f"{name},{angle(x, 'EW')},{angle(y, 'NS')},{z:.4f},0.01,0.01,0.02" for name, x, y, z in geotags(site))
    log = site.file("log.csv", "SourceFile,GPSLongitude,GPSLatitude,GPSAltitude,RtkStdLon,RtkStdLat,RtkStdHgt", *rows)
    # A hundredth of a second is 0.309 m along the meridian, and 0.177 m along the parallel at 55 degrees.
    expected = [0.177 / 12**0.5, 0.309 / 12**0.5, 0.02]
    assert_allclose(site.read(navigation=log).navigation.sigma_position, np.tile(expected, (6, 1)), rtol=0.01)


@pytest.mark.parametrize(
    ("values", "sigma"),
    [
        ([10.3, 57.1, 91.8, 33.4], 0.1 / 12**0.5),
        (np.array([103, 571, 918, 334]) * 0.3048, 0.3048 / 12**0.5),
        ([10.312, 57.1, 91.8, 33.4], 0.005),
        ([0.5, 10.5, 20.5, 30.5], 0.005),
        ([1.0, 2.0, 3.0, 4.0], 0.005),
    ],
)
def test_rounded_values_are_told_from_chosen_ones(tmp_path, values, sigma):
    table = replace(Navigation(), position=np.tile(values, (3, 1)).T, sigma_position=np.full((4, 3), 0.005))
    assert_allclose(bounded_by_the_digits(table, tmp_path, Reading()).sigma_position, sigma)


@pytest.mark.parametrize(
    ("tag", "value", "crs"),
    [
        ("RtkFlag", 16, "EPSG:4979"),
        ("RtkFlag", 52, "EPSG:4979"),
        ("RtkFlag", 0, "EPSG:4326"),
        ("VertCS", "ellipsoidal", "EPSG:4979"),
        ("VertCS", "EPSG:5773", "EPSG:4326+5773"),
    ],
)
def test_photos_and_their_table_have_the_same_heights(site, tmp_path, tag, value, crs):
    rows = [f"{name},{x},{y},{z},{value},0.01,0.01,0.02" for name, x, y, z in geotags(site)]
    heading = f"Camera:{tag}" if value == "ellipsoidal" else tag
    log = site.file(
        "log.csv", f"SourceFile,GPSLongitude,GPSLatitude,GPSAltitude,{heading},RtkStdLon,RtkStdLat,RtkStdHgt", *rows
    )
    (tmp_path / "photos").mkdir()
    for name, *position in geotags(site):
        stated = {tag: value, "RtkStdLon": 0.01, "RtkStdLat": 0.01, "RtkStdHgt": 0.02}
        blank(tmp_path / "photos" / name, exif=exif(position), xmp=xmp(**stated))
    for source in (log, tmp_path / "photos"):
        flown = blocks.read(site.model, navigation=source).navigation
        assert CRS(flown.crs) == CRS(crs)
        assert_allclose(flown.sigma_position[:, 2], 5.0 if value in (0, 16) else 0.02)


def packed(value):
    degrees, minutes, seconds, _ = dms(value, "+-")
    return f"{degrees + minutes / 100 + float(seconds) / 10_000:.10f}"


def test_packed_angles_under_a_bare_heading(tmp_path):
    def table(site, names, xyz, heading="Name,Lon,Lat,H"):
        rows = (f"{n},{packed(x)},{packed(y)},{z}" for n, (x, y, z) in zip(names, degrees_of(xyz), strict=True))
        return site.file("table.csv", heading, *rows)

    hilly, flat = make_site(tmp_path / "hilly"), make_site(tmp_path / "flat", relief=0)
    control = hilly.truth.control
    read = hilly.read(control=table(hilly, control.names, control.position), crs=UTM)
    assert_allclose(read.control.position, control.position, atol=1e-3, rtol=0)

    control = flat.truth.control
    with pytest.raises(InputError, match=r"write \(deg\) or \(DD.MMSS\)"):
        flat.read(control=table(flat, control.names, control.position), crs=UTM)
    log = flat.file("log.txt", "photo X Y Z", *flat.photos)
    read = flat.read(control=table(flat, control.names, control.position), navigation=log, crs=UTM)
    assert_allclose(read.control.position, control.position, atol=1e-3, rtol=0)
    as_stated = table(flat, control.names, control.position, "Name,Lon (deg),Lat (deg),H")
    assert np.abs(flat.read(control=as_stated, crs=UTM).control.position - control.position).max() > 1000


@pytest.mark.parametrize(
    ("columns", "heading", "name"),
    [
        (MARKS, "img_name", "photo"),
        (MARKS, "Target Label", "point"),
        (MARKS, "x_pix", "x"),
        (NAVIGATION, "gps_height", "Z"),
        (NAVIGATION, "Lng_EOP", "longitude"),
        (NAVIGATION, "altitude_wgs84", "ellipsoidal_height"),
        (NAVIGATION, "GnssStdLat (m)", "sigma_Y"),
        (CONTROL, "gcp_easting", "X"),
        *((NAVIGATION, heading, None) for heading in ("ImageHeight", "RltAlt", "antenna_height", "gps_n", "gps_speed")),
    ],
)
def test_headings_are_known_by_their_words(columns, heading, name):
    assert column_of(heading, columns) == name


def test_a_table_of_marks_is_refused_with_its_columns_and_the_option(site):
    marks = site.file(
        "marks.txt", "Survey of May", "", "cliche cible ligne colonne", *((a, b, y, x) for a, b, x, y in site.marks())
    )
    with pytest.raises(InputError, match=r"line 3: .*'ligne' = .*--marks-columns"):
        site.read(marks=marks)
    assert len(site.read(marks=marks, marks_columns="photo,point,y,x").observations) == 36


def test_a_log_that_numbers_its_events(site):
    rows = [f"{int(name[4:8])},{y},{x},{z}" for name, x, y, z in geotags(site)]
    flown = site.read(navigation=site.file("log.csv", "EVENT,Lat_EOP,Lng_EOP,h_EOP", *rows[1:])).navigation
    assert_allclose(flown.position, site.truth.photos.position[1:], atol=1e-4, rtol=0)
    assert flown.photo.tolist() == [1, 2, 3, 4, 5]


def test_an_event_without_a_solution_keeps_its_place(site):
    rows = [f"2024/05/06 10:00:0{n}.1 {y} {x} {z} 1 0.01 0.01 0.02" for n, (_, x, y, z) in enumerate(geotags(site))]
    rows[2] = "2024/05/06 10:00:02.1 Q=0, Time mark is not valid"
    log = site.file("events.pos", "% GPST latitude(deg) longitude(deg) height(m) Q sdn(m) sde(m) sdu(m)", *rows)
    expected = np.where(np.arange(6)[:, None] == 2, np.nan, site.truth.photos.position)
    assert_allclose(site.read(navigation=log).navigation.position, expected, atol=1e-4, rtol=0)


def test_a_pix4d_project_is_refused_with_what_to_export(site):
    with pytest.raises(InputError, match="GCP/MTP Manager"):
        site.read(control=site.file("site.p4d", '<?xml version="1.0"?>', "<pix4dmapper></pix4dmapper>"))


def test_contextcapture_in_millimetres_and_with_absolute_paths(tmp_path):
    photos = "".join(f"<Photo><Id>{n}</Id><ImagePath>D:\\job\\{n}\\a.tif</ImagePath></Photo>" for n in (1, 2))
    marks = "".join(f"<Measurement><PhotoId>{n}</PhotoId><x>1</x><y>2</y></Measurement>" for n in (1, 2))
    file = write_lines(
        tmp_path / "block.xml",
        '<BlocksExchange version="2.1"><Block><Photogroups><Photogroup>',
        "<ImageDimensions><Width>9420</Width><Height>14430</Height></ImageDimensions>",
        "<FocalLength>100.5</FocalLength><SensorSize>103.896</SensorSize>",
        "<PrincipalPoint><xmm>-0.18536</xmm><ymm>0.06130</ymm></PrincipalPoint>",
        f"{photos}</Photogroup></Photogroups><TiePoints><TiePoint>{marks}</TiePoint></TiePoints></Block></BlocksExchange>",
    )
    block = blocks.read(file)
    (camera,) = block.cameras.values()
    assert_allclose([camera.parameters["cx"], camera.parameters["cy"]], [4684.26, 7223.51], atol=0.005, rtol=0)
    assert block.photos.names.tolist() == ["1/a.tif", "2/a.tif"]


@pytest.mark.parametrize("name", ["ties_world.mes", "ground.mes"])
def test_ground_coordinates_are_no_measurements(tmp_path, name):
    write_ign(tmp_path, block := small_block(RADIAL))
    write_lines(tmp_path / name, *zip(block.points.names, *block.points.position.T, strict=True))
    assert len(blocks.read(tmp_path).observations) == len(block.observations)


def test_a_photo_of_280_megapixels(tmp_path):
    Image.new("1", (20_000, 14_000)).save(tmp_path / "large.png")
    assert read_tags(tmp_path / "large.png", "large.png").width == 20_000


@pytest.mark.parametrize("crs", ["EPSG:25832+7837", "EPSG:6539", "EPSG:4979"])
def test_a_list_of_marks_has_a_proj_string_that_reads_back_as_its_code(crs):
    line = system_line(replace(small_block(), crs=crs))
    assert line.startswith("+proj=") and CRS.from_proj4(line) and stated_system(line) == crs


def test_a_draft_of_format_2_opens(site):
    title = "+proj=utm +zone=32 +ellps=GRS80 +units=m +no_defs +type=crs +title=EPSG:25832/7837"
    draft = site.file("draft_marks.txt", title, "660000.0\t6100000.0\t100.0\t10.00\t20.00\tDJI_0001.JPG\tF")
    assert blocks.read(site.model, control=draft).crs == "EPSG:25832+7837"


def test_control_carries_the_shift_between_datums_that_nothing_connects():
    block, truth = bundle.simulate(strips=2, photos_per_strip=5, crs="EPSG:4548", navigation="positions", seed=3)
    shifted = blocks.geodesy.convert(block.navigation.position + np.array([1.2, -0.7, 0.4]), "EPSG:4548", "EPSG:4490")
    block = replace(block, navigation=replace(block.navigation, position=shifted, crs="EPSG:4326"))
    result = bundle.adjust(block)
    assert result.verdict == "sound" and np.abs(result.photos.array("X", "Y", "Z") - truth.position).max() < 0.25
    with pytest.raises(InputError, match="ballpark"):
        bundle.adjust(replace(block, control=blocks.block.Control()))


def test_a_database_on_a_network_share():
    address = address_of(PureWindowsPath(r"\\nas\my flights\database.db"))
    assert address == "file:////nas/my%20flights/database.db"
    with closing(sqlite3.connect(f"{address}?mode=memory", uri=True)):  # it refuses a host even for this
        pass
