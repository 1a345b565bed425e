"""Rows of a block's small tables. Such a table is a dataclass whose arrays and names each have an entry for a row."""

from dataclasses import replace
from typing import Any

import numpy as np

from blocks.names import Names


def _columns(table: Any) -> dict[str, Any]:
    return {name: own for name, own in vars(table).items() if isinstance(own, np.ndarray | Names)}


def taken(table: Any, rows: np.ndarray) -> Any:
    """The rows at some indices, or where a mask is true."""
    columns = _columns(table).items()
    return replace(table, **{name: own.take(rows) if isinstance(own, Names) else own[rows] for name, own in columns})


def put(column: Any, at: int, cell: Any) -> Any:
    """A copy with one entry replaced, or added at the end."""
    if isinstance(column, Names):
        return Names([*(names := column.tolist())[:at], cell, *names[at + 1 :]])
    return np.concatenate([column[:at], np.full((1, *column.shape[1:]), cell, column.dtype), column[at + 1 :]])


def with_row(table: Any, at: int, **cells: Any) -> Any:
    """With these cells in one row, which may be a new last one. A new row or column is otherwise blank."""
    columns = _columns(table)
    for name in cells.keys() - columns.keys():
        is_text, shape = isinstance(cells[name], str), (len(table), *np.shape(cells[name]))
        columns[name] = Names([""] * len(table)) if is_text else np.full(shape, np.nan)
    for name, own in columns.items() if at == len(table) else ():
        is_observed = not isinstance(own, Names) and own.dtype == float and name != "correlation"
        cells.setdefault(name, "" if isinstance(own, Names) else np.nan if is_observed else 0)
    return replace(table, **{name: put(columns[name], at, cell) for name, cell in cells.items()})
