"""The result of an adjustment."""

import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.errors import InputError
from bundle.causes.focal_length import resting_on_the_prior
from bundle.execution.journal import Journal
from bundle.execution.threads import single_threaded_blas
from bundle.factor import rank
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses.descriptions import Mended, totals
from bundle.hypotheses.mends import mended
from bundle.molnar.snooping import Snoop
from bundle.noise.components import Component, global_test, variance_components
from bundle.noise.model import Limits, learned
from bundle.precision.beside import Moves
from bundle.precision.f_test import FTest
from bundle.precision.inner import MOST_PARTS, Inner, inner_constraints
from bundle.results import exposures, folder, site, tables
from bundle.results.accuracy import CheckPoints
from bundle.results.adjusted import adjusted_block
from bundle.results.centroids import centroids
from bundle.results.collection import collect
from bundle.results.deformation import described
from bundle.results.doubts import doubts
from bundle.results.film import film_tables
from bundle.results.inputs import note_sources
from bundle.results.mends import as_it_came_out
from bundle.results.noise import noise_model
from bundle.results.outcome import NO_BEARING, Outcome
from bundle.results.remarks import remarks
from bundle.results.table import Table
from bundle.results.tabulated import Tabulated
from bundle.run.state import State
from bundle.run.task import WayBack
from bundle.run.workspace import Workspace
from bundle.solve.minimiser import Ending
from bundle.wording import counted, length_units
from storage.budget import peak_memory

