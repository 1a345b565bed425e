"""Tasks on partitions, run by threads. The kernels release the GIL, and BLAS is held to one thread meanwhile."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from bundle.errors import AdjustmentError
from bundle.execution.schedule import Agenda, Turns
from bundle.findings import Finding
from storage import Store
from storage.budget import affordable_threads, release_memory, resident_memory
from storage.files import Arrays

_SLACK = 80_000_000  # bytes that the cache leaves for the allocator to keep, so that it is not asked before every task
_TASKS_AHEAD = 2  # for each thread, whose files are fetched while it computes

Recipients = Callable[[int], int | list[int]]
"""For a partition, the one that takes the array which it hands on (-1 for none), or one for each array of a list."""


def available_cores() -> int:
    return affordable_threads(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@cache
def _libraries() -> Any:
    import scipy.linalg.cython_blas  # noqa: F401  (only libraries that are loaded can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that has set it can lift it. So of several adjustments in
    threads, those that outlast the first may differ in their last digit.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield


class WorkerLost(AdjustmentError):
    """Some partitions are gone, and all must be placed again."""


class Executor:
    def __init__(self, store: Store, threads: int) -> None:
        self.store, self.threads = store, threads
        self.bytes_moved = 0
        """What tasks and their answers have taken through this process's network."""
        self.allowance: int | None = None
        """The bytes that tasks may take at one time."""
        self.waiting_room: int | None = None
        """The bytes for what waits between tasks. The rest of that goes to the store."""
        self.least_needs: Sequence[int] | None = None
        """What a task on each partition takes, if it names no needs of its own."""
        self.ceiling: int | None = None
        """The resident memory that the process should stay below, with its tasks at their largest."""
        self.progress: Callable[[float], None] = lambda share: None
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "aerobundle")

    def place(self, k: int, items: dict[str, Arrays]) -> None:
        """Give a partition what does not change."""
        for name, arrays in items.items():
            self.store.put(f"{name}-{k}", arrays)

    def call(self, task: Callable[..., Any], k: int, arguments: tuple) -> Any:
        return task(self.store, k, *arguments)

    def run(
        self,
        task: Callable[..., Any],
        parts: Sequence[int],
        arguments: Callable[[int], tuple],
        done: Callable[[int, Any], None],
        after: Sequence[Sequence[int]] | None = None,
        needs: Sequence[int] | None = None,
        sharing: bool = False,
        recipients: Recipients | None = None,
    ) -> None:
        """For each k of `parts`, once those of after[k] are through: done(k, task(store, k, *arguments(k))).

        Of the partitions that are ready, the one listed first goes first, so few triangles wait at a time. With
        `sharing`, a task may offer work to the threads that have none: see `Crew`.

        With `recipients`, the first part of the answer is handed on to other partitions. `done` may then get labels in
        place of its arrays, and is only to pass them to those partitions, as arguments or in a list that is one.
        """

        def work(k: int) -> None:
            done(k, self.call(task, k, arguments(k)))

        _Walk(self, work, parts, needs or self.least_needs, sharing and self.threads > 1).take(self._pool, after)

    def spread(self, work: Callable[[int], None], parts: Sequence[int]) -> None:
        """work(k) for each partition k, on this process's threads."""
        _Walk(self, work, parts, self.least_needs).take(self._pool)

    def make_room(self, needed: int, promised: int = 0) -> None:
        """Before `needed` more bytes are taken, while other tasks may yet take up to `promised`.

        The plan's prediction shares out the memory, but this goes by what the system counts: first the allocator gives
        back what it has kept, then the store's cache goes, and last its items move to disk. What is left over, the
        cache may have.
        """
        if self.ceiling is None:
            return
        most, resident = self.ceiling - needed - promised, resident_memory()
        if resident > most:
            release_memory()
            self.store.shed(resident_memory() - most + _SLACK)
            release_memory()
            if self.store.resident and (excess := resident_memory() - most - promised) > 0:
                self.store.limit(max(self.store.resident - excess, 0))
                release_memory()
            resident = resident_memory()
        if self.store.overflow:  # a file serves nearly as well, so the cache takes no room that it must give back
            most = min(most, self.ceiling - (self.allowance or 0) - _SLACK)
        self.store.spare = max(most - _SLACK - resident, 0)

    def warnings(self) -> list[Finding]:
        """On what has befallen those who work."""
        return []

    def traffic(self) -> dict[str, Any]:
        """As summary.json has it."""
        return {"bytes_moved": self.bytes_moved, "bytes_between_workers": 0, "workers": []}

    def close(self) -> None:
        self._pool.shutdown(wait=False)


@dataclass(eq=False)
class _Walk:
    """work(k) for some partitions, each in its turn. The first failure ends it."""

    executor: Executor
    work: Callable[[int], None]
    parts: Sequence[int]
    needs: Sequence[int] | None
    sharing: bool = False

    def take(self, pool: ThreadPoolExecutor, after: Sequence[Sequence[int]] | None = None) -> None:
        executor, self._turns, self._lock = self.executor, Turns(self.parts, after), threading.Lock()
        self._agenda, self._failures = Agenda(executor.allowance, executor.make_room), list[BaseException]()
        self._announced = 0
        executor.store.ahead.begin()
        self._enter(self._turns.first)
        wanted = executor.threads if self.sharing else min(executor.threads, len(self.parts))
        helpers = [pool.submit(self._agenda.follow) for _ in range(wanted - 1)]
        try:
            self._agenda.follow()
        finally:
            self._agenda.end()
            wait(helpers)
        if self._failures:
            raise self._failures[0]

    def _enter(self, ranks: list[int]) -> None:
        for rank in ranks:
            needs = 0 if self.needs is None else self.needs[self.parts[rank]]
            self._agenda.add(partial(self._step, rank), rank, needs, self.sharing).add_done_callback(self._ended)
        if self._turns.left == 0:
            self._agenda.end()

    def _step(self, rank: int) -> None:
        with self._lock:  # let the disk fetch what the next tasks will read
            end = rank + 1 + _TASKS_AHEAD * self.executor.threads
            for k in self.parts[max(self._announced, rank + 1) : end]:
                self.executor.store.announce(k)
            self._announced = max(self._announced, end)
        self.work(self.parts[rank])
        with self._lock:
            self._enter(self._turns.finish(rank))
            self.executor.progress(1 - self._turns.left / len(self.parts))

    def _ended(self, job: Future) -> None:
        if (failure := job.exception()) is not None:
            self._failures.append(failure)
            self._agenda.end()
