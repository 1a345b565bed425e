"""The blocks that the benchmarks share, and how they time their work and publish their tables."""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FLIGHTS = ("seneca", "copr", "caliterra-26", "caliterra")
"""The real flights whose matches are in `SHARED`."""
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
DRONE = {"forward_overlap": 0.8, "side_overlap": 0.6, "points_per_photo": 578}
OBLIQUE = {"strips": 20, "photos_per_strip": 50, "points_per_photo": 100, "rig": "oblique"}
BLOCKS = {
    "aerial-160": {"strips": 8, "photos_per_strip": 20},
    "aerial-2000": {"strips": 25, "photos_per_strip": 80},
    "aerial-20000": {"strips": 100, "photos_per_strip": 200},
    "drone-1000": {"strips": 20, "photos_per_strip": 50, **DRONE},
    "corridor-1500": {"strips": 3, "photos_per_strip": 500, "seed": 7},
    "crossed-1200": {"strips": 30, "photos_per_strip": 36, "cross_strips": 2, "control": "perimeter", "seed": 3},
    "oblique-1000": OBLIQUE | {"oblique_points": 50},
}
BARE = {"blunders": "report", "statistics": False}
REPEATS = 3
"""Every side of a comparison is run so often, and the median of its times counts."""


def timed(work, repeats=REPEATS, warm=False):
    """The median time of some calls, and the last answer. Unless the work is `warm`, one more call comes first."""
    times, answer = [], None
    for _ in range(repeats + (not warm)):
        del answer
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return median(times[-repeats:]), answer


def apart(function, *arguments):
    """Call in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_all_cores(function, *arguments):
    """Like `map`, as a list. It is for work that is not timed."""
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, *arguments))


def real(name):
    """The folder of a real block or flight. A name that is neither counts as a path."""
    return next((path for path in (SHARED / "blocks" / name, SHARED / "matches" / name) if path.exists()), Path(name))


def peak_memory():
    from storage.budget import peak_memory

    return peak_memory()


def parser(description):
    """A parser of the command line that knows `--write`."""
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--write", action="store_true", help="put the tables into the manual")
    return made


def show(columns, rows):
    """Print a table, and return its lines. The rows may come from a generator, and are printed as they come."""
    lines = [_line(columns), "|" + "---|" * len(columns)]
    print("", *lines, sep="\n", flush=True)
    for cells in rows:
        lines.append(_line(cells))
        print(lines[-1], flush=True)
    return lines


def publish(name, columns, rows, page="performance.md"):
    """Show a table. With `--write`, also put it between `<!--name-->` and `<!--/name-->` in a page of the manual."""
    lines = show(columns, rows)
    if "--write" in sys.argv:
        path = ROOT / "docs" / page
        opening, closing = f"<!--{name}-->", f"<!--/{name}-->"
        before, _, rest = path.read_text(encoding="utf-8").partition(opening)
        _, found, after = rest.partition(closing)
        if not found:
            raise SystemExit(f"{path} has no place for this table. Add the lines {opening} and {closing}.")
        table = "\n".join([opening, "", *lines, "", f"Measured on {_commit()}.", closing])
        path.write_text(before + table + after, encoding="utf-8")


def _commit():
    """The commit that is checked out, and whether anything but the manual differs from it."""

    def git(*arguments):
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    changed = git("status", "--porcelain", "--untracked-files=no", "--", ":!docs", ":!*.md")
    return git("rev-parse", "--short", "HEAD") + (", with changes" if changed else "")


def _line(cells):
    """A row of a Markdown table, in which numbers keep three digits and counts all of theirs."""

    def text(cell):
        if isinstance(cell, float):
            return f"{cell:.3g}" if abs(cell) < 999.5 else f"{cell:,.0f}"
        return f"{cell:,}" if isinstance(cell, int) else str(cell)

    return "| " + " | ".join(map(text, cells)) + " |"


def row(*cells):
    print(_line(cells), flush=True)


def header(*cells):
    show(cells, ())
