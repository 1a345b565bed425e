from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from blocks import Block, Camera, InputError
from blocks.validate import validate

CAMERA = Camera("brown", {"f": 100})
LEAST = {"cameras": CAMERA, "photo": [0, 1, 0, 1], "point": [0, 0, 1, 1], "xy": np.arange(8.0).reshape(4, 2)}


def test_indices_alone_make_a_block():
    block = Block.from_arrays(**LEAST)
    assert (block.photos.names.tolist(), block.points.position, len(block.control)) == (["0", "1"], None, 0)
    assert np.isnan(block.photos.rotation).all()
    assert not np.shares_memory(block.observations.xy, LEAST["xy"])


def test_names_units_and_shared_sigmas():
    block = Block.from_arrays(
        **LEAST | {"photo": ["b", "a", "b", "a"], "point": ["007", "007", "7", "7"], "cameras": [CAMERA, CAMERA]},
        photo_names=["a", "b"],
        photo_angles=[[10, 20, 100], [np.nan] * 3],
        sigma=0.5,
        control_point=["7", "never measured"],
        control_position=[[1, 2, 3], [4, 5, np.nan]],
        control_sigma=[0.1, 0.1, 0],
        navigation_position=np.ones((2, 3)),
        navigation_sigma=0.2,
        navigation_options={"boresight": [0, 0, 200], "shift": "block"},
        angles="gon",
    )
    assert (block.observations.photo.tolist(), block.observations.point.tolist()) == ([1, 0, 1, 0], [0, 0, 1, 1])
    expected = Rotation.from_euler("XYZ", [9, 18, 90], degrees=True).as_matrix()
    np.testing.assert_allclose(block.photos.rotation[0], expected, atol=1e-15)
    assert (block.photos.camera.tolist(), block.sigma_image, block.observations.sigma) == ([0, 1], 0.5, None)
    assert block.control.sigma.tolist() == [[0.1, 0.1, 0]] * 2
    assert block.navigation.boresight == pytest.approx((0, 0, np.pi))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"xy": np.zeros((2, 4))}, r"xy has the shape \(2, 4\); give \(4, 2\)"),
        ({"xy": [[0, 0], [0, 0], [0, np.nan], [0, 0]]}, "in row 2"),
        ({"point": [0, 0, 1]}, "point has 3 rows"),
        ({"point": [0, 0, 1, -1]}, "point is '-1' in row 3"),
        ({"point": [0, 0, 1, 0.5]}, "fractions"),
        ({"point": [0, 0, 10**9, 10**9]}, "as text"),
        ({"point": list("aabb"), "point_position": np.zeros((2, 3))}, "give point_names"),
        ({"point_names": ["a", "a"]}, "holds a twice"),
        ({"point_position": [[0, 0, np.inf], [0, 0, 0]]}, "point 0: a start value is not finite"),
        ({"photo_position": [[0, 0, np.nan], [0, 0, 0]]}, "only some"),
        ({"photo_rotation": [np.eye(3), -np.eye(3)]}, "photo 1: the rotation"),
        ({"sigma": [1, 1, 0, 1]}, "above 0"),
        ({"sigma": -1}, "above 0"),
        ({"cameras": [CAMERA] * 3}, "give photo_camera"),
        ({"cameras": {"a": "brown"}}, "map names to cameras"),
        ({"control_position": [[0, 0, 0]]}, "needs control_point"),
        ({"control_point": [0], "control_position": [[0, 0, 0]]}, "needs a finite sigma"),
        ({"control_point": [0, 0], "control_position": np.ones((2, 3)), "control_sigma": 1}, "given twice"),
        ({"navigation_position": np.ones((2, 3)), "navigation_sigma": 0}, "sigma above 0"),
        ({"navigation_photo": [1, 1]}, "two rows"),
        ({"navigation_options": {"shift": "strips"}}, "use one of none, block, strip"),
    ],
)
def test_bad_arrays_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        Block.from_arrays(**LEAST | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"photo": np.array([0, 1, 0, 2])}, "photo is 2 in row 3"),
        ({"photo": np.zeros(4)}, "give integers"),
        ({"xy": np.zeros((4, 2), np.float32)}, "give float64"),
        ({"point": [0, 0, 1, 1]}, "give a numpy array"),
    ],
)
def test_a_block_changed_by_hand_is_checked(changes, words):
    block = Block.from_arrays(**LEAST)
    with pytest.raises(InputError, match=words):
        validate(replace(block, observations=replace(block.observations, **changes)))
