"""The evidence for any set of hypotheses, in small dense algebra.

A hypothesis gives some of the columns C the prior covariance size² × root × rootᵀ. An explanation gives each a size
from its ladder, or leaves it out. With Λ the sum of those covariances, and the block's word on the columns

    g = Cᵀ v        S = Cᵀ Q_vv C        both over the variance of unit weight,

the unknowns have the posterior mean K g and covariance K = (S + Λ⁻¹)⁻¹, and

    2 log evidence = gᵀ K g - log det(I + Λ S)

The likeliest explanation is sought by adding, resizing and exchanging hypotheses. The others that count are its
neighbours. Those that differ from it in one hypothesis exclude each other, and are taken to be independent of the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bundle.hypotheses.priors import Prior
from ordering.plan import offsets, ranges

LIKELY = 2e-3
"""An explanation that is less probable lies beyond the three sigmas that a standard deviation speaks of."""
_BETTER = 1e-3  # of a logarithm, so that rounding decides nothing
_SEEN = 1.0  # the logarithm of the evidence from which the block speaks for a hypothesis
_MOST_HELD = 20  # hypotheses. With more, the noise is wrong, or blunders wait for their turn
_FEW = 3  # unknowns

Sizes = frozenset[tuple[int, int]]
"""An explanation: each hypothesis that it holds, with the rung of its size."""


class Hypothesis(NamedTuple):
    columns: np.ndarray
    root: np.ndarray
    """(columns, unknowns)."""
    prior: Prior


class Posterior(NamedTuple):
    """Given one explanation."""

    sizes: Sizes
    log_odds: float
    """Against the explanation that nothing is wrong."""
    unknowns: np.ndarray
    """The places of its hypotheses' unknowns among those of all."""
    mean: np.ndarray
    root: np.ndarray
    """Of those unknowns: K = root rootᵀ."""

    @property
    def held(self) -> set[int]:
        return {one for one, _ in self.sizes}


def _without(sizes: Sizes, hypothesis: int) -> Sizes:
    return frozenset(pair for pair in sizes if pair[0] != hypothesis)


