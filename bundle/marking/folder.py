"""The folder that `aerobundle mark` writes. Like a result, it is complete or absent."""

from pathlib import Path

from blocks.block import Block
from blocks.outputs import Output
from blocks.tables import write_csv
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity
from bundle.marking import draft, page, pictures
from bundle.marking.prediction import View
from bundle.results import folder

FORMAT = 2
"""In version 1 the draft was gcp_list.txt. Either draft is read as any list of marks."""
RECORD, DRAFT, TABLE, PAGE = "marking.json", "draft_marks.txt", "predictions.csv", "marking.html"


def output(path: Path) -> Output:
    return Output(path, "mark", (RECORD, DRAFT, TABLE, PAGE), alone=True)


def check_target(path: Path, sources: tuple[str, ...] = ()) -> None:
    folder.check_target(output(path), sources)


def write(
    path: Path,
    block: Block,
    views: list[list[View]],
    noise: float,
    photos: Path | None,
    crops: int,
    journal: Journal,
    said: list[Finding],
) -> None:
    """Without the folder of `photos` there is no page. `noise` is that of the images, in pixels.

    `said` are the findings on the predictions.
    """
    with folder.replacing(output(path)) as new:
        (new / DRAFT).write_text(draft.gcp_list(block, views), "utf-8", newline="\n")
        write_csv(new / TABLE, [draft.table(block, views)])
        if photos is None:
            statement = "No page was made, since it is not known where the photos are;"
            journal.say(Finding(Code.NO_CROPS, Severity.WARNING, statement, "add --photos."))
        else:
            made, failures = pictures.cut(block, views, crops, photos, journal.progress or (lambda doing, share: None))
            journal.say(*failures)
            page.write(new / PAGE, page.job(block, views, noise, made), [*said, *failures])
        folder.write_json(new / RECORD, {"format": FORMAT, "warnings": journal.warnings, "notes": journal.notes})
