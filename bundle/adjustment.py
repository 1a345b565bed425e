"""The adjustment from end to end: start values → plan → (linearise → factor → step)* → invert → test → results."""

from dataclasses import fields, replace
from difflib import get_close_matches
from functools import partial
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle import starting
from bundle.errors import AdjustmentError
from bundle.execution.threads import WorkerLost, single_threaded_blas
from bundle.factor import rank
from bundle.iteration import Solver
from bundle.journal import Journal, Progress
from bundle.model import initial
from bundle.options import LOSSES, Options
from bundle.quality import components, robust
from bundle.quality.elimination import run_round
from bundle.quality.snooping import Snoop, snoop
from bundle.results.result import Result, make_result
from bundle.resuming import Checkpoints
from bundle.screening.drifting import Drifting, Watch
from bundle.screening.systematic import Outvoted, find_systematic, refuse_outvoted_control
from bundle.workspace import Workspace

_MOST_ROUNDS, _MOST_LOST_WORKERS = 25, 10


def adjust(block: Block, *, progress: Progress | None = None, **options: Any) -> Result:
    """Adjust a block, which is left unchanged.

    The options, with their defaults:

        solver="householder"   or givens, gram-schmidt, cholesky, cholmod
        ordering="auto"        or strip, subblock, dissection, minimum-degree, rcm, natural; a list of the photos'
                               names; or a function from the networkx photo graph to such a list
        subblock_size=32       photos, for the subblock ordering
        blunders="eliminate"   or "report"
        critical=4             the standardised residual from which an observation is a blunder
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

    `progress(text, share)` is told what is being done. Raises `InputError` for bad input, and `AdjustmentError` if the
    block is not determined. A run that does not converge gives a result with `converged` false.
    """
    if not (progress is None or callable(progress)):
        raise InputError(f"progress is {progress!r}; give a function of a text and a share, such as print")
    journal = Journal(progress)
    return run(block, Workspace(make_options(block, options), journal), journal)


def make_options(block: Block, given: dict[str, Any]) -> Options:
    if not isinstance(block, Block):
        raise InputError(f"a {type(block).__name__} is not a block; get one from bundle.read or Block.from_arrays")
    known = [field.name for field in fields(Options)]
    for name in given.keys() - set(known):
        near = get_close_matches(name, known, 1)
        raise TypeError(f"unknown option {name!r}; {f'did you mean {near[0]}?' if near else 'use ' + ', '.join(known)}")
    return Options(**given)


def run(block: Block, workspace: Workspace, journal: Journal) -> Result:
    """The result owns the workspace from here on."""
    try:
        with single_threaded_blas():
            return _run_sparing(block, workspace, journal)
    except BaseException:
        workspace.close(failed=True)
        raise


