"""A block as a least-squares problem: its current values, and the equations there."""

from dataclasses import dataclass, field

import numpy as np

from blocks import refraction
from blocks.geodesy import Frame
from bundle.factor.system import Equations, System
from bundle.model import subblock
from bundle.model.collinearity import MOVABLE, POSE, REFRACTION, ROTATION, UP
from bundle.model.distribution import Share
from bundle.model.survey import CONTROL, PIN, PRIOR, Survey
from bundle.model.unknowns import Columns, Unknowns, Values
from bundle.quality.losses import LEFT_OUT, SQUARES, weigh_rows
from storage.files import Arrays

_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    values: Values
    equations: Equations
    cost: float
    gain: float
    """What the tie points would take off the cost if all else stayed."""
    rays: int
    points: int
    """The image measurements and tie points in use."""
    redundancy: int
    residuals: np.ndarray
    sigma: np.ndarray
    scale: np.ndarray
    """Of the plain rows: the residuals in their own units, their sigmas, and what a loss or a removal multiplies by."""
    sample: np.ndarray
    largest: float
    """Of the image residuals, as in `subblock.Tally`."""


@dataclass(eq=False)
class Weights:
    """What elimination and reweighting have done to the observations. The rays' own marks are with their partitions."""

    used: np.ndarray
    """For each plain row: 0 if removed, 1 if in use, 2 if let back in."""
    alive: np.ndarray
    """For each anchor."""
    factors: np.ndarray = field(default_factory=lambda: np.ones(6))
    """What the sigmas of each kind of plain row, and last of the image measurements, are multiplied by."""
    loss: np.ndarray = field(default_factory=lambda: np.array([SQUARES, 1.0, 1.0, 1.0, 1.0]))
    """The loss, and its width in sigmas for image measurements, control, positions and attitudes."""
    noted: np.ndarray = field(default_factory=lambda: np.zeros((0, 6)))
    """The findings on plain rows."""


