"""What a block holds: its cameras and its tables of arrays. Angles are radians, and NaN marks what is not given.

`validate` checks these. `block` stands above both, and is the place to import them from.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, get_args

import numpy as np

from blocks.cameras import Camera
from blocks.names import Names
from blocks.rigs import Rig

BATCH = 1 << 19
"""How many measurements are handled at a time."""
DISTANCE_KINDS = ("slope", "horizontal", "height")
"""The straight length; its part square to the vertical; and the height of the end less that of the start."""
SHIFTS = ("none", "block", "strip", "flight")
"""Which photos share an unknown offset of their navigation positions."""
DRIFTS = ("none", "strip")
SIGMA_GROUPS = ("image", "control", "position", "attitude")
"""The groups of observations whose sigmas a reader may have to assume."""
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
"""What the lengths of a block with no coordinate system may be called, and the metres in each."""


def _none(*shape: int, dtype: type = float) -> Any:
    return lambda: np.zeros((0, *shape), dtype)


@dataclass(frozen=True, eq=False)
class _Table:
    """Its columns are the fields that hold an array or names. Any others are settings."""

    def _columns(self) -> dict[str, Any]:
        names = (item.name for item in fields(self) if {np.ndarray, Names} & {item.type, *get_args(item.type)})
        return {name: column for name in names if (column := getattr(self, name)) is not None}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: np.ndarray) -> Self:
        """The rows at the given indices, or where a mask is true."""
        columns = self._columns().items()
        return replace(self, **{name: one.take(rows) if isinstance(one, Names) else one[rows] for name, one in columns})


@dataclass(frozen=True, eq=False)
class Photos(_Table):
    names: Names
    camera: np.ndarray
    """(n,) int32: the place of each photo's camera in `Block.cameras`."""
    position: np.ndarray
    """(n, 3) start values."""
    rotation: np.ndarray
    """(n, 3, 3) start values, world from camera. With a `crs`, "world" is grid east, grid north and up at the photo."""
    strip: Names | None = None
    time: np.ndarray | None = None
    flight: Names | None = None
    """The flight on which each photo was taken."""
    station: Names | None = None
    """Shared by the photos of a rig that were taken together. With an empty one, a photo has a pose of its own."""


@dataclass(frozen=True, eq=False)
class Points(_Table):
    """Every measured point."""

    names: Names
    position: np.ndarray | None = None
    """(n, 3) start values."""


@dataclass(frozen=True, eq=False)
class Observations:
    """Image measurements. A column is a numpy array, or an HDF5 dataset in a large block: `batches` serves both."""

    photo: Any
    """(m,) int32 index into the photos."""
    point: Any
    """(m,) int32 index into the points."""
    xy: Any
    """(m, 2)."""
    sigma: Any = None
    """(m,), or None where every row has the block's `sigma_image`. Beside `sigma_y` it is the sigma of x."""
    sigma_y: Any = None
    """(m,), or None where y has the sigma of x. It comes with `sigma` and `correlation`."""
    correlation: Any = None
    """(m,) between the errors of x and y, along the measurement's own axes. It is None just where `sigma_y` is."""
    scale: Any = None
    """(m,) the feature's size from the matcher, in the measurement's unit. NaN where there is none, as for a mark."""

    def __len__(self) -> int:
        return len(self.photo)

    @staticmethod
    def layout(name: str) -> tuple[type, tuple[int, ...]]:
        """The type of a column, and the shape of one of its rows."""
        return {"photo": (np.int32, ()), "point": (np.int32, ()), "xy": (np.float64, (2,))}.get(name, (np.float64, ()))

    def columns(self) -> dict[str, Any]:
        """The columns that are not None, by name."""
        return {item.name: column for item in fields(self) if (column := getattr(self, item.name)) is not None}

    def take(self, rows: Any) -> "Observations":
        """The rows at a slice, as numpy arrays. Columns in memory also take a mask or indices."""
        return Observations(**{name: column[rows] for name, column in self.columns().items()})

    def with_columns(self, names: Iterable[str], sigma_image: float) -> "Observations":
        """The same measurements with at least these columns. A new column says what its absence said."""
        given = self.columns()
        implied = {"sigma": sigma_image, "sigma_y": given.get("sigma", sigma_image), "correlation": 0.0}
        added = {name: np.full(len(self), implied.get(name, np.nan)) for name in names if name not in given}
        return Observations(**given, **added)

    def batches(self, size: int = BATCH) -> Iterator[tuple[int, "Observations"]]:
        """The first row's number and the rows, as numpy arrays."""
        for first in range(0, len(self), size):
            yield first, self.take(slice(first, first + size))


@dataclass(frozen=True, eq=False)
class Control(_Table):
    """Surveyed points, measured in photos or not. A NaN coordinate is not observed; a sigma of 0 holds one fixed."""

    names: Names = field(default_factory=Names)
    position: np.ndarray = field(default_factory=_none(3))
    sigma: np.ndarray = field(default_factory=_none(3))
    check: np.ndarray = field(default_factory=_none(dtype=bool))
    crs: str | None = None
    """Their own system, if it is not the block's. X is always east or longitude; geographic sigmas are metres."""
    correlation: np.ndarray | None = None
    """(n, 3) of XY, XZ and YZ, with 0 where none is given. One with a coordinate that is not observed has no effect."""


