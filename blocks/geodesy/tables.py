"""Bring control and navigation from their own systems into the block's."""

from dataclasses import dataclass, replace

import numpy as np

from blocks import correlations
from blocks.block import Block
from blocks.errors import InputError
from blocks.geodesy.frame import frame_for
from blocks.geodesy.routes import ANY_ACCURACY, OnlyBallpark, Route, axes_turn, frame_route, route_for
from blocks.geodesy.systems import sigma_unit, system
from blocks.names import Names

_NEGLIGIBLE = 0.3
"""The share of its sigma by which a converted coordinate may depend on one that was not observed."""
_MILLIMETRE = 0.001
_TAKEN_BY_A_SHIFT = 10.0
"""Metres. The error of a registered change of datum is nearly the same all over a block, up to about this size."""
_OWN_FRAME_BEYOND = 200_000
"""Start values this far from the survey are in a model's own frame, which must not go through the projection."""
_NO_TURN = 1e-6
"""Radians by which two axes may seem to turn into each other, from the rounding of numerical derivatives."""


@dataclass(frozen=True, eq=False)
class _Table:
    what: str
    names: Names
    position: np.ndarray
    sigma: np.ndarray
    correlation: np.ndarray | None
    crs: str
    start: np.ndarray
    """Start values of the same places in the block's system, or NaN."""
    velocity: np.ndarray | None = None
    shifted: bool = False
    """Whether the positions get an unknown shift, which takes up the error of a change of datum."""


def to_block_system(block: Block) -> Block:
    """The block with all its coordinates and their covariances in its own system. Attitudes always refer to that."""
    control, navigation = block.control, block.navigation
    if control.crs is not None:
        start = np.full((len(control), 3), np.nan)
        if block.points.position is not None:
            point = block.points.names.find(control.names)
            start[point >= 0] = block.points.position[point[point >= 0]]
        table = _Table(
            "control point", control.names, control.position, control.sigma, control.correlation, control.crs, start
        )
        table, notes = _converted(table, block)
        control = replace(control, position=table.position, sigma=table.sigma, correlation=table.correlation, crs=None)
        block = replace(block, control=control, notes=block.notes + notes)
    if navigation.crs is not None:
        names, start = block.photos.names.take(navigation.photo), block.photos.position[navigation.photo]
        table = _Table(
            "navigation row",
            names,
            navigation.position,
            navigation.sigma_position,
            navigation.correlation,
            navigation.crs,
            start,
            navigation.velocity,
            shifted=navigation.shift != "none",
        )
        try:
            table, notes = _converted(table, block)
        except OnlyBallpark:
            if not _can_carry_a_shift(block):
                raise
            sentence = (
                f"No transformation from {navigation.crs} to {block.crs} is known, so the positions got an unknown "
                "shift, which the control determines."
            )
            table, notes = _converted(table, block, ANY_ACCURACY)[0], (sentence,)
            navigation = replace(navigation, shift="block") if navigation.shift == "none" else navigation
        navigation = replace(
            navigation,
            position=table.position,
            sigma_position=table.sigma,
            correlation=table.correlation,
            velocity=table.velocity,
            crs=None,
        )
        block = replace(block, navigation=navigation, notes=block.notes + notes)
    return replace(block, notes=block.notes + _geoid_note(block))


def _can_carry_a_shift(block: Block) -> bool:
    """Whether control that is seen in the photos gives X, Y and Z."""
    used = ~block.control.check & (block.points.names.find(block.control.names) >= 0)
    return bool(np.isfinite(block.control.position[used]).any(axis=0).all())


def _geoid_note(block: Block) -> tuple[str, ...]:
    """A sentence if the block's frame has to do without the geoid of its system, unless the block has it already."""
    if block.crs is None or block.geoid is not None or system(block.crs).vertical_datum is None:
        return ()
    places = np.vstack([block.control.position, block.navigation.position])
    places = places[np.isfinite(places).all(axis=1)]
    if len(places) == 0 or not frame_route(system(block.crs), np.median(places, axis=0))[1]:
        return ()
    sentence = (
        f"No geoid grid for {system(block.crs).vertical_datum} is installed. Heights stay in that system, but the "
        "geoid's undulation within the block is not modelled."
    )
    return () if sentence in block.notes else (sentence,)


