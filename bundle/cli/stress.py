"""aerobundle stress."""

from itertools import product
from typing import Annotated, Any

from typer import Option

from blocks.errors import InputError
from bundle.cli import console
from bundle.cli.reading import reads_block
from bundle.cli.shared import BlockPath, Output, ScratchFolder, SubblockSize, Threads, opened
from bundle.run.options import ORDERINGS, Options, choose

Names = list[str] | None
_FIGURES = ("png", "svg", "pdf")
_WORDS = 3  # columns of the printed table, before its numbers


@reads_block
def stress(
    block: BlockPath,
    output: Output,
    ordering: Annotated[
        Names,
        Option(
            "--ordering",
            "--orderings",
            metavar="A,B",
            help="The default is all. One of your own is FILE.py:FUNCTION, or a file with a photo's name on each line.",
        ),
    ] = None,
    solver: Annotated[
        Names, Option("--solver", "--solvers", metavar="A,B", help="The default is householder,cholesky.")
    ] = None,
    memory: Annotated[Names, Option(metavar="A,B", help="Caps, such as none,500MB. The default is none.")] = None,
    predict: Annotated[bool, Option("--predict", help="Only plan: do no arithmetic.")] = False,
    time_limit: Annotated[float, Option(metavar="SECONDS", min=0, help="Skip what is predicted to take longer.")] = 120,
    memory_limit: Annotated[
        str | None, Option(metavar="SIZE", help="Skip what is predicted to take more. The default is what is free.")
    ] = None,
    subblock_size: SubblockSize = Options.subblock_size,
    figures: Annotated[Names, Option(metavar="A,B", help="Any of png, svg and pdf. The default is png.")] = None,
    keep_partitions: Annotated[
        bool, Option("--keep-partitions", help="Keep the R of each ordering and solver, as HDF5 files.")
    ] = False,
    scratch: ScratchFolder = None,
    threads: Threads = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Run orderings, solvers and memory caps side by side, each in a process of its own."""
    from blocks import outputs
    from bundle.results import folder
    from bundle.results.table import Table
    from bundle.run.workspace import default_cap
    from bundle.stress import own_orderings, pictures
    from bundle.stress.trials import COLUMNS, Stress, trials

    orderings = own_orderings.by_label(_listed(ordering, *ORDERINGS))
    solvers, endings = _listed(solver, "householder", "cholesky"), _listed(figures, "png")
    caps = [None if cap.lower() == "none" else cap for cap in _listed(memory, "none")]
    for name, cap in product(solvers, caps):  # a slip shows before the first run
        Options(solver=name, memory=cap)
    for ending in endings:
        choose("format of figures", ending, _FIGURES)
    if predict and keep_partitions:
        raise InputError("--predict makes no factor, so there are no partitions to keep; leave one of the two out")
    shared: dict[str, Any] = {"subblock_size": subblock_size, "threads": threads, "scratch": scratch}
    most_memory = Options(memory=memory_limit).cap or default_cap()

    def files(figure: str) -> list[str]:
        return [f"{figure}.{ending}" for ending in endings]

    sparsity = {label: files(f"sparsity-{label}") for label in orderings}
    names = "stress.csv", *files("subblocks"), *(name for own in sparsity.values() for name in own)
    target = outputs.Output(output, "stress", names, alone=True)
    folder.check_target(target)
    rows: list[dict[str, Any]] = []
    with opened(block, reading, **shared) as (given, _, journal), folder.replacing(target) as draft:
        orders = {label: one if isinstance(one, str) else one.order(given) for label, one in orderings.items()}
        keep_in = draft if keep_partitions else None
        work = Stress(block, reading, orders, solvers, caps, time_limit, most_memory, shared, keep_in)
        for row, prediction in trials(work, given, predict):
            rows.append(row)
            with journal.phase("stress", f"{len(rows)} of {len(orderings) * len(solvers) * len(caps)} combinations"):
                if undrawn := [draft / name for name in sparsity.pop(row["ordering"], ())]:
                    pictures.draw_sparsity(given, prediction, f"Ordering: {row['ordering']}", undrawn)
        pictures.draw_subblocks(prediction.graph, subblock_size, [draft / name for name in files("subblocks")])
        Table.of_rows([[row[name] for name in COLUMNS] for row in rows], **COLUMNS).write(draft / "stress.csv")
    print(_table(rows, predict))
    console.say(f"The table and the pictures are in {output}")


def _listed(given: Names, *default: str) -> list[str]:
    return list(dict.fromkeys(name.strip() for entry in given or default for name in entry.split(",")))


def _table(rows: list[dict[str, Any]], predicted: bool) -> str:
    def either(row: dict[str, Any], actual: str, expected: str, unit: float, digits: int) -> str:
        known = row[actual] == row[actual]
        return f"{'' if known or predicted else '~'}{row[actual if known else expected] / unit:,.{digits}f}"

    def found(row: dict[str, Any], name: str, unit: float, form: str) -> str:
        return f"{row[name] / unit:{form}}" if row[name] == row[name] else "-"

    cells = [
        {
            "ordering": row["ordering"],
            "solver": row["solver"],
            "cap": row["memory"] or "-",
            "nonzeros": f"{row['predicted_nonzeros']:,}",
            "fill": f"{row['fill_ratio']:.2f}",
            "GFlop": either(row, "flops", "predicted_flops", 1e9, 2),
            "seconds": either(row, "seconds", "predicted_seconds", 1, 2),
            "CPU s": found(row, "cpu_seconds", 1, ",.2f"),
            "peak MB": either(row, "peak_memory_bytes", "predicted_memory_bytes", 1e6, 0),
            "MB read": found(row, "bytes_read", 1e6, ",.0f"),
            "MB written": found(row, "bytes_written", 1e6, ",.0f"),
            "distance": found(row, "distance", 1, ".0e"),
            "status": row["status"],
        }
        for row in rows
    ]
    lines = [list(cells[0]), *(list(own.values()) for own in cells)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    forms = [f"{'<' if at < _WORDS else '>'}{width}" for at, width in enumerate(widths[:-1])] + [""]
    return "\n".join("  ".join(map(format, line, forms)) for line in lines)
