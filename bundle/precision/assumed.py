"""Sigmas that the input did not state give way to those that the residuals show."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blocks.block import Block
from bundle.model.losses import robust_sigma
from bundle.model.problem import ByGroup, Problem
from bundle.precision.components import FACTORS, Component
from bundle.wording import Doubt, Note

IMAGE = "image"
_LEAST_REDUNDANCY = 5.0  # with less, a group's residuals are no better a guess than its assumed sigma
_SETTLED, _ROUGHLY = 0.05, 0.25  # changes of a sigma that are not worth another adjustment: at the end, and on the way
_FAR_WORSE = 5.0  # times the assumed sigma, which is that of ordinary work


def _rescale(problem: Problem, kind: int | None, by: float, tolerance: float) -> bool:
    old = problem.weights.factors
    factors, at = np.append(old.survey, old.image), -1 if kind is None else kind
    new = np.clip(factors[at] * by, *FACTORS)
    if abs(np.log(new / factors[at])) <= tolerance:
        return False
    if kind is None:  # the width of a loss is in sigmas
        widths = problem.weights.widths
        problem.weights.widths = ByGroup(float(widths.image * factors[at] / new), widths.survey)
    factors[at] = new
    problem.weights.factors = ByGroup(float(factors[-1]), factors[:-1])
    return True


def estimate_for_the_images(problem: Problem) -> bool:
    """A first estimate, which needs no inversion. Returns whether the weights have changed."""
    return IMAGE in problem.block.assumed and _rescale(problem, None, robust_sigma(problem.now.sample), _SETTLED)


def estimate(problem: Problem, components: list[Component], standardised: np.ndarray | None = None) -> bool:
    """From the variance components; or, while blunders spoil those, from the medians of the survey's standardised
    residuals. A change that is within the estimate's own doubt is not made. Returns whether any has been.
    """
    changed = False
    for one in components:
        key = IMAGE if one.kind is None else problem.survey.kinds[one.kind].key
        if key not in problem.block.assumed or one.redundancy < _LEAST_REDUNDANCY:
            continue
        doubt = 1 / np.sqrt(2 * one.redundancy)
        if standardised is None:
            changed |= _rescale(
                problem, one.kind, one.sigma0 * (1 + doubt * (one.sigma0 < 1 - doubt)), max(_SETTLED, doubt)
            )
        elif one.kind is not None:
            sizes = np.abs(standardised[(problem.survey.kind == one.kind) & (standardised != 0)])
            changed |= _rescale(problem, one.kind, robust_sigma(sizes) * (1 + doubt), max(_ROUGHLY, 2 * doubt))
    return changed


def with_estimated_sigmas(problem: Problem, block: Block) -> Block:
    """The block with the sigmas that have taken the place of the assumed ones."""
    factors, own = problem.weights.factors, block.observations
    if IMAGE in block.assumed and factors.image != 1:
        scaled = {name: factors.image * column[:] for name, column in own.columns().items() if name.startswith("sigma")}
        block = replace(block, sigma_image=factors.image * block.sigma_image, observations=replace(own, **scaled))
    for kind, factor in zip(problem.survey.kinds, factors.survey, strict=True):
        if kind.key in block.assumed and factor != 1:
            block = kind.restated(block, kind.stated.value, factor * kind.stated.sigma)
    return block


def sentences(problem: Problem) -> Iterator[str]:
    block, factors = problem.block, problem.weights.factors
    groups = [(IMAGE, IMAGE, factors.image, np.array([block.sigma_image]))]
    for number, kind in enumerate(problem.survey.kinds):
        sigma = kind.stated.sigma[kind.rows] / kind.unit
        groups.append((kind.key, kind.group, factors.survey[number], sigma[sigma > 0]))
    for key, group, factor, sigma in groups:
        if key in block.assumed and factor != 1:
            text = (
                f"The {group} sigmas were not stated, so they were estimated from the residuals: about "
                f"{factor * np.median(sigma):.2g}, or {factor:.2g} times what was assumed."
            )
            if factor > _FAR_WORSE:
                yield Doubt(f"{text} That is unusually poor; look for a cause, or state the sigmas.")
            else:
                yield Note(text + " An error that all of them share does not show there." * (key != IMAGE))
