from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from tests.edits import changed, keep_rows, photo_error, planted, removed, said
from tests.troubles import with_few_points, with_mismatches

BLOCK = {"strips": 4, "photos_per_strip": 10, "points_per_photo": 200, "control_spacing": 3}


def spoil_rows(block, rows, errors):
    xy = block.observations.xy.copy()
    xy[rows] += errors
    return changed(block, "observations", xy=xy)


def spoil(block, row, error):
    key = block.photos.names[block.observations.photo[row]], block.points.names[block.observations.point[row]]
    return spoil_rows(block, row, error), key


def rows_of_a_point(block, rays):
    """The measurements of a tie point with so many rays."""
    counts = np.bincount(block.observations.point)
    counts[block.points.names.find(block.control.names)] = 0
    return np.flatnonzero(block.observations.point == np.flatnonzero(counts == rays)[7])


@pytest.mark.parametrize("stated", [1, 3, 1 / 3])
def test_blunders_go_and_good_points_stay_whatever_sigma_is_stated(stated):
    block, truth = bundle.simulate(**BLOCK, blunder_share=0.1)
    result = bundle.adjust(replace(block, sigma_image=stated * block.sigma_image))
    wrong, gone = planted(block, truth), removed(result)
    assert len(wrong) > 40 and wrong <= gone and not removed(result, "control")
    assert len({point for _, point in gone} - {point for _, point in wrong}) <= 0.002 * len(block.points)
    assert result.sigma0 * stated == approx(1, abs=0.04) and result.factorizations <= 25


def test_every_solver_eliminates_alike(solvers):
    block, _ = bundle.simulate(**BLOCK, blunder_share=0.1, control_blunders=1, seed=1)
    first, *others = (bundle.adjust(block, solver=solver) for solver in solvers)
    for other in others:
        assert removed(other) == removed(first) and other.sigma0 == approx(first.sigma0, rel=1e-8)


def test_with_no_effect_the_result_is_near_plain_least_squares_on_what_was_kept():
    block, _ = bundle.simulate(**BLOCK, blunder_share=0.1, navigation="opk", navigation_blunders=2, control_blunders=1)
    result = bundle.adjust(block)
    plain = bundle.adjust(result.block, blunders="report")
    assert (plain.redundancy, len(plain.blunders)) == (result.redundancy, 0)
    assert np.abs((plain.photos["X"] - result.photos["X"]) / result.photos["sigma_X"]).max() < 0.5
    assert result.photos["sigma_Z"] == approx(1.05 * plain.photos["sigma_Z"], rel=0.1)  # with the doubt in the model
    assert len(result.residuals) + len(removed(result)) == len(block.observations)


@pytest.mark.parametrize("seed", range(3))
def test_control_and_navigation_blunders_are_found_with_their_sizes(seed):
    block, truth = bundle.simulate(**BLOCK, navigation="opk", navigation_blunders=3, control_blunders=2, seed=seed)
    result = bundle.adjust(block)
    found = {
        (row["photo"] + row["point"], row["component"]): row["estimate"]
        for row in result.blunders.rows()
        if row["kind"] != "image"
    }
    expected = {}
    for kind, row, error in zip(truth.blunders.kind, truth.blunders.row, truth.blunders.error, strict=True):
        name = block.control.names[row] if kind == "control" else block.photos.names[block.navigation.photo[row]]
        expected |= {(name, axis): value for axis, value in zip("XYZ", error, strict=True) if abs(value) > 1}
    assert expected and {key: found.get(key) for key in expected} == approx(expected, abs=0.35)
    assert len({name for name, _ in found}) <= 5


@pytest.mark.parametrize("share", [0.05, 0.15])
def test_mismatches_of_hundreds_of_pixels(share):
    clean, _ = bundle.simulate(**BLOCK)
    block, truth = bundle.simulate(**BLOCK, mismatch_share=share)
    result = bundle.adjust(block)
    assert result.converged and result.sigma0 == approx(1, abs=0.05)
    assert photo_error(result, truth) < (1.5 if share < 0.1 else 2.5) * photo_error(bundle.adjust(clean), truth)
    lost = {point for _, point in removed(result)} - {point for _, point in planted(block, truth)}
    assert len(lost) <= 0.005 * len(block.points)


def test_mismatches_so_many_that_none_stands_apart():
    settings = {"strips": 3, "photos_per_strip": 14, "points_per_photo": 40, "jitter": 3, "relief": 0, "seed": 110}
    block, _ = bundle.simulate(**settings, control="none", mismatch_share=0.1, estimate="f,x0,y0,k1,k2,p1,p2")
    result = bundle.adjust(block)
    assert result.converged and result.sigma0 == approx(1, abs=0.15)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_resists_blunders_and_removes_nothing(loss):
    block, truth = bundle.simulate(**BLOCK, blunder_share=0.2)
    result = bundle.adjust(block, loss=loss)
    assert result.converged and len(result.residuals) == len(block.observations) and not removed(result)
    assert photo_error(result, truth) < 0.5 * photo_error(bundle.adjust(block, blunders="report"), truth)
    wrong = planted(block, truth)
    assert len(wrong & set(zip(result.blunders["photo"], result.blunders["point"], strict=True))) > 0.95 * len(wrong)


