"""summary.html: a study's results, plotted against each setting that varies."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bundle.report.chart import LETTER, Axis, Chart
from bundle.report.marks import GREY, INK, SERIES, Mark
from bundle.report.markup import number, write_page
from bundle.studies.record import shown
from bundle.studies.scoring import COVERAGE
from bundle.studies.study import Study
from bundle.studies.trial import Row

_TEMPLATE = Path(__file__).with_name("summary.html")
_FLAT = 0.02  # a measure whose averages differ by less than this share gets a sentence, not a plot
_ROOM = 320  # pixels, for the labels across a plot


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    value: Callable[[Row], float]
    predicted: Callable[[Row], float] | None = None
    squares: bool = False
    """Runs are averaged as a root mean square."""
    caption: str = ""

    def average(self, rows: list[Row], of: Callable[[Row], float] | None = None) -> float:
        values = np.array([(of or self.value)(row) for row in rows], float)
        if not len(values := values[np.isfinite(values)]):
            return np.nan
        return float(np.sqrt(np.mean(values**2)) if self.squares else np.mean(values))


def _column(name: str, factor: float = 1.0) -> Callable[[Row], float]:
    return lambda row: np.nan if row.get(name) is None else factor * row[name]


def _plan(prefix: str) -> Callable[[Row], float]:
    return lambda row: float(np.hypot(_column(prefix + "X")(row), _column(prefix + "Y")(row)))


def _covered(row: Row) -> float:
    return float(np.mean([_column(f"covered_{axis}", 100)(row) for axis in "XYZ"]))


def _measures(rows: list[Row], unit: str) -> list[Measure]:
    """Those that the runs have values for."""
    rms = "The RMS of adjusted minus true, over all points but the weak ones."
    covered = f"The points' coordinates that are within 1.96 sigmas of the truth. It should be {COVERAGE:.0%}."
    promised = "The prediction is from the minimal detectable errors."
    found, expected = _column("detection_rate", 100), _column("predicted_detection_rate", 100)
    is_predicted = any(row.get("predicted_detection_rate") is not None for row in rows)
    every = [
        Measure("Horizontal error", unit, _plan("rmse_"), _plan("predicted_"), True, rms),
        Measure("Vertical error", unit, _column("rmse_Z"), _column("predicted_Z"), True, rms),
        Measure("Errors covered", "%", _covered, caption=covered),
        Measure("Blunders found", "%", found, expected if is_predicted else None, caption=promised * is_predicted),
        Measure("Falsely removed", "count", _column("falsely_removed")),
        Measure("Fill", "nonzeros of R", _column("factor_nonzeros")),
        Measure("Sigma0", "no unit", _column("sigma0"), squares=True),
        Measure("Time", "s", _column("seconds")),
        Measure("Peak memory", "MB", _column("peak_memory_bytes", 1e-6)),
    ]
    if any("rmse_Z" not in row for row in rows):  # real blocks have no truth
        every[2:2] = [
            Measure("Horizontal precision", unit, _plan("predicted_"), squares=True),
            Measure("Vertical precision", unit, _column("predicted_Z"), squares=True),
            Measure("Horizontal check-point RMSE", unit, _plan("check_rmse_"), squares=True),
            Measure("Vertical check-point RMSE", unit, _column("check_rmse_Z"), squares=True),
            Measure("Removed", "count", _column("removed")),
        ]
    return [measure for measure in every if np.isfinite(measure.average(rows))]


def _grouped(rows: list[Row], names: list[str]) -> dict[tuple[Any, ...], list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in names)].append(row)
    return groups


def _across(name: str, levels: list[Any]) -> tuple[Axis, np.ndarray, bool]:
    """The axis, each level's place on it, and whether the levels are amounts that a line may join."""
    if all(type(level) in (int, float) for level in levels) and len(set(levels)) == len(levels):
        x = np.array(levels, float)
        axis = Axis.around(x, name, log=bool(x.min() > 0 and x.max() >= 8 * x.min()))
        return replace(axis, named=[(v, f"{v:g}") for v in sorted(levels)]), x, True
    texts, letters = list(map(shown, levels)), _ROOM / LETTER
    staggered = (max(map(len, texts)) + 1) * len(texts) > letters
    room = max(int(letters * (1 + staggered) / (len(texts) + staggered)) - 1, 6)
    named = [(at, text if len(text) <= room else f"…{text[1 - room :]}") for at, text in enumerate(texts)]
    spare = 0.5 + 0.5 * staggered
    return Axis(-spare, len(texts) - 1 + spare, name, named=named, staggered=staggered), np.arange(len(texts)), False


