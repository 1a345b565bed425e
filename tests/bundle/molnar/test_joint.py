"""Molnar's kernel against its plain twin, and both against his equations."""

import numpy as np
import pytest
from pytest import approx

from bundle.molnar import joint
from ordering.plan import offsets
from tests.bundle.molnar import joint_twin


def region(seed):
    """A random adjustment with some errors. In every third, two observations check only each other."""
    rng = np.random.default_rng(seed)
    starts = offsets(rng.integers(1, 3, rng.integers(4, 11)))
    count = starts[-1]
    a = rng.normal(size=(count + 6, rng.integers(1, count)))
    if seed % 3 == 0:
        a = np.column_stack([a, np.isin(np.arange(len(a)), starts[:2])])
    errors = rng.normal(size=len(a)) + (rng.random(len(a)) < 0.2) * rng.uniform(-40, 40, len(a))
    q = np.eye(len(a)) - a @ np.linalg.pinv(a)
    return q[:count, :count].copy(), (q @ errors)[:count], starts, rng.uniform(3, 5, len(starts) - 1), 1.0


@pytest.mark.parametrize("seeds", np.arange(150).reshape(3, -1), ids=lambda seeds: str(seeds[0]))
def test_the_kernel_equals_its_twin(seeds):
    findings = groups = 0
    for seed in seeds:
        fast, plain = (module.estimate_jointly(*region(seed)) for module in (joint, joint_twin))
        assert fast.rank.tolist() == plain.rank.tolist()
        named = plain.rank > 0
        rows = named.repeat(np.diff(region(seed)[2]))
        assert fast.statistic[named] == approx(plain.statistic[named], rel=1e-6)
        assert fast.errors[rows] == approx(plain.errors[rows], rel=1e-5, abs=1e-6)
        findings, groups = findings + plain.rank.max(), groups + named.sum() - plain.rank.max()
    assert findings > 30 and groups > 3


@pytest.mark.parametrize("module", [joint, joint_twin])
def test_errors_and_statistics_are_those_of_his_equations(module):
    a, errors = np.vander(np.linspace(0, 1, 14), 3), np.zeros(14)
    errors[[4, 5, 9]] = 30, 25, -20
    q = np.eye(14) - a @ np.linalg.pinv(a)
    verdict = module.estimate_jointly(q, q @ errors, np.arange(15), np.full(14, 4.0), 1.0)
    wrong = errors != 0
    assert (verdict.rank > 0).tolist() == wrong.tolist() and verdict.rank.max() == 3
    assert verdict.errors[wrong] == approx(errors[wrong])
    cofactors = np.linalg.inv(q[np.ix_(wrong, wrong)])
    assert verdict.statistic[wrong] == approx(np.abs(errors[wrong]) / np.sqrt(np.diag(cofactors)))
