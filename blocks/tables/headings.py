"""What one heading says: the column that it names, its unit, and the confidence of a precision."""

import re
import unicodedata
from functools import lru_cache

BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
PERCENT = re.compile(r"(?<![\d.])(\d\d(?:\.\d+)?) ?%")
SIGMAS = re.compile(r"(?<![a-z\d.])([123]) ?-?(?:σ|sigma(?![a-z]))", re.IGNORECASE)
_UNIT_AT_THE_END = re.compile(
    r"(?<=\w)[ _/,-]+(?:in )?(m|mm|cm|met(?:er|re)s?|(?:us[ _]?(?:survey[ _]?)?|intl?[ _]?|[is])?(?:ft|feet)|ftus|deg|"
    r"degrees|dd|rad|gon)$",
    re.IGNORECASE,
)
_JOINED_UNIT = re.compile(r"(?i)^([xyzenh]|elev|elevation|height|alt|altitude|(?:north|east)ing)((?:us)?(?:ft|feet))$")
_BARE_PERCENT = re.compile(r"(?i)(^[hv]|^[cl]e|acc|accuracy|prec|precision)[ _]?(68|90|95|99)(?![\d.]| ?%)")
_CONFIDENCE_WORDS = re.compile(
    r"(?i)(?:\bat )?(\d\d(?:\.\d+)? ?%)(?: ?(?:confidence|conf\b\.?|c[il]\b)(?: level| interval)?)?"
)
_EXIFTOOL_GROUP = re.compile(r"^(?:exif|composite|gps|file|system|camera|xmp[\w-]*):(?=\w)")
_NAMES_A_PRECISION = re.compile(r"prec|acc|sd|std|rms")
_BARE_AXIS = re.compile(r"^([hv])(?= ?\d)")
"""`H 95%` is a horizontal accuracy, though `H` is a height."""
_LONGEST = 200


def spelled_out(heading: str) -> str:
    """A heading with its unit and its confidence set apart: `ElevFt` is `Elev Ft`, and `CE90` is `CE 90%`."""
    text = _JOINED_UNIT.sub(r"\1 \2", unicodedata.normalize("NFKC", heading[:_LONGEST]).strip())
    return _CONFIDENCE_WORDS.sub(r"\1", _BARE_PERCENT.sub(r"\1 \2%", text))


@lru_cache(maxsize=512)  # the search for a header asks for each cell many times
def key(heading: str) -> str:
    """`Easting (m)`, `#EASTING` and `easting_ft` are one heading, and so are `H. Prec. 95%` and `hprec`."""
    text = _EXIFTOOL_GROUP.sub("", BRACKETS.sub("", spelled_out(heading).casefold()).strip())
    if PERCENT.search(text):
        text = _BARE_AXIS.sub(r"\1 accuracy", text)
    text = SIGMAS.sub("" if _NAMES_A_PRECISION.search(text) else "sigma", PERCENT.sub("", text))
    return re.sub(r"[\W_]+", "", _UNIT_AT_THE_END.sub("", text.strip()).replace("σ", "sigma"))


@lru_cache(maxsize=512)
def words(heading: str) -> tuple[str, ...]:
    """`GpsHeight (m)` and `gps_height` have the same two."""
    text = _UNIT_AT_THE_END.sub("", BRACKETS.sub("", spelled_out(heading)).strip())
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z\d])(?=[A-Z][a-z])", " ", text)
    return tuple(re.findall(r"[^\W_]+", apart.casefold()))


def unit(heading: str) -> str | None:
    """What stands in brackets, or a unit that ends the heading. A confidence is no unit."""
    text = SIGMAS.sub("", PERCENT.sub("", spelled_out(heading)))
    for inner in BRACKETS.findall(text):
        if inner := inner.strip(" ,;@"):
            return inner.casefold()
    found = _UNIT_AT_THE_END.search(BRACKETS.sub("", text).strip())
    return found[1].casefold() if found else None


def completed(name: str, heading: str) -> str:
    """A column's name as the user gave it, with the unit and the confidence of the file's own heading."""
    confidence = PERCENT.search(spelled_out(heading)) or SIGMAS.search(heading)
    if confidence and not (PERCENT.search(name) or SIGMAS.search(name)):
        name += f" ({confidence[0]})"
    return f"{name} ({unit(heading)})" if unit(heading) and not unit(name) else name
