"""The sigmas of each group of observations, and the weights and the limits of the tests that follow from them.

A stated sigma is a prior. Many residuals overrule it, and a few move it only a little.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from blocks.block import Block
from bundle.findings import Code, Finding, Severity
from bundle.model.losses import TAIL, robust_sigma
from bundle.model.problem import Problem
from bundle.model.weights import ByGroup, Weights
from bundle.noise.components import Component
from bundle.noise.scale import LEAST_SCALE, MOST_SCALE, believed, weighted_scale
from bundle.precision.inversion import TESTABLE
from bundle.wording import length_unit

IMAGE = "image"
POWER = 0.8416212335729143
"""The normal quantile of 80%. An error that lies so far beyond the limit is found four times out of five."""
HEAVY_TAILED = 2.0
"""Times the critical value: the limit of a tie point's ray where the noise has a heavy tail. That is 8 robust sigmas,
which one residual in 1,000 passes at 4 degrees of freedom.
"""
# How many residuals a sigma counts as. A surveyor knows an instrument to some 15%; a reader's default is a guess.
_TRUST_IN_A_SURVEY, _TRUST_IN_A_GUESS = 20.0, 3.0
_SAME = 0.07  # a logarithm: weights that are wrong by less change no precision that anyone reads
_ROUGH = 3.0  # times the sigmas: from photo to photo, not even wander scatters so much
_REWEIGHTED = 0.02  # the same, where the user has asked for the variance components


class Limits(NamedTuple):
    """A standardised residual is a blunder from the critical value times these on."""

    image: float
    """The robust sigma0 of the image measurements."""
    survey: np.ndarray
    """What takes its place for each row of the survey."""
    leniency: float
    """A further factor for the rays of tie points."""

    def detectable_in_rays(self, critical: float, tied: np.ndarray | bool) -> np.ndarray:
        """Baarda's δ₀, times the scale of the test. `tied` is a mask of the tie points' rays."""
        return (critical * np.where(tied, self.leniency, 1.0) + POWER) * self.image

    def detectable_in_the_survey(self, critical: float) -> np.ndarray:
        return (critical + POWER) * self.survey


def leniency_of(problem: Problem) -> float:
    return HEAVY_TAILED if problem.weights.loss == TAIL else 1.0


class SurveyResiduals(NamedTuple):
    """For each row."""

    v: np.ndarray
    shares: np.ndarray
    """Measured less adjusted in its sigma, and its redundancy number, beside the effects; 0 if it is not to count."""
    stated_shares: np.ndarray
    """Its redundancy number in the stated model. Effects that wrong sigmas have let in must not shield those."""
    runs: np.ndarray
    """A number that rows of one kind share if their errors may hang together."""


@dataclass(frozen=True, eq=False)
class Sigmas:
    """What each group's stated sigmas are to be multiplied by."""

    problem: Problem
    found: ByGroup
    doubt: ByGroup
    """A logarithm for each: a change that is smaller is not worth making."""

    @staticmethod
    def of_the_images(problem: Problem, scale: float | None = None) -> "Sigmas":
        """`scale` is that of their residuals. Without it, no inversion is needed for a first estimate."""
        now, kept = problem.now, problem.weights.on_the_stated
        beyond_the_points = max(2 * now.rays - 3 * now.points, 1)
        redundancy = np.clip(now.redundancy, 1, beyond_the_points)
        scale = robust_sigma(now.sample) * np.sqrt(beyond_the_points / redundancy) if scale is None else scale
        found = believed(scale * problem.weights.factors.image, redundancy, _TRUST_IN_A_GUESS)
        doubt = ByGroup(_doubt(redundancy), np.full(len(kept.survey), _SAME))
        return Sigmas(problem, ByGroup(found, kept.survey), doubt)

    @staticmethod
    def of_steps(problem: Problem, v: np.ndarray, shares: np.ndarray, neighbours: np.ndarray) -> "Sigmas":
        """From the differences of the residuals of `neighbours` (n, 2) in time, which no smooth effect enters. It only
        raises a sigma that is far too small: a search for effects would find one in every wiggle of such noise.
        """
        kept, (one, other) = problem.weights.on_the_stated, neighbours[(shares[neighbours] > 0).all(axis=1)].T
        sizes, found = np.abs(v[one] - v[other]) / np.sqrt(shares[one] + shares[other]), kept.survey.copy()
        for at in np.unique(problem.survey.kind[one]):
            own = problem.survey.kind[one] == at
            scale = believed(robust_sigma(sizes[own]) / problem.weights.noise.unit, own.sum(), _TRUST_IN_A_GUESS)
            found[at] = min(found[at] * scale, MOST_SCALE) if scale > _ROUGH else found[at]
        return Sigmas(problem, ByGroup(kept.image, found), ByGroup(_SAME, np.full(len(found), _SAME)))

    @staticmethod
    def of_all(problem: Problem, of_images: float, residuals: SurveyResiduals) -> "Sigmas":
        """Errors that hang together count as fewer: where the sums over runs scatter more, those give the sigma."""
        sigmas, (v, shares, stated_shares, runs) = Sigmas.of_the_images(problem, of_images), residuals
        in_units = v / _mixed(shares, problem.weights.noise.unit, of_images)
        for at, kind in enumerate(problem.survey.kinds):
            if kind.tested and len(rows := np.flatnonzero((problem.survey.kind == at) & (shares > TESTABLE))):
                run = np.unique(runs[rows], return_inverse=True)[1]
                summed = np.bincount(run, in_units[rows]), np.bincount(run, shares[rows])
                scale = max(
                    weighted_scale(np.abs(own) / np.sqrt(r), r) for own, r in ((in_units[rows], shares[rows]), summed)
                )
                redundancy = float(stated_shares[rows].sum())
                trust = _TRUST_IN_A_GUESS if kind.key in problem.block.assumed - {"control"} else _TRUST_IN_A_SURVEY
                sigmas.found.survey[at] = believed(scale * sigmas.found.survey[at], redundancy, trust)
                sigmas.doubt.survey[at] = _doubt(min(shares[rows].sum(), run.max() + 1) + trust)
        return sigmas

    @staticmethod
    def of_components(problem: Problem, components: list[Component]) -> "Sigmas":
        """For --reweight: each group's own, whatever it states, if it has the redundancy to tell."""
        kept = problem.weights.on_the_stated
        found = np.append(kept.survey, kept.image)
        for one in components:
            if one.redundancy > _TRUST_IN_A_GUESS and (one.kind is None or problem.survey.kinds[one.kind].tested):
                found[-1 if one.kind is None else one.kind] = np.clip(
                    one.sigma_factor * one.sigma0, LEAST_SCALE, MOST_SCALE
                )
        doubt = ByGroup(_REWEIGHTED, np.full(len(kept.survey), _REWEIGHTED))
        return Sigmas(problem, ByGroup(float(found[-1]), found[:-1]), doubt)

    def weights(self, rescales_the_images: bool = False) -> Weights | None:
        """None if the problem's own are as good."""
        problem, old, kept = self.problem, self.problem.weights, self.problem.weights.on_the_stated
        rescales_the_images |= IMAGE in problem.block.assumed
        matters = rescales_the_images or len(problem.survey) > 0
        image_changes = matters and abs(np.log(self.found.image / kept.image)) > self.doubt.image
        changes = np.abs(np.log(self.found.survey / kept.survey)) > self.doubt.survey
        if not (image_changes or changes.any()):
            return None
        image = self.found.image if image_changes else kept.image
        unit = 1.0 if rescales_the_images else image
        factors = ByGroup(image / unit, np.where(changes, self.found.survey, kept.survey) / unit)
        widths = ByGroup(
            old.widths.image * old.factors.image / factors.image,
            old.widths.survey * old.factors.survey / factors.survey,
        )
        return replace(old, factors=factors, widths=widths, noise=replace(old.noise, unit=unit))

    @property
    def greatest_change(self) -> float:
        """Of the weights of any tested rows against the images', as a factor from 1 up on the sigma."""
        kept, survey = self.problem.weights.on_the_stated, self.problem.survey
        logarithms = np.log(self.found.survey / kept.survey) - np.log(self.found.image / kept.image)
        return float(np.exp(np.abs(logarithms[np.unique(survey.kind[survey.tested])]).max(initial=0.0)))

    def limits(self, of_images: float, shares: np.ndarray) -> Limits:
        """`of_images` is their robust sigma0. No group is tested as better than its weights take it to be."""
        problem, factors = self.problem, self.problem.weights.factors
        own = np.maximum(self.found.survey, problem.weights.on_the_stated.survey) / factors.survey
        survey = _mixed(shares, own[problem.survey.kind], max(self.found.image / factors.image, of_images))
        return Limits(of_images, survey, leniency_of(problem))


