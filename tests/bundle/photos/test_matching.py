"""From rendered photos to an adjusted block, by the commands."""

import json
import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

import bundle
from blocks.matching import colmap, store
from blocks.matching import run as matching
from tests import rendered
from tests.commands import contents, rows_of, run


def centres(result, flight):
    rows = {row["photo"]: [float(row[axis]) for axis in "XYZ"] for row in rows_of(result / "photos.csv")}
    return np.array([rows[name] for name in flight.names])


@pytest.fixture
def copied(flown, tmp_path):
    for name in ("photos", "photos-matches"):
        shutil.copytree(flown[0] / name, tmp_path / name)
    return tmp_path / "photos", tmp_path / "photos-matches"


def test_one_command_orients_the_photos_and_finds_the_ground(flown):
    folder, flight = flown
    summary = json.loads((folder / "out" / "summary.json").read_text())
    assert (summary["crs"], summary["photos"]) == (rendered.CRS, 8)
    assert np.abs(centres(folder / "out", flight) - rendered.on_the_map(flight.centres)).max() < 0.08
    points = np.array([[float(row[axis]) for axis in "XYZ"] for row in rows_of(folder / "out" / "points.csv")])
    x, y, z = ((points - rendered.ORIGIN) / rendered.MAP_SCALE).T
    assert np.median(np.abs(z - rendered.ground_height(x, y))) < 0.4
    warnings = " ".join(summary["warnings"])
    assert "cut short.JPG (it is damaged" in warnings
    assert re.search(r"180 degrees off in (strip 2/DJI_000\d.JPG(, )?){4}", warnings)
    assert summary["removed"]["navigation"] == 0


def test_the_report_has_the_ground_sample_distance(flown):
    page = (flown[0] / "out" / "report.html").read_text()
    assert float(re.search(r"\(GSD\) is ([\d.]+) cm", page)[1]) == pytest.approx(100 * 40 / rendered.FOCAL, rel=0.04)


def test_a_second_run_does_not_match_again_nor_need_pycolmap(copied, tmp_path, monkeypatch, capsys):
    photos, matches = copied
    assert matching.match_photos(photos, matches) == matching.Work(0, 0)  # though both folders have moved
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert run("adjust", photos, "-o", tmp_path / "another", "--tie-points", 100, "--no-report") == 0
    assert (
        run(
            "convert",
            photos,
            tmp_path / "model",
            "--to",
            "colmap",
            "--tie-points",
            100,
            "--adjusted",
            tmp_path / "another",
        )
        == 0
    )
    assert run("match", photos, "-o", tmp_path / "block") == 0
    assert capsys.readouterr().err.count("matched already") == 3
    block = bundle.read(tmp_path / "block")
    assert block.crs == rendered.CRS and len(block.navigation) == 8 and (block.observations.scale > 0).all()


