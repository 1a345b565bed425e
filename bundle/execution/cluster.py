"""Tasks on partitions, run by the workers of a Dask cluster: the command's side.

A partition is sent to its home once, and stays in that worker's store (`worker.Site`). After that the command sends a
task's arguments and takes its answer; what one partition hands to another goes from worker to worker. No disk is
shared.
"""

import heapq
import pickle
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from bundle.execution.homes import Demand, Worker, budget_for, choose_homes
from bundle.execution.link import Link
from bundle.execution.schedule import Turns
from bundle.execution.threads import Executor, Recipients
from bundle.execution.worker import Order, Site, Usage
from bundle.findings import Code, Finding, Severity
from storage import Store
from storage.files import Arrays

_TASKS_A_THREAD = 3  # that are under way, since a light one spends most of its time on the way


def _put(store: Store, k: int, items: dict[str, Arrays]) -> None:
    for name, arrays in items.items():
        store.put(f"{name}-{k}", arrays)


class ClusterExecutor(Executor):
    """This process's store and threads only sort the rays and the results. `prepare` comes before any task."""

    def __init__(self, store: Store, threads: int, address: str) -> None:
        super().__init__(store, threads)
        self._link, self._lock = Link(address), threading.Lock()
        self._workers: dict[str, Worker] = {}
        self._homes: list[str] = []
        self._light: Sequence[int] = ()
        self._usage: dict[str, Usage] = {}
        self._sent_for_earlier_plans = 0

    def prepare(self, demand: Demand) -> None:
        """Give the partitions of a new plan their homes, among the workers that there are now."""
        self._sent_for_earlier_plans = self.traffic()["bytes_between_workers"]
        self._usage.clear()
        link, present = self._link, self._link.enlist()
        on_host = Counter(one["host"] for one in present.values())
        offers = [
            link.ask(at, Site.offer, one["memory_limit"] or 0, on_host[one["host"]], demand.modules)
            for at, one in present.items()
        ]
        workers: list[Worker] = [link.answer(offer) for offer in offers]
        homes = choose_homes(demand, workers)
        budgets = {workers[at].address: budget_for(workers[at], demand, homes == at) for at in np.unique(homes)}
        self._workers = {one.address: one for one in workers if one.address in budgets}
        self._homes, self._light = [workers[at].address for at in homes], demand.light.tolist()
        link.keep_only(budgets)
        for opening in [link.ask(at, Site.open, budget, pickle.dumps(link.sites)) for at, budget in budgets.items()]:
            link.answer(opening)

    def place(self, k: int, items: dict[str, Arrays]) -> None:
        self.call(_put, k, (items,))

    def call(self, task: Callable[..., Any], k: int, arguments: tuple) -> Any:
        return self._answer(k, self._send(Order(task, k, arguments, None, 0, self._light[k], sharing=False)))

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
        """Each worker has its own heap of the ranks that are ready, so none waits while another's come first."""
        turns, heaps = Turns(parts, after), {at: list[int]() for at in self._workers}
        free = {at: _TASKS_A_THREAD * one.threads for at, one in self._workers.items()}
        under_way: dict[Future, int] = {}
        ready = turns.first
        while turns.left:
            for rank in ready:
                heapq.heappush(heaps[self._homes[parts[rank]]], rank)
            for home, heap in heaps.items():
                while heap and free[home]:
                    k = parts[rank := heapq.heappop(heap)]
                    to, own = None if recipients is None else self._homes_of(recipients(k)), (needs or self._light)[k]
                    under_way[self._send(Order(task, k, arguments(k), to, rank, own, sharing))] = rank
                    free[home] -= 1
            call = self._link.first_of(under_way)
            k = parts[rank := under_way.pop(call)]
            done(k, self._answer(k, call))
            free[self._homes[k]] += 1
            ready = turns.finish(rank)
            self.progress(1 - turns.left / len(parts))

    def _homes_of(self, partitions: int | list[int]) -> str | list[str] | None:
        if isinstance(partitions, list):
            return [self._homes[k] for k in partitions]
        return self._homes[partitions] if partitions >= 0 else None

    def _send(self, order: Order) -> Future:
        pickled = pickle.dumps(tuple(order), protocol=5)
        with self._lock:
            self.bytes_moved += len(pickled)
        return self._link.ask(self._homes[order.k], Site.work, pickled)

    def _answer(self, k: int, call: Future) -> Any:
        link, home = self._link, self._homes[k]
        pickled = link.answer(call) or link.answer(link.ask(home, Site.collect, k))
        answer, *usage = pickle.loads(pickled)
        with self._lock:
            self.bytes_moved += len(pickled)
            self._usage[home] = Usage(*map(max, self._usage.get(home, Usage()), usage))  # answers overtake each other
        return answer

    def warnings(self) -> list[Finding]:
        return [
            Finding(
                Code.WORKER_LOST,
                Severity.WARNING,
                f"The Dask worker at {address} was lost, so the partitions had to be placed anew.",
                "Its log may say why.",
            )
            for address in dict.fromkeys(self._link.lost)
        ]

    def traffic(self) -> dict[str, Any]:
        usage, partitions = {at: self._usage.get(at, Usage()) for at in self._workers}, Counter(self._homes)
        return {
            "bytes_moved": self.bytes_moved,
            "bytes_between_workers": self._sent_for_earlier_plans + sum(one.bytes_sent for one in usage.values()),
            "workers": [
                {"address": at, "partitions": partitions[at], "cap_bytes": one.cap, **usage[at]._asdict()}
                for at, one in self._workers.items()
            ],
        }

    def close(self) -> None:
        super().close()
        self._link.close()
