"""The result of an adjustment."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle.execution.threads import single_threaded_blas
from bundle.journal import Journal
from bundle.model.problem import Problem
from bundle.quality.components import global_test, variance_components
from bundle.quality.inner import MOST_PARTS, inner_constraints
from bundle.quality.regions import FTest, f_statistic
from bundle.quality.snooping import Snoop
from bundle.report.accuracy import check_point_accuracy
from bundle.report.inputs import Source, checksums, note_sources
from bundle.results import folder, tables
from bundle.results.adjusted import adjusted_block
from bundle.results.collection import collect
from bundle.results.remarks import remarks
from bundle.results.table import Table
from bundle.workspace import Workspace
from storage.budget import peak_memory

if TYPE_CHECKING:
    from bundle.results.questions import Labelled


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The figures of summary.json, the tables of the result folder, and exact answers from the factor.

    It holds on to the factor, and to scratch files if the block needed any, until it is closed or dropped.
    """

    converged: bool
    stopped: str
    """Why the iteration ended."""
    iterations: int
    factorizations: int
    sigma0: float
    redundancy: int
    sum_of_squares: float
    solver: str
    ordering: str
    factor_nonzeros: int
    """Of R for all unknowns but the tie points, whose own rows no ordering changes."""
    seconds: dict[str, float]
    warnings: list[str]
    photos: Table
    points: Table
    cameras: Table
    control: Table
    residuals: Table
    blunders: Table
    navigation: Table
    navigation_parameters: Table
    correlations: Table
    groups: Table
    set_aside: Table
    _outcome: tables.Outcome
    _workspace: Workspace
    _journal: Journal
    _details: dict[str, Any] = field(default_factory=dict)
    _sources: tuple[Source, ...] = ()

    def __repr__(self) -> str:
        return f"Result(converged={self.converged}, sigma0={self.sigma0:.6g}, redundancy={self.redundancy})"

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        own = {
            item.name: getattr(self, item.name)
            for item in fields(self)
            if item.type is not Table and item.name[0] != "_"
        }
        store, executor = self._workspace.store, self._workspace.executor
        traffic = {
            "bytes_read": store.bytes_read,
            "bytes_written": store.bytes_written,
            "peak_disk_bytes": store.peak_disk,
        }
        traffic |= {"bytes_moved": executor.bytes_moved, "peak_memory_bytes": peak_memory()}
        return {"format": folder.FORMAT} | own | traffic | {"inputs": self._inputs} | self._details

    @cached_property
    def _inputs(self) -> list[dict[str, Any]]:
        return checksums(self._sources)

    @cached_property
    def block(self) -> Block:
        """The block with the adjusted values as its start values, and without the observations that were removed."""
        return adjusted_block(self._open(needs_statistics=False))

    def write(self, path: str | PathLike[str], report: bool = True) -> None:
        """Write the result folder. An earlier result there is replaced only once this one is complete."""
        from blocks.tables import write_csv

        folder.check_target(Path(path), self._outcome.problem.unknowns.block.sources)
        with folder.replacing(Path(path)) as draft:
            for name in folder.TABLES:
                with self._journal.phase("write", f"Writing {name}.csv"):
                    write_csv(draft / f"{name}.csv", getattr(self, name).batches())
            if report:
                with self._journal.phase("report", "Writing report.html"):
                    from bundle.report.page import write_report

                    write_report(self, self._open(needs_statistics=False), draft / "report.html")
            folder.write_json(draft / "summary.json", self.summary)

    def design_matrix(self) -> tuple["Labelled", np.ndarray]:
        """A and l of the weighted equations A dx ≈ l at the adjusted values; A.matrix is a `scipy.sparse` array.

        Coordinates are those of the Cartesian frame, and a photo's turns are radians about its axes.
        """
        from bundle.results import questions

        return questions.design_matrix(self._open(needs_statistics=False))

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
        self, images: Iterable[tuple[str, str]] = (), control: Iterable[Any] = (), navigation: Iterable[Any] = ()
    ) -> "Labelled":
        """A submatrix of Q_vv, in the observations' units.

        An image measurement is (photo, point). Control is a point or (point, "Z"); navigation a photo or (photo,
        "kappa").
        """
        from bundle.results import questions

        rows, names = questions.observations(self._open(), images, control, navigation)
        sigma = rows.sigma / rows.scale
        return questions.Labelled(
            (np.eye(len(rows)) - rows.cofactors(self._outcome.problem)) * sigma * sigma[:, None], names, names
        )

    def f_test(
        self, images: Iterable[tuple[str, str]] = (), control: Iterable[Any] = (), navigation: Iterable[Any] = ()
    ) -> FTest:
        """Johnson's test of a set of observations, named as for `qvv`, against all the others."""
        from bundle.results import questions

        rows, _ = questions.observations(self._open(), images, control, navigation)
        q = np.eye(len(rows)) - rows.cofactors(self._outcome.problem)
        return f_statistic(q, rows.v * rows.scale, self.sum_of_squares, self.redundancy)

    def close(self) -> None:
        """Free the factor, the large tables and the scratch files."""
        self._workspace.close()

    def __enter__(self) -> "Result":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, needs_statistics: bool = True) -> tables.Outcome:
        if self._workspace.closed:
            raise InputError("this result is closed; ask before closing it")
        if needs_statistics and self._outcome.tests is None:
            raise InputError("this result has no statistics; adjust with statistics=True")
        return self._outcome


