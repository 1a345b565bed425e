"""The choice among candidate effects, in small dense algebra.

With the effects' weighted columns C and the residuals v of the linearised block, a set S of them takes

    explained = pᵀ N⁻¹ p        with  p = C_Sᵀ v  and  N = C_Sᵀ Q_vv C_S

off the sum of squares. Its merit is that over the variance, less the chi-square quantile that each member would have to
pass by itself. The set of the highest merit is sought by adding, dropping and exchanging members.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from bundle.causes.effects import ROWS_FOR_AN_UNKNOWN, Effect
from bundle.model.problem import Problem

FALSE_ALARM = 2e-5
"""The chance that one effect passes in a sound block. About twenty are tried."""
_DETERMINED = 1e-8  # the least share of its weight that a combination of columns must keep beside the model
_MINORITY = 30.0  # the penalty for calling all positions wrong, so that of two stretches the clearly shorter is blamed
_MOST_MOVES, _DRAWS = 60, 3


@cache
def _quantile(unknowns: int, chance: float) -> float:
    from scipy.special import chdtri

    return float(chdtri(unknowns, chance))


@dataclass(frozen=True, eq=False)
class Model:
    effects: tuple[Effect, ...]
    explained: float
    penalty: float

    def merit(self, variance: float) -> float:
        return self.explained / variance - self.penalty

    @property
    def systematic(self) -> list[Effect]:
        return [one for one in self.effects if one.name != "blunder"]

    @property
    def keys(self) -> set[tuple]:
        return {one.key for one in self.effects}


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model with its unknowns estimated."""

    model: Model
    estimates: dict[Effect, np.ndarray]
    sigmas: dict[Effect, np.ndarray]
    """For a variance of 1."""
    residuals: np.ndarray
    """Of the survey's rows, whitened."""
    step: np.ndarray
    """How the model changes the block's unknowns."""


