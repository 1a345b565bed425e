"""A camera: a model, its values, and which of them the adjustment estimates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from math import isfinite
from typing import TYPE_CHECKING

import numpy as np

from blocks.errors import InputError
from blocks.limits import MAGNITUDE

if TYPE_CHECKING:
    from blocks.cameras.model import Model

MODELS = {
    "brown": "brown",
    "ebner": "ebner",
    "balanced": "balanced",
    "simple_pinhole": "opencv",
    "pinhole": "opencv",
    "simple_radial": "opencv",
    "radial": "opencv",
    "simple_opencv": "opencv",
    "opencv": "opencv",
    "full_opencv": "opencv",
    "radial_fisheye": "fisheye",
    "fisheye": "fisheye",
    "bal": "bal",
    "simple_division": "wide",
    "division": "wide",
    "fov": "wide",
    "eucm": "wide",
    "thin_prism_fisheye": "thin_prism",
    "rad_tan_thin_prism_fisheye": "thin_prism",
    "equirectangular": "equirectangular",
}
"""Each model's file in this package. The file holds the model under its name in capitals."""
READOUT = "readout"
"""It belongs to no model, but is estimated and given a prior as their parameters are."""


@cache
def definition_of(model: str) -> "Model":
    return getattr(import_module(f"blocks.cameras.{MODELS[model]}"), model.upper())


def _pairs(name: str, values: Sequence[Sequence[float]], form: str) -> tuple[tuple[float, float], ...]:
    try:
        pairs = tuple((float(first), float(second)) for first, second in values)
        if (np.abs(pairs) <= MAGNITUDE).all():
            return pairs
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} does not hold pairs of finite numbers; give {form}")


