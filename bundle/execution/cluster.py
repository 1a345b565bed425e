"""Tasks on partitions, run by the workers of a Dask cluster: the command's side.

A partition is sent to its home once, and stays in that worker's store (`worker.Site`). After that the command sends a
task's arguments and takes its answer; what one partition hands to another goes from worker to worker. No disk is
shared.
"""

import heapq
import math
import pickle
import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from graphlib import TopologicalSorter
from queue import SimpleQueue
from typing import Any

import numpy as np

from bundle.execution import worker
from bundle.execution.homes import Demand, Worker, budget_for, choose_homes
from bundle.execution.link import Link
from bundle.execution.threads import Executor, Recipients
from bundle.execution.worker import Absence, Answers, Batch, Order, Usage
from bundle.findings import Code, Finding, Severity
from storage import Store
from storage.files import Arrays

_BATCHES_A_THREAD = 3  # that are under way, since a light one spends most of its time on the way
_BATCH_BYTES = 2_000_000
"""Dask takes some milliseconds for each call, so light tasks share one up to so many bytes of arguments or answers."""
_FETCHED_AT_ONCE = 4  # batches; the others wait on their workers, and take none of the command's memory


def _put(store: Store, k: int, items: dict[str, Arrays]) -> None:
    for name, arrays in items.items():
        store.put(f"{name}-{k}", arrays)


def _pickled(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)


class _Queues:
    """The partitions that are ready, in a queue for each worker: none waits while another's partitions come first."""

    def __init__(self, parts: Sequence[int], after: Sequence[Sequence[int]] | None, homes: list[str]) -> None:
        self._homes, self._rank = homes, {k: at for at, k in enumerate(parts)}
        self._sorter = TopologicalSorter({k: self._rank.keys() & (after[k] if after else ()) for k in parts})
        self._sorter.prepare()
        self.ready: dict[str, list[tuple[int, int]]] = defaultdict(list)
        """Heaps of each partition's place in `parts`, and its number."""
        self.left = len(parts)
        self._queue_the_ready()

    def finish(self, k: int) -> None:
        self._sorter.done(k)
        self.left -= 1
        self._queue_the_ready()

    def _queue_the_ready(self) -> None:
        for k in self._sorter.get_ready():
            heapq.heappush(self.ready[self._homes[k]], (self._rank[k], k))


