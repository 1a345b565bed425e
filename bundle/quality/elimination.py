"""One round of Molnar's procedure on a block: from the suspects to the notes on what goes, stays or comes back.

The residuals of two different points are correlated only through the photos, by at most c c', where an observation's
coupling c² is the photos' share of its hat value over its redundancy number. In a dense block c is small, and most
suspect points are regions by themselves, with the Q_vv that the selected inverse gave. Suspects that this bound does
not keep apart get their exact common Q_vv from the factor.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from bundle.model.problem import Problem
from bundle.model.survey import CONTROL
from bundle.quality import marks, queries
from bundle.quality.joint import TESTABLE
from bundle.quality.losses import LEFT_OUT
from bundle.quality.regions import MOST_ROWS, Finding, Suspects, find_blunders, if_let_back
from bundle.quality.snooping import NEAR, Snoop, Track
from bundle.screening.systematic import Systematic
from ordering.plan import offsets
from storage import Store

_ECHO = 0.4  # of the bound c on a correlation with a distant observation, which is never nearly reached
_CARRIED = 0.35  # a suspect is looked at with another if that one could account for this share of its residual


@dataclass(eq=False)
class _Cluster:
    """The observations of one point, or one navigation coordinate."""

    rows: np.ndarray
    """Of the block's measurements."""
    plain: np.ndarray
    photos: np.ndarray
    size: float
    """Its largest standardised residual, over its limit."""
    coupling: float
    loudness: float
    """The largest product of the two."""
    track: Track | None = None
    anchor: int = -1

    def __len__(self) -> int:
        return 2 * len(self.rows) + len(self.plain)


@dataclass(eq=False)
class Decisions:
    """Notes as in `marks`, the rays by their rows in the block's measurements."""

    rays: list[list[float]] = field(default_factory=list)
    plain: list[list[float]] = field(default_factory=list)
    lost_anchors: list[int] = field(default_factory=list)


def run_round(problem: Problem, snoop: Snoop, critical: float, remove: bool, systematic: Systematic | None) -> int:
    """Note the findings, and with `remove` act on them. Returns how many observations went out or came back."""
    clusters, limit = _clusters(problem, snoop, critical), critical * snoop.sigma0
    decisions = _decide(problem, snoop, critical, remove, systematic, clusters)
    # An error of control or navigation that has to stay echoes through the block. Rays must stand out beyond that.
    echo = max((note[marks.STATISTIC] for note in decisions.plain if note[marks.ACTION] == marks.REPORTED), default=0.0)
    if remove and echo > 2 * limit:
        clusters = [one for one in clusters if len(one.plain) or one.size > 1 + _ECHO * one.coupling * echo / limit]
        decisions = _decide(problem, snoop, critical, remove, systematic, clusters)

    rays, plain = (np.array(notes).reshape(-1, 6) for notes in (decisions.rays, decisions.plain))
    rays = rays[np.argsort(rays[:, marks.INDEX])]
    returned = sum(problem.system.each(_mark, lambda k: (rays, limit if remove else 0.0)))
    weights = problem.weights
    out = np.flatnonzero(
        (weights.noted[:, marks.ACTION] == marks.ON_TRIAL) & problem.observed[weights.noted[:, marks.INDEX].astype(int)]
    )
    rows = weights.noted[out, marks.INDEX].astype(int)
    errors = problem.now.equations.rhs[rows, None] / LEFT_OUT
    sizes = if_let_back(snoop.inverse.hats[rows, None, None] / LEFT_OUT**2, errors)
    weights.noted[out, 1], weights.noted[out, marks.STATISTIC] = errors[:, 0], sizes
    # A control point that is wrong in two coordinates is another point: that its third fits is chance.
    passes = sizes < critical * snoop.scales[rows]
    anchor = np.where(problem.survey.kind[rows] == CONTROL, problem.survey.owner[rows], -1)
    failures = np.bincount(anchor[~passes & (anchor >= 0)], minlength=len(weights.alive) + 1)
    innocent = rows[passes & (failures[anchor] < 2)] if remove else rows[:0]
    weights.used[innocent], weights.alive[decisions.lost_anchors] = 2, False
    weights.noted = marks.apply_notes(weights.noted, plain, weights.used)
    return returned + len(innocent) + sum(int(np.count_nonzero(notes[:, marks.ACTION])) for notes in (rays, plain))


