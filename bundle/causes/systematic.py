"""An error that runs through the navigation data: what it is, and whether it can be mended."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blocks import rotations
from bundle.causes import descriptions, effects
from bundle.causes.choice import Fitted
from bundle.causes.descriptions import mend_for
from bundle.causes.effects import Flown
from bundle.causes.explanation import Evidence, Explanation, explain
from bundle.causes.mends import Mend, mended
from bundle.causes.placings import misplaced_geotags, other_frame
from bundle.errors import AdjustmentError
from bundle.model import datum, sequence
from bundle.model.observations.attitude import Attitudes
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.survey import Survey
from bundle.model.unknowns.boresight import Boresight
from bundle.model.unknowns.station import station_poses
from bundle.precision.candidates import Score, score

_TURNED = np.radians(20)  # from this on a boresight is beyond the linear theory
_MANY_BLUNDERS = 4


@dataclass(frozen=True, eq=False)
class Systematic:
    mends: tuple[Mend, ...]
    """What allows for it."""
    possible: bool
    """Whether the block would still be determined with those."""
    decisive: bool
    """Whether it stands whatever blunders are still to be found."""
    overwhelming: bool
    """Whether, left as it is, it distorts the block so much that neither the result nor its tests can be trusted."""
    score: Score | None = None
    """For the blunder tests, so that they blame no observation for it."""
    ambiguity: str | None = None
    """If another explanation fits alike and gives another result: a sentence that names both."""


def find_systematic(evidence: Evidence) -> Systematic | None:
    """In the positions or in the attitudes. Either smears into the other, so the larger is taken first."""
    problem, flown = evidence.problem, Flown(evidence.problem)
    if len(problem.block.navigation) == 0:
        return None
    turned = explain(evidence, given, [Attitudes]) if (given := effects.of_attitudes(problem)) else None
    if turned is not None and not turned.matters:
        turned = None
    placed = None
    if len(flown.rows):
        placed = explain(evidence, effects.of_positions(flown), [Positions, ControlPoints], flown)
    least = -1.0 if turned is None else turned.fitted.model.explained
    if placed is not None and placed.fitted.model.explained > least and (found := _of_positions(flown, placed)):
        return found
    return None if turned is None else _of_effects(flown, turned)


def _of_positions(flown: Flown, found: Explanation) -> Systematic | None:
    evidence, problem = found.evidence, flown.problem
    misfit, of_control = _misfits(found)
    troubled = (
        found.is_decisive
        or max(misfit, of_control) > evidence.critical
        or len(found.fitted.model.effects) >= _MANY_BLUNDERS
    )
    if troubled and (sentence := misplaced_geotags(flown) or other_frame(flown, evidence.critical)):
        return _leaving_it_out(problem, sentence, decisive=True, overwhelming=True)
    if misfit > max(evidence.critical, of_control) and "position" not in problem.block.assumed and not found.is_gross:
        sentence = (
            f"The navigation positions miss the photos by {misfit:.3g} times their sigmas, and no shift, drift, lag or "
            "lever arm explains that. Check them and their sigmas."
        )
        decisive = misfit > evidence.critical**2
        if (without := _leaving_it_out(problem, sentence, decisive, decisive)).possible or not found.matters:
            return without
    if (rival := found.rival()) is not None:
        return Systematic((), False, True, True, ambiguity=_both(flown, found, rival))
    return _of_effects(flown, found) if found.matters else None


def _misfits(found: Explanation) -> tuple[float, float]:
    """Of the positions and of the control, in their stated sigmas, or in the images' if those fit worse."""
    least = max(found.evidence.sigma0, 1.0)
    of_positions, of_control = (found.evidence.scale_of(kind, found.fitted) for kind in (Positions, ControlPoints))
    return of_positions / least, of_control / least


