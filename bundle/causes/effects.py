"""What may be wrong with the navigation as a whole: candidate unknowns, as columns on the survey's rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bundle.model import sequence
from bundle.model.observations.attitude import Attitudes
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.unknowns.boresight import Boresight
from bundle.model.unknowns.drift import Drift
from bundle.model.unknowns.lever_arm import LeverArm
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.stretch import Stretch
from bundle.model.velocities import velocities_of

_MOST_GROUPS = 40  # strips or flights; each costs three columns
ROWS_FOR_AN_UNKNOWN = 3
"""With fewer, a model would explain noise as well as any effect."""
_SHORTEST = 3  # positions in a stretch; fewer are blunders
_WINDOWS, _PEAKS = (1, 4, 16, 64), 2  # the lengths over which a jump is sought, and how many are taken for each
_MOST_FLIGHT_STARTS = 8
_TIE_BREAK = 0.01  # with control, the length of a stretch only decides between explanations that are the same
_ORDER_OF_SHIFTS = ("none", "block", "flight", "strip")


@dataclass(frozen=True, eq=False)
class Effect:
    name: str
    """"shift", "stretch", "lag" and so on; "blunder" for some rows of one member."""
    detail: tuple = ()
    """With the name, it tells one effect from all others."""
    columns: tuple[sparse.csc_array, ...] = ()
    """The derivatives by its unknowns, not weighted. Of two, the second is subtracted from the first."""
    rivals: int = 1
    """Among how many like it this one was sought."""
    excludes: str | None = None
    """Two effects with the same word here cannot be in one model."""
    span: tuple[int, int] | None = None
    """Of a stretch: its first place in the order taken, and that after its last."""
    share: float = 0.0
    """Of a stretch that no control can be held against: how much of the positions it calls wrong."""

    @property
    def key(self) -> tuple:
        return self.name, *self.detail

    @cached_property
    def matrix(self) -> sparse.csc_array:
        return self.columns[0] if len(self.columns) == 1 else sparse.csc_array(self.columns[0] - self.columns[1])

    def goes_with(self, other: "Effect") -> bool:
        if self.span is not None and other.span is not None:
            return self.span[1] <= other.span[0] or other.span[1] <= self.span[0]
        return self.excludes is None or self.excludes != other.excludes


@dataclass(frozen=True, eq=False)
class Flown:
    """The rows of the observed positions that are in use."""

    problem: Problem

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.problem.now.survey.in_use & self.problem.survey.mask(Positions))

    @cached_property
    def axis(self) -> np.ndarray:
        return self.problem.survey.component[self.rows]

    @cached_property
    def station(self) -> np.ndarray:
        return self.problem.survey.station[self.rows]

    @cached_property
    def photo(self) -> np.ndarray:
        """The block's, of each row."""
        return self.problem.block.navigation.photo[self.problem.survey.member[self.rows]]

    @cached_property
    def photos(self) -> np.ndarray:
        """Those that have a row, in the order taken."""
        photos = np.unique(self.photo)
        return photos[sequence.order_taken(self.problem.block, photos)]

    @cached_property
    def place(self) -> np.ndarray:
        """Of each row's photo in that order."""
        places = np.zeros(len(self.problem.block.photos), np.int64)
        places[self.photos] = np.arange(len(self.photos))
        return places[self.photo]

    @cached_property
    def controlled(self) -> bool:
        """Whether there is control, against which a shift can show."""
        survey, now = self.problem.survey, self.problem.now.survey
        return bool((survey.mask(ControlPoints) & (now.in_use | survey.fixed)).any())

    def columns(self, values: np.ndarray) -> sparse.csc_array:
        """From a dense array (rows here, unknowns)."""
        at, column = np.nonzero(values)
        return sparse.csc_array(
            (values[at, column], (self.rows[at], column)), (len(self.problem.survey), values.shape[1])
        )

    def by_group(self, group: np.ndarray, values: np.ndarray | float = 1.0) -> sparse.csc_array:
        """Three columns for each group of rows, but none that is empty."""
        values = np.broadcast_to(values, group.shape)
        at = np.flatnonzero(values)
        used, column = np.unique((3 * group + self.axis)[at], return_inverse=True)
        return sparse.csc_array((values[at], (self.rows[at], column)), (len(self.problem.survey), len(used)))

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """Those that are observed at all."""
        return tuple(np.unique(self.axis).tolist())

    def step(self, first: int, axes: tuple[int, ...]) -> sparse.csc_array:
        """A shift, along some axes, of all positions from a place in the order on. The same step is the same object."""
        if (first, axes) not in self._steps:
            self._steps[first, axes] = self.columns((self.axis[:, None] == axes) * (self.place >= first)[:, None] * 1.0)
        return self._steps[first, axes]

    @cached_property
    def _steps(self) -> dict[tuple, sparse.csc_array]:
        return {}