if TYPE_CHECKING:
    from bundle.results.questions import Labelled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Tabulated):
    """The figures of summary.json, the tables of the result folder, and exact answers from the factor.

    It holds on to the factor, and to scratch files if the block needed any, until it is closed or dropped.
    """

    _outcome: Outcome
    _workspace: Workspace
    _journal: Journal

    def __repr__(self) -> str:
        return f"Result(converged={self.converged}, sigma0={self.sigma0:.6g}, redundancy={self.redundancy})"

    def _traffic(self) -> dict[str, Any]:
        store = self._workspace.store
        return {
            "bytes_read": store.bytes_read,
            "bytes_written": store.bytes_written,
            "peak_disk_bytes": store.peak_disk,
            **self._workspace.executor.traffic(),
            "peak_memory_bytes": peak_memory(),
        }

    @cached_property
    def block(self) -> Block:
        """The block with the adjusted values as its start values, and without the observations that were removed."""
        return adjusted_block(self._open(needs_statistics=False))

    def write(self, path: str | PathLike[str], report: bool = True, tables: str = "csv") -> None:
        """Write the result folder. An earlier result there is replaced if it is unchanged, once this one is complete.

        `tables` is "csv" or "parquet".
        """
        folder.check_table_format(tables)
        folder.check_target(folder.output(Path(path), tables), self._outcome.problem.block.sources)
        self._write(Path(path), report, tables)

    def _write(self, path: Path, report: bool, tables: str) -> None:
        """If the place has been taken since it was checked, the result is kept beside it."""
        with folder.replacing(folder.output(path, tables)) as draft:
            for name, table in self.tables.items():
                with self._journal.phase("write", f"Writing {name}.{tables}"):
                    self._telling_progress(name, table).write(draft / f"{name}.{tables}")
            if report:
                with self._journal.phase("report", "Writing report.html"):
                    from bundle.report.page import write_report

                    outcome, is_capped = self._open(needs_statistics=False), self._workspace.options.cap is not None
                    write_report(self, outcome, draft / "report.html", tables, with_crops=not is_capped)
            folder.write_json(draft / "summary.json", self.summary | {"tables": tables})

    def _telling_progress(self, name: str, table: Table) -> Table:
        """Only the points and the residuals come in many batches."""
        total = self._details["measurements" if name == "residuals" else "points"]

        def batches() -> Iterator[pa.RecordBatch]:
            written = 0
            for batch in table.batches():
                if written:
                    self._journal.advance(min(written / max(total, 1), 1.0))
                written += len(batch)
                yield batch

        return Table(batches)

    def design_matrix(self) -> tuple["Labelled", np.ndarray]:
        """A and l of the weighted equations A dx ≈ l at the adjusted values; A.matrix is a `scipy.sparse` array.

        Coordinates are those of the Cartesian frame, and a photo's turns are radians about its axes.
        """
        from bundle.results.design import design_matrix

        return design_matrix(self._open(needs_statistics=False).problem)

    def factor(self) -> "Labelled":
        """The upper triangular R with RᵀR = AᵀA; R.matrix is a `scipy.sparse` array.

        Its columns are those of `design_matrix`, by the same names, in the order of elimination: tie points first.
        """
        from bundle.results.factor import whole_factor

        with single_threaded_blas():
            return whole_factor(self._open(needs_statistics=False).problem)

    def covariance(
        self, photos: Iterable[str] = (), points: Iterable[str] = (), cameras: Iterable[str] = ()
    ) -> "Labelled":
        """The joint a posteriori covariance of some photos, points and cameras, in the units of the tables."""
        from bundle.results import questions

        with single_threaded_blas():
            return questions.covariance(
                self._open(),
                *([names] if isinstance(names, str) else list(names) for names in (photos, points, cameras)),
            )

    def qvv(
        self,
        images: Iterable[tuple[str, str]] = (),
        control: Iterable[Any] = (),
        navigation: Iterable[Any] = (),
        **others: Iterable[Any],
    ) -> "Labelled":
        """A submatrix of Q_vv, in the observations' units.

        An image measurement is (photo, point). Control is a point or (point, "Z"); navigation a photo or (photo,
        "kappa"); and one of `distances` is (from, to) or (from, to, "slope").
        """
        from bundle.results import questions

        outcome, of_survey = self._open(), {"control": control, "navigation": navigation, **others}
        return questions.qvv(outcome, questions.named(outcome.problem, images, of_survey))

    def f_test(
        self,
        images: Iterable[tuple[str, str]] = (),
        control: Iterable[Any] = (),
        navigation: Iterable[Any] = (),
        **others: Iterable[Any],
    ) -> FTest:
        """Johnson's test of a set of observations, named as for `qvv`, against all the others."""
        from bundle.results import questions

        problem, of_survey = self._open().problem, {"control": control, "navigation": navigation, **others}
        return questions.f_test(problem, questions.named(problem, images, of_survey))

    def close(self) -> None:
        """Free the factor, the large tables and the scratch files."""
        self._workspace.close()

    def __enter__(self) -> "Result":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, needs_statistics: bool = True) -> Outcome:
        if self._workspace.closed:
            raise InputError("this result is closed; ask before closing it")
        if needs_statistics and self._outcome.tests is None:
            raise InputError("this result has no statistics; adjust with statistics=True")
        return self._outcome


def make_result(state: State) -> Result:
    with state.journal.phase("results", "Collecting the results"):
        return _result(state, _outcome(state))


def _outcome(state: State) -> Outcome:
    problem, options, now = state.problem, state.options, state.problem.now
    tests, explanation, _, mends = state.examination or (None, None, [], {})
    scale, doubt, made = float(np.sqrt(now.sum_of_squares / now.redundancy)) if now.redundancy > 0 else 1.0, None, []
    if explanation is not None:
        made = [Mended(mend, effect, *totals(explanation, effect)) for effect, mend in mends.items()]
        doubt = explanation.doubt(scale) if scale > 0 and not options.keeps_the_model else None
    inner = _inner_constraints(state, doubt) if tests is not None and problem.selection.free_network else None
    collection = collect(problem, tests is not None, inner, doubt, state.film)
    command = state.workspace.options.command(NO_BEARING, state.journal.input_words)
    outcome = Outcome(
        mended(state.block, state.task.mends),
        problem,
        tests,
        inner,
        collection,
        scale,
        options.limit,
        command,
        doubt,
        made,
        state.film,
        state.site,
    )
    collection.add_points(len(problem.system.tree), outcome.retained_points())
    return outcome


