"""What an adjustment needs and another program's format has no place for, as JSON that travels with its files.

Everything is keyed by name, so that photos and points which the other program removes do no harm.
"""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from blocks.block import Block, Control, Distances, Navigation
from blocks.cameras import Camera
from blocks.cameras.camera import READOUT
from blocks.formats.common.frames import from_local
from blocks.formats.common.json_files import finite, shaped
from blocks.formats.common.systems import known_system, same_system
from blocks.formats.projects.foreign import between_measured_points
from blocks.names import Names
from blocks.reading import Reading, shown
from blocks.rigs import PARTS, Offset, Rig

FORMAT = 1
_WEIGHTS = ("sigma", "sigma_y", "correlation")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isnan(value), None, value.astype(object)).tolist()  # type: ignore[call-overload]
    return value.tolist() if isinstance(value, np.ndarray | Names) else value


def _columns(table: Any) -> dict[str, Any]:
    return {item.name: _plain(value) for item in fields(table) if (value := getattr(table, item.name)) is not None}


def _table(table: Any, crs: str | None) -> dict[str, Any]:
    return _columns(table) | {"crs": table.crs or crs}


def _own_weights(block: Block) -> dict[str, Any] | None:
    """The measurements for which the block's sigma_image does not say it all, if there are any."""
    rows = block.observations
    weights = {name: column for name, column in rows.columns().items() if name in _WEIGHTS}
    implied = replace(rows, **dict.fromkeys(_WEIGHTS)).with_columns(weights, block.sigma_image).columns()
    own = np.any([column != implied[name] for name, column in weights.items()], axis=0)
    if not own.any():
        return None
    table = {"photo": block.photos.names.take(rows.photo[own]), "point": block.points.names.take(rows.point[own])}
    table |= {name: column[own] for name, column in weights.items()}
    return {name: _plain(column) for name, column in table.items()}


def _stated(offset: Offset) -> dict[str, Any]:
    """The parts that are held or have priors. A free one follows from the photos, which another program may move."""
    parts = tuple(part for part in PARTS if offset.sigma(part) is not None)
    return {key: value for key, value in vars(offset).items() if key.endswith(parts) and value is not None}


def make(given: Block, written: Block, labels: list[str], with_control: bool) -> dict[str, Any]:
    """`written` is `given` as it goes into the format, and `labels` are its cameras' names there."""
    cameras: list[dict[str, Any]] = [
        {"name": name, "estimate": list(camera.estimate)} for name, camera in written.cameras.items()
    ]
    for entry in cameras:
        if (camera := given.cameras.get(str(entry["name"]))) is not None and camera.has_rolling_shutter:
            entry |= {READOUT: camera.readout, "estimate_readout": READOUT in camera.estimate}
    record: dict[str, Any] = {
        "format": FORMAT,
        "cameras": dict(zip(labels, cameras, strict=True)),
        "angles": given.angles,
    }
    record |= {"sigma_image": written.sigma_image, "refraction": given.refraction}
    record |= {name: value for name in ("unit", "geoid") if (value := getattr(given, name)) is not None}
    if weights := _own_weights(written):
        record["sigmas"] = weights
    photos = given.photos
    if given.assumed:
        record["assumed"] = sorted(given.assumed)
    if photos.strip is not None or photos.time is not None or photos.flight is not None:
        record["flight"] = {"photo": _plain(photos.names), "strip": _plain(photos.strip), "time": _plain(photos.time)}
        record["flight"] |= {} if photos.flight is None else {"flight": _plain(photos.flight)}
    if written.rigs:
        record["rigs"] = {
            name: {camera: _stated(rig.offset(camera)) for camera in rig.cameras} for name, rig in given.rigs.items()
        }
        record["stations"] = dict(zip(photos.names, photos.station or (), strict=True))
    if with_control and len(given.control):
        record["control"] = _table(given.control, given.crs)
    if len(given.navigation):
        names_of_rows = photos.names.take(given.navigation.photo).tolist()
        record["navigation"] = _table(given.navigation, given.crs) | {"photo": names_of_rows}
    if len(given.distances):
        record["distances"] = _columns(given.distances)
    return record


def _camera(camera: Camera, estimate: list[str]) -> Camera:
    values = camera.parameters
    if "f" in estimate and camera.model in ("opencv", "full_opencv"):  # it was written with fx = fy
        values = {"f": values["fx"]} | {
            name: values.get(name, 0.0) for name in ("cx", "cy", "k1", "k2", "k3", "p1", "p2")
        }
        return Camera("simple_opencv", values, camera.width, camera.height, estimate=estimate)
    return camera.estimating(estimate)


def _with_shutter(camera: Camera, entry: dict[str, Any]) -> Camera:
    estimate = (*camera.estimate, *[READOUT] * bool(entry.get("estimate_readout")))
    return replace(camera, readout=float(entry.get(READOUT, 0.0)), estimate=estimate)


def _with_rigs(block: Block, record: dict[str, Any]) -> Block:
    """Those whose reference camera and at least one other are still there."""
    rigs = {}
    for name, stated in record["rigs"].items():
        reference, *heads = stated
        offsets = {head: Offset(**stated[head]) for head in heads if head in block.cameras}
        if reference in block.cameras and offsets:
            rigs[str(name)] = Rig([reference, *offsets], offsets)
    station = Names(record["stations"].get(photo, "") for photo in block.photos.names)
    return replace(block, photos=replace(block.photos, station=station), rigs=rigs)


def _renamed(table: Any, names: dict[str, str]) -> Any:
    return replace(table, names=Names(names.get(name, name) for name in table.names)) if names else table


