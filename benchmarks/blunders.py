"""The default run on simulated blocks with planted blunders, against the truth.

A good point is hit if it has no planted error and loses a measurement. The photos' error is the RMS distance from their
true positions, over that of the same block without blunders.
"""

from functools import cache

import numpy as np
from common import BLOCKS, parser, publish

import bundle

SMALL_ERRORS = {"blunder_share": 0.05, "blunder_min": 6, "blunder_max": 12}
CASES = {  # each with its block, the degrees of freedom of its noise, and its blunders
    "2% of points, 20–100σ": ("aerial-2000", None, {"blunder_share": 0.02}),
    "5% of measurements, to 500 px": ("aerial-2000", None, {"mismatch_share": 0.05}),
    "5% of points, 6–12σ": ("aerial-160", None, SMALL_ERRORS),
    "the same, t(4) noise": ("aerial-160", 4, SMALL_ERRORS),
}


def removed_by(block, result):
    table = result.blunders
    gone = (table["action"] == "removed") & (table["kind"] == "image")
    photos, points = block.photos.names.find(table["photo"][gone]), block.points.names.find(table["point"][gone])
    return set(zip(photos.tolist(), points.tolist(), strict=True))


def score(block, truth, removed):
    """The shares of the planted errors that are removed, and of the good points that are hit."""
    planted = set(zip(truth.blunders.photo.tolist(), truth.blunders.point.tolist(), strict=True))
    spoilt = {point for _, point in planted}
    hit = {point for _, point in removed} - spoilt
    return f"{len(planted & removed) / len(planted):.2%}", f"{len(hit) / (len(block.points) - len(spoilt)):.3%}"


def error(result, truth):
    return np.sqrt(np.mean((result.photos.array("X", "Y", "Z") - truth.position) ** 2))


@cache
def error_without_blunders(name, tail):
    block, truth = bundle.simulate(**BLOCKS[name], noise_tail=tail)
    return error(bundle.adjust(block), truth)


def measure(case, instead):
    name, tail, blunders = CASES[case]
    name = instead or name
    block, truth = bundle.simulate(**BLOCKS[name], noise_tail=tail, **blunders)
    result = bundle.adjust(block)
    found, worse = (
        score(block, truth, removed_by(block, result)),
        error(result, truth) / error_without_blunders(name, tail),
    )
    return case, len(block.photos), *found, f"{worse:.2f}", result.factorizations


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--block", choices=BLOCKS, help="for all cases")
    instead = command.parse_args().block
    columns = "simulated", "photos", "removed", "hit", "error", "factorisations"
    publish("blunders", columns, (measure(case, instead) for case in CASES))
