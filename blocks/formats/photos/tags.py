"""The tags of one photo, as Pillow finds them in the file's header. No pixel is read."""

import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blocks import limits

DAMAGE = (OSError, ValueError, SyntaxError, EOFError, struct.error)
"""What Pillow and its XML parser raise for a file that is not what it should be."""
UNREADABLE = "Unreadable"
"""The key under which a photo's values say which of its tags are damaged."""

_OF_THE_IMAGE = ("Make", "Model", "Orientation")
_OF_THE_EXPOSURE = (
    "BodySerialNumber",
    "DateTimeOriginal",
    "SubsecTimeOriginal",
    "ExifImageWidth",
    "ExifImageHeight",
    "FocalLength",
    "FocalLengthIn35mmFilm",
    "FocalPlaneXResolution",
    "FocalPlaneResolutionUnit",
)
_OF_XMP = (
    *("GpsLatitude", "GpsLongitude", "GpsLongtitude", "AbsoluteAltitude", "RelativeAltitude"),
    *("GimbalRollDegree", "GimbalPitchDegree", "GimbalYawDegree", "FlightXSpeed", "FlightYSpeed", "FlightZSpeed"),
    *("RtkFlag", "RtkStdLon", "RtkStdLat", "RtkStdHgt", "GPSXYAccuracy", "GPSZAccuracy", "UTCAtExposure"),
    *("VertCS", "AltitudeType"),
    *("DewarpData", "DewarpFlag", "CalibratedFocalLength", "CalibratedOpticalCenterX", "CameraSerialNumber"),
)
_LONGEST_VALUE = 400  # characters; DewarpData, the longest, has about 170
_TURNS_BACK: dict[int | None, str] = {
    2: "FLIP_LEFT_RIGHT",
    3: "ROTATE_180",
    4: "FLIP_TOP_BOTTOM",
    5: "TRANSPOSE",
    6: "ROTATE_90",
    7: "TRANSVERSE",
    8: "ROTATE_270",
}
"""From the picture that an orientation tag asks for to the stored one."""


@dataclass(frozen=True)
class Tags:
    name: str
    """The path below the folder of photos, with forward slashes."""
    width: int
    height: int
    """Of the pixels as they are stored, whatever the tags state and however a viewer would turn them."""
    values: Mapping[str, str]
    """By the names that EXIF and XMP give them. EXIF's position is in signed degrees and metres."""

    def text(self, key: str) -> str:
        return self.values.get(key, "")

    def number(self, *keys: str) -> float:
        """The first of these tags that holds a number, or NaN."""
        return next((value for key in keys if not np.isnan(value := as_number(self.text(key)))), np.nan)

    def positive(self, key: str) -> float:
        """Cameras write 0 for what they do not know."""
        return value if (value := self.number(key)) > 0 else np.nan


def as_number(text: str) -> float:
    """A decimal number or a fraction such as 3/100; NaN for anything else."""
    above, _, below = text.partition("/")
    try:
        value = float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        return np.nan
    return value if abs(value) <= limits.MAGNITUDE else np.nan


@contextmanager
def opened_image(path: Path) -> Iterator[Any]:
    """Pillow's image, without its warnings on large images and odd tags. Raises one of `DAMAGE`."""
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, limits.PIXELS // 2  # Pillow refuses at twice that
        try:
            # Given a path, Pillow would map a plain TIFF into memory, and garble one whose tag turns it by a quarter.
            with open(path, "rb") as file, Image.open(file, formats=("JPEG", "TIFF", "PNG")) as image:
                yield image
        except Image.DecompressionBombError:
            raise ValueError(f"it has too many pixels, over {limits.PIXELS:,}") from None
        except Image.UnidentifiedImageError:
            raise ValueError("it is no JPEG, TIFF or PNG image") from None
        finally:
            Image.MAX_IMAGE_PIXELS = usual


def read_tags(path: Path, name: str) -> Tags:
    """Raises one of `DAMAGE` if the file is no image. Damaged tags in a sound image are only recorded as such."""
    values: dict[str, Any] = {}
    with opened_image(path) as image:
        for kind, read in (("EXIF", _exif), ("XMP", _xmp)):
            try:
                values |= read(image)
            except (*DAMAGE, TypeError):
                values[UNREADABLE] = kind
        width, height = _stored_size(image)
    texts = {key: str(value)[:_LONGEST_VALUE].partition("\0")[0].strip() for key, value in values.items()}
    return Tags(name, width, height, {key: text for key, text in texts.items() if text})


def _stored_size(image: Any) -> tuple[int, int]:
    """Pillow gives the size of a TIFF as it would be shown."""
    from PIL.ExifTags import Base

    if image.format == "TIFF":
        return int(image.tag_v2[Base.ImageWidth]), int(image.tag_v2[Base.ImageLength])
    return image.size


def stored_pixels(image: Any) -> Any:
    """The decoded image. Pillow turns a TIFF by its orientation tag, which is undone here, and leaves the others."""
    from PIL.ExifTags import Base
    from PIL.Image import Transpose

    orientation = image.getexif().get(Base.Orientation) if image.format == "TIFF" else None
    image.load()
    return image.transpose(Transpose[_TURNS_BACK[orientation]]) if orientation in _TURNS_BACK else image


def viewable(image: Any) -> Any:
    """With 8 bits a colour. The 16 of a thermal or multispectral image are stretched over its own range."""
    from PIL import Image

    if image.mode[0] in "IF":
        values = np.asarray(image, float)
        image = Image.fromarray((255 * (values - values.min()) / (np.ptp(values) or 1)).astype(np.uint8))
    return image.convert("RGB")


def _exif(image: Any) -> dict[str, Any]:
    from PIL.ExifTags import GPS, IFD, Base

    if image.format == "PNG" and "exif" not in image.info:  # Pillow would decode the pixels to look behind them
        return {}
    exif = image.getexif()
    tables = ((exif, _OF_THE_IMAGE), (exif.get_ifd(IFD.Exif), _OF_THE_EXPOSURE))
    values = {key: table[Base[key]] for table, keys in tables for key in keys if Base[key] in table}
    gps = exif.get_ifd(IFD.GPSInfo)
    for key, negative in (("GPSLatitude", "S"), ("GPSLongitude", "W")):
        if GPS[key] in gps:
            parts = np.atleast_1d(np.array(gps[GPS[key]], float))
            sign = -1 if str(gps.get(GPS[f"{key}Ref"], "")).upper().startswith(negative) else 1
            values[key] = sign * float(parts @ 60.0 ** -np.arange(len(parts)))
    if GPS.GPSAltitude in gps:
        below_sea_level = gps.get(GPS.GPSAltitudeRef) in (1, b"\x01")
        values["GPSAltitude"] = float(gps[GPS.GPSAltitude]) * (-1 if below_sea_level else 1)
    return values


def _xmp(image: Any) -> dict[str, str]:
    """Pillow gives attributes and elements alike, without their namespaces."""
    found: dict[str, str] = {}
    waiting = [image.getxmp()]
    while waiting:
        node = waiting.pop()
        if isinstance(node, list):
            waiting += node
        elif isinstance(node, dict):
            found |= {key: value for key, value in node.items() if key in _OF_XMP and isinstance(value, str)}
            waiting += node.values()
    return found
