"""aerobundle stress."""

from typing import Annotated, Any

from typer import Option

from bundle.cli import console
from bundle.cli.reading import reads_block
from bundle.cli.shared import BlockPath, Output, ScratchFolder, Threads, opened
from bundle.run.options import ORDERINGS, Options

Names = list[str] | None


@reads_block
def stress(
    block: BlockPath,
    output: Output,
    ordering: Annotated[Names, Option("--ordering", "--orderings", metavar="A,B", help="The default is all.")] = None,
    solver: Annotated[
        Names, Option("--solver", "--solvers", metavar="A,B", help="The default is householder,cholesky.")
    ] = None,
    memory: Annotated[Names, Option(metavar="A,B", help="Caps, such as none,500MB. The default is none.")] = None,
    predict: Annotated[bool, Option("--predict", help="Only plan: do no arithmetic.")] = False,
    time_limit: Annotated[float, Option(metavar="SECONDS", min=0, help="Skip what is predicted to take longer.")] = 120,
    memory_limit: Annotated[
        str | None, Option(metavar="SIZE", help="Skip what is predicted to take more. The default is what is free.")
    ] = None,
    subblock_size: Annotated[
        int, Option(metavar="N", help="Photos, for the subblock ordering.")
    ] = Options.subblock_size,
    scratch: ScratchFolder = None,
    threads: Threads = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Run orderings, solvers and memory caps side by side, each in a process of its own."""
    from blocks import outputs
    from blocks.tables import write_csv
    from bundle.results import folder
    from bundle.results.table import Table
    from bundle.run.workspace import default_cap
    from bundle.stress import pictures
    from bundle.stress.trials import COLUMNS, Stress, trials

    orderings, solvers = _listed(ordering, *ORDERINGS), _listed(solver, "householder", "cholesky")
    caps = [None if cap.lower() == "none" else cap for cap in _listed(memory, "none")]
    for name, values in (("ordering", orderings), ("solver", solvers), ("memory", caps)):
        for value in values:
            Options(**dict[str, Any]({name: value}))
    shared: dict[str, Any] = {"subblock_size": subblock_size, "threads": threads} | (
        {} if scratch is None else {"scratch": scratch}
    )
    work = Stress(
        block, reading, orderings, solvers, caps, time_limit, Options(memory=memory_limit).cap or default_cap(), shared
    )
    pictures_of_orderings = (f"sparsity-{name}.png" for name in ORDERINGS)
    target = outputs.Output(output, "stress", ("stress.csv", "subblocks.png", *pictures_of_orderings), alone=True)
    folder.check_target(target)
    rows: list[dict[str, Any]] = []
    with opened(block, reading, **shared) as (given, _, journal), folder.replacing(target) as draft:
        for row, prediction in trials(work, given, predict):
            rows.append(row)
            with journal.phase("stress", f"{len(rows)} of {len(orderings) * len(solvers) * len(caps)} combinations"):
                if not (picture := draft / f"sparsity-{row['ordering']}.png").exists():
                    pictures.draw_sparsity(given, prediction, f"Ordering: {row['ordering']}", picture)
        pictures.draw_subblocks(prediction.graph, subblock_size, draft / "subblocks.png")
        write_csv(
            draft / "stress.csv", Table.of_rows([[row[name] for name in COLUMNS] for row in rows], **COLUMNS).batches()
        )
    print(_table(rows, predict))
    console.say(f"The table and the pictures are in {output}")


def _listed(given: Names, *default: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for entry in given or default for name in entry.split(",")))


def _table(rows: list[dict[str, Any]], predicted: bool) -> str:
    def either(row: dict[str, Any], actual: str, expected: str, unit: float, digits: int) -> str:
        known = row[actual] == row[actual]
        return f"{'' if known or predicted else '~'}{row[actual if known else expected] / unit:,.{digits}f}"

    lines = [["ordering", "solver", "cap", "nonzeros", "fill", "GFlop", "seconds", "MB", "distance", "status"]]
    for row in rows:
        lines.append(
            [
                row["ordering"],
                row["solver"],
                row["memory"] or "-",
                f"{row['predicted_nonzeros']:,}",
                f"{row['fill_ratio']:.2f}",
                either(row, "flops", "predicted_flops", 1e9, 2),
                either(row, "seconds", "predicted_seconds", 1, 2),
                either(row, "peak_memory_bytes", "predicted_memory_bytes", 1e6, 0),
                f"{row['distance']:.0e}" if row["distance"] == row["distance"] else "-",
                row["status"],
            ]
        )
    widths = [max(len(line[at]) for line in lines) for at in range(9)]
    return "\n".join(
        "  ".join([*(f"{line[at]:{'<' if at < 3 else '>'}{widths[at]}}" for at in range(9)), line[9]]) for line in lines
    )
