"""Make a block: fly, survey, measure the ground tile by tile, and give start values."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from blocks import rotations
from blocks.block import Block, Observations, Photos, Points
from blocks.errors import InputError
from blocks.names import Names
from blocks.simulator import earth, ground, survey
from blocks.simulator.blunders import image_errors
from blocks.simulator.distances import measure_distances
from blocks.simulator.flight import Flight, cameras, flight_of, fly
from blocks.simulator.imaging import Exposures, Rays, expose, trace
from blocks.simulator.rig import mount
from blocks.simulator.settings import Simulation
from blocks.simulator.truth import Blunders, Truth


class Columns(Protocol):
    """Where the long columns grow."""

    def append(self, name: str, rows: np.ndarray) -> None: ...

    def whole(self, name: str) -> Any: ...


class _InMemory:
    def __init__(self) -> None:
        self.parts: dict[str, list[np.ndarray]] = {}

    def append(self, name: str, rows: np.ndarray) -> None:
        self.parts.setdefault(name, []).append(rows)

    def whole(self, name: str) -> np.ndarray:
        return np.concatenate(self.parts.pop(name))


def simulate(settings: Simulation | None = None, /, **changes: Any) -> tuple[Block, Truth]:
    """Simulate a block, and return it with its truth. Give a `Simulation`, its settings as keywords, or both."""
    return assemble((settings or Simulation()).changed(**changes), _InMemory())


def assemble(s: Simulation, columns: Columns, progress: Callable[[int], None] | None = None) -> tuple[Block, Truth]:
    """`progress` is told the number of measurements made so far."""
    stations, on_board = fly(s), mount(s)
    flight = on_board.photos(stations)
    stated_camera, true_camera = cameras(s)
    exposures = expose(s, flight, true_camera, earth.place(s), on_board.camera_of(stations))
    frame = exposures.earth.frame

    plan, height_only, check = ground.surveyed_points(s)
    targets = trace(exposures, plan)
    control, control_blunders = survey.survey(
        s, frame, frame.from_local(targets.space), height_only[targets.kept], check[targets.kept]
    )
    effects = survey.plant_effects(s, stations, frame)
    navigation, navigation_blunders = survey.navigate(s, stations, exposures, effects)
    image_blunders = _measure(exposures, targets, columns, progress)

    points = columns.whole("points")
    if len(points) == len(control):
        raise InputError("no tie point is seen in two photos; raise points_per_photo")
    position = frame.from_local(exposures.position)
    rotation = frame.level(exposures.position).mT @ exposures.rotation
    tie_names = Names(np.arange(1, len(points) - len(control) + 1, dtype=np.int32))
    names = Names(pa.concat_arrays([control.names.arrow, tie_names.arrow]))
    observations = Observations(**{name: columns.whole(name) for name in ("photo", "point", "xy", *_weights(s))})
    distances, true_distances, distance_blunders = measure_distances(s, frame, names, points, observations)
    blunders = Blunders.joined([*image_blunders, control_blunders, navigation_blunders, distance_blunders])
    unseen = (~targets.kept).sum()
    block = Block(
        dict.fromkeys(on_board.cameras, stated_camera),
        _of_rig(_photos(s, flight, position, rotation, frame.metres_per_unit), stations, exposures.head),
        Points(names, np.asarray(columns.whole("start")) if s.start == "all" else None),
        observations,
        control,
        navigation,
        s.sigma_image,
        s.crs,
        refraction=s.refraction,
        notes=(f"{unseen} planned control or check points are in fewer than two photos, and were left out.",)
        * bool(unseen),
        distances=distances,
        rigs=on_board.rigs(frame.metres_per_unit[0], s.rig_offsets),
    )
    return block, Truth(
        s,
        position,
        rotation,
        flight.strip,
        points,
        dict.fromkeys(on_board.cameras, true_camera),
        blunders,
        **vars(effects),
        distances=true_distances,
        rigs=on_board.rigs(frame.metres_per_unit[0]),
        lens_flaws=exposures.lens,
    )


def _tiles(exposures: Exposures, targets: Rays) -> Iterator[Rays]:
    yield targets
    for tile, plan in enumerate(ground.tie_points(exposures.settings, exposures.low.min(0), exposures.high.max(0))):
        yield trace(exposures, plan, tile)


def _measure(
    exposures: Exposures, targets: Rays, columns: Columns, progress: Callable[[int], None] | None
) -> list[Blunders]:
    s, frame = exposures.settings, exposures.earth.frame
    blunders, points, measurements = [], 0, 0
    for tile, rays in enumerate(_tiles(exposures, targets)):
        xy = rays.xy + _image_noise(s, tile, len(rays.xy))
        if rays is not targets:
            rows, error = image_errors(s, rays, tile)
            xy[rows] += error
            error = np.pad(error, ((0, 0), (0, 1)))
            blunders.append(
                Blunders.of("image", measurements + rows, rays.photo[rows], points + rays.point[rows], error)
            )
        true = frame.from_local(rays.space)
        columns.append("photo", rays.photo.astype(np.int32))
        columns.append("point", (points + rays.point).astype(np.int32))
        columns.append("xy", xy)
        for name, value in _weights(s).items():
            columns.append(name, np.full(len(xy), value, float))
        columns.append("points", true)
        if s.start == "all":
            noise = s.random("point starts", tile).normal(size=true.shape)
            columns.append("start", true + _position_error(s) * noise / frame.metres_per_unit)
        points, measurements = points + len(true), measurements + len(xy)
        if progress is not None:
            progress(measurements)
    return blunders


def _image_noise(s: Simulation, tile: int, count: int) -> np.ndarray:
    """(count, 2) in pixels."""
    noise = s.random("image noise", tile).normal(size=(count, 2))
    noise[:, 1] = s.noise_correlation * noise[:, 0] + np.sqrt(1 - s.noise_correlation**2) * noise[:, 1]
    if s.noise_tail is not None:
        noise /= np.sqrt(s.random("image noise's tail", tile).chisquare(s.noise_tail, (count, 1)) / s.noise_tail)
    return noise * (s.noise, s.noise if s.noise_y is None else s.noise_y)


def _weights(s: Simulation) -> dict[str, float]:
    """What every measurement states in the weight columns. There are none where sigma_image says it all."""
    if not s.weights_each_axis:
        return {}
    return {"sigma": s.sigma_image, "sigma_y": s.noise_y or s.sigma_image, "correlation": s.noise_correlation}


def _position_error(s: Simulation) -> float:
    return 0.002 * s.flying_height if s.start_position_error is None else s.start_position_error


def _photos(s: Simulation, flight: Flight, position: np.ndarray, rotation: np.ndarray, unit: np.ndarray) -> Photos:
    noise = s.random("photo starts").normal(size=(2, len(flight), 3))
    position = position + _position_error(s) * noise[0] / unit
    rotation = rotations.from_vector(np.radians(s.start_angle_error) * noise[1]) @ rotation
    if s.start == "none":
        position[:] = np.nan
    if s.start in ("none", "positions"):
        rotation[:] = np.nan
    strip, time = (None, None) if s.shuffle else (Names(flight.strip + 1), flight.time)
    flown = Names(flight_of(s, flight.strip) + 1) if s.names_flights else None
    return Photos(flight.names, np.zeros(len(flight), np.int32), position, rotation, strip, time, flight=flown)


def _of_rig(photos: Photos, stations: Flight, camera: np.ndarray) -> Photos:
    if not camera.any():
        return photos
    return replace(photos, camera=camera, station=stations.names.take(np.arange(len(photos)) % len(stations)))
