"""What the writers of other programs' formats share: completing a block for them, and saying what they cannot hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from blocks import geodesy, intersection, rotations
from blocks.block import Block, Navigation, Points
from blocks.cameras import exchange
from blocks.cameras.camera import READOUT
from blocks.contents import PLAIN_TABLES
from blocks.errors import InputError
from blocks.formats.common import frames
from blocks.formats.common.systems import known_system
from blocks.geodesy.map_scale import with_scaled_heights
from blocks.names import Names
from blocks.reading import shown
from blocks.rigs import is_head

USUAL = 0.95
"""The share of the points for which an export says how far it moves them."""


def system_name(crs: str) -> str:
    return crs if len(crs) < 40 else known_system(crs).name


def _contents(block: Block) -> dict[str, tuple[Any, str]]:
    """All that a block can have beside its cameras, poses, points and measurements: whether it has, and the words."""
    photos, navigation = block.photos, block.navigation
    numbered = all(names == Names(np.arange(len(names))) for names in (photos.names, block.points.names))
    tables = {name: len(getattr(block, name)) for name in PLAIN_TABLES if name != "fiducials"}  # scans are rectified
    return {
        "names": (not numbered, "the names of photos and points"),
        "sigmas": (block.observations.sigma is not None or block.sigma_image != 1, "the measurements' sigmas"),
        "correlations": (block.observations.correlation is not None, "the correlations of image coordinates"),
        "control": (len(block.control), f"the coordinates of {len(block.control):,} control and check points"),
        "control correlations": (block.control.correlation is not None, "the correlations of the control"),
        "navigation": (len(navigation), f"the navigation data of {len(navigation):,} photos"),
        "navigation options": (len(navigation), "the navigation data, but for its positions"),
        **{name: (count, f"{count:,} measured {name if count > 1 else name[:-1]}") for name, count in tables.items()},
        "times": (photos.strip is not None or photos.time is not None, "the photos' strips and times"),
        "flights": (photos.flight is not None, "the photos' flights"),
        "rigs": (block.rigs, "the rigs"),
        "shutter": (any(camera.has_rolling_shutter for camera in block.cameras.values()), "the rolling shutter"),
        "refraction": (block.refraction, "the correction for refraction"),
    }


def losses(block: Block, format: str, *holds: str, kept_in: str | None = None) -> list[str]:
    """Sentences on all that the block has, but for what the format `holds`. A new table needs no word from a writer."""
    lost = {name: words for name, (has, words) in _contents(block).items() if has and name not in holds}
    named = [words for name, words in lost.items() if name == name.split()[0] or name.split()[0] not in lost]
    kept = "" if kept_in is None else f" They are kept in {kept_in}, which only aerobundle reads."
    sentences = [f"{format} cannot hold {'; '.join(named)}.{kept}"] if named else []
    if block.observations.scale is not None and "scales" not in holds:
        sentences.append("The features' scales are lost.")
    return sentences + ["The priors on camera parameters are lost."] * any(one.sigmas for one in block.cameras.values())


def in_its_system(block: Block) -> Block:
    return block if block.crs is None else geodesy.to_block_system(block)


def positions(block: Block) -> np.ndarray:
    return np.full((len(block.points), 3), np.nan) if block.points.position is None else block.points.position


def in_memory(block: Block) -> Block:
    return replace(block, observations=block.observations.take(slice(None)))


def groups(index: np.ndarray, count: int) -> list[np.ndarray]:
    """The rows that have each value of the index."""
    return np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index, minlength=count))[:-1])


def numbers_within(index: np.ndarray, count: int) -> np.ndarray:
    """Each row's place among those that have its value of the index."""
    numbers = np.empty(len(index), np.int64)
    for own in groups(index, count):
        numbers[own] = np.arange(len(own))
    return numbers


