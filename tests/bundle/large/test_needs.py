"""What a run tells beforehand: the disk that it needs, and the memory to read and to search."""

import json
import re
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import bundle
from bundle.cli import console
from bundle.execution import journal
from bundle.run import disk, workspace
from bundle.run.memory import CODE
from bundle.run.options import Options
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
def test_a_parser_that_would_pass_the_cap_is_stopped_in_the_middle_of_one_call(tmp_path):
    """Python's JSON parser would take 2 GB for these 60 MB, and lets no other thread run meanwhile."""
    bundle.write(bundle.simulate(strips=2, photos_per_strip=3, start="all")[0], tmp_path / "in", "opensfm")
    file = tmp_path / "in" / "reconstruction.json"
    file.write_text(file.read_text().rstrip().removesuffix("]") + ',{"a":[]}' * 7_000_000 + "]")
    command, most = start("adjust", tmp_path / "in", "-o", tmp_path / "out", "--memory", "700MB"), 0
    while command.poll() is None:
        with suppress(psutil.NoSuchProcess):
            own = psutil.Process(command.pid)
            most = max(most, sum(one.memory_info().rss for one in (own, *own.children())))
        time.sleep(0.02)
    status, said = finish(command)
    assert status == 2 and re.search(r"700MB is too small to read .*in, whose format is read whole", said)
    assert 400e6 < most < 1000e6  # on a crowded machine the watcher may come late
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_block_that_another_process_has_read_is_the_same_and_stays_on_disk(tmp_path, monkeypatch):
    bundle.write(bundle.simulate(strips=2, photos_per_strip=5, start="all")[0], tmp_path / "b.xml")
    monkeypatch.setattr(workspace, "fits", lambda *_: False)
    own = workspace.Workspace(Options(memory="100GB", scratch=tmp_path / "scratch"), journal.Journal())
    found, wanted = own.read(tmp_path / "b.xml", {"sigma_image": 0.7}), bundle.read(tmp_path / "b.xml", sigma_image=0.7)
    assert (found.notes, found.sources, found.sigma_image) == (wanted.notes, wanted.sources, 0.7)
    assert found.points.names.tolist() == wanted.points.names.tolist()
    for name, column in wanted.observations.columns().items():
        assert not isinstance(getattr(found.observations, name), np.ndarray)
        np.testing.assert_array_equal(getattr(found.observations, name), column)
    own.close()
    assert not (tmp_path / "scratch").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are measured on Linux")
def test_a_small_block_is_not_charged_for_the_batches_of_a_large_one(block_folder, in_memory, tmp_path):
    assert finish(start("adjust", block_folder, "-o", tmp_path / "out", "--memory", "550MB"))[0] == 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["peak_memory_bytes"] < 550e6


def test_a_count_that_a_file_cannot_hold_is_left_to_the_reader(tmp_path, capsys):
    (tmp_path / "b.bal").write_text("2 2 2000000000\n0 0 1.0 1.0\n")
    assert run("adjust", tmp_path / "b.bal", "-o", tmp_path / "out", "--memory", "200GB") == 2
    assert re.search(r"b\.bal.*check that it is whole", capsys.readouterr().err)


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
    own = workspace.Workspace(Options(memory=CODE + 20_000, scratch=tmp_path), journal.Journal())
    monkeypatch.setattr(workspace, "resident_memory", lambda: own.store.resident)
    for key in "ab":
        own.store.put(key, {"x": np.ones(1000)})
    own.make_room(10_000, "search", "")
    assert own.store.resident == 8000 and own.store.capacity is None and own.store.get("b")["x"].sum() == 1000
    own.close()
