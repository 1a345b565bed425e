"""The best explanation of a misfit in the survey: some systematic effects, some blunders, and noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundle.causes import effects
from bundle.causes.choice import Fitted, Pool
from bundle.causes.effects import Effect, Flown
from bundle.model.losses import robust_sigma
from bundle.model.observations.kind import Observation
from bundle.model.problem import Problem
from bundle.model.unknowns.station import Stations
from bundle.precision.inversion import Precision

_MOST_ROUNDS = 5
_WORST = 12  # rows of each kind that are tried as blunders in each round
_TELLING, _FEWEST = 0.01, 6  # a redundancy number, and how many such rows a kind needs to show its own noise
_DECISIVE = 4.0  # times the penalty: no blunder that is still to be found could account for so much
_ALIKE = 8.0  # two explanations whose merits differ by less, a likelihood ratio of 55, cannot be told apart
# A gross effect is explained only as well as the linear theory holds. So the variance counts as at least this share of
# it, and what is that much smaller waits until the block has been adjusted with the first mend.
_LINEAR = 1e-4
_MATTERS = 2.0  # standard deviations of the photos


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the linearised block says. Its values need not have converged, but the factor must be theirs."""

    problem: Problem
    precision: Precision
    sigma0: float
    """The robust estimate for the images."""
    critical: float

    @cached_property
    def step(self) -> np.ndarray:
        """The Gauss-Newton step from these values."""
        return self.problem.system.solve(self.problem.now.equations.gradient)

    @cached_property
    def residuals(self) -> np.ndarray:
        equations = self.problem.now.equations
        return (equations.rhs - equations.plain @ self.step)[: len(self.problem.survey)]

    @cached_property
    def shares(self) -> np.ndarray:
        """The redundancy numbers, with 0 for a row that is not tested."""
        return np.where(self.problem.survey.tested, np.nan_to_num(self.precision.redundancy_numbers), 0.0)

    def least_scale(self, explained: float) -> float:
        """No group counts as better than it is stated, or than the whole block once so much is explained."""
        now = self.problem.now
        left = now.cost - now.gain - float(self.step @ now.equations.gradient) - explained
        return float(np.sqrt(max(left / max(now.redundancy, 1), 1.0)))

    def scale_of(self, kind: type[Observation], fitted: Fitted) -> float:
        """The robust sigma0 that a model leaves to one kind, or 0 if its rows are too few. Blunders count in full."""
        survey, now, residuals = self.problem.survey, self.problem.now.survey, fitted.residuals.copy()
        for effect, estimate in fitted.estimates.items():
            if effect.name == "blunder":
                own = list(effect.detail)
                residuals[own] = estimate / now.sigma[own] * self.shares[own]
        rows = np.flatnonzero(survey.mask(kind) & (self.shares > _TELLING))
        if len(rows) < _FEWEST:
            return 0.0
        used_up = sum(len(fitted.estimates[one]) for one in fitted.model.systematic) / self.shares.sum()
        return robust_sigma(np.abs(residuals[rows]) / np.sqrt(self.shares[rows])) / np.sqrt(max(1 - used_up, 0.25))

    def worst_rows(self, kind: type[Observation], residuals: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(self.problem.survey.mask(kind) & (self.shares > 1e-9))
        sizes = np.abs(residuals[rows]) / np.sqrt(self.shares[rows])
        worst = np.argsort(-sizes)[:_WORST]
        return rows[worst[sizes[worst] > self.critical / 2]]

    def moves(self, step: np.ndarray) -> tuple[float, float]:
        """How far a step moves the typical station: in the frame's unit, and in its own standard deviations."""
        columns = self.problem.columns[Stations]
        sigma = np.sqrt(np.einsum("nii->ni", self.problem.columns.cofactors(self.precision.blocks, columns)))
        lengths, sizes = np.linalg.norm(step[columns[:, :3]], axis=1), (np.abs(step[columns]) / sigma).max(axis=1)
        return float(np.quantile(lengths, 0.75)), float(np.quantile(sizes, 0.75))


@dataclass(frozen=True, eq=False)
class Explanation:
    evidence: Evidence
    pool: Pool
    fitted: Fitted
    scale: float
    """Of the noise."""
    variance: float
    """What the choice was made against."""

    @property
    def systematic(self) -> list[Effect]:
        return self.fitted.model.systematic

    @cached_property
    def _blunders_alone(self) -> Fitted:
        return self.pool.fit(self.pool.model([one for one in self.fitted.model.effects if one.name == "blunder"]))

    @property
    def is_decisive(self) -> bool:
        model, alone = self.fitted.model, self._blunders_alone.model
        return model.explained - alone.explained > _DECISIVE * self.scale**2 * (model.penalty - alone.penalty) > 0

    @property
    def is_gross(self) -> bool:
        """Whether it is too large for what it leaves to be judged yet."""
        return self.variance > self.scale**2 and self.is_decisive

    @cached_property
    def distortion(self) -> float:
        """By how many of their standard deviations the systematic effects move the photos."""
        return self.evidence.moves(self.fitted.step - self._blunders_alone.step)[1] / self.scale

    @property
    def matters(self) -> bool:
        """In a large block even a trifle is significant."""
        sigma = self.evidence.problem.now.survey.sigma
        offsets = sum((one.matrix @ self.fitted.estimates[one] for one in self.systematic), np.zeros(len(sigma)))
        sizes = np.abs(offsets / sigma)[offsets != 0]
        return len(sizes) > 0 and (np.quantile(sizes, 0.75) > self.scale or self.distortion > _MATTERS)

    def rival(self) -> Fitted | None:
        """Another explanation that fits alike and gives another result, beyond what either leaves in doubt."""
        best, variance = self.fitted.model, self.variance
        if best.explained < _DECISIVE * variance * best.penalty:
            return None
        size = self.evidence.moves(self.fitted.step)[0]
        for effect in best.systematic or best.effects[:2]:
            other = self.pool.best(variance, without=effect)
            if other.merit(variance) > best.merit(variance) - _ALIKE and (best.systematic or other.systematic):
                fitted = self.pool.fit(other)
                length, sigmas = self.evidence.moves(fitted.step - self.fitted.step)
                doubt = max(
                    self.evidence.moves(step)[0] for one in (best, other) for step in self.pool.uncertain_steps(one)
                )
                limit = self.evidence.critical * np.sqrt(variance)
                if sigmas > self.evidence.critical * self.scale and length > max(size / 2, limit * doubt):
                    return fitted
        return None


def explain(
    evidence: Evidence, given: Sequence[Effect], kinds: Sequence[type[Observation]], flown: Flown | None = None
) -> Explanation | None:
    """Choose among these effects, blunders in these kinds and, with `flown`, stretches. None if there are none.

    The noise is first taken to be as stated. Each round then measures it in what the last model has left, and seeks
    further blunders and breaks there.
    """
    problem, residuals, scale = evidence.problem, evidence.residuals, max(evidence.sigma0, 1.0)
    rows, breaks, found = np.zeros(0, np.int64), set[int](), None
    for _ in range(_MOST_ROUNDS):
        rows = np.union1d(rows, np.concatenate([evidence.worst_rows(kind, residuals) for kind in kinds]))
        candidates = [*given, *effects.blunders(problem, rows)]
        if flown is not None:
            breaks |= effects.likely_breaks(flown, residuals)
            candidates += effects.stretches(flown, breaks)
        if not candidates:
            return None
        pool = Pool(problem, evidence.residuals, candidates, evidence.critical)
        variance = max(scale**2, _LINEAR * pool.most_explained_by_an_effect())
        before, found = found, Explanation(evidence, pool, pool.fit(pool.best(variance)), scale, variance)
        model, residuals = found.fitted.model, found.fitted.residuals
        if not model.effects or (before is not None and model.keys == before.fitted.model.keys):
            break
        scale = max(evidence.least_scale(model.explained), *(evidence.scale_of(kind, found.fitted) for kind in kinds))
        ends = {end for effect in model.effects for end in effect.span or ()}
        breaks = {end + aside for end in ends for aside in (-1, 0, 1)}
        rows = np.array(
            [row for effect in model.effects if effect.name == "blunder" for row in effect.detail], np.int64
        )
    return found
