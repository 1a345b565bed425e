"""`adjust` and `check`: the result folder, the exit statuses and the messages."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import bundle
from bundle.results.restoring import restore
from tests.commands import contents, rows_of, run
from tests.edits import keep_rows

ELEMENTS = ("X", "Y", "Z", "omega", "phi", "kappa")
COLUMNS = {
    "photos": ["photo", *ELEMENTS, *(f"sigma_{name}" for name in ELEMENTS)],
    "points": ["point", "X", "Y", "Z", "sigma_X", "sigma_Y", "sigma_Z", "rays"],
    "cameras": ["camera", "parameter", "value", "sigma"],
    "control": ["point", "role", "dX", "dY", "dZ"],
    "residuals": ["photo", "point", "vx", "vy", "rx", "ry", "wx", "wy"],
    "blunders": ["kind", "photo", "point", "component", "estimate", "statistic", "group", "action"],
}
KEYS = """format converged iterations factorizations sigma0 redundancy sum_of_squares solver ordering factor_nonzeros
seconds peak_memory_bytes warnings"""
VERSION_1 = Path(__file__).parent / "version-1"


@pytest.fixture
def block(tmp_path):
    given, _ = bundle.simulate(strips=2, photos_per_strip=5, points_per_photo=60, control_spacing=2, blunder_share=0.1)
    bundle.write(given, tmp_path / "block")
    return tmp_path / "block"


def test_the_result_folder_has_the_promised_files_and_the_librarys_values(block, tmp_path, capsys):
    before, out = contents(block), tmp_path / "out"
    assert run("adjust", block, "-o", out) == 0
    summary, result = json.loads((out / "summary.json").read_text()), bundle.adjust(bundle.read(block))
    assert set(KEYS.split()) <= summary.keys() and summary["sigma0"] == approx(result.sigma0, rel=1e-12)
    for name, columns in COLUMNS.items():
        rows = rows_of(out / f"{name}.csv")
        assert list(rows[0])[: len(columns)] == columns and len(rows) == len(getattr(result, name))
    assert [float(row["Z"]) for row in rows_of(out / "points.csv")] == approx(result.points["Z"], abs=1e-9)
    assert f"{result.sigma0:.4f}" in capsys.readouterr().out and (out / "report.html").stat().st_size > 10_000
    assert contents(block) == before and sorted(path.name for path in tmp_path.iterdir()) == ["block", "out"]


def edit(path, line, change):
    lines = path.read_text().splitlines()
    lines[line - 1] = change(lines[line - 1].split(","), lines)
    path.write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize(
    ("file", "line", "change", "words"),
    [
        ("observations.csv", 1, lambda cells, _: "photo,point,x,why", ["column", "y"]),
        ("observations.csv", 7, lambda cells, _: ",".join(["ghost", *cells[1:]]), ["7", "ghost", "photos.csv"]),
        ("observations.csv", 9, lambda _, lines: lines[3], ["line 9", "line 4", "remove"]),
        ("observations.csv", 5, lambda cells, _: ",".join([*cells[:3], "inf"]), ["5", "inf"]),
        ("control.csv", 3, lambda cells, _: ",".join([*cells[:4], "-0.02", *cells[5:]]), ["line 3", "negative"]),
        ("block.toml", 2, lambda *_: "sigma_imag = 0.5", ["2", "sigma_image"]),
    ],
)
def test_bad_input_names_the_file_and_the_line(block, tmp_path, capsys, file, line, change, words):
    edit(block / file, line, change)
    assert run("adjust", block, "-o", tmp_path / "out") == 2
    message = capsys.readouterr().err.split(file, 1)[1]
    assert all(word in message for word in words) and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flag", "value", "word"),
    [
        ("--solver", "housholder", "householder"),
        ("--ordering", "best", "dissection"),
        ("--critical", "-1", "above 0"),
        ("--threads", "0", "from 1"),
        ("--memory", "lots", "2GB"),
    ],
)
def test_a_bad_option_is_refused_with_its_mend(block, tmp_path, capsys, flag, value, word):
    assert run("adjust", block, "-o", tmp_path / "out", flag, value) == 2 and word in capsys.readouterr().err


def test_a_failed_run_leaves_the_earlier_result(block, tmp_path, capsys):
    out = tmp_path / "out"
    assert run("adjust", block, "-o", out, "--no-report") == 0
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    bundle.write(keep_rows(bundle.read(block), "control", [0]), tmp_path / "loose")
    assert run("adjust", tmp_path / "loose", "-o", out) == 3 and "datum" in capsys.readouterr().err
    assert run("adjust", block, "-o", out, "--max-iterations", 1) == 3 and "did not converge" in capsys.readouterr().err
    assert contents(out) == before
    assert run("adjust", block, "-o", out, "--no-report", "--blunders", "report") == 0
    assert contents(out) != before and (out / "notes.txt").read_text() == "mine"


def test_the_closing_lines_count_what_was_removed(tmp_path, capsys):
    bundle.write(bundle.simulate(strips=3, photos_per_strip=8, blunder_share=0.02)[0], tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out", "--no-report") == 0
    count = (tmp_path / "out/blunders.csv").read_text().count(",removed,")
    assert count and f"blunders  {count} removed (image {count}), 0 reported" in capsys.readouterr().out


def test_only_an_earlier_result_is_replaced(block, tmp_path):
    (tmp_path / "letters").mkdir()
    (tmp_path / "letters/a.txt").write_text("a")
    before = contents(tmp_path)
    assert [run("adjust", block, "-o", out) for out in (block, tmp_path / "letters")] == [2, 2]
    assert contents(tmp_path) == before


def test_check_gives_its_findings_and_the_status_of_adjust(block, tmp_path, capsys):
    with open(block / "observations.csv", "a") as file:
        file.write(f"{rows_of(block / 'photos.csv')[0]['photo']},lonely,100,100\n")
    assert run("check", block) == 0 and "lonely" in capsys.readouterr().out
    bundle.write(keep_rows(bundle.read(block), "control", [0]), tmp_path / "loose")
    assert run("check", tmp_path / "loose") == 3 and "rotations" in capsys.readouterr().err


def test_cholmod_without_its_extra_says_how_to_get_it(block, tmp_path, capsys, monkeypatch):
    for name in ("sksparse", "sksparse.cholmod"):
        monkeypatch.setitem(sys.modules, name, None)
    assert run("adjust", block, "-o", tmp_path / "out", "--solver", "cholmod") == 2
    assert "[cholmod]" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["", "adjust", "batch", "check", "convert", "online", "simulate", "stress"])
def test_help_needs_no_heavy_import(command):
    call = [sys.executable, "-X", "importtime", "-m", "bundle.cli", *command.split(), "--help"]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage: aerobundle" in done.stdout and "typer" in imported and not imported & {"numpy", "numba", "pyarrow"}


def test_a_result_of_format_1_opens_and_is_found_again(tmp_path):
    block = bundle.read(VERSION_1 / "block")
    stored, again = restore(block, VERSION_1 / "result")[0], bundle.adjust(block)
    sigma = again.photos.array("sigma_X", "sigma_Y", "sigma_Z")  # that version took the sigmas as they were stated
    assert (np.abs(stored.photos.position - again.block.photos.position) < 0.5 * sigma).all()
    assert len(stored.observations) == len(again.block.observations) < len(block.observations)
    shutil.copytree(VERSION_1 / "result", tmp_path / "out")
    os.utime(tmp_path / "out" / "summary.json", (1e9, 1e9))  # so the tables have been changed since
    with pytest.raises(bundle.InputError):
        again.write(tmp_path / "out", report=False)
    (tmp_path / "out" / "summary.json").touch()
    again.write(tmp_path / "out", report=False)
    for path in (VERSION_1 / "result").glob("*.csv"):
        header, new = (file.read_text().splitlines()[0] for file in (path, tmp_path / "out" / path.name))
        assert new.startswith(header)
    old, new = (
        json.loads((folder / "summary.json").read_text()) for folder in (VERSION_1 / "result", tmp_path / "out")
    )
    assert old["format"] == 1 and old.keys() <= new.keys()
