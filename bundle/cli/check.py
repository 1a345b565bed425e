"""aerobundle check."""

from typing import Any

from bundle.cli.reading import reads_block
from bundle.cli.shared import BlockPath, Memory, ScratchFolder, Threads, opened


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
    with opened(block, reading, warns=False, memory=memory, scratch=scratch, threads=threads) as (
        given,
        workspace,
        journal,
    ):
        from bundle.execution.threads import single_threaded_blas
        from bundle.run.inspection import diagnose
        from bundle.wording import counted

        with single_threaded_blas():
            diagnose(given, workspace, journal)
    sizes = (len(given.photos), "photo"), (len(given.points), "point"), (len(given.observations), "measurement")
    print(f"{', '.join(counted(*size) for size in sizes)}: the block can be adjusted.")
    print("\n".join(f"- {warning}" for warning in journal.warnings) or "Nothing weak was found.")
