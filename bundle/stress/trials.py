"""Every combination: predicted, then run in a process of its own, so that its peak memory is its own."""

import multiprocessing
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.execution.journal import Journal
from bundle.model.graph import make_graph
from bundle.results.factor import write_partitions
from bundle.results.tables import ORIENTATION
from bundle.run.adjustment import adjust, run
from bundle.run.inspection import Prediction, predict
from bundle.run.options import Options
from bundle.run.workspace import Workspace
from bundle.stress.nonzeros import count_nonzeros
from storage import parse_size
from storage.budget import format_size, resident_memory

COLUMNS: dict[str, type] = {
    **dict.fromkeys(("ordering", "solver", "memory", "status", "chosen_ordering"), str),
    **dict.fromkeys(
        ("predicted_nonzeros", "actual_nonzeros", "fill_ratio", "predicted_flops", "flops", "largest_front"), float
    ),
    **dict.fromkeys(
        ("predicted_seconds", "seconds", "cpu_seconds", "factor_seconds", "factorizations", "iterations"), float
    ),
    **dict.fromkeys(
        ("predicted_memory_bytes", "peak_memory_bytes", "bytes_read", "bytes_written", "sigma0", "distance"), float
    ),
}
# Flops a second on two ordinary cores, and seconds for each measurement beside that. They decide only what is skipped.
_RATES = {"householder": 3e10, "givens": 1.2e10, "gram-schmidt": 8e9, "cholesky": 2e10, "cholmod": 3e9}
_PER_MEASUREMENT = 1.5e-6


@dataclass(frozen=True)
class Stress:
    path: Path
    reading: dict[str, Any]
    orderings: dict[str, str | list[str]]
    """By their labels: a name, or the photos in an order of the user's own."""
    solvers: list[str]
    caps: list[str | None]
    time_limit: float
    memory_limit: int
    options: dict[str, Any] = field(default_factory=dict)
    """Those that all runs share."""
    keep_in: Path | None = None
    """The folder in which each ordering and solver leaves a folder with the partitions of its R."""


def _measure(stress: Stress, options: dict[str, Any], partitions: Path | None) -> dict[str, Any]:
    from blocks import simulate

    # A small block loads the kernels, so that the run is not charged for that.
    adjust(simulate(points_per_photo=30)[0], blunders="report", solver=options["solver"], threads=1)
    journal = Journal()
    workspace = Workspace(Options(blunders="report", **options), journal)
    try:
        block = workspace.read(stress.path, stress.reading)
        started, cpu_before = time.perf_counter(), time.process_time()
        result = run(block, workspace, journal)
        seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_before
        summary, problem = result.summary, result._outcome.problem
        found = {
            name: summary[name]
            for name in ("factorizations", "iterations", "peak_memory_bytes", "bytes_read", "bytes_written", "sigma0")
        }
        if partitions is not None:
            write_partitions(problem, partitions)
        return found | {
            "status": "done" if result.converged else "failed: no convergence",
            "actual_nonzeros": count_nonzeros(
                problem.system, make_graph(problem.survey, problem.values), problem.now.equations.norms
            ),
            "flops": summary["factor_flops"],
            "seconds": seconds,
            "cpu_seconds": cpu_seconds,
            "factor_seconds": result.seconds["factor"] / result.factorizations,
            "values": result.photos.array(*ORIENTATION),
            "sigmas": result.photos.array(*(f"sigma_{name}" for name in ORIENTATION)),
        }
    finally:
        workspace.close()


def _child(pipe: Connection, stress: Stress, options: dict[str, Any], partitions: Path | None) -> None:
    try:
        pipe.send(_measure(stress, options, partitions))
    except (InputError, AdjustmentError, OSError, MemoryError) as error:
        pipe.send({"status": f"failed: {str(error) or 'out of memory'}"})


def _apart(stress: Stress, options: dict[str, Any], partitions: Path | None = None) -> dict[str, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, stress, options, partitions))
    process.start()
    theirs.close()
    try:  # the minute is for a first run, which compiles
        return ours.recv() if ours.poll(2 * stress.time_limit + 60) else {"status": "stopped: over the time limit"}
    except EOFError:
        process.join()
        return {"status": f"failed: the process ended with status {process.exitcode}"}
    finally:
        process.kill()
        process.join()


def _run(stress: Stress, options: dict[str, Any], name: str) -> dict[str, Any]:
    """The cap changes no digit of R, so the first run that is done keeps its partitions for all."""
    if stress.keep_in is None or (partitions := stress.keep_in / name).exists():
        return _apart(stress, options)
    found = _apart(stress, options, partitions)
    if found["status"] != "done":
        shutil.rmtree(partitions, ignore_errors=True)
    return found


def trials(stress: Stress, block: Block, predict_only: bool) -> Iterator[tuple[dict[str, Any], Prediction]]:
    """A row for each combination. The distance is from the first Householder solution, in its standard deviations."""
    reference, at_first = None, resident_memory()
    for solver in sorted(stress.solvers, key=lambda name: name != "householder"):
        for label, ordering in stress.orderings.items():
            options = stress.options | {"solver": solver, "ordering": ordering}
            # A prediction counts this process, but what that has gained by planning and drawing is no part of a run.
            gained, prediction = resident_memory() - at_first, predict(block, **options)
            least, in_memory = prediction.least_memory_bytes - gained, prediction.peak_memory_bytes - gained
            seconds = 2 * prediction.flops / _RATES[solver] + _PER_MEASUREMENT * len(block.observations)
            for cap in stress.caps:
                memory = min(in_memory, parse_size(cap or 1e30))
                row: dict[str, Any] = dict.fromkeys(COLUMNS, np.nan) | {
                    "ordering": label,
                    "solver": solver,
                    "memory": cap or "",
                    "status": "predicted",
                    "chosen_ordering": prediction.ordering,
                    "predicted_nonzeros": prediction.factor_nonzeros,
                    "fill_ratio": prediction.factor_nonzeros / prediction.normal_nonzeros,
                    "predicted_flops": prediction.flops,
                    "largest_front": prediction.largest_front,
                    "predicted_seconds": seconds,
                    "predicted_memory_bytes": max(memory, least),
                }
                if memory < least:
                    row["status"] = f"skipped: needs a cap of {format_size(least)}"
                elif memory > stress.memory_limit:
                    row["status"] = "skipped: over the memory limit"
                elif seconds > stress.time_limit:
                    row["status"] = "skipped: over the time limit"
                elif not predict_only:
                    if reference is None and solver != "householder":
                        reference = _apart(stress, stress.options | {"solver": "householder", "memory": cap})
                    row |= (found := _run(stress, options | {"memory": cap}, f"partitions-{label}-{solver}"))
                    if reference is None and "values" in found:
                        reference = found
                    if reference is not None and "values" in reference and "values" in found:
                        row["distance"] = _distance(found, reference)
                yield {name: row[name] for name in COLUMNS}, prediction


def _distance(found: dict[str, Any], reference: dict[str, Any]) -> float:
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nanmax(np.abs(found["values"] - reference["values"]) / reference["sigmas"]))
