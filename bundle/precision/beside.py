"""Further unknowns e, whose columns C stand beside the factored equations:  A x + C e ≈ l.

What the block says of them, and what they do to it, follows from the factor as it is:

    pull = Cᵀ v        normal = Cᵀ Q_vv C        x moves by -Σ AᵀC e        the adjusted values by (C - A Σ AᵀC) e

The first columns are those of the `Warps`, and lie in the rays, where each tie point takes up what it can of them. The
others lie in the survey's rows. No array as large as AᵀC is ever whole: a partition makes its own rows of it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from blocks.cameras.model import OUT_SIZE
from bundle.factor import tasks, triangular
from bundle.factor import tracks as on_tracks
from bundle.factor.rows import Fronts, pick
from bundle.model.problem import Problem
from bundle.model.rays import warping
from bundle.model.rays.subblock import Subblock, on_subblock
from bundle.numerics.indices import PACKED_3, places_in
from bundle.precision.queries import Functions
from storage import Store

_NUMBERS_AT_ONCE = 1 << 16
_UPPER = np.triu(np.ones((3, 3)))

Handed = list[np.ndarray]
"""By a partition to the one above: its boundary's rows of the right sides, and then any sums over its subtree."""


class Lenses(NamedTuple):
    """What the warps' columns are made from, for some photos. `warping.fill_columns` has the arrays' meaning."""

    records: np.ndarray
    first_columns: np.ndarray
    size: int

    def take(self, photos: np.ndarray) -> "Lenses":
        return Lenses(self.records[photos], self.first_columns[photos], self.size)


NO_LENSES = Lenses(np.zeros((0, warping.RECORD)), np.zeros((0, 2), np.int64), 0)


class _Chunk(NamedTuple):
    tracks: slice
    rays: slice
    columns: np.ndarray
    """(2 rays, n): C, less what the tie points take up."""
    on_points: np.ndarray
    """(tracks, 3, n): what they take up."""


