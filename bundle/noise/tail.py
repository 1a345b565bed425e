"""The noise of the image measurements, as the block itself shows it.

Each class of measurements gets a factor on its sigma. What is left is Gaussian, unless a likelihood ratio test finds
that Student's t fits clearly better. Its maximum likelihood weights are those of Cauchy's loss, which is used a little
wider:

    weight = 1 / (1 + |v|² / width²)        width² = degrees of freedom × scale²

All of it is judged by each point's plain least-squares residuals with the photos held, whatever the current weights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bundle.factor.rows import FREE, Tracks, empty_jacobian
from bundle.factor.tracks import orthonormalise
from bundle.model.losses import SQUARES, TAIL, robust_sigma
from bundle.model.noise_classes import MARK, NoiseClasses
from bundle.model.problem import Problem
from bundle.model.rays.subblock import Subblock
from bundle.model.weights import ByGroup, Weights
from bundle.noise.scale import LEAST_SCALE, MEDIAN_ERROR

SAMPLE = 40_000
"""Rays. Their median is good to 1%, and their tail is well filled."""
_TELLING = 0.1  # a residual that shows a smaller share of its own error is not sampled
_CLEAR, _LEAST_CHANGE, _FACTORS = 3.5, 0.07, (0.2, 5.0)  # when a class's factor changes, and its range
_REACH, _BINS = 5.0, 20  # robust sigmas. A point with a residual beyond has a blunder, and says nothing of the noise
_DEGREES = (2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 12.0, 15.0, 20.0, 30.0, 1e3)
_HEAVY = 12.0  # degrees of freedom; with more, least squares loses under 3% of precision
_SIGNIFICANT = 30.0  # twice the logarithm of the likelihood ratio; 15 would do for independent residuals
# Times the width of maximum likelihood. That costs little precision in noise that is truly Student's. Real tails also
# hold what the camera model lacks, and weighing that down sharply would only move it elsewhere.
_WIDER = 1.6
_SAME_WIDTH = 0.25  # a logarithm; the precision hardly depends on the width
_STRAIN = 0.2  # of the cost


class Sample(NamedTuple):
    """Rays in use, point by point."""

    point: np.ndarray
    noise_class: np.ndarray
    residuals: np.ndarray
    """(n, 2) in sigmas."""
    by_point: np.ndarray
    """(n, 2, 3): columns that span what the ray's point can take up."""
    weighable: np.ndarray
    """A mask of those of tie points."""


def sampled_rays(subblock: Subblock, stride: int) -> np.ndarray:
    """Those in use of every so many tie points, by their numbers in the block."""
    chosen = subblock.is_tie_point & (subblock.origin.point % stride == 0)
    return np.flatnonzero(chosen.repeat(subblock.ray_counts) & subblock.live)


def _sample(subblock: Subblock, stride: int, kinds: int) -> Sample:
    """With all marks, which are few. They are held against each other, and not against their survey."""
    linearised, classes = subblock.linearised, subblock.measurements.noise_class
    rays = sampled_rays(subblock, stride)
    if kinds > MARK:
        rays = np.union1d(rays, np.flatnonzero((classes % kinds == MARK) & subblock.live))
    track, jacobian = subblock.track_of(rays), linearised.jacobian
    tied = subblock.is_tie_point[track]
    by_point = jacobian.point.take(rays, axis=0)
    by_point[~tied] = jacobian.pose[rays[~tied], :, :3]
    by_point /= linearised.scale[rays, None, None]
    own = classes[rays] if len(classes) else np.zeros(len(rays), np.uint8)
    return Sample(subblock.origin.point[track], own, linearised.residuals(rays), by_point, tied)


