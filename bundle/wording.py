"""Pieces of the sentences that users read."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float, sign: bool = False) -> str:
    """With three digits, and no exponent."""
    return format(Decimal(f"{value:.3g}" if abs(value) < 1e3 else f"{value:.0f}"), "+f" if sign else "f")


def in_words(items: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def first_few(items: Sequence[str], most: int) -> str:
    """As in "a, b and 5 more"."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


_LENGTHS = {1.0: "m", 0.3048: "ft", 0.3048006: "US ft"}


def length_unit(metres: float, crs: str | None, named: str | None = None) -> str:
    """The name of a unit of so many metres. Without a coordinate system it is known only if the user has named it."""
    return _LENGTHS.get(round(float(metres), 7), "units") if crs else named or "units"


def length_units(metres: Iterable[float], crs: str | None, named: str | None) -> tuple[str, ...]:
    """Of X, Y and Z."""
    return tuple(length_unit(size, crs, named) for size in metres)


def of_the_global_test(sigma0: float, test: dict[str, Any]) -> str:
    """A clause on what sigma0 shows. `test` is as in summary.json."""
    if "image" in test["estimated"]:
        return "the image sigmas were estimated from these residuals, so it is no test of them"
    others = f" (the {in_words(test['estimated'])} sigmas were estimated)" * bool(test["estimated"])
    if test["passed"]:
        return f"the residuals agree with the given sigmas{others}"
    change = f"{float(f'{100 * abs(sigma0 - 1):.2g}'):g}% {'larger' if sigma0 > 1 else 'smaller'} than"
    size = f"{figure(sigma0)} times what" if sigma0 >= 2 else change
    return f"the residuals are {size} the given sigmas predict{others}"
