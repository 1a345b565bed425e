"""The result folder. It is complete or absent, by the rule of `blocks.outputs`."""

import errno
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from blocks.errors import InputError
from blocks.outputs import Output, checksum
from storage import StorageError

FORMAT = 1
TABLES = (
    "photos",
    "points",
    "cameras",
    "control",
    "residuals",
    "blunders",
    "navigation",
    "navigation_parameters",
    "effects",
    "correlations",
    "groups",
    "set_aside",
    "rigs",
    "deviations",
    "distances",
    "interior",
    "fiducials",
)
TABLE_FORMATS = ("csv", "parquet")
"""They are the endings of the tables' files too."""


def check_table_format(tables: str) -> None:
    if tables not in TABLE_FORMATS:
        raise InputError(f"tables is {tables!r}; give {' or '.join(TABLE_FORMATS)}")


def table_format(summary: dict[str, Any]) -> str:
    """A summary that names none is from before there was a choice."""
    return summary.get("tables", "csv")


class _Result(Output):
    def recorded(self) -> dict[str, str]:
        """A result up to 0.2.0 has no record. Its summary was written last, so a newer file has been changed."""
        if self.record.exists():
            return super().recorded()
        try:
            summary = json.loads((marker := self.folder / "summary.json").read_bytes())
            if not summary.keys() >= {"format", "sigma0", "factor_nonzeros"}:
                return {}
        except (OSError, ValueError, TypeError, AttributeError):
            return {}
        files = (self.folder / name for name in output(self.path, table_format(summary)).names)
        written = marker.stat().st_mtime_ns
        return {file.name: checksum(file) for file in files if file.is_file() and file.stat().st_mtime_ns <= written}


def output(path: Path, tables: str = "csv") -> Output:
    """A table in the other format is a copy that the user made."""
    return _Result(
        path, "adjust", ("summary.json", "report.html", *(f"{name}.{tables}" for name in TABLES)), alone=True
    )


def check_target(target: Output, sources: tuple[str, ...] = ()) -> None:
    if (target.path / "block.toml").exists() or any(Path(file).resolve().parent == target.folder for file in sources):
        raise InputError("the input lies here, and is never changed; give another folder for the result", target.path)
    target.check(sources)


@contextmanager
def replacing(target: Output) -> Iterator[Path]:
    """As `Output.replacing`, with a full disk as a `StorageError`."""
    try:
        with target.replacing() as draft:
            yield draft
    except StorageError:
        raise
    except OSError as error:
        mend = (
            "Free some space" if error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT, None) else "Check the rights"
        )
        raise StorageError(
            f"cannot write {target.path}: {error.strerror or error}. {mend}, or give another folder"
        ) from error


def write_json(path: Path, content: dict[str, Any]) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if hasattr(value, "item") else value
        return None if isinstance(value, float) and not abs(value) < float("inf") else value  # JSON has no NaN

    path.write_text(json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n", encoding="utf-8")
