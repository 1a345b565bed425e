"""A result against the truth that its block was simulated from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.errors import InputError
from blocks.names import Names
from blocks.simulator.truth import Truth
from bundle.run.result import Result
from bundle.start.similarity import Similarity, plain_similarity

Observation = tuple[str, str, str]
"""Kind, photo and point, as in blunders.csv."""


@dataclass(frozen=True, eq=False)
class Known:
    names: dict[str, Names]
    positions: dict[str, np.ndarray]
    """Both by "photo" and "point"."""
    blunders: set[Observation]


def known_from(block: Block, truth: Truth) -> Known:
    photos, points, planted = block.photos.names, block.points.names, truth.blunders
    blunders = {
        (kind, photos[photo] if photo >= 0 else "", points[point] if point >= 0 else "")
        for kind, photo, point in zip(planted.kind, planted.photo, planted.point, strict=True)
    }
    return Known({"photo": photos, "point": points}, {"photo": truth.position, "point": truth.points}, blunders)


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


def _rms(prefix: str, values: np.ndarray) -> dict[str, float]:
    return dict(zip((prefix + axis for axis in "XYZ"), np.sqrt(np.mean(values**2, axis=0)).tolist(), strict=True))


def score_positions(result: Result, known: Known | None, free: bool) -> dict[str, float]:
    """Predicted precision and true errors. In a free network both are in its own frame, with the truth fitted to it."""
    row: dict[str, float] = {}
    fit = Similarity()
    for kind, prefix, table in (("point", "", result.points), ("photo", "photo_", result.photos)):
        row |= _rms(f"{prefix}predicted_", table.array("sigma_X", "sigma_Y", "sigma_Z"))
        if known is None:
            continue
        if ((rows := known.names[kind].find(table.arrow[kind])) < 0).any():
            raise InputError(f"the truth has no {kind} {table[kind][rows.argmin()]}; simulate the block again")
        adjusted, true = table.array("X", "Y", "Z"), known.positions[kind][rows]
        if free and kind == "point":
            fit = plain_similarity(true, adjusted)
        row |= _rms(f"{prefix}rmse_", adjusted - fit.apply(true))
    return row


def score_blunders(result: Result, known: Known | None) -> dict[str, Any]:
    """An observation is an image measurement, a control point or a photo's navigation, whichever component is named."""
    rows = result.blunders.rows()
    named = {(row["kind"], row["photo"], row["point"]) for row in rows}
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
