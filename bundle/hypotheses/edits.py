"""Mends that no option states, but that change a table. Each may be made twice, and in any frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.model.unknowns.camera import is_focal_length

ZOOM = 0.1
"""The sigma of a focal length that is not the one given, as a share of it."""


def _renamed(block: Block, rows: list[int], names: list[str]) -> Block:
    every = np.array(block.control.names.tolist(), object)
    every[rows] = names
    return replace(block, control=replace(block.control, names=Names(every.tolist())))


def _without_heights(block: Block) -> Block:
    return replace(block, control=replace(block.control, position=block.control.position * (1, 1, np.nan)))


def _loosened(block: Block, control: Any = 0.0, navigation: Any = 0.0) -> Block:
    """To at least these sigmas."""
    flown = replace(block.navigation, sigma_position=np.maximum(block.navigation.sigma_position, navigation))
    return replace(
        block, control=replace(block.control, sigma=np.maximum(block.control.sigma, control)), navigation=flown
    )


def _split(block: Block, camera: str, other: str, photos: list[int], freed: list[str], zoom: float = 1.0) -> Block:
    """Both cameras estimate the `freed` terms. The other's focal length is about `zoom` times the first one's."""
    cameras, given = dict(block.cameras), block.cameras[camera]
    if other not in cameras:
        cameras[camera] = given = given.estimating(dict.fromkeys([*given.estimate, *freed]))
        focal = {key: zoom * given.value(key) for key in filter(is_focal_length, freed)}
        sigmas = {key: ZOOM * abs(value) for key, value in focal.items()}
        cameras[other] = replace(given.moved_to(focal), sigmas=sigmas, priors={})
    of_photos = block.photos.camera.copy()
    of_photos[photos] = list(cameras).index(other)
    return replace(block, cameras=cameras, photos=replace(block.photos, camera=of_photos))


class Edit(NamedTuple):
    make: Callable[..., Block]
    done: str
    """A sentence on what that does."""


NAMES, HEIGHTS, ALTITUDES, CAMERA, OWN_SHAPE = "names", "control heights", "altitudes", "camera", "own shape"
EDITS = {
    NAMES: Edit(_renamed, "So they were exchanged."),
    HEIGHTS: Edit(_without_heights, "So the heights were left out, and the positions give them."),
    ALTITUDES: Edit(
        _loosened,
        "So they were given that much doubt, and the camera was taken to look down on the whole, within 2 degrees.",
    ),
    CAMERA: Edit(_split, "So they were given a camera of their own."),
    OWN_SHAPE: Edit(_loosened, "So they were loosened until they only place the block."),
}
"""By the kinds of their mends."""
