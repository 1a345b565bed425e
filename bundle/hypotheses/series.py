"""Observed positions or attitudes as a series in time: its flights, its knots, and the places where it jumps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bundle.model import sequence
from bundle.model.observations.navigation import Navigated
from bundle.model.problem import Problem
from bundle.model.unknowns.kind import Unknown

INTERVAL = 3.0
"""Seconds from one photo to the next, where the block has no times."""
_BETWEEN_FLIGHTS = 1e4  # seconds, after which nothing is remembered
_PHOTOS_TO_A_KNOT, _MOST_KNOTS = 3, 48  # a block is rigid over a few photos; each knot costs three columns
_WINDOWS = (1, 4, 16, 64)  # the lengths over which a jump is sought


@dataclass(frozen=True, eq=False)
class Series:
    """The arrays have an entry for each row of the kind, whether it is in use or not."""

    problem: Problem
    kind: type[Navigated]
    awaits_control: bool = False
    """Whether control is yet to be added, against which an offset of the whole series would show."""

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.problem.survey.mask(self.kind))

    @cached_property
    def axis(self) -> np.ndarray:
        return self.problem.survey.component[self.rows]

    @cached_property
    def photo(self) -> np.ndarray:
        """The block's."""
        return self.problem.block.navigation.photo[self.problem.survey.member[self.rows]]

    @cached_property
    def _flown(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        block, photos = self.problem.block, np.unique(self.photo)
        photos = photos[sequence.order_taken(block, photos)]
        flight, names = sequence.flights_of(block, photos)
        order = np.argsort(flight, kind="stable")  # each flight may have a clock of its own
        return photos[order], flight[order], names

    @property
    def photos(self) -> np.ndarray:
        """Those that have a row, flight by flight in the order taken."""
        return self._flown[0]

    @property
    def flights(self) -> tuple[np.ndarray, list[str]]:
        """Each row's, and their names."""
        return self._flown[1][self.place], self._flown[2]

    @cached_property
    def place(self) -> np.ndarray:
        """Of each row's photo among `photos`."""
        places = np.zeros(len(self.problem.block.photos), np.int64)
        places[self.photos] = np.arange(len(self.photos))
        return places[self.photo]

    @cached_property
    def time(self) -> np.ndarray:
        """For each of `photos`, rising."""
        block, flight = self.problem.block, self._flown[1]
        gaps = np.full(len(flight) - 1, INTERVAL)
        if block.photos.time is not None and sequence.is_timed(block, self.photos):
            gaps = np.maximum(np.diff(block.photos.time[self.photos]), INTERVAL / 100)
        return np.append(0.0, np.cumsum(np.where(np.diff(flight) > 0, _BETWEEN_FLIGHTS, gaps)))

    @cached_property
    def sigma(self) -> np.ndarray:
        """(3,): the typical one that is stated."""
        stated = self.problem.survey.sigma[self.rows]
        return np.array([np.median(stated[self.axis == axis] if axis in self.axis else stated) for axis in range(3)])

    @cached_property
    def knots(self) -> np.ndarray:
        """Places among `photos`, evenly apart."""
        count = min(len(self.photos) // _PHOTOS_TO_A_KNOT + 2, _MOST_KNOTS)
        return np.unique(np.linspace(0, len(self.photos) - 1, count).round().astype(np.int64))

    @property
    def runs(self) -> np.ndarray:
        """A number for each row, which an axis shares over a quarter of the way from one knot to the next."""
        return 3 * (self.place // max(len(self.photos) // (4 * len(self.knots)), 1)) + self.axis

    @property
    def neighbours(self) -> np.ndarray:
        """(n, 2): the survey's rows of one axis in two photos that follow each other."""
        order = np.lexsort((self.place, self.axis))
        return np.column_stack([self.rows[order[:-1]], self.rows[order[1:]]])[np.diff(self.axis[order]) == 0]

    def by(self, unknown: type[Unknown]) -> np.ndarray:
        """(rows, 3): the derivatives by each row's own member of a kind."""
        at = int(np.argmax(np.isin(self.problem.survey.slots[self.rows[0]], self.problem.unknowns.slots(unknown))))
        return self.problem.now.survey.derivatives[self.rows, at : at + 3]

    @cached_property
    def by_shift(self) -> np.ndarray:
        return np.eye(3)[self.axis]

    def columns(self, derivatives: np.ndarray, group: np.ndarray | int = 0, groups: int = 1) -> sparse.csc_array:
        """The columns of `derivatives` (rows, n) for each group of rows."""
        width, (at, column) = derivatives.shape[1], np.nonzero(derivatives)
        places = self.rows[at], width * np.broadcast_to(group, self.rows.shape)[at] + column
        return sparse.csc_array((derivatives[at, column], places), (len(self.problem.survey), width * groups))

    def between_knots(self) -> sparse.csc_array:
        """A shift at each knot, interpolated in time."""
        along = np.interp(self.time[self.place], self.time[self.knots], np.arange(len(self.knots)))
        before = np.minimum(along.astype(np.int64), len(self.knots) - 2)
        share, count = (along - before)[:, None], len(self.knots)
        from_the_left = self.columns(self.by_shift * (1 - share), before, count)
        return sparse.csc_array(from_the_left + self.columns(self.by_shift * share, before + 1, count))

    def jumps(self, residuals: np.ndarray) -> set[int]:
        """Places among `photos` at which the survey's whitened residuals jump, over short and long distances."""
        count, found = len(self.photos), set[int]()
        series = np.zeros((count, 3))
        series[self.place, self.axis] = residuals[self.rows]
        sums, at = np.vstack([np.zeros(3), np.cumsum(series, axis=0)]), np.arange(1, count)
        for window in (one for one in _WINDOWS if 2 * one < count):
            before, after = np.minimum(at, window), np.minimum(count - at, window)
            jump = (sums[at + after] - sums[at]) / after[:, None] - (sums[at] - sums[at - before]) / before[:, None]
            sizes = (jump**2).sum(axis=1) / (1 / before + 1 / after)
            for _ in ("into a stretch", "and out of it"):
                found.add(peak := int(at[sizes.argmax()]))
                sizes[np.abs(at - peak) < max(window, 2)] = -1.0
        return found

    def places_of(self, photos: Sequence[int] | np.ndarray) -> set[int]:
        return set(np.flatnonzero(np.isin(self.photos, photos)).tolist())
