"""What the readers had to say of the input."""

from collections.abc import Iterable

from blocks.reading import Assumption
from bundle.findings import Code, Finding, Severity


def of_the_readers(notes: Iterable[str]) -> list[Finding]:
    """For a block's notes. Those on defaults that the adjustment checks ask for no action."""
    return [
        Finding(Code.INPUT, Severity.NOTE if isinstance(note, Assumption) else Severity.WARNING, str(note))
        for note in notes
    ]
