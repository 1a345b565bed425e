"""The cameras' calibration, shutter and affinity, set from values as a user types them."""

from collections.abc import Sequence
from dataclasses import replace

from blocks import limits
from blocks.block import Block
from blocks.cameras import Camera
from blocks.cameras.camera import READOUT
from blocks.errors import InputError
from blocks.reading import choices, shown

AFFINITY = ("b1", "b2")


def has_affinity(camera: Camera) -> bool:
    return set(AFFINITY) <= set(camera.definition.parameters)


def _also_estimating(camera: Camera, *names: str) -> Camera:
    return camera.estimating(dict.fromkeys((*camera.estimate, *names)))


def _with_readout(camera: Camera, given: float | str) -> Camera:
    word = str(given).strip().casefold()
    if word == "estimate":
        return _also_estimating(camera, READOUT)
    try:
        seconds = 0.0 if word == "none" else float(word)
    except ValueError:
        seconds = float("nan")
    if not abs(seconds) <= limits.MAGNITUDE:
        raise InputError(f"the readout is {shown(given)}; give seconds such as 0.033, or estimate, or none")
    return replace(camera.estimating(name for name in camera.estimate if name != READOUT), readout=seconds)


def _with_estimate(block: Block, estimate: str | Sequence[str]) -> Block:
    """Each camera takes those of the names that its model has. `f` stands for fx and fy too."""
    names = estimate.replace(",", " ").split() if isinstance(estimate, str) else list(estimate)
    known = dict.fromkeys(
        name for camera in block.cameras.values() for name in ("f", *camera.definition.parameters, READOUT)
    )
    for name in names:
        if name not in known and names != ["none"]:
            raise InputError(f"no camera has the parameter {shown(name)} to estimate; {choices(name, known)}")
    names += ["fx", "fy"] * ("f" in names)
    cameras = {}
    for label, camera in block.cameras.items():
        free = [name for name in (*camera.definition.parameters, READOUT) if name in names]
        cameras[label] = camera.estimating(free)
    return replace(block, cameras=cameras)


def with_camera_settings(
    block: Block,
    *,
    estimate: str | Sequence[str] | None = None,
    readout: float | str | None = None,
    affinity: str | None = None,
) -> Block:
    """The block with these settings for all its cameras. None leaves a setting as it is.

    estimate   the parameters to calibrate, or "none"
    readout    seconds, which are held; "estimate", which starts from each camera's own; or "none"
    affinity   "estimate" adds b1 and b2 to what is estimated, in the cameras whose models have them
    """
    block = block if estimate is None else _with_estimate(block, estimate)
    cameras = dict(block.cameras)
    if readout is not None:
        cameras = {name: _with_readout(camera, readout) for name, camera in cameras.items()}
    if affinity is not None:
        if str(affinity).strip().casefold() != "estimate":
            raise InputError(f"the affinity is {shown(affinity)}; give estimate, or leave it out")
        if not any(map(has_affinity, cameras.values())):
            raise InputError("no camera has the affinity b1, b2; use the brown model, or estimate fx and fy")
        cameras |= {name: _also_estimating(one, *AFFINITY) for name, one in cameras.items() if has_affinity(one)}
    return block if readout is affinity is None else replace(block, cameras=cameras)
