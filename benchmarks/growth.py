"""How time and memory grow in memory: with ten times the photos, and with one point that every photo sees."""

from dataclasses import replace

import numpy as np
from common import BARE, BLOCKS, REPEATS, apart, parser, peak_memory, publish, timed

import bundle
from blocks.block import Observations
from blocks.names import Names


def with_hub(block, truth):
    """A point far below the block, which is in sight of all its photos."""
    far, old = truth.position.mean(axis=0) - (0, 0, 5 * np.ptp(truth.position, axis=0).max()), block.observations
    xy = next(iter(truth.cameras.values())).project(np.einsum("nji,nj->ni", truth.rotation, far - truth.position))
    photo, point = np.arange(len(xy), dtype=np.int32), np.full(len(xy), len(block.points), np.int32)
    observations = Observations(np.append(old.photo, photo), np.append(old.point, point), np.vstack([old.xy, xy]))
    return replace(
        block, observations=observations, points=replace(block.points, names=Names([*block.points.names, "hub"]))
    )


def measure(name, hub=False):
    """The peak memory includes the simulated block and its truth. A large block is timed once."""
    bundle.adjust(bundle.simulate(**BLOCKS["aerial-160"])[0], blunders="report")  # loads the kernels
    block, truth = bundle.simulate(**BLOCKS[name])
    block, repeats = with_hub(block, truth) if hub else block, REPEATS if len(block.photos) < 10_000 else 1
    bare, converged = timed(lambda: bundle.adjust(block, **BARE).converged, repeats, warm=True)
    full, result = timed(lambda: bundle.adjust(block, blunders="report"), repeats, warm=True)
    peak, per_measurement = peak_memory(), 1e6 / len(block.observations)
    assert converged and result.converged and (not hub or "hub" in result.points["point"])
    return f"{name}, hub" if hub else name, bare * per_measurement, full * per_measurement, round(peak / 1e6)


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("blocks", nargs="*", default=["aerial-2000", "aerial-20000"], help="the first gets the hub")
    blocks = command.parse_args().blocks
    cases = [*((name, False) for name in blocks), (blocks[0], True)]
    publish("growth", ("simulated", "µs", "with statistics", "peak MB"), (apart(measure, *case) for case in cases))
