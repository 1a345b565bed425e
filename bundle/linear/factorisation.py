"""A linear problem on the sparse factor, with exact constraints B x + w = 0 as a border.

Sparse constraints also enter as ordinary rows. That changes nothing where they hold, and lets them give the rank that A
may lack. A dense one would fill R, so it stays out; unit rows E then stand in for the rank, and the border takes them
out again. With C = [B; E] and Σ from the factor, the cofactors are Σ - Σ Cᵀ (C Σ Cᵀ - diag(0, I))⁻¹ C Σ.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.errors import AdjustmentError
from bundle.execution import Executor
from bundle.factor import rank, tasks
from bundle.factor.partitions import make_tree
from bundle.factor.setup import set_up
from bundle.factor.solvers import ORTHOGONAL
from bundle.factor.system import Equations
from bundle.run.options import Options
from bundle.wording import first_few
from ordering import Graph, make_plan
from ordering.plan import offsets

_NAMED = 20
_DENSE = 200  # entries in a constraint
_SINGULAR = 1e-14  # less than for a block: what is only badly conditioned here may be meant so


class Factorisation:
    """Takes and gives everything in the user's order of unknowns. Any rows given later must lie within `pattern`."""

    def __init__(
        self,
        pattern: sparse.csr_array,
        b: sparse.csr_array,
        w: np.ndarray,
        names: list,
        options: Options,
        executor: Executor,
    ) -> None:
        self.b, self.w, self.names, self.count = b, w, names, pattern.shape[0]
        self.sparse_constraints = np.flatnonzero(np.diff(b.indptr) <= _DENSE)
        self.has_unit_rows = len(self.sparse_constraints) < len(w)
        self.pattern = sparse.csr_array(self._stacked(pattern, np.ones(len(w)), np.ones(len(names))) != 0).astype(float)
        try:
            graph = Graph.from_matrix(self.pattern.T @ self.pattern, names=names)
            plan = make_plan(
                graph, options.ordering, orthogonal=options.solver in ORTHOGONAL, subblock_size=options.subblock_size
            )
        except ValueError as error:
            raise InputError(str(error)) from error
        self.plan, self.pattern = plan, self.pattern[:, plan.order]
        self.pattern.sort_indices()
        firsts = self.pattern.indices[self.pattern.indptr[:-1][np.diff(self.pattern.indptr) > 0]]
        tree = make_tree(
            plan, np.bincount(plan.front[firsts], minlength=len(plan.parent)) // 2, options.solver in ORTHOGONAL
        )
        self.system = set_up(tree, options.solver, executor, self.pattern)

    def _stacked(self, rows: sparse.csr_array, of_constraints: np.ndarray, of_units: np.ndarray) -> sparse.csr_array:
        constraints = (sparse.diags_array(of_constraints) @ self.b)[self.sparse_constraints]
        return sparse.vstack([rows, constraints, *[sparse.diags_array(of_units)] * self.has_unit_rows], "csr")

    def _equations(self, rows: sparse.csr_array, rhs: np.ndarray) -> Equations:
        """On the one pattern that the partitions are laid out for, zeros and all."""
        pattern, rows = self.pattern, sparse.csr_array(rows[:, self.plan.order])
        rows.eliminate_zeros()
        keys = [
            np.repeat(np.arange(one.shape[0]), np.diff(one.indptr)) * pattern.shape[1] + one.indices
            for one in (pattern, rows)
        ]
        values = np.zeros(pattern.nnz)
        values[np.searchsorted(*keys)] = rows.data
        plain = sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        return Equations(
            tasks.no_rays, plain, rhs, plain.T @ rhs, np.sqrt(np.bincount(pattern.indices, values**2, pattern.shape[1]))
        )

    def solve(self, rows: sparse.csr_array, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factor weighted rows, and return the unknowns and the correlates."""
        system, size = self.system, len(self.names)
        norms = np.sqrt((rows * rows).sum(axis=0))
        norms[norms == 0] = norms.max() or 1.0
        scale = 1 / np.sqrt((self.b * self.b) @ norms**-2.0)  # makes a constraint as heavy as its columns
        rhs = np.concatenate([rhs, -(scale * self.w)[self.sparse_constraints], np.zeros(size * self.has_unit_rows)])
        units = np.zeros(size)
        self.equations = self._equations(self._stacked(rows, scale, units), rhs)
        c = system.factor(self.equations)
        if self.has_unit_rows and rank.is_singular(system, self.equations, 1e-10):
            system.factor(replace(self.equations, norms=norms[self.plan.order]), 1e-13)
            units = np.where(np.abs(system.diagonal[self.plan.place]) < 1e-3 * norms, norms, 0.0)
            self.equations = self._equations(self._stacked(rows, scale, units), rhs)
            c = system.factor(self.equations)
        if rank.is_singular(system, self.equations, _SINGULAR * np.sqrt(size)):
            raise self._undetermined(rank.free_columns(system, self.equations)[self.plan.place])
        self.warning = rank.trouble(system, self.equations)
        x = system.step(self.equations, c)[self.plan.place]

        held = np.flatnonzero(units)
        border = sparse.vstack(
            [
                sparse.diags_array(scale) @ self.b,
                sparse.csr_array((units[held], held, offsets(held >= 0)), (len(held), size)),
            ],
            "csr",
        )
        self.along = np.empty((size, border.shape[0]))  # Σ Cᵀ
        for at in range(border.shape[0]):
            self.along[:, at] = system.solve(border[[at]].toarray()[0][self.plan.order])[self.plan.place]
        middle = border @ self.along - np.diag(np.arange(border.shape[0]) >= len(self.w))
        if len(middle):
            lengths = np.sqrt(np.diag(border @ self.along))
            sizes, axes = np.linalg.eigh(middle / lengths / lengths[:, None])
            if abs(sizes[least := np.abs(sizes).argmin()]) < 1e-11:
                if (np.abs(axes[len(self.w) :, least]) > 1e-6).any():
                    motion = np.abs(self.along @ (axes[:, least] / lengths)) * norms
                    raise self._undetermined(motion > 1e-5 * motion.max())
                rows_at_fault = np.flatnonzero(np.abs(axes[:, least]) > 1e-6).tolist()
                raise InputError(f"the constraints {rows_at_fault} depend on each other; leave one of them out")
        self.middle = np.linalg.inv(middle)
        correlates = self.middle @ (border @ x + np.append(scale * self.w, np.zeros(len(held))))
        return x - self.along @ correlates, scale * correlates[: len(self.w)]

    def _undetermined(self, free: np.ndarray) -> AdjustmentError:
        names = [str(self.names[at]) for at in np.flatnonzero(free)]
        message = f"the problem does not determine the unknowns {first_few(names, _NAMED)}. Add rows or constraints"
        if self.system.solver not in ORTHOGONAL:
            message += ", or use the householder solver if it is only badly conditioned"
        return AdjustmentError(message, names)

    def gram(self, rows: sparse.csr_array) -> np.ndarray:
        """rows Q_xx rowsᵀ, for any rows."""
        along = rows @ self.along
        return self.system.gram(sparse.csr_array(rows[:, self.plan.order])) - along @ self.middle @ along.T

    def diagonals(self, rows: sparse.csr_array, *others: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """From the selected inverse: the diagonals of rows Q_xx rowsᵀ and of rows Q_xx otherᵀ for each other; and the
        diagonal of Q_xx.
        """
        nothing = np.zeros(len(self.w)), np.zeros(len(self.names))
        probes = [
            self._equations(self._stacked(one, *nothing), self.equations.rhs).plain.data for one in (rows, *others)
        ]
        inverse, constrained = self.system.invert(self.equations, np.stack(probes)), rows @ self.along @ self.middle
        of_rows = inverse.hats[:, : self.count] - [
            (constrained * (one @ self.along)).sum(axis=1) for one in (rows, *others)
        ]
        return of_rows, inverse.blocks[self.plan.place] - ((self.along @ self.middle) * self.along).sum(axis=1)
