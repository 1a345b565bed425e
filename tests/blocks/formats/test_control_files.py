"""Control as receivers, GIS and other programs export it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyproj import CRS
from scipy.stats import chi2, norm

import blocks
from blocks import InputError
from blocks.tables.degrees import latitude
from tests.blocks.formats.site import UTM, degrees_of, dms, make_site, noted

US_FOOT = 1200 / 3937


def table(site, header, row, name="control.csv"):
    """`row` is a format with the fields n, x, y, z, lon, lat, ft, and low for the height above the geoid."""
    degrees = degrees_of(site.truth.control.position)
    lines = [
        row.format(n=n, x=x, y=y, z=z, lon=lon, lat=lat, ft=z / 0.3048, low=z - 40)
        for (n, x, y, z), (lon, lat, _) in zip(site.points, degrees, strict=True)
    ]
    return site.file(name, *([header] if header else []), *lines)


EMLID = (
    "Name,Code,Easting,Northing,Elevation,Longitude,Latitude,Ellipsoidal height,Easting RMS,Northing RMS,"
    "Elevation RMS,Lateral RMS,Antenna height,Solution status,CS name"
)
DEFAULT = (0.02, 0.02, 0.05)
CIRCLE_95 = np.sqrt(chi2.ppf(0.95, 2))
AT_95 = (0.05 / CIRCLE_95, 0.05 / CIRCLE_95, 0.06 / norm.ppf(0.975))


@pytest.mark.parametrize(
    ("header", "row", "sigma"),
    [
        (EMLID, "{n},,,,,{lon},{lat},{z},0.01,0.02,0.03,0.022,2,FIX,Global CS", (0.01, 0.02, 0.03)),
        (EMLID, "{n},,{x},{y},{z},{lon},{lat},140,0.01,0.02,0.03,1,2,FIX,WGS 84 / UTM zone 32N", (0.01, 0.02, 0.03)),
        (EMLID, "{n},,NaN,NaN,{low},{lon},{lat},{z},,,0.03,0.02,2,FIX,", (0.02 / 2**0.5, 0.02 / 2**0.5, 0.03)),
        ("OBJECTID,Name,POINT_X,POINT_Y,POINT_Z", "1,{n},{x},{y},{z}", DEFAULT),
        ("NAME,Northing,Easting,HAE", "{n} ,{y},{x},{z}", DEFAULT),
        ("Name,X,Y,Height,Altitude", "{n},{x},{y},,{z}", DEFAULT),
        ("Point,E,N,H,sE,sN,sH", "{n},{x},{y},{z},0.01,0.02,0.03", (0.01, 0.02, 0.03)),
        (
            "Point Id;Easting [m];Northing [m];Ortho. Height [m];CQ 2D [m];CQ 1D [mm]",
            "{n};{x};{y};{z};0.02;30",
            (0.02 / 2**0.5, 0.02 / 2**0.5, 0.03),
        ),
        (
            "Point ID,Northing,Easting,Elevation,H. Precision (95%),V. Precision 95% (m)",
            "{n},{y},{x},{z},0.05,0.06",
            AT_95,
        ),
        ("Name,X,Y,Z,Hz Prec (2σ),Vt Prec (2σ)", "{n},{x},{y},{z},0.02,0.06", (0.01, 0.01, 0.03)),
        ("Name,X,Y,Z,H95,V95", "{n},{x},{y},{z},0.05,0.06", AT_95),
        ("Name,X,Y,Z,Horz_Prec_95,Vert_Prec_95", "{n},{x},{y},{z},0.05,0.06", AT_95),
        ("Name,X,Y,Z,H Acc 95% CI (cm),Vertical accuracy at 95% confidence", "{n},{x},{y},{z},5,0.06", AT_95),
        ("Name,X,Y,Z,CE95,LE95", "{n},{x},{y},{z},0.05,0.06", AT_95),
        ("Name,X,Y,Z,2DRMS", "{n},{x},{y},{z},0.08", (0.04 / 2**0.5, 0.04 / 2**0.5, 0.05)),
        (
            "Point ID,WGS84 Lat,WGS84 Long,WGS84 Ell. Hgt,Posn. Qlty,Hgt. Qlty",
            "{n},{lat},{lon},{z},0.02,0.03",
            (0.02 / 2**0.5, 0.02 / 2**0.5, 0.03),
        ),
        ("Label,Northing,Easting,ElevationFt", "{n},{y},{x},{ft}", DEFAULT),
        ("Label,Northing,Easting,Elevation / ft", "{n},{y},{x},{ft}", DEFAULT),
        ("Label,Lat,Lon,Elevation,Units", "{n},{lat},{lon},{ft},ft", DEFAULT),
        ("X,Y,Z,id,name", "{x},{y},{z},1,{n}", DEFAULT),
        ("Name,X,Y,Elevation\uff08ft\uff09", "{n},{x},{y},{ft}", DEFAULT),
        ("Point ID,Northing,Easting,Elevation,Code\n,[m],[m],[ft],-", "{n},{y},{x},{ft},GCP", DEFAULT),
        ("Survey of May,,,,,", "{n},{x},{y},{z},0.01,0.03", (0.01, 0.01, 0.03)),
        ("WKT,name", '"POINT Z ({x} {y} {z})",{n}', DEFAULT),
        ("Name,Latitude,Longitude,Elevation (ft)", "{n},{lat},{lon},{ft}", DEFAULT),
        ("Name,Easting_m,Northing_m,Elev_ft,Accuracy (cm)", "{n},{x},{y},{ft},3", (0.03, 0.03, 0.03)),
        ("Name,X,Y,Z\n,m,m,ft", "{n},{x},{y},{ft}", DEFAULT),
        ("ID,POINT_X,POINT_Y,Z", "{n},{lon},{lat},{z}", DEFAULT),
        ("", "{n};{x};{y};{z}", DEFAULT),
        ("", "{n},{y},{x},{z},TARGET", DEFAULT),
        ("", "{n},{x},{y},{z},0.01,0.03", (0.01, 0.01, 0.03)),
        ("", "{n} {lat} {lon} {z}", DEFAULT),
        ("", "{x}\t{y}\t{z}\t{n}", DEFAULT),
        ("Bod;Sever;Vychod;Vyska (ft);sigma", "{n};{y};{x};{ft};0.04", (0.04, 0.04, 0.04)),
    ],
)
def test_each_export_gives_the_true_coordinates_and_sigmas(site, header, row, sigma):
    control = site.read(control=table(site, header, row), crs=UTM).control
    assert control.names.tolist() == list("ABCDE")
    assert_allclose(control.position, site.truth.control.position, rtol=0, atol=1e-6)
    assert_allclose(control.sigma, [sigma] * 5, rtol=1e-9)


@pytest.mark.parametrize(
    "cell",
    ["""48°42'36"S""", "S 48 42 36", "-48:42:36", "48d42m36sS", "48° 42,6′ S", "48.71S", """48 deg 42' 36.0" S"""],
)
def test_spellings_of_minutes_and_seconds(cell):
    assert latitude(cell) == pytest.approx(-48.71)


