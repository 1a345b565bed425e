"""Start values that agree with each other but stand in a frame of their own, as those of a free reconstruction do."""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.rigs import scaled_rigs
from bundle.findings import Code, Finding, Severity
from bundle.start.anchors import complete, intersect_control, navigation_pairs, sightings
from bundle.start.poses import upward
from bundle.start.similarity import Fit, Pairs, Similarity, fit_similarity, radius

_NEAR = 0.15
"""Start values this close, as a share of the distance to the points or of the flight's radius, need no move."""


def move_onto_datum(block: Block) -> tuple[Block, list[Finding]]:
    position, rotation = block.photos.position, block.photos.rotation
    posed = complete(position, rotation)
    if not posed.any():
        return block, []
    # Agreement with either is enough: where control and navigation contradict each other, that is the finding.
    navigation = navigation_pairs(block, position)
    if len(navigation) and _agree(navigation, radius(navigation.target)):
        return block, []
    control = intersect_control(block, sightings(block), position, rotation, radius(position[posed]))
    if control.failed > len(control.pairs):  # the start values do not even agree with each other
        return block, []
    if len(control.pairs) and _agree(control.pairs, control.depth):
        return block, []

    # Where control and navigation contradict each other, either may place the block.
    none = navigation.take(np.zeros(0, int))
    for of_control, flown in ((control.pairs, navigation), (control.pairs, none), (none, navigation)):
        if len(pairs := Pairs.joined(flown, of_control)) and (fit := _fitted(pairs, rotation[posed], control.depth)):
            break
    else:
        return block, []
    similarity = fit.similarity
    points = block.points.position
    moved = replace(
        block,
        photos=replace(block.photos, position=similarity.apply(position), rotation=similarity.rotation @ rotation),
        points=replace(block.points, position=None if points is None else similarity.apply(points)),
        rigs=scaled_rigs(block.rigs, similarity.scale),
    )
    counts = ((len(of_control), "control point"), (len(flown), "navigation position"))
    onto = " and ".join(f"{count:,} {what}{'s' if count > 1 else ''}" for count, what in counts if count)
    angle = np.degrees(np.arccos(np.clip(0.5 * (np.trace(similarity.rotation) - 1), -1, 1)))
    note = Finding(
        Code.START_VALUES,
        Severity.NOTE,
        f"The start values stand in another frame, and were moved onto {onto}: scaled by {similarity.scale:.5g} and "
        f"turned by {angle:.1f} degrees, which leaves a typical distance of {fit.misfit:.3g}.",
    )
    return moved, [note]


def _fitted(pairs: Pairs, rotation: np.ndarray, depth: float) -> Fit | None:
    """The similarity, if it fits well, and much better than none."""
    fit = fit_similarity(pairs, upward(rotation))
    size = fit.similarity.scale * max(depth, radius(pairs.source))
    return None if fit.mirrored or fit.misfit > min(_NEAR * size, 0.2 * _distance(pairs)) else fit


def _distance(pairs: Pairs) -> float:
    """The median distance as things stand. Heights alone agree too easily, so they count only if there is no more."""
    distance = np.linalg.norm(pairs.residuals(Similarity()), axis=1)
    horizontal = np.isfinite(pairs.target[:, :2]).any(1)
    return float(np.median(distance[horizontal] if horizontal.any() else distance))


def _agree(pairs: Pairs, size: float) -> bool:
    """Also if they agree with X and Y exchanged: a move would hide that mistake."""
    exchanged = replace(pairs, target=pairs.target[:, [1, 0, 2]])
    return min(_distance(pairs), _distance(exchanged)) <= _NEAR * size
