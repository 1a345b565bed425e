"""aerobundle plan, its folder, and planned flights."""

import json
import re

import numpy as np
import pytest

import bundle
from blocks.geodesy import convert
from tests.bundle.planning import support
from tests.bundle.planning.support import CAMERA, SIGMA, predicted, stated, write_exposures, write_table
from tests.commands import contents, rows_of, run

CORNER = np.array([500_000.0, 5_400_000.0, 0.0])
QUICK = {"tie_points": 40, "threads": 1, "blunders": "report", "sigma_navigation": 0.05}


def test_the_folder(tmp_path, capsys):
    block, _ = bundle.simulate(strips=2, photos_per_strip=4, points_per_photo=40, control="corners", crs="EPSG:25832")
    bundle.write(block, tmp_path / "block")
    before, (x, y, _) = contents(tmp_path / "block"), block.photos.position.mean(axis=0)
    rows = [("=1+1", x, y), ("<b>", x + 200, y + 200), ("007", x - 200, y - 200)]
    arguments = "plan", tmp_path / "block", "-o", (out := tmp_path / "out"), "--choose", 2, "--checks", 1
    assert run(*arguments, "--sites", write_table(tmp_path / "sites.csv", "point,X,Y", rows)) == 0
    assert "With 2 new control points" in capsys.readouterr().out

    curve, sites = rows_of(out / "plan.csv"), rows_of(out / "sites.csv")
    assert list(curve[0]) == ["point", "X", "Y", "Z", "rms_plan", "rms_Z"]
    assert [bool(row["point"]) for row in curve] == [False, True, True]
    assert [(row["role"], row["new"]) for row in sites[3:]] == [
        ("control", "false"),
        *[("control", "true")] * 2,
        ("check", "true"),
    ]
    assert {row["point"] for row in sites[4:]} == {"'=1+1", "<b>", "007"}
    places = np.array([[float(row[axis]) for axis in "XYZ"] for row in sites])
    features = json.loads((out / "sites.geojson").read_text())["features"]
    located = np.array([feature["geometry"]["coordinates"] for feature in features])
    assert located[:, :2] == pytest.approx(convert(places, "EPSG:25832", "EPSG:4258")[:, :2], abs=1e-5)
    assert json.loads((out / "plan.json").read_text())["rms_Z"] == float(curve[-1]["rms_Z"])
    page = (out / "plan.html").read_text()
    assert "&lt;b&gt;" in page
    assert re.findall(r'(?:src|href)="([^"]*)', page) == ["data:,"] and page.count("<figure ") == 5
    assert f"<td>{float(curve[-1]['rms_Z']):.3f}</td>" in page and "RMS in height (m)" in page
    assert contents(tmp_path / "block") == before

    assert run(*arguments, "--no-report") == 0
    assert not (out / "plan.html").exists()
    (out / "sites.csv").write_text("staked out")
    assert run(*arguments) == 2
    assert (out / "sites.csv").read_text() == "staked out"


def test_planned_exposures_predict_a_simulated_flight(tmp_path):
    """The flight has its own path and tie points."""
    block, truth = bundle.simulate(
        control="corners", relief=5, jitter=0.3, navigation="positions", points_per_photo=100
    )
    table = write_exposures(tmp_path, support.strips([6] * 3) - (600, 630, 0))
    control = write_table(
        tmp_path / "gcp.csv", "point,X,Y,Z", ((n, *xyz) for n, xyz in enumerate(truth.points[:4] * 0.95))
    )
    plan = bundle.plan(table, control=control, sigma_control=SIGMA, sigma_navigation=0.05, tie_points=100)
    assert predicted(plan) == pytest.approx(stated(bundle.adjust(block)), rel=0.1)
    assert plan.sites["new"].tolist() == [False] * 4 + [True] * 5


def test_a_folder_without_measurements_is_a_planned_flight(tmp_path):
    block, _ = bundle.simulate(strips=2, photos_per_strip=4, control="corners", navigation="opk", lever_arm=1, relief=5)
    bundle.write(block, folder := tmp_path / "block")
    (folder / "observations.csv").unlink()
    plan = bundle.plan(folder, blunders="report")
    result = bundle.adjust(block, blunders="report")
    assert not plan.summary["flown"]
    assert predicted(plan) == pytest.approx(stated(result) / result.sigma0, rel=0.1)


def slope(x, y):
    return 100 + 0.2 * (x - CORNER[0]) - 0.1 * (y - CORNER[1])


