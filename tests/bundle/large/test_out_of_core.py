"""With its partitions on disk, a block gives the very numbers that it gives in memory, and a cap holds."""

import json
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bundle
from bundle.execution import Executor, threads
from bundle.run import memory, workspace
from storage import Store, parse_size
from tests.bundle.large.support import assert_identical, finish, start
from tests.commands import run
from tests.edits import said


@pytest.mark.parametrize("solver", ["householder", "givens", "gram-schmidt", "cholesky"])
def test_each_kernel_gives_the_same_from_disk(block, solver, tmp_path, request):
    wanted = bundle.adjust(block, solver=solver)
    request.getfixturevalue("starved")
    with bundle.adjust(block, solver=solver, scratch=tmp_path) as result:
        names = {path.stem for path in tmp_path.glob("*/store/*.h5")}
        partitions = range(result.summary["partitions"])
        assert names >= {f"{item}-{k}" for item in ("rays", "state", "factor", "hats") for k in partitions}
        assert result._workspace.store.resident == 0 and result.summary["removed"]["image"] > 20
        assert_identical(result, wanted)
        photos = list(block.photos.names.take([0, 77]))
        np.testing.assert_array_equal(result.covariance(photos).matrix, wanted.covariance(photos).matrix)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "settings",
    [{"control": "none"}, {"crs": "EPSG:25832", "refraction": True, "start": "all", "control_sigma": 0}],
    ids=["free network", "projected, with points' start values"],
)
def test_other_kinds_of_block_give_the_same_from_disk(settings, request):
    block, _ = bundle.simulate(strips=6, photos_per_strip=15, seed=2, blunder_share=0.01, **settings)
    wanted = bundle.adjust(block)
    request.getfixturevalue("starved")
    with bundle.adjust(block) as result:
        assert result.summary["bytes_read"] > 0
        assert_identical(result, wanted)


@pytest.mark.parametrize("name", ["folder", "block.h5"])
def test_the_command_writes_the_same_tables_and_leaves_no_scratch(
    block, block_folder, reference, starved, tmp_path, name
):
    bundle.write(block, tmp_path / "block.h5")
    given = block_folder if name == "folder" else tmp_path / name
    assert run("adjust", given, "-o", tmp_path / "out", "--resume", "--threads", 3) == 0
    for table in reference.glob("*.csv"):
        assert (tmp_path / "out" / table.name).read_bytes() == table.read_bytes(), table.name
    assert json.loads((tmp_path / "out/summary.json").read_text())["peak_disk_bytes"] > 5e6
    assert (tmp_path / "out/report.html").exists()
    assert {path.name for path in tmp_path.iterdir()} == {"block.h5", ".block.h5.aerobundle", "out"}


def test_jacobians_go_to_disk_only_where_the_system_can_cache_them(block, in_memory, starved, monkeypatch):
    with bundle.adjust(block) as recomputing:
        monkeypatch.setattr(workspace, "memory_limit", lambda: 10**12)
        with bundle.adjust(block) as result:
            assert_identical(result, in_memory)
            assert result.summary["bytes_written"] > 1.5 * recomputing.summary["bytes_written"]


def test_start_values_are_found_for_measurements_on_disk(starved, tmp_path):
    block, truth = bundle.simulate(strips=3, photos_per_strip=8, start="none", control_spacing=3, seed=1)
    bundle.write(block, tmp_path / "block.h5")
    with bundle.adjust(bundle.read(tmp_path / "block.h5")) as result:
        assert np.abs(result.photos.array("X", "Y", "Z") - truth.position).max() < 0.5


def test_two_runs_share_a_scratch_folder(block, in_memory, starved, tmp_path):
    with threads.single_threaded_blas(), ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: bundle.adjust(block, scratch=tmp_path), range(2))
    assert len(list(tmp_path.iterdir())) == 2
    assert_identical(first, in_memory)
    first.close()
    assert_identical(second, in_memory)
    second.close()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="only glibc's allocator is told to give memory back")
def test_a_small_cap_is_refused_with_the_least_that_does(tmp_path):
    bundle.write(bundle.simulate(strips=36, photos_per_strip=50, seed=1)[0], tmp_path / "block")
    command = ("adjust", tmp_path / "block", "-o", tmp_path / "out", "--memory")
    status, error = finish(start(*command, "100MB"))
    assert status == 2 and "Iteration" not in error and [path.name for path in tmp_path.iterdir()] == ["block"]
    least = re.search(r"100MB is too small.* at least (\w+)", error)[1]
    assert finish(start(*command, least))[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["bytes_written"] > 0
    assert 0.5 * parse_size(least) < summary["peak_memory_bytes"] <= parse_size(least)


@pytest.mark.parametrize(
    ("cost", "stage", "first_step"),
    [
        ("_MEASUREMENT_READ", "read", "blocks.formats.read"),
        ("PER_PLAIN_ROW", "sort", "bundle.run.starting.validate"),
        ("_TIE_PLANNED", "plan", "bundle.run.preparation.make_graph"),
    ],
)
@pytest.mark.parametrize("name", ["folder", "block.h5"])
def test_a_stage_that_would_pass_the_cap_is_not_begun(tmp_path, monkeypatch, capsys, name, cost, stage, first_step):
    bundle.write(bundle.simulate()[0], tmp_path / name)
    monkeypatch.setattr(memory, cost, 10**10)
    monkeypatch.setattr(first_step, lambda *_, **__: pytest.fail("it was begun"))
    assert run("adjust", tmp_path / name, "-o", tmp_path / "out", "--memory", "100GB") == 2
    assert re.search(f"100GB is too small to {stage} .* give at least", " ".join(capsys.readouterr().err.split()))


def test_what_waits_between_partitions_goes_to_disk_and_is_gone_afterwards(block, in_memory, starved, monkeypatch):
    written, write = [], Store._write
    monkeypatch.setattr(Store, "_write", lambda store, key, arrays: written.append(key) or write(store, key, arrays))
    with bundle.adjust(block) as result:
        waited = {key for key in written if key.startswith("waiting")}
        assert len(waited) >= result.summary["partitions"] - 1
        assert not any(key in result._workspace.store for key in waited)
        assert_identical(result, in_memory)


@pytest.mark.parametrize(("before", "warned"), [(1e9, True), (300e9, False)])
def test_a_cap_that_this_run_has_passed_is_reported(monkeypatch, before, warned):
    peaks = iter([before])
    monkeypatch.setattr(workspace, "peak_memory", lambda: next(peaks, 300e9))
    assert said(bundle.adjust(bundle.simulate()[0], memory="200GB"), "reached 300GB", "cap of 200GB") == warned


def test_near_the_ceiling_the_cache_gives_way_first_and_then_the_store(tmp_path, monkeypatch):
    store, size = Store(tmp_path, 10**6), 8_000
    executor = Executor(store, 1)
    monkeypatch.setattr(threads, "_SLACK", 0)
    monkeypatch.setattr(threads, "resident_memory", lambda: store.resident + size * bool(store.cached("jacobian")))
    store.put("rays", {"a": np.zeros(1000)})
    executor.ceiling = 3 * size
    executor.make_room(size)
    store.cache("jacobian", {"a": np.zeros(1000)})
    assert store.cached("jacobian")
    executor.make_room(2 * size)
    assert store.cached("jacobian") is None and store.resident == size
    executor.make_room(3 * size)
    assert store.resident == 0 and len(store.get("rays")["a"]) == 1000
