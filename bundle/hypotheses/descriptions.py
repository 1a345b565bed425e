"""The effects of an explanation in the user's words: its mends, and its rows of effects.csv."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bundle.hypotheses.effects import Effect, Name
from bundle.hypotheses.explanation import BEYOND_DOUBT, CLEAR, Explanation
from bundle.hypotheses.mends import Mend
from bundle.hypotheses.of_cameras import term_of
from bundle.hypotheses.pool import Posterior
from bundle.hypotheses.priors import RARE
from bundle.model.problem import Problem
from bundle.model.unknowns.kind import OPK, Unknown
from bundle.model.unknowns.lag import Lag
from bundle.model.unknowns.mounting import Boresight, LeverArm
from bundle.wording import figure, first_few, in_words, length_unit

_USUAL = 2.0  # stated sigmas, which an instrument's ordinary errors reach
_NO_MENDS = (Name.DEFORMATION, Name.WANDER, Name.FOCAL_LENGTH, Name.POOR_CONTROL, Name.BLUNDER)
_SHIFTS = (Name.SHIFT, Name.SHIFT_OF_FLIGHTS, Name.SHIFT_OF_STRIPS)
"""Each of these, as an option, includes those before it."""
_PAIRS = {"x0", "y0"}, {"p1", "p2"}  # a vector's two components are freed together
ADDED_TO: dict[Name, type[Unknown]] = {Name.LEVER_ARM: LeverArm, Name.BORESIGHT: Boresight, Name.LAG: Lag}
"""The effects that add to a value which the block states."""


def totals(explanation: Explanation, effect: Effect, posterior: Posterior | None = None) -> tuple[np.ndarray, ...]:
    """An effect's values with what the block states for them, and their standard deviations."""
    (values, sigmas), problem = explanation.values(effect, posterior), explanation.beside.problem
    if (kind := ADDED_TO.get(effect.name)) is not None:
        values = values + problem.values[kind][0] / problem.unknowns[kind].unit
    return values, sigmas


def _offsets(explanation: Explanation, effect: Effect, posterior: Posterior | None = None) -> np.ndarray:
    """What it adds to each row of the survey."""
    return explanation.on_the_survey(explanation.part([effect], posterior).mean)


