"""What a client reads: the title, the accuracy class, the worst points, the mends, and the crops of doubted marks."""

import base64
import io
import json
import re
import statistics
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from pytest import approx

import bundle
from blocks.formats.photos.inventory import Inventory, write_inventory
from blocks.matching.store import fingerprint as photo_fingerprint
from bundle.cli.adjust import summarise
from bundle.report.page import job_name
from bundle.run.fingerprint import fingerprint
from bundle.run.options import Options
from tests.bundle.report.conftest import Page
from tests.commands import run
from tests.edits import changed

JOB = {"strips": 3, "photos_per_strip": 5, "points_per_photo": 60, "control_spacing": 2, "crs": "EPSG:25832"}


def value(text):
    return float(text.replace("−", "-").replace(",", ""))


@pytest.fixture(scope="module")
def job():
    return bundle.simulate(**JOB, check_points=9)[0]


def with_errors(block, *errors):
    position = block.control.position.copy()
    for row, axis, error in errors:
        position[row, axis] += error
    return changed(block, "control", position=position)


def test_the_class_is_tested_with_the_error_of_the_survey(job, tmp_path, capsys):
    control = bundle.adjust(job).control
    errors = control.array("dX", "dY", "dZ")[control["role"] == "check"]
    squares = (errors**2 + job.control.sigma[job.control.check] ** 2).mean(axis=0)
    plan, height = np.sqrt([squares[:2].sum(), squares[2]])
    bundle.write(job, tmp_path / "block")
    limits = f"{1.001 * plan},{1.001 * height}"
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out", "--accuracy", limits, "--title", "Quarry") == 0
    summary, page = json.loads((tmp_path / "out/summary.json").read_text()), Page(tmp_path / "out/report.html")
    assert summary["accuracy"]["passed"] is True and "  accuracy  passed" in capsys.readouterr().out
    assert summary["accuracy"]["supports"] == approx({"H": 2 * plan, "V": 2 * height})
    assert page.text.startswith("Quarry Quarry Report") and "Passed. The block meets" in page.text
    assert "asks for 30 check points, and this test has only 9" in page.text and "--accuracy" in summary["command"]
    table = page.table("Statistics of the check points")
    for name, statistic in {
        "Mean error": statistics.mean,
        "Median error": statistics.median,
        "Standard deviation": statistics.stdev,
        "Least error": min,
        "Greatest error": max,
    }.items():
        assert [value(cell) for cell in table[name][:3]] == approx(list(map(statistic, errors.T)), abs=6e-4)

    result = bundle.adjust(job, accuracy=(0.999 * plan, 1.001 * height))
    assert (result.summary["accuracy"]["passed"], result.summary["accuracy"]["met"]) == (False, {"H": False, "V": True})
    assert result.verdict == "sound" and result.warnings[0].startswith("The block does not meet")


def test_what_cannot_be_tested_does_not_pass(job):
    position = job.control.position.copy()
    position[job.control.check, :2] = np.nan
    heights_only, none = changed(job, "control", position=position), bundle.simulate(**JOB)[0]
    for block, options, passed in (
        (none, {"accuracy": (9, 9)}, None),
        (heights_only, {"accuracy": (9, 9)}, None),
        (heights_only, {"accuracy": (9, 1e-3)}, False),
        (job, {"accuracy": (900, 900), "max_iterations": 1}, False),
    ):
        assert bundle.adjust(block, **options).summary["accuracy"]["passed"] is passed


@pytest.mark.parametrize("given", ["0.05", "0,05,0,1", "a,b", "0,1", (1, -1), (1, np.nan), (1, np.inf), 0.05])
def test_a_class_is_two_lengths(given):
    with pytest.raises(bundle.InputError, match=r"accuracy is .* such as 0.05,0.1"):
        Options(accuracy=given)


def test_the_title_and_the_class_do_not_stand_in_the_way_of_resuming(job):
    assert fingerprint(job, Options(title="Quarry", accuracy=(1, 2), unit="m")) == fingerprint(job, Options())


def test_blunders_of_the_survey_come_first_and_one_check_point_does_not_hide_the_rest(job, report):
    plan, check = job.control.position[:, :2], job.control.check.argmax()
    inner = np.where(job.control.check, np.inf, np.linalg.norm(plan - plan.mean(axis=0), axis=1)).argmin()
    block = replace(with_errors(job, (inner, 0, 5), (check, 0, 6)), notes=tuple(f"Remark {n}." for n in range(10)))
    result, page = report(block, accuracy=(0.2, 0.5))
    names, first_page = job.control.names, page.text.partition("Appendix:")[0]
    assert f"X of {names[inner]} (+" in first_page and "Remark 3." not in first_page and "Remark 9." in page.text
    assert f"The worst check point is {names[check]}: dX −" in first_page
    assert f"counts as a blunder: {names[check]}." in first_page

    errors, role = result.control.array("dX", "dY", "dZ"), result.control["role"]
    rest = errors[(role == "check") & (result.control["point"] != names[check])]
    shown = page.table("Accuracy at 9 check points")
    assert value(shown["RMSE at the check points"][0]) == approx(2, abs=0.05)
    assert value(shown[f"Without {names[check]}"][0]) == approx(np.sqrt((rest[:, :2] ** 2).sum() / 8), abs=6e-4)
    errors[inner, 0] = 0
    worst = result.control["point"][np.where(role == "control", np.linalg.norm(errors, axis=1), 0).argmax()]
    assert f"The worst control point in use is {worst}:" in first_page
    assert any(re.fullmatch(rf"{names[check]}: [56]\.\d m", text) for text in page.texts)  # at its arrow's head


