"""Tasks on partitions, run by the workers of a Dask cluster.

A partition is sent to one worker and stays in that worker's memory. After that only a task's arguments and its answer
travel. Nothing is read from a shared disk.
"""

import contextlib
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
    except (OSError, ValueError) as error:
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


def _forget(run: str) -> None:
    _STORES.pop(run, None)


class ClusterExecutor(Executor):
    """This process's store keeps each partition as it was placed, to give it to another worker if need be."""

    def __init__(self, store: Store, threads: int, address: str) -> None:
        super().__init__(store, threads)
        self._client, self._run, self._lock = connect(address), uuid.uuid4().hex, threading.Lock()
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
        try:
            self._client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError as error:
            raise AdjustmentError("the Dask cluster has no worker; start one with `dask worker ADDRESS`") from error
        slots = [worker for worker, threads in sorted(self._client.nthreads().items()) for _ in range(threads)]
        if not slots:
            raise WorkerLost("the last worker has gone")
        total, before = sum(self._loads.values()), 0
        for k, load in sorted(self._loads.items()):
            home = slots[(2 * before + load) * len(slots) // (2 * total)]
            if self._homes.get(k) != home:
                self._sent.discard(k)
            self._homes[k], before = home, before + load
        self._pool.shutdown()
        self._pool, self.lanes = ThreadPoolExecutor(max(self.threads, 2 * len(slots))), 2 * len(slots)

    def call(self, task: Callable[..., Any], k: int, arguments: tuple) -> Any:
        home = self._homes[k]
        items = {} if k in self._sent else {name: self.store.get(f"{name}-{k}") for name in self._items[k]}
        message = pickle.dumps((items, task, arguments), protocol=4)
        with self._lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(_work, self._run, k, message, workers=[home], pure=False)
        answer = self._await(future, home)
        if answer is None:
            self._sent.discard(k)
            raise WorkerLost(f"the worker at {home} has gone")
        with self._lock:
            self._sent.add(k)
            self.bytes_moved += len(message) + len(answer)
        return pickle.loads(answer)

    def _await(self, future: Any, home: str) -> bytes | None:
        from distributed import KilledWorker

        try:
            while True:
                try:
                    return future.result(timeout=1)
                except TimeoutError:
                    if home not in self._client.nthreads():
                        return None
        except KilledWorker:
            return None
        finally:
            future.cancel()

    def close(self) -> None:
        super().close()
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may have gone first
            if self._client.status == "running":
                self._client.run(_forget, self._run, on_error="ignore")
            self._client.close()
