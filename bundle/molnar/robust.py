"""The robust stage, for errors so large that the linear theory of Q_vv does not hold.

Cauchy's loss, narrowed as the fit improves, brings the photos near their places in spite of such errors. What is then
far out is removed on trial, and the rounds of plain least squares that follow let back in whatever proves innocent.
"""

from collections.abc import Iterator

import numpy as np

from bundle.model.losses import CAUCHY, HUBER, SQUARES, robust_sigma
from bundle.model.marks import Action, Findings, Marks, Use
from bundle.model.problem import ByGroup, Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations
from bundle.molnar import consensus
from bundle.molnar.batches import first_survey_key
from bundle.molnar.scales import LEAST_SIGMA0
from bundle.solve.minimiser import Minimiser, Step, Tolerance

GROSS = 100.0
"""Sigmas. A larger error breaks the linear theory."""
_APART = 12.0  # times the typical residual
_WIDTHS = {HUBER: 2.0, CAUCHY: 3.0}  # in robust sigmas
_FAR, _SLOW = 8.0, 15  # robust sigmas; iterations
_ENOUGH = 3  # iterations, within which the rays of a sound block come to meet
_WIDEST = 0.1  # radians: rays that miss by more are mismatched, since worse start values have been repaired
_WIDE_MISS = 3e-4  # radians, or about a pixel
_NARROWING = 4.0  # how much the limit of a vote may shrink in one step
_FALLING = 0.8  # a misfit that shrinks to less than this share of itself has not settled
_WARY = 3.0  # sigmas: a typical residual at which mismatches still agree by chance too often
_HOLDING = 1e-8  # a damping that holds only what nothing else does
_STUCK = 1e4  # a damping at which the steps lead nowhere
_LITTLE = 0.01  # of the cost
_ANY_GAIN = Tolerance(0.0)


def _sizes(problem: Problem) -> np.ndarray:
    """The residuals of the survey's rows that can be blunders, in sigmas; 0 for the others."""
    survey = problem.now.survey
    return np.where(survey.in_use & problem.survey.tested, np.abs(survey.residuals / survey.sigma), 0.0)


def _typical_of_kinds(problem: Problem) -> np.ndarray:
    survey, sizes, in_use = problem.survey, _sizes(problem), problem.now.survey.in_use
    return np.array([robust_sigma(sizes[in_use & survey.mask(kind)]) for kind in survey.kinds])


def _typical(problem: Problem) -> ByGroup:
    """The typical residual in sigmas. The survey's counts as no smaller than the images', or than it is stated."""
    image = max(robust_sigma(problem.now.sample), LEAST_SIGMA0)
    return ByGroup(image, np.maximum(_typical_of_kinds(problem), max(image, 1.0)))


def is_needed(problem: Problem, iterations: int | None) -> bool:
    """Whether there are gross errors, as seen after so many plain iterations, or at their end."""
    survey, sizes, typical = problem.survey, _sizes(problem), _typical(problem)
    largest = np.array([problem.now.largest, *(sizes[survey.rows(kind)].max(initial=0.0) for kind in survey.kinds)])
    scales = np.append(typical.image, typical.survey)
    if iterations is not None and iterations >= _SLOW:  # large residuals are what makes Gauss-Newton crawl
        return bool((largest > np.minimum(GROSS, _FAR * scales)).any())
    if iterations is not None and iterations >= _ENOUGH and typical.image > _FAR:
        return True
    # While the rays still miss each other, a sound control point can be far off where they nearly meet.
    least = GROSS * np.array([1.0, *[max(typical.image, 1.0)] * len(survey.kinds)])
    if (misfits(problem, problem.weights.factors) > least[1:]).any():  # a whole kind is off
        return True
    # In the end, many gross errors have spread so widely that none stands apart.
    return bool(
        (largest > (least if iterations is None or iterations >= _ENOUGH else np.maximum(least, _APART * scales))).any()
    )


def rays_miss(problem: Problem) -> bool:
    """Whether the typical ray misses its point by several sigmas, and by more than noise in any ordinary image."""
    return _typical(problem).image > max(_WARY, _WIDE_MISS * sigmas_in_a_radian(problem))


def is_bent(problem: Problem) -> bool:
    """Whether navigation that contradicts the rest may have bent the block: the typical ray misses its point, or the
    survey as a whole misfits, which a free focal length can hide from the rays.
    """
    return len(problem.block.navigation) > 0 and bool(
        max(_typical(problem).image, *misfits(problem, problem.weights.factors)) > _FAR
    )


def reweight(problem: Problem, minimiser: Minimiser, loss: int, most: int) -> Iterator[Step]:
    """Iterate with a robust loss until its width has settled."""
    weights, before = problem.weights, np.inf
    for _ in range(most):
        typical = _typical(problem)
        weights.loss = loss
        weights.widths = ByGroup(_WIDTHS[loss] * typical.image, _WIDTHS[loss] * typical.survey)
        problem.evaluate()
        if (step := minimiser.step(_ANY_GAIN)) is None:
            return
        yield step
        settled = step.accepted and typical.image > 0.95 * before and step.cost > 0.99 * step.cost_before
        if settled or minimiser.damping > _STUCK:
            break
        before = typical.image
    minimiser.damping = 0.0