@dataclass(frozen=True)
class Camera:
    """A camera: its model, the values of its parameters, and which of them to estimate."""

    model: str = "brown"
    """The name of a camera model, such as "brown" or "opencv"."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The values of the model's parameters, by name. One that is left out is 0."""
    width: float | None = None
    """The width of the image in pixels."""
    height: float | None = None
    """The height of the image in pixels."""
    pixel_size: float | None = None
    """In mm. With it, a model whose parameters are in mm takes its measurements in pixels."""
    estimate: Sequence[str] = ()
    """The parameters to calibrate. The others are held."""
    sigmas: Mapping[str, float] = field(default_factory=dict)
    """The sigmas of priors, by name. A prior makes an estimated parameter an observation too."""
    priors: Mapping[str, float] = field(default_factory=dict)
    """The value that a prior observes, where that is not the parameter's own value."""
    readout: float = 0.0
    """Of a rolling shutter: the seconds from the top row to the bottom row, negative for the other way."""
    per_photo: Sequence[str] = ()
    """The parameters in which each photo has an unknown deviation from the camera's value."""
    per_flight: Sequence[str] = ()
    """The parameters in which each flight has an unknown deviation from the camera's value."""
    spreads: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation of those deviations. Without one they are free, and the camera's own value is held."""
    deviations: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Their start values, by the parameter and then by the photo's or the flight's name."""
    fiducials: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The calibrated places of its fiducial marks, by name: x and y in mm from the image centre, with y up."""
    radial_distortion: Sequence[Sequence[float]] = ()
    """A certificate's table: pairs of a radius in mm and the distortion there in µm, which is positive outward."""

    def __post_init__(self) -> None:
        for name in ("estimate", "per_photo", "per_flight"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if self.model not in MODELS:
            raise InputError(f"unknown camera model {self.model!r}; use one of {', '.join(MODELS)}")
        known = self.definition.parameters
        named = (*self.estimate, *self.sigmas, *self.priors, *self.varying)
        for name in (*self.parameters, *(name for name in named if name != READOUT)):
            if name not in known:
                raise InputError(f"the {self.model} camera has no parameter {name!r}; use one of {', '.join(known)}")
        for name, value in (*self.parameters.items(), (READOUT, self.readout)):
            if not isfinite(value):
                raise InputError(f"camera parameter {name} is {value}; give a finite number")
        for name in self.definition.positive:
            if self.parameters.get(name, 0.0) <= 0:
                raise InputError(f"the {self.model} camera needs {name}; give a value above 0")
        for name in set(self.estimate) & set(self.definition.constants):
            raise InputError(f"estimate names {name}, which only sets the scale of other parameters; remove it")
        if "cx" in known and not {"cx", "cy"} <= self.parameters.keys():
            raise InputError(f"the {self.model} camera needs cx and cy; give them in pixels from the top left corner")
        sizes = {"width": self.width, "height": self.height, "pixel_size": self.pixel_size}
        sizes |= {f"sigma_{name}": sigma for name, sigma in self.sigmas.items()}
        for name, size in (sizes | {f"spread_{name}": spread for name, spread in self.spreads.items()}).items():
            if size is not None and not (isfinite(size) and size > 0):
                raise InputError(f"the camera's {name} is {size}; give a value above 0")
        if self.pixel_size is not None and (self.width is None or self.height is None):
            raise InputError("pixel_size needs the image's size; add width and height, in pixels")
        if len(set(self.estimate)) < len(self.estimate):
            raise InputError("estimate names a parameter twice; remove one")
        for name in self.sigmas.keys() - set(self.estimate):
            raise InputError(f"sigma_{name} is a prior on a parameter that is held; add {name!r} to estimate")
        for name, value in self.priors.items():
            if name not in self.sigmas:
                raise InputError(f"prior_{name} has no sigma; add sigma_{name}, or remove it")
            if not isfinite(value):
                raise InputError(f"prior_{name} is {value}; give a finite number")
            if name in self.definition.positive and value <= 0:
                raise InputError(f"prior_{name} is {value}; give a value above 0")
        if self.has_rolling_shutter and self.frame is None:
            raise InputError("readout needs the image's size, to tell each row's time; add width and height")
        self._check_varying()
        if self.fiducials or len(self.radial_distortion):
            self._check_certificate()

    def _check_certificate(self) -> None:
        if self.definition.origin != "either":
            raise InputError(f"fiducials and radial_distortion are in mm, and a {self.model} camera is not; use brown")
        places = _pairs("fiducials", list(self.fiducials.values()), "each mark as [x, y]")
        table = _pairs("radial_distortion", self.radial_distortion, "pairs [r in mm, dr in µm]")
        object.__setattr__(self, "fiducials", dict(zip(map(str, self.fiducials), places, strict=True)))
        object.__setattr__(self, "radial_distortion", table)
        if table and not (table[0][0] >= 0 and (np.diff(table, axis=0)[:, 0] > 0).all()):
            raise InputError("the radii of radial_distortion do not rise from 0 or more; put each first in its pair")

    def _check_varying(self) -> None:
        for name in {name for name in self.varying if self.varying.count(name) > 1}:
            raise InputError(f"per_photo and per_flight name {name} twice; name it once")
        for name in set(self.varying) & set(self.definition.constants):
            raise InputError(f"{name} only sets the scale of other parameters; remove it from per_photo or per_flight")
        for name in self.spreads.keys() - set(self.varying):
            raise InputError(f"spread_{name} is for a parameter that varies; add {name!r} to per_photo or per_flight")
        for name in filter(self.is_overridden, self.sigmas):
            raise InputError(f"sigma_{name} is a prior on a value that free deviations override; add spread_{name}")
        for name, own in self.deviations.items():
            if name not in self.varying:
                raise InputError(f"deviations has {name}, which does not vary; add it to per_photo or per_flight")
            if not all(map(isfinite, own.values())):
                raise InputError(f"deviations of {name} are not all finite; give numbers")

    @property
    def varying(self) -> tuple[str, ...]:
        """The parameters that differ from photo to photo, or from flight to flight."""
        return (*self.per_photo, *self.per_flight)

    def is_overridden(self, name: str) -> bool:
        """Whether a parameter has free deviations, which leave nothing to estimate of the camera's own value."""
        return name in self.varying and name not in self.spreads

    @property
    def has_rolling_shutter(self) -> bool:
        return self.readout != 0 or READOUT in (*self.estimate, *self.varying)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The names of its model's parameters, and the readout if it has a rolling shutter."""
        return (*self.definition.parameters, *[READOUT] * self.has_rolling_shutter)

    def value(self, name: str) -> float:
        """The value of a parameter, or of the readout."""
        return self.readout if name == READOUT else self.parameters.get(name, 0.0)

    def prior(self, name: str) -> float:
        """The value that the prior on this parameter observes."""
        return self.priors.get(name, self.value(name))

    def moved_to(self, values: Mapping[str, float]) -> "Camera":
        """The camera with these parameter values. The others stay, and so does each prior."""
        parameters = {**self.parameters, READOUT: self.readout, **values}
        priors = {name: self.prior(name) for name in self.sigmas if self.prior(name) != parameters.get(name, 0.0)}
        readout = parameters.pop(READOUT)
        return replace(self, parameters=parameters, priors=priors, readout=readout)

    def as_in(self, photo: str, flight: str | None) -> "Camera":
        """The camera of one photo: its deviations are added, and what varied is estimated for it alone."""
        values = {
            name: self.value(name) + self.deviations.get(name, {}).get(owner or "", 0.0)
            for owner, names in ((photo, self.per_photo), (flight, self.per_flight))
            for name in names
        }
        estimate = dict.fromkeys((*self.estimate, *self.varying))
        return replace(self.uniform(), estimate=tuple(estimate)).moved_to(values)

    def uniform(self) -> "Camera":
        """The camera with the same values in every photo."""
        return replace(self, per_photo=(), per_flight=(), spreads={}, deviations={})

    def estimating(self, names: Iterable[str]) -> "Camera":
        """The camera with just these parameters estimated. The others are held, and lose their priors."""
        estimate = tuple(names)
        sigmas = {name: sigma for name, sigma in self.sigmas.items() if name in estimate}
        priors = {name: value for name, value in self.priors.items() if name in estimate}
        return replace(self, estimate=estimate, sigmas=sigmas, priors=priors)

    @property
    def definition(self) -> "Model":
        return definition_of(self.model)

    @property
    def values(self) -> np.ndarray:
        """What the model's function takes: its parameters, then width, height and pixel_size."""
        own = [self.parameters.get(name, 0.0) for name in self.definition.parameters]
        return np.array([*own, self.width or 0.0, self.height or 0.0, self.pixel_size or 0.0], float)

    @property
    def from_corner(self) -> bool:
        """Whether measurements are pixels from the top left corner with y down, not from the centre with y up."""
        return self.definition.origin == "corner" or (self.definition.origin == "either" and bool(self.pixel_size))

    @property
    def frame(self) -> tuple[float, float, float, float] | None:
        """The least x and y and the greatest x and y of the image, as measurements, if its size is given."""
        if self.width is None or self.height is None:
            return None
        if self.from_corner:
            return 0.0, 0.0, self.width, self.height
        return -self.width / 2, -self.height / 2, self.width / 2, self.height / 2

    def project(self, in_camera: np.ndarray) -> np.ndarray:
        """The error-free measurements (n, 2) of points (n, 3) in the camera frame; NaN where there is none."""
        from blocks.cameras.kernels import project, project_all_round

        kernel = project_all_round if self.definition.all_round else project
        return kernel(self.definition.address, self.values[None], np.array(in_camera, float, order="C"))

    def directions(self, xy: np.ndarray) -> np.ndarray:
        """The unit rays (n, 3) in the camera frame of measurements (n, 2)."""
        from blocks.cameras.kernels import directions

        model = self.definition
        return directions(model.address, self.values[None], model.all_round, np.array(xy, float, order="C"))
