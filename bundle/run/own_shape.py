"""Adjustments of a sample of the tie points alone, which give a block's shape before any table has bent it."""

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
from bundle.molnar import robust
from bundle.run import planning, starting
from bundle.run.fitting import fit
from bundle.run.options import Options
from bundle.run.state import State
from bundle.run.workspace import Workspace
from bundle.start import sample

_ITERATIONS = 15  # a shape that they do not give closely is too weak to tell a cause by


def free_network(state: State) -> Block:
    """With the start values that were given, and without the marks, which may be what is wrong."""
    block = mended(state.block, state.task.mends)
    points, marked = sample.choose(block), block.points.names.find(block.control.names)
    points[marked[marked >= 0]] = False
    cameras = {
        name: replace(camera.estimating(key for key in camera.estimate if key != READOUT), readout=0.0)
        for name, camera in block.cameras.items()
    }
    alone = {"control": Control(), "navigation": Navigation(), "distances": Distances()}
    block = replace(sample.of(block, points), cameras=cameras, refraction=False, notes=(), **alone)  # type: ignore[arg-type]
    block = initial.localise(block, initial.choose_frame(block := replace(block, crs=None)))
    position = np.where(initial.started(block)[:, None], block.photos.position, np.nan)
    return replace(block, photos=replace(block.photos, position=position), points=replace(block.points, position=None))


def _adjusted(state: State, block: Block, loss: str) -> tuple[Fitted, np.ndarray, float]:
    """Also the photos of its largest part, and the angle by which a ray typically misses."""
    given, journal = state.workspace.options, Journal()
    options = Options("cholesky", "minimum-degree", critical=given.limit, loss=loss, max_iterations=_ITERATIONS)
    workspace = Workspace(replace(options, threads=state.workspace.threads, memory=given.memory), journal)
    try:
        starting.begin(own := State(restrained(block, None), workspace, journal))
        while amendment := planning.plan(own) or fit(own):
            own.amend(amendment)
        problem, part = own.problem, own.problem.selection.parts[own.problem.selection.station]
        noise = robust.typical(problem) / robust.sigmas_in_a_radian(problem)
        fitted = Fitted(own.reached(), problem.now.sample, 2 * problem.now.rays)
        return fitted, problem.selection.photos[part == np.bincount(part).argmax()], noise
    finally:
        workspace.close()


def fitted_alone(state: State, block: Block) -> Fitted:
    """Under Cauchy's loss, so that the same residuals count whatever the cameras are."""
    return _adjusted(state, block, "cauchy")[0]


def own_shape(state: State) -> Shape:
    (found, _, _), photos, noise = _adjusted(state, free_network(state), "squares")
    position = np.full_like(found.photos.position, np.nan)
    position[photos] = found.photos.position[photos]
    block = replace(mended(state.block, state.task.mends), cameras=found.cameras, rigs=found.rigs)
    return Shape(block, state.frame, position, found.photos.rotation, noise)
