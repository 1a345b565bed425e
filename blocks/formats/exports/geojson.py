"""GeoJSON layers (RFC 7946) of photos, footprints, points and blunders.

Geometry is longitude and latitude in WGS 84. The properties keep X, Y and Z in the block's own system.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block
from blocks.errors import InputError
from blocks.formats.common.systems import WGS84
from blocks.formats.exports.layers import Layer, layers_of
from blocks.geodesy.routes import longitude_latitude, route_for
from blocks.geodesy.systems import system

Locate = Callable[[np.ndarray], np.ndarray]
_SLICE = 1 << 14
_MAP_TOLERANCE = 10.0
"""Metres. Such a route to WGS 84 is still far better than none."""


def _locator(block: Block, lost: list[str]) -> Locate:
    if block.crs is None:
        lost.append("The block has no crs, so the layers hold its own X, Y and Z instead of longitude and latitude.")
        return lambda xyz: xyz
    own = system(block.crs)
    try:
        route = route_for(own.horizontal, system(WGS84), block.photos.position, _MAP_TOLERANCE)
    except InputError:
        lost.append("No transformation to WGS 84 is installed, so longitude and latitude are on the block's own datum.")
        return lambda xyz: longitude_latitude(own, xyz)
    if route.lacking:
        lost.append(f"Without the grid {route.lacking}, longitude and latitude are good to {route.accuracy:g} m.")
    # Heights above a geoid are not GeoJSON's, so they stay in the properties.
    return lambda xyz: route.forward(xyz)[:, : 2 if own.crs.is_compound or block.geoid else 3]


def _features(layer: Layer, locate: Locate) -> Iterator[dict[str, Any]]:
    located = locate(layer.places.reshape(-1, 3))
    coordinates = located.reshape(*layer.places.shape[:-1], located.shape[1])
    for first in range(0, len(coordinates), _SLICE):
        part = coordinates[first : first + _SLICE]
        known: Any = np.isfinite(part.reshape(len(part), -1)).all(axis=1).tolist()
        for place, is_known, row in zip(
            part.tolist(), known, layer.properties.slice(first, _SLICE).to_pylist(), strict=True
        ):
            row = {name: None if value in (np.inf, -np.inf) else value for name, value in row.items()}
            yield {
                "type": "Feature",
                "geometry": {"type": layer.kind, "coordinates": place} if is_known else None,
                "properties": row,
            }


def _collection(path: Path, features: Iterable[dict[str, Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        file.writelines("," * (n > 0) + "\n" + json.dumps(one, ensure_ascii=False) for n, one in enumerate(features))
        file.write("\n]}\n")


def write(block: Block, path: Path, sigma: np.ndarray | None, blunders: Any) -> list[str]:
    """A folder gets a file for each layer. One file gets them all, with a property `layer`."""
    lost = ["GeoJSON holds no cameras, measurements, navigation data or distances."]
    block, own = layers_of(block, sigma, blunders, lost)
    locate = _locator(block, lost)
    layers = {name: _features(layer, locate) for name, layer in own.items()}
    if path.is_dir():
        for name, features in layers.items():
            _collection(path / f"{name}.geojson", features)
    else:
        _collection(path, chain.from_iterable(_tagged(name, features) for name, features in layers.items()))
    return lost


def write_layer(block: Block, layer: Layer, path: Path) -> list[str]:
    """A layer of one's own in the block's system. Returns what was lost, as `write` does."""
    lost = list[str]()
    _collection(path, _features(layer, _locator(block, lost)))
    return lost


def _tagged(layer: str, features: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    return (feature | {"properties": {"layer": layer, **feature["properties"]}} for feature in features)
