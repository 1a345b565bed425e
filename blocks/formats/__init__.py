"""Reading and writing blocks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from blocks.block import Block
from blocks.formats import folder
from blocks.reading import Reading
from blocks.tables.text import estimate_lines


def read(path: Any, control: Any = None, navigation: Any = None, spill: Any = None) -> Block:
    reading = Reading(spill=spill)
    from blocks.formats import hdf5

    block = (hdf5 if Path(path).suffix == ".h5" else folder).read(Path(path), reading)
    return replace(block, notes=tuple(reading.notes), sources=tuple(reading.sources))


def write(block: Block, path: Any, format: str | None = None) -> list[str]:
    from blocks.formats import hdf5

    if Path(path).suffix == ".h5":
        return hdf5.write(block, Path(path))
    Path(path).mkdir(parents=True, exist_ok=True)
    return folder.write(block, Path(path))


def estimate_measurements(path: Any) -> int:
    table = folder.find_table(Path(path), "observations") if Path(path).is_dir() else None
    return estimate_lines(table) if table else 0
