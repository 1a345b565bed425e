import numpy as np
import pytest

from blocks import rotations
from blocks.simulator import simulate
from bundle.start import repair

HALF_TURN = np.diag([-1.0, -1.0, 1.0])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda r: r @ HALF_TURN, "kappa is 180 degrees off"),
        (lambda r: r @ rotations.from_opk(np.radians([0, 0, 90])), "kappa is 90 degrees off"),
        (lambda r: r * (1, -1, -1), "looks along +z"),
        (lambda r: r.mT, "turn the world into the camera"),
        (lambda r: (r * (1, -1, -1)).mT, "world-to-camera rotation with +z forward"),
        (lambda r: rotations.from_opk(rotations.to_rph(r)), "roll, pitch and heading"),
        (lambda r: rotations.from_opk(np.radians(rotations.to_opk(r))), "radians"),
        (lambda r: rotations.from_opk(rotations.to_opk(r) % (2 * np.pi) * (0, 0, 10 / 9)), "gon"),
    ],
)
def test_angles_in_another_convention(spoil, cause, errors, changed, unused):
    block, truth = simulate(cross_strips=2, control="none", points_per_photo=100)
    found, findings = repair(changed(block, "photos", rotation=spoil(block.photos.rotation)), unused)
    distance, angle = errors(found, truth)
    assert distance < 4 and angle < 0.3
    assert len(findings) == 1 and cause in findings[0].text


def test_kappa_in_one_strip(errors, unused):
    block, truth = simulate(strips=4, start="all", mismatch_share=0.03)
    block.photos.rotation[truth.strip == 2] @= HALF_TURN
    found, findings = repair(block, unused)
    assert errors(found, truth)[1] < 0.3 and found.points.position is None
    assert [one.text for one in findings] == [
        "The start angles of strip 3 contradict the tie points: kappa is 180 degrees off. "
        "New start values were found from the tie points."
    ]


def test_a_few_wild_photos(errors, unused):
    block, truth = simulate(strips=4)
    block.photos.position[[3, 10]] += [[5e5, 0, 0], [0, 400, 0]]
    block.photos.rotation[15] = rotations.from_opk(np.array([1.0, 0.4, 2.0]))
    found, findings = repair(block, unused)
    assert errors(found, truth)[0] < 4
    assert findings[0].text == "The start angles of photo s3p4 contradict the tie points."
    assert findings[1].text.startswith("The start positions of 2 photos (s1p4, s2p5) contradict")


@pytest.mark.parametrize("settings", [{}, {"mismatch_share": 0.25, "mismatch_pixels": 4000}, {"start_angle_error": 1}])
def test_sound_start_values_are_left_alone(settings, unused):
    block, _ = simulate(**settings)
    assert repair(block, unused) == (block, [])


def test_a_flipped_image_axis_is_not_papered_over(changed, unused):
    block, _ = simulate()
    block = changed(block, "observations", xy=block.observations.xy * (1, -1) + (0, 12000))
    found, findings = repair(block, unused)
    assert found is block and "y axis is flipped" in findings[0].text
