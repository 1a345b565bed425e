"""The datum: whether control and navigation hold each connected part against the seven motions of a similarity."""

import numpy as np

from blocks.block import Block
from bundle.errors import AdjustmentError
from bundle.factor import rank
from bundle.factor.solvers import ORTHOGONAL
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model import motions
from bundle.model.datum import PartDatum, examine
from bundle.model.problem import Problem
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import Unknown, Values
from bundle.model.unknowns.point import Points
from bundle.model.unknowns.station import Stations, station_poses
from bundle.numerics.indices import members_of
from bundle.wording import counted, first_few, in_words

_WEAK = 10.0  # how much less well than the control itself the block's edge may be held
_MOST_NAMED = 30


def name_part(survey: Survey, part: PartDatum) -> str:
    selection = survey.setting.selection
    if len(part.stations) == selection.stations:
        return "the block"
    return f"the part with the photos {survey.setting.block.photos.names.listing(selection.first_photo[part.stations])}"


def photos_of_part(survey: Survey, part: PartDatum) -> tuple[str, ...]:
    """As a finding's subjects: none if it is the whole block."""
    selection = survey.setting.selection
    if len(part.stations) == selection.stations:
        return ()
    return subjects_at(survey.setting.block.photos.names, selection.first_photo[part.stations])


def no_datum(survey: Survey, part: PartDatum) -> AdjustmentError:
    """The error for a part that can move, naming the motion."""
    block, what = survey.setting.block, name_part(survey, part)
    names = block.photos.names.take(survey.setting.selection.first_photo[part.stations])
    if len(part.places) == 0 and what == "the block":
        return AdjustmentError(
            "the photos that can be adjusted have neither control nor navigation: what the block has lies in photos "
            "or points that were set aside. Measure more, or leave it out to adjust a free network",
            names,
        )
    if len(part.places) == 0:
        return AdjustmentError(
            f"{what} shares no point with the rest, and has neither control nor navigation. Measure tie points "
            "that join it to the rest, give it control, or leave its photos out",
            names,
        )
    return AdjustmentError(
        f"the datum of {what} is not determined: nothing holds it against {name_motions(survey, part)}"
        f"{' (navigation positions with a shift do not hold a position)' * (block.navigation.shift != 'none')}"
        ". Give at least two full control points and a third height, well off the line between them",
        names,
    )


def weak_datum(survey: Survey, values: Values, part: PartDatum) -> list[Finding]:
    """A finding, if a part that is held is held badly."""
    moved = motions.of_places(station_poses(values).position[part.stations]) @ part.about
    growth = np.linalg.norm(moved @ (part.axes.T / part.strength), axis=2).max() / np.median(part.sigma)
    if len(part.stations) == 1 or growth <= _WEAK:
        return []
    return [
        Finding(
            Code.WEAK_DATUM,
            Severity.DOUBT,
            f"The datum of {name_part(survey, part)} is weak: what holds it is clustered or nearly on a line, so an "
            f"error there is {growth:.0f} times as large at the far edge.",
            "Add control near the corners.",
            photos_of_part(survey, part),
        )
    ]


def weak_tilt(survey: Survey, values: Values) -> list[Finding]:
    """A finding, if a free network is levelled by observations that hardly tell which way is up. Level lengths do so
    by the slopes of their lines alone.
    """
    if not (counted_rows := survey.tested & ~survey.check).any():
        return []
    worst = 0.0
    for part in examine(survey, values):
        held = slice(7 - part.defect)
        worst = max(worst, float(np.linalg.norm(part.axes[held, motions.TURNS].T / part.strength[held])))
    if worst <= _WEAK * np.median(survey.sigma[counted_rows]):
        return []
    statement = (
        f"Only its distances level this free network, and they leave the height of its edge uncertain by {worst:.2g} "
        "or more. The standard deviations include that tilt."
    )
    remedy = "Give height differences across the block, or slope distances alone."
    return [Finding(Code.WEAK_DATUM, Severity.WARNING, statement, remedy)]


def refuse_unmarked_control(block: Block) -> None:
    """The user means the block to stand on its control, and it would not."""
    names = block.control.names.take(~block.control.check & np.isfinite(block.control.position).any(axis=1))
    if len(names) and (block.points.names.find(names) < 0).all():
        raise AdjustmentError(
            f"none of the control points ({names.listing(np.arange(len(names)))}) is marked in any photo. Give their "
            "image measurements with --marks, which aerobundle mark helps to find, or check that the names agree; or "
            "leave the control out",
            names,
        )


