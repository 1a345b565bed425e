"""Simulated blocks that are larger than their memory cap.

cap       20,000 photos from CSV, with the default options, once under --memory 1GB and once in memory; it fails unless
          the cap holds and the tables are the same
million   1,000,000 photos under --memory 16GB, held against their truth; needs about 55 GB of disk, and hours

Memory is the peak that the system reports for the whole command (ru_maxrss). It runs on Linux and macOS.
"""

import contextlib
import filecmp
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import against_truth
from common import apart, header, parser, publish, row

COMMAND = [sys.executable, "-m", "bundle.cli"]
SHAPES = {1_000: (20, 50), 10_000: (80, 125), 20_000: (100, 200), 100_000: (250, 400), 1_000_000: (800, 1250)}
SPARSE = "--points-per-photo", "61"
TABLES = ("photos", "points", "control", "residuals", "blunders")


def simulate(path, photos, *flags):
    strips, length = SHAPES[photos]
    shape = ["--strips", str(strips), "--photos-per-strip", str(length), "--seed", "1"]
    subprocess.run([*COMMAND, "simulate", "-o", path, *shape, *flags], check=True, capture_output=True)
    return path


def size_of(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_size
    return total


def wait(process):
    _, status, usage = os.wait4(process.pid, 0)
    return os.waitstatus_to_exitcode(status), usage


def peak_of(usage):
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def adjust(block, output, *flags):
    """Run the command, and return its summary with what the system counted. A child's peak starts at its parent's
    size, so this process imports nothing large before the last run.
    """
    scratch, sizes, ended = output.with_suffix(".scratch"), [0], threading.Event()

    def watch():
        while not ended.wait(max(0.2, (time.perf_counter() - started) / 100)):
            sizes.append(size_of(scratch))

    started = time.perf_counter()
    process = subprocess.Popen([*COMMAND, "adjust", block, "-o", output, "--scratch", scratch, *flags], stdout=2)
    threading.Thread(target=watch, daemon=True).start()
    status, usage = wait(process)
    ended.set()
    if status:
        sys.exit(f"adjust failed on {block}")
    return json.loads((output / "summary.json").read_text()) | {
        "wall": time.perf_counter() - started,
        "cpu": usage.ru_utime + usage.ru_stime,
        "peak": peak_of(usage),
        "disk": max(sizes),
        "output": size_of(output),
    }


def warm_up(folder):
    """So that no run is charged for compiling."""
    adjust(simulate(folder / "warm", 1_000), folder / "warm-out", "--memory", "1GB")


def megabytes(size):
    return f"{size / 1e6:,.0f}"


def difference(one, other):
    import numpy as np
    import pyarrow.csv

    if filecmp.cmp(one, other, shallow=False):
        return "the same bytes"
    one, other = pyarrow.csv.read_csv(one), pyarrow.csv.read_csv(other)
    if one.shape != other.shape:
        return f"{len(one):,} rows against {len(other):,}"
    numbers = [field.name for field in one.schema if field.type == "double"]
    return f"{max(np.nanmax(np.abs(one[name].to_numpy() - other[name].to_numpy())) for name in numbers):.1e}"


def cap(folder, photos=20_000):
    block, runs = simulate(folder / "block", photos), {}
    for name, flags in {"capped": ["--memory", "1GB"], "whole": []}.items():
        os.sync()  # no run is to wait for what the last one has written
        runs[name] = adjust(block, folder / name, *flags)
    rows = (
        (
            label,
            f"{megabytes(run['peak'])} MB",
            f"{run['wall']:.0f} s",
            f"{run['cpu']:.0f} s",
            f"{run['disk'] / 1e9:.1f} GB",
        )
        for label, run in zip(("`--memory 1GB`", "in memory"), runs.values(), strict=True)
    )
    publish("cap", (f"{photos:,} photos", "peak memory", "wall time", "CPU time", "scratch"), rows, "large-blocks.md")
    assert runs["capped"]["peak"] <= 1e9, "the cap was passed"
    for name in TABLES:
        found = difference(folder / "capped" / f"{name}.csv", folder / "whole" / f"{name}.csv")
        assert found == "the same bytes", f"{name}.csv differs: {found}"


def million(folder, photos=1_000_000):
    """Print what a block with 61 measurements a photo takes, and how right it is."""
    block, output = simulate(folder / "block.h5", photos, *SPARSE), folder / "out"
    run = adjust(block, output, "--tables", "parquet", "--memory", "16GB", "--blunders", "report")
    header("photos", "measurements", "wall, s", "CPU, s", "peak memory, MB", "scratch, MB", "result, MB", "sigma0")
    counts = f"{run['photos']:,}", f"{run['measurements']:,}", round(run["wall"]), round(run["cpu"])
    row(*counts, *(megabytes(run[key]) for key in ("peak", "disk", "output")), f"{run['sigma0']:.5f}")
    header("solver", "largest front", "R, millions", "GFlop", "factorisations", "iterations", "read, GB", "verdict")
    factor = run["largest_front"], round(run["factor_nonzeros"] / 1e6), round(run["factor_flops"] / 1e9)
    row(
        run["solver"], *factor, run["factorizations"], run["iterations"], round(run["bytes_read"] / 1e9), run["verdict"]
    )
    header(*(f"{phase}, s" for phase in run["seconds"]))
    row(*map(round, run["seconds"].values()))
    apart(against_truth.show, output, block.with_name(f"{block.stem}-truth"))


def regular_plan(photos, measurements=300):
    """The tree and needs of a block with the simulator's overlaps: a photo shares points with two on each side in its
    own strip, and with five in each strip beside it. Its measurements go to the first front of itself and one neighbour
    in turn.
    """
    import numpy as np
    from scipy import sparse

    from bundle.factor.partitions import make_tree
    from bundle.run import memory
    from ordering import Graph, make_plan

    def band(size, reach):
        steps = range(-reach, reach + 1)
        return sparse.diags_array([1.0] * len(steps), offsets=steps, shape=(size, size))

    strips, length = SHAPES[photos]
    graph = Graph.from_matrix(sparse.kron(band(strips, 1), band(length, 2), "csr"), 6)
    plan = make_plan(graph, "dissection")
    photo, neighbour = graph.edges()
    front, share = plan.front[plan.place], measurements / np.diff(graph.ties.indptr)
    rays = np.bincount(np.minimum(front[photo], front[neighbour]), share[photo], len(plan.parent)).astype(np.int64)
    tree = make_tree(plan, rays, True)
    return tree, memory.predict_needs(tree, rays, 0.0, 0, "householder")


if __name__ == "__main__":
    parts, command = {"cap": cap, "million": million}, parser(__doc__)
    command.add_argument("part", choices=parts)
    command.add_argument("--photos", type=int, choices=SHAPES, help="another size")
    command.add_argument("--folder", help="where the temporary blocks go; it should be a disk, not memory")
    given = command.parse_args()
    with tempfile.TemporaryDirectory(dir=given.folder) as place:
        warm_up(Path(place))
        parts[given.part](Path(place), *([given.photos] if given.photos else []))
