"""aerobundle plan."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bundle.cli.reading import reads_block
from bundle.cli.shared import Memory, Output, ScratchFolder, Threads, Unit, opened
from bundle.run.options import Options
from bundle.wording import counted, figure


@reads_block
def plan(
    source: Annotated[
        Path, Argument(metavar="BLOCK", help="A block in any format, or a table of planned exposures with --camera.")
    ],
    output: Output,
    choose: Annotated[int | None, Option(metavar="N", help="Add so many control points.")] = None,
    accuracy: Annotated[
        str | None, Option(metavar="H,V", help="Add as many as it takes for this RMS in plan and in height.")
    ] = None,
    sites: Annotated[Path | None, Option(metavar="FILE", help="A table of the places where they may go.")] = None,
    checks: Annotated[int | None, Option(metavar="N", help="How many check points to propose, by default 5.")] = None,
    dem: Annotated[
        Path | None, Option(metavar="FILE", help="For planned exposures: the ground, as a raster or a table.")
    ] = None,
    ground: Annotated[float | None, Option(metavar="Z", help="For planned exposures: level ground's height.")] = None,
    blunders: Annotated[
        str, Option(metavar="MODE", help="report allows for no effect, and takes all sigmas as they are stated.")
    ] = Options.blunders,
    unit: Unit = None,
    memory: Memory = None,
    scratch: ScratchFolder = None,
    threads: Threads = None,
    no_report: Annotated[bool, Option("--no-report", help="Do not write plan.html.")] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Predict a block's precision before the flight or the survey, and choose where its control should go."""
    from bundle.planning import outcome, planner
    from bundle.results import folder

    request = planner.Request(choose, accuracy, sites, dem, ground, checks, reading["sigma_control"])
    folder.check_target(outcome.output(output))
    exposures = planner.read_exposures(source, reading)
    settings: dict[str, Any] = {"blunders": blunders, "unit": unit, "memory": memory, "scratch": scratch}
    with opened(exposures or source, reading, **settings, threads=threads) as (block, workspace, journal):
        folder.check_target(outcome.output(output), (*block.sources, *(str(file) for file in (sites, dem) if file)))
        made = planner.make_plan(block, request, reading, workspace, journal)
        with journal.phase("write", "Writing the plan"):
            made.write(output, not no_report)
    rows, units = made.curve.rows(), made.summary["units"]
    print(f"As it is, the block {_precision(rows[0], *units)}.")
    if len(rows) > 1:
        print(f"With {counted(len(rows) - 1, 'new control point')}, it {_precision(rows[-1], *units)}.")
    print(f"The plan is in {output}")


def _precision(row: dict[str, Any], across: str, up: str) -> str:
    if row["rms_Z"] == float("inf"):
        return "is not held in place"
    return f"has an RMS of {figure(row['rms_plan'])} {across} in plan and {figure(row['rms_Z'])} {up} in height"