def _decide(
    problem: Problem,
    snoop: Snoop,
    critical: float,
    remove: bool,
    systematic: Systematic | None,
    clusters: list[_Cluster],
) -> Decisions:
    decisions = Decisions()
    alone, batches = _arrange(clusters)
    limit, first_plain = critical * snoop.sigma0, len(problem.unknowns.block.observations)
    for track in alone:
        count = len(track.rows)
        suspects = Suspects(
            track.q,
            track.v,
            2 * np.arange(count + 1),
            np.full(count, limit),
            np.zeros(count, np.int64),
            track.local,
            lambda _, left: len(left) > 1,
        )
        for finding in find_blunders(suspects, snoop.sigma0**2, split=False):
            _note(decisions, finding, track.rows, first_plain, remove)
    for batch in batches:
        suspects, keys, units = _exact(problem, snoop, critical, batch, systematic)
        for finding in find_blunders(suspects, snoop.sigma0**2):
            errors = [error * units[unit] for unit, error in zip(finding.units, finding.errors, strict=True)]
            _note(decisions, replace(finding, errors=errors), keys, first_plain, remove)
            if remove and finding.removable:
                decisions.lost_anchors += [batch[at].anchor for at in finding.lost_points if batch[at].anchor >= 0]
    return decisions


def _mark(store: Store, k: int, notes: np.ndarray, limit: float) -> int:
    rows = store.get(f"origin-{k}")["row"]
    rays = np.flatnonzero(np.isin(rows, notes[:, marks.INDEX].astype(rows.dtype)))
    own = notes[np.searchsorted(notes[:, marks.INDEX], rows[rays])]
    own[:, marks.INDEX] = rays
    return marks.mark_rays(store, k, own, limit)


def _note(decisions: Decisions, finding: Finding, keys: np.ndarray, first_plain: int, remove: bool) -> None:
    """A unit's key is its row of the measurements, or `first_plain` + its plain row."""
    remove = remove and finding.removable
    lost = finding.lost if remove else finding.lost[:0]
    action = (
        marks.REPORTED
        if not remove
        else marks.FOR_GOOD
        if len(finding.units) > 1 or finding.lost_points
        else marks.ON_TRIAL
    )
    group = keys[finding.units].min()
    entries: list[tuple[int, Any, float]] = [
        *zip(finding.units, finding.errors, finding.statistics, strict=True),
        *((unit, [np.nan], np.nan) for unit in lost),
    ]
    for unit, errors, statistic in entries:
        notes, index = (
            (decisions.rays, keys[unit]) if keys[unit] < first_plain else (decisions.plain, keys[unit] - first_plain)
        )
        notes.append([index, errors[0], errors[-1], statistic, group, action])


