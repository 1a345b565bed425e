"""What a result doubts about systematic errors stays in the covariances of the sequential work that starts from it."""

import numpy as np
import pytest

import bundle

CASES = {
    "a consumer receiver": {"navigation": "positions", "navigation_sigma": 3.0, "control": "none"},
    "a deformed image": {"deformation": 1.0, "control": "corners"},
}


@pytest.fixture(scope="module", params=CASES)
def adjusted(request):
    block, _ = bundle.simulate(strips=3, photos_per_strip=6, points_per_photo=80, **CASES[request.param])
    return block, bundle.adjust(block)


def test_the_covariance_is_that_of_the_result(adjusted):
    block, result = adjusted
    asked = {"photos": block.photos.names.tolist()[::5], "points": result.points["point"][::100].tolist()}
    found, expected = bundle.Sequential(result).covariance(**asked), result.covariance(**asked)
    sigma = np.sqrt(expected.matrix.diagonal())
    assert found.rows == expected.rows
    assert np.abs((found.matrix - expected.matrix) / np.outer(sigma, sigma)).max() < 0.02
    plain = bundle.adjust(result.block, blunders="report").covariance(**asked).matrix.diagonal()
    assert (sigma**2 / plain).max() > 1.5


def test_a_new_point_has_the_doubt_of_its_twin(adjusted):
    block, result = adjusted
    rows, twin = result.block.observations, result.points["point"][200]
    own = np.flatnonzero(rows.point == block.points.names.find([twin])[0])
    online = bundle.Sequential(result)
    online.add(images={(block.photos.names[rows.photo[at]], "new"): tuple(rows.xy[at]) for at in own})
    assert online.covariance(points=["new"]).matrix.diagonal() == pytest.approx(
        result.covariance(points=[twin]).matrix.diagonal(), rel=0.1
    )
