"""The pool against dense algebra: a small linear problem, with every explanation of it written out."""

from itertools import product

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, stats

from bundle.hypotheses.pool import Hypothesis, Pool
from bundle.hypotheses.priors import Prior

ROWS, WIDTHS = 40, (1, 1, 3, 6)


class Problem:
    """l = A x + C e + noise, where the effects in `there` have a size of 2."""

    def __init__(self, seed, there=(), twins=False):
        random, ends = np.random.default_rng(seed), np.cumsum((0, *WIDTHS))
        a, self.c = random.normal(size=(ROWS, 5)), random.normal(size=(ROWS, ends[-1]))
        if twins:  # the block cannot tell the first two apart
            self.c[:, 1] = self.c[:, 0] + a[:, 0]
        roots = [np.eye(width) + np.tril(random.normal(0, 0.3, (width, width)), -1) for width in WIDTHS]
        columns = np.split(np.arange(ends[-1]), ends[1:-1])
        self.hypotheses = [
            Hypothesis(own, root, Prior(0.2, 0.3, 2.0)) for own, root in zip(columns, roots, strict=True)
        ]
        rhs = a @ random.normal(size=5) + random.normal(size=ROWS)
        for at in there:
            rhs += self.c[:, columns[at]] @ roots[at] @ random.choice([-2.0, 2.0], WIDTHS[at])
        conditions = linalg.null_space(a.T).T
        self.misclosures, self.by_effects = conditions @ rhs, conditions @ self.c
        self.pool = Pool(self.by_effects.T @ self.by_effects, self.by_effects.T @ self.misclosures, self.hypotheses)

    def dense(self, sizes):
        """The log odds, and the mean and the covariance of e, from the distribution of the misclosures."""
        prior, log_odds = np.zeros((self.c.shape[1],) * 2), 0.0
        for at, rung in sizes:
            (columns, root, own), size = self.hypotheses[at], self.hypotheses[at].prior.ladder()[0][rung]
            prior[np.ix_(columns, columns)] = size**2 * root @ root.T
            log_odds += own.ladder()[1][rung]
        covariance = np.eye(len(self.misclosures)) + self.by_effects @ prior @ self.by_effects.T
        log_odds += stats.multivariate_normal(cov=covariance).logpdf(self.misclosures)
        gain = prior @ self.by_effects.T @ np.linalg.inv(covariance)
        mean, left = gain @ self.misclosures, prior - gain @ self.by_effects @ prior
        return log_odds - stats.norm.logpdf(self.misclosures).sum(), mean, left

    def every_explanation(self):
        rungs = [None, *range(len(self.hypotheses[0].prior.ladder()[0]))]
        chosen = product(rungs, repeat=len(WIDTHS))
        every = [frozenset((at, rung) for at, rung in enumerate(own) if rung is not None) for own in chosen]
        log_odds, means, covariances = map(np.array, zip(*map(self.dense, every), strict=True))
        chances = np.exp(log_odds - log_odds.max())
        return every, chances / chances.sum(), means, covariances


def test_a_ladder_shares_out_its_chance():
    sizes, log_odds = Prior(0.2, 0.03, 10.0).ladder()
    assert np.exp(log_odds).sum() == approx(0.2 / 0.8) and (sizes[0], sizes[-3]) == approx((0.03, 10))
    assert (sizes[1:] / sizes[:-1]).max() <= 3 + 1e-9 and log_odds[-1] < log_odds[0] - 6


@pytest.mark.parametrize("sizes", [{(0, 1)}, {(2, 0), (3, 2)}, {(0, 4), (1, 0), (2, 3), (3, 1)}])
def test_the_evidence_and_the_posterior(sizes):
    problem = Problem(0, there=(0, 2))
    posterior, (log_odds, mean, covariance) = problem.pool.given(frozenset(sizes)), problem.dense(sizes)
    found = problem.pool.on_columns(posterior)
    assert posterior.log_odds == approx(log_odds, rel=1e-9)
    assert (found.mean, found.root @ found.root.T) == (approx(mean, abs=1e-9), approx(covariance, abs=1e-9))


def test_what_each_further_hypothesis_would_gain():
    problem, held = Problem(1, there=(3,)), frozenset({(2, 1)})
    gains = problem.pool.gains(held)
    for at, rung in product((0, 1, 3), range(gains.shape[1])):
        assert gains[at, rung] == approx(problem.dense(held | {(at, rung)})[0] - problem.dense(held)[0], rel=1e-8)
    assert np.isneginf(gains[2]).all()


@pytest.mark.parametrize(
    ("there", "twins"), [((), False), ((0, 3), False), ((2,), False), ((0,), True), ((0, 2), True)]
)
def test_the_neighbours_stand_for_all_explanations(there, twins):
    problem = Problem(2, there, twins)
    pool, (every, chances, means, covariances) = problem.pool, problem.every_explanation()
    assert pool.likeliest.log_odds == approx(problem.dense(every[chances.argmax()])[0], abs=1e-3)
    for at in range(len(WIDTHS)):
        holding = [any(one == at for one, _ in sizes) for sizes in every]
        assert pool.probability({at}) == approx(chances[holding].sum(), abs=0.12)
    about = pool.on_columns(pool.likeliest).mean
    squares = chances @ (np.einsum("nii->ni", covariances) + (means - about) ** 2)
    assert np.sqrt(pool.second_moment(about).diagonal()) == approx(np.sqrt(squares), rel=0.15, abs=0.02)
