"""What a rig means for the navigation data and for the datum."""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.rotations import wrap
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.selection import heads_of_photos, stations_of
from bundle.model.survey import Survey
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.station import photo_poses, station_poses
from bundle.wording import counted

_APART = 4.0  # sigmas: two rows that differ by more are no repetition of one observation
_PRECISION = 1e-3  # of the distance to its neighbours: about how well tie points place one photo against another
_HOLDS = 10.0  # times its sigma: a base that is known less well gives no scale, as in `datum`


def once_for_each_station(block: Block) -> tuple[Block, list[Finding]]:
    """The block with one row of navigation data for each station: the reference photo's, or else the first head's.

    A head whose rows mostly differ from those kept at their stations observes something else, such as its own attitude,
    and never stands in for the reference.
    """
    navigation = block.navigation
    if not block.rigs or len(navigation) == 0:
        return block, []
    station, head = stations_of(block)[navigation.photo], heads_of_photos(block)[navigation.photo]
    observed = np.hstack([navigation.position, navigation.attitude])
    order = np.lexsort((head, np.isnan(observed).all(axis=1), station))
    kept = order[np.searchsorted(station[order], station)]
    repeats = kept != np.arange(len(kept))

    difference = observed - observed[kept]
    difference[:, 3:] = wrap(difference[:, 3:])
    apart = np.abs(difference) > _APART * np.hstack([navigation.sigma_position, navigation.sigma_attitude])
    columns = {name: own.copy() for name, own in vars(navigation).items() if isinstance(own, np.ndarray)}
    findings = []
    for name, differs in (("position", apart[:, :3].any(axis=1)), ("attitude", apart[:, 3:].any(axis=1))):
        is_its_own = np.bincount(head + 1, differs) > 0.5 * np.bincount(head + 1, repeats)
        columns[name][is_its_own[head + 1] & (head >= 0)] = np.nan
        if differs.any():
            findings.append(
                Finding(
                    Code.RIG_NAVIGATION,
                    Severity.WARNING,
                    f"The navigation {name} of {counted(int(differs.sum()), 'photo')} differs from that of the "
                    f"station, and was not used: {block.photos.names.listing(navigation.photo[differs])}. Navigation "
                    "data observe a rig's reference camera, once for each station.",
                    subjects=subjects_at(block.photos.names, navigation.photo[differs]),
                )
            )
    return replace(block, navigation=replace(navigation, **{n: own[~repeats] for n, own in columns.items()})), findings


def parts_with_a_base(survey: Survey, values: Values) -> np.ndarray:
    """A mask of the block's parts whose scale a rig gives: by two cameras whose positions in it are held or have
    priors, or in a free network by an offset that an earlier part has given its length.
    """
    selection, offsets = survey.setting.selection, survey.unknowns[Offsets]
    scaled = np.zeros(selection.parts.max() + 1, bool)
    if not offsets.heads:
        return scaled
    photos = np.flatnonzero((selection.measurements > 0) | selection.growing)
    station, head = selection.station[photos], selection.head[photos]
    position, part = photo_poses(values, selection).position[photos], selection.parts[station]
    sigma = np.append(offsets.sigmas[:, 0] * survey.setting.frame.metres_per_unit[0], 0.0)[head]
    if selection.free_network:
        first_part = np.full(len(offsets.heads) + 1, len(scaled))
        np.minimum.at(first_part, head, part)
        sigma[np.isnan(sigma) & (part > first_part[head])] = 0.0

    known = np.flatnonzero(np.isfinite(sigma))
    known = known[np.argsort(station[known], kind="stable")]
    other = known[np.searchsorted(station[known], station[known])]
    base = np.linalg.norm(position[known] - position[other], axis=1)
    least = _PRECISION * _typical_step(survey, values)
    scaled[part[known[base > _HOLDS * np.maximum(np.hypot(sigma[known], sigma[other]), least)]]] = True
    return scaled


def _typical_step(survey: Survey, values: Values) -> float:
    """The median distance from a station to the next one."""
    position, ties = station_poses(values).position, survey.setting.selection.ties
    steps = np.linalg.norm(np.diff(position, axis=0), axis=1)
    if len(tied := np.flatnonzero(np.diff(ties.indptr))):  # the order of the stations need not be that of the flight
        steps = np.linalg.norm(position[tied] - position[ties.argmax(axis=1)[tied]], axis=1)
    return float(np.median(steps)) if len(steps) else 0.0
