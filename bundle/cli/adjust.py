"""aerobundle adjust."""

from collections.abc import Iterable
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bundle.cli import head_start
from bundle.cli.match import ImageSize, Matches, Neighbours, matched
from bundle.cli.reading import as_words, reads_block
from bundle.cli.shared import BlockPath, Memory, Output, ScratchFolder, SubblockSize, Threads, Unit, opened
from bundle.errors import AdjustmentError
from bundle.run.options import BLUNDERS, LOSSES, ORDERINGS, SOLVERS, Options
from bundle.wording import counted, figure, first_few, in_words, of_the_global_test

if TYPE_CHECKING:
    from bundle.run.result import Result

_WORTH_CHECKPOINTS = 1_000_000  # measurements; a smaller block is adjusted again in seconds


@reads_block
def adjust(
    block: BlockPath,
    output: Output,
    solver: Annotated[str, Option(metavar="NAME", help=f"{', '.join(SOLVERS)}.")] = Options.solver,
    ordering: Annotated[str, Option(metavar="NAME", help=f"{', '.join(ORDERINGS)}.")] = Options.ordering,
    subblock_size: SubblockSize = Options.subblock_size,
    blunders: Annotated[str, Option(metavar="MODE", help=f"{' or '.join(BLUNDERS)}.")] = Options.blunders,
    mend: Annotated[
        str | None, Option(metavar="MODE", help="auto or none. The default is auto, but none with --blunders report.")
    ] = None,
    critical: Annotated[
        float | None,
        Option(
            metavar="K",
            help="The standardised residual that makes a blunder. Without it: 4, and a heavy tail is weighed.",
        ),
    ] = Options.critical,
    loss: Annotated[
        str, Option(metavar="NAME", help=f"{', '.join(LOSSES)}. A robust loss removes nothing.")
    ] = Options.loss,
    reweight: Annotated[
        bool, Option("--reweight", help="Scale each group's sigmas by its variance component.")
    ] = False,
    datum_points: Annotated[
        str | None, Option(metavar="A,B,C", help="In a free network: the points of the inner constraints.")
    ] = None,
    max_iterations: Annotated[int, Option(metavar="N")] = Options.max_iterations,
    memory: Memory = None,
    scratch: ScratchFolder = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint of a run that stopped.")] = False,
    threads: Threads = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Work the partitions on this Dask cluster.")
    ] = None,
    tables: Annotated[str, Option(metavar="FORMAT", help="csv, or parquet, which takes a third of the room.")] = "csv",
    title: Annotated[str | None, Option(metavar="TEXT", help="The report's title.")] = None,
    accuracy: Annotated[
        str | None, Option(metavar="H,V", help="The RMSE in plan and in height that the check points must show.")
    ] = None,
    unit: Unit = None,
    no_report: Annotated[bool, Option("--no-report", help="Do not write report.html.")] = False,
    matches: Matches = None,
    image_size: ImageSize = None,
    neighbours: Neighbours = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Adjust a block or a folder of photos, and write its result folder."""
    from blocks.formats import estimate_measurements
    from bundle.results import folder
    from bundle.run.disk import Destination

    folder.check_table_format(tables)
    folder.check_target(folder.output(output, tables))
    head_start.begin(threads if memory is None else 1)
    own_options = {"matches": matches, "image_size": image_size, "neighbours": neighbours, "no_report": no_report}
    input_words = [str(block), *as_words(reading | own_options | {"tables": None if tables == "csv" else tables})]
    block = matched(block, output, reading, matches, image_size, neighbours, threads)
    own = None
    # Beside the result and not in the temporary folder, which may be memory, and may not outlast a restart.
    if scratch is None and (resume or memory is not None or estimate_measurements(block) > _WORTH_CHECKPOINTS):
        own = scratch = output.resolve().with_name(f".{output.resolve().name}.scratch")
    with opened(
        block,
        reading,
        Destination(output, tables, not no_report),
        solver=solver,
        ordering=ordering,
        subblock_size=subblock_size,
        blunders=blunders,
        mend=mend,
        critical=critical,
        loss=loss,
        reweight=reweight,
        datum_points=None if datum_points is None else [name.strip() for name in datum_points.split(",")],
        max_iterations=max_iterations,
        memory=memory,
        scratch=scratch,
        resume=resume,
        threads=threads,
        scheduler=scheduler,
        title=title,
        accuracy=accuracy,
        unit=unit,
    ) as (given, workspace, journal):
        from bundle.run.adjustment import run

        folder.check_target(folder.output(output, tables), given.sources)
        journal.input_words = input_words
        result = run(given, workspace, journal)
        if result.verdict == "failed" and (output / "summary.json").exists():  # the earlier result stays as it was
            output = output.resolve().with_name(f"{output.resolve().name}-failed")
        result._write(output, not no_report, tables)
    if own is not None and own.is_dir() and not any(own.iterdir()):
        own.rmdir()
    print(summarise(result, output))
    if result.verdict == "failed":
        raise AdjustmentError(f"the verdict is failed, so do not use the result. {' '.join(result.reasons)}")


def _verdict(result: "Result") -> list[str]:
    mends = f", after {counted(len(result.mends), 'mend')}" * bool(result.mends)
    reasons = [f"  - {reason}" for reason in result.reasons]
    return [f"Verdict: {result.verdict}{mends}.", *reasons]


def _mends(mends: list[dict[str, Any]]) -> str:
    """The options that repeat them, and the kinds of those that no option states."""
    options = " ".join(mend["options"] for mend in mends if mend["options"])
    kinds = in_words(list(dict.fromkeys(mend["mend"] for mend in mends if not mend["options"])))
    return "; ".join(filter(None, (options, kinds and f"{kinds}, which no option states")))


def _by_axis(lengths: Iterable[float], units: list[str]) -> str:
    each = zip("XYZ", lengths, units, strict=True)
    return ", ".join(f"{axis} {figure(length)} {unit}" for axis, length, unit in each if not isnan(length))


def summarise(result: "Result", output: Path) -> str:
    import numpy as np

    from bundle.results.accuracy import removed_coordinates, rms_of

    summary = result.summary
    test, removed, seconds = summary["global_test"], summary["removed"], sum(result.seconds.values())
    fit = "" if test is None else f"; {of_the_global_test(result.sigma0, test)}"
    photos, points, measurements = (counted(summary[f"{noun}s"], noun) for noun in ("photo", "point", "measurement"))
    lines = [
        *_verdict(result),
        f"Adjusted {photos}, {points} and {measurements} in {counted(result.iterations, 'iteration')} "
        f"({seconds:.1f} s; {result.solver}, {result.ordering}).",
        f"  sigma0    {result.sigma0:.4f} with redundancy {result.redundancy:,}{fit}",
    ]
    errors = result.control.array("dX", "dY", "dZ")
    errors[removed_coordinates(result.control, result.blunders)] = np.nan
    for role in ("control", "check"):
        if len(own := errors[result.control["role"] == role]):
            lines.append(f"  {role:<9} {counted(len(own), 'point')}, RMS {_by_axis(rms_of(own), summary['lengths'])}")
    if (checks := summary["check_points"]) and (without := checks["rmse_without_missed"]):
        rest = _by_axis(np.array([without[axis] for axis in "XYZ"], float), summary["lengths"])
        lines.append(f"            without {first_few(checks['missed'], 4)}: RMS {rest}")
    if tested := summary.get("accuracy"):
        outcome = {True: "passed", False: "not passed", None: "not tested"}[tested["passed"]]
        lines.append(
            f"  accuracy  {outcome}" + f", with {counted(len(tested['caveats']), 'caveat')}" * bool(tested["caveats"])
        )
    by_kind = ", ".join(f"{kind} {count:,}" for kind, count in removed.items() if count)
    gone = f"{sum(removed.values()):,} removed ({by_kind})" if by_kind else "none removed"
    lines.append(f"  blunders  {gone}, {summary['reported']:,} reported")
    if result.mends:
        lines.append(f"  mends     {_mends(result.mends)}")
    return "\n".join([*lines, f"The result is in {output}"])
