"""What the search for start values and its caller agree on."""

from collections.abc import Callable

from blocks.block import Block
from bundle.findings import Code, Finding, Severity

Adjust = Callable[[Block, int], Block]
"""A quiet adjustment: (block, most iterations) → the block with adjusted photos."""

MIRRORED = Finding(
    Code.MIRRORED,
    Severity.FAILURE,
    "The photos form a mirror image of the control or the given positions.",
    "Check whether easting and northing are exchanged, or the image's y axis is flipped, or its "
    "column and row are swapped.",
)
MOST_OPERATIONS, MOST_BLOCKS = 2e10, 700_000
"""A part whose band would cost more to factor, or would hold more blocks of 6 × 6, goes to the sparse adjustment."""
