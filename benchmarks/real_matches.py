"""Whether the stated standard deviations hold on real matches, which have no truth.

Two random halves of a block's tie points get the default run apart, as free networks. The photos' turns from one result
to the other, less their mean, are held against what the two exact covariances predict.
"""

from dataclasses import replace

import numpy as np
from common import FLIGHTS, on_all_cores, parser, publish, real
from scipy.spatial.transform import Rotation

import bundle
from blocks import rotations
from blocks.block import Control, Distances, Navigation

SPLITS = 4
QUICK = {"solver": "cholesky", "threads": 1}  # the solver does not bear on the result


def turns(result, names):
    """The photos' attitudes, and the variances of their turns about the mean turn."""
    at = [result.photos["photo"].tolist().index(name) for name in names]
    angles, count = result.photos.array("omega", "phi", "kappa")[at] * np.pi / 180, len(names)
    covariance = result.covariance(photos=names).matrix.reshape(count, 6, count, 6)[:, 3:, :, 3:]
    axes = rotations.opk_axes(angles) * np.pi / 180
    covariance = np.einsum("aij,ajbk,blk->aibl", axes, covariance, axes, optimize=True)
    covariance -= covariance.mean(axis=0, keepdims=True)
    covariance -= covariance.mean(axis=2, keepdims=True)
    return Rotation.from_matrix(rotations.from_opk(angles)), np.einsum("aiai->ai", covariance)


def split_halves(name, seed):
    """The mean square of the differences, each over its stated sigma."""
    block = replace(bundle.read(real(name)), control=Control(), navigation=Navigation(), distances=Distances())
    side = np.random.default_rng(seed).random(len(block.points)) < 0.5
    own = block.observations.take(slice(None))
    results = [bundle.adjust(replace(block, observations=own.take(side[own.point] == one)), **QUICK) for one in (0, 1)]
    names = sorted(set(results[0].photos["photo"]) & set(results[1].photos["photo"]))
    (first, of_first), (second, of_second) = (turns(result, names) for result in results)
    between = first * second.inv()
    return np.mean((between * between.mean().inv()).as_rotvec() ** 2 / (of_first + of_second))


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("blocks", nargs="*", default=["roma", *FLIGHTS, "scale-bar"])
    blocks = command.parse_args().blocks
    squares = on_all_cores(split_halves, np.repeat(blocks, SPLITS).tolist(), [*range(SPLITS)] * len(blocks))
    ratios = np.sqrt(np.reshape(squares, (-1, SPLITS)).mean(axis=1))
    publish("halves", blocks, [[f"{ratio:.2f}" for ratio in ratios]])
