"""An effect: something that may be wrong, as columns beside the factored equations, and the ways in which it may be."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from scipy import sparse

from bundle.hypotheses.priors import Prior


class Name(StrEnum):
    """As effects.csv has them."""

    DEFORMATION = "deformation"
    LENS = "lens"
    AFFINITY = "affinity"
    LENS_OF_FLIGHTS = "lens by flight"
    READOUT = "readout"
    FOCAL_LENGTH = "given focal length"
    WANDER = "wander"
    SHIFT = "shift"
    SHIFT_OF_FLIGHTS = "shift by flight"
    SHIFT_OF_STRIPS = "shift by strip"
    STRETCH = "stretch"
    DRIFT = "drift"
    LAG = "lag"
    LEVER_ARM = "lever arm"
    ARM_OF_FLIGHTS = "lever arm by flight"
    BORESIGHT = "boresight"
    BORESIGHT_OF_FLIGHTS = "boresight by flight"
    BORESIGHT_OF_A_RUN = "boresight of a run"
    POOR_CONTROL = "poor control"
    BLUNDER = "blunder"


@dataclass(frozen=True, eq=False)
class Effect:
    name: Name
    subject: str
    """The camera, stretch or observation that it is of; empty for the whole block."""
    labels: Sequence[tuple[str, str]]
    """For each of its values: the flight, strip or photo that it is of, if any, and the component."""
    columns: np.ndarray
    on_columns: np.ndarray
    """(columns, values): takes its values, in the user's units, to the columns' unknowns."""
    ways: Sequence[tuple[Prior, np.ndarray]]
    """Each is a hypothesis: a prior on a size, and the root (values, unknowns) of their covariance at a size of 1."""
    keywords: dict[str, Any] = field(default_factory=dict)
    """The settings that state it, if there are such."""
    breaks: Sequence[int] = ()
    """Of a stretch: the block's photos at which it and what follows it begin."""
    rows: Sequence[int] | np.ndarray = ()
    """Of a blunder: the survey's."""


@dataclass(eq=False)
class SurveyColumns:
    """Collects the columns in the survey's rows."""

    count: int
    """Of all columns so far, the warps' too."""
    pieces: list[sparse.csc_array] = field(default_factory=list)

    def add(self, columns: sparse.sparray) -> np.ndarray:
        """Returns their numbers."""
        self.pieces.append(sparse.csc_array(columns))
        self.count += columns.shape[1]
        return np.arange(self.count - columns.shape[1], self.count)

    def effect(
        self,
        name: Name,
        columns: sparse.sparray,
        labels: Sequence[tuple[str, str]],
        *ways: tuple[Prior, np.ndarray],
        **keywords: Any,
    ) -> Effect:
        """One of the whole block, with a column of its own for each value."""
        return Effect(name, "", labels, self.add(columns), np.eye(len(labels)), ways, keywords)
