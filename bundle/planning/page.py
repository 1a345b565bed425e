"""The figures of plan.html: the curve of accuracy against points, and the maps."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bundle.report.chart import FULL, Axis, Chart
from bundle.report.marks import BLUE, CONTROL, GREEN, INK, PALE, RED, Mark
from bundle.report.markup import write_page
from bundle.results.table import Table

_TEMPLATE = Path(__file__).with_name("plan.html")
_MOST_LABELS = 40
_HIGHEST = 4.0  # times the last RMS: the top of the curve's axis
_TALLEST, _MARGIN = 480, 24  # pixels, of a map


class Maps(NamedTuple):
    """What the maps show."""

    photos: np.ndarray
    witnesses: np.ndarray
    """(n, 3) each."""
    before: np.ndarray
    after: np.ndarray
    """(n, 2): the witnesses' standard deviations in plan and in height."""


def _curve(curve: Table, accuracy: tuple[float, float] | None, units: list[str]) -> Chart:
    rms, counts = curve.array("rms_plan", "rms_Z"), np.arange(len(curve))
    # The first points of a weak block leave far more than the last, and may run off the top.
    top = 1.1 * max(min(rms[np.isfinite(rms)].max(), _HIGHEST * rms[-1].max()), *(accuracy or [0.0]))
    ticks = [(count, str(count)) for count in counts[:: len(counts) // 20 + 1].tolist()]
    across = Axis(-0.3, len(counts) - 0.7, "New control points", named=ticks)
    chart = Chart(across, Axis(0, top, f"RMS ({', '.join(dict.fromkeys(units))})"), FULL)
    for at, (name, mark) in enumerate((("in plan", Mark("dot", BLUE)), ("in height", Mark("square", RED)))):
        pixels = chart.at(counts, rms[:, at])[np.isfinite(rms[:, at])]
        chart.path([pixels], mark.colour, stroke_width=1.5)
        chart.marks(pixels, mark, name)
        if accuracy is not None:
            chart.path([chart.at([across.low, across.high], accuracy[at])], mark.colour, stroke_dasharray="6 4")
            chart.entries.append((Mark("dashes", mark.colour), f"required {name}"))
    return chart


def _map(maps: Maps, sigma: np.ndarray, scale: np.ndarray, unit: str, plan_unit: str) -> Chart:
    """Each witness is coloured by its standard deviation, if it has one. The colours span the values of `scale`."""
    places = np.vstack([maps.witnesses, maps.photos])
    x, y = (Axis.around(places[:, at], f"{axis} ({plan_unit})") for at, axis in enumerate("XY"))
    chart = Chart.to_scale(x, y, FULL, _TALLEST, margin=_MARGIN)
    pixels = chart.at(maps.witnesses)
    size = np.clip(0.8 * np.sqrt(np.ptp(pixels, axis=0).prod() / len(pixels)), 4, 13)
    if np.isfinite(sigma).all():
        chart.coloured_dots(pixels, chart.colours(sigma, f"Standard deviation ({unit})", among=scale), size)
    else:
        chart.dots(pixels, PALE, size)
    chart.dots(chart.at(maps.photos), INK, 3 if len(maps.photos) <= 500 else 1.6)
    chart.entries.append((Mark("dot", INK), "photo"))
    return chart


def _add_sites(chart: Chart, sites: Table, with_the_new: bool) -> None:
    pixels, names, is_check = chart.at(sites.array("X", "Y")), sites["point"], sites["role"] == "check"
    shown = ~sites["new"] | with_the_new
    chart.dots(pixels[shown], INK, 17)  # a disc behind each, so that it stands out against any colour
    chart.dots(pixels[shown], "#fff", 15)
    for own, mark, meaning in (
        (~sites["new"], CONTROL, "earlier control"),
        (sites["new"] & ~is_check, Mark("triangle", RED), "new control"),
        (is_check, Mark("square", GREEN), "check point"),
        ((sites["unchecked"] != "") & with_the_new, Mark("halo", RED, True), "not checked"),
    ):
        chart.marks(pixels[own & shown], mark, meaning, names[own & shown].tolist())
    if shown.sum() <= _MOST_LABELS:
        chart.labels(pixels[shown], names[shown].tolist(), away=11)


def write_plan_page(
    path: Path, summary: dict[str, Any], curve: Table, sites: Table, maps: Maps, warnings: list[str], notes: list[str]
) -> None:
    units, chosen, charts = summary["units"], summary["chosen"], {}
    states = [("with the new control" if chosen else "as the block is", maps.after)]
    if chosen and np.isfinite(maps.before).all():
        states.append(("as the block is", maps.before))
    both = np.vstack([sigma for _, sigma in states])  # so that a colour means the same before and after
    for state, sigma in states:
        for at, name in ((1, "Height"), (0, "Plan")):
            charts[f"{name}, {state}"] = chart = _map(maps, sigma[:, at], both[:, at], units[at], units[0])
            _add_sites(chart, sites, with_the_new=sigma is maps.after)
    write_page(
        _TEMPLATE,
        path,
        **summary,
        title="Control plan",
        curve=_curve(curve, summary["accuracy"], units) if chosen and np.isfinite(summary["rms_Z"]) else None,
        steps=curve.rows(),
        maps=charts,
        rows=sites.rows(),
        warnings=warnings,
        notes=notes,
        infinity=np.inf,
    )
