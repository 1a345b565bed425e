"""Cameras. A value is what the camera's model takes: its parameters, then the image's size and the pixel's.
The readout comes last.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from blocks.block import Block
from blocks.cameras.camera import READOUT, Camera
from bundle.model.rays.collinearity import READOUT_SLOT
from bundle.model.selection import Setting
from bundle.model.unknowns.kind import InRays, Unknown

WIDTH = READOUT_SLOT + 1


def places(camera: Camera, names: Iterable[str]) -> list[int]:
    """Of some of a camera's parameters, in its value."""
    return [READOUT_SLOT if name == READOUT else camera.definition.parameters.index(name) for name in names]


def is_focal_length(name: str) -> bool:
    return name in ("f", "fx", "fy")


def element_names(camera: Camera) -> Sequence[str]:
    own = camera.definition.parameters
    return (*own, *[""] * (READOUT_SLOT - len(own)), READOUT)


def measuring(setting: Setting, member: np.ndarray, members: int) -> np.ndarray:
    """A mask of the members that have measurements, or may get some. `member` is each of the block's photos', or -1."""
    selection = setting.selection
    return (np.bincount(member[selection.photos] + 1, selection.measurements, members + 1)[1:] > 0) | selection.growing


class Cameras(Unknown):
    key, noun, table = "cameras", "camera", "cameras"

    @cached_property
    def estimated(self) -> np.ndarray:
        """A mask of the parameters that the user wants estimated. Free deviations leave the camera's own value held."""
        estimated = np.zeros((len(self.names), WIDTH), bool)
        for row, camera in enumerate(self.setting.block.cameras.values()):
            estimated[row, places(camera, (name for name in camera.estimate if not camera.is_overridden(name)))] = True
        return estimated

    @cached_property
    def free(self) -> np.ndarray:
        return self.estimated & measuring(self.setting, self.setting.block.photos.camera, len(self.names))[:, None]

    @cached_property
    def names(self) -> Sequence[str]:
        return list(self.setting.block.cameras)

    def elements(self, member: int) -> Sequence[str]:
        return element_names(self.setting.block.cameras[self.names[member]])

    def start(self, local: Block) -> np.ndarray:
        values = np.zeros((len(self.names), WIDTH))
        for row, camera in zip(values, local.cameras.values(), strict=True):
            row[: len(camera.values)] = camera.values
            row[READOUT_SLOT] = camera.readout
        return values

    @property
    def in_rays(self) -> InRays:
        return InRays(self.setting.block.photos.camera, first_slot=0)

    def written_into(self, block: Block, values: np.ndarray) -> Block:
        cameras = {}
        for (name, camera), row in zip(block.cameras.items(), values.tolist(), strict=True):
            reached = {key: row[at] for key, at in zip(camera.estimate, places(camera, camera.estimate), strict=True)}
            has_collapsed = any(reached.get(key, 1.0) <= 0 for key in camera.definition.positive)  # in a lost fit
            cameras[name] = camera if has_collapsed else camera.moved_to(reached)
        return replace(block, cameras=cameras)
