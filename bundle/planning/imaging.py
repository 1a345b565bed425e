"""A planned flight as an error-free block: tie points on the ground, measured in every photo that would see them."""

from dataclasses import replace

import numpy as np

from blocks import geodesy, rotations
from blocks.block import Block, Navigation, Observations, Points
from blocks.cameras.view import CORNERS, in_view
from blocks.errors import InputError
from blocks.names import Names
from blocks.simulator.imaging import within_rectangles
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.model.selection import stations_of
from bundle.planning.choice import SHORTLIST
from bundle.planning.ground import Ground
from bundle.planning.sites import Sites
from bundle.wording import counted, figure, length_units
from ordering.plan import ranges

TIE_POINTS = 300
"""In a photo, unless the user says otherwise."""
_WOBBLE = np.radians(0.3)  # no flight is steadier. Exactly parallel photos could not calibrate their camera
_MARGIN = 0.02  # of the frame, at each edge: a point nearer to it may be missed
_FLATTEST = np.radians(15)  # below the horizon. Flatter rays are too coarse to be matched
_AT_ONCE = 1e-12  # seconds: the readout of a camera that is to keep its rolling shutter, with no effect on a pixel
_STEPS_DOWNHILL = 3
_MOST_CELLS = 2e8  # of all the photos' rectangles


def reach(block: Block, height: np.ndarray | float) -> np.ndarray:
    """(photos, 4, 2): where the corners of the images meet level ground, in the plan."""
    photos, metres = block.photos, geodesy.sigma_unit(block.crs)
    frames = (np.reshape(camera.frame or (), 4)[CORNERS] for camera in block.cameras.values())
    corners = np.array([camera.directions(own) for camera, own in zip(block.cameras.values(), frames, strict=True)])
    rays = np.nan_to_num(corners)[photos.camera] @ photos.rotation.mT
    depth = (photos.position[:, 2] - height) * metres[2] / metres[0]
    steepness = np.maximum(-rays[..., 2:], np.sin(_FLATTEST))
    return photos.position[:, None, :2] + rays[..., :2] / steepness * depth[:, None, None]


def _flying_heights(block: Block, ground: Ground) -> np.ndarray:
    photos = block.photos
    above = photos.position[:, 2] - ground(photos.position[:, :2])
    if np.isnan(above).all():
        raise InputError("the DEM has no heights under the exposures; check its system, and the block's")
    if (above <= 0).any():
        raise InputError(
            f"the exposures {photos.names.listing(above <= 0)} are not above the ground; give their Z in the heights "
            "of --dem or --ground"
        )
    return np.where(np.isnan(above), np.nanmedian(above), above)


