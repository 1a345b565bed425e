"""Opening a side table of control or navigation data: by its header, by the user's word, or by its values."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from blocks.block import Block
from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.coordinates import HEIGHTS
from blocks.formats.common.survey import has_attitudes, missing_coordinate
from blocks.formats.sides import column_order, layouts
from blocks.reading import Reading, shown
from blocks.tables import Column, Table
from blocks.tables.body import Body, find_body
from blocks.tables.header import UnknownColumns, column_of
from blocks.tables.named import as_content, table_with_columns

COLUMNS = {"control": columns.CONTROL, "navigation": columns.NAVIGATION}
_NO_HEIGHT = re.compile(
    r"(?i)rel(ative)?[\W_]*(alt|h)|(?<![a-z])agl|above[\W_]*(ground|take)|antenna|geoid[\W_]*(sep|und)"
)
"""Headings of lengths that may stand where the height would, and yet are none."""
_COLUMNS_SHOWN = 16
_COORDINATES = ("X", "Y", "longitude", "latitude", *HEIGHTS)


def with_quoted_names(lines: Sequence[str], names: Iterable[str]) -> list[str]:
    """Between spaces a name with a space falls apart. The block's names are known, so they can be put in quotes."""
    spaced = {
        spelling.casefold()
        for name in names
        if " " in name
        for spelling in (name, PurePosixPath(name).name, PurePosixPath(name).stem)
    }
    most = max((name.count(" ") for name in spaced), default=0)

    def quoted(line: str) -> str:
        words = line.strip().split(" ", most + 1)
        if "\t" not in line and ";" not in line:
            for count in range(min(most + 1, len(words) - 1), 1, -1):
                if " ".join(words[:count]).casefold() in spaced:
                    return f'"{" ".join(words[:count])}" {" ".join(words[count:])}'
        return line

    return [quoted(line) for line in lines] if most else list(lines)


def _with_one_name_column(path: Path, lines: list[str], kind: str, block: Block, reading: Reading) -> list[str]:
    """Of several headings for the name, as ID beside Name, the one whose cells are the block's names is meant."""
    body = find_body(lines)
    if body is None:
        return lines
    places = [n for n, heading in enumerate(body.headings) if column_of(heading, COLUMNS[kind]) in ("point", "photo")]
    fitting = [n for n in places if len(places) > 1 and column_order.holds_names(body, n, kind, block, reading)]
    if len(fitting) != 1:
        return lines
    reading.note(f"{path.name}: the names are in the column {shown(body.headings[fitting[0]])}.")
    headings = [f"other {h}" if n in places and n != fitting[0] else h for n, h in enumerate(body.headings)]
    return layouts.with_headings(lines, body, headings)


def _by_header(path: Path, kind: str, lines: list[str], reading: Reading) -> Table:
    table = Table(path, COLUMNS[kind], reading, content=as_content(lines))
    name = missing_coordinate(table)
    if name and table.header.unused and not (kind == "navigation" and has_attitudes(table) and name == "X"):
        raise UnknownColumns(f"the column {name!r} is missing; add it", path, table.header.line)
    return table


def _with_known_headings(names: list[str], body: Body, wanted: Sequence[Column]) -> list[str] | None:
    """The headings that we do know still count. None if one of them contradicts the names."""
    merged = list(names)
    for place, heading in enumerate(body.headings):
        known = column_of(heading, wanted)
        if names[place] == "Z" and _NO_HEIGHT.search(heading):
            return None
        if known is None or known == names[place]:
            continue
        if names[place] == "Z" and known in HEIGHTS:
            merged[place] = known
        elif known in _COORDINATES or (names[place] != "-" and known not in ("point", "photo")):
            return None
        elif names[place] == "-" and known not in merged:
            merged[place] = known
    return merged


def _line_to_try(names: list[str], kind: str) -> str:
    exchange = {"X": "Y", "Y": "X", "longitude": "latitude", "latitude": "longitude"}
    if not exchange.keys() & set(names):
        return f"--{kind}-columns, as in {'point' if kind == 'control' else 'photo'},X,Y,Z"
    other = [exchange.get(name, name) for name in names]
    return f"--{kind}-columns {','.join(names)} or --{kind}-columns {','.join(other)}"


def refusal(error: InputError, body: Body, path: Path, option: str) -> InputError:
    """For a table whose columns are not clear. It shows them, and offers the `option` that names them."""
    cells = zip(body.headings, body.rows[0][:_COLUMNS_SHOWN], strict=False)
    listed = ", ".join(f"{shown(heading)} = {shown(cell)}" if heading else shown(cell) for heading, cell in cells)
    start = error.message if any(body.headings) else "it has no header, and its values leave the order open"
    line = body.line + (not any(body.headings)) if isinstance(error, UnknownColumns) else error.line
    mend = f"Name them in their order, with - for one to skip: {option}"
    return InputError(f"{start}. Its columns are {listed}. {mend}", path, line)


def _by_values(path: Path, kind: str, lines: list[str], block: Block, reading: Reading, error: InputError) -> Table:
    body = find_body(lines)
    if body is None:
        raise error
    names, reason = column_order.settle(body, kind, block, reading)
    merged = _with_known_headings(names, body, COLUMNS[kind])
    trouble = "headings that are not known" if any(body.headings) else "no header"
    if reason is None or merged is None or not isinstance(error, UnknownColumns):
        raise refusal(error, body, path, _line_to_try(names, kind))
    skipped = " (- is not used)" * ("-" in merged)
    reading.note(
        f"{path.name} has {trouble}; by {reason} its columns are {','.join(merged)}{skipped}. If not, give "
        f"--{kind}-columns."
    )
    return table_with_columns(path, COLUMNS[kind], merged, reading, lines)


def open_table(path: Path, lines: list[str], kind: str, block: Block, reading: Reading, alone: bool) -> Table:
    """`kind` is control or navigation. The user's names hold for a table that is `alone`, or whose header fails."""
    names = block.photos.names if kind == "navigation" else block.points.names.containing(" ")
    lines = layouts.plain(with_quoted_names(layouts.with_double_quotes(lines), names), path, reading)
    given = reading.columns.get(kind)
    notes = len(reading.notes)
    if given is None and layouts.has_bare_angles(lines):
        reading.bare_angles.add(path)
    if given is None or not alone:
        try:
            return _by_header(path, kind, _with_one_name_column(path, lines, kind, block, reading), reading)
        except InputError as error:
            del reading.notes[notes:]  # on the columns of a header that is not used
            if given is None:
                return _by_values(path, kind, lines, block, reading, error)
    reading.columns_used.add(kind)
    return table_with_columns(path, COLUMNS[kind], given, reading, lines)
