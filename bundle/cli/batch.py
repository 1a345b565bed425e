"""aerobundle batch."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from bundle.cli import console
from bundle.cli.shared import Output
from bundle.errors import AdjustmentError
from bundle.wording import counted

_INTERRUPTED = 130
_EXAMPLES = "control-spacing, cross-strips, self-calibration, blunder-size or block-size"
_STUDY = f"A study's TOML file, or an example: {_EXAMPLES}."
_RETRY = "Make the runs again that failed or crashed, or that lack this version's columns."


def batch(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help=_STUDY)],
    output: Output,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. The default is one for each core.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")] = None,
    retry: Annotated[bool, Option("--retry", help=_RETRY)] = False,
) -> None:
    """Adjust many blocks, and tabulate and plot what comes of them.

    A study that was stopped goes on where it was when it is given the same folder.
    """
    from bundle.studies.batch import run_study
    from bundle.studies.record import is_of_format_1
    from bundle.studies.study import read_study

    given = read_study(study)
    try:
        with console.progress() as tell:
            done = run_study(given, output, workers, scheduler, retry, tell)
    except KeyboardInterrupt:
        console.say(f"Stopped. The finished runs are kept in {output}; give the same command to go on.")
        raise Exit(_INTERRUPTED) from None
    bad = [row for row in done.rows if row["status"] != "ok"]
    if done.unused:
        console.warn(
            [f"Left out of the table, as no longer part of this study: {counted(done.unused, 'earlier run')}."]
        )
    if earlier := sum(map(is_of_format_1, done.rows)):
        lacking = "have no medians or coverage, and include the weak points in their RMS"
        console.warn([f"The runs of an earlier version ({earlier:,}) {lacking}. Give --retry to make them again."])
    if len(bad) == len(done.rows):
        raise AdjustmentError(f"no run gave a result; see {output / 'runs.csv'}. Run 1: {bad[0]['reason']}")
    if bad:
        console.warn([f"{counted(len(bad), 'run')} failed or crashed. Run {bad[0]['run']}: {bad[0]['reason']}"])
    print(
        f"{counted(len(done.rows), 'run')}: {len(done.rows) - len(bad):,} with a result, {len(bad):,} without; "
        f"{done.made:,} made now.\nThe table is {output / 'runs.csv'}, and the plots are in {output / 'summary.html'}"
    )
