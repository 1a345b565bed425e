"""The figures that are not maps: the histogram, the image planes, the navigation and the convergence."""

from itertools import pairwise

import numpy as np

from blocks.cameras.view import CORNERS
from bundle.model.observations.attitude import CONVENTIONS
from bundle.report.chart import FULL, HALF, Axis, Chart
from bundle.report.digest import BIN, REACH
from bundle.report.facts import Facts
from bundle.report.marks import BLUE, GREY, INK, RED, SKY, Mark
from bundle.results.accuracy import mean_of

_MOST_LEGIBLE = 400  # photos along one axis
_LONGEST = 45  # pixels, of an arrow in the image


def histogram(facts: Facts) -> Chart:
    counts, critical = facts.fit.histogram, facts.outcome.critical
    edges, w = np.linspace(-REACH, REACH, len(counts) + 1), np.linspace(-REACH, REACH, 121)
    shares, normal = 100 * counts / counts.sum(), 100 * BIN * np.exp(-(w**2) / 2) / np.sqrt(2 * np.pi)
    up = Axis.around([*shares, *normal], f"Share in each step of {BIN} (%)", zero=True)
    chart = Chart(Axis(-REACH, REACH, "Standardised residual w (no unit)"), up)
    outline = chart.at(edges.repeat(2), np.r_[0, shares.repeat(2), 0])
    chart.path([outline], BLUE, close=True, fill=SKY, fill_opacity=0.6)
    chart.path([chart.at(w, normal)], INK, stroke_width=1.5)
    for side in (-critical, critical):
        chart.upright(side, stroke_dasharray="4 3")
    chart.entries += [(Mark("square", SKY), "image coordinates in use"), (Mark("line", INK), "normal curve")]
    return chart


def _beyond_chance(plane: np.ndarray) -> np.ndarray:
    """Where the mean residual is one that chance gives once in a thousand: χ² with two degrees of freedom."""
    count, x, y, xx, yy = plane
    return (count >= 5) & (x**2 / np.maximum(xx, 1e-300) + y**2 / np.maximum(yy, 1e-300) > 13.82)


def image_planes(facts: Facts) -> dict[int, Chart]:
    """By the cameras' numbers."""
    made, cameras = {}, list(facts.block.cameras.values())
    for at, plane in facts.fit.planes.items():
        (count, *sums), unit, frame = plane, facts.scene.image_units[at], facts.scene.frames[at]
        low, size, down = frame[:2], frame[2:] - frame[:2], cameras[at].from_corner
        ticks = [Axis(frame[i], frame[i + 2]).ticks(4) for i in (0, 1)]
        x, y = (Axis(frame[i], frame[i + 2], f"{'xy'[i]} ({unit})", named=ticks[i]) for i in (0, 1))
        width = FULL if len(facts.fit.planes) == 1 and size[0] > size[1] else HALF
        chart = Chart.to_scale(x, y, width, 360, down, margin=_LONGEST / 2 + 2)
        chart.path([chart.at(frame[CORNERS])], INK, close=True, fill="#f7f9fb")
        rows, columns = np.nonzero(count >= min(5, count.max()) if count.any() else count)
        if not len(rows):
            continue
        centres = chart.at(low + size * (np.c_[columns, rows] + 0.5) / count.shape[::-1])
        means = (np.stack(sums[:2], axis=-1) / np.maximum(count, 1)[:, :, None])[rows, columns]
        cell = size[0] / count.shape[1] * chart.scale
        steps = (
            means
            * (1, 1 if down else -1)
            * chart.vector_scale(float(np.hypot(*means.T).max()), min(cell, _LONGEST), unit)
        )
        clear = _beyond_chance(plane)[rows, columns]
        chart.dots(centres, GREY, 2.5)
        chart.arrows(centres[~clear], steps[~clear], BLUE)
        chart.arrows(centres[clear], steps[clear], RED)
        chart.entries.append((Mark("line", BLUE), "mean residual"))
        chart.marks(centres[clear], Mark("dot", RED), "more than chance explains")
        made[at] = chart
    return made


