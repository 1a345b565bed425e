"""A result against the truth that its block was simulated from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.errors import InputError
from blocks.names import Names
from blocks.simulator.truth import Blunders, Truth
from bundle.noise.model import POWER
from bundle.results.weak_points import weak_among
from bundle.run.result import Result
from bundle.start.similarity import Similarity, plain_similarity

Observation = tuple[str, str, str]
"""Kind, photo and point, as in blunders.csv."""
COVERAGE = 0.95
"""The share of normal errors that lie within `_COVERING` standard deviations."""
_COVERING = 1.96


@dataclass(frozen=True, eq=False)
class Known:
    names: dict[str, Names]
    positions: dict[str, np.ndarray]
    """Both by "photo" and "point"."""
    blunders: set[Observation]


def _planted(block: Block, planted: Blunders) -> list[Observation]:
    photos, points = block.photos.names, block.points.names
    return [
        (kind, photos[photo] if photo >= 0 else "", points[point] if point >= 0 else "")
        for kind, photo, point in zip(planted.kind, planted.photo, planted.point, strict=True)
    ]


def known_from(block: Block, truth: Truth) -> Known:
    names = {"photo": block.photos.names, "point": block.points.names}
    return Known(names, {"photo": truth.position, "point": truth.points}, set(_planted(block, truth.blunders)))


def known_beside(block: Path) -> Known | None:
    """What `aerobundle simulate` wrote with the block, if it made it."""
    from pyarrow import csv

    folder = block / "truth" if block.is_dir() else block.with_name(f"{block.stem}-truth")
    if not (folder / "simulation.toml").is_file():
        return None
    text = csv.ConvertOptions(column_types=dict.fromkeys(("kind", "photo", "point"), pa.string()))
    try:
        tables = {kind: csv.read_csv(folder / f"{kind}s.csv", convert_options=text) for kind in ("photo", "point")}
        planted = csv.read_csv(folder / "blunders.csv", convert_options=text).to_pylist()
        return Known(
            {kind: Names(table[kind]) for kind, table in tables.items()},
            {kind: np.stack([table[axis].to_numpy() for axis in "XYZ"], axis=1) for kind, table in tables.items()},
            {(row["kind"], row["photo"], row["point"]) for row in planted},
        )
    except (OSError, KeyError, pa.ArrowInvalid) as error:
        raise InputError(f"the truth is damaged ({error}); simulate the block again, or remove this", folder) from None


def _by_axis(prefix: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip((prefix + axis for axis in "XYZ"), values.tolist(), strict=True))


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(values**2, axis=0))


def _covered(errors: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """For each axis. A coordinate that is held fixed promises nothing."""
    with np.errstate(invalid="ignore"):
        return ((np.abs(errors) <= _COVERING * sigmas) & (sigmas > 0)).sum(axis=0) / (sigmas > 0).sum(axis=0)


def ordinary_points(result: Result) -> np.ndarray:
    """A mask of the points that are neither far nor weak."""
    return np.isfinite(result.points["X"]) & ~weak_among(result.points)


def score_positions(result: Result, known: Known | None) -> dict[str, float]:
    """Predicted precision and true errors. In a free network both are in its own frame: the truth is fitted to the
    points of its datum. A mean square leaves out the weak points, any one of which could rule it.
    """
    summary, ordinary = result.summary, ordinary_points(result)
    row: dict[str, float] = {"weak_points": int((~ordinary).sum())} if summary["options"]["statistics"] else {}
    fit = Similarity()
    for kind, prefix, table in (("point", "", result.points), ("photo", "photo_", result.photos)):
        located = np.isfinite(table["X"])
        usual = ordinary[located] if kind == "point" else slice(None)
        adjusted, sigmas = table.array("X", "Y", "Z")[located], table.array("sigma_X", "sigma_Y", "sigma_Z")[located]
        row |= _by_axis(f"{prefix}predicted_", _rms(sigmas[usual]))
        row |= _by_axis(f"{prefix}median_sigma_", np.median(sigmas, axis=0))
        if known is None:
            continue
        names = Names(table.arrow[kind]).take(np.flatnonzero(located))
        if ((rows := known.names[kind].find(names)) < 0).any():
            raise InputError(f"the truth has no {kind} {names[rows.argmin()]}; simulate the block again")
        true = known.positions[kind][rows]
        if kind == "point" and is_free(result):
            chosen = summary["options"]["datum_points"]
            datum = usual if chosen is None else Names(chosen).find(names) >= 0
            fit = plain_similarity(true[datum], adjusted[datum])
        errors = adjusted - fit.apply(true)
        row |= _by_axis(f"{prefix}rmse_", _rms(errors[usual]))
        row |= _by_axis(f"{prefix}median_error_", np.median(np.abs(errors), axis=0))
        row |= _by_axis(f"{prefix}covered_", _covered(errors, sigmas))
    return row


def is_free(result: Result) -> bool:
    return result.summary["datum"] != "control and navigation"


def _named(result: Result) -> set[Observation]:
    return {(row["kind"], row["photo"], row["point"]) for row in result.blunders.rows()}


def score_blunders(result: Result, known: Known | None) -> dict[str, Any]:
    """An observation is an image measurement, a control point or a photo's navigation, whichever component is named."""
    rows, named = result.blunders.rows(), _named(result)
    removed = {(row["kind"], row["photo"], row["point"]) for row in rows if row["action"] == "removed"}
    counts = {"removed": len(removed), "reported": len(named - removed)}
    if known is None:
        return counts
    planted = known.blunders
    return counts | {
        "blunders_planted": len(planted),
        "blunders_found": len(planted & named),
        "blunders_removed": len(planted & removed),
        "detection_rate": len(planted & named) / len(planted) if planted else None,
        "falsely_removed": len(removed - planted),
        "falsely_reported": len(named - removed - planted),
    }


