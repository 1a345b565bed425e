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
from bundle.model.rays import steps
from bundle.model.unknowns.camera import Cameras
from bundle.molnar.snooping import Snoop
from bundle.wording import Doubt, Note, length_unit

_SPAN, _MOVED, _GAINED = 5, 0.03, 0.03  # in so many iterations: this share of a focal length, for this of the cost
PRIOR = 0.03
"""As a share of the focal length: about how far a nominal value, or that in a photo's tags, is from the truth."""
_SHARED_ERROR = 0.1  # sigmas: what an ordinary camera model leaves of systematic error in real images
_WEAK = PRIOR / 3  # a focal length that the block gives no better than this gains from the prior


def _focal(names: Sequence[str]) -> list[str]:
    return [name for name in names if name in ("f", "fx", "fy")]


def restrained(block: Block, cameras: Sequence[int]) -> Block:
    """The block with priors on the focal lengths of the cameras at these places."""
    changed = dict(block.cameras)
    for name in Names(block.cameras).take(np.array(cameras, np.int64)):
        given = changed[name]
        priors = {key: PRIOR * abs(given.prior(key)) for key in _focal(given.estimate) if not given.is_overridden(key)}
        changed[name] = replace(given, sigmas={**priors, **given.sigmas})
    return replace(block, cameras=changed)


def prior_note(block: Block, cameras: Sequence[int]) -> str:
    return Note(
        f"The block can hardly tell the focal length f of camera {Names(block.cameras).listing(cameras)} from the "
        f"distance to the ground: the two are correlated. So the given value was used as a prior, with a sigma of "
        f"{PRIOR:.0%}, which the standard deviations allow for."
    )


def _estimated(problem: Problem, with_priors: bool = True) -> np.ndarray:
    """A mask of the cameras' values: the focal lengths that are estimated."""
    free = np.zeros(problem.values[Cameras].shape, bool)
    for row, camera in enumerate(problem.block.cameras.values()):
        for name in _focal(camera.estimate):
            free[row, camera.definition.parameters.index(name)] = with_priors or name not in camera.sigmas
    return free & problem.unknowns[Cameras].free


def _relative_sigmas(problem: Problem, tests: Snoop, free: np.ndarray) -> np.ndarray:
    """Of the cameras' values in a mask."""
    cofactors = problem.columns.cofactors(tests.precision.blocks, problem.columns[Cameras][free][:, None])
    return tests.sigma0 * np.sqrt(cofactors[:, 0, 0]) / np.abs(problem.values[Cameras][free])


def has_moved_far(problem: Problem) -> bool:
    """Whether one is farther from its given value than a guess would be."""
    free = _estimated(problem)
    given = problem.unknowns[Cameras].start(problem.block)[free]
    return bool((np.abs(problem.values[Cameras][free] - given) > PRIOR * np.abs(given)).any())


def pulled_back(problem: Problem, step: np.ndarray) -> list[int]:
    """The places of the cameras whose focal length has slid far while the survey was loosened, and which a step under
    the stated sigmas would take most of the way back.
    """
    free = _estimated(problem, with_priors=False)
    given = problem.unknowns[Cameras].start(problem.block)[free]
    slid = problem.values[Cameras][free] - given
    left = slid + step[problem.columns[Cameras][free]]
    returning = (np.abs(slid) > PRIOR * np.abs(given)) & (np.abs(left) < np.abs(slid) / 2)
    return np.unique(np.nonzero(free)[0][returning]).tolist()


def weakly_held(problem: Problem, tests: Snoop) -> list[int]:
    """The places of the cameras whose focal length the block gives little better than a guess."""
    free = _estimated(problem, with_priors=False)
    return np.unique(np.nonzero(free)[0][_relative_sigmas(problem, tests, free) > _WEAK]).tolist()


def _only_the_positions_give_heights(problem: Problem) -> bool:
    return not (problem.selection.free_network or np.isfinite(problem.retained.surveyed[:, 2]).any())


