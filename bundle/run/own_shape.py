"""Adjustments of a sample of the tie points alone, which give a block's shape before any table has bent it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from blocks.block import Block, Control, Distances, Navigation
from blocks.cameras.camera import READOUT
from bundle.causes.focal_length import restrained
from bundle.causes.lenses import Fitted
from bundle.causes.shape import Shape
from bundle.execution.journal import Journal
from bundle.hypotheses.mends import mended
from bundle.model import initial
from bundle.model.unknowns.site import Site
from bundle.molnar import robust
from bundle.run import planning, starting
from bundle.run.fitting import fit
from bundle.run.options import Options
from bundle.run.state import State
from bundle.run.workspace import Workspace
from bundle.start import sample

_ITERATIONS = 15  # a shape that they do not give closely is too weak to tell a cause by


def _without_control(state: State) -> Block:
    """A sample, with the start values that were given, and without the marks, which may be what is wrong."""
    block = mended(state.block, state.task.mends)
    points, marked = sample.choose(block), block.points.names.find(block.control.names)
    points[marked[marked >= 0]] = False
    cameras = {
        name: replace(camera.estimating(key for key in camera.estimate if key != READOUT), readout=0.0)
        for name, camera in block.cameras.items()
    }
    block = replace(sample.of(block, points), cameras=cameras, refraction=False, notes=())
    return replace(block, control=Control(), distances=Distances())


def free_network(state: State) -> Block:
    block = replace(_without_control(state), navigation=Navigation(), crs=None)
    block = initial.localise(block, initial.choose_frame(block))
    position = np.where(initial.started(block)[:, None], block.photos.position, np.nan)
    return replace(block, photos=replace(block.photos, position=position), points=replace(block.points, position=None))


@contextmanager
def _fitted(state: State, block: Block, loss: str) -> Iterator[State]:
    given, journal = state.workspace.options, Journal()
    options = Options("cholesky", "minimum-degree", critical=given.limit, loss=loss, max_iterations=_ITERATIONS)
    workspace = Workspace(replace(options, threads=state.workspace.threads, memory=given.memory), journal)
    try:
        starting.screen(own := State(restrained(block, None), workspace, journal))
        starting.find_start_values(own)
        while amendment := planning.plan(own) or fit(own):
            own.amend(amendment)
        yield own
    finally:
        workspace.close()


def _adjusted(state: State, block: Block, loss: str) -> tuple[Fitted, np.ndarray, float]:
    """Also the photos of its largest part, and the angle by which a ray typically misses."""
    with _fitted(state, block, loss) as own:
        problem, part = own.problem, own.problem.selection.parts[own.problem.selection.station]
        noise = robust.typical(problem) / robust.sigmas_in_a_radian(problem)
        fitted = Fitted(own.reached(), problem.now.sample, 2 * problem.now.rays)
        return fitted, problem.selection.photos[part == np.bincount(part).argmax()], noise


def fitted_alone(state: State, block: Block) -> Fitted:
    """Under Cauchy's loss, so that the same residuals count whatever the cameras are."""
    return _adjusted(state, block, "cauchy")[0]


def own_shape(state: State) -> Shape:
    return _shape(state, free_network(state))


def shape_on_the_positions(state: State) -> Shape:
    """In the run's frame. The navigation data are taken as they stand, since nothing else would hold their unknowns."""
    block = _without_control(state)
    flown = replace(block.navigation, shift="none", drift="none", stretches=(), site_calibration=False)
    return _shape(state, replace(block, navigation=replace(flown, estimate_lever_arm=False, estimate_lag=False)))


def site_of_a_sample(state: State) -> np.ndarray:
    """What is left of the site calibration, for a block that is on its grid roughly."""
    block = mended(state.block, state.task.mends)
    with _fitted(
        state, replace(sample.of(block, sample.choose(block)), distances=Distances(), notes=()), "squares"
    ) as own:
        return own.problem.values[Site][0]


def _shape(state: State, block: Block) -> Shape:
    (found, _, _), photos, noise = _adjusted(state, block, "squares")
    position = np.full_like(found.photos.position, np.nan)
    position[photos] = found.photos.position[photos]
    block = replace(mended(state.block, state.task.mends), cameras=found.cameras, rigs=found.rigs)
    return Shape(block, state.frame, position, found.photos.rotation, noise)
