"""The files of IGN France: measurements (.mes), control (.app) and the camera. Orientation (.opk) is a plain table."""

import re
from pathlib import Path

import numpy as np

from blocks import limits
from blocks.block import Control
from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.columns import XYZ
from blocks.formats.fields import refuse_repeats
from blocks.formats.survey import assume_sigmas
from blocks.reading import Reading, shown
from blocks.tables import Column, Rows, Table
from blocks.tables.text import read_text

_POINT = Column("point", text=True, required=True)
_MES = (_POINT, Column("photo", text=True, required=True), Column("x", required=True), Column("y", required=True))
_APP = (_POINT, *(Column(name, required=True) for name in ("type", *XYZ)))
_CAMERA = {"focal": "f", "ppax": "cx", "ppay": "cy", "width": "width", "height": "height"}


def read_measurements(path: Path, reading: Reading) -> Rows:
    return Table(path, _MES, reading, headless=0).read()


def read_control(path: Path, reading: Reading) -> Control:
    """A type of 1 is height control, 2 is horizontal and 3 is full. Ten more make it a check point."""
    rows = Table(path, _APP, reading, headless=0).read()
    refuse_repeats(rows, "point")
    code, position = rows.number("type"), rows.numbers(*XYZ)
    rows.refuse(~np.isin(code, (1, 2, 3, 11, 12, 13)), "the type is unknown; give 1, 2 or 3, or 11 to 13 for a check")
    position[code % 10 == 1, :2] = position[code % 10 == 2, 2] = np.nan
    sigma = np.tile(assume_sigmas(path, "control", reading.sigma_control, reading), (len(rows), 1))
    return Control(rows.names("point"), position, sigma, code > 10)


def keyed_numbers(content: str, pattern: str, keys: list[str], path: Path) -> list[float]:
    """The numbers of a camera file. `pattern` is what stands between a key and its value."""
    values = []
    for key in keys:
        found = re.search(rf"(?im)^[ \t]*{key}{pattern}(.*)", content)
        if found is None:
            raise InputError(f"{key} is missing; add a line for it", path)
        try:
            values.append(float(found[1].replace(",", ".")))
            if not abs(values[-1]) <= limits.MAGNITUDE:
                raise ValueError
        except ValueError:
            line = content.count("\n", 0, found.start()) + 1
            raise InputError(f"{key} is {shown(found[1])}; give a finite number", path, line) from None
    return values


def read_camera(path: Path, reading: Reading) -> dict[str, Camera]:
    """Lines of key = value, in pixels."""
    content = read_text(path, reading, 1 << 20)
    values = dict(zip(_CAMERA.values(), keyed_numbers(content, r"[ \t]*=", list(_CAMERA), path), strict=True))
    name = re.search(r"(?im)^[ \t]*name[ \t]*=(.*)", content)
    width, height = values.pop("width"), values.pop("height")
    return {name[1].strip() if name else path.stem: Camera("simple_pinhole", values, width, height)}
