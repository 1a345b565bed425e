"""Reading a block within so many bytes, with no knowledge of its format.

Other programs' formats are read whole, and one call of a parser may take gigabytes without returning. No thread could
stop that. So another process reads, and this one watches its memory and ends it in time.
"""

import multiprocessing
import os
import pickle
import signal
import threading
from contextlib import suppress
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import h5py
import psutil

from blocks.block import Block
from blocks.errors import InputError
from blocks.formats import read
from blocks.measurements import close_file
from storage import StorageError

_BETWEEN_LOOKS = 0.002  # seconds
_OVERSHOOT = 50_000_000  # bytes that the reader may take between two looks, if a busy machine delays one


class OutOfRoom(Exception):
    """The reader was ended before it took more than it was given."""


def read_within(room: int, path: Path, reading: dict[str, Any], handover: Path) -> Block:
    """As `read`, in a process of at most `room` bytes. The block comes back through the file `handover`, once that
    process has gone.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    reader = context.Process(target=_read_and_hand_over, args=(theirs, path, reading, handover))
    reader.start()
    theirs.close()
    try:
        with suppress(psutil.NoSuchProcess):
            watched = psutil.Process(reader.pid)
            while not ours.poll(_BETWEEN_LOOKS):
                if watched.memory_info().rss + _OVERSHOOT > room:
                    raise OutOfRoom
        error = ours.recv()
    except EOFError:
        reader.join()
        error = OSError(f"the process that read {path} ended with status {reader.exitcode}; is the memory full?")
    finally:
        reader.kill()
        reader.join()
        ours.close()
    if error is not None:
        raise error
    with open(handover, "rb") as file:
        block = _Unpickler(file, reading.get("spill")).load()
    handover.unlink()
    return block


def _read_and_hand_over(pipe: Connection, path: Path, reading: dict[str, Any], handover: Path) -> None:
    """It sends the error, or None."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the watcher answers that
    threading.Thread(target=_end_with_the_watcher, daemon=True).start()
    try:
        block = read(path, **reading)
        with open(handover, "wb") as file:
            _Pickler(file, pickle.HIGHEST_PROTOCOL).dump(block)
        close_file(block.observations)
    except (InputError, MemoryError) as error:
        pipe.send(error)
    except OSError as error:  # `read` raises none
        pipe.send(StorageError.of_writing(handover, error.strerror or str(error)))
    else:
        pipe.send(None)


def _end_with_the_watcher() -> None:
    watcher = multiprocessing.parent_process()
    assert watcher is not None
    watcher.join()
    os._exit(1)


class _Pickler(pickle.Pickler):
    """Measurements that lie in the spill file stay there, and only their datasets' names are handed over."""

    def persistent_id(self, value: Any) -> str | None:
        return value.name if isinstance(value, h5py.Dataset) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: Any, spill: Path | None) -> None:
        super().__init__(file)
        self._spill = cache(lambda: h5py.File(spill, "r", rdcc_nbytes=0))

    def persistent_load(self, name: str) -> Any:
        return self._spill()[name]
