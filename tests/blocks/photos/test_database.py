"""COLMAP's database, as pycolmap writes it; and the tracks that are made of its matches."""

import itertools
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bundle
from blocks.formats.photos.inventory import read_inventory
from blocks.reading import Reading
from blocks.tracks.joining import Tracks, join
from blocks.tracks.thinning import thin
from tests.commands import contents


def joined(photo, matches):
    tracks = join(np.array(photo), np.array(matches))
    return sorted(own.tolist() for own in np.split(tracks.feature, tracks.start[1:-1])), tracks.refused


def test_a_match_that_puts_one_photo_twice_into_a_track_is_refused():
    assert joined([0, 1, 2, 2], [(0, 3), (0, 1), (1, 2), (0, 2)]) == ([[0, 1, 2]], 1)


def test_false_links_do_not_weld_two_tracks_but_a_chain_holds():
    first, second = (list(itertools.combinations(own, 2)) for own in ((0, 1, 2, 3), (4, 5, 6, 7)))
    assert joined(range(8), [(0, 4), (1, 4), *first, *second]) == ([[0, 1, 2, 3], [4, 5, 6, 7]], 2)
    assert joined(range(6), [(0, 1), (2, 3), (4, 5), (1, 2), (3, 4)]) == ([list(range(6))], 0)


def test_thinning_keeps_the_bare_parts_and_the_longest_tracks():
    random = np.random.default_rng(0)
    length = random.choice([2, 4], 3000)
    place = np.vstack([random.uniform(0, 0.3, (2960, 2)), random.uniform(0.5, 1, (40, 2))])
    track, photo = np.repeat(np.arange(3000), length), np.concatenate([np.arange(count) for count in length])
    tracks = Tracks(np.append(0, np.cumsum(length)), np.arange(len(track)), 0)
    kept = thin(tracks, photo, place[track], np.ones(len(track)), 160)
    assert np.bincount(photo[kept]).max() == 160
    chosen, rays = np.unique(track[kept], return_counts=True)
    assert set(range(2960, 3000)) <= set(chosen) and rays.min() >= 2
    assert (length[chosen[chosen < 2960]] == 4).all()


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    """pycolmap's own synthetic database, with a tenth of its verified matches made false; and its truth."""
    pycolmap = pytest.importorskip("pycolmap")
    path, random = tmp_path_factory.mktemp("synthetic") / "database.db", np.random.default_rng(0)
    pycolmap.set_random_seed(0)
    options = pycolmap.SyntheticDatasetOptions(num_rigs=1, num_frames_per_rig=10, num_points3D=200, prior_position=True)
    options.camera_has_prior_focal_length = True
    with pycolmap.Database.open(path) as database:
        truth = pycolmap.synthesize_dataset(options, database)
        for image in truth.images:
            xy = database.read_keypoints(image)[:, :2]
            shapes = np.column_stack([xy + random.normal(0, 0.3, xy.shape), np.full(len(xy), 2.5), np.ones(len(xy))])
            database.update_keypoints(image, shapes.astype(np.float32))
        for pair, geometry in zip(*database.read_two_view_geometries(), strict=True):
            matches = geometry.inlier_matches.copy()
            false = random.choice(len(matches), len(matches) // 10, replace=False)
            matches[false, 1] = np.roll(matches[false, 1], 1)
            geometry.inlier_matches = matches
            database.update_two_view_geometry(*pycolmap.pair_id_to_image_pair(pair), geometry)
    return path, truth


def test_a_database_with_false_matches_gives_the_true_block(synthetic):
    path, truth = synthetic
    before = contents(path.parent)
    block = bundle.read(path.parent)
    assert contents(path.parent) == before
    assert len(block.points) == 200 and block.observations.scale == pytest.approx(2.5, abs=1e-5)
    result = bundle.adjust(block)
    true = [truth.find_image_with_name(name).projection_center() for name in result.photos["photo"]]
    assert np.abs(result.photos.array("X", "Y", "Z") - true).max() < 0.02
    assert np.bincount(bundle.read(path, tie_points=50).observations.photo).tolist() == [50] * 10


def changed(synthetic, folder, script):
    path = shutil.copy(synthetic[0], folder / "other.db")
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)
    return path


