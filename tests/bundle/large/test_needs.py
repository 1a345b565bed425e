"""What a run tells beforehand: the disk that it needs, the memory to read and to search, and the time left."""

import re
import shutil
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import bundle
from blocks.formats.needs import memory_to_read
from bundle.cli import console
from bundle.execution import journal
from bundle.run import disk, forecast, workspace
from bundle.run.memory import CODE
from bundle.start import sample
from storage import StorageError, parse_size
from tests.bundle.large.support import finish, start
from tests.commands import run

GB = 10**9


@pytest.fixture
def free(monkeypatch):
    """The free bytes of the disks, by the names of their folders. Any other folder is on the disk "rest"."""
    sizes = {"rest": 1000 * GB}

    def disk_of(path):
        return next((part for part in path.parts if part in sizes), "rest")

    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=1, free=sizes[disk_of(path)]))
    monkeypatch.setattr(disk, "_share_a_disk", lambda one, other: disk_of(one) == disk_of(other))
    return sizes


@pytest.mark.parametrize("tables", ["csv", "parquet"])
def test_a_full_disk_is_refused_before_the_work_with_a_size_that_does(
    block_folder, tmp_path, free, capsys, monkeypatch, tables
):
    monkeypatch.setattr(console, "_QUIET", -1)
    command, free["rest"] = ("adjust", block_folder, "-o", tmp_path / "out", "--tables", tables, "--no-report"), 10**6
    assert run(*command) == 3
    said = capsys.readouterr().err
    assert "Planning" in said and "Factorisation" not in said and not list(tmp_path.iterdir())
    free["rest"] = parse_size(re.search(r"has 1MB free, and this run needs (\w+) for its result", said)[1])
    assert run(*command) == 0
    assert 0.8 * (free["rest"] - disk._REPORT - 1e6) < disk.bytes_in(tmp_path / "out") < free["rest"] - disk._REPORT


def test_the_scratch_files_are_foreseen(block, starved, tmp_path, free):
    free["rest"] = 0
    with pytest.raises(StorageError, match="for its scratch files") as refused:
        bundle.adjust(block, scratch=tmp_path)
    free["rest"] = parse_size(re.search(r"needs (\w+)", str(refused.value))[1])
    with bundle.adjust(block, scratch=tmp_path, blunders="report") as result:
        assert 0.75 * free["rest"] < result.summary["peak_disk_bytes"] < free["rest"]


def test_each_disk_is_judged_by_what_goes_there(tmp_path, free):
    million = disk.Size(60_000_000, 17_000_000, 6_000_000, 200_000, 8, 8)
    for name in ("one", "other"):
        (tmp_path / name).mkdir()
    free |= {"one": 50 * GB, "other": 20 * GB}
    in_one, in_other = (disk.ScratchFiles(tmp_path / name, 40 * GB, 0) for name in ("one", "other"))
    to_one, to_other = (disk.Destination(tmp_path / name / "new" / "out") for name in ("one", "other"))
    disk.check_room(million, in_one, to_other)
    disk.check_room(million, in_one, replace(to_one, tables="parquet"))
    with pytest.raises(StorageError, match=r"50GB free.* needs 55.*40GB for its scratch.*--scratch.*--tables parquet"):
        disk.check_room(million, in_one, to_one)
    with pytest.raises(StorageError, match=r"other has 20GB free, and this run needs 40GB for its scratch"):
        disk.check_room(million, in_other, to_one)


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are measured on Linux")
def test_a_cap_too_small_for_a_foreign_file_is_refused_before_it_is_parsed(tmp_path):
    (tmp_path / "large.bal").write_text("2 2 4000000\n" + "0 0 x x\n" * 4_000_000)
    status, said = finish(start("adjust", tmp_path / "large.bal", "-o", tmp_path / "out", "--memory", "600MB"))
    assert status == 2 and re.search(r"600MB is too small to read .*large.bal.* at least \d+MB", said)


@pytest.mark.parametrize("name", ["b.bal", "b.bal.gz", "b.xml", "colmap", "colmap-binary", "opensfm"])
def test_counting_a_foreign_file_finds_its_measurements(name, tmp_path, monkeypatch):
    from blocks.formats import needs

    block = bundle.simulate(strips=2, photos_per_strip=5, start="all")[0]
    bundle.write(block, tmp_path / name, None if "." in name else name)
    monkeypatch.setattr(needs, "_BYTES", dict.fromkeys(needs._BYTES, (GB, 0, 0)))
    assert 0.97 < memory_to_read(tmp_path / name) / GB / len(block.observations) < 1.25