def _stated_for_the_planted(clean: Result, block: Block, planted: Blunders, measure: str) -> np.ndarray:
    """(blunders, 3): a measure of each spoilt observation's coordinates, or NaN."""

    def key(photo: np.ndarray, point: np.ndarray) -> np.ndarray:
        return (photo.astype(np.int64) + 1) * (len(block.points) + 1) + point + 1

    stated = np.full((len(planted), 3), np.nan)
    for kind, table, axes in (
        ("image", clean.residuals, "xy"),
        ("control", clean.control, "XYZ"),
        ("navigation", clean.navigation, "XYZ"),
    ):
        if len(own := np.flatnonzero(planted.kind == kind)) and len(table):
            photo, point = (
                names.find(table.arrow[column]) if column in table.columns else np.full(len(table), -1)
                for column, names in (("photo", block.photos.names), ("point", block.points.names))
            )
            wanted = key(planted.photo[own], planted.point[own])
            _, at, rows = np.intersect1d(wanted, key(photo, point), return_indices=True)
            stated[own[at], : len(axes)] = table.array(*(measure + axis for axis in axes))[rows]
    return stated


def score_detection(result: Result, clean: Result, block: Block, truth: Truth) -> dict[str, Any]:
    """What was found, against what the minimal detectable errors promise. A removed observation has none, so they are
    taken from `clean`, the result of the same block without its blunders.

    A test's statistic is normal about |error| / out, and its limit lies POWER below mde / out. The coordinates of one
    observation are taken as tested independently.
    """
    from scipy.special import ndtr

    planted, named = truth.blunders, _named(result)
    found = np.array([observation in named for observation in _planted(block, planted)])
    mde, out = (_stated_for_the_planted(clean, block, planted, measure) for measure in ("mde_", "out_"))
    error = np.abs(planted.error)
    power = np.nan_to_num(ndtr((error - mde) / out + POWER) + ndtr((-error - mde) / out + POWER))
    over = (error >= mde).any(axis=1)
    row = {
        "blunders_over_mde": int(over.sum()),
        "detection_over_mde": float(found[over].mean()) if over.any() else None,
    }
    if not (planted.kind == "distance").any():  # their table has no out_
        row["predicted_detection_rate"] = float(np.mean(1 - np.prod(1 - power, axis=1)))
    return row