class ClusterExecutor(Executor):
    """This process's store and threads only sort the rays and the results. `prepare` comes before any task."""

    def __init__(self, store: Store, threads: int, address: str) -> None:
        super().__init__(store, threads)
        self._link, self._lock, self._run = Link(address), threading.Lock(), ""
        self._workers: dict[str, Worker] = {}
        self._homes: list[str] = []
        self._light: Sequence[int] = ()
        self._largest_answers: dict[bytes, int] = {}
        """Of each task, by its pickle."""
        self._usage: dict[str, Usage] = {}
        self._sent_for_earlier_plans = 0

    def prepare(self, demand: Demand) -> None:
        """Give the partitions of a new plan their homes, among the workers that there are now."""
        link, earlier = self._link, self._run
        self._run = f"{link.name}/{uuid.uuid4().hex}"
        self._sent_for_earlier_plans = self.traffic()["bytes_between_workers"]
        self._usage.clear()
        hosts = link.enlist()
        link.tell_all(worker.close_site, earlier)  # a task that is calling a lost worker may hold the only thread
        on_host = Counter(hosts.values())
        offers = [link.submit(at, worker.offer, earlier, demand.modules, on_host[hosts[at]]) for at in hosts]
        workers: list[Worker] = link.fetch(offers)
        homes = choose_homes(demand, workers)
        budgets = {workers[at].address: budget_for(workers[at], demand, homes == at) for at in np.unique(homes)}
        self._workers = {one.address: one for one in workers if one.address in budgets}
        self._homes = [workers[at].address for at in homes]
        self._light = demand.light.tolist()
        link.enlisted = set(budgets)
        link.fetch([link.submit(at, worker.open_site, self._run, budget) for at, budget in budgets.items()])

    def place(self, k: int, items: dict[str, Arrays]) -> None:
        self.call(_put, k, (items,))

    def call(self, task: Callable[..., Any], k: int, arguments: tuple) -> Any:
        future = self._send(Batch(self._run, _pickled(task), [Order(k, _pickled(arguments), self._light[k])]))
        return pickle.loads(*self._received(self._homes[k], *self._link.fetch([future])))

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
        queues, pickled = _Queues(parts, after, self._homes), _pickled(task)
        free = {address: _BATCHES_A_THREAD * one.threads for address, one in self._workers.items()}
        under_way: dict[Any, list[int]] = {}
        finished: SimpleQueue[Any] = SimpleQueue()

        def order(k: int) -> Order:
            to = None if recipients is None else self._homes_of(recipients(k))
            return Order(k, _pickled(arguments(k)), (needs or self._light)[k], to)

        def start_batches(home: str, queue: list[tuple[int, int]]) -> None:
            # A heavy task goes alone, so that a parent which has become ready can pass those that wait.
            most = 1 if needs else math.ceil(len(queue) / self._workers[home].threads)
            while queue and free[home]:
                rank, orders = queue[0][0], self._next_orders(queue, order, most, pickled)
                future = self._send(Batch(self._run, pickled, orders, sharing), priority=-rank)
                under_way[future] = [one.k for one in orders]
                future.add_done_callback(finished.put)
                free[home] -= 1

        def take(some: list[int], answers: Answers | Absence) -> None:
            home = self._homes[some[0]]
            free[home] += 1
            for k, answer in zip(some, self._received(home, answers), strict=True):
                self._largest_answers[pickled] = max(self._largest_answers.get(pickled, 0), len(answer))
                done(k, pickle.loads(answer))
                queues.finish(k)
                self.progress(1 - queues.left / len(parts))

        try:
            while queues.left:
                for home, queue in queues.ready.items():
                    start_batches(home, queue)
                futures = [self._link.next_of(finished)]
                futures += [finished.get() for _ in range(min(finished.qsize(), _FETCHED_AT_ONCE - 1))]
                for future, answers in zip(futures, self._link.fetch(futures), strict=True):
                    take(under_way.pop(future), answers)
        finally:
            for future in under_way:
                future.release()

    def _next_orders(
        self, queue: list[tuple[int, int]], order: Callable[[int], Order], most: int, task: bytes
    ) -> list[Order]:
        """A task goes alone until it is known how large its answers are."""
        orders: list[Order] = []
        size, answer = 0, self._largest_answers.get(task, _BATCH_BYTES)
        while queue and len(orders) < most and size < _BATCH_BYTES:
            orders.append(order(heapq.heappop(queue)[1]))
            size += max(len(orders[-1].arguments), answer)
        return orders

    def _homes_of(self, partitions: int | list[int]) -> str | list[str] | None:
        if isinstance(partitions, list):
            return [self._homes[k] for k in partitions]
        return self._homes[partitions] if partitions >= 0 else None

    def _send(self, batch: Batch, priority: int = 0) -> Any:
        with self._lock:
            self.bytes_moved += len(batch.task) + sum(len(order.arguments) for order in batch.orders)
        return self._link.submit(self._homes[batch.orders[0].k], worker.work, batch, priority=priority)

    def _received(self, home: str, answers: Answers | Absence) -> list[bytes]:
        if isinstance(answers, Absence):
            raise self._link.unreached(home, answers) if answers.reason else self._link.loss(answers.address)
        with self._lock:
            self.bytes_moved += sum(map(len, answers.pickled))
            before = self._usage.get(home, Usage())
            self._usage[home] = Usage(*map(max, before, answers.usage))  # answers overtake each other
        return answers.pickled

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
