import numpy as np
import pytest
from pytest import approx
from scipy import linalg, sparse

from bundle import AdjustmentError, InputError, least_squares


def random_problem(rng, size):
    count = size + rng.integers(5, 4 * size + 6)
    a = sparse.random_array((count, size), density=min(3 / size, 1), rng=rng).toarray()
    a[rng.permutation(count)[:size], np.arange(size)] += 1
    return a * 10.0 ** rng.integers(-3, 4, size), rng.normal(size=count)


def dense(a, rhs, p, b, w):
    size = a.shape[1]
    scale = np.append(np.linalg.norm(a, axis=0), np.ones(len(w)))
    bordered = np.block([[a.T @ p @ a, b.T], [b, np.zeros((len(w), len(w)))]])
    inverse = np.linalg.inv(bordered / scale / scale[:, None]) / scale / scale[:, None]
    solution = inverse @ np.append(a.T @ p @ rhs, -w)
    return solution[:size], solution[size:], inverse[:size, :size]


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_agree_with_dense_algebra(seed, solvers):
    rng = np.random.default_rng(seed)
    a, rhs = random_problem(rng, size := int(rng.integers(4, 120)))
    sizes = np.diff(np.unique([0, *rng.integers(0, len(rhs), len(rhs) // 2), len(rhs)])) if seed % 2 else [1] * len(rhs)
    blocks = [np.eye(k) + (m := rng.normal(size=(k, k))) @ m.T for k in sizes]
    p, count = linalg.block_diag(*blocks), seed % 3
    b, w = rng.normal(size=(count, size)) * np.linalg.norm(a, axis=0), rng.normal(size=count)
    found = least_squares(
        sparse.coo_array(a), rhs, blocks, (b, w) if count else None, solver=solvers[seed % len(solvers)]
    )

    x, correlates, qxx = dense(a, rhs, p, b, w)
    qvv, v = np.linalg.inv(p) - a @ qxx @ a.T, a @ x - rhs
    assert found.x == approx(x, rel=1e-7)
    assert found.correlates == approx(correlates, rel=1e-7)
    assert found.sigma == approx(found.sigma0 * np.sqrt(np.diag(qxx)), rel=1e-7)
    np.testing.assert_allclose(found.qvv(), qvv, rtol=0, atol=1e-8, equal_nan=False, strict=True)
    assert found.redundancy_numbers == approx(np.diag(qvv @ p), abs=1e-8)
    assert found.redundancy_numbers.sum() == approx(found.redundancy)
    checked = np.diag(p @ qvv @ p) > 1e-5
    assert found.standardised[checked] == approx(
        (p @ v)[checked] / np.sqrt(np.diag(p @ qvv @ p)[checked]) / found.sigma0, abs=1e-6
    )


def levelling(side, seed=0):
    index = np.arange(side * side).reshape(side, side)
    pairs = np.concatenate([np.stack([one[:-1].ravel(), one[1:].ravel()], axis=1) for one in (index, index.T)])
    a = sparse.csr_array((np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1)))
    return a, np.random.default_rng(seed).normal(size=len(pairs))


def test_a_dense_constraint_gives_the_datum_without_filling_the_factor():
    a, rhs = levelling(18)
    found = least_squares(a, rhs, constraints=(np.ones((1, 324)), [0]))
    assert found.x == approx(np.linalg.pinv(a.toarray(), rcond=1e-10) @ rhs, abs=1e-9)
    assert found.sigma**2 == approx(found.sigma0**2 * np.diag(np.linalg.pinv((a.T @ a).toarray(), rcond=1e-10)))
    assert found.factor_nonzeros < 5000
    with pytest.raises(AdjustmentError, match="does not determine"):
        least_squares(a, rhs, constraints=(np.tile([1.0, -1.0], (1, 162)), [0]))


@pytest.mark.parametrize("correlated", [False, True])
def test_blunders_in_a_large_net_are_removed_and_the_rest_is_plain_least_squares(correlated):
    a, rhs = levelling(40)
    wrong = np.arange(45, len(rhs) - 45, 211)
    rhs[wrong] += 25
    weights = [np.array([[1, 0.3], [0.3, 1]])] * (len(rhs) // 2) if correlated else None
    datum = (np.eye(1, 1600), [0])
    found = least_squares(a, rhs, weights, datum, blunders="eliminate")
    assert set(wrong) <= set(np.flatnonzero(~found.used)) and (~found.used).sum() <= len(wrong) + 4
    assert found.blunders["estimate"][np.isin(found.blunders["row"], wrong)] == approx(25, abs=6)
    kept = None
    if correlated:  # what is left of a pair keeps its cofactors
        cofactors = np.linalg.inv(weights[0])
        kept = [np.linalg.inv(cofactors[np.ix_(own, own)]) for own in found.used.reshape(-1, 2) if own.any()]
    assert found.x == approx(least_squares(a[found.used], rhs[found.used], kept, datum, statistics=False).x, abs=1e-8)


def test_masked_blunders_are_found_jointly_where_snooping_removes_a_good_row():
    t = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 19, 20, 22.0])
    a, rhs = np.column_stack([np.ones(12), t]), np.random.default_rng(3).normal(size=12) * 0.5
    rhs[[9, 10]] += 14

    kept = list(range(12))
    while (sizes := np.abs((fit := least_squares(a[kept], rhs[kept])).standardised * fit.sigma0)).max() > 4:
        del kept[sizes.argmax()]
    assert 11 not in kept and {9, 10} <= set(kept)

    found = least_squares(a, rhs, blunders="eliminate", sigma0=1)
    assert np.flatnonzero(~found.used).tolist() == [9, 10]


def test_variance_components_find_the_noisier_group():
    a, rhs = levelling(30)
    a, group = sparse.vstack([a, a]), np.repeat(["fine", "rough"], len(rhs))
    rhs, weights = np.concatenate([rhs, 3 * levelling(30, 1)[1]]), np.ones(len(group))
    for _ in range(8):
        components = least_squares(a, rhs, weights, (np.eye(1, 900), [0])).variance_components(group)
        weights /= [components[name] for name in group]
    assert weights[[0, -1]] ** -0.5 == approx([1, 3], rel=0.06)


def test_an_f_test_that_cannot_be_computed_says_why():
    found = least_squares([[1, 0], [1, 0], [1, 0], [1, 0], [0, 1]], [1, 2, 3, 4, 5])
    assert "not determined" in found.f_test([4]).reason
    assert "no redundancy" in found.f_test([0, 1, 2]).reason


def test_undetermined_unknowns_are_named():
    with pytest.raises(AdjustmentError) as error:
        least_squares([[1, 0, 0, 0], [0, 1, -1, 0], [0, 2, -2, 0], [1, 0, 0, 0]], [1, 2, 3, 4], names=list("ABCD"))
    assert error.value.unknowns == ("B", "C", "D")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"l": [1, 2]}, "a row for each"),
        ({"l": [1, np.nan, 3]}, "row 1 of A or l"),
        ({"weights": [1, -1, 1]}, "row 1"),
        ({"weights": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"weights": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "not positive definite"),
        ({"constraints": ([[1, 1], [2, 2]], [0, 0])}, "depend on each other"),
        ({"solver": "housholder"}, "did you mean householder"),
        ({"ordering": [0, 0]}, "repeats 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        least_squares(**{"A": [[1, 0], [0, 1], [1, 1]], "l": [1, 2, 3]} | change)
