"""The adjusted block again, from the block and its result folder."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks import rotations
from blocks.block import Block
from blocks.cameras.camera import READOUT
from blocks.errors import InputError
from blocks.film import rectify
from blocks.formats.common.columns import OPK, XYZ, sigmas
from blocks.formats.common.json_files import read_json, shaped
from blocks.formats.common.systems import same_system
from blocks.geodesy import frame_for, to_block_system
from blocks.measurements import Gatherer
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, shown
from blocks.rigs import heads_of, with_offsets
from blocks.tables import Column, Rows, Table
from blocks.tables.parquet import ParquetTable
from bundle.causes.screening import screened
from bundle.hypotheses.mends import Mend, mended
from bundle.model.observations.catalogue import KINDS, claims_of
from bundle.model.rigs import once_for_each_station
from bundle.model.selection import Setting, select_all
from bundle.model.survey import Survey
from bundle.results.centroids import differing
from bundle.results.deformation import Deformation
from bundle.results.folder import TABLE_FORMATS, table_format
from bundle.results.site import Calibration

_MEND = "name the block that was adjusted, with the same side files and options"


def _table(
    path: Path, reading: Reading, words: tuple[str, ...], numbers: tuple[str, ...], optional: Iterable[str] = ()
) -> Table | ParquetTable:
    columns = [Column(name, text=True, required=name == words[0]) for name in dict.fromkeys((*words, *optional))]
    columns += [Column(name, nan=True) for name in numbers]
    table = ParquetTable(path, columns, reading) if path.suffix == ".parquet" else Table(path, columns, reading)
    for name in (*words, *numbers):
        if name not in table:
            raise table.error(f"the column {name!r} is missing; adjust again")
    return table


def _among(rows: Rows, column: str, found: np.ndarray) -> np.ndarray:
    rows.refuse(found < 0, lambda row: f"the block has no {column} {shown(rows.names(column)[row])}; {_MEND}")
    return found


def _with_photos(block: Block, path: Path, reading: Reading) -> Block:
    rows = _table(path, reading, ("photo",), (*XYZ, *OPK)).read()
    photo = _among(rows, "photo", block.photos.names.find(rows.names("photo")))
    position, angles = np.full((2, len(block.photos), 3), np.nan)
    position[photo], angles[photo] = rows.numbers(*XYZ), rows.numbers(*OPK)
    rotation = rotations.from_opk(angles * rotations.RADIANS_PER_UNIT[block.angles])
    return replace(block, photos=replace(block.photos, position=position, rotation=rotation))


def _points(block: Block, path: Path, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    numbering, (position, sigma) = Numbering(), np.full((2, len(block.points), 3), np.nan)
    numbering.add(block.points.names)
    for rows in _table(path, reading, ("point",), (*XYZ, *sigmas(XYZ))).batches():
        point = _among(rows, "point", numbering.find(rows.names("point")))
        position[point], sigma[point] = rows.numbers(*XYZ), rows.numbers(*sigmas(XYZ))
    return position, sigma


def _with_cameras(block: Block, path: Path, reading: Reading) -> Block:
    rows = _table(path, reading, ("camera", "parameter"), ("value",)).read()
    _among(rows, "camera", Names(block.cameras).find(rows.names("camera")))
    values = {name: dict(camera.parameters) for name, camera in block.cameras.items()}
    for name, parameter, value in zip(rows.names("camera"), rows.names("parameter"), rows.number("value"), strict=True):
        if value or parameter in (*values[name], READOUT):
            values[name][parameter] = float(value)
    with shaped(path, "the table of cameras"):
        return replace(block, cameras={n: c.moved_to(values[n]) for n, c in block.cameras.items()})


def _with_offsets(block: Block, path: Path, reading: Reading) -> Block:
    rows = _table(path, reading, ("camera",), (*XYZ, *OPK)).read()
    _among(rows, "camera", Names(block.cameras).find(rows.names("camera")))
    position, angles = rows.numbers(*XYZ), rows.numbers(*OPK) * rotations.RADIANS_PER_UNIT[block.angles]
    offsets = {
        head.name: head.offset.moved_to(position=position[row], angles=angles[row])
        for head in heads_of(block.rigs, block.cameras)
        for row in rows.names("camera").find([head.name])
        if row >= 0 and np.isfinite(position[row]).all()
    }
    return replace(block, rigs=with_offsets(block.rigs, offsets))


def _with_deviations(block: Block, path: Path, reading: Reading) -> Block:
    words = ("camera", "parameter", "photo", "flight")
    rows, found = _table(path, reading, words, ("deviation",)).read(), dict[str, dict[str, dict[str, float]]]()
    _among(rows, "camera", Names(block.cameras).find(rows.names("camera")))
    for camera, parameter, photo, flight, value in zip(*map(rows.names, words), rows.number("deviation"), strict=True):
        found.setdefault(camera, {}).setdefault(parameter, {})[photo or flight] = float(value)
    with shaped(path, "the table of deviations"):
        cameras = {name: replace(block.cameras[name], deviations=own) for name, own in found.items()}
    return replace(block, cameras={**block.cameras, **cameras})


def _with_mounting(block: Block, path: Path, reading: Reading) -> Block:
    rows, navigation = _table(path, reading, ("parameter", "component", "strip"), ("value",)).read(), block.navigation
    rows = rows.take(np.asarray(rows.names("strip")) == "")
    found = dict(
        zip(zip(rows.names("parameter"), rows.names("component"), strict=True), rows.number("value"), strict=True)
    )
    changes: dict[str, Any] = {}
    for name, axes, unit in (("lever_arm", XYZ, 1.0), ("boresight", OPK, rotations.RADIANS_PER_UNIT[block.angles])):
        given = zip(axes, getattr(navigation, name), strict=True)
        changes[name] = tuple(float(found[name, axis] * unit) if (name, axis) in found else old for axis, old in given)
    changes["lag"] = float(next((value for (name, _), value in found.items() if name == "lag"), navigation.lag))
    return replace(block, navigation=replace(navigation, **changes))


def _without_measurements(block: Block, rows: Rows) -> Block:
    if len(rows) == 0:
        return block
    photo = _among(rows, "photo", block.photos.names.find(rows.names("photo")))
    gone = _among(rows, "point", block.points.names.find(rows.names("point"))) << 32 | photo
    gatherer = Gatherer(block.observations.columns(), None, len(block.observations))
    for _, batch in block.observations.batches():
        gatherer.add(batch.take(~np.isin(batch.point.astype(np.int64) << 32 | batch.photo, gone)))
    return replace(block, observations=gatherer.finish())


def _without_survey_rows(block: Block, rows: Rows) -> Block:
    if len(rows) == 0:
        return block
    block = to_block_system(block)  # a component is one of the block's axes
    selection = select_all(block, claims_of(block))
    survey = Survey.of(Setting(block, selection, frame_for(None, np.zeros(3))))  # only its names are wanted
    kinds, removed = {kind.title: kind for kind in survey.kinds}, np.zeros(len(survey), bool)
    for row, title in enumerate(rows.names("kind")):
        columns = (*kinds[title].name_columns, "component") if title in kinds else ()
        name = [rows.names(column)[row] for column in columns]
        if not columns or len(found := survey.find(kinds[title].selector, name)) == 0:
            message = f"the block has no {title} {shown(' '.join(name))}; {_MEND}"
            raise InputError(message, rows.path, int(rows.lines[row]))
        removed[found] = True
    return survey.without(block, removed)


def _without_blunders(block: Block, rows: Rows) -> Block:
    rows = rows.take(np.asarray(rows.names("action")) == "removed")
    of_images = np.asarray(rows.names("kind")) == "image"
    return _without_measurements(_without_survey_rows(block, rows.take(~of_images)), rows.take(of_images))


def restore(block: Block, folder: Path) -> tuple[Block, np.ndarray, pa.Table]:
    """What `Result.block` gives, with the points' standard deviations and the table of blunders."""
    reading = Reading()
    if not (folder / "summary.json").is_file():
        raise InputError("this is not a result folder; name the one that adjust wrote", folder)
    with shaped(folder / "summary.json", "a result's summary"):
        summary = read_json(folder / "summary.json", reading)
        if summary.get("geoid") and block.geoid is None:
            raise InputError(f"the result's heights are above the geoid {summary['geoid']}; give it with --geoid")
        for table in differing(block, summary.get("centroids", {}))[:1]:
            raise InputError(f"the result was made from other {table} than the block has; {_MEND}")
        if calibration := summary.get("site_calibration"):
            block = Calibration(**calibration["start"]).applied(to_block_system(screened(block)[0]))
        if not same_system(summary["crs"], block.crs) or summary["angles"] != block.angles:
            raise InputError(f"the result has another system or unit of angles than the block; {_MEND}")
        if (ending := table_format(summary)) not in TABLE_FORMATS:
            raise InputError(f"its tables are {ending!r}, which this version cannot read; upgrade aerobundle", folder)
        edits = [Mend(one["mend"], "", edit=one["edit"]) for one in summary.get("mends", ()) if "edit" in one]
        film = rectify(block, removes=summary.get("options", {}).get("blunders") != "report")
        block = mended(screened(block if film is None else film.as_scanned(film.block))[0], edits)
        block = replace(block, deformation=Deformation.of(summary.get("deformation", [])))
    block = _with_photos(block, folder / f"photos.{ending}", reading)
    position, sigma = _points(block, folder / f"points.{ending}", reading)
    block = _with_cameras(
        replace(block, points=replace(block.points, position=position)), folder / f"cameras.{ending}", reading
    )
    if block.rigs:
        block = _with_offsets(once_for_each_station(block)[0], folder / f"rigs.{ending}", reading)
    if any(camera.varying for camera in block.cameras.values()):
        block = _with_deviations(block, folder / f"deviations.{ending}", reading)
    if len(block.navigation):
        block = _with_mounting(block, folder / f"navigation_parameters.{ending}", reading)
    words = ("kind", "photo", "point", "component", "group", "action")
    of_kinds = (column for kind in KINDS for column in kind.name_columns)
    blunders = _table(folder / f"blunders.{ending}", reading, words, ("estimate", "statistic"), of_kinds).read()
    block = replace(_without_blunders(block, blunders), sources=(*block.sources, *reading.sources))
    return block, sigma, pa.table(blunders.columns)
