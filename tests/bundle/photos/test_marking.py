"""Predicted marks against the truth, and the way from a draft to an adjustment with control."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.interpolate import interpn

import bundle
from bundle.marking import draft, page, pictures, prediction
from tests import rendered
from tests.bundle.model.test_film import scanned
from tests.bundle.model.test_site_and_heights import RTK, UTM, on_a_site
from tests.bundle.photos.user import User, marks_in
from tests.commands import rows_of, run


def on_photos(command, folder, output, *more):
    control = ("--control", folder / "control.csv", "--tie-points", 300)
    return run(command, folder / "photos", "--matches", folder / "photos-matches", "-o", output, *control, *more)


@pytest.fixture(scope="module")
def drafted(flown):
    folder, flight = flown
    flight.write_control(folder / "control.csv")
    assert on_photos("mark", folder, folder / "marks") == 0
    return folder, flight


def errors(marks, flight):
    rows = rows_of(marks / "predictions.csv")
    pixels = np.array([[float(row["predicted_x"]), float(row["predicted_y"])] for row in rows])
    return rows, np.linalg.norm(pixels - [flight.pixel(row["photo"], row["point"]) for row in rows], axis=1)


def test_each_point_is_predicted_in_the_photos_that_see_it_nearest_first(drafted):
    folder, flight = drafted
    rows, missed = errors(folder / "marks", flight)
    assert missed.max() < 3 and (missed < 4 * np.array([float(row["major"]) for row in rows])).all()
    for point in rendered.TARGETS:
        listed = [row["photo"] for row in rows if row["point"] == point]
        pixels = {name: flight.pixel(name, point) for name in flight.names}
        margins = {name: min(*xy, rendered.WIDTH - xy[0], rendered.HEIGHT - xy[1]) for name, xy in pixels.items()}
        assert {name for name in margins if margins[name] > 3} <= set(listed)
        assert all(margins[name] > -3 for name in listed)
        distances = [np.linalg.norm(flight.centres[flight.names.index(name)] - flight.target(point)) for name in listed]
        assert np.diff(distances).min() > -0.2


def test_the_ellipses_hold_the_truth_as_often_as_they_should():
    squares = []
    for seed in range(12):
        block, _ = bundle.simulate(strips=2, photos_per_strip=4, check_points=4, estimate="k1", seed=seed)
        own = block.points.names.find([block.control.names[np.argmax(block.control.check)]])
        rows = np.isin(block.observations.point, own)
        marks = dict(zip(block.observations.photo[rows].tolist(), block.observations.xy[rows], strict=True))
        block = replace(block, observations=block.observations.take(~rows))
        views, _ = prediction.predict(block, bundle.adjust(block, blunders="report"))
        for view in views[np.argmax(block.control.check)]:
            if view.photo in marks:  # the withheld measurement has noise of its own
                miss = view.pixel - marks[view.photo]
                squares.append(miss @ np.linalg.solve(view.covariance + block.sigma_image**2 * np.eye(2), miss))
                assert np.trace(view.covariance) > block.sigma_image**2
    assert len(squares) > 20 and 1.1 < np.mean(squares) < 3.2


def withheld(block):
    """The block without the measurements of its check points, and those by the point's and the photo's number."""
    marks = {point: own for point, own in enumerate(prediction.marks_of(block)) if block.control.check[point]}
    rows = np.isin(block.observations.point, block.points.names.find(block.control.names.take(block.control.check)))
    return replace(block, observations=block.observations.take(~rows)), marks


def predicted(block, marks):
    """The views, and the largest miss among those that have a withheld mark."""
    views, _ = prediction.predict(block, bundle.adjust(prediction.without_unmarked_control(block), blunders="report"))
    pixels = [{view.photo: view.pixel for view in own} for own in views]
    return views, max(
        np.linalg.norm(pixels[point][photo] - xy) for point in marks for photo, xy in marks[point].items()
    )


def test_a_scan_is_marked_in_its_own_pixels(tmp_path):
    size = {"width": 600, "height": 600, "pixel_size": 0.1}
    block, _ = bundle.simulate(strips=2, photos_per_strip=3, points_per_photo=60, check_points=3, noise=0.02, **size)
    offset = block.observations.xy - 300
    bent = replace(block.observations, xy=300 + 1.01 * offset)  # 400 µm at 40 mm
    camera = replace(block.cameras["camera"], radial_distortion=((50.0, 495.0),))
    block, _ = scanned(replace(block, observations=bent, cameras={"camera": camera}))
    shifts = np.array([block.fiducials.xy[block.fiducials.photo == n].min(axis=0) - 30 for n in range(6)])
    moved = {name: getattr(block, name) for name in ("observations", "fiducials")}
    block, marks = withheld(replace(block, **{k: replace(t, xy=t.xy - shifts[t.photo]) for k, t in moved.items()}))
    views, miss = predicted(block, marks)
    assert miss < 0.2

    for name in block.photos.names:
        Image.new("L", (700, 680)).save(tmp_path / f"{name}.tif")
    job = page.job(block, views, 0.1, pictures.cut(block, views, 8, tmp_path, lambda *_: None)[0])
    for view in views[next(iter(marks))]:
        photo, nodes = job["photos"][view.photo], np.linspace((0, 0), (700, 680), job["nodes"]).T
        grid = np.reshape(job["lenses"][photo["lens"]], (job["nodes"], job["nodes"], 3))
        ray = photo["worldFromCamera"] @ interpn(nodes[::-1], grid, view.pixel[::-1])[0]
        assert list(photo["size"]) == [700, 680]
        assert view.sight.pixel_of(photo["centre"] + view.distance * ray) == pytest.approx(view.pixel, abs=0.2)


def test_a_photo_of_other_proportions_is_not_stretched(tmp_path):
    block, marks = withheld(
        bundle.simulate(strips=2, photos_per_strip=3, check_points=3, width=600, height=400, pixel_size=0.3)[0]
    )
    views = predicted(block, marks)[0]
    odd = block.photos.names[next(view.photo for own in views for view in own)]
    for name in block.photos.names:
        Image.new("L", (200, 150) if name == odd else (200, 133)).save(tmp_path / f"{name}.tif")
    (finding,) = pictures.cut(block, views, 8, tmp_path, lambda *_: None)[1]
    assert finding.subjects == (odd,) and "proportions" in finding.text


def test_points_on_a_site_grid_are_predicted_once_three_are_marked():
    block, truth = bundle.simulate(**RTK | {"strips": 2, "photos_per_strip": 4}, crs=UTM)
    block = replace(on_a_site(block, truth)[0], navigation=replace(block.navigation, site_calibration=True))
    block, marks = withheld(block)
    assert predicted(block, marks)[1] < 4 and draft.system_line(block) == "local"
    with pytest.raises(bundle.AdjustmentError, match=r"site grid.*mark three points"):
        prediction.without_unmarked_control(replace(block, control=replace(block.control, check=np.arange(8) > 1)))


def test_heights_in_another_datum_do_not_throw_the_predictions_off(drafted, tmp_path, capsys):
    folder, flight = drafted
    control = flight.write_control(tmp_path / "control.csv", higher=47.0)
    assert (
        run("mark", folder / "photos-matches", "--control", control, "-o", tmp_path / "marks", "--tie-points", 300) == 0
    )
    assert "above the block's ground" in capsys.readouterr().err
    assert errors(tmp_path / "marks", flight)[1].max() < 4


@pytest.mark.parametrize("option", ["--control", "--marks"])
def test_a_draft_is_no_measurement(drafted, tmp_path, capsys, option):
    folder = drafted[0]
    assert on_photos("adjust", folder, tmp_path / "out", option, folder / "marks" / "draft_marks.txt") == 3
    said = capsys.readouterr().err
    assert "only predicted" in said and "aerobundle mark" in said


def test_a_mark_counts_once_it_is_moved_or_its_word_is_deleted(drafted, tmp_path):
    folder = drafted[0]
    system, *rows = (line.split("\t") for line in (folder / "marks" / "draft_marks.txt").read_text().splitlines())
    assert system == [rendered.CRS] and all(" " not in row[5] for row in rows)
    rows[0][3] = "123.45"
    rows[1] = [cell for cell in rows[1] if not cell.startswith("draft")]
    rows[2][3:5] = (str(round(float(cell))) for cell in rows[2][3:5])  # an editor that rounds confirms nothing
    (tmp_path / "edited.txt").write_text("\n".join("\t".join(row) for row in (system, *rows)))
    block = bundle.read(folder / "photos-matches", control=tmp_path / "edited.txt")
    assert block.control.check.tolist() == [False] * 4 + [True]
    marks = prediction.marks_of(block)
    assert [len(own) for own in marks] == [2, 0, 0, 0, 0]
    assert marks[0][block.photos.names.find([rows[0][5].replace("%20", " ")])[0]][0] == pytest.approx(123.95)


def test_an_edited_draft_is_not_replaced(drafted, tmp_path, capsys):
    marks = shutil.copytree(drafted[0] / "marks", tmp_path / "marks")
    (marks / "draft_marks.txt").write_text((marks / "draft_marks.txt").read_text().replace("draft", "", 1))
    assert on_photos("mark", drafted[0], marks) == 2
    assert "has been changed" in capsys.readouterr().err


def test_a_block_with_no_place_says_what_to_do(drafted, tmp_path, capsys):
    assert on_photos("mark", drafted[0], tmp_path / "marks", "--navigation", "none") == 3
    assert "mark three points" in capsys.readouterr().err


def test_marks_that_were_set_corrected_reloaded_and_saved_go_into_the_adjustment(drafted, browser, tmp_path):
    folder, flight = drafted
    user, wanted = User(browser, folder / "marks" / "marking.html"), {}
    assert user.page.locator("#save").is_disabled()
    for point in ("1", "2", "4", "5"):
        if point == "4":
            user.page.reload()
        for photo in user.choose(point)[:3]:
            user.choose(point, photo)
            wanted[point, photo] = pixel = flight.pixel(photo, point)
            if len(wanted) == 3:  # it is set beside the target at first
                user.mark(pixel + np.array([24, 9]))
                assert "disagree" in user.state(point)
            user.mark(pixel + np.array([1.5, -2]))  # and snaps to the chequer
        assert user.state(point) == "✓ 3 marks"
    user.page.reload()
    block = bundle.read(folder / "photos-matches", control=user.save(tmp_path / "gcp_list.txt"))
    assert marks_in(block) == {key: pytest.approx(pixel, abs=0.15) for key, pixel in wanted.items()}
    assert user.complaints == []

    assert on_photos("adjust", folder, tmp_path / "out", "--marks", tmp_path / "gcp_list.txt") == 0
    rows = [row for row in rows_of(tmp_path / "out" / "control.csv") if row["dX"]]
    assert [row["role"] for row in rows] == ["control"] * 3 + ["check"]
    assert max(abs(float(row[axis])) for row in rows for axis in ("dX", "dY", "dZ")) < 0.1

    assert on_photos("mark", folder, tmp_path / "again", "--marks", tmp_path / "gcp_list.txt") == 0
    lines = (tmp_path / "again" / "draft_marks.txt").read_text().splitlines()
    assert {line for line in lines if "draft" not in line} == set((tmp_path / "gcp_list.txt").read_text().splitlines())
    assert json.loads((tmp_path / "again" / "marking.json").read_text())["format"] == 2


def test_a_photo_that_was_replaced_after_matching_is_not_cropped(drafted, tmp_path, capsys):
    folder, flight = drafted
    photos = shutil.copytree(folder / "photos", tmp_path / "photos")
    shutil.copy(photos / flight.names[5], photos / flight.names[1])
    given = ("--control", folder / "control.csv", "--tie-points", 300, "--photos", photos)
    assert run("mark", folder / "photos-matches", "-o", tmp_path / "marks", *given) == 0
    assert f"no crops of 1 photo: {flight.names[1]} (it has changed since it was matched" in capsys.readouterr().err
    assert not (tmp_path / "marks" / "gcp_list.txt").exists()
