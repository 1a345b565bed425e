"""What runs on a Dask worker: its site, an actor that holds one plan's partitions under the worker's own cap.

What a task hands to another partition (a triangle on the way up, a boundary's covariances on the way down) goes as a
parcel straight into the store of that partition's home. The command sees only the parcel's label.
"""

import asyncio
import pickle
import shutil
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import numpy as np

from bundle.errors import AdjustmentError
from bundle.execution.homes import Budget, Worker
from bundle.execution.schedule import Agenda
from bundle.execution.threads import Executor, single_threaded_blas
from storage import StorageError, Store
from storage.budget import memory_limit, peak_memory, release_memory, resident_memory, reuse_memory

_PIECE = 1 << 20  # numbers in one message, so that a parcel of any size takes little memory on its way
_FIRST_SILENCE, _SILENCE = 60, 600
"""Seconds to wait for a peer to take a first piece, and a later one. Dask gives up on a frozen worker after 300."""
_SMALL_ANSWER = 250_000  # bytes; a larger one waits here, so that the command need not have room for all at once
_OF_THE_MACHINE = 0.85  # of the available memory, for workers that have no limit


class Parcel(NamedTuple):
    """The label of an array that waits in a worker's store."""

    name: str
    pieces: int
    shape: tuple[int, ...]


class Order(NamedTuple):
    """A task on one partition. The last three are as in `Agenda.add`."""

    task: Callable[..., Any]
    k: int
    arguments: tuple
    recipients: str | list[str] | None
    """The workers for the first part of the answer: one for an array, or a list for a list of arrays."""
    rank: int
    needs: int
    sharing: bool


class Usage(NamedTuple):
    """What a worker has used for a plan. The peak of its memory is that since its process began."""

    peak_memory_bytes: int = 0
    peak_disk_bytes: int = 0
    bytes_sent: int = 0


class _LocatedError(StorageError):
    """It names its worker already."""


