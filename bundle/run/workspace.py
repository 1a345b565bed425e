"""Where a run keeps its arrays and who works on them: the store, the executor and the scratch folder."""

import shutil
import tempfile
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block, Observations
from blocks.errors import InputError
from blocks.measurements import close_file
from bundle.execution.cluster import ClusterExecutor
from bundle.execution.journal import Journal
from bundle.execution.threads import Executor, available_cores
from bundle.factor.partitions import LEAST_LOAD, Tree
from bundle.findings import Code, Finding, Severity
from bundle.run import demand, disk, memory
from bundle.run.options import Options
from bundle.solve.block import Refinement
from storage import StorageError, Store
from storage.budget import format_size, memory_limit, peak_memory, release_memory, resident_memory, reuse_memory
from storage.checkpoints import Scratch

_SMALL = 100_000  # measurements that fit anywhere that Python runs
_PER_MEASUREMENT = 450  # bytes in memory, before the plan says better
_SLIGHT = 200_000_000  # bytes that any machine can spare
_FILE_MARGIN = 1.1  # for the files' headers, and for memory that the store gives back later
_SPILL, _HANDOVER = "measurements.h5", "block.pickle"
_FAVOURED = "findings", "state", "fronts", "tracks", "trial"  # they are small, and often read or written


def default_cap() -> int:
    return int(0.85 * memory_limit())


def fits(measurements: int, cap: int | None) -> bool:
    """Whether a block of this size is likely to be adjusted in memory."""
    if cap is None and measurements < _SMALL:
        return True
    needed = memory.CODE + memory.for_a_batch(measurements) + _PER_MEASUREMENT * measurements
    return resident_memory() + needed < (cap or default_cap())


def _is_read_whole(path: Path) -> bool:
    """False for our own formats, which are read in pieces; and for what `read` will refuse at once."""
    from blocks.formats.recognise import recognise

    try:
        return recognise(Path(path))[0] not in ("folder", "hdf5", "photos")
    except (InputError, OSError):
        return False


class _OnDisk:
    """A column of measurements in an HDF5 file. HDF5's own error for a wrong checksum does not name the file."""

    def __init__(self, column: Any, file: Path) -> None:
        self._column, self._file, self.shape, self.dtype = column, file, column.shape, column.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, rows: Any) -> np.ndarray:
        try:
            return self._column[rows]
        except OSError as error:
            raise StorageError(f"{self._file} is damaged ({error}). Check the disk, then run again") from error


@dataclass(frozen=True)
class Tuning:
    """The sizes from which a block is treated as a large one. Tests lower them, to take a small block that way."""

    least_load: int = LEAST_LOAD
    """Of a partition, in rays."""
    refinement: Refinement = field(default_factory=Refinement)