def _runs(subblock: Subblock, columns: int) -> list[slice]:
    """Of tracks, whose rays' rows of so many columns stay in the processor's cache."""
    starts = subblock.tracks.ray_starts
    firsts = np.searchsorted(starts, np.arange(0, starts[-1], _NUMBERS_AT_ONCE // max(columns, 1)))
    return [slice(*ends) for ends in pairwise(np.union1d(firsts, len(starts) - 1).tolist())]


def _chunks(subblock: Subblock, lenses: Lenses, chosen: np.ndarray | None = None) -> Iterator[_Chunk]:
    """Of all tracks, or one for each that is chosen."""
    if lenses.size == 0:
        return
    starts, own, (jacobian, scale) = subblock.tracks.ray_starts, subblock.measurements, subblock.linearised
    runs = _runs(subblock, lenses.size) if chosen is None else [slice(one, one + 1) for one in chosen.tolist()]
    rays = subblock.rays(), own.xy, subblock.weights() * scale, lenses.records, lenses.first_columns
    for first, end in ((some.start, some.stop) for some in runs):
        columns = np.zeros((starts[end] - starts[first], 2, lenses.size))
        on_points = np.zeros((end - first, 3, lenses.size))
        warping.fill_columns(subblock.tracks, jacobian, first, *rays, columns, on_points, np.empty(OUT_SIZE))
        yield _Chunk(slice(first, end), slice(starts[first], starts[end]), columns.reshape(-1, lenses.size), on_points)


def _right_side(
    subblock: Subblock, own: sparse.csr_array | np.ndarray, places: list[np.ndarray], handed: list[Handed]
) -> np.ndarray:
    """On a partition's columns: its own rows for the pivots, and what the partitions below hand on."""
    y = np.zeros((subblock.measurements.columns[0], own.shape[1]))
    y[: own.shape[0]] = own if isinstance(own, np.ndarray) else own.toarray()
    for at, (boundary, *_) in zip(places, handed, strict=True):
        y[at] += boundary
    return y


def _of_the_rays(subblock: Subblock, lenses: Lenses) -> tuple[np.ndarray, tuple]:
    """The rays' AᵀC, which is also cached; and their CᵀC (as the points leave it, and their own part) and Cᵀl."""
    across, jacobian = np.zeros((subblock.measurements.columns[0], lenses.size)), subblock.linearised.jacobian
    (left, by_points), pull = np.zeros((2, lenses.size, lenses.size)), np.zeros(lenses.size)
    for chunk in _chunks(subblock, lenses):
        on_tracks.spread(
            subblock.tracks, jacobian, int(chunk.rays.start), chunk.columns.reshape(-1, 2, lenses.size), across
        )
        on_points = chunk.on_points.reshape(-1, lenses.size)
        left += chunk.columns.T @ chunk.columns
        by_points += on_points.T @ on_points
        pull += jacobian.rhs[chunk.rays].ravel() @ chunk.columns
    subblock.store.cache(f"across-{subblock.k}", {"across": across})
    return across, (left, by_points, pull)


def _products(
    subblock: Subblock, own: sparse.csr_array, places: list[np.ndarray], handed: list[Handed], lenses: Lenses
) -> tuple[Handed, None]:
    """Hands on its subtree's share of (AᵀC)ᵀ Σ AᵀC, and of the rays' other products."""
    y, (across, products) = _right_side(subblock, own, places, handed), _of_the_rays(subblock, lenses)
    y[:, : lenses.size] += across
    taken, boundary = tasks.gram(subblock.store, subblock.k, y, own.shape[0])
    return [boundary, *_added([[boundary, taken, *products], *handed])], None


def _solved(store: Store, k: int, solve: Callable[..., None], y: np.ndarray) -> np.ndarray:
    """One of the `triangular` solutions, for each column of y."""
    fronts, factor = pick(Fronts, store.view(f"fronts-{k}")), store.view(f"factor-{k}")["factor"]
    columns, work = np.array(y.T, order="C"), np.empty(len(y))
    for at in np.flatnonzero(columns.any(axis=1)).tolist() if len(factor) else ():
        solve(fronts, factor, columns[at], work)
    return columns.T


def _forward(
    subblock: Subblock,
    own: np.ndarray,
    places: list[np.ndarray],
    handed: list[Handed],
    lenses: Lenses,
    of_warps: np.ndarray,
) -> tuple[Handed, np.ndarray]:
    y = _right_side(subblock, own, places, handed)
    if of_warps.any():
        cached = subblock.store.cached(f"across-{subblock.k}", from_disk=True)
        y += (_of_the_rays(subblock, lenses)[0] if cached is None else cached["across"]) @ of_warps
    solved = _solved(subblock.store, subblock.k, triangular.forward, y)
    return [solved[len(own) :].copy()], solved[: len(own)]


def _backward(store: Store, k: int, x: np.ndarray, pivots: int) -> np.ndarray:
    return _solved(store, k, triangular.backward, x)[:pivots]


def _added(shares: list[Handed]) -> list[np.ndarray]:
    """Their sums, in a fixed order, so that the threads change no digit."""
    return [np.sum(alike, axis=0) for alike in zip(*(one[1:] for one in shares), strict=True)]


class Products(NamedTuple):
    whole: np.ndarray
    """CᵀC."""
    normal: np.ndarray
    pull: np.ndarray
    """With the residuals that one more step of the iteration would leave."""


@dataclass(frozen=True, eq=False)
class Beside:
    """The factor must be that of the problem's current equations."""

    problem: Problem
    lenses: Lenses
    survey: sparse.csc_array
    """The columns in the survey's rows, not weighted."""

    @cached_property
    def _weighted(self) -> sparse.csr_array:
        """With zeros for the warps."""
        columns = sparse.hstack([sparse.csc_array((self.survey.shape[0], self.lenses.size)), self.survey])
        return sparse.csr_array(self.problem.now.survey.whitening @ columns)

    @cached_property
    def _across(self) -> sparse.csr_array:
        return sparse.csr_array(self.problem.now.equations.plain[: len(self.problem.survey)].T @ self._weighted)

    def _walk_up(
        self, task: Callable, arrays: int, own: Callable[[slice], object], done: Callable, *more: np.ndarray
    ) -> list[Handed]:
        """The task hands on so many `arrays`. Returns those of the roots."""
        problem, tree, handed = self.problem, self.problem.system.tree, dict[int, Handed]()

        def arguments(k: int) -> tuple:
            below = [tree.in_parent[one] for one in tree.children[k]], [handed.pop(one) for one in tree.children[k]]
            return own(tree.partitions[k].pivots), *below, self.lenses.take(problem.shares[k].photos), *more

        def keep(k: int, answer: tuple) -> None:
            handed[k] = answer[0]
            done(k, answer[1])

        def recipients(k: int) -> list[int] | int:
            return [parent] * arrays if (parent := tree.partitions[k].parent) >= 0 else parent

        problem.system.up(
            partial(on_subblock, task), arguments, keep, needs=problem.system.needs, recipients=recipients
        )
        return [handed[k] for k in sorted(handed)]

    def products(self) -> Products:
        equations, rays = self.problem.now.equations, slice(self.lenses.size)
        with_gradient = sparse.hstack([self._across, sparse.csr_array(equations.gradient[:, None])], "csr")
        roots = self._walk_up(_products, 5, with_gradient.__getitem__, lambda k, nothing: None)
        taken, left, by_points, of_rays = _added(roots)
        whole = (self._weighted.T @ self._weighted).toarray()
        pull = self._weighted.T @ equations.rhs[: len(self.problem.survey)] - taken[:-1, -1]
        whole[rays, rays], pull[rays] = left, pull[rays] + of_rays
        normal = whole - taken[:-1, :-1]
        whole[rays, rays] += by_points
        return Products(whole, normal, pull)

    def moves(self, changes: np.ndarray) -> "Moves":
        """For each column of `changes`, which is a change of e. It comes after `products`."""
        x = self._solve(lambda pivots: self._across[pivots] @ changes, changes[: self.lenses.size])
        return Moves(self, changes, np.negative(x, out=x))

    def _solve(self, own: Callable[[slice], np.ndarray], of_warps: np.ndarray) -> np.ndarray:
        """Σ times right sides: their `own` rows for some pivots, plus the rays' AᵀC times `of_warps`."""
        system = self.problem.system
        x, parts = np.empty((system.size, of_warps.shape[1])), system.tree.partitions

        def done(k: int, rows: np.ndarray) -> None:
            x[parts[k].pivots] = rows

        if of_warps.shape[1]:
            self._walk_up(_forward, 1, own, done, np.ascontiguousarray(of_warps))
            system.down(_backward, lambda k: (x[parts[k].columns], parts[k].pivot_count), done)
        return x


def solutions(problem: Problem, rows: sparse.csr_array) -> np.ndarray:
    """Σ rowsᵀ, for many sparse rows in one walk up and one down."""
    lenses = Lenses(np.zeros((len(problem.selection.photos), 0)), np.zeros((len(problem.selection.photos), 0)), 0)
    beside, columns = Beside(problem, lenses, sparse.csc_array((len(problem.survey), 0))), sparse.csr_array(rows.T)
    return beside._solve(lambda pivots: columns[pivots].toarray(), np.zeros((0, rows.shape[0])))


class LocalMoves(NamedTuple):
    """What a subblock needs to know of some `Moves`."""

    lenses: Lenses
    of_warps: np.ndarray
    of_nodes: np.ndarray

    def of_points(self, subblock: Subblock) -> Iterator[tuple[slice, np.ndarray]]:
        """Some of the tracks at a time, and (those, 3, moves) for their tie points."""
        tracks, jacobian, count = subblock.tracks, subblock.linearised.jacobian, self.of_nodes.shape[1]
        if self.of_warps.any():
            pieces = (
                (one.tracks, one.on_points.reshape(-1, self.lenses.size) @ self.of_warps)
                for one in _chunks(subblock, self.lenses)
            )
        else:
            pieces = ((some, np.zeros((3 * (some.stop - some.start), count))) for some in _runs(subblock, count))
        for some, rows in pieces:
            taken = rows.reshape(some.stop - some.start, 3, count)
            if self.of_nodes.any():
                on_tracks.take_up(tracks, jacobian, some.start, np.ascontiguousarray(self.of_nodes), taken)
            yield some, np.negative(jacobian.triangle[some][:, PACKED_3] * _UPPER) @ taken


def _of_rays(subblock: Subblock, lenses: Lenses, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The warps' columns for the tracks that have some of the block's measurements."""
    tracks = np.unique(subblock.track_of(np.flatnonzero(np.isin(subblock.origin.row, rows))))
    chunks = _chunks(subblock, lenses, tracks) if len(tracks) else ()
    return [(subblock.origin.row[chunk.rays], chunk.columns.reshape(-1, 2, lenses.size)) for chunk in chunks]


def _of_tie_points(subblock: Subblock, lenses: Lenses, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """How the warps move some of the block's points, while the nodes stay."""
    tracks, found = np.flatnonzero(np.isin(subblock.origin.point, points) & subblock.is_tie_point), []
    for chunk in _chunks(subblock, lenses, tracks) if len(tracks) else ():
        inverse = np.triu(subblock.linearised.jacobian.triangle[chunk.tracks][:, PACKED_3])
        found.append((subblock.origin.point[chunk.tracks], -inverse @ chunk.on_points))
    return found


@dataclass(frozen=True, eq=False)
class Moves:
    """What some changes of e do to the adjustment. Each array has a column for each change.

    If the changes are a root of e's covariance, the same columns are a root of what e adds to any other covariance.
    """

    beside: Beside
    changes: np.ndarray
    of_nodes: np.ndarray
    """On the factor's columns."""

    def __len__(self) -> int:
        return self.changes.shape[1]

    def take(self, chosen: slice) -> "Moves":
        return replace(self, changes=self.changes[:, chosen], of_nodes=self.of_nodes[:, chosen])

    def at(self, columns: np.ndarray) -> np.ndarray:
        """Of some unknowns, with zeros for -1."""
        return self.of_nodes[columns] * (columns >= 0)[..., None]

    def local(self, k: int) -> LocalMoves:
        problem, lenses = self.beside.problem, self.beside.lenses
        of_nodes = self.of_nodes[problem.system.tree.partitions[k].columns]
        return LocalMoves(lenses.take(problem.shares[k].photos), self.changes[: lenses.size], of_nodes)

    def of_survey(self, rows: np.ndarray | slice) -> np.ndarray:
        """Of the adjusted values of some rows, conditioned as the tests take them."""
        tested, own = self.beside.problem.now.survey.conditioned, self.changes[self.beside.lenses.size :]
        return tested.matrix[rows] @ self.of_nodes + (tested.from_stated[rows] @ self.beside.survey) @ own

    def of_rays(self, rays: Functions) -> np.ndarray:
        """Of the adjusted values of what `queries.of_measurements` has given."""
        return rays.g @ self.of_nodes + self._by_the_warps(_of_rays, rays.key[::2], 2)

    def of_tie_points(self, points: np.ndarray) -> np.ndarray:
        """(3 points, changes): what the warps add to the part that follows from the nodes."""
        return self._by_the_warps(_of_tie_points, points, 3)

    def _by_the_warps(self, task: Callable, wanted: np.ndarray, rows_of_each: int) -> np.ndarray:
        problem, lenses = self.beside.problem, self.beside.lenses
        if len(wanted) == 0 or not self.changes[: lenses.size].any():
            return np.zeros((rows_of_each * len(wanted), len(self)))
        answers = problem.each(task, lambda k: (lenses.take(problem.shares[k].photos), wanted))
        keys, rows = map(np.concatenate, zip(*(piece for pieces in answers for piece in pieces), strict=True))
        return rows[places_in(keys, wanted)].reshape(-1, lenses.size) @ self.changes[: lenses.size]
