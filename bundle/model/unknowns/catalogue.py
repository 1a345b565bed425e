"""The list of the kinds of unknowns, and what follows from it: their slots, their nodes and their columns.

A slot is any element of any member, free or not. Slots are numbered kind by kind and member by member. The columns of
the equations are the free slots, in the order that a plan gives them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from blocks.block import Block
from bundle.model.selection import Setting
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.deviation import FlightDeviations, PhotoDeviations
from bundle.model.unknowns.drift import Drift
from bundle.model.unknowns.kind import Unknown, Values
from bundle.model.unknowns.lag import Lag
from bundle.model.unknowns.mounting import Boresight, LeverArm
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.shift import Shift
from bundle.model.unknowns.site import Site
from bundle.model.unknowns.station import Stations
from bundle.model.unknowns.stretch import Stretch
from bundle.model.unknowns.velocity import Velocities
from ordering import Plan
from ordering.plan import offsets, ranges

_OF_EXPOSURES = (Offsets, PhotoDeviations, FlightDeviations, Velocities)
KINDS: tuple[type[Unknown], ...] = (
    Stations,
    Cameras,
    Points,
    LeverArm,
    Boresight,
    Shift,
    Drift,
    Stretch,
    Lag,
    *_OF_EXPOSURES,
    Site,
)
"""Stations come first, since the orderings go by them."""

Kind = TypeVar("Kind", bound=Unknown)


class Element(NamedTuple):
    """One unknown, by its kind and its indices."""

    kind: Unknown
    member: int
    element: int

    @property
    def name(self) -> tuple[str, str, str]:
        return self.kind.noun, self.kind.names[self.member], self.kind.elements(self.member)[self.element]


@dataclass(frozen=True, eq=False)
class Unknowns:
    """All unknowns but the tie points."""

    kinds: tuple[Unknown, ...]

    @staticmethod
    def of(setting: Setting) -> "Unknowns":
        return Unknowns(tuple(kind(setting) for kind in KINDS))

    def __iter__(self) -> Iterator[Unknown]:
        return iter(self.kinds)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return next(one for one in self.kinds if isinstance(one, kind) and one.key == kind.key)

    @cached_property
    def _first_slots(self) -> np.ndarray:
        return offsets(np.array([kind.free.size for kind in self]))

    def split(self, by_slot: np.ndarray) -> dict[str, np.ndarray]:
        """An array over all slots, as views (members, elements, ...) for each kind's key."""
        pieces = np.split(by_slot, self._first_slots[1:-1])
        return {
            kind.key: piece.reshape(*kind.free.shape, *by_slot.shape[1:])
            for kind, piece in zip(self, pieces, strict=True)
        }

    def slots(self, kind: type[Unknown] | Unknown) -> np.ndarray:
        """(members, elements)."""
        at = [one.key for one in self].index(kind.key)
        return np.arange(*self._first_slots[at : at + 2]).reshape(self.kinds[at].free.shape)

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the slots."""
        return np.concatenate([kind.free.ravel() for kind in self])

    @cached_property
    def node(self) -> np.ndarray:
        """The node of each slot, or -1 if it is not free. Each member with a free element is a node."""
        widths = np.concatenate([kind.free.sum(axis=1) for kind in self])
        node = np.full(len(self.free), -1)
        node[self.free] = np.repeat(np.arange(np.count_nonzero(widths)), widths[widths > 0])
        return node

    def nodes(self, kind: type[Unknown] | Unknown) -> np.ndarray:
        """The node of each member, or -1."""
        return self.node[self.slots(kind)].max(axis=1)

    def elements(self, slots: np.ndarray) -> list[Element]:
        kinds = np.searchsorted(self._first_slots, slots, side="right") - 1
        within = slots - self._first_slots[kinds]
        return [
            Element(self.kinds[kind], *divmod(at, self.kinds[kind].free.shape[1]))
            for kind, at in zip(kinds.tolist(), within.tolist(), strict=True)
        ]

    def start(self, local: Block, known: Values | None = None) -> Values:
        """The kinds that move with the block take the `known` values of the same selection, if those are given."""
        taken = {} if known is None else known.arrays
        kept = {kind.key: taken[kind.key] for kind in self if taken and kind.motions(taken[kind.key]) is not None}
        return Values({kind.key: kept[kind.key] if kind.key in kept else kind.start(local) for kind in self})

    def moved(self, values: Values, steps: np.ndarray) -> Values:
        """After a step for each slot."""
        of_kind = self.split(steps)
        return Values({kind.key: kind.moved(values.arrays[kind.key], of_kind[kind.key]) for kind in self})

    def motions(self, values: Values) -> np.ndarray:
        """(slots, 7): the steps that the motions of the whole block amount to."""
        motions = np.zeros((len(self.free), 7))
        for kind, own in zip(self, self.split(motions).values(), strict=True):
            if (moving := kind.motions(values.arrays[kind.key])) is not None:
                own[:] = moving
        return motions

    def written_into(self, block: Block, values: Values) -> Block:
        for kind in reversed(self.kinds):  # the stations come last, since their photos go by the block's offsets
            block = kind.written_into(block, values.arrays[kind.key])
        return block


@dataclass(frozen=True, eq=False)
class Columns:
    """Where a plan has put the unknowns."""

    unknowns: Unknowns
    plan: Plan

    @cached_property
    def of_slot(self) -> np.ndarray:
        """The column of each slot, or -1."""
        plan, columns = self.plan, np.full(len(self.unknowns.free), -1)
        columns[self.unknowns.free] = ranges(plan.columns[plan.place], plan.widths[plan.place])
        return columns

    @cached_property
    def _of_kind(self) -> dict[str, np.ndarray]:
        return self.unknowns.split(self.of_slot)

    def __getitem__(self, kind: type[Unknown] | Unknown) -> np.ndarray:
        """(members, elements): the column of each, or -1."""
        return self._of_kind[kind.key]

    def by_slot(self, by_column: np.ndarray) -> np.ndarray:
        """A vector over the columns, for each slot; 0 where that is not free."""
        return np.where(self.of_slot >= 0, by_column[self.of_slot], 0)

    def cofactors(self, blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(n, k, k) from the nodes' blocks of the selected inverse, for (n, k) columns of one node each; 0 for -1."""
        widths = self.plan.widths
        row_starts, within = offsets(np.repeat(widths, widths)), ranges(np.zeros_like(widths), widths)
        both = (columns[:, :, None] >= 0) & (columns[:, None, :] >= 0)
        at = np.where(both, row_starts[columns][:, :, None] + within[columns][:, None, :], 0)
        return np.where(both, blocks[at], 0.0)
