"""R x = c in a form that takes new equations, new unknowns and new fill. Its callers name unknowns by number."""

import numpy as np
from scipy import sparse

from bundle.sequential import kernels
from bundle.sequential.kernels import Pool

NOISE = 1e-10
"""What is left of a column, over its length, when it counts as dependent on the earlier ones."""
_LEAST = 1e-4  # of a redundancy number, or of a squared pivot over its peak: a downdate loses as many digits
_MOST_WEAR = 1e5  # rounding errors, in units of the machine's precision


class Triangle:
    def __init__(self, r: sparse.csr_array, c: np.ndarray, place: np.ndarray, norms: np.ndarray) -> None:
        """`place` is each unknown's column, or -1. `r` may come from a reduction that took no notice of the rank."""
        starts = r.indptr.astype(np.int64)
        self.pool = Pool(starts[:-1].copy(), np.diff(starts), r.indices.astype(np.int32), r.data, c)
        self.place, self.top, self.first_size, self.wear = place, int(r.nnz), int(r.nnz), 0.0
        self.peak, self.noise = np.abs(self.diagonal), np.zeros(len(c))
        """For each row: the largest pivot that it has had, which is 0 if it is empty; and the least that counts."""
        self.set_norms(np.arange(len(place)), norms)
        self._enlarge(r.nnz // 4 + 64)
        # Heath's method: the rest of a row with no pivot is an equation on the later unknowns.
        j = 0
        while len(weak := np.flatnonzero(np.abs(self.diagonal[j:]) <= self.noise[j:])):
            j += int(weak[0])
            own = slice(self.pool.start[j], self.pool.start[j] + self.pool.length[j])
            row, rhs = self.pool.values[own].copy(), c[j : j + 1].copy()
            self.pool.values[own] = c[j] = self.peak[j] = 0.0
            if row[1:].any():
                self._rotate(self.pool.columns[own][1:].copy(), row[None, 1:], rhs, 1)
            j += 1

    @property
    def diagonal(self) -> np.ndarray:
        return self.pool.values[self.pool.start]

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.peak > 0))

    @property
    def overgrown(self) -> bool:
        """Whether fill has made a new ordering worth its cost."""
        return bool(self.pool.length.sum() > 2 * self.first_size + 20_000)

    def admit(self, unknowns: np.ndarray, count: int) -> None:
        """Give empty rows at the root to those that have none. There are `count` unknowns in all."""
        if count > len(self.place):
            self.place = np.append(self.place, np.full(count - len(self.place), -1))
        if not len(new := unknowns[self.place[unknowns] < 0]):
            return
        self._enlarge(len(new))
        pool, at, zeros = self.pool, np.arange(len(new)), np.zeros(len(new))
        self.place[new] = pool.columns[self.top + at] = len(pool.c) + at
        pool.values[self.top + at] = 0.0
        self.pool = pool._replace(
            start=np.append(pool.start, self.top + at),
            length=np.append(pool.length, np.ones_like(at)),
            c=np.append(pool.c, zeros),
        )
        self.peak, self.noise, self.top = np.append(self.peak, zeros), np.append(self.noise, zeros), self.top + len(new)

    def set_norms(self, unknowns: np.ndarray, norms: np.ndarray) -> None:
        columns = self.place[unknowns]
        self.noise[columns[columns >= 0]] = NOISE * norms[columns >= 0]

    def update(self, unknowns: np.ndarray, rows: np.ndarray, rhs: np.ndarray, added: int) -> float | None:
        """Add the first `added` of these dense rows and delete the others. Returns the change in the sum of squares,
        or None if rank or accuracy would be lost, after which the triangle is of no use.
        """
        order = np.argsort(self.place[unknowns])
        clique = columns = self.place[unknowns][order].astype(np.int32)
        merged = np.empty(len(self.pool.c), np.int32)
        while True:
            self.top, child = kernels.widen(self.pool, self.top, clique, merged)
            if child == -1:
                return self._rotate(columns, rows[:, order], rhs.copy(), added)
            if child >= 0:
                clique = self.pool.columns[self.pool.start[child] :][1 : self.pool.length[child]].copy()
            self._enlarge(len(merged))

    def clear(self, unknowns: np.ndarray) -> None:
        """Empty the rows of unknowns on which no other depends."""
        for j in self.place[unknowns].tolist():
            self.pool.values[self.pool.start[j] :][: self.pool.length[j]] = self.pool.c[j] = self.peak[j] = 0.0

    def entries(self, unknowns: np.ndarray) -> int:
        """How many lie on the paths of these unknowns."""
        columns = self.place[unknowns[unknowns < len(self.place)]]
        return int(self.pool.length[self._path(columns[columns >= 0])].sum())

    def gram(self, unknowns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """rows (RᵀR)⁻ rowsᵀ, for dense rows."""
        path, slot, work, dense = self._spread(self.place[unknowns], rows)
        kernels.forward(self.pool, path, slot, work, dense)
        return work @ work.T

    def solve(self, unknowns: np.ndarray | None = None) -> np.ndarray:
        """A solution by unknown, right at least for those asked for; 0 where a row is empty."""
        x = self.pool.c.copy()
        kernels.backward(self.pool, np.arange(len(x)) if unknowns is None else self._path(self.place[unknowns]), x)
        return np.append(x, 0.0)[self.place]

    def empty(self) -> np.ndarray:
        """A mask of the unknowns that have no pivot."""
        return np.append(self.peak == 0, True)[self.place]

    def motion(self, unknowns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """The solution of R x = 0 that moves some unknowns without a pivot by these amounts."""
        x = np.zeros(len(self.pool.c))
        x[self.place[unknowns]] = amounts
        kernels.backward(self.pool, np.arange(len(x)), x)
        return np.append(x, 0.0)[self.place]

    def _path(self, columns: np.ndarray) -> np.ndarray:
        reached = np.zeros(len(self.pool.c), bool)
        kernels.reach(self.pool, columns.astype(np.int64), reached)
        return np.flatnonzero(reached)

    def _spread(self, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        path, slot = self._path(columns), np.empty(len(self.pool.c), np.int64)
        slot[path], work = np.arange(len(path)), np.zeros((len(rows), len(path)))
        work[:, slot[columns]] = rows
        return path, slot, work, np.empty((len(rows), self.pool.length[path].max(initial=0)))

    def _rotate(self, columns: np.ndarray, rows: np.ndarray, rhs: np.ndarray, added: int) -> float | None:
        shares = np.ones(len(rows))
        spread = self._spread(columns, rows)
        if not kernels.rotate(self.pool, *spread, rhs, added, self.noise, self.peak, _LEAST, shares):
            return None
        self.wear += float(np.sum(1 / shares[added:]))
        if shares.min() < _LEAST or self.wear > _MOST_WEAR:
            return None
        return float(rhs[:added] @ rhs[:added] - rhs[added:] @ rhs[added:])

    def _enlarge(self, more: int) -> None:
        pool = self.pool
        if self.top + more > len(pool.values):
            columns, values = (np.empty(self.top * 3 // 2 + more, kind) for kind in (np.int32, float))
            columns[: self.top], values[: self.top] = pool.columns[: self.top], pool.values[: self.top]
            self.pool = pool._replace(columns=columns, values=values)
