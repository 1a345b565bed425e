"""Estimated effects in the user's words, each as the mend that allows for it."""

import numpy as np

from blocks import rotations
from bundle.causes.choice import Fitted
from bundle.causes.effects import Effect, Flown
from bundle.causes.mends import Mend
from bundle.model.problem import Problem
from bundle.model.unknowns.boresight import Boresight
from bundle.model.unknowns.lag import Lag
from bundle.model.unknowns.lever_arm import LeverArm
from bundle.wording import in_words

_CLEAR = 3.0  # standard deviations: a smaller component of an offset is not mentioned


def _figure(value: float, sign: bool = False) -> str:
    """With three digits, and no exponent."""
    return (
        np.format_float_positional(value, 3, fractional=False, trim="-", sign=sign)
        if abs(value) < 1e3
        else f"{value:{'+' * sign}.0f}"
    )


def _offset(axes: np.ndarray, estimate: np.ndarray, sigma: np.ndarray) -> str:
    clear = np.abs(estimate) >= min(_CLEAR, 0.999 * np.max(np.abs(estimate) / sigma)) * sigma
    return in_words([f"{_figure(estimate[at], True)} in {'XYZ'[axes[at]]}" for at in np.flatnonzero(clear)])


def mend_for(flown: Flown, effect: Effect, fitted: Fitted, scale: float) -> Mend:
    problem, estimate, sigma = flown.problem, fitted.estimates[effect], scale * fitted.sigmas[effect]
    match effect.name:
        case "shift":
            offset = _offset(np.array(effect.detail), estimate, sigma)
            cause = " A base station's coordinates, or another system, shift them in this way."
            if " in X" not in offset and " in Y" not in offset:
                cause = " Heights above the geoid, the ellipsoid and the take-off point differ in this way."
            reason = f"All navigation positions are offset against the control, by about {offset}.{cause}"
            return Mend("shift", reason, {"shift": "block"})
        case "flights" | "strips":
            each = effect.name[:-1]
            reason = (
                f"The navigation positions are offset {each} by {each}, by up to {_figure(np.abs(estimate).max())}."
            )
            return Mend("shift", reason, {"shift": each})
        case "drift":
            most = _figure(np.abs(effect.matrix @ estimate).max())
            reason = f"The navigation positions drift along the strips, by up to {most}."
            return Mend("drift", reason, {"drift": "strip"})
        case "stretch":
            start, end, *axes = effect.detail
            first, last = problem.block.photos.names.take(flown.photos[[start, end - 1]])
            reason = (
                f"The navigation positions of {end - start:,} photos, from {first} to {last}, are offset against the "
                f"others by about {_offset(np.array(axes), estimate, sigma)}, as after a new take-off or a lost "
                "RTK fix."
            )
            return Mend("stretch", reason, {"stretches": [f"{first}..{last}"]})
        case "lag":
            return _of_lag(problem, effect, float(estimate[0]))
        case "lever arm":
            return _of_lever_arm(problem, estimate, flown.controlled)
    return of_boresight(problem, problem.values[Boresight][0] + estimate)


def _of_lag(problem: Problem, effect: Effect, estimate: float) -> Mend:
    (per_second,), lag = effect.detail, float(problem.values[Lag][0, 0]) + estimate
    speed = np.sqrt((effect.matrix.data**2).sum() / len(np.unique(problem.survey.member[effect.matrix.indices])))
    unit = "s" if per_second else "of the interval between two photos"
    reason = (
        f"The navigation positions lie about {_figure(abs(estimate) * speed)} too far "
        f"{'ahead' if estimate > 0 else 'back'} along the track, as by a shutter lag of {_figure(lag)} {unit}."
    )
    return Mend("lag", reason, {"lag": "estimate"})


def _of_lever_arm(problem: Problem, estimate: np.ndarray, controlled: bool) -> Mend:
    """Without control its height cannot be estimated, and so it is held at what was found."""
    arm = [_figure(round(value, 6) + 0.0) for value in problem.values[LeverArm][0] + np.append(estimate, 0.0)[:3]]
    reason = (
        f"All navigation positions are offset in the camera's frame, as by a lever arm of about [{', '.join(arm)}]."
    )
    return Mend("lever arm", reason, {"lever_arm": "estimate" if controlled else ",".join(arm)})


def of_boresight(problem: Problem, angles: np.ndarray) -> Mend:
    listed = ", ".join(
        _figure(value) for value in (angles / rotations.RADIANS_PER_UNIT[problem.block.angles]).round(4) + 0.0
    )
    reason = f"All navigation attitudes are turned against the photos, as by a boresight of about [{listed}]."
    return Mend("boresight", reason, {"boresight": "estimate"})


def of_blunders(problem: Problem, fitted: Fitted) -> str:
    """As an explanation by themselves."""
    rows = [row for effect in fitted.model.effects if effect.name == "blunder" for row in effect.detail]
    members = dict.fromkeys(f"the {title} of {' to '.join(parts)}" for title, *parts, _ in problem.survey.names(rows))
    return f"{in_words(list(members))} {'is' if len(members) == 1 else 'are'} wrong, and is to be left out."