def fit_in_spite_of_gross_errors(problem: Problem, minimiser: Minimiser, most: int) -> Iterator[Step]:
    """Before each step the rays of each point vote, within a limit that narrows as the fit improves.

    The images give the block its shape. The survey's sigmas are loosened for as long as the rays miss each other, and
    each kind's by as much as it misfits, so that no conflict among them can bend the block.
    """
    weights, stated = problem.weights, problem.weights.factors
    limit, before = _first_limit(problem), np.inf
    last_cost = np.inf
    minimiser.damping = 0.0  # any would keep the whole block from moving onto a loosened survey
    for _ in range(most):
        typical = _typical(problem).image
        weights.loss, weights.factors = CAUCHY, _loosened(problem, stated, limit / _FAR)
        weights.widths = ByGroup(_WIDTHS[CAUCHY] * limit / _FAR, np.full(len(stated.survey), _WIDTHS[CAUCHY]))
        weights.marks = _without_stray_members(problem)
        _vote(problem, limit, wary=limit > _FAR * max(_WARY, 2 * typical) or typical < _FALLING * before)
        loosening, step = weights.factors.survey / stated.survey, minimiser.step(_ANY_GAIN)
        if step is None:  # what waits may have held a photo. It stays where it is
            minimiser.damping = _HOLDING
            step = minimiser.step(_ANY_GAIN)
        weights.factors = stated
        assert step is not None
        yield step
        # A refused step that promised little asks for a narrower limit. Damping would cost a factor for each step.
        if futile := not step.accepted and step.attempt.expected < _LITTLE * step.cost_before:
            minimiser.damping = step.attempt.damping
        # Mismatches within a wide limit keep the typical residual up, and so the limit. A tight one breaks that circle.
        narrowest = (_FAR if typical < _WARY else _FAR / 2) * _typical(problem).image
        drawing_in = (_loosened(problem, stated, limit / _FAR).survey / stated.survey < _FALLING * loosening).any()
        # A vote intersects the points anew, which raises the cost. A step that only takes that back gains nothing.
        gains = step.cost < (1 - _LITTLE) * step.cost_before and not np.isclose(step.cost, last_cost, _LITTLE, 0)
        settled = narrowest > _FALLING * limit and not gains and not drawing_in
        if ((step.accepted or futile) and settled) or minimiser.damping > _STUCK:
            break
        if step.accepted or futile:
            limit, before = min(limit, max(narrowest, limit / _NARROWING)), typical
            last_cost = step.cost
    minimiser.damping, weights.marks = 0.0, Marks.blank(len(problem.survey))
    problem.evaluate()


def _without_stray_members(problem: Problem) -> Marks:
    """A point that is far off in one coordinate is another point, and its other coordinates must not pull either."""
    survey, marks = problem.survey, Marks.blank(len(problem.survey))
    sigma = survey.sigma * problem.weights.factors.survey[survey.kind]
    far = problem.observed & survey.tested & (np.abs(problem.now.survey.residuals) > GROSS * sigma)
    for _, rows in survey:
        stray = np.isin(survey.member[rows], survey.member[rows][far[rows]])
        if 2 * stray.sum() < len(stray):
            marks.use[rows][stray] = Use.REMOVED
    return marks


def _vote(problem: Problem, limit: float, wary: bool) -> None:
    problem.each(consensus.keep_agreeing, lambda k: (limit, wary))
    problem.settle(intersect=True, limit=limit)
    problem.evaluate()


def sigmas_in_a_radian(problem: Problem) -> float:
    """By how many sigmas a typical ray misses if its photo is turned by a radian."""
    turns = problem.now.equations.norms[problem.columns[Stations][:, 3:]].max(axis=1)
    rays = np.bincount(problem.selection.station, problem.selection.measurements)
    return float(np.median(turns / np.sqrt(np.maximum(rays, 1))))


def _first_limit(problem: Problem) -> float:
    """A mismatch spoils all residuals of its point, so the start values' own misfit shows only after a vote."""
    widest = _WIDEST * sigmas_in_a_radian(problem)
    _vote(problem, min(widest, _FAR * _typical(problem).image), wary=True)
    return min(widest, _NARROWING * _FAR * _typical(problem).image)


