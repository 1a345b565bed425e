"""What may be wrong with the cameras. All but a rolling shutter are warps of the image, in half diagonals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from blocks.camera_settings import has_affinity
from blocks.cameras.camera import READOUT, Camera
from bundle.hypotheses import priors
from bundle.hypotheses.effects import Effect, Name
from bundle.model.exposures import rows_of_the_readout
from bundle.model.problem import Problem
from bundle.model.rays import warping
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.velocity import Velocities
from bundle.model.warps import beyond, lens_terms
from bundle.precision.beside import Lenses

_AS_IN_OPENCV = {"fx": "f", "fy": "f", "cx": "x0", "cy": "y0", "p1": "p2", "p2": "p1"}
_COUNTED_FROM_ZERO = {"p0": "p1", "p1": "p2"} | {f"k{order}": f"k{order + 1}" for order in range(6)}
_PER_DEGREE = 0.5  # a smooth function's terms fall off with their degree; Ebner's twelve end at the third but for two


def lenses_of(problem: Problem) -> Lenses:
    """A camera that has no readout yet gets a column for one, if the photos' velocities can be told."""
    warps, cameras = problem.warps, list(problem.block.cameras.values())
    records = np.zeros((len(warps.camera), warping.RECORD))
    if len(warps.cameras):
        records[:, : warping.FRAME] = warps.frames[warps.camera]
    if all(camera.frame is not None and not camera.has_rolling_shutter for camera in cameras):
        velocity = problem.unknowns[Velocities].at(station_poses(problem.values).position)
        if np.isfinite(velocity).all():
            rows = np.array([rows_of_the_readout(replace(camera, readout=1.0)) for camera in cameras])
            records[:, warping.ROW_SLOPE : warping.VELOCITY] = rows[problem.exposures.camera]
            records[:, warping.VELOCITY :] = velocity[problem.selection.station]
    return Lenses(records, warps.first_columns, warps.size)


def term_of(camera: Camera, parameter: str) -> str:
    """Brown's name for it. OpenCV and the models like it have his p1 and p2 the other way round."""
    own = camera.definition.parameters
    names = (_AS_IN_OPENCV if "cx" in own else {}) | (_COUNTED_FROM_ZERO if "k0" in own else {})
    return names.get(parameter, parameter)


def _estimated_terms(camera: Camera) -> set[str]:
    free = {*camera.estimate, *camera.varying}
    return {term_of(camera, name) for name in free} | ({"b1"} if {"fx", "fy"} <= free else set())


def _of_a_camera(
    name: str, camera: Camera, frame: np.ndarray, first: int, moving: bool, of_its_lens: priors.Prior
) -> Iterator[Effect]:
    columns, terms, estimated = first + np.arange(warping.TERMS), lens_terms(frame), _estimated_terms(camera)
    # What the block's own unknowns can do is left to them, so that they stay the lens that goes best with the poses.
    # Otherwise the noise in their columns would be all that tells the two apart. With the image's centre, a turn of the
    # photo does the same as a tilt of the image plane. A scale and a centre stay whole: the poses can follow them.
    free = sorted(estimated & terms.keys()) + [f"tilt in {axis}" for axis in "xy" if f"{axis}0" in estimated]
    fitted, reach = np.array([terms[term] for term in dict.fromkeys([*free, "f", "x0", "y0"])]), np.hypot(*frame[2:])
    from_the_unit = beyond(frame, fitted, len(free)) / reach

    def of_terms(effect: Name, prior: priors.Prior, sizes: dict[str, float], **keywords: str) -> Iterator[Effect]:
        if held := [term for term in sizes if term not in estimated]:
            on_columns, root = np.array([terms[term] for term in held]).T, np.diag([sizes[term] for term in held])
            labels = [("", term) for term in held]
            yield Effect(effect, name, labels, columns, from_the_unit @ on_columns, [(prior, reach * root)], keywords)

    degree = np.tile(warping.DEGREES.sum(axis=1), 2)
    bending = np.flatnonzero(degree > 1)
    shapes = [("", f"{axis} P{across}{down}") for axis in "xy" for across, down in warping.DEGREES.tolist()]
    root = np.diag(reach * _PER_DEGREE ** np.maximum(degree[bending] - 3, 0))
    labels, ways = [shapes[at] for at in bending], [(priors.DEFORMATION, root)]
    yield Effect(Name.DEFORMATION, name, labels, columns, from_the_unit[:, bending], ways)
    yield from of_terms(Name.LENS, of_its_lens, priors.DATA_SHEET)
    stating = {"affinity": "estimate"} if has_affinity(camera) else {}
    yield from of_terms(Name.AFFINITY, priors.AFFINITY, {"b1": 1.0, "b2": 1.0}, **stating)
    if moving:
        one, ways = np.eye(1), [(priors.READOUT, np.eye(1))]
        column = np.array([first + warping.READOUT])
        yield Effect(Name.READOUT, name, [("", "seconds")], column, one, ways, {READOUT: "estimate"})


def of_cameras(problem: Problem, lenses: Lenses, of_a_lens: priors.Prior) -> Iterator[Effect]:
    """A value is how far its term moves the image at its corner or edge, in the measurements' unit."""
    warps, cameras = problem.warps, list(problem.block.cameras.items())
    for at, (name, camera) in enumerate(cameras[one] for one in warps.cameras):
        frame, moving = warps.frames[at], bool(lenses.records[:, warping.VELOCITY :].any())
        yield from _of_a_camera(name, camera, frame, at * warping.OF_A_CAMERA, moving, of_a_lens)
        flights = np.flatnonzero([owner == at for owner, _ in warps.flights])
        if len(flights) and not camera.varying:
            labels = [(warps.flights[flight][1], term) for flight in flights for term in ("f", "x0", "y0")]
            columns = (warps.first_of_flight(flights)[:, None] + np.arange(warping.OF_A_FLIGHT)).ravel()
            reach, each = np.hypot(*frame[2:]), np.eye(len(labels))
            ways = [(priors.LENS_OF_A_FLIGHT, each * reach)]
            yield Effect(Name.LENS_OF_FLIGHTS, name, labels, columns, each / reach, ways)
