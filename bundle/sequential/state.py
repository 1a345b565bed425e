"""The linear algebra of a sequential adjustment: the triangle of a model's rows, and the choice of how to keep it."""

from functools import cached_property
from typing import Any

import numpy as np

from blocks.errors import InputError
from bundle.sequential.anew import factor_anew
from bundle.sequential.block import BlockModel
from bundle.sequential.geometry import Scope
from bundle.sequential.linear import Linear
from bundle.sequential.model import Edit, describe
from bundle.sequential.rows import Rows
from bundle.sequential.watch import Watch
from ordering.plan import ranges

# Seconds, as benchmarks/sequential.py measures them; only their ratios matter. With counts in place of a clock, the
# same edits always take the same way.
_UPDATE_PER_GROUP, _UPDATE_PER_ENTRY = 2e-4, 5e-10
_ANEW, _ANEW_PER_ROW, _ANEW_PER_FLOP = 3e-3, 5e-7, 3e-11
_SAMPLED_PATHS = 5  # their lengths differ by a factor of two within a block
_LEAST_SQUARES = 1e-5  # of the sum of squares over its peak: the difference has lost as many digits
_MOST_MOTIONS = 300


class State:
    def __init__(self, model: BlockModel | Linear) -> None:
        self.model, self.factorizations = model, 0
        self.watch: Watch | None = None
        self.anew()

    def anew(self, rows: Rows | None = None) -> None:
        rows, node = self.model.rows() if rows is None else rows, self.model.node
        self.uses, self.squares, self.surplus, self.count = np.zeros(len(node), np.int64), np.zeros(len(node)), 0, 0
        self._tally(rows, 1)
        self.triangle, self._flops = factor_anew(rows, node, np.sqrt(self.squares))
        self.factorizations += 1
        self._forget()
        v = rows.follow(self.triangle.solve())[1]
        self.sum_of_squares = self._peak = float(v @ v)
        if self.watch is not None:
            self.watch.forget()

    def edit(self, edit: Edit, update: bool | None = None) -> Any:
        """Returns the scope. `update` overrules the break-even point."""
        model, held = self.model, self.model.held
        before = {key: model.get(key) for key in edit}
        with np.errstate(all="ignore"):
            old, new, scope = model.apply(edit)
            if not all(np.abs(own).max(initial=0) < 1e100 for own in (new.rhs, new.matrix.data, new.shift)):
                model.apply(before)
                self.anew()
                raise InputError(f"{describe(next(iter(edit)))} gives numbers too large to work with; check its values")
        self.exchange(old, new, update if np.array_equal(held, model.held) else False)
        return scope

    def exchange(self, old: Rows, new: Rows, update: bool | None = None) -> None:
        """Let new rows take the place of old ones."""
        if more := new.plain.shape[1] - len(self.uses):
            self.uses, self.squares = np.pad(self.uses, (0, more)), np.pad(self.squares, (0, more))
            self.triangle.admit(np.zeros(0, np.int64), len(self.uses))
        if not ((self._worth_updating(old, new) if update is None else update) and self._update(old, new)):
            self.anew()

    def _forget(self) -> None:
        """What was worked out from the triangle before it changed."""
        self.__dict__.pop("motions", None)
        self._followed: tuple[Rows, np.ndarray, np.ndarray, np.ndarray] | None = None

    def follow(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps of some rows' unknowns and of their tie points, and their weighted residuals."""
        if self._followed is None or self._followed[0] is not rows:
            x = self.solve(rows.unknowns)
            self._followed = rows, x, *rows.follow(x)
        return self._followed[1:]

    def _tally(self, rows: Rows, sign: int) -> None:
        np.add.at(self.uses, rows.matrix.indices, sign)
        np.add.at(self.squares, rows.matrix.indices, sign * rows.matrix.data**2)
        self.surplus, self.count = self.surplus + sign * rows.surplus, self.count + sign * len(rows)

    def _worth_updating(self, old: Rows, new: Rows) -> bool:
        if max(old.group_count, new.group_count) <= 1:
            return True
        anew = _ANEW + _ANEW_PER_ROW * (self.count + len(new) - len(old)) + _ANEW_PER_FLOP * self._flops
        return self._seconds_to_rotate(old) + self._seconds_to_rotate(new) < anew

    def _seconds_to_rotate(self, rows: Rows) -> float:
        if len(rows) == 0:
            return 0.0
        starts, unknowns = rows.matrix.indptr, rows.matrix.indices
        sample = range(0, len(rows), len(rows) // _SAMPLED_PATHS + 1)
        entries = np.mean([self.triangle.entries(unknowns[starts[row] : starts[row + 1]]) for row in sample])
        return float(_UPDATE_PER_GROUP * rows.group_count + _UPDATE_PER_ENTRY * entries * rows.surplus)

    def _update(self, old: Rows, new: Rows) -> bool:
        """False if the triangle has to be made anew."""
        if self.watch is not None and len(self.loose):
            self.watch.forget()
        elif self.watch is not None:
            self.watch.follow(old, new, self.uses, self.cofactors)
        self._tally(new, 1)
        self.triangle.admit(new.unknowns, len(self.uses))
        self.triangle.set_norms(new.unknowns, np.sqrt(self.squares[new.unknowns].clip(0)))
        norms = np.sqrt(self.squares[old.unknowns].clip(0))
        self._tally(old, -1)
        self._forget()
        # New rows go in first, so that the old ones leave a system that is as strong as it can be. An unknown that
        # loses its last row is held by one of its own until then, and is left with that alone.
        leaving = self.uses[old.unknowns] == 0
        gone, self.squares[old.unknowns[leaving]] = old.unknowns[leaving], 0.0
        holding = [(gone, np.diag(norms[leaving]), np.zeros(len(gone)))]
        for groups, adding in ((new.groups(), True), (holding, True), (old.groups(), False)):
            for unknowns, dense, rhs in groups:
                if len(rhs):
                    change = self.triangle.update(unknowns, dense, rhs, len(rhs) * adding)
                    if change is None:
                        return False
                    self.sum_of_squares += change
                    self._peak = max(self._peak, self.sum_of_squares)
        self.triangle.clear(gone)
        return self.sum_of_squares >= _LEAST_SQUARES * self._peak and not self.triangle.overgrown

    @property
    def redundancy(self) -> int:
        return self.surplus - self.triangle.rank

    @property
    def loose(self) -> np.ndarray:
        """The unknowns that some row holds and that have no pivot: one for each defect of the rank."""
        loose = self.triangle.empty() & (self.uses > 0)
        loose[self.model.held] = False
        return np.flatnonzero(loose)

    @cached_property
    def motions(self) -> list[np.ndarray]:
        """Two random motions that no row resists. Whatever is not determined moves in them, with probability 1."""
        if not len(loose := self.loose):
            return []
        norms, random = self._norms, np.random.default_rng(0)
        motions = [self.triangle.motion(loose, random.uniform(1, 2, len(loose)) / norms[loose]) for _ in range(2)]
        return [motion / max(1.0, 1e-3 * np.abs(motion * norms).max()) for motion in motions]

    @property
    def _norms(self) -> np.ndarray:
        return np.sqrt(np.where(self.squares > 0, self.squares, 1.0))

    def solve(self, unknowns: np.ndarray | None = None) -> np.ndarray:
        """The steps of these unknowns, or of all. Those of a block that lacks rank are the shortest that fit."""
        loose = self.loose
        if self.model.linear or not 0 < len(loose) <= _MOST_MOTIONS:
            x = self.triangle.solve(None if unknowns is None else unknowns[self.uses[unknowns] > 0])
        else:
            x, norms = self.triangle.solve(), self._norms
            free = np.stack([self.triangle.motion(one, 1 / norms[one]) * norms for one in loose[:, None]], axis=1)
            basis = np.linalg.qr(free)[0]
            x -= basis @ (basis.T @ (x * norms)) / norms
            x[self.model.held] = 0.0
        if unknowns is None:
            return x
        own = np.zeros(len(x))
        own[unknowns] = x[unknowns]
        return own

    def _tie_points(self, labels: np.ndarray) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The rows of those among the labels; for each label its point's place in them, or -1, and its row of T⁻¹."""
        point, axis = np.divmod(-1 - labels, 3)
        model = self.model
        rows = model.rows([]) if isinstance(model, Linear) else model.rows(Scope(np.unique(point[labels < 0])))
        owner = np.where(np.isin(point, rows.points), np.searchsorted(rows.points, point), -1)
        return rows, owner, np.concatenate([rows.inverse, np.zeros((1, 3, 3))])[owner, axis]

    def undetermined(self, labels: np.ndarray) -> np.ndarray:
        """A mask of those that no row holds, or that the rows leave free to move."""
        plain, undetermined = labels >= 0, np.zeros(len(labels), bool)
        undetermined[plain] = self.uses[labels[plain]] == 0
        if self.motions:
            rows, owner, inverse = self._tie_points(labels)
            for motion in self.motions:
                undetermined[plain] |= np.abs(motion * self._norms)[labels[plain]] > 1e-8
                taken = np.vstack([rows.taken_up(rows.matrix @ motion), np.zeros(3)])[owner]
                undetermined |= np.abs((inverse * taken).sum(axis=1)) > 1e-8 * np.linalg.norm(inverse, axis=1)
        return undetermined

    def cofactors(self, labels: np.ndarray) -> np.ndarray:
        """From the factor. Those of unknowns that are not determined mean nothing."""
        rows, owner, inverse = self._tie_points(labels)
        plain = np.flatnonzero(labels >= 0)
        plain = plain[self.uses[labels[plain]] > 0]
        unknowns = np.union1d(rows.unknowns, labels[plain])
        j = np.zeros((len(labels), len(unknowns)))
        j[plain, np.searchsorted(unknowns, labels[plain])] = 1.0
        return self._of_functions(rows, unknowns, j, owner, inverse)

    def hats(self, rows: Rows, chosen: np.ndarray) -> np.ndarray:
        """The cofactors of the adjusted values of some rows."""
        pointed, matrix = chosen < rows.starts[-1], rows.matrix
        owner, b = np.full(len(chosen), -1), np.zeros((len(chosen), 3))
        owner[pointed], b[pointed] = rows.owner[chosen[pointed]], rows.basis[chosen[pointed]]
        lengths, j = np.diff(matrix.indptr)[chosen], np.zeros((len(chosen), len(rows.unknowns)))
        entries = ranges(matrix.indptr[chosen], lengths)
        j[np.arange(len(j)).repeat(lengths), rows.unknowns.searchsorted(matrix.indices[entries])] = matrix.data[entries]
        return self._of_functions(rows, rows.unknowns, j, owner, b)

    def _of_functions(self, rows: Rows, unknowns: np.ndarray, j: np.ndarray, owner: np.ndarray, b: np.ndarray) -> Any:
        """The cofactors of j x + b T p. j is on `unknowns`, and `owner` is p's place in `rows.points`, or -1."""
        for at in np.unique(owner[owner >= 0]):
            first, end = rows.starts[at : at + 2]
            j[owner == at] -= b[owner == at] @ rows.basis[first:end].T @ rows.dense(first, end, unknowns)[1]
        return self.triangle.gram(unknowns, j) + b @ b.T * (owner == owner[:, None])