class Site:
    """The command calls `offer`, `open`, `work` and `close`, in that order.

    Dask runs the plain methods in one thread, one after another. It drops the actor if the command is killed, and the
    site then clears itself away.
    """

    def __init__(self, threads: int) -> None:
        from distributed import get_worker

        self._address, self._folder, self._threads = get_worker().address, get_worker().local_directory, threads
        self._answers: dict[int, bytes] = {}
        self._bytes_sent, self._reached, self._lock = 0, set[str](), threading.Lock()
        self._last_task = b""
        self._keeper: threading.Thread | None = None

    def offer(self, limit: int, on_this_machine: int, modules: Sequence[str]) -> Worker:
        """`limit` is Dask's on the worker's memory, or 0."""
        import dask.config

        for module in modules:
            import_module(module)
        reuse_memory()
        release_memory()
        taken = resident_memory()
        if limit:
            shares = (dask.config.get(f"distributed.worker.memory.{action}") or 1 for action in ("pause", "terminate"))
            cap = int(limit * min(shares))
        else:
            cap = taken + int(_OF_THE_MACHINE * memory_limit() - taken) // on_this_machine
        free_disk = shutil.disk_usage(self._folder).free
        return Worker(self._address, self._threads, cap, limit, taken, self._folder, free_disk)

    def open(self, budget: Budget, peers: bytes) -> None:
        """`peers` are the sites by their addresses. They are unpickled here, where Dask binds them to this worker."""
        self._peers = pickle.loads(peers)
        self._store = Store(Path(mkdtemp(prefix="aerobundle-", dir=self._folder)), budget.capacity)
        warden = Executor(self._store, 1)
        warden.ceiling = budget.ceiling
        self._agenda = Agenda(budget.allowance, warden.make_room)
        self._keeper = threading.Thread(target=_keep, args=(self._store, self._agenda, self._threads), daemon=True)
        self._keeper.start()
        weakref.finalize(self, self._agenda.end)

    async def work(self, pickled: bytes) -> bytes:
        """Takes an `Order`. Returns a pickle of the answer and the `Usage`; or nothing, if that waits for `collect`."""
        order = Order(*pickle.loads(pickled))
        sharing = order.sharing and self._threads > 1
        self._read_ahead(order)
        job = asyncio.wrap_future(self._agenda.add(partial(self._answer, order), order.rank, order.needs, sharing))
        await asyncio.wait([job])
        if (error := job.exception()) is not None:
            raise self._for_the_command(error)
        if len(job.result()) <= _SMALL_ANSWER:
            return job.result()
        self._answers[order.k] = job.result()
        return b""

    async def collect(self, k: int) -> bytes:
        return self._answers.pop(k)

    def receive(self, key: str, numbers: np.ndarray) -> None:
        """A piece of a parcel, from a peer."""
        self._agenda.check_open()
        try:
            self._store.put(key, {"numbers": numbers.copy()})  # the message's own buffer may be read-only
        except StorageError as error:
            raise self._for_the_command(error) from error

    def close(self) -> None:
        """Returns once the tasks that are running have ended, and the memory and the disk are free."""
        if self._keeper is not None:
            self._agenda.end()
            self._keeper.join()

    def _read_ahead(self, order: Order) -> None:
        """An order comes a little before its turn. One with another task begins a new sweep."""
        if (task := pickle.dumps(order.task)) != self._last_task:
            self._last_task = task
            self._store.ahead.begin()
        self._store.announce(order.k)

    def _answer(self, order: Order) -> bytes:
        with single_threaded_blas():
            answer = order.task(self._store, order.k, *map(self._unpacked, order.arguments))
        if order.recipients is not None:
            answer = self._dispatched(answer[0], order.recipients, f"parcel-{order.k}"), *answer[1:]
        return pickle.dumps((answer, peak_memory(), self._store.peak_disk, self._bytes_sent), protocol=5)

    def _for_the_command(self, error: BaseException) -> BaseException:
        """Dask sends an actor's error without its traceback, and leaves the call unanswered if it cannot send it."""
        if isinstance(error, StorageError) and not isinstance(error, _LocatedError):
            return _LocatedError(f"on the worker at {self._address}, {error}")
        error.add_note(f"On the worker at {self._address}:\n{''.join(traceback.format_tb(error.__traceback__))}")
        with suppress(Exception):
            return pickle.loads(pickle.dumps(error))
        return RuntimeError("".join(traceback.format_exception_only(error)))

    def _dispatched(self, handed: Any, recipients: str | list[str], name: str) -> Any:
        """The labels in place of the arrays."""
        if isinstance(recipients, list):
            return [self._dispatched(handed.pop(0), one, f"{name}-{at}") for at, one in enumerate(recipients)]
        numbers = handed.reshape(-1)
        if recipients == self._address:
            self._store.put(f"{name}-piece-0", {"numbers": numbers})
            return Parcel(name, 1, handed.shape)
        starts = range(0, max(len(numbers), 1), _PIECE)
        for piece, start in enumerate(starts):
            self._send(recipients, f"{name}-piece-{piece}", numbers[start : start + _PIECE])
        with self._lock:
            self._bytes_sent += numbers.nbytes
        return Parcel(name, len(starts), handed.shape)

    def _send(self, address: str, key: str, numbers: np.ndarray) -> None:
        """Dask does not end a worker's call to an actor that it cannot reach, so that takes a deadline."""
        deadline = time.monotonic() + (_SILENCE if address in self._reached else _FIRST_SILENCE)
        sending = self._peers[address].receive(key, numbers)
        while time.monotonic() < deadline:
            with suppress(TimeoutError):
                sending.result(timeout=0.2)
                return self._reached.add(address)
            self._agenda.check_open()  # the command is the first to learn that a peer has died
        raise AdjustmentError(
            f"the worker at {self._address} cannot reach that at {address}; open the workers' ports to each other"
        )

    def _unpacked(self, argument: Any) -> Any:
        """With the arrays in place of their labels. They leave the store."""
        if type(argument) is list:
            return [self._unpacked(one) for one in argument]
        if not isinstance(argument, Parcel):
            return argument
        keys = [f"{argument.name}-piece-{piece}" for piece in range(argument.pieces)]
        if len(keys) == 1:
            return self._store.pop(keys[0])["numbers"].reshape(argument.shape)
        whole = np.empty(argument.shape)
        for piece, key in enumerate(keys):
            whole.reshape(-1)[piece * _PIECE : (piece + 1) * _PIECE] = self._store.pop(key)["numbers"]
        return whole


def _keep(store: Store, agenda: Agenda, threads: int) -> None:
    """Work until the agenda ends, and then clear up. These threads do not hold the site, so Dask can drop it."""
    with single_threaded_blas():  # or the first task to end would lift it for the others
        others = [threading.Thread(target=agenda.follow, daemon=True) for _ in range(threads - 1)]
        for other in others:
            other.start()
        agenda.follow()
        for other in others:
            other.join()
    store.clear()
    shutil.rmtree(str(store.folder), ignore_errors=True)
    release_memory()
