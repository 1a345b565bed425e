"""The whole factor: the walks up and down the tree of partitions. Vectors are in the plan's order of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from bundle.execution import Executor
from bundle.factor import cholmod, tasks
from bundle.factor.partitions import Tree
from bundle.factor.rows import PlainRows
from bundle.factor.solvers import LEAST_SHARED_WIDTH, ORTHOGONAL
from bundle.numerics.indices import members_of
from ordering.plan import offsets, ranges
from storage.waiting import Waiting


@dataclass(frozen=True, eq=False)
class Equations:
    """Weighted equations at one set of values: the rays, which stay with their partitions, and the plain rows."""

    source: tasks.Source
    plain: sparse.csr_array
    """With ascending columns, and the same pattern every time."""
    rhs: np.ndarray
    gradient: np.ndarray
    """Gᵀ l, of all rows."""
    norms: np.ndarray
    """The length of each column before the points are eliminated."""


@dataclass(frozen=True, eq=False)
class Inverse:
    """The selected inverse, as far as it is not kept with the partitions."""

    blocks: np.ndarray
    """Each node's own block of Σ, in the plan's order, flat."""
    hats: np.ndarray
    """(probes, plain rows): see `System.invert`."""
    kept: list[list]
    """What the inspector kept, by partition."""


@dataclass(eq=False)
class System:
    tree: Tree
    executor: Executor
    solver: str
    row_orders: list[np.ndarray]
    """Each partition's plain rows, in the order of its layout."""
    needs: list[int] | None = None
    """The bytes that each partition takes while it is factored or inverted, where memory is short."""
    factorizations: int = 0
    """By its own solver."""
    made_by: str = ""
    """The solver of the present factor."""
    flops: float = 0.0
    """Of the last factorisation, as counted by the kernels."""
    diagonal: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The diagonal of the last R, in the plan's order of columns."""

    @property
    def size(self) -> int:
        return int(self.tree.plan.columns[-1])

    @property
    def _in_any_order(self) -> Sequence[int]:
        """Where memory is short, the largest tasks should not run side by side, and the tree's order mixes them."""
        return self.tree.most_rays_first if self.needs is None else range(len(self.tree))

    def up(
        self, task: Callable[..., Any], arguments: Callable[[int], tuple], done: Callable[[int, Any], None], **more: Any
    ) -> None:
        self.executor.run(task, range(len(self.tree)), arguments, done, after=self.tree.children, **more)

    def down(
        self, task: Callable[..., Any], arguments: Callable[[int], tuple], done: Callable[[int, Any], None], **more: Any
    ) -> None:
        self.executor.run(task, range(len(self.tree))[::-1], arguments, done, after=self.tree.above, **more)

    def each(self, task: Callable[..., Any], arguments: Callable[[int], tuple] = lambda k: ()) -> list[Any]:
        """Every partition's answer."""
        answers: list[Any] = [None] * len(self.tree)
        self.executor.run(task, self._in_any_order, arguments, answers.__setitem__)
        return answers

    def total(self, parts: list[np.ndarray]) -> np.ndarray:
        """The sum of one vector from each partition, on its own columns."""
        result = np.zeros(self.size)
        for partition, part in zip(self.tree.partitions, parts, strict=True):
            result[partition.pivots] += part[: partition.pivot_count]
            result[partition.boundary] += part[partition.pivot_count :]
        return result

    def factor(self, equations: Equations, damping: float = 0.0, solver: str | None = None) -> np.ndarray | None:
        """Factor the equations, with a row sqrt(damping) × norm more for each column. Returns c, if it rides along.

        Any system can also be factored by the `solver` cholesky.
        """
        self.made_by = solver = solver or self.solver
        self.factorizations += solver == self.solver
        if solver == "cholmod":
            self._factor_with_cholmod(equations, damping)
            return None
        handed = Waiting(self.executor.store, self.executor.waiting_room)
        self.diagonal, c, flops = np.empty(self.size), np.empty(self.size), np.zeros(len(self.tree))

        def arguments(k: int) -> tuple:
            rows = np.sqrt(damping) * equations.norms[self.tree.partitions[k].pivots] if damping else np.zeros(0)
            triangles = [triangle for child in self.tree.children[k] for triangle in handed.take(child)]
            return equations.source, solver, self._plain(equations, k), rows, triangles

        def done(k: int, answer: tuple) -> None:
            own = self.tree.partitions[k].pivots
            triangles, self.diagonal[own], c[own], flops[k] = answer
            if self.tree.above[k]:
                handed.add(k, triangles)

        sharing = solver == "householder" and self.tree.plan.largest_front >= LEAST_SHARED_WIDTH
        parents = [partition.parent for partition in self.tree.partitions]
        self.up(tasks.reduce, arguments, done, needs=self.needs, sharing=sharing, recipients=parents.__getitem__)
        self.flops = float(flops.sum())
        return c if solver in ORTHOGONAL else None

    def _factor_with_cholmod(self, equations: Equations, damping: float) -> None:
        """CHOLMOD factors the whole reduced normal matrix, and the partitions adopt its rows of R."""
        parts = self.tree.partitions
        shares = self.each(cholmod.normal_matrix, lambda k: (equations.source, len(parts[k].columns)))
        of_plain_rows = equations.plain.T @ equations.plain + sparse.diags_array(damping * equations.norms**2)
        factor = cholmod.factor_whole(shares, [part.columns for part in parts], of_plain_rows)
        self.flops = self.tree.plan.flops(orthogonal=False)
        self.diagonal = np.zeros(self.size) if factor is None else factor.diagonal()
        if factor is not None:
            self.each(tasks.adopt, lambda k: (factor[parts[k].pivots][:, parts[k].columns],))

    def backward(self, z: np.ndarray) -> np.ndarray:
        """R⁻¹ z."""
        return self._backward(z, range(len(self.tree)))

    def _backward(self, z: np.ndarray, some: Sequence[int]) -> np.ndarray:
        """In some partitions, ascending, among which is the parent of each. The others' columns keep z."""
        x, parts = z.copy(), self.tree.partitions

        def done(k: int, local: np.ndarray) -> None:
            x[parts[k].pivots] = local[: parts[k].pivot_count]

        self.executor.run(tasks.backward, some[::-1], lambda k: (x[parts[k].columns],), done, after=self.tree.above)
        return x

    def forward(self, y: np.ndarray) -> np.ndarray:
        """R⁻ᵀ y."""
        z, parts = np.empty(self.size), self.tree.partitions
        handed: dict[int, np.ndarray] = {}

        def arguments(k: int) -> tuple:
            local = np.concatenate([y[parts[k].pivots], np.zeros(len(parts[k].boundary))])
            for child in self.tree.children[k]:
                local[self.tree.in_parent[child]] += handed.pop(child)
            return (local,)

        def done(k: int, local: np.ndarray) -> None:
            z[parts[k].pivots], handed[k] = local[: parts[k].pivot_count], local[parts[k].pivot_count :]

        self.up(tasks.forward, arguments, done)
        return z

    def solve(self, y: np.ndarray) -> np.ndarray:
        """(RᵀR)⁻¹ y."""
        return self.backward(self.forward(y))

    def step(self, equations: Equations, c: np.ndarray | None) -> np.ndarray:
        """The least-squares solution, given what `factor` returned."""
        return self.solve(equations.gradient) if c is None else self.backward(c)

    def preconditioned(self, equations: Equations) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The function that takes z to x = R⁻¹ z and R⁻ᵀ GᵀG x.

        The walk down stops above the leaves. Each leaf turns it round in one task, and so reads its rows of R once.
        """
        parts, children = self.tree.partitions, self.tree.children
        plain = [self._plain(equations, k) for k in range(len(parts))]
        trunk = [k for k in range(len(parts)) if children[k]]
        upwards = self._in_any_order

        def apply(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, image = self._backward(z, trunk), np.empty(self.size)
            handed: dict[int, np.ndarray] = {}

            def arguments(k: int) -> tuple:
                y = np.zeros(len(parts[k].columns))
                for child in children[k]:
                    y[self.tree.in_parent[child]] += handed.pop(child)
                return equations.source, plain[k], x[parts[k].columns], y, 0 if children[k] else parts[k].pivot_count

            def done(k: int, answer: tuple) -> None:
                (solved, y), own, count = answer, parts[k].pivots, parts[k].pivot_count
                x[own.start : own.start + len(solved)] = solved
                image[own], handed[k] = y[:count], y[count:]

            self.executor.run(tasks.turn, upwards, arguments, done, after=children)
            return x, image

        return apply

    def invert(self, equations: Equations, probes: np.ndarray, inspect: tasks.Inspector | None = None) -> Inverse:
        """The walk down for the selected inverse. R must be the undamped factor of these equations.

        Each of the `probes` is another set of values for the entries of the plain rows. For each probe and row, the
        answer has a Σ bᵀ, where a is that row of the first probe and b that of this one.
        """
        given = Waiting(self.executor.store, self.executor.waiting_room)
        blocks, kept = [np.zeros(0)] * len(self.tree), [list[Any]()] * len(self.tree)
        hats = np.zeros((len(probes), len(equations.rhs)))

        def arguments(k: int) -> tuple:
            entries = local_rows(self.tree, k, equations.plain, self.row_orders[k])[2]
            return equations.source, self._plain(equations, k), probes.take(entries, axis=1), given.take(k), inspect

        def recipients(k: int) -> list[int]:
            return self.tree.of_front[self.tree.inputs(k)].tolist()

        def done(k: int, answer: tuple) -> None:
            handed, blocks[k], hats[:, self.row_orders[k]], kept[k] = answer
            for child, sigma in zip(recipients(k), handed, strict=True):
                given.add(child, sigma)

        self.down(tasks.invert, arguments, done, needs=self.needs, recipients=recipients)
        return Inverse(np.concatenate(blocks), hats, kept)

    def gram(self, rows: sparse.csr_array) -> np.ndarray:
        """rows Σ rowsᵀ for any sparse rows, exactly: triangular solves along their paths to the root."""
        by_column, parts = sparse.csr_array(rows.T), self.tree.partitions
        live: list[np.ndarray] = []  # the rows that reach each partition
        for k, partition in enumerate(parts):
            own = by_column.indices[by_column.indptr[partition.pivots.start] : by_column.indptr[partition.pivots.stop]]
            live.append(np.unique(np.concatenate([own, *(live[child] for child in self.tree.children[k])])))
        handed: dict[int, np.ndarray] = {}
        products: dict[int, np.ndarray] = {}

        def arguments(k: int) -> tuple:
            y = np.zeros((len(parts[k].columns), len(live[k])))
            y[: parts[k].pivot_count] = by_column[parts[k].pivots][:, live[k]].toarray()
            for child in handed.keys() & self.tree.children[k]:
                y[np.ix_(self.tree.in_parent[child], np.searchsorted(live[k], live[child]))] += handed.pop(child)
            return y, parts[k].pivot_count

        def done(k: int, answer: tuple) -> None:
            product, handed[k] = answer
            for child in sorted(products.keys() & self.tree.children[k]):
                at = np.searchsorted(live[k], live[child])
                product[np.ix_(at, at)] += products.pop(child)
            products[k] = product

        reached = [k for k in range(len(parts)) if len(live[k])]
        # LAPACK is given a copy of a front's rows of R, so these tasks are as large as those of a factorisation.
        self.executor.run(tasks.gram, reached, arguments, done, after=self.tree.children, needs=self.needs)
        result = np.zeros((rows.shape[0], rows.shape[0]))
        for k in sorted(products):
            result[np.ix_(live[k], live[k])] += products[k]
        return result

    def matrix(self) -> sparse.csr_array:
        """R, with the zeros that merged fronts store."""
        lengths, columns, values = zip(*self.each(tasks.entries), strict=True)
        indices = np.concatenate([part.columns[own] for part, own in zip(self.tree.partitions, columns, strict=True)])
        return sparse.csr_array(
            (np.concatenate(values), indices, offsets(np.concatenate(lengths))), (self.size, self.size)
        )

    def _plain(self, equations: Equations, k: int) -> PlainRows:
        rows = self.row_orders[k]
        starts, columns, entries = local_rows(self.tree, k, equations.plain, rows)
        return PlainRows(starts, columns, equations.plain.data[entries], equations.rhs[rows])


def rows_by_partition(tree: Tree, plain: sparse.csr_array) -> list[np.ndarray]:
    """The plain rows that each partition takes: those whose first column it eliminates. Empty rows go nowhere."""
    rows = np.flatnonzero(np.diff(plain.indptr))
    home = tree.of_columns(plain.indices[plain.indptr[rows]])
    return [rows[own] for own in members_of(home, len(tree))]


def local_rows(
    tree: Tree, k: int, plain: sparse.csr_array, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some plain rows' starts and columns within a partition, and their entries in the matrix."""
    lengths = plain.indptr[rows + 1] - plain.indptr[rows]
    entries = ranges(plain.indptr[rows], lengths)
    return offsets(lengths).astype(np.int32), tree.partitions[k].local(plain.indices[entries]), entries