def make_result(problem: Problem, tests: Snoop | None, workspace: Workspace, journal: Journal) -> Result:
    options, now, block, plan = workspace.options, problem.now, problem.unknowns.block, problem.columns.plan
    free, inner = not problem.unknowns.movable.all(), None
    if options.datum_points is not None and not free:
        raise InputError(
            "datum points are for a free network, and this block has control or navigation; leave them out"
        )
    if free and tests is not None:
        chosen = None if options.datum_points is None else block.points.names.find(options.datum_points)
        if chosen is not None and (chosen < 0).any():
            raise InputError(
                f"the block has no point {list(options.datum_points or ())[chosen.argmin()]}; check the datum points"
            )
        if (inner := inner_constraints(problem, chosen)) is None:
            journal.warn(
                f"With more than {MOST_PARTS} parts, precision refers to one held photo in each, not "
                "to inner constraints."
            )
    squares = float(
        now.cost
        if options.loss == "squares" or tests is None
        else tests.image_squares + now.equations.rhs @ now.equations.rhs
    )
    sigma0 = float(np.sqrt(squares / now.redundancy)) if now.redundancy > 0 else np.nan
    collection = collect(problem, tests is not None, inner)
    scale, critical = sigma0 if now.redundancy > 0 else 1.0, options.critical
    outcome = tables.Outcome(problem, tests, inner, collection, scale, critical)
    collection.add_points(len(problem.system.tree), outcome.anchor_points())
    blunders, control, correlations = (
        tables.blunders_table(outcome),
        tables.control_table(outcome),
        tables.correlations_table(outcome),
    )
    journal.warn(*remarks(outcome, blunders, control, correlations, options.eliminates), *workspace.overrun())
    if not journal.converged:
        journal.warn(f"The adjustment did not converge: {journal.stopped}.")
    groups = [] if tests is None else variance_components(problem, tests)
    removed = blunders["action"] == "removed"
    details = {
        "photos": len(problem.values.position),
        "points": now.points + int(outcome.living_anchors.sum()),
        "measurements": now.rays,
        "datum": ("minimal constraints" if inner is None else "inner constraints")
        if free
        else "control and navigation",
        "global_test": global_test(squares, now.redundancy) if tests is not None else None,
        "check_points": check_point_accuracy(outcome, control),
        "robust_sigma0": None if tests is None else tests.sigma0,
        "rounds": journal.rounds,
        "removed": {
            kind: int((removed & (blunders["kind"] == kind)).sum()) for kind in ("image", "control", "navigation")
        },
        "reported": int((~removed).sum()),
        "factor_flops": problem.system.flops,
        "largest_front": plan.largest_front,
        "partitions": len(problem.system.tree),
        "crs": block.crs,
        "angles": block.angles,
        "options": {item.name: _shown(getattr(options, item.name)) for item in fields(options)},
        "history": journal.history,
    }

    def large(batches: Any) -> Table:
        def checked() -> Any:
            if lease.workspace.closed:
                raise InputError("this result is closed; read its points and residuals before closing it")
            return batches()

        return Table(checked)

    lease = _Lease(workspace)
    return Result(
        journal.converged,
        journal.stopped,
        len(journal.history),
        problem.system.factorizations,
        sigma0,
        now.redundancy,
        squares,
        options.solver,
        plan.name,
        plan.nonzeros,
        journal.seconds,
        journal.warnings,
        tables.photos_table(outcome),
        large(lambda: collection.point_batches(scale)),
        tables.cameras_table(outcome),
        control,
        large(lambda: collection.residual_batches(scale, critical)),
        blunders,
        tables.navigation_table(outcome),
        tables.navigation_parameters_table(outcome),
        correlations,
        Table.of_rows(
            groups,
            group=str,
            observations=int,
            redundancy=float,
            sum_of_squares=float,
            sigma0=float,
            sigma_factor=float,
        ),
        tables.set_aside_table(outcome),
        outcome,
        workspace,
        journal,
        details,
        note_sources(block.sources),
    )


class _Lease:
    """Closes the workspace when the last table that reads from it is dropped."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        weakref.finalize(self, workspace.close)


def _shown(value: Any) -> Any:
    if isinstance(value, PathLike):
        return str(value)
    return (
        value
        if value is None or isinstance(value, str | int | float)
        else "a function"
        if callable(value)
        else list(map(str, value))
    )
