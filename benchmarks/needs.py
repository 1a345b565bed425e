"""What a run tells beforehand, against what it then takes. All blocks are simulated. It runs on Linux.

python benchmarks/needs.py [reading] [start] [runs] [--folder DIR]

reading   the peak memory while other programs' formats are read under some caps
start     the peak memory of the search for start values
runs      the scratch files and the result folder
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import psutil
from common import DRONE, OBLIQUE, apart, header, row

import bundle
from storage.budget import peak_memory, release_memory, resident_memory

SHAPES = {
    "aerial": {"strips": 25, "photos_per_strip": 80},
    "drone": {"strips": 20, "photos_per_strip": 50, **DRONE},
    "sparse": {"strips": 80, "photos_per_strip": 125, "points_per_photo": 40},
}


def growth(work):
    """The bytes by which the resident memory rises during some work."""
    release_memory()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = resident_memory()
    work()
    return peak_memory() - before


def megabytes(size):
    return f"{size / 1e6:,.0f}"


def capped_reading(path, cap):
    """Whether the command refuses to read, and the most memory that it and its reader had together while reading."""
    command = [sys.executable, "-m", "bundle.cli", "adjust", path, "-o", path.with_name("out"), "--memory", str(cap)]
    process, most, has_begun = psutil.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL), 0, False
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            readers = [child for child in process.children() if "spawn_main" in " ".join(child.cmdline())]
            if has_begun and not readers:
                break
            has_begun |= bool(readers)
            most = max(most, sum(one.memory_info().rss for one in (process, *readers)))
        time.sleep(0.002)
    with contextlib.suppress(psutil.TimeoutExpired):
        process.wait(5)  # for the message of a refusal
    with contextlib.suppress(psutil.NoSuchProcess):
        process.terminate()
    return b"too small to read" in process.communicate()[1], most


def reading(folder):
    block, caps = bundle.simulate(**SHAPES["aerial"], start="all")[0], (500_000_000, 800_000_000)
    header("2,000 photos", *(f"under {megabytes(cap)} MB" for cap in caps))
    for format, name in {"bal": "b.bal", "colmap": "colmap", "opensfm": "opensfm", "blocksexchange": "b.xml"}.items():
        if not (folder / name).exists():
            bundle.write(block, folder / name, format)
        outcomes = (capped_reading(folder / name, cap) for cap in caps)
        row(format, *(f"{'refused at' if refused else 'read in'} {megabytes(most)} MB" for refused, most in outcomes))


SEARCHES = {
    "aerial, 2,000 photos": SHAPES["aerial"] | {"start": "none"},
    "drone, 1,000 photos": SHAPES["drone"] | {"start": "positions", "estimate": "k1"},
    "sparse, 10,000 photos": SHAPES["sparse"] | {"points_per_photo": 100, "start": "none"},
    "dense, 320 photos": SHAPES["aerial"] | {"strips": 4, "points_per_photo": 8000, "start": "none", "estimate": "k1"},
    "corridor, 6,000 photos": {"strips": 3, "photos_per_strip": 2000, "points_per_photo": 100, "start": "positions"},
    "rig, 2,500 photos": OBLIQUE | {"strips": 10, "start": "none"},
    "rig with start values": OBLIQUE,
    "wrong angles, 2,000 photos": SHAPES["aerial"] | {"start_angle_error": 20.0},
}


def give_the_least(workspace, asked, needed, *_):
    """The least cap that is not refused, under which the sparse adjustment within the search then works."""
    from bundle.run.memory import CODE

    if asked:  # but not for the block that loads the code
        workspace.options = replace(workspace.options, memory=resident_memory() + CODE + needed)
    asked.append(needed)


def search_measured(settings):
    from bundle.execution.journal import Journal
    from bundle.model import initial
    from bundle.run import starting
    from bundle.run.options import Options
    from bundle.run.state import State
    from bundle.run.workspace import Workspace

    asked = []
    for size in ({"strips": 10, "photos_per_strip": 12}, {}):  # the first loads the code
        block, journal = bundle.simulate(**settings | size)[0], Journal()
        state = State(block, Workspace(Options(), journal), journal)
        state.workspace.make_room = partial(give_the_least, state.workspace, asked)
        starting.screen(state)
        state.local = initial.localise(state.block, state.frame)
        search = starting.repair if "start_angle_error" in settings else starting.orient
        measured = growth(partial(search, state))
    return len(block.observations), asked[-1], measured


def start(_):
    header("search", "measurements", "predicted, MB", "measured, MB")
    for name, settings in SEARCHES.items():
        measurements, *sizes = apart(search_measured, settings)
        row(name, f"{measurements:,}", *map(megabytes, sizes))


RUNS = {
    "thin": ({"strips": 80, "photos_per_strip": 125, "points_per_photo": 60}, ["--memory", "800MB"]),
    "dense": (
        {"strips": 50, "photos_per_strip": 100, "blunder_share": 0.02, "navigation": "positions"},
        ["--memory", "800MB", "--tables", "parquet"],
    ),
    "reported": ({"strips": 80, "photos_per_strip": 125}, ["--blunders", "report"]),
}


def needed_in(scratch):
    """Jacobians are left out. They go to files only where there is room to spare."""
    total = 0
    for path in scratch.glob("*/*/*.h5"):
        with contextlib.suppress(FileNotFoundError):
            total += 0 if path.name.startswith("jacobian") else path.stat().st_size
    return total


def run_measured(block, output, flags):
    """The bytes that the check of the disk asked for, and the most that were taken."""
    from bundle.cli import main
    from bundle.run import disk

    scratch, asked, sizes = output.with_suffix(".scratch"), [], [0]

    def check_room(size, files, destination):
        asked[:] = files.needed, size.result_bytes(destination.tables)

    def watch():
        while True:
            with contextlib.suppress(FileNotFoundError):  # a checkpoint has been replaced
                sizes.append(needed_in(scratch))
            time.sleep(0.2)

    disk.check_room = check_room
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
        main(["adjust", str(block), "-o", str(output), "--scratch", str(scratch), *flags])
    result = disk.bytes_in(output)
    assert result, "the run failed"
    shutil.rmtree(output)
    return asked, (max(sizes), result)


def runs(folder):
    measured = {}
    for name, (shape, flags) in RUNS.items():
        if not (block := folder / f"{name}.h5").exists():
            bundle.write(bundle.simulate(**shape, seed=2)[0], block)
        measured[f"{name}: {' '.join(flags)}"] = apart(run_measured, block, folder / "out", flags)
    header("run", "scratch: predicted, measured MB", "result: predicted, measured MB")
    for name, (asked, taken) in measured.items():
        row(name, *(", ".join(map(megabytes, pair)) for pair in zip(asked, taken, strict=True)))


PARTS = {"reading": reading, "start": start, "runs": runs}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="The default is all.")
    parser.add_argument("--folder", type=Path, help="Keep the blocks here, for the next time.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".") as temporary:
        for part in arguments.parts or PARTS:
            PARTS[part](arguments.folder or Path(temporary))
