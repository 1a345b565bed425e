"""The robust fit, for errors so large that the linear theory of Q_vv does not hold.

It has one annealed number, the noise that it takes the rays to have. That starts at their misfit, and comes down as the
fit improves. The width of the loss follows it. Where blunders are to be removed, so do the limit within which the rays
of a point must agree, and the loosening of the survey. What is far out in the end is removed on trial.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bundle.model import sequence
from bundle.model.losses import CAUCHY, HUBER, SQUARES, robust_sigma
from bundle.model.marks import Action, Findings, Marks, Use
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations
from bundle.model.weights import ByGroup, Weights
from bundle.molnar import consensus
from bundle.molnar.batches import first_survey_key
from bundle.noise.scale import LEAST_SCALE
from bundle.solve.minimiser import Minimiser, Step, Tolerance

GROSS = 100.0
"""Sigmas. A larger error breaks the linear theory."""
FAR = 8.0
"""Robust sigmas, which even heavy-tailed noise seldom reaches."""
_WIDTHS = {HUBER: 2.0, CAUCHY: 3.0}  # in robust sigmas
_ENOUGH, _SLOW = 3, 15  # iterations: within which the rays of a sound block meet, and after which it crawls
_WIDEST = 0.1  # radians: rays that miss by more are mismatched, since worse start values have been repaired
_WIDE_MISS = 6e-4  # of a ray's distance from the image's centre, or about a pixel
_NARROWING = 4.0  # how much the noise may shrink in one step
_FALLING = 0.8  # a misfit that shrinks to less than this share of itself has not settled
_WARY = 3.0  # sigmas: a typical residual at which mismatches still agree by chance too often
_HOLDING, _STUCK = 1e-8, 1e4  # dampings: that holds only what nothing else does, and at which steps lead nowhere
_FARTHER = 4.0  # times the distance of the farthest photo
_SAME_WIDTH = 0.05  # a logarithm
_LITTLE = 0.01  # of the cost
_ANY_GAIN = Tolerance(0.0)


def typical(problem: Problem) -> float:
    """The rays' residual, in sigmas."""
    return max(problem.now.typical, LEAST_SCALE) if len(problem.now.sample) else 1.0


def _sizes(problem: Problem) -> np.ndarray:
    """The residuals of the survey's rows that can be blunders, in their stated sigmas; 0 for the others."""
    survey, rows = problem.survey, problem.now.survey.in_use & problem.survey.tested
    return np.abs(problem.now.survey.residuals) / np.where(rows, survey.sigma, np.inf)


def _misfits(problem: Problem) -> np.ndarray:
    """For each kind of the survey, the typical size of its worst component."""
    survey, sizes, found = problem.survey, _sizes(problem), np.zeros(len(problem.survey.kinds))
    for at, kind in enumerate(survey.kinds):
        rows = np.flatnonzero(problem.now.survey.in_use & survey.mask(kind))
        for component in np.unique(survey.component[rows]):
            found[at] = max(found[at], robust_sigma(sizes[rows[survey.component[rows] == component]]))
    return found


def sigmas_in_a_radian(problem: Problem, of_the_axes: Callable[..., np.ndarray] = np.max) -> float:
    """By how many sigmas a typical ray misses if its photo is turned by a radian: tilted, or with `np.min` swung."""
    turns = of_the_axes(problem.now.equations.norms[problem.columns[Stations][:, 3:]], axis=1)
    rays = np.bincount(problem.selection.station, problem.selection.measurements)
    return float(np.median(turns / np.sqrt(np.maximum(rays, 1)))) or np.finfo(float).tiny ** 0.5


