"""Control: surveyed coordinates of points. The points' values are in the same system, so a residual is a difference."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.model import motions
from bundle.model.observations.kind import Observation, Stated
from bundle.model.selection import Claims, SetAside
from bundle.model.tables import with_row
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points


class ControlPoints(Observation):
    """A fixed coordinate has a row too. It has no column to act on, but it can be named as a blunder.
    A check point has none: it is adjusted as a tie point.
    """

    key = title = selector = group = "control"
    noun, name_columns = "control coordinate", ("point",)
    holds = motions.mask(shifts=True, turns=True, scale=True)

    @staticmethod
    def claims(block: Block) -> Claims:
        point, known = block.points.names.find(block.control.names), np.isfinite(block.control.position).sum(axis=1)
        used = ~block.control.check & (point >= 0) & (known > 0)
        return Claims(points=point[used], point_equations=known[used], on_the_map=bool(used.any()))

    @cached_property
    def block_point(self) -> np.ndarray:
        """The block's point for each row of the control table, or -1."""
        return self.setting.block.points.names.find(self.setting.block.control.names)

    @cached_property
    def point(self) -> np.ndarray:
        """Its place among the retained points, or -1."""
        return self.setting.selection.retained.find(self.block_point)

    @property
    def stated(self) -> Stated:
        control = self.setting.block.control
        return Stated(control.position, control.sigma, control.correlation)

    @property
    def takes_part(self) -> np.ndarray:
        return (self.point >= 0) & ~self.setting.block.control.check

    def touches(self) -> np.ndarray:
        return self.unknowns.slots(Points)[self.point[self.rows[0]]]

    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        member, axis = self.rows
        return values[Points][self.point[member], axis] - self.stated.value[member, axis], np.eye(3)[axis]

    @property
    def names(self) -> tuple[Names, ...]:
        return (self.setting.block.control.names,)

    def restated(self, block: Block, value: np.ndarray, sigma: np.ndarray) -> Block:
        return replace(block, control=replace(block.control, position=value, sigma=sigma))

    def set_aside(self) -> list[SetAside]:
        names = self.setting.block.control.names
        return [SetAside("control", "not measured in any photo", names.take(self.block_point < 0))]

    @staticmethod
    def extended(block: Block, name: tuple[str, ...]) -> Block:
        return replace(block, control=with_row(block.control, len(block.control), names=name[0]))
