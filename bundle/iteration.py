"""Gauss-Newton, damped only when the cost rises, and with a new factor only when the last one no longer serves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bundle.factor import rank
from bundle.factor.refinement import conjugate_gradients
from bundle.factor.solvers import ORTHOGONAL
from bundle.journal import Journal, counted
from bundle.model.problem import Problem
from bundle.screening.datum import undetermined

COST_TOLERANCE = 1e-6
"""No run ends while a step still takes this share off the cost."""
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-5, 1e-10, 1e8
_FIRST_GROWTH = 4.0
_LARGE = 10_000  # measurements


@dataclass(eq=False)
class Solver:
    problem: Problem
    journal: Journal
    max_iterations: int
    checkpoint: Callable[[], None] = lambda: None
    watch: Callable[[], None] = lambda: None
    usable: bool = False
    """Whether there is an undamped factor, at whatever values."""
    damping: float = 0.0
    _astray: int = 0
    _growth: float = _FIRST_GROWTH

    def factor(self, damping: float = 0.0, insist: bool = True) -> np.ndarray | None:
        """Factor the current equations. With `insist`, refuse them if they leave something undetermined."""
        system, equations = self.problem.system, self.problem.now.equations
        with self.journal.phase("factor", f"Factorisation {system.factorizations + 1}"):
            c = system.factor(equations, damping)
            self.usable = not damping and not rank.is_singular(system, equations)
            if insist and not damping and not self.usable:
                raise undetermined(self.problem)
        return c

    def converge(self, interrupt: Callable[[], bool] = lambda: False) -> bool:
        """Iterate to the minimum, and note in the journal why it ended. Returns False if `interrupt` ended it."""
        problem, journal, before, probed = self.problem, self.journal, np.inf, False
        journal.converged = False
        for _ in range(self.max_iterations):
            if interrupt():
                return False
            cost, damped = problem.now.cost, self.damping > 0
            # In a large block, what is left to do may move no unknown by more than 1e-3 of its standard deviation.
            # In a small one an iteration costs next to nothing, and 1e-7 is asked for.
            variance = max(cost / max(problem.now.redundancy, 1), 1e-6)
            enough = variance * (1e-6 if problem.measurements > _LARGE else 1e-14)
            expected, accepted = self.step(1e-5, 0.3 * enough, negligible=1e-9 * cost + enough)
            small = (cost - problem.now.cost if accepted else expected) <= COST_TOLERANCE * cost + enough
            rate, before = expected / before if before < np.inf else 1.0, max(expected, 1e-300)
            if small and damped and not probed:  # damping alone may have made the step short: try a full one
                self.damping, probed = 0.0, True
            elif small and (not accepted or damped or expected * min(rate, 1.0) <= enough or 0.1 < rate != 1.0):
                journal.converged, self.damping = True, 0.0
                journal.stopped = "the steps have become negligible" if rate <= 0.1 else "the cost has stopped falling"
                return True
            if self.damping > _MOST_DAMPING:
                journal.stopped, self.damping = "no step lowers the cost, however much it is damped", 0.0
                return True
        journal.stopped = f"the cost was still falling after {counted(self.max_iterations, 'iteration')}"
        if self.max_iterations >= 50 and journal.history[-20]["sum_of_squares"] - problem.now.cost < 2 * variance:
            journal.converged, journal.stopped, self.damping = True, "the cost falls by less than its noise", 0.0
            journal.warn("The iteration ended in a flat valley, where some unknowns are hardly determined.")
        return True

    def step(self, share: float, enough: float, negligible: float = 0.0) -> tuple[float, bool]:
        """One iteration. Returns the decrease of the cost that the linear model expects, and whether it was taken."""
        problem, system, journal = self.problem, self.problem.system, self.journal
        now, x, passes, damping = problem.now, None, 0, self.damping
        with journal.phase("iterate", f"Iteration {len(journal.history) + 1}"):
            if self.usable and not damping and (most := self._passes_worth_a_factor()) >= 4:
                x, passes = conjugate_gradients(system, now.equations, share, enough, most)
            factored = x is None
            if x is None:
                # On the way, a point may come so near a camera that the equations look singular for a while.
                c = self.factor(damping, insist=not (journal.history and self._astray < 5))
                if not damping and not self.usable:
                    damping, self._astray = _FIRST_DAMPING, self._astray + 1
                    c = self.factor(damping)
                x = system.step(now.equations, c)
            expected = (
                now.gain + float(x @ now.equations.gradient) + damping * float(np.sum((x * now.equations.norms) ** 2))
            )
            trial = problem.attempt(x)
            # Along a curved valley a good step of the photos leaves the points beside the floor: let them settle.
            if trial.gain > 0.25 * expected > negligible and trial.cost - trial.gain < now.cost:
                trial = problem.polish(trial)
            # A step too small for the cost to show, through its rounding, is taken on trust.
            accepted = trial.cost <= now.cost + (negligible if expected <= negligible else 0.0)
            problem.decide(trial if accepted else None)
        self._adapt(damping, (now.cost - trial.cost) / max(expected, 1e-300) if accepted else None)
        journal.history.append(
            {
                "iteration": len(journal.history) + 1,
                "stage": journal.stage if journal.rounds == 0 else f"round {journal.rounds}",
                "sum_of_squares": problem.now.cost,
                "damping": damping,
                "accepted": bool(accepted),
                "factored": factored,
                "passes": passes,
            }
        )
        self.watch()
        self.checkpoint()
        return expected, accepted

    def _adapt(self, damping: float, share: float | None) -> None:
        """Nielsen's rule, from the share of the expected decrease that a step has had; None if it was refused."""
        if share is None:
            self.damping, self._growth = self._growth * damping or _FIRST_DAMPING, 2 * self._growth
            return
        self._growth = _FIRST_GROWTH
        self.damping = damping * max(0.1, 1 - (2 * min(max(share, 0.0), 1.0) - 1) ** 3)
        if self.damping < _LEAST_DAMPING:
            self.damping = 0.0

    def _passes_worth_a_factor(self) -> int:
        """By counts and not by the clock, so that a run can be repeated. A pass waits for memory, not for flops."""
        system, rays = self.problem.system, self.problem.measurements
        if rays <= _LARGE:
            return 0
        per_ray = 4_000 if system.solver in ORTHOGONAL else 1_200
        return min(int((system.flops + per_ray * rays) / (500 * rays + 50 * system.tree.plan.stored)), 40)
