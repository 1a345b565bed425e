"""A study's file, and the runs that it asks for: blocks or simulator settings × adjustment options × seeds."""

import hashlib
import json
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass, fields
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

from blocks.errors import InputError
from blocks.formats.recognise import recognise
from blocks.reading import choices
from blocks.simulator import Simulation
from bundle.studies import adjusting

FORMAT = 1
EXAMPLES = Path(__file__).with_name("examples")
_KEYS = ("format", "title", "blocks", "seeds", "together", "simulate", "adjust")
_MOST_RUNS = 1_000_000
_OF_SEVERAL_FILES = ("folder", "colmap", "opensfm", "loose")


@dataclass(frozen=True)
class Run:
    key: str
    """Stands for all that decides the result, so that a run is known again when the study has been edited."""
    settings: dict[str, Any]
    """As the table shows them."""
    block: str | None
    simulate: dict[str, Any]
    adjust: dict[str, Any]


@dataclass(frozen=True)
class Study:
    title: str
    text: str
    runs: list[Run]
    factors: list[list[str]]
    """The settings that vary, seeds aside. Those in one list vary together."""
    folders: tuple[Path, ...]


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def read_study(path: Path) -> Study:
    """Every combination is checked here, so that a slip shows before the first run."""
    if not path.is_file() and str(path) in example_names():
        path = EXAMPLES / f"{path}.toml"
    try:
        text = path.read_text("utf-8-sig")
        given = tomllib.loads(text)
    except OSError as error:
        mend = f"give a study's TOML file, or one of the examples {', '.join(example_names())}"
        raise InputError(f"it cannot be read ({error.strerror}); {mend}", path) from None
    except UnicodeDecodeError:
        raise InputError("this is not UTF-8 text; save it as UTF-8", path) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{error}; mend the TOML there", path) from None
    try:
        return _study(given, text, path)
    except InputError as error:
        raise InputError(error.message, path, _line(text, error.message)) from None


def _line(text: str, message: str) -> int | None:
    """Of the first key that the message names before its mend. One that two tables have is taken from the table that
    the message begins with, or else from [simulate].
    """
    lines: dict[str, int] = {}
    table, meant = "", "adjust" if message.startswith("[adjust]") else "simulate"
    for at, line in enumerate(text.splitlines(), 1):
        if match := re.match(r"\s*(\[?)(\w+)\s*[=\]]", line):
            table = match[2] if match[1] else table
            if table == meant or match[2] not in lines:
                lines[match[2]] = at
    words = re.findall(r"\w+", message.removeprefix(f"[{meant}]").split(";")[0])
    quoted = [] if message.startswith(f"[{meant}] {words[0]}:") else re.findall(r"'(\w+)'", message)
    return next((lines[word] for word in quoted + words if word in lines), None)


def _study(given: dict[str, Any], text: str, path: Path) -> Study:
    if type(version := given.get("format")) is not int or version < 1:
        raise InputError(f"the study states no valid format; begin it with format = {FORMAT}")
    if version > FORMAT:
        raise InputError(f"format {version} is newer than this program's {FORMAT}; update aerobundle")
    for key in given.keys() - set(_KEYS):
        raise InputError(f"a study has no key {key!r}; {choices(key, _KEYS)}")
    simulate = _table(given, "simulate", [field.name for field in fields(Simulation)])
    adjust = _table(given, "adjust", adjusting.option_names())
    if "seed" in simulate:
        raise InputError("'seed' is not set here; write seeds = 5, or seeds = [7, 8], above the first table")
    folders = _folders(given, path)
    values = ({"block": list(folders)} if folders else {}) | simulate
    values |= {adjusting.column_of(name): own for name, own in adjust.items()}
    groups = _groups(given.get("together", []), values)
    seeds: list[dict[str, Any]] = [{}] if folders else [{"seed": seed} for seed in _seeds(given.get("seeds", 1))]
    if (count := prod(len(values[group[0]]) for group in groups) * len(seeds)) > _MOST_RUNS:
        raise InputError(f"this makes {count:,} runs, and a study holds {_MOST_RUNS:,}; vary less, or split it")

    runs, contents = [], {name: _contents(folder, path) for name, folder in folders.items()}
    for places in product(*(range(len(values[group[0]])) for group in groups)):
        chosen = {name: values[name][at] for group, at in zip(groups, places, strict=True) for name in group}
        chosen = {name: chosen[name] for name in values}
        own = {name: chosen[name] for name in simulate}
        Simulation().changed(**own)
        options = {name: chosen[adjusting.column_of(name)] for name in adjust}
        options = adjusting.keywords(options, path.parent, simulated=not folders)
        shown = {name: _as_one_cell(value) for name, value in chosen.items()}
        block = str(folders[chosen["block"]]) if folders else None
        for seed in seeds:
            decisive = json.dumps([chosen | seed, contents.get(chosen.get("block", ""))], sort_keys=True)
            runs.append(
                Run(hashlib.sha256(decisive.encode()).hexdigest()[:16], shown | seed, block, own | seed, options)
            )
    factors = [group for group in groups if len(values[group[0]]) > 1]
    return Study(str(given.get("title", path.stem)), text, runs, factors, tuple(folders.values()))