def _plot(measure: Measure, rows: list[Row], factor: list[str], lines: list[str]) -> Chart:
    levels = list(_grouped(rows, factor))
    across, x, joined = _across(factor[0], [level[0] for level in levels])
    each = np.array([measure.value(row) for row in rows])
    expected = [measure.predicted(row) for row in rows] if measure.predicted else []
    known = each[np.isfinite(each)]
    log = bool(known.min() > 0 and known.max() > 30 * known.min()) and measure.unit != "%"
    up = Axis.around([*each, *expected], f"{measure.title} ({measure.unit})", log, zero=measure.title != "Sigma0")
    if up.low == 0:  # room for the marks on the line of zero
        up = replace(up, low=-0.04 * up.high)
    chart, order, series = Chart(across, up), np.argsort(x), _grouped(rows, lines)
    for at, (key, own) in enumerate(series.items()):
        mark, groups = SERIES[at], _grouped(own, factor)
        place = x if joined else x + 0.5 * ((at + 0.5) / len(series) - 0.5)
        singles = [(place[i], measure.value(row)) for i, level in enumerate(levels) for row in groups[level]]
        if len(singles) > len(levels):
            chart.dots(chart.at(np.array(singles)), "#b9c1ca", 3)
            chart.entries.append((Mark("dot", "#b9c1ca"), "one run"))
        for of in filter(None, (measure.predicted, measure.value)):
            y = np.array([measure.average(groups[level], of) for level in levels])
            pixels, true = chart.at(place, y)[order][np.isfinite(y[order])], of is measure.value
            if joined and len(pixels) > 1:
                chart.path([pixels], mark.colour, stroke_width=1.5, stroke_dasharray=None if true else "5 4")
            label = ", ".join(f"{setting} = {shown(value)}" for setting, value in zip(lines, key, strict=True))
            label = label.split(", ")[0] if len({own[:1] for own in series}) == len(series) else label
            chart.marks(pixels, mark if true else Mark("ring", mark.colour, True), (label or "average") * true)
            if not true and len(pixels):
                chart.entries.append((Mark("ring", INK if lines else GREY, True), "predicted"))
    return chart


def _is_flat(measure: Measure, rows: list[Row], factor: list[str], lines: list[str]) -> bool:
    for own in _grouped(rows, lines).values():
        for of in filter(None, (measure.value, measure.predicted)):
            y = np.array([measure.average(level, of) for level in _grouped(own, factor).values()])
            if np.isfinite(y).any() and not (len(y) > 1 and np.ptp(y) <= _FLAT * y.max()):
                return False
    return True


class Section(NamedTuple):
    """The results against settings that vary together."""

    factor: list[str]
    pooled: list[str]
    """What is averaged over, since the plots cannot tell it apart."""
    flat: list[Measure]
    plots: list[tuple[Measure, Chart]]


def _section(factor: list[str], study: Study, rows: list[Row], measures: list[Measure]) -> Section:
    others = [other for other in study.factors if other != factor]
    split = next((other for other in others if len(_grouped(rows, other)) <= len(SERIES)), [])
    pooled = [other[0] for other in others if other != split]
    if factor != ["seed"] and len({row.get("seed") for row in rows}) > 1:
        pooled.append("the seeds")
    flat = [measure for measure in measures if _is_flat(measure, rows, factor, split)]
    plots = [(measure, _plot(measure, rows, factor, split)) for measure in measures if measure not in flat]
    return Section(factor, pooled, flat, plots)


def _averages(measures: list[Measure], rows: list[Row]) -> list[tuple[str, str]]:
    """The cells of one line of a table, each with its heading."""
    return [
        (f"{title} ({measure.unit})", number(measure.average(rows, of)))
        for measure in measures
        for title, of in ((measure.title, measure.value), ("Predicted", measure.predicted))
        if of is not None
    ]


def write_summary(path: Path, study: Study, rows: list[Row]) -> None:
    good, bad = [row for row in rows if row["status"] == "ok"], [row for row in rows if row["status"] != "ok"]
    measures = _measures(good, "units" if study.folders or "crs" in study.runs[0].settings else "m")
    factors = study.factors or [["seed"]] * (len(study.runs) > 1)
    varying = [name for factor in study.factors for name in factor]
    write_page(
        _TEMPLATE,
        path,
        title=study.title,
        study=study,
        good=good,
        bad=bad,
        measures=measures,
        sections=[_section(factor, study, good, measures) for factor in factors] if good else [],
        varying=varying,
        combinations=[(list(map(shown, values)), own) for values, own in _grouped(good, varying).items()],
        averages=_averages,
        shown=shown,
        flat_share=_FLAT,
    )
