"""A block as a least-squares problem: its current values and weights, and the equations there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.geodesy import Frame
from bundle.factor.system import Equations, System
from bundle.model.distribution import Share
from bundle.model.exposures import Exposures
from bundle.model.losses import SQUARES, TAIL, Loss, robust_sigma, weigh_rows
from bundle.model.marks import Marks
from bundle.model.noise_classes import NoiseClasses
from bundle.model.poses import on_an_arc
from bundle.model.rays import steps
from bundle.model.rays.collinearity import point_records
from bundle.model.rays.linearisation import LARGEST, Sums
from bundle.model.rays.subblock import View, jacobian_of, on_subblock
from bundle.model.selection import RetainedPoints, Selection
from bundle.model.survey import Pattern, Survey
from bundle.model.unknowns.catalogue import Columns, Unknowns
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Poses, Stations, photo_poses
from bundle.model.warps import Warps
from bundle.model.weighing import SurveyEquations, blockwise, inverse_root
from bundle.model.weights import Weights

_SAMPLE = 20_000  # residuals, whose median is then good to 1%


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The equations at one set of values."""

    values: Values
    equations: Equations
    survey: SurveyEquations
    cost: float
    """What the iteration lowers: the sum of squares, or of a robust loss."""
    image_squares: float
    """The weighted sum of squares of the image measurements, with the weights that the loss has left them."""
    gain: float
    """What the tie points would take off the cost if all else stayed."""
    rays: int
    points: int
    """The image measurements and tie points in use."""
    redundancy: int
    sample: np.ndarray
    largest: float
    """Of the image residuals, as in `Sums`."""
    is_curved: bool = False
    """Whether the rays' rows have the loss's curvature. They then serve for a step, and for nothing else."""

    @cached_property
    def typical(self) -> float:
        """The robust sigma of the sample; 0 if there is none."""
        return robust_sigma(self.sample, 0.0)

    @property
    def sum_of_squares(self) -> float:
        return self.image_squares + float(self.equations.rhs @ self.equations.rhs)

    @property
    def variance(self) -> float:
        """The cost for each degree of freedom."""
        return self.cost / max(self.redundancy, 1)


def make_pattern(survey: Survey, columns: Columns, held: np.ndarray) -> Pattern:
    """An unknown is held by a unit row, with no other row acting on it. That is so for the slots in the mask `held`,
    and can become so for a retained point, if it goes with its blunders.
    """
    of_points = survey.unknowns.slots(Points)[survey.unknowns[Points].free]
    return Pattern(survey, columns.of_slot, np.append(np.flatnonzero(held), of_points), int(columns.plan.columns[-1]))