def _table(given: dict[str, Any], name: str, known: list[str]) -> dict[str, list[Any]]:
    """Each setting's values."""
    if not isinstance(table := given.get(name, {}), dict):
        raise InputError(f"{name} is not a table; write [{name}] on a line of its own, with its settings below")
    lists = {key: value if isinstance(value, list) else [value] for key, value in table.items()}
    for key, values in lists.items():
        if key not in known:
            mend = "move it above the first table" if key in _KEYS else choices(key, known)
            raise InputError(f"[{name}] has no setting {key!r}; {mend}")
        parts = [part for value in values for part in (value if isinstance(value, list) else [value])]
        if not values or not all(isinstance(part, str | int | float) for part in parts):
            mend = "give a number, text, true or false, or a list of those to try"
            raise InputError(f"[{name}] {key}: it is {table[key]!r}; {mend}")
    return lists


def _as_one_cell(value: Any) -> Any:
    return ",".join(map(str, value)) or "none" if isinstance(value, list) else value


def _folders(given: dict[str, Any], path: Path) -> dict[str, Path]:
    if "blocks" not in given:
        if "simulate" not in given:
            raise InputError('the study has nothing to adjust; give blocks = ["a-folder"], or a [simulate] table')
        return {}
    if "simulate" in given or "seeds" in given:
        raise InputError("blocks are adjusted as they are, with no [simulate] or seeds; leave out one or the other")
    if not (isinstance(names := given["blocks"], list) and names and all(isinstance(name, str) for name in names)):
        raise InputError('blocks is not a list of paths; write blocks = ["first", "second"]')
    for name in names:
        if not (path.parent / name).exists():
            raise InputError(f"blocks names {name!r}, which is not there; give its path from the study's folder")
        if names.count(name) > 1:
            raise InputError(f"blocks names {name!r} twice; remove one")
    return {name: (path.parent / name).resolve() for name in names}


def _contents(block: Path, study: Path) -> list[tuple[str, int, int]]:
    """Enough to notice that a block was edited, without reading it. Its files may lie in a subfolder of the one that
    was named, or beside the file that was.
    """
    places = {block}
    with suppress(InputError, OSError):  # the run will say what is wrong
        kind, found = recognise(block)
        places.add(found.parent if found.is_file() and kind in _OF_SEVERAL_FILES else found)
    files = sorted(
        {file for place in places for file in (place.iterdir() if place.is_dir() else [place])} - {study.resolve()}
    )
    stamps = ((file.name, file.stat()) for file in files if file.is_file() and file.name[0] != ".")
    return [(name, stamp.st_size, stamp.st_mtime_ns) for name, stamp in stamps]


def _seeds(seeds: Any) -> list[int]:
    if type(seeds) is int and 1 <= seeds <= _MOST_RUNS:
        return list(range(seeds))
    whole = isinstance(seeds, list) and seeds and all(type(seed) is int and seed >= 0 for seed in seeds)
    if not whole or len(set(seeds)) < len(seeds):
        raise InputError(
            f"seeds is {seeds!r}; give how many, such as 5, or a list of different whole numbers from 0 up"
        )
    return seeds


def _groups(together: Any, values: dict[str, list[Any]]) -> list[list[str]]:
    """The axes of the grid, in the file's order."""
    if not (isinstance(together, list) and all(isinstance(group, list) and group for group in together)):
        raise InputError('together is not a list of lists; write together = [["strips", "photos_per_strip"]]')
    names = [name for group in together for name in group]
    for name in names:
        if not isinstance(name, str) or name not in values or names.count(name) > 1:
            raise InputError(f"together names {name}, which is not set or is named twice; name each setting once")
    for group in together:
        if len({len(values[name]) for name in group}) > 1:
            raise InputError(f"together joins {', '.join(group)}, whose lists differ in length; make them equally long")
    order = list(values)
    groups = sorted([*together, *([name] for name in values if name not in names)], key=lambda g: order.index(g[0]))
    for group in groups:
        if len(set(zip(*(map(_as_one_cell, values[name]) for name in group), strict=True))) < len(values[group[0]]):
            name = group[0].removeprefix(adjusting.PREFIX)
            mend = "remove one, or write [[...]] if the list is one value"
            raise InputError(f"{'[adjust] ' * (name != group[0])}{name} has a value twice; {mend}")
    return groups
