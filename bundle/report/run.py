"""What it takes to repeat the run: its options and its input."""

import shlex
from pathlib import Path
from typing import Any

from bundle.report.facts import Facts
from bundle.report.markup import Html, join, note, table, tag
from bundle.results.outcome import NO_BEARING

_MOST_FILES = 40


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value[:20]) + f" and {len(value) - 20:,} more" * (len(value) > 20)
    return "not set" if value is None else "yes" if value is True else "no" if value is False else str(value)


def run_tables(facts: Facts) -> Html:
    summary, block = facts.summary, facts.block
    settings = [(name, _shown(value)) for name, value in summary["options"].items() if name not in NO_BEARING]
    settings += [
        ("ordering used", summary["ordering"]),
        ("sigma_image", f"{block.sigma_image:g} {facts.scene.image_unit}"),
        ("refraction", _shown(block.refraction)),
        ("angles", block.angles),
    ]
    half = (len(settings) + 1) // 2
    pairs = [[*a, *b] for a, b in zip(settings[:half], [*settings[half:], ("", "")], strict=False)]
    files = [
        [
            row["file"],
            tag("code", row["sha256"]) if row["sha256"] else "changed or gone since the run",
            f"{row['bytes'] or 0:,}",
        ]
        for row in summary["inputs"][:_MOST_FILES]
    ]
    more = "summary.json lists the other files." * (len(summary["inputs"]) > _MOST_FILES)
    again, in_python = facts.outcome.command, summary["command"] is None
    return join(
        [
            tag("p", f"This repeats the run on the files listed below.{' Add any options of reading.' * in_python}"),
            tag("pre", _without_folders(again)),
        ]
        if again and files
        else None,
        table("Options", ["Option", "Value", "Option", "Value"], pairs, 4),
        table("Input files", ["File", "SHA-256", "Bytes"], files, 2, more)
        or note("The block was built in memory, so there are no input files to give checksums of."),
    )


def _without_folders(command: str) -> str:
    """The report is handed on, so it shows no absolute path."""
    words = enumerate(shlex.split(command))
    return shlex.join(
        ("BLOCK" if at == 2 else Path(word).name) if Path(word).is_absolute() else word for at, word in words
    )
