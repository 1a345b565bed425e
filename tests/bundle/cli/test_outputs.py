"""The one rule for outputs, through every command: nothing of the user's is lost, and nothing is left half done."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blocks
import bundle
from blocks import InputError, outputs
from blocks.outputs import Output
from tests.blocks.formats.making import RADIAL, small_block, write_lines
from tests.commands import contents, rows_of, run

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(blocks.__file__).parents[1])}
SIMULATE = ("simulate", "--strips", 1, "--photos-per-strip", 3)


@pytest.fixture(autouse=True)
def block(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks.write(small_block(RADIAL), "block")


@pytest.mark.parametrize(
    ("command", "file"),
    [
        (("adjust", "block", "--no-report", "-o", "out"), "out/photos.csv"),
        (("convert", "block", "out"), "out/control.csv"),
        (("convert", "block", "out", "--to", "colmap"), "out/images.txt"),
        (("convert", "block", "out.ply"), "out.ply"),
        ((*SIMULATE, "-o", "out"), "out/truth/points.csv"),
        ((*SIMULATE, "-o", "out.h5"), "out-truth/photos.csv"),
    ],
)
def test_a_command_replaces_its_own_files_until_they_are_changed(command, file, capsys):
    assert run(*command) == 0
    notes = write_lines(Path(file).with_name("notes.txt"), "mine")
    assert run(*command) == 0 and notes.exists()
    Path(file).write_bytes(Path(file).read_bytes() + b"# mine\n")
    before = contents(Path())
    assert run(*command) == 2
    assert f"{Path(file).name}: this would be replaced, but has been changed" in capsys.readouterr().err
    assert contents(Path()) == before


def test_what_was_written_for_another_purpose_is_refused():
    for name in ("summary.json", "photos.csv"):
        write_lines(Path("mine", name), '{"my": 1}')
    assert run(*SIMULATE, "-o", "simulated") == run("convert", "block", "model", "--to", "colmap-binary") == 0
    shutil.copytree("block", "other")
    before = contents(Path())
    assert run("adjust", "block", "-o", "mine") == run("convert", "block", "model", "--to", "colmap") == 2
    assert (
        run("convert", "block", "simulated") == run("convert", "block", "other") == run(*SIMULATE, "-o", "other") == 2
    )
    with pytest.raises(InputError, match="did not write it"):
        bundle.write(small_block(), "simulated")
    assert contents(Path()) == before


KILLED_AT_A_MOVE = """
import os, pathlib, sys
from blocks.outputs import Output
moves, rename = iter(range(int(sys.argv[1]), -1, -1)), pathlib.Path.rename
pathlib.Path.rename = lambda *both: rename(*both) if next(moves) else os._exit(9)
with Output(pathlib.Path("out"), "test", ("first",)).replacing() as draft:
    for name in ("first", "second"):
        (draft / name).write_text("new")
