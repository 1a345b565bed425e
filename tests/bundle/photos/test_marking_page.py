"""The marking page in a real browser, on a simulated block with a distorting lens and a rolling shutter.

Its photos are grey, with a chequer wherever a check point was measured. Those measurements are withheld.
"""

import io
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import bundle
from blocks.block import Control
from blocks.names import Names
from bundle.marking import page, pictures, prediction
from tests import rendered
from tests.bundle.photos.user import SCREEN, User, marks_in
from tests.commands import run

SIZE = np.array([2000, 1500])
PLAIN, SCRIPT, QUOTED, ASTRAY = NAMES = ["007", "</script><img src=x onerror=alert(1)>", '"=1+1": ż', "astray"]
UNSEEN = ["<b>far</b>", "farther"]


def target(centre, kind="chequer", turn=0.4, half=9.0, side=40):
    """(side, side) in grey values about 0, drawn four times as fine."""
    y, x = (np.indices((4 * side, 4 * side)) + 0.5) / 4 - np.reshape(centre[::-1], (2, 1, 1))
    u, v = x * np.cos(turn) + y * np.sin(turn), 1.2 * (y * np.cos(turn) - x * np.sin(turn))
    inside = np.maximum(abs(u), abs(v)) < half
    shapes = {
        "chequer": inside * np.sign(u * v),
        "cross": inside & (np.minimum(abs(u), abs(v)) < half / 5),
        "line": abs(u) < 1.5,
        "edge": np.sign(u),
        "corner": (u > 0) & (v > 0),
        "nothing": 0 * u,
    }
    return ndimage.gaussian_filter(100 * shapes[kind].reshape(side, 4, side, 4).mean(axis=(1, 3)), 0.7)


def write_photo(path, targets):
    grey = np.full(SIZE[::-1] + 80, 128, np.uint8)
    for pixel in targets:
        left, top = corner = pixel.astype(int) - 20
        grey[top + 40 : top + 80, left + 40 : left + 80] = (128 + target(pixel - corner)).round()
    Image.fromarray(grey[40:-40, 40:-40]).save(path, quality=95, exif=rendered.exif(orientation=6), comment=path.name)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    camera = {"width": 2000, "height": 1500, "focal_length": 10.0, "estimate": "k1", "camera_error": 30}
    flight = {"strips": 2, "photos_per_strip": 4, "side_overlap": 0.6, "readout": 0.2, "crs": "EPSG:25832"}
    block, _ = bundle.simulate(**camera, **flight, points_per_photo=150, check_points=12, noise=0.3)
    control, measured = block.control, marks_in(block)
    inner = [key[0] for key, pixel in measured.items() if (abs(pixel / SIZE - 0.5) < 0.47).all()]
    checks = sorted(control.names.take(control.check), key=inner.count, reverse=True)
    new = dict(zip(checks, NAMES, strict=False))
    truth = {(new[point], photo): pixel for (point, photo), pixel in measured.items() if point in new}
    (folder / "photos").mkdir()
    for name in block.photos.names:
        write_photo(folder / "photos" / f"{name}.jpg", [pixel for key, pixel in truth.items() if key[1] == name])

    rows = np.r_[control.names.find(list(new)), np.flatnonzero(~control.check), 0, 0]
    names = Names([*NAMES, *control.names.take(~control.check), *UNSEEN])
    position = control.position[rows]
    position[-2:, 0] += 1e5
    above = np.median(block.photos.position[:, 2]) - position[3, 2]
    position[3, 0] += 0.13 * above  # about 220 pixels, and so beyond its crops
    withheld = np.isin(block.observations.point, block.points.names.find(list(new)))
    control = Control(names, position, control.sigma[rows], control.check[rows])
    bundle.write(replace(block, control=control, observations=block.observations.take(~withheld)), folder / "block")
    assert run("mark", folder / "block", "--photos", folder / "photos", "-o", folder / "marks", "--threads", 1) == 0
    return SimpleNamespace(folder=folder, page=folder / "marks" / "marking.html", truth=truth, block=block)


@pytest.fixture(scope="module")
def onlooker(browser, job):
    """For tests that neither set marks nor mind them."""
    return User(browser, job.page)


@pytest.fixture
def user(onlooker, job):
    onlooker.start_afresh(job.page)
    yield onlooker
    assert onlooker.complaints == []


