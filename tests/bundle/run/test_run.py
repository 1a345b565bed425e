"""The run as a whole: what it refuses before it begins, and what does not depend on how it is run."""

from dataclasses import replace

import pytest
from pytest import approx

import bundle
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal
from bundle.results.restoring import restore
from bundle.run.options import Options
from bundle.run.state import Amendment, State
from bundle.run.task import WayBack
from bundle.run.workspace import Workspace


def test_a_prior_stays_where_it_was_stated_however_often_the_block_is_adjusted(tmp_path):
    block, _ = bundle.simulate(points_per_photo=60, estimate="f", camera_error=20, navigation="positions")
    block = replace(block, cameras={name: replace(one, sigmas={"f": 0.005}) for name, one in block.cameras.items()})
    first = bundle.adjust(block, mend="none")
    first.write(tmp_path / "out", report=False)
    bundle.write(restore(block, tmp_path / "out")[0], tmp_path / "adjusted")
    for adjusted in (first.block, bundle.read(tmp_path / "adjusted")):
        assert adjusted.cameras["camera"].parameters["f"] == approx(first.cameras["value"][0]) != approx(80, abs=0.01)
        again = bundle.adjust(adjusted, mend="none")
        assert again.cameras["value"][0] == approx(first.cameras["value"][0], abs=1e-7)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_sigma0_under_a_robust_loss_does_not_depend_on_the_statistics(loss):
    block, _ = bundle.simulate(points_per_photo=80, blunder_share=0.2, control_blunders=1)
    with_them, without = (bundle.adjust(block, loss=loss, statistics=wanted) for wanted in (True, False))
    assert without.sigma0 == approx(with_them.sigma0, rel=1e-4)


@pytest.mark.parametrize(("control", "words"), [("none", "no point nowhere"), ("grid", "for a free network")])
def test_wrong_datum_points_are_refused_before_any_work(control, words):
    block, told = bundle.simulate(points_per_photo=40, control=control)[0], set()
    with pytest.raises(bundle.InputError, match=words):
        bundle.adjust(block, datum_points=["1", "nowhere"], progress=lambda doing, share: told.add(doing))
    assert told == {"Screening"}


@pytest.mark.parametrize("way", WayBack)
def test_every_way_back_is_bounded(way):
    journal = Journal()
    state = State(bundle.simulate(points_per_photo=20)[0], Workspace(Options(), journal), journal)
    for _ in range(way.most):
        state.amend(Amendment(way, task=state.task))
    with pytest.raises(AdjustmentError, match=way.refusal[:20]):
        state.amend(Amendment(way, task=state.task))
