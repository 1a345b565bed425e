"""The command's link to a Dask cluster: calls on chosen workers, and the watch for those that are lost or stalled."""

import asyncio
import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, wait
from queue import Empty, SimpleQueue
from typing import Any

from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.execution import worker
from bundle.execution.threads import WorkerLost
from storage import StorageError

_PATIENCE = 30  # seconds to wait for a scheduler, for a first worker, or for one that Dask has paused
_ROLL_CALL = 0.5  # seconds without an answer, after which the scheduler is asked who is still there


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


def _version_probe() -> Callable[[], str]:
    """A local function is sent whole, so it also runs where this package is missing."""

    def probe() -> str:
        from importlib import import_module, metadata, util

        if util.find_spec("bundle") is None:
            return "no aerobundle"
        try:
            import_module("bundle.execution.worker")
        except ImportError as error:
            return f"an aerobundle that cannot be imported ({error})"
        try:
            return f"aerobundle {metadata.version('aerobundle')}"
        except metadata.PackageNotFoundError:
            return "an aerobundle that is not installed"

    return probe


class Link:
    def __init__(self, address: str) -> None:
        self._client, self._address, self._lock = connect(address), address, threading.Lock()
        self.name: str = self._client.id
        self.enlisted: set[str] = set()
        """The workers that the run cannot go on without."""
        self.lost: list[str] = []
        self._stalled_since: dict[str, float] = {}

    def enlist(self) -> dict[str, str]:
        """The host of each worker that there is now, in the order of their addresses, so that a host's are together."""
        with self._reaching():
            deadline = time.monotonic() + _PATIENCE
            while not (present := self._roll_call()):
                if time.monotonic() > deadline:
                    raise AdjustmentError(
                        f"the Dask cluster has no worker; start one with `dask worker {self._address}`"
                    )
                time.sleep(0.1)
            self._check_versions()
            self._forget_ended_runs()
        self.enlisted = set(present)
        return {address: host for address, (host, _) in sorted(present.items())}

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
        known = [site for sites in self._client.run(worker.sites, on_error="ignore").values() for site in sites]
        clients = self._client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.clients))
        self._client.run(worker.keep_only, list(set(clients) - set(ending)), known, on_error="ignore")

    def tell_all(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Call on every worker at once, even on one whose threads are all taken."""
        with self._reaching():
            self._client.run(function, *arguments, on_error="ignore")

    def submit(self, address: str, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Any:
        """The future of a call on one worker."""
        with self._reaching(), self._lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, workers=[address], priority=priority, pure=False)

    def next_of(self, finished: SimpleQueue) -> Any:
        """Wait for a future in a queue that they join as they end."""
        while True:
            with contextlib.suppress(Empty):
                return finished.get(timeout=_ROLL_CALL)
            self._check_workers()

    def fetch(self, futures: list[Any]) -> list[Any]:
        """Their results. They are released."""
        from distributed import KilledWorker

        async def gather() -> list[Any]:
            return await self._client.gather(futures, asynchronous=True)

        # Dask's own timeout would break off a transfer that takes longer, and begin it again for ever.
        with self._reaching():
            results = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
            try:
                while not wait([results], timeout=_ROLL_CALL).done:
                    self._check_workers()
                return results.result()
            except KilledWorker as error:
                raise self.loss(error.last_worker.address) from None
            finally:
                results.cancel()
                for future in futures:
                    future.release()

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            if isinstance(error, OSError | CancelledError) or self._client.status != "running":
                raise AdjustmentError(
                    f"the Dask scheduler at {self._address} has gone; start it again, then resume or run again"
                ) from error
            raise

    def _roll_call(self) -> dict[str, tuple[str, str]]:
        """Each worker's host and status. Those that are missed are noted."""
        with self._reaching():
            present = self._client.run_on_scheduler(
                lambda dask_scheduler: {at: (one.host, one.status.name) for at, one in dask_scheduler.workers.items()}
            )
        self.lost += sorted(self.enlisted - present.keys())
        return present

    def _check_workers(self) -> None:
        present, now = self._roll_call(), time.monotonic()
        if missed := self.enlisted - present.keys():
            raise self.loss(min(missed))
        # Dask starts no task on a worker that is short of memory. Only one that is idle can free no more.
        paused = [address for address in self.enlisted if present[address][1] == "paused"]
        with self._reaching():
            busy = self._client.run(worker.relieve, workers=paused, on_error="ignore") if paused else {}
        self._stalled_since = {at: self._stalled_since.get(at, now) for at in paused if not busy.get(at)}
        for address, since in self._stalled_since.items():
            if now - since > _PATIENCE:
                raise AdjustmentError(
                    f"the worker at {address} is short of memory; add workers, or raise its --memory-limit"
                )

    def loss(self, address: str) -> WorkerLost:
        self.lost.append(address)
        return WorkerLost(f"the worker at {address} has gone, with its partitions; adjust again")

    def unreached(self, sender: str, absence: worker.Absence) -> AdjustmentError:
        """Unless the scheduler soon learns that a worker has died, the network is at fault."""
        deadline = time.monotonic() + _PATIENCE / 6
        while time.monotonic() < deadline:
            self._check_workers()
            time.sleep(0.1)
        return AdjustmentError(
            f"the worker at {sender} cannot reach that at {absence.address} ({absence.reason}); open the workers' "
            "ports to each other"
        )

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may have gone first
            if self._client.status == "running":
                self._forget_ended_runs(self._client.id)
        self._client.close()