def _with_sigmas(block: Block, table: dict[str, Any]) -> Block:
    photo, point = block.photos.names.find(table["photo"]), block.points.names.find(table["point"])
    keys, rows = np.where((photo < 0) | (point < 0), -1, point << 32 | photo), block.observations
    order, wanted = np.argsort(keys), rows.point.astype(np.int64) << 32 | rows.photo
    found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    listed = keys[found] == wanted
    names = [name for name in _WEIGHTS if name in table]
    implied = rows.with_columns(names, block.sigma_image).columns()
    weights = {name: np.where(listed, finite(table[name], len(keys))[found], implied[name]) for name in names}
    return replace(block, observations=replace(rows, **weights))


def _with_flight(block: Block, table: dict[str, Any]) -> Block:
    row = Names(table["photo"]).find(block.photos.names)
    labels: dict[str, Any] = {
        column: Names([*table[column], "added"]).take(row % (len(table["photo"]) + 1))
        for column in ("strip", "flight")
        if table.get(column) is not None
    }
    time = None if table["time"] is None else np.array([*table["time"], None], float)[row]
    return replace(block, photos=replace(block.photos, time=time, **labels))


def _own_system(table: dict[str, Any], block: Block) -> str | None:
    crs = None if table["crs"] is None else str(table["crs"])
    if crs is not None:
        known_system(crs)
    return None if same_system(crs, block.crs) else crs


def _stretches(table: dict[str, Any], block: Block, path: Path, reading: Reading) -> tuple[tuple[str, str], ...]:
    """Those whose first and last photo are still in the block."""
    kept = []
    for first, last in table.get("stretches", ()):
        if (block.photos.names.find([first, last]) >= 0).all():
            kept.append((first, last))
        else:
            reading.note(f"{path.name}: the stretch {first}..{last} went unused, since one of its ends is gone.")
    return tuple(kept)


def _navigation(table: dict[str, Any], block: Block, path: Path, reading: Reading) -> Navigation:
    photo = block.photos.names.find(table["photo"])
    arrays = ["position", "sigma_position", "attitude", "sigma_attitude"]
    arrays += [name for name in ("correlation", "velocity") if name in table]
    values = {name: np.array(table[name], float)[photo >= 0] for name in arrays}
    values |= {"photo": photo[photo >= 0].astype(np.int32)}
    triples = {name: tuple(finite(table[name], 3).tolist()) for name in ("lever_arm", "boresight")}
    stretches = _stretches(table, block, path, reading)
    return Navigation(**{**table, **values, **triples, "crs": _own_system(table, block), "stretches": stretches})


def _control(table: dict[str, Any], block: Block) -> Control:
    position, sigma, check = (np.array(table[name], float) for name in ("position", "sigma", "check"))
    correlation = finite(table["correlation"], -1, 3) if "correlation" in table else None
    return Control(Names(table["names"]), position, sigma, check > 0, _own_system(table, block), correlation)


def _distances(table: dict[str, Any], block: Block, path: Path, reading: Reading) -> Distances:
    """Those whose points are still in the block."""
    start, end, kind = (Names(table[name]) for name in ("start", "end", "kind"))
    value, sigma, check = (np.array(table[name], float) for name in ("value", "sigma", "check"))
    if {len(column) for column in (end, kind, value, sigma, check)} != {len(start)}:
        raise ValueError("the columns of the distances differ in length")
    return between_measured_points(Distances(start, end, value, sigma, kind, check > 0), block, path, reading)


def _geoid(record: dict[str, Any], path: Path, reading: Reading) -> str | None:
    """The grid's path may be one of another machine."""
    if "geoid" not in record:
        return None
    if (grid := reading.geoid or Path(record["geoid"])).is_file():
        return str(grid.resolve())
    reading.note(f"{path.name}: the geoid grid {shown(record['geoid'])} is not there; name it with --geoid.")
    return None


def restore(block: Block, record: Any, path: Path, reading: Reading) -> Block:
    with shaped(path, "aerobundle's own record"):
        if record["format"] != FORMAT or not record["cameras"].keys() >= block.cameras.keys():
            reading.note(f"{path.name}: aerobundle's record is of another version or other cameras, and went unused.")
            return block
        reading.calibrating = False
        own = [record["cameras"][label] for label in block.cameras]
        block = replace(
            block,
            cameras={
                str(o["name"]): _with_shutter(_camera(c, o["estimate"]), o)
                for o, c in zip(own, block.cameras.values(), strict=True)
            },
            photos=_renamed(block.photos, record.get("photo_names")),
            points=_renamed(block.points, record.get("point_names")),
            sigma_image=float(record["sigma_image"]),
            assumed=frozenset(map(str, record.get("assumed", ()))),
            angles=record["angles"],
            refraction=bool(record["refraction"]),
            unit=record.get("unit"),
            geoid=_geoid(record, path, reading),
        )
        if tables := [name for name in ("control", "navigation", "distances") if name in record]:
            reading.note(f"{path.name}: the {' and '.join(tables)} data come from aerobundle's own record.")
        if "origin" in record:
            reading.note(f"{path.name} places the model in {shown(record['crs'])}; delete it if the model was moved.")
            block = from_local(block, str(record["crs"]), finite(record["origin"], 3))
        block = _with_sigmas(block, record["sigmas"]) if "sigmas" in record else block
        block = _with_flight(block, record["flight"]) if "flight" in record else block
        block = _with_rigs(block, record) if "rigs" in record else block
        if table := record.get("control"):
            block = replace(block, control=_control(table, block))
        if table := record.get("distances"):
            block = replace(block, distances=_distances(table, block, path, reading))
        if table := record.get("navigation"):
            block = replace(block, navigation=_navigation(table, block, path, reading))
        return block
