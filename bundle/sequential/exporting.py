"""The block that a sequential adjustment has come to: the observations in use, with the estimates as start values."""

from dataclasses import replace
from typing import Any

import numpy as np

from blocks.block import Block, Control, Points
from blocks.errors import InputError
from blocks.names import Names
from bundle.model.tables import taken
from bundle.sequential.geometry import Geometry


def to_block(geometry: Geometry, started: np.ndarray, x: np.ndarray) -> Block:
    """After the steps x. A head that has start values rides on its station."""
    measurements, survey = geometry.measurements, geometry.survey
    rows = measurements.table(measurements.in_use)
    if len(rows) == 0:
        raise InputError("no measurement is in use, so there is no block yet; add some first")
    points, point = np.unique(rows.point, return_inverse=True)
    # Control may wait for its point's measurements, but a block has no place for a distance that does.
    absent = (survey.points @ ~np.isin(geometry.ledger.retained, points)) & (survey.own_point < 0)
    block = survey.without(geometry.ledger.block, absent | ~(geometry.ledger.in_use | survey.check))
    block = replace(survey.unknowns.written_into(block, geometry.moved(x)), observations=measurements.rectified(rows))
    if (film := measurements.film_of(rows)) is not None:
        block = film.as_scanned(block)

    photos, flown = np.flatnonzero(geometry.measured[geometry.exposures.station] & started), block.navigation
    given = np.hstack([flown.position, flown.attitude, *([] if flown.velocity is None else [flown.velocity])])

    def of_photos(table: Any) -> Any:
        table = taken(table, np.isin(table.photo, photos))
        return replace(table, photo=np.searchsorted(photos, table.photo).astype(np.int32))

    return replace(
        block,
        photos=taken(block.photos, photos),
        points=Points(Names(geometry.register.point_names).take(points), geometry.positions(points, x)[0]),
        observations=replace(of_photos(block.observations), point=point.astype(np.int32)),
        control=_in_use(block.control),
        navigation=of_photos(taken(flown, np.isfinite(given).any(axis=1))),
        fiducials=of_photos(block.fiducials),
        notes=(),
        sources=(),  # the files no longer hold this block, so a report must not give their checksums
    )


def _in_use(control: Control) -> Control:
    """With the check points that have not become control."""
    used = ~control.check & np.isfinite(control.position).any(axis=1)
    control = taken(control, used | (control.check & (control.names.take(used).find(control.names) < 0)))
    if control.correlation is None:
        return control
    weighted = control.sigma != 0  # a coordinate that is held is correlated with none
    return replace(control, correlation=control.correlation * (weighted[:, [0, 0, 1]] & weighted[:, [1, 2, 2]]))
