"""Which sites a plan chooses."""

import numpy as np
import pytest

import bundle
from bundle.planning import choice
from tests.bundle.planning import support
from tests.bundle.planning.support import chosen, predicted, stated, surveyed

SMALL = {"strips": 2, "photos_per_strip": 6, "points_per_photo": 40, "control": "corners"}


@pytest.mark.parametrize(("control", "blunders"), [("none", "report"), ("corners", "eliminate")])
def test_the_choice_is_near_the_best_of_all_subsets(control, blunders, tmp_path):
    block, _ = bundle.simulate(**SMALL | {"control": control})
    names = block.points.names.take(np.arange(len(block.control), len(block.points))[::19][:8]).tolist()
    ours, others = support.against_all_subsets(block, names, 4, tmp_path, blunders=blunders, threads=1)
    assert len(others) == 70
    assert others[0] * 0.999 < ours < others[0] * 1.05 < others[-1]


def test_a_shortlist_and_its_neighbours_do_as_well_as_all_points(monkeypatch):
    block, _ = bundle.simulate(**SMALL | {"control": "none"})
    found = []
    for shortlist in (40, len(block.points)):
        monkeypatch.setattr(choice, "SHORTLIST", shortlist)
        found.append(np.hypot(*predicted(bundle.plan(block, choose=5, blunders="report", threads=1))))
    assert found[0] < 1.02 * found[1]


def test_an_accuracy_is_met_with_no_point_to_spare():
    block, truth = bundle.simulate(**SMALL)
    accuracy = 1.005 * predicted(bundle.plan(block, choose=4, threads=1))
    plan = bundle.plan(block, accuracy=accuracy, threads=1)
    assert len(chosen(plan)) == 4
    assert (stated(bundle.adjust(surveyed(block, truth, chosen(plan)))) < 1.02 * accuracy).all()
    assert chosen(bundle.plan(block, accuracy="1,1", threads=1)) == []


def test_an_accuracy_out_of_reach_is_refused(tmp_path):
    block, _ = bundle.simulate(**SMALL | {"points_per_photo": 100})
    with pytest.raises(bundle.AdjustmentError, match="no control can give"):
        bundle.plan(block, accuracy=(0.01, 0.01))
    sites = support.write_table(tmp_path / "sites.csv", "point", zip(("1", "2")))
    with pytest.raises(bundle.AdjustmentError, match=r"2 control points would leave .* more sites"):
        bundle.plan(block, accuracy=(0.055, 0.18), sites=sites)


def test_a_strip_that_may_be_domed_gets_control_in_its_middle():
    block, _ = bundle.simulate(strips=1, photos_per_strip=16, points_per_photo=60, control="corners")
    plan, trusting = (bundle.plan(block, choose=1, blunders=mode, threads=1) for mode in ("eliminate", "report"))
    assert predicted(plan, 0)[1] > 2 * predicted(trusting, 0)[1]
    assert predicted(plan)[1] < 0.3 * predicted(plan, 0)[1]
    assert abs(plan.curve["X"][1]) < 0.2 * block.photos.position[:, 0].max()


def test_sites_are_places_or_names(tmp_path):
    block, truth = bundle.simulate(**SMALL)
    x, y, _ = truth.points[60].round(2)
    rows = [("gate", x + 3, y), ("7", "", ""), ("", "", ""), ("8", x + 1e5, y), (block.control.names[0], "", "")]
    plan = bundle.plan(block, choose=2, sites=support.write_table(tmp_path / "sites.csv", "point,X,Y", rows))
    assert sorted(chosen(plan)) == ["7", "gate"]
    assert plan.curve["X"][plan.curve["point"] == "gate"] == x + 3
    real = bundle.adjust(surveyed(block, truth, ["7", block.points.names[60]]))
    assert predicted(plan) == pytest.approx(stated(real), rel=0.02)
    assert [warning.split(": ")[1] for warning in plan.warnings] == ["8.", f"{block.control.names[0]}."]
