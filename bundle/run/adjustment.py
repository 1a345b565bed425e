"""The adjustment from end to end."""

from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

from blocks.block import Block
from blocks.errors import InputError
from bundle.execution.journal import Journal, Progress
from bundle.execution.threads import single_threaded_blas
from bundle.hypotheses.mends import CAMERA_SETTINGS, NAVIGATION_SETTINGS, with_settings
from bundle.run.checkpoints import Checkpoints
from bundle.run.loop import to_the_end
from bundle.run.options import Options
from bundle.run.result import Result
from bundle.run.state import State
from bundle.run.workspace import Workspace


def adjust(block: Block, *, progress: Progress | None = None, **options: Any) -> Result:
    """Adjust a block, which is left unchanged.

    The options, with their defaults:

        solver="householder"   or givens, gram-schmidt, cholesky, cholmod
        ordering="auto"        or strip, subblock, dissection, minimum-degree, rcm, natural; a list of the photos'
                               names; or a function from the networkx photo graph to such a list
        subblock_size=32       photos, for the subblock ordering
        blunders="eliminate"   or "report"
        mend="auto"            or "none", which is the default with blunders="report"
        critical=None          the standardised residual from which an observation is a blunder. Without it that is 4,
                               the noise is learned from the block, and a heavy tail is weighed and not cut
        loss="squares"         or huber, cauchy, which take the place of elimination
        reweight=False         scale each group's sigmas by its variance component
        statistics=True        False (with blunders="report") stops at convergence
        datum_points=None      in a free network, the points that the inner constraints run over
        max_iterations=100
        memory=None            a cap on the process's resident memory, such as "2GB"
        scratch=None           a folder for what does not fit, and for checkpoints
        resume=False           go on from the checkpoint in scratch
        threads=None           all cores
        scheduler=None         the address of a Dask scheduler
        title=None             of the report
        accuracy=None          (H, V): the RMSE in plan and in height that the check points must show
        unit=None              m, cm, mm, ft or in: what to call the lengths of a block that has no crs

    `shift`, `drift`, `lever_arm`, `boresight`, `lag`, `stretches`, `navigation="none"`, `estimate`, `readout` and
    `affinity` are as for `read`.

    `progress(text, share)` is told what is being done. Raises `InputError` for bad input, and `AdjustmentError` if the
    block is not determined. Otherwise look at the result's `verdict`: one that is "failed" is not to be used.
    """
    if not (progress is None or callable(progress)):
        raise InputError(f"progress is {progress!r}; give a function of a text and a share, such as print")
    journal = Journal(progress)
    block, chosen = task_of(block, options)
    return run(block, Workspace(chosen, journal), journal)


def task_of(block: Block, given: dict[str, Any]) -> tuple[Block, Options]:
    """The block with the settings among some keywords, and the options that the others make."""
    if not isinstance(block, Block):
        raise InputError(f"a {type(block).__name__} is not a block; get one from bundle.read or Block.from_arrays")
    settings = [*NAVIGATION_SETTINGS, *CAMERA_SETTINGS]
    known = [field.name for field in fields(Options)] + settings
    for name in given.keys() - set(known):
        near = get_close_matches(name, known, 1)
        raise TypeError(f"unknown option {name!r}; {f'did you mean {near[0]}?' if near else 'use ' + ', '.join(known)}")
    options = Options(**{name: value for name, value in given.items() if name not in settings})
    return with_settings(block, {name: given[name] for name in given.keys() & settings}), options


def run(block: Block, workspace: Workspace, journal: Journal) -> Result:
    """The result owns the workspace from here on."""
    try:
        with single_threaded_blas():
            if (unit := workspace.options.unit) is not None:
                if block.crs is not None:
                    raise InputError("unit is for a block without a coordinate system, and this has one; leave it out")
                block = replace(block, unit=unit)
            workspace.admit(block)
            state = State(replace(block, deformation=None), workspace, journal, resuming=workspace.options.resume)
            if workspace.checkpoints:
                state.checkpoints = Checkpoints(workspace.scratch, block, workspace.options, journal)
            return to_the_end(state)
    except BaseException:
        journal.say(*workspace.executor.warnings())
        workspace.close(failed=True)
        raise