def of_positions(flown: Flown) -> list[Effect]:
    """All that the block does not allow for yet, but the stretches."""
    effects = [*_shifts(flown), *_of_strips(flown), *_of_the_mounting(flown)]
    return [one for one in effects if 0 < ROWS_FOR_AN_UNKNOWN * one.matrix.shape[1] <= len(flown.rows)]


def _is_wider(flown: Flown, shift: str) -> bool:
    return _ORDER_OF_SHIFTS.index(shift) > _ORDER_OF_SHIFTS.index(flown.problem.block.navigation.shift)


def _shifts(flown: Flown) -> Iterator[Effect]:
    """Most offsets are along one axis, the height, and so each axis is an explanation by itself."""
    block = flown.problem.block
    if flown.controlled and _is_wider(flown, "block"):
        for axes in dict.fromkeys((flown.axes, *((axis,) for axis in flown.axes))):
            yield Effect("shift", axes, (flown.step(0, axes),), excludes="shift")
    if flown.controlled and _is_wider(flown, "flight") and block.photos.flight is not None:
        flight = sequence.flights_of(block, flown.photo)[0]
        if 0 < flight.max() < _MOST_GROUPS:
            yield Effect("flights", (), (_beyond_the_block(flown, flown.by_group(flight)),), excludes="shift")


def _beyond_the_block(flown: Flown, columns: sparse.csc_array) -> sparse.csc_array:
    """Where the block has a shift already, that stands for the first group's."""
    return columns if flown.problem.block.navigation.shift == "none" else columns[:, len(flown.axes) :]


def _of_strips(flown: Flown) -> Iterator[Effect]:
    problem, setting = flown.problem, flown.problem.survey.setting
    if not flown.controlled or not (_is_wider(flown, "strip") or problem.block.navigation.drift == "none"):
        return
    strips = setting.strips
    if strips is None:
        strips = sequence.strips_in_the_geometry(problem.selection.ties, *station_poses(problem.values))
    if strips.max() >= _MOST_GROUPS:
        return
    if strips.max() > 0 and _is_wider(flown, "strip"):
        yield Effect("strips", (), (_beyond_the_block(flown, flown.by_group(strips[flown.station])),), excludes="shift")
    if problem.block.navigation.drift == "none" and sequence.is_timed(problem.block, problem.block.navigation.photo):
        drifting = replace(problem.block, navigation=replace(problem.block.navigation, drift="strip"))
        elapsed = Drift(replace(setting, block=drifting, strips=strips)).elapsed
        yield Effect("drift", (), (flown.by_group(strips[flown.station], elapsed[flown.station]),))


def _of_the_mounting(flown: Flown) -> Iterator[Effect]:
    """Without control, the lever arm's height is no more than a shift, and only its level part is sought."""
    problem, navigation = flown.problem, flown.problem.block.navigation
    if not navigation.estimate_lag:
        velocities = velocities_of(problem.block)
        if velocities.per_second or navigation.lag == 0:
            along = np.nan_to_num(velocities.value[flown.photo, flown.axis])
            yield Effect("lag", (velocities.per_second,), (flown.columns(along[:, None]),))
    if not navigation.estimate_lever_arm:
        slots = problem.unknowns.slots(LeverArm)[0]
        by_arm = sparse.csc_array(problem.survey.on_slots(problem.now.survey.derivatives)[:, slots])
        yield Effect("lever arm", ("level",), (by_arm[:, :2],), excludes="lever arm")
        if flown.controlled:
            yield Effect("lever arm", (), (by_arm,), excludes="lever arm")


