"""What the store gains by each thing that it does beyond plain h5py. The block is simulated. It runs on Linux.

python benchmarks/stores.py [cached] [cold] [--photos-per-strip N] [--folder DIR]

Every partition goes to disk, and one thread adjusts the block with the default options. The variants take turns.

cached   the files stay in the system's cache: the CPU time with mapped files, with plain reads, and with h5py
cold     every file has to come from the disk: the time spent waiting for it, with and without reading ahead

Neither figure counts the time in which other programs have the processor.
"""

import argparse
import os
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from unittest.mock import patch

import h5py
from common import REPEATS, header, row

import bundle
from bundle.run import memory, workspace
from storage import files, store


def write_with_h5py(path, arrays):
    """A file that has the right shapes is written in place, as the store's own are."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "a") as file:
        for name in file.keys() - arrays.keys():
            del file[name]
        for name, array in arrays.items():
            if (dataset := file.get(name)) is not None and dataset.shape == array.shape:
                dataset[...] = array
            else:
                file.pop(name, None)
                file[name] = array
        file.attrs["checksum"] = files.checksum(arrays)
    return sum(array.nbytes for array in arrays.values())


def read_with_h5py(path):
    with h5py.File(path) as file:
        arrays = {name: dataset[...] for name, dataset in file.items()}
        assert files.checksum(arrays) == file.attrs["checksum"]
    return arrays


def seconds_off_the_processor():
    """A clock that runs while this thread neither computes nor queues for the processor."""
    queued = int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return time.perf_counter() - time.thread_time() - queued


def evict(path):
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class ColdDisk:
    """No file stays in the system's cache once it has been read or written."""

    def __init__(self):
        self.waited = 0.0

    def read(self, path):
        before = seconds_off_the_processor()
        arrays = files.read_arrays(path)
        self.waited += seconds_off_the_processor() - before
        evict(path)
        return arrays

    def write(self, path, arrays):
        size = files.write_arrays(path, arrays)
        evict(path)
        return size


def adjust_on_disk(block, folder, has_file_cache, *changes):
    """The CPU seconds and the summary, with each (owner, name, value) of the changes in force."""
    on_disk = (
        (workspace, "fits", lambda *_: False),
        (workspace, "memory_limit", lambda: 10**15 * has_file_cache),
        (memory.Needs, "share", lambda needs, *_: (max(needs.partitions), needs.waiting, 0)),
        (store.Store, "spare", property(lambda _: 0, lambda *_: None)),
    )
    with ExitStack() as stack:
        for change in (*on_disk, *changes):
            stack.enter_context(patch.object(*change, create=True))
        started = time.process_time()
        with bundle.adjust(block, memory="100GB", scratch=folder, threads=1) as result:
            return time.process_time() - started, result.summary


def cached(block, folder):
    unmapped = store, "CAN_MAP", False
    variants = {
        "mapped files": [],
        "plain reads": [unmapped],
        "h5py": [unmapped, (store, "read_arrays", read_with_h5py), (store, "write_arrays", write_with_h5py)],
    }
    turns = [[adjust_on_disk(block, folder, True, *own) for own in variants.values()] for _ in range(REPEATS)]
    header("from the file cache", "CPU, s", "over the first", "each turn, s", "read, GB")
    for name, runs in zip(variants, zip(*turns, strict=True), strict=True):
        seconds = [own for own, _ in runs]
        ratio = median(own / turn[0][0] for own, turn in zip(seconds, turns, strict=True))
        row(name, median(seconds), ratio, ", ".join(f"{own:.1f}" for own in seconds), runs[0][1]["bytes_read"] / 1e9)


def cold(block, folder):
    variants = {"reading ahead": [], "reading when wanted": [(store.Store, "announce", lambda *_: None)]}
    header("from the disk", "CPU, s", "waiting for reads, s", "read, GB")
    for name, changes in [*variants.items()] * 2:
        disk = ColdDisk()
        through_it = (store, "read_arrays", disk.read), (store, "write_arrays", disk.write)
        seconds, summary = adjust_on_disk(block, folder, False, *through_it, *changes)
        row(name, seconds, disk.waited, summary["bytes_read"] / 1e9)


if __name__ == "__main__":
    parts = {"cached": cached, "cold": cold}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="The default is both.")
    parser.add_argument("--photos-per-strip", type=int, default=80, help="Of 25 strips.")
    parser.add_argument("--folder", default=".", help="For the scratch files. It should be a disk, not memory.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as temporary:
        adjust_on_disk(bundle.simulate(strips=8, photos_per_strip=20)[0], temporary, True)  # loads the kernels
        simulated = bundle.simulate(strips=25, photos_per_strip=arguments.photos_per_strip, seed=1)[0]
        for part in arguments.parts or parts:
            parts[part](simulated, temporary)
