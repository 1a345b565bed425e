"""Progress, notes and warnings, on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bundle.findings import Finding, notes_of, warnings_of

_QUIET = 2.0  # seconds between lines of progress where there is no terminal to redraw


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        say(f"warning: {sentence}")


def show(findings: Sequence[Finding]) -> None:
    """The notes, and then the warnings, which so stay in sight."""
    for sentence in notes_of(findings):
        say(f"note: {sentence}")
    warn(warnings_of(findings))


def tell(of_reading: Sequence[str]) -> None:
    """A block's notes."""
    from bundle.causes.reading import of_the_readers

    show(of_the_readers(of_reading))


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """A function to be told what is being done and what share of it is through. Short work shows nothing."""
    with _announcing_compilation():
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            columns = TimeElapsedColumn(), BarColumn(), TextColumn("{task.description}")
            with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
                task = bar.add_task("Starting", total=1.001)  # at its total, a task's clock would stop
                yield lambda doing, share: bar.update(task, description=doing, completed=share)
            return
        started = last = time.monotonic()

        def line(doing: str, share: float) -> None:
            nonlocal last
            if doing and time.monotonic() - last > _QUIET:
                last = time.monotonic()
                say(f"{last - started:5.0f} s  {doing}")

        yield line


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    from numba.core import event

    class Once(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("Compiling the kernels that this run needs. They are kept, so later runs start at once.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Once()):
        yield