class Workspace:
    def __init__(
        self,
        options: Options,
        journal: Journal,
        tuning: Tuning | None = None,
        destination: disk.Destination | None = None,
    ) -> None:
        self.destination, self._to_scratch = destination, 0
        self.options, self.tuning, self.store = options, tuning or Tuning(), Store(favoured=_FAVOURED)
        self.threads = options.threads or available_cores()
        self.closed, self._peak_before = False, peak_memory()
        self._scratch: Scratch | None = None
        self._on_disk: Observations | None = None
        self.executor = Executor(self.store, self.threads)
        if options.scheduler is not None:
            self.executor = ClusterExecutor(self.store, self.threads, options.scheduler)
        self.executor.progress = journal.advance

    @property
    def scratch(self) -> Scratch:
        if self._scratch is None:
            self._scratch = Scratch(Path(self.options.scratch or tempfile.gettempdir()))
        return self._scratch

    @property
    def checkpoints(self) -> bool:
        """A cluster needs them to replace a worker."""
        return self.options.scratch is not None or self.options.scheduler is not None

    def read(self, path: Path, reading: dict[str, Any]) -> Block:
        """Read a block, with its measurements on disk if they are too many for the memory."""
        from blocks.formats import estimate_measurements, read

        measurements, cap = estimate_measurements(path), self.options.cap
        in_memory, read_it = fits(measurements, cap), partial(read, path)
        if not _is_read_whole(path):
            needed = memory.to_read(measurements)
            self.make_room(needed, f"read {path}", later=memory.guess_unread(measurements))
        elif cap is not None or not in_memory:
            read_it = partial(self._read_apart, path)
        if in_memory:
            return read_it(**reading)
        reuse_memory()
        self.scratch.store_folder.mkdir(exist_ok=True)
        spill = self.scratch.store_folder / _SPILL
        try:
            block = read_it(spill=spill, **reading)
        except InputError as error:
            if error.file is None or Path(error.file) != spill:
                raise
            raise StorageError.of_writing(spill, error.message.partition(";")[0]) from error
        self._on_disk = block.observations
        home = spill if spill.exists() else path  # an HDF5 block is read in place
        columns = {name: _OnDisk(column, home) for name, column in block.observations.columns().items()}
        return replace(block, observations=replace(block.observations, **columns))

    def _read_apart(self, path: Path, **reading: Any) -> Block:
        """The two processes together stay within the cap."""
        from bundle.run.reading import OutOfRoom, read_within

        cap = self.options.cap or default_cap()
        self.scratch.store_folder.mkdir(exist_ok=True)
        try:
            return read_within(cap - resident_memory(), path, reading, self.scratch.store_folder / _HANDOVER)
        except OutOfRoom:
            raise InputError(
                f"a memory cap of {format_size(cap)} is too small to read {path}, whose format is read whole; give "
                "more, or convert it to HDF5 on a machine that has more, since that is read in pieces"
            ) from None

    def admit(self, block: Block) -> None:
        """Before anything is done with a block."""
        needed = memory.to_screen(block)
        later = memory.guess(needed, len(block.photos), len(block.observations))
        self.make_room(needed, "sort this block's measurements", later=later)

    def expect(self, block: Block) -> None:
        """Before the measurements are sorted."""
        if not fits(len(block.observations), self.options.cap):
            release_memory()
            taken = resident_memory() + memory.CODE + memory.to_screen(block)
            self._limit(max(((self.options.cap or default_cap()) - taken) // 2, 0))

    def provide(self, tree: Tree, needs: memory.Needs, measurements: int) -> list[int] | None:
        """As `budget`, for this process and for the workers of a cluster."""
        if not isinstance(self.executor, ClusterExecutor):
            return self.budget(needs, measurements)
        self.budget(demand.of_the_command(tree, needs), measurements)
        of_the_workers = demand.of_the_workers(tree, needs)
        self.executor.prepare(of_the_workers)
        return of_the_workers.heavy.tolist()

    def budget(self, needs: memory.Needs, measurements: int) -> list[int] | None:
        """Once the plan is made. Returns what each partition needs, if tasks have to wait for memory."""
        self._to_scratch = 0
        if self.options.cap is None and measurements < _SMALL and needs.in_memory(self.threads) < 1e9:
            return None
        if self.store.capacity is not None:
            release_memory()
        cap, taken = self.options.cap or default_cap(), resident_memory() - self.store.resident
        if self.store.capacity is None and taken + needs.in_memory(self.threads) < cap:
            return None
        self.executor.allowance, self.executor.waiting_room, capacity = needs.share(cap, taken, self.threads)
        self._limit(capacity)
        waiting_on_disk = max(needs.waiting - self.executor.waiting_room, 0)
        self._to_scratch = max(int(_FILE_MARGIN * needs.stored) + waiting_on_disk - capacity, 0)
        # A Jacobian is computed faster than a disk gives it, but slower than the system's file cache does.
        files = needs.stored + needs.cached
        self.store.overflow = 2 * files < min(memory_limit() - cap, shutil.disk_usage(self.scratch.folder).free)
        self.executor.ceiling, self.executor.least_needs = cap - needs.margin, needs.light
        return needs.partitions

    def check_disk(self, size: disk.Size) -> None:
        """Once the budget is made."""
        files = None
        if needed := self._to_scratch + size.checkpoint_bytes() * self.checkpoints:
            folder, spill = self.scratch.folder, self.scratch.store_folder / _SPILL
            needed += spill.stat().st_size if spill.exists() else 0
            files = disk.ScratchFiles(folder.parent, needed, disk.bytes_in(folder))
        disk.check_room(size, files, self.destination)

    def has_room(self, needed: int) -> bool:
        """Whether work outside the plan may take so many bytes, if the store gives up all its memory."""
        return self._shortfall(needed) <= self.store.resident

    def _shortfall(self, needed: int) -> int:
        if self.options.cap is None and needed < _SLIGHT:
            return 0
        cap = self.options.cap or default_cap()
        if resident_memory() + memory.CODE + needed > cap:
            self.store.shed()
            release_memory()
        return resident_memory() + memory.CODE + needed - cap

    def make_room(self, needed: int, purpose: str, otherwise: str = "", later: int = 0) -> None:
        """Before work outside the plan takes so many bytes: move the store's items to disk, or else refuse the cap.

        The refusal asks for enough to take `later` bytes too, if that is more.
        """
        if (shortfall := self._shortfall(needed)) > self.store.resident:
            cap = self.options.cap or default_cap()
            enough = format_size(1.03 * (cap + shortfall + max(later - needed, 0) - self.store.resident) + 20e6)
            advice = f"{enough}, {otherwise}" if otherwise else enough
            raise InputError(
                f"a memory cap of {format_size(cap)} is too small to {purpose}; give at least {advice}. "
                "The plan may then ask for more"
            )
        if shortfall > 0:
            capacity = self.store.capacity
            self._limit(self.store.resident - shortfall)
            self.store.capacity = capacity
            release_memory()

    def overrun(self) -> list[Finding]:
        """A warning, if this run has passed the cap that it was given."""
        cap, peak = self.options.cap, peak_memory()
        if cap is None or peak <= max(cap, self._peak_before):
            return []
        statement = f"The memory reached {format_size(peak)}, beyond the cap of {format_size(cap)}."
        return [
            Finding(Code.MEMORY, Severity.WARNING, statement, "If the machine cannot spare that, give a lower cap.")
        ]

    def _limit(self, capacity: int) -> None:
        reuse_memory()
        self.store.folder = self.scratch.store_folder
        self.store.limit(capacity)

    def close(self, *, failed: bool = False) -> None:
        """After a failure, a checkpoint in a scratch folder that the user named stays."""
        if self.closed:
            return
        self.closed = True
        self.executor.close()
        self.store.clear()
        if self._on_disk is not None:
            close_file(self._on_disk)
        if self._scratch is not None:
            self._scratch.close(keep_checkpoint=failed and self.options.scratch is not None)
