"""Fills the template of the report."""

import re
import shlex
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from math import erfc
from pathlib import Path

from bundle.findings import grounds_of
from bundle.report import coverage, crops, digest, maps, plots, rows
from bundle.report.facts import gather
from bundle.report.markup import TEMPLATES, write_page
from bundle.results.accuracy import rms_of
from bundle.results.outcome import NO_BEARING, Outcome
from bundle.results.tabulated import Tabulated
from bundle.wording import of_the_global_test
from storage.budget import release_memory

_NO_NAME = re.compile(r"\d{0,2}|sparse|dense|model|colmap|opensfm|photos|images|matches|block|database|reconstruction")
"""What programs and tutorials call their folders and files. It says nothing of the job."""


def write_report(result: Tabulated, outcome: Outcome, path: Path, table_format: str, with_crops: bool) -> None:
    release_memory()  # what writing the tables has freed still counts towards a cap
    facts = gather(result, outcome)
    write_page(
        TEMPLATES / "report.html",
        path,
        **vars(facts),
        facts=facts,
        title=facts.summary["options"]["title"] or job_name(facts.block.sources) or "Block adjustment",
        system=_system_name(facts.block.crs),
        program=_program(),
        written=datetime.now().astimezone(),
        grounds=grounds_of(facts.findings),
        crops=crops.doubted_marks(facts) if with_crops else [],
        command=outcome.command and _without_folders(outcome.command),
        table_format=table_format,
        unshown_options=(*NO_BEARING, "title"),
        chance_of_failing=erfc(outcome.critical / 2**0.5),
        **{module.__name__.rpartition(".")[2]: module for module in (coverage, digest, maps, plots, rows)},
        rms_of=rms_of,
        of_the_global_test=of_the_global_test,
    )


def job_name(sources: tuple[str, ...]) -> str:
    """That of the input, or of the nearest folder above it that has a name of its own."""
    if not sources:
        return ""
    first = Path(sources[0]).resolve()
    for place in (first.with_suffix(""), *first.parents)[len(sources) > 1 :]:
        if place == Path.home():
            break
        if not _NO_NAME.fullmatch((name := re.sub(r"-matches(-\d+)?$", "", place.name)).lower()):
            return name
    return ""


def _system_name(crs: str | None) -> str | None:
    """A definition in WKT would fill half a page."""
    if crs is None:
        return None
    from pyproj import CRS

    name = CRS(crs).name
    return name if "[" in crs else crs if name in ("unknown", crs) else f"{name} ({crs})"


def _program() -> str:
    try:
        return f"aerobundle {version('aerobundle')}"
    except PackageNotFoundError:
        return "aerobundle"


def _without_folders(command: str) -> str:
    """The report is handed on, so it shows no absolute path."""
    words = enumerate(shlex.split(command))
    return shlex.join(
        ("BLOCK" if at == 2 else Path(word).name) if Path(word).is_absolute() else word for at, word in words
    )
