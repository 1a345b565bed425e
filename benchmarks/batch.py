"""What a study costs beyond its adjustments: python benchmarks/batch.py [--runs 200 --workers 2].

The target: at most 1.3 × the sum of the adjustments' times divided by the workers, plus start-up. Start-up is the time
of a study with one run for each worker, less that of those runs.
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import header, row


def study(folder: Path, runs: int, workers: int) -> tuple[float, float]:
    """The command's time, and the sum of the adjustments' times divided by the workers."""
    file, out = folder / f"{runs}.toml", folder / f"out-{runs}"
    file.write_text(f"format = 1\nseeds = {runs}\n[simulate]\nstrips = 3\nphotos_per_strip = 6\n")
    command = [sys.executable, "-m", "bundle.cli", "batch", str(file), "-o", str(out), "--workers", str(workers)]
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    seconds = time.perf_counter() - started
    with (out / "runs.csv").open() as table:
        rows = list(csv.DictReader(table))
    if failed := [run["reason"] for run in rows if run["status"] != "ok"]:
        raise SystemExit(f"{len(failed)} runs failed: {failed[0]}")
    return seconds, sum(float(run["seconds"]) for run in rows) / workers


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        least, adjusting = study(Path(folder), given.workers, given.workers)
        start_up = least - adjusting
        seconds, adjusting = study(Path(folder), given.runs, given.workers)
    ratio = (seconds - start_up) / adjusting
    header("blocks of 18 photos", "workers", "the command", "start-up", "adjusting, for each worker", "ratio")
    row(given.runs, given.workers, *(f"{part:.1f} s" for part in (seconds, start_up, adjusting)), f"{ratio:.2f}")
    return int(ratio > 1.3)


if __name__ == "__main__":
    sys.exit(main())
