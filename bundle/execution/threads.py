"""Tasks on partitions, run by threads. The kernels release the GIL, and BLAS is held to one thread meanwhile."""

import heapq
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from bundle.errors import AdjustmentError
from bundle.execution.crew import Crew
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

        schedule = _Schedule(parts, after, needs or self.least_needs, self, sharing and self.threads > 1)
        self._follow(schedule, work)

    def spread(self, work: Callable[[int], None], parts: Sequence[int]) -> None:
        """work(k) for each partition k, on this process's threads."""
        self._follow(_Schedule(parts, None, self.least_needs, self), work)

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

    def _follow(self, schedule: "_Schedule", work: Callable[[int], None]) -> None:
        wanted = self.threads if schedule.sharing else min(self.threads, schedule.left)
        helpers = [self._pool.submit(schedule.work, work) for _ in range(wanted - 1)]
        schedule.work(work)
        for helper in helpers:
            helper.result()
        if schedule.failure is not None:
            raise schedule.failure

    def warnings(self) -> list[Finding]:
        """On what has befallen those who work."""
        return []

    def traffic(self) -> dict[str, Any]:
        """As summary.json has it."""
        return {"bytes_moved": self.bytes_moved, "bytes_between_workers": 0, "workers": []}

    def close(self) -> None:
        self._pool.shutdown(wait=False)


class _Schedule:
    def __init__(
        self,
        parts: Sequence[int],
        after: Sequence[Sequence[int]] | None,
        needs: Sequence[int] | None,
        executor: Executor,
        sharing: bool = False,
    ) -> None:
        self.parts, self.executor, self.left = parts, executor, len(parts)
        self.needs = [0 if needs is None else needs[k] for k in parts]
        self.allowance = float("inf") if executor.allowance is None else executor.allowance
        self.promised = self.running = 0
        self.waits, self.wakes = [0] * len(parts), [list[int]() for _ in parts]
        if after is not None:
            rank = {k: at for at, k in enumerate(parts)}
            for at, k in enumerate(parts):
                for other in after[k]:
                    if other in rank:
                        self.waits[at] += 1
                        self.wakes[rank[other]].append(at)
        self.ready = [at for at, count in enumerate(self.waits) if count == 0]
        self.announced = 0
        """The store knows that the partitions before this place will be wanted."""
        self.failure: BaseException | None = None
        self.change = threading.Condition()
        self.sharing, self.crew = sharing, Crew(self.change)
        executor.store.ahead.begin()

    def _announce(self, at: int) -> None:
        """When the task at this place starts, let the disk fetch what the next ones will read."""
        end = min(at + 1 + _TASKS_AHEAD * self.executor.threads, len(self.parts))
        for k in self.parts[max(self.announced, at + 1) : end]:
            self.executor.store.announce(k)
        self.announced = max(self.announced, end)

    def _can_start(self) -> bool:
        return bool(self.ready) and (self.running == 0 or self.promised + self.needs[self.ready[0]] <= self.allowance)

    def _await_a_task(self) -> bool:
        """Wait for one that can start, and meanwhile help with those that run. False if no more will come."""
        while self.left > 0 and self.failure is None:
            if self._can_start():
                return True
            if self.crew.offers:
                self.crew.assist()
            else:
                self.change.wait()
        return False

    def work(self, work: Callable[[int], None]) -> None:
        try:
            while True:
                with self.change:
                    if not self._await_a_task():
                        return
                    at = heapq.heappop(self.ready)
                    self._announce(at)
                    self.executor.make_room(self.needs[at], self.promised)
                    self.promised, self.running = self.promised + self.needs[at], self.running + 1
                with self.crew.joined() if self.sharing else nullcontext():
                    work(self.parts[at])
                with self.change:
                    self.promised -= self.needs[at]
                    self.running, self.left = self.running - 1, self.left - 1
                    for other in self.wakes[at]:
                        self.waits[other] -= 1
                        if self.waits[other] == 0:
                            heapq.heappush(self.ready, other)
                    self.executor.progress(1 - self.left / len(self.parts))
                    self.change.notify_all()
        except BaseException as error:
            with self.change:
                self.failure = self.failure or error
                self.change.notify_all()