def test_without_the_extra_the_message_has_the_line_that_installs_it(copied, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert run("match", copied[0], "-o", tmp_path / "elsewhere" / "block") == 2
    assert 'pip install "aerobundle[photos]"' in capsys.readouterr().err
    assert not (tmp_path / "elsewhere").exists()


def test_a_stopped_run_goes_on_and_only_changed_photos_are_matched_again(copied, flown, monkeypatch):
    (photos, matches), names = copied, flown[1].names
    (photos / names[7]).unlink()
    Image.open(photos / names[2]).save(photos / "new.png")  # with no tags
    (photos / names[2]).unlink()
    monkeypatch.setattr(matching, "_PAIRS_PER_THREAD", 2)
    said = []

    def stop_in_the_middle(doing, share):
        said.append(doing)
        if doing.startswith("Matching") and share > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        matching.match_photos(photos, matches, progress=stop_in_the_middle)
    assert re.fullmatch(r"Matching: 2 of 6 pairs, about \d+ s left", said[-1])
    with pytest.raises(bundle.InputError, match="did not finish"):
        bundle.read(matches)
    assert matching.match_photos(photos, matches) == matching.Work(photos=0, pairs=4)
    block = bundle.read(matches)
    assert set(block.photos.names) == {*names, "new.png"} - {names[2], names[7]}
    assert np.bincount(block.observations.photo).min() > 100 and len(block.cameras) == 1


def test_nothing_is_written_among_the_photos_or_over_other_files(copied, tmp_path, capsys):
    photos, matches = copied
    (tmp_path / "block").mkdir()
    (tmp_path / "block" / "control.csv").write_text("point,X,Y,Z\n")
    before = contents(tmp_path)
    for arguments, words in [
        (("adjust", photos, "-o", photos / "out"), "among the photos"),
        (("match", photos, "-o", photos), "among the photos"),
        (("adjust", photos, "-o", tmp_path / "out", "--matches", photos / "kept"), "among the photos"),
        (("adjust", photos, "-o", tmp_path / "out", "--matches", tmp_path / "block"), "no earlier matches"),
        (("adjust", photos, "-o", tmp_path / "out", "--control", tmp_path / "absent.csv"), "no such file"),
        (("adjust", matches, "-o", tmp_path / "out", "--neighbours", 8), "for a folder of photos"),
        (("match", photos, "-o", tmp_path / "block"), "this would be replaced"),
        (("check", photos), "aerobundle match"),
    ]:
        assert run(*arguments) == 2
        assert words in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_two_runs_do_not_share_one_folder(copied):
    with store.claimed(copied[1]), pytest.raises(bundle.InputError, match="other run"), store.claimed(copied[1]):
        pass


def test_photos_that_do_not_match_are_refused(tmp_path, capsys):
    pytest.importorskip("pycolmap")
    for name in ("a.jpg", "b.jpg"):
        rendered.blank(tmp_path / "photos" / name)
    assert run("adjust", tmp_path / "photos", "-o", tmp_path / "out") == 2
    assert "no two of its photos match" in capsys.readouterr().err


def test_the_kept_database_serves_colmaps_own_mapper(copied, flown, tmp_path):
    photos, matches = copied
    with colmap._quietly(matches) as pycolmap:
        options = pycolmap.IncrementalPipelineOptions(extract_colors=False, num_threads=1, random_seed=0)
        model = pycolmap.incremental_mapping(matches / "database.db", photos, tmp_path, options)[0]
    theirs = np.array([model.find_image_with_name(name).projection_center() for name in flown[1].names])
    ours = centres(flown[0] / "out", flown[1]) - rendered.ORIGIN
    assert np.abs(pycolmap.estimate_sim3d(theirs, ours) * theirs - ours).max() < 0.15


def test_features_count_in_stored_pixels_whatever_the_orientation_tag(flown, tmp_path):
    (tmp_path / "photos").mkdir()
    corner = Image.open(flown[0] / "photos" / flown[1].names[0]).crop((0, 0, 240, 160))
    for name, orientation in (("a.jpg", 1), ("b.jpg", 6), ("c.tif", 8)):
        corner.save(
            tmp_path / "photos" / name,
            exif=rendered.exif(orientation=orientation),
            **{"quality": 95} if "jpg" in name else {},
        )
    matching.match_photos(tmp_path / "photos", tmp_path / "matches")
    rows = bundle.read(tmp_path / "matches").observations
    first = rows.xy[np.unique(rows.point, return_index=True)[1]][rows.point]
    assert np.bincount(rows.photo).min() > 50 and np.percentile(np.abs(rows.xy - first), 90) < 1.5


def untagged(folder, count):
    folder.mkdir()
    for number in range(count):
        rendered.blank(folder / f"{number}.jpg")
    return folder


@pytest.mark.parametrize(
    ("option", "text", "said"),
    [
        ("--control", "point,X,Y,Z\n1,500000,5200000,300\n2,500010,oops,300\n", "line 3"),
        ("--navigation", "photo,X,Y,Z\nelsewhere.jpg,1,2,3\n", "side.csv"),
        ("--marks", "photo,point,x,y\n0.jpg,1,12,oops\n", "line 2"),
    ],
)
def test_a_bad_side_file_is_refused_before_any_matching(option, text, said, tmp_path, capsys):
    (tmp_path / "side.csv").write_text(text)
    assert run("adjust", untagged(tmp_path / "photos", 3), option, tmp_path / "side.csv", "-o", tmp_path / "out") == 2
    assert said in capsys.readouterr().err and not (tmp_path / "photos-matches").exists()


@pytest.mark.parametrize("in_degrees", [False, True])
def test_a_navigation_file_chooses_the_pairs(in_degrees, tmp_path):
    """Two strips of 30, flown the same way. Photos that lie side by side are 30 apart in the sequence."""
    photos = untagged(tmp_path / "photos", 60)
    heading, places = "photo,X,Y,Z", [(500_000 + 20.0 * (n % 30), 5_200_000 + 30.0 * (n // 30)) for n in range(60)]
    if in_degrees:
        heading, places = "photo,longitude,latitude,Z", [(9 + (x - 500_000) / 76e3, y / 111e3) for x, y in places]
    (tmp_path / "flown.csv").write_text(heading + "".join(f"\n{n}.jpg,{x},{y},400" for n, (x, y) in enumerate(places)))
    inventory = matching._take_stock(photos, 800, 8, None)
    stations = matching._stations_by_the_side_files(inventory, {"navigation": [tmp_path / "flown.csv"]})
    pairs, unplaced = matching._first_pairs(inventory, stations)
    across = {(n, n + 30) for n in range(30)}
    assert not unplaced.any() and across <= set(map(tuple, pairs.tolist()))
    assert not across & set(map(tuple, matching._first_pairs(inventory, {})[0].tolist()))


@pytest.mark.parametrize(("built", "cards", "chosen"), [(False, None, "cpu"), (True, 0, "cpu"), (True, 1, "cuda")])
def test_a_graphics_card_is_used_if_there_is_one(built, cards, chosen):
    devices = SimpleNamespace(cpu="cpu", cuda="cuda")
    assert colmap._device(SimpleNamespace(has_cuda=built, get_num_cuda_devices=lambda: cards, Device=devices)) == chosen


def test_convert_takes_the_options_of_matching_as_adjust_does(copied, tmp_path, capsys):
    photos, matches = copied
    given = ("--matches", matches, "--image-size", matching.IMAGE_SIZE, "--neighbours", matching.NEIGHBOURS)
    assert run("convert", photos, tmp_path / "block", *given) == 0
    assert len(bundle.read(tmp_path / "block").photos) == 8
    assert run("convert", photos, tmp_path / "block", "--image-size", 10) == 2
    assert "--image-size is 10" in capsys.readouterr().err
