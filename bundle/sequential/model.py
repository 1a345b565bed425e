"""What the two models, a block and a linear problem, have in common. Each answers these:

entries, select, get   the records that a user gives; the observations in use that a user names; one's record
apply                  makes an edit, and returns the rows that go, those that come, and the scope of these
scope, rows            which rows go with some observations; those rows, or all
locate                 where observations lie in some rows (-1 while they wait), and their names
colouring              takes the residuals of some rows to the observations' own units
errors                 has as its row i how an error of observation i shows in those rows; None stands for I
estimates              unknowns by name, after some steps
node, held             for each unknown the first of those that stay together with it; those that a datum holds
"""

from collections.abc import Iterable, Mapping
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from blocks.errors import InputError

Key = tuple[Any, ...]
"""("image", photo, point), ("row", name), or a name as `Survey.names` gives it, such as ("control", point, "Z")."""
Record = tuple[Any, ...]
"""An observation's values, in the user's units, with its sigma last."""
Edit = dict[Key, Record | None]
"""What each observation is to be; None deletes it."""


class Estimates(NamedTuple):
    """Some unknowns by name, in the user's terms."""

    names: list[Any]
    values: np.ndarray
    labels: np.ndarray
    """Of what they depend on: the number of a column, or -1 - (3 × point + axis) for a tie point's coordinate."""
    derivatives: sparse.csr_array
    """By the steps of those."""


def describe(key: Key) -> str:
    if key[0] == "image":
        return f"the measurement of point {key[2]} in photo {key[1]}"
    return f"row {key[1]}" if key[0] == "row" else f"{key[0]} {key[-1]} of {' to '.join(key[1:-1])}"


def number(value: Any, what: str) -> float:
    try:
        if isfinite(result := float(value)) and abs(result) < 1e100 and not isinstance(value, bool):
            return result
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} is {value!r}; give a finite number")


def checked_sigma(value: Any, key: Key) -> float:
    sigma = number(value, f"the sigma of {describe(key)}")
    if sigma < 1e-50 and not (sigma == 0 and key[0] == "control"):
        raise InputError(f"the sigma of {describe(key)} is {value}; give a number above 0")
    return sigma


def listed(given: Any) -> list[Any]:
    """One name stands for a list of one."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def with_values(given: Any) -> list[tuple[Any, Any]]:
    return list(given.items()) if isinstance(given, Mapping) else [(name, None) for name in listed(given)]


def arguments(given: Any, named: dict[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    """All keyword arguments, with the positional one as the first."""
    for name in named.keys() - set(known):
        raise InputError(f"this adjustment takes no {name!r} here; use {', '.join(known)}")
    if given is not None and known[0] in named:
        raise InputError(f"{known[0]} is given twice; give it once")
    return dict.fromkeys(known, ()) | named | ({} if given is None else {known[0]: given})


def once(keys: list[Key]) -> list[Key]:
    seen: set[Key] = set()
    for key in keys:
        if key in seen:
            raise InputError(f"{describe(key)} is named twice; name it once")
        seen.add(key)
    return keys
