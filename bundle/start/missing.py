"""Start values for the photos that have none."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from blocks.block import Block
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.start.anchors import complete, given_poses
from bundle.start.placement import Solution, resect_rest, solve
from bundle.start.terms import MIRRORED, Adjust
from bundle.start.ties import gather


def fill_in(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    return fill_in_parts(block, adjust)[:2]


def fill_in_parts(block: Block, adjust: Adjust) -> tuple[Block, list[Finding], list[np.ndarray]]:
    """Also gives the photos of each part that nothing places."""
    position, rotation = given_poses(block)
    missing = ~complete(position, rotation)
    if not missing.any():
        return with_poses(block, position, rotation), [], []
    ties = gather(block)
    # The neighbours that have values are oriented along with the others, and so place them.
    wanted = missing.copy()
    wanted[ties.around(np.flatnonzero(missing), 2)] = True
    with threadpool_limits(1):  # the matrices are small
        solution = solve(block, ties, wanted, position, rotation, adjust)
        poses = solution.poses
        replaced = ~missing & np.logical_or(*solution.far_from(position, rotation))
        kept = ~missing & ~replaced
        poses.oriented[kept], poses.position[kept], poses.rotation[kept] = True, position[kept], rotation[kept]
        resect_rest(ties, solution, position)
    position[poses.oriented], rotation[poses.oriented] = poses.position[poses.oriented], poses.rotation[poses.oriented]
    return with_poses(block, position, rotation), _findings(block, solution, missing, replaced), solution.loose


def with_poses(block: Block, position: np.ndarray, rotation: np.ndarray) -> Block:
    return replace(block, photos=replace(block.photos, position=position, rotation=rotation))


def photos_named(block: Block, photos: np.ndarray) -> str:
    """ "photo a", or "12 photos (a, b, ...)"."""
    count = photos.sum() if photos.dtype == bool else len(photos)
    listing = block.photos.names.listing(photos)
    return f"photo {listing}" if count == 1 else f"{count:,} photos ({listing})"


def photo_subjects(block: Block, photos: np.ndarray) -> tuple[str, ...]:
    """`photos` are indices or a mask, as for `photos_named`."""
    return subjects_at(block.photos.names, np.flatnonzero(photos) if photos.dtype == bool else photos)


def _findings(block: Block, solution: Solution, missing: np.ndarray, replaced: np.ndarray) -> list[Finding]:
    found, left = missing & solution.poses.oriented, ~solution.poses.oriented
    findings = list[Finding]()

    def add(code: Code, severity: Severity, photos: np.ndarray, statement: str, remedy: str = "") -> None:
        findings.append(Finding(code, severity, statement, remedy, photo_subjects(block, photos)))

    if found.any():
        which = f"all {len(found):,} photos" if found.all() and len(found) > 1 else photos_named(block, found)
        add(Code.START_VALUES, Severity.NOTE, found, f"Start values for {which} were found from the measurements.")
    if replaced.any():
        statement = f"The start values of {photos_named(block, replaced)} contradict those, and were replaced."
        add(Code.WRONG_START_VALUES, Severity.WARNING, replaced, statement)
    if solution.mirrored:
        findings.append(MIRRORED)
    for photos in solution.loose:
        which = "the block" if len(photos) == solution.poses.oriented.sum() else photos_named(block, photos)
        statement = f"No control or position places {which}, so the frame and the scale are arbitrary."
        add(Code.ARBITRARY_FRAME, Severity.NOTE, photos, statement)
    if len(unchecked := np.array(solution.unchecked)):
        statement = (
            f"Three points alone orient {photos_named(block, unchecked)}, which allows up to four solutions; the one "
            "that looks most nearly down was taken."
        )
        remedy = "Measure a fourth point, or give start values."
        add(Code.AMBIGUOUS_START, Severity.WARNING, unchecked, statement, remedy)
    if left.any():
        statement = (
            f"No start values could be found for {photos_named(block, left)}: too few points agree with other photos "
            "or with control."
        )
        remedy = "Measure more points there, or give start values."
        add(Code.NO_START_VALUES, Severity.WARNING, left, statement, remedy)
    return findings
