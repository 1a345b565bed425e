"""A mend: an unusual effect that is beyond doubt, with the options that state it."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

from blocks.block import Block
from blocks.camera_settings import with_camera_settings
from blocks.geodesy.site_grid import can_calibrate
from blocks.navigation_settings import with_navigation_settings
from bundle.findings import Code, Finding, Severity
from bundle.hypotheses.edits import EDITS

NAVIGATION_SETTINGS, CAMERA_SETTINGS = (
    tuple(signature(function).parameters)[1:] for function in (with_navigation_settings, with_camera_settings)
)
"""The keywords that change the stated model."""
SITE = "site calibration"


@dataclass(frozen=True)
class Mend:
    """Checkpoints and summary.json hold it as JSON."""

    mend: str
    """What kind of change it is, such as "shift"."""
    reason: str
    """What was found, as a sentence."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """Of `bundle.read` and `bundle.adjust`. Stretches are added to those that the block has."""
    edit: dict[str, Any] = field(default_factory=dict)
    """For a kind that is one of the `EDITS`: what that takes."""
    size: float = 0.0
    """For a lens: how wrong it was found to be, as its prior counts that."""

    @property
    def options(self) -> str:
        """Of the command."""
        words = list[str]()
        for name, value in self.keywords.items():
            flag = "--stretch" if name == "stretches" else f"--{name.replace('_', '-')}"
            for one in value if isinstance(value, list) else [value]:
                words += [flag] if one is True else [f"{flag}={one}"] if one.startswith("-") else [flag, one]
        return shlex.join(words)

    @property
    def is_of_the_cameras(self) -> bool:
        """Such a mend frees parameters, so that the cameras of the result are those that its poses go with."""
        return bool(self.keywords.keys() & CAMERA_SETTINGS)

    def shown(self) -> dict[str, Any]:
        shown = {"mend": self.mend, "reason": self.reason, "options": self.options, "keywords": self.keywords}
        return shown | ({"edit": self.edit} if self.mend in EDITS else {})

    def made(self) -> Finding:
        if self.mend in EDITS:
            return Finding(Code.MEND, Severity.WARNING, f"{self.reason} {EDITS[self.mend].done}")
        done = "So the navigation data were left out" if "navigation" in self.keywords else "That was allowed for"
        return Finding(
            Code.MEND, Severity.WARNING, f"{self.reason} {done}{f', as by {self.options}' * bool(self.keywords)}."
        )

    def advised(self, block: Block, severity: Severity) -> Finding:
        """That it has not been made."""
        remedy = f"To allow for that, give {self.options or '--mend auto'}"
        for name, value in self.keywords.items() if _has_settings_file(block) else ():
            if isinstance(value, str) and value.isalpha() and name not in ("navigation", *CAMERA_SETTINGS):
                remedy += f', or set {name} = "{value}" under [navigation]'
        return Finding(Code.UNMENDED, severity, self.reason, remedy + ".")


def for_another_frame(block: Block, reason: str) -> Mend:
    """For positions that are not in the control's frame. A block that states no system can be on a site grid."""
    if block.crs is None and not block.navigation.site_calibration and can_calibrate([block.control], block):
        return Mend(SITE, reason, {"site_calibration": True})
    return Mend("navigation", reason, {"navigation": "none"})


def _has_settings_file(block: Block) -> bool:
    return not block.sources or any(Path(source).name == "block.toml" for source in block.sources)


def with_settings(block: Block, keywords: dict[str, Any]) -> Block:
    block = with_camera_settings(block, **{name: keywords[name] for name in keywords.keys() & CAMERA_SETTINGS})
    return with_navigation_settings(block, **{name: keywords[name] for name in keywords.keys() - CAMERA_SETTINGS})


def mended(block: Block, mends: Iterable[Mend]) -> Block:
    for mend in mends:
        block, keywords = (
            EDITS[mend.mend].make(block, **mend.edit) if mend.mend in EDITS else block,
            dict(mend.keywords),
        )
        if "stretches" in keywords:
            keywords["stretches"] = [*block.navigation.stretches, *keywords["stretches"]]
        block = with_settings(block, keywords)
    return block