def saved(user, job, tmp_path):
    """The marks of the withheld points, as `adjust` reads them from the list."""
    lines = user.save(tmp_path / "gcp_list.txt").read_text("utf-8").splitlines()
    own = [line for line in lines[1:] if line.endswith("check")]  # the block has the others already
    if not own:
        return {}
    (tmp_path / "own.txt").write_text("\n".join([lines[0], *own]), "utf-8")
    found = marks_in(bundle.read(job.folder / "block", marks=tmp_path / "own.txt"))
    return {key: pixel for key, pixel in found.items() if key[0] in NAMES}


def marked(user, job, point, count=1):
    """The first photos of a point, each with a click that has to snap. It returns where the marks should be."""
    photos = [photo for photo in user.choose(point) if (point, photo) in job.truth][:count]
    for photo in photos:
        user.choose(point, photo)
        user.mark(job.truth[point, photo] + (2, 1))
    return {(point, photo): pytest.approx(job.truth[point, photo], abs=0.1) for photo in photos}


def test_names_stay_text_and_unseen_points_are_folded_away(user, job, tmp_path):
    assert user.page.locator(".point b").all_text_contents()[:4] == NAMES
    assert user.page.locator("#unseen li").all_text_contents() == UNSEEN
    assert not user.page.locator("#unseen li").first.is_visible()
    assert user.state(SCRIPT).startswith("no mark")
    wanted = marked(user, job, SCRIPT) | marked(user, job, QUOTED)
    assert user.state(SCRIPT) == "1 mark, 2 to go" and user.page.text_content("#point-name") == QUOTED
    user.page.reload()
    assert saved(user, job, tmp_path) == wanted
    assert SCRIPT in user.message and user.page.locator("img, b b, li b").count() == 0


def test_no_gesture_but_a_plain_click_sets_a_mark(user, job, tmp_path):
    wanted, mouse = marked(user, job, PLAIN), user.page.mouse
    ((_, photo),) = wanted
    assert "far from" not in user.message
    x, y = user.screen(job.truth[PLAIN, photo] + (12, 9))

    def drag(*path):
        mouse.move(x, y)
        mouse.down()
        for offset in path:
            mouse.move(x + offset, y, steps=2)
        mouse.up()

    def click_with(key):
        user.page.keyboard.down(key)
        mouse.click(x, y)
        user.page.keyboard.up(key)

    def pinch():
        session = user.page.context.new_cdp_session(user.page)
        for kind, apart in (("touchStart", 20), ("touchMove", 40), ("touchMove", 60), ("touchEnd", 0)):
            fingers = [{"x": x + side * apart, "y": y} for side in (-1, 1) if apart]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})

    gestures = {
        "drag": (lambda: drag(60), True),
        "short drag": (lambda: drag(6), True),
        "drag and back": (lambda: drag(60, 0), False),
        "double click": (lambda: mouse.dblclick(x, y), True),
        "triple click": (lambda: mouse.click(x, y, click_count=3), True),
        "double click from afar": (lambda: (user.press("w"), mouse.dblclick(x, y)), True),
        "wheel": (lambda: (mouse.wheel(0, 300), user.page.wait_for_selector("#viewer:not(.close)")), True),
        "right click": (lambda: mouse.click(x, y, button="right"), False),
        "middle click": (lambda: mouse.click(x, y, button="middle"), False),
        "shift click": (lambda: click_with("Shift"), False),
        "pinch": (pinch, True),
    }
    for name, (gesture, moves) in gestures.items():
        user.press("t")
        before = user.frame
        gesture()
        assert (user.frame != pytest.approx(before)) == moves, name
        assert user.page.evaluate("() => current.mark.pixel") == wanted[PLAIN, photo], name
    user.press("Control+z")  # none of them has left a step in the history either
    assert saved(user, job, tmp_path) == {} and user.page.locator("#undo").is_disabled()