@pytest.mark.parametrize("cell", ["48 61 0 N", "48 42 0 E", "-48 42 0 N", "48.5 30 N", "north"])
def test_what_is_no_latitude(cell):
    assert latitude(cell) is None


def test_a_table_with_minutes_and_seconds(site):
    rows = [
        "{};{}°{}'{}\"{};{}°{}'{}\"{};{}".format(name, *dms(lat, "NS"), *dms(lon, "EW"), z)
        for name, (lon, lat, z) in zip("ABCDE", degrees_of(site.truth.control.position), strict=True)
    ]
    for header in (["Name;Lat;Lon;Height"], []):
        control = site.read(control=site.file("control.csv", *header, *rows)).control
        assert_allclose(control.position, site.truth.control.position, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Name Lat Lon Height", "P 48 42 36.0 S 9 7 30.0 W 10"),
        ("Name Lat Lon Height", """P 48° 42' 36.0" S 9° 7' 30.0" W 10"""),
        ("Name,Lat deg,Lat min,Lat sec,Lon deg,Lon min,Lon sec,Height", "P,-48,42,36.0,-9,7,30.0,10"),
        ("Name,Lat,N/S,Lon,E/W,Height", "P,48.71,S,9.125,W,10"),
        ("Name,Latitude (S),Longitude (West),Height", "P,48.71,9.125,10"),
        ("Name,Latitude (DD.MMSS),Longitude (DD.MMSS),Height", "P,-48.4236,-9.073,10"),
        ("Name,Latitude (DD.MMSS),Longitude (DD.MMSS),Height", "P,48.4236S,-9.073E+00,10"),
        ("Name;Latitude (DMS);Longitude (DMS);Height", "P;-484236,0;-90730,0;10"),
        ("Name,Latitude (ddmm.mmm),Longitude (dddmm.mmm),Height", "P,-4842.6,-907.5,10"),
        ("Name,Lat,Lon,Height", "P,4842.6S,00907.5W,10"),
    ],
)
def test_angles_that_are_spread_or_packed(site, header, row):
    control = blocks.read(site.model, control=site.file("control.csv", header, row)).control
    assert_allclose(control.position, [[-9.125, -48.71, 10]], rtol=1e-12)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["Name,Lat,Lat min,Lon,Lon min,Z", "P,48,42.6,9,7.5,10"], "'Lat min' holds a part of an angle"),
        (["Name,Lat (DD.MMSS),Lon (DD.MMSS),Z", "P,48.71,9.125,10"], r"line 2: '48\.71' is no 'Lat \(DD\.MMSS\)'"),
        (["Name,X,Y,Z,Units", "P,1,2,3,m", "Q,1,2,3,ft"], "in 'ft' and in 'm'"),
    ],
)
def test_what_would_be_misread_is_refused(site, lines, message):
    with pytest.raises(InputError, match=message):
        site.read(control=site.file("control.csv", *lines))


