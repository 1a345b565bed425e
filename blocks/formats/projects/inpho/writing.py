"""A block as Inpho's project, with what a stereo plotter reads of one, the measurements, and the full control."""

from collections.abc import Iterable, Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from blocks import geodesy
from blocks.block import Block
from blocks.cameras import Camera
from blocks.film import affine, rectifying
from blocks.formats.common import export
from blocks.formats.common.plotting import Format, Plotted, for_a_plotter
from blocks.formats.common.systems import as_wkt
from blocks.formats.projects import foreign
from blocks.formats.projects.inpho.entries import as_word
from blocks.formats.projects.inpho.reading import FULL_CONTROL

_INPHO = Format("Inpho's project", terms=("k1", "k2", "k3", "p1", "p2", "b1", "b2"))
_UNDATED = "00:00:00 01/01/2000"


def _row(values: Iterable[float], form: str = ".12g") -> str:
    return " ".join(format(value + 0.0, form) for value in values)


def _to_pixels(camera: Camera) -> np.ndarray:
    """From millimetres about the principal point, with the camera's affinity."""
    stretch, shear = 1 + camera.value("b1"), camera.value("b2")
    to_the_image = np.array([[1 / stretch, -shear / stretch, camera.value("x0")], [0.0, 1.0, camera.value("y0")]])
    return affine.composed(rectifying.frame_from_camera(camera), to_the_image)


def _camera(name: str, camera: Camera, to_pixels: np.ndarray) -> Iterator[str]:
    yield from ("$CAMERA", f"  $TYPE : {as_word(name)}", f"  $DATE : {_UNDATED}")
    yield from ("  $BRAND : Custom", "  $KIND : CCDFrame")
    yield from ("  $CCD_INTERIOR_ORIENTATION :", *(f"    {_row(row)}" for row in to_pixels - (0, 0, 0.5)))
    corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * (camera.width, camera.height)
    to_the_scan = affine.composed(to_pixels, affine.inverted(_to_pixels(camera)))
    columns, rows = np.ceil(affine.applied(to_the_scan, corners).max(axis=0) - 1e-6)
    yield from (f"  $CCD_COLUMNS : {columns:.0f}", f"  $CCD_ROWS : {rows:.0f}", "  $PIXEL_REFERENCE : CenterTopLeft")
    yield from (f"  $FOCAL_LENGTH : {camera.value('f'):.9f}", "  $PRINCIPAL_POINT_PPA : 0.000000 0.000000")
    radial, decentring = ([-camera.value(term) for term in terms] for terms in (("k1", "k2", "k3"), ("p1", "p2")))
    if any(radial + decentring):
        yield from ("  $DISTORTION_TYPE : Polynomial", "  $RADIAL_COEFFS :", f"    {_row([0, *radial])}", "    0 0 0 0")
        yield from ("  $DECENTRE_COEFFS :", f"    {_row([*decentring, 0, 0])}")
    yield "$END"


def _project(block: Block) -> Iterator[str]:
    yield from ("$PROJECT 5.0.0", "  $PROJECT_NAME : aerobundle", "  $IMAGE_TYPE : Aerial")
    sigma = block.control.sigma[_is_full(block)]
    for key, axis in (("POINTS", 0), ("Z_POINTS", 2)) if len(sigma) else ():
        yield f"  $STD_DEV_OBJECT_{key} : {np.median(sigma[:, axis]):.6f}"
    yield from ("  $REFRACT_CORR_DEFAULT : off", "  $CURV_CORR_DEFAULT : off")  # the poses and the lens hold both
    if block.crs is not None:
        yield from ("  $COORDINATE_SYSTEM :", f"    {as_wkt(block.crs)}")
    if geodesy.sigma_unit(block.crs)[0] == 1 and (block.crs or block.unit in (None, "m")):
        yield "  $LINEAR_UNITS_OF_OBJECT : m"
    yield from ("  $LINEAR_UNITS_OF_IMAGE : mm", "  $ANGULAR_UNITS : deg", "$END")


def _is_full(block: Block) -> np.ndarray:
    return np.isfinite(block.control.position).all(axis=1) & ~block.control.check


def _photos_and_cameras(plotted: Plotted) -> Iterator[str]:
    """A scan has an interior orientation of its own, and so a camera of its own."""
    block, cameras = plotted.block, dict[str, tuple[Camera, np.ndarray]]()
    photos, rows, given = block.photos, block.observations, list(block.cameras.items())
    numbers = foreign.distinct(PureWindowsPath(name).stem or name for name in photos.names)
    points, heights = [as_word(name) for name in block.points.names], export.positions(block)[:, 2]
    for at, own in enumerate(export.groups(rows.photo, len(photos))):
        name, camera = given[photos.camera[at]]
        to_pixels = to_the_frame = _to_pixels(camera)
        if np.isfinite(to_the_scan := plotted.scan_from_frame[at]).all():
            name, to_pixels = f"{name}_{numbers[at]}", affine.composed(to_the_scan, to_the_frame)
        cameras[name] = camera, to_pixels
        yield from ("$PHOTO", f"  $PHOTO_NUM : {as_word(numbers[at])}", f"  $PHOTO_FILE : {as_word(photos.names[at])}")
        yield f"  $CAMERA_ID : {as_word(name)}"
        yield f"  $TERRAIN_HEIGHT : {np.median(heights[rows.point[own]] if len(own) else heights):.3f}"
        yield from ("  $IO_STAT : manual", "  $ORI_STAT : AbsoluteAdjusted", f"  $EXT_ORI : {_UNDATED}")
        yield f"    {camera.value('f'):.9f} {_row(photos.position[at], '.5f')}"
        yield from (*(f"    {_row(row, '.12f')}" for row in photos.rotation[at].T), "  $PHOTO_POINTS :")
        millimetres = affine.applied(affine.inverted(to_the_frame), rows.xy[own]).tolist()
        for point, (x, y) in zip(rows.point[own].tolist(), millimetres, strict=True):
            yield f"    {points[point]} {x:.6f} {y:.6f} 1.00 2 {{ * }}"
        yield from ("  $END_POINTS", "$END")
    for name, (camera, to_pixels) in cameras.items():
        yield from _camera(name, camera, to_pixels)


def write(block: Block, path: Path) -> list[str]:
    lost = export.losses(block, _INPHO.name, "names", "control", "refraction")
    plotted = for_a_plotter(export.in_its_system(block), _INPHO, lost)
    block, full = plotted.block, _is_full(plotted.block)
    if not full.all():
        lost.append(f"Check points and partial control were left out: {block.control.names.listing(~full)}.")
    if any(camera.value("k1") for camera in block.cameras.values()):
        lost.append("The sign of the distortion follows a real calibration, and has not been tried with the program.")
    control = zip(block.control.names.take(full), block.control.position[full], strict=True)
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in _project(block))
        file.writelines(f"{line}\n" for line in _photos_and_cameras(plotted))
        rows = (f"  {as_word(name)} {_row(xyz, '.5f')} {FULL_CONTROL} 0 0 0\n" for name, xyz in control)
        file.writelines(("$CONTROL_POINTS\n", *rows, "$END_POINTS\n"))
    return lost
