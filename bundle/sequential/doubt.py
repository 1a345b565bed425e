"""The doubt about systematic errors, as a result has left it. Edits do not lessen it.

Each of its columns is one way in which the corrections may be wrong, with what that does to the unknowns. The tie
points follow their photos and the warps, so a point that is added later has its share too.
"""

import numpy as np
from scipy.spatial import KDTree

from blocks.cameras.model import OUT_SIZE
from bundle.model.rays.warping import fill_columns
from bundle.model.unknowns.station import Stations
from bundle.sequential.geometry import Geometry, Scope
from bundle.sequential.opening import Doubt


def _of_columns(doubt: Doubt, geometry: Geometry) -> np.ndarray:
    """A station that took no part in the result has the doubt of the nearest that did."""
    moves = np.zeros((geometry.size, doubt.of_warps.shape[1]))
    for key, own in doubt.of_unknowns.items():
        columns = geometry.first_columns[key]
        moves[columns[columns >= 0]] = own[columns >= 0]
    centres, columns = geometry.values[Stations][:, :3], geometry.stations
    if len(others := np.setdiff1d(np.arange(len(centres)), doubt.stations)):
        nearest = doubt.stations[KDTree(centres[doubt.stations]).query(centres[others])[1]]
        moves[columns[others]] = moves[columns[nearest]]
    return moves


def moves_of(doubt: Doubt, geometry: Geometry, labels: np.ndarray) -> np.ndarray:
    """A root of what the doubt adds to the cofactors of these unknowns."""
    of_columns, (point, axis) = _of_columns(doubt, geometry), np.divmod(-1 - labels, 3)
    moves = of_columns[labels.clip(0)] * (labels >= 0)[:, None]
    rows = geometry.rows(Scope(np.unique(point[labels < 0])))
    if len(rows.points) == 0:
        return moves
    followed = (rows.matrix @ of_columns)[: rows.starts[-1]]
    taken = np.add.reduceat(rows.basis[:, :, None] * followed[:, None, :], rows.starts[:-1])
    if size := doubt.lenses.size:
        tracks, rays, numbers, _ = geometry.seen(rows.points, geometry.values)
        photos = np.unique(geometry.measurements.rays["photo"][numbers])
        slot = np.append(doubt.slot, -1)[photos.clip(max=len(doubt.slot))]
        lenses = doubt.lenses.take(np.where(slot < 0, doubt.slot_of_camera[geometry.exposures.camera[photos]], slot))
        columns, on_points = np.zeros((len(numbers), 2, size)), np.zeros((len(taken), 3, size))
        fill_columns(
            tracks, rows.jacobian, 0, rays, rays.xy, rays.weight, *lenses[:2], columns, on_points, np.empty(OUT_SIZE)
        )
        taken += on_points @ doubt.of_warps
    tied = (labels < 0) & np.isin(point, rows.points)
    moves[tied] = (-rows.inverse @ taken)[np.searchsorted(rows.points, point[tied]), axis[tied]]
    return moves