def _flying_height(problem: Problem) -> float:
    """In the user's unit."""
    ground = np.nanmedian(problem.frame.height(np.array(problem.each(steps.middle))))
    return float(
        abs(np.median(problem.frame.height(problem.photos.position)) - ground) / problem.frame.metres_per_unit[2]
    )


def _farthest_moved(problem: Problem, tests: Snoop) -> tuple[str, float] | None:
    """Of the cameras whose focal length is in doubt, the one that has moved most, and by what share of the given value.

    Many measurements average noise out, but not an error that they share, such as a rolling shutter's. One of a share
    e of their sigma moves an unknown by up to e √(2 n) of its own.
    """
    cameras, free = list(problem.block.cameras.items()), _estimated(problem)
    reach = _SHARED_ERROR * np.sqrt(2 * problem.now.rays) * _relative_sigmas(problem, tests, free)
    moves = {}
    for row, at in np.argwhere(free)[reach > _WEAK]:
        name, camera = cameras[row]
        moves[name] = problem.values[Cameras][row, at] / camera.prior(camera.definition.parameters[at]) - 1
    return max(moves.items(), key=lambda entry: abs(entry[1]), default=None)


def height_resting_on_it(problem: Problem, tests: Snoop) -> list[str]:
    """Observed positions and no height on the ground leave the focal length alone to place the ground. With control,
    and positions that are free to shift, it alone places the photos.
    """
    of_the_ground = _only_the_positions_give_heights(problem)
    of_the_photos = len(problem.block.navigation) > 0 and problem.block.navigation.shift != "none"
    if not (of_the_ground or of_the_photos) or (found := _farthest_moved(problem, tests)) is None:
        return []
    (name, move), flying = found, _flying_height(problem)
    moved = f"came out {abs(move):.1%} {'longer' if move > 0 else 'shorter'} than it was given"
    unit = length_unit(problem.frame.metres_per_unit[2], problem.block.crs)
    height = f"{abs(move) * flying / (1 + move):.2g} {unit}"
    if not of_the_ground:
        sentence = (
            f"The focal length of camera {name}, which this block can hardly tell from the flying height, {moved}. "
            f"That puts the photos about {height} {'higher' if move > 0 else 'lower'}, and so may account for that "
            "much of the positions' shift. The control holds the ground. A calibrated focal length would settle it."
        )
        return [sentence] if abs(move) > PRIOR else []
    text = (
        f"No control holds the height of the ground. It rests on the focal length of camera {name}, which this block "
        f"can hardly tell from the flying height: each 1% of it moves the ground by {flying / 100:.2g} {unit}."
    )
    if abs(move) <= PRIOR:
        return [f"{text} A control point with a height, or a calibrated focal length, would settle that."]
    return [
        Doubt(
            f"{text} It {moved}, which puts the ground about {height} {'lower' if move > 0 else 'higher'}. The "
            "standard deviations do not show that. Add a control point with a height, or give a calibrated focal "
            "length and leave f out of --estimate."
        )
    ]


class Watch:
    """Follows the focal lengths that are estimated without a prior."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.seen = problem, deque[tuple[float, np.ndarray]](maxlen=_SPAN + 1)
        self.free = _estimated(problem, with_priors=False)

    def drifting(self) -> list[int]:
        """To be asked after each iteration: the places of the cameras whose focal length is drifting."""
        self.seen.append((self.problem.now.cost, self.problem.values[Cameras]))
        costs, values = map(np.array, zip(*self.seen, strict=True))
        if len(costs) <= _SPAN or np.ptp(costs) > _GAINED * costs[-1]:
            return []
        # Still on its way: a parameter that converges has made most of its move in the first of these iterations.
        first, last = np.abs(values[2] - values[0]), np.abs(values[-1] - values[2])
        drifting = self.free & (first + last > _MOVED * np.abs(values[-1])) & (last > 0.5 * first)
        return np.flatnonzero(drifting.any(axis=1)).tolist()
