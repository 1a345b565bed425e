"""The folder that `aerobundle mark` writes. Like a result, it is complete or absent."""

import hashlib
from pathlib import Path

from blocks.block import Block
from blocks.errors import InputError
from blocks.formats.common.json_files import read_json
from blocks.reading import Reading
from blocks.tables import write_csv
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.marking import draft, page
from bundle.marking.prediction import View
from bundle.results import folder

FORMAT = 1
RECORD, DRAFT, TABLE, PAGE = "marking.json", "gcp_list.txt", "predictions.csv", "marking.html"


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def check_target(path: Path, sources: tuple[str, ...] = ()) -> None:
    """An earlier draft is replaced, unless the user has worked on it."""
    folder.check_target(path, sources, RECORD)
    if (path / DRAFT).is_file():
        record = read_json(path / RECORD, Reading())
        if not isinstance(record, dict) or record.get("draft_sha256") != _checksum(path / DRAFT):
            raise InputError("it has been edited, and its marks would be lost; give another folder", path / DRAFT)


def write(
    path: Path,
    block: Block,
    views: list[list[View]],
    photos: Path | None,
    crops: int,
    journal: Journal,
    said: list[Finding],
) -> None:
    """Without the folder of `photos` there is no page. `said` are the findings on the predictions."""
    with folder.replacing(path, {RECORD, DRAFT, TABLE, PAGE}) as new:
        (new / DRAFT).write_text(draft.gcp_list(block, views), "utf-8", newline="\n")
        write_csv(new / TABLE, [draft.table(block, views)])
        if photos is None:
            statement = "No page of crops was made, since it is not known where the photos are;"
            journal.say(Finding(Code.NO_CROPS, Severity.WARNING, statement, "add --photos."))
        else:
            shown = [view for own in views for rank, view in enumerate(own) if rank < crops or view.mark is not None]
            pictures, failures = page.crops(block, shown, photos, journal.progress or (lambda doing, share: None))
            journal.say(*failures)
            (new / PAGE).write_text(page.render(block, views, pictures, [*said, *failures]), "utf-8", newline="\n")
        record = {"format": FORMAT, "draft_sha256": _checksum(new / DRAFT)}
        folder.write_json(new / RECORD, record | {"warnings": journal.warnings, "notes": journal.notes})
