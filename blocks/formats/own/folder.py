"""A block folder: block.toml and its tables."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks import limits, rotations
from blocks.block import BATCH, Block, Control, Observations, Photos, Points
from blocks.contents import Fiducials
from blocks.errors import InputError
from blocks.formats.common import columns
from blocks.formats.common.columns import CORRELATIONS, OPK, RPH, VELOCITY, XYZ, sigmas
from blocks.formats.common.distances import read_distances, write_distances
from blocks.formats.common.fields import (
    camera_numbers,
    check_axes,
    is_empty,
    named,
    opk_columns,
    refuse_repeats,
    start_values,
    whole,
)
from blocks.formats.common.photo_names import PhotoFinder
from blocks.formats.common.survey import read_control, read_navigation
from blocks.formats.own.settings import Settings, has_opk_in_another_system, read_settings, settings_text
from blocks.measurements import Gatherer, drop_unmeasured, find_duplicate, open_spill
from blocks.names import Names
from blocks.numbering import Numbering
from blocks.reading import Reading, nearest, shown
from blocks.tables import Rows, Table, write_csv
from blocks.tables.named import table_with_columns
from blocks.tables.text import estimate_lines
from blocks.validate import station_fault, validate_stretches

TABLES = ("photos", "observations", "control", "navigation", "points", "distances", "fiducials")
FILES = ("block.toml", *(f"{name}.csv" for name in TABLES))
_ENDINGS = (".csv", ".csv.gz", ".csv.bz2", ".csv.xz", ".tsv", ".xlsx")


def find_table(folder: Path, name: str) -> Path | None:
    """The table's file, in any letter case."""
    found = sorted(path for path in folder.iterdir() if path.name.lower() in [name + end for end in _ENDINGS])
    if len(found) > 1:
        raise InputError(f"{found[0].name} and {found[1].name} are both here; keep the one to be used", folder)
    return found[0] if found else None


def _tables(folder: Path, reading: Reading) -> dict[str, Path]:
    found = {name: path for name in TABLES if (path := find_table(folder, name))}
    absent = [name for name in TABLES if name not in found]
    for path in sorted(set(folder.iterdir()) - set(found.values())):
        if path.is_file() and (near := nearest(path.name.split(".")[0], absent, 0.75)):
            reading.note(f"{path.name} was not read; name it {near}.csv if it is the block's {near}.")
    for name in TABLES[:2]:
        if name not in found:
            raise InputError("the file is missing; a block folder needs it", folder / f"{name}.csv")
    return found


def _labels(rows: Rows, column: str) -> Names | None:
    """The strips or the flights, which a table names for every photo or for none."""
    unnamed = is_empty(rows.names(column))
    if unnamed.all():
        return None
    rows.refuse(unnamed, f"{column} is empty; name the {column} of every photo, or of none")
    return rows.names(column)


def _assume_sigma_image(reading: Reading) -> None:
    reading.assumed.add("image")
    reading.assume("block.toml gives no sigma_image, so 1 was assumed, in the measurements' unit.")


def read_photos(path: Path, settings: Settings, reading: Reading) -> Photos:
    table = Table(path, columns.PHOTOS, reading)
    rows = table.read()
    if len(rows) == 0:
        raise table.error("it lists no photo; add a row for each")
    refuse_repeats(rows, "photo")
    strip = _labels(rows, "strip")
    flight = _labels(rows, "flight")
    time = None if np.isnan(rows.number("time")).all() else rows.number("time")
    camera = camera_numbers(table, rows, list(settings.cameras))
    station = None if is_empty(rows.names("station")).all() else rows.names("station")
    photos = Photos(
        rows.names("photo"), camera, *start_values(table, rows, settings.angles), strip, time, flight, station
    )
    if fault := station_fault(settings.cameras, settings.rigs, photos):
        photo, message = fault
        raise table.error(message) if photo is None else InputError(message, path, int(rows.lines[photo]))
    return photos