@dataclass(frozen=True, eq=False)
class Navigation(_Table):
    """Observed antenna positions and attitudes, at most one row for each photo, and how they relate to the camera."""

    photo: np.ndarray = field(default_factory=_none(dtype=np.int32))
    position: np.ndarray = field(default_factory=_none(3))
    sigma_position: np.ndarray = field(default_factory=_none(3))
    attitude: np.ndarray = field(default_factory=_none(3))
    sigma_attitude: np.ndarray = field(default_factory=_none(3))
    convention: str = "opk"
    """"opk" for omega, phi, kappa, or "rph" for roll, pitch, heading."""
    crs: str | None = None
    """The positions' own system, as for `Control`. Omega, phi and kappa count from the block's grid north."""
    lever_arm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Camera to antenna, in the camera frame and the unit of the block's X."""
    estimate_lever_arm: bool = False
    boresight: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Omega, phi, kappa of B in: world from camera = observed attitude @ B."""
    estimate_boresight: bool = False
    shift: str = "none"
    """One of `SHIFTS`: observed position = antenna + shift + drift × (time - the strip's mean time)."""
    drift: str = "none"
    """"none" or "strip"."""
    correlation: np.ndarray | None = None
    """(n, 3) of the positions, as for `Control`."""
    velocity: np.ndarray | None = None
    """(n, 3) along the axes of the positions and in the unit of their sigmas, a second. NaN where it is not given."""
    lag: float = 0.0
    """Seconds from the exposure to the recorded position."""
    estimate_lag: bool = False
    stretches: tuple[tuple[str, str], ...] = ()
    """The names of the first and last photo of each run of photos whose positions have an unknown shift of its own."""
    lever_arm_by_flight: bool = False
    boresight_by_flight: bool = False
    """Whether each flight has one of its own, if it is estimated."""
    site_calibration: bool = False
    """Whether the control is on a site grid, which an unknown similarity and a tilted plane tie to the positions."""

    def without_rows(self) -> "Navigation":
        """Only how navigation data relate to the camera."""
        empty = Navigation()
        return replace(self, **{name: getattr(empty, name) for name in (*self._columns(), "convention", "crs")})


@dataclass(frozen=True, eq=False)
class Distances(_Table):
    """Lengths and height differences between measured points. A pair may be measured more than once."""

    start: Names = field(default_factory=Names)
    """The points that they are measured from."""
    end: Names = field(default_factory=Names)
    """The points that they are measured to."""
    value: np.ndarray = field(default_factory=_none())
    """(n,) true lengths in the unit of X, free of a map's scale, or height differences in the unit of Z."""
    sigma: np.ndarray = field(default_factory=_none())
    """(n,) in the value's unit. A check may have NaN."""
    kind: Names = field(default_factory=Names)
    """Each is one of `DISTANCE_KINDS`."""
    check: np.ndarray = field(default_factory=_none(dtype=bool))
    """(n,) true for a distance that is only compared with the result."""

    def followed_by(self, more: "Distances") -> "Distances":
        """The rows of both tables."""
        joined: dict[str, Any] = {}
        for name, first in self._columns().items():
            second = getattr(more, name)
            joined[name] = Names([*first, *second]) if isinstance(first, Names) else np.append(first, second)
        return Distances(**joined)


@dataclass(frozen=True, eq=False)
class Fiducials(_Table):
    """The fiducial marks that were measured in scans. A photo that has some is measured in its scan's pixels."""

    photo: np.ndarray = field(default_factory=_none(dtype=np.int32))
    mark: Names = field(default_factory=Names)
    xy: np.ndarray = field(default_factory=_none(2))


PLAIN_TABLES: dict[str, Any] = {"distances": Distances, "fiducials": Fiducials}
"""The fields of a block that hold nothing but columns. The HDF5 block stores whatever is listed here."""


@dataclass(frozen=True, eq=False)
class Contents:
    """The fields of a `Block`."""

    cameras: Mapping[str, Camera]
    """The cameras, by name."""
    photos: Photos
    """The photos' names, cameras and start values."""
    points: Points
    """The points' names and start values."""
    observations: Observations
    """The image measurements: `photo` and `point` as indices, `xy`, and their weights."""
    control: Control = field(default_factory=Control)
    """The control and check points."""
    navigation: Navigation = field(default_factory=Navigation)
    """The recorded positions and attitudes, and how they relate to the camera."""
    sigma_image: float = 1.0
    """The sigma of measurements that have none of their own."""
    crs: str | None = None
    """The coordinate system; None for a Cartesian frame."""
    angles: str = "degrees"
    """The unit of angles in this block's files and results. Its own arrays hold radians."""
    unit: str | None = field(default=None, kw_only=True)
    """One of `UNITS`: what the lengths are called, where no `crs` says. It converts nothing."""
    refraction: bool = False
    """Whether the rays are corrected for the atmosphere's refraction."""
    notes: tuple[str, ...] = ()
    """What reading assumed or left out, as sentences. They become notes or warnings of the result."""
    sources: tuple[str, ...] = ()
    """The files that were read."""
    distances: Distances = field(default_factory=Distances)
    """The measured lengths and height differences."""
    assumed: frozenset[str] = frozenset()
    """Those of `SIGMA_GROUPS` in which a reader's default stands for sigmas that neither input nor user stated."""
    rigs: Mapping[str, Rig] = field(default_factory=dict)
    """The rigs, by name."""
    fiducials: Fiducials = field(default_factory=Fiducials)
    """The marks by which scans of film are oriented."""
    geoid: str | None = None
    """The path of the grid file of the geoid from which the heights count."""
    deformation: Callable[[Any], np.ndarray] | None = field(default=None, kw_only=True)
    """Of an adjusted block: it gives the measurements as the run corrected them. Only exports use it."""
