"""The real blocks in ../shared, against their published results."""

import csv
from decimal import Decimal

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import bundle
from bundle.results.table import Table
from ordering import find_strips
from tests.edits import changed, said


def adjusted(shared, name, **options):
    return bundle.adjust(bundle.read(shared / "blocks" / name), **{"blunders": "report"} | options)


def printed(text, slack=0.0):
    """Equal to within one unit of the last digit printed."""
    return approx(float(text), abs=10.0 ** Decimal(text).as_tuple().exponent + slack)


def compare(table, path, keys, slack=0.0):
    found = {tuple(row[key] for key in keys): row for row in table.rows()}
    with open(path) as file:
        expected = list(csv.DictReader(file))
    assert len(found) == len(expected)
    for row in expected:
        own = found[tuple(row.pop(key) for key in keys)]
        if "kappa" in row:
            own["kappa"] += 360 * round((float(row["kappa"]) - own["kappa"]) / 360)
        assert {name: own[name] for name in row} == {name: printed(text, slack) for name, text in row.items()}


def camera_values(result):
    return {row["parameter"]: (row["value"], row["sigma"]) for row in result.cameras.rows()}


def test_strasbourg(shared):
    result, expected = adjusted(shared, "strasbourg"), shared / "blocks/strasbourg/expected"
    assert (result.redundancy, result.sigma0) == (1261, printed("1.178598"))
    compare(result.photos, expected / "photos.csv", ["photo"])
    compare(result.points, expected / "points.csv", ["point"])
    compare(result.residuals, expected / "residuals.csv", ["photo", "point"])
    checks = result.control.array("dX", "dY", "dZ")[result.control["role"] == "check"]
    assert checks.ravel() == approx([0.096, -0.296, 0.136, 0.167, 0.008, -0.459], abs=5e-4)


def test_ign_68(shared):
    result = adjusted(shared, "ign-68")
    assert (result.redundancy, result.sigma0) == (19833, printed("0.6099"))
    assert [row["Z"] for row in result.points.rows() if row["point"] in ("1003", "1005")] == approx(
        [5.929, 3.722], abs=5e-4
    )
    assert said(result, "84 points", "fewer than two rays") and said(result, "3 parts")


def test_roma(shared):
    result = adjusted(shared, "roma")
    assert (result.redundancy, result.sigma0) == (101801, printed("0.582769"))
    published = {
        "f": "24.5425 0.00254",
        "x0": "0.08163 0.00195",
        "y0": "-0.01645 0.00189",
        "k1": "2.21523e-4 2.54e-7",
        "k2": "-1.86985e-7 5.85e-10",
    }
    for name, figures in published.items():
        assert camera_values(result)[name] == tuple(map(printed, figures.split()))


def test_camcal(shared):
    result = adjusted(shared, "camcal")
    assert (result.redundancy, result.sigma0) == (3725, printed("1.614804"))
    compare(result.photos, shared / "blocks/camcal/expected/photos.csv", ["photo"])
    published = {
        "f": "7.456995 0.00105",
        "x0": "-0.00963 0.00082",
        "y0": "0.10553 0.00098",
        "k1": "4.58861e-3 2.21e-5",
        "b1": "3.89598e-4 2.08e-5",
    }
    for name, figures in published.items():
        assert camera_values(result)[name] == tuple(map(printed, figures.split()))
    pairs = {(row["parameter"], row["other"]): row["correlation"] for row in result.correlations.rows()}
    assert pairs["k2", "k3"] == printed("-0.979") and not said(result, "k2")  # it harms nothing


