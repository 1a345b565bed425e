"""The ground sample distance and the maps of overlap and of tie strength."""

import re

import numpy as np
import pytest
from matplotlib.path import Path

import bundle
from bundle.report import coverage


def test_overlaps_are_counted_as_matplotlib_counts_them():
    random = np.random.default_rng(0)
    turns = np.exp(1j * random.uniform(0, 7, (40, 1)))
    corners = turns * [-3 - 2j, 3 - 2j, 4 + 2j, -4 + 2j] + random.uniform(0, 20, (40, 2)) @ [[1], [1j]]
    footprints, places = np.stack([corners.real, corners.imag], axis=-1), random.uniform(-5, 25, (500, 2))
    footprints[::2] = footprints[::2, ::-1]
    expected = sum(Path(one).contains_points(places).astype(int) for one in footprints)
    assert (coverage.overlaps(footprints, places) == expected).all() and expected.max() > 3


@pytest.mark.parametrize("most_links", [3000, 5])
def test_the_check_points_errors_are_given_in_ground_pixels(tmp_path, monkeypatch, most_links):
    monkeypatch.setattr(coverage, "_MOST_LINKS", most_links)
    block, _ = bundle.simulate(strips=2, photos_per_strip=5, check_points=10)
    result = bundle.adjust(block)
    result.write(tmp_path / "out")
    page, (camera,) = (tmp_path / "out" / "report.html").read_text(), block.cameras.values()
    height = np.median(result.photos["Z"]) - np.median(result.points["Z"])
    size = float(re.search(r"\(GSD\) is ([\d.]+) units", page)[1])
    assert size == pytest.approx(height * camera.pixel_size / camera.parameters["f"], rel=0.03)
    cells = re.findall(r"<td>([\d.]+)</td>", page.partition("units of the GSD")[2])[:4]
    expected = [result.summary["check_points"]["rmse"][key] / size for key in "XYHV"]
    assert list(map(float, cells)) == pytest.approx(expected, abs=0.011)
    assert 'id="overlap-map"' in page and ("A line joins" in page) == (most_links == 3000)
