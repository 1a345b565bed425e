"""What in a finished adjustment's fit speaks against it. With the run's other warnings, these decide the verdict."""

from collections.abc import Iterator

import numpy as np

from bundle.causes import focal_length
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.losses import SQUARES
from bundle.molnar.robust import GROSS, sigmas_in_a_radian
from bundle.noise.components import Component
from bundle.noise.model import IMAGE
from bundle.results.outcome import Outcome
from bundle.wording import counted

_OF_A_PRIOR = ": the block has moved those values far from the ones that were given"
_MISFIT = 3.0  # times its sigmas: a group that fits so badly has more wrong with it than optimistic sigmas
_MISFIT_OF_A_GUESS, _UNLIKELY = 5.0, 1e-4  # times an assumed sigma, which is that of ordinary work; and by chance
_NO_FIT, _NO_FIT_ANGLE = 10.0, 2e-3  # sigmas and radians: a typical ray that misses by more than both belongs to no fit
_APART = 8.0  # robust sigmas, which heavy-tailed noise may reach
_MANY_PHOTOS, _MANY_MEASUREMENTS = 0.15, 1 / 3  # shares that may be lost before the rest is in doubt too


def doubts(outcome: Outcome, components: list[Component], eliminating: bool, reweighted: bool) -> Iterator[Finding]:
    """`eliminating` is whether that was asked for."""
    problem, selection = outcome.problem, outcome.problem.selection
    lost, total = len(selection.lost_photos), len(selection.photos) + len(selection.lost_photos)
    if lost > _MANY_PHOTOS * total:
        yield Finding(
            Code.PHOTOS_LOST,
            Severity.DOUBT,
            f"{lost:,} of {total:,} photos could not be adjusted. The table set_aside says which, and why.",
            subjects=subjects_at(problem.block.photos.names, selection.lost_photos),
        )
    if outcome.tests is None:
        return
    removed = int(outcome.collection.found.findings.removed.sum())
    if removed > _MANY_MEASUREMENTS * problem.measurements:
        yield Finding(
            Code.MANY_BLUNDERS,
            Severity.DOUBT,
            f"{removed / problem.measurements:.0%} of the measurements were removed.",
            "Check the matches and the camera.",
        )
    if not eliminating and problem.weights.loss == SQUARES and (mismatches := _gross_mismatches(outcome)):
        yield mismatches
    else:
        yield from _of_the_groups(outcome, components, reweighted)
    yield from focal_length.height_resting_on_it(problem, outcome.tests)


def _no_fit(outcome: Outcome) -> bool:
    assert outcome.tests is not None
    problem, typical = outcome.problem, outcome.tests.sigma0
    return typical * problem.weights.factors.image > _NO_FIT and typical > _NO_FIT_ANGLE * sigmas_in_a_radian(problem)


def _gross_mismatches(outcome: Outcome) -> Finding | None:
    """Least squares spreads them over the block. Where they are many, they no longer stand far apart."""
    assert outcome.tests is not None
    sizes, typical = outcome.collection.found.findings.statistic, outcome.tests.sigma0
    if not (gross := int(np.count_nonzero(sizes > max(GROSS, _APART * typical)))):
        return None
    text = (
        f"The block has gross mismatches, of up to {np.nanmax(sizes):,.0f} sigmas, and nothing was removed: they show "
        f"in {counted(gross, 'image measurement')}."
    )
    advice = "Adjust with --blunders eliminate."
    if _no_fit(outcome):
        return Finding(Code.MISMATCHES, Severity.FAILURE, f"{text} They have bent the whole block.", advice)
    return Finding(Code.MISMATCHES, Severity.DOUBT, f"{text} They bend the photos around them.", advice)


def _of_the_groups(outcome: Outcome, components: list[Component], reweighted: bool) -> Iterator[Finding]:
    from scipy.special import chdtrc

    problem = outcome.problem
    if _no_fit(outcome):
        yield Finding(
            Code.MISFIT,
            Severity.FAILURE,
            f"The rays do not meet: the image residuals are {components[0].sigma0 * components[0].sigma_factor:.3g} "
            "times their sigmas.",
            "Check the camera, the measurements and the start values, and look for mismatches.",
        )
        return
    for one in components:
        is_assumed = (IMAGE if one.kind is None else problem.survey.kinds[one.kind].key) in problem.block.assumed
        misfit = one.sigma0 * (1.0 if reweighted else one.sigma_factor)
        chance = chdtrc(one.redundancy, one.redundancy * misfit**2)
        if one.redundancy >= 1 and misfit > (_MISFIT_OF_A_GUESS if is_assumed else _MISFIT) and chance < _UNLIKELY:
            yield Finding(
                Code.MISFIT,
                Severity.DOUBT,
                f"The {one.group} residuals are {misfit:.3g} times what their {'assumed ' * is_assumed}sigmas predict"
                f"{_OF_A_PRIOR * one.group.endswith('prior')}.",
                "Look for a systematic error, or state larger sigmas.",
            )
