"""What a run tells beforehand, against what it then takes. All blocks are simulated. It runs on Linux.

python benchmarks/needs.py [reading] [start] [runs] [--folder DIR]

reading   the peak memory of each reader of another program's format
start     the peak memory of the search for start values
runs      the scratch files, the result folder, and the time left as the command shows it
"""

import argparse
import contextlib
import re
import shutil
import tempfile
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import DRONE, OBLIQUE, apart, header, row

import bundle
from storage.budget import peak_memory, release_memory, resident_memory

SHAPES = {
    "tiny": {"strips": 2, "photos_per_strip": 5},
    "aerial": {"strips": 25, "photos_per_strip": 80},
    "drone": {"strips": 20, "photos_per_strip": 50, **DRONE},
    "large": {"strips": 50, "photos_per_strip": 100, "points_per_photo": 500},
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


def write_bundler(block, path):
    rows, lines = block.observations, ["# Bundle file v0.3", f"{len(block.photos)} {len(block.points)}"]
    lines += ["1000 0 0\n1 0 0\n0 1 0\n0 0 1\n0 0 0"] * len(block.photos)
    views = [[] for _ in range(len(block.points))]
    for point, photo, (x, y) in zip(rows.point.tolist(), rows.photo.tolist(), rows.xy.tolist(), strict=True):
        views[point].append(f"{photo} 0 {x:.2f} {y:.2f}")
    lines += [f"1.5 2.5 -3.5\n0 0 0\n{len(own)} {' '.join(own)}" for own in views]
    (path / "bundle.out").write_text("\n".join(lines) + "\n")


def measurements_by_photo(block):
    rows, points = block.observations, block.points.names.tolist()
    order = np.argsort(rows.photo, kind="stable")
    for photo, own in zip(block.photos.names, np.split(order, np.cumsum(np.bincount(rows.photo))), strict=False):
        yield photo, [(points[point], *xy) for point, xy in zip(rows.point[own], rows.xy[own].tolist(), strict=True)]


def write_bingo(block, path):
    with open(path / "block.bingo", "w") as file:
        for photo, rows in measurements_by_photo(block):
            file.write(
                f"{photo} camera\n" + "".join(f"{p} {x / 1e3:.5f} {y / 1e3:.5f}\n" for p, x, y in rows) + "-99\n"
            )
    (path / "camera.toml").write_text('format = 1\n[cameras.camera]\nmodel = "brown"\nf = 100\n')


def write_ign(block, path):
    with open(path / "block.mes", "w") as file:
        for photo, rows in measurements_by_photo(block):
            file.writelines(f"{point} {photo} {x:.2f} {y:.2f}\n" for point, x, y in rows)
    (path / "camera.txt").write_text("Name = c\nPPAx = 4000\nPPAy = 6000\nfocal = 9000\nwidth = 9000\nheight = 13000\n")


def write_database(shape, path):
    import synthetic_database

    sizes = {"tiny": (2, 5, 500), "aerial": (10, 20, 1500), "drone": (5, 10, 6000), "sparse": (25, 40, 200)}
    sizes["large"] = (20, 25, 3000)
    synthetic_database.write(path / "database.db", *sizes[shape])


def write_foreign(block, shape, reader, path):
    path.mkdir(parents=True)
    if reader == "database":
        write_database(shape, path)
    elif writer := {"bundler": write_bundler, "bingo": write_bingo, "ign": write_ign}.get(reader):
        writer(block, path)
    else:
        name = {"bal": "block.bal", "blocksexchange": "block.xml"}.get(reader, "")
        bundle.write(block, path / name, reader)
        (path / "aerobundle.json").unlink(missing_ok=True)  # other programs write none


def read_measured(tiny, path):
    from blocks.formats.needs import memory_to_read

    bundle.read(tiny)  # loads the code
    return memory_to_read(path), growth(lambda: bundle.read(path))


READERS = ("bal", "bundler", "colmap", "colmap-binary", "opensfm", "blocksexchange", "bingo", "ign", "database")


def reading(folder):
    blocks = {name: bundle.simulate(**shape, start="all")[0] for name, shape in SHAPES.items()}
    shapes = list(SHAPES)[1:]
    header("reader", *(f"{shape}: predicted, measured MB" for shape in shapes))
    for reader in READERS:
        for shape, block in blocks.items():
            if not (folder / reader / shape).exists():
                write_foreign(block, shape, reader, folder / reader / shape)
        pairs = (apart(read_measured, folder / reader / "tiny", folder / reader / shape) for shape in shapes)
        row(reader, *(", ".join(map(megabytes, pair)) for pair in pairs))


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
    """The bytes that the check of the disk asked for, the most that were taken, and the lines of progress."""
    from bundle.cli import console, main
    from bundle.run import disk

    scratch, asked, sizes, lines = output.with_suffix(".scratch"), [], [0], []

    def check_room(size, files, destination):
        asked[:] = files.needed, size.result_bytes(destination.tables)

    def watch():
        while True:
            with contextlib.suppress(FileNotFoundError):  # a checkpoint has been replaced
                sizes.append(needed_in(scratch))
            time.sleep(0.2)

    disk.check_room, console.say = check_room, lambda line: lines.append((time.perf_counter(), line))
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
        main(["adjust", str(block), "-o", str(output), "--scratch", str(scratch), *flags])
    ended, result = time.perf_counter(), disk.bytes_in(output)
    assert result, "the run failed"
    shutil.rmtree(output)
    return asked, (max(sizes), result), [(ended - when, line) for when, line in lines]


def runs(folder):
    measured = {}
    for name, (shape, flags) in RUNS.items():
        if not (block := folder / f"{name}.h5").exists():
            bundle.write(bundle.simulate(**shape, seed=2)[0], block)
        measured[f"{name}: {' '.join(flags)}"] = apart(run_measured, block, folder / "out", flags)
    header("run", "scratch: predicted, measured MB", "result: predicted, measured MB")
    for name, (asked, taken, _) in measured.items():
        row(name, *(", ".join(map(megabytes, pair)) for pair in zip(asked, taken, strict=True)))
    header("run", "seconds left: shown, true")
    for name, (_, _, lines) in measured.items():
        shown = [(found, true) for true, line in lines if (found := re.search(r"about (\d+) (s|min)", line))]
        pairs = [f"{int(found[1]) * (60 if found[2] == 'min' else 1)}, {true:.0f}" for found, true in shown]
        row(name, "; ".join(pairs[:: 1 + len(pairs) // 10]))


PARTS = {"reading": reading, "start": start, "runs": runs}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="The default is all.")
    parser.add_argument("--folder", type=Path, help="Keep the blocks here, for the next time.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".") as temporary:
        for part in arguments.parts or PARTS:
            PARTS[part](arguments.folder or Path(temporary))
