"""Tasks on partitions, run by the workers of a Dask cluster.

A partition is sent to one worker and stays in that worker's memory. After that only a task's arguments and its answer
travel. Nothing is read from a shared disk.
"""

import asyncio
import contextlib
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.execution.threads import Executor, WorkerLost, single_threaded_blas
from storage import Store
from storage.files import Arrays

_STORES: dict[str, Store] = {}  # on a worker: each run's partitions
_PATIENCE = 30  # seconds to wait for a scheduler, or for a first worker


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a scheduler needs Dask; run pip install '.[cluster]' in aerobundle's folder") from error
    try:
        return Client(address, timeout=_PATIENCE / 3, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}; start `dask scheduler` and give its address"
        ) from error


def _work(run: str, k: int, message: bytes) -> bytes | None:
    """On a worker. None says that it does not have the partition."""
    items, task, arguments = pickle.loads(message)
    store = _STORES.setdefault(run, Store())
    for name, arrays in items.items():
        store.put(f"{name}-{k}", arrays)
        store.drop(f"jacobian-{k}")
    if f"fronts-{k}" not in store:
        return None
    with single_threaded_blas():
        return pickle.dumps(task(store, k, *arguments), protocol=4)


def _keep_only(clients: list[str], known: list[str]) -> None:
    """On a worker: forget the runs among `known` whose command has ended or was killed."""
    for run in known:
        if run.partition("/")[0] not in clients:
            _STORES.pop(run, None)


def _runs() -> list[str]:
    return list(_STORES)


def _version_probe() -> Callable[[], str]:
    """A local function is sent whole, so it also runs where this package is missing."""

    def probe() -> str:
        from importlib import metadata, util

        if util.find_spec("bundle") is None:
            return "no aerobundle"
        try:
            return f"aerobundle {metadata.version('aerobundle')}"
        except metadata.PackageNotFoundError:
            return "an aerobundle that is not installed"

    return probe


class ClusterExecutor(Executor):
    """This process's store keeps each partition as it was placed, to give it to another worker if need be."""

    def __init__(self, store: Store, threads: int, address: str) -> None:
        super().__init__(store, threads)
        self._client, self._address, self._lock = connect(address), address, threading.Lock()
        self._run = f"{self._client.id}/{uuid.uuid4().hex}"
        self._items: dict[int, list[str]] = {}
        self._loads: dict[int, int] = {}
        self._homes: dict[int, str] = {}
        self._sent: set[int] = set()

    def place(self, k: int, items: dict[str, Arrays]) -> None:
        super().place(k, items)
        self._items[k] = list(items)
        self._sent.discard(k)
        self._loads[k] = sum(array.nbytes for arrays in items.values() for array in arrays.values())

    def reset(self) -> None:
        """Share the partitions among the workers that there are now: to each a run of neighbours, by its threads."""
        with self._reaching():
            deadline = time.monotonic() + _PATIENCE
            while not (workers := self._workers()):
                if time.monotonic() > deadline:
                    raise AdjustmentError(
                        f"the Dask cluster has no worker; start one with `dask worker {self._address}`"
                    )
                time.sleep(0.1)
            self._check_versions()
            self._forget_ended_runs()
        slots = [worker for worker, (threads, _) in sorted(workers.items()) for _ in range(threads)]
        total, before = sum(self._loads.values()), 0
        for k, load in sorted(self._loads.items()):
            home = slots[(2 * before + load) * len(slots) // (2 * total)]
            if self._homes.get(k) != home:
                self._sent.discard(k)
            self._homes[k], before = home, before + load
        self._pool.shutdown()
        self.lanes = 4 * len(slots)  # a light task spends most of its time on the way
        self._pool = ThreadPoolExecutor(max(self.threads, self.lanes))

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise AdjustmentError(
                    f"the Dask scheduler at {self._address} has gone; start it again, then resume or run again"
                ) from error
            raise

    def _workers(self) -> dict[str, tuple[int, str]]:
        """Each one's threads and status."""
        return self._client.run_on_scheduler(
            lambda dask_scheduler: {at: (one.nthreads, one.status.name) for at, one in dask_scheduler.workers.items()}
        )

    def _check_versions(self) -> None:
        probe = _version_probe()
        found = {self._address: self._client.run_on_scheduler(probe)} | self._client.run(probe, on_error="ignore")
        for address, theirs in found.items():
            if theirs != probe():
                raise InputError(
                    f"the Dask process at {address} has {theirs}, and this is {probe()}; install the same there"
                )

    def _forget_ended_runs(self, *ending: str) -> None:
        # In this order, so that a run which begins meanwhile is not taken for one that has ended.
        known = [run for runs in self._client.run(_runs, on_error="ignore").values() for run in runs]
        clients = self._client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
        self._client.run(_keep_only, list(set(clients) - set(ending)), known, on_error="ignore")

    def call(self, task: Callable[..., Any], k: int, arguments: tuple) -> Any:
        home = self._homes[k]
        items = {} if k in self._sent else {name: self.store.get(f"{name}-{k}") for name in self._items[k]}
        message = pickle.dumps((items, task, arguments), protocol=4)
        with self._reaching():
            with self._lock, warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = self._client.submit(_work, self._run, k, message, workers=[home], pure=False)
            answer = self._await(future, home)
        if answer is None:
            self._sent.discard(k)
            raise WorkerLost(f"the worker at {home} has gone, with its partitions; adjust again")
        with self._lock:
            self._sent.add(k)
            self.bytes_moved += len(message) + len(answer)
        return pickle.loads(answer)

    def _await(self, future: Any, home: str) -> bytes | None:
        from distributed import KilledWorker

        async def fetch() -> bytes | None:
            return await future

        # Dask's own timeout would break off a transfer that takes longer, and begin it again for ever.
        answer, paused = asyncio.run_coroutine_threadsafe(fetch(), self._client.loop.asyncio_loop), 0
        try:
            while True:
                try:
                    return answer.result(timeout=1)
                except TimeoutError:
                    if (worker := self._workers().get(home)) is None:
                        return None
                    # Dask pauses a worker that is short of memory until it has freed some, which ours never would.
                    if (paused := paused + 1 if worker[1] == "paused" else 0) > _PATIENCE:
                        raise AdjustmentError(
                            f"the worker at {home} is short of memory; add workers, or raise its --memory-limit"
                        ) from None
        except KilledWorker:
            return None
        finally:
            answer.cancel()
            future.release()

    def close(self) -> None:
        super().close()
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may have gone first
            if self._client.status == "running":
                self._forget_ended_runs(self._client.id)
        self._client.close()
