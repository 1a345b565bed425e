"""Sequential edits of rigs, rolling shutters and far points, against the batch adjustment."""

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks import rotations
from bundle import InputError, Sequential
from tests.bundle.model.test_far_points import NEAR, with_a_skyline
from tests.bundle.sequential.test_survey import assert_equals_the_batch
from tests.edits import keep_rows

RIG = {"rig": "oblique", "rig_tilt": 20, "rig_spacing": 20, "oblique_points": 12, "points_per_photo": 40}
SHUTTER = {"readout": 0.05, "readout_stated": "estimated", "navigation": "positions", "navigation_velocity": True}


def measurements(block, photo, name):
    rows = block.observations
    own = np.flatnonzero(rows.photo == photo)
    return {(name, block.points.names[rows.point[row]]): tuple(rows.xy[row]) for row in own}


def test_new_photos_join_their_station_with_its_velocity():
    block, _ = bundle.simulate(strips=2, photos_per_strip=4, control_spacing=2, **RIG, **SHUTTER)
    photos, station = block.photos, np.arange(2, 40, 8)
    whole = bundle.adjust(keep_rows(block, "navigation", np.arange(8) != 2), blunders="report")
    online = Sequential(bundle.adjust(block, blunders="report"))
    online.delete(navigation=[photos.names[2]])
    for photo in station:
        online.delete(images=list(measurements(block, photo, photos.names[photo])))
    for photo in station[::-1]:  # the reference comes last
        name, camera = f"again {photo}", list(block.cameras)[photos.camera[photo]]
        pose = np.append(
            whole.block.photos.position[photo], np.degrees(rotations.to_opk(whole.block.photos.rotation[photo]))
        )
        if photo == station[-1]:
            with pytest.raises(InputError, match="give its velocity"):
                online.add_photo(name, pose, camera, station="again")
        online.add_photo(name, pose, camera, station="again", velocity=block.navigation.velocity[2])
        online.add(images=measurements(block, photo, name))
    batch = assert_equals_the_batch(online)
    assert (online.redundancy, online.sigma0) == (whole.redundancy, approx(whole.sigma0, rel=0.01))
    named = {"photos": ["again 18", photos.names[11]]}
    assert online.covariance(**named).matrix == approx(batch.covariance(**named).matrix, rel=1e-4, abs=1e-12)
    with pytest.raises(InputError, match="has a photo of that camera already"):
        online.add_photo("third", pose, "nadir", station="again")


def test_it_opens_with_the_velocities_that_the_batch_found():
    result = bundle.adjust(bundle.simulate(points_per_photo=40, readout=0.1)[0], blunders="report")
    assert Sequential(result).sigma0 == approx(result.sigma0, rel=1e-6)


@pytest.mark.parametrize("base", [2.0, 0])
def test_far_points_stay_and_take_edits(base):
    block = with_a_skyline(base)
    result = bundle.adjust(block, blunders="report")
    online = Sequential(result)
    assert (online.redundancy, online.sigma0) == (result.redundancy, approx(result.sigma0, rel=1e-6))
    pair = ("0", str(NEAR + 1))
    assert online.f_test(images=[pair]).value == approx(result.f_test(images=[pair]).value, abs=1e-3)
    online.delete(images=[pair])
    assert_equals_the_batch(online)
    online.add(images={pair: measurements(block, 0, "0")[pair]})
    assert assert_equals_the_batch(online).sigma0 == approx(result.sigma0, rel=1e-6)


def test_a_point_that_runs_off_becomes_a_far_point():
    block = with_a_skyline(2.0)
    online, rows = Sequential(bundle.adjust(block, blunders="report")), block.observations
    for row in np.random.default_rng(0).permutation(len(rows))[:17]:
        online.delete([(str(rows.photo[row]), str(rows.point[row]))])
        assert online.converged
    assert_equals_the_batch(online)
