"""The stochastic model of a block as its equations take it: what is in use, with which weight, and less which
systematic errors.
"""

from dataclasses import dataclass, field

import numpy as np

from bundle.model.losses import SQUARES
from bundle.model.marks import Marks
from bundle.model.survey import Survey


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class ByGroup:
    """A number for the image measurements, and one for each kind of the survey."""

    image: float
    survey: np.ndarray

    @staticmethod
    def ones(survey: Survey) -> "ByGroup":
        return ByGroup(1.0, np.ones(len(survey.kinds)))


@dataclass(frozen=True, eq=False)
class Noise:
    """What has been learned of the image measurements' noise."""

    factors: np.ndarray = field(default_factory=_nothing)
    """On the sigmas of each of the `NoiseClasses`; empty if they are all alike."""
    degrees: float = np.inf
    """Of freedom of its t distribution."""
    allowance: float = 1.0
    """The factor on the images' sum of squares that allows for the weights of the tail."""
    unit: float = 1.0
    """The sigma0 that the weights expect. Stated image sigmas stay as they are, so that sigma0 tells how right they
    were. The survey's are divided by this instead, so that sigma0 does not scale them too.
    """


@dataclass(frozen=True, eq=False)
class Corrections:
    """The systematic errors that are taken off the observations. An array that is empty stands for zeros."""

    warps: np.ndarray = field(default_factory=_nothing)
    """The coefficients of the `Warps`."""
    survey: np.ndarray = field(default_factory=_nothing)
    """For each row of the survey, in the unit of its residual."""
    breaks: np.ndarray = field(default_factory=_nothing)
    """The block's photos at which they jump."""

    def __bool__(self) -> bool:
        return bool(self.warps.any() or self.survey.any())


@dataclass(frozen=True, eq=False)
class Weights:
    """The rays' own marks are with their subblocks."""

    marks: Marks
    """Of the survey's rows."""
    alive: np.ndarray
    """A mask of the retained points that have not gone with their blunders."""
    factors: ByGroup
    """What the stated sigmas are multiplied by."""
    loss: int
    widths: ByGroup
    """Of the loss, in sigmas."""
    noise: Noise = field(default_factory=Noise)
    corrections: Corrections = field(default_factory=Corrections)

    @staticmethod
    def stated(survey: Survey) -> "Weights":
        alive = np.ones(len(survey.setting.selection.retained), bool)
        return Weights(Marks.blank(len(survey)), alive, ByGroup.ones(survey), SQUARES, ByGroup.ones(survey))

    @property
    def on_the_stated(self) -> ByGroup:
        """The sigmas that the weights take each group to have, over its stated ones."""
        return ByGroup(self.factors.image * self.noise.unit, self.factors.survey * self.noise.unit)