class Pool:
    """Effects with their common N and p. The factor must be that of the current equations."""

    def __init__(self, problem: Problem, residuals: np.ndarray, effects: Sequence[Effect], critical: float) -> None:
        """`residuals` are the survey's, whitened, at the solution of the linearised block."""
        from scipy.special import chdtrc

        self.problem, self.residuals, self.effects = problem, residuals, list(effects)
        pieces = {id(piece): piece for effect in effects for piece in effect.columns}
        first = dict(zip(pieces, np.cumsum([0, *(piece.shape[1] for piece in pieces.values())]), strict=False))
        self._rows = problem.now.equations.plain[: len(problem.survey)]
        self._columns = problem.now.survey.whitening @ sparse.hstack(list(pieces.values()), "csc")
        self._whole = (self._columns.T @ self._columns).toarray()
        self._normal = self._whole - problem.system.gram(sparse.csr_array(self._columns.T @ self._rows))
        self._pull = self._columns.T @ residuals

        touched = np.unique(np.concatenate([piece.indices for piece in pieces.values()]))
        self._most_unknowns = len(touched) // ROWS_FOR_AN_UNKNOWN
        self._bases, self._penalties = {}, {}
        for effect in effects:
            count = effect.columns[0].shape[1]
            basis = np.zeros((len(self._pull), count))
            for sign, piece in zip((1.0, -1.0), effect.columns, strict=False):
                basis[first[id(piece)] + np.arange(count), np.arange(count)] = sign
            # Each column gets the weight 1, so that N shows what share of it is left.
            self._bases[effect] = basis / np.sqrt(np.maximum((basis * (self._whole @ basis)).sum(axis=0), 1e-300))
            chance = float(chdtrc(1, critical**2)) if effect.name == "blunder" else FALSE_ALARM / effect.rivals
            self._penalties[effect] = _quantile(count, max(chance, 1e-300)) + _MINORITY * effect.share

    def _basis(self, effects: Iterable[Effect]) -> np.ndarray:
        return np.hstack([np.zeros((len(self._pull), 0)), *(self._bases[one] for one in effects)])

    def model(self, effects: Sequence[Effect]) -> Model:
        basis = self._basis(effects)
        pull = basis.T @ self._pull
        explained = float(pull @ np.linalg.solve(basis.T @ self._normal @ basis, pull)) if effects else 0.0
        return Model(tuple(effects), explained, sum(self._penalties[one] for one in effects))

    def _additions(self, base: Model, among: Sequence[Effect]) -> list[Model]:
        """The base with each effect that goes with it and is determined beside it."""
        basis = self._basis(base.effects)
        across = self._normal @ basis
        taken = np.linalg.solve(basis.T @ across, across.T)
        normal, pull = self._normal - across @ taken, self._pull - taken.T @ (basis.T @ self._pull)
        models, room = [], self._most_unknowns - sum(self._bases[one].shape[1] for one in base.systematic)
        for effect in among:
            own = self._bases[effect]
            fits = effect.name == "blunder" or own.shape[1] <= room
            if fits and effect not in base.effects and all(map(effect.goes_with, base.effects)):
                sizes, axes = np.linalg.eigh(own.T @ normal @ own)
                if sizes[0] > _DETERMINED:
                    gain = float(np.sum((pull @ own @ axes) ** 2 / sizes))
                    models.append(
                        Model((*base.effects, effect), base.explained + gain, base.penalty + self._penalties[effect])
                    )
        return models

    def most_explained_by_an_effect(self) -> float:
        alone = self._additions(Model((), 0.0, 0.0), [one for one in self.effects if one.name != "blunder"])
        return max((one.explained for one in alone), default=0.0)

    def best(self, variance: float, without: Effect | None = None) -> Model:
        """An effect with many unknowns mimics several with few, and then stands in their way. So those with few are
        also tried by themselves first.
        """
        among = [one for one in self.effects if one is not without]
        nothing = Model((), 0.0, 0.0)
        found = self._climb(nothing, among, variance)
        if any(self._bases[one].shape[1] > 3 for one in found.effects):
            plain = self._climb(nothing, [one for one in among if self._bases[one].shape[1] <= 3], variance)
            return max(found, self._climb(plain, among, variance), key=lambda one: one.merit(variance))
        return found

    def _climb(self, model: Model, among: Sequence[Effect], variance: float) -> Model:
        def best_of(models: Iterable[Model]) -> Model | None:
            found = max(models, key=lambda one: one.merit(variance), default=None)
            margin = 1e-9 * model.explained / variance + 1e-6  # rounding
            return found if found is not None and found.merit(variance) > model.merit(variance) + margin else None

        for _ in range(_MOST_MOVES):
            better = best_of(self._additions(model, among))
            if better is None:
                fewer = {out: self.model([one for one in model.effects if one is not out]) for out in model.effects}
                exchanged = (one for out in model.systematic for one in self._additions(fewer[out], among))
                better = best_of(fewer.values()) or best_of(exchanged)
            if better is None:
                break
            model = better
        return model

    def fit(self, model: Model) -> Fitted:
        if not model.effects:
            return Fitted(model, {}, {}, self.residuals, np.zeros(self.problem.system.size))
        basis = self._basis(model.effects)
        cofactors = np.linalg.inv(basis.T @ self._normal @ basis)
        estimate, units = cofactors @ (basis.T @ self._pull), basis.max(axis=0)
        taken_out = self._columns @ (basis @ estimate)
        step = -self.problem.system.solve(self._rows.T @ taken_out)
        ends = np.cumsum([self._bases[one].shape[1] for one in model.effects])[:-1]
        estimates, sigmas = (
            dict(zip(model.effects, np.split(own * units, ends), strict=True))
            for own in (estimate, np.sqrt(np.abs(cofactors.diagonal())))
        )
        return Fitted(model, estimates, sigmas, self.residuals - taken_out - self._rows @ step, step)

    def uncertain_steps(self, model: Model) -> list[np.ndarray]:
        """How the block's unknowns change with a few random errors of a model's estimates, for a variance of 1."""
        basis = self._basis(model.effects)
        sizes, axes = np.linalg.eigh(basis.T @ self._normal @ basis)
        errors = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, len(sizes))) / np.sqrt(np.abs(sizes)) @ axes.T
        return [self.problem.system.solve(self._rows.T @ (self._columns @ (basis @ error))) for error in errors]
