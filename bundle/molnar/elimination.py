"""A block as the subject of a round of elimination."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bundle.model.losses import LEFT_OUT
from bundle.model.marks import Action, Findings, Marks
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.rays.tie_points import SOUND
from bundle.model.weights import Weights
from bundle.molnar import batches
from bundle.molnar.clusters import Cluster, arrange, find_clusters
from bundle.molnar.rounds import Batch, Decisions, reconsidered, retest
from bundle.molnar.snooping import Snoop
from bundle.numerics.indices import PACKED_2, are_in, places_in

_RETURNING = 1.3  # times the critical value
_ROUNDS_OF_RETURN = 2  # the first shows what the robust fit has wrongly taken out, and the second what the first has
_SMEARED = 0.4  # of the bound c on a correlation with a distant observation, which is never nearly reached


@dataclass(eq=False)
class TestedBlock:
    problem: Problem
    snoop: Snoop
    critical: float
    spared: np.ndarray
    """A mask of the survey's rows that may be reported, but not removed."""
    earlier_removals: int = 0
    """How many rounds have removed anything."""
    weights: Weights = field(init=False)
    """The problem's, with what has been recorded."""

    @property
    def _bar(self) -> float:
        """Under a heavy tail, what lies near the limit weighs next to nothing. After the first round it is only
        reported, so that no round is spent on it.
        """
        leniency = self.snoop.limits.leniency
        return self._limit * leniency * (1 + self.earlier_removals) if leniency > 1 and self.earlier_removals else 0.0

    @property
    def sigma0(self) -> float:
        return self.snoop.sigma0

    @property
    def _limit(self) -> float:
        return self.critical * self.sigma0

    @cached_property
    def _clusters(self) -> list[Cluster]:
        return find_clusters(self.problem, self.snoop, self.critical)

    def batches(self) -> Iterator[Batch]:
        return self._batches_of(self._clusters)

    def batches_beyond(self, findings: Findings) -> Iterator[Batch] | None:
        """An error of the survey that has to stay smears through the block. Rays must stand out beyond that."""
        stays = (findings.index >= batches.first_survey_key(self.problem)) & ~findings.removed
        worst = findings.statistic[stays].max(initial=0.0) / self._limit
        if worst <= 2:
            return None
        return self._batches_of(
            [
                one
                for one in self._clusters
                if len(one.rows) or one.strength.size > 1 + _SMEARED * one.strength.coupling * worst
            ]
        )

    def _batches_of(self, clusters: list[Cluster]) -> Iterator[Batch]:
        alone, together = arrange(clusters)
        for track in alone:
            yield batches.of_track(track, self._limit * self.snoop.limits.leniency, self._bar)
        for some in together:
            yield batches.of_clusters(self.problem, self.snoop, self.critical, some, self._bar, self.spared)

    def record(self, decisions: Decisions, let_back: bool) -> int:
        findings, first_key = decisions.findings, batches.first_survey_key(self.problem)
        of_rays, of_survey = (findings.take(own) for own in (findings.index < first_key, findings.index >= first_key))
        marks, returned = self._reconsidered(of_survey.renumbered(of_survey.index - first_key), let_back)
        alive = self.problem.weights.alive.copy()
        alive[decisions.lost_points] = False
        self.weights = replace(self.problem.weights, marks=marks, alive=alive)
        gone = self.problem.retained.point[~alive]
        # Under a heavy tail, what was rightly near the limit would weigh next to nothing, and is not worth a round.
        leniency = self.snoop.limits.leniency
        of_tie_points = min(leniency, _RETURNING) * (leniency == 1 or self.earlier_removals < _ROUNDS_OF_RETURN)
        arguments = of_rays, self._limit if let_back else 0.0, of_tie_points, gone
        return returned + sum(self.problem.each(_record_rays, lambda k: arguments))

    def _reconsidered(self, new: Findings, let_back: bool) -> tuple[Marks, int]:
        """The survey's marks, and how many of its rows have come back."""
        problem, marks = self.problem, self.problem.weights.marks
        at = np.flatnonzero((marks.findings.action == Action.ON_TRIAL) & problem.observed[marks.findings.index])
        rows = marks.findings.index[at]
        again = retest(at, self.snoop.v[rows, None], self.snoop.hats[rows, None, None])
        passes, point = again.sizes < self.critical * self.snoop.limits.survey[rows], problem.survey.own_point[rows]
        # A point that is wrong in two coordinates is another point: that its third fits is chance.
        failures = np.bincount(point[~passes & (point >= 0)], minlength=len(problem.retained) + 1)
        innocent = passes & (failures[point] < 2) & let_back
        return reconsidered(marks, again, innocent, new), int(innocent.sum())


def _record_rays(subblock: Subblock, findings: Findings, limit: float, of_tie_points: float, gone: np.ndarray) -> int:
    """Note its share of the block's findings, and let back in what is now within the limit. Returns how many were.

    The limit of tie points is `of_tie_points` times that. `gone` are the retained points that have gone with their
    blunders.
    """
    new, old = findings.take(are_in(subblock.origin.row, findings.index)), subblock.findings
    if len(new) == 0 and len(old) == 0:
        return 0
    new = new.renumbered(places_in(subblock.origin.row, new.index))
    at = np.flatnonzero(old.removed & (subblock.state.status[subblock.track_of(old.index)] == SOUND))
    rays = old.index[at]
    again = retest(at, subblock.linearised.residuals(rays), subblock.hats.hats[rays][:, PACKED_2] / LEFT_OUT**2)
    # One ray of a point at a time, the best first, and none while that point is losing another.
    track, of_track = subblock.track_of(rays), subblock.origin.point
    point, losing = of_track[track], np.append(gone, of_track[subblock.track_of(new.index[new.removed])])
    limits = limit * np.where(subblock.is_tie_point[track], of_tie_points, 1.0)
    innocent = np.flatnonzero((again.sizes < limits) & (old.action[at] == Action.ON_TRIAL) & ~np.isin(point, losing))
    innocent = innocent[np.argsort(again.sizes[innocent])]
    innocent = innocent[np.unique(point[innocent], return_index=True)[1]]
    subblock.put_marks(reconsidered(subblock.marks, again, innocent, new))
    return len(innocent)