def _clusters(problem: Problem, snoop: Snoop, critical: float) -> list[_Cluster]:
    survey, selection, none = problem.survey, problem.unknowns.selection, np.zeros(0, np.int64)
    clusters, on_anchors = list[_Cluster](), defaultdict[int, list[_Cluster]](list)

    def strengths(v: np.ndarray, q: np.ndarray, local: np.ndarray, limit: float) -> tuple[float, float, float]:
        tested = q > TESTABLE
        size, coupling = (
            np.abs(v[tested]) / np.sqrt(q[tested]) / limit,
            np.sqrt(np.maximum(local[tested] / q[tested] - 1, 0)),
        )
        return size.max(initial=0.0), coupling.max(initial=0.0), (size * coupling).max(initial=0.0)

    for track in snoop.tracks:
        found = strengths(track.v, track.q.diagonal(), track.local.diagonal(), critical * snoop.sigma0)
        if found[0] > NEAR:
            cluster = _Cluster(
                track.rows, none, selection.slot[track.photos], *found, track=track if track.anchor < 0 else None
            )
            (clusters if track.anchor < 0 or selection.anchors.hub[track.anchor] else on_anchors[track.anchor]).append(
                cluster
            )
    sizes = np.abs(snoop.standardised) / (critical * snoop.scales)
    for row in np.flatnonzero(sizes > NEAR):
        r, photos = 1 - snoop.inverse.hats[row], none
        if survey.kind[row] != CONTROL:  # a navigation error shows in the neighbouring photos' navigation
            photo = selection.slot[problem.unknowns.block.navigation.photo[survey.owner[row]]]
            photos = np.append(selection.ties.indices[slice(*selection.ties.indptr[photo : photo + 2])], photo)
        coupling = np.sqrt(max(1 / r - 1, 0))
        cluster = _Cluster(none, np.array([row]), photos, sizes[row], coupling, sizes[row] * coupling)
        (on_anchors[survey.owner[row]] if survey.kind[row] == CONTROL else clusters).append(cluster)

    # A control point is looked at whole, and with all other suspect control: the last photo stands for the datum.
    anchors = selection.anchors
    in_use = (problem.observed | survey.fixed) & (problem.weights.used > 0) & (survey.kind == CONTROL)
    for anchor, found_on in sorted(on_anchors.items()):
        rays = (anchors.rays["at"] == anchor) & ~anchors.hub[anchor]
        photos = np.append(anchors.rays["photo"][rays], len(selection.photos))
        size, coupling, loudness = (
            max(getattr(one, name) for one in found_on) for name in ("size", "coupling", "loudness")
        )
        plain = np.flatnonzero(in_use & (survey.owner == anchor))
        if survey.fixed[plain].any() and len(found_on) > 1:  # what several rays agree on goes to the datum
            coupling, loudness = max(coupling, 1.0), max(loudness, size)
        clusters.append(
            _Cluster(
                anchors.rays["row"][rays],
                plain,
                photos,
                size,
                coupling,
                loudness,
                anchor=-1 if anchors.hub[anchor] else anchor,
            )
        )
    return clusters


def _arrange(clusters: list[_Cluster]) -> tuple[list[Track], list[list[_Cluster]]]:
    """The tracks that are regions by themselves, and batches of the clusters that need their common Q_vv."""
    if not any(cluster.size > 1 for cluster in clusters):
        return [], []
    if sum(map(len, clusters)) <= MOST_ROWS // 2:
        return [], [clusters]
    from scipy.sparse.csgraph import connected_components

    size, coupling, loudness = (
        np.array([getattr(cluster, name) for cluster in clusters]) for name in ("size", "coupling", "loudness")
    )
    member = np.repeat(np.arange(len(clusters)), [len(cluster.photos) for cluster in clusters])
    photo, order = np.concatenate([cluster.photos for cluster in clusters]), np.argsort(loudness[member], kind="stable")
    loudest = np.zeros(photo.max() + 1, np.int64)
    loudest[photo[order]] = member[order]
    other = loudest[photo]
    near = coupling[member] * loudness[other] > _CARRIED * size[member]
    near &= (size[member] > 1) | (coupling[member] * coupling[other] > _CARRIED)
    links = sparse.csr_array((np.ones(near.sum()), (member[near], other[near])), (len(clusters),) * 2)
    component = connected_components(links, directed=False)[1]
    order = np.lexsort((-size, component))

    alone: list[Track] = []
    batches: list[list[_Cluster]] = [[]]
    for members in np.split(order, np.flatnonzero(np.diff(component[order])) + 1):
        linked = [clusters[at] for at in members]
        if linked[0].size <= 1:
            continue
        if len(linked) == 1 and linked[0].track is not None:
            alone.append(linked[0].track)
            continue
        # Of a very large region the strongest go first. The next round sees what is left of the others.
        linked = linked[: max(int(np.searchsorted(np.cumsum(list(map(len, linked))), MOST_ROWS)), 1)]
        if sum(map(len, batches[-1] + linked)) > MOST_ROWS // 2:
            batches.append([])
        batches[-1] += linked
    return alone, [batch for batch in batches if batch]


