"""Gauss-Newton, damped by Nielsen's rule only after a step has raised the cost.

It serves the batch run, sequential work and the search for start values. Each brings an `Objective`, which knows how to
find and try a step. What is decided here is whether a step is taken, how much the next is damped, and when to end.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

COST_TOLERANCE = 1e-6
"""No run ends while a step still takes this share off the cost, unless its objective knows better."""
_FAST = 0.1  # convergence counts as fast while each step promises less than this share of the one before
_FIRST_GROWTH = 4.0
# A run that has had many iterations, of which the last gained less than its noise, is in a flat valley.
_MANY, _LAST, _NOISE = 50, 20, 2.0


class Tolerance(NamedTuple):
    """Decreases of the cost that no longer matter."""

    enough: float
    """Less than this would move no unknown by anything that counts."""
    rounding: float = 0.0
    """Less than this the cost cannot even show. Such a step is taken on trust."""


class Attempt(NamedTuple):
    expected: float
    """The decrease of the cost that the linear model promises."""
    cost: float
    """After the step."""
    damping: float
    """As it was used. An objective may need more than it was asked for."""
    is_last: bool = False
    """Whether the objective knows that what is left after it does not matter."""


class Objective(Protocol):
    @property
    def cost(self) -> float: ...

    @property
    def variance(self) -> float:
        """The cost for each degree of freedom."""

    def tolerance(self) -> Tolerance: ...

    def attempt(self, damping: float, tolerance: Tolerance) -> Attempt | None:
        """Find a step and try it. None if the equations leave it undetermined; otherwise `decide` follows."""

    def decide(self, accept: bool) -> None: ...


class Ending(Enum):
    """Why an iteration ended, in the words of summary.json."""

    NEGLIGIBLE = "the steps have become negligible"
    STALLED = "the cost has stopped falling"
    FLAT_VALLEY = "the cost falls by less than its noise"
    NO_DESCENT = "no step lowers the cost, however much it is damped"
    TOO_SLOW = "the cost was still falling"
    SINGULAR = "the equations are singular"

    @property
    def converged(self) -> bool:
        return self in (Ending.NEGLIGIBLE, Ending.STALLED, Ending.FLAT_VALLEY)


@dataclass(frozen=True)
class Step:
    """One iteration."""

    cost_before: float
    attempt: Attempt
    accepted: bool
    tolerance: Tolerance

    @property
    def cost(self) -> float:
        return self.attempt.cost if self.accepted else self.cost_before

    def is_negligible(self) -> bool:
        """Whether it gained next to nothing, or, if it was refused, promised no more."""
        gain = self.cost_before - self.cost if self.accepted else self.attempt.expected
        return self.attempt.is_last or gain <= COST_TOLERANCE * self.cost_before + self.tolerance.enough

    def rate(self, promised: float | None) -> float | None:
        """Its promise over that of the step before."""
        return None if promised is None else self.attempt.expected / max(promised, 1e-300)

    def still_gaining(self, promised: float | None) -> bool:
        """Whether one more full step would matter. Where convergence is only linear, the cost alone decides."""
        rate = self.rate(promised)
        if self.attempt.is_last or not self.accepted or (rate is not None and rate > _FAST):
            return False
        return self.attempt.expected * (1.0 if rate is None else rate) > self.tolerance.enough


class Damping(NamedTuple):
    """Its range, in the objective's own terms."""

    first: float = 1e-5
    least: float = 1e-10
    most: float = 1e8


@dataclass(eq=False)
class Minimiser:
    objective: Objective
    range: Damping = field(default_factory=Damping)
    damping: float = 0.0
    ending: Ending | None = None
    """Why the last step was the last; None if it need not be."""
    _growth: float = _FIRST_GROWTH
    _promised: float | None = None
    """By the last step."""

    def begin_anew(self) -> None:
        """After the objective has changed."""
        self.damping, self.ending, self._promised = 0.0, None, None

    def stored(self) -> list:
        """All that its next step depends on, as JSON holds it."""
        return [self.damping, self._growth, self._promised, self.ending and self.ending.name]

    def restore(self, stored: list) -> None:
        self.damping, self._growth, self._promised, ending = stored
        self.ending = ending and Ending[ending]

    def minimise(self, most: int) -> Ending:
        self.begin_anew()
        for _ in self.iterations(most):
            pass
        assert self.ending is not None
        return self.ending

    def iterations(self, most: int) -> Iterator[Step]:
        """Iterate to the minimum. The caller sees each step once it is decided, and may stop there."""
        steps: list[Step] = []
        tried_a_full_step = False
        while self.ending is None:
            was_damped = self.damping > 0
            if (step := self.step()) is None:
                return
            before, self._promised = self._promised, step.attempt.expected
            steps.append(step)
            if step.is_negligible() and was_damped and not tried_a_full_step:
                self.damping, tried_a_full_step = 0.0, True  # the damping alone may have made it short
            elif step.is_negligible() and (was_damped or not step.still_gaining(before)):
                rate = step.rate(before)
                self.ending = Ending.NEGLIGIBLE if rate is not None and rate <= _FAST else Ending.STALLED
            elif self.damping > self.range.most:
                self.ending = Ending.NO_DESCENT
            if self.ending is None and len(steps) == most:
                self.ending = Ending.FLAT_VALLEY if self._in_a_flat_valley(steps) else Ending.TOO_SLOW
            if self.ending is not None:
                self.damping = 0.0
            yield step

    def step(self, tolerance: Tolerance | None = None) -> Step | None:
        """One iteration; None if the equations are singular."""
        objective = self.objective
        tolerance, cost = objective.tolerance() if tolerance is None else tolerance, objective.cost
        attempt = objective.attempt(self.damping, tolerance)
        self.ending = Ending.SINGULAR if attempt is None else None
        if attempt is None:
            return None
        on_trust = tolerance.rounding if attempt.expected <= tolerance.rounding else 0.0
        step = Step(cost, attempt, bool(attempt.cost <= cost + on_trust), tolerance)
        objective.decide(step.accepted)
        self._adapt_damping(step)
        return step

    def _adapt_damping(self, step: Step) -> None:
        """Nielsen's rule: by the share of its promise that the step has kept."""
        if not step.accepted:
            self.damping = self._growth * step.attempt.damping or self.range.first
            self._growth *= 2
            return
        kept = min(max((step.cost_before - step.cost) / max(step.attempt.expected, 1e-300), 0.0), 1.0)
        damping = step.attempt.damping * max(0.1, 1 - (2 * kept - 1) ** 3)
        self.damping = damping if damping >= self.range.least else 0.0
        self._growth = _FIRST_GROWTH

    def _in_a_flat_valley(self, steps: list[Step]) -> bool:
        return len(steps) >= _MANY and steps[-_LAST].cost - steps[-1].cost < _NOISE * self.objective.variance
