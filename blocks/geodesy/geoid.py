"""A geoid from a grid file that the user names: GeoTIFF or GTX, as PROJ reads them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blocks.errors import InputError
from blocks.geodesy.definitions import offline
from blocks.geodesy.routes import Route, find_route, pipeline_named
from blocks.geodesy.systems import system


@dataclass(frozen=True)
class Geoid:
    """Its heights at places in one system. Like a route, it holds only text."""

    path: str
    to_degrees: Route
    prime_meridian: float
    metres_per_unit: float

    @staticmethod
    def of(path: str, crs: str) -> "Geoid":
        from pyproj.exceptions import ProjError

        own = system(crs).horizontal
        if own.crs.is_geocentric:
            raise InputError("a block in earth-centred coordinates has no heights; leave the geoid out")
        geoid = Geoid(path, find_route(own, own.geographic, None), own.prime_meridian, float(own.metres_per_unit[2]))
        if not Path(path).is_file():
            raise InputError("there is no such geoid grid; check the path", path)
        if "," in path:
            raise InputError("PROJ takes a comma in a grid's path for a list of grids; move or rename the file", path)
        try:
            with offline():
                pipeline_named(geoid._pipeline)
        except ProjError:
            raise InputError("PROJ cannot read it as a geoid grid; name a GeoTIFF or GTX file", path) from None
        return geoid

    @property
    def _pipeline(self) -> str:
        quoted = self.path.replace('"', '""')
        return f'+proj=vgridshift +multiplier=1 +grids="{quoted}"'

    def heights(self, xyz: np.ndarray) -> np.ndarray:
        """(n,) above the ellipsoid, in the unit of Z. NaN for a place that is not known, or is off the grid."""
        zero = np.zeros(len(xyz))
        longitude, latitude, _ = self.to_degrees.forward(np.column_stack([xyz[:, :2], zero])).T
        columns = np.array([longitude + self.prime_meridian, latitude, zero])
        with offline():
            found = pipeline_named(self._pipeline).transform(*(columns if len(xyz) != 1 else columns[:, 0].tolist()))[2]
        return np.where(np.isfinite(found), found, np.nan).reshape(-1) / self.metres_per_unit

    def outside(self, xyz: np.ndarray) -> InputError:
        place = ", ".join(f"{value:.10g}" for value in xyz[:2])
        return InputError(f"the grid does not cover ({place}); check the coordinates, or name another grid", self.path)
