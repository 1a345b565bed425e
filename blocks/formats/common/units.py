"""Units of length in headings, and what turns such a column into the unit of its system."""

import re

import numpy as np

from blocks.tables import Table

FOOT = 0.3048
US_FOOT = 1200 / 3937
METRES = {"m": 1.0, "metre": 1.0, "metres": 1.0, "meter": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001}
_FEET = {
    **dict.fromkeys(("ift", "intft", "intlft", "internationalfoot", "internationalfeet"), FOOT),
    **dict.fromkeys(("usft", "ftus", "sft", "usfoot", "usfeet", "footus", "surveyfoot", "surveyfeet"), US_FOOT),
    **dict.fromkeys(("ussurveyft", "ussurveyfoot", "ussurveyfeet", "usftsurvey"), US_FOOT),
}
_ANY_FOOT = ("ft", "foot", "feet")


def metres_in(unit: str, wanted: float = 1.0) -> float | None:
    """The metres in a unit, or None if it is none. A plain foot is that of the `wanted` unit, if that is a foot."""
    words = re.findall(r"[a-z]+", unit)
    for word in ("".join(words), *words):  # as in `m, NAVD88`
        if word in _ANY_FOOT:
            return wanted if np.isclose(wanted, FOOT, rtol=1e-4) else FOOT
        if word in METRES | _FEET:
            return (METRES | _FEET)[word]
    return None


def factor_to(table: Table, name: str, wanted: float) -> float:
    """What turns a column into the unit of `wanted` metres. A column that states no unit is in that already."""
    metres = metres_in(table.header.units.get(name, ""), wanted)
    return 1.0 if metres is None or np.isclose(metres, wanted, rtol=1e-12) else metres / wanted
