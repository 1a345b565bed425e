"""Writing tables as CSV that a spreadsheet opens safely and that reads back unchanged."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from blocks.tables.cells import NEEDS_GUARD

_SLICE = 1 << 14  # rows; Arrow keeps several copies of each slice's text for each thread
_PLAIN = np.zeros(256, bool)
_PLAIN[list(b"0123456789_.abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ")] = True


def _bytes(cells: pa.Array) -> Any:
    """The text of all cells, end to end, without a copy."""
    offsets = np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1, 4 * cells.offset)
    return (cells.buffers()[2] or pa.py_buffer(b""))[offsets[0] : offsets[-1]]


def _safe_text(cells: pa.Array, separator: str) -> pa.Array:
    if _PLAIN[np.frombuffer(_bytes(cells), np.uint8)].all():
        return cells
    cells = pc.if_else(pc.match_substring_regex(cells, NEEDS_GUARD), pc.binary_join_element_wise("'", cells, ""), cells)
    # A spreadsheet may split at semicolons or tabs instead, and would then run what follows one.
    marks = r"\s\p{Z}" if separator == " " else separator
    awkward = pc.match_substring_regex(cells, rf'[{marks};\t"\r\n]|^#|^// ')
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(awkward, quoted, cells)


def _cells(column: pa.Array, separator: str) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, column.type), column)
    is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
    cells = column.cast(pa.string()).fill_null("")  # a float gets the shortest digits that read back exactly
    return _safe_text(cells, separator) if is_text else cells


def join_lines(cells: list[Any], separator: str) -> Any:
    """The bytes of the lines that these columns of text make."""
    if len(cells[0]) == 0:
        return b""
    return _bytes(pc.binary_join_element_wise(*cells[:-1], pc.binary_join_element_wise(cells[-1], "\n", ""), separator))


def _format(batch: pa.RecordBatch, separator: str) -> Any:
    return join_lines([_cells(column, separator) for column in batch.columns], separator)


def write_csv(path: str | PathLike[str], batches: Iterable[pa.RecordBatch], separator: str = ",") -> None:
    """Write batches with the same columns. The first gives the header, so a table with no rows is one empty batch.

    NaN and null are empty cells, and floats keep every digit. Text that a spreadsheet would run gets an apostrophe
    before it, which `Table` takes off again.
    """
    from concurrent.futures import ThreadPoolExecutor

    with open(path, "wb") as file, ThreadPoolExecutor(min(pa.cpu_count(), 4)) as pool:
        for number, batch in enumerate(batches):
            if number == 0:
                names = _safe_text(pa.array(batch.schema.names, pa.string()), separator)
                file.write(separator.join(names.to_pylist()).encode() + b"\n")
            for start in range(0, len(batch), 4 * _SLICE):
                slices = [batch.slice(at, _SLICE) for at in range(start, min(start + 4 * _SLICE, len(batch)), _SLICE)]
                file.writelines(pool.map(_format, slices, [separator] * len(slices)))
