"""Start values that contradict the tie points: orient the block anew, and say what was wrong."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from blocks import rotations
from blocks.block import Block
from bundle.findings import Code, Finding, Severity
from bundle.start.anchors import complete, given_poses
from bundle.start.missing import photo_subjects, photos_named, with_poses
from bundle.start.placement import FAR_ANGLE, angle_between, resect_rest, solve
from bundle.start.poses import Gates, Poses
from bundle.start.review import fitting_shares
from bundle.start.terms import MIRRORED, Adjust
from bundle.start.ties import Ties, gather

_GATE = 0.02
"""Radians: a ray that comes this close to its point fits, as far as start values go."""
_SOUND = 0.85
"""A photo with this share of fitting rays is in order."""


def replace_wrong(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    position, rotation = given_poses(block)
    ties, given = gather(block), complete(position, rotation)
    before = _fitting(ties, given, position, rotation)
    if (before[given] >= _SOUND).all():
        return block, []

    # Observed positions are better anchors than start values under suspicion, and points' values may stem from those.
    anchors, navigation = position.copy(), block.navigation
    anchors[navigation.photo] = np.where(np.isnan(navigation.position), anchors[navigation.photo], navigation.position)
    bare = replace(block, points=replace(block.points, position=None))
    with threadpool_limits(1):
        solution = solve(bare, ties, np.ones(ties.photos, bool), anchors, rotation, adjust)
        if solution.mirrored:
            return block, [MIRRORED]
        resect_rest(ties, solution, anchors)
    poses = solution.poses
    if np.isfinite(solution.depth).any():  # a resected photo is judged like the others
        solution.depth[poses.oriented & np.isnan(solution.depth)] = np.nanmedian(solution.depth)
    moved, turned = solution.far_from(position, rotation)
    new_position = np.where(poses.oriented[:, None], poses.position, position)
    new_rotation = np.where(poses.oriented[:, None, None], poses.rotation, rotation)
    # A long free strip bends, and so departs from values that are right. Wrong ones also fit worse.
    worse = before < _fitting(ties, complete(new_position, new_rotation), new_position, new_rotation) - 0.1
    if not (worse & (moved | turned)).any():
        return block, []
    worse |= angle_between(rotation, new_rotation) > 6 * FAR_ANGLE

    statements = []
    if (turned := turned & worse).any():
        cause = _cause(rotation, new_rotation, turned)
        statements.append((f"The start angles of {_named(block, turned)} contradict the tie points{cause}.", turned))
    if (moved := moved & worse).any():
        statements.append((f"The start positions of {_named(block, moved)} contradict the tie points.", moved))
    findings = [
        Finding(Code.WRONG_START_VALUES, Severity.WARNING, statement, subjects=photo_subjects(block, photos))
        for statement, photos in statements
    ]
    last = findings.pop()
    findings.append(replace(last, statement=f"{last.statement} New start values were found from the tie points."))
    return with_poses(bare, new_position, new_rotation), findings


def _fitting(ties: Ties, oriented: np.ndarray, position: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    return fitting_shares(ties, Poses(oriented, position, rotation, np.empty((0, 3))), Gates(_GATE, _GATE))


def _named(block: Block, photos: np.ndarray) -> str:
    """Whole strips by their own names, and the other photos one by one."""
    if photos.all():
        return "all photos"
    if block.photos.strip is None:
        return photos_named(block, photos)
    _, first, strip = np.unique(np.asarray(block.photos.strip), return_index=True, return_inverse=True)
    whole = np.bincount(strip, photos) == np.bincount(strip)
    rest = photos & ~whole[strip]
    listing = block.photos.strip.listing(np.sort(first[whole]))
    names = [f"strip{'s' if whole.sum() > 1 else ''} {listing}"] if whole.any() else []
    return " and ".join(names + ([photos_named(block, rest)] if rest.any() else []))


def _cause(given: np.ndarray, found: np.ndarray, wrong: np.ndarray) -> str:
    """The mistake that explains nearly all the wrong angles, as the end of a sentence."""
    errors = [(cause, np.quantile(angle_between(mended, found[wrong]), 0.8)) for cause, mended in _mends(given[wrong])]
    least = min(error for _, error in errors)
    if least > FAR_ANGLE:
        return ""
    # Level photos fit several mistakes; the simplest is listed first.
    return ": " + next(cause for cause, error in errors if error <= 1.2 * least + 1e-3)


def _mends(given: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each common mistake, and the rotations with it undone."""
    angles = rotations.to_opk(given)
    for turn in (180, 90, -90):
        yield f"kappa is {abs(turn)} degrees off", given @ rotations.from_opk(np.radians([0, 0, turn]))
    yield "they seem to be for a camera that looks along +z with y down", given * (1, -1, -1)
    yield "they seem to turn the world into the camera, not the camera into the world", given.mT
    yield "they seem to be a world-to-camera rotation with +z forward and y down", given.mT * (1, -1, -1)
    yield "they seem to have the opposite sign", rotations.from_opk(-angles)
    yield "kappa seems to have the opposite sign", rotations.from_opk(angles * (1, 1, -1))
    yield "they seem to be roll, pitch and heading", rotations.from_rph(angles)
    yield "they seem to be radians", rotations.from_opk(np.degrees(angles))
    for kappa in (
        angles[:, 2],
        angles[:, 2] % (2 * np.pi),
        -(-angles[:, 2] % (2 * np.pi)),
    ):  # as it was before wrapping
        yield "they seem to be gon", rotations.from_opk(0.9 * np.column_stack([angles[:, :2], kappa]))
