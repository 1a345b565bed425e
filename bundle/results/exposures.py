"""The precision of what is the sum of an unknown of its own and of a shared one: a head's photo, which has its
station's pose and the rig's offset, and a parameter that deviates from its camera's. And the tables of those.
"""

from typing import Any

import numpy as np

from blocks.names import Names
from bundle.model.problem import Problem
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.deviation import FlightDeviations, PhotoDeviations
from bundle.model.unknowns.kind import OPK, XYZ
from bundle.model.unknowns.offset import Offsets, in_user_terms
from bundle.model.unknowns.site import ELEMENTS, Site
from bundle.model.unknowns.station import Stations, station_poses
from bundle.results.outcome import Outcome
from bundle.results.table import Table, spread


def joint_cofactors(outcome: Outcome, own: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """(n, k + m, k + m), for (n, k) and (n, m) columns of one node each, with -1 for none.

    The selected inverse keeps only each node's own block, so each distinct shared column costs a solution.
    """
    across = np.zeros((*own.shape, shared.shape[1]))
    for column in np.unique(shared[shared >= 0]) if outcome.tests is not None else ():
        row, at = np.nonzero(shared == column)
        across[row, :, at] = outcome.cofactors_with(column)[own[row]]
    return np.block([[outcome.cofactors(own), across], [across.mT, outcome.cofactors(shared)]])


def photo_columns(problem: Problem, photos: Any) -> tuple[np.ndarray, np.ndarray]:
    """For some photos that take part: the columns (n, 12) of the station and the offset, with -1 for what is held, and
    the derivatives (n, 6, 12) of the photo's step by those. Without rigs there are only the station's six.
    """
    selection = problem.selection
    station = selection.station[photos]
    columns = np.where(problem.movable, problem.columns[Stations], -1)[station]
    if not problem.block.rigs:
        return columns, np.broadcast_to(np.eye(6), (len(station), 6, 6))
    stations = station_poses(problem.values).take(station)
    of_offsets = np.vstack([problem.columns[Offsets], np.full(6, -1)])[selection.head[photos]]
    return np.hstack([columns, of_offsets]), stations.derivatives_of(problem.photos.take(photos))


def photo_cofactors(outcome: Outcome, photos: Any) -> np.ndarray:
    """(photos, 6, 6): of each photo's step, under the datum that the adjustment held."""
    columns, by_unknowns = photo_columns(outcome.problem, photos)
    if columns.shape[1] == 6:
        cofactors = outcome.cofactors(columns)
    else:
        cofactors = by_unknowns @ joint_cofactors(outcome, columns[:, :6], columns[:, 6:]) @ by_unknowns.mT
    problem, scale = outcome.problem, outcome.problem.columns[Site][0, ELEMENTS.index("scale")]
    if scale < 0 or problem.block.crs is None or outcome.tests is None:
        return cofactors
    # The projection of a site grid was made with the estimated scale, whose error is thus in the flying heights.
    across, by_scale = outcome.cofactors_with(scale), np.zeros((len(columns), 6, 1))
    by_scale[:, 2] = -problem.flying_height
    shared = (by_unknowns @ across[columns][:, :, None]) * by_scale.mT
    return cofactors + shared + shared.mT + across[scale] * by_scale * by_scale.mT


def rigs_table(outcome: Outcome) -> Table:
    """Each camera of each rig. The reference has no offset."""
    problem, inner, offsets = outcome.problem, outcome.inner, outcome.problem.unknowns[Offsets]
    values, columns = problem.values[Offsets], problem.columns[Offsets]
    cofactors = outcome.cofactors(columns)
    if inner is not None and offsets.heads:  # what is free changes with the scale
        g = inner.defect.rows(offsets.motions(values), offsets.part) * offsets.free[:, :, None]
        cofactors = inner.transformed(cofactors, g, inner.on_nodes[columns] * offsets.free[:, :, None])
    figures, to_user = in_user_terms(values, problem.frame, outcome.unit)
    sigmas = np.where(offsets.free, outcome.sigmas(to_user @ cofactors @ to_user.mT), 0.0)
    sigmas[offsets.undetermined.repeat(3, axis=1)] = np.nan
    unstated = np.array([None in (head.offset.position, head.offset.angles) for head in offsets.heads], bool)
    figures[unstated & ~offsets.takes_part] = np.nan

    rows = [(name, camera) for name, rig in problem.block.rigs.items() for camera in rig.cameras]
    head = Names(offsets.names).find(camera for _, camera in rows)
    table: dict[str, Any] = {"rig": Names(rig for rig, _ in rows), "camera": Names(camera for _, camera in rows)}
    for prefix, own in (("", figures), ("sigma_", sigmas)):
        table |= spread((*XYZ, *OPK), np.vstack([own, np.zeros(6)])[head], prefix)
    return Table.of(table)


def deviations_table(outcome: Outcome) -> Table:
    """Each parameter that is a photo's or a flight's own, with the camera's value added."""
    problem, rows = outcome.problem, list[tuple]()
    cameras = list(problem.block.cameras)
    for kind in (problem.unknowns[PhotoDeviations], problem.unknowns[FlightDeviations]):
        member, element = np.nonzero(kind.free)
        camera, deviation = kind.members.camera[member], problem.values[type(kind)][member, element]
        columns = problem.columns[kind][member, element, None], problem.columns[Cameras][camera, element, None]
        sigma = outcome.sigmas(joint_cofactors(outcome, *columns).sum(axis=(1, 2), keepdims=True))[:, 0]
        value = problem.values[Cameras][camera, element] + deviation
        for at, owner in enumerate(kind.members.owner.take(member)):
            owners = (owner, "") if kind.each == "photo" else ("", owner)
            parameter = kind.elements(member[at])[element[at]]
            rows.append((cameras[camera[at]], *owners, parameter, value[at], sigma[at], deviation[at]))
    words = dict.fromkeys(("camera", "photo", "flight", "parameter"), str)
    return Table.of_rows(rows, **words, value=float, sigma=float, deviation=float)
