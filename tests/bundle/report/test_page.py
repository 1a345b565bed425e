import csv
import hashlib
import json
import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

import bundle
from bundle.cli import main
from tests.bundle.model.test_film import moved, scanned
from tests.bundle.model.test_site_and_heights import RTK, on_a_site

SMALL = {"strips": 3, "photos_per_strip": 5, "points_per_photo": 80, "control_spacing": 2}


def value(text):
    return float(text.replace("−", "-").replace(",", ""))


def command(*arguments):
    with pytest.raises(SystemExit) as end:
        main(list(map(str, arguments)))
    return end.value.code


def test_the_page_has_every_figure_and_no_dead_link(hostile):
    _, _, page, _ = hostile
    wanted = "block-map errors-1 errors-2 left-out-1 left-out-2 precision-plan precision-height reliability-map "
    wanted += "blunder-map histogram image-plane-1 navigation-position navigation-attitude convergence"
    assert set(wanted.split()) <= set(page.ids) and len(set(page.ids)) == len(page.ids)
    assert "ellipse" in page.tags and page.ids[0] == "verdict"
    assert all(link == "data:," or link.removeprefix("#") in page.ids for link in page.links)


def test_names_stay_text_in_the_page_and_in_every_table(hostile):
    _, out, page, names = hostile
    assert not {"img", "i"} & page.tags and page.scripts == 1  # that one sorts the tables
    assert page.texts.count(names[2] + "</title>{{ 7 * 7 }}") == 2
    assert set(names) <= set(page.table("Control points")) and page.texts.count("=1+1") > 3  # the figures have it too
    guarded = 0
    for file in out.glob("*.csv"):
        for cell in (cell for row in csv.reader(file.read_text("utf-8").splitlines()) for cell in row):
            assert not cell.startswith(("=", "@", "+")), file.name
            guarded += cell == "'=1+1"
    assert guarded >= 3


def test_the_verdict_counts_what_was_removed(hostile):
    result, _, page, _ = hostile
    removed = [row["kind"] for row in result.blunders.rows() if row["action"] == "removed"]
    assert f": {removed.count('image')} image measurements, {removed.count('control')} control coord" in page.text
    assert "Control coordinates removed" in page.text and "fewer than the 30 check points" in page.text
    assert "no claim of compliance" in page.text


def test_removed_control_is_shown_but_left_out_of_the_rms(hostile):
    result, _, page, _ = hostile
    control, table = result.control, page.table("Control points")
    errors = control.array("dX", "dY", "dZ")[control["role"] == "control"]
    in_use = np.isfinite(control.array("rX", "rY", "rZ"))[control["role"] == "control"]
    assert np.abs(errors[~in_use]).max() > 0.3
    rms = np.sqrt(np.nanmean(np.where(in_use, errors, np.nan) ** 2, axis=0))
    assert [value(cell) for cell in table["RMS of all"][:3]] == pytest.approx(rms, abs=6e-4)
    for row in control.rows()[:5]:
        shown = [value(cell) for cell in table[row["point"]][3:6]]
        assert shown == pytest.approx([row[f"loo_{axis}"] for axis in "XYZ"], abs=6e-4)


def test_strasbourg_shows_the_published_figures(shared, report):
    _, page = report(bundle.read(shared / "blocks" / "strasbourg"), blunders="report")
    assert "Sigma0 is 1.179" in page.text and "18% larger than the given sigmas" in page.text
    checks = page.table("Check points")
    assert [value(cell) for cell in checks["351"][:3]] == pytest.approx([0.167, 0.008, -0.459], abs=0.006)
    assert [value(cell) for cell in checks["410"][:3]] == pytest.approx([0.096, -0.296, 0.136], abs=0.006)


def test_ign_68_is_told_of_its_height_offset(shared, report):
    _, page = report(bundle.read(shared / "blocks" / "ign-68"), blunders="report")
    assert re.search(r"share an offset of -4[89][.\d]* units in Z", page.text) and "Doubtful." in page.text
    assert "empty ground left out" in page.text


def test_an_unmodelled_lens_is_pointed_out_and_a_modelled_one_is_not(report):
    block, _ = bundle.simulate(**SMALL | {"points_per_photo": 400}, estimate="k1,p1,p2", camera_error=30)
    _, page = report(block)
    assert "is not as it is held" not in page.text and value(page.table("Camera")["k1"][3]) > 3
    _, page = report(
        replace(block, cameras={"camera": replace(block.cameras["camera"], estimate=("x0",))}), blunders="report"
    )
    assert "is not as it is held" in page.text and "more than chance explains" in page.text


@pytest.mark.parametrize(
    ("settings", "options", "sentence", "absent"),
    [
        ({}, {"statistics": False, "blunders": "report"}, "without statistics", "precision-plan"),
        ({}, {"max_iterations": 1}, "Failed. Do not use these results", "navigation"),
        ({"control": "none", "check_points": 3}, {}, "free network", "errors-1"),
        ({"noise": 0, "control_sigma": 0}, {"blunders": "report"}, "There are no check points", "left-out-1"),
        (
            {"shuffle": True, "navigation": "positions"},
            {"loss": "huber"},
            "found from the geometry",
            "navigation-attitude",
        ),
        ({"crs": "EPSG:2263", "check_points": 30}, {}, "Plan (US ft)", "navigation"),
    ],
)
def test_unusual_runs_say_what_they_are(report, tmp_path, settings, options, sentence, absent):
    _, page = report(bundle.simulate(**SMALL | settings)[0], **options)
    assert sentence in page.text and absent not in page.ids
    markup = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert not re.search(r"\b(nan|inf|None)\b|\dnan", markup.partition("<script>")[0])
    assert all(link == "data:," or link.removeprefix("#") in page.ids for link in page.links)