@pytest.mark.parametrize(
    ("last", "is_point"),
    [("Total,40,60,,", False), ("Mean:,20,30,4.00,", False), ("Total,,,,", False), ("Total,41,60,8,", True)],
)
def test_a_row_of_totals_is_no_point(site, last, is_point):
    block = site.read(control=site.file("control.csv", "point,X,Y,Z,role", "P,10,20,3,", "Q,30,40,5,", last))
    assert block.control.names.tolist() == ["P", "Q", "Total"][: 2 + is_point]
    assert noted(block, "sums up the rows") != is_point


def test_over_flat_ground_the_cameras_settle_the_order(tmp_path):
    site = make_site(tmp_path, relief=0.0)
    block = site.read(control=table(site, "", "{n},{y},{x},{z}"))
    assert_allclose(block.control.position, site.truth.control.position)
    assert noted(block, "by the block's shape its columns are point,Y,X,Z")


def test_an_open_order_is_refused_with_the_line_to_try(site):
    path = site.file("control.csv", "A,10.5,20.5,3.5,nail", "B,30.5,40.5,4.5,nail")
    with pytest.raises(InputError, match=r"'A', '10.5', '20.5'.*--control-columns point,X,Y,Z,- or .* point,Y,X,Z,-"):
        site.read(control=path)
    assert site.read(control=path, control_columns="point,Y,X,Z").control.position[0].tolist() == [20.5, 10.5, 3.5]
    with pytest.raises(InputError, match="no column is called 'Zet'"):
        site.read(control=path, control_columns="point,Y,X,Zet")
    with pytest.raises(InputError, match="no navigation table needs it"):
        site.read(navigation_columns="photo,X,Y,Z")


def test_the_area_of_use_settles_the_order_of_unmeasured_points(site):
    block = site.read(control=site.file("control.csv", "P,6100000.5,660000.5,3.5"), crs=UTM)
    assert block.control.position.tolist() == [[660000.5, 6100000.5, 3.5]]


def test_two_heights_need_a_choice(site):
    path = table(site, "Point Id,Easting,Northing,Ortho. Height [m],Ellip. Height [ft]", "{n},{x},{y},{low},{ft}")
    with pytest.raises(InputError, match=r"--control-columns point,X,Y,-,Z for 'Ellip"):
        site.read(control=path, crs=UTM)
    chosen = site.read(control=path, crs=UTM, control_columns="point,X,Y,-,Z")
    assert_allclose(chosen.control.position, site.truth.control.position)
    above_geoid = site.read(control=path, crs="EPSG:32632+5773")
    assert_allclose(above_geoid.control.position[:, 2], site.truth.control.position[:, 2] - 40)