@pytest.mark.parametrize("kind", ["table", "raster", "geographic raster"])
def test_the_sites_lie_on_the_dem(kind, tmp_path):
    table = write_exposures(tmp_path, support.strips([4, 4], apart=400) + CORNER, 'crs = "EPSG:25832"\n' + CAMERA)
    if kind == "table":
        corners = CORNER[:2] + [(x, y) for x in (-2000, 2000) for y in (-2000, 2000)]
        dem = write_table(tmp_path / "dem.csv", "X,Y,Z", ((x, y, slope(x, y)) for x, y in corners))
    else:
        rasterio = pytest.importorskip("rasterio")
        crs, (left, top), cell = (
            ("EPSG:25832", (498_000, 5_402_000), 50) if kind == "raster" else ("EPSG:4258", (8.95, 48.8), 0.001)
        )
        across, down = np.meshgrid(*[cell * (np.arange(100) + 0.5)] * 2)
        x, y, _ = convert(
            np.column_stack([left + across.ravel(), top - down.ravel(), 0 * down.ravel()]), crs, "EPSG:25832"
        ).T
        layout = {"width": 100, "height": 100, "transform": rasterio.transform.from_origin(left, top, cell, cell)}
        with rasterio.open(
            dem := tmp_path / "dem.tif", "w", driver="GTiff", count=1, dtype="float64", crs=crs, **layout
        ) as file:
            file.write(slope(x, y).reshape(100, 100), 1)
    x, y, z = (plan := bundle.plan(table, dem=dem, choose=2, **QUICK)).sites.array("X", "Y", "Z").T
    assert z == pytest.approx(slope(x, y), abs=0.01)
    assert plan.warnings == []


def test_sites_of_a_planned_flight_may_be_geographic(tmp_path):
    table = write_exposures(tmp_path, support.strips([4, 4]) + CORNER, 'crs = "EPSG:25832"\n' + CAMERA)
    places = CORNER + np.array([(200, 0, 0), (500, 600, 0)])
    sites = write_table(tmp_path / "sites.csv", "longitude,latitude", convert(places, "EPSG:25832", "EPSG:4258")[:, :2])
    plan = bundle.plan(table, sites=sites, choose=2, ground=20, **QUICK)
    assert np.sort(plan.sites.array("X", "Y", "Z"), axis=0) == pytest.approx(places + np.array([0, 0, 20]), abs=0.01)


def test_sites_that_a_gis_wrote_with_heights_of_zero_lie_on_the_ground(tmp_path):
    table = write_exposures(tmp_path, support.strips([4, 4], height=1300))
    sites = write_table(tmp_path / "sites.csv", "X,Y,Z", [(200, 0, 0), (500, 600, 0)])
    assert bundle.plan(table, sites=sites, choose=2, ground=300, **QUICK).sites["Z"].tolist() == [300, 300]


def test_a_road_of_many_sites_does_not_strengthen_the_block(tmp_path):
    table = write_exposures(tmp_path, support.strips([4, 4]))
    road = write_table(tmp_path / "road.csv", "X,Y", ((x, 300) for x in range(700)))
    plan = bundle.plan(table, sites=road, choose=1, ground=0, **QUICK)
    assert predicted(plan, 0) == pytest.approx(predicted(bundle.plan(table, ground=0, **QUICK)), rel=0.05)
    assert plan.curve["Y"][1] == 300
    assert plan.warnings == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--choose", 2, "--accuracy", "1,1"), "give one"),
        (("--choose", -1), "from 0 to 200"),
        (("--accuracy", "fine"), "such as"),
        (("--ground", 1500), "are not above the ground"),
        (("--ground", 990), "no two exposures overlap"),
        (("--dem", "block.toml"), "block.toml: it cannot be read as a raster|needs rasterio"),
        (("--dem", "absent.tif"), "no such file"),
        (("--dem", "line.csv"), "line.csv: its points cover no area"),
        (("--sites", "line.csv", "--tie-points", 40), "line.csv: no site lies where two photos overlap"),
        (("--sites", "names.csv"), "names.csv.*2.*has no place"),
    ],
)
def test_bad_input_is_named(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_exposures(tmp_path, support.strips([4, 4]))
    write_table(tmp_path / "line.csv", "X,Y,Z", [(9000, 0, 0), (9001, 0, 0), (9002, 0, 0)])
    write_table(tmp_path / "names.csv", "point", [("gate",)])
    assert run("plan", "exposures.csv", "-o", "out", *arguments) == 2
    assert re.search(message, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_exposures_need_a_camera(tmp_path):
    table = write_table(tmp_path / "flight.csv", "photo,X,Y,Z", [("a", 0, 0, 100)])
    with pytest.raises(bundle.InputError, match="add --camera"):
        bundle.plan(table)
    (camera := tmp_path / "camera.toml").write_text(CAMERA)
    with pytest.raises(bundle.InputError, match="one exposure"):
        bundle.plan(table, camera=camera)
    table = write_table(tmp_path / "flight.csv", "photo,lon,lat,alt", [("a", 9, 50, 100), ("b", 9.001, 50, 100)])
    with pytest.raises(bundle.InputError, match="convert the longitudes"):
        bundle.plan(table, camera=camera)
