"""The arguments that several commands take, and the reading of a block within the memory cap."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bundle.cli import console
from bundle.findings import Severity
from bundle.run.options import UNITS, Options
from bundle.wording import counted

if TYPE_CHECKING:
    from blocks.block import Block
    from bundle.execution.journal import Journal
    from bundle.run.disk import Destination
    from bundle.run.workspace import Workspace

BlockPath = Annotated[Path, Argument(metavar="BLOCK", help="A block folder, or any format that convert reads.")]
Output = Annotated[Path, Option("--output", "-o", metavar="OUT", help="The folder to write.")]
Memory = Annotated[
    str | None, Option(metavar="SIZE", help="A cap on the resident memory, such as 2GB. The rest goes to HDF5.")
]
ScratchFolder = Annotated[
    Path | None, Option(metavar="DIR", help="For what does not fit in memory, and for checkpoints.")
]
SubblockSize = Annotated[int, Option(metavar="N", help="Photos, for the subblock ordering.")]
Unit = Annotated[
    str | None, Option(metavar="NAME", help=f"What to call lengths if there is no crs: {', '.join(UNITS)}.")
]
Threads = Annotated[int | None, Option(metavar="N", help="The default is all cores.")]


def size_of(block: "Block") -> str:
    sizes = (len(block.photos), "photo"), (len(block.points), "point"), (len(block.observations), "measurement")
    return ", ".join(counted(*size) for size in sizes)


@contextmanager
def opened(
    path: "Path | Block",
    reading: dict[str, Any],
    destination: "Destination | None" = None,
    /,
    *,
    warns: bool = True,
    **settings: Any,
) -> Iterator[tuple["Block", "Workspace", "Journal"]]:
    """Read a block, with its measurements on disk if they are too many, and show the progress of what follows.

    A block that has been read already may stand for its path.
    The findings are shown at the end. Without `warns`, the warnings are left to the caller, unless there is an error.
    """
    from bundle.execution.journal import Journal
    from bundle.run.workspace import Workspace

    options, journal = Options(**settings), Journal()
    with console.progress() as journal.progress:
        workspace = Workspace(options, journal, destination=destination)
        try:
            with journal.phase("read", "Reading"):
                block = workspace.read(path, reading) if isinstance(path, Path) else path
            yield block, workspace, journal
        except BaseException:
            workspace.close(failed=True)
            warns = True
            raise
        finally:
            workspace.close()
            console.show([finding for finding in journal.findings if warns or finding.severity is Severity.NOTE])
