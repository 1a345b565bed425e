"""The predictions in the layout of a gcp_list.txt, and as a table.

The list keeps to what GCP Editor Pro opens: the system, then rows between tabs, with no comment and no space in a
photo's name. Its further columns, which that editor carries along, are those of `blocks.formats.sides.drafts`.
"""

import re
import warnings
from collections import Counter
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.formats.sides import drafts
from blocks.geodesy.definitions import short_name
from blocks.geodesy.systems import system
from bundle.marking.prediction import View


def system_line(block: Block) -> str:
    """The system in which the points were given. The editors know only old codes, but take any PROJ string.

    That says less than a code does, so the code stays in it as its title, which `stated_system` reads.
    """
    crs = block.control.crs or (None if block.navigation.site_calibration else block.crs)
    if crs is None:
        return "local"
    if re.fullmatch(r"EPSG:(4326|32[67]\d\d)|\+proj=.*", crs):
        return crs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a PROJ string says less than WKT
        definition = system(crs).horizontal.crs.to_proj4()
    code = re.match(r"EPSG:\d+(\+\d+)?", short_name(crs))
    return f"{definition} +title={code[0].replace('+', '/')}" if code else definition


def _cell(name: str) -> str:
    """Quoted only where a reader of tables would not get it back otherwise, since the editors know no quotes."""
    return '"' + name.replace('"', '""') + '"' if name.startswith('"') else name


def photo_labels(block: Block) -> list[str]:
    """The editors know a photo by its file name alone, so a subfolder is named only where that is needed."""
    names = block.photos.names.tolist()
    files = [PurePosixPath(name).name for name in names]
    times = Counter(file.casefold() for file in files)
    shortest = (file if times[file.casefold()] == 1 else name for file, name in zip(files, names, strict=True))
    return [_cell(name.replace(" ", drafts.SPACE)) for name in shortest]


def cells_of(block: Block, point: int) -> tuple[list[str], list[str]]:
    """What a point's rows have before the pixel, and after the photo."""
    control = block.control
    before = ["NaN" if np.isnan(value) else repr(value) for value in control.position[point].tolist()]
    return before, [_cell(control.names[point]), *[drafts.CHECK] * bool(control.check[point])]


def gcp_list(block: Block, views: list[list[View]]) -> str:
    lines, labels = [system_line(block)], photo_labels(block)
    for point, own in enumerate(views):
        before, after = cells_of(block, point)
        for view in own:
            x, y = (view.pixel if view.mark is None else view.mark) - 0.5  # ODM counts from the first pixel's centre
            cells = [*before, f"{x:.2f}", f"{y:.2f}", labels[view.photo], *after]
            lines.append("\t".join(cells + drafts.cells(x, y, view.ellipse) * (view.mark is None)))
    return "\n".join(lines) + "\n"


def table(block: Block, views: list[list[View]]) -> pa.RecordBatch:
    rows = [
        {
            "point": block.control.names[point],
            "photo": block.photos.names[view.photo],
            "rank": rank,
            # Not x and y, so that this table cannot pass for one of marks.
            **dict(zip(("predicted_x", "predicted_y"), view.pixel.round(2).tolist(), strict=True)),
            **dict(zip(("major", "minor", "angle"), np.round(view.ellipse, 2).tolist(), strict=True)),
        }
        for point, own in enumerate(views)
        for rank, view in enumerate(own, 1)
    ]
    return pa.RecordBatch.from_pylist(rows)
