"""The rows of a table, in batches, each with its line number.

Arrow parses a chunk that is clean. A chunk with anything else in it (a comment, an empty row, a ragged end, a bad
number) goes through Python, which forgives what it can and otherwise names the line.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from blocks import limits
from blocks.errors import InputError
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.tables import text
from blocks.tables.cells import SPACES, Decimals, clean_names, is_comment, is_number, records, split
from blocks.tables.header import Column, Header, find_header
from blocks.tables.totals import is_total_label, sums_up


@dataclass(frozen=True)
class Rows:
    """Text columns are Arrow arrays. Numbers are numpy arrays, with NaN for an empty cell."""

    path: Path
    lines: np.ndarray | range
    columns: dict[str, Any]

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def names(self, name: str) -> Names:
        return Names(self.columns[name] if name in self else [""] * len(self))

    def number(self, name: str) -> np.ndarray:
        return self.columns[name] if name in self else np.full(len(self), np.nan)

    def numbers(self, *names: str) -> np.ndarray:
        return np.column_stack([self.number(name) for name in names])

    def take(self, mask: np.ndarray) -> "Rows":
        kept = {name: c[mask] if isinstance(c, np.ndarray) else c.filter(mask) for name, c in self.columns.items()}
        return Rows(self.path, np.asarray(self.lines, np.int64)[mask], kept)

    def refuse(self, bad: np.ndarray, message: str | Callable[[int], str]) -> None:
        """Raise for the first row in which `bad` is true anywhere."""
        if bad.any():
            row = int(np.argmax(bad.reshape(len(bad), -1).any(axis=1)))
            raise InputError(message if isinstance(message, str) else message(row), self.path, int(self.lines[row]))


def workbook_content(path: Path, columns: Sequence[Column], reading: Reading) -> bytes | None:
    """The table of a workbook as text, or None for any other file."""
    if next(text.unpacked(path, 4), b"") != b"PK\x03\x04":
        return None
    from blocks.tables.workbook import workbook_text

    return workbook_text(path, columns, reading)


class Table:
    """A table whose header names the `columns`. With `headless` they come in their order after that many lines.

    `content` is read in place of the file, line for line. `header` takes the place of the one in the file.
    """

    def __init__(
        self,
        path: Path,
        columns: Sequence[Column],
        reading: Reading,
        headless: int | None = None,
        *,
        content: bytes | None = None,
        header: Header | None = None,
    ) -> None:
        self.path = path
        self.reading = reading
        self._headless = headless is not None
        self._decimals = Decimals()
        self._content = workbook_content(path, columns, reading) if content is None else content
        first = next(self._chunks(), b"")
        start = [line.decode(errors="ignore") for line in first[: 1 << 20].splitlines()[: limits.TITLE_LINES]]
        if header is not None:
            self.header = header
        elif headless is None:
            self.header = find_header(start, columns, path, reading)
        else:
            least = sum(column.required for column in columns)
            places = {column.name: place for place, column in enumerate(columns)}
            self.header = Header(headless, _headless_separator(start[headless:], least), len(columns), places)
        self.titles = start[: self.header.line]
        """The lines above the rows, the header included."""
        self._columns = [column for column in columns if column.name in self.header.places]

    def __contains__(self, name: str) -> bool:
        return name in self.header.places

    def error(self, message: str) -> InputError:
        return InputError(message, self.path, self.header.line or None)

    def together(self, *names: str) -> bool:
        """Whether the table has these columns, which make sense only as a set."""
        absent = [name for name in names if name not in self]
        if 0 < len(absent) < len(names):
            raise self.error(f"the column {absent[0]!r} is missing; give all of {', '.join(names)}, or none")
        return not absent

    def _chunks(self) -> Iterator[bytes]:
        return text.chunks(self.path, self.reading) if self._content is None else iter([self._content])

    def _body(self) -> Iterator[bytes]:
        chunks = self._chunks()
        first = next(chunks, b"")
        skipped = sum(map(len, first[: 1 << 20].splitlines(keepends=True)[: self.header.line]))
        return chain([first[skipped:]], chunks)

    def batches(self) -> Iterator[Rows]:
        """At least one batch, which may be empty."""
        line = self.header.line + 1
        for chunk, columns in self._parsed_ahead():
            if columns is None:
                rows = self._forgive(chunk, line)
                line += text.count_lines(chunk) if chunk else 0
            else:
                rows = Rows(self.path, range(line, line + len(next(iter(columns.values())))), columns)
                line += len(rows)
            yield rows

    def _parsed_ahead(self) -> Iterator[tuple[bytes, dict[str, Any] | None]]:
        waiting: deque[tuple[bytes, Future[dict[str, Any] | None]]] = deque()
        with ThreadPoolExecutor(min(pa.cpu_count(), 4)) as pool:
            for chunk in self._body():
                waiting.append((chunk, pool.submit(self._parse_clean, chunk)))
                if len(waiting) > min(pa.cpu_count(), 4):
                    chunk, parsed = waiting.popleft()
                    yield chunk, parsed.result()
            for chunk, parsed in waiting:
                yield chunk, parsed.result()

    def read(self) -> Rows:
        """All rows at once."""
        parts = list(self.batches())
        join = {column.name: pa.concat_arrays if column.text else np.concatenate for column in self._columns}
        columns = {name: join[name]([part.columns[name] for part in parts]) for name in join}
        rows = Rows(self.path, np.concatenate([np.asarray(part.lines, np.int64) for part in parts]), columns)
        return self._without_totals(rows)

    def _without_totals(self, rows: Rows) -> Rows:
        """Spreadsheets get a last row of sums or means. Its numbers tell it from a point of that name."""
        if len(rows) < 2:
            return rows
        labels = [cells[-1].as_py() for cells in rows.columns.values() if not isinstance(cells, np.ndarray)]
        label = next((label for label in labels if is_total_label(label)), None)
        numbers = (cells for cells in rows.columns.values() if isinstance(cells, np.ndarray))
        if label is None or not all(sums_up(cells[-1], cells[:-1]) for cells in numbers):
            return rows
        self.reading.note(f"{self.path.name}: line {rows.lines[-1]}, {shown(label)}, sums up the rows and went unused.")
        return rows.take(np.arange(len(rows)) < len(rows) - 1)

    def line_of(self, row: int) -> int:
        """The line of a row, by reading again: a large table's line numbers are not kept."""
        for rows in self.batches():
            if row < len(rows):
                return int(rows.lines[row])
            row -= len(rows)
        raise self.error("the file changed while it was read; run again")

    def _parse_clean(self, chunk: bytes) -> dict[str, Any] | None:
        header, quoted = self.header, b'"' in chunk
        if header.separator == SPACES and (b"\t" in chunk or quoted or not chunk.isascii()):
            return None
        if (b"#" in chunk or b"/" in chunk) and _COMMENT.search(chunk):
            return None
        names = [str(place) for place in range(header.width)]
        kinds = {str(header.places[c.name]): pa.string() if c.text else pa.float64() for c in self._columns}
        mark = "," if self._decimals.comma and not self._decimals.point and not self._decimals.groups else "."
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=len(chunk) + 1, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=header.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=kinds, null_values=[""], decimal_point=mark, include_columns=kinds
                ),
            )
        except pa.ArrowInvalid:
            return None
        if quoted and (table.num_rows != text.count_lines(chunk) or b' "' in chunk or chunk.count(b'"') % 2):
            return None
        untidy = quoted or not chunk.isascii() or any(sign in chunk for sign in (b" ", b"\t", b"'"))
        columns = {}
        for column, parts in zip(self._columns, table.columns, strict=True):
            cells = parts.chunk(0) if parts.num_chunks == 1 else parts.combine_chunks()
            if column.text:
                values = clean_names(cells) if untidy else cells
                empty = _empty(values).any()
            else:
                values, empty = cells.to_numpy(zero_copy_only=False), cells.null_count
                if np.count_nonzero(np.abs(values) <= limits.MAGNITUDE) + cells.null_count < len(values):
                    return None
            if empty and (column.required or header.separator == SPACES):
                return None
            columns[column.name] = values
        return columns

    def _forgive(self, chunk: bytes, first: int) -> Rows:
        numbered = enumerate((line.decode() for line in chunk.splitlines(keepends=True)), first)
        comments: list[tuple[int, str]] = []
        lines, rows, width = [], [], self.header.width
        repeated = self.titles[-1].strip() if self.titles and not self._headless else None
        for line, cells in records(numbered, self.header.separator, self.path, comments):
            if not "".join(cells).strip() or self.header.separator.join(cells).strip() == repeated:
                continue
            lines.append(line)
            rows.append(cells if len(cells) == width else self._fit(cells, line))
        self._note_rows_in(comments)
        found = Rows(self.path, np.array(lines, np.int64), {})
        texts = {column: [row[self.header.places[column.name]] for row in rows] for column in self._columns}
        numbers = {column: [cell.strip() for cell in cells] for column, cells in texts.items() if not column.text}
        for column in (column for column in numbers if column.nan or not column.required):
            blanks = _BLANKS if column.nan else _BLANKS[:1]
            numbers[column] = ["" if cell.lower() in blanks else cell for cell in numbers[column]]
        joined = " ".join(chain(*numbers.values()))
        if "," in joined or joined.count(".") > sum(map(len, numbers.values())) or self._decimals.comma:
            self._decimals.learn(chain(*numbers.values()))
        for column, cells in texts.items():
            if column.text:
                values = clean_names(pa.array(cells, pa.string()))
            else:
                values = self._numbers(column, numbers[column], lines)
            if column.required:
                empty = _empty(values) if column.text else np.isnan(values)
                found.refuse(empty, f"{column.name} is empty; fill it in, or remove the row")
            found.columns[column.name] = values
        return found

    def _fit(self, cells: list[str], line: int) -> list[str]:
        """A row of another length than the header. Only what is surely empty may be cut or added."""
        width, separator = self.header.width, self.header.separator
        if len(cells) > width and self._headless:
            if "".join(cells[width:]).strip():
                self.reading.note(f"{self.path.name}: what follows the first {width} columns went unused.")
            return cells[:width]
        if len(cells) > width and not "".join(cells[width:]).strip():
            return cells[:width]
        lacking = [column for column in self._columns if self.header.places[column.name] >= len(cells)]
        # Between spaces an empty cell leaves no trace, so it may be any of them.
        unsure = separator == SPACES and not self._headless and not all(column.text for column in lacking)
        unsure |= len(cells) == 1 and width > 2  # rather a stray line of text than a row
        if len(cells) < width and not unsure and not any(column.required for column in lacking):
            return cells + [""] * (width - len(cells))
        mend = "complete the row, or put # before it"
        if len(cells) > width:
            mend = "quote a cell that holds the separator" + ", and write decimals with a point" * (separator == ",")
        raise InputError(f"the row has {len(cells)} cells where {width} are expected; {mend}", self.path, line)

    def _note_rows_in(self, comments: list[tuple[int, str]]) -> None:
        """A row whose first name starts with # looks like a row that was switched off."""
        for line, comment in comments:
            cells = split(comment.strip(), self.header.separator) or []
            if len(cells) == self.header.width and not comment.startswith("# ") and any(map(is_number, cells)):
                start = f"{self.path.name}: rows that start with # were left out as comments"
                if not any(note.startswith(start) for note in self.reading.notes):
                    self.reading.note(f"{start}, first on line {line}; to use one, put its first cell in quotes.")
                return

    def _numbers(self, column: Column, cells: list[str], lines: list[int]) -> np.ndarray:
        if not self._decimals.comma and not self._decimals.groups:
            try:
                parsed = pa.array([cell or None for cell in cells], pa.string()).cast(pa.float64())
                values = parsed.to_numpy(zero_copy_only=False)
                if np.count_nonzero(np.abs(values) <= limits.MAGNITUDE) + parsed.null_count == len(values):
                    return values
            except pa.ArrowInvalid:
                self._decimals.learn(cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = self._decimals.number(cell, self.header.separator) if cell else np.nan
            except ValueError as error:
                if column.parse is None or is_number(cell) or (value := column.parse(cell)) is None:
                    without = "remove the row" if column.required else "leave the cell empty if it has no value"
                    raise InputError(
                        f"{column.name} is {shown(cell)}, {error}, or {without}", self.path, lines[row]
                    ) from None
                values[row] = value
        return values


_BLANKS = ("nan", "-nan", "-", "--", "na", "n/a", "#n/a", "null", "<null>", "none")
_COMMENT = re.compile(rb"(?:^|[\r\n])[ \t]*(?:#|// )")


def _empty(names: pa.Array) -> np.ndarray:
    offsets = (
        np.frombuffer(names.buffers()[1], np.int32, len(names) + 1, 4 * names.offset) if len(names) else np.zeros(1)
    )
    return offsets[1:] == offsets[:-1]


def _headless_separator(lines: Sequence[str], least: int) -> str:
    rows = [line.strip() for line in lines if line.strip() and not is_comment(line)][:20]
    for mark in (";", "\t", SPACES, ","):
        split_rows = [split(row, mark) or [] for row in rows]
        # `1, 2, 3` falls apart at its spaces too, but leaves the commas hanging.
        fitting = [len(row) >= least and not row[0].endswith(",") and (mark != "\t" or all(row)) for row in split_rows]
        if sum(fitting) > len(rows) / 2:
            return mark
    return SPACES
