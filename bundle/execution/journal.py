"""What a run tells its user: how far it is, how long its phases took, and what it has found. It steers nothing."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from bundle.findings import Finding, gravest_first, notes_of, verdict_of, warnings_of

Progress = Callable[[str, float], None]
"""Is told what is being done, and what share of that is through."""


@dataclass(eq=False)
class Journal:
    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    of_the_plan: list[Finding] = field(default_factory=list)
    """What holds only for the plan at hand. Each plan gets a new list."""
    input_words: list[str] = field(default_factory=list)
    """The input and the options of reading and writing, if the command line gave them."""
    _lasting: list[Finding] = field(default_factory=list)
    _doing: str = ""
    _seconds_within: float = 0.0

    @contextmanager
    def phase(self, name: str, doing: str = "") -> Iterator[None]:
        """Time a phase. What a phase within it takes counts for that one alone."""
        outer_doing = self._doing
        outer_within = self._seconds_within
        self._doing = doing or outer_doing
        self._seconds_within = 0.0
        started = time.perf_counter()
        self.advance(0.0)
        try:
            yield
        finally:
            taken = time.perf_counter() - started
            self.seconds[name] = self.seconds.get(name, 0.0) + taken - self._seconds_within
            self._doing = outer_doing
            self._seconds_within = outer_within + taken

    def doing(self, what: str) -> None:
        """Within a phase."""
        self._doing = what
        self.advance(0.0)

    def advance(self, share: float) -> None:
        if self.progress is not None:
            self.progress(self._doing, share)

    def say(self, *findings: Finding) -> None:
        """What holds for the whole run."""
        self._lasting += findings

    @property
    def findings(self) -> list[Finding]:
        """The gravest first."""
        return gravest_first([*self._lasting, *self.of_the_plan])

    @property
    def notes(self) -> list[str]:
        return notes_of(self.findings)

    @property
    def warnings(self) -> list[str]:
        return warnings_of(self.findings)

    def verdict(self) -> tuple[str, list[str]]:
        """With the warnings that it rests on."""
        return verdict_of(self.findings)