class Pool:
    def __init__(self, normal: np.ndarray, pull: np.ndarray, hypotheses: Sequence[Hypothesis]) -> None:
        widths = np.array([one.root.shape[1] for one in hypotheses], np.int64)
        self.starts, self._widths = offsets(widths), widths
        self.basis = np.zeros((len(pull), self.starts[-1]))
        """Takes the hypotheses' unknowns to the columns'."""
        for one, first, end in zip(hypotheses, self.starts, self.starts[1:], strict=False):
            self.basis[one.columns, first:end] = one.root
        self._normal, self._pull = self.basis.T @ normal @ self.basis, pull @ self.basis
        ladders = {prior: prior.ladder() for prior in {one.prior for one in hypotheses}}
        self._sizes = np.zeros((len(widths), max((len(sizes) for sizes, _ in ladders.values()), default=1)))
        self._log_priors = np.full(self._sizes.shape, -np.inf)
        for at, (sizes, log_odds) in enumerate(ladders[one.prior] for one in hypotheses):
            self._sizes[at, : len(sizes)], self._log_priors[at, : len(sizes)] = sizes, log_odds
        self._lurks = np.array([one.prior.lurks for one in hypotheses], bool)
        self._of_one_width = [np.flatnonzero(widths == width) for width in np.unique(widths)]
        self._known_gains: dict[Sizes, np.ndarray] = {}

    def given(self, sizes: Sizes) -> Posterior:
        held, rung = np.array(sorted(sizes), np.int64).reshape(-1, 2).T
        unknowns, size = ranges(self.starts[held], self._widths[held]), self._sizes[held, rung]
        if len(held) == 0:
            return Posterior(sizes, 0.0, unknowns, np.zeros(0), np.zeros((0, 0)))
        size = size.repeat(self._widths[held])
        scaled = self._normal[np.ix_(unknowns, unknowns)] * size * size[:, None]
        # The second term is what rounding has left in doubt. It counts only beside an effect of a million sigmas.
        scaled[np.diag_indices(len(size))] += 1 + 1e-13 * scaled.diagonal()
        factor = np.linalg.cholesky(scaled)
        root = size[:, None] * lapack.dtrtri(factor, lower=True)[0].T
        whitened = self._pull[unknowns] @ root
        log_odds = whitened @ whitened / 2 - np.log(factor.diagonal()).sum() + self._log_priors[held, rung].sum()
        return Posterior(sizes, float(log_odds), unknowns, root @ whitened, root)

    def gains(self, sizes: Sizes) -> np.ndarray:
        """(hypotheses, rungs): what each that an explanation lacks would add to its log odds."""
        if sizes not in self._known_gains:
            known, gains = self.given(sizes), self._log_priors.copy()
            across = self._normal[known.unknowns]
            taken, pull = across.T @ known.root, self._pull - known.mean @ across
            gains[list(known.held)] = -np.inf
            for alike in self._of_one_width:
                if len(alike := alike[gains[alike, 0] > -np.inf]):
                    own = self.starts[alike, None] + np.arange(self._widths[alike[0]])
                    left, axes = np.linalg.eigh(
                        self._normal[own[:, :, None], own[:, None]] - taken[own] @ taken[own].mT
                    )
                    variance, along = self._sizes[alike, :, None] ** 2, pull[own][:, None] @ axes
                    shrinking = 1 + variance * np.maximum(left[:, None], 0.0)
                    gains[alike] += (variance * along**2 / shrinking - np.log(shrinking)).sum(axis=2) / 2
            self._known_gains[sizes] = gains
        return self._known_gains[sizes]

    def _grown(self, sizes: Sizes, among: np.ndarray | bool = True) -> Sizes:
        """With the hypothesis in a mask that gains most, for as long as any gains."""
        while True:
            gains = np.where(np.reshape(among, (-1, 1)), self.gains(sizes), -np.inf)
            if gains.max(initial=0.0) < _BETTER or len(sizes) >= _MOST_HELD:
                return sizes
            sizes |= {divmod(int(gains.argmax()), gains.shape[1])}

    def _pruned(self, sizes: Sizes) -> Posterior:
        """Without the hypotheses that later ones have made needless."""
        best = self.given(sizes)
        for hypothesis, _ in sorted(sizes):
            best = max(best, self.given(_without(best.sizes, hypothesis)), key=lambda one: one.log_odds)
        return best

    def _rivals(self, sizes: Sizes, hypothesis: int) -> Iterator[Sizes]:
        """What takes the place of a hypothesis. One with many unknowns mimics several with few, and then stands in
        their way. So those with few are also let in first.
        """
        rest, others = _without(sizes, hypothesis), np.arange(len(self._widths)) != hypothesis
        for start in dict.fromkeys((rest, self._grown(rest, others & (self._widths <= _FEW)))):
            grown = self._grown(start, others)
            yield grown if len(grown) <= len(sizes) else self._pruned(grown).sizes

    def _changed(self, sizes: Sizes) -> Iterator[Sizes]:
        """Each hypothesis steps out in turn. It or others come in; or others do, and then it may come back."""
        for hypothesis, _ in sorted(sizes):
            yield self._grown(_without(sizes, hypothesis))
            yield from map(self._grown, self._rivals(sizes, hypothesis))

    @cached_property
    def likeliest(self) -> Posterior:
        best = self.given(self._grown(frozenset()))
        for _ in range(_MOST_HELD):
            tried = (self.given(sizes) for sizes in self._changed(best.sizes) if sizes != best.sizes)
            if (better := next((one for one in tried if one.log_odds > best.log_odds + _BETTER), None)) is None:
                break
            best = better
        return best

    def _in_place_of(self, hypothesis: int) -> dict[Sizes, float]:
        """The log odds of the explanations in which one of the likeliest's hypotheses has another size, is absent, or
        has given way to others.
        """
        rest = _without(self.likeliest.sizes, hypothesis)
        gains, base = self.gains(rest), self.given(rest).log_odds
        entering = (gains.max(axis=1) > 0) | (np.arange(len(gains)) == hypothesis)
        found = {sizes: self.given(sizes).log_odds for sizes in (rest, *self._rivals(self.likeliest.sizes, hypothesis))}
        for other, rung in np.argwhere(entering[:, None] & (gains > -np.inf)).tolist():
            found[rest | {(other, rung)}] = base + gains[other, rung]
        return found

    @cached_property
    def neighbours(self) -> list[tuple[float, Posterior]]:
        """The other explanations that remain likely, each with its probability."""
        best, found = self.likeliest, list[tuple[float, Sizes]]()
        gains = self.gains(best.sizes)
        is_seen = gains > self._log_priors + _SEEN
        odds = np.exp(gains) * (is_seen | self._lurks[:, None])
        added = odds / (1 + odds.sum(axis=1, keepdims=True))
        found += [(added[one, rung], best.sizes | {(one, rung)}) for one, rung in np.argwhere(added > LIKELY).tolist()]
        for hypothesis in sorted(best.held):
            family = self._in_place_of(hypothesis)
            odds = np.exp(np.array(list(family.values())) - max(family.values()))
            found += zip(odds / odds.sum(), family, strict=True)
        return [
            (float(chance), self.given(sizes)) for chance, sizes in found if chance > LIKELY and sizes != best.sizes
        ]

    def probability(self, hypotheses: set[int]) -> float:
        """That any of them holds."""
        held = bool(self.likeliest.held & hypotheses)
        others = sum(chance for chance, one in self.neighbours if bool(one.held & hypotheses) != held)
        return max(1 - others, 0.0) if held else min(others, 1.0)

    def on_columns(self, posterior: Posterior, only: set[int] | None = None) -> "Estimate":
        """What all its hypotheses come to together, or `only` some."""
        basis = self.basis[:, posterior.unknowns]
        if only is not None:
            basis = basis * np.isin(np.searchsorted(self.starts, posterior.unknowns, side="right") - 1, list(only))
        return Estimate(basis @ posterior.mean, basis @ posterior.root)

    def through(self, posterior: Posterior, roots: dict[int, np.ndarray]) -> "Estimate":
        """What some hypotheses come to through other roots than their own."""
        basis = np.zeros((len(next(iter(roots.values()))), self.starts[-1]))
        for hypothesis, root in roots.items():
            basis[:, self.starts[hypothesis] : self.starts[hypothesis + 1]] = root
        return Estimate(basis[:, posterior.unknowns] @ posterior.mean, basis[:, posterior.unknowns] @ posterior.root)

    def second_moment(self, about: np.ndarray) -> np.ndarray:
        """The expected square of the columns' unknowns less `about`, over the explanations that remain likely."""
        best = self.on_columns(self.likeliest)
        moment = (1 - sum(chance for chance, _ in self.neighbours)) * best.second_moment(about)
        for chance, other in self.neighbours:
            moment += chance * self.on_columns(other).second_moment(about)
        return moment


@dataclass(frozen=True, eq=False)
class Estimate:
    """Of some unknowns."""

    mean: np.ndarray
    root: np.ndarray
    """Of their covariance."""

    def second_moment(self, about: np.ndarray) -> np.ndarray:
        both = np.column_stack([self.root, self.mean - about])
        return both @ both.T
