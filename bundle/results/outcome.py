"""What the tables and the report are made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from blocks import rotations
from blocks.block import Block
from blocks.film import Rectified
from bundle.hypotheses.descriptions import Mended
from bundle.model import datum
from bundle.model.observations.kind import Figures, Observation
from bundle.model.problem import Problem
from bundle.model.rays.tie_points import REASONS
from bundle.model.selection import SetAside
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.site import Site
from bundle.molnar.snooping import Snoop
from bundle.precision import inner as inner_constraints
from bundle.precision.beside import Moves
from bundle.precision.inner import Inner
from bundle.precision.measures import measures
from bundle.results.collection import Aside, Collection
from bundle.results.site import Calibration

NO_BEARING = ("scratch", "resume", "scheduler")
"""The options that say where the work was done, and not what came of it."""


def explained(problem: Problem, aside: Aside) -> list[SetAside]:
    """The tie points that the iteration has set aside, by their reasons."""
    names = problem.block.points.names
    points = {reason: np.sort(aside.point[aside.status == status]) for status, reason in REASONS.items()}
    return [SetAside("point", reason, names.take(own)) for reason, own in points.items() if len(own)]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Without statistics, `tests` is None and standard deviations are NaN."""

    given: Block
    """Without the run's own priors."""
    problem: Problem
    tests: Snoop | None
    inner: Inner | None
    collection: Collection
    sigma0: float
    """1 where there is no redundancy to estimate it from."""
    critical: float
    command: str | None
    """The command line that repeats the run; None if only Python can."""
    doubt: Moves | None
    """A root of what the effects add to the cofactors."""
    mends: list[Mended]
    """Those that are corrections, and no unknowns of the problem."""
    film: Rectified | None
    site: Calibration | None

    @property
    def unit(self) -> float:
        """Radians in the block's unit of angles."""
        return rotations.RADIANS_PER_UNIT[self.problem.block.angles]

    @cached_property
    def tested_kinds(self) -> dict[str, Observation]:
        """One kind of the survey for each title that blunders.csv can have."""
        return {kind.title: kind for kind in self.problem.survey.kinds if kind.tested}

    @cached_property
    def points_aside(self) -> list[SetAside]:
        return explained(self.problem, self.collection.aside)

    def cofactors(self, columns: np.ndarray) -> np.ndarray:
        if self.tests is None:
            return np.full((*columns.shape, columns.shape[1]), np.nan)
        cofactors = self.problem.columns.cofactors(self.tests.precision.blocks, columns)
        return cofactors if self.doubt is None else cofactors + self.doubt.at(columns) @ self.doubt.at(columns).mT

    def cofactors_with(self, column: int) -> np.ndarray:
        """Of every unknown with one, and then a 0 for what is held. It costs a solution."""
        across = self.problem.system.solve(np.eye(1, self.problem.system.size, column)[0])
        return np.append(
            across if self.doubt is None else across + self.doubt.of_nodes @ self.doubt.of_nodes[column], 0.0
        )

    def sigmas(self, cofactors: np.ndarray) -> np.ndarray:
        return self.sigma0 * np.sqrt(np.maximum(np.einsum("nii->ni", cofactors), 0.0))

    @cached_property
    def living(self) -> np.ndarray:
        """A mask of the retained points that are in the result."""
        return self.problem.weights.alive & (self.collection.retained_rays > 0)

    @cached_property
    def site_calibration(self) -> dict[str, Any] | None:
        if self.site is None:
            return None
        sigmas = self.sigmas(self.cofactors(self.problem.columns[Site]))[0]
        return self.site.refined(self.problem.values[Site][0], sigmas, self.unit)

    def retained_points(self) -> dict[str, np.ndarray]:
        """Those as a piece of the points."""
        problem, columns = self.problem, self.problem.columns[Points]
        arrays = {"point": problem.retained.point.astype(np.int32), "position": problem.values[Points]}
        arrays["rays"] = self.collection.retained_rays.astype(np.int32)
        if self.tests is not None:
            cofactors = self.cofactors(columns)
            if self.inner is not None:
                g = inner_constraints.of_retained(problem, self.inner.defect)
                cofactors = self.inner.transformed(cofactors, g, self.inner.on_nodes[columns])
            arrays["cofactors"] = cofactors[:, *np.triu_indices(3)]
        return {name: array[self.living] for name, array in arrays.items()}

    def figures(self, kind: Observation) -> Figures:
        """For each of a kind's rows."""
        problem, now, rows = self.problem, self.problem.now.survey, self.problem.survey.rows(kind)
        residual = np.where(problem.present[rows], now.residuals[rows], np.nan) / kind.unit
        unknown = np.full(len(residual), np.nan)
        if self.tests is None:
            return Figures(residual, unknown, measures(residual, unknown, unknown, self.sigma0, np.nan))
        precision, tested = self.tests.precision, now.conditioned
        share, sigma = np.where(now.in_use[rows], 1 - self.tests.hats[rows], np.nan), tested.sigma[rows] / kind.unit
        detectable = self.tests.limits.detectable_in_the_survey(self.critical)[rows]
        found = measures(
            -tested.v[rows] * sigma, sigma, share, self.sigma0, detectable, precision.redundancy_numbers[rows]
        )
        adjusted = self.sigma0 * np.sqrt(np.maximum(self._adjusted_cofactors[rows], 0.0)) / kind.unit
        return Figures(residual, np.where(np.isnan(residual), np.nan, adjusted), found)

    @cached_property
    def _adjusted_cofactors(self) -> np.ndarray:
        """Of the adjusted value of each of the survey's rows. They are NaN for a correlated one."""
        assert self.tests is not None
        problem, now = self.problem, self.problem.now.survey
        hats = self.tests.precision.hats
        if self.doubt is not None:  # of what the unknowns alone make of it
            hats = hats + sum((now.conditioned.matrix @ move)[: len(hats)] ** 2 for move in self.doubt.of_nodes.T)
        cofactors = hats * (now.conditioned.sigma / now.conditioned.scale) ** 2
        if self.inner is not None:  # a check may measure what the datum leaves open
            moved = datum.changes(problem.survey, problem.values, now.derivatives)
            g = self.inner.defect.rows(moved[:, None], datum.part_of_rows(problem.survey))
            y = problem.pattern.matrix(now.derivatives)[: len(cofactors)] @ self.inner.on_nodes
            cofactors = self.inner.transformed(cofactors[:, None, None], g, y[:, None])[:, 0, 0]
        return np.where(np.diff(now.correlation.indptr) > 1, np.nan, cofactors)

    def by_member(self, kind: Observation) -> dict[str, np.ndarray]:
        """A kind's residuals ("d") and measures, each in the shape of its table. Removed rows have only "d"."""
        figures, columns = self.figures(kind), {}
        for prefix, values in ({"d": figures.residual} | figures.measures).items():
            columns[prefix] = np.full(kind.stated.value.shape, np.nan, values.dtype)
            columns[prefix][kind.rows] = values
        return columns
