"""A study's output folder.

study.json      the format of this folder, and what the study came to
study.toml      the study, as last run
runs.jsonl      one line for each finished run, added as it ends; a stopped study goes on from here
runs.csv        the tidy table, in the study's order
summary.html    the plots
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from blocks.errors import InputError
from blocks.outputs import Output
from bundle.studies.study import Study
from bundle.studies.trial import Row

FORMAT = 2
"""A run of format 1 has no columns after `warnings`, and its mean squares include the weak points."""
JOURNAL = "runs.jsonl"
_OF_AXES = ("rmse_", "predicted_", "photo_rmse_", "photo_predicted_", "check_rmse_")
_ROBUST = tuple(of + name for of in ("", "photo_") for name in ("median_error_", "median_sigma_", "covered_"))
_BLUNDERS = ("blunders_planted", "blunders_found", "blunders_removed", "falsely_removed", "falsely_reported")
COLUMNS: dict[str, type] = {
    **dict.fromkeys(("status", "reason"), str),
    **dict.fromkeys(("photos", "points", "measurements", "control_points", "iterations", "redundancy"), int),
    **dict.fromkeys(("sigma0", *(prefix + axis for prefix in _OF_AXES for axis in "XYZ")), float),
    **dict.fromkeys(("removed", "reported", *_BLUNDERS), int),
    "detection_rate": float,
    "ordering_used": str,
    "factor_nonzeros": int,
    "factor_flops": float,
    "seconds": float,
    "peak_memory_bytes": int,
    **dict.fromkeys(("warnings", "verdict", "mends"), str),
    "weak_points": int,
    **dict.fromkeys((prefix + axis for prefix in _ROBUST for axis in "XYZ"), float),
    "blunders_over_mde": int,
    **dict.fromkeys(("detection_over_mde", "predicted_detection_rate"), float),
}


@contextmanager
def replaced(path: Path) -> Iterator[Path]:
    """A file is whole or as it was."""
    with Output(path, "batch", is_file=True).replacing() as draft:
        yield draft / path.name


def _check_files(folder: Path, study: Study) -> None:
    """A study that was stored without records goes on, and so does one that is run from its own study.toml."""
    for name in ("study.json", "study.toml", "runs.csv", "summary.html"):
        output = Output(file := folder / name, "batch", is_file=True)
        if file.is_file() and (not output.record.exists() or file.read_text("utf-8", "replace") == study.text):
            output.adopt()
        output.check()


def open_folder(folder: Path, study: Study) -> dict[str, Row]:
    """Make the folder, or take up an earlier one. Returns the rows that it has, by their runs' keys."""
    if any(folder.resolve() == block or block in folder.resolve().parents for block in study.folders):
        raise InputError("this lies in one of the study's blocks, which are never changed; give another folder", folder)
    if (marker := folder / "study.json").exists():
        try:
            newer = json.loads(marker.read_text("utf-8"))["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise InputError("this is damaged or is not a study's; give another folder", marker) from None
        if newer:
            raise InputError("a newer aerobundle wrote this; update, or give another folder", marker)
    else:
        Output(folder, "batch", alone=True).check()
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text(json.dumps({"format": FORMAT}) + "\n", "utf-8")
    _check_files(folder, study)
    with replaced(folder / "study.toml") as draft:
        draft.write_text(study.text, "utf-8")
    return _read_journal(folder / JOURNAL)


def _read_journal(path: Path) -> dict[str, Row]:
    whole, end, torn = path.read_bytes().rpartition(b"\n") if path.exists() else (b"", b"", b"")
    rows = {}
    for number, line in enumerate(whole.splitlines(), 1):
        try:
            entry = json.loads(line)
            rows[entry["key"]] = {"status": entry["row"]["status"]} | entry["row"]
        except (ValueError, KeyError, TypeError):
            raise InputError("this line is damaged; delete it, and its run is made again", path, number) from None
    if torn:  # the study was stopped in the middle of a line; that run is made again
        os.truncate(path, len(whole + end))
    return rows


def is_of_format_1(row: Row) -> bool:
    return row["status"] == "ok" and "verdict" not in row


def add_row(folder: Path, key: str, settings: dict[str, Any], row: Row) -> None:
    with (folder / JOURNAL).open("a", encoding="utf-8") as file:
        file.write(json.dumps({"key": key, "settings": settings, "row": row}) + "\n")


def write_table(folder: Path, study: Study, rows: list[Row]) -> None:
    import pyarrow as pa

    from blocks.tables import write_csv

    types = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    columns = {"run": pa.array([row["run"] for row in rows], pa.int64())}
    for name in study.runs[0].settings:
        values = [row[name] for row in rows]
        mixed = any(isinstance(value, str | bool) for value in values)
        columns[name] = pa.array([shown(value) for value in values] if mixed else values)
    columns |= {name: pa.array([row.get(name) for row in rows], types[kind]) for name, kind in COLUMNS.items()}
    with replaced(folder / "runs.csv") as draft:
        write_csv(draft, [pa.record_batch(columns)])
    counts = {status: sum(row["status"] == status for row in rows) for status in ("ok", "failed", "crashed")}
    about = {"format": FORMAT, "title": study.title, "runs": len(study.runs), **counts, "factors": study.factors}
    with replaced(folder / "study.json") as draft:
        draft.write_text(json.dumps(about, indent=2, ensure_ascii=False) + "\n", "utf-8")


def shown(value: Any) -> str:
    """A setting as the study's file has it."""
    return str(value).lower() if isinstance(value, bool) else str(value)
