"""What in a finished adjustment's fit speaks against it. With the run's other warnings, these decide the verdict."""

from collections.abc import Iterator

import numpy as np

from bundle.causes import focal_length
from bundle.model.losses import SQUARES
from bundle.molnar.robust import GROSS, sigmas_in_a_radian
from bundle.precision.components import Component
from bundle.results.outcome import Outcome
from bundle.wording import Doubt, Failure, counted

_OF_A_PRIOR = ": the block has moved those values far from the ones that were given"
_MISFIT = 3.0  # times its sigmas: a group that fits so badly has more wrong with it than optimistic sigmas
_NO_FIT, _NO_FIT_ANGLE = 10.0, 2e-3  # sigmas and radians: a typical ray that misses by more than both belongs to no fit
_APART = 8.0  # robust sigmas, which heavy-tailed noise may reach
_MANY_PHOTOS, _MANY_MEASUREMENTS = 0.15, 1 / 3  # shares that may be lost before the rest is in doubt too


def doubts(outcome: Outcome, components: list[Component], eliminating: bool) -> Iterator[str]:
    problem, selection = outcome.problem, outcome.problem.selection
    lost, total = len(selection.lost_photos), len(selection.photos) + len(selection.lost_photos)
    if lost > _MANY_PHOTOS * total:
        yield Doubt(f"{lost:,} of {total:,} photos could not be adjusted. The table set_aside says which, and why.")
    if outcome.tests is None:
        return
    removed = int(outcome.collection.found.findings.removed.sum())
    if removed > _MANY_MEASUREMENTS * problem.measurements:
        yield Doubt(
            f"{removed / problem.measurements:.0%} of the measurements were removed. Check the matches and the camera."
        )
    if not eliminating and problem.weights.loss == SQUARES and (sentence := _gross_mismatches(outcome)):
        yield sentence
    else:
        yield from _of_the_groups(outcome, components)
    yield from focal_length.height_resting_on_it(problem, outcome.tests)


def _no_fit(outcome: Outcome) -> bool:
    assert outcome.tests is not None
    problem, typical = outcome.problem, outcome.tests.sigma0
    return typical * problem.weights.factors.image > _NO_FIT and typical > _NO_FIT_ANGLE * sigmas_in_a_radian(problem)


def _gross_mismatches(outcome: Outcome) -> str | None:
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
        return Failure(f"{text} They have bent the whole block. {advice}")
    return Doubt(f"{text} They bend the photos around them. {advice}")


def _of_the_groups(outcome: Outcome, components: list[Component]) -> Iterator[str]:
    from scipy.special import chdtrc

    if _no_fit(outcome):
        yield Failure(
            f"The rays do not meet: the image residuals are {components[0].sigma0 * components[0].sigma_factor:.3g} "
            "times their sigmas. Check the camera, the measurements and the start values, and look for mismatches."
        )
        return
    for one in components:
        if one.redundancy >= 1 and one.sigma0 > _MISFIT and chdtrc(one.redundancy, one.sum_of_squares) < 1e-4:
            yield Doubt(
                f"The {one.group} residuals are {one.sigma0:.3g} times what their sigmas predict"
                f"{_OF_A_PRIOR * one.group.endswith('prior')}. Look for a systematic error, or state larger sigmas."
            )
