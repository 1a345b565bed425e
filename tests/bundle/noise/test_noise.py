"""The noise that is learned from a block, against the simulated truth."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks.names import Names
from bundle.noise.tail import fit_tail
from tests.edits import changed, photo_error, planted, removed

BLOCK = {"strips": 3, "photos_per_strip": 8, "points_per_photo": 400, "control_spacing": 3}


def true_errors(result, block, truth):
    """Of the photos and of the points, over their stated standard deviations."""
    found = []
    for table, key, names, true in (
        (result.photos, "photo", block.photos.names, truth.position),
        (result.points, "point", block.points.names, truth.points),
    ):
        found.append(
            (table.array(*"XYZ") - true[names.find(table[key])]) / table.array("sigma_X", "sigma_Y", "sigma_Z")
        )
    return found


@pytest.mark.parametrize("degrees", [3, 5, 8])
def test_the_tail_of_a_sample_is_found(degrees):
    sizes = np.abs(0.7 * np.random.default_rng(0).standard_t(degrees, 50_000))
    tail = fit_tail(sizes, np.median(sizes) / 0.6745)
    assert (tail.degrees, tail.scale) == (approx(degrees, rel=0.3), approx(0.7, rel=0.05))


@pytest.mark.parametrize("count", [100, 2_000, 100_000])
def test_a_gaussian_sample_has_none(count):
    samples = np.abs(np.random.default_rng(0).normal(size=(10, count)))
    assert all(fit_tail(sizes, np.median(sizes) / 0.6745) is None for sizes in samples)


def test_heavy_tails_are_weighed_and_the_standard_deviations_hold():
    of_photos, of_points, gains = [], [], []
    for seed in range(8):
        block, truth = bundle.simulate(**BLOCK, noise_tail=3, seed=seed)
        result = bundle.adjust(block)
        assert 2.5 <= result.summary["noise"]["degrees_of_freedom"] <= 6 and result.summary["rounds"] <= 3
        assert len(removed(result)) < 0.02 * len(block.observations) and result.verdict == "sound"
        photos, points = true_errors(result, block, truth)
        of_photos.append(photos)
        of_points.append(points)
        gains.append(photo_error(result, truth) / photo_error(bundle.adjust(block, blunders="report"), truth))
    assert np.concatenate(of_photos).std() == approx(1, abs=0.15) and np.mean(gains) < 0.95
    assert np.quantile(np.abs(np.concatenate(of_points)), 0.68) == approx(1, abs=0.2)


def test_blunders_are_found_in_heavy_tails_and_are_no_tail_in_gaussian_noise():
    for tail in (4, None):
        block, truth = bundle.simulate(**BLOCK, noise_tail=tail, blunder_share=0.1, blunder_min=25)
        result = bundle.adjust(block)
        assert (result.summary["noise"]["degrees_of_freedom"] is None) == (tail is None)
        assert len(planted(block, truth) - removed(result)) <= 0.03 * len(truth.blunders)


def test_an_explicit_critical_value_cuts_the_tail():
    block, _ = bundle.simulate(**BLOCK, noise_tail=4)
    result = bundle.adjust(block, critical=4)
    assert result.summary["noise"]["degrees_of_freedom"] is None and "weight" not in result.residuals.columns
    w = np.abs(result.residuals.array("wx", "wy")) * result.sigma0 / result.summary["robust_sigma0"]
    assert 3.8 < np.nanmax(w) <= 4.001


def with_classes():
    """Every other strip has a noisier camera, the largest features are noisier, and so are the marks."""
    block, truth = bundle.simulate(**BLOCK | {"strips": 4, "control_spacing": 1}, noise=0)
    own, random = block.observations, np.random.default_rng(0)
    scale, second = random.uniform(1, 5, len(block.points))[own.point], truth.strip % 2
    marks = np.isin(own.point, block.points.names.find(block.control.names))
    sigma = 0.3 * np.where(marks, 3, np.where(scale > 4, 2, 1)) * np.where(second[own.photo], 1.6, 1)
    block = changed(block, "observations", xy=own.xy + sigma[:, None] * random.normal(size=own.xy.shape), scale=scale)
    cameras = dict.fromkeys("ab", block.cameras["camera"])
    return (
        changed(replace(block, cameras=cameras, sigma_image=0.5), "photos", camera=second.astype(np.int32)),
        truth,
        sigma,
    )


def test_cameras_feature_sizes_and_marks_get_sigmas_of_their_own(tmp_path):
    block, _, sigma = with_classes()
    result = bundle.adjust(block)
    found = {(one["camera"], one["kind"]): one["sigma_factor"] for one in result.summary["noise"]["classes"]}
    small, large, marks = (next(kind for _, kind in found if word in kind) for word in ("up to", "over", "marks"))
    ratios = [found[key] / found["a", small] for key in (("b", small), ("a", large), ("a", marks))]
    assert ratios == approx([1.6, 2, 3], rel=0.2) and len(removed(result)) < 0.002 * len(sigma)
    stated = bundle.adjust(changed(block, "observations", sigma=sigma))
    assert stated.summary["noise"]["classes"] == []
    assert result.photos["sigma_Z"] == approx(stated.photos["sigma_Z"], rel=0.12)
    result.write(tmp_path / "out")
    assert "Noise by class of measurement" in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_learned_weights_carry_over_to_a_resumed_run_and_to_sequential_work(tmp_path):
    block, _, _ = with_classes()
    tail = np.random.default_rng(1).standard_t(2, (len(block.observations), 2))
    block = changed(block, "observations", xy=block.observations.xy + 0.2 * tail)

    def stop(doing, share):
        if doing == "Testing, round 1":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bundle.adjust(block, scratch=tmp_path, progress=stop)
    whole, resumed = bundle.adjust(block), bundle.adjust(block, scratch=tmp_path, resume=True)
    assert whole.summary["noise"]["degrees_of_freedom"] and 0 < whole.residuals["weight"].min() < 0.3
    sigma = whole.photos.array("sigma_X", "sigma_Y", "sigma_Z")
    assert resumed.sigma0 == approx(whole.sigma0, rel=1e-5)
    assert np.abs((resumed.photos.array(*"XYZ") - whole.photos.array(*"XYZ")) / sigma).max() < 0.01
    online, photo = bundle.Sequential(whole), Names(whole.photos["photo"])[5]
    ours, theirs = (one.covariance(photos=[photo]).matrix / one.sigma0**2 for one in (online, whole))
    assert online.sigma0 == approx(whole.sigma0, rel=1e-4)
    assert 0.7 < (ours.diagonal() / theirs.diagonal()).min() < 1.001  # the doubt in the effects stays behind
