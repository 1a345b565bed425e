"""From a block as it is given to a problem that is ready to iterate, with start values found or repaired on the way."""

from collections.abc import Callable
from functools import partial

import numpy as np

from blocks.block import Block
from blocks.geodesy import Frame, to_block_system
from blocks.validate import validate
from bundle import preparation, start
from bundle.errors import AdjustmentError
from bundle.journal import Journal
from bundle.model import initial, subblock
from bundle.model.problem import Problem
from bundle.screening import faults, weaknesses
from bundle.screening.systematic import check_mounting
from bundle.workspace import Workspace


def _quietly(block: Block, iterations: int, threads: int) -> Block:
    from bundle.adjustment import adjust_quietly

    return adjust_quietly(block, iterations, threads)


def with_start_values(block: Block, workspace: Workspace, journal: Journal) -> tuple[Block, Block, Frame]:
    """The block in its own system, the same in the Cartesian frame with start values, and that frame."""
    with journal.phase("screen", "Screening"):
        validate(block)
        block = to_block_system(block)
        journal.warn(*block.notes, *weaknesses.odd_cameras(block))
        frame = initial.choose_frame(block)
        local = initial.localise(block, frame)
    with journal.phase("start values", "Finding start values"):
        if len(block.control) or len(block.navigation):
            local = _apply(start.georeference, local, journal)
        if not initial.started(local).all():
            local = _apply(partial(start.orient, adjust=partial(_quietly, threads=workspace.threads)), local, journal)
    return block, local, frame


def _apply(find: Callable[[Block], tuple[Block, list[str]]], local: Block, journal: Journal) -> Block:
    local, sentences = initial.on_sample(find, local)
    if start.MIRRORED in sentences:
        raise AdjustmentError(start.MIRRORED.rstrip("."))
    journal.warn(*sentences)
    return local


def build(block: Block, local: Block, frame: Frame, workspace: Workspace, journal: Journal) -> tuple[Problem, bool]:
    """The problem with its points intersected, and whether the start values fit the tie points."""
    with journal.phase("screen", "Sorting the measurements"):
        screened = preparation.screen(block, local, frame, workspace, journal)
    with journal.phase("plan", "Planning"):
        problem = preparation.assemble(screened, preparation.plan(screened, workspace), workspace)
    with journal.phase("start values", "Intersecting the points"):
        _, misses = problem.settle(intersect=True)
        if block.refraction:
            problem.ground_height = float(np.nanmedian(frame.height(np.array(problem.system.each(subblock.middle)))))
    measurements = problem.unknowns.selection.measurements
    return problem, not np.any((misses > 0.4 * measurements) & (misses > 2))


def make_problem(given: Block, workspace: Workspace, journal: Journal) -> Problem:
    problem = _fitting_the_tie_points(given, workspace, journal)
    check_mounting(problem)
    return problem


def _fitting_the_tie_points(given: Block, workspace: Workspace, journal: Journal) -> Problem:
    block, local, frame = with_start_values(given, workspace, journal)
    problem, fit = build(block, local, frame, workspace, journal)
    if fit:
        return problem
    with journal.phase("start values", "Checking the start values"):
        # Cameras that all look up are angles in another convention, which a mirrored image would also explain.
        if not np.nanmedian(local.photos.rotation[:, 2, 2]) < -0.5:
            faults.refuse_mirrored_images(local)
        better = _apply(partial(start.repair, adjust=partial(_quietly, threads=workspace.threads)), local, journal)
    if better is local:
        return problem
    workspace.store.clear()
    return build(block, better, frame, workspace, journal)[0]
