"""The order of tasks and their admission to the memory, which threads and Dask's workers share."""

import gc
import threading
import time
import weakref
from functools import partial

import numpy as np
import pytest

from bundle.errors import AdjustmentError
from bundle.execution import Executor
from bundle.execution.schedule import Agenda
from storage import Store


def test_a_parent_that_has_become_ready_passes_the_leaves_that_wait():
    order, children = [], [[], [], [0, 1], [], [], [3, 4], [2, 5]]
    Executor(Store(), 1).run(lambda _, k: k, range(7), lambda k: (), lambda k, _: order.append(k), after=children)
    assert order == list(range(7))


def test_tasks_run_side_by_side_as_far_as_the_allowance_goes():
    """The first two can only end together, and the one that needs more than all must still have its turn."""
    needs, running, seen, both = [4, 6, 7, 15, 3, 3, 3, 3], set(), [], threading.Barrier(2, timeout=60)

    def task(_, k):
        running.add(k)
        both.wait() if k < 2 else time.sleep(0.005)
        seen.append([needs[one] for one in running.copy()])
        running.remove(k)

    executor = Executor(Store(), 4)
    executor.allowance = 10
    executor.run(task, range(8), lambda k: (), lambda *_: None, needs=needs)
    assert len(seen) == 8 and all(sum(together) <= 10 or together == [15] for together in seen)


def test_the_first_failure_is_raised_and_what_waits_for_it_is_not_begun():
    begun = []

    def task(_, k):
        begun.append(k)
        return 1 / k

    with pytest.raises(ZeroDivisionError):
        Executor(Store(), 3).run(task, range(3), lambda k: (), lambda *_: None, after=[[], [], [0, 1]])
    assert 2 not in begun


def test_a_walk_holds_no_arrays_once_it_is_over():
    """A cap cannot wait for the collector of cycles."""
    arrays = [np.zeros(3)]
    held = weakref.ref(arrays[0])
    gc.disable()
    try:
        Executor(Store(), 1).run(lambda *_: None, range(3), partial(lambda *own: own, arrays.pop()), lambda *_: None)
        assert held() is None
    finally:
        gc.enable()


def test_an_agenda_that_ends_fails_the_jobs_that_wait_and_takes_no_more():
    agenda = Agenda(None, lambda *_: None)
    waiting = agenda.add(int, 0, 0, sharing=False)
    agenda.end()
    assert isinstance(waiting.exception(timeout=0), AdjustmentError)
    with pytest.raises(AdjustmentError, match="has ended"):
        agenda.add(int, 0, 0, sharing=False)
