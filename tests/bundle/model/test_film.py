"""Scans of film: each photo of a digital block is put through an affine transformation, and given fiducial marks."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import bundle
from blocks import film
from blocks.contents import Fiducials
from blocks.names import Names
from tests.commands import rows_of, run

MARKS = np.array([(-1, -1), (1, 1), (-1, 1), (1, -1), (-1, 0), (1, 0), (0, 1), (0, -1)])
POSE = ("X", "Y", "Z", "omega", "phi", "kappa")


def scanned(block, marks=8, strain=0.0, noise=0.0, seed=0, turned=True, certificate=True):
    """Also each scan's linear part, from the digital pixels. Every other scan is turned, and every third mirrored."""
    random, count, ((name, camera),) = np.random.default_rng(seed), len(block.photos), block.cameras.items()
    angle = random.normal(0, 0.01, count) + turned * np.pi / 2 * (np.arange(count) % 2)
    linear = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).transpose(2, 0, 1)
    linear[1::3] *= (1, -1) if turned else 1
    linear = linear @ (np.eye(2) + random.normal(0, strain, (count, 2, 2)))
    shift, half = random.uniform(6000, 7000, (count, 2)), np.array([camera.width, camera.height]) / 2

    def to_scan(photo, xy):
        return np.einsum("nij,nj->ni", linear[photo], xy - half) + shift[photo]

    photo, places = np.repeat(np.arange(count, dtype=np.int32), marks), 0.98 * half * MARKS[:marks]
    xy = to_scan(photo, np.tile(half + places * (1, -1), (count, 1))) + random.normal(0, noise, (len(photo), 2))
    names = [f"F{n + 1}" for n in range(marks)]
    if certificate:
        calibrated = dict(zip(names, places * camera.pixel_size, strict=True))
        camera = replace(camera, width=None, height=None, pixel_size=None, fiducials=calibrated)
    rows = replace(block.observations, xy=to_scan(block.observations.photo, block.observations.xy))
    return replace(
        block, cameras={name: camera}, observations=rows, fiducials=Fiducials(photo, Names(names * count), xy)
    ), linear


def moved(block, row, by):
    xy = block.fiducials.xy.copy()
    xy[row] += by
    return replace(block, fiducials=replace(block.fiducials, xy=xy))


@pytest.fixture(scope="module")
def digital():
    return bundle.simulate(strips=2, photos_per_strip=4, points_per_photo=60, blunder_share=0.05)[0]


@pytest.mark.parametrize(("marks", "certificate"), [(8, True), (3, True), (4, False)])
def test_strasbourg_gives_its_published_result(shared, tmp_path, marks, certificate):
    folder = shared / "blocks" / "strasbourg"
    block, _ = scanned(bundle.read(folder), marks, 3e-5 * certificate, turned=certificate, certificate=certificate)
    bundle.write(block, tmp_path / "film")
    assert run("adjust", tmp_path / "film", "-o", tmp_path / "out", "--blunders", "report", "--no-report") == 0
    found, published = rows_of(tmp_path / "out" / "photos.csv"), rows_of(folder / "expected" / "photos.csv")
    for ours, theirs in zip(found, published, strict=True):
        for name in POSE if certificate else POSE[:3]:
            sigma = float(theirs[f"sigma_{name}"])
            assert float(ours[name]) == approx(float(theirs[name]), abs=sigma * (0.002 if certificate else 0.2))
            assert float(ours[f"sigma_{name}"]) == approx(sigma, rel=0.005)
    assert [float(row["rms"]) for row in rows_of(tmp_path / "out" / "interior.csv")] == approx([0] * 5, abs=1e-6)


def test_the_result_stays_in_the_pixels_of_the_scans(digital):
    block, linear = scanned(digital)
    expected, result = bundle.adjust(digital), bundle.adjust(block)
    assert result.sigma0 == approx(expected.sigma0, rel=1e-6) and result.warnings == expected.warnings
    for table, columns in (("residuals", ("vx", "vy")), ("blunders", ("estimate_x", "estimate_y"))):
        turn = linear[block.photos.names.find(result.tables[table]["photo"])]
        theirs = np.einsum("nij,nj->ni", turn, expected.tables[table].array(*columns))
        assert len(theirs) and result.tables[table].array(*columns) == approx(theirs, abs=2e-3)
    again = bundle.adjust(result.block, blunders="report")
    assert again.residuals.array("vx", "vy") == approx(result.residuals.array("vx", "vy"), abs=0.1)
    a0, a1, a2, b0, b1, b2 = result.interior.array("a0", "a1", "a2", "b0", "b1", "b2")[0]
    x, y = block.fiducials.xy[0]
    assert (a0 + a1 * x + a2 * y, b0 + b1 * x + b2 * y) == approx(block.cameras["camera"].fiducials["F1"])


