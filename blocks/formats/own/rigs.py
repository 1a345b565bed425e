"""The tables [rigs.NAME] of block.toml, and the columns of photos.csv that they need."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.own.sections import Section
from blocks.reading import choices, shown
from blocks.rigs import PARTS, Offset, Rig, validate_rigs

_KEYS = [f"{prefix}{part}" for prefix in ("", "sigma_", "prior_") for part in PARTS]


def _offset(section: Section, unit: float) -> Offset:
    section.allow(_KEYS)
    given: dict[str, Any] = {}
    for key in section.values:
        value = section.get(key, float) if key.startswith("sigma_") else np.array(section.three_numbers(key))
        given[key] = value * unit if key.endswith("angles") else value
    with section.blaming(f"the offset of {shown(section.place[-1])}"):
        return Offset(**given)


def _rig(section: Section, cameras: Mapping[str, Camera], unit: float) -> Rig:
    names = section.get("cameras", list)
    if names is None:
        raise section.error(f'rig {shown(section.place[-1])} has no cameras; add cameras = ["reference", "other"]')
    for name in names:
        if not isinstance(name, str) or name not in cameras:
            raise section.error(f"there is no camera {shown(name)}; {choices(str(name), list(cameras))}", "cameras")
    section.allow(["cameras", *names])
    offsets = {name: _offset(section.section(name), unit) for name in section.values if name != "cameras"}
    with section.blaming(f"rig {shown(section.place[-1])}"):
        return Rig(names, offsets)


def read_rigs(section: Section, cameras: Mapping[str, Camera], unit: float) -> dict[str, Rig]:
    """`unit` is the radians in the file's unit of angles."""
    rigs: dict[str, Rig] = {}
    for name in section.values:
        rigs[name] = _rig(section.section(name), cameras, unit)
        try:
            validate_rigs(rigs, cameras)
        except InputError as error:
            raise section.section(name).error(error.message, "cameras") from None
    return rigs


def rig_table(rig: Rig, unit: float) -> dict[str, Any]:
    table: dict[str, Any] = {"cameras": rig.cameras}
    for camera, offset in rig.offsets.items():
        given = {key: value for key in _KEYS if (value := getattr(offset, key)) is not None}
        in_the_unit = {key: np.divide(value, unit) for key, value in given.items() if key.endswith("angles")}
        table[camera] = given | in_the_unit
    return table
