"""A block as the minimiser's objective.

A step comes from conjugate gradients on the last factor for as long as that serves, and otherwise from a new one. On
the way that is Cholesky's, which is the cheapest. The last factor is the chosen solver's.
"""

from dataclasses import dataclass, field

import numpy as np

from bundle.execution.journal import Journal
from bundle.factor import rank
from bundle.factor.refinement import conjugate_gradients
from bundle.factor.solvers import ORTHOGONAL
from bundle.model.losses import SQUARES
from bundle.model.problem import Evaluation, Problem
from bundle.solve.minimiser import Attempt, Damping, Tolerance

SLIGHT = 0.1
"""Standard deviations. The iteration ends when what is left to do would move no unknown by more."""
# Plain least squares converges fast, and so is taken further. In a small block an iteration costs next to nothing.
_LEFT_IN_A_LARGE_BLOCK, _LEFT_IN_A_SMALL_BLOCK = 1e-3, 1e-7
_STEPS_LEFT = 0.5, 10.0  # the least and the most that all later steps are taken to come to, over the present one
_PROBES = 6  # random solutions, whose scatter shows the size of each unknown's standard deviation
_LEAST_CURVATURE = 0.25  # beyond its width a loss has none, and a step must still have a length
_NEAR = 0.01  # of the cost: a step that promises less is near the minimum
_POINTS_SHARE = 0.3  # of a step's promise, which all points together may leave to the next
_MOST_STEPS_OF_A_LEAP, _MOST_FAILED_LEAPS = 4, 2
_ROUNDING = 1e-9  # of the cost
_MOST_ASTRAY = 5
_TINY = 3_000  # measurements, which any solver factors in less time than it takes to load another
# The work of a factorisation for each ray, and of a pass for each ray and each entry of R, in flops. A pass waits for
# memory, not for arithmetic. With counts in place of a clock, a run can be repeated.
_ORTHOGONAL_PER_RAY, _NORMAL_PER_RAY, _PASS_PER_RAY, _PASS_PER_ENTRY = 4_000, 1_800, 500, 50
_PER_PAIR = 216  # of rays to one point
_FEWEST_PASSES, _MOST_PASSES = 4, 40
_PRECISE, _ROUGH = 1e-5, 1e-2  # the share of a step's gain that conjugate gradients may leave


@dataclass(frozen=True)
class Refinement:
    """When a block counts as large."""

    small_up_to: int = 10_000
    """Measurements. A smaller block is factored in every iteration, and iterated further."""
    passes: int | None = None
    """The most passes of conjugate gradients before a new factor, in place of what their cost would decide."""


