"""Write a simulated block and its truth. The long columns wait in a scratch file, so memory stays small."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import tomli_w

from blocks import rotations
from blocks.block import BATCH, Block
from blocks.errors import InputError
from blocks.formats.save import WRITERS, write_files
from blocks.hdf5_files import new_hdf5_file
from blocks.outputs import Output
from blocks.rigs import heads_of
from blocks.simulator.assemble import assemble
from blocks.simulator.flight import flight_of
from blocks.simulator.settings import Simulation
from blocks.simulator.truth import Truth
from blocks.tables.writer import write_csv

_SETTINGS = "simulation.toml"
_TABLES = ("photos", "points", "cameras", "blunders", "effects", "distances", "rigs", "flaws", "deformation")
_OF_THE_TRUTH = (_SETTINGS, *(f"{name}.csv" for name in _TABLES))


@dataclass(frozen=True)
class Written:
    truth: Path
    photos: int
    points: int
    measurements: int
    control_points: int
    check_points: int
    blunders: int
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _OnDisk:
    file: Any
    check_disk: Callable[[], None]

    def append(self, name: str, rows: np.ndarray) -> None:
        shape = rows.shape[1:]
        if name not in self.file:
            self.file.create_dataset(name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=(1 << 14, *shape))
        column = self.file[name]
        first = len(column)
        column.resize(first + len(rows), axis=0)
        column[first:] = rows
        self.check_disk()

    def whole(self, name: str) -> Any:
        return self.file[name]


def write_simulation(
    settings: Simulation, path: str | PathLike[str], progress: Callable[[int], None] | None = None
) -> Written:
    """Write a block folder with the truth in its folder `truth`, or NAME.h5 with the truth in NAME-truth.

    Only an unchanged simulation is replaced. `progress` is told the number of measurements made so far.
    """
    path = Path(path).resolve()
    one_file = path.suffix.lower() == ".h5"
    truth_folder = path.with_name(f"{path.stem}-truth") if one_file else path / "truth"
    target = Output(path, "simulate", () if one_file else WRITERS["folder"].files, one_file, alone=not one_file)
    try:
        target.check(more=[(truth_folder / name).relative_to(target.folder).as_posix() for name in _OF_THE_TRUTH])
        with target.replacing() as draft:
            with new_hdf5_file(scratch := draft.with_name("columns.h5")) as (columns, check_disk):
                block, truth = assemble(settings, _OnDisk(columns, check_disk), progress)
                new = (draft / path.name, "hdf5") if one_file else (draft, "folder")
                notes = (*block.notes, *write_files(block, *new))
                write_truth(block, truth, draft / truth_folder.name)
                counts = len(block.photos), len(block.points), len(block.observations)
            scratch.unlink()
    except OSError as error:
        raise InputError(f"it cannot be written ({error.strerror or error}); choose another place", path) from None
    check = block.control.check
    return Written(truth_folder, *counts, int((~check).sum()), int(check.sum()), len(truth.blunders), notes)


def write_truth(block: Block, truth: Truth, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    given = {name: np.asarray(value).item() for name, value in asdict(truth.settings).items() if value is not None}
    (folder / _SETTINGS).write_text(tomli_w.dumps(given), "utf-8")

    angles = _named(np.degrees(rotations.to_opk(truth.rotation)), "omega", "phi", "kappa")
    photos = {"photo": block.photos.names.arrow, "strip": truth.strip + 1, **_named(truth.position), **angles}
    cameras = [(name, *item) for name, camera in truth.cameras.items() for item in camera.parameters.items()]
    cameras += [(name, "readout", camera.readout) for name, camera in truth.cameras.items() if camera.readout]
    planted = truth.blunders
    blunders = {
        "kind": pa.array(planted.kind, pa.string()),
        "photo": block.photos.names.arrow.take(pa.array(planted.photo, mask=planted.photo < 0)),
        "point": block.points.names.arrow.take(pa.array(planted.point, mask=planted.point < 0)),
        **_named(planted.error, "error_x", "error_y", "error_z"),
    }
    strips = list(range(1, len(truth.shift) + 1))
    effects = {
        "effect": ["lever_arm", "boresight"] + ["shift"] * len(strips) + ["drift"] * len(strips),
        "strip": [None, None, *strips, *strips],
        **_named(np.vstack([truth.lever_arm, np.degrees(truth.boresight), truth.shift, truth.drift])),
    }
    blunder_in_distance = np.zeros(len(block.distances))
    blunder_in_distance[planted.row[planted.kind == "distance"]] = planted.error[planted.kind == "distance", 0]
    distances = {
        "from": block.distances.start.arrow,
        "to": block.distances.end.arrow,
        "kind": block.distances.kind.arrow,
        "value": truth.distances,
        "blunder": blunder_in_distance,
    }
    tables = {
        "photos": photos,
        "cameras": dict(zip(("camera", "parameter", "value"), zip(*cameras, strict=True), strict=True)),
        "blunders": blunders,
        "effects": effects,
        "distances": distances,
        "flaws": _flaws(block, truth),
        "deformation": _deformation(truth),
    }
    heads = heads_of(truth.rigs, truth.cameras)
    offsets = np.array([(head.offset.position, head.offset.angles) for head in heads]).reshape(-1, 2, 3)
    tables["rigs"] = {"camera": pa.array([head.name for head in heads], pa.string()), **_named(offsets[:, 0])}
    tables["rigs"] |= _named(np.degrees(offsets[:, 1]), "omega", "phi", "kappa")
    for name, table in tables.items():
        write_csv(folder / f"{name}.csv", [pa.record_batch(table)])
    write_csv(folder / "points.csv", _point_batches(block, truth))


def _flaws(block: Block, truth: Truth) -> dict[str, Any]:
    lens, navigation = truth.lens_flaws, truth.navigation_flaws
    station = np.arange(len(block.photos)) % len(navigation.lag)
    return {
        "photo": block.photos.names.arrow,
        "flight": flight_of(truth.settings, truth.strip) + 1,
        "scale": lens.scale,
        **_named(lens.centre, "centre_x", "centre_y"),
        **_named(navigation.offset[station], "offset_X", "offset_Y", "offset_Z"),
        **_named(navigation.lever_arm[station], "lever_arm_X", "lever_arm_Y", "lever_arm_Z"),
        "lag": navigation.lag[station],
        **_named(np.degrees(navigation.boresight[station]), "boresight_omega", "boresight_phi", "boresight_kappa"),
    }


def _deformation(truth: Truth) -> dict[str, Any]:
    terms = truth.lens_flaws.deformation
    camera, i, j = np.nonzero(terms.any(axis=1))
    names = pa.array(list(truth.cameras)).take(camera)
    return {"camera": names, "i": i, "j": j, **_named(terms[camera, :, i, j], "x", "y")}


def _named(values: np.ndarray, *names: str) -> dict[str, Any]:
    return dict(zip(names or "XYZ", np.ascontiguousarray(values.T), strict=True))


def _point_batches(block: Block, truth: Truth) -> Iterator[pa.RecordBatch]:
    for first in range(0, len(block.points), BATCH):
        rows = slice(first, first + BATCH)
        yield pa.record_batch({"point": block.points.names.arrow[rows], **_named(truth.points[rows])})
