"""The report's size, time and memory on a large block: python benchmarks/report.py [--strips 100 --memory 1.5GB].

The targets for 20,000 photos: under 10 MB, under a fifth of the run, and within the memory cap. The run eliminates
no blunders, which makes it as short as a run with statistics can be, and the report's share as large.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import header, row

from storage import parse_size


def aerobundle(*arguments: object) -> float:
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "bundle.cli", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr[-2000:])
    return time.perf_counter() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strips", type=int, default=100)
    parser.add_argument("--photos-per-strip", type=int, default=200)
    parser.add_argument("--memory", help="a cap for the run, such as 1GB")
    parser.add_argument("--keep", type=Path, help="a folder for the block and the result; a block there is used again")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.keep or Path(temporary)
        block, out = folder / f"block-{given.strips}x{given.photos_per_strip}", folder / "result"
        if not block.exists():
            size = ["--strips", given.strips, "--photos-per-strip", given.photos_per_strip]
            aerobundle("simulate", "-o", block, *size, "--navigation", "opk", "--check-points", 100)
        cap = ["--memory", given.memory] if given.memory else []
        seconds = aerobundle("adjust", block, "-o", out, "--blunders", "report", *cap)
        summary, megabytes = json.loads((out / "summary.json").read_text()), (out / "report.html").stat().st_size / 1e6
    own, peak = summary["seconds"]["report"], summary["peak_memory_bytes"]
    header("photos", "measurements", "report.html", "its time", "the run", "share", "cap", "the run's peak memory")
    row(
        *(f"{summary[name]:,}" for name in ("photos", "measurements")),
        *(f"{megabytes:.1f} MB", f"{own:.1f} s", f"{seconds:.0f} s", f"{own / seconds:.1%}"),
        *(given.memory or "none", f"{peak / 1e6:,.0f} MB"),
    )
    return int(megabytes >= 10 or own >= seconds / 5 or (given.memory is not None and peak > parse_size(given.memory)))


if __name__ == "__main__":
    sys.exit(main())