def test_scans_show_their_fiducial_marks(report):
    block = moved(scanned(bundle.simulate(strips=2, photos_per_strip=4, points_per_photo=60)[0], noise=0.2)[0], 3, 30)
    result, page = report(block)
    shown = [value(page.table("Interior orientation")[photo][1]) for photo in result.interior["photo"]]
    assert shown == pytest.approx(result.interior["rms"], abs=0.006)
    assert [cells[:2] for cells in page.table("Fiducial marks that").values()] == [["F4", "removed"]]


def test_a_site_grid_is_named_and_not_spelt_out(report):
    block, _ = on_a_site(*bundle.simulate(**RTK, crs="EPSG:32632"), degrees=31.0)
    _, page = report(block, site_calibration=True)
    assert "Coordinates are in Site grid." in page.text and "PROJCRS" not in page.text
    assert value(page.table("Site calibration")["turn"][1]) == pytest.approx(31, abs=0.03)


def test_a_block_with_no_redundancy_claims_no_test(report, tmp_path):
    folder = tmp_path / "resection"
    folder.mkdir()
    (folder / "block.toml").write_text('format = 1\nsigma_image = 0.01\n[cameras.c]\nmodel = "brown"\nf = 100\n')
    (folder / "photos.csv").write_text("photo,camera,X,Y,Z,omega,phi,kappa\na,c,1,2,990,0,0,0\n")
    (folder / "observations.csv").write_text("photo,point,x,y\na,1,-30,-30\na,2,30,-30\na,3,0,40\n")
    rows = "1,-300,-300,0,0,0,0\n2,300,-300,0,0,0,0\n3,0,400,0,0,0,0\n"
    (folder / "control.csv").write_text("point,X,Y,Z,sigma_X,sigma_Y,sigma_Z\n" + rows)
    result, page = report(bundle.read(folder))
    assert result.redundancy == 0 and "nothing checks it" in page.text and "histogram" not in page.ids
    assert "nan" not in page.text.split()
    assert "Every point is held fixed" in page.text and "precision-plan" not in page.ids


def test_the_false_alarms_of_a_clean_block_are_put_down_to_chance(report):
    result, page = report(bundle.simulate(strips=4, photos_per_strip=8)[0], blunders="report", critical=3)
    expected = int(re.search(r"chance alone makes about (\d+) measurements", page.text)[1])
    assert f"kept as you asked: {result.summary['reported']} observations" in page.text
    assert expected == pytest.approx(0.0027 * 2 * len(result.residuals), abs=1)
    assert 0.5 * expected < len(set(result.blunders["group"])) < 1.5 * expected


@pytest.mark.parametrize("check", [False, True])
def test_a_surveyed_point_that_lost_a_measurement_is_named(report, check):
    block, _ = bundle.simulate(**SMALL, check_points=6)
    points = block.points.names.find(block.control.names)
    best = (np.bincount(block.observations.point)[points] * (block.control.check == check)).argmax()
    block.observations.xy[np.flatnonzero(block.observations.point == points[best])[0]] += 20
    _, page = report(block)
    assert f"Marks removed as blunders: {block.control.names[best]} in " in page.text


def test_the_checksums_and_the_command_reproduce_the_run(tmp_path):
    block, out, again = tmp_path / "block", tmp_path / "out", tmp_path / "again"
    bundle.write(bundle.simulate(**SMALL)[0], block)
    assert command("adjust", block, "-o", out, "--critical", 3, "--solver", "cholesky", "--reweight") == 0
    summary, page = json.loads((out / "summary.json").read_text()), (out / "report.html").read_text("utf-8")
    digests = {file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in block.glob("[!.]*")}
    assert {row["file"]: row["sha256"] for row in summary["inputs"]} == digests
    assert all(digest in page for digest in digests.values()) and str(tmp_path) not in page
    assert summary["seconds"]["report"] > 0

    words = shlex.split(re.search("<pre>(.*?)</pre>", page)[1])
    assert command(*({"BLOCK": block, "OUT": again}.get(word, word) for word in words[1:]), "--no-report") == 0
    assert (again / "points.csv").read_bytes() == (out / "points.csv").read_bytes()
    assert not (again / "report.html").exists()


def test_a_file_that_changed_after_the_run_gets_no_checksum(tmp_path):
    bundle.write(bundle.simulate(**SMALL)[0], tmp_path / "block")
    result = bundle.adjust(bundle.read(tmp_path / "block"))
    (tmp_path / "block" / "control.csv").write_text("edited")
    assert [row["file"] for row in result.summary["inputs"] if row["sha256"] is None] == ["control.csv"]
