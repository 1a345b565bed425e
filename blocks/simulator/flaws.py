"""What is wrong with a flight, and is not stated in its block: the errors of the lens and of the navigation.

The model here shares no code with the adjustment's effects, so that each can test the other.
"""

from dataclasses import dataclass
from math import hypot

import numpy as np
from numpy.polynomial.legendre import legvander

from blocks.simulator.flight import Flight, flight_of
from blocks.simulator.settings import Simulation

_LEAST_DEGREE = 2  # lower terms are the principal point, the focal length and the affinity


@dataclass(frozen=True, eq=False)
class LensFlaws:
    """How each photo's lens differs from its true camera."""

    scale: np.ndarray
    """(photos,): its focal length over the camera's."""
    centre: np.ndarray
    """(photos, 2): how far its principal point has moved, in pixels along the measurements' axes."""
    deformation: np.ndarray
    """(cameras, 2, n, n): [camera, axis, i, j] is the pixels of P_i(a) P_j(b), where P are Legendre's polynomials, and
    a and b run from -1 to 1 along the measurements' x and y."""

    def deformed(self, xy: np.ndarray, camera: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        """Measurements (n, 2) of these cameras, in a frame of this size."""
        if not self.deformation.any():
            return xy
        across, down = legvander((2 * xy / size - 1).T, self.deformation.shape[-1] - 1)
        moved = xy.copy()
        for at, terms in enumerate(self.deformation):
            own = camera == at
            moved[own] += np.einsum("ni,aij,nj->na", across[own], terms, down[own])
        return moved


@dataclass(frozen=True, eq=False)
class NavigationFlaws:
    """For each station, what its navigation data hold beyond the block's lever arm, boresight, shift and drift."""

    offset: np.ndarray
    """(stations, 3) in metres: the wander, the stretch and the height datum."""
    lever_arm: np.ndarray
    """(stations, 3) in metres, in the camera frame."""
    lag: np.ndarray
    """(stations,) in seconds."""
    boresight: np.ndarray
    """(stations, 3) in radians: added to omega, phi and kappa of the boresight."""


def lens_flaws(s: Simulation, photos: Flight, camera: np.ndarray) -> LensFlaws:
    """`camera` is each photo's. Each camera of a rig has flaws of its own, but they zoom together."""
    cameras = camera.max() + 1
    change = s.lens_by_flight * s.random("lens by flight").normal(size=(cameras, s.flights, 3))
    change = change[camera, flight_of(s, photos.strip)]
    scale = (1 + change[:, 0]) * (1 + s.zoom * _in_a_run(s, "zoom", photos.time))

    degree = np.add.outer(*[np.arange(s.deformation_degree + 1)] * 2)
    terms = s.deformation * s.random("deformation").normal(size=(cameras, 2, *degree.shape))
    bending = (degree >= _LEAST_DEGREE) & (degree <= s.deformation_degree)
    return LensFlaws(scale, 0.5 * hypot(s.width, s.height) * change[:, 1:], np.where(bending, terms, 0.0))


def navigation_flaws(s: Simulation, stations: Flight) -> NavigationFlaws:
    def by_flight(name: str, size: float) -> np.ndarray:
        return size * s.random(f"{name} by flight").normal(size=(s.flights, 3))[flight_of(s, stations.strip)]

    jump = s.random("stretch's direction").normal(size=3)
    offset = _wander(s, stations.time) + np.array([0.0, 0.0, s.height_datum])
    offset += np.outer(_in_a_run(s, "stretch", stations.time), s.stretch * jump / np.linalg.norm(jump))
    boresight = by_flight("boresight", s.boresight_by_flight) + np.array([0.0, 0.0, 90.0 * s.quarter_turns])
    lag = s.lag + by_flight("lag", s.lag_by_flight)[:, 0]
    return NavigationFlaws(offset, by_flight("lever arm", s.lever_arm_by_flight), lag, np.radians(boresight))


def _in_a_run(s: Simulation, ingredient: str, time: np.ndarray) -> np.ndarray:
    """A mask of some exposures that follow each other."""
    moments, place = np.unique(time, return_inverse=True)
    length = max(round(s.run_share * len(moments)), 1)
    first = s.random(ingredient).integers(len(moments) - length + 1)
    return (place >= first) & (place < first + length)


def _wander(s: Simulation, time: np.ndarray) -> np.ndarray:
    """(n, 3): a Gauss-Markov process, x_i - φ_i x_(i-1) = √(1 - φ_i²) w_i, which is a bidiagonal system."""
    wander = np.zeros((len(time), 3))
    if s.wander:
        from scipy.linalg import solve_banded

        order = np.argsort(time)
        kept = np.exp(-np.diff(time[order], prepend=-np.inf) / s.wander_time)
        fresh = np.sqrt(1 - kept**2)[:, None] * s.random("wander").normal(size=wander.shape)
        wander[order] = s.wander * solve_banded((1, 0), np.array([np.ones(len(time)), -np.roll(kept, -1)]), fresh)
    return wander
