"""From the values of the unknowns to what the kernels know of each photo: its pose, its shutter and its lens."""

from dataclasses import dataclass, replace

import numpy as np

from blocks import refraction
from blocks.block import Block
from blocks.cameras import Camera
from bundle.model.poses import Poses
from bundle.model.rays import collinearity as record
from bundle.model.selection import Setting
from bundle.model.unknowns.camera import Cameras
from bundle.model.unknowns.catalogue import Unknowns
from bundle.model.unknowns.deviation import FlightDeviations, PhotoDeviations
from bundle.model.unknowns.kind import Values
from bundle.model.unknowns.offset import Offsets
from bundle.model.unknowns.station import station_poses
from bundle.model.unknowns.velocity import Velocities


def rows_of_the_readout(camera: Camera) -> tuple[float, float]:
    """The slope and the zero of a measurement's share of the readout, as a function of its y."""
    if not camera.has_rolling_shutter or camera.height is None:
        return 0.0, 0.0
    return (1 / camera.height, -0.5) if camera.from_corner else (-1 / camera.height, 0.0)


def shutters_of(block: Block) -> np.ndarray:
    return np.array([rows_of_the_readout(camera) for camera in block.cameras.values()])


@dataclass(frozen=True, eq=False)
class Exposures:
    """Some photos."""

    setting: Setting
    station: np.ndarray
    members: dict[str, np.ndarray]
    """For the key of each kind that rays touch: each photo's member, or -1."""
    shutters: np.ndarray
    """(cameras, 2), as `rows_of_the_readout` gives them."""
    all_round: np.ndarray
    """A mask of the cameras."""

    @staticmethod
    def of(unknowns: Unknowns) -> "Exposures":
        """All the block's photos."""
        setting = unknowns[Cameras].setting
        station, cameras = setting.selection.station_of(np.arange(len(setting.block.photos))), setting.block.cameras
        members = {kind.key: kind.in_rays.member for kind in unknowns if kind.in_rays is not None}
        all_round = np.array([camera.definition.all_round for camera in cameras.values()])
        return Exposures(setting, station, members, shutters_of(setting.block), all_round)

    def take(self, photos: np.ndarray) -> "Exposures":
        return replace(self, station=self.station[photos], members={k: own[photos] for k, own in self.members.items()})

    @property
    def camera(self) -> np.ndarray:
        return self.members[Cameras.key]

    @property
    def head(self) -> np.ndarray:
        return self.members.get(Offsets.key, np.full(len(self.station), -1))

    @property
    def _deviating(self) -> list[str]:
        return [kind.key for kind in (PhotoDeviations, FlightDeviations) if kind.key in self.members]

    @property
    def lens(self) -> np.ndarray:
        """Each photo's row of `lenses`."""
        return np.arange(len(self.station)) if self._deviating else self.camera

    def lenses(self, values: Values) -> np.ndarray:
        """The values of the cameras; or, if any photo deviates from its camera, those of each photo."""
        lenses = values[Cameras][self.camera] if self._deviating else values[Cameras]
        for key in self._deviating:
            own = self.members[key] >= 0
            lenses[own] += values.arrays[key][self.members[key][own]]
        return lenses

    def poses(self, values: Values) -> Poses:
        return station_poses(values).take(self.station).carrying(Poses.unpacked(values[Offsets]), self.head)

    def records(self, values: Values, movable: np.ndarray, ground_height: float | None) -> np.ndarray:
        """(photos, POSE). `movable` is (stations, 6). Without `ground_height` there is no refraction."""
        frame, (position, rotation) = self.setting.frame, self.poses(values)
        records = np.zeros((len(position), record.POSE))

        def put(at: int, columns: np.ndarray) -> None:
            width = int(np.prod(columns.shape[1:]))
            records[:, at : at + width] = columns.reshape(-1, width)

        put(0, position)
        put(record.ROTATION, rotation)
        put(record.MOVABLE, movable[self.station])
        put(record.ALL_ROUND, self.all_round[self.camera])
        if ground_height is not None and len(position):
            put(record.UP, frame.level(position)[:, :, 2])
            put(record.REFRACTION, refraction.coefficient(frame.height(position), ground_height))
        if Offsets.key in self.members:
            stations = station_poses(values).take(self.station)
            put(record.IS_HEAD, self.head >= 0)
            put(record.ARM, position - stations.position)
            put(record.STATION_ROTATION, stations.rotation)
        if self.shutters.any():
            put(record.ROW_SLOPE, self.shutters[self.camera, 0])
            put(record.ROW_ZERO, self.shutters[self.camera, 1])
            put(record.READOUT, self.lenses(values)[self.lens, record.READOUT_SLOT])
            put(record.VELOCITY, values[Velocities][self.station])
        return records
