"""Reading a large block folder, beside pyarrow's own time for observations.csv, and the memory that it takes.

python benchmarks/reading.py [--measurements 6000000] [--order point|photo|random] [--folder DIR]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import blocks
from blocks.tables import write_csv

RAYS = 3.5
PER_PHOTO = 300
BATCH = 1 << 19

# A fresh process. VmHWM, unlike ru_maxrss, does not inherit the parent's peak.
PEAK = """
import re, sys, time, blocks
start = time.perf_counter()
block = blocks.read(sys.argv[1], spill=sys.argv[2] or None)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(f"{time.perf_counter() - start:.1f} s with imports, peak {peak / 1e6:.0f} MB")
"""


def names(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def measurements(count: int, order: str) -> Iterator[pa.RecordBatch]:
    """Each point is in three or four neighbouring photos. Only the tables' sizes are those of a real block."""
    random, row = np.random.default_rng(0), np.arange(count)
    point = (row / RAYS).astype(np.int32)
    photo = (point * RAYS / PER_PHOTO).astype(np.int32) + (row - np.searchsorted(point, point)).astype(np.int32)
    row = {"point": lambda: row, "photo": lambda: np.argsort(photo), "random": lambda: random.permutation(row)}[order]()
    for first in range(0, count, BATCH):
        rows = row[first : first + BATCH]
        x, y = random.uniform(0, 9000, (2, len(rows))).round(3)
        yield pa.record_batch({"photo": names("IMG_", photo[rows]), "point": names("t", point[rows]), "x": x, "y": y})


def make(folder: Path, count: int, order: str) -> None:
    (folder / "block.toml").write_text("sigma_image = 0.5\n[cameras.aerial]\nf = 100\n")
    write_csv(folder / "photos.csv", [pa.record_batch({"photo": names("IMG_", np.arange(count // PER_PHOTO + 5))})])
    write_csv(folder / "observations.csv", measurements(count, order))


def add_points(folder: Path, count: int) -> None:
    x, y, z = np.random.default_rng(1).uniform(0, 1e5, (3, count)).round(3)
    write_csv(folder / "points.csv", [pa.record_batch({"point": names("t", np.arange(count)), "X": x, "Y": y, "Z": z})])


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measurements", type=int, default=6_000_000)
    parser.add_argument("--order", choices=["point", "photo", "random"], default="point")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the temporary block goes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder, table = Path(name), Path(name) / "observations.csv"
        make(folder, options.measurements, options.order)
        print(f"{options.measurements:,} measurements in {options.order} order, {table.stat().st_size / 1e6:.0f} MB")
        if options.repeats:
            runs = (lambda: pyarrow.csv.read_csv(table), lambda: blocks.read(folder))
            alone, ours = np.min([[seconds(run) for run in runs] for _ in range(options.repeats)], axis=0)
            print(f"pyarrow alone {alone:.2f} s, blocks.read {ours:.2f} s: {ours / alone:.2f} times as long")
        if sys.platform == "linux":
            add_points(folder, int((options.measurements - 1) / RAYS) + 1)
            for label, spill in (("in memory", ""), ("spilled", folder / "spill.h5")):
                print(f"with points.csv, {label}: ", end="", flush=True)
                subprocess.run([sys.executable, "-c", PEAK, folder, spill], check=True)


if __name__ == "__main__":
    main()