@pytest.mark.parametrize(("axis", "error"), [(0, 1.0), (1, -2.0), (2, 1.5)])
def test_a_wrong_fixed_coordinate_is_named_with_its_size(axis, error):
    block, truth = bundle.simulate(**BLOCK, control_sigma=0)
    position, name = block.control.position.copy(), block.control.names[3]
    position[3, axis] += error
    result = bundle.adjust(changed(block, "control", position=position))
    (row,) = (row for row in result.blunders.rows() if row["kind"] == "control" and np.isfinite(row["estimate"]))
    assert (row["point"], row["component"], row["estimate"]) == (name, "XYZ"[axis], approx(error, abs=0.3))
    assert said(result, "removed whole", name)
    assert photo_error(result, truth) < 1.3 * photo_error(bundle.adjust(block), truth)


@pytest.mark.parametrize("fault", ["noisy", "garbage"])
def test_a_photo_whose_measurements_are_nearly_all_wrong_is_named(fault):
    block, truth = bundle.simulate(strips=4, photos_per_strip=10)
    xy, own, random = block.observations.xy.copy(), block.observations.photo == 14, np.random.default_rng(0)
    xy[own] = random.normal(xy[own], 5) if fault == "noisy" else random.permutation(xy[own])
    result = bundle.adjust(changed(block, "observations", xy=xy))
    assert said(result, "lost most" if fault == "noisy" else "set aside", block.photos.names[14])
    photos = block.photos.names.find(result.photos["photo"])
    assert np.abs(result.photos.array(*"XYZ") - truth.position[photos])[photos != 14].max() < 0.6


@pytest.mark.parametrize(("rays", "wrong", "verdict"), [(20, 9, "doubtful"), (20, 3, "sound"), (60, 24, "sound")])
def test_a_photo_that_loses_many_rays_is_in_doubt_if_few_are_left(rays, wrong, verdict):
    block, _ = bundle.simulate(strips=4, photos_per_strip=10, forward_overlap=0.8, side_overlap=0.6, seed=0)
    random = np.random.default_rng(0)
    block = with_few_points(block, [14], rays, random)
    rows = np.flatnonzero(block.observations.photo == 14)[-wrong:]
    result = bundle.adjust(spoil_rows(block, rows, random.normal(0, 20, (wrong, 2))))
    assert result.verdict == verdict
    assert bool(said(result, "unusually many", block.photos.names[14])) == (verdict == "doubtful")


def test_an_error_that_other_blunders_leave_untestable_is_not_given_as_zero():
    block, _ = bundle.simulate(strips=3, photos_per_strip=6, points_per_photo=20, control_blunders=2, seed=179)
    blunders = bundle.adjust(with_mismatches(block, 0.1, np.random.default_rng(179))).blunders
    assert len(blunders) > 20 and not (blunders["statistic"] == 0).any()


def test_a_blunder_has_its_size_and_is_only_listed_in_report_mode():
    block, _ = bundle.simulate(**BLOCK)
    block, key = spoil(block, rows_of_a_point(block, 6)[2], (3, -12))
    for mode, action in (("eliminate", "removed"), ("report", "reported")):
        (row,) = (row for row in bundle.adjust(block, blunders=mode).blunders.rows() if row["point"] == key[1])
        assert (row["photo"], row["component"], row["action"]) == (key[0], "y", action)
        assert (row["estimate"], row["estimate_x"]) == approx((-12, 3), abs=2) and row["statistic"] > 15


def test_rays_that_cannot_be_told_apart_go_as_one_group_with_their_point():
    block, _ = bundle.simulate(**BLOCK, jitter=0)
    block, (_, point) = spoil(block, rows_of_a_point(block, 3)[1], (15, 0))
    result = bundle.adjust(block)
    rows = [row for row in result.blunders.rows() if row["point"] == point]
    assert [row["action"] for row in rows] == ["removed"] * 3 and len({row["group"] for row in rows}) == 1
    assert point not in result.points["point"] and point in result.set_aside["name"]


def test_a_two_ray_point_gets_the_least_error_that_explains_it():
    block, _ = bundle.simulate(**BLOCK | {"strips": 1, "control": "none"})
    for row in np.flatnonzero(np.bincount(block.observations.point)[block.observations.point] == 2)[::150]:
        spoilt, (_, point) = spoil(block, row, (0, 8))
        rows = [row for row in bundle.adjust(spoilt).blunders.rows() if row["point"] == point]
        assert [(row["component"], abs(row["estimate"])) for row in rows] == [("y", approx(8, abs=2.5))] * 2


