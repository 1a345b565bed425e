"""Distances and correlated observations in elimination, in the files of a result, and on the curved earth."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.names import Names
from bundle.results.restoring import restore
from tests.commands import rows_of
from tests.edits import changed, keep_rows, noted, planted, removed, said, with_control

BLOCK = {"strips": 3, "photos_per_strip": 7, "points_per_photo": 120, "control_spacing": 3}
CORRELATED = {"noise_y": 1.5, "noise_correlation": 0.7, "control_correlation": 0.8, "navigation_correlation": 0.7}


def spoilt(block, row, error):
    value = block.distances.value.copy()
    value[row] += error
    return changed(block, "distances", value=value)


@pytest.mark.parametrize("error", [1.0, 150.0])
@pytest.mark.parametrize(("control", "kind"), [("grid", "mixed"), ("none", "slope")])
def test_a_wrong_distance_is_removed_and_estimated(control, kind, error, tmp_path):
    block = spoilt(bundle.simulate(**BLOCK, control=control, distances=9, distance_kind=kind)[0], 3, error)
    result, line = bundle.adjust(block), (block.distances.start[3], block.distances.end[3])
    (found,) = (row for row in result.blunders.rows() if row["kind"] != "image")
    assert (found["kind"], found["point"], found["to"], found["action"]) == ("distance", *line, "removed")
    assert found["estimate"] == approx(error, abs=0.3) and said(result, "Distances removed", " to ".join(line))
    assert result.summary["removed"]["distance"] == 1 and result.sigma0 == approx(1, abs=0.05)

    result.write(tmp_path / "out")
    written = rows_of(tmp_path / "out/distances.csv")[3]
    assert float(written["value"]) - float(written["adjusted"]) == approx(found["estimate"]) and written["r"] == ""
    assert line[0] in (tmp_path / "out/report.html").read_text().partition('id="distances"')[2]
    for adjusted in (result.block, restore(block, tmp_path / "out")[0]):
        assert adjusted.distances.value.tolist() == np.delete(block.distances.value, 3).tolist()


def test_two_scale_bars_that_disagree_cannot_be_told_apart():
    result = bundle.adjust(spoilt(bundle.simulate(**BLOCK, control="none", distances=2)[0], 0, 2.0))
    found = [row for row in result.blunders.rows() if row["kind"] == "distance"]
    assert [row["action"] for row in found] == ["reported"] * 2 and found[0]["group"] == found[1]["group"]


def test_a_line_that_is_measured_twice_has_two_names():
    block, _ = bundle.simulate(**BLOCK, distances=1)
    block = spoilt(replace(block, distances=block.distances.take(np.zeros(3, int))), 1, 0.3)
    result = bundle.adjust(block)
    assert [row["component"] for row in result.blunders.rows() if row["kind"] == "distance"] == ["slope 2"]
    assert len(result.block.distances) == 2


@pytest.mark.parametrize("start", ["none", "photos"])
def test_distances_give_a_free_network_its_scale(start):
    block, truth = bundle.simulate(**BLOCK, control="none", distances=3, start=start)
    result = bundle.adjust(changed(block, "photos", position=block.photos.position / 700))
    found, true = result.photos.array(*"XYZ"), truth.position
    assert np.linalg.norm(found - found[0], axis=1) == approx(np.linalg.norm(true - true[0], axis=1), abs=0.6)
    assert noted(result, "start values were scaled") and result.summary["datum_defect"] == 6


def test_a_levelled_difference_completes_two_control_points():
    block, truth = bundle.simulate(**BLOCK, distances=4, distance_kind="height")
    block = with_control(block, truth, np.array([0, len(block.control) - 1]))
    assert bundle.adjust(block).sigma0 == approx(1, abs=0.05)
    with pytest.raises(bundle.AdjustmentError, match="rotation about the line"):
        bundle.adjust(changed(block, "distances", check=np.ones(4, bool)))


def test_a_distance_to_a_point_with_one_ray_is_set_aside():
    block, _ = bundle.simulate(**BLOCK, distances=2)
    rays = np.flatnonzero(block.observations.point == block.points.names.find(block.distances.end)[0])
    result = bundle.adjust(keep_rows(block, "observations", ~np.isin(np.arange(len(block.observations)), rays[1:])))
    assert said(result, "1 distance was set aside", block.distances.end[0]) and len(result.distances) == 1


def test_a_block_in_memory_with_a_distance_to_nowhere_is_refused():
    block, _ = bundle.simulate(**BLOCK, distances=1)
    with pytest.raises(bundle.InputError, match="nowhere"):
        bundle.adjust(changed(block, "distances", end=Names(["nowhere"])))


def test_lengths_are_free_of_the_scale_of_the_map():
    """At the edge of a UTM zone the map's scale is 1.001: a metre in each kilometre."""
    place = {"crs": "EPSG:32632", "longitude": 12.0, "latitude": 1.0}
    block, _ = bundle.simulate(**BLOCK, **place, distances=6, check_distances=6, distance_kind="mixed")
    table = bundle.adjust(block, blunders="report").distances
    assert (np.abs(table["d"]) < 4 * np.hypot(table["sigma"], block.distances.sigma)).all()
    assert table["sigma"].max() < 0.2 and table["value"].max() > 500


def test_blunders_among_correlated_observations_are_found_in_their_own_units():
    blunders = {"blunder_share": 0.05, "control_blunders": 1, "navigation_blunders": 1, "blunder_min": 30}
    block, truth = bundle.simulate(**BLOCK, **CORRELATED, **blunders, navigation="positions", control_sigma=0.1)
    result, wrong = bundle.adjust(block), truth.blunders
    assert planted(block, truth) <= removed(result) and len(removed(result)) <= len(planted(block, truth)) + 6
    assert result.sigma0 == approx(1, abs=0.05)
    found = {(row["kind"], row["photo"], row["point"]): row for row in result.blunders.rows()}
    for kind, photo, point, error in zip(wrong.kind, wrong.photo, wrong.point, wrong.error, strict=True):
        row = found[
            kind, block.photos.names[photo] if photo >= 0 else "", block.points.names[point] if point >= 0 else ""
        ]
        if kind == "image":
            assert [row["estimate_x"], row["estimate_y"]] == approx(error[:2], abs=8)
        else:
            axis = np.abs(error).argmax()
            assert (row["component"], row["estimate"]) == ("XYZ"[axis], approx(error[axis], abs=0.5))
    again = bundle.adjust(result.block, blunders="report")
    assert (again.redundancy, again.sigma0) == (result.redundancy, approx(result.sigma0, rel=0.01))