def navigation_plots(facts: Facts) -> list[tuple[str, list[Chart], list[Chart]]]:
    """For the positions and the attitudes: all strips, and where those are too many to read, the four worst."""
    table, photos = facts.result.navigation, facts.block.photos
    if not len(table):
        return []
    row_of = np.full(len(facts.scene.photos), -1)
    row_of[facts.outcome.problem.selection.slot[photos.names.find(table["photo"])]] = np.arange(len(table))
    strips = [(name, row_of[own]) for name, own in facts.scene.strips or [("all photos", np.arange(len(row_of)))]]
    strips = [(name, rows[rows >= 0]) for name, rows in strips if (rows >= 0).any()]
    angles, made = CONVENTIONS[facts.block.navigation.convention].names, []
    angle_unit = {"degrees": "°", "radians": "rad"}.get(facts.block.angles, facts.block.angles)
    for kind, names, units in (("position", "XYZ", facts.scene.units), ("attitude", angles, [angle_unit] * 3)):
        if np.isnan(values := table.array(*(f"d{name}" for name in names))).all():
            continue
        removed = np.isfinite(values) & np.isnan(table.array(*(f"r{name}" for name in names))) & facts.statistics
        titles = [f"{name} ({unit})" for name, unit in zip(names, units, strict=True)]
        worst = []
        if len(table) > _MOST_LEGIBLE and len(strips) > 4:
            squares = np.where(removed, np.nan, values) ** 2
            squares /= np.maximum(mean_of(squares), 1e-300)
            sizes = np.array([np.nansum(squares[rows]) / len(rows) for _, rows in strips])
            worst = _along_strips([strips[at] for at in np.sort(np.argsort(-sizes)[:4])], values, removed, titles)
        made.append((kind, _along_strips(strips, values, removed, titles), worst))
    return made


def _along_strips(
    strips: list[tuple[str, np.ndarray]], values: np.ndarray, removed: np.ndarray, titles: list[str]
) -> list[Chart]:
    rows, charts = np.concatenate([own for _, own in strips]), []
    ends, x = np.cumsum([0, *(len(own) for _, own in strips)]), np.arange(len(rows)) + 0.5
    ticks = [((ends[at] + ends[at + 1]) / 2, name[-16:]) for at, (name, _) in enumerate(strips)]
    shown = np.flatnonzero(np.isfinite(values).any(axis=0))
    for axis in shown:
        v, gone, last = values[rows, axis], removed[rows, axis], axis == shown[-1]
        reach = 1.2 * float(np.abs(np.nan_to_num(v[~gone])).max(initial=0)) or 1.0
        across = Axis(0, len(rows), "Strip" if last else "", named=ticks if last else [])
        chart = Chart(across, Axis(-reach, reach, titles[axis]), FULL, 84, left=84)
        bands = (
            chart.at(ends[[at, at + 1, at + 1, at]], reach * np.array([-1, -1, 1, 1]))
            for at in range(1, len(strips), 2)
        )
        chart.path(bands, "none", close=True, fill=GREY, fill_opacity=0.14)
        chart.level(0.0)
        pixels, kept = chart.at(x, np.clip(v, -0.92 * reach, 0.92 * reach)), np.isfinite(v) & ~gone
        if len(rows) <= _MOST_LEGIBLE:
            lines = (pixels[a:b][kept[a:b]] for a, b in pairwise(ends))
            chart.path((line for line in lines if len(line) > 1), SKY)
        chart.dots(pixels[kept], BLUE, 4 if len(rows) <= _MOST_LEGIBLE else 2 if len(rows) < 5000 else 1.2)
        chart.marks(pixels[gone], Mark("cross", RED), "removed as a blunder (drawn at the edge if beyond it)")
        charts.append(chart)
    return charts


def convergence(facts: Facts) -> Chart:
    history, redundancy = facts.summary["history"], facts.result.redundancy
    x, y = np.arange(1.0, len(history) + 1), np.array([step["sum_of_squares"] for step in history], float)
    y = np.maximum(y, 1e-12)  # an exact fit has no logarithm
    ticks = [(float(at), f"{at:.0f}") for at in x[:: len(x) // 12 + 1]]
    up = Axis.around([*y, 0.8 * redundancy, 1.25 * redundancy], "Weighted sum of squares (no unit)", log=True)
    chart = Chart(Axis(0.5, len(x) + 0.5, "Iteration", named=ticks), up)
    if redundancy > 0:
        chart.level(redundancy, stroke_width=1.5)
        chart.entries.append((Mark("line", GREY), "expected if the sigmas are right"))
    rounds = [at for at in range(1, len(x)) if history[at]["stage"] != history[at - 1]["stage"]]
    for at in rounds:
        chart.upright(at + 0.5, stroke_dasharray="4 3")
    pixels, taken = chart.at(x, y), np.array([step["accepted"] for step in history])
    chart.path([pixels], BLUE, stroke_width=1.5)
    chart.marks(pixels[taken], Mark("dot", BLUE), "step taken")
    chart.marks(pixels[~taken], Mark("cross", RED), "step refused")
    return chart
