"""Pieces of the sentences that users read."""

from collections.abc import Sequence
from decimal import Decimal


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


def length_unit(metres: float, crs: str | None) -> str:
    """The name of a unit of so many metres. A block without a coordinate system does not say what its unit is."""
    return _LENGTHS.get(round(float(metres), 7), "units") if crs else "units"