def keeping(block: Block, photos: np.ndarray | None = None, points: np.ndarray | None = None) -> Block:
    """The photos and points where the masks are true, with their measurements and their navigation data."""
    photos = np.ones(len(block.photos), bool) if photos is None else photos
    points = np.ones(len(block.points), bool) if points is None else points
    photo, point = (np.cumsum(mask, dtype=np.int32) - 1 for mask in (photos, points))
    rows, flown = in_memory(block).observations, block.navigation.take(photos[block.navigation.photo])
    rows = rows.take(photos[rows.photo] & points[rows.point])
    return replace(
        block,
        photos=block.photos.take(photos),
        points=Points(block.points.names, positions(block)).take(points),
        observations=replace(rows, photo=photo[rows.photo], point=point[rows.point]),
        navigation=replace(flown, photo=photo[flown.photo]),
    )


def _middle(position: np.ndarray) -> np.ndarray:
    known = position[~np.isnan(position).any(axis=1)]
    return np.median(known, axis=0) if len(known) else np.full(3, np.nan)


def unplaced(block: Block) -> bool:
    """Whether the start values are still in a frame of their own: far from all control and navigation data."""
    if block.crs is None or np.isnan(block.photos.position).all():
        return False
    surveyed = geodesy.to_block_system(block)
    ground = _middle(np.vstack([surveyed.control.position, surveyed.navigation.position]))
    photos = block.photos.position[~np.isnan(block.photos.position[:, 0])]
    return bool(np.linalg.norm(_middle(photos) - ground) > 20_000 + 10 * np.ptp(photos, axis=0).max())


def from_navigation(block: Block, lost: list[str]) -> Block:
    photos, lacking = block.photos, np.isnan(block.photos.position[:, 0]) | np.isnan(block.photos.rotation[:, 0, 0])
    if not lacking[block.navigation.photo].any():
        return block
    navigation = geodesy.to_block_system(block).navigation
    turned = (rotations.from_opk if navigation.convention == "opk" else rotations.from_rph)(navigation.attitude)
    if navigation.convention == "rph" and block.crs is not None and not np.isnan(navigation.position).all():
        frame = geodesy.frame_for(block.crs, _middle(navigation.position))
        local = np.nan_to_num(frame.to_local(navigation.position))
        turned = frame.level(local).swapaxes(1, 2) @ frame.north(local) @ turned
    turned = turned @ rotations.from_opk(np.array(navigation.boresight))
    centre = navigation.position - turned @ np.array(navigation.lever_arm)
    used = (lacking & ~is_head(block))[navigation.photo] & ~np.isnan(centre).any(axis=1)
    position, rotation = photos.position.copy(), photos.rotation.copy()
    position[navigation.photo[used]], rotation[navigation.photo[used]] = centre[used], turned[used]
    lost += [f"{used.sum():,} photos have no start values, and are written as navigated."] * bool(used.any())
    return replace(block, photos=replace(photos, position=position, rotation=rotation))


def oriented_photos(block: Block, lost: list[str]) -> Block:
    """Only the photos that have a position and an attitude, in a system only if they really are in it."""
    if unplaced(block):
        lost.append("The block is not yet adjusted to its control, so it is written in its own frame, with no system.")
        block = replace(block, crs=None, navigation=Navigation())
    block = from_navigation(block, lost)
    known = ~np.isnan(block.photos.position[:, 0]) & ~np.isnan(block.photos.rotation).any(axis=(1, 2))
    if not known.any():
        raise InputError("no photo has an orientation, which this format needs; adjust the block, then use --adjusted")
    if not known.all():
        lost.append(f"Photos without an orientation were left out: {block.photos.names.listing(~known)}.")
        block = keeping(block, photos=known)
    return block


