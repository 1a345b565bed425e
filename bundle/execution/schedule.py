"""When a task may start: `Turns` knows what it waits for, and an `Agenda` finds it a thread and the memory."""

import heapq
import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

from bundle.errors import AdjustmentError
from bundle.execution.crew import Crew


class Turns:
    """Each k of `parts` waits for those of after[k] that are among them. A partition's rank is its place in `parts`."""

    def __init__(self, parts: Sequence[int], after: Sequence[Sequence[int]] | None) -> None:
        self._waits, self._wakes = [0] * len(parts), [list[int]() for _ in parts]
        if after is not None:
            ranks = {k: rank for rank, k in enumerate(parts)}
            for rank, k in enumerate(parts):
                for other in ranks.keys() & after[k]:
                    self._waits[rank] += 1
                    self._wakes[ranks[other]].append(rank)
        self.first = [rank for rank, count in enumerate(self._waits) if count == 0]
        self.left = len(parts)

    def finish(self, rank: int) -> list[int]:
        """Returns the ranks that have now nothing to wait for."""
        self.left -= 1
        for other in self._wakes[rank]:
            self._waits[other] -= 1
        return [other for other in self._wakes[rank] if self._waits[other] == 0]


class _Job(NamedTuple):
    rank: int
    number: int
    needs: int
    sharing: bool
    work: Callable[[], Any]
    answer: Future


class Agenda:
    """Jobs for the threads that call `follow`. The lowest rank goes first, once those that run leave it the memory.

    Together they may need up to `allowance` bytes. Before each, `make_room` is told its needs and those of the others.
    """

    def __init__(self, allowance: int | None, make_room: Callable[[int, int], None]) -> None:
        self._allowance, self._make_room = float("inf") if allowance is None else allowance, make_room
        self._jobs: list[_Job] = []
        self._numbers = itertools.count()
        self._promised = self._running = 0
        self._change = threading.Condition()
        self._crew = Crew(self._change)
        self.ended = False

    def add(self, work: Callable[[], Any], rank: int, needs: int, sharing: bool) -> Future:
        """With `sharing`, the job may offer work to the threads that have none: see `Crew`."""
        job = _Job(rank, next(self._numbers), needs, sharing, work, Future())
        with self._change:
            self.check_open()
            heapq.heappush(self._jobs, job)
            self._change.notify_all()
        return job.answer

    def check_open(self) -> None:
        if self.ended:
            raise _ended()

    def end(self) -> None:
        """Jobs that have not begun fail. Each thread returns from `follow` when it is through with its own."""
        with self._change:
            self.ended, dropped, self._jobs = True, self._jobs, []
            self._change.notify_all()
        for job in dropped:
            job.answer.set_exception(_ended())

    def follow(self) -> None:
        while (job := self._await_a_job()) is not None:
            try:
                with self._change:
                    self._make_room(job.needs, self._promised - job.needs)
                with self._crew.joined() if job.sharing else nullcontext():
                    job.answer.set_result(job.work())
            except BaseException as error:
                job.answer.set_exception(error)
            with self._change:
                self._promised, self._running = self._promised - job.needs, self._running - 1
                del job  # an idle thread holds nothing
                self._change.notify_all()

    def _await_a_job(self) -> _Job | None:
        """Meanwhile the thread helps with those that run."""
        with self._change:
            while not self.ended:
                if self._jobs and (self._running == 0 or self._promised + self._jobs[0].needs <= self._allowance):
                    self._promised, self._running = self._promised + self._jobs[0].needs, self._running + 1
                    return heapq.heappop(self._jobs)
                if self._crew.offers:
                    with suppress(Exception):  # the job that made the offer raises it
                        self._crew.assist()
                else:
                    self._change.wait()
        return None


def _ended() -> AdjustmentError:
    return AdjustmentError("the work on these partitions has ended")
