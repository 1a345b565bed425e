"""Start values for photos, in a Cartesian frame. Each entry returns the block and its findings.

    ties → lens → seed → growth (resection, window) → parts (review) → placement (anchors, similarity, bending)

With rigs, one camera of each goes that way, and the others follow: rigs (consensus, heads).

The modules are imported when used, so that a block whose start values are in order loads no kernel.
"""

import numpy as np

from blocks.block import Block
from bundle.findings import Finding
from bundle.start.terms import Adjust


def orient(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    """Find the start values that photos lack. Those of a photo that cannot be oriented stay NaN."""
    from bundle.start import missing, rigs

    return (rigs if block.rigs else missing).fill_in(block, adjust)


def repair(block: Block, adjust: Adjust) -> tuple[Block, list[Finding]]:
    """Replace start values that contradict the tie points. Otherwise the same block comes back."""
    from bundle.start import rigs, wrong

    return (rigs if block.rigs else wrong).replace_wrong(block, adjust)


def reorient(block: Block, photos: np.ndarray, misfit: float) -> tuple[Block, list[Finding]]:
    """Resect these photos again from the others, whose rays miss their points by about `misfit` radians."""
    from bundle.start import anew, rigs

    found = anew.resect_anew(block, photos, misfit)
    return rigs.after_resection(block, found) if block.rigs else found, []


def georeference(block: Block) -> tuple[Block, list[Finding]]:
    """Move start values from a frame of their own onto control and navigation. Otherwise the same block comes back."""
    from bundle.start.elsewhere import move_onto_datum

    return move_onto_datum(block)
