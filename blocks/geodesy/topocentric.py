"""Metres east, north and up at one place: the datum's earth-centred frame, turned and shifted.

Rays are straight in it, so the earth's curvature and the projection's scale leave no error.
"""

from dataclasses import dataclass

import numpy as np

from blocks import rotations
from blocks.errors import InputError
from blocks.geodesy.geoid import Geoid
from blocks.geodesy.routes import Route, frame_route
from blocks.geodesy.systems import system

STEP = 0.1
"""Metres, for derivatives. Curvature (step / radius) and rounding (1e-9 m / step) then both leave about 1e-8."""


@dataclass(frozen=True, eq=False)
class Topocentric:
    route: Route
    """From the user's system to earth-centred metres."""
    origin: np.ndarray
    earth_from_local: np.ndarray
    semi_axes: tuple[float, float]
    metres_per_unit: np.ndarray
    geocentric: bool
    geoid: Geoid | None
    """If the user has named one, from which the heights count. The route then takes ellipsoidal ones."""
    cartesian = False

    @staticmethod
    def at(crs: str, near: np.ndarray, grid: str | None = None) -> "Topocentric":
        own = system(crs)
        if own.crs.is_geographic:
            raise InputError(
                f"crs {crs!r} ({own.crs.name}) is geographic, and a block needs lengths; set crs to a projected system "
                f'such as the UTM zone, and give the control or the navigation its own crs = "{crs}"'
            )
        if not np.isfinite(near).all():
            raise InputError(f"nothing places the block in {crs}; add control or navigation, or leave crs out")
        geoid = None if grid is None else Geoid.of(grid, crs)
        if geoid is not None and np.isnan(geoid.heights(near[None])).any():
            raise geoid.outside(near)
        route, _ = frame_route(own if geoid is None else own.horizontal, near)
        origin = route.forward(near[None])
        semi_axes = own.crs.ellipsoid.semi_major_metre, own.crs.ellipsoid.semi_minor_metre
        if not 0.9 < np.linalg.norm(origin) / semi_axes[0] < 1.5:
            raise route.outside(near)
        axes = _east_north_up(origin, semi_axes)[0]
        frame = Topocentric(route, origin[0], axes, semi_axes, own.metres_per_unit, own.crs.is_geocentric, geoid)
        if not np.linalg.det(frame.jacobian(np.zeros((1, 3)))[0]) > 0:
            directions = ", ".join(axis.direction for axis in own.crs.axis_info)
            raise InputError(
                f"the axes of {crs} ({directions}) are left-handed; name its east-north-up variant, and give the "
                "coordinates in that"
            )
        return frame

    def to_local(self, xyz: np.ndarray) -> np.ndarray:
        xyz = xyz + self._to_the_geoid(xyz)
        earth = self.route.forward(xyz)
        # Some projections' inverses are series, good to a millimetre. One correction makes the two ways agree.
        earth = self.route.forward(xyz + (xyz - self.route.backward(earth)))
        for row in np.flatnonzero(np.isnan(earth[:, 0]) & np.isfinite(xyz).all(1))[:1]:
            raise self.route.outside(xyz[row])
        return (earth - self.origin) @ self.earth_from_local

    def from_local(self, local: np.ndarray) -> np.ndarray:
        xyz = self.route.backward(self._earth(local))
        return xyz - self._to_the_geoid(xyz)

    def _to_the_geoid(self, xyz: np.ndarray) -> np.ndarray | float:
        """From the ellipsoid. Beyond the grid's edge, where a start value or a far point may lie, it is 0."""
        return 0.0 if self.geoid is None else np.nan_to_num(self.geoid.heights(xyz))[:, None] * (0, 0, 1)

    def jacobian(self, local: np.ndarray) -> np.ndarray:
        here = self.from_local(local)
        return np.stack([self.from_local(local + step) - here for step in STEP * np.eye(3)], axis=-1) / STEP

    def level(self, local: np.ndarray) -> np.ndarray:
        north = self.north(local)
        if self.geocentric:  # it has no grid
            return north
        grid = self.jacobian(local) @ north
        # The rotation nearest to d(X, Y) / d(east, north); in a conformal projection it is the meridian convergence.
        angle = np.arctan2(grid[:, 1, 0] - grid[:, 0, 1], grid[:, 0, 0] + grid[:, 1, 1])
        return north @ rotations.from_vector(angle[:, None] * (0.0, 0.0, -1.0))

    def north(self, local: np.ndarray) -> np.ndarray:
        return self.earth_from_local.T @ _east_north_up(self._earth(local), self.semi_axes)

    def height(self, local: np.ndarray) -> np.ndarray:
        if not self.geocentric:
            return self.from_local(local)[:, 2] * self.metres_per_unit[2]
        earth, (a, b) = self._earth(local), self.semi_axes
        up = _east_north_up(earth, self.semi_axes)[:, :, 2]
        return (earth * up).sum(1) - np.sqrt(a * a - (a * a - b * b) * up[:, 2] ** 2)

    def _earth(self, local: np.ndarray) -> np.ndarray:
        return self.origin + local @ self.earth_from_local.T


def _east_north_up(earth: np.ndarray, semi_axes: tuple[float, float]) -> np.ndarray:
    """(n, 3, 3) with these axes as columns. The latitude is Bowring's, by way of the reduced latitude."""
    (a, b), (x, y, z) = semi_axes, earth.T
    p, focus = np.hypot(x, y), a * a - b * b
    reduced = np.arctan2(a * z, b * p)
    latitude = np.arctan2(z + focus / b * np.sin(reduced) ** 3, p - focus / a * np.cos(reduced) ** 3)
    longitude = np.arctan2(y, x)
    east = np.stack([-np.sin(longitude), np.cos(longitude), 0 * longitude], axis=-1)
    up = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
    return np.stack([east, np.cross(up, east), up], axis=-1)