def test_sigmas_in_metres_and_defaults_become_feet_in_every_format(site):
    row = "1000000 200000 100"
    stated = site.file("stated.csv", "Name X Y Z Accuracy(m)", f"A {row} 0.03")
    bare = site.file("bare.csv", "Name X Y Z", f"B {row}")
    odm = site.file("gcp_list.txt", "EPSG:2263", f"{row} 5 5 DJI_0001.JPG F")
    with pytest.raises(InputError, match=r"could be feet.*EPSG:2263\+6360"):
        site.read(control=odm)
    odm.write_text(odm.read_text().replace("2263", "2263+6360"))
    control = site.read(control=[stated, bare, odm]).control  # the system comes with the last file
    assert_allclose(control.sigma * US_FOOT, [(0.03,) * 3, DEFAULT, DEFAULT])
    assert control.position.tolist() == [[1000000, 200000, 100]] * 3


def test_the_system_comes_from_a_prj_file_or_an_option(site):
    path = table(site, "Name,X,Y,Z", "{n},{x},{y},{z}")
    assert site.read(control=path, control_crs="EPSG:25832").crs == "EPSG:25832"
    site.file("control.prj", CRS(UTM).to_wkt("WKT1_ESRI"))
    assert CRS(site.read(control=path).crs).to_epsg() == 32632


@pytest.mark.parametrize("title", ["EPSG:25832", "# Projection: EPSG:25832,,,", "# CoordinateSystem: EPSG::25832"])
def test_a_title_states_the_system(site, title):
    assert site.read(control=table(site, f"{title}\nName,X,Y,Z", "{n},{x},{y},{z}")).crs == "EPSG:25832"


@pytest.mark.parametrize("line", ["+init=epsg:25832", "urn:ogc:def:crs:EPSG::25832", "ETRS89 / UTM zone 32N"])
def test_spellings_of_the_first_line(site, line):
    assert CRS(site.read(control=gcp_list(site, line)).crs).to_epsg() == 25832


def test_another_grid_is_shown_by_the_longitudes(site):
    path = table(site, "Name,X,Y,Z,Lon,Lat", "{n},{x},{y},{z},{lon},{lat}")
    with pytest.raises(InputError, match=r"km from its longitudes.*--control-crs"):
        site.read(control=path, crs="EPSG:32633")


def gcp_list(site, system, position=None, label="gcp{}"):
    places = dict(zip("ABCDE", site.truth.control.position if position is None else position, strict=True))
    rows = [(*places[n], x - 0.5, y - 0.5, photo, label.format(n)) for photo, n, x, y in site.marks()]
    return site.file("gcp_list.txt", system, *rows)


def assert_marked(site, block, names):
    assert block.points.names.tolist()[6:] == names
    assert_allclose(block.observations.xy[36:], [row[2:] for row in site.marks()])
    assert block.photos.names.take(block.observations.photo[36:]).tolist() == [row[0] for row in site.marks()]


@pytest.mark.parametrize(("label", "name"), [("GCP {}", "GCP {}"), ("{} wall 0.02 0.05", "{} wall")])
def test_names_and_labels_with_spaces(tmp_path, label, name):
    site = make_site(tmp_path, [f"2022-09-26 15-24 DJI {n}.JPG" for n in range(6)])
    block = site.read(control=gcp_list(site, UTM, label=label))
    assert_marked(site, block, [name.format(n) for n in "ABCDE"])
    for header in (UTM, "photo X Y Z"):
        flown = site.read(navigation=site.file("geo.txt", header, *site.photos)).navigation
        assert_allclose(flown.position, site.truth.photos.position)


@pytest.mark.parametrize(("line", "code"), [("WGS84 UTM 32U", 32632), ("WGS84 UTM 55H", 32755), ("UTM 32 S", 32732)])
def test_latitude_bands(site, line, code):
    assert site.read(control=gcp_list(site, line)).crs == f"EPSG:{code}"