def _toward_convergence(state: State) -> str:
    """Only what exists for this input, and has not been tried."""
    options, may_help = state.workspace.options, list[str]()
    if state.had_start_values and not state.ways_back[WayBack.ALL_ANEW]:
        may_help.append("delete the start values, so that they are found from the tie points")
    if options.keeps_the_model and options.loss == "squares":
        may_help.append("adjust with --blunders eliminate, if there may be gross mismatches")
    if state.ending is Ending.TOO_SLOW and not state.task.keep_all:
        may_help.append("raise --max-iterations")
    return f"It may help to {'; or to '.join(may_help)}." if may_help else "Check the matches and the camera."


def _of_the_run(state: State, tests: Snoop | None) -> Iterator[Finding]:
    yield from (*state.workspace.overrun(), *state.workspace.executor.warnings())
    if not state.converged:
        statement = f"The adjustment did not converge: {_why_it_stopped(state)}."
        yield Finding(Code.NO_CONVERGENCE, Severity.FAILURE, statement, _toward_convergence(state))
    if state.ending is Ending.FLAT_VALLEY:
        statement = "The iteration ended in a flat valley, where some unknowns are hardly determined."
        yield Finding(Code.FLAT_VALLEY, Severity.DOUBT, statement)
    if sentence := state.objective.usable and rank.trouble(state.problem.system, state.problem.now.equations):
        yield Finding(Code.DIGITS_LOST, Severity.WARNING, sentence)
    if tests is None:
        yield Finding(Code.NO_STATISTICS, Severity.DOUBT, "The run was made without statistics, so nothing was tested.")
        return
    yield from resting_on_the_prior(state.problem, tests, mended(state.block, state.task.mends))
    yield from () if state.options.reweight else learned(state.problem)


def _result(state: State, outcome: Outcome) -> Result:
    problem, options, journal, tests = state.problem, state.options, state.journal, outcome.tests
    now, plan, collection, scale = problem.now, problem.columns.plan, outcome.collection, outcome.sigma0
    _, explanation, corrected, _ = state.examination or (None, None, [], {})
    blunders, control = tables.blunders_table(outcome), tables.control_table(outcome)
    correlations = tables.correlations_table(outcome)
    components = [] if tests is None else variance_components(problem, tests.precision, tests.image_redundancy)
    limits = Limits(np.nan, np.zeros(0), 1.0) if tests is None else tests.limits
    cameras, navigation_parameters = tables.cameras_table(outcome), tables.navigation_parameters_table(outcome)
    made = [as_it_came_out(mend, state.block.cameras, cameras, navigation_parameters) for mend in state.task.mends]
    reworded = {first.made(): last.made() for first, last in zip(state.task.mends, made, strict=True)}
    journal.of_the_plan = [reworded.get(finding, finding) for finding in journal.of_the_plan]
    checks = CheckPoints(outcome, control)
    journal.of_the_plan += [*remarks(outcome, blunders, correlations, options.eliminates), *checks.findings()]
    journal.of_the_plan += [
        *_of_the_run(state, tests),
        *doubts(outcome, components, state.workspace.options.eliminates, options.reweight),
    ]
    if outcome.site_calibration is not None:
        journal.of_the_plan.append(site.told(outcome.site_calibration, problem.block.angles))
    mends = {mend.reason: mend for mend in (*made, *(one.mend for one in outcome.mends))}
    details = _details(state, outcome, blunders, components) | {"check_points": checks.figures()}
    if (required := state.workspace.options.accuracy) is not None:
        details["accuracy"] = tested = checks.against(required, failed=journal.verdict()[0] == "failed")
        journal.of_the_plan.append(checks.finding_on(tested))
    lease, critical = _Lease(state.workspace), options.limit
    verdict, reasons = journal.verdict()
    return Result(
        verdict=verdict,
        reasons=reasons,
        converged=state.converged,
        stopped=_why_it_stopped(state),
        iterations=len(state.history),
        factorizations=state.factorizations,
        sigma0=scale if now.redundancy > 0 else np.nan,
        redundancy=now.redundancy,
        sum_of_squares=now.sum_of_squares,
        solver=options.solver,
        ordering=plan.name,
        factor_nonzeros=plan.nonzeros,
        seconds=journal.seconds,
        findings=[finding.shown() for finding in journal.findings],
        warnings=journal.warnings,
        notes=journal.notes,
        mends=[mend.shown() for mend in mends.values()],
        photos=tables.photos_table(outcome),
        points=lease.table(lambda: collection.point_batches(scale)),
        cameras=cameras,
        control=control,
        residuals=lease.table(lambda: collection.residual_batches(scale, limits, critical)),
        blunders=blunders,
        navigation=tables.navigation_table(outcome),
        navigation_parameters=navigation_parameters,
        effects=tables.effects_table(explanation, corrected),
        correlations=correlations,
        groups=tables.groups_table(components),
        set_aside=tables.set_aside_table(outcome),
        rigs=exposures.rigs_table(outcome),
        deviations=exposures.deviations_table(outcome),
        survey_tables=tables.survey_tables(outcome) | film_tables(outcome.film),
        _details=details,
        _sources=note_sources(problem.block.sources),
        _outcome=outcome,
        _workspace=state.workspace,
        _journal=journal,
    )


