"""Rigs, against a published block and the simulated truth. The dense adjustment has them in test_against_dense."""

import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks import rotations
from blocks.names import Names
from blocks.rigs import Offset, Rig
from bundle.results.restoring import restore
from tests.edits import changed, keep_photos, keep_rows, planted, removed, said, with_offsets
from tests.repeats import scatter_over_predicted

OBLIQUE = {"rig": "oblique", "strips": 4, "photos_per_strip": 6, "points_per_photo": 60}
STATIONS, XYZ, OPK = 24, ("X", "Y", "Z"), ("omega", "phi", "kappa")


@cache
def simulated(**settings):
    return bundle.simulate(**OBLIQUE | settings)


def sigmas(table, keys):
    return table.array(*(f"sigma_{key}" for key in keys))


def assert_right(result, block, truth, photos=slice(None)):
    """Every photo is there, and lies as near to the truth as its standard deviations say."""
    assert result.converged and result.sigma0 == approx(1, abs=0.1)
    assert list(result.photos["photo"]) == block.photos.names.tolist()
    assert np.abs((result.photos.array(*XYZ) - truth.position[photos]) / sigmas(result.photos, XYZ)).max() < 4.5


@pytest.mark.parametrize("started", [True, False])
def test_the_stereo_rig_gives_its_published_figures(shared, started):
    block = bundle.read(shared / "blocks" / "stereo-rig")
    if not started:
        block = changed(
            block, "photos", position=np.nan * block.photos.position, rotation=np.nan * block.photos.rotation
        )
    result = bundle.adjust(block, blunders="report")
    assert (result.redundancy, result.sigma0) == (3922, approx(0.478201, abs=5e-7))
    assert result.rigs.array(*XYZ)[1] == approx([586.9444, 0.0912, -70.4693], abs=6e-5)
    assert sigmas(result.rigs, XYZ)[1] == approx([0.0151, 0.0073, 0.0349], abs=6e-5)
    assert result.rigs.array(*OPK)[1] == approx([-1.12332, 10.81792, 0.01131], abs=6e-6)
    assert sigmas(result.rigs, OPK)[1] == approx([0.00211, 0.00280, 0.00050], abs=6e-6)
    assert said(result, "most of them", "the rig bends")  # sigma0 is 0.42 without it, for 108 more unknowns


def test_the_stereo_rig_is_recognised_when_it_is_not_declared(shared):
    result = bundle.adjust(replace(bundle.read(shared / "blocks" / "stereo-rig"), rigs={}), blunders="report")
    assert (result.redundancy, result.sigma0) == (3814, approx(0.422104, abs=5e-7))
    assert said(result, "like a rig", 'cameras = ["left", "right"]')


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"rig_offsets": "held", "crs": "EPSG:2263", "navigation": "rph"},
        {"oblique_points": 20, "navigation": "positions", "start": "none", "estimate": "f,x0,y0,k1"},
        {"separate_heads": True, "navigation": "positions", "start": "none"},
    ],
    ids=["plain", "held in feet", "sparse and without start values", "no shared points"],
)
def test_an_oblique_block_ends_right(settings):
    block, truth = simulated(**settings)
    result = bundle.adjust(block)
    assert_right(result, block, truth)
    assert result.factorizations <= 12 and result.summary["stations"] == STATIONS and result.verdict == "sound"


def test_standard_deviations_match_the_scatter():
    settings = {"rig": "oblique", "rig_tilt": 15, "rig_spacing": 20, "strips": 2, "photos_per_strip": 3}
    tables = {"rigs": XYZ + OPK, "photos": (*XYZ, "omega", "phi")}
    ratios = scatter_over_predicted(tables, 150, points_per_photo=20, control_spacing=2, **settings)
    assert ratios == approx(1, abs=4.2 / np.sqrt(300)) and ratios.mean() == approx(1, abs=0.06)


def test_a_head_without_measurements_rides_on_its_station():
    block, truth = simulated()
    right = block.photos.camera[block.observations.photo] == 4
    bare = keep_rows(block, "observations", ~right & (block.observations.photo != STATIONS + 3))
    assert_right(bundle.adjust(with_offsets(bare, truth, {"right": (0.01, 1e-4)})), block, truth)
    assert said(bundle.adjust(bare), "No measurement ties camera right", "Give it a sigma")


def test_stations_that_lack_a_photo_two_rigs_and_a_loose_camera():
    block, truth = simulated(start="none", navigation="positions")
    kept = np.setdiff1d(np.arange(5 * STATIONS), [2, 9, STATIONS + 4, 3 * STATIONS + 9])
    rigs = {"along": Rig(["nadir", "forward"]), "across": Rig(["left", "right"])}
    block = replace(keep_photos(block, kept), rigs=rigs)
    result = bundle.adjust(block)
    assert_right(result, block, truth, kept)
    assert result.summary["stations"] == 3 * STATIONS and list(result.rigs["rig"]) == ["along"] * 2 + ["across"] * 2


