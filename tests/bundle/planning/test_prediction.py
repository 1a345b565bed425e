"""What a plan predicts, against adjustments with its control and against the simulated truth."""

from dataclasses import replace

import numpy as np
import pytest

import bundle
from blocks.block import Control
from bundle.planning import forecast
from tests.bundle.planning import support
from tests.bundle.planning.support import SIGMA, chosen, predicted, stated, surveyed

SMALL = {"strips": 2, "photos_per_strip": 5, "points_per_photo": 40, "control": "corners"}
KINDS = {
    "corners": {},
    "fixed": {"control_sigma": 0.0},
    "free": {"control": "none"},
    "receiver": {"control": "none", "navigation": "positions"},
    "shifted strips": {"control": "none", "navigation": "positions", "shift": "strip"},
    "calibrating, in feet": {"estimate": "f,k1", "navigation": "opk", "crs": "EPSG:2263"},
}


def planned(block, count, **options):
    return bundle.plan(block, choose=count, sigma_control=SIGMA, threads=1, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_stated_model_is_predicted_as_it_is_adjusted(kind):
    block, truth = bundle.simulate(**SMALL | KINDS[kind], noise=0.01, start_position_error=0.0, start_angle_error=0.0)
    block = replace(block, sigma_image=0.5)  # with little noise, both are linearised at the same values
    plan = bundle.plan(
        block, choose=4, blunders="report", threads=1, sigma_control=SIGMA * (0.3048 if block.crs else 1)
    )
    for count in (3, 4) if kind == "free" else (4,):
        result = bundle.adjust(surveyed(block, truth, chosen(plan)[:count]), blunders="report", threads=1)
        assert predicted(plan, count) == pytest.approx(stated(result) / result.sigma0, rel=2e-3)
    weighted = plan.sites["sigma_X"] > 0
    ours = plan.sites.array("rX", "rY", "rZ")[(plan.sites["role"] == "control") & weighted]
    names = plan.sites["point"][(plan.sites["role"] == "control") & weighted]
    theirs = {row["point"]: [row[f"r{axis}"] for axis in "XYZ"] for row in result.control.rows()}
    assert ours == pytest.approx(np.array([theirs[name] for name in names]), abs=1e-3)


@pytest.mark.parametrize("kind", ["corners", "free", "receiver"])
def test_the_effects_are_allowed_for_as_the_adjustment_does(kind):
    block, truth = bundle.simulate(**SMALL | KINDS[kind])
    plan = planned(block, 4)
    result = bundle.adjust(surveyed(block, truth, chosen(plan)), threads=1)
    assert predicted(plan) == pytest.approx(stated(result), rel=0.02)
    if kind == "free":
        assert np.isinf(plan.curve["rms_Z"]).tolist() == [True] * 3 + [False] * 2
    else:
        assert predicted(plan, 0) == pytest.approx(stated(bundle.adjust(block, threads=1)), rel=2e-3)


def test_a_block_with_too_little_control_to_be_adjusted_is_planned():
    block, truth = bundle.simulate(**SMALL)
    two = replace(
        block,
        control=Control(
            block.control.names.take([0, 1]),
            *(own[:2] for own in (block.control.position, block.control.sigma, block.control.check)),
        ),
    )
    with pytest.raises(bundle.AdjustmentError, match="datum"):
        bundle.adjust(two)
    plan = planned(two, 1, blunders="report")
    result = bundle.adjust(surveyed(two, truth, chosen(plan)), blunders="report")
    assert np.isinf(predicted(plan, 0)).all()
    assert predicted(plan) == pytest.approx(stated(result) / result.sigma0, rel=0.01)
    assert ["Z" in own for own in plan.sites["unchecked"][:3]] == [True] * 3  # three heights only just hold a block


def test_simulated_flights_bear_it_out():
    exact, truth = bundle.simulate(**SMALL | {"control": "none"}, noise=0.0)
    exact = replace(exact, sigma_image=0.5)
    plan, random, found = planned(exact, 5, blunders="report"), np.random.default_rng(1), []
    for _ in range(30):
        xy = exact.observations.xy + 0.5 * random.normal(size=exact.observations.xy.shape)
        block = surveyed(replace(exact, observations=replace(exact.observations, xy=xy)), truth, chosen(plan), random)
        found.append(support.errors(bundle.adjust(block, blunders="report", statistics=False, threads=1), block, truth))
    assert support.in_plan_and_height(np.vstack(found)) == pytest.approx(predicted(plan), rel=0.1)


def test_a_sample_of_the_points_gives_the_rms_of_all(monkeypatch):
    block, truth = bundle.simulate(**SMALL | {"points_per_photo": 200})
    monkeypatch.setattr(forecast, "MOST_WITNESSES", len(block.points) // 4)
    plan = planned(block, 3)
    assert predicted(plan) == pytest.approx(stated(bundle.adjust(surveyed(block, truth, chosen(plan)))), rel=0.03)


def test_one_point_beside_a_receiver_is_not_checked_and_three_are():
    """In the stated model it would be. But its blunder looks just as a wrong base station does."""
    block, _ = bundle.simulate(**SMALL | KINDS["receiver"])
    lone = planned(block, 1)
    assert lone.sites["unchecked"][0] == "XYZ"
    assert any("Nothing would check" in warning and chosen(lone)[0] in warning for warning in lone.warnings)
    assert not any(planned(block, 1, blunders="report").sites["unchecked"])
    assert not any(planned(block, 3).sites["unchecked"])


def test_poor_control_still_checks_itself():
    block, _ = bundle.simulate(**SMALL | {"control": "grid", "control_spacing": 1.5, "control_sigma": 0.5})
    plan = planned(replace(block, control=replace(block.control, sigma=block.control.sigma / 10)), 1)
    assert not any(plan.sites["unchecked"])


def test_measurements_without_noise_have_their_stated_sigma():
    exact, _ = bundle.simulate(**SMALL, noise=0.0)
    result = bundle.adjust(exact, blunders="report")
    assert 1 <= predicted(planned(exact, 0))[1] / (stated(result) / result.sigma0)[1] < 1.5