def misfits(problem: Problem, factors: ByGroup) -> np.ndarray:
    """For each kind of the survey, the typical residual of its worst component, in sigmas with these factors."""
    survey, now, found = problem.survey, problem.now.survey, np.zeros(len(problem.survey.kinds))
    rows = np.flatnonzero(now.in_use & survey.tested)
    sizes = np.abs(now.residuals[rows]) / (survey.sigma[rows] * factors.survey[survey.kind[rows]])
    alike = np.column_stack([survey.kind[rows], survey.component[rows]])
    for kind, component in np.unique(alike, axis=0):
        found[kind] = max(found[kind], robust_sigma(sizes[(alike == (kind, component)).all(axis=1)]))
    return found


def survey_is_in_conflict(problem: Problem) -> bool:
    """After the robust stage: whether any row, in use or not, misfits the shape that the images have given."""
    survey, now = problem.survey, problem.now.survey
    sizes = np.abs(now.residuals / now.sigma)[problem.observed & survey.tested]
    return bool((sizes > _FAR * max(_typical(problem).image, 1.0)).any())


def _loosened(problem: Problem, stated: ByGroup, of_images: float) -> ByGroup:
    """Priors go the other way: they keep their due weight beside rays that miss by `of_images` sigmas."""
    tested, of_images = np.array([kind.tested for kind in problem.survey.kinds]), max(of_images, 1.0)
    loosening = np.maximum(misfits(problem, stated), of_images)
    return ByGroup(stated.image, stated.survey * np.where(tested, loosening, 1 / of_images))


def remove_gross_errors(problem: Problem) -> None:
    """After the robust fit: remove on trial what is far out, and go back to plain squares."""
    typical, survey, weights = _typical(problem), problem.survey, problem.weights
    astray = _follow_rays(problem, _FAR * typical.image)
    sizes, of_points = _sizes(problem), survey.own_point >= 0
    far = sizes > GROSS * max(typical.image, 1.0)
    # Where most of the control, or of one component of any other kind, is far out, the fault is systematic. It is left
    # in, to be named.
    astray[survey.own_point[of_points & (sizes > GROSS / 4)]] = True
    surveyed = problem.retained.control >= 0
    systematic = astray[surveyed].sum() > 0.5 * surveyed.sum()
    alike = survey.kind.astype(np.int64) * (survey.component.max(initial=0) + 1) + survey.component
    mostly_far = np.bincount(alike, far)[alike] > 0.5 * np.bincount(alike, problem.observed)[alike]
    # A point that is grossly wrong in one coordinate is not trusted in the others; they may come back.
    of_far_points = np.isin(survey.own_point, survey.own_point[far]) & problem.observed & (not systematic)
    rows = np.flatnonzero(np.where(of_points, of_far_points, far & ~mostly_far))
    errors = -(problem.now.survey.residuals / problem.now.survey.sigma)[rows]
    groups = first_survey_key(problem) + rows
    weights.marks = weights.marks.noting(Findings.of(rows, errors, np.abs(errors), groups, Action.ON_TRIAL))

    limits = _FAR * typical.image, np.inf if systematic else GROSS / 2 * typical.image
    _restore_loose_points(problem, np.concatenate(problem.each(consensus.remove_disagreeing, lambda k: limits)))
    weights.loss, weights.widths = SQUARES, ByGroup.ones(survey)


def _far_retained(subblock: Subblock, limit: float) -> np.ndarray:
    tracks = np.flatnonzero(~subblock.is_tie_point)
    far = np.hypot(*subblock.linearised.residuals(subblock.tracks.ray_starts[tracks]).T) > limit
    return subblock.origin.retained[subblock.measurements.retained[tracks[far]]]


def _follow_rays(problem: Problem, limit: float) -> np.ndarray:
    """A retained point may have gone with its wrong coordinates and left its rays behind. Where those agree with each
    other, put it where they meet, so that the coordinates get the blame. Returns a mask of the points concerned.
    """
    before, retained = problem.values, problem.retained

    def astray() -> np.ndarray:
        return np.isin(np.arange(len(retained)), np.concatenate(problem.each(_far_retained, lambda k: (limit,))))

    def move(chosen: np.ndarray) -> None:
        problem.values = before.changed(Points, np.where(chosen[:, None], met, before[Points]))
        problem.evaluate()

    concerned = astray()
    if (movable := concerned & (np.bincount(retained.rays.at, minlength=len(retained)) > 1)).any():
        met = problem.unknowns[Points].located(problem.photos)
        move(movable)
        move(movable & ~astray())
    return concerned


def _restore_loose_points(problem: Problem, removed: np.ndarray) -> None:
    """A retained point that is left with fewer than two rays needs the coordinates that it has lost. If those do not
    hold it either, it goes.
    """
    retained, weights, point = problem.retained, problem.weights, problem.survey.own_point
    left = np.bincount(retained.rays.at, ~np.isin(retained.rays.row, removed), len(retained))
    needed = (point >= 0) & (np.append(left, 2)[point] < 2) & ~weights.marks.in_use
    weights.marks = weights.marks.letting_back(np.flatnonzero(needed))
    weights.alive[2 * left + np.isfinite(retained.surveyed).sum(axis=1) < 3] = False
