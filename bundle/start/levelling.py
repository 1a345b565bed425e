"""Placing a block by the plan of its positions alone, with its cameras looking down on the whole."""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from bundle.start.anchors import complete, navigation_pairs
from bundle.start.similarity import UP, Pairs, Similarity, levelling, plain_similarity

_FLAT = np.array([1.0, 1.0, 0.0])


def levelled(pairs: Pairs, rotation: np.ndarray) -> Similarity:
    """`rotation` has the photos' attitudes in the frame of the pairs' sources."""
    axis, known = rotation[:, :, 2].mean(axis=0), np.isfinite(pairs.target[:, :2]).all(axis=1)
    level = levelling(axis / np.linalg.norm(axis))
    source, target = pairs.source[known] @ level.T, pairs.target[known]
    in_plan = plain_similarity(source * _FLAT, np.nan_to_num(target * _FLAT), upright=True)
    lift = np.nanmedian(target[:, 2] - in_plan.scale * source[:, 2])
    return Similarity(in_plan.scale, in_plan.rotation @ level, in_plan.shift + lift * UP)


def level(block: Block) -> Block:
    position, rotation = block.photos.position, block.photos.rotation
    similarity = levelled(navigation_pairs(block, position), rotation[complete(position, rotation)])
    photos = replace(block.photos, position=similarity.apply(position), rotation=similarity.rotation @ rotation)
    return replace(block, photos=photos, points=replace(block.points, position=None))