def _converted(table: _Table, block: Block, tolerance: float = 0.0) -> tuple[_Table, tuple[str, ...]]:
    if block.crs is None:
        raise InputError(
            f"the {table.what}s are in {table.crs}, but the block has no system; add a crs at the top of block.toml"
        )
    observed = np.isfinite(table.position)
    if system(table.crs).crs == system(block.crs).crs or not observed.any():
        return table, _epochs_note(table, block.crs)
    places = _places(table, block, block.crs)
    route = route_for(system(table.crs), system(block.crs), places, tolerance or _tolerance(table))
    start = np.full_like(table.start, np.nan)
    if not observed.all() and _lie_near(table.start, block.crs, places, table.crs):
        start = route.backward(table.start)
    full = np.where(observed, table.position, np.where(np.isfinite(start), start, np.median(places, axis=0)))
    position = route.forward(full)
    for row in np.flatnonzero(np.isnan(position[:, 0]))[:1]:
        raise InputError(f"{table.what} {table.names[row]}: {route.outside(full[row])}")
    sigma = _sigmas(table, block.crs, full, position)

    guessed = ~observed & ~np.isfinite(start)
    doubt = np.zeros_like(position)
    for axis in np.flatnonzero(guessed.any(0)):
        for extreme in (places[:, axis].min(), places[:, axis].max()):
            moved = route.forward(np.where(guessed & (np.arange(3) == axis), extreme, full))
            doubt = np.fmax(doubt, np.abs(moved - position))
    unit = sigma_unit(block.crs)
    doubtful = observed & (doubt > np.fmax(_NEGLIGIBLE * sigma, _MILLIMETRE / unit))
    if system(table.crs).crs.is_geocentric != system(block.crs).crs.is_geocentric:
        doubtful = observed & ~observed.all(1, keepdims=True)
    elif _projection(table.crs) != _projection(block.crs):  # then each of X and Y depends on both
        doubtful[:, :2] |= observed[:, :2] & ~observed[:, 1::-1]
    if doubtful.any():
        raise InputError(
            f"{table.what} {table.names.listing(doubtful.any(1))}: from {table.crs} to {block.crs}, the coordinates "
            "that are given depend on those that are empty; fill these in roughly, with large sigmas"
        )
    position[~observed] = sigma[~observed] = np.nan
    converted = replace(table, position=position, sigma=sigma, crs=block.crs)
    if table.velocity is not None:
        metres = _turned(table.velocity * sigma_unit(table.crs), axes_turn(route, full))
        converted = replace(converted, velocity=metres / unit)
    notes = _accuracy_note(table.what, route, sigma * unit) + _route_notes(table, route, block.geoid is not None)
    if table.correlation is None:
        return converted, notes
    converted, lost = _propagated(table, table.correlation, converted, axes_turn(route, full))
    return converted, notes + lost


def _tolerance(table: _Table) -> float:
    """The metres by which a route may be worse than the best: the smallest horizontal sigma, or what a shift takes."""
    sigma = (table.sigma * sigma_unit(table.crs))[:, :2]
    sigma = sigma[np.isfinite(sigma) & np.isfinite(table.position[:, :2])]
    return max(float(sigma.min()) if len(sigma) else 0.0, _TAKEN_BY_A_SHIFT * table.shifted)


def _epochs_note(table: _Table, crs: str) -> tuple[str, ...]:
    own, wanted = system(table.crs).epoch, system(crs).epoch
    if own is None or wanted is None or own == wanted:
        return ()
    return (f"The {table.what}s are of {own:g} and the block of {wanted:g}; the plate's motion between is left out.",)


def _route_notes(table: _Table, route: Route, has_a_geoid: bool) -> tuple[str, ...]:
    """What the systems leave open: the epoch, and what heights are measured from."""
    notes = _epochs_note(table, route.target)
    if route.depends_on_time and route.epoch is None:
        notes += (
            f"The way of the {table.what}s from {route.source} to {route.target} changes by centimetres a year, and "
            "no epoch is given. Add the year of the survey to the system that moves, as in EPSG:7912@2026.5.",
        )
    source, target = system(route.source), system(route.target)
    if route.height_ratio is not None and source.crs.is_compound != target.crs.is_compound and not has_a_geoid:
        silent = route.target if source.crs.is_compound else route.source
        notes += (
            f"The heights of the {table.what}s keep their datum, since {silent} does not say what its heights "
            "are measured from. To convert them name a system that does, such as EPSG:4979 or EPSG:32632+5773.",
        )
    return notes


