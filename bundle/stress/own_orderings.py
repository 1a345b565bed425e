"""Orderings that the user brings: a file of the photos' names, or a function in a Python file."""

import runpy
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blocks.block import Block
from blocks.errors import InputError
from blocks.reading import Reading
from blocks.tables.text import lines
from bundle.run.inspection import photo_graph, predict
from bundle.run.options import ORDERINGS, choose


@dataclass(frozen=True)
class OwnOrdering:
    file: Path
    function: str = ""
    """Without one, the file has a photo's name on each line."""

    def order(self, block: Block) -> list[str]:
        """It is made once, so that each run has the order that was predicted, even if the function draws lots."""
        names = self._from_the_function(photo_graph(block)) if self.function else self._from_the_lines()
        try:
            predict(block, ordering=names)
        except InputError as error:
            raise InputError(error.message, self.file) from None
        return names

    def _from_the_lines(self) -> list[str]:
        return [name for _, line in lines(self.file, Reading()) if (name := line.strip())]

    def _from_the_function(self, graph: Any) -> list[str]:
        try:
            function = runpy.run_path(str(self.file)).get(self.function)
            if callable(function) and (names := function(graph)) is not None:
                return list(map(str, names))
        except Exception as error:  # the user's code may raise anything
            within = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == str(self.file)]
            mend = f"mend {self.function}, which is to return the photos' names in their order"
            raise InputError(f"{type(error).__name__}: {error}; {mend}", self.file, [None, *within][-1]) from None
        raise InputError(f"it has no function {self.function} that returns the photos' names; write one", self.file)


def by_label(entries: list[str]) -> dict[str, str | OwnOrdering]:
    """Each entry of --ordering, by what the table and the pictures call it."""
    orderings: dict[str, str | OwnOrdering] = {}
    for entry in entries:
        label, ordering = (entry, entry) if entry in ORDERINGS else _own(entry)
        if label.casefold() in map(str.casefold, orderings) or (label in ORDERINGS and label != entry):
            raise InputError(f"another ordering is called {label} too; rename {entry}")
        orderings[label] = ordering
    return orderings


def _own(entry: str) -> tuple[str, OwnOrdering]:
    file, _, function = entry.rpartition(":")
    own = OwnOrdering(Path(file), function) if file.endswith(".py") else OwnOrdering(Path(entry))
    if not own.file.is_file():
        if not own.file.suffix:
            choose("ordering", entry, ORDERINGS)
        raise InputError("there is no such file of an ordering; check the path", own.file)
    if own.file.suffix == ".py" and not own.function:
        raise InputError(f"name the function too, as in {own.file}:my_order", own.file)
    return own.function or own.file.stem, own
