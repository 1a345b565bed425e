"""Parts of a block that nothing determines. They are set aside together, so that the rest can be adjusted."""

from dataclasses import dataclass

import numpy as np

from bundle.causes import datum as wording
from bundle.errors import AdjustmentError
from bundle.findings import Code, Finding, Severity
from bundle.model import datum, motions
from bundle.model.datum import PartDatum
from bundle.model.observations.start_attitude import SIGMA_OF_A_PART
from bundle.model.problem import Problem
from bundle.model.selection import Selection
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.station import Stations

NO_DATUM = "a separate part that control and navigation do not hold"
LOOSE = "they can move against the rest"
STRAY = 0.1  # of the stations: a smaller part is set aside rather than held by its start values


@dataclass(frozen=True, eq=False)
class Parts:
    aside: np.ndarray
    """The block's photos that are to be set aside."""
    held: np.ndarray
    """The stations that their start attitudes are to hold."""
    findings: list[Finding]


def judge_parts(survey: Survey, values: Values, attitudes_on_the_map: np.ndarray) -> Parts:
    """For a block that is no free network. `attitudes_on_the_map` is a mask of the block's photos."""
    selection, parts = survey.setting.selection, datum.examine(survey, values)
    undetermined, held, findings = list[PartDatum](), [np.zeros(0, np.int64)], []
    for part in parts:
        started = part.stations[attitudes_on_the_map[selection.first_photo[part.stations]]]
        if part.defect == 0:
            findings += wording.weak_datum(survey, values, part)
        elif len(started) and len(part.stations) >= STRAY * selection.stations and _can_only_roll(survey, part):
            held.append(started)
            findings.append(_held_by_start_values(survey, part))
        else:
            undetermined.append(part)
    stations = np.concatenate([held[0], *(part.stations for part in undetermined)])
    aside = selection.photos[np.isin(selection.station, stations)]
    if is_most(selection, aside):
        raise wording.no_datum(survey, max(undetermined, key=lambda part: len(part.stations)))
    return Parts(aside, np.concatenate(held), findings)


def _can_only_roll(survey: Survey, part: PartDatum) -> bool:
    """Positions along a line leave the turn about it open. Control along a line is the user's to mend."""
    flown = survey.station[part.placing_rows] >= 0
    is_a_turn = np.linalg.norm(part.axes[-1, motions.TURNS]) > 0.5
    return bool(part.defect == 1 and is_a_turn and len(np.unique(survey.station[part.placing_rows[flown]])) > 2)


def _held_by_start_values(survey: Survey, part: PartDatum) -> Finding:
    return Finding(
        Code.WEAK_DATUM,
        Severity.DOUBT,
        f"Nothing but its start values holds {wording.name_part(survey, part)} against "
        f"{wording.name_motions(survey, part)}, its roll. So it was held there, to within "
        f"{np.degrees(SIGMA_OF_A_PART):g} degrees, which the standard deviations allow for.",
        "Add a control point beside the strip, or observed attitudes.",
        wording.photos_of_part(survey, part),
    )


def is_most(selection: Selection, more: np.ndarray) -> bool:
    """Whether, with these further photos, more than half of those that have measurements would take no part."""
    left = len(selection.photos) - len(more)
    return 2 * left < len(selection.photos) + len(selection.lost_photos)


def refuse_a_remnant(survey: Survey) -> None:
    selection, names = survey.setting.selection, survey.setting.block.photos.names
    if is_most(selection, np.zeros(0)):
        reasons = " ".join(one.finding().text for one in selection.set_aside if one.kind == "photo" and len(one.names))
        raise AdjustmentError(
            f"only {len(selection.photos):,} of {len(selection.photos) + len(selection.lost_photos):,} photos can be "
            f"adjusted. {reasons} Measure more tie points there, or leave those photos out",
            names.take(selection.lost_photos),
        )


def loose_photos(problem: Problem, loose: np.ndarray) -> np.ndarray:
    """The block's photos that a singular factor lets move, from the mask of its slots.

    A free network is held at one station. If that lies in the smaller piece of its part, that piece is the loose one.
    """
    selection = problem.selection
    moving = np.count_nonzero(problem.unknowns.split(loose)[Stations.key], axis=1) > 0
    if selection.free_network:
        mostly = np.bincount(selection.parts, moving) > np.bincount(selection.parts) / 2
        moving ^= mostly[selection.parts]
    return selection.photos[moving[selection.station]]