def intersect(block: Block, wanted: np.ndarray) -> np.ndarray:
    """The wanted points nearest to their rays, from Σ (I - d dᵀ) (P - C) = 0; NaN where they are all but parallel."""
    frame = geodesy.frame_for(block.crs, _middle(block.photos.position), block.geoid)
    centres = frame.to_local(block.photos.position)
    rotation, number = frame.level(centres) @ block.photos.rotation, np.cumsum(wanted) - 1
    sums = np.zeros((wanted.sum(), 3, 4))
    for _, rows in block.observations.batches():
        used = wanted[rows.point]
        photo, xy = rows.photo[used], rows.xy[used]
        rays = intersection.directions(block, photo, xy, rotation[photo])
        normal, right = intersection.intersect(number[rows.point[used]], len(sums), centres[photo], rays)
        sums += np.dstack([normal, right])
    found, firm = np.full((len(sums), 3), np.nan), np.linalg.det(np.nan_to_num(sums[:, :, :3])) > 1e-8
    found[firm] = np.linalg.solve(sums[firm, :, :3], sums[firm, :, 3:])[:, :, 0]
    return frame.from_local(found)


def usual_moves(moves: np.ndarray) -> np.ndarray:
    """In plan and in height: what most of these (n, 3) stay under."""
    sizes = np.column_stack([np.hypot(*moves.T[:2]), np.abs(moves[:, 2])])[np.isfinite(moves).all(axis=1)]
    return np.quantile(sizes, USUAL, axis=0) if len(sizes) else np.zeros(2)


def ground_heights(block: Block) -> np.ndarray:
    """For each photo the mean height of its points, which are intersected where they have none; or NaN."""
    height = positions(block)[:, 2].copy()
    if (lacking := np.isnan(height)).any():
        with np.errstate(invalid="ignore"):
            height[lacking] = intersect(block, lacking)[:, 2]
    total, count = np.zeros((2, len(block.photos)))
    for _, rows in block.observations.batches():
        known = ~np.isnan(height[rows.point])
        total += np.bincount(rows.photo[known], height[rows.point[known]], len(block.photos))
        count += np.bincount(rows.photo[known], minlength=len(block.photos))
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def with_map_scaled_heights(block: Block, remove: bool = False) -> Block:
    """The oriented photos of a projected block for a program that takes the map as Cartesian, or back from one."""
    ground = ground_heights(block)
    if np.isnan(ground).all():
        raise InputError("no point has a position or two rays that meet; adjust the block, then use --adjusted")
    ground = np.where(np.isnan(ground), np.nanmedian(ground), ground)
    centres = with_scaled_heights(str(block.crs), block.photos.position, ground, remove)
    return replace(block, photos=replace(block.photos, position=centres))


def refuse_mixed_units(block: Block, reader: str) -> None:
    unit = geodesy.sigma_unit(block.crs)
    if not np.isclose(unit[0], unit[2], rtol=1e-5):
        raise InputError(f"{reader} needs heights in the unit of X and Y; adjust the block in such a system")


def centres_for_a_plotter(block: Block, reader: str, lost: list[str]) -> np.ndarray:
    centres = with_map_scaled_heights(block).photos.position
    change = np.abs(centres - block.photos.position).max()
    lost.append(f"{reader} takes the map as Cartesian, so the flying heights got its scale (up to {change:.3f}).")
    return centres


def oriented(block: Block, lost: list[str]) -> Block:
    """Only the photos and points that have a position. Points without start values are intersected."""
    block = oriented_photos(block, lost)
    position, lacking = positions(block), np.isnan(positions(block)[:, 0])
    if not lacking.any():
        return block
    position = position.copy()
    position[lacking] = intersect(block, lacking)
    block, known = replace(block, points=replace(block.points, position=position)), ~np.isnan(position[:, 0])
    if not known.any():
        raise InputError("no point has a position or two rays that meet; adjust the block, then use --adjusted")
    if (lacking & known).any():
        lost.append(f"{(lacking & known).sum():,} points had no position, and were intersected from the photos.")
    if not known.all():
        lost.append(f"Points without a position were left out: {block.points.names.listing(~known)}.")
        block = keeping(block, points=known)
    return block


def oriented_with_sigmas(block: Block, sigma: np.ndarray | None, lost: list[str]) -> tuple[Block, np.ndarray | None]:
    """Likewise, with the rows of the points' `sigma` that go with it."""
    kept = oriented(block, lost)
    is_whole = len(kept.points) == len(block.points)
    return kept, sigma if sigma is None or is_whole else sigma[block.points.names.find(kept.points.names)]


