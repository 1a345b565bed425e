"""The syntax of a project. A key `$NAME :` has all text up to the next; one in the first column opens a section."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from blocks.errors import InputError
from blocks.reading import Reading, finite_numbers, shown
from blocks.tables import text

_KEY = re.compile(r"(\s*)\$(\w+)\s*:?(.*)")
_BLANKS = re.compile(r"(?<!\\)\s+")


def words_of(line: str) -> list[str]:
    """A blank within a word has a backslash before it."""
    return [word.replace("\\ ", " ") for word in _BLANKS.split(line.strip()) if word] if "\\" in line else line.split()


def as_word(name: str) -> str:
    if not name or re.search(r"^[$#]|[^\S ]|\\( |$)", name):
        raise InputError(f"Inpho's project cannot hold the name {shown(name)}; rename it")
    return name.replace(" ", "\\ ")


@dataclass
class Entry:
    key: str
    path: Path
    line: int
    lines: list[tuple[int, str]] = field(default_factory=list)
    """The first is the rest of the key's own line."""
    entries: list["Entry"] = field(default_factory=list)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(message, self.path, line or self.line)

    def all(self, *keys: str) -> list["Entry"]:
        return [entry for entry in self.entries if entry.key in keys]

    def text(self, key: str, default: str | None = None) -> str:
        if not self.all(key) and default is None:
            raise self.error(f"${self.key} has no ${key}; export the project again")
        found = next(("\n".join(line for _, line in entry.lines) for entry in self.all(key)), default or "")
        return found.strip().replace("\\ ", " ")

    def numbers(self, key: str, count: int, default: float | None = None) -> np.ndarray:
        """The last so many words of an entry. With a `default`, the entry may be absent."""
        if not self.all(key) and default is not None:
            return np.full(count, default)
        words = self.text(key).split()
        return self.all(key)[0].finite(words[-count:] if key == "EXT_ORI" else words[:count], count)

    def finite(self, words: list[str], count: int, line: int | None = None) -> np.ndarray:
        if (found := finite_numbers(words, count)) is None:
            given = shown(" ".join(words))
            raise self.error(f"${self.key} needs {count} finite numbers here, and has {given}; correct it", line)
        return np.array(found)

    def rows(self, count: int) -> list[tuple[int, str, np.ndarray, list[str]]]:
        """Of a list of points: each one's line, its name, so many numbers, and its further words."""
        split = ((line, words) for line, content in self.lines if (words := words_of(content)))
        return [(line, own[0], self.finite(own[1 : 1 + count], count, line), own[1 + count :]) for line, own in split]


def parse(path: Path, reading: Reading) -> Entry:
    """The file, whose entries are its sections."""
    whole = last = Entry("the file", path, 1)
    for line, content in text.lines(path, reading):
        if content.lstrip().startswith("#"):
            continue
        if (found := _KEY.match(content)) is None:
            last.lines.append((line, content))
            continue
        last = Entry(found[2], path, line, [(line, found[3])])
        (whole.entries[-1] if found[1] and whole.entries else whole).entries.append(last)
    if not last.key.startswith("END"):
        raise last.error(f"${last.key} is not closed; check that the file is whole")
    return whole
