"""What a run has done so far: its phases' times, its iterations and its warnings."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

Progress = Callable[[str, float], None]
"""Is told what is being done, and what share of that is through."""


@dataclass(eq=False)
class Journal:
    progress: Progress | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    abandoned: set[str] = field(default_factory=set)
    """The photos that an earlier attempt could not determine once their blunders were removed."""
    stage: str = "first"
    rounds: int = 0
    stopped: str = ""
    converged: bool = False
    _doing: str = ""
    _inner: float = 0.0

    @contextmanager
    def phase(self, name: str, doing: str = "") -> Iterator[None]:
        """Time a phase. What a phase within it takes counts for that one alone."""
        outer, before, self._inner, self._doing = self._doing, self._inner, 0.0, doing or self._doing
        started = time.perf_counter()
        self.advance(0.0)
        try:
            yield
        finally:
            taken = time.perf_counter() - started
            self.seconds[name] = self.seconds.get(name, 0.0) + taken - self._inner
            self._doing, self._inner = outer, before + taken

    def advance(self, share: float) -> None:
        if self.progress is not None:
            self.progress(self._doing, share)

    def warn(self, *sentences: str) -> None:
        self.warnings += [sentence for sentence in sentences if sentence not in self.warnings]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