def cartesian(block: Block, lost: list[str]) -> tuple[Block, dict[str, Any]]:
    """Rays are bent in a map projection, so a format without one gets a level frame. Also its place, for the record."""
    if block.crs is None:
        return block, {}
    origin = np.round(_middle(positions(block)))
    place = ", ".join(f"{value:.0f}" for value in origin)
    lost.append(
        f"The format has no map projection, so coordinates are metres to true east, north and up from ({place}) in "
        f"{system_name(block.crs)}."
    )
    return frames.to_local(block, origin), {"crs": block.crs, "origin": origin.tolist()}


def with_uniform_cameras(block: Block, lost: list[str]) -> Block:
    """Other programs know no parameter that varies, so each photo or flight that has such gets a camera of its own."""
    photos, given = block.photos, list(block.cameras.items())
    if not any(camera.varying for _, camera in given):
        return block
    cameras, names = {}, []
    flights = [None] * len(photos) if photos.flight is None else photos.flight.tolist()
    for photo, flight, number in zip(photos.names, flights, photos.camera.tolist(), strict=True):
        name, camera = given[number]
        names.append(f"{name} {photo if camera.per_photo else flight}" if camera.varying else name)
        if names[-1] not in cameras:
            cameras[names[-1]] = camera.as_in(photo, flight)
    lost.append(
        "Each photo or flight with parameters of its own got a camera of its own"
        + (", and so the rigs are lost." if block.rigs else ".")
    )
    return replace(
        block, cameras=cameras, photos=replace(photos, camera=Names(cameras).find(names).astype(np.int32)), rigs={}
    )


def with_cameras(block: Block, origin: str, lost: list[str]) -> Block:
    """The block in memory, with cameras whose measurements count from the "corner" or from the "centre"."""
    block = with_uniform_cameras(in_memory(block), lost)
    rows = block.observations.with_columns(["sigma"], block.sigma_image)
    cameras, changes = {}, []
    xy = np.empty_like(rows.xy)
    scale = np.ones(len(rows))
    y_turned = np.zeros(len(rows), bool)
    members = groups(block.photos.camera[rows.photo], len(block.cameras))
    for (name, camera), own in zip(block.cameras.items(), members, strict=True):
        still = replace(camera.estimating(one for one in camera.estimate if one != READOUT), readout=0.0)
        new = (exchange.to_corner if origin == "corner" else exchange.to_centre)(still, rows.xy[own])
        cameras[name] = new.camera
        xy[own] = new.xy
        scale[own] = new.scale
        y_turned[own] = new.camera.from_corner != camera.from_corner
        label = f"Camera {shown(name)} ({camera.model})"
        if new.scale != 1:
            changes.append(f"{label} has no pixel size, so a pixel is taken as {1 / new.scale:.6g} mm.")
        if new.moved:
            changes.append(
                f"{label} became {new.camera.model}; to keep their rays, its measurements moved by up to "
                f"{new.moved:.2g} pixels."
            )
        if origin == "corner" and camera.frame is None:
            changes.append(f"{label} has no image size, so it got the least that holds its measurements.")
    lost += changes[:4] + [f"{len(changes) - 4:,} more such changes were made to other cameras."] * (len(changes) > 4)
    rows = replace(rows, xy=xy, sigma=rows.sigma * scale)
    if rows.scale is not None:
        rows = replace(rows, scale=rows.scale * scale)
    if rows.sigma_y is not None:
        correlation = np.where(y_turned, -rows.correlation, rows.correlation)
        rows = replace(rows, sigma_y=rows.sigma_y * scale, correlation=correlation)
    sigma_image = float(np.quantile(rows.sigma, 0.5, method="lower")) if len(rows) else 1.0
    return replace(block, cameras=cameras, observations=rows, sigma_image=sigma_image)
