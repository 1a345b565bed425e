"""A Dask cluster of separate processes on this machine gives what threads give."""

import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bundle
from bundle.execution import Executor, cluster, homes, link, worker
from storage import StorageError
from tests.bundle.large.support import LOCAL_CLUSTER, assert_identical, assert_same_solution
from tests.commands import run

distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")


@pytest.fixture(scope="module")
def block_folder(tmp_path_factory):
    """Every task waits for Dask, so this block has fewer than that of the other tests."""
    folder = tmp_path_factory.mktemp("cluster") / "block"
    settings = {"start_position_error": 0.05, "start_angle_error": 0.003, "blunder_share": 0.003, "blunder_max": 25}
    bundle.write(bundle.simulate(strips=6, photos_per_strip=16, seed=2, **settings)[0], folder)
    return folder


@pytest.fixture(scope="module")
def block(block_folder):
    return bundle.read(block_folder)


@pytest.fixture(scope="module")
def in_memory(block):
    result = bundle.adjust(block)
    assert result.summary["partitions"] > 2 and result.summary["removed"]["image"] > 0
    return result


@pytest.fixture(scope="module")
def reference(in_memory, block_folder):
    in_memory.write(block_folder.with_name("reference"), report=False)
    return block_folder.with_name("reference")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **LOCAL_CLUSTER) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client
        client.wait_for_workers(2, timeout=60)  # Dask cannot close a cluster while it starts a worker again


@pytest.fixture
def address(client):
    client.wait_for_workers(2, timeout=60)
    return client.scheduler.address


@pytest.fixture
def starved_workers(monkeypatch):
    """Their stores keep nothing in memory."""
    monkeypatch.setattr(cluster, "budget_for", lambda *given: replace(homes.budget_for(*given), capacity=0))


def files_of_stores(client):
    found = client.run(lambda dask_worker: list(Path(dask_worker.local_directory).glob("aerobundle-*/*")))
    return [sorted(path.stem for path in paths) for paths in found.values()]


def test_workers_keep_the_partitions_on_their_own_disks_and_give_the_same_digits(
    block, in_memory, client, address, starved_workers
):
    with bundle.adjust(block, scheduler=address) as result:
        assert_identical(result, in_memory)
        summary, stores = result.summary, files_of_stores(client)
        assert "rays-0" not in result._workspace.store
    held = [[name for name in names if name.startswith("factor-")] for names in stores]
    assert all(held) and sorted(held[0] + held[1]) == [f"factor-{k}" for k in range(summary["partitions"])]
    assert not any(name.startswith("parcel") for names in stores for name in names)
    assert sorted(one["partitions"] for one in summary["workers"]) == sorted(map(len, held))
    assert all(one["peak_disk_bytes"] > 0 for one in summary["workers"])
    assert not any(files_of_stores(client)) and not any(client.run(worker.sites).values())
    assert summary["warnings"] == in_memory.summary["warnings"]


def test_triangles_and_covariances_go_from_worker_to_worker(block, client, address, monkeypatch):
    """What the workers send is held against the arrays that the tasks of one machine hand on."""
    handed, run_on_threads = [], Executor.run

    def watching(self, task, parts, arguments, done, recipients=None, **more):
        def noting(k, answer):
            if recipients is not None:
                arrays = answer[0] if isinstance(answer[0], list) else [answer[0]]
                handed.extend((k, to, one.nbytes) for to, one in zip(np.atleast_1d(recipients(k)), arrays, strict=True))
            done(k, answer)

        run_on_threads(self, task, parts, arguments, noting, **more)

    monkeypatch.setattr(Executor, "run", watching)
    alone, piece = bundle.adjust(block, blunders="report"), worker._PIECE
    client.run(setattr, worker, "_PIECE", 1000)
    try:
        with bundle.adjust(block, blunders="report", scheduler=address) as result:
            assert_identical(result, alone)
            executor, problem = result._workspace.executor, result._outcome.problem
            crossing = [size for k, to, size in handed if to >= 0 and executor._homes[k] != executor._homes[to]]
            assert result.summary["bytes_between_workers"] == sum(crossing) and max(crossing) > 8 * 1000
            before = executor.bytes_moved
            problem.system.factor(problem.now.equations)
            triangles = sum(size for _, _, size in handed[: len(problem.shares)])
            assert executor.bytes_moved - before < 0.2 * 2 * triangles  # each would come in and go out
    finally:
        client.run(setattr, worker, "_PIECE", piece)


def test_the_cluster_gives_the_same_for_a_rig_with_rolling_shutters(rigged, address):
    with bundle.adjust(rigged[0], scheduler=address) as result:
        assert_identical(result, rigged[1])


@pytest.mark.parametrize(
    ("moment", "choose"), [("Intersecting the points", min), ("Factorisation 1", max), ("Testing, round 1", min)]
)
def test_a_worker_that_is_killed_in_mid_run_is_named(block, reference, client, address, tmp_path, moment, choose):
    """The last worker has the root, so in a factorisation the first is left calling it."""
    (victim, process), killed = choose(client.run(os.getpid).items()), []

    def kill(doing, _):
        if doing == moment and not killed:
            killed.append(victim)
            os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))

    with bundle.adjust(block, scheduler=address, progress=kill) as result:
        result.write(tmp_path / "out", report=False)
    assert killed and process not in client.run(os.getpid).values()
    assert_same_solution(tmp_path / "out", reference)
    (warning,) = (one for one in result.warnings if "Dask" in one)
    assert f"worker at {victim} was lost" in warning and result.verdict == "sound"
    assert victim not in [one["address"] for one in result.summary["workers"]]


