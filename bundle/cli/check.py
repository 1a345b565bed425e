"""aerobundle check."""

from typing import Any

from bundle.cli.reading import reads_block
from bundle.cli.shared import BlockPath, Memory, ScratchFolder, Threads, opened, size_of


@reads_block
def check(
    block: BlockPath,
    memory: Memory = None,
    scratch: ScratchFolder = None,
    threads: Threads = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Say what is wrong or weak in a block, without adjusting it."""
    settings: dict[str, Any] = {"memory": memory, "scratch": scratch, "threads": threads}
    with opened(block, reading, warns=False, **settings) as (given, workspace, journal):
        from bundle.execution.threads import single_threaded_blas
        from bundle.run.inspection import diagnose

        with single_threaded_blas():
            diagnose(given, workspace, journal)
    print(f"{size_of(given)}: the block can be adjusted.")
    print("\n".join(f"- {warning}" for warning in journal.warnings) or "Nothing weak was found.")
