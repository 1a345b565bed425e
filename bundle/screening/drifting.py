"""A focal length that the block does not determine.

Vertical photos of flat ground show only the ratio of the focal length to the height. Noise still tilts the floor of
that valley, mostly toward a focal length of 0, and least squares would slide down it for hundreds of iterations.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.model.problem import Problem

_SPAN, _MOVED, _GAINED = 5, 0.03, 0.03  # in so many iterations: this share of a focal length, for this of the cost
_PRIOR = 0.01


def _focal(names: Sequence[str]) -> list[str]:
    return [name for name in names if name in ("f", "fx", "fy")]


class Drifting(Exception):
    def __init__(self, cameras: list[str]) -> None:
        self.cameras = cameras

    def restrained(self, block: Block) -> tuple[Block, str]:
        """The block with priors on those focal lengths, and the warning."""
        cameras = dict(block.cameras)
        for name in self.cameras:
            given = cameras[name]
            priors = {key: _PRIOR * abs(given.parameters[key]) for key in _focal(given.estimate)}
            cameras[name] = replace(given, sigmas={**priors, **given.sigmas})
        listing = Names(self.cameras).listing(np.arange(len(self.cameras)))
        return replace(block, cameras=cameras), (
            f"The block cannot tell the focal length f of camera {listing} from the photos' height Z: the two are "
            f"correlated, and drifted away together. So the given value was used as a prior, with a sigma of "
            f"{_PRIOR:.0%}. Hold it, give a prior of your own, or add navigation, relief or oblique photos."
        )


class Watch:
    """To be called after each iteration."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seen = problem, deque[tuple[float, np.ndarray]](maxlen=_SPAN + 1)
        self.free = np.zeros(problem.values.cameras.shape, bool)
        for row, camera in enumerate(problem.unknowns.block.cameras.values()):
            for name in set(_focal(camera.estimate)) - camera.sigmas.keys():
                self.free[row, camera.definition.parameters.index(name)] = True

    def __call__(self) -> None:
        self.seen.append((self.problem.now.cost, self.problem.values.cameras))
        costs, values = map(np.array, zip(*self.seen, strict=True))
        if len(costs) <= _SPAN or np.ptp(costs) > _GAINED * costs[-1]:
            return
        # Still on its way: a parameter that converges has made most of its move in the first of these iterations.
        first, last = np.abs(values[2] - values[0]), np.abs(values[-1] - values[2])
        drifting = self.free & (first + last > _MOVED * np.abs(values[-1])) & (last > 0.5 * first)
        if drifting.any():
            raise Drifting([list(self.problem.unknowns.block.cameras)[row] for row in np.flatnonzero(drifting.any(1))])
