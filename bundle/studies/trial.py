"""One run of a study, from its settings to its row. This is what a worker does."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any

from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.studies.study import Run
from storage.budget import peak_memory, release_memory, resident_memory

if TYPE_CHECKING:
    from bundle.run.result import Result

Row = dict[str, Any]
_COPIED = (
    *("verdict", "photos", "points", "measurements", "iterations", "redundancy", "sigma0"),
    *("factor_nonzeros", "factor_flops"),
)
_WATCH = 0.05  # seconds between looks at the memory
# A Dask worker may have many threads. Memory is measured for the whole process, and so is BLAS's number of threads set,
# on which the last digits depend.
_ONE_AT_A_TIME = threading.Lock()


def attempt(run: Run) -> Row:
    """Whatever goes wrong becomes the row's reason."""
    from bundle.execution.threads import single_threaded_blas

    row: Row = {}
    try:
        with _ONE_AT_A_TIME, single_threaded_blas():
            _warm_up(run.adjust.get("solver", "householder"))
            _measure(run, row)
    except (InputError, AdjustmentError, OSError) as error:
        row |= {"status": "failed", "reason": str(error)}
    except Exception as error:
        row |= {"status": "crashed", "reason": f"{type(error).__name__}: {error}"}
    return {name: value for name, value in row.items() if not isinstance(value, float) or isfinite(value)}


@cache
def _warm_up(solver: str) -> None:
    """Load the compiled kernels, so that a worker's first run is not charged for that."""
    import blocks
    from bundle.run.adjustment import adjust

    block, _ = blocks.simulate(strips=2, photos_per_strip=3, points_per_photo=60, blunder_share=0.1)
    adjust(block, solver=solver, threads=1).close()


def _measure(run: Run, row: Row) -> None:
    import blocks
    from bundle.run.adjustment import adjust
    from bundle.studies import scoring

    truth = None
    if run.block is None:
        block, truth = blocks.simulate(**run.simulate)
        known: scoring.Known | None = scoring.known_from(block, truth)
    else:
        block, known = blocks.read(run.block), scoring.known_beside(Path(run.block))
    with _watching(row):
        result = adjust(block, **run.adjust)
    with result:
        row |= _as_summarised(result)
        if not result.converged:
            return
        row |= scoring.score_positions(result, known)
        if not run.adjust.get("statistics", True):
            return
        row |= scoring.score_blunders(result, known)
        if row["weak_points"] > result.summary["far_points"] and scoring.is_free(result):
            # Inner constraints over a weak point would hand its error to all the others.
            datum = {"datum_points": result.points["point"][scoring.ordinary_points(result)].tolist()}
            with adjust(block, **datum | run.adjust) as again:
                row |= scoring.score_positions(again, known)
        if truth is not None and len(truth.blunders):
            twin, _ = blocks.simulate(truth.settings.without_blunders())
            with suppress(AdjustmentError), adjust(twin, **run.adjust) as clean:
                row |= scoring.score_detection(result, clean, block, truth)


def _as_summarised(result: "Result") -> Row:
    """A result whose verdict is "failed" counts too. To drop those would flatter a model that is wrong on purpose."""
    summary, unfinished = result.summary, {"status": "failed", "reason": f"no convergence: {result.stopped}"}
    row: Row = {"status": "ok"} if result.converged else unfinished
    row |= {name: summary[name] for name in _COPIED}
    row |= {"ordering_used": result.ordering, "warnings": " ".join(result.warnings)}
    row["mends"] = ", ".join(dict.fromkeys(mend["mend"] for mend in result.mends))
    row["control_points"] = int((result.control["role"] == "control").sum())
    if result.converged and (checks := summary["check_points"]):
        row |= {f"check_rmse_{axis}": checks["rmse"][axis] for axis in "XYZ"}
    return row


@contextmanager
def _watching(row: Row) -> Iterator[None]:
    """Time and memory. The system's own peak is exact, but may be that of an earlier run in this process."""
    release_memory()
    before, most, done = peak_memory(), resident_memory(), threading.Event()

    def watch() -> None:
        nonlocal most
        while not done.wait(_WATCH):
            most = max(most, resident_memory())

    watcher, started = threading.Thread(target=watch, daemon=True), time.perf_counter()
    watcher.start()
    try:
        yield
    finally:
        row["seconds"] = round(time.perf_counter() - started, 4)
        done.set()
        watcher.join()
        row["peak_memory_bytes"] = after if (after := peak_memory()) > before else max(most, resident_memory())
