"""Esri's frames table and cameras table, from which ArcGIS makes a mosaic dataset or a stereo model."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.film import affine, rectifying
from blocks.formats.common.fields import named, opk_columns
from blocks.formats.common.plotting import MICRONS, Format, for_a_plotter
from blocks.formats.common.systems import as_wkt, known_system
from blocks.geodesy.definitions import EARTH_RADIUS
from blocks.names import Names
from blocks.tables import write_csv

_ESRI = Format("Esri's table", curves=True)


def _system(crs: str) -> str:
    """The code, with that of the heights after a semicolon; or else WKT."""
    known = known_system(crs)
    codes = [part.to_epsg(100) for part in known.sub_crs_list or [known]]
    return as_wkt(crs, "WKT1_ESRI") if None in codes else ";".join(map(str, codes))


def write(block: Block, folder: Path) -> list[str]:
    lost = ["Esri's tables hold the cameras and the photos alone. Their fields for distortion are left empty."]
    plotted = for_a_plotter(block, _ESRI, lost)
    block, lenses = plotted.block, plotted.block.cameras.values()
    cameras: dict[str, Any] = {"ObjectID": np.arange(1, len(lenses) + 1), "CameraID": Names(block.cameras).arrow}
    for heading, name in (("FocalLength", "f"), ("PrincipalX", "x0"), ("PrincipalY", "y0")):
        cameras[heading] = [MICRONS * lens.value(name) for lens in lenses]
    cameras["PixelSize"] = [MICRONS * (lens.pixel_size or 0.0) for lens in lenses]
    cameras["NRows"] = [int(lens.height or 0) for lens in lenses]
    cameras["NColumns"] = [int(lens.width or 0) for lens in lenses]
    cameras["AverageZ"] = [float(np.median(np.asarray(block.points.position)[:, 2]))] * len(lenses)
    frames: dict[str, Any] = {"ObjectID": np.arange(1, len(block.photos) + 1), "Raster": block.photos.names.arrow}
    frames |= {"CameraID": Names(block.cameras).take(block.photos.camera).arrow}
    frames |= named(("PerspectiveX", "PerspectiveY", "PerspectiveZ"), block.photos.position)
    frames |= {name.title(): values for name, values in opk_columns(block, "degrees").items()}
    if block.crs is not None:
        for heading, value in (("SRS", _system(block.crs)), ("ApplyECC", "True"), ("EarthRadius", EARTH_RADIUS)):
            cameras[heading] = [value] * len(lenses)
        lost.append("The earth's curvature is left to ArcGIS, by ApplyECC.")
    if np.isfinite(plotted.scan_from_frame).any():
        to_frames = np.array([rectifying.frame_from_camera(lens) for lens in lenses])[block.photos.camera]
        scan_from_frame = np.where(np.isnan(plotted.scan_from_frame), affine.IDENTITY, plotted.scan_from_frame)
        to_scans = affine.composed(scan_from_frame, to_frames)
        frames |= named(("A1", "A2", "A0", "B1", "B2", "B0"), MICRONS * affine.inverted(to_scans).reshape(-1, 6))
        del cameras["NRows"], cameras["NColumns"]
        lost.append("Each scan has its affine transformation, with pixels counted from the scan's top left corner.")
    write_csv(folder / "cameras.csv", [pa.record_batch(cameras)])
    write_csv(folder / "frames.csv", [pa.record_batch(frames)])
    return lost
