"""A table of the photos' projection centres and omega, phi, kappa."""

from pathlib import Path

import pyarrow as pa

from blocks.block import Block
from blocks.formats.common import export
from blocks.formats.common.columns import XYZ
from blocks.formats.common.fields import named, opk_columns
from blocks.formats.common.systems import is_projected
from blocks.tables import write_csv


def write(block: Block, path: Path) -> list[str]:
    """Pix4D's layout, in degrees. A name that ends in .csv gets commas instead of spaces."""
    lost = ["An orientation table holds the photos alone: no cameras, points or observations of any kind."]
    block = export.oriented_photos(block, lost)
    if block.crs is not None:
        lost.append(f"The table does not name its system, which is {export.system_name(block.crs)}.")
    centres = block.photos.position
    if is_projected(block.crs):
        centres = export.centres_for_a_plotter(block, "A stereo plotter", lost)
    table = {"imageName": block.photos.names.arrow, **named(XYZ, centres)}
    table |= {name.title(): values for name, values in opk_columns(block, "degrees").items()}
    write_csv(path, [pa.record_batch(table)], "," if path.suffix.lower() == ".csv" else " ")
    return lost
