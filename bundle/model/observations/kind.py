"""What a kind of observation has to say. Each works on arrays of all its rows at once.

A member is a row of one of the block's tables, such as a control point. It has some components, such as X, Y and Z.
Each component that is given, of a member that takes part, is one row of the equations.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.model.selection import Claims, SetAside, Setting
from bundle.model.unknowns.catalogue import Unknowns
from bundle.model.unknowns.kind import XYZ, Values


class Stated(NamedTuple):
    """What the block states. Angles are radians."""

    value: np.ndarray
    """(members, components), NaN where nothing is given."""
    sigma: np.ndarray
    """The same shape. 0 marks a value that is held fixed."""
    correlation: np.ndarray | None = None
    """(members, pairs of components), in the order XY, XZ, YZ; None if there is none."""
    check: np.ndarray | None = None
    """A mask of the members that are only compared with the result; None if there are none."""


class Figures(NamedTuple):
    """What an adjustment has found for each row of a kind, in the user's units."""

    residual: np.ndarray
    sigma: np.ndarray
    """The standard deviation of the adjusted value."""
    measures: dict[str, np.ndarray]
    """By their columns' prefixes, as `precision.measures` gives them. They are NaN for a row that is not in use."""


@dataclass(frozen=True, eq=False)
class Observation(ABC):
    key: ClassVar[str]
    """In checkpoints."""
    title: ClassVar[str]
    """The first part of a row's name, and its kind in blunders.csv. Kinds from one table share it."""
    selector: ClassVar[str]
    """The keyword argument by which users name its rows."""
    name_columns: ClassVar[tuple[str, ...]]
    """The columns of blunders.csv that have the parts of a member's name."""
    group: ClassVar[str]
    """The name of its variance component."""
    noun: ClassVar[str]
    """What a sentence calls one row."""
    holds: ClassVar[np.ndarray]
    """A mask of the seven motions of the whole block that can change its residuals."""
    tested: ClassVar[bool] = True
    """Whether a row can be a blunder. Other rows are never removed, weighed down or reweighted."""

    setting: Setting
    unknowns: Unknowns

    @staticmethod
    def claims(block: Block) -> Claims:
        return Claims()

    @property
    @abstractmethod
    def stated(self) -> Stated:
        """Its table."""

    @property
    @abstractmethod
    def takes_part(self) -> np.ndarray:
        """A mask of the members whose unknowns are there."""

    @abstractmethod
    def touches(self) -> np.ndarray:
        """(rows, n): the slots of the unknowns that each row depends on. Correlated rows must have the same."""

    @abstractmethod
    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The rows' residuals, computed minus observed, and their derivatives in the shape of `touches`."""

    @property
    @abstractmethod
    def names(self) -> tuple[Names, ...]:
        """What users call the members, in one part or in several."""

    @abstractmethod
    def restated(self, block: Block, value: np.ndarray, sigma: np.ndarray) -> Block:
        """The block with these in place of the stated arrays. NaN takes an observation out."""

    def components(self, member: int) -> Sequence[str]:
        """Their names. With the member's name, each must name one row only."""
        return XYZ

    @property
    def unit(self) -> float:
        """The user's unit, in that of the residuals."""
        return 1.0

    def set_aside(self) -> list[SetAside]:
        """The members that take no part, unless that goes without saying."""
        return []

    def table(self, figures: Figures) -> dict[str, Any] | None:
        """The columns of a table of its own, which the result and the report have under the name of its selector."""
        return None

    @staticmethod
    def extended(block: Block, name: tuple[str, ...]) -> Block | None:
        """For sequential work: the block with a new last member of this name, whose values an edit is about to give.
        None if this kind takes no new members.
        """
        return None

    @cached_property
    def rows(self) -> tuple[np.ndarray, ...]:
        """The member and the component of each row."""
        return np.nonzero(np.isfinite(self.stated.value) & self.takes_part[:, None])
