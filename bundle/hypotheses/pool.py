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
_MOST_CHANGES = 40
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


class _Left(NamedTuple):
    """The block's word on all unknowns, once those of an explanation have been eliminated."""

    sizes: Sizes
    log_odds: float
    taken: list[np.ndarray]
    """The normal matrix has lost tᵀt for each t of these."""
    pull: np.ndarray
    blocks: list[np.ndarray]
    """Each hypothesis's own block of what is left of it, by widths."""


def _root_of_posterior(normal: np.ndarray, size: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, float]:
    """Of K, for a prior with these sizes; and half of log det(I + Λ S). `whole` is the block's own diagonal of S."""
    scaled = normal * size * size[:, None]
    # The second term is what rounding has left in doubt. It counts only beside an effect of a million sigmas.
    scaled.flat[:: len(size) + 1] += 1 + 1e-13 * whole * size**2
    factor = lapack.dpotrf(scaled.T, overwrite_a=True)[0]
    return size[:, None] * lapack.dtrtri(factor)[0], float(np.log(factor.diagonal()).sum())


def _without(sizes: Sizes, hypothesis: int) -> Sizes:
    return frozenset(pair for pair in sizes if pair[0] != hypothesis)


class Pool:
    def __init__(
        self, normal: np.ndarray, pull: np.ndarray, hypotheses: Sequence[Hypothesis], earlier: Sizes = frozenset()
    ) -> None:
        """The search also begins at an `earlier` explanation."""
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
        self._places = [self.starts[alike, None] + np.arange(widths[alike[0]]) for alike in self._of_one_width]
        self._blocks = [self._normal[own[:, :, None], own[:, None]] for own in self._places]
        self._earlier = frozenset(pair for pair in earlier if pair[1] < self._sizes.shape[1] and self._sizes[pair] > 0)
        self._known: dict[Sizes, tuple[float, np.ndarray]] = {}
        """The log odds and the gains."""
        self._last: _Left | None = None

    def given(self, sizes: Sizes) -> Posterior:
        held, rung = np.array(sorted(sizes), np.int64).reshape(-1, 2).T
        unknowns, size = ranges(self.starts[held], self._widths[held]), self._sizes[held, rung]
        if len(held) == 0:
            return Posterior(sizes, 0.0, unknowns, np.zeros(0), np.zeros((0, 0)))
        normal = self._normal.take(unknowns, axis=0).take(unknowns, axis=1)
        root, log_root = _root_of_posterior(normal, size.repeat(self._widths[held]), normal.diagonal())
        whitened = self._pull[unknowns] @ root
        log_odds = whitened @ whitened / 2 - log_root + self._log_priors[held, rung].sum()
        return Posterior(sizes, float(log_odds), unknowns, root @ whitened, root)

    def _left_by(self, sizes: Sizes) -> _Left:
        if self._last is not None and self._last.sizes == sizes:
            return self._last
        known = self.given(sizes)
        across = self._normal[known.unknowns]
        taken = known.root.T @ across
        return _Left(sizes, known.log_odds, [taken], self._pull - known.mean @ across, self._less(self._blocks, taken))

    def _less(self, blocks: list[np.ndarray], taken: np.ndarray) -> list[np.ndarray]:
        by_hypothesis = (taken.T[own] for own in self._places)
        return [block - own @ own.mT for block, own in zip(blocks, by_hypothesis, strict=True)]

    def _adding(self, left: _Left, hypothesis: int, rung: int) -> _Left:
        """One more step of the elimination that has led to `left`."""
        own = slice(self.starts[hypothesis], self.starts[hypothesis + 1])
        across = self._normal[own] - sum(piece[:, own].T @ piece for piece in left.taken)
        size = np.full(len(across), self._sizes[hypothesis, rung])
        root, _ = _root_of_posterior(across[:, own], size, self._normal.diagonal()[own])
        taken, log_odds = root.T @ across, left.log_odds + self.gains(left.sizes)[hypothesis, rung]
        pull = left.pull - left.pull[own] @ root @ taken
        return _Left(
            left.sizes | {(hypothesis, rung)}, log_odds, [*left.taken, taken], pull, self._less(left.blocks, taken)
        )

    def _weigh(self, left: _Left) -> None:
        gains = self._log_priors.copy()
        gains[[one for one, _ in left.sizes]] = -np.inf
        for alike, places, blocks in zip(self._of_one_width, self._places, left.blocks, strict=True):
            if (lacking := gains[alike, 0] > -np.inf).any():
                (sizes, axes), alike = np.linalg.eigh(blocks[lacking]), alike[lacking]
                variance, along = self._sizes[alike, :, None] ** 2, left.pull[places[lacking]][:, None] @ axes
                shrinking = 1 + variance * np.maximum(sizes[:, None], 0.0)
                gains[alike] += (variance * along**2 / shrinking - np.log(shrinking)).sum(axis=2) / 2
        self._known[left.sizes], self._last = (left.log_odds, gains), left

    def gains(self, sizes: Sizes) -> np.ndarray:
        """(hypotheses, rungs): what each that an explanation lacks would add to its log odds."""
        if sizes not in self._known:
            self._weigh(self._left_by(sizes))
        return self._known[sizes][1]

    def _log_odds(self, sizes: Sizes) -> float:
        return self._known[sizes][0] if sizes in self._known else self.given(sizes).log_odds

    def _grown(self, sizes: Sizes, among: np.ndarray | bool = True) -> Sizes:
        """With the hypothesis in a mask that gains most, for as long as any gains."""
        while True:
            gains = np.where(np.reshape(among, (-1, 1)), self.gains(sizes), -np.inf)
            if gains.max(initial=0.0) < _BETTER or len(sizes) >= _MOST_HELD:
                return sizes
            best = divmod(int(gains.argmax()), gains.shape[1])
            if sizes | {best} not in self._known:
                self._weigh(self._adding(self._left_by(sizes), *best))
            sizes |= {best}

    def _pruned(self, sizes: Sizes) -> Sizes:
        """Without the hypotheses that later ones have made needless."""
        best = self.given(sizes)
        for hypothesis, rung in sorted(sizes):
            if self._worth(best, hypothesis, rung) < 0:
                best = self.given(_without(best.sizes, hypothesis))
        return best.sizes

    def _worth(self, posterior: Posterior, hypothesis: int, rung: int) -> float:
        """What one of its hypotheses adds to an explanation's log odds, by Savage and Dickey's ratio."""
        first, width = np.searchsorted(posterior.unknowns, self.starts[hypothesis]), self._widths[hypothesis]
        root, mean = (
            one[first : first + width] / self._sizes[hypothesis, rung] for one in (posterior.root, posterior.mean)
        )
        triangle = np.asarray(np.linalg.qr(root.T, mode="r"))
        whitened = lapack.dtrtrs(triangle, mean, trans=1)[0]
        return whitened @ whitened / 2 + np.log(np.abs(triangle.diagonal())).sum() + self._log_priors[hypothesis, rung]

    def _rivals(self, sizes: Sizes, hypothesis: int) -> Iterator[Sizes]:
        """What takes the place of a hypothesis. One with many unknowns mimics several with few, and then stands in
        their way. So those with few are also let in first.
        """
        rest, others = _without(sizes, hypothesis), np.arange(len(self._widths)) != hypothesis
        for start in dict.fromkeys((rest, self._grown(rest, others & (self._widths <= _FEW)))):
            grown = self._grown(start, others)
            yield grown if len(grown) <= len(sizes) else self._pruned(grown)

    def _changed(self, sizes: Sizes, hypothesis: int) -> Iterator[Sizes]:
        """A hypothesis steps out. It or others come in; or others do, and then it may come back."""
        yield self._grown(_without(sizes, hypothesis))
        yield from map(self._grown, self._rivals(sizes, hypothesis))

    @cached_property
    def likeliest(self) -> Posterior:
        """Its hypotheses step out in turn, until none of them has led to a better one."""
        best = max(map(self._grown, dict.fromkeys((self._earlier, frozenset()))), key=self._log_odds)
        tried, last, changes = set[int](), -1, 0
        while changes < _MOST_CHANGES and (waiting := sorted({one for one, _ in best} - tried)):
            tried.add(last := next((one for one in waiting if one > last), waiting[0]))
            better = (one for one in self._changed(best, last) if self._log_odds(one) > self._log_odds(best) + _BETTER)
            if (found := next(better, None)) is not None:
                best, tried, changes = found, set(), changes + 1
        return self.given(best)

    def _in_place_of(self, hypothesis: int) -> dict[Sizes, float]:
        """The log odds of the explanations in which one of the likeliest's hypotheses has another size, is absent, or
        has given way to others.
        """
        rest = _without(self.likeliest.sizes, hypothesis)
        gains, base = self.gains(rest), self._log_odds(rest)
        entering = (gains.max(axis=1) > 0) | (np.arange(len(gains)) == hypothesis)
        found = {sizes: self._log_odds(sizes) for sizes in (rest, *self._rivals(self.likeliest.sizes, hypothesis))}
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
