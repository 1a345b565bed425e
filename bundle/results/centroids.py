"""The centroids of a block's tables, by which a result knows the block that it was made from.

Unlike a checksum, they stay the same when the rows are sorted, or are converted on another machine.
"""

import numpy as np

from blocks.block import Block

_SAME = 1e-3  # in the table's own unit, which leaves room for a file's rounding


def _centroid(position: np.ndarray) -> list[float]:
    return (np.nansum(position, axis=0) / len(position)).tolist()


def centroids(block: Block) -> dict[str, list[float]]:
    """Of the tables that have rows."""
    found = {name: _centroid(own.position) for name in ("control", "navigation") if len(own := getattr(block, name))}
    if count := len(block.observations):
        sums = [np.ones(len(rows)) @ rows.xy for _, rows in block.observations.batches()]
        found["measurements"] = (np.sum(sums, axis=0) / count).tolist()
    return found


def differing(block: Block, stored: dict[str, list[float]]) -> list[str]:
    """The tables that both have, and that are not the same."""
    own = centroids(block)
    return [name for name in own if name in stored and not np.allclose(own[name], stored[name], rtol=0, atol=_SAME)]
