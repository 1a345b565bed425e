"""Blocks larger than memory: what a cap costs, how the needs grow, and what travels on a cluster.

python benchmarks/scale.py [cap] [growth] [least] [blunders] [million] [cluster] [--folder DIR]

cap       20,000 photos from CSV, with the default options: under --memory 1GB and in memory; the middle of 3 pairs
growth    1,000, 10,000 and 100,000 photos from HDF5 under --memory 4GB; needs about 20 GB of disk
least     50,000 photos under --memory 1200MB, and what smaller caps have taken when they are refused
blunders  200,000 photos with blunders in 2% of the well-seen points, under --memory 6GB; needs about 15 GB of disk
million   1,000,000 photos under --memory 16GB, with all statistics; needs about 55 GB of disk, and hours
cluster   10,000 photos on two Dask workers that are each too small for them: see cluster.py

The first two have 300 measurements a photo, and the next three 61. Those three are held against their truth.
Memory is the peak that the system reports for the whole command (ru_maxrss). It runs on Linux and macOS.
"""

import argparse
import contextlib
import filecmp
import json
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import against_truth
from common import REPEATS, apart, header, row

COMMAND = [sys.executable, "-m", "bundle.cli"]
SHAPES = {1_000: (20, 50), 10_000: (80, 125), 20_000: (100, 200), 100_000: (250, 400), 1_000_000: (800, 1250)}
OTHER_SHAPES = {50_000: (160, 313), 200_000: (400, 500)}
SPARSE = "--points-per-photo", "61"
TABLES = ("photos", "points", "control", "residuals", "blunders")


def simulate(path, photos, *flags):
    strips, length = (SHAPES | OTHER_SHAPES)[photos]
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


def cap(folder, _):
    block = simulate(folder / "block", 20_000)
    flags = {"capped": ["--memory", "1GB"], "whole": []}
    pairs = []
    for _ in range(REPEATS):
        pairs.append({})
        for name, own in flags.items():
            shutil.rmtree(folder / name, ignore_errors=True)
            os.sync()  # no run is to wait for what the last one has written
            pairs[-1][name] = adjust(block, folder / name, *own)
    pairs.sort(key=lambda pair: pair["capped"]["wall"] / pair["whole"]["wall"])
    capped, whole = pairs[len(pairs) // 2].values()
    header("20,000 photos", "peak memory, MB", "wall, s", "CPU, s", "scratch, MB", "iterations", "factorisations")
    for name, run in (("--memory 1GB", capped), ("in memory", whole)):
        times = round(run["wall"]), round(run["cpu"])
        row(name, megabytes(run["peak"]), *times, megabytes(run["disk"]), run["iterations"], run["factorizations"])
    row("ratio", *(capped[key] / whole[key] for key in ("peak", "wall", "cpu")), "", "", "")
    header("each pair", "--memory 1GB, s", "in memory, s")
    for pair in pairs:
        row(pair["capped"]["wall"] / pair["whole"]["wall"], *(run["wall"] for run in pair.values()))
    header("phase", "--memory 1GB, s", "in memory, s")
    for phase in whole["seconds"]:
        row(phase, capped["seconds"][phase], whole["seconds"][phase])
    header("table", "largest difference")
    for name in TABLES:
        row(name, apart(difference, folder / "capped" / f"{name}.csv", folder / "whole" / f"{name}.csv"))


def growth(folder, options):
    runs = []
    for photos in options.photos:
        block = simulate(folder / f"{photos}.h5", photos)
        runs.append(adjust(block, folder / "out", "--memory", "4GB", "--blunders", options.blunders))
        shutil.rmtree(folder / "out")
    header("photos", "measurements", "wall, s", "CPU, s", "peak memory, MB", "scratch, MB", "result, MB", "sigma0")
    for run in runs:
        sizes = (megabytes(run[key]) for key in ("peak", "disk", "output"))
        counts = f"{run['photos']:,}", f"{run['measurements']:,}", round(run["wall"]), round(run["cpu"])
        row(*counts, *sizes, f"{run['sigma0']:.4f}")
    header("photos", "largest front", "R, millions", "GFlop a factorisation", "factorisations", "iterations", "seconds")
    for run in runs:
        factor = run["largest_front"], round(run["factor_nonzeros"] / 1e6), round(run["factor_flops"] / 1e9)
        phases = ", ".join(f"{name} {seconds:.0f}" for name, seconds in run["seconds"].items())
        row(f"{run['photos']:,}", *factor, run["factorizations"], run["iterations"], phases)


def adjust_sparse(block, output, *flags):
    """Adjust one of the blocks with 61 measurements a photo, and print what it took and how right it is."""
    run = adjust(block, output, "--tables", "parquet", *flags)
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


def least(folder, _):
    block = simulate(folder / "block.h5", 50_000, *SPARSE)
    header("cap, MB", "exit status", "peak memory, MB", "message")
    for cap in (300, 600, 750, 850):
        command = [*COMMAND, "adjust", block, "-o", folder / "refused", "--memory", f"{cap}MB"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            said, (status, usage) = process.stderr.read(), wait(process)
        row(cap, status, megabytes(peak_of(usage)), " ".join(said.partition("error:")[2].split()))
    adjust_sparse(block, folder / "out", "--memory", "1200MB")


def blunders(folder, options):
    photos, cap = (50_000, "1500MB") if options.quarter else (200_000, "6GB")
    block = simulate(folder / "block.h5", photos, *SPARSE, "--blunder-share", "0.02")
    adjust_sparse(block, folder / "out", "--memory", cap, "--solver", options.solver)


def million(folder, options):
    block = simulate(folder / "block.h5", 1_000_000, *SPARSE)
    adjust_sparse(block, folder / "out", "--memory", "16GB", "--blunders", "report", "--solver", options.solver)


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


def cluster(folder, _):
    subprocess.run([sys.executable, Path(__file__).with_name("cluster.py"), "--folder", folder], check=True)


def main():
    parts = {part.__name__: part for part in (cap, growth, least, blunders, million, cluster)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="the default is cap and growth")
    parser.add_argument("--photos", type=int, nargs="+", choices=SHAPES, default=[1_000, 10_000, 100_000])
    parser.add_argument("--blunders", choices=["eliminate", "report"], default="eliminate", help="for growth")
    parser.add_argument("--quarter", action="store_true", help="for blunders: a quarter of the photos and of the cap")
    parser.add_argument("--solver", default="householder", help="for blunders and million")
    parser.add_argument("--folder", help="where the temporary blocks go; it should be a disk, not memory")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}; choose among {', '.join(parts)}")
    for name in options.parts or ("cap", "growth"):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            warm_up(Path(folder))
            parts[name](Path(folder), options)


if __name__ == "__main__":
    main()
