import numpy as np
import pytest

import bundle
from bundle import InputError, Sequential
from bundle.sequential import recursion

LEVEL_NET = [
    ({"A": -1}, -1099),
    ({"A": 1}, 1101),
    ({"B": -1}, -1200),
    ({"B": 1}, 1199),
    ({"C": -1}, -930),
    ({"C": 1}, 902),
    ({"B": 1, "A": -1}, 102),
    ({"C": 1, "B": -1}, -299),
]


def level_net():
    net = Sequential()
    for number, row in enumerate(LEVEL_NET, 1):
        net.add({number: row})
    return net


def agrees_with_dense_algebra(net, rows, tolerance=1e-8):
    """For any rank: what is determined is what the null space leaves alone."""
    solution = net.solution()
    names = list(solution)
    assert set(names) == {name for terms, _, _ in rows.values() for name in terms}
    sigma = np.array([row[2] for row in rows.values()])
    a = np.array([[terms.get(name, 0.0) for name in names] for terms, _, _ in rows.values()]) / sigma[:, None]
    rhs, inverse = np.array([row[1] for row in rows.values()]) / sigma, np.linalg.pinv(a, 1e-11)
    x, known = inverse @ rhs, np.abs(inverse @ a - np.eye(len(names))).max(axis=1) < 1e-9
    v, redundancy = a @ x - rhs, len(a) - round(np.trace(inverse @ a))
    assert net.redundancy == redundancy
    assert net.undetermined == [name for name, one in zip(names, known, strict=True) if not one]
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(list(solution.values()), np.where(known, x, np.nan), **close)
    np.testing.assert_allclose(list(net.residuals(list(rows)).values()), v * sigma, **close)
    np.testing.assert_allclose(net.sum_of_squares, v @ v, **close)
    covariance = inverse @ inverse.T * (v @ v / redundancy if redundancy else 1)
    np.testing.assert_allclose(net.covariance().matrix, np.where(known & known[:, None], covariance, np.nan), **close)
    np.testing.assert_allclose(
        net.qvv(list(rows)).matrix, (np.eye(len(a)) - a @ inverse) * sigma * sigma[:, None], **close
    )


def random_row(random, size):
    unknowns = random.choice(size, random.integers(1, 4), replace=False)
    return (
        {f"x{at}": random.choice([-1, 1]) * random.uniform(0.5, 2) for at in unknowns},
        random.normal(),
        random.uniform(0.5, 2),
    )


def random_edit(net, rows, random, size, aim, name):
    old, kind = list(rows)[random.integers(len(rows))] if rows else None, random.random()
    if old is None or kind < (0.5 if len(rows) < aim else 0.2):
        rows[name] = random_row(random, size)
        net.add({name: rows[name]})
    elif kind < 0.7:
        del rows[old]
        net.delete(old)
    elif kind < 0.85:
        rows[old] = random_row(random, size)
        net.replace({old: rows[old]})
    else:
        rows[old] = (*rows[old][:2], random.uniform(0.5, 2))
        net.reweight(old, sigma=rows[old][2])


def test_johnsons_level_net():
    net = level_net()
    assert net.f_test(5).value == pytest.approx(342.798, abs=5e-4)
    assert net.f_test(6).value == pytest.approx(1.783, abs=5e-4)
    assert net.f_test(5).degrees_of_freedom == (1, 4)
    net.add({9: ({"A": 1, "B": 0.1, "C": -1}, 160)})
    assert net.f_test(9).value == pytest.approx(128.319, abs=5e-4)
    net.replace({9: ({"A": 1, "C": -1}, 200)})
    assert net.f_test(5).value == pytest.approx(342.267, abs=5e-4)
    net.replace({5: -900})
    assert net.f_test(5).value == pytest.approx(0.407, abs=5e-4)
    assert net.solution() == pytest.approx({"A": 1099.7, "B": 1200.1, "C": 900.7})
    assert net.sigma0**2 == pytest.approx(1.55)
    assert net.factorizations == 1


@pytest.mark.parametrize("seed", range(6))
def test_random_edits_through_every_rank(seed):
    random, net, rows = np.random.default_rng(seed), Sequential(), {}
    for step in range(120):
        random_edit(net, rows, random, 10, 8 + 3 * seed, step)
        if rows:
            agrees_with_dense_algebra(net, rows)


def test_ten_thousand_updates_leave_no_drift():
    random = np.random.default_rng(7)
    rows = {-1 - at: random_row(random, 30) for at in range(200)}
    net = Sequential()
    net.add(rows)
    before = net.factorizations
    for step in range(10_000):
        random_edit(net, rows, random, 30, 200, step)
    assert net.factorizations == before  # so nothing but updates is being tested
    agrees_with_dense_algebra(net, rows, 1e-10)


def test_a_net_without_a_datum_has_residuals_and_tests():
    net = Sequential()
    net.add({1: ({"A": -1, "B": 1}, 1.0), 2: ({"B": -1, "C": 1}, 2.0), 3: ({"A": -1, "C": 1}, 3.3), 4: ({"D": 2}, 8)})
    assert net.undetermined == ["A", "B", "C"]
    assert net.solution("D") == {"D": pytest.approx(4)}
    assert net.residuals([1, 3]) == pytest.approx({1: 0.1, 3: -0.1})
    assert "no redundancy" in net.f_test(1).reason
    net.add({5: ({"A": -1, "C": 1}, 3.1)})
    assert np.isfinite(net.f_test(1).value)
    assert "not determined" in net.f_test(4).reason


