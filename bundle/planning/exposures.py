"""Reading planned exposures: a table with a camera file, or a block folder that has no measurements yet."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from blocks import rotations
from blocks.block import Block, Control, Navigation, Observations, Photos, Points
from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.survey import read_control, read_navigation
from blocks.formats.own.folder import find_table, read_photos
from blocks.formats.own.settings import read_settings
from blocks.formats.recognise import recognise
from blocks.geodesy import sigma_unit
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import Table

_NADIR = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Exposures:
    """It stands in for the path of their table, so that `read` adds side files and settings as to any block."""

    table: Path
    is_a_folder: bool
    """Whether the control and the navigation beside the table belong to it."""

    @staticmethod
    def at(path: Path, has_a_camera: bool) -> "Exposures | None":
        """None if the path holds a block that has been flown."""
        try:
            kind, found = recognise(path)
        except InputError:
            return Exposures(path, False) if path.is_file() and path.suffix.lower() != ".toml" else None
        if kind != "folder":
            return None
        if path.is_file() and has_a_camera:
            return Exposures(path, False)
        folder = found if found.is_dir() else found.parent
        table = None if find_table(folder, "observations") else find_table(folder, "photos")
        return None if table is None else Exposures(table, True)

    def __fspath__(self) -> str:
        return str(self.table)

    def block(self, reading: Reading) -> Block:
        """With no points and no measurements."""
        path = reading.camera or self.table.with_name("block.toml")
        if not path.is_file() and reading.camera is None:
            raise InputError("it is no block, and as planned exposures it needs a camera; add --camera", self.table)
        settings = read_settings(path, reading)
        reading.crs, reading.has_a_geoid = settings.crs or reading.crs, settings.geoid is not None
        if "longitude" in (table := Table(self.table, columns.NAVIGATION, reading)) and "X" not in table:
            raise table.error("exposures need X and Y in a map's system; convert the longitudes and latitudes to one")
        photos = read_photos(self.table, settings, reading)
        if len(photos) == 1:
            raise InputError("it lists only one exposure; add a row for each", self.table)
        if (unplaced := np.isnan(photos.position).any(axis=1)).any():
            raise InputError(f"{photos.names.listing(unplaced)} have no place; give X, Y and Z for each", self.table)
        for name, camera in settings.cameras.items():
            if camera.frame is None or camera.definition.all_round:
                raise InputError(f"camera {shown(name)} has no frame; give it width, height and pixel_size", path)

        control, navigation = Control(crs=settings.control_crs), settings.navigation
        if self.is_a_folder and (file := find_table(self.table.parent, "control")):
            control = read_control(Table(file, columns.CONTROL, reading), settings.control_crs)
        if self.is_a_folder and reading.own_navigation and (file := find_table(self.table.parent, "navigation")):
            finder = PhotoFinder(photos.names, reading)
            navigation = read_navigation(Table(file, columns.NAVIGATION, reading), finder, navigation, settings.angles)
        nothing = Observations(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 2)))
        block = Block(settings.cameras, photos, Points(Names()), nothing, control, navigation)
        block = replace(block, crs=settings.crs, angles=settings.angles, rigs=settings.rigs, geoid=settings.geoid)
        sigma_image = reading.sigma_image or settings.sigma_image or _a_pixel(block, path, reading)
        if not (len(navigation) or reading.navigation):
            block = replace(block, navigation=_on_board(block, reading))
        return replace(block, photos=_with_attitudes(block, reading), sigma_image=sigma_image)


def _a_pixel(block: Block, path: Path, reading: Reading) -> float:
    if not all(camera.from_corner for camera in block.cameras.values()):
        raise InputError("it does not say how well the images will be measured; give --sigma-image, in mm", path)
    reading.note(f"{path.name} gives no sigma_image, so 1 pixel was assumed; choose with --sigma-image.")
    return 1.0


def _on_board(block: Block, reading: Reading) -> Navigation:
    """Sigmas for navigation data say that there will be such, for every photo."""
    if not reading.given & {"navigation", "attitude"}:
        return block.navigation

    def each(pair: tuple[float, float], group: str) -> np.ndarray:
        return np.tile([pair[0], *pair] if group in reading.given else np.full(3, np.nan), (len(block.photos), 1))

    of_positions = each(reading.sigma_navigation, "navigation") / sigma_unit(reading.crs)
    of_attitudes = np.radians(each(reading.sigma_attitude, "attitude"))
    return replace(
        block.navigation,
        photo=np.arange(len(block.photos), dtype=np.int32),
        position=block.photos.position + 0 * of_positions,
        sigma_position=of_positions,
        attitude=0 * of_attitudes,
        sigma_attitude=of_attitudes,
        crs=None,
    )


def _with_attitudes(block: Block, reading: Reading) -> Photos:
    """A photo that has none looks straight down, with its longer side across the way to its nearer neighbour."""
    photos, lacking = block.photos, np.isnan(block.photos.rotation[:, 0, 0])
    if not lacking.any():
        return photos
    steps = np.diff(photos.position[:, :2], axis=0)
    before, after = np.pad(steps, ((1, 0), (0, 0)), "edge"), np.pad(steps, ((0, 1), (0, 0)), "edge")
    # At the end of a strip, the step that goes on as its neighbour does is the one along the strip.
    bend = np.pad(np.linalg.norm(after - before, axis=1), 1, "edge")
    way = np.where((bend[:-2] <= bend[2:])[:, None], before, after)
    is_wide = np.array([(camera.width or 0) > (camera.height or 0) for camera in block.cameras.values()])[photos.camera]
    kappa = np.arctan2(way[:, 1], way[:, 0]) - is_wide * np.pi / 2
    reading.assume("Exposures without angles were taken to look straight down, with the longer side across the strip.")
    return replace(
        photos,
        rotation=np.where(lacking[:, None, None], rotations.from_vector(kappa[:, None] * _NADIR), photos.rotation),
    )