def _read_points(path: Path, numbering: Numbering, reading: Reading) -> np.ndarray:
    """Start values. Their order becomes the points' order."""
    table = Table(path, columns.POINTS, reading)
    if not table.together(*XYZ):
        raise table.error("the column 'X' is missing; add X, Y and Z, or remove the file")
    check_axes(table)
    position = np.empty((estimate_lines(path), 3))
    for rows in table.batches():
        first, names = len(numbering), rows.names("point")
        numbers = numbering.add(names)
        if len(numbering) < first + len(rows):
            row = int(np.argmax(numbers != first + np.arange(len(rows))))
            message = f"point {shown(names[row])} is already on line {table.line_of(numbers[row])}; remove one"
            raise InputError(message, path, int(rows.lines[row]))
        if len(numbering) > len(position):
            position.resize((len(numbering) * 3 // 2, 3), refcheck=False)
        position[first : len(numbering)] = whole(rows, XYZ)
    return position


def _weight_columns(table: Table) -> tuple[str, ...]:
    """Which columns of `Observations` the table's sigmas and correlations need."""
    if table.together("sigma_x", "sigma_y"):
        return "sigma", "sigma_y", "correlation"
    if "correlation" in table:  # matchers give their score that name
        table.reading.note(f"{table.path.name}: the column 'correlation' went unused; it needs sigma_x and sigma_y.")
    return ("sigma",) if "sigma" in table else ()


def _above_zero(rows: Rows, name: str) -> np.ndarray:
    values = rows.number(name)
    rows.refuse(values < 1 / limits.MAGNITUDE, lambda row: f"{name} is {values[row]:g}; give a value above 0, or none")
    return values


def _weights(rows: Rows, settings: Settings, reading: Reading) -> dict[str, np.ndarray]:
    """The weight columns of a batch. A row has sigma, or sigma_x and sigma_y, or neither and so gets sigma_image."""

    def filled(sigma: np.ndarray) -> np.ndarray:
        if settings.sigma_image is None and np.isnan(sigma).any():
            _assume_sigma_image(reading)
        return np.where(np.isnan(sigma), settings.sigma_image or 1.0, sigma)

    sigma = _above_zero(rows, "sigma")
    if "sigma_x" not in rows:
        return {"sigma": filled(sigma)}
    for_each_axis = ~np.isnan(whole(rows, ("sigma_x", "sigma_y"))[:, 0])
    rows.refuse(for_each_axis & ~np.isnan(sigma), "both sigma and sigma_x, sigma_y are given; empty one or the other")
    correlation = np.nan_to_num(rows.number("correlation"))
    rows.refuse(
        np.abs(correlation) >= 1, lambda row: f"correlation is {correlation[row]:g}; give a value between -1 and 1"
    )
    sigma_x, sigma_y = (np.where(for_each_axis, _above_zero(rows, name), sigma) for name in ("sigma_x", "sigma_y"))
    return {"sigma": filled(sigma_x), "sigma_y": filled(sigma_y), "correlation": correlation}


def _with_point_numbers(table: Table, numbering: Numbering) -> Iterator[tuple[Rows, np.ndarray]]:
    """Numbering waits for memory, so it runs some batches ahead, in a thread of its own."""
    waiting: deque[tuple[Rows, Future[np.ndarray]]] = deque()
    with ThreadPoolExecutor(1) as pool:
        for rows in table.batches():
            waiting.append((rows, pool.submit(numbering.add, rows.names("point"))))
            if len(waiting) > 3:
                rows, numbers = waiting.popleft()
                yield rows, numbers.result()
        for rows, numbers in waiting:
            yield rows, numbers.result()


def _read_measurements(
    tables: dict[str, Path], photos: Photos, finder: PhotoFinder, settings: Settings, reading: Reading
) -> tuple[Points, Observations]:
    numbering = Numbering()
    position = _read_points(tables["points"], numbering, reading) if "points" in tables else None
    listed, table = len(numbering), Table(tables["observations"], columns.OBSERVATIONS, reading)
    group = None if reading.spill is None else open_spill(reading.spill)
    weight_columns = _weight_columns(table)
    gatherer = Gatherer(
        ("photo", "point", "xy", *weight_columns, *["scale"] * ("scale" in table)), group, estimate_lines(table.path)
    )
    for rows, point in _with_point_numbers(table, numbering):
        photo = finder.find(rows, tables["photos"].name)
        weights = _weights(rows, settings, reading) if weight_columns else {}
        scale = _above_zero(rows, "scale") if "scale" in table else None
        gatherer.add(Observations(photo, point, rows.numbers("x", "y"), **weights, scale=scale))
    if not weight_columns and settings.sigma_image is None:
        _assume_sigma_image(reading)
    observations, names = gatherer.finish(), numbering.names()
    del numbering
    pa.default_memory_pool().release_unused()
    if len(observations) == 0:
        raise table.error("it holds no measurement; add a row for each")
    if (twice := find_duplicate(observations, len(names))) is not None:
        point_name, photo_name = names[observations.point[twice[0]]], photos.names[observations.photo[twice[0]]]
        message = f"point {shown(point_name)} is measured in photo {shown(photo_name)} on line "
        raise InputError(f"{message}{table.line_of(twice[0])} already; remove one", table.path, table.line_of(twice[1]))
    if position is None:
        return Points(names), observations
    position.resize((len(names), 3), refcheck=False)
    position[listed:] = np.nan
    return drop_unmeasured(Points(names, position), observations, tables["points"], reading), observations


def _read_fiducials(tables: dict[str, Path], finder: PhotoFinder, reading: Reading) -> Fiducials:
    rows = Table(tables["fiducials"], columns.FIDUCIALS, reading).read()
    photo = finder.find(rows, tables["photos"].name)
    refuse_repeats(rows, "mark", Numbering().add(rows.names("mark")).astype(np.int64) << 32 | photo)
    return Fiducials(photo, rows.names("mark"), rows.numbers("x", "y"))


def _survey_table(path: Path, kind: str, reading: Reading) -> Table:
    """The user's names for the columns are meant for the block's own table if there is no side file of its kind."""
    wanted = columns.CONTROL if kind == "control" else columns.NAVIGATION
    if kind in reading.columns and not getattr(reading, kind):
        reading.columns_used.add(kind)
        return table_with_columns(path, wanted, reading.columns[kind], reading)
    return Table(path, wanted, reading)


def read(path: Path, reading: Reading) -> Block:
    folder = path if path.is_dir() else path.parent
    if path.is_dir():
        path = next((file for file in folder.iterdir() if file.name.lower() == "block.toml"), folder / "block.toml")
    settings, tables = read_settings(path, reading), _tables(folder, reading)
    photos = read_photos(tables["photos"], settings, reading)
    try:
        validate_stretches(settings.navigation.stretches, photos.names)
    except InputError as error:
        raise settings.section.section("navigation").error(error.message, "stretches") from None
    finder = PhotoFinder(photos.names, reading)
    control, navigation = Control(crs=settings.control_crs), settings.navigation
    reading.crs, reading.has_a_geoid = settings.crs or reading.crs, settings.geoid is not None
    if "control" in tables:
        control = read_control(_survey_table(tables["control"], "control", reading), settings.control_crs)
    if "navigation" in tables and reading.own_navigation:
        navigation = read_navigation(
            _survey_table(tables["navigation"], "navigation", reading), finder, navigation, settings.angles
        )
        # A system that the table itself states holds for all its columns.
        reading.own_north = settings.attitude_north == "table" or navigation.crs != settings.navigation.crs
        if has_opk_in_another_system(navigation) and not reading.own_north and settings.attitude_north is None:
            reading.note(
                "The navigation's omega, phi and kappa were taken to count from the block's grid north; if they count "
                'from the north of their own crs, add attitude_north = "table" to [navigation].'
            )
    chosen = replace(settings, sigma_image=reading.sigma_image or settings.sigma_image)
    block = settings.block(photos, *_read_measurements(tables, photos, finder, chosen, reading))
    block = replace(block, control=control, navigation=navigation)
    if "fiducials" in tables:
        block = replace(block, fiducials=_read_fiducials(tables, finder, reading))
    if "distances" in tables:
        block = replace(block, distances=read_distances(tables["distances"], block, reading))
    return block


def _photo_table(block: Block) -> dict[str, Any]:
    photos = block.photos
    table = {"photo": photos.names.arrow, "camera": Names(block.cameras).take(photos.camera).arrow}
    table |= {} if photos.strip is None else {"strip": photos.strip.arrow}
    table |= {} if photos.flight is None else {"flight": photos.flight.arrow}
    table |= {} if photos.station is None else {"station": photos.station.arrow}
    table |= {} if photos.time is None else {"time": photos.time}
    table |= {} if np.isnan(photos.position).all() else named(XYZ, photos.position)
    return table if np.isnan(photos.rotation).all() else table | opk_columns(block, block.angles)


def _observation_batches(block: Block) -> Iterator[pa.RecordBatch]:
    for _, rows in block.observations.batches():
        table = {"photo": block.photos.names.arrow.take(rows.photo), "point": block.points.names.arrow.take(rows.point)}
        table |= named(("x", "y"), rows.xy)
        headings = {} if rows.sigma_y is None else {"sigma": "sigma_x"}
        optional = (name for name in rows.columns() if name not in ("photo", "point", "xy"))
        yield pa.record_batch(table | {headings.get(name, name): getattr(rows, name) for name in optional})


def _point_batches(names: Names, position: np.ndarray) -> Iterator[pa.RecordBatch]:
    for first in range(0, len(names), BATCH):
        yield pa.record_batch({"point": names.arrow.slice(first, BATCH), **named(XYZ, position[first : first + BATCH])})


def _control_table(control: Control) -> dict[str, Any]:
    table = {"point": control.names.arrow, **named(XYZ, control.position), **named(sigmas(XYZ), control.sigma)}
    table |= {} if control.correlation is None else named(CORRELATIONS, control.correlation)
    return table | {"role": np.where(control.check, "check", "control").tolist()}


def _navigation_table(block: Block) -> dict[str, Any]:
    navigation, unit = block.navigation, rotations.RADIANS_PER_UNIT[block.angles]
    table = {"photo": block.photos.names.take(navigation.photo).arrow, **named(XYZ, navigation.position)}
    table |= named(sigmas(XYZ), navigation.sigma_position)
    table |= {} if navigation.correlation is None else named(CORRELATIONS, navigation.correlation)
    table |= {} if navigation.velocity is None else named(VELOCITY, navigation.velocity)
    if np.isnan(navigation.attitude).all():
        return table
    names = RPH if navigation.convention == "rph" else OPK
    return table | named(names, navigation.attitude / unit) | named(sigmas(names), navigation.sigma_attitude / unit)


def write(block: Block, folder: Path) -> list[str]:
    (folder / "block.toml").write_text(settings_text(block), "utf-8", newline="\n")
    write_csv(folder / "photos.csv", [pa.record_batch(_photo_table(block))])
    write_csv(folder / "observations.csv", _observation_batches(block))
    if block.points.position is not None:
        write_csv(folder / "points.csv", _point_batches(block.points.names, block.points.position))
    if len(block.control):
        write_csv(folder / "control.csv", [pa.record_batch(_control_table(block.control))])
    if len(block.navigation):
        write_csv(folder / "navigation.csv", [pa.record_batch(_navigation_table(block))])
    if len(block.distances):
        write_distances(block.distances, folder / "distances.csv")
    if len(marks := block.fiducials):
        table = {"photo": block.photos.names.take(marks.photo).arrow, "mark": marks.mark.arrow}
        write_csv(folder / "fiducials.csv", [pa.record_batch(table | named(("x", "y"), marks.xy))])
    return []