"""


@pytest.mark.parametrize("moves", [0, 1, 3, 4, 5])
def test_the_next_run_finishes_the_exchange_that_a_kill_broke_off(moves):
    output = Output(Path("out"), "test", ("first",), alone=True)
    with output.replacing() as draft:
        for name in ("first", "second"):
            (draft / name).write_text("old")
    assert subprocess.run([sys.executable, "-c", KILLED_AT_A_MOVE, str(moves)], env=ENVIRONMENT).returncode == 9
    if Path("out/first").exists():  # it is never a mixture
        assert Path("out/first").read_text() == Path("out/second").read_text()
    output.check()
    assert [Path("out", name).read_text() for name in ("first", "second")] == ["new", "new"]
    assert sorted(os.listdir()) == ["block", "out"]


def test_the_draft_of_a_living_run_is_left_alone_and_one_without_a_lock_is_cleared_away():
    output, earlier = Output(Path("out"), "test"), Path(".out.draft-1-0123abcd")  # process 1 is alive everywhere
    (earlier / "new").mkdir(parents=True)
    with output.replacing() as draft:
        (draft / "first").write_text("new")
        output.check()
    assert Path("out/first").read_text() == "new" and sorted(os.listdir()) == ["block", "out"]


def test_a_table_that_is_open_elsewhere_costs_no_result(monkeypatch, capsys):
    """On Windows an open file cannot be moved. Elsewhere that is mimicked."""
    command = ("adjust", "block", "-o", "out", "--no-report")
    assert run(*command) == 0
    before, rename = contents(Path("out")), Path.rename

    def as_on_windows(source, target):
        if source == Path("out/points.csv").resolve():
            raise PermissionError(13, "in use", str(source))
        return rename(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "rename", as_on_windows)
    with open("out/points.csv"):
        assert run(*command, "--sigma-image", 2) == 2
    assert "points.csv is in use by another program" in capsys.readouterr().err
    assert contents(Path("out")) == before and contents(Path("out-new")).keys() == before.keys()


def test_an_export_has_the_rights_of_any_new_folder():
    assert run("convert", "block", "out", "--to", "colmap") == 0
    os.mkdir("plain")
    assert os.stat("out").st_mode == os.stat("plain").st_mode


@pytest.mark.skipif(sys.platform != "win32", reason="elsewhere such a folder is write-protected")
def test_a_read_only_folder_of_windows_takes_an_output():
    os.mkdir("Documents")
    os.chmod("Documents", 0o444)
    assert run("convert", "block", "Documents/out.ply") == 0
    os.chmod("Documents", 0o777)


def test_a_record_of_format_1_is_honoured():
    Path("out.ply").write_bytes(b"")
    write_lines(
        Path(".out.ply.aerobundle"), '{"format": 1, "purpose": "convert ply", "files": {"out.ply": "2d06800538d394c2"}}'
    )
    assert run("convert", "block", "out.ply") == 0 and Path("out.ply").read_bytes().startswith(b"ply")


def test_a_record_cannot_claim_files_outside_its_folder():
    victim = write_lines(Path("victim"), "mine")
    record = {"purpose": "write folder", "files": {"../victim": outputs.checksum(victim)}}
    write_lines(Path("out/.write-folder.aerobundle"), json.dumps(record))
    blocks.write(small_block(), "out")
    assert victim.exists()


def test_a_result_holds_the_command_that_repeats_it():
    truth = small_block(RADIAL)
    write_lines(
        Path("my log.txt"), "photo X Y Z", *zip(truth.photos.names, *truth.photos.position.T + 0.1, strict=True)
    )
    options = (
        "--navigation",
        "my log.txt",
        "--sigma-navigation",
        "0.1,0.2",
        "--lever-arm",
        "-0.1,0,0",
        "--estimate",
        "k1",
    )
    assert run("adjust", "block", "-o", "out", *options, "--no-report") == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["options"]["critical"] is None
    assert run(*shlex.split(summary["command"].replace("OUT", "again"))[1:]) == 0
    assert rows_of("again/photos.csv") == rows_of("out/photos.csv")


def test_redirected_output_takes_any_letter():
    command = [sys.executable, "-m", "bundle.cli", "convert", "block", "Łódź"]
    done = subprocess.run(command, env=ENVIRONMENT | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.returncode == 0 and "Łódź" in done.stdout.decode()


def test_spilled_measurements_are_deleted(monkeypatch):
    monkeypatch.setattr("bundle.run.workspace.fits", lambda *_: False)
    monkeypatch.setattr("bundle.cli.convert._WORTH_SPILLING", 0)
    assert run("adjust", "block", "-o", "out", "--no-report", "--scratch", "scratch") == 0
    assert run("convert", "block", "copy") == run("check", "block", "--scratch", "scratch") == 0
    assert sorted(os.listdir()) == ["block", "copy", "out"]


def test_a_journal_serves_one_run_at_a_time():
    from bundle.sequential.log import Log

    first = Log(Path("journal"), {})
    with pytest.raises(InputError, match="another run is using"):
        Log(Path("journal"), {})
    first.close()
    Log(Path("journal"), {}).close()