def is_needed(problem: Problem, iterations: int | None) -> bool:
    """Whether there are gross errors, as seen after so many plain iterations, or at their end."""
    of_rays, survey = typical(problem), problem.survey
    of_rows = np.maximum(_misfits(problem), max(of_rays, 1.0))
    apart = max(problem.now.largest / of_rays, (_sizes(problem) / of_rows[survey.kind]).max(initial=0.0)) > FAR
    if iterations is not None and iterations >= _ENOUGH and (of_rays > FAR or (apart and iterations >= _SLOW)):
        return True  # large residuals are what makes Gauss-Newton crawl
    # While the rays still miss each other, a sound control point can be far off where they nearly meet.
    if _sizes(problem).max(initial=0.0) > GROSS * max(of_rays, 1.0):
        return True
    # In the end, many gross errors have spread so widely that none stands apart.
    is_early = iterations is not None and iterations < _ENOUGH
    return problem.now.largest > max(GROSS, is_early * 1.5 * FAR * of_rays)


def rays_miss(problem: Problem) -> bool:
    """Whether the typical ray misses its point by several sigmas, and by more than noise in any ordinary image.

    That goes by the image's size and not by the focal length, which a block that does not fit may have lost.
    """
    return typical(problem) > max(_WARY, _WIDE_MISS * sigmas_in_a_radian(problem, np.min))


def has_gross_rays(problem: Problem) -> bool:
    """A few such outweigh all the others, so nothing can be learned of the images until they are out."""
    return problem.now.largest > GROSS * typical(problem)


def survey_is_in_conflict(problem: Problem) -> bool:
    """After the robust fit: whether any row in use misfits the shape that the images have given."""
    return bool(_sizes(problem).max(initial=0.0) > FAR * max(typical(problem), 1.0))


@dataclass(frozen=True)
class Annealing:
    """Between two steps. Checkpoints keep it."""

    noise: float
    """In sigmas."""
    typical_before: float = np.inf
    last_cost: float = np.inf

    @staticmethod
    def begun(problem: Problem, votes: bool) -> "Annealing":
        """A mismatch spoils all residuals of its point, so the start values' own misfit shows only after a vote."""
        if not votes:
            return Annealing(typical(problem))
        widest = _WIDEST * sigmas_in_a_radian(problem) / FAR
        _vote(problem, problem.weights, min(widest, typical(problem)), wary=True)
        return Annealing(min(widest, _NARROWING * typical(problem)))

    def step(self, problem: Problem, minimiser: Minimiser, loss: int | None) -> tuple[Step | None, "Annealing | None"]:
        """Under the user's loss, or else with a vote. Returns the step, and how to go on unless it has settled."""
        _fetch_runaways(problem)
        before, loosening = typical(problem), self._loosening(problem)
        if loss is None:
            widths = ByGroup(_WIDTHS[CAUCHY] * self.noise, np.full(len(loosening), _WIDTHS[CAUCHY]))
            loose = ByGroup(1.0, loosening)
            weights = replace(problem.weights, marks=_without_strays(problem, loosening), factors=loose)
            is_rough = self.noise > max(_WARY, 2 * before) or before < _FALLING * self.typical_before
            _vote(problem, replace(weights, loss=CAUCHY, widths=widths), self.noise, wary=is_rough)
        else:
            widths = ByGroup(_WIDTHS[loss] * before, _WIDTHS[loss] * np.maximum(_misfits(problem), max(before, 1.0)))
            old = problem.weights.widths
            changes = np.append(widths.survey / old.survey, widths.image / old.image)
            if problem.weights.loss != loss or np.abs(np.log(changes)).max() > _SAME_WIDTH:
                problem.evaluate(replace(problem.weights, loss=loss, widths=widths))
        if (step := minimiser.step(_ANY_GAIN)) is None and loss is None:
            minimiser.damping = _HOLDING  # the rays that wait may have held a photo. It stays where it is
            step = minimiser.step(_ANY_GAIN)
        if step is None or minimiser.damping > _STUCK:
            return step, None
        if not step.accepted:
            if step.attempt.expected >= _LITTLE * step.cost_before:
                return step, self
            minimiser.damping = step.attempt.damping  # it promised little, and so asks for less noise, not for damping
        # Mismatches within a wide limit keep the typical residual up, and so the limit. A tight one breaks that circle.
        least = typical(problem) / (2 if before >= _WARY and loss is None else 1)
        # A vote intersects the points anew, which raises the cost. A step that only takes that back gains nothing.
        gains = step.cost < (1 - _LITTLE) * step.cost_before and not np.isclose(step.cost, self.last_cost, _LITTLE, 0)
        draws_in = loss is None and (self._loosening(problem) < _FALLING * loosening).any()
        if least > _FALLING * self.noise and not gains and not draws_in:
            return step, None
        return step, Annealing(min(self.noise, max(least, self.noise / _NARROWING)), before, step.cost)

    def _loosening(self, problem: Problem) -> np.ndarray:
        """The images give the block its shape: each kind of the survey is loosened by as much as it or they misfit.
        Priors go the other way, and so keep their due weight beside the rays.
        """
        tested, of_images = np.array([kind.tested for kind in problem.survey.kinds]), max(self.noise, 1.0)
        return np.where(tested, np.maximum(_misfits(problem), of_images), 1 / of_images)