def name_motions(survey: Survey, part: PartDatum) -> str:
    """Those that nothing holds."""
    free = part.axes[7 - part.defect :]
    found, shifts = [], [axis for k, axis in enumerate("XYZ") if np.linalg.norm(free[:, k]) > 0.99]
    if shifts:
        found.append(f"a shift in {' and '.join(shifts)}")
    _, sizes, axes = np.linalg.svd(free[:, motions.TURNS], full_matrices=False)
    axes = axes[sizes > 0.3]
    if len(axes) == 1:
        found.append(_name_turn(survey, part, axes[0]))
    elif len(axes):
        found.append("tilts" if len(axes) == 2 and np.abs(axes[:, 2]).max() < 0.3 else "rotations")
    if np.linalg.norm(free[:, motions.SCALE]) > 0.3:
        found.append("a change of scale")
    return in_words(found or ["a shift"])


def _name_turn(survey: Survey, part: PartDatum, axis: np.ndarray) -> str:
    in_plan = survey.component[part.placing_rows] == 0
    rows, places = part.placing_rows[in_plan], part.places[in_plan]
    along = places @ axis
    if len(places) > 1 and np.ptp(along) > 0.9 * np.ptp(places, axis=0).max() > 0:
        first, last = (name[1] for name in survey.names(np.sort(rows[[along.argmin(), along.argmax()]])))
        return f"a rotation about the line from {first} to {last}"
    return "a rotation about the vertical" if abs(axis[2]) > 0.9 else "a tilt"


def loose_slots(problem: Problem) -> np.ndarray:
    """A mask of the slots that can move at no cost, once a factor has proved singular. It spoils the factor."""
    return problem.columns.by_slot(rank.free_columns(problem.system, problem.now.equations)) > 0


def undetermined(problem: Problem, loose: np.ndarray) -> AdjustmentError:
    """The error for a singular factor, with the unknowns that can move."""
    of_kind, named, listed = problem.unknowns.split(loose), [], []
    moving = of_kind[Stations.key].any(axis=1)
    for kind in sorted(problem.unknowns, key=lambda kind: isinstance(kind, Stations)):
        named += (names := _loose_members(kind, of_kind[kind.key]))
        if isinstance(kind, Stations) and moving.all() and moving.size > 1:
            listed.append("all photos")
        elif names:
            listed.append(f"{kind.noun.replace('_', ' ')}{'s' * (len(names) > 1)} {first_few(names, _MOST_NAMED)}")
    if any(own.any() for key, own in of_kind.items() if key not in (Stations.key, Points.key)):
        causes = ["Estimate fewer camera or navigation parameters, give them priors, or add control"]
    elif moving.any() and not moving.all():
        causes = [
            f"{counted(int(moving.sum()), 'photo')} can move against the rest, as when they hang on "
            "one point or on a line of points. Measure more tie points between them and the rest, or give them control"
        ]
    else:
        causes = ["Add control or tie points"]
    gone = problem.observed & ~problem.weights.marks.in_use
    if nouns := [counted(int(gone[rows].sum()), kind.noun) for kind, rows in problem.survey if gone[rows].any()]:
        causes.append(f"{in_words(nouns)} had been removed as blunders")
    if (solver := problem.system.solver) not in ORTHOGONAL:
        causes.append(f"If the block is only very weak, the householder solver can adjust it where {solver} cannot")
    return AdjustmentError(f"the block does not determine {'; '.join(listed)}. {'. '.join(causes)}", named)


def _loose_members(kind: Unknown, loose: np.ndarray) -> list[str]:
    """A photo or a point moves as a whole. Of any other member, the elements are named."""
    members = np.flatnonzero(loose.any(axis=1)).tolist()
    if isinstance(kind, Stations | Points):
        return [kind.names[member] for member in members]
    elements = ([kind.elements(member)[at] for at in np.flatnonzero(loose[member]).tolist()] for member in members)
    return [f"{kind.names[member]} ({', '.join(own)})" for member, own in zip(members, elements, strict=True)]


def describe_parts(survey: Survey) -> list[Finding]:
    selection, names = survey.setting.selection, survey.setting.block.photos.names
    parts = members_of(selection.parts[selection.station], selection.parts.max() + 1)
    if len(parts) == 1:
        return []
    sizes = "; ".join(f"{counted(len(part), 'photo')} with {names[selection.photos[part[0]]]}" for part in parts[:6])
    statement = f"The block has {len(parts):,} parts that share no point ({sizes}{'; ...' * (len(parts) > 6)})."
    first_photos = subjects_at(names, (selection.photos[part[0]] for part in parts))
    return [Finding(Code.PARTS, Severity.WARNING, statement, subjects=first_photos)]