def _leaving_it_out(problem: Problem, reason: str, decisive: bool, overwhelming: bool) -> Systematic:
    mends = (Mend("navigation", reason, {"navigation": "none"}),)
    return Systematic(mends, _keeps_its_datum(problem, mends), decisive, overwhelming)


def _of_effects(flown: Flown, found: Explanation) -> Systematic:
    problem, chosen = flown.problem, found.systematic
    mends = tuple(mend_for(flown, effect, found.fitted, found.scale) for effect in chosen)
    overwhelming = found.is_decisive and found.distortion > found.evidence.critical
    scored = score(problem, np.hstack([effect.matrix.toarray() for effect in chosen])) if not overwhelming else None
    return Systematic(mends, _keeps_its_datum(problem, mends), found.is_decisive, overwhelming, scored)


def _both(flown: Flown, found: Explanation, rival: Fitted) -> str:
    def told(fitted: Fitted) -> str:
        mends = (mend_for(flown, effect, fitted, found.scale) for effect in fitted.model.systematic)
        text = " ".join(f"{mend.reason} For that, give {mend.options}." for mend in mends)
        text = text or descriptions.of_blunders(flown.problem, fitted)
        return text[0].lower() + text[1:]

    return (
        f"Two explanations fit alike, and give different results. Either {told(found.fitted)} Or {told(rival)} "
        "More control would decide between them."
    )


def _keeps_its_datum(problem: Problem, mends: Sequence[Mend]) -> bool:
    """Whether the parts that are held now would be held with these mends, but for a few stations."""
    setting = replace(problem.survey.setting, block=mended(problem.block, mends))
    if setting.strips is None and "strip" in (setting.block.navigation.shift, setting.block.navigation.drift):
        strips = sequence.strips_in_the_geometry(problem.selection.ties, *station_poses(problem.values))
        setting = replace(setting, strips=strips, strip_names=[""] * (strips.max() + 1))
    survey = Survey.of(setting)
    values = survey.unknowns.start(setting.block, known=problem.values)
    loose = sum(len(part.stations) for part in datum.examine(survey, values) if part.defect)
    return 10 * loose < problem.selection.stations


def outvoted_control(problem: Problem) -> str | None:
    """Blunders are the few. Where most of the control would go, something else is wrong, and this says so."""
    point, surveyed = problem.survey.own_point, problem.retained.control >= 0
    gone = ~problem.weights.alive
    gone[point[~problem.weights.marks.in_use & (point >= 0)]] = True
    count, total = np.count_nonzero(gone[surveyed]), np.count_nonzero(surveyed)
    if count <= max(total / 2, 2):
        return None
    return (
        f"{count} of {total} control points contradict the rest of the block, which points to a common cause: "
        "check the camera, the sigmas and the coordinate systems."
    )


def check_mounting(problem: Problem) -> Mend | None:
    """A unit that is mounted a quarter or a half turn from the camera, as start values that fit the tie points show.

    Its boresight gets that as a start value if it is estimated. If it is not, the mend for that is returned.
    """
    from_each = problem.survey[Attitudes].boresights(problem.values)
    if len(from_each) < 4 or problem.selection.free_network:
        return None
    u, _, vt = np.linalg.svd(np.median(from_each, axis=0))
    common = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt

    def typical_turn(boresight: np.ndarray) -> float:
        return float(np.quantile(np.linalg.norm(rotations.to_vector(from_each @ boresight.T), axis=1), 0.8))

    if typical_turn(rotations.from_opk(problem.values[Boresight][0])) > _TURNED > 2 * typical_turn(common):
        if not problem.block.navigation.estimate_boresight:
            return descriptions.of_boresight(problem, rotations.to_opk(common))
        problem.values = problem.values.changed(Boresight, rotations.to_opk(common)[None])
    return None


def refusal(sentence: str) -> AdjustmentError:
    """A warning as the error that stops the run."""
    return AdjustmentError(sentence[0].lower() + sentence[1:].rstrip("."))
