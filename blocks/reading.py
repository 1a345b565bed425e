"""What the readers of one block share: the user's options, and what they have to say afterwards."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from blocks.limits import MAGNITUDE


class Assumption(str):
    """A note on a default that the adjustment checks or estimates, so that it asks for no action."""


@dataclass
class Reading:
    encoding: str | None = None
    """The code page of text that is not Unicode."""
    spill: Path | None = None
    """An HDF5 scratch file for the measurements."""
    sigma_image: float | None = None
    sigma_control: tuple[float, float] = (0.02, 0.05)
    """Horizontal and vertical metres, for a side file that gives none."""
    sigma_navigation: tuple[float, float] = (3.0, 5.0)
    sigma_attitude: tuple[float, float] = (5.0, 10.0)
    """Of the tilts and of the heading, in degrees."""
    given: frozenset[str] = frozenset()
    """Which of "control", "navigation" and "attitude" have sigmas that the user chose."""
    assumed: set[str] = field(default_factory=set)
    """The groups for which a default sigma has been taken, as in `Block.assumed`."""
    own_navigation: bool = True
    """Whether the input's own navigation data count."""
    camera: Path | None = None
    """The camera file for formats that hold none."""
    orientation: Path | None = None
    """A table of start values for the photos."""
    control: tuple[Path, ...] = ()
    navigation: tuple[Path, ...] = ()
    """The side files. A reader adds those that it finds beside the block."""
    marks: tuple[Path, ...] = ()
    """The side files with image measurements of control points."""
    columns: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """For "control", "navigation" and "marks": the user's names for the columns of such a table, in their order."""
    columns_used: set[str] = field(default_factory=set)
    """Those of the kinds in which a table was read by the user's names."""
    systems: dict[str, str] = field(default_factory=dict)
    """Likewise the user's word on the system of such side files."""
    crs: str | None = None
    """The block's system, as far as it is known. Tables that state none of their own are read into its units."""
    site_grids: set[Path] = field(default_factory=set)
    """The files that say that their coordinates are local."""
    bare_angles: set[Path] = field(default_factory=set)
    """The side tables whose longitudes and latitudes are plain numbers, under headings that name no form."""
    times: dict[int, float] = field(default_factory=dict)
    """The seconds that navigation files give for photos."""
    flights: dict[int, str] = field(default_factory=dict)
    """The flights that the photos' tags show."""
    tie_points: int | None = None
    """The most measurements that a photo keeps of a database's matches; 0 for all."""
    own_north: bool = False
    """Whether the block's own omega, phi and kappa still count from the north of the navigation table's system."""
    map_scaled: set[Path] = field(default_factory=set)
    """The orientation tables whose flying heights hold the map's scale."""
    start_table: Path | None = None
    """The orientation table that gave the start values."""
    distances: tuple[Path, ...] = ()
    """The side files of distances."""
    distances_read: set[Path] = field(default_factory=set)
    """The tables of distances that have been read. Reading one again would double its weight."""
    origin: Any = None
    """Longitude, latitude and height in WGS 84, if the start values are metres east, north and up from there."""
    geoid: Path | None = None
    """The grid that the user has named."""
    ellipsoidal: frozenset[str] = frozenset()
    """Which of "control" and "navigation" have ellipsoidal heights, by the user's word."""
    has_a_geoid: bool = False
    """Whether the block names one itself."""
    taken_to_the_geoid: set[str] = field(default_factory=set)
    """Those of the two in which a table's heights have been."""
    site_calibration: bool | None = None
    """The user's word on whether the control is on a site grid that the positions are to be tied to."""
    calibrating: bool = False
    """Whether a reader had to choose the camera parameters to estimate."""
    numbered: bool = False
    """Whether the points' names are only the numbers of feature tracks."""
    detected: str | None = None
    """The code page found in an earlier file. The same bytes must give the same name in every file of a block."""
    notes: list[str] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)

    def assume(self, sentence: str) -> None:
        self.note(Assumption(sentence))

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def source(self, path: Path) -> None:
        if str(path) not in self.sources:
            self.sources.append(str(path))


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known word that `word` may be a slip for."""
    folded = {name.casefold(): name for name in known}
    found = get_close_matches(word[:100].casefold(), folded, 1, cutoff)
    return folded[found[0]] if found else None


def choices(word: str, known: Iterable[str]) -> str:
    """The mend for an unknown word."""
    known = list(known)
    near = nearest(word, known[:2000])
    listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    return f"did you mean {near!r}?" if near else f"use one of {listed}"


def finite_numbers(words: Sequence[str], count: int) -> list[float] | None:
    """None unless there are so many words, and each is a number within the limits."""
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return None
    return numbers if len(numbers) == count and all(abs(one) <= MAGNITUDE for one in numbers) else None


def shown(text: object) -> str:
    """Text from a file, short and without control characters, for a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")