def _run_sparing(given: Block, workspace: Workspace, journal: Journal) -> Result:
    """Begin again, with a warning, where the way to the minimum shows that too much was asked of the block."""
    checkpoints = Checkpoints(workspace.scratch, given, workspace.options, journal) if workspace.checkpoints else None
    reasons: list[str] = []
    while True:
        try:
            return _run(given, workspace, journal, checkpoints)
        except Drifting as drift:
            given, sentence = drift.restrained(given)
            reasons.append(sentence)
        except Outvoted as vote:
            reasons += _keep_all(str(vote), workspace, journal)
        except AdjustmentError as error:
            # Each removal is checked against those of its own region. All together may still leave too little.
            if not (workspace.options.eliminates and error.unknowns and journal.stage != "first" and journal.history):
                raise
            found = given.photos.names.find(error.unknowns)
            loose = set(given.photos.names.take(found[found >= 0]))
            if loose and len(loose | journal.abandoned) <= max(len(given.photos) // 10, 1):
                journal.abandoned |= loose
            else:
                reasons += _keep_all("What is left without the suspects does not hold together.", workspace, journal)
        journal.stage, journal.rounds, journal.history, journal.warnings = "first", 0, [], list(reasons)
        checkpoints = None
        workspace.store.clear()


def _keep_all(reason: str, workspace: Workspace, journal: Journal) -> list[str]:
    workspace.options, journal.abandoned = replace(workspace.options, blunders="report"), set()
    return [f"{reason} So nothing was removed, and the suspects are reported: the result is not to be trusted."]


def _run(given: Block, workspace: Workspace, journal: Journal, checkpoints: Checkpoints | None) -> Result:
    options = workspace.options
    problem = None
    for _ in range(_MOST_LOST_WORKERS):
        try:
            if problem is None:
                problem = starting.make_problem(given, workspace, journal)
                problem.sampling = options.statistics or options.loss != "squares"
            solver = Solver(problem, journal, options.max_iterations, watch=Watch(problem))
            if checkpoints is not None:
                solver.checkpoint = partial(checkpoints.save, problem)
                checkpoints.restore(problem)
            converge(solver, options)
            tests = _test(solver, options) if options.statistics else None
            with journal.phase("results", "Collecting the results"):
                return make_result(problem, tests, workspace, journal)
        except WorkerLost:
            if problem is not None and checkpoints is not None and checkpoints.scratch.last() is not None:
                workspace.executor.reset()
            else:  # there is nothing to go back to but the start
                problem, journal.stage, journal.rounds, journal.history = None, "first", 0, []
                workspace.store.clear()
    raise AdjustmentError("the cluster keeps losing workers; see their logs, and give them more memory")


def converge(solver: Solver, options: Options) -> None:
    """The stages before the tests. Each can be entered from any checkpoint that was made in it."""
    problem, journal = solver.problem, solver.journal
    with journal.phase("iterate", "Linearising"):
        problem.evaluate()
        plain = False
        if journal.stage == "first":
            if options.loss == "squares" and not options.eliminates:
                plain = solver.converge()
            elif options.eliminates:
                plain = solver.converge(lambda: robust.is_needed(problem, len(journal.history)))
                plain = plain and journal.converged and not robust.is_needed(problem, None)
            journal.stage = "review" if plain else "robust"
        if journal.stage == "robust":
            if options.eliminates:
                robust.remove_gross_errors(solver)
                problem.evaluate()
            else:
                robust.reweight(solver, LOSSES.index(options.loss))
            journal.stage, plain = "review", False
        if not plain:
            solver.converge()
        # Start values may have hidden a point's lack of base, or have made a sound point look as if it had none.
        sigma0 = np.sqrt(problem.now.cost / max(problem.now.redundancy, 1))
        if journal.stage == "review" and problem.settle(True, 5 * max(sigma0, 1.0))[0]:
            problem.evaluate()
            solver.converge()
        journal.stage = "tests"
    if solver.usable and (sentence := rank.trouble(problem.system, problem.now.equations)):
        journal.warn(sentence)


def _test(solver: Solver, options: Options) -> Snoop:
    """Rounds of statistics, until no observation goes out or comes back."""
    problem, journal = solver.problem, solver.journal
    while True:
        solver.factor()
        with journal.phase("statistics", "Inverting"):
            tests = snoop(problem, options.critical)
        with journal.phase("tests", f"Testing, round {journal.rounds + 1}"):
            systematic = find_systematic(problem, float(np.max(tests.scales, initial=1.0)), options.critical)
            if systematic is not None and systematic.overwhelming:
                journal.warn(systematic.sentence, "While that distorts the block, nothing is tested for blunders.")
                return tests
            going_on = journal.converged and journal.rounds < _MOST_ROUNDS
            changed = run_round(problem, tests, options.critical, options.eliminates and going_on, systematic)
            refuse_outvoted_control(problem)
            if not changed and not (options.reweight and going_on and components.reweight_groups(problem, tests)):
                journal.warn(*([] if systematic is None else [systematic.sentence]))
                if journal.rounds == _MOST_ROUNDS:
                    journal.warn(
                        f"The tests were ended after {_MOST_ROUNDS} rounds. What was still suspect is reported."
                    )
                return tests
        journal.rounds += 1
        with journal.phase("iterate"):
            problem.settle(intersect=False)
            problem.evaluate()
            solver.checkpoint()
            solver.converge()


def adjust_quietly(block: Block, iterations: int, threads: int) -> Block:
    """For the search for start values: a few iterations on a Cartesian block, with no screening and no statistics."""
    journal = Journal()
    options = Options("cholesky", "minimum-degree", blunders="report", statistics=False, threads=threads)
    workspace, frame = Workspace(options, journal), initial.choose_frame(block)
    try:
        problem, _ = starting.build(block, initial.localise(block, frame), frame, workspace, journal)
        problem.evaluate()
        Solver(problem, journal, iterations).converge()
        return make_result(problem, None, workspace, journal).block
    finally:
        workspace.close()
