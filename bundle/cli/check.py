"""aerobundle check."""

from bundle.cli.shared import BlockPath, ControlFile, Memory, NavigationFiles, ScratchFolder, Threads, opened


def check(
    block: BlockPath,
    control: ControlFile = None,
    navigation: NavigationFiles = None,
    memory: Memory = None,
    scratch: ScratchFolder = None,
    threads: Threads = None,
) -> None:
    """Say what is wrong or weak in a block, without adjusting it."""
    with opened(block, control, navigation, memory=memory, scratch=scratch, threads=threads) as (
        given,
        workspace,
        journal,
    ):
        from bundle.execution.threads import single_threaded_blas
        from bundle.inspection import diagnose
        from bundle.journal import counted

        with single_threaded_blas():
            diagnose(given, workspace, journal)
        findings, journal.warnings = journal.warnings, []
    sizes = (len(given.photos), "photo"), (len(given.points), "point"), (len(given.observations), "measurement")
    print(f"{', '.join(counted(*size) for size in sizes)}: the block can be adjusted.")
    print("\n".join(f"- {finding}" for finding in findings) or "Nothing weak was found.")