def _doubt(redundancy: float) -> float:
    """Twice the standard deviation of an estimated sigma's logarithm."""
    return max(float(np.sqrt(2 / redundancy)), _SAME)


def _mixed(shares: np.ndarray, own: np.ndarray | float, of_images: float) -> np.ndarray:
    """The scale of a row's residual. Its redundancy number is the share of its own noise; the rest is the images'."""
    shares = shares.clip(0.0, 1.0)
    return np.sqrt(shares * own**2 + (1 - shares) * of_images**2)


def with_estimated_sigmas(problem: Problem, block: Block) -> Block:
    """The block with the sigmas that have taken the place of the assumed ones."""
    found, own = problem.weights.on_the_stated, block.observations
    if IMAGE in block.assumed and found.image != 1:
        scaled = {name: found.image * column[:] for name, column in own.columns().items() if name.startswith("sigma")}
        block = replace(block, sigma_image=found.image * block.sigma_image, observations=replace(own, **scaled))
    for kind, factor in zip(problem.survey.kinds, found.survey, strict=True):
        if kind.key in block.assumed and factor != 1:
            block = kind.restated(block, kind.stated.value, factor * kind.stated.sigma)
    return block


def learned(problem: Problem) -> Iterator[Finding]:
    """A note on each group whose sigmas the residuals have changed."""
    block, found = problem.block, problem.weights.on_the_stated
    length = length_unit(problem.frame.metres_per_unit[0], block.crs, block.unit)
    in_mm = all(one.definition.origin == "either" and not one.pixel_size for one in block.cameras.values())
    units = {IMAGE: "mm" if in_mm else "pixels", "attitude": block.angles}
    units |= dict.fromkeys(("control", "position", "distance"), length)
    groups = [(IMAGE, IMAGE, problem.weights.factors.image, np.array([block.sigma_image]))]
    for kind, factor in zip(problem.survey.kinds, found.survey, strict=True):
        sigma = kind.stated.sigma[kind.rows] / kind.unit
        groups.append((kind.key, kind.group, factor, sigma[sigma > 0]))
    for key, group, factor, sigma in (own for own in groups if abs(np.log(own[2])) > _SAME):
        size = f"about {factor * np.median(sigma):.2g} {units[key]}, or " if key in units else ""
        size += f"{factor:.2g} times what was"
        text = f"The {group} sigmas were moved toward what the residuals show: {size} stated."
        if key in block.assumed:
            text = f"The {group} sigmas were not stated, so they were estimated from the residuals: {size} assumed."
        yield Finding(Code.SIGMAS, Severity.NOTE, text)
