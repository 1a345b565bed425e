"""What a user waits for besides the adjustment: starting up, reading, finding start values, and running a study.

Each job is timed beside the least that it could take.
"""

import compileall
import csv
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyarrow.csv
from common import BARE, BLOCKS, CORES, ROOT, SHARED, parser, publish, timed

import bundle

COMMAND = [sys.executable, "-m", "bundle.cli"]


def run(*command, **environment):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr


def beside(job, work, label, reference):
    own, least = timed(work)[0], timed(reference)[0]
    return job, own, label, own / least


def starting_up(folder):
    for package in ("blocks", "bundle", "ordering", "storage"):  # as an installation does
        compileall.compile_dir(ROOT / package, quiet=1)
    adjust = partial(run, *COMMAND, "adjust", SHARED / "blocks/strasbourg", "-o", folder / "out", "--no-report")
    imports = partial(run, sys.executable, "-c", "import numba, scipy.linalg")
    small = beside("`adjust --no-report`", adjust, "importing Numba, SciPy", imports)
    first, _ = timed(partial(adjust, NUMBA_CACHE_DIR=str(folder / "cache")), 1, warm=True)
    return small, ("the first, which compiles", first, "later ones", first / small[1])


def reading(folder, name):
    bundle.write(bundle.simulate(**BLOCKS[name])[0], folder / "block")
    parsing = partial(pyarrow.csv.read_csv, folder / "block/observations.csv")
    return beside(f"reading {name}", partial(bundle.read, folder / "block"), "pyarrow alone", parsing)


def start_values(strips):
    blocks = (
        bundle.simulate(strips=strips, photos_per_strip=50, shuffle=True, start=one)[0] for one in ("none", "photos")
    )
    (own, found), (least, given) = (timed(partial(bundle.adjust, block, **BARE)) for block in blocks)
    assert found.converged and abs(found.sigma0 - given.sigma0) < 1e-4, "not the same minimum"
    return f"{50 * strips} photos without start values", own, "with them", own / least


def study(folder, runs):
    """The whole command, beside the time that each worker spent adjusting."""
    file, out = folder / "study.toml", folder / "study"
    file.write_text(f"format = 1\nseeds = {runs}\n[simulate]\nstrips = 3\nphotos_per_strip = 6\n")
    seconds, _ = timed(partial(run, *COMMAND, "batch", file, "-o", out, "--workers", CORES), 1, warm=True)
    with (out / "runs.csv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table))
    assert [row["status"] for row in rows] == ["ok"] * runs, "a run failed"
    return (
        f"`batch`, {runs} blocks",
        seconds,
        "their adjustments",
        seconds * CORES / sum(float(row["seconds"]) for row in rows),
    )


def jobs(folder, small):
    yield from starting_up(folder)
    yield reading(folder, "aerial-160" if small else "aerial-20000")
    yield start_values(2 if small else 10)
    yield study(folder, 2 if small else 200)


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--small", action="store_true", help="small inputs, for a first try")
    small = command.parse_args().small
    with tempfile.TemporaryDirectory() as place:
        publish("overheads", ("job", "seconds", "beside", "ratio"), jobs(Path(place), small))
