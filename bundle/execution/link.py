"""The command's link to a Dask cluster: a site on each worker, calls to them, and the watch for workers that are lost.

The sites are actors. A call to one takes a fifth of the time of a Dask task, and Dask never repeats it, which a task
that changes its partition could not bear. Calls go by way of the scheduler, so the command need reach no worker.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any

from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.execution.threads import WorkerLost
from bundle.execution.worker import Site
from storage import StorageError

_FOR_SCHEDULER = 10  # seconds to wait for it to answer
_FOR_WORKERS = 30  # seconds to wait for a first one, or for one that Dask has paused
_GRACE = 5  # seconds for the scheduler to learn that a worker has died, and for the sites to close at the end
_ROLL_CALL = 1  # seconds, after which the scheduler is asked again who is still there


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a scheduler needs Dask; run pip install '.[cluster]' in aerobundle's folder") from error
    try:
        return Client(address, timeout=_FOR_SCHEDULER, set_as_default=False)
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
        self._client, self._address, self._last_roll_call = connect(address), address, time.monotonic()
        self.sites: dict[str, Any] = {}
        """By the addresses of their workers."""
        self._enlisted: dict[str, Any] = {}
        """The futures of the sites, which live as long as these."""
        self.lost: list[str] = []

    def enlist(self) -> dict[str, dict[str, Any]]:
        """Close the sites, and make one on each worker that there is now. Returns what Dask says of these workers, in
        the order of their addresses, so that a host's are together.
        """
        self._close_the_sites()
        with self._reaching():
            workers = self._await_workers()
            self._check_versions()
            for at, one in workers.items():
                self._enlisted[at] = self._client.submit(Site, one["nthreads"], workers=[at], actor=True)
        with self._client.as_current():  # an actor is bound to the current client as it arrives
            self.sites = {at: self.answer(self._awaited(future)) for at, future in self._enlisted.items()}
        return workers

    def keep_only(self, addresses: Collection[str]) -> None:
        """The run can go on without the other workers."""
        self.sites = {at: site for at, site in self.sites.items() if at in addresses}
        self._enlisted = {at: self._enlisted[at] for at in self.sites}

    def _close_the_sites(self) -> None:
        while self._enlisted:
            self.keep_only(self._roll_call())
            with contextlib.suppress(WorkerLost):
                for closing in [self.ask(at, Site.close) for at in self.sites]:
                    self.answer(closing)
                self.keep_only(())

    def _await_workers(self) -> dict[str, dict[str, Any]]:
        deadline = time.monotonic() + _FOR_WORKERS
        while True:
            present, described = sorted(self._roll_call()), self._client.scheduler_info(n_workers=-1)["workers"]
            stalled = [at for at in present if at not in described or described[at]["status"] != "running"]
            if present and not stalled:
                return {at: described[at] for at in present}
            if time.monotonic() > deadline:
                raise AdjustmentError(
                    f"the worker at {stalled[0]} is short of memory; restart it, or raise its --memory-limit"
                    if stalled
                    else f"the Dask cluster has no worker; start one with `dask worker {self._address}`"
                )
            time.sleep(0.1)

    def _check_versions(self) -> None:
        probe = _version_probe()
        found = {self._address: self._client.run_on_scheduler(probe)} | self._client.run(probe, on_error="ignore")
        for address, theirs in found.items():
            if theirs != probe():
                raise InputError(
                    f"the Dask process at {address} has {theirs}, and this is {probe()}; install the same there"
                )

    def ask(self, address: str, method: Callable[..., Any], *arguments: Any) -> Future:
        """Call a method of one worker's site, for `answer`."""
        with self._explaining():
            return self._awaited(getattr(self.sites[address], method.__name__)(*arguments))

    def _awaited(self, of_dask: Awaitable[Any]) -> Future:
        async def result() -> Any:
            return await of_dask

        return asyncio.run_coroutine_threadsafe(result(), self._client.loop.asyncio_loop)

    def first_of(self, calls: Collection[Future]) -> Future:
        """Wait until one has its answer."""
        while True:
            if time.monotonic() > self._last_roll_call + _ROLL_CALL:
                self._check_workers()
            if ended := wait(calls, _ROLL_CALL, FIRST_COMPLETED).done:
                return ended.pop()

    def answer(self, call: Future) -> Any:
        self.first_of([call])
        with self._explaining():
            return call.result()

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """A call may fail because a worker has died, and the scheduler may learn that a little later."""
        try:
            yield
        except StorageError:
            raise
        except (OSError, CancelledError) as error:
            deadline = time.monotonic() + _GRACE
            while time.monotonic() < deadline:
                self._check_workers()
                time.sleep(0.1)
            raise AdjustmentError(f"a call to a Dask worker failed ({error}); see the scheduler's log") from error
        except Exception:
            self._check_workers()
            raise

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

    def _roll_call(self) -> set[str]:
        """The workers that are there, and still have their sites. Those that are missed are noted."""
        self._last_roll_call = time.monotonic()
        with self._reaching():
            present = set(self._client.nthreads())
        present -= {at for at, site in self._enlisted.items() if site.status not in ("pending", "finished")}
        self.lost += sorted(self._enlisted.keys() - present)
        return present

    def _check_workers(self) -> None:
        if missed := self._enlisted.keys() - self._roll_call():
            raise WorkerLost(f"the worker at {min(missed)} has gone, with its partitions; adjust again")
        with self._reaching():  # a scheduler with an idle timeout counts only tasks as work, and no actor's
            self._pulse = self._client.submit(int, pure=False)

    def close(self) -> None:
        """A site that takes longer to close still clears itself away."""
        with contextlib.suppress(AdjustmentError):  # the cluster may have gone first
            if self._client.status == "running":
                self.keep_only(self._roll_call())
                wait([self.ask(at, Site.close) for at in self.sites], _GRACE)
        self.keep_only(())
        self._client.close()
