"""The operator's lines and the JSON lines, both read into requests such as {"command": "test", "rows": ["7"]}."""

import json
import shlex
from difflib import get_close_matches
from typing import Any

from blocks.errors import InputError
from bundle.sequential.model import number

Request = dict[str, Any]

HELP = """\
add WHAT, ...             image PHOTO POINT [X Y [SIGMA]]       without values: those on file
                          image PHOTO POINT X Y SX SY [CORRELATION]
replace WHAT, ...         control POINT [AXIS [VALUE [SIGMA]]]  or POINT X Y Z SX SY SZ
                          navigation PHOTO [COMPONENT [VALUE [SIGMA]]]
                          distance FROM TO [KIND] [VALUE [SIGMA]]
                          point POINT | photo PHOTO | all       all that is on file and not in use
                          row NAME [A=1 B=-1 ...] [VALUE [SIGMA]]
delete WHICH, ...         image PHOTO POINT | control POINT [AXIS] | navigation PHOTO [COMPONENT]
test WHICH, ...           distance FROM TO [KIND] | point POINT | photo PHOTO | row NAME | unknown NAME
residuals [WHICH, ...]
reweight SIGMA WHICH, ...
solution [WHOSE, ...]     photo NAME | point NAME | camera NAME | unknown NAME
covariance [WHOSE, ...]
photo NAME X Y Z OMEGA PHI KAPPA [CAMERA [STATION] [VX VY VZ]]     a new photo, with its start values
undo | relinearise | status | save FOLDER | help | quit
Quote a name that holds a space or a comma. A line that begins with # is a comment."""

_KINDS = {"image": "images", "control": "control", "navigation": "navigation"} | {
    kind: f"{kind}s" for kind in ("distance", "point", "photo", "camera", "row", "unknown")
}
_NAMING = ("add", "replace", "delete", "test", "residuals", "reweight", "solution", "covariance")
_FIELDS = dict.fromkeys(_NAMING, tuple(_KINDS.values())) | dict.fromkeys(
    ("undo", "relinearise", "status", "help", "quit"), ()
)
_FIELDS |= {"photo": ("name", "orientation", "camera", "station", "velocity", "strip", "flight", "time")}
_FIELDS |= {"add": (*_KINDS.values(), "all"), "reweight": (*_KINDS.values(), "sigma"), "save": ("folder",)}


def from_json(line: str) -> Request:
    try:
        request = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not JSON ({error}); give one object on each line") from None
    if not isinstance(request, dict):
        raise InputError('give an object, such as {"command": "status"}')
    return request


def from_text(line: str) -> Request:
    groups = _groups(line)
    command, groups[0] = _command(groups[0][0].lower() if groups[0] else ""), groups[0][1:]
    words, request = groups[0], dict[str, Any](command=command)
    if command not in _NAMING:
        counts = {"photo": (7, 8, 9, 11, 12), "save": (1,)}.get(command, (0,))
        if len(groups) > 1 or len(words) not in counts:
            raise InputError(f"{command} takes {' or '.join(map(str, counts))} words; type help")
        if command == "photo":
            request |= {"name": words[0], "orientation": words[1:7], "camera": words[7] if words[7:] else None}
            request |= {"station": words[8]} if len(words) in (9, 12) else {}
            request |= {"velocity": words[-3:]} if len(words) > 9 else {}
        return request | ({"folder": words[0]} if command == "save" else {})
    if command == "add" and groups == [["all"]]:
        return request | {"all": True}
    if command == "reweight" and words:
        request["sigma"] = words.pop(0)
    for kind, *words in [group or [""] for group in groups] if groups != [[]] else []:
        if kind.lower() not in _KINDS or not words:
            mend = f"give one of {', '.join(_KINDS)}, and a name"
            if kind.isdigit() and request.keys() & _KINDS.values():
                mend = "a comma begins the next entry, so write numbers with a decimal point"
            raise InputError(f"{' '.join([kind, *words])!r} names nothing; {mend}")
        kind = kind.lower()
        entries = request.setdefault(_KINDS[kind], [])
        if kind == "row" and command in ("add", "replace"):
            entries.append(_row(words))
        else:
            entries += [words] if kind in ("image", "control", "navigation", "distance") else words
    return request


def _groups(line: str) -> list[list[str]]:
    """The words between the commas. A backslash is plain, as in a Windows path."""
    lexer = shlex.shlex(line, posix=False, punctuation_chars=",")
    lexer.whitespace_split, lexer.commenters = True, ""
    groups: list[list[str]] = [[]]
    try:
        for word in lexer:
            if word == ",":
                groups.append([])
            else:
                groups[-1].append(word[1:-1] if len(word) > 1 and word[0] == word[-1] in "\"'" else word)
    except ValueError:
        raise InputError("a quotation mark is not closed; close it") from None
    return groups


def _row(words: list[str]) -> list[Any]:
    pairs = [word.rsplit("=", 1) for word in words[1:] if "=" in word]
    if len(dict(pairs)) < len(pairs) or not all(name for name, _ in pairs):
        raise InputError(f"row {words[0]} names an unknown twice, or has = with no name; write as in A=1 B=-1")
    return [words[0], *([dict(pairs)] if pairs else []), *(word for word in words[1:] if "=" not in word)]


def _command(word: Any) -> str:
    if not isinstance(word, str) or word not in _FIELDS:
        near = get_close_matches(str(word), _FIELDS, 1)
        raise InputError(f"unknown command {word!r}; {f'did you mean {near[0]}?' if near else 'type help'}")
    return word


def named_in(request: Request) -> dict[str, Any]:
    """Check a request, and give what it names as keyword arguments of `Sequential`."""
    command, named = _command(request.get("command")), dict[str, Any]()
    for field in request.keys() - {"command", "id", *_FIELDS[command]}:
        raise InputError(f"{command} takes no {field!r}; it takes {', '.join(_FIELDS[command]) or 'nothing'}")
    for kind in (kind for kind in _KINDS.values() if kind in request):
        if not isinstance(request[kind], list):
            raise InputError(f"{kind} is {request[kind]!r}; give a list")
        pairs = [_entry(kind, entry if isinstance(entry, list) else [entry]) for entry in request[kind]]
        named[kind] = dict(pairs) if command in ("add", "replace") else [name for name, _ in pairs]
        if len(named[kind]) < len(pairs):
            raise InputError(f"{kind} names one twice; name each once")
        for name, values in pairs:
            if values is not None and command not in ("add", "replace"):
                raise InputError(f"{command} takes names only, and {name} comes with {values}; leave the values out")
    return named


def _parts_of_name(kind: str, entry: list[Any]) -> int:
    if kind == "distances":  # a word after the two points is the kind of distance
        return 3 if len(entry) > 2 and str(entry[2])[:1].isalpha() else 2
    whole = kind == "control" and len(entry) == 7
    return 2 if kind == "images" or (kind in ("control", "navigation") and len(entry) > 1 and not whole) else 1


def _entry(kind: str, entry: list[Any]) -> tuple[Any, Any]:
    """The name, and the values or None."""
    count = _parts_of_name(kind, entry)
    names, values = entry[:count], entry[count:]
    if len(names) < count or not all(type(name) in (str, int) and str(name).isprintable() for name in names):
        raise InputError(f"{kind}: {entry} does not begin with {'two names' if count > 1 else 'a name'}; type help")
    name = tuple(map(str, names)) if count > 1 else str(names[0])
    if kind == "rows" and len(values) == 1 and not isinstance(values[0], dict):
        return name, number(values[0], f"the value of row {name}")
    return name, values or None
