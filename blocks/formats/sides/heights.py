"""Bringing ellipsoidal heights onto the geoid that the user has named."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from blocks import geodesy
from blocks.block import Block, Control, Navigation
from blocks.errors import InputError
from blocks.formats.common import export
from blocks.formats.common.rounding import Survey
from blocks.geodesy.definitions import short_name, split_epoch
from blocks.geodesy.geoid import Geoid
from blocks.geodesy.systems import system
from blocks.reading import Reading

TABLES = ("control", "navigation")
_CLEAR = 0.2  # of the geoid's height: an offset within this of it, or of none, says which heights are ellipsoidal


def _says_ellipsoidal(table: Control | Navigation) -> bool:
    return table.crs is not None and system(table.crs).states_heights and not system(table.crs).crs.is_compound


def _without_heights(crs: str) -> str:
    epoch = split_epoch(crs)[1]
    return short_name(system(crs).horizontal.crs.to_2d().to_wkt()) + ("" if epoch is None else f"@{epoch}")


def above_the_geoid(table: Survey, block: Block, reading: Reading) -> Survey:
    """A table whose heights are ellipsoidal by its system or by the user's word. Any other stays as it is."""
    kind = "control" if isinstance(table, Control) else "navigation"
    if block.geoid is None or block.crs is None or np.isnan(table.position[:, 2]).all():
        return table
    if not (kind in reading.ellipsoidal or _says_ellipsoidal(table)):
        return table
    if table.crs is not None and system(table.crs).crs.is_geocentric:
        tables = {"control": Control(), "navigation": Navigation(), kind: table}
        table = getattr(geodesy.to_block_system(replace(block, crs=_without_heights(block.crs), **tables)), kind)  # type: ignore[arg-type]
    geoid, given = Geoid.of(block.geoid, table.crs or block.crs), np.isfinite(table.position[:, 2])
    heights = np.where(given, geoid.heights(table.position), 0.0)
    if (unplaced := given & np.isnan(table.position[:, :2]).any(axis=1)).any():
        names = table.names if isinstance(table, Control) else block.photos.names.take(table.photo)
        raise InputError(
            f"the geoid's height needs X and Y, which the {kind} lacks for {names.listing(unplaced)}; give them "
            "roughly, with large sigmas"
        )
    for place in table.position[np.isnan(heights)][:1]:
        raise geoid.outside(place)
    reading.taken_to_the_geoid.add(kind)
    reading.assume(
        f"The ellipsoidal heights of the {kind} were taken to the geoid of {Path(block.geoid).name}, which lies "
        f"{np.median(heights[given]):.2f} above the ellipsoid there."
    )
    crs = None if table.crs is None else _without_heights(table.crs)
    return replace(table, position=table.position - heights[:, None] * (0, 0, 1), crs=crs)


def _control_over_the_flight(block: Block, geoid: Geoid) -> float:
    """How far the control lies above the places where the navigation data put it, in geoid heights; or NaN."""
    block = geodesy.to_block_system(block)
    unposed = replace(block.photos, position=np.nan * block.photos.position, rotation=np.nan * block.photos.rotation)
    flown = export.from_navigation(replace(block, photos=unposed), [])
    point = block.points.names.find(block.control.names)
    seen = np.flatnonzero(point >= 0)[np.argsort(point[point >= 0])]
    if np.isnan(flown.photos.position).all() or len(seen) == 0:
        return np.nan
    with np.errstate(invalid="ignore"):
        met = export.intersect(flown, np.isin(np.arange(len(block.points)), point))
    shares = (block.control.position[seen, 2] - met[:, 2]) / geoid.heights(met)
    return float(np.nanmedian(shares)) if np.isfinite(shares).any() else np.nan


def with_the_ellipsoidal_table_found(block: Block, reading: Reading) -> Block:
    """Where the user has named a geoid, and not which tables are ellipsoidal. Recorded attitudes let the rays tell."""
    if block.crs is None:
        raise InputError("a geoid needs the block's place on the earth; give its system with --crs", block.geoid)
    geoid = Geoid.of(str(block.geoid), block.crs)
    if reading.geoid is None or reading.ellipsoidal:
        return block
    share = _control_over_the_flight(block, geoid)
    kind = "control" if share > 0 else "navigation"
    if not abs(abs(share) - 1) < _CLEAR or kind in reading.taken_to_the_geoid:
        for other in (one for one in TABLES if len(getattr(block, one)) and one not in reading.taken_to_the_geoid):
            reading.note(
                f"The heights of the {other} are taken to be above the geoid of {reading.geoid.name}. If they are "
                f"ellipsoidal, say so with --ellipsoidal {other}."
            )
        return block
    reading.ellipsoidal = frozenset([kind])
    reading.note(
        f"The control and the navigation data differ by the geoid's height, so the heights of the {kind} were taken "
        f"to be ellipsoidal. To state that, give --ellipsoidal {kind}."
    )
    return replace(block, **{kind: above_the_geoid(getattr(block, kind), block, reading)})
