"""IGN France's control files (.app), and the flying heights of its orientation tables (.opk).

Those hold the map's scale ("altération linéaire"), so that the map can be taken as Cartesian: the height above the
ground is multiplied by it. We model the projection itself, and take the scale out again.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block, Control, Navigation
from blocks.formats.common import export
from blocks.formats.common.columns import XYZ
from blocks.formats.common.fields import refuse_repeats
from blocks.formats.common.precisions import assume_sigmas
from blocks.formats.common.systems import is_projected
from blocks.geodesy.map_scale import with_scaled_heights
from blocks.reading import Reading
from blocks.tables import Column, Table
from blocks.tables.headings import key

_APP = (Column("point", text=True, required=True), *(Column(name, required=True) for name in ("type", *XYZ)))


def read_control(path: Path, reading: Reading) -> Control:
    """A type of 1 is height control, 2 is horizontal and 3 is full. Ten more make it a check point."""
    rows = Table(path, _APP, reading, headless=0).read()
    refuse_repeats(rows, "point")
    code, position = rows.number("type"), rows.numbers(*XYZ)
    rows.refuse(~np.isin(code, (1, 2, 3, 11, 12, 13)), "the type is unknown; give 1, 2 or 3, or 11 to 13 for a check")
    position[code % 10 == 1, :2] = position[code % 10 == 2, 2] = np.nan
    sigma = np.tile(assume_sigmas(path, "control", reading), (len(rows), 1))
    crs = reading.systems.get("control")
    return Control(rows.names("point"), position, sigma / geodesy.sigma_unit(crs or reading.crs), code > 10, crs)


def note_map_scale(table: Table) -> None:
    """IGN's orientation tables are known by the heading NOM."""
    if key(table.header.heading("photo")) == "nom" and key(table.header.heading("omega")) == "o":
        table.reading.map_scaled.add(table.path)


def _true_centres(block: Block, crs: str | None, controls: list[Control], path: Path, reading: Reading) -> np.ndarray:
    """The photos' start positions without the scale. The ground is where the rays meet, or else at the control."""
    centres = block.photos.position.copy()
    known = np.isfinite(centres).all(axis=1)
    if crs is None or not is_projected(crs) or not known.any():
        return centres
    ground = export.ground_heights(replace(block, crs=None, points=replace(block.points, position=None)))
    others = ground if np.isfinite(ground).any() else np.concatenate([table.position[:, 2] for table in controls])
    if np.isnan(others).all():
        reading.note(f"{path.name}: its heights hold the map's scale, which stays in since the ground's is not known.")
        return centres
    ground = np.where(np.isnan(ground), np.nanmedian(others), ground)
    centres[known] = with_scaled_heights(crs, centres[known], ground[known], remove=True)
    change = np.nanmax(np.abs(centres - block.photos.position))
    reading.note(
        f"{path.name}: IGN's flying heights hold the map's scale, which was taken out (up to {change:.2f}). If these "
        "do not, rename the column NOM to photo."
    )
    return centres


def with_true_start_heights(block: Block, controls: list[Control], reading: Reading) -> Block:
    centres = _true_centres(block, block.crs, controls, reading.start_table or Path(), reading)
    return replace(block, photos=replace(block.photos, position=centres))


def with_true_heights(
    table: Navigation, block: Block, controls: list[Control], path: Path, reading: Reading
) -> Navigation:
    position = np.full((len(block.photos), 3), np.nan)
    rotation = np.full((len(block.photos), 3, 3), np.nan)
    position[table.photo] = table.position
    rotation[table.photo] = rotations.from_opk(table.attitude)
    flown = replace(block, photos=replace(block.photos, position=position, rotation=rotation))
    return replace(table, position=_true_centres(flown, table.crs or block.crs, controls, path, reading)[table.photo])
