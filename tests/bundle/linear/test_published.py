"""The papers' worked examples, with the values that dense algebra gives for them."""

import numpy as np
import pytest
from pytest import approx

from blocks.examples import johnson_resection
from bundle import adjust, least_squares
from bundle.molnar.rounds import Elimination

PLANE = {1: (0, 10, 9.9), 2: (2, 6, 10.1), 3: (4, 2, 9.9), 4: (6, -2, 10.1), 5: (8, -6, 9.9), 6: (10, -10, 10.1)}
PLANE |= {10: (0, -10, 10.3), 20: (6, 6, 10.3), 30: (10, 0, 9.4)}


def plane_fit(count=9, **options):
    x, y, z = np.array(list(PLANE.values()))[:count].T
    return least_squares(np.column_stack([np.ones(count), x, y]), 10 - z, **options)


def test_molnar_scaled_residuals():
    scaled = np.abs((fit := plane_fit()).standardised * fit.sigma0)
    assert scaled.argmax() == 8 and scaled[8] == approx(0.4985, abs=5e-5)
    fit = plane_fit(8)
    assert np.abs(fit.standardised * fit.sigma0)[6:] == approx(0.3498, abs=5e-5)
    assert np.linalg.matrix_rank(fit.qvv([6, 7]), tol=1e-12) == 1


def test_molnar_wide_tolerance_removes_only_point_30():
    fit = plane_fit(blunders="eliminate", critical=4, sigma0=0.1)
    assert [(row["row"], row["action"]) for row in fit.blunders.rows()] == [(8, "removed")]
    assert (fit.sigma0, fit.redundancy, fit.x[0]) == (approx(0.188, abs=5e-4), 5, approx(-0.115, abs=5e-4))
    assert fit.left_out_sigma[:8] == approx([0.26, 0.22, 0.20, 0.20, 0.22, 0.27, 0.58, 0.23], abs=5e-3)
    assert fit.blunders["estimate"][0] == approx(0.618, abs=5e-4)


def test_molnar_narrow_tolerance_keeps_the_pair_that_cannot_be_told_apart():
    fit = plane_fit(blunders="eliminate", critical=4, sigma0=0.025)
    found = {row["row"]: row for row in fit.blunders.rows()}
    assert np.flatnonzero(~fit.used).tolist() == [8]
    assert found[6]["action"] == found[7]["action"] == "reported"
    assert found[6]["group"] == found[7]["group"] != found[8]["group"]
    assert "would not be determined" in fit.warnings[0]


def test_molnar_goes_through_the_loop_that_blocks_use(monkeypatch):
    subjects, run_round = [], Elimination.run_round
    monkeypatch.setattr(
        Elimination, "run_round", lambda self, one, remove: subjects.append(type(one)) or run_round(self, one, remove)
    )
    plane_fit(blunders="eliminate", critical=4, sigma0=0.1)
    adjust(johnson_resection())
    assert [kind.__name__ for kind in subjects[:3]] == ["TestedRows", "TestedRows", "TestedBlock"]


def test_johnson_level_net():
    a = [[-1, 0, 0], [1, 0, 0], [0, -1, 0], [0, 1, 0], [0, 0, -1], [0, 0, 1], [-1, 1, 0], [0, -1, 1], [1, 0.1, -1]]
    a, rhs = np.array(a), np.array([-1099, 1101, -1200, 1199, -930, 902, 102, -299, 160.0])
    eight = least_squares(a[:8], rhs[:8])
    assert (eight.f_test(4).value, eight.f_test(5).value) == approx((342.798, 1.783), abs=5e-4)
    assert eight.f_test(4).degrees_of_freedom == (1, 4)
    assert least_squares(a, rhs).f_test(8).value == approx(128.319, abs=5e-4)
    a[8], rhs[8] = (1, 0, -1), 200
    assert least_squares(a, rhs).f_test(4).value == approx(342.267, abs=5e-4)
    rhs[4] = -900
    last = least_squares(a, rhs)
    assert last.f_test(4).value == approx(0.407, abs=5e-4)
    assert [*last.x, last.sigma0**2] == approx([1099.7, 1200.1, 900.7, 1.55], abs=5e-3)


def test_johnson_resection():
    block = johnson_resection()
    result = adjust(block, blunders="report")
    found = result.photos.array("X", "Y", "Z", "omega", "phi", "kappa")[0]
    assert found == approx([0.49783, -0.50570, 9.99859, 1.01574, -1.01566, 0.01542], abs=6e-6)
    test = result.f_test(images=[(block.photos.names[0], "1")])
    assert (test.value, test.degrees_of_freedom) == (approx(71.58, abs=5e-3), (2, 10))


def test_rozic_arc_section():
    stations = np.array([(172.94, 54.80), (177.55, 233.65), (59.76, 237.50), (65.33, 57.38)])
    computed = np.linalg.norm((117, 145) - stations, axis=1)
    a, rhs = ((117, 145) - stations) / computed[:, None], (105.60, 107.60, 109.30, 103.10) - computed
    solution = least_squares(a, rhs)
    both = solution.simultaneous()
    for x, v, qxx, qvv in (
        (solution.x, solution.residuals, solution.qxx(), solution.qvv()),
        (both.x, both.residuals, -both.inverse("xx"), both.inverse("vv")),
    ):
        assert x == approx([0.9911, 0.0268], abs=5e-5)
        assert v == approx([0.039, -0.826, -0.023, -0.853], abs=5e-4)
        assert qxx.ravel() == approx([0.88434, -0.00244, -0.00244, 0.34854], abs=5e-6)
        assert np.diag(qvv) == approx([0.50044, 0.48329, 0.50092, 0.51535], abs=5e-6)


@pytest.mark.parametrize("case", ["direct", "indirect", "combined", "constrained"])
def test_rozic_four_cases_agree_with_the_factor(case):
    rng = np.random.default_rng(1)
    a = {"direct": np.ones((9, 1)), "combined": np.vstack([np.eye(3), rng.normal(size=(6, 3))])}.get(
        case, rng.normal(size=(9, 3))
    )
    constraints = (rng.normal(size=(2, 3)), rng.normal(size=2)) if case == "constrained" else None
    solution = least_squares(a, rng.normal(size=9), rng.uniform(1, 4, 9), constraints)
    both = solution.simultaneous()
    for name in ("x", "residuals", "correlates"):
        assert getattr(both, name) == approx(getattr(solution, name), abs=1e-11)
    assert both.inverse("vv") == approx(solution.qvv(), abs=1e-11)
    assert both.inverse("vx") == approx(a @ solution.qxx(), abs=1e-11)