def _clear(values: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A mask, which has at least the most significant."""
    sizes = np.abs(values) / np.where(sigmas > 0, sigmas, np.inf)
    return sizes >= min(CLEAR, sizes.max())


def _unit(explanation: Explanation, effect: Effect) -> str:
    """Of its values, after a space."""
    problem = explanation.beside.problem
    if effect.columns[0] < explanation.beside.lenses.size:
        return " pixels" if problem.block.cameras[effect.subject].from_corner else " mm"
    components = {component for _, component in effect.labels}
    if components <= set(OPK):
        return f" {problem.block.angles}"
    length = length_unit(problem.frame.metres_per_unit[0], problem.block.crs, problem.block.unit)
    return f" {length}" * components.isdisjoint(OPK)


def told(explanation: Explanation, effect: Effect, posterior: Posterior | None = None) -> str:
    """A sentence, for the likeliest explanation or for another."""
    (values, sigmas), labels = totals(explanation, effect, posterior), np.array(effect.labels)
    clear, offsets = _clear(values, sigmas), _offsets(explanation, effect, posterior)
    unit = _unit(explanation, effect)
    most = figure(np.abs(offsets / explanation.beside.problem.survey.unit).max(initial=0.0)) + unit
    parts = in_words(
        [f"{figure(value, True)}{unit} in {part}" for value, part in zip(values[clear], labels[clear, 1], strict=True)][
            :4
        ]
    )
    listed, members = ", ".join(figure(round(value, 4) + 0.0) for value in values[:3]), dict.fromkeys(labels[:, 0])
    groups, run = first_few(list(members), 4), f"the photos from {effect.subject.replace('..', ' to ', 1)}"
    of_the_camera, positions = f"camera {effect.subject}", "The navigation positions"
    match effect.name:
        case Name.SHIFT:
            cause = "A base station's coordinates, or another system, shift them in this way."
            if not clear[:2].any():
                cause = "Heights above the geoid, the ellipsoid and the take-off point differ in this way."
            return f"All navigation positions are offset against the control, by about {parts}. {cause}"
        case Name.SHIFT_OF_FLIGHTS:
            return f"{positions} are offset flight by flight ({groups}), by up to {most}."
        case Name.SHIFT_OF_STRIPS:
            return f"{positions} are offset strip by strip, by up to {most}."
        case Name.STRETCH:
            cause = "as after a new take-off or a lost RTK fix"
            return f"{positions} of {run} are offset against the others by about {parts}, {cause}."
        case Name.DRIFT:
            return f"{positions} drift along the strips, by up to {most}."
        case Name.WANDER:
            return f"{positions} wander in the course of the flight, by up to {most}."
        case Name.LAG:
            time = "s" if labels[0, 1] == "seconds" else "of the interval between two photos"
            way = "ahead" if explanation.values(effect, posterior)[0][0] > 0 else "back"
            return (
                f"{positions} lie up to {most} too far {way} along the track, as by a shutter lag of {listed} {time}."
            )
        case Name.LEVER_ARM:
            arm = f"a lever arm of about [{listed}]{unit}"
            return f"All navigation positions are offset in the camera's frame, as by {arm}."
        case Name.ARM_OF_FLIGHTS:
            return f"The lever arm differs from flight to flight ({groups}), by up to {most}."
        case Name.BORESIGHT:
            return of_a_boresight(values)
        case Name.BORESIGHT_OF_FLIGHTS:
            return f"The boresight differs from flight to flight ({groups}), by up to {most}."
        case Name.BORESIGHT_OF_A_RUN:
            return f"The boresight of {run} differs from that of the others by about {parts}, as in another sortie."
        case Name.READOUT:
            readout = f"{values[0]:.3g} ± {sigmas[0]:.1g} seconds"
            return f"Camera {effect.subject} seems to have a rolling shutter, with a readout of {readout}."
        case Name.AFFINITY:
            return f"The images of {of_the_camera} seem stretched or sheared, by {parts} at their edge."
        case Name.LENS:
            return f"The lens of {of_the_camera} is not as it is held: the image's corners are off by {parts}."
        case Name.LENS_OF_FLIGHTS:
            change = figure(np.ptp(values.reshape(len(members), -1), axis=0).max())
            return f"The lens of {of_the_camera} differs between flights ({groups}), by {change}{unit} at the corners."
        case Name.DEFORMATION:
            largest = figure(np.abs(values).max())
            return f"The images of {of_the_camera} are deformed beyond its model, by terms of up to {largest}{unit}."
        case Name.FOCAL_LENGTH:
            return f"The focal length of camera {groups} is far from the one that was given."
        case Name.POOR_CONTROL:
            typical = figure(np.sqrt(np.mean(values**2 + sigmas**2)))
            return f"The control is only good to about {typical}{unit}, which is far more than its sigmas."
    return f"The {effect.subject} is wrong, by {parts}."


def of_a_boresight(angles: np.ndarray) -> str:
    """In the user's unit."""
    listed = ", ".join(figure(round(angle, 4) + 0.0) for angle in angles)
    return f"All navigation attitudes are turned against the photos, as by a boresight of about [{listed}]."


def over_the_usual(explanation: Explanation, effect: Effect) -> float:
    """The size of an effect that is held, over its instrument's ordinary errors. For a warp those are the noise."""
    problem = explanation.beside.problem
    if effect.columns[0] < explanation.beside.lenses.size:
        warp, camera = explanation.part([effect]).mean, list(problem.block.cameras).index(effect.subject)
        rays = problem.selection.measurements[problem.exposures.camera == camera].sum()
        return float(np.sqrt(warp @ explanation.products.whole @ warp / (2 * rays)))
    offsets = _offsets(explanation, effect)
    sizes = np.abs(offsets[offsets != 0]) / problem.survey.sigma[offsets != 0]
    return float(np.quantile(sizes, 0.75)) / _USUAL if len(sizes) else 0.0  # an offset may be in one axis of the three


def _keywords(explanation: Explanation, effect: Effect) -> dict:
    """For a lens, those of its clear terms that the camera's model has are added to what is estimated. Without control
    only the priors hold a shift or the height of a lever arm, so neither can be set free.
    """
    controlled = np.isfinite(explanation.beside.problem.retained.surveyed).any(axis=0).all()
    if effect.name is Name.LEVER_ARM and not controlled:
        return {"lever_arm": ",".join(figure(round(value, 4) + 0.0) for value in totals(explanation, effect)[0])}
    if effect.name is not Name.LENS:
        return effect.keywords if controlled or effect.name not in (*_SHIFTS, Name.ARM_OF_FLIGHTS) else {}
    cameras = explanation.beside.problem.block.cameras
    terms = {label[1] for label, clear in zip(effect.labels, _clear(*explanation.values(effect)), strict=True) if clear}
    own, terms = cameras[effect.subject], terms.union(*(pair for pair in _PAIRS if pair & terms))
    freed = [name for name in own.definition.parameters if term_of(own, name) in terms]
    estimated = [name for camera in cameras.values() for name in camera.estimate]
    return {"estimate": ",".join(dict.fromkeys([*estimated, *freed]))} if freed else {}


def freed(problem: Problem, effect: Effect, mend: Mend) -> np.ndarray:
    """A mask of the values of a camera's effect that its mend leaves to the camera's own parameters."""
    camera = problem.block.cameras[effect.subject]
    terms = {term_of(camera, name) for name in mend.keywords.get("estimate", "").split(",")}
    return np.array([effect.name is not Name.LENS or term in terms for _, term in effect.labels])


def is_beyond_doubt(explanation: Explanation, effect: Effect) -> bool:
    """That one of its sort is there. Just where a stretch ends may be open."""
    return (
        explanation.probability(explanation.named(*_SHIFTS if effect.name in _SHIFTS else [effect.name])) > BEYOND_DOUBT
    )


def _size_of_a_lens(explanation: Explanation, effect: Effect) -> float:
    """How far its clear terms together move the image, over what they would do at a size of 1. Radial terms that
    cancel each other stand for a slight deformation, and say little of the focal length.
    """
    (values, sigmas), ((_, root),) = explanation.values(effect), effect.ways
    clear = _clear(values, sigmas)
    on_columns = effect.on_columns[:, clear]
    squares = on_columns.T @ explanation.products.whole[np.ix_(effect.columns, effect.columns)] @ on_columns
    return float(np.sqrt(values[clear] @ squares @ values[clear] / np.trace(root[clear].T @ squares @ root[clear])))


def mends_of(explanation: Explanation) -> dict[Effect, Mend]:
    """For the effects that are held and unusual, as they would be mends. A readout is never an ordinary error."""
    mends = {}
    for effect in (one for one in explanation.held if one.name not in _NO_MENDS and not explanation.presumes(one)):
        if effect.name is Name.READOUT or over_the_usual(explanation, effect) > 1:
            kind = Name.SHIFT if effect.name in _SHIFTS else effect.name
            mends[effect] = Mend(
                kind.value,
                told(explanation, effect),
                _keywords(explanation, effect),
                size=_size_of_a_lens(explanation, effect) if effect.name is Name.LENS else 0.0,
            )
    if shifts := sorted((one for one in mends if one.name in _SHIFTS), key=lambda one: _SHIFTS.index(one.name)):
        together = replace(mends[shifts[-1]], reason=" ".join(mends[one].reason for one in shifts))
        mends |= dict.fromkeys(shifts, together)
    return mends


def rows_of(explanation: Explanation) -> Iterator[tuple[Effect, float, np.ndarray, np.ndarray]]:
    """Each effect that may well be there: its probability, and its values and their sigmas if it is."""
    holding = dict.fromkeys(explanation.held, explanation.pool.likeliest)
    for _, other in sorted(explanation.pool.neighbours, key=lambda neighbour: -neighbour[0]):
        holding = dict.fromkeys(explanation.held_by(other), other) | holding
    for effect in (one for one in explanation.effects if one in holding):
        if (chance := explanation.probability([effect])) > RARE or effect in explanation.held:
            yield effect, chance, *explanation.values(effect, holding[effect])


class Mended(NamedTuple):
    """A mend that was made as a correction, with its `totals`."""

    mend: Mend
    effect: Effect
    values: np.ndarray
    sigmas: np.ndarray
