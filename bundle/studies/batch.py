"""A study from its file to its output folder."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from blocks.errors import InputError
from bundle.execution.journal import Progress
from bundle.studies import record
from bundle.studies.study import Study
from bundle.studies.trial import Row, attempt
from bundle.studies.workers import Crash, on_cluster, on_processes


@dataclass(frozen=True)
class Done:
    rows: list[Row]
    """In the study's order, each with its number and its settings."""
    made: int
    """How many were run now, and not taken from the folder."""
    unused: int
    """The folder's runs that the study no longer asks for. They stay in its journal."""


def run_study(
    study: Study,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Progress | None = None,
) -> Done:
    """The table and the page are written even if the study is stopped, with the runs that it has by then."""
    from bundle.execution.threads import available_cores

    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError(
            "--workers is the number of local processes; give 1 or more, and leave it out with --scheduler"
        )
    if scheduler is not None and any("scheduler" in run.adjust for run in study.runs):
        raise InputError("the study's runs use a scheduler themselves; leave out --scheduler, or the one in [adjust]")
    found = record.open_folder(folder, study)
    again = {key for key, row in found.items() if retry and (row["status"] != "ok" or record.is_of_format_1(row))}
    todo = [run for run in study.runs if run.key not in found or run.key in again]
    if scheduler is None or not todo:
        answers = on_processes(attempt, todo, workers or available_cores())
    else:
        answers = on_cluster(attempt, todo, scheduler)
    try:
        with closing(answers):
            for count, (at, answer) in enumerate(answers, len(study.runs) - len(todo) + 1):
                row = {"status": "crashed", "reason": answer.reason} if isinstance(answer, Crash) else answer
                record.add_row(folder, todo[at].key, todo[at].settings, row)
                found[todo[at].key] = row
                if progress is not None:
                    progress(f"{count:,} of {len(study.runs):,} runs", count / len(study.runs))
    finally:
        rows = [{"run": at} | run.settings | found[run.key] for at, run in enumerate(study.runs, 1) if run.key in found]
        _write(folder, study, rows)
    return Done(rows, len(todo), len(found) - len(rows))


def _write(folder: Path, study: Study, rows: list[Row]) -> None:
    from bundle.studies.summary import write_summary

    record.write_table(folder, study, rows)
    with record.replaced(folder / "summary.html") as draft:
        write_summary(draft, study, rows)
