"""What a plan comes to: the curve, the sites with their reliability, the findings, and the folder that holds them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from blocks.block import Block
from blocks.formats.exports import geojson
from blocks.formats.exports.layers import Layer
from blocks.geodesy.routes import longitude_latitude
from blocks.geodesy.systems import system
from blocks.outputs import Output
from bundle.execution.journal import Journal
from bundle.findings import Code, Finding, Severity, notes_of, warnings_of
from bundle.noise.model import POWER
from bundle.planning.choice import Choice, cells, farthest_first
from bundle.planning.forecast import Reliability, Shortlist, Subject
from bundle.planning.page import Maps, write_plan_page
from bundle.planning.sites import Eligible
from bundle.results import folder
from bundle.results.table import Table, spread
from bundle.results.weak_points import WEAK
from bundle.run.options import CRITICAL
from bundle.wording import counted, first_few, length_unit

FORMAT = 1
RECORD, CURVE, SITES, LAYER, PAGE = "plan.json", "plan.csv", "sites.csv", "sites.geojson", "plan.html"
UNCHECKED = 10.0
"""Times the block's RMS: a coordinate that all else predicts no better than this is not checked."""
_NAMED = 8
_CELLS_FOR_A_CHECK = 4  # among whose best sites each check point is chosen


def output(path: Path) -> Output:
    return Output(path, "plan", (RECORD, CURVE, SITES, LAYER, PAGE), alone=True)


@dataclass(frozen=True, eq=False, repr=False)
class ControlPlan:
    """The precision that a block will have, and where its further control and its check points go."""

    curve: Table
    """As plan.csv: the block as it is, and then with one more control point in each row."""
    sites: Table
    """As sites.csv: the earlier and the new control, with its reliability, and the check points."""
    warnings: list[str]
    """Sentences on what is weak, such as control that nothing would check."""
    notes: list[str]
    """Sentences on what was assumed."""
    summary: dict[str, Any]
    """As plan.json."""
    _block: Block
    _maps: Maps
    _sources: tuple[str, ...]

    def __repr__(self) -> str:
        shown = (f"{key}={self.summary[key]:.3g}" for key in ("rms_plan", "rms_Z"))
        return f"ControlPlan({counted(self.summary['chosen'], 'new point')}, {', '.join(shown)})"

    def write(self, path: str | PathLike[str], report: bool = True) -> None:
        """Write the plan's folder. An earlier plan there is replaced if it is unchanged, once this one is complete."""
        folder.check_target(output(Path(path)), self._sources)
        with folder.replacing(output(Path(path))) as draft:
            self.curve.write(draft / CURVE)
            self.sites.write(draft / SITES)
            layer = Layer("Point", self.sites.array(*"XYZ"), _with_nulls(self.sites))
            notes = [*self.notes, *geojson.write_layer(self._block, layer, draft / LAYER)]
            if report:
                shown = self.summary, self.curve, self.sites, self._maps, self.warnings, self.notes
                write_plan_page(draft / PAGE, *shown)
            record = {"format": FORMAT, **self.summary, "warnings": self.warnings, "notes": notes}
            folder.write_json(draft / RECORD, record)


def _with_nulls(table: Table) -> pa.Table:
    return pa.table({name: pa.array(table[name], from_pandas=True) for name in table.columns})


def _check_points(subject: Subject, allowed: np.ndarray, control: np.ndarray, count: int) -> np.ndarray:
    """Well-determined sites, each as far as can be from the control and from the others."""
    local, free = subject.cofactors.located.local, np.setdiff1d(allowed, control)
    if len(free) > (most := _CELLS_FOR_A_CHECK * count + len(control)) > 0:
        free = cells(subject, free, most)[1]
    taken = local[control] if len(control) else local[free].mean(axis=0, keepdims=True)
    return free[farthest_first(local[free], count, taken)] if len(free) else free


def _by_point(shortlist: Shortlist, design: np.ndarray, with_effects: bool) -> Reliability:
    """(earlier and new control, 3), with NaN for the coordinates that are fixed or not observed."""
    earlier, found = shortlist.subject.earlier, []
    for of_earlier, of_new in zip(*shortlist.reliability(design, with_effects), strict=True):
        values = np.full(3 * len(earlier.points.places), np.nan)
        values[earlier.rows] = of_earlier
        found.append(np.append(values, of_new).reshape(-1, 3))
    return Reliability(*found)