def _fetch_runaways(problem: Problem) -> None:
    """While the survey is loose, a control point whose rays diverge leaves for infinity, where it can never bring its
    photos together again. Once it is much farther from its coordinates than any photo is, it is put back on them.
    """
    points, surveyed = problem.values[Points], problem.retained.surveyed
    centres, given = problem.values[Stations][:, :3], np.where(np.isfinite(surveyed), surveyed, points)
    reach = np.linalg.norm(np.abs(given - centres.mean(axis=0)) + np.ptp(centres, axis=0), axis=1)
    if (gone := np.linalg.norm(points - given, axis=1) > _FARTHER * reach).any():
        problem.evaluate(values=problem.values.changed(Points, np.where(gone[:, None], given, points)))


def _without_strays(problem: Problem, loosening: np.ndarray) -> Marks:
    """A point that is far off in one coordinate is another point, and its other coordinates must not pull either."""
    survey, marks = problem.survey, Marks.blank(len(problem.survey))
    sigma = survey.sigma * loosening[survey.kind]
    far = problem.observed & survey.tested & (np.abs(problem.now.survey.residuals) > GROSS * sigma)
    for _, rows in survey:
        stray = np.isin(survey.member[rows], survey.member[rows][far[rows]])
        if 2 * stray.sum() < len(stray):
            marks.use[rows][stray] = Use.REMOVED
    return marks


def _vote(problem: Problem, weights: Weights, noise: float, wary: bool) -> None:
    problem.each(consensus.keep_agreeing, lambda k: (FAR * noise, wary))
    problem.settle(intersect=True, limit=FAR * noise)
    problem.evaluate(weights)


def with_the_survey_as_stated(weights: Weights) -> Weights:
    """After the last vote."""
    ones = ByGroup(1.0, np.ones(len(weights.factors.survey)))
    return replace(weights, marks=Marks.blank(len(weights.marks.use)), factors=ones)