def test_a_count_that_a_file_cannot_hold_is_left_to_the_reader(tmp_path, capsys):
    (tmp_path / "b.bal").write_text("2 2 2000000000\n0 0 1.0 1.0\n")
    assert run("adjust", tmp_path / "b.bal", "-o", tmp_path / "out", "--memory", "200GB") == 2
    assert "check that it is whole" in capsys.readouterr().err


def test_a_search_takes_a_sample_to_fit_the_cap_or_else_is_refused_before_it_begins(monkeypatch):
    block, _ = bundle.simulate(strips=3, photos_per_strip=6, points_per_photo=1000, start="none")
    searched, whole = [], sample.memory_to_search(block, len(block.observations), len(block.photos))

    def orient(given, adjust):
        searched.append(len(given.observations))
        raise KeyboardInterrupt

    monkeypatch.setattr(workspace, "resident_memory", lambda: 100 * GB)
    monkeypatch.setattr(workspace.Workspace, "admit", lambda *_: None)  # sorting would ask for more than this search
    monkeypatch.setattr(bundle.start, "orient", orient)
    for room in (whole, whole // 2):
        with pytest.raises(KeyboardInterrupt):
            bundle.adjust(block, memory=100 * GB + CODE + room)
    with pytest.raises(bundle.InputError, match=r"too small to search for start values; give at least 103"):
        bundle.adjust(block, memory=100 * GB + CODE + whole // 100)
    assert len(searched) == 2 and searched[0] == len(block.observations)
    assert 90 < searched[1] / len(block.photos) < 130


def test_a_few_photos_of_a_block_on_disk_are_found_among_their_neighbours(tmp_path, monkeypatch):
    block, truth = bundle.simulate(strips=4, photos_per_strip=40, points_per_photo=150)
    block.photos.position[[3, 4]] = block.photos.rotation[[3, 4]] = np.nan
    bundle.write(block, tmp_path / "block.h5")
    taken, original = [], sample.of
    monkeypatch.setattr(sample, "of", lambda *given: taken.append(original(*given)) or taken[-1])
    result = bundle.adjust(bundle.read(tmp_path / "block.h5", spill=tmp_path / "spill.h5"), blunders="report")
    assert result.photos.array("X", "Y", "Z") == pytest.approx(truth.position, abs=0.5)
    assert len(taken) == 1 and len(taken[0].observations) < len(block.observations) / 2


def test_the_store_gives_way_to_a_search(tmp_path, monkeypatch):
    own = workspace.Workspace(bundle.run.options.Options(memory=CODE + 20_000, scratch=tmp_path), journal.Journal())
    monkeypatch.setattr(workspace, "resident_memory", lambda: own.store.resident)
    for key in "ab":
        own.store.put(key, {"x": np.ones(1000)})
    own.make_room(10_000, "search", "")
    assert own.store.resident == 8000 and own.store.capacity is None and own.store.get("b")["x"].sum() == 1000
    own.close()


def test_the_time_left_is_shown_without_a_terminal_and_learns_the_pace(tmp_path, monkeypatch, capsys):
    """On a clock by which a factorisation takes ten minutes, and nothing else any time."""
    from bundle.factor.system import System

    now = [0.0]

    def factor(*arguments, original=System.factor):
        now[0] += 600
        return original(*arguments)

    monkeypatch.setattr(System, "factor", factor)
    for module in (journal, forecast):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    for name in ("_INVERSE_FLOP", "_TEST_RAY", "_ITERATION_ENTRY", "_ITERATION_RAY"):
        monkeypatch.setattr(forecast, name, 1e-20)
    monkeypatch.setattr(forecast, "_LONG", 0)
    monkeypatch.setattr(console, "_QUIET", -1)
    bundle.write(bundle.simulate(strips=4, photos_per_strip=12)[0], tmp_path / "block")
    options = ("--blunders", "report", "--no-report", "--solver", "cholesky")  # which makes every factorisation
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out", *options) == 0
    said = capsys.readouterr().err
    last = round(now[0] / 600)
    assert f"Factorisation {last}; about 10 min left" in said and "Planning; about" not in said


def test_a_step_that_overruns_does_not_use_up_the_time_of_the_rest(monkeypatch):
    now, own = [0.0], journal.Journal()
    monkeypatch.setattr(journal, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    assert own.seconds_left() is None
    own.expect(100, 7200)
    now[0] = 40
    assert own.seconds_left() == 7260
    now[0] = 5000
    assert console.time_left(own.seconds_left()) == "; about 2.0 h left"