def test_a_group_that_holds_the_datum_is_kept_and_named():
    block, truth = bundle.simulate(**BLOCK | {"control": "corners"})
    position = block.control.position.copy()
    position[0, 2] += 30
    result = bundle.adjust(changed(block, "control", position=position))
    rows = [row for row in result.blunders.rows() if row["kind"] == "control"]
    assert len(rows) == 4 and {(row["component"], row["action"], row["group"]) for row in rows} == {
        ("Z", "reported", rows[0]["group"])
    }
    assert said(result, "could not be removed") and photo_error(result, truth) > 1
    assert len(removed(result)) < 5  # its echoes in the tie points are no blunders


def test_a_wrong_control_point_with_one_ray_is_removed_whole():
    block, truth = bundle.simulate(**BLOCK)
    name, point = block.control.names[5], block.points.names.find(block.control.names)[5]
    block = keep_rows(
        block,
        "observations",
        np.delete(np.arange(len(block.observations)), np.flatnonzero(block.observations.point == point)[1:]),
    )
    for error in (1.5, 200):
        position = block.control.position.copy()
        position[5, 0] += error
        result = bundle.adjust(changed(block, "control", position=position))
        assert said(result, "removed", name) and name not in result.points["point"]
        assert result.sigma0 == approx(1, abs=0.04) and photo_error(result, truth) < 0.15


def test_two_blunders_in_one_point_that_mask_each_other():
    block, _ = bundle.simulate(
        **BLOCK | {"forward_overlap": 0.8, "side_overlap": 0.0, "strips": 1, "control": "none"}, jitter=0
    )
    rows = rows_of_a_point(block, 5)
    rows = rows[np.argsort(block.observations.photo[rows])]
    block, first = spoil(block, rows[1], (9, 0))
    block, second = spoil(block, rows[2], (12, 0))
    residuals = bundle.adjust(block, blunders="report").residuals
    own = residuals["point"] == first[1]
    worst = residuals["photo"][own][np.abs(residuals["wx"][own]).argmax()]
    assert worst not in (first[0], second[0])  # one-at-a-time snooping would begin with a good measurement
    assert {key for key in removed(bundle.adjust(block)) if key[1] == first[1]} == {first, second}


def test_error_free_data_has_no_blunders():
    block, truth = bundle.simulate(**BLOCK, noise=0, control_sigma=0)
    result = bundle.adjust(block)
    assert result.converged and len(result.blunders) == 0 and photo_error(result, truth) < 1e-7


def test_reweighting_finds_each_groups_sigmas():
    block, _ = bundle.simulate(**BLOCK, navigation="opk")
    block = changed(replace(block, sigma_image=1.0), "navigation", sigma_attitude=block.navigation.sigma_attitude / 4)
    assert not bundle.adjust(block, blunders="report").summary["global_test"]["passed"]
    result = bundle.adjust(block, reweight=True)
    factors = dict(zip(result.groups["group"], result.groups["sigma_factor"], strict=True))
    assert (factors["image"], factors["navigation attitude"]) == (approx(0.5, rel=0.04), approx(4, rel=0.2))
    assert result.summary["global_test"]["passed"]


def test_a_minimal_detectable_error_is_found_four_times_in_five_and_has_its_stated_effect():
    block, _ = bundle.simulate(**BLOCK)
    result, row = bundle.adjust(block, blunders="report"), rows_of_a_point(block, 4)[0]
    size, effect, w = (result.residuals[name][row] for name in ("mde_y", "effect_y", "wy"))
    after = bundle.adjust(spoil(block, row, (0, size))[0], blunders="report")
    rise = (w * result.sigma0 - after.residuals["wy"][row] * after.sigma0) / result.summary["robust_sigma0"]
    assert rise == approx(4 + 0.8416, rel=1e-3)
    moved = (after.residuals.array("vx", "vy") - result.residuals.array("vx", "vy")) / block.sigma_image
    moved[row, 1] += size / block.sigma_image
    assert np.linalg.norm(moved) / result.sigma0 == approx(effect, rel=5e-3)


def test_inner_constraints_over_chosen_points():
    block, _ = bundle.simulate(**BLOCK | {"control": "none", "strips": 2})
    chosen = block.points.names.take([0, 50, 700, 900])
    own, overall = (bundle.adjust(block, blunders="report", datum_points=names) for names in (chosen.tolist(), None))
    assert np.trace(own.covariance(points=chosen).matrix) < 0.8 * np.trace(overall.covariance(points=chosen).matrix)
    assert own.covariance(points=chosen).matrix @ np.tile(np.eye(3), (4, 1)) == approx(0, abs=1e-10)
    with pytest.raises(bundle.InputError, match="at least three"):
        bundle.adjust(block, datum_points=chosen.tolist()[:2])
