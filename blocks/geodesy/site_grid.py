"""A site grid as a map projection: Hotine's oblique Mercator, which can be given any scale and any turn at a place."""

from collections.abc import Sequence

import numpy as np

from blocks.block import Block, Control
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.systems import system
from blocks.intersection import spans_a_plane

NARROWEST_CONTROL = 0.02
"""The least width of the control that gives a site's tilted plane, as a share of its length."""
_AZIMUTH = 45.0  # degrees, of the projection's central line. Any serves a site, but for those near 0 and 90


def can_calibrate(controls: Sequence[Control], block: Block) -> bool:
    """Whether three or more whole points are marked, and do not lie on a line."""
    places = np.vstack([own.position[~own.check & (block.points.names.find(own.names) >= 0)] for own in controls])
    return spans_a_plane(places[np.isfinite(places).all(axis=1), :2], NARROWEST_CONTROL)


def site_projection(
    crs: str, place: np.ndarray, on_the_site: np.ndarray, turn: float, scale: float, unit: float
) -> str:
    """WKT, on the datum of `crs`, in which a `place` of that system has the coordinates `on_the_site`.

    `turn` takes true east to the grid's X axis, counterclockwise in radians. `unit` is that of the grid, in metres.
    """
    from pyproj import CRS
    from pyproj.crs import GeographicCRS, ProjectedCRS
    from pyproj.crs.coordinate_operation import HotineObliqueMercatorBConversion

    own = system(crs)
    longitude, latitude = longitude_latitude(own, place[None])[0].tolist()
    skew, (east, north) = (_AZIMUTH + np.degrees(turn)) % 360, (unit * on_the_site[:2]).tolist()
    conversion = HotineObliqueMercatorBConversion(
        latitude,
        longitude - own.prime_meridian,
        float(skew),
        east,
        north,
        azimuth_projection_centre=_AZIMUTH,
        scale_factor_projection_centre=scale,
    )
    base = GeographicCRS(datum=own.crs.geodetic_crs.datum)
    description = ProjectedCRS(conversion, "Site grid", geodetic_crs=base).to_json_dict()
    for axis in description["coordinate_system"]["axis"] if unit != 1 else ():
        axis["unit"] = {"type": "LinearUnit", "name": "site unit", "conversion_factor": unit}
    return CRS.from_json_dict(description).to_wkt()