def _turned(vectors: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """The vectors along the new axes. A component that depends on an empty one is empty."""
    unknown = ((np.abs(turn) > _NO_TURN) & np.isnan(vectors)[:, None, :]).any(axis=2)
    return np.where(unknown, np.nan, np.einsum("nij,nj->ni", turn, np.nan_to_num(vectors)))


def _propagated(
    table: _Table, stated: np.ndarray, converted: _Table, turn: np.ndarray
) -> tuple[_Table, tuple[str, ...]]:
    """The converted table with the covariances T C Tᵀ, and a sentence on the correlations that could not be kept.

    Turning a fixed or empty coordinate into a weighted one gives a singular covariance, which no table can hold. Such
    a row keeps the sigmas that it has in `converted`, and gets no correlations.
    """
    weighted = np.isfinite(table.position) & (table.sigma > 0)
    mixing = weighted[:, :, None] != weighted[:, None, :]
    singular = (mixing & (np.abs(turn) > _NO_TURN)).any(axis=(1, 2))
    metres = np.where(weighted, table.sigma, 0.0) * sigma_unit(table.crs)
    turn = np.where(mixing, 0.0, turn)
    metres, correlation = correlations.split(turn @ correlations.covariances(metres, stated) @ turn.mT)
    sigma = np.where(weighted & ~singular[:, None], metres / sigma_unit(converted.crs), converted.sigma)
    correlation[singular] = 0.0
    converted = replace(converted, sigma=sigma, correlation=correlation)
    lost = singular & ((stated != 0) & correlations.between(weighted)).any(axis=1)
    if not lost.any():
        return converted, ()
    sentence = (
        f"The correlations of {table.what} {table.names.listing(lost)} went unused: from {table.crs} to "
        f"{converted.crs} the axes turn, which a fixed or empty coordinate cannot follow. Give it a sigma above 0."
    )
    return converted, (sentence,)


def _projection(crs: str) -> object:
    return system(crs).horizontal.crs.coordinate_operation


def _places(table: _Table, block: Block, crs: str) -> np.ndarray:
    """Complete coordinates in the table's system that span the area in which its empty ones must lie."""
    places = table.position[np.isfinite(table.position[:, :2]).all(1)]
    heights = table.position[np.isfinite(table.position[:, 2]), 2]
    places = np.where(np.isnan(places), np.median(heights) if len(heights) else 0.0, places)
    if len(places) == len(table.position):
        return places
    others = [(block.control.position, block.control.crs or crs)]
    others.append((block.navigation.position, block.navigation.crs or crs))
    if _lie_near(block.photos.position, crs, places, table.crs):
        others.append((block.photos.position, crs))
    for xyz, own in others:
        xyz = xyz[np.isfinite(xyz).all(1)]
        if len(xyz):
            more = route_for(system(own), system(table.crs), xyz, ANY_ACCURACY).forward(xyz)
            more[:, 2] = np.median(heights) if len(heights) else 0.0
            places = np.vstack([places, more[np.isfinite(more).all(1)]])
    if len(places) == 0:
        raise InputError(f"nothing says where in {table.crs} the {table.what}s lie; give X and Y for one of them")
    return places


def _lie_near(start: np.ndarray, crs: str, places: np.ndarray, own: str) -> bool:
    """Whether start values are in the block's system, as far as places in a table's `own` can tell."""
    start = start[np.isfinite(start).all(axis=1)]
    if len(start) == 0 or len(places) == 0:
        return len(start) > 0
    there = route_for(system(own), system(crs), places, ANY_ACCURACY).forward(places)
    return bool(np.linalg.norm(np.median(start, axis=0) - np.median(there, axis=0)) < _OWN_FRAME_BEYOND)


def _sigmas(table: _Table, crs: str, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For uncorrelated coordinates. Between level systems only the unit changes, so a fixed one stays fixed."""
    metres = table.sigma * sigma_unit(table.crs)
    from_earth, to_earth = system(table.crs).crs.is_geocentric, system(crs).crs.is_geocentric
    if from_earth != to_earth:
        earth = before if from_earth else after
        frame = frame_for(table.crs if from_earth else crs, earth[0])
        local = frame.to_local(earth)
        shares = (frame.jacobian(local) @ frame.north(local) * frame.metres_per_unit[:, None]) ** 2
        metres = np.sqrt(np.einsum("nji,nj->ni" if from_earth else "nij,nj->ni", shares, metres**2))
    return metres / sigma_unit(crs)


def _accuracy_note(what: str, route: Route, sigma_metres: np.ndarray) -> tuple[str, ...]:
    if route.lacking:
        return (
            f"The {what}s were converted from {route.source} by {route.name!r}, which is good to {route.accuracy:g} m. "
            f"That serves for them; a better route needs the grid {route.lacking}, which is not installed.",
        )
    if route.accuracy == 0 or 0 < route.accuracy <= np.nanmin(sigma_metres, initial=np.inf):
        return ()
    stated = "is not known" if route.accuracy < 0 else f"is {route.accuracy:g} m, which their sigmas do not include"
    return (f"The {what}s were converted from {route.source} by {route.name!r}. Its accuracy {stated}.",)
