"""The errors that a simulated block does not state, each against its formula, and von Gruber's pattern."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

import blocks
from blocks.errors import InputError
from blocks.simulator import Simulation, ground, simulate, write_simulation
from blocks.validate import validate

EXACT = Simulation(
    strips=4, points_per_photo=40, noise=0, navigation="opk", navigation_sigma=1e-9, attitude_sigma=1e-9, flights=2
)


def pixels(truth, photo, point, f=80.0):
    u, v, w = np.einsum("nji,nj->in", truth.rotation[photo], truth.points[point] - truth.position[photo])
    return np.column_stack([4000 - f * u / w / 0.006, 6000 + f * v / w / 0.006])


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_seed_gives_the_block_that_it_gave_before_there_were_flaws():
    block, _ = simulate(points_per_photo=40, navigation="rph", lever_arm=1, boresight=0.2, shift="strip", drift="strip")
    sums = [column.sum() for column in (block.observations.xy, block.navigation.position, block.navigation.attitude)]
    assert sums == pytest.approx([6992588.6859499, 17983.566541606797, 6.395756466107206], rel=1e-12)


def test_a_deformation_is_legendres_terms_and_changes_nothing_else():
    (plain, _), (block, truth) = simulate(EXACT, noise=0.5), simulate(EXACT, noise=0.5, deformation=0.4)
    assert block.cameras == plain.cameras
    exact = pixels(truth, block.observations.photo, block.observations.point)
    a, b = (exact / (4000, 6000) - 1).T
    degrees = [(i, total - i) for total in (2, 3) for i in range(total + 1)]
    terms = truth.lens_flaws.deformation[0]
    moved = sum(np.outer(eval_legendre(i, a) * eval_legendre(j, b), terms[:, i, j]) for i, j in degrees)
    assert_allclose(block.observations.xy - plain.observations.xy, moved, atol=1e-8)
    many = simulate(EXACT, deformation=0.4, deformation_degree=8)[1].lens_flaws.deformation
    assert np.count_nonzero(many) == 2 * 42 and many[many != 0].std() == pytest.approx(0.4, rel=0.2)


def test_a_wrong_lens_is_the_estimated_one_held():
    (held, truth), (free, _) = simulate(EXACT, wrong_lens="f,k1"), simulate(EXACT, estimate="f,k1")
    assert_array_equal(held.observations.xy, free.observations.xy)
    assert held.cameras == simulate(EXACT)[0].cameras and truth.cameras["camera"].parameters["k1"] != 0


def test_an_affinity_scales_x_alone():
    block, truth = simulate(EXACT, affinity=0.002)
    exact = pixels(truth, block.observations.photo, block.observations.point) - (4000, 6000)
    assert_allclose((block.observations.xy - (4000, 6000)) * (1.002, 1), exact, atol=1e-6)


@pytest.mark.parametrize("zoom", [0.15, -0.3])
def test_each_photo_sees_all_that_its_own_lens_shows(zoom):
    block, truth = simulate(EXACT, lens_by_flight=0.03, zoom=zoom, shuffle=True)
    lens, rays = truth.lens_flaws, block.observations
    photo, point = np.indices((len(block.photos), len(block.points))).reshape(2, -1)
    exact = (pixels(truth, photo, point, 80 * lens.scale[photo]) + lens.centre[photo]).reshape(len(block.photos), -1, 2)
    assert_allclose(rays.xy, exact[rays.photo, rays.point], atol=1e-6)
    assert ((exact > 8) & (exact < (7992, 11992))).all(axis=2).sum() == len(rays)
    assert len(np.unique(lens.centre, axis=0)) == 2 and block.cameras["camera"].parameters == {"f": 80}


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_a_zoom_and_a_stretch_are_of_photos_that_follow_each_other(share):
    block, truth = simulate(EXACT, zoom=0.1, stretch=2.0, run_share=share)
    off = np.linalg.norm(block.navigation.position - truth.position, axis=1)
    for size, values in ((0.1, truth.lens_flaws.scale - 1), (2.0, off)):
        run = np.flatnonzero(values > 1e-6)
        assert len(run) == np.ptp(run) + 1 == 24 * share and values[run] == pytest.approx(size)


def test_wander_has_its_size_and_its_memory():
    """A base takes 4 s, so the correlation falls to 1/e in five photos."""
    size = {"strips": 1, "photos_per_strip": 3000, "points_per_photo": 1, "flights": 1, "control": "none"}
    block, truth = simulate(EXACT, **size, wander=1.5, wander_time=20)
    error = block.navigation.position - truth.position
    assert error.std() == pytest.approx(1.5, rel=0.06)
    for photos in (1, 5, 10):
        correlation = np.mean(error[photos:] * error[:-photos]) / error.var()
        assert correlation == pytest.approx(np.exp(-photos / 5), abs=0.05)


def test_the_navigation_holds_what_the_block_does_not_state():
    stated = EXACT.changed(jitter=0, lever_arm=1, boresight=0.5, shift="flight", drift="strip")
    by_flight = {"lever_arm_by_flight": 0.2, "lag_by_flight": 0.01, "boresight_by_flight": 0.3}
    hidden = "shift,drift,lever_arm,boresight"
    block, truth = simulate(stated, **by_flight, lag=0.1, height_datum=-40, quarter_turns=1, unstated=hidden)
    validate(block)
    navigation, flaws, time = block.navigation, truth.navigation_flaws, block.photos.time
    assert (navigation.shift, navigation.drift, navigation.lag) == ("none", "none", 0)
    assert navigation.lever_arm == navigation.boresight == (0, 0, 0)

    elapsed = time - [time[truth.strip == strip].mean() for strip in truth.strip]
    offset = np.einsum("nij,nj->ni", truth.rotation, truth.lever_arm + flaws.lever_arm)
    offset[:, 2] -= 40
    offset += truth.shift[truth.strip] + truth.drift[truth.strip] * elapsed[:, None]
    offset[:, 0] += np.where(truth.strip % 2, -60, 60) * flaws.lag
    assert_allclose(navigation.position, truth.position + offset, atol=1e-6)
    body, mounting = (Rotation.from_euler("XYZ", a) for a in (navigation.attitude, truth.boresight + flaws.boresight))
    assert_allclose((body * mounting).as_matrix(), truth.rotation, atol=1e-8)

    assert flaws.lag == pytest.approx(0.1, abs=0.04) and np.degrees(flaws.boresight[:, 2]) == pytest.approx(90, abs=1)
    for own in (truth.shift[truth.strip], flaws.lever_arm, flaws.lag, flaws.boresight):
        assert (own[:12] == own[0]).all() and (own[12:] == own[12]).all() and (own[0] != own[12]).all()
    assert simulate(stated)[0].navigation.shift == "flight"


def test_flights_are_named_and_parted_by_a_pause_unless_they_are_unstated():
    named, hidden = (simulate(EXACT, unstated=unstated)[0].photos for unstated in ("", "flights"))
    assert named.flight.tolist() == ["1"] * 12 + ["2"] * 12 and hidden.flight is None
    assert_allclose(named.time - hidden.time, np.repeat([0, 1800], 12))


def test_the_flaws_of_a_rig_are_written_with_the_truth(tmp_path):
    settings = EXACT.changed(rig="oblique", points_per_photo=10, deformation=0.3, lens_by_flight=0.002, wander=1.0)
    folder, (block, truth) = write_simulation(settings, tmp_path / "block").truth, simulate(settings)
    assert blocks.read(tmp_path / "block").photos.flight == block.photos.flight
    rows, term = table(folder / "flaws.csv"), table(folder / "deformation.csv")[-1]
    assert [float(row["scale"]) for row in rows] == truth.lens_flaws.scale.tolist()
    wander = (block.navigation.position - truth.position[:24])[:, 2]
    assert_allclose([float(row["offset_Z"]) for row in rows], np.tile(wander, 5), atol=1e-6)
    assert (term["camera"], term["i"], term["j"]) == ("right", "3", "0")
    assert float(term["y"]) == truth.lens_flaws.deformation[4, 1, 3, 0]


@pytest.mark.parametrize("each", [1, 2])
def test_grubers_pattern_has_nine_places_in_a_photo_and_six_in_a_model(each, monkeypatch):
    monkeypatch.setattr(ground, "TILE_MEASUREMENTS", 100)
    block, _ = simulate(gruber_points=each, jitter=0.5, control="none")
    rays = block.observations
    assert len(block.points) == each * 6 * 7
    assert np.bincount(rays.photo).tolist() == [6 * each, *[9 * each] * 4, 6 * each] * 3
    assert len(set(rays.point[rays.photo == 8]) & set(rays.point[rays.photo == 9])) == 6 * each
    assert set(np.bincount(rays.point)) == {2, 3, 4, 6}


def test_cross_strips_have_their_own_places_of_gruber():
    block, _ = simulate(gruber_points=1, cross_strips=2, control="none")
    assert np.bincount(block.observations.photo).min() >= 6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wander": 1}, "wander needs navigation"),
        ({"navigation": "positions", "quarter_turns": 1}, "quarter_turns needs observed attitudes"),
        ({"lens_by_flight": 0.01}, "needs several flights"),
        ({"flights": 4}, "above the number of strips"),
        ({"navigation": "opk", "shift": "flight"}, "flights that the block names"),
        ({"wrong_lens": "k9"}, "wrong_lens names 'k9'"),
        ({"unstated": "lag"}, "use some of shift"),
        ({"navigation": "opk", "unstated": "boresight", "estimate_boresight": True}, "leave out one"),
        ({"gruber_points": 1, "side_overlap": 0}, "images' edges"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(**settings)