def of_attitudes(problem: Problem) -> list[Effect]:
    turned = problem.now.survey.in_use & problem.survey.mask(Attitudes)
    if problem.block.navigation.estimate_boresight or turned.sum() <= 3 * ROWS_FOR_AN_UNKNOWN:
        return []
    by_slot = problem.survey.on_slots(problem.now.survey.derivatives)
    return [Effect("boresight", (), (sparse.csc_array(by_slot[:, problem.unknowns.slots(Boresight)[0]]),))]


def likely_breaks(flown: Flown, residuals: np.ndarray) -> set[int]:
    """Places in the order taken at which whitened residuals of the survey jump, over short and long distances."""
    count, breaks = len(flown.photos), set[int]()
    series = np.zeros((count, 3))
    series[flown.place, flown.axis] = residuals[flown.rows]
    sums, at = np.vstack([np.zeros(3), np.cumsum(series, axis=0)]), np.arange(1, count)
    for window in (*(one for one in _WINDOWS if 2 * one < count), count):
        before, after = np.minimum(at, window), np.minimum(count - at, window)
        jump = (sums[at + after] - sums[at]) / after[:, None] - (sums[at] - sums[at - before]) / before[:, None]
        sizes = (jump**2).sum(axis=1) / (1 / before + 1 / after)
        for _ in range(_PEAKS if len(at) else 0):
            peak = int(at[sizes.argmax()])
            breaks.add(peak)
            sizes[np.abs(at - peak) < max(window, 2)] = -1.0
    return breaks


def stretches(flown: Flown, breaks: set[int]) -> list[Effect]:
    """From any break to any other, in all axes or in height alone. The start of a flight is a break that need not be
    sought, and so costs less.
    """
    problem, count = flown.problem, len(flown.photos)
    if count < ROWS_FOR_AN_UNKNOWN * _SHORTEST:
        return []
    given = {0, count, *_flight_starts(flown)}
    stretch = problem.unknowns[Stretch]
    taken = np.zeros(count + 1, np.int64)
    taken[1 + flown.place] = stretch.of_station[flown.station] < len(stretch.names) - 1
    taken, ends, effects = np.cumsum(taken), sorted(given | {one for one in breaks if 0 < one < count}), []
    for first, end in ((a, b) for a in ends for b in ends if _SHORTEST <= b - a < count and taken[a] == taken[b]):
        rivals = count ** sum(one not in given for one in (first, end))
        share = (end - first) / count * (_TIE_BREAK if flown.controlled else 1.0)
        for axes in dict.fromkeys((flown.axes, flown.axes[-1:])):
            columns = flown.step(first, axes), flown.step(end, axes)
            effects.append(Effect("stretch", (first, end, *axes), columns, rivals, None, (first, end), share))
    return effects


def _flight_starts(flown: Flown) -> list[int]:
    block = flown.problem.block
    if block.photos.flight is None:
        starts = sequence.flight_starts(block, flown.photos)
    else:
        starts = 1 + np.flatnonzero(np.diff(sequence.flights_of(block, flown.photos)[0]))
    return starts.tolist() if len(starts) <= _MOST_FLIGHT_STARTS else []


def blunders(problem: Problem, rows: np.ndarray) -> list[Effect]:
    """Each of these rows by itself, and with the others of its member."""
    survey, effects = problem.survey, {}
    for row in rows.tolist():
        near = np.arange(max(row - 2, 0), min(row + 3, len(survey)))
        alike = (survey.kind[near] == survey.kind[row]) & (survey.member[near] == survey.member[row])
        for own in ((row,), tuple(near[alike & problem.now.survey.in_use[near]].tolist())):
            columns = sparse.csc_array((np.ones(len(own)), (own, np.arange(len(own)))), (len(survey), len(own)))
            effects[own] = Effect("blunder", own, (columns,))
    return list(effects.values())