@dataclass(eq=False)
class BlockObjective:
    problem: Problem
    journal: Journal
    refinement: Refinement = field(default_factory=Refinement)
    is_exact: bool = True
    """Whether the model is the one that was stated. A learned one is known to no more digits than a large block."""
    takes_any_factor: bool = True
    """False for as long as the next factor may well be the last."""
    is_rough: bool = False
    """Whether the weights change after each step."""
    usable: bool = False
    """Whether there is an undamped factor, at whatever values."""
    factored: bool = False
    passes: int = 0
    """How the last step was found."""
    _attempts: int = 0
    _astray: int = 0
    _failed_leaps: int = 0
    _may_be_the_last: bool = False
    """Whether the present factor would spare the run a final one."""
    _is_too_weak: bool = False
    """For normal equations."""
    _trial: Evaluation | None = None
    _last: tuple[Evaluation | None, float] | None = None
    """Where the last step has led, and what it promised for the nodes."""
    _sigmas: np.ndarray | None = None

    @property
    def cost(self) -> float:
        return self.problem.now.cost

    @property
    def variance(self) -> float:
        return max(self.problem.now.variance, 1e-6)

    @property
    def _is_small(self) -> bool:
        return self.problem.measurements <= self.refinement.small_up_to

    @property
    def _is_plain(self) -> bool:
        return self.is_exact and self.problem.weights.loss == SQUARES

    def tolerance(self) -> Tolerance:
        left = _LEFT_IN_A_SMALL_BLOCK if self._is_small and self._is_plain else _LEFT_IN_A_LARGE_BLOCK
        return Tolerance(self.variance * left**2, _ROUNDING * self.cost + self.variance * left**2)

    def begin_anew(self) -> None:
        """After observations have been taken out: equations that are singular at once are so for good."""
        self._attempts = self._astray = 0

    def factor(self, damping: float = 0.0) -> np.ndarray | None:
        """Factor the current equations by the chosen solver, and note whether that is `usable`. Returns c, if it rides
        along.
        """
        with self.journal.phase("factor", f"Factorisation {self.problem.system.factorizations + 1}"):
            return self._factor_by(self.problem.system.solver, damping)

    def _factor_by(self, solver: str, damping: float) -> np.ndarray | None:
        system, equations = self.problem.system, self.problem.now.equations
        c, self._sigmas = system.factor(equations, damping, solver), None
        self.usable = not damping and not rank.is_singular(system, equations)
        return c

    def _factor_on_the_way(self, damping: float) -> np.ndarray | None:
        takes_any, self.takes_any_factor = self.takes_any_factor, True
        self._may_be_the_last = not takes_any
        is_tiny = self.problem.measurements <= _TINY
        if not takes_any or is_tiny or self._is_too_weak or self.problem.system.solver not in ORTHOGONAL:
            return self.factor(damping)
        self._factor_by("cholesky", damping)
        if self.usable or (damping and self.problem.system.diagonal.all()):
            return None
        c = self.factor(damping)
        self._is_too_weak = self.usable
        return c

    def conclude(self) -> bool:
        """Factor by the chosen solver. Returns whether the step which that gives is too small to matter."""
        c, equations = self.factor(), self.problem.now.equations
        return self.usable and self._is_slight(self.problem.system.step(equations, c), 1.0)

    def attempt(self, damping: float, tolerance: Tolerance) -> Attempt | None:
        now = self.problem.now
        step, self.passes = (None, 0) if damping else self._by_refinement(tolerance)
        self.factored = step is None
        if step is None:
            c = self._factor_on_the_way(damping)
            if not damping and not self.usable:
                # On the way, a point may come so near a camera that the equations look singular for a while.
                if self._attempts == 0 or self._astray == _MOST_ASTRAY:
                    return None
                self._astray += 1
                damping = Damping().first
                c = self._factor_on_the_way(damping)
            step = self.problem.system.step(now.equations, c)
        self._attempts += 1
        of_nodes = float(step @ now.equations.gradient)
        if not np.isfinite(of_nodes):
            return None
        expected = now.gain + of_nodes + damping * float(np.sum((step * now.equations.norms) ** 2))
        is_last = not (self._is_plain or self.is_rough) and self._is_slight(step, self._steps_left(of_nodes))
        is_near = expected < _NEAR * now.cost and not (is_last or self.is_rough)
        most_gain = max(SLIGHT**2 * self.variance, _POINTS_SHARE * expected / max(now.points, 1))
        self._trial = self.problem.attempt(step, most_gain, _LEAST_CURVATURE if is_near else 1.0)
        if self._trial.cost > now.cost and expected > _NEAR * now.cost and self._failed_leaps < _MOST_FAILED_LEAPS:
            self._leap(self._trial, damping, most_gain)
        self._last = self._trial, of_nodes
        return Attempt(expected, np.inf if self._trial is None else self._trial.cost, damping, is_last)

    def _leap(self, trial: Evaluation, damping: float, most_gain: float) -> None:
        """A long step along a bent valley, as from a domed block to a flat one, lands on the valley's side. It raises
        the cost although it leads the right way, and damped steps would creep. So a few more steps are taken from
        there, and only then is it judged.
        """
        problem, start = self.problem, self.problem.remember()
        for _ in range(_MOST_STEPS_OF_A_LEAP):
            problem.decide(trial)
            c, self.factored = self._factor_on_the_way(damping), True
            step = problem.system.step(trial.equations, c)
            if not ((damping or self.usable) and np.isfinite(step).all()):
                break
            before, trial = trial, problem.attempt(step, most_gain)
            if not trial.cost < before.cost or trial.points < (1 - _NEAR) * start.points:
                break
            if trial.cost < start.cost:
                self._trial = trial
                return
        problem.go_back(start)
        self._trial, self.usable, self._failed_leaps = None, False, self._failed_leaps + 1

    def decide(self, accept: bool) -> None:
        self.problem.decide(self._trial if accept else None)
        self._trial = None

    def _steps_left(self, of_nodes: float) -> float:
        """What the later steps come to, over the present one, if they go on shrinking as it has."""
        if self._last is None or self._last[0] is not self.problem.now:
            return 1.0
        rate = np.sqrt(abs(of_nodes) / max(self._last[1], 1e-300))
        return float(np.clip(rate / (1 - rate) if rate < 1 else np.inf, *_STEPS_LEFT))

    def _is_slight(self, step: np.ndarray, times: float) -> bool:
        """Whether so many times a step moves no unknown by more than `SLIGHT`.

        The root of its gain bounds what it does to anything, in standard deviations. That is too strict for a step that
        is spread over many unknowns, so each is also held against its own.
        """
        system, limit = self.problem.system, SLIGHT**2 * self.variance / times**2
        gain = float(step @ self.problem.now.equations.gradient)
        if not limit < gain < limit * system.size:
            return gain <= limit
        if self._sigmas is None:
            probes = np.random.default_rng(0).standard_normal((_PROBES, system.size))
            self._sigmas = np.sqrt(sum(system.backward(probe) ** 2 for probe in probes) / _PROBES)
        return bool(np.abs(step / self._sigmas).max() ** 2 <= limit)

    def _by_refinement(self, tolerance: Tolerance) -> tuple[np.ndarray | None, int]:
        """The step from conjugate gradients on the last factor, if they find it in time; and their passes."""
        most = self._passes_worth_a_factor() if self.refinement.passes is None else self.refinement.passes
        if not self.usable or most < _FEWEST_PASSES:
            return None, 0
        problem, share = self.problem, _PRECISE if self._is_plain and not self.is_rough else _ROUGH
        return conjugate_gradients(problem.system, problem.now.equations, share, 0.3 * tolerance.enough, most)

    def _passes_worth_a_factor(self) -> int:
        if self._is_small:
            return 0
        system, rays = self.problem.system, self.problem.measurements
        is_orthogonal = self._is_too_weak or self._may_be_the_last  # giving that one up costs another at the end
        factorisation = system.tree.plan.flops(is_orthogonal) + _PER_PAIR * self.problem.selection.ties.sum() / 2
        factorisation += rays * (_ORTHOGONAL_PER_RAY if is_orthogonal else _NORMAL_PER_RAY)
        one_pass = _PASS_PER_RAY * rays + _PASS_PER_ENTRY * system.tree.plan.stored
        return min(int(factorisation / one_pass), _MOST_PASSES)