@pytest.mark.parametrize("row", [({"A": 1, "B": 1}, 5.0, 1e-9), ({"A": 1}, 1e12, 1.0)], ids=["heavy", "far"])
def test_a_downdate_that_would_lose_accuracy_is_caught(row):
    net = level_net()
    net.add({"bad": row})
    net.delete("bad")
    assert net.factorizations == 2
    agrees_with_dense_algebra(net, {at: (*row, 1.0) for at, row in enumerate(LEVEL_NET, 1)}, 1e-11)


def test_weight_that_leaves_by_small_steps_is_caught_too():
    net = level_net()
    net.add({"heavy": ({"A": 1, "B": 1}, 2300.0, 1e-7)})
    for sigma in np.geomspace(1e-7, 1, 30):
        net.reweight("heavy", sigma=sigma)
    rows = {at: (*row, 1.0) for at, row in enumerate(LEVEL_NET, 1)}
    agrees_with_dense_algebra(net, rows | {"heavy": ({"A": 1, "B": 1}, 2300.0, 1.0)})


def test_undo_goes_back_edit_by_edit():
    net = level_net()
    first = net.solution()
    net.delete(unknowns="C")
    second = net.solution()
    assert list(second) == ["A", "B"]
    net.reweight([1, 2], sigma=5)
    net.undo()
    assert net.solution() == pytest.approx(second)
    net.undo()
    assert net.solution() == pytest.approx(first)


def test_from_a_large_solution_and_past_the_break_even_point():
    from scipy import sparse

    random, size = np.random.default_rng(1), 400
    a = sparse.vstack([sparse.eye_array(size), sparse.random_array((600, size), density=0.004, rng=random)], "csr")
    a = a[np.diff(a.indptr) > 0]
    rhs, weights = random.normal(size=a.shape[0]), random.uniform(0.5, 2, a.shape[0])
    net = Sequential(bundle.least_squares(a, rhs, weights))
    net.delete([450, 451])
    assert net.factorizations == 1
    net.delete(range(452, 700))
    assert net.factorizations == 2
    kept = np.r_[:450, 700 : a.shape[0]]
    batch = bundle.least_squares(a[kept], rhs[kept], weights[kept])
    np.testing.assert_allclose(list(net.solution().values()), batch.x, atol=1e-10)
    np.testing.assert_allclose(net.covariance([3, 77]).matrix, batch.covariance([3, 77]), atol=1e-10)
    assert net.f_test([410, 420]).value == pytest.approx(batch.f_test([410, 420]).value)


def test_the_recursion_with_fixed_and_changing_numbers_of_unknowns():
    random = np.random.default_rng(2)
    old, a = random.normal(size=(12, 5)), random.normal(size=(6, 5))
    q = np.linalg.inv(old.T @ old)
    for count in (0, 3):
        b = random.normal(size=(6, count))
        whole = np.block([[old, np.zeros((12, count))], [a, b]])
        grown = recursion.added(q, a, b)
        np.testing.assert_allclose(grown, np.linalg.inv(whole.T @ whole), atol=1e-12)
        np.testing.assert_allclose(recursion.deleted(grown[:5, :5], a, b), q, atol=1e-12)
    assert recursion.deleted(q, old[:8], np.zeros((8, 0))) is None
    assert recursion.added(q, a, np.ones((6, 2))) is None


def test_a_watched_covariance_follows_without_the_factor(monkeypatch):
    net = level_net()
    net.watch(["A", "B", "C"])
    net.covariance()
    monkeypatch.setattr(net._state, "cofactors", None)
    net.add({9: ({"D": 1, "A": -1}, 5.0), 10: ({"D": 1, "C": -1}, 200.0)})
    net.delete(5)
    watched = net.covariance(["A", "C"]).matrix
    monkeypatch.undo()
    net.watch()
    np.testing.assert_allclose(watched, net.covariance(["A", "C"]).matrix, rtol=1e-11)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda net: net.add({1: ({"A": 1}, 2)}), "row 1 is in the adjustment already"),
        (lambda net: net.add({9: ({"A": 1}, 2), 10: ({"A": np.nan}, 2)}), "coefficient of A in row 10"),
        (lambda net: net.add({9: ({"A": 0}, 2)}), "holds no unknown"),
        (lambda net: net.add({9: ({"A": 1}, 2, 0)}), "sigma of row 9"),
        (lambda net: net.add({9: ({"Z": 1e90}, 2, 1e-40)}), "too large"),
        (lambda net: net.replace({9: 3}), "no row 9"),
        (lambda net: net.delete([1, 9]), "row 9 is not in"),
        (lambda net: net.delete([1, 1]), "twice"),
        (lambda net: net.delete(images=[("1", "2")]), "use rows, unknowns"),
        (lambda net: net.covariance("Q"), "no unknown Q"),
        (lambda net: net.block, "linear problem"),
        (lambda _: Sequential().undo(), "nothing to undo"),
        (lambda _: Sequential("block"), "give a Block"),
        (lambda _: Sequential(bundle.least_squares(np.eye(2), [1, 2], constraints=([[1, 1]], [0]))), "constraints"),
        (lambda _: Sequential(bundle.least_squares(np.eye(2), [1, 2], [[2, 1], [1, 2]])), "correlated"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(edit, words):
    net = level_net()
    with pytest.raises(InputError, match=words):
        edit(net)
    agrees_with_dense_algebra(net, {at: (*row, 1.0) for at, row in enumerate(LEVEL_NET, 1)})
