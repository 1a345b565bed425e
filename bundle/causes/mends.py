"""A mend: a change that a run makes to the stated model, with the options that repeat it."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

from blocks.block import Block
from blocks.camera_settings import with_camera_settings
from blocks.navigation_settings import with_navigation_settings

NAVIGATION_SETTINGS, CAMERA_SETTINGS = (
    tuple(signature(function).parameters)[1:] for function in (with_navigation_settings, with_camera_settings)
)
"""The keywords that change the stated model."""


@dataclass(frozen=True)
class Mend:
    """Checkpoints and summary.json hold it as JSON."""

    mend: str
    """What kind of change it is, such as "shift"."""
    reason: str
    """What was found, as a sentence."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """Of `bundle.read` and `bundle.adjust`. Stretches are added to those that the block has."""

    @property
    def options(self) -> str:
        """Of the command."""
        words = list[str]()
        for name, value in self.keywords.items():
            flag = "--stretch" if name == "stretches" else f"--{name.replace('_', '-')}"
            for one in value if isinstance(value, list) else [value]:
                words += [f"{flag}={one}"] if one.startswith("-") else [flag, one]
        return shlex.join(words)

    @property
    def leaves_out_the_navigation(self) -> bool:
        return "navigation" in self.keywords

    def shown(self) -> dict[str, Any]:
        return {"mend": self.mend, "reason": self.reason, "options": self.options, "keywords": self.keywords}

    def made(self) -> str:
        """The warning that it has been made."""
        done = "So the navigation data were left out" if self.leaves_out_the_navigation else "That was allowed for"
        return f"{self.reason} {done}, as by {self.options}."

    def advised(self, block: Block) -> str:
        """The warning that it has not."""
        text = f"{self.reason} To allow for that, give {self.options}"
        (name, value), has_settings = next(iter(self.keywords.items())), _has_settings_file(block)
        if has_settings and isinstance(value, str) and value.isalpha() and name not in ("navigation", *CAMERA_SETTINGS):
            text += f', or set {name} = "{value}" under [navigation]'
        return text + "."


def _has_settings_file(block: Block) -> bool:
    return not block.sources or any(Path(source).name == "block.toml" for source in block.sources)


def with_settings(block: Block, keywords: dict[str, Any]) -> Block:
    block = with_camera_settings(block, **{name: keywords[name] for name in keywords.keys() & CAMERA_SETTINGS})
    return with_navigation_settings(block, **{name: keywords[name] for name in keywords.keys() - CAMERA_SETTINGS})


def mended(block: Block, mends: Iterable[Mend]) -> Block:
    for mend in mends:
        keywords = dict(mend.keywords)
        if "stretches" in keywords:
            keywords["stretches"] = [*block.navigation.stretches, *keywords["stretches"]]
        block = with_settings(block, keywords)
    return block
