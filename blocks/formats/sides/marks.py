"""Marks: image measurements of control points, in pixels from the image's top left corner, as Pix4D exports them."""

from pathlib import Path

import numpy as np

from blocks.block import Block, Observations
from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.fields import refuse_twice_measured
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.survey import known_photos
from blocks.formats.sides.tables import refusal, with_quoted_names
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown
from blocks.tables import Rows, Table
from blocks.tables.body import find_body
from blocks.tables.named import as_content, table_lines, table_with_columns


def in_pixels(block: Block, photo: np.ndarray, path: Path) -> None:
    """Refuse pixels from the corner for a camera whose measurements are something else."""
    for number in np.unique(block.photos.camera[np.setdiff1d(photo, block.fiducials.photo)]):
        name, camera = list(block.cameras.items())[number]
        if not camera.from_corner:
            mend = "add the control's measurements to the block's own, and give the coordinates in a table"
            raise InputError(f"it has pixels, but camera {shown(name)} measures from the image centre; {mend}", path)


def measurements(rows: Rows, points: Names, block: Block, reading: Reading) -> Observations:
    """From rows of photo, point, x and y. `point` counts among `points`."""
    rows, photo = known_photos(rows, PhotoFinder(block.photos.names, reading), reading)
    point = points.find(rows.names("point")).astype(np.int32)
    refuse_twice_measured(rows, photo, point)
    in_pixels(block, photo, rows.path)
    return Observations(photo, point, rows.numbers("x", "y"))


def _table(path: Path, block: Block, reading: Reading) -> Table:
    lines = with_quoted_names(table_lines(path, columns.MARKS, reading), block.photos.names)
    notes, given = len(reading.notes), reading.columns.get("marks")
    if given is not None:
        reading.columns_used.add("marks")
        return table_with_columns(path, columns.MARKS, given, reading, lines)
    try:
        return Table(path, columns.MARKS, reading, content=as_content(lines))
    except InputError as error:
        del reading.notes[notes:]
        body = find_body(lines)
        if body is None:
            raise
        if any(body.headings) or len(body.headings) < len(columns.MARKS):
            raise refusal(error, body, path, "--marks-columns, as in photo,point,x,y") from None
    finder = PhotoFinder(block.photos.names, reading)
    first, second = ((finder.numbers([row[place] for row in body.rows]) >= 0).sum() for place in (0, 1))
    names = ("photo", "point") if first >= second else ("point", "photo")
    return table_with_columns(path, columns.MARKS, (*names, "x", "y"), reading, lines)


def read_table(path: Path, block: Block, reading: Reading) -> tuple[Names, Observations]:
    """Without a header the rows are: photo, point, x, y. Pix4D adds a zoom level or an accuracy, which go unused."""
    rows = _table(path, block, reading).read()
    if len(rows) == 0:
        raise InputError("it lists no mark; add rows of photo, point, x and y", path)
    numbering = Numbering()
    numbering.add(rows.names("point"))
    return numbering.names(), measurements(rows, numbering.names(), block, reading)