@dataclass(eq=False)
class Problem:
    survey: Survey
    held: np.ndarray
    """A mask of the slots that the datum holds."""
    columns: Columns
    pattern: Pattern
    system: System
    shares: list[Share]
    weights: Weights
    values: Values
    ground_height: float | None = None
    """For refraction; None without it."""
    sampling: bool = False
    """Whether evaluations take a sample of the image residuals."""
    now: Evaluation = field(init=False)

    @property
    def block(self) -> Block:
        return self.survey.setting.block

    @property
    def selection(self) -> Selection:
        return self.survey.setting.selection

    @property
    def retained(self) -> RetainedPoints:
        return self.selection.retained

    @property
    def frame(self) -> Frame:
        return self.survey.setting.frame

    @property
    def unknowns(self) -> Unknowns:
        return self.survey.unknowns

    @property
    def photos(self) -> Poses:
        """The poses of the photos that take part, in the local frame."""
        return photo_poses(self.values, self.selection)

    @cached_property
    def exposures(self) -> Exposures:
        return Exposures.of(self.unknowns).take(self.selection.photos)

    @cached_property
    def noise_classes(self) -> NoiseClasses:
        return NoiseClasses.of(self.block)

    @cached_property
    def warps(self) -> Warps:
        return Warps.of(self.block, self.selection)

    @cached_property
    def flying_height(self) -> float:
        """In metres above the tie points, as it is when first asked for; NaN if there are none."""
        middles = np.array(self.each(steps.middle))
        if len(middles := middles[np.isfinite(middles[:, 0])]) == 0:
            return np.nan
        return float(abs(np.median(self.frame.height(self.photos.position)) - np.median(self.frame.height(middles))))

    @cached_property
    def measurements(self) -> int:
        return int(self.selection.measurements.sum())

    @cached_property
    def movable(self) -> np.ndarray:
        """(stations, 6): False where the datum holds an element."""
        return ~self.held[self.unknowns.slots(Stations)]

    @property
    def present(self) -> np.ndarray:
        """A mask of the survey's rows whose points are all still there."""
        return ~(self.survey.points @ ~self.weights.alive)

    @property
    def observed(self) -> np.ndarray:
        """A mask of those of them that are observations with a weight, removed or not."""
        return self.present & ~self.survey.fixed & ~self.survey.check

    @property
    def in_use(self) -> np.ndarray:
        return self.observed & self.weights.marks.in_use

    def each(self, task: Callable[..., Any], arguments: Callable[[int], tuple] = lambda k: ()) -> list[Any]:
        """The answers of task(subblock, *arguments(k)) for every partition k."""
        return self.system.each(partial(on_subblock, task), arguments)

    def evaluate(self, weights: Weights | None = None, values: Values | None = None) -> Evaluation:
        """Linearise, with other weights or at other values if those are given."""
        self.weights, self.values = weights or self.weights, values or self.values
        views = self.views(self.values)
        self.__dict__.pop("_decorrelation", None)
        self.now = self._gather(self.values, self.each(steps.evaluate, lambda k: (views[k], self._stride)))
        return self.now

    def allow(self, allowance: float) -> None:
        """Set the factor on the images' sum of squares, which changes no equation."""
        noise = self.weights.noise
        self.now = replace(self.now, image_squares=self.now.image_squares * allowance / noise.allowance)
        self.weights = replace(self.weights, noise=replace(noise, allowance=allowance))

    def report(self, marks: Marks) -> None:
        """Take marks that have the same rows in use, and so change no equation either."""
        self.weights = replace(self.weights, marks=marks)

    def attempt(self, step: np.ndarray, most_gain: float, least_curvature: float = 1.0) -> Evaluation:
        """Linearise a step further on, as `steps.attempt` does. `decide` must follow."""
        by_slot, of_stations, partitions = (
            self.columns.by_slot(step),
            self.unknowns.slots(Stations),
            self.system.tree.partitions,
        )
        by_slot[of_stations[:, :3]] = np.column_stack(on_an_arc(*by_slot[of_stations].T)) * self.movable[:, :3]
        values = self.unknowns.moved(self.values, by_slot)
        is_curved = least_curvature < 1 and self.weights.loss != SQUARES
        views, stride = self.views(values, least_curvature if is_curved else 1.0), self._stride * (not is_curved)
        sums = self.each(steps.attempt, lambda k: (step[partitions[k].columns], views[k], stride, most_gain))
        return replace(self._gather(values, sums), is_curved=is_curved)

    def decide(self, accepted: Evaluation | None) -> None:
        self.each(steps.decide, lambda k: (accepted is not None,))
        if accepted is not None:
            self.values, self.now = accepted.values, accepted

    def remember(self) -> Evaluation:
        """For `go_back`."""
        self.each(steps.remember)
        return self.now

    def go_back(self, remembered: Evaluation) -> None:
        self.each(steps.go_back)
        self.values, self.now = remembered.values, remembered

    @property
    def as_given(self) -> np.ndarray:
        """The survey's residuals, were its rows not corrected."""
        return self.now.survey.residuals - (offsets if len(offsets := self.weights.corrections.survey) else 0.0)

    def settle(self, intersect: bool, limit: float = 0.0) -> tuple[int, np.ndarray]:
        """As `steps.settle`, for all."""
        views, misses = self.views(self.values), np.zeros(len(self.selection.photos))
        answers = self.each(steps.settle, lambda k: (views[k], intersect, limit))
        for share, (_, own) in zip(self.shares, answers, strict=True):
            misses[share.photos] += own
        return sum(changed for changed, _ in answers), misses

    def views(self, values: Values, least_curvature: float = 1.0) -> list[View]:
        weights, lenses = self.weights, self.exposures.lenses(values)
        poses = self.exposures.records(values, self.movable, self.ground_height)
        points = point_records(values[Points], self.retained.free, self.frame)
        loss = Loss(weights.loss, weights.widths.image, least_curvature)
        weighting = np.array([*loss, weights.factors.image, *weights.noise.factors], float)
        views = [
            View(poses[share.photos], lenses[share.cameras], points[share.retained], weighting) for share in self.shares
        ]
        if not weights.corrections.warps.any():
            return views
        warp, warps = self.warps.table(weights.corrections.warps)
        return [view._replace(warp=warp[own.photos], warps=warps) for view, own in zip(views, self.shares, strict=True)]

    @property
    def _stride(self) -> int:
        return self.measurements // _SAMPLE + 1 if self.sampling else 0

    @cached_property
    def _decorrelation(self) -> Any:
        return blockwise(self.survey.correlated, self.in_use, inverse_root) if self.survey.correlated else None

    def _weigh_survey(self, values: Values) -> tuple[SurveyEquations, float]:
        """The survey's equations, and their cost."""
        survey, weights, in_use = self.survey, self.weights, self.in_use
        residuals, derivatives = survey.linearise(values)
        if len(weights.corrections.survey):
            residuals += weights.corrections.survey
        if self.held.any():
            derivatives[self.held[survey.slots]] = 0.0
        sigma = np.where(survey.sigma > 0, survey.sigma * weights.factors.survey[survey.kind], 1.0)
        whitened = residuals / sigma if self._decorrelation is None else self._decorrelation @ (residuals / sigma)
        costs, scale = whitened**2, np.ones(len(survey))
        if weights.loss not in (SQUARES, TAIL):
            kinds = np.where(survey.tested, weights.loss, SQUARES)
            weigh_rows(whitened, kinds, weights.widths.survey[survey.kind], costs, scale)
        arrays = residuals, derivatives, sigma, in_use, self._decorrelation, scale * in_use
        return SurveyEquations(survey, self.pattern, *arrays), float(costs[in_use].sum())

    def _gather(self, values: Values, sums: list[Sums]) -> Evaluation:
        survey, survey_cost = self._weigh_survey(values)
        holding = self.held.copy()
        holding[self.unknowns.slots(Points)[~self.weights.alive]] = True
        holding = holding[self.pattern.holdable]
        plain = self.pattern.matrix(survey.whitened(survey.derivatives), holding)
        rhs = np.append(-survey.whitened(survey.residuals), np.zeros(len(holding)))

        total, totals = self.system.total, np.array([own.totals for own in sums])
        gradient = total([own.gradient for own in sums]) + plain.T @ rhs
        squares = total([own.column_squares for own in sums]) + np.bincount(plain.indices, plain.data**2, len(gradient))
        cost, image_squares, gain, rays, points, of_points, _ = totals.sum(axis=0).tolist()
        sample = np.concatenate([own.sample for own in sums])
        return Evaluation(
            values,
            Equations(jacobian_of, plain, rhs, gradient, np.sqrt(squares)),
            survey,
            cost=cost + survey_cost,
            image_squares=self.weights.noise.allowance * image_squares,
            gain=gain,
            rays=int(rays),
            points=int(points),
            redundancy=int(2 * rays + survey.in_use.sum() + holding.sum() - of_points - len(gradient)),
            sample=sample[~np.isnan(sample)],
            largest=float(totals[:, LARGEST].max()),
        )
