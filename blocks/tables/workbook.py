"""An .xlsx workbook as the text that its table would have as CSV, row for row."""

import warnings
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from blocks import limits
from blocks.errors import InputError
from blocks.reading import Reading, shown
from blocks.tables.header import Column, score

_MOST_ROWS = 1 << 20  # a worksheet's own limit


def _cell(cell: Any, formula: Any, path: Path) -> str:
    value = cell.value
    if value is None and formula.value is not None and cell.data_type != "str":
        mend = "open the workbook in a spreadsheet program and save it"
        raise InputError(f"the formula in {formula.coordinate} has no stored value; {mend}", path, formula.row)
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))  # the name 007, as the sheet shows it
    text = "" if value is None else " ".join(str(value).splitlines())
    return '"' + text.replace('"', '""') + '"' if '"' in text or ";" in text else text


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > (1 << 24) + limits.EXPANSION * path.stat().st_size:
            raise InputError(f"it unpacks to over {limits.EXPANSION} times its size; save the table as CSV", path)
        for part in archive.infolist():
            if part.filename.endswith((".xml", ".rels")) and b"<!DOCTYPE" in archive.read(part).replace(b"\0", b""):
                raise InputError("it declares XML entities, which no spreadsheet does; save the table as CSV", path)


def _sheet_text(sheet: Any, formulas: Any, path: Path) -> list[list[str]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    formulas.reset_dimensions()
    rows = islice(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), _MOST_ROWS)
    return [[_cell(*pair, path) for pair in islice(zip(*row, strict=True), limits.COLUMNS)] for row in rows]


def workbook_text(path: Path, columns: Sequence[Column], reading: Reading) -> bytes:
    """The one sheet that has the columns, with semicolons."""
    from openpyxl import load_workbook

    reading.source(path)
    try:
        _check_archive(path)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as first, path.open("rb") as second:
            values = load_workbook(first, read_only=True, data_only=True)
            formulas = load_workbook(second, read_only=True)
            sheets = {sheet.title: _sheet_text(sheet, formulas[sheet.title], path) for sheet in values.worksheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"it is no readable workbook ({shown(error)}); save it again, or as CSV", path) from None
    fitting = [name for name, rows in sheets.items() if any(score(r, columns) > 2 for r in rows[: limits.TITLE_LINES])]
    if len(fitting) > 1:
        raise InputError(f"the sheets {' and '.join(map(shown, fitting))} could each be the table; keep one", path)
    if fitting and len(sheets) > 1:
        reading.note(f"{path.name}: only the sheet {shown(fitting[0])} was read.")
    rows = sheets[fitting[0]] if fitting else next(iter(sheets.values()), [])
    return "".join(";".join(row) + "\n" for row in rows).encode()