def without_gross_errors(problem: Problem) -> Weights:
    """After the robust fit: remove on trial what is far out. Returns the weights, which are plain squares again.

    What many rows have in common is no blunder. It is left in, to be explained.
    """
    of_rays, survey = typical(problem), problem.survey
    astray = _follow_rays(problem, FAR * of_rays)
    sizes, of_points, surveyed = _sizes(problem), survey.own_point >= 0, problem.retained.control >= 0
    far = sizes > GROSS * max(of_rays, 1.0)
    astray[survey.own_point[of_points & (sizes > GROSS / 4)]] = True
    systematic = 2 * astray[surveyed].sum() > surveyed.sum()
    alike = survey.kind.astype(np.int64) * (survey.component.max(initial=0) + 1) + survey.component
    mostly_far = 2 * np.bincount(alike, far)[alike] > np.bincount(alike, problem.observed)[alike]
    # A point that is grossly wrong in one coordinate is not trusted in the others; they may come back.
    of_far_points = np.isin(survey.own_point, survey.own_point[far]) & problem.observed & (not systematic)
    rows = np.flatnonzero(np.where(of_points, of_far_points, far & ~mostly_far & ~_in_a_run(problem, far, alike)))
    errors = -(problem.now.survey.residuals / problem.now.survey.sigma)[rows]
    found = Findings.of(rows, errors, np.abs(errors), first_survey_key(problem) + rows, Action.ON_TRIAL)
    limits = FAR * of_rays, max(GROSS / 2 * of_rays, systematic * _WIDEST * sigmas_in_a_radian(problem))
    removed = np.concatenate(problem.each(consensus.remove_disagreeing, lambda k: limits))
    weights = replace(problem.weights, marks=problem.weights.marks.noting(found))
    return replace(_with_loose_points_held(problem, weights, removed), loss=SQUARES, widths=ByGroup.ones(survey))


def _in_a_run(problem: Problem, far: np.ndarray, alike: np.ndarray) -> np.ndarray:
    """A mask of the photos' rows that are off by much the same as a neighbour's in the order taken."""
    rows, in_a_run = np.flatnonzero(problem.survey.station >= 0), np.zeros(len(far), bool)
    if far[rows].any():
        place = np.argsort(sequence.order_taken(problem.block, problem.selection.first_photo))
        rows = rows[np.lexsort((place[problem.survey.station[rows]], alike[rows]))]
        residuals = problem.now.survey.residuals[rows]
        same = (2 * np.abs(np.diff(residuals)) < np.abs(residuals[1:])) & (np.diff(alike[rows]) == 0)
        in_a_run[rows] = np.append(same, False) | np.append(False, same)
    return in_a_run


def _far_retained(subblock: Subblock, limit: float) -> np.ndarray:
    tracks = np.flatnonzero(~subblock.is_tie_point)
    far = np.hypot(*subblock.linearised.residuals(subblock.tracks.ray_starts[tracks]).T) > limit
    return subblock.origin.retained[subblock.measurements.retained[tracks[far]]]


def _follow_rays(problem: Problem, limit: float) -> np.ndarray:
    """A retained point may have gone with its wrong coordinates and left its rays behind. Where most of those agree
    with each other, put it where they meet, so that the coordinates get the blame. Returns a mask of those points.
    """
    before, retained = problem.values, problem.retained

    def astray() -> np.ndarray:
        return np.bincount(np.concatenate(problem.each(_far_retained, lambda k: (limit,))), minlength=len(retained))

    def move(chosen: np.ndarray) -> None:
        problem.evaluate(values=before.changed(Points, np.where(chosen[:, None], met, before[Points])))

    concerned, rays = astray() > 0, np.bincount(retained.rays.at, minlength=len(retained))
    if (movable := concerned & (rays > 1)).any():
        met = problem.unknowns[Points].located(problem.photos)
        move(movable)
        move(movable & (2 * astray() < rays))
    return concerned


def _with_loose_points_held(problem: Problem, weights: Weights, removed: np.ndarray) -> Weights:
    """A retained point that is left with fewer than two rays needs the coordinates that it has lost. If those do not
    hold it either, it goes.
    """
    retained, point = problem.retained, problem.survey.own_point
    left = np.bincount(retained.rays.at, ~np.isin(retained.rays.row, removed), len(retained))
    needed = (point >= 0) & (np.append(left, 2)[point] < 2) & ~weights.marks.in_use
    alive = weights.alive & (2 * left + np.isfinite(retained.surveyed).sum(axis=1) >= 3)
    return replace(weights, marks=weights.marks.letting_back(np.flatnonzero(needed)), alive=alive)