def test_a_damaged_file_on_a_worker_is_named_with_the_worker(block, client, address, starved_workers):
    def damage(doing, _):
        if doing == "Inverting":
            client.run(lambda dask_worker: [os.truncate(at, 9000) for at in stores(dask_worker, "factor-0.h5")])

    def stores(dask_worker, name):
        return Path(dask_worker.local_directory).glob(f"aerobundle-*/{name}")

    with pytest.raises(StorageError, match=r"on the worker at tcp://127\S+, \S+factor-0.h5 is damaged"):
        bundle.adjust(block, scheduler=address, progress=damage, blunders="report")


def test_the_command_uses_the_cluster_with_its_own_store_on_disk(block_folder, reference, address, starved, tmp_path):
    assert run("adjust", block_folder, "-o", tmp_path / "out", "--scheduler", address, "--no-report") == 0
    for table in reference.glob("*.csv"):
        assert (tmp_path / "out" / table.name).read_bytes() == table.read_bytes(), table.name


def test_workers_forget_a_run_whose_command_was_killed(block, client, address):
    client.submit(worker.open_site, "Client-dead/run", homes.Budget(0, 0, 0), pure=False).result()
    assert any(client.run(worker.sites).values())
    bundle.adjust(block, scheduler=address, blunders="report", statistics=False).close()
    assert not any(client.run(worker.sites).values())


def test_a_worker_with_another_version_is_refused(block, address, monkeypatch):
    own = os.getpid()
    monkeypatch.setattr(link, "_version_probe", lambda: lambda: f"aerobundle {1 + (os.getpid() != own)}")
    with pytest.raises(bundle.InputError, match="has aerobundle 2, and this is aerobundle 1; install the same"):
        bundle.adjust(block, scheduler=address)


def test_a_worker_that_cannot_import_the_package_is_refused_with_the_reason(block):
    with (
        distributed.LocalCluster(n_workers=1, processes=True, **LOCAL_CLUSTER) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        client.run(lambda: sys.modules.update(storage=None))
        with pytest.raises(bundle.InputError, match=r"cannot be imported \(.*storage.*\), and this is aerobundle"):
            bundle.adjust(block, scheduler=workers.scheduler_address)


def test_the_folder_that_a_worker_spills_into_does_not_hide_the_installed_package(tmp_path):
    (tmp_path / "storage").mkdir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", "from storage import Store"], cwd=tmp_path, env=environment, check=True)


def test_a_cluster_without_workers_and_one_that_goes(block, monkeypatch):
    monkeypatch.setattr(link, "_PATIENCE", 1.5)
    with distributed.LocalCluster(n_workers=0, **LOCAL_CLUSTER) as empty:
        with pytest.raises(bundle.AdjustmentError, match="has no worker; start one with `dask worker tcp://127"):
            bundle.adjust(block, scheduler=empty.scheduler_address)
        with pytest.raises(bundle.AdjustmentError, match=r"scheduler at .* has gone"):
            bundle.adjust(
                block,
                scheduler=empty.scheduler_address,
                progress=lambda doing, _: doing == "Screening" and empty.close(),
            )


def test_workers_that_cannot_reach_each_other_and_one_that_stays_paused(block, monkeypatch):
    async def refusing(**_):
        raise ConnectionRefusedError("refused")

    async def pause(dask_worker):
        dask_worker.status = distributed.Status.paused

    with (
        distributed.LocalCluster(n_workers=2, processes=False, **LOCAL_CLUSTER) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        monkeypatch.setattr(worker, "_deliver", refusing)
        monkeypatch.setattr(link, "_PATIENCE", 3)
        with pytest.raises(bundle.AdjustmentError, match=r"at tcp\S+ cannot reach that at tcp\S+ \(refused\); open"):
            bundle.adjust(block, scheduler=workers.scheduler_address)
        with pytest.raises(bundle.AdjustmentError, match=r"is short of memory; .* raise its --memory-limit"):
            bundle.adjust(
                block,
                scheduler=workers.scheduler_address,
                progress=lambda doing, _: doing == "Screening" and client.run(pause),
            )
    assert not worker.sites()


def test_an_address_where_nothing_listens(block_folder, tmp_path, monkeypatch, capsys):
    with socket.create_server(("127.0.0.1", 0)) as server:
        closed = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    monkeypatch.setattr(link, "_PATIENCE", 1.5)
    assert run("adjust", block_folder, "-o", tmp_path / "out", "--scheduler", closed) == 2
    assert f"no Dask scheduler answers at {closed}; start `dask scheduler`" in capsys.readouterr().err


def test_without_the_extra_the_error_says_what_to_install(block_folder, address, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run("adjust", block_folder, "-o", tmp_path / "out", "--scheduler", address) == 2
    assert "pip install '.[cluster]'" in capsys.readouterr().err
