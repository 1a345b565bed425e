"""A Dask cluster of separate processes on this machine gives what threads give."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace
from functools import wraps
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import bundle
from bundle.execution import Executor, cluster, homes, link, worker
from bundle.execution.threads import WorkerLost
from storage import StorageError, Store
from tests.bundle.large.support import LOCAL_CLUSTER, assert_identical, assert_same_solution
from tests.commands import run

distributed = pytest.importorskip("distributed", reason="the extra `cluster` is not installed")
TWO_PARTITIONS = homes.Demand(np.array([1, -1]), *np.ones((4, 2), np.int64), code=0)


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


@pytest.fixture
def address(client):
    replace_the_dead(client.cluster)
    return client.scheduler.address


def kill(workers, address):
    """Its nanny is told not to start it again, since Dask cannot close a cluster in the middle of that."""
    (nanny,) = (one for one in workers.workers.values() if one.worker_address == address)
    nanny.close_gracefully()
    os.kill(nanny.pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def replace_the_dead(workers):
    async def mend():
        dead = [name for name, nanny in workers.workers.items() if nanny.status != distributed.Status.running]
        for name in dead:
            await workers.workers[name].finished()
        await workers.scale_down(dead)
        workers.scale(2)
        await workers

    workers.sync(mend)
    workers.wait_for_workers(2, timeout=60)


@pytest.fixture
def starved_workers(monkeypatch):
    """Their stores keep nothing in memory."""
    monkeypatch.setattr(cluster, "budget_for", lambda *given: replace(homes.budget_for(*given), capacity=0))


@pytest.fixture
def silent():
    """An address that is ours, and refuses every connection."""
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{own.getsockname()[1]}"


def two_partitions(address):
    """An executor with a child on one worker, and its parent on the other."""
    executor = cluster.ClusterExecutor(Store(), 1, address)
    executor.prepare(TWO_PARTITIONS)
    assert len(set(executor._homes)) == 2
    return executor


def folders_of_stores(client):
    return client.run(lambda dask_worker: list(Path(dask_worker.local_directory).glob("aerobundle-*"))).values()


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
    assert not any(folders_of_stores(client))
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


def test_workers_forget_a_run_whose_command_has_gone(client, address, starved_workers):
    executor = two_partitions(address)
    executor.place(0, {"rays": {"x": np.ones(9)}})
    assert any(files_of_stores(client))
    executor._link._client.close()
    deadline = time.monotonic() + 60
    while any(folders_of_stores(client)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def fail_beyond_pickling(store, k):
    raise ValueError(threading.Lock())


def test_the_error_of_a_task_says_where_it_arose_and_the_next_task_runs(address):
    with closing(two_partitions(address)) as executor:
        with pytest.raises(KeyError, match=r"(?s)On the worker at tcp://127.*store\.py"):
            executor.call(Store.get, 1, ())
        with pytest.raises(RuntimeError, match=r"ValueError: <unlocked"):
            executor.call(fail_beyond_pickling, 1, ())
        assert executor.call(Store.__contains__, 1, ()) is False


def test_a_site_that_dask_has_dropped_counts_as_lost(address):
    with closing(two_partitions(address)) as executor:
        executor._link._enlisted[executor._homes[1]].cancel()
        with pytest.raises(WorkerLost):
            handed_to_the_second(executor)
        executor.prepare(TWO_PARTITIONS)
        assert handed_to_the_second(executor) == [1, 1, 1]


def test_a_default_client_of_another_cluster_is_left_alone(address):
    with (
        distributed.LocalCluster(n_workers=0, **LOCAL_CLUSTER) as other,
        distributed.Client(other) as default,
        closing(two_partitions(address)) as executor,
    ):
        assert executor.call(Store.__contains__, 1, ()) is False
        assert distributed.get_client() is default


def test_a_worker_with_another_version_is_refused(block, address, monkeypatch):
    own = os.getpid()
    monkeypatch.setattr(link, "_version_probe", lambda: lambda: f"aerobundle {1 + (os.getpid() != own)}")
    with pytest.raises(bundle.InputError, match="has aerobundle 2, and this is aerobundle 1; install the same"):
        bundle.adjust(block, scheduler=address)


def test_a_worker_that_cannot_import_the_package_is_refused_with_the_reason(block, client, address):
    name = "bundle.execution.worker"
    client.run(lambda: sys.modules.update({"hidden": import_module(name), name: None}))
    try:
        with pytest.raises(bundle.InputError, match=rf"cannot be imported \(.*{name}.*\), and this is aerobundle"):
            bundle.adjust(block, scheduler=address)
    finally:
        client.run(lambda: sys.modules.update({name: sys.modules.pop("hidden")}))


@pytest.mark.parametrize(
    ("moment", "choose", "left"),
    [("Intersecting the points", min, 2), ("Factorisation 1", max, 1), ("Testing, round 1", min, 1)],
)
def test_a_worker_that_is_killed_in_mid_run_is_named(block, reference, client, address, tmp_path, moment, choose, left):
    """The last worker has the root, so in a factorisation the first is left calling it."""
    victim, killed = choose(client.nthreads()), []

    def watch(doing, _):
        if doing == moment and not killed:
            killed.append(victim)
            kill(client.cluster, victim)
            if left == 2:
                replace_the_dead(client.cluster)

    with bundle.adjust(block, scheduler=address, progress=watch) as result:
        result.write(tmp_path / "out", report=False)
    assert_same_solution(tmp_path / "out", reference)
    (warning,) = (one for one in result.warnings if "Dask" in one)
    assert f"worker at {victim} was lost" in warning and result.verdict == "sound"
    at_the_end = [one["address"] for one in result.summary["workers"]]
    assert len(at_the_end) == left and victim not in at_the_end
    assert not any(folders_of_stores(client))


def test_the_folder_that_a_worker_spills_into_does_not_hide_the_installed_package(tmp_path):
    (tmp_path / "storage").mkdir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    subprocess.run([sys.executable, "-c", "from storage import Store"], cwd=tmp_path, env=environment, check=True)


def test_a_cluster_without_workers_and_one_that_goes(block, monkeypatch):
    monkeypatch.setattr(link, "_FOR_WORKERS", 0.3)
    monkeypatch.setattr(link, "_FOR_SCHEDULER", 3)
    with distributed.LocalCluster(n_workers=0, **LOCAL_CLUSTER) as empty:
        with pytest.raises(bundle.AdjustmentError, match="has no worker; start one with `dask worker tcp://127"):
            bundle.adjust(block, scheduler=empty.scheduler_address)
        with pytest.raises(bundle.AdjustmentError, match=r"scheduler at .* has gone"):
            bundle.adjust(
                block,
                scheduler=empty.scheduler_address,
                progress=lambda doing, _: doing == "Screening" and empty.close(),
            )


def hand_on(store, k, given):
    return (np.ones(3) if k == 0 else given,)


def handed_to_the_second(executor):
    answers = {}
    executor.run(
        hand_on,
        [0, 1],
        lambda k: answers.get(0, (None,)),
        answers.__setitem__,
        [[], [0]],
        recipients=[1, -1].__getitem__,
    )
    return answers[1][0].tolist()


@pytest.fixture
def in_this_process():
    with distributed.LocalCluster(n_workers=2, processes=False, **LOCAL_CLUSTER) as workers:
        yield workers


def test_workers_that_cannot_reach_each_other(in_this_process, silent, monkeypatch):
    """They are told an address at which nobody answers."""

    def misled(site, budget, peers, original=worker.Site.open):
        original(site, budget, peers)
        site._peers = {at: distributed.Actor(worker.Site, silent, peer.key) for at, peer in site._peers.items()}

    monkeypatch.setattr(worker.Site, "open", wraps(worker.Site.open)(misled))
    monkeypatch.setattr(worker, "_FIRST_SILENCE", 0.5)
    with (
        closing(two_partitions(in_this_process.scheduler_address)) as executor,
        pytest.raises(bundle.AdjustmentError, match=r"at tcp\S+ cannot reach that at tcp\S+; open the workers' ports"),
    ):
        handed_to_the_second(executor)


def test_a_paused_worker_goes_on_with_its_partitions_but_gets_no_new_ones(in_this_process, monkeypatch):
    async def pause():
        in_this_process.workers[0].status = distributed.Status.paused
        while len(in_this_process.scheduler.running) == 2:
            await asyncio.sleep(0.01)

    with closing(two_partitions(in_this_process.scheduler_address)) as executor:
        in_this_process.sync(pause)
        assert handed_to_the_second(executor) == [1, 1, 1]
        monkeypatch.setattr(link, "_FOR_WORKERS", 0.3)
        with pytest.raises(bundle.AdjustmentError, match=r"is short of memory; .* raise its --memory-limit"):
            executor.prepare(TWO_PARTITIONS)


def test_an_address_where_nothing_listens(block_folder, silent, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(link, "_FOR_SCHEDULER", 0.3)
    assert run("adjust", block_folder, "-o", tmp_path / "out", "--scheduler", silent) == 2
    assert f"no Dask scheduler answers at {silent}; start `dask scheduler`" in capsys.readouterr().err


def test_without_the_extra_the_error_says_what_to_install(block_folder, silent, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run("adjust", block_folder, "-o", tmp_path / "out", "--scheduler", silent) == 2
    assert "pip install '.[cluster]'" in capsys.readouterr().err