def _sites_table(
    shortlist: Shortlist, design: np.ndarray, allowed: Eligible, checks: int, rms: np.ndarray
) -> dict[str, Any]:
    subject, earlier, new = shortlist.subject, shortlist.subject.earlier, shortlist.places[design]
    cofactors, block = subject.cofactors, subject.cofactors.problem.block
    control = np.append(earlier.points.places, new)
    places = np.append(control, _check_points(subject, allowed.places, control, checks))
    old, proposed = np.split(places, [len(earlier.points.places)])
    of_old, at = block.points.names.take(cofactors.located.point[old]), np.searchsorted(allowed.places, proposed)
    position = np.vstack([cofactors.position[old], allowed.position[at]])
    sigma = np.vstack([block.control.sigma[block.control.names.find(of_old)], np.tile(subject.sigma, (len(at), 1))])

    stated, of_checks = _by_point(shortlist, design, False), ((0, len(places) - len(control)), (0, 0))
    left_out = _by_point(shortlist, design, True).left_out
    is_unchecked = (left_out > UNCHECKED * np.hypot(rms[[0, 0, 1]], sigma[: len(control)])) | np.isinf(left_out)
    unchecked = ["".join(np.compress(own, list("XYZ"))) for own in np.pad(is_unchecked, of_checks)]
    table: dict[str, Any] = {"point": [*of_old, *allowed.names.take(at)], **spread("XYZ", position)}
    table |= spread("XYZ", sigma, "sigma_") | {"role": ["control"] * len(control) + ["check"] * of_checks[0][1]}
    table |= {"new": np.arange(len(places)) >= len(old), "rays": cofactors.located.rays[places]}
    if block.crs is not None:
        table |= spread(("longitude", "latitude"), longitude_latitude(system(block.crs), position))
    for prefix, values in (("r", stated.redundancy), ("mde_", (CRITICAL + POWER) * stated.left_out)):
        table |= spread("XYZ", np.pad(values, of_checks, constant_values=np.nan), prefix)
    return table | {"unchecked": unchecked}


def _findings(subject: Subject, sites: dict[str, Any], curve: np.ndarray) -> Iterator[Finding]:
    problem, located = subject.cofactors.problem, subject.cofactors.located
    if weak := len(located.point) - len(subject.counted):
        statement = (
            f"The RMS leaves out {counted(weak, 'point')}, whose own rays give over {WEAK:g} times the median standard "
            "deviation. They would rule it, and no control can help them."
        )
        yield Finding(Code.PREDICTION, Severity.NOTE, statement)
    if subject.is_flown and problem.held.any():
        statement = "Control and navigation do not hold this block yet, so the sites are placed by its start values."
        yield Finding(
            Code.DATUM,
            Severity.WARNING,
            statement,
            "If those are not on the map, neither are the sites, and the RMS may be out of scale.",
        )
    if np.isinf(curve[-1]).any():
        statement = "Control and navigation would not hold the block, so its RMS has no bound."
        yield Finding(Code.DATUM, Severity.WARNING, statement, "Add control with --choose or --accuracy.")
    elif named := [(point, axes) for point, axes in zip(sites["point"], sites["unchecked"], strict=True) if axes]:
        listing = first_few([f"{point} ({', '.join(axes)})" for point, axes in named], _NAMED)
        statement = f"Nothing would check this control, so a blunder in it would go into the block unseen: {listing}."
        remedy = "Survey a second point beside each, or choose more points."
        yield Finding(Code.PREDICTION, Severity.WARNING, statement, remedy, tuple(point for point, _ in named))


def _in_plan_and_height(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.column_stack([variances[:, :2].sum(axis=1), variances[:, 2]]))


def control_plan(
    choice: Choice,
    allowed: Eligible,
    checks: int,
    accuracy: tuple[float, float] | None,
    sources: tuple[str, ...],
    journal: Journal,
) -> ControlPlan:
    shortlist, design = choice.search.shortlist, choice.search.one_by_one(len(choice.design), choice.design)
    subject, problem = shortlist.subject, shortlist.subject.cofactors.problem
    with ThreadPoolExecutor(problem.system.executor.threads) as pool:
        variances = list(pool.map(shortlist.variances, (design[:count] for count in range(len(design) + 1))))
    rms = np.array([subject.rms(own) for own in variances])
    at = np.searchsorted(allowed.places, shortlist.places[design])
    curve = {
        "point": ["", *allowed.names.take(at)],
        **spread("XYZ", np.vstack([np.full(3, np.nan), allowed.position[at]])),
    }
    sites = _sites_table(shortlist, design, allowed, checks, rms[-1])
    journal.say(*_findings(subject, sites, rms))

    metres = problem.frame.metres_per_unit
    summary = {
        "flown": subject.is_flown,
        "photos": len(problem.selection.photos),
        "points": len(subject.counted),
        "sites": len(allowed.places),
        "chosen": len(design),
        "rms_plan": float(rms[-1, 0]),
        "rms_Z": float(rms[-1, 1]),
        "accuracy": accuracy,
        "sigma_control": subject.sigma.tolist(),
        "effects": [] if subject.doubt is None else subject.doubt.names,
        "crs": problem.block.crs,
        "units": [length_unit(metres[axis], problem.block.crs, problem.block.unit) for axis in (0, 2)],
        "seconds": journal.seconds,
    }
    photos, witnesses = problem.frame.from_local(problem.photos.position), subject.witnesses.places
    maps = Maps(photos, subject.cofactors.position[witnesses], *map(_in_plan_and_height, (variances[0], variances[-1])))
    tables = Table.of(curve | spread(("rms_plan", "rms_Z"), rms)), Table.of(sites)
    said = warnings_of(journal.findings), notes_of(journal.findings)
    return ControlPlan(*tables, *said, summary, problem.block, maps, sources)
