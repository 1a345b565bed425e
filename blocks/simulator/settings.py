"""What to simulate. Every setting is one scalar, so that a command line or a study's grid maps onto it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from math import inf, isfinite
from numbers import Integral, Real
from typing import Any

from blocks.errors import InputError

CALIBRATED = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2", "b1", "b2")
UNSTATED = ("shift", "drift", "lever_arm", "boresight", "flights")
_POSITIVE = 1e-9
_LISTS = {"estimate": CALIBRATED, "wrong_lens": CALIBRATED, "unstated": UNSTATED}
"""The settings that name several things, and what they may name."""
_OF_POSITIONS = (
    *("lever_arm", "estimate_lever_arm", "shift", "drift", "navigation_blunders", "navigation_crs"),
    *("navigation_correlation", "navigation_velocity", "wander", "stretch", "height_datum", "lag"),
    *("lever_arm_by_flight", "lag_by_flight"),
)
_OF_ATTITUDES = ("boresight", "estimate_boresight", "boresight_by_flight", "quarter_turns")
_OF_FLIGHTS = ("lens_by_flight", "lever_arm_by_flight", "lag_by_flight", "boresight_by_flight")


def _number(default: float | None, about: str, low: float = 0, high: float = inf) -> Any:
    return field(default=default, metadata={"about": about, "range": (low, high)})


def _choice(choices: str, about: str) -> Any:
    return field(default=choices.split()[0], metadata={"about": about, "choices": choices.split()})


def _plain(default: bool | str | None, about: str) -> Any:
    return field(default=default, metadata={"about": about})


@dataclass(frozen=True)
class Simulation:
    """The settings of a simulated block.

    Lengths are metres and angles are degrees, whatever the block's system. Errors are standard deviations.
    """

    strips: int = _number(3, "Flown east and west in turn.", 1)
    photos_per_strip: int = _number(6, "Exposures in each strip.", 2)
    forward_overlap: float = _number(0.6, "A share, from 0.5 to 0.95.", 0.5, 0.95)
    side_overlap: float = _number(0.3, "A share, up to 0.95.", 0, 0.95)
    cross_strips: int = _number(0, "Flown north and south; the outer ones cross the block's ends.")
    flying_height: float = _number(1000.0, "Above the mean ground.", _POSITIVE)
    ground_height: float = _number(0.0, "Of the mean ground.", -inf)
    relief: float | None = _number(None, "The ground stays within this of its mean; else 5% of the flying height.")
    jitter: float = _number(1.0, "1 gives tilts of 1 degree, crab of 1.5, offsets of 0.5% of the flying height.", 0, 5)
    points_per_photo: float = _number(300, "Measurements in a photo inside the block.", 1)
    noise: float = _number(0.5, "In pixels. It is also the block's sigma_image, unless it is 0.")
    seed: int = _number(0, "The same seed gives the same block.")
    shuffle: bool = _plain(False, "Shuffle and rename the photos, and give neither strips nor times.")

    focal_length: float = _number(80.0, "In mm.", _POSITIVE)
    width: int = _number(8000, "In pixels, along the flight.", 100)
    height: int = _number(12000, "In pixels, across the flight.", 100)
    pixel_size: float = _number(0.006, "In mm.", _POSITIVE)
    estimate: str = _plain("", "Self-calibration, as f,x0,y0,k1: the true camera differs in these parameters.")
    camera_error: float = _number(5.0, "How many pixels each of those differences moves the image's corner.", 0, 200)

    control: str = _choice("grid none corners perimeter chains", "Chains is the perimeter with heights inside.")
    control_spacing: float = _number(6.0, "In base lengths.", 0.1)
    control_sigma: float = _number(0.02, "0 gives error-free control, held fixed.")
    check_points: int = _number(0, "Scattered over the block.")

    start: str = _choice("photos all positions none", "What gets start values; all is photos and points.")
    start_position_error: float | None = _number(None, "In each coordinate; else 0.2% of the flying height.")
    start_angle_error: float = _number(0.3, "About each axis.")

    navigation: str = _choice("none positions opk rph", "With opk or rph, attitudes are observed too.")
    navigation_sigma: float = _number(0.05, "Of the antenna's coordinates.", _POSITIVE)
    attitude_sigma: float = _number(0.01, "Of the observed angles.", _POSITIVE)
    lever_arm: float = _number(0.0, "Its length.")
    estimate_lever_arm: bool = _plain(False, "The block estimates the lever arm from 0, instead of stating it.")
    boresight: float = _number(0.0, "The size of its angles.", 0, 45)
    estimate_boresight: bool = _plain(False, "The block estimates the boresight from 0, instead of stating it.")
    shift: str = _choice("none block strip flight", "An offset of the positions, which the block estimates.")
    shift_size: float = _number(0.5, "In each coordinate.")
    drift: str = _choice("none strip", "An offset that grows with time, which the block estimates.")
    drift_size: float = _number(0.005, "In metres per second.")

    blunder_share: float = _number(0.0, "The share of the tie points with enough rays that get one blunder.", 0, 1)
    blunder_rays: int = _number(4, "How many rays are enough.", 2)
    blunder_min: float = _number(20.0, "The least blunder, in sigmas of its observation.")
    blunder_max: float = _number(100.0, "The largest blunder, in sigmas of its observation.")
    mismatch_share: float = _number(0.0, "The share of all tie measurements that are mismatches.", 0, 1)
    mismatch_pixels: float = _number(500.0, "The largest mismatch.")
    control_blunders: int = _number(0, "How many control points have a blunder in one coordinate.")
    navigation_blunders: int = _number(0, "How many positions have a blunder in one coordinate.")

    crs: str | None = _plain(None, "Lay the block on the curved earth, and give it in this system.")
    longitude: float | None = _number(None, "Of the block's centre; else the middle of the system's area.", -180, 180)
    latitude: float | None = _number(None, "Of the block's centre.", -90, 90)
    control_crs: str | None = _plain(None, "The control's own system.")
    navigation_crs: str | None = _plain(None, "The navigation's own system.")
    refraction: bool = _plain(False, "Bend the rays as the standard atmosphere does.")

    distances: int = _number(0, "How many are measured between well-seen points.")
    check_distances: int = _number(0, "How many more serve only as checks.")
    distance_sigma: float = _number(0.01, "Of each distance.", _POSITIVE)
    distance_kind: str = _choice("slope horizontal height mixed", "Mixed takes the three kinds in turn.")
    distance_blunders: int = _number(0, "How many distances have a blunder; checks have none.")

    noise_tail: float | None = _number(None, "Student's t with these degrees of freedom, whose scale is noise.", 1)
    noise_y: float | None = _number(None, "In pixels, for y alone; else as noise.")
    noise_correlation: float = _number(0.0, "Between the noise of x and that of y.", -0.99, 0.99)
    # Three equal correlations are a covariance only above -0.5.
    control_correlation: float = _number(0.0, "Between any two coordinates of a control point.", -0.49, 0.99)
    navigation_correlation: float = _number(0.0, "Between any two coordinates of the antenna.", -0.49, 0.99)
    camera_model: str = _choice("brown balanced", "A balanced camera has r0 at two thirds of the way to the corner.")

    rig: str = _choice("none oblique", "Oblique adds four tilted heads to the camera.")
    rig_tilt: float = _number(40.0, "Of those heads.", 0, 60)
    rig_spacing: float = _number(0.05, "From the nadir camera to each head.")
    rig_offsets: str = _choice(
        "none estimated held", "The block states none, or the true ones as start values or held."
    )
    oblique_points: float | None = _number(None, "About how many measurements a tilted photo keeps; else all.")
    separate_heads: bool = _plain(False, "No tie point is shared between two cameras.")
    speed: float = _number(60.0, "In metres per second.", _POSITIVE)
    readout: float = _number(0.0, "Of a rolling shutter, in seconds from the top row to the bottom row.", -1, 1)
    readout_stated: str = _choice("given estimated none", "The block states it, estimates it from 0, or omits it.")
    top_forward: bool = _plain(False, "Turn the camera so that its rows lie across the flight, as on most drones.")
    navigation_velocity: bool = _plain(False, "The navigation data include the velocity.")

    gruber_points: int = _number(0, "So many tie points at each of von Gruber's places, and none scattered.", 0, 100)
    flights: int = _number(1, "The strips are shared out among these, with half an hour between them.", 1)
    deformation: float = _number(0.0, "Of the image, in pixels for each of Legendre's terms from degree 2 up.", 0, 20)
    deformation_degree: int = _number(3, "The highest degree of those terms.", 2, 8)
    wrong_lens: str = _plain("", "As estimate, but the block holds these parameters at their wrong values.")
    affinity: float = _number(0.0, "The true camera's b1 is greater by this.", -0.01, 0.01)
    lens_by_flight: float = _number(0.0, "Shares of f, and of the half diagonal for the principal point.", 0, 0.05)
    zoom: float = _number(0.0, "The share by which f is longer in one run of photos.", -0.5, 1)
    wander: float = _number(0.0, "Of the positions: a Gauss-Markov process in each coordinate.")
    wander_time: float = _number(100.0, "The seconds in which its correlation falls to 1/e.", _POSITIVE)
    stretch: float = _number(0.0, "How far the positions of one run of photos are off.")
    run_share: float = _number(0.25, "The share of the photos that are in such a run.", 0, 1)
    height_datum: float = _number(0.0, "Added to the heights of all positions.", -inf)
    lag: float = _number(0.0, "Seconds from the exposure to the recorded position.", -inf)
    lag_by_flight: float = _number(0.0, "Each flight's own, on top of that.")
    lever_arm_by_flight: float = _number(0.0, "Each flight's own, in each coordinate.")
    boresight_by_flight: float = _number(0.0, "Each flight's own, in each angle.", 0, 45)
    quarter_turns: int = _number(0, "Of the camera against the attitude unit, about its axis.", 0, 3)
    unstated: str = _plain("", f"What is there, but the block neither states nor estimates: {','.join(UNSTATED)}.")

    def __post_init__(self) -> None:
        for name in _LISTS:
            if isinstance(value := getattr(self, name), list | tuple):
                object.__setattr__(self, name, ",".join(map(str, value)))
        for setting in fields(self):
            _check(setting.name, getattr(self, setting.name), setting.type, setting.metadata)
        for broken, message in self._conflicts():
            if broken:
                raise InputError(message)

    def _conflicts(self) -> list[tuple[Any, str]]:
        effect, of_attitudes, of_flights = map(self._first_set, (_OF_POSITIONS, _OF_ATTITUDES, _OF_FLIGHTS))
        estimated = (name for name in ("lever_arm", "boresight") if getattr(self, f"estimate_{name}"))
        both_ways = next((name for name in estimated if not self.states(name)), None)
        places = ("longitude", "latitude", "control_crs", "navigation_crs")
        place = next((name for name in places if getattr(self, name) is not None), None)
        return [
            *(
                (name not in known, f"{setting} names {name!r}; use some of {','.join(known)}")
                for setting, known in _LISTS.items()
                for name in self.named_in(setting)
            ),
            (self.relief_metres > 0.5 * self.flying_height, "relief is above half of flying_height; lower it"),
            (self.blunder_min > self.blunder_max, "blunder_min is above blunder_max; exchange them"),
            (effect and self.navigation == "none", f"{effect} needs navigation; set it to positions, opk or rph"),
            (
                of_attitudes and self.navigation not in ("opk", "rph"),
                f"{of_attitudes} needs observed attitudes; set navigation to opk or rph",
            ),
            (both_ways, f"unstated names {both_ways}, which estimate_{both_ways} estimates; leave out one of them"),
            (self.flights > self.strips + self.cross_strips, "flights is above the number of strips; ask for fewer"),
            (of_flights and self.flights == 1, f"{of_flights} needs several flights; set flights to 2 or more"),
            (
                self.stated("shift") == "flight" and not self.names_flights,
                "shift for each flight needs flights that the block names; set flights to 2 or more, with no shuffle, "
                "or name shift in unstated",
            ),
            (
                self.gruber_points and (self.forward_overlap < 0.55 or self.side_overlap < 0.1),
                "gruber_points would lie at the images' edges; raise forward_overlap to 0.55, and side_overlap to 0.1",
            ),
            (
                self.shuffle and "strip" in (self.stated("shift"), self.stated("drift")),
                "a shift or drift for each strip needs the strips, which shuffle hides; leave out one of them",
            ),
            (self.distance_blunders > self.distances, "distance_blunders is above distances; ask for fewer"),
            (
                self.control_correlation and not self.control_sigma,
                "control_correlation needs control that is not fixed; set control_sigma above 0",
            ),
            (
                self.rig == "none" and (self.separate_heads or self.oblique_points is not None),
                "separate_heads and oblique_points need a rig; set rig to oblique",
            ),
            (
                self.readout and self.shuffle and not self.navigation_velocity,
                "a readout needs velocities or times, and shuffle hides the times; set navigation_velocity",
            ),
            (
                self.navigation_velocity and self.navigation_crs,
                "velocities are simulated only in the block's own system",
            ),
            (self.top_forward and self.rig != "none", "top_forward is for a single camera; leave out one of them"),
            (place and self.crs is None, f"{place} needs the block's own system; set crs"),
            ((self.longitude is None) != (self.latitude is None), "give both longitude and latitude, or neither"),
        ]

    def _first_set(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if getattr(self, name) not in (0, None, "none")), None)

    def changed(self, **settings: Any) -> "Simulation":
        """A copy with other values; a mistyped name is an InputError."""
        known = [setting.name for setting in fields(self)]
        for name in settings:
            if name not in known:
                near = get_close_matches(name, known, 1)
                mend = f"did you mean {near[0]}?" if near else f"use one of {', '.join(known)}"
                raise InputError(f"the simulator has no setting {name!r}; {mend}")
        return replace(self, **settings)

    def without_blunders(self) -> "Simulation":
        counts = {"control_blunders": 0, "navigation_blunders": 0, "distance_blunders": 0}
        return self.changed(blunder_share=0.0, mismatch_share=0.0, **counts)

    def named_in(self, setting: str) -> tuple[str, ...]:
        return tuple(getattr(self, setting).replace(",", " ").split())

    def states(self, name: str) -> bool:
        return name not in self.named_in("unstated")

    def stated(self, name: str) -> str:
        """The shift or the drift that the block estimates."""
        return getattr(self, name) if self.states(name) else "none"

    @property
    def names_flights(self) -> bool:
        return self.flights > 1 and self.states("flights") and not self.shuffle

    @property
    def estimated(self) -> tuple[str, ...]:
        return self.named_in("estimate")

    @property
    def miscalibrated(self) -> tuple[str, ...]:
        """The parameters in which the true camera differs from the stated one by `camera_error`."""
        return (*self.estimated, *self.named_in("wrong_lens"))

    @property
    def relief_metres(self) -> float:
        return 0.05 * self.flying_height if self.relief is None else self.relief

    @property
    def sigma_image(self) -> float:
        return self.noise or 1.0

    @property
    def weights_each_axis(self) -> bool:
        """Whether the block states a sigma for each image coordinate, and their correlation."""
        return self.noise_y is not None or self.noise_correlation != 0

    @property
    def ground_pixel(self) -> float:
        return self.pixel_size * self.flying_height / self.focal_length

    @property
    def footprint(self) -> tuple[float, float]:
        """Along and across the flight."""
        along, across = (self.height, self.width) if self.top_forward else (self.width, self.height)
        return along * self.ground_pixel, across * self.ground_pixel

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