def test_a_mark_is_where_the_picture_was_clicked_and_is_nudged_and_undone(user, job, tmp_path):
    photo = user.choose(PLAIN)[0]
    user.press("s")  # no snapping
    user.page.evaluate("() => (scenes.get(current.photo).predicted = null, drawViewer())")  # its ellipse would count
    box = user.page.locator("#viewer").bounding_box()
    left, top = round(box["x"]) + 2, round(box["y"]) + 2
    shot = user.page.screenshot(clip={"x": left, "y": top, "width": box["width"] - 4, "height": box["height"] - 4})
    row, column = ndimage.center_of_mass(np.asarray(Image.open(io.BytesIO(shot)).convert("L")) > 178)
    user.page.mouse.click(left + column + 0.5, top + row + 0.5)
    (pixel,) = saved(user, job, tmp_path).values()
    assert pixel == pytest.approx(job.truth[PLAIN, photo], abs=0.2)

    user.press("ArrowRight", "ArrowRight", "Shift+ArrowUp", "ArrowLeft", "Delete", "n")
    user.press("Control+z", "Control+z", "Control+z", "Control+y")
    assert saved(user, job, tmp_path) == {(PLAIN, photo): pytest.approx(pixel + np.array([0.5, -1]))}


def test_no_mark_is_set_or_nudged_outside_the_photo(user, job, tmp_path):
    photo = user.choose(PLAIN)[0]
    user.press("w")
    user.mark((-3, 700))
    assert "outside the photo" in user.message and user.state(PLAIN).startswith("no mark")
    user.mark((1.5, 700))
    user.press(*["Shift+ArrowLeft"] * 3)
    assert saved(user, job, tmp_path) == {(PLAIN, photo): pytest.approx([0.5, 700], abs=0.02)}


def test_a_target_beyond_its_crop_is_found_and_two_marks_lead_to_the_others(user, job, tmp_path):
    first, second, *others = [photo for photo in user.choose(ASTRAY) if (ASTRAY, photo) in job.truth]
    user.choose(ASTRAY, first)
    assert abs(user.frame[:2] - job.truth[ASTRAY, first]).max() > pictures.LEAST_CROP / 2
    user.press("w")
    user.mark(job.truth[ASTRAY, first] + (2, 1))
    assert "rough" in user.message and "far from the prediction" in user.message
    assert saved(user, job, tmp_path) == {(ASTRAY, first): pytest.approx(job.truth[ASTRAY, first], abs=0.3)}

    user.give("#photo-files", job.folder / "photos")  # whose orientation tags must not turn them
    for photo in (first, second):
        user.choose(ASTRAY, photo)
        user.press("w")
        user.mark(job.truth[ASTRAY, photo] + (2, 1))
        assert "the centre of the target" in user.message and "rough" not in user.message
    for photo in others:
        user.choose(ASTRAY, photo)
        assert user.frame[:2] == pytest.approx(job.truth[ASTRAY, photo], abs=2.5)
    wanted = {(ASTRAY, photo): pytest.approx(job.truth[ASTRAY, photo], abs=0.1) for photo in (first, second)}
    assert others and saved(user, job, tmp_path) == wanted


def test_the_narrowed_ellipses_hold_the_target_as_often_as_they_should(onlooker, job):
    """Tie points stand for targets, with the error of a click added."""
    rows, random = job.block.observations, np.random.default_rng(0)
    chosen = [random.permutation(np.flatnonzero(rows.point == point))[:3] for point in np.unique(rows.point)]
    chosen = np.array([own for own in chosen if len(own) == 3])
    pixels = rows.xy[chosen] + random.normal(0, 0.7, (len(chosen), 3, 2))
    found = onlooker.page.evaluate(
        """([photos, pixels]) => photos.map((own, at) => {
          const marks = own.map((photo, k) => ({ photo: job.photos[photo], pixel: pixels[at][k], blur: 1 }));
          const { distance } = job.points[0].views[0];
          const { pixel, covariance } = rays.search(rays.intersect(marks.slice(0, 2), distance), marks[2].photo);
          return [...pixel, ...covariance.flat(), +rays.intersect(marks, distance).agree];
        })""",
        [rows.photo[chosen].tolist(), pixels.tolist()],
    )
    predicted, covariance, agree = np.split(np.array(found), [2, 6], axis=1)
    miss = predicted - pixels[:, 2]
    squares = np.einsum("ni,nij,nj->n", miss, np.linalg.inv(covariance.reshape(-1, 2, 2)), miss)
    assert len(squares) > 150 and 0.91 < np.mean(squares < pictures.CONFIDENCE**2) < 0.99
    assert 1.6 < squares.mean() < 2.4 and agree.mean() > 0.98