def test_sigmas_that_were_estimated_are_not_said_to_be_tested(job, report, tmp_path):
    result, page = report(replace(job, sigma_image=2.0, assumed=frozenset({"image"})))
    assert result.summary["global_test"]["estimated"] == ["image"]
    for text in (page.text, summarise(result, tmp_path)):
        assert "so it is no test of them" in text and "given sigmas" not in text and "test allows" not in text
    result, page = report(replace(job, sigma_image=2.0), blunders="report")
    assert result.summary["global_test"]["estimated"] == [] and "% smaller than the given sigmas" in page.text


def test_the_lengths_of_a_block_without_a_system_can_be_named(job, report):
    block, _ = bundle.simulate(**JOB | {"crs": None}, check_points=4, navigation="positions")
    block = changed(block, "navigation", position=block.navigation.position + np.array([0, 0, 40]))
    result, page = report(block, unit="ft", accuracy=(1, 1))
    assert re.search(r"offset against the control, by about \S+ ft in Z", page.text) and "Plan (ft)" in page.text
    assert not re.search(r"[\d(] ?units", page.text) and result.summary["lengths"] == ["ft"] * 3
    with pytest.raises(bundle.InputError, match="this has one"):
        bundle.adjust(job, unit="ft")


def test_a_mend_gives_the_figure_of_its_table(report):
    block, _ = bundle.simulate(**JOB, navigation="opk", boresight=0.5)
    turned = block.navigation.attitude + np.array([0, 0, np.pi / 2])
    result, page = report(changed(block, "navigation", attitude=turned, boresight=(0.0,) * 3, estimate_boresight=False))
    told = re.search(r"The boresight was estimated\. .*? about \[(.*?)\]", page.text)[1].split(",")
    assert list(map(float, told)) == approx(result.navigation_parameters["value"], rel=5e-3, abs=1e-4)


def test_the_counts_add_up_and_a_list_that_is_cut_short_is_given_in_full(report):
    block, _ = bundle.simulate(**JOB, check_points=20, blunder_share=0.1)
    result, page = report(with_errors(block, *((row, 0, 3) for row in np.flatnonzero(block.control.check)[:14])))
    counts = {name: list(map(value, cells)) for name, cells in page.table("What took part").items()}
    assert counts["Points"] == [len(block.points), list(result.set_aside["kind"]).count("point"), len(result.points)]
    assert counts["Image measurements"][2] == len(result.residuals) and counts["Check points"] == [20, 0, 20]
    missed = re.search(r"and 2 more\..*? In full: (.*?)\.", page.text.partition("Appendix:")[2])[1].split(", ")
    assert set(missed) == set(block.control.names.take(np.flatnonzero(block.control.check)[:14]))
    assert result.summary["check_points"]["rmse_without_missed"] is None


@pytest.mark.parametrize(
    ("files", "name"),
    [
        (["quarry/sparse/0/cameras.bin", "quarry/sparse/0/images.bin"], "quarry"),
        (["quarry/photos-matches/database.db", "quarry/photos-matches/photos.json"], "quarry"),
        (["jobs/north-matches-2/database.db", "control.csv"], "north"),
        (["jobs/2024/block.toml", "jobs/2024/photos.csv"], "2024"),
        (["jobs/ladybug.bal"], "ladybug"),
    ],
)
def test_a_job_is_named_after_its_own_folder(tmp_path, files, name):
    assert job_name(tuple(str(tmp_path / file) for file in files)) == name


def test_a_doubted_mark_is_shown_in_its_photo(job, tmp_path):
    """The photo is black, with a white target where the mark should have been."""
    own, (camera,) = job.observations, job.cameras.values()
    point = max(job.points.names.find(job.control.names), key=lambda point: (own.point == point).sum())
    row, xy = np.flatnonzero(own.point == point)[0], own.xy.copy()
    xy[row] += (40, -24)
    name, matches = job.photos.names[own.photo[row]], tmp_path / "block" / "matches"
    bundle.write(changed(job, "observations", xy=xy), tmp_path / "block")
    picture, (x, y) = Image.new("L", (int(camera.width) // 4, int(camera.height) // 4)), (own.xy[row] / 4).round()
    picture.paste(255, (int(x) - 2, int(y) - 2, int(x) + 2, int(y) + 2))
    picture.save(tmp_path / name, "PNG")
    matches.mkdir()
    (matches / "database.db").touch()
    write_inventory(Inventory(str(tmp_path), 800, 16, [], {name: photo_fingerprint(tmp_path / name)}, {}), matches)

    result = bundle.adjust(bundle.read(tmp_path / "block"))
    result.write(tmp_path / "out")
    markup = (tmp_path / "out/report.html").read_text("utf-8")
    (data,) = re.findall(r'href="data:image/jpeg;base64,(.*?)"', markup)
    white = np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("L")) > 128
    target = 100 * (np.argwhere(white).mean(axis=0)[::-1] + 0.5) / len(white) - 50
    ring = list(map(float, re.search(r'<circle cx="(.*?)" cy="(.*?)"', markup).groups()))
    assert target == approx(np.array([-40, 24]) / 1.2, abs=2) and ring == approx(target, abs=3)

    picture.rotate(180).save(tmp_path / name, "PNG")
    result.write(tmp_path / "out")
    assert "data:image/jpeg" not in (tmp_path / "out/report.html").read_text("utf-8")
