"""From a block's clusters to batches for Molnar's procedure, with their exact Q_vv.

A suspect's key is its row of the block's measurements, or the number of those plus its row of the survey.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bundle.model.losses import LEFT_OUT
from bundle.model.problem import Problem
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations
from bundle.molnar.clusters import Cluster
from bundle.molnar.regions import Suspects
from bundle.molnar.rounds import Batch
from bundle.molnar.snooping import Snoop, Track
from bundle.precision import queries
from bundle.precision.inversion import TESTABLE
from ordering.plan import offsets, ranges


def first_survey_key(problem: Problem) -> int:
    return len(problem.block.observations)


def of_track(track: Track, limit: float, bar: float) -> Batch:
    """A tie point by itself. It needs two rays."""
    count = len(track.rows)
    starts, limits, point = 2 * np.arange(count + 1), np.full(count, limit), np.zeros(count, np.int64)
    bars = np.full(count, bar)
    suspects = Suspects(track.q, track.v, starts, limits, point, track.local, lambda _, left: len(left) > 1, bars)
    return Batch(suspects, track.rows, one_region=True)


def of_clusters(
    problem: Problem, snoop: Snoop, critical: float, clusters: list[Cluster], bar: float, spared: np.ndarray
) -> Batch:
    """The suspects are the clusters' rays in use, then their weighted rows of the survey, then their fixed ones.

    `bar` is that of the tie points' rays, and `spared` a mask of the survey's rows that are not to go.
    """
    survey, first_key = problem.survey, first_survey_key(problem)
    rays = queries.of_measurements(problem, np.concatenate([cluster.rays for cluster in clusters]))
    rays = rays.take(np.flatnonzero(rays.scale > LEFT_OUT))
    rows = np.concatenate([cluster.rows for cluster in clusters])
    weighted, fixed = rows[~survey.fixed[rows]], rows[survey.fixed[rows]]
    functions = queries.join([rays, queries.of_survey_rows(problem, weighted)], problem.system.size)
    of_survey = np.append(weighted, fixed)
    keys = np.append(rays.key[::2], first_key + of_survey)
    starts = offsets(np.where(keys < first_key, 2, 1))
    home = {int(key): at for at, one in enumerate(clusters) for key in (*one.rays, *(first_key + one.rows))}
    cluster = np.array([home[key] for key in keys.tolist()], np.int64)
    cluster_of_row = np.repeat(cluster, np.diff(starts))[: len(functions)]

    local = queries.observed_cofactors(problem, len(rays), weighted) - functions.on_points()
    q, v = local - problem.system.gram(functions.g), functions.v
    if snoop.effects is not None:  # no single observation is to be blamed for those
        moved = np.vstack([snoop.effects.of_rays(rays), snoop.effects.of_survey(weighted)])
        q, v = q - moved[:, 1:] @ moved[:, 1:].T, v - moved[:, 0]
    by_own_point = _eliminate_retained(problem, clusters, functions.g, cluster_of_row, local)
    limits = critical * np.append(_scales_of_rays(snoop, q, len(rays), weighted), snoop.limits.survey[of_survey])
    tied = np.array([one.track is not None for one in clusters])[cluster]
    limits[tied] *= snoop.limits.leniency
    bars = np.append(bar * tied[: len(rays) // 2], np.where(spared[of_survey], np.inf, 0.0))
    is_fixed = np.arange(len(keys)) >= len(keys) - len(fixed)
    survival = _Survival(clusters, by_own_point, starts, cluster, keys < first_key, is_fixed)
    batch = Batch(
        Suspects(q, v, starts, limits, cluster, local, survival, bars),
        keys,
        retained=np.array([one.retained for one in clusters]),
    )
    if len(fixed) == 0:
        return batch
    own_rays = cluster_of_row[:, None] == cluster[is_fixed]
    return _with_fixed_coordinates(batch, _effects(problem, functions.g, fixed) * own_rays)


def _eliminate_retained(
    problem: Problem, clusters: list[Cluster], g: sparse.csr_array, cluster_of_row: np.ndarray, local: np.ndarray
) -> dict[int, np.ndarray]:
    """Take from `local` what each retained point takes up by itself. Returns the rows' derivatives by each."""
    derivatives = {}
    for at, cluster in enumerate(clusters):
        if cluster.retained >= 0:
            columns, rows = problem.columns[Points][cluster.retained], np.flatnonzero(cluster_of_row == at)
            derivatives[at] = g[:, columns[columns >= 0]].toarray()
            own, by_point = local[np.ix_(rows, rows)], derivatives[at][rows]
            root = np.linalg.cholesky(own)  # I, unless the point's coordinates are correlated
            basis = root @ np.linalg.qr(np.linalg.solve(root, by_point))[0]
            local[np.ix_(rows, rows)] = own - basis @ basis.T
    return derivatives


def _scales_of_rays(snoop: Snoop, q: np.ndarray, ray_rows: int, weighted: np.ndarray) -> np.ndarray:
    """A ray's residual carries the noise of the nearby survey too: from its row j the share q_ij² / q_ii."""
    shares = q[:ray_rows, ray_rows:] ** 2 / np.maximum(q.diagonal()[:ray_rows, None], TESTABLE)
    excess = shares @ np.maximum(snoop.limits.survey[weighted] ** 2 - snoop.sigma0**2, 0.0)
    return np.sqrt(snoop.sigma0**2 + excess.reshape(-1, 2).max(axis=1))


def _effects(problem: Problem, g: sparse.csr_array, fixed: np.ndarray) -> np.ndarray:
    """What an error of 1 in each fixed coordinate adds to rays with the rows g: as much as that shift of the photos."""
    frame, survey = problem.frame, problem.survey
    axes = np.linalg.inv(frame.jacobian(frame.to_local(problem.values[Points][survey.own_point[fixed]])))
    shifts = np.zeros((problem.system.size, 3))
    shifts[problem.columns[Stations][:, :3], np.arange(3)] = 1.0
    return (g @ shifts) @ axes[np.arange(len(fixed)), :, survey.component[fixed]].T


def _with_fixed_coordinates(batch: Batch, effects: np.ndarray) -> Batch:
    """An error of a fixed coordinate is one of all its point's rays at once, in a known proportion. So its row is that
    combination of theirs, and to estimate it is to set the coordinate free.
    """
    old, units = batch.suspects, 1 / np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
    assert old.local is not None
    both = np.hstack([np.eye(len(effects)), effects * units])
    suspects = replace(old, q=both.T @ old.q @ both, local=both.T @ old.local @ both, v=old.v @ both)
    return replace(batch, suspects=suspects, error_units=np.append(np.ones(len(batch.keys) - len(units)), units))


@dataclass(frozen=True, eq=False)
class _Survival:
    """Says whether the suspects that are left of a cluster still determine its point."""

    clusters: list[Cluster]
    by_own_point: dict[int, np.ndarray]
    starts: np.ndarray
    cluster: np.ndarray
    is_ray: np.ndarray
    is_fixed: np.ndarray

    def __call__(self, at: int, left: np.ndarray) -> bool:
        if at not in self.by_own_point:
            return self.clusters[at].track is None or len(left) > 1
        if self.is_fixed[left].sum() < self.is_fixed[self.cluster == at].sum():
            return False  # the plan has no column to set a fixed coordinate free with
        left = left[~self.is_fixed[left]]
        rows = self.by_own_point[at][ranges(self.starts[left], np.diff(self.starts)[left])]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        determined = rows.size == 0 or np.linalg.matrix_rank(rows, tol=1e-3) == rows.shape[1]
        return bool(self.is_ray[left].any() and determined)
