"""A block as the minimiser's objective. It is factored anew only when the last factor no longer serves."""

from dataclasses import dataclass, field

import numpy as np

from bundle.execution.journal import Journal
from bundle.factor import rank
from bundle.factor.refinement import conjugate_gradients
from bundle.factor.solvers import ORTHOGONAL
from bundle.model.losses import TAIL
from bundle.model.problem import Evaluation, Problem
from bundle.solve.minimiser import Attempt, Damping, Tolerance

# What is left to do may move no unknown by more than this share of its standard deviation. In a small block an
# iteration costs next to nothing, and much more is asked for.
_LEFT_IN_A_LARGE_BLOCK, _LEFT_IN_A_SMALL_BLOCK = 1e-3, 1e-7
# Of the cost. Weights that follow the residuals settle only linearly, and the last of that changes no precision.
_LEFT_UNDER_WEIGHTS = 2e-4
_ROUNDING = 1e-9  # of the cost
_MOST_ASTRAY = 5
# The work of a factorisation for each ray, and of a pass for each ray and each entry of R, in flops. A pass waits for
# memory, not for arithmetic. With counts in place of a clock, a run can be repeated.
_ORTHOGONAL_PER_RAY, _NORMAL_PER_RAY, _PASS_PER_RAY, _PASS_PER_ENTRY = 4_000, 1_200, 500, 50
_FEWEST_PASSES, _MOST_PASSES = 4, 40
PRECISE, ROUGH = 1e-5, 1e-2
"""The share of a step's gain that conjugate gradients may leave."""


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
    share: float = PRECISE
    usable: bool = False
    """Whether there is an undamped factor, at whatever values."""
    factored: bool = False
    passes: int = 0
    """How the last step was found."""
    _attempts: int = 0
    _astray: int = 0
    _trial: Evaluation | None = None

    @property
    def cost(self) -> float:
        return self.problem.now.cost

    @property
    def variance(self) -> float:
        return max(self.problem.now.variance, 1e-6)

    @property
    def _is_small(self) -> bool:
        return self.problem.measurements <= self.refinement.small_up_to

    def tolerance(self) -> Tolerance:
        if self.problem.weights.loss == TAIL:
            return Tolerance(_LEFT_UNDER_WEIGHTS * self.cost, _ROUNDING * self.cost)
        enough = (
            self.variance
            * (_LEFT_IN_A_SMALL_BLOCK if self._is_small and self.is_exact else _LEFT_IN_A_LARGE_BLOCK) ** 2
        )
        return Tolerance(enough, _ROUNDING * self.cost + enough)

    def begin_anew(self) -> None:
        """After observations have been taken out: equations that are singular at once are so for good."""
        self._attempts = self._astray = 0

    def factor(self, damping: float = 0.0) -> np.ndarray | None:
        """Factor the current equations, and note whether that is `usable`. Returns c, if it rides along."""
        system, equations = self.problem.system, self.problem.now.equations
        with self.journal.phase("factor", f"Factorisation {system.factorizations + 1}"):
            c = system.factor(equations, damping)
            self.usable = not damping and not rank.is_singular(system, equations)
        return c

    def attempt(self, damping: float, tolerance: Tolerance) -> Attempt | None:
        now = self.problem.now
        step, self.passes = (None, 0) if damping else self._by_refinement(tolerance)
        self.factored = step is None
        if step is None:
            c = self.factor(damping)
            if not damping and not self.usable:
                # On the way, a point may come so near a camera that the equations look singular for a while.
                if self._attempts == 0 or self._astray == _MOST_ASTRAY:
                    return None
                self._astray += 1
                damping = Damping().first
                c = self.factor(damping)
            step = self.problem.system.step(now.equations, c)
        self._attempts += 1
        held_back = damping * float(np.sum((step * now.equations.norms) ** 2))
        expected = now.gain + float(step @ now.equations.gradient) + held_back
        trial = self.problem.attempt(step)
        # Along a curved valley a good step of the photos leaves the points beside the floor: let them settle.
        if trial.gain > 0.25 * expected > tolerance.rounding and trial.cost - trial.gain < now.cost:
            trial = self.problem.polish(trial)
        self._trial = trial
        return Attempt(expected, trial.cost, damping)

    def decide(self, accept: bool) -> None:
        self.problem.decide(self._trial if accept else None)
        self._trial = None

    def _by_refinement(self, tolerance: Tolerance) -> tuple[np.ndarray | None, int]:
        """The step from conjugate gradients on the last factor, if they find it in time; and their passes."""
        most = self._passes_worth_a_factor() if self.refinement.passes is None else self.refinement.passes
        if not self.usable or most < _FEWEST_PASSES:
            return None, 0
        problem = self.problem
        return conjugate_gradients(problem.system, problem.now.equations, self.share, 0.3 * tolerance.enough, most)

    def _passes_worth_a_factor(self) -> int:
        if self._is_small:
            return 0
        system, rays = self.problem.system, self.problem.measurements
        factorisation = system.flops + rays * (_ORTHOGONAL_PER_RAY if system.solver in ORTHOGONAL else _NORMAL_PER_RAY)
        one_pass = _PASS_PER_RAY * rays + _PASS_PER_ENTRY * system.tree.plan.stored
        return min(int(factorisation / one_pass), _MOST_PASSES)