def test_navigation_that_each_photo_repeats_counts_once():
    block, _ = simulated(navigation="opk")
    repeated = keep_rows(block, "navigation", np.tile(np.arange(STATIONS), 5))
    repeated = changed(repeated, "navigation", photo=np.arange(5 * STATIONS, dtype=np.int32))
    once, result = bundle.adjust(block), bundle.adjust(repeated)
    assert (result.redundancy, result.sigma0, result.warnings) == (once.redundancy, approx(once.sigma0), once.warnings)

    attitude = repeated.navigation.attitude.copy()
    attitude[STATIONS:] += 0.5
    result = bundle.adjust(changed(repeated, "navigation", attitude=attitude))
    assert result.sigma0 == approx(once.sigma0) and said(result, "attitude of 96 photos", "was not used")


def test_wrong_start_values_of_an_offset_are_replaced():
    block, truth = simulated()
    ((name, rig),) = block.rigs.items()
    wrong = replace(block, rigs={name: replace(rig, offsets={"left": Offset((0, 0, 0), (0.0, 0.7, 3.0))})})
    assert_right(bundle.adjust(wrong), block, truth)


@pytest.mark.parametrize("blunders", ["report", "eliminate"])
def test_a_photo_that_was_taken_late_is_named_with_its_station(blunders):
    block, truth = simulated()
    late, rows = STATIONS + 8, block.observations
    own, xy = rows.photo == late, rows.xy.copy()
    turn = truth.rotation[late] @ rotations.from_opk([1e-3, 0, 0])
    line = truth.points[rows.point[own]] - truth.position[late] - (3, 0, 0)
    xy[own] = truth.cameras["forward"].project(line @ turn)
    result = bundle.adjust(changed(block, "observations", xy=xy), blunders=blunders)
    assert said(result, "did not fit the rig", f"first: {block.photos.station[late]}", block.photos.names[late])


def test_a_photo_with_the_wrong_station_is_named():
    block, _ = simulated()
    labels, one, other = block.photos.station.tolist(), STATIONS + 2, STATIONS + 15
    labels[one], labels[other] = labels[other], labels[one]
    result = bundle.adjust(changed(block, "photos", station=Names(labels)))
    assert result.sigma0 == approx(1, abs=0.1) and said(result, "fit", "rig", labels[one], labels[other])


def test_blunders_are_eliminated():
    block, truth = simulated(blunder_share=0.05)
    result = bundle.adjust(block)
    assert_right(result, block, truth)
    assert planted(block, truth) <= removed(result) and not said(result, "did not fit the rig")


def test_the_lines_that_are_offered_declare_the_rig():
    block, _ = simulated()
    result = bundle.adjust(
        changed(replace(block, rigs={}), "photos", station=None), statistics=False, blunders="report"
    )
    (warning,) = (one for one in result.warnings if "like a rig" in one)
    heading, cameras = warning.split("the line ")[1].split(",")[0], warning.split("the line ")[2].split(";")[0]
    assert tomllib.loads(f"{heading}\n{cameras}") == {"rigs": {"rig1": {"cameras": list(block.cameras)}}}


def test_two_cameras_on_one_flight_plan_are_no_rig():
    block, _ = bundle.simulate(strips=4, photos_per_strip=8, points_per_photo=60)
    camera = next(iter(block.cameras.values()))
    block = changed(replace(block, cameras={"a": camera, "b": camera}), "photos", camera=np.arange(32, dtype="i4") % 2)
    assert not said(bundle.adjust(block), "like a rig")


def test_a_held_base_gives_a_free_network_its_scale():
    block, truth = simulated(control="none", start="none", rig_offsets="held", rig_spacing=100)
    result = bundle.adjust(block)
    lengths = [np.linalg.norm(one[0] - one[STATIONS - 1]) for one in (result.photos.array(*XYZ), truth.position)]
    assert result.summary["datum_defect"] == 6 and lengths[0] == approx(lengths[1], rel=1e-3)


def test_the_result_folder_restores_the_rig_and_the_report_shows_it(tmp_path):
    block, _ = simulated()
    result = bundle.adjust(block)
    result.write(tmp_path)
    (restored,), (adjusted,) = restore(block, tmp_path)[0].rigs.values(), result.block.rigs.values()
    for name, offset in adjusted.offsets.items():
        assert restored.offsets[name].position == approx(offset.position, abs=1e-4)
        assert restored.offsets[name].angles == approx(offset.angles, abs=1e-7)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "5 cameras at 24 stations" in page and "Too oblique" not in page