def _rectangles(block: Block, ground: Ground, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest X and Y that each photo may see. On a slope it sees farther downhill."""
    for _ in range(_STEPS_DOWNHILL):
        heights = ground(reach(block, below).reshape(-1, 2)).reshape(-1, 4)
        below = np.fmin(below, np.fmin.reduce(heights, axis=1))
    outline = np.concatenate([reach(block, below), block.photos.position[:, None, :2]], axis=1)
    return outline.min(axis=1), outline.max(axis=1)


def _scattered(low: np.ndarray, high: np.ndarray, spacing: float, random: np.random.Generator) -> np.ndarray:
    """One place in each cell of a grid that any of the rectangles touches."""
    first = np.floor(low / spacing).astype(np.int64)
    across, down = (np.floor(high / spacing).astype(np.int64) - first + 1).T
    if across @ down.astype(float) > _MOST_CELLS:
        raise InputError("the photos' footprints differ too much in size; check Z of the exposures, and the ground")
    within, photo = ranges(np.zeros(len(low), np.int64), across * down), np.repeat(np.arange(len(low)), across * down)
    cells = np.unique(_keys(first[photo] + np.column_stack(np.divmod(within, down[photo]))))
    return (np.column_stack([cells.real, cells.imag]) + random.random((len(cells), 2))) * spacing


def _keys(cells: np.ndarray) -> np.ndarray:
    return cells[:, 0] + 1j * cells[:, 1]


def _measured(block: Block, places: np.ndarray, low: np.ndarray, high: np.ndarray) -> Observations:
    """The error-free measurements of the places that two stations see."""
    photos, (photo, point) = block.photos, within_rectangles(low, high, places)
    frame = geodesy.frame_for(block.crs, np.median(photos.position, axis=0))
    centres = frame.to_local(photos.position)
    world_from_camera = frame.level(centres) @ photos.rotation
    rays = np.einsum("nji,nj->ni", world_from_camera[photo], frame.to_local(places)[point] - centres[photo])
    xy = np.empty((len(rays), 2))
    for number, camera in enumerate(block.cameras.values()):
        own = photos.camera[photo] == number
        xy[own] = in_view(camera, rays[own], _MARGIN)
    seen = np.isfinite(xy[:, 0])
    views = np.unique(point[seen] << 32 | stations_of(block)[photo[seen]])
    seen &= np.bincount(views >> 32, minlength=len(places))[point] >= 2
    return Observations(photo[seen].astype(np.int32), point[seen].astype(np.int32), xy[seen])


def _as_flown(block: Block, random: np.random.Generator) -> Block:
    """With navigation data that fit exactly. What is known of the mounting and the air changes no precision."""
    turns = rotations.from_vector(_WOBBLE * random.normal(size=(len(block.photos), 3)))
    photos = replace(block.photos, rotation=turns[stations_of(block)] @ block.photos.rotation)
    given, none = block.navigation, Navigation()
    navigation = replace(
        given,
        position=photos.position[given.photo] + 0 * given.position,
        attitude=rotations.to_opk(photos.rotation[given.photo]) + 0 * given.attitude,
        **{name: getattr(none, name) for name in ("convention", "lever_arm", "boresight", "lag")},
    )
    cameras = {
        name: replace(camera, readout=_AT_ONCE * bool(camera.readout), deviations={}, priors={})
        for name, camera in block.cameras.items()
    }
    return replace(block, cameras=cameras, photos=photos, navigation=navigation, refraction=False)


def _numbered(count: int, taken: list[str]) -> list[str]:
    prefix = "T"
    while any(name.startswith(prefix) and name[len(prefix) :].isdecimal() for name in taken):
        prefix += "T"
    return [f"{prefix}{number + 1}" for number in range(count)]


def _thinned(sites: Sites, spacing: float, journal: Journal) -> Sites:
    """Sites tie the photos as well, so very many would make the block stronger than it will be."""
    kept = np.sort(np.unique(_keys(sites.position // spacing), return_index=True)[1])
    if len(sites.names) <= max(len(kept), SHORTLIST):
        return sites
    statement = f"The sites lie closer together than the tie points, so only {len(kept):,} of them were compared."
    journal.say(Finding(Code.PREDICTION, Severity.NOTE, statement, "Raise --tie-points to compare more."))
    return sites.take(kept)


def imaged(
    block: Block, ground: Ground, sites: Sites | None, tie_points: int, journal: Journal
) -> tuple[Block, Sites | None]:
    """The block's surveyed points and the sites are measured too, each in place of the tie point of its cell.

    Also returns the sites that are left.
    """
    random = np.random.default_rng(0)
    block = _as_flown(geodesy.to_block_system(block), random)
    above, control, position = _flying_heights(block, ground), block.control, block.photos.position
    corners = reach(block, position[:, 2] - above)
    (x, y), (u, v) = (corners[:, 2] - corners[:, 0]).T, (corners[:, 3] - corners[:, 1]).T
    spacing = float(np.sqrt(np.quantile(np.abs(x * v - y * u) / 2, 0.1) / tie_points))
    low, high = _rectangles(block, ground, position[:, 2] - above)

    names, known = control.names.tolist(), control.position
    if sites is not None:
        sites = _thinned(sites, spacing, journal)
        new = sites.take(control.names.find(sites.names) < 0)
        names, known = names + new.names.tolist(), np.vstack([known, new.position])
    ties = _scattered(low, high, spacing, random)
    ties = ties[~np.isin(_keys(ties // spacing), _keys(known // spacing))]
    places = np.vstack([known, np.pad(ties, ((0, 0), (0, 1)), constant_values=np.nan)])
    lacking = np.isnan(places[:, 2]) & np.isfinite(places[:, :2]).all(axis=1)
    places[lacking, 2] = ground(places[lacking, :2])
    placed = np.flatnonzero(np.isfinite(places).all(axis=1))

    rows = _measured(block, places[placed], low, high)
    seen, point = np.unique(placed[rows.point], return_inverse=True)
    named = [names[at] for at in seen[seen < len(names)]]
    if len(seen) == len(named):
        raise InputError(
            f"no two exposures overlap, at {figure(np.median(above))} above the ground; check the camera, the "
            "exposures and the ground's height"
        )
    across, _, up = length_units(geodesy.sigma_unit(block.crs), block.crs, block.unit)
    statement = (
        f"The flight is {figure(np.median(above))} {up} above the ground, and was given {counted(len(seen), 'point')}, "
        f"{figure(spacing)} {across} apart. Each is measured in every photo that would see it."
    )
    journal.say(Finding(Code.PREDICTION, Severity.NOTE, statement, "Choose how many a photo has with --tie-points."))
    if np.isnan(ground(corners.reshape(-1, 2))).any():
        statement = "The DEM does not cover all that the photos see. Where it has no heights, there are no points."
        journal.say(Finding(Code.INPUT, Severity.WARNING, statement))
    points = Points(Names(named + _numbered(len(seen) - len(named), names)), places[seen])
    return replace(block, points=points, observations=replace(rows, point=point.astype(np.int32))), sites
