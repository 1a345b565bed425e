"""A table of block.toml, whose values are checked as they are asked for."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blocks import limits
from blocks.errors import InputError
from blocks.formats.common.systems import known_system
from blocks.reading import choices, shown

TOP_KEYS = (
    "format",
    "sigma_image",
    "crs",
    "unit",
    "angles",
    "refraction",
    "geoid",
    "assumed",
    "cameras",
    "control",
    "navigation",
    "rigs",
)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= limits.MAGNITUDE


@dataclass(frozen=True)
class Section:
    """A table of the file. tomllib keeps no line numbers, so an error looks its key up in the text."""

    values: dict[str, Any]
    path: Path
    text: str
    place: tuple[str, ...] = ()

    def error(self, message: str, key: str | None = None) -> InputError:
        start = 0
        if self.place:
            heading = r"\s*\.\s*".join(f"[\"']?{re.escape(part)}[\"']?" for part in self.place)
            found = re.search(rf"^[ \t]*\[\s*{heading}\s*\]", self.text, re.MULTILINE)
            start = found.start() if found else 0
        pattern = rf"(?:^[ \t]*\[?|[{{,.][ \t]*)[\"']?{re.escape(key or '')}[\"']?[ \t]*[=.\]]"
        found = re.compile(pattern, re.MULTILINE).search(self.text, start) if key else None
        return InputError(message, self.path, self.text.count("\n", 0, found.start() if found else start) + 1)

    def allow(self, keys: Sequence[str]) -> None:
        for key in self.values:
            if key not in keys:
                mend = choices(key, keys)
                if self.place and key in TOP_KEYS:
                    mend = "move it to the top of the file, above every [heading]"
                raise self.error(f"unknown key {shown(key)}; {mend}", key)

    def section(self, key: str) -> "Section":
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            raise self.error(f"{key} must be a table; write [{'.'.join((*self.place, key))}] above its keys", key)
        return Section(values, self.path, self.text, (*self.place, key))

    def get(self, key: str, kind: type, default: Any = None) -> Any:
        value = self.values.get(key, default)
        if key in self.values and not (_is_number(value) if kind is float else type(value) is kind):
            wanted = {float: "a finite number, without quotes", str: "text in quotes", bool: "true or false"}
            raise self.error(f"{key} is {shown(value)}; give {wanted.get(kind, 'a list in brackets')}", key)
        return float(value) if kind is float and value is not None else value

    def choice(self, key: str, options: Sequence[str]) -> str:
        """The first option is the default."""
        value = self.get(key, str, options[0]).strip().casefold()
        if value not in options:
            raise self.error(f"{key} cannot be {shown(value)}; {choices(value, options)}", key)
        return value

    def optional_choice(self, key: str, options: Sequence[str]) -> str | None:
        return self.choice(key, options) if key in self.values else None

    def triple(self, key: str) -> tuple[tuple[float, float, float], bool]:
        """Three numbers, and whether to estimate them."""
        value, estimate = self.values.get(key, "none"), self.get(f"estimate_{key}", bool, False)
        if isinstance(value, str):
            return (0.0, 0.0, 0.0), self.choice(key, ("none", "estimate", "flight")) != "none" or estimate
        return self.three_numbers(key, ', "estimate", "flight" or "none"'), estimate

    def crs(self) -> str | None:
        crs = self.get("crs", str)
        if crs is not None:
            try:
                known_system(crs)
            except InputError as error:
                raise self.error(error.message, "crs") from None
        return crs

    def three_numbers(self, key: str, or_else: str = "") -> tuple[float, float, float]:
        value = self.values[key]
        if not (isinstance(value, list) and len(value) == 3 and all(map(_is_number, value))):
            raise self.error(f"{key} is {shown(value)}; give three numbers in brackets{or_else}", key)
        return float(value[0]), float(value[1]), float(value[2])

    @contextmanager
    def blaming(self, what: str) -> Iterator[None]:
        """Give an error the line of the first key that its message names."""
        try:
            yield
        except InputError as error:
            key = next((word for word in re.findall(r"\w+", error.message) if word in self.values), None)
            raise self.error(f"{what}: {error.message}", key) from None