def _standardised(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) sizes, NaN where a residual tells nothing; and the first ray of each point."""
    starts = np.flatnonzero(np.diff(sample.point, prepend=-1))
    rays = len(sample.point)
    tracks = Tracks(
        np.append(starts, rays).astype(np.int32), *(np.zeros(size, np.int32) for size in (rays, rays + 1, 0))
    )
    rows = empty_jacobian(tracks, np.full(len(starts), FREE, np.int8))
    rows = rows._replace(point=sample.by_point.copy(), rhs=sample.residuals.copy())
    orthonormalise(tracks, rows)
    shares = 1 - np.einsum("nij,nij->ni", rows.point, rows.point)
    return np.abs(rows.rhs) / np.sqrt(np.where(shares > _TELLING, shares, np.nan)), starts


def _factors_by(label: np.ndarray, count: int, sizes: np.ndarray) -> np.ndarray:
    """For each label, its robust sigma over that of all; 1 where the two do not clearly differ."""
    if count == 1:
        return np.ones(1)
    factors, whole = np.ones(count), robust_sigma(sizes)
    for one in range(count):
        if len(own := sizes[label == one]) and (ratio := robust_sigma(own) / whole) > 0:
            least = max(_CLEAR * MEDIAN_ERROR / np.sqrt(len(own) / 2), _LEAST_CHANGE)  # half repeat the others
            factors[one] = ratio if abs(np.log(ratio)) > least else 1.0
    return factors


@dataclass(frozen=True)
class Tail:
    degrees: float
    scale: float
    """In sigmas."""

    @property
    def width(self) -> float:
        return float(_WIDER * np.sqrt(self.degrees) * self.scale)


def fit_tail(sizes: np.ndarray, sigma: float) -> Tail | None:
    """Student's t for sizes up to `_REACH` times their robust `sigma`; None unless it is significantly heavy."""
    from scipy.special import stdtr, stdtrit

    counts, edges = np.histogram(sizes / sigma, _BINS, (0.0, _REACH))
    degrees = np.array(_DEGREES)[:, None]
    scales = np.geomspace(0.88, 1.12, 25) / stdtrit(degrees, 0.75) * stdtrit(_DEGREES[-1], 0.75)
    beyond = stdtr(degrees[:, :, None], -edges / scales[:, :, None])
    likelihood = np.log(-np.diff(beyond) / (beyond[:, :, :1] - beyond[:, :, -1:])) @ counts
    best = np.unravel_index(likelihood.argmax(), likelihood.shape)
    if _DEGREES[best[0]] > _HEAVY or 2 * (likelihood[best] - likelihood[-1].max()) < _SIGNIFICANT:
        return None
    return Tail(_DEGREES[best[0]], float(scales[best] * sigma))


def learn(problem: Problem) -> Weights | None:
    """The weights that the residuals ask for; None if the problem's own are as good."""
    classes, stride = problem.noise_classes, problem.measurements // SAMPLE + 1
    pieces = problem.each(_sample, lambda k: (stride, classes.kinds))
    sample = Sample(*map(np.concatenate, zip(*pieces, strict=True)))
    if not sample.weighable.all():  # the marks of one point lie apart
        order = np.argsort(sample.point, kind="stable")
        sample = Sample(*(column.take(order, axis=0) for column in sample))
    if len(sample.point) == 0:
        return None
    sizes, starts = _standardised(sample)
    telling = np.isfinite(sizes)
    if not robust_sigma(sizes[telling], 0.0) > 0:
        return None
    changes = _of_classes(classes, sample.noise_class.repeat(2)[telling.ravel()], sizes[telling])
    sizes /= changes[sample.noise_class, None]
    sigma = robust_sigma(sizes[telling])
    sound = np.maximum.reduceat(np.nan_to_num(sizes).max(axis=1), starts) < _REACH * sigma
    telling &= sound.repeat(np.diff(starts, append=len(sizes)))[:, None]
    telling &= sample.weighable[:, None] & (not is_strained(problem, sample.residuals[~sample.weighable]))
    tail = fit_tail(sizes[telling], robust_sigma(sizes[telling])) if telling.any() and sigma > LEAST_SCALE else None
    return _weights(problem, changes, tail)


def is_strained(problem: Problem, marks: np.ndarray | tuple = ()) -> bool:
    """Whether the survey and the residuals of the `marks` carry much of the cost beyond their noise.
    They then bend the block, and the
    strain around them only looks like a tail.
    """
    survey = problem.now.survey
    rows = np.append((survey.residuals / survey.sigma)[survey.in_use], marks)
    return bool(rows @ rows - len(rows) * problem.weights.noise.unit**2 > _STRAIN * problem.now.cost)


def _of_classes(classes: NoiseClasses, noise_class: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """What each class's sigma is to be multiplied by: a factor for its kind, times one for its camera."""
    camera, kind = np.divmod(noise_class, classes.kinds)
    of_kinds = _factors_by(kind, classes.kinds, sizes)
    return np.outer(_factors_by(camera, classes.cameras, sizes / of_kinds[kind]), of_kinds).ravel()


def _weights(problem: Problem, changes: np.ndarray, tail: Tail | None) -> Weights | None:
    weights, old = problem.weights, problem.weights.noise
    factors = np.clip(changes * (old.factors if len(old.factors) else 1.0), *_FACTORS)
    same_tail = (tail is None) == (weights.loss == SQUARES)
    same_tail &= tail is None or abs(np.log(tail.width / weights.widths.image)) < _SAME_WIDTH
    if same_tail and (changes == 1).all():
        return None
    degrees = np.inf if tail is None else tail.degrees
    noise = replace(old, factors=factors if (factors != 1).any() else factors[:0], degrees=degrees, allowance=1.0)
    widths = ByGroup(1.0 if tail is None else tail.width, weights.widths.survey)
    return replace(weights, noise=noise, loss=SQUARES if tail is None else TAIL, widths=widths)