def test_latitude_first_and_degrees_under_a_projection_are_named(site):
    degrees = degrees_of(site.truth.control.position)
    with pytest.raises(InputError, match="latitude first"):
        site.read(control=gcp_list(site, "EPSG:4326", degrees[:, [1, 0, 2]]))
    with pytest.raises(InputError, match="look like degrees"):
        site.read(control=gcp_list(site, UTM, degrees))


def test_the_relief_shows_odms_metres_under_a_system_in_feet(site):
    feet = "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"
    truth = site.truth.control.position / US_FOOT
    for given in (truth, truth * (1, 1, US_FOOT)):
        assert_allclose(site.read(control=gcp_list(site, feet, given)).control.position, truth)


def test_a_site_grid_stays_as_it_is_beside_gps(site):
    local = site.truth.control.position - (655_000, 6_095_000, 0)
    rows = zip(site.truth.photos.names, *degrees_of(site.truth.photos.position).T, strict=True)
    geo = site.file("geo.txt", "EPSG:4326", *rows)
    control = gcp_list(site, 'LOCAL_CS["Site",UNIT["metre",1]]', local)
    block = site.read(control=control, navigation=geo)
    assert block.navigation.site_calibration and len(block.navigation) == 6
    assert_allclose(block.control.position, local)
    block = site.read(control=control, navigation=geo, site_calibration=False)
    assert (block.crs, len(block.navigation)) == (None, 0) and noted(block, "on a local grid")


def markers_xml(site):
    photos = list(site.truth.photos.names)
    extras = ['sxy="0.01" sz="0.02"', 'sxyz="0.03"', "", "", 'enabled="false"']
    lines = ['<?xml version="1.0"?>', '<document><chunk><cameras><group id="0">']
    lines += [f'<camera id="{n}" label="{name[:-4]}"/>' for n, name in enumerate(photos)]
    lines += ["</group></cameras><markers>"]
    for (name, x, y, z), extra in zip(site.points, extras, strict=True):
        lines += [f'<marker id="{name}" label="target {name}"><reference x="{x}" y="{y}" z="{z}" {extra}/></marker>']
    lines += ["</markers><frames><frame><markers>"]
    for name in "ABCDE":
        lines += [f'<marker marker_id="{name}">', '<location camera_id="0" pinned="false" x="1" y="1"/>']
        own = (row for row in site.marks() if row[1] == name)
        lines += [f'<location camera_id="{photos.index(p)}" pinned="true" x="{x}" y="{y}"/>' for p, _, x, y in own]
        lines += ["</marker>"]
    lines += [f"</markers></frame></frames><reference>{CRS(UTM).to_wkt('WKT1_GDAL')}</reference>"]
    lines += ['<settings><property name="accuracy_markers" value="0.005"/></settings></chunk></document>']
    return site.file("markers.xml", *lines)


def test_metashapes_markers(site):
    block = site.read(control=markers_xml(site))
    assert_marked(site, block, [f"target {n}" for n in "ABCDE"])
    assert (block.crs, block.control.check.tolist(), block.assumed) == (UTM, [False] * 4 + [True], set())
    assert_allclose(block.control.position, site.truth.control.position)
    assert block.control.sigma[:3].tolist() == [[0.01, 0.01, 0.02], [0.03] * 3, [0.005] * 3]
    assert len(site.read(marks=markers_xml(site)).control) == 0


@pytest.mark.parametrize(
    ("header", "row"),
    [((), "{0},{1},{2},{3},1.0"), ((), "{1}\tD:\\photos\\{0}\t{2}\t{3}"), (["GCP;Image;x;y"], "{1};{0};{2};{3}")],
)
def test_marks_with_a_table_of_numbered_points(site, header, row):
    """The model has a tie point 1, from which the control point 1 must stay apart."""
    marks = [row.format(photo, "ABCDE".index(n) + 1, x, y) for photo, n, x, y in site.marks()]
    control = site.file("control.csv", *(f"{n},{y},{x},{z}" for n, (_, x, y, z) in enumerate(site.points, 1)))
    block = site.read(control=control, marks=site.file("marks.csv", *header, *marks))
    assert_marked(site, block, block.control.names.tolist())
    assert block.control.names[0] == "GCP_1"
    assert_allclose(block.control.position, site.truth.control.position)
