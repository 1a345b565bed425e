"""What a checkpoint must have been made from, for a run to go on from it: the same input and the same options."""

import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from blocks.block import Block
from blocks.names import Names
from bundle.run.options import CRITICAL, Options
from storage.files import checksum

_NO_BEARING = ("memory", "scratch", "resume", "threads", "scheduler", "max_iterations", "title", "accuracy", "unit")
# By name, as the first release had them. Any later field counts only where it is not at its default, so that it does
# not make every older checkpoint one of other input.
_INPUT = {
    "photos": "names camera position strip time",
    "points": "names position",
    "control": "names position sigma check crs",
    "navigation": "photo position sigma_position attitude sigma_attitude convention crs lever_arm estimate_lever_arm "
    "boresight estimate_boresight shift drift",
}
_COLUMNS, _BATCH = ("photo", "point", "xy", "sigma"), 1 << 19


def fingerprint(block: Block, options: Options) -> dict[str, str]:
    return _chosen(options) | {"input": block_checksum(block)}


def block_checksum(block: Block) -> str:
    digest = xxhash.xxh3_64()

    def add(value: Any) -> None:
        if isinstance(value, Names):
            if len(value):
                starts = np.frombuffer(value.arrow.buffers()[1], np.int32, len(value) + 1, 4 * value.arrow.offset)
                digest.update(np.diff(starts).data)
                digest.update(value.arrow.buffers()[2][starts[0] : starts[-1]])
        elif value is None or isinstance(value, str):
            digest.update(repr(value).encode())
        else:
            numbers = np.asarray(value, float)
            digest.update(checksum({"": np.where(np.isnan(numbers), np.inf, numbers)}).encode())  # NaNs have many forms

    for table, names in _INPUT.items():
        for name in names.split():
            add(getattr(getattr(block, table), name))
    add(np.round(block.photos.rotation, 8) + 0.0)  # the last digits of a sine depend on the processor
    for _, batch in block.observations.batches(_BATCH):
        for name in _COLUMNS:
            add(getattr(batch, name))
    for name, camera in block.cameras.items():
        given = [
            item for table in (camera.parameters, camera.sigmas) for pair in sorted(table.items()) for item in pair
        ]
        for value in (name, camera.model, camera.width, camera.height, camera.pixel_size, *camera.estimate, *given):
            add(value)
    for value in (block.sigma_image, block.crs, block.refraction, *_later_fields(block)):
        add(value)
    return digest.hexdigest()


def _chosen(options: Options) -> dict[str, str]:
    """The options that bear on the result and differ from their defaults, which a later version's new ones do not."""

    def text(value: Any) -> str:
        if isinstance(value, str | int | float | np.number):
            return value if isinstance(value, str) else repr(float(value))
        return "a function" if callable(value) else xxhash.xxh3_64_hexdigest(repr(list(map(str, value))).encode())

    values = {field.name: (getattr(options, field.name), field.default) for field in fields(options)}
    if options.critical == CRITICAL:  # as the first release had its default
        del values["critical"]
    return {
        name: text(value)
        for name, (value, default) in values.items()
        if name not in _NO_BEARING and value is not None and (default is None or text(value) != text(default))
    }


def _later_fields(block: Block) -> Iterator[Any]:
    """The names and values of what the first release did not have, as far as it is given."""
    for table in (item.name for item in fields(block) if is_dataclass(getattr(block, item.name))):
        own = getattr(block, table)
        for item in fields(own) if len(own) and table != "observations" else ():
            value = getattr(own, item.name)
            at_default = value is item.default or (isinstance(value, str | float | tuple) and value == item.default)
            if item.name not in _INPUT.get(table, "").split() and item.name != "rotation" and not at_default:
                yield from (f"{table}.{item.name}", repr(value) if isinstance(value, tuple) else value)
    for _, batch in block.observations.batches(_BATCH) if block.observations.columns().keys() - set(_COLUMNS) else ():
        yield from (column for name, column in batch.columns().items() if name not in _COLUMNS)
    for camera in block.cameras.values():
        yield from (item for pair in sorted(camera.priors.items()) for item in pair)
        if camera.readout or camera.varying:
            own = camera.readout, camera.per_photo, camera.per_flight, camera.spreads, camera.deviations
            yield json.dumps(own, sort_keys=True)
        if camera.fiducials or camera.radial_distortion:
            yield json.dumps([camera.fiducials, camera.radial_distortion], sort_keys=True)
    if block.geoid is not None:
        yield xxhash.xxh3_64_hexdigest(Path(block.geoid).read_bytes())
    for name, rig in block.rigs.items():
        offsets = (vars(rig.offset(camera)).values() for camera in rig.cameras)
        yield from (name, *rig.cameras, *(value for own in offsets for value in own))