def test_the_older_places_of_the_positions(synthetic, tmp_path):
    expected = bundle.read(synthetic[0]).navigation.position
    script = """
        CREATE TABLE old AS SELECT corr_data_id AS image_id, position, coordinate_system FROM pose_priors;
        DROP TABLE pose_priors; ALTER TABLE old RENAME TO pose_priors;"""
    assert (bundle.read(changed(synthetic, tmp_path, script)).navigation.position == expected).all()
    script = "".join(f"ALTER TABLE images ADD prior_t{axis} REAL;" for axis in "xyz") + (
        "DROP TABLE pose_priors; UPDATE images SET prior_tx = 47, prior_ty = 9 + image_id / 1e4, prior_tz = 500;"
    )
    block = bundle.read(changed(synthetic, tmp_path, script))
    assert block.crs == "EPSG:32632" and block.navigation.position[:, 1].tolist() == [47] * 10


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("DELETE FROM two_view_geometries", "no verified match"),
        ("UPDATE two_view_geometries SET config = 7", "no verified match"),
        ("UPDATE keypoints SET rows = rows + 1", "stated size"),
        ("UPDATE keypoints SET rows = 1, data = substr(data, 1, 4 * cols)", "keypoints that are missing"),
        ("UPDATE cameras SET model = 99", "not supported"),
        ("DROP TABLE images", "no sound COLMAP database"),
    ],
)
def test_a_faulty_database_is_named(synthetic, tmp_path, script, words):
    with pytest.raises(bundle.InputError, match=rf"other\.db: .*{words}"):
        bundle.read(changed(synthetic, tmp_path, script))


def test_the_first_format_of_photos_json_is_read_and_a_later_one_refused(tmp_path):
    folder = Path(__file__).with_name("format-1")
    inventory = read_inventory(folder, Reading())
    assert inventory.complete and inventory.photos[0].number("RtkFlag") == 50 and list(inventory.left_out) == ["c.jpg"]
    (tmp_path / "photos.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(bundle.InputError, match="upgrade"):
        read_inventory(tmp_path, Reading())


WHOLE_LENS = {"f", "cx", "cy", "k1", "k2", "k3", "p1", "p2"}


@pytest.mark.parametrize("flight", ["seneca", "caliterra-26", "copr"])
def test_photos_with_plain_geotags_or_none_get_the_whole_lens_model(shared, flight):
    (camera,) = bundle.read(shared / "matches" / flight).cameras.values()
    assert set(camera.estimate) == set(camera.sigmas) == WHOLE_LENS


def test_a_real_flight_asks_for_the_whole_lens_model(shared):
    path = shared / "matches" / "seneca"
    radial, whole = (bundle.adjust(bundle.read(path, estimate=names)) for names in ("f,k1,k2", None))
    assert "lens" in [mend["mend"] for mend in radial.mends] and "lens" not in [mend["mend"] for mend in whole.mends]
    assert whole.residuals.array("vx", "vy").std() == pytest.approx(radial.residuals.array("vx", "vy").std(), rel=0.02)


def test_a_camera_with_priors_is_calibrated_from_few_measurements(shared, tmp_path):
    shutil.copyfile(shared / "matches/seneca/database.db", tmp_path / "database.db")
    tags = (shared / "matches/seneca/photos.json").read_text("utf-8")
    (tmp_path / "photos.json").write_text(tags.replace("ELPH 300", "ELPH 310", 1), "utf-8")
    cameras = bundle.read(tmp_path, tie_points=200).cameras
    assert [set(camera.estimate) for camera in cameras.values()] == [WHOLE_LENS] * 2