@pytest.mark.parametrize("marks", [4, 5, 8])
def test_wrong_marks_are_named_and_right_ones_are_not(digital, marks):
    for seed in range(20):
        block, _ = scanned(digital, marks, strain=2e-4, noise=0.4, seed=seed)
        interior = film.orient(block)
        assert not (interior.wrong.any() or interior.undecided.any())
        interior = film.orient(moved(block, seed, 40 * np.array([np.cos(seed), np.sin(seed)])))
        assert np.flatnonzero(interior.wrong).tolist() == [seed] and not interior.undecided.any()


def test_a_wrong_mark_does_no_harm_or_raises_a_doubt(digital):
    block, _ = scanned(digital)
    result = bundle.adjust(moved(block, 10, (25, 0)))
    assert result.verdict == "sound" and any("mark F3 of s1p2 (25 pixels)" in text for text in result.warnings)
    assert result.photos.array(*POSE) == approx(bundle.adjust(block).photos.array(*POSE), abs=1e-4)
    assert len(result.block.fiducials) == len(block.fiducials) - 1
    of_three = bundle.adjust(moved(scanned(digital, 3)[0], 4, (60, 0)))
    assert of_three.verdict != "sound" and any("do not tell which, in s1p2" in text for text in of_three.warnings)


def test_marks_with_each_others_names(digital):
    block, _ = scanned(digital, noise=0.3)
    swapped = moved(block, [0, 2], block.fiducials.xy[[2, 0]] - block.fiducials.xy[[0, 2]])
    assert np.flatnonzero(film.orient(swapped).wrong).tolist() == [0, 2]


def test_a_table_of_distortion_is_taken_out(digital):
    camera, radii = digital.cameras["camera"], np.arange(0, 50, 5.0)
    offset = (digital.observations.xy - (camera.width / 2, camera.height / 2)) * camera.pixel_size
    outward = np.linalg.norm(offset, axis=1, keepdims=True) * 0.5  # µm, at 0.5 for each mm
    xy = digital.observations.xy + offset * 0.5e-3 / camera.pixel_size
    assert outward.max() > 3 * 6
    camera = replace(camera, radial_distortion=np.column_stack([radii, 0.5 * radii]))
    block = replace(digital, cameras={"camera": camera}, observations=replace(digital.observations, xy=xy))
    for given in (block, scanned(block)[0]):
        found = film.rectify(given).block
        rays = found.cameras["camera"].directions(found.observations.xy)
        assert rays == approx(camera.directions(digital.observations.xy), abs=2e-7)


@pytest.mark.parametrize("name", ["block", "block.h5"])
def test_our_formats_keep_the_film(digital, tmp_path, name):
    block = scanned(
        replace(digital, cameras={"camera": replace(digital.cameras["camera"], radial_distortion=[[10, 1]])})
    )[0]
    bundle.write(block, tmp_path / name)
    again = bundle.read(tmp_path / name)
    assert again.cameras == block.cameras and again.fiducials.mark == block.fiducials.mark
    assert bundle.adjust(again).photos.array(*POSE) == approx(bundle.adjust(block).photos.array(*POSE), abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (slice(6, None), "needs three fiducial marks"),
        (slice(8, None), "no fiducial marks: s1p1"),
        (slice(0), "no fiducial marks: s1p1, s1p2"),
    ],
)
def test_a_scan_with_too_few_marks_is_refused(digital, rows, words):
    block, _ = scanned(digital)
    with pytest.raises(bundle.InputError, match=words):
        bundle.adjust(replace(block, fiducials=block.fiducials.take(np.arange(len(block.fiducials))[rows])))


def test_qvv_is_along_the_axes_of_the_scans(digital):
    (block, linear), plain = scanned(digital), bundle.adjust(digital, blunders="report")
    row = np.flatnonzero(block.observations.photo == 1)[0]  # a photo that was scanned turned and mirrored
    ray = [(block.photos.names[1], block.points.names[block.observations.point[row]])]
    found = bundle.adjust(block, blunders="report").qvv(images=ray).matrix
    assert found == approx(linear[1] @ plain.qvv(images=ray).matrix @ linear[1].T, abs=1e-6)
