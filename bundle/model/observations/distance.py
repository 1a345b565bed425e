"""Distances between two points: scale bars, taped or horizontal lengths, and levelled differences of height.

With d the straight line from one point to the other in the Cartesian frame, and u the vertical at its middle:

    slope = |d|        horizontal = |d - (d · u) u|        height = Z of the second point - Z of the first

So a length is a true length, and free of a map's scale.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from blocks import block as tables
from blocks.block import DISTANCE_KINDS, Block
from blocks.errors import InputError
from blocks.names import Names
from bundle.model import motions
from bundle.model.observations.kind import Figures, Observation, Stated
from bundle.model.selection import Claims, SetAside
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points


def _block_points(block: Block) -> np.ndarray:
    """(distances, 2)."""
    return np.column_stack([block.points.names.find(names) for names in (block.distances.start, block.distances.end)])


class Distances(Observation):
    key = title = group = noun = "distance"
    selector, name_columns = "distances", ("point", "to")
    holds = motions.mask(turns=True, scale=True)  # a tilt changes heights and horizontal lengths

    @staticmethod
    def claims(block: Block) -> Claims:
        return Claims(points=np.unique(_block_points(block)))

    @cached_property
    def ends(self) -> np.ndarray:
        """(distances, 2): places among the retained points, or -1."""
        return self.setting.selection.retained.find(_block_points(self.setting.block))

    @property
    def stated(self) -> Stated:
        distances = self.setting.block.distances
        return Stated(distances.value[:, None], distances.sigma[:, None], check=distances.check)

    @property
    def takes_part(self) -> np.ndarray:
        return (self.ends >= 0).all(axis=1) & ~self._between_free_parts

    @cached_property
    def _between_free_parts(self) -> np.ndarray:
        """The parts of a free network each have a frame of their own, so nothing can be measured between them."""
        selection = self.setting.selection
        if not selection.free_network or len(self.ends) == 0:
            return np.zeros(len(self.ends), bool)
        part = np.append(selection.parts[selection.station_of_retained], -1)[self.ends]
        return (part >= 0).all(axis=1) & (part[:, 0] != part[:, 1])

    def touches(self) -> np.ndarray:
        return self.unknowns.slots(Points)[self.ends[self.rows[0]]].reshape(-1, 6)

    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        frame, member = self.setting.frame, self.rows[0]
        kind = np.asarray(self.setting.block.distances.kind.take(member))
        start, end = (frame.to_local(values[Points][points]) for points in self.ends[member].T)
        line, up = end - start, frame.north((start + end) / 2)[:, :, 2]
        line -= (kind == "horizontal")[:, None] * (line * up).sum(axis=1, keepdims=True) * up
        length = np.linalg.norm(line, axis=1)
        along = line / np.maximum(length, 1e-300)[:, None]

        levelled = kind == "height"
        unit = frame.metres_per_unit[np.where(levelled, 2, 0)]
        computed = np.where(levelled, frame.height(end) - frame.height(start), length) / unit

        def by_point(local: np.ndarray) -> np.ndarray:
            by_local = np.where(levelled[:, None], frame.north(local)[:, :, 2], along) / unit[:, None]
            return np.einsum("ni,nij->nj", by_local, np.linalg.inv(frame.jacobian(local)))

        return computed - self.stated.value[member, 0], np.hstack([-by_point(start), by_point(end)])

    @property
    def names(self) -> tuple[Names, ...]:
        return self.setting.block.distances.start, self.setting.block.distances.end

    def components(self, member: int) -> Sequence[str]:
        return (self._numbered_kinds[member],)

    @cached_property
    def _numbered_kinds(self) -> list[str]:
        """A line that is measured again is "slope 2", and so on."""
        distances, seen, kinds = self.setting.block.distances, Counter[tuple[str, ...]](), []
        for line in zip(distances.start, distances.end, distances.kind, strict=True):
            seen[line] += 1
            kinds.append(line[2] if seen[line] == 1 else f"{line[2]} {seen[line]}")
        return kinds

    def restated(self, block: Block, value: np.ndarray, sigma: np.ndarray) -> Block:
        distances = replace(block.distances, value=value[:, 0], sigma=sigma[:, 0])
        return replace(block, distances=distances.take(np.isfinite(distances.value)))

    def set_aside(self) -> list[SetAside]:
        lines = Names(f"{start} to {end}" for start, end in zip(*self.names, strict=True))
        return [
            SetAside(self.title, "one of its points is set aside", lines.take((self.ends < 0).any(axis=1))),
            SetAside(self.title, "it joins two parts of a free network", lines.take(self._between_free_parts)),
        ]

    def table(self, figures: Figures) -> dict[str, Any]:
        own, measures = self.setting.block.distances.take(self.rows[0]), figures.measures
        return {
            "from": own.start,
            "to": own.end,
            "kind": own.kind,
            "role": Names(np.where(own.check, "check", "control")),
            "value": own.value,
            "adjusted": own.value + figures.residual,
            "sigma": figures.sigma,
            "r": measures["r"],
            "w": measures["w"],
            "d": figures.residual,
            "mde": measures["mde_"],
        }

    @staticmethod
    def extended(block: Block, name: tuple[str, ...]) -> Block:
        start, end, kind = (*name, DISTANCE_KINDS[0])[:3] if len(name) in (2, 3) else ("", "", "")
        kind = kind.rstrip(" 0123456789")  # the number of a line that is measured again
        if start == end or kind not in DISTANCE_KINDS:
            raise InputError(
                f"{name} names no distance; give two points, and perhaps one of {', '.join(DISTANCE_KINDS)}"
            )
        if len(unknown := Names([start, end]).take(block.points.names.find([start, end]) < 0)):
            raise InputError(f"the block has no point {unknown[0]}; check the name, or measure it first")
        line = tables.Distances(Names([start]), Names([end]), np.ones(1), np.ones(1), Names([kind]), np.zeros(1, bool))
        return replace(block, distances=block.distances.followed_by(line))
