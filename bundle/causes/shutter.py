"""A rolling shutter or an affinity that the stated cameras lack, and that the residuals ask for.

Both stretch the image along one axis, and a block takes most of that for a stretch of the ground. So they show where
control or navigation contradict the images, and there they would otherwise be taken for blunders.
"""

from dataclasses import dataclass, replace

import numpy as np

from blocks.camera_settings import AFFINITY, has_affinity, with_camera_settings
from blocks.cameras.camera import READOUT
from bundle.causes.explanation import Evidence
from bundle.causes.mends import Mend
from bundle.causes.systematic import Systematic
from bundle.model.exposures import shutters_of
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import places
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.velocity import Velocities
from bundle.precision.camera_candidates import Fit, score_cameras

_MOST_CAMERAS = 8  # each costs three solutions with the factor, and a block of many has too little for each
_DECISIVE = 4.0  # times the critical value's square, for each unknown
_MOST, _NEARLY_ALL = 0.5, 0.9  # of the survey's misfit
_MATTERS = 2.0  # standard deviations of the photos
_NAMES = np.array([READOUT, *AFFINITY])


@dataclass(frozen=True, eq=False)
class _Asked:
    mend: Mend
    fit: Fit
    merit: float
    """What it explains, over the least that is significant."""


def _velocities(problem: Problem) -> np.ndarray | None:
    """The stations', if every camera could be given a readout."""
    if any(camera.height is None for camera in problem.block.cameras.values()):
        return None
    velocities = problem.unknowns[Velocities].at(station_poses(problem.values).position)
    return velocities if np.isfinite(velocities).all() else None


def _slots(problem: Problem, rolling: bool) -> np.ndarray:
    """(cameras, `_NAMES`): the slots that are tried, and -1 for the others."""
    slots = np.full((len(problem.block.cameras), len(_NAMES)), -1)
    for row, camera in zip(slots, problem.block.cameras.values(), strict=True):
        for at, name in enumerate(_NAMES.tolist()):
            if name not in camera.estimate and (rolling if name == READOUT else has_affinity(camera)):
                row[at] = places(camera, [name])[0]
    return slots


def _mend(problem: Problem, cameras: np.ndarray, names: np.ndarray, fit: Fit, scale: float) -> Mend:
    """In the words of the parameter that is most significant."""
    most = int(np.argmax(np.abs(fit.estimate) / np.where(fit.sigma > 0, fit.sigma, np.inf)))
    name, camera = list(problem.block.cameras.items())[cameras[most]]
    value, sigma = camera.value(names[most]) + fit.estimate[most], scale * fit.sigma[most]
    if names[most] == READOUT:
        reason = f"Camera {name} seems to have a rolling shutter, with a readout of {value:.3g} ± {sigma:.1g} seconds."
        return Mend("readout", reason, {"readout": "estimate"})
    reason = f"The images of camera {name} seem stretched or sheared, by {names[most]} = {value:.3g} ± {sigma:.1g}."
    return Mend("affinity", reason, {"affinity": "estimate"})


def _asked_for(evidence: Evidence) -> _Asked | None:
    """The better of the two, if either is significant."""
    problem, scale = evidence.problem, max(evidence.sigma0, 1.0)
    if len(problem.block.cameras) > _MOST_CAMERAS:
        return None
    velocities, exposures, values = _velocities(problem), problem.exposures, problem.values
    if (slots := _slots(problem, velocities is not None)).max() < 0:
        return None
    if velocities is not None:
        exposures = replace(exposures, shutters=shutters_of(with_camera_settings(problem.block, readout="estimate")))
        values = values.changed(Velocities, velocities)
    (cameras, parameters), column = np.nonzero(slots >= 0), np.full(slots.shape, -1)
    column[cameras, parameters] = np.arange(len(cameras))
    poses = exposures.records(values, problem.movable, problem.ground_height)
    candidates = score_cameras(problem, poses, slots, column)
    best, most = None, 0.0
    for chosen in filter(len, (np.flatnonzero(parameters == 0), np.flatnonzero(parameters > 0))):
        fit = candidates.fit(chosen)
        least = fit.unknowns * (evidence.critical * scale) ** 2
        if fit.explained - least > most:
            mend = _mend(problem, cameras[chosen], _NAMES[parameters[chosen]], fit, scale)
            best, most = _Asked(mend, fit, fit.explained / least), fit.explained - least
    return best


def _misfit(evidence: Evidence, residuals: np.ndarray) -> float:
    """What the survey's sum of squares has beyond its noise."""
    tested = evidence.shares > 0
    return float(residuals[tested] @ residuals[tested] - max(evidence.sigma0, 1.0) ** 2 * evidence.shares.sum())


def _survey_misfits(evidence: Evidence) -> bool:
    """The variance of that sum is at most twice its degrees of freedom."""
    noise = max(evidence.sigma0, 1.0) ** 2 * np.sqrt(2 * max(evidence.shares.sum(), 1.0))
    return _misfit(evidence, evidence.residuals) > evidence.critical * noise


def find_in_the_cameras(evidence: Evidence, rival: Systematic | None) -> Systematic | None:
    """What accounts for a misfit of the survey better than any one blunder does. If the navigation data could account
    for it too, as `rival` says, it must leave next to nothing to them.
    """
    if not _survey_misfits(evidence) or (asked := _asked_for(evidence)) is None or asked.merit < _DECISIVE:
        return None
    problem, before, tested = evidence.problem, evidence.residuals, evidence.shares > 1e-9
    after = before - (problem.now.equations.plain @ asked.fit.step)[: len(before)]
    share = 1 - _misfit(evidence, after) / _misfit(evidence, before)
    by_one_blunder = (before[tested] ** 2 / evidence.shares[tested]).max()
    if share < (_MOST if rival is None else _NEARLY_ALL) or asked.fit.explained < by_one_blunder:
        return None
    distortion = evidence.moves(asked.fit.step)[1] / max(evidence.sigma0, 1.0)
    return Systematic((asked.mend,), possible=True, decisive=True, overwhelming=distortion > evidence.critical)


def advice_on_the_cameras(evidence: Evidence) -> list[str]:
    """For a finished block that misfits its stated sigmas, or has none. No lens is perfect, so this is only offered."""
    problem, now = evidence.problem, evidence.problem.now
    misfits = now.cost - now.redundancy > evidence.critical * np.sqrt(2 * max(now.redundancy, 1))
    if not (misfits or problem.block.assumed or _survey_misfits(evidence)) or (asked := _asked_for(evidence)) is None:
        return []
    matters = evidence.moves(asked.fit.step)[1] > _MATTERS * max(evidence.sigma0, 1.0)
    return [asked.mend.advised(problem.block)] if matters and asked.merit > _DECISIVE else []