@dataclass(eq=False)
class Problem:
    columns: Columns
    survey: Survey
    system: System
    shares: list[Share]
    weights: Weights
    values: Values
    ground_height: float = 0.0
    """For refraction."""
    sampling: bool = False
    now: Evaluation = field(init=False)

    @property
    def unknowns(self) -> Unknowns:
        return self.columns.unknowns

    @property
    def frame(self) -> Frame:
        return self.survey.frame

    @property
    def measurements(self) -> int:
        return int(self.unknowns.selection.measurements.sum())

    @property
    def observed(self) -> np.ndarray:
        """A mask of the plain rows that are observations, removed or not, of something that is still there."""
        return np.isfinite(self.survey.sigma) & ~self._pinned()

    def evaluate(self) -> Evaluation:
        """Linearise at the current values, after any change of the weights."""
        views = self.views(self.values)
        self.now = self._gather(self.values, self.system.each(subblock.evaluate, lambda k: (views[k], self._stride)))
        return self.now

    def attempt(self, step: np.ndarray) -> Evaluation:
        """Linearise a step further on. `decide` must follow."""
        values, partitions = self.columns.moved(self.values, step), self.system.tree.partitions
        views = self.views(values)
        return self._gather(
            values, self.system.each(subblock.attempt, lambda k: (step[partitions[k].columns], views[k], self._stride))
        )

    def polish(self, trial: Evaluation) -> Evaluation:
        """Improve an attempt by moving only the tie points."""
        return self._gather(trial.values, self.system.each(subblock.polish, lambda k: (self._stride,)))

    def decide(self, accepted: Evaluation | None) -> None:
        self.system.each(subblock.decide, lambda k: (accepted is not None,))
        if accepted is not None:
            self.values, self.now = accepted.values, accepted

    def settle(self, intersect: bool, limit: float = 0.0) -> tuple[int, np.ndarray]:
        """As `subblock.settle`, for all."""
        views, misses = self.views(self.values), np.zeros(len(self.values.position))
        answers = self.system.each(subblock.settle, lambda k: (views[k], intersect, limit))
        for share, (_, own) in zip(self.shares, answers, strict=True):
            misses[share.photos] += own
        return sum(changed for changed, _ in answers), misses

    def views(self, values: Values) -> list[Arrays]:
        """What each partition has to know of the values."""
        poses = np.zeros((len(values.position), POSE))
        poses[:, :ROTATION], poses[:, ROTATION:UP] = values.position, values.rotation.reshape(-1, 9)
        poses[:, MOVABLE:] = self.unknowns.movable
        if self.unknowns.block.refraction:
            poses[:, UP:REFRACTION] = self.frame.level(values.position)[:, :, 2]
            poses[:, REFRACTION] = refraction.coefficient(self.frame.height(values.position), self.ground_height)
        anchors = np.zeros((len(values.anchors), 4, 3))
        if len(anchors):
            anchors[:, 0] = self.frame.to_local(values.anchors)
            axes = np.swapaxes(np.linalg.inv(self.frame.jacobian(anchors[:, 0])), 1, 2)
            free_first = np.argsort(~self.unknowns.selection.anchors.free, axis=1, kind="stable")
            anchors[:, 1:] = np.take_along_axis(axes, free_first[:, :, None], axis=1)
        flat = anchors.reshape(-1, 12)
        common = {"loss": self.weights.loss[:2].copy(), "factor": self.weights.factors[-1:].copy()}
        return [
            {"poses": poses[share.photos], "cameras": values.cameras[share.cameras], "anchors": flat[share.anchors]}
            | common
            for share in self.shares
        ]

    @property
    def _stride(self) -> int:
        return self.measurements // _SAMPLE + 1 if self.sampling else 0

    def _pinned(self) -> np.ndarray:
        pinned, of_anchors = self.survey.kind == PIN, self.survey.kind == CONTROL
        pinned[of_anchors] = ~self.weights.alive[self.survey.owner[of_anchors]]
        return pinned & ~self.survey.fixed

    def _gather(self, values: Values, tallies: list[subblock.Tally]) -> Evaluation:
        survey, weights, pinned = self.survey, self.weights, self._pinned()
        residuals, derivatives = survey.linearise(values)
        sigma, used = survey.sigma * weights.factors[survey.kind], self.observed & (weights.used > 0)
        scaled = np.where(self.observed, residuals / sigma, 0.0)
        costs, scale = scaled**2, np.ones(len(survey))
        if weights.loss[0] != SQUARES:
            widths = np.append(weights.loss[2:], [1e12, 1e12])[survey.kind]  # priors stay plain
            weigh_rows(scaled, int(weights.loss[0]), widths, costs, scale)
        scale[~used & (survey.kind <= PRIOR)] = LEFT_OUT
        plain = survey.matrix(derivatives * np.where(pinned, 1.0, np.nan_to_num(scale / sigma))[:, None])
        rhs = -scaled * scale
        gradient = self.system.total([tally.gradient for tally in tallies]) + plain.T @ rhs
        squares = self.system.total([tally.squares for tally in tallies]) + np.bincount(
            plain.indices, plain.data**2, len(gradient)
        )
        rays, points = sum(tally.rays for tally in tallies), sum(tally.points for tally in tallies)
        return Evaluation(
            values,
            Equations(subblock.source, plain, rhs, gradient, np.sqrt(squares)),
            cost=sum(tally.cost for tally in tallies) + float(costs[used].sum()),
            gain=sum(tally.gain for tally in tallies),
            rays=int(rays),
            points=int(points),
            redundancy=int(2 * rays + used.sum() + pinned.sum() - 3 * points - len(gradient)),
            residuals=residuals,
            sigma=sigma,
            scale=scale,
            sample=np.concatenate([tally.sample for tally in tallies]),
            largest=max(tally.largest for tally in tallies),
        )
