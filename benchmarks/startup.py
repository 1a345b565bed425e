"""What a user waits for: `--help`, a small block as a whole command, and the first compilation."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import SHARED, header, row

COMMAND = [str(Path(sys.executable).with_name("aerobundle"))]


def seconds(command, **environment):
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - started


def beside(label, command, imports):
    """The least of seven runs of each, taken in turn."""
    pairs = [(seconds(command), seconds([sys.executable, "-c", f"import {imports}"])) for _ in range(7)]
    own, reference = map(min, zip(*pairs, strict=True))
    row(label, own, f"`import {imports}`", reference, own / reference)


if __name__ == "__main__":
    for package in ("blocks", "bundle", "ordering", "storage"):  # as an installation does
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    with tempfile.TemporaryDirectory() as place:
        adjust = [*COMMAND, "adjust", SHARED / "blocks/strasbourg", "-o", f"{place}/out", "--no-report"]
        header("command", "seconds", "beside", "seconds", "ratio")
        beside("`aerobundle --help`", [*COMMAND, "--help"], "typer, rich")
        beside("strasbourg, no report", adjust, "numba, scipy.linalg")
        print(f"\nThe first run, which compiles: {seconds(adjust, NUMBA_CACHE_DIR=f'{place}/cache'):.0f} s")
