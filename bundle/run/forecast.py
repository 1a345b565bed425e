"""The time that a run has left: the steps that are likely to come, each at what it has cost so far.

A kind of step that has not been taken yet costs what the plan says, at the pace that the others have shown.
"""

import time
from typing import NamedTuple

import numpy as np

from bundle.execution.journal import Journal
from bundle.factor.solvers import ORTHOGONAL
from bundle.model.problem import Problem
from bundle.molnar.rounds import Elimination
from bundle.run.disk import Destination

# Seconds on one core of 2024. Only the first estimate rests on their size; the later ones rest on their ratios.
_FACTOR_FLOP, _FACTOR_RAY = 4.3e-11, 3.7e-7
_INVERSE_FLOP, _TEST_RAY = 1e-10, 7.5e-7  # the flops are those of a Cholesky factorisation
_ITERATION_ENTRY, _ITERATION_RAY = 8e-9, 5.4e-7  # for each entry of R
_WRITING_RAY, _REPORT_RAY = {"csv": 2.4e-6, "parquet": 6e-7}, 6e-7
_CSV_THREADS = 4  # Parquet and the report are written by one

_LONG = 3.0  # seconds; the times of a shorter run tell more of loading and compiling than of what is to come
_FIRST_ITERATIONS, _ITERATIONS_IN_A_ROUND = 4, 2
_ROUND_BY_INVERSION = 1.2  # the time of an inversion with its tests, where the suspects are few
_FALSE_ALARMS = 1.3e-4  # the share of sound measurements that have a coordinate beyond 4 sigmas
_ONE_MORE, _ROUNDS_PER_TENFOLD = 0.3, 0.5  # how many rounds follow one with a single change, and with ten times as many


class Steps(NamedTuple):
    """A number for each kind of step."""

    iterations: float
    factorisations: float
    tests: float
    """Each is an inversion with its round of tests."""


def rounds_ahead(measurements: int, elimination: Elimination) -> Steps:
    """The steps in the rounds that are likely to follow. The more that a round changes, the more it brings to light."""
    changes = elimination.changes if elimination.rounds else _FALSE_ALARMS * measurements
    rounds = (elimination.rounds == 0) + _ONE_MORE + _ROUNDS_PER_TENFOLD * float(np.log10(max(changes, 1)))
    return Steps(_ITERATIONS_IN_A_ROUND * rounds, rounds, rounds)


def usual_iterations(rounds: int) -> int:
    """From the start values, or after a round."""
    return _ITERATIONS_IN_A_ROUND if rounds else _FIRST_ITERATIONS


class Forecast:
    """For one plan. It tells the journal when the run is likely to end."""

    def __init__(self, problem: Problem, journal: Journal, destination: Destination | None, done: Steps) -> None:
        system, rays = problem.system, problem.measurements
        plan, threads = system.tree.plan, system.executor.threads
        on_one_core = Steps(
            _ITERATION_ENTRY * plan.stored + _ITERATION_RAY * rays,
            _FACTOR_FLOP * plan.flops(system.solver in ORTHOGONAL) + _FACTOR_RAY * rays,
            _INVERSE_FLOP * plan.flops(False) + _TEST_RAY * rays,
        )
        self._planned = np.array(on_one_core) / min(threads, len(system.tree))
        self._writing = 0.0
        if destination is not None:
            writers = min(threads, _CSV_THREADS) if destination.tables == "csv" else 1
            self._writing = rays * (_WRITING_RAY[destination.tables] / writers + _REPORT_RAY * destination.report)
        self._journal = journal
        self._done_before, self._clocks_before = np.array(done), self._clocks()

    def _clocks(self) -> np.ndarray:
        """Seconds for each kind of step. Whatever is neither factorisation nor test goes with the iterations.

        A round is timed by its inversion, since the first has many more suspects to test than those that follow.
        """
        factor, inverse, tests = (self._journal.seconds.get(phase, 0.0) for phase in ("factor", "statistics", "tests"))
        return np.array(Steps(time.perf_counter() - factor - inverse - tests, factor, _ROUND_BY_INVERSION * inverse))

    def update(self, done: Steps, at_hand: Steps, later: Steps) -> None:
        if self._planned @ np.sum([done, at_hand, later], axis=0) + self._writing > _LONG:
            each, writing = self._seconds(done)
            self._journal.expect(float(each @ at_hand), float(each @ later) + writing)

    def finish(self, done: Steps) -> None:
        """Only the result is left to write."""
        if self._journal.seconds_left() is not None:
            self._journal.expect(self._seconds(done)[1], 0.0)

    def _seconds(self, done: Steps) -> tuple[np.ndarray, float]:
        """For one step of each kind, and for writing the result."""
        planned, spent = self._planned * (np.array(done) - self._done_before), self._clocks() - self._clocks_before
        if not (timed := planned > 0).any():
            return self._planned, self._writing
        paces = np.full(len(planned), spent[timed].sum() / planned.sum())
        paces[timed] = spent[timed] / planned[timed]
        # A step may be slow for a reason of its own, as iterations from disk are, which writing does not share.
        return paces * self._planned, float(paces.min()) * self._writing
