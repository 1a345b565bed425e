"""The spatial reference systems of a BlocksExchange file. Any element may name its own."""

import re

import numpy as np

from blocks import geodesy
from blocks.errors import InputError
from blocks.formats.common.frames import level_frame
from blocks.formats.common.systems import WGS84, WGS84_ELLIPSOIDAL, is_projected, stated_system
from blocks.formats.common.xml_tree import Node
from blocks.reading import shown

_LEVEL = re.compile(r"ENU:\s*(-?\d+\.?\d*)\s*,\s*(-?\d+\.?\d*)", re.IGNORECASE)


class Systems:
    """By id. The id "" is a local frame."""

    def __init__(self, root: Node) -> None:
        self._root, self._nodes = root, {node.word("Id"): node for node in root.all("SpatialReferenceSystems/SRS")}

    def _definition(self, name: str) -> str:
        if name and name not in self._nodes:
            raise self._root.error(f"the SRSId {shown(name)} is not defined; add it to SpatialReferenceSystems")
        return self._nodes[name].word("Definition") if name else ""

    def origin(self, name: str) -> np.ndarray | None:
        """Longitude, latitude and height of the origin of a level frame."""
        found = _LEVEL.fullmatch(self._definition(name))
        return np.array([float(found[2]), float(found[1]), 0.0]) if found else None

    def crs(self, name: str) -> str | None:
        """None for a local or level frame."""
        definition = self._definition(name)
        try:
            is_local = not definition or _LEVEL.fullmatch(definition) or definition.startswith("Local:")
            return None if is_local else stated_system(definition)
        except InputError as error:
            raise self._nodes[name].error(error.message) from None

    def crs_beside(self, name: str, own: str) -> str | None:
        """A table's system, or None if the block keeps that system as its own."""
        crs = self.crs(name)
        return None if is_projected(crs) and crs == self.crs(own) else crs

    def convert(self, xyz: np.ndarray, names: list[str], target: str, tolerance: float = 0.0) -> np.ndarray:
        """Rows in the systems `names`, in the system `target`. `tolerance` is that of `geodesy.convert`."""
        result, known = xyz.copy(), ~np.isnan(xyz).all(axis=1)
        for name in set(names) - {target}:
            rows = known & (np.array(names) == name)
            if rows.any() and self._definition(name) != self._definition(target):
                if np.isnan(xyz[rows]).any():
                    raise self._root.error("horizontal or vertical control is in two systems; export it in one")
                result[rows] = self._between(xyz[rows], name, target, tolerance)
        return result

    def _placed(self, name: str) -> tuple[str, geodesy.Frame | None]:
        if (origin := self.origin(name)) is not None:
            return level_frame(origin)
        if (crs := self.crs(name)) is None:
            raise self._root.error("some coordinates are local and others on the earth; export them in one system")
        return crs, None

    def to_earth(self, xyz: np.ndarray, name: str) -> np.ndarray:
        crs, frame = self._placed(name)
        return geodesy.convert(xyz if frame is None else frame.from_local(xyz), crs, WGS84)

    def _between(self, xyz: np.ndarray, name: str, target: str, tolerance: float) -> np.ndarray:
        """A level frame is left and entered by way of longitude, latitude and the height above the ellipsoid."""
        source_crs, source_frame = self._placed(name)
        target_crs, target_frame = self._placed(target)
        if source_frame is not None:
            xyz = self.to_earth(xyz, name)
            source_crs = WGS84_ELLIPSOIDAL
        if target_frame is None:
            return geodesy.convert(xyz, source_crs, target_crs, tolerance)
        xyz = geodesy.convert(xyz, source_crs, WGS84_ELLIPSOIDAL, tolerance)
        return target_frame.to_local(geodesy.convert(xyz, WGS84, target_crs))
