"""A focal length that the block does not determine.

Vertical photos of flat ground show only the ratio of the focal length to the height. Noise still tilts the floor of
that valley, mostly toward a focal length of 0, and least squares would slide down it for hundreds of iterations. So
a focal length that is estimated always has a wide prior, which counts for nothing where the block does determine it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.findings import Code, Finding, Severity
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import Cameras, is_focal_length
from bundle.molnar.snooping import Snoop
from bundle.wording import length_unit

PRIOR = 0.03
"""As a share of the focal length: about how far a nominal value, or that in a photo's tags, is from the truth."""
_SHARED_ERROR = 0.1  # sigmas: what an ordinary camera model leaves of systematic error in real images
_WEAK = PRIOR / 3  # a focal length that the block gives no better than this gains from the prior


def _focal(names: Sequence[str]) -> list[str]:
    return list(filter(is_focal_length, names))


def restrained(block: Block, cameras: Sequence[int] | None) -> Block:
    """The block with priors on the focal lengths of the cameras at these places, or of all."""
    changed = dict(block.cameras)
    for name in block.cameras if cameras is None else Names(block.cameras).take(np.array(cameras, np.int64)):
        given = changed[name]
        priors = {key: PRIOR * abs(given.prior(key)) for key in _focal(given.estimate) if not given.is_overridden(key)}
        changed[name] = replace(given, sigmas={**priors, **given.sigmas})
    return replace(block, cameras=changed)


def released(block: Block, given: Block) -> Block:
    """Without the priors that `restrained` has added to the given block."""
    changed = {}
    for name, camera in block.cameras.items():
        added = set(_focal(camera.estimate)) - given.cameras[name].sigmas.keys()
        sigmas, priors = ({key: own[key] for key in own if key not in added} for own in (camera.sigmas, camera.priors))
        changed[name] = replace(camera, sigmas=sigmas, priors=priors)
    return replace(block, cameras=changed)


def _estimated(problem: Problem) -> np.ndarray:
    """A mask of the cameras' values: the focal lengths that are estimated."""
    free = np.zeros(problem.values[Cameras].shape, bool)
    for row, camera in enumerate(problem.block.cameras.values()):
        for name in _focal(camera.estimate):
            free[row, camera.definition.parameters.index(name)] = True
    return free & problem.unknowns[Cameras].free


def _relative_sigmas(problem: Problem, tests: Snoop, free: np.ndarray) -> np.ndarray:
    """Of the cameras' values in a mask."""
    cofactors = problem.columns.cofactors(tests.precision.blocks, problem.columns[Cameras][free][:, None])
    return tests.sigma0 * np.sqrt(cofactors[:, 0, 0]) / np.abs(problem.values[Cameras][free])


def resting_on_the_prior(problem: Problem, tests: Snoop, given: Block) -> list[Finding]:
    """A note on the cameras whose focal length the block gives little better than the run's own prior."""
    free, cameras = _estimated(problem), problem.block.cameras
    weak = np.unique(np.nonzero(free)[0][_relative_sigmas(problem, tests, free) > _WEAK])
    names = Names(name for name in Names(cameras).take(weak) if cameras[name].sigmas != given.cameras[name].sigmas)
    statement = (
        f"The block can hardly tell the focal length f of camera {names.listing(np.arange(len(names)))} from the "
        f"distance to the ground: the two are correlated. So the given value was used as a prior, with a sigma of "
        f"{PRIOR:.0%}, which the standard deviations allow for."
    )
    return [Finding(Code.FOCAL_LENGTH, Severity.NOTE, statement, subjects=tuple(names))] * bool(len(names))


def _only_the_positions_give_heights(problem: Problem) -> bool:
    return not (problem.selection.free_network or np.isfinite(problem.retained.surveyed[:, 2]).any())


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


def height_resting_on_it(problem: Problem, tests: Snoop) -> list[Finding]:
    """Observed positions and no height on the ground leave the focal length alone to place the ground. With control,
    and positions that are free to shift, it alone places the photos.
    """
    of_the_ground = _only_the_positions_give_heights(problem)
    of_the_photos = len(problem.block.navigation) > 0 and problem.block.navigation.shift != "none"
    if not (of_the_ground or of_the_photos) or (found := _farthest_moved(problem, tests)) is None:
        return []
    (name, move), flying = found, problem.flying_height / problem.frame.metres_per_unit[2]
    moved = f"came out {abs(move):.1%} {'longer' if move > 0 else 'shorter'} than it was given"
    unit = length_unit(problem.frame.metres_per_unit[2], problem.block.crs, problem.block.unit)
    height = f"{abs(move) * flying / (1 + move):.2g} {unit}"
    if not of_the_ground:
        sentence = (
            f"The focal length of camera {name}, which this block can hardly tell from the flying height, {moved}. "
            f"That puts the photos about {height} {'higher' if move > 0 else 'lower'}, and so may account for that "
            "much of the positions' shift. The control holds the ground. A calibrated focal length would settle it."
        )
        return [Finding(Code.FOCAL_LENGTH, Severity.WARNING, sentence, "", (name,))] if abs(move) > PRIOR else []
    text = (
        f"No control holds the height of the ground. It rests on the focal length of camera {name}, which this block "
        f"can hardly tell from the flying height: each 1% of it moves the ground by {flying / 100:.2g} {unit}."
    )
    if abs(move) <= PRIOR:
        return [
            Finding(
                Code.FOCAL_LENGTH,
                Severity.WARNING,
                text,
                "A control point with a height, or a calibrated focal length, would settle that.",
                (name,),
            )
        ]
    return [
        Finding(
            Code.FOCAL_LENGTH,
            Severity.DOUBT,
            f"{text} It {moved}, which puts the ground about {height} {'lower' if move > 0 else 'higher'}. The "
            "standard deviations do not show that. Add a control point with a height, or give a calibrated focal "
            "length and leave f out of --estimate.",
        )
    ]