def test_a_click_snaps_to_a_cross_or_a_chequer_and_to_nothing_else(onlooker):
    random, side = np.random.default_rng(0), onlooker.page.evaluate("() => PATCH")
    for kind in ("chequer", "cross", "line", "edge", "corner", "nothing"):
        for half in (6, 14, 30):
            centre = side / 2 + random.uniform(-2.5, 2.5, 2)
            ground = 25 * ndimage.gaussian_filter(random.normal(size=(side, side)), 1.2)
            grey = (128 + ground + target(centre, kind, random.uniform(0, 3), half, side)).astype(int)
            call = "(grey) => centreOfTarget(JSON.parse(grey), [PATCH / 2, PATCH / 2])"
            found = onlooker.page.evaluate(call, str(grey.ravel().tolist()))
            assert found == (pytest.approx(centre, abs=0.25) if kind in ("chequer", "cross") else None), (kind, half)


def test_a_saved_list_opens_again_and_adds_to_the_marks(user, job, tmp_path):
    wanted = marked(user, job, QUOTED, 2)
    lines = user.save(tmp_path / "first.txt").read_text("utf-8").splitlines()
    user.start_afresh(job.page)
    wanted |= marked(user, job, PLAIN)
    cells = lines[1].split("\t")
    useless = ["\t".join([*cells[:at], cell, *cells[at + 1 :]]) for at, cell in ((6, "<i>"), (5, "no"), (3, "-9"))]
    draft = (job.folder / "marks" / "draft_marks.txt").read_text("utf-8").splitlines()[1]
    (tmp_path / "first.txt").write_text("\n".join([*lines, *useless, draft, ""]), "utf-8-sig", newline="\r\n")
    user.give("#list-file", tmp_path / "first.txt")
    assert "2 new and 0 moved" in user.message
    assert f"4 lines. Line {len(lines) + 1} names the point <i>" in user.message
    assert saved(user, job, tmp_path) == wanted
    user.press("Control+z")
    assert user.state(QUOTED).startswith("no mark")


def test_kept_marks_belong_to_their_photos_whichever_page_shows_them(user, job, tmp_path):
    wanted = marked(user, job, PLAIN, 2)
    photos = shutil.copytree(job.folder / "photos", tmp_path / "photos")
    del wanted[first := next(iter(wanted))]
    write_photo(photos / f"{first[1]}.jpg", [])  # as from another flight with the same names
    block = bundle.read(job.folder / "block")
    views, _ = prediction.predict(block, bundle.adjust(prediction.without_unmarked_control(block), blunders="report"))
    made, _ = pictures.cut(block, [own[:2] for own in views[:1]], 1, photos, lambda *_: None)
    page.write(tmp_path / "later.html", page.job(block, views, 0.3, made), [])
    user.page.goto((tmp_path / "later.html").as_uri())
    assert "had kept 1 change" in user.message and saved(user, job, tmp_path) == wanted


def test_a_given_mark_that_was_removed_stays_removed_until_it_is_asked_back(user, job):
    point = user.page.locator(".point b").nth(len(NAMES)).text_content()
    before = user.state(point)
    user.choose(point, user.choose(point)[0])
    user.press("Delete")
    user.page.reload()
    assert user.state(point) != before and "changed 1 of the marks" in user.page.inner_text("#differing")
    user.page.click("#take-given")
    assert user.state(point) == before and not user.page.is_visible("#differing")


def test_a_browser_that_keeps_nothing_says_so_and_still_saves(user, job, tmp_path):
    user.page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('full'); }; }")
    wanted = marked(user, job, PLAIN)
    assert user.page.is_visible("#no-storage") and saved(user, job, tmp_path) == wanted


def test_the_viewer_grows_with_the_screen(onlooker):
    for width, height in ((1920, 1000), SCREEN.values()):
        onlooker.page.set_viewport_size({"width": width, "height": height})
        box = onlooker.page.locator("#viewer").bounding_box()
        assert box["width"] > 0.5 * width and box["height"] > height - 220
        assert onlooker.page.evaluate("() => [document.body.scrollWidth, document.body.scrollHeight]") == [
            width,
            height,
        ]