def _inner_constraints(state: State, doubt: Moves | None) -> Inner | None:
    names = state.options.datum_points
    inner = inner_constraints(state.problem, None if names is None else state.block.points.names.find(names), doubt)
    if inner is None:
        state.journal.say(
            Finding(
                Code.DATUM,
                Severity.WARNING,
                f"With more than {MOST_PARTS} parts, precision refers to one held photo in each, not to "
                "inner constraints.",
            )
        )
    return inner


def _why_it_stopped(state: State) -> str:
    assert state.ending is not None
    after = f" after {counted(state.options.max_iterations, 'iteration')}"
    return state.ending.value + after * (state.ending is Ending.TOO_SLOW and not state.task.keep_all)


def _details(state: State, outcome: Outcome, blunders: Table, components: list[Component]) -> dict[str, Any]:
    problem, tests, now = state.problem, outcome.tests, state.problem.now
    removed = Counter(blunders["kind"][blunders["action"] == "removed"])
    of_free_network = "minimal constraints" if outcome.inner is None else "inner constraints"
    test = None if tests is None else global_test(now.sum_of_squares, now.redundancy)
    return {
        "photos": len(problem.selection.photos),
        "stations": problem.selection.stations,
        "points": now.points + int(outcome.living.sum()),
        "far_points": len(outcome.collection.far_points),
        "measurements": now.rays,
        "datum": of_free_network if problem.selection.free_network else "control and navigation",
        "datum_defect": int(problem.held.sum()),
        "global_test": test and test | {"estimated": [one.group for one in components if one.sigma_factor != 1]},
        "robust_sigma0": None if tests is None else tests.sigma0,
        "noise": noise_model(problem),
        "rounds": state.elimination.rounds,
        "removed": {kind: removed[kind] for kind in ("image", *outcome.tested_kinds)},
        "reported": len(blunders) - removed.total(),
        "factor_flops": problem.system.flops,
        "largest_front": problem.columns.plan.largest_front,
        "partitions": len(problem.system.tree),
        "crs": problem.block.crs,
        "geoid": problem.block.geoid and Path(problem.block.geoid).name,
        "site_calibration": outcome.site_calibration,
        "deformation": described(problem),
        "angles": problem.block.angles,
        "lengths": list(length_units(problem.frame.metres_per_unit, problem.block.crs, problem.block.unit)),
        "options": state.options.shown(),
        "command": outcome.command if state.journal.input_words else None,
        "centroids": centroids(state.given),
        "history": state.history,
    }


class _Lease:
    """Closes the workspace when the last table that reads from it is dropped."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        weakref.finalize(self, workspace.close)

    def table(self, batches: Callable[[], Iterator[pa.RecordBatch]]) -> Table:
        def checked() -> Iterator[pa.RecordBatch]:
            if self.workspace.closed:
                raise InputError("this result is closed; read its points and residuals before closing it")
            return batches()

        return Table(checked)
