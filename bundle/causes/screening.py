"""Values that no instrument gives, in the tables of positions and of control. They count as absent."""

from dataclasses import replace

import numpy as np

from blocks.block import Block
from blocks.names import Names
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.model.sequence import order_taken

_PLACEHOLDERS = (0, -1, 999, -999, 9999, -9999, 99999, -99999, -32768)
_APART = 3.0  # times the range of the measured values: nothing that flies or is surveyed with them lies farther off
_FEWEST_FROZEN = 3  # photos. A receiver at 1 Hz may give one position to two
_FEWEST_MEASURED = 3


def screened(block: Block) -> tuple[Block, list[Finding]]:
    navigation, control, findings = block.navigation, block.control, list[Finding]()
    flown, surveyed = navigation.position.copy(), control.position.copy()
    photos = block.photos.names.take(navigation.photo)
    # Ground has slopes, but no cliffs as high as the block is wide.
    for table, names, noun, cliff in ((flown, photos, "photo", 0.0), (surveyed, control.names, "control point", 0.5)):
        for value in _PLACEHOLDERS:
            if (rows := _unplaced(table, value)).any():
                findings.append(_absent(names, rows, noun, f"X and Y written as {value}, far from all the others"))
                table[rows] = np.nan
            if (rows := _without_height(table, value, cliff)).any():
                findings.append(_absent(names, rows, noun, f"a height of {value}, far from all the others"))
                table[rows, 2] = np.nan
    if (rows := _frozen(block, flown)).any():
        findings.append(_absent(photos, rows, "photo", "the same position as the photo before, as from a lost signal"))
        flown[rows] = np.nan
    if not findings:
        return block, []
    starts = block.photos.position.copy()
    spoilt = np.isnan(flown) & (starts[navigation.photo] == navigation.position)
    starts[navigation.photo[spoilt.any(axis=1)]] = np.nan
    block = replace(block, photos=replace(block.photos, position=starts), control=replace(control, position=surveyed))
    return replace(block, navigation=replace(navigation, position=flown)), findings


def _absent(names: Names, rows: np.ndarray, noun: str, what: str) -> Finding:
    count = int(rows.sum())
    statement = (
        f"{count:,} of {len(rows):,} {noun}s {'have' if count > 1 else 'has'} {what}: {names.listing(rows)}. That is "
        "no measurement, and was left out."
    )
    return Finding(Code.PLACEHOLDERS, Severity.WARNING, statement, subjects=subjects_at(names, np.flatnonzero(rows)))


def _is_apart(value: float, measured: np.ndarray, least: float) -> bool:
    """Values that repeat are of a design, such as a calibration field's, and say nothing against another."""
    if len(np.unique(measured)) < _FEWEST_MEASURED:
        return False
    low, high = np.quantile(measured, [0.05, 0.95], method="nearest")
    return bool(max(low - value, value - high) > max(_APART * (high - low), least))


def _unplaced(table: np.ndarray, value: float) -> np.ndarray:
    rows = (table[:, :2] == value).all(axis=1)
    if not rows.any() or len(others := table[~rows & np.isfinite(table[:, :2]).all(axis=1), :2]) == 0:
        return rows & False
    return rows & any(_is_apart(value, axis, _APART * np.ptp(others, axis=0).max()) for axis in others.T)


def _without_height(table: np.ndarray, value: float, cliff: float) -> np.ndarray:
    rows = table[:, 2] == value
    if not rows.any() or len(others := table[~rows & np.isfinite(table).all(axis=1)]) == 0:
        return rows & False
    return rows & _is_apart(value, others[:, 2], cliff * np.ptp(others[:, :2], axis=0).max())


def _frozen(block: Block, flown: np.ndarray) -> np.ndarray:
    """Runs of one camera's photos with the very same position. If most photos are in such runs, they are stations."""
    frozen, rows = np.zeros(len(flown), bool), np.flatnonzero(np.isfinite(flown).all(axis=1))
    if len(np.unique(flown[rows, 0])) > len(rows) - _FEWEST_FROZEN + 1:
        return frozen
    rows = rows[order_taken(block, block.navigation.photo[rows])]
    rows = rows[np.argsort(block.photos.camera[block.navigation.photo[rows]], kind="stable")]
    repeats = np.append(False, (np.diff(flown[rows], axis=0) == 0).all(axis=1))
    run = np.cumsum(~repeats)
    frozen[rows] = repeats & (np.bincount(run)[run] >= _FEWEST_FROZEN)
    return frozen & (2 * frozen.sum() < len(rows))
