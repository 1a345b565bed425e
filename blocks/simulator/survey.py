"""What the surveyor and the navigation system report."""

from dataclasses import dataclass

import numpy as np

from blocks import correlations, geodesy, rotations
from blocks.block import Control, Navigation
from blocks.geodesy.routes import axes_turn, route_for
from blocks.geodesy.systems import system
from blocks.names import Names
from blocks.simulator.blunders import coordinate_errors
from blocks.simulator.flaws import NavigationFlaws, navigation_flaws
from blocks.simulator.flight import Flight, flight_of
from blocks.simulator.imaging import Exposures
from blocks.simulator.settings import Simulation
from blocks.simulator.truth import Blunders

# Unit vectors, with no component so small that a wrong sign would go unseen.
_LEVER_ARM = np.array([2.0, -3.0, 6.0]) / 7
_BORESIGHT = np.array([6.0, -2.0, 3.0]) / 7


@dataclass(frozen=True, eq=False)
class Effects:
    """The planted navigation effects, as in `Truth`."""

    lever_arm: np.ndarray
    boresight: np.ndarray
    shift: np.ndarray
    drift: np.ndarray
    navigation_flaws: NavigationFlaws


def survey(
    s: Simulation, frame: geodesy.Frame, true: np.ndarray, height_only: np.ndarray, check: np.ndarray
) -> tuple[Control, Blunders]:
    """The control table for the block's first points, whose `true` coordinates are in the user's system."""
    names = [f"control{i + 1}" for i in range((~check).sum())] + [f"check{i + 1}" for i in range(check.sum())]
    observed = ~(height_only[:, None] & (True, True, False))
    correlation = (
        np.where(correlations.between(observed), s.control_correlation, 0.0) if s.control_correlation else None
    )
    noise = _correlated(s, s.random("control noise").normal(size=true.shape), correlation, true, s.control_crs)
    position = true + s.control_sigma * noise / frame.metres_per_unit
    scale = s.control_sigma or s.sigma_image * s.ground_pixel
    rows, error = coordinate_errors(s, "control", s.control_blunders, observed & ~check[:, None], scale)
    error /= frame.metres_per_unit
    position[rows] += error
    position, sigma = _in_own_system(s, position, s.control_sigma, s.control_crs, frame)
    position[~observed] = sigma[~observed] = np.nan
    control = Control(Names(names), position, sigma, check, s.control_crs, correlation)
    return control, Blunders.of("control", rows, -1, rows, error)


def plant_effects(s: Simulation, stations: Flight, frame: geodesy.Frame) -> Effects:
    unit = frame.metres_per_unit
    shift, drift = s.random("navigation effects").normal(size=(2, s.strips + s.cross_strips, 3)) / unit
    if s.shift == "block":
        shift[:] = shift[0]
    if s.shift == "flight":
        shift = shift[flight_of(s, np.arange(len(shift)))]
    return Effects(
        s.lever_arm * _LEVER_ARM / unit[0],
        np.radians(s.boresight) * _BORESIGHT,
        shift * s.shift_size if s.shift != "none" else np.zeros_like(shift),
        drift * s.drift_size if s.drift != "none" else np.zeros_like(drift),
        navigation_flaws(s, stations),
    )


def navigate(s: Simulation, flight: Flight, exposures: Exposures, effects: Effects) -> tuple[Navigation, Blunders]:
    """Of the flight's stations, which are the first of the exposures."""
    frame, count = exposures.earth.frame, len(flight)
    centre, rotation = exposures.position[:count], exposures.rotation[:count]
    rows, error = coordinate_errors(s, "navigation", s.navigation_blunders, np.ones((count, 3)), s.navigation_sigma)
    blunders = Blunders.of("navigation", rows, rows, -1, error / frame.metres_per_unit)
    if s.navigation == "none":
        return Navigation(), blunders

    noise = s.random("navigation noise").normal(size=(2, count, 3))
    elapsed = flight.time - (np.bincount(flight.strip, flight.time) / np.bincount(flight.strip))[flight.strip]
    flaws, antenna = effects.navigation_flaws, centre + rotation @ (s.lever_arm * _LEVER_ARM)
    antenna += np.einsum("nij,nj->ni", rotation, flaws.lever_arm) + flaws.lag[:, None] * exposures.velocity[:count]
    position = frame.from_local(antenna) + flaws.offset / frame.metres_per_unit
    position += effects.shift[flight.strip] + effects.drift[flight.strip] * elapsed[:, None]
    correlation = np.full((count, 3), float(s.navigation_correlation)) if s.navigation_correlation else None
    position_noise = _correlated(s, noise[0], correlation, position, s.navigation_crs)
    position += s.navigation_sigma * position_noise / frame.metres_per_unit
    position[rows] += blunders.error
    position, sigma_position = _in_own_system(s, position, s.navigation_sigma, s.navigation_crs, frame)

    body = rotation @ rotations.from_opk(effects.boresight + flaws.boresight).mT
    axes, to_angles = (frame.north, rotations.to_rph) if s.navigation == "rph" else (frame.level, rotations.to_opk)
    sigma_attitude = np.full((count, 3), np.nan if s.navigation == "positions" else np.radians(s.attitude_sigma))
    attitude = rotations.wrap(to_angles(axes(centre).mT @ body) + sigma_attitude * noise[1])
    navigation = Navigation(
        np.arange(count, dtype=np.int32),
        position,
        sigma_position,
        attitude,
        sigma_attitude,
        convention="rph" if s.navigation == "rph" else "opk",
        crs=s.navigation_crs,
        lever_arm=_stated(effects.lever_arm, s.estimate_lever_arm or not s.states("lever_arm")),
        estimate_lever_arm=s.estimate_lever_arm,
        boresight=_stated(effects.boresight, s.estimate_boresight or not s.states("boresight")),
        estimate_boresight=s.estimate_boresight,
        shift=s.stated("shift"),
        drift=s.stated("drift"),
        correlation=correlation,
        velocity=np.einsum("nij,nj->ni", frame.jacobian(centre), exposures.velocity[:count])
        if s.navigation_velocity
        else None,
    )
    return navigation, blunders


def _correlated(
    s: Simulation, noise: np.ndarray, correlation: np.ndarray | None, position: np.ndarray, own: str | None
) -> np.ndarray:
    """Unit noise (n, 3) along the block's axes, which has this correlation along the axes of the table's own system."""
    if correlation is None or len(noise) == 0:
        return noise
    mixing = np.linalg.cholesky(correlations.matrices(correlation))
    if own is not None and s.crs is not None:
        places = geodesy.convert(position, s.crs, own)
        mixing = axes_turn(route_for(system(own), system(s.crs), places), places) @ mixing
    return np.einsum("nij,nj->ni", mixing, noise)


def _stated(true: np.ndarray, unknown: bool) -> tuple[float, float, float]:
    return (0.0, 0.0, 0.0) if unknown else (float(true[0]), float(true[1]), float(true[2]))


def _in_own_system(
    s: Simulation, position: np.ndarray, sigma_metres: float, own: str | None, frame: geodesy.Frame
) -> tuple[np.ndarray, np.ndarray]:
    unit = frame.metres_per_unit
    if own is not None and s.crs is not None:
        position, unit = geodesy.convert(position, s.crs, own), geodesy.sigma_unit(own)
    return position, np.full(position.shape, sigma_metres) / unit
