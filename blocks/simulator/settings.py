"""What to simulate. Every setting is one scalar, so that a command line or a study's grid maps onto it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any

from blocks.errors import InputError

CALIBRATED = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2", "b1", "b2")
_POSITIVE = 1e-9


def _number(default: float | None, low: float = 0, high: float = inf) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _choice(*choices: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices})


@dataclass(frozen=True)
class Simulation:
    """Lengths are metres and angles are degrees, whatever the block's system. Errors are standard deviations."""

    strips: int = _number(3, 1)
    photos_per_strip: int = _number(6, 2)
    forward_overlap: float = _number(0.6, 0.5, 0.95)
    side_overlap: float = _number(0.3, 0, 0.95)
    cross_strips: int = _number(0)
    flying_height: float = _number(1000.0, _POSITIVE)
    """Above the mean ground."""
    ground_height: float = _number(0.0, -inf)
    relief: float | None = _number(None)
    """The ground stays within this of its mean. The default is 5% of the flying height."""
    jitter: float = _number(1.0, 0, 5)
    """How unsteady the flight is: 1 gives tilts of 1 degree, crab of 1.5 and offsets of 0.5% of the flying height."""
    points_per_photo: float = _number(300, 1)
    noise: float = _number(0.5)
    """In pixels. It is also the block's `sigma_image`, unless it is 0."""
    seed: int = _number(0)
    shuffle: bool = False
    """Shuffle and rename the photos, and give neither strips nor times."""

    focal_length: float = _number(80.0, _POSITIVE)
    width: int = _number(8000, 100)
    """In pixels, along the flight."""
    height: int = _number(12000, 100)
    pixel_size: float = _number(0.006, _POSITIVE)
    estimate: str = ""
    """Self-calibration, as "f,x0,y0,k1": the block estimates these, and the true camera differs in them."""
    camera_error: float = _number(5.0, 0, 200)
    """How many pixels each of those differences moves the image's corner."""

    control: str = _choice("grid", "none", "corners", "perimeter", "chains")
    """"chains" is the perimeter with height-only points inside."""
    control_spacing: float = _number(6.0, 0.1)
    """In base lengths."""
    control_sigma: float = _number(0.02)
    """0 gives error-free control, held fixed."""
    check_points: int = _number(0)

    start: str = _choice("photos", "all", "positions", "none")
    """What gets start values; "all" is photos and points."""
    start_position_error: float | None = _number(None)
    """The default is 0.2% of the flying height."""
    start_angle_error: float = _number(0.3)

    navigation: str = _choice("none", "positions", "opk", "rph")
    navigation_sigma: float = _number(0.05, _POSITIVE)
    attitude_sigma: float = _number(0.01, _POSITIVE)
    lever_arm: float = _number(0.0)
    """Its length. The block states it, unless it is to be estimated; the same holds for the boresight."""
    estimate_lever_arm: bool = False
    boresight: float = _number(0.0, 0, 45)
    estimate_boresight: bool = False
    shift: str = _choice("none", "block", "strip")
    shift_size: float = _number(0.5)
    drift: str = _choice("none", "strip")
    drift_size: float = _number(0.005)
    """In metres per second."""

    blunder_share: float = _number(0.0, 0, 1)
    """The share of the tie points with at least `blunder_rays` rays that get one wrong measurement."""
    blunder_rays: int = _number(4, 2)
    blunder_min: float = _number(20.0)
    """In sigmas of the observation, for control and navigation too."""
    blunder_max: float = _number(100.0)
    mismatch_share: float = _number(0.0, 0, 1)
    """The share of all tie measurements that are wrong by up to `mismatch_pixels`."""
    mismatch_pixels: float = _number(500.0)
    control_blunders: int = _number(0)
    navigation_blunders: int = _number(0)

    crs: str | None = None
    """The block then lies on the curved earth, and is given in this system."""
    longitude: float | None = _number(None, -180, 180)
    """Of the block's centre. The default is the middle of the system's area of use."""
    latitude: float | None = _number(None, -90, 90)
    control_crs: str | None = None
    navigation_crs: str | None = None
    refraction: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.estimate, list | tuple):
            object.__setattr__(self, "estimate", ",".join(map(str, self.estimate)))
        for setting in fields(self):
            _check(setting.name, getattr(self, setting.name), setting.type, setting.metadata)
        for broken, message in self._conflicts():
            if broken:
                raise InputError(message)

    def _conflicts(self) -> list[tuple[Any, str]]:
        effects = ("lever_arm", "estimate_lever_arm", "shift", "drift", "navigation_blunders", "navigation_crs")
        effect = next((name for name in effects if getattr(self, name) not in (0, None, "none")), None)
        places = ("longitude", "latitude", "control_crs", "navigation_crs")
        place = next((name for name in places if getattr(self, name) is not None), None)
        unknown = next((name for name in self.estimated if name not in CALIBRATED), None)
        return [
            (unknown, f"estimate names {unknown!r}; use some of {','.join(CALIBRATED)}"),
            (self.relief_metres > 0.5 * self.flying_height, "relief is above half of flying_height; lower it"),
            (self.blunder_min > self.blunder_max, "blunder_min is above blunder_max; exchange them"),
            (effect and self.navigation == "none", f"{effect} needs navigation; set it to positions, opk or rph"),
            (
                (self.boresight or self.estimate_boresight) and self.navigation not in ("opk", "rph"),
                "a boresight needs observed attitudes; set navigation to opk or rph",
            ),
            (
                self.shuffle and "strip" in (self.shift, self.drift),
                "a shift or drift for each strip needs the strips, which shuffle hides; leave out one of them",
            ),
            (place and self.crs is None, f"{place} needs the block's own system; set crs"),
            ((self.longitude is None) != (self.latitude is None), "give both longitude and latitude, or neither"),
        ]

    def changed(self, **settings: Any) -> "Simulation":
        """A copy with other values; a mistyped name is an InputError."""
        known = [setting.name for setting in fields(self)]
        for name in settings:
            if name not in known:
                near = get_close_matches(name, known, 1)
                mend = f"did you mean {near[0]}?" if near else f"use one of {', '.join(known)}"
                raise InputError(f"the simulator has no setting {name!r}; {mend}")
        return replace(self, **settings)

    @property
    def estimated(self) -> tuple[str, ...]:
        return tuple(self.estimate.replace(",", " ").split())

    @property
    def relief_metres(self) -> float:
        return 0.05 * self.flying_height if self.relief is None else self.relief

    @property
    def sigma_image(self) -> float:
        return self.noise or 1.0

    @property
    def ground_pixel(self) -> float:
        return self.pixel_size * self.flying_height / self.focal_length

    @property
    def footprint(self) -> tuple[float, float]:
        """Along and across the flight."""
        return self.width * self.ground_pixel, self.height * self.ground_pixel

    @property
    def base(self) -> float:
        return (1 - self.forward_overlap) * self.footprint[0]

    @property
    def strip_spacing(self) -> float:
        return (1 - self.side_overlap) * self.footprint[1]

    def random(self, ingredient: str, part: int = 0) -> Any:
        """The random stream of one ingredient."""
        import numpy as np

        return np.random.default_rng([self.seed, part, *ingredient.encode()])


def _check(name: str, value: Any, kind: Any, rule: Mapping[str, Any]) -> None:
    if value is None and isinstance(None, kind):
        return
    if "choices" in rule:
        if value not in rule["choices"]:
            raise InputError(f"{name} is {value!r}; use one of {', '.join(rule['choices'])}")
    elif "range" in rule:
        low, high = rule["range"]
        number: Any = value
        right_kind = isinstance(value, Integral if kind is int else Real) and not isinstance(value, bool)
        if not (right_kind and isfinite(number) and low <= number <= high):
            least = " above 0" if low == _POSITIVE else f" of at least {low:g}" if low > -inf else ""
            limits = f" from {low:g} to {high:g}" if high < inf else least
            raise InputError(f"{name} is {value!r}; give a {'whole ' if kind is int else ''}number{limits}")
    elif not isinstance(value, kind):
        raise InputError(f"{name} is {value!r}; give {'true or false' if kind is bool else 'text'}")