def test_scale_bar(shared):
    result, expected = adjusted(shared, "scale-bar"), shared / "blocks/scale-bar/expected"
    assert (result.redundancy, result.sigma0) == (18804, printed("0.810725"))
    published = {
        "f": "28.78507 0.000251",
        "x0": "0.017349 0.000344",
        "y0": "0.056687 0.000326",
        "k1": "-1.096069e-4 2.98e-8",
    }
    for name, figures in published.items():
        assert camera_values(result)[name] == tuple(map(printed, figures.split()))
    for name, figure in {"k2": "1.49566e-7", "p1": "5.7984e-6", "p2": "-8.6445e-6"}.items():
        value, sigma = camera_values(result)[name]
        assert value == approx(float(figure), abs=0.01 * sigma)

    # The published frame differs by the rigid motion that the rounded start values leave, and its w has no sign.
    with open(expected / "points.csv") as file:
        theirs = {row["point"]: [float(row[axis]) for axis in "XYZ"] for row in csv.DictReader(file)}
    theirs, ours = np.array([theirs[name] for name in result.points["point"]]), result.points.array(*"XYZ")
    turn = Rotation.align_vectors(theirs - theirs.mean(axis=0), ours - ours.mean(axis=0))[0]
    points = {name: result.points[name] for name in result.points.columns}
    points |= dict(zip("XYZ", (turn.apply(ours - ours.mean(axis=0)) + theirs.mean(axis=0)).T, strict=True))
    compare(Table.of(points), expected / "points.csv", ["point"])
    residuals = {
        name: abs(result.residuals[name]) if name[0] == "w" else result.residuals[name]
        for name in result.residuals.columns
    }
    rounding_of_the_measurements = 0.5e-6
    compare(Table.of(residuals), expected / "residuals.csv", ["photo", "point"], rounding_of_the_measurements)


@pytest.mark.parametrize("name", ["strasbourg", "ign-68", "roma"])
def test_elimination_keeps_nearly_everything(shared, name):
    result, before = adjusted(shared, name, blunders="eliminate"), adjusted(shared, name)
    assert result.converged and result.sigma0 < before.sigma0
    assert 0.99 * len(before.residuals) <= len(result.residuals) < len(before.residuals)
    assert result.summary["rounds"] <= 4 and (name == "strasbourg" or result.factorizations <= 12)
    if name != "roma":  # where cutting the tail takes long
        cut = adjusted(shared, name, blunders="eliminate", critical=4)
        again = bundle.adjust(cut.block, blunders="report")
        assert again.redundancy == cut.redundancy and bundle.Sequential(cut).sigma0 == approx(cut.sigma0, rel=1e-4)
        assert cut.summary["noise"]["degrees_of_freedom"] is None and len(cut.residuals) <= len(result.residuals)


def test_camcal_keeps_its_fixed_points_though_the_sheet_is_not_flat(shared):
    result = adjusted(shared, "camcal", blunders="eliminate")
    heights = [row for row in result.blunders.rows() if row["kind"] == "control" and row["component"] == "Z"]
    assert len(heights) == 4 and len({(row["group"], row["action"]) for row in heights}) == 1
    assert heights[0]["action"] == "reported" and len(result.control) == 4 and len(result.residuals) > 2000


def test_the_strips_of_ign_68_are_found(shared):
    graph = bundle.predict(bundle.read(shared / "blocks/ign-68")).graph
    strips = np.array([name[-11:-6] for name in graph.names])
    found = find_strips(graph)
    assert all(len(set(strips[found == k])) == 1 for k in set(found))
    assert sum(sorted(np.bincount(found))[-5:]) >= 62  # the five long runs have 63 photos


def test_ign_68_height_offset(shared):
    block = changed(bundle.read(shared / "blocks/ign-68"), "control", check=np.zeros(2, bool))
    shifted = bundle.adjust(changed(block, "navigation", shift="block"))
    assert shifted.navigation_parameters["value"] == approx([0, 0, -49], abs=0.5)
    for named in (bundle.adjust(block), bundle.check(block)):
        assert said(named, "offset", "in Z", "--shift block")
        assert float(
            next(one for one in named.warnings if "offset" in one).split("by about ")[1].split(" in Z")[0].split()[-2]
        ) == approx(-49, abs=1)
