from dataclasses import replace

import numpy as np
import pytest

import bundle
from bundle.findings import Code, Severity
from bundle.results import weak_points as module
from bundle.results.weak_points import weak_among, weak_points
from storage import Store
from storage.store import Buckets

# The cross strips pass almost over some exposures, and the overlaps leave ground that only such a pair sees.
CROSSED = {"strips": 6, "photos_per_strip": 7, "forward_overlap": 0.5, "side_overlap": 0.2, "cross_strips": 3}


def longest_bases(block, truth):
    rays, longest = block.observations, np.zeros(len(block.points))
    first = rays.photo[np.searchsorted(rays.point, rays.point)]
    np.maximum.at(longest, rays.point, np.linalg.norm(truth.position[rays.photo] - truth.position[first], axis=1))
    return dict(zip(block.points.names, longest, strict=True))


@pytest.mark.parametrize("control", ["grid", "none"])
def test_the_points_with_a_tiny_base_are_named_and_no_others(control):
    """The ordinary base is 300 m."""
    block, truth = bundle.simulate(**CROSSED, points_per_photo=100, control=control)
    result, bases = bundle.adjust(block), longest_bases(block, truth)
    (finding,) = weak_points(result._outcome.collection)
    assert (finding.code, finding.severity, result.verdict) == (Code.WEAK_POINTS, Severity.WARNING, "sound")
    assert {name for name in result.points["point"] if bases[name] < 20} <= set(finding.subjects)
    assert max(bases[name] for name in finding.subjects) < 50
    assert finding.subjects[0] == result.points["point"][np.nanargmax(result.points["sigma_Z"])]
    assert set(result.points["point"][weak_among(result.points)]) == set(finding.subjects)
    assert finding.shown() in result.findings


def test_buckets_and_a_sample_name_the_same_points(monkeypatch):
    result = bundle.adjust(bundle.simulate(**CROSSED, points_per_photo=100)[0])
    whole, buckets = result._outcome.collection, Buckets(Store(), "points")
    arrays = whole.points.get(0)
    buckets.scatter(0, arrays["point"] // 300, arrays)
    (expected,) = weak_points(whole)
    monkeypatch.setattr(module, "_SAMPLE", 500)
    (found,) = weak_points(replace(whole, points=buckets))
    assert len(buckets.numbers()) > 5 and (found.subjects, found.severity) == (expected.subjects, expected.severity)


def test_a_few_on_the_rim_of_a_dense_block_get_only_a_note():
    result = bundle.adjust(bundle.simulate(forward_overlap=0.9, side_overlap=0.7, points_per_photo=60)[0])
    (finding,) = weak_points(result._outcome.collection)
    assert finding.severity is Severity.NOTE and set(result.points["rays"][weak_among(result.points)]) == {2}


@pytest.mark.parametrize(
    "settings",
    [
        {"control_sigma": 0},
        {"focal_length": 800.0, "control_spacing": 2, "jitter": 0.1},  # every ellipsoid is a needle
    ],
)
def test_an_even_block_has_none(settings):
    result = bundle.adjust(bundle.simulate(**settings, points_per_photo=60)[0])
    assert not list(weak_points(result._outcome.collection)) and not weak_among(result.points).any()
