"""The iteration on blocks: few steps, an end within a tenth of a sigma, and work that waits for nothing."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import bundle
from bundle.execution.journal import Journal
from bundle.model.poses import on_an_arc
from bundle.run.adjustment import run
from bundle.run.options import Options
from bundle.run.workspace import Tuning, Workspace
from bundle.solve import block as objective

POSE = ("X", "Y", "Z", "omega", "phi", "kappa")
DENSE = {"strips": 2, "photos_per_strip": 4, "forward_overlap": 0.85, "side_overlap": 0.8, "points_per_photo": 900}


def in_sigmas(result, reference):
    sigmas = reference.photos.array(*(f"sigma_{name}" for name in POSE))
    return np.abs((result.photos.array(*POSE) - reference.photos.array(*POSE)) / sigmas).max()


def test_steps_on_arcs_turn_a_block_rigidly():
    places, turn = np.random.default_rng(0).uniform(-100, 100, (20, 3)), np.array([0.05, -0.08, 0.03])
    straight, turned = np.cross(turn, places), Rotation.from_rotvec(turn).apply(places)
    assert np.abs(places + straight - turned).max() > 0.3
    assert places + np.column_stack(on_an_arc(*straight.T, *turn)) == approx(turned, abs=1e-3)


@pytest.mark.parametrize("loss", ["cauchy", "huber"])
def test_a_robust_solve_ends_soon_and_within_a_tenth_of_a_sigma(loss, monkeypatch):
    block, _ = bundle.simulate(strips=4, photos_per_strip=8, points_per_photo=400, noise_tail=3, seed=2)
    result = bundle.adjust(block, loss=loss, blunders="report")
    monkeypatch.setattr(objective, "SLIGHT", 1e-4)
    monkeypatch.setattr(objective, "_LEAST_CURVATURE", 1.0)
    reweighted = bundle.adjust(block, loss=loss, blunders="report")
    assert result.iterations <= 8 < reweighted.iterations
    assert in_sigmas(result, reweighted) < 0.1
    assert result.residuals.array("rx", "ry").sum() == approx(reweighted.residuals.array("rx", "ry").sum(), rel=1e-3)


@pytest.mark.parametrize("solver", ["householder", "givens", "cholesky"])
def test_a_dense_block_is_shared_out_and_gives_the_same(solver):
    block, _ = bundle.simulate(**DENSE, estimate="f,k1", relief=150)
    options, journal = Options(solver, blunders="report"), Journal()
    shared_out = run(block, Workspace(options, journal, Tuning(least_load=800)), journal)
    whole = bundle.adjust(block, solver=solver, blunders="report")
    partitions = shared_out._outcome.problem.system.tree.partitions
    assert whole.summary["partitions"] == 1 and sum(one.pivot_count == 0 for one in partitions) > 2
    assert max(one.rays for one in partitions if one.pivot_count) < 800
    assert in_sigmas(shared_out, whole) < 1e-6
    for table, column in (("points", "sigma_Z"), ("residuals", "rx"), ("cameras", "sigma")):
        assert getattr(shared_out, table)[column] == approx(getattr(whole, table)[column], rel=1e-6, nan_ok=True)


def test_the_last_factor_is_the_chosen_solvers():
    block, _ = bundle.simulate(**DENSE, noise_tail=3)
    result = bundle.adjust(block, loss="cauchy", blunders="report", statistics=False)
    assert result.factorizations == 1 < sum(step["factored"] for step in result.summary["history"])
    assert result._outcome.problem.system.made_by == "householder"


def test_a_real_domed_block_is_flattened_in_a_few_steps(shared):
    """Its lens has a k1 of -0.157, of which the start values know nothing. Damped steps took over 50 to find it."""
    result = bundle.adjust(bundle.read(shared / "matches/copr"))
    (k1,) = result.cameras["value"][result.cameras["parameter"] == "k1"]
    assert k1 == approx(-0.157, abs=0.005) and len(result.photos) == 41
    assert result.iterations < 35 and result.factorizations < 7


def test_a_step_that_loses_all_points_is_no_convergence():
    block, _ = bundle.simulate(start="all", control="none")
    ((name, camera),) = block.cameras.items()
    absurd = replace(camera, parameters={"f": 1e-9}, estimate=("f", "k1"))
    try:
        result = bundle.adjust(replace(block, cameras={name: absurd}), loss="cauchy", blunders="report")
    except bundle.AdjustmentError:
        return
    assert result.verdict != "sound" and np.isfinite(result.cameras["value"]).all()
