"""The robust stage, for errors so large that the linear theory of Q_vv does not hold.

Cauchy's loss, narrowed as the fit improves, brings the photos near their places in spite of such errors. What is then
far out is removed on trial, and the rounds of plain least squares that follow let back in whatever proves innocent.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from blocks.cameras.model import OUT_SIZE
from bundle.iteration import Solver
from bundle.model import points, subblock
from bundle.model.initial import locate_anchors
from bundle.model.problem import Problem
from bundle.model.survey import ATTITUDE, CONTROL, POSITION
from bundle.quality import marks
from bundle.quality.losses import CAUCHY, HUBER, SQUARES, robust_sigma
from bundle.quality.scales import LEAST_SIGMA0
from bundle.screening import faults
from ordering.plan import ranges
from storage import Store

_GROSS, _APART = 100.0, 12.0  # sigmas, and times the typical residual
_WIDTHS = {HUBER: 2.0, CAUCHY: 3.0}  # in robust sigmas
_FAR, _SLOW = 8.0, 15  # robust sigmas; iterations
_SPARSE = 40  # measurements in a photo
_KINDS = (CONTROL, POSITION, ATTITUDE)


def _scales(problem: Problem) -> np.ndarray:
    """The typical residual in sigmas: of image measurements, then of each kind of plain row."""
    image, sizes = max(robust_sigma(problem.now.sample), LEAST_SIGMA0), _sizes(problem)
    used = problem.observed & (problem.weights.used > 0)
    return np.array(
        [image, *(max(robust_sigma(sizes[used & (problem.survey.kind == kind)]), image, 1.0) for kind in _KINDS)]
    )


def _sizes(problem: Problem) -> np.ndarray:
    return np.abs(
        np.where(problem.observed & (problem.weights.used > 0), problem.now.residuals / problem.now.sigma, 0.0)
    )


def is_needed(problem: Problem, iterations: int | None) -> bool:
    """Whether there are gross errors, as seen after so many plain iterations, or at their end."""
    largest = [problem.now.largest, *(_sizes(problem)[problem.survey.kind == kind].max(initial=0.0) for kind in _KINDS)]
    scales = _scales(problem)
    if iterations is not None and iterations >= _SLOW:  # large residuals are what makes Gauss-Newton crawl
        return bool((largest > np.minimum(_GROSS, _FAR * scales)).any())
    # While the rays still miss each other, a sound control point can be far off where they nearly meet.
    least = _GROSS * np.array([1.0, *[max(scales[0], 1.0)] * len(_KINDS)])
    # At the end, many gross errors have spread so widely that none stands apart.
    return bool((largest > (least if iterations is None else np.maximum(least, _APART * scales))).any())


def reweight(solver: Solver, loss: int) -> None:
    """Iterate with a robust loss until its width has settled."""
    problem, before = solver.problem, np.inf
    for _ in range(solver.max_iterations):
        scales = _scales(problem)
        problem.weights.loss = np.array([loss, *(_WIDTHS[loss] * scales)])
        cost = problem.evaluate().cost
        _, accepted = solver.step(1e-2, 0.0)
        if (accepted and scales[0] > 0.95 * before and problem.now.cost > 0.99 * cost) or solver.damping > 1e4:
            break
        before = scales[0]
    solver.damping = 0.0


def _trust_the_images(solver: Solver) -> None:
    """With few points in a photo, the block bends to a wrong control point or position, and their rays get the blame.
    So first the images give the block its shape, while control and navigation are loose and drawn in by steps.
    """
    problem, stated = solver.problem, solver.problem.weights.factors
    for loosening in (100.0,) * 6 + (10.0,) * 3:
        problem.weights.factors = stated * np.where(np.isin(np.arange(len(stated)), _KINDS), loosening, 1.0)
        problem.evaluate()
        sizes, kinds = _sizes(problem), np.where(problem.observed, problem.survey.kind, -1)
        widths = [_WIDTHS[CAUCHY] * max(robust_sigma(sizes[kinds == kind]), 10 / loosening) for kind in _KINDS]
        problem.weights.loss = np.array([CAUCHY, 10 * _WIDTHS[CAUCHY] * _scales(problem)[0], *widths])
        problem.evaluate()
        solver.step(1e-2, 0.0)
    problem.weights.factors, solver.damping = stated, 0.0
    problem.evaluate()


def remove_gross_errors(solver: Solver) -> None:
    problem = solver.problem
    if problem.measurements < _SPARSE * len(problem.values.position) and problem.observed.any():
        _trust_the_images(solver)
    reweight(solver, CAUCHY)
    faults.refuse_mistaken_control(problem.unknowns, problem.values, problem.frame, tolerance=5e-4)
    scales, survey, weights = _scales(problem), problem.survey, problem.weights
    astray = _follow_rays(problem, _FAR * scales[0])
    far = _sizes(problem) > np.where(survey.kind <= ATTITUDE, _GROSS * max(scales[0], 1.0), np.inf)
    # Where most of the control, or of one navigation coordinate, is far out, the fault is systematic. It is left in,
    # to be named.
    anchors, of_control = problem.unknowns.selection.anchors, np.flatnonzero(survey.kind == CONTROL)
    astray[survey.owner[of_control[_sizes(problem)[of_control] > _GROSS / 4]]] = True
    systematic = astray[anchors.control >= 0].sum() > 0.5 * np.count_nonzero(anchors.control >= 0)
    # A point that is grossly wrong in one coordinate is not trusted in the others; they may come back.
    whole = np.isin(survey.owner[of_control], survey.owner[of_control[far[of_control]]])
    far[of_control] = whole & problem.observed[of_control] & (not systematic)
    for kind, component in product((POSITION, ATTITUDE), range(3)):
        own = (survey.kind == kind) & (survey.component == component)
        far[own] &= far[own].sum() <= 0.5 * own.sum()
    rows = np.flatnonzero(far)
    errors = -problem.now.residuals[rows] / problem.now.sigma[rows]
    groups = len(problem.unknowns.block.observations) + rows
    notes = np.column_stack([rows, errors, errors, np.abs(errors), groups, np.full(len(rows), marks.ON_TRIAL)])
    weights.noted = marks.apply_notes(weights.noted, notes, weights.used)
    limits = _FAR * scales[0], np.inf if systematic else _GROSS / 2 * scales[0]
    _restore_loose_anchors(problem, np.concatenate(problem.system.each(_remove_rays, lambda k: limits)))
    weights.loss = np.array([SQUARES, 1.0, 1.0, 1.0, 1.0])


def _far_anchors(store: Store, k: int, limit: float) -> np.ndarray:
    arrays, anchor = subblock.linearised(store, k), store.get(f"rays-{k}")["anchor"]
    rays = subblock.tracks_of(store, k).ray_starts[:-1][anchor >= 0]
    far = np.hypot(*arrays["rhs"][rays].T) > limit * arrays["scale"][rays]
    return store.get(f"origin-{k}")["anchors"][anchor[anchor >= 0][far]]


def _follow_rays(problem: Problem, limit: float) -> np.ndarray:
    """A control point may have gone with its wrong coordinates and left its rays behind. Where those agree with each
    other, put it where they meet, so that the coordinates get the blame. Returns a mask of the anchors concerned.
    """

    def astray() -> np.ndarray:
        return np.isin(
            np.arange(len(before.anchors)), np.concatenate(problem.system.each(_far_anchors, lambda k: (limit,)))
        )

    before, anchors = problem.values, problem.unknowns.selection.anchors
    concerned = astray()
    if (movable := concerned & (np.bincount(anchors.rays["at"], minlength=len(anchors)) > 1)).any():
        met = locate_anchors(problem.unknowns, before.position, before.rotation, problem.frame)
        problem.values = replace(before, anchors=np.where(movable[:, None], met, before.anchors))
        problem.evaluate()
        problem.values = replace(before, anchors=np.where((movable & ~astray())[:, None], met, before.anchors))
        problem.evaluate()
    return concerned


def _restore_loose_anchors(problem: Problem, removed: np.ndarray) -> None:
    """An anchor that is left with fewer than two rays, and not all its coordinates, is held by what it has lost."""
    anchors, survey, weights = problem.unknowns.selection.anchors, problem.survey, problem.weights
    left = np.bincount(anchors.rays["at"], ~np.isin(anchors.rays["row"], removed), len(anchors))
    rows = np.flatnonzero(survey.kind == CONTROL)
    rows = rows[left[survey.owner[rows]] < 2]
    weights.used[rows[weights.used[rows] == 0]] = 2
    weights.alive[(left == 0) & np.isnan(anchors.surveyed).any(axis=1)] = False


def _remove_rays(store: Store, k: int, limit: float, anchor_limit: float) -> np.ndarray:
    """Remove the rays that disagree with most of their point's. Returns the block's rows of the anchors' rays
    that go.
    """
    before, arrays, rows = store.get(f"state-{k}"), subblock.linearised(store, k), store.get(f"origin-{k}")["row"]
    state = {**before, **{name: before[name].copy() for name in ("points", "used", "status")}}
    tracks, rays, _ = subblock.rays_with(store, k, state)
    if len(rows) == 0:
        return rows
    live, starts, counts = arrays["scale"] > 0, tracks.ray_starts[:-1], np.diff(tracks.ray_starts)
    residuals = np.zeros((len(live), 2))
    residuals[live] = -arrays["rhs"][live] / arrays["scale"][live, None]
    worst = np.maximum.reduceat(np.hypot(*residuals.T), starts)
    tie, aside = rays.anchor < 0, np.isin(state["status"], (points.NO_BASE, points.BEHIND))
    chosen, contested = np.flatnonzero(tie & ((worst > limit) | (aside & (counts > 2)))), np.zeros(len(tie), bool)
    directions = subblock.directions_of(rays)
    points.find_consensus(
        tracks, rays, directions, chosen, limit, state["points"], residuals, contested, np.empty(OUT_SIZE)
    )
    size = np.hypot(*residuals.T)
    far = size > np.where(tie, limit, anchor_limit).repeat(counts)
    agreeing = np.add.reduceat(~far, starts, dtype=np.int64)
    whole = np.zeros(len(tie), bool)
    whole[chosen] = (agreeing[chosen] < 2) | (contested[chosen] & (agreeing[chosen] < counts[chosen]))
    state["status"][chosen] = points.SOUND
    far[ranges(starts[whole], counts[whole])] = True
    out, of_track = np.flatnonzero(far), np.repeat(np.arange(len(tie)), counts)[far]
    errors = np.where(np.isfinite(residuals[out]), -residuals[out], np.nan)
    group, action = (
        np.where(whole[of_track], rows[starts[of_track]], rows[out]),
        np.where(whole[of_track], marks.FOR_GOOD, marks.ON_TRIAL),
    )
    notes = np.column_stack([out, errors, np.abs(errors).max(axis=1), group, action])
    state["noted"] = marks.apply_notes(state["noted"], notes, state["used"])
    store.put(f"state-{k}", marks.retire_points(store, k, state))
    return rows[out[~tie[of_track]]]