def _exact(
    problem: Problem, snoop: Snoop, critical: float, batch: list[_Cluster], systematic: Systematic | None
) -> tuple[Suspects, np.ndarray, np.ndarray]:
    """The batch's units with their common Q_vv; their keys; and what turns their errors into those of a note.

    A unit's `point` is its cluster's place in the batch.
    """
    first_plain, survey = len(problem.unknowns.block.observations), problem.survey
    rays = queries.of_measurements(problem, np.concatenate([cluster.rows for cluster in batch]))
    rays = rays.take(np.flatnonzero(rays.scale > LEFT_OUT))
    rows = np.concatenate([cluster.plain for cluster in batch])
    plain, fixed = queries.of_plain_rows(problem, rows[~survey.fixed[rows]]), rows[survey.fixed[rows]]
    functions, rows = queries.join([rays, plain], problem.system.size), np.append(plain.key, fixed)
    keys = np.append(rays.key[::2], first_plain + rows)
    starts = offsets(np.where(keys < first_plain, 2, 1))
    owners = {
        int(key): at for at, cluster in enumerate(batch) for key in (*cluster.rows, *(first_plain + cluster.plain))
    }
    point = np.array([owners[key] for key in keys.tolist()], np.int64)
    of_row, own_columns = np.repeat(point, np.diff(starts)), {}
    local = np.eye(len(functions)) - functions.on_points()
    q, v = local - problem.system.gram(functions.g), functions.v
    if systematic is not None:
        q, v = systematic.without(q, v, functions.g, plain.key)
    for at, cluster in enumerate(batch):
        if cluster.anchor >= 0:
            columns, own = problem.columns.of["anchors"][cluster.anchor], np.flatnonzero(of_row[: len(v)] == at)
            own_columns[at] = functions.g[:, columns[columns >= 0]].toarray()
            basis = np.linalg.qr(own_columns[at][own])[0]
            local[np.ix_(own, own)] -= basis @ basis.T

    # An error of a fixed coordinate is one of all the point's rays at once, in a known proportion. So its row is that
    # combination of theirs, and to estimate it is to set the coordinate free.
    units, held = np.ones(len(keys)), np.arange(len(keys) - len(fixed), len(keys))
    if len(fixed):
        effects = _effects(problem, functions.g, fixed) * (of_row[: len(v), None] == point[held])
        units[held] = 1 / np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
        both = np.hstack([np.eye(len(v)), effects * units[held]])
        q, local, v = both.T @ q @ both, both.T @ local @ both, v @ both

    def survives(at: int, left: np.ndarray) -> bool:
        if at not in own_columns:
            return batch[at].track is None or len(left) > 1
        if not np.isin(held[point[held] == at], left).all():  # the plan has no column to set it free with
            return False
        own = own_columns[at][suspects.rows(np.setdiff1d(left, held))]
        own = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-300)
        return bool((keys[left] < first_plain).any()) and (
            own.size == 0 or np.linalg.matrix_rank(own, tol=1e-3) == own.shape[1]
        )

    # A ray's residual carries the noise of nearby control and navigation too: from row j the share q_ij² / q_ii.
    shares = q[: len(rays), len(rays) : len(functions)] ** 2 / np.maximum(q.diagonal()[: len(rays), None], TESTABLE)
    excess = shares @ np.maximum(snoop.scales[plain.key] ** 2 - snoop.sigma0**2, 0.0)
    limits = critical * np.append(np.sqrt(snoop.sigma0**2 + excess.reshape(-1, 2).max(axis=1)), snoop.scales[rows])
    suspects = Suspects(q, v, starts, limits, point, local, survives)
    return suspects, keys, units


def _effects(problem: Problem, g: sparse.csr_array, fixed: np.ndarray) -> np.ndarray:
    """What an error of 1 in each fixed coordinate adds to rays with the rows g: as much as that shift of the photos."""
    frame, survey = problem.frame, problem.survey
    axes = np.linalg.inv(frame.jacobian(frame.to_local(problem.values.anchors[survey.owner[fixed]])))
    shifts = np.zeros((problem.system.size, 3))
    shifts[problem.columns.photos[:, :3], np.arange(3)] = 1.0
    return (g @ shifts) @ axes[np.arange(len(fixed)), :, survey.component[fixed]].T
