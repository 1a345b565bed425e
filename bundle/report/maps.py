"""The figures that show the block from above."""

import numpy as np

from bundle.noise.model import POWER, leniency_of
from bundle.report import marks
from bundle.report.chart import FULL, HALF, Axis, Chart
from bundle.report.digest import POORLY_CHECKED
from bundle.report.facts import Facts
from bundle.report.marks import BLUE, GREY, INK, RED, SKY, Mark
from bundle.report.markup import number, tag

MOST_FOOTPRINTS, _MOST_LABELS, MOST_SYMBOLS, _MOST_PHOTOS = 300, 40, 400, 3000
_FAINT = "#c9d0d8"


def blank_map(facts: Facts, covered: bool = False, margin: float = 0) -> Chart:
    """A wide or a large block gets the page's whole width."""
    scene = facts.scene
    low, high = scene.covered if covered else (scene.low, scene.high)
    size = scene.closed(high) - low
    full = size[0] > 2.2 * size[1] or (len(scene.photos) > 500 and size[0] > 1.1 * size[1])
    x, y = (
        Axis(low[i], high[i], f"{scene.letters[i]} ({scene.units[scene.axes[i]]})", gaps=scene.gaps[i]) for i in (0, 1)
    )
    chart = Chart.to_scale(x, y, FULL if full else HALF, 360 if full else 310, margin=margin)
    for axis, gaps in enumerate(scene.gaps):
        for start, _ in gaps:
            line = np.full((2, 2), start)
            line[:, 1 - axis] = low[1 - axis] - 10 * size.max(), high[1 - axis] + 10 * size.max()
            chart.path([chart.at(line)], GREY, stroke_dasharray="8 4")
            chart.entries.append((Mark("dashes", GREY), "empty ground left out"))
    return chart


def _strip_lines(chart: Chart, facts: Facts, colour: str) -> None:
    pixels = chart.at(facts.scene.photos)
    chart.path((pixels[own[np.r_[0 : len(own) : len(own) // 60 + 1, -1]]] for _, own in facts.scene.strips), colour)
    chart.entries += [(Mark("line", colour), "strip")] * bool(facts.scene.strips)


def _surveyed(chart: Chart, facts: Facts, checks: bool = True) -> None:
    pixels, names = chart.at(facts.scene.surveyed), facts.result.control["point"]
    height_only = ~facts.check & np.isnan(facts.errors[:, :2]).all(axis=1)
    kinds = [
        (~facts.check & ~height_only, marks.CONTROL, "control point"),
        (height_only, marks.HEIGHT, "height control"),
        (facts.check & checks, marks.CHECK, "check point"),
    ]
    for own, mark, meaning in kinds:
        if len(pixels) <= MOST_SYMBOLS:
            chart.marks(pixels[own], mark, meaning, names[own].tolist())
        elif own.any():
            chart.dots(pixels[own], mark.colour, 2.6 if len(pixels) < 2000 else 1.6)
            chart.entries.append((Mark("dot", mark.colour), meaning))


def _name_surveyed(chart: Chart, facts: Facts, own: np.ndarray) -> None:
    if len(own) <= _MOST_LABELS:
        chart.labels(chart.at(facts.scene.surveyed[own]), facts.result.control["point"][own].tolist())


def block_map(facts: Facts) -> Chart:
    chart, scene = blank_map(facts, covered=True), facts.scene
    prints, pixels = chart.at(scene.footprints), chart.at(scene.photos)
    if len(prints) > MOST_FOOTPRINTS:
        chart.path(prints, "none", close=True, fill="#dcedf8")
        chart.path(prints[len(prints) // 2 :][:1], INK, close=True)
    else:
        for one in prints:
            chart.path([one], SKY, close=True, fill=SKY, fill_opacity=0.08, stroke_width=0.6)
    if len(prints):
        chart.entries.append((Mark("square", SKY, True), "footprint"))
    else:
        chart.dots(chart.at(facts.sites.place[np.isfinite(facts.sites.covariance[:, 0])]), "#b9c1ca", 3.5)
        chart.entries.append((Mark("dot", "#b9c1ca"), "tie points"))
    _strip_lines(chart, facts, BLUE if len(pixels) <= 500 else SKY)
    if len(pixels) <= _MOST_PHOTOS or not scene.strips:
        chart.dots(pixels, BLUE, 5 if len(pixels) <= 200 else 2.4)
        chart.entries.append((Mark("dot", BLUE), "photo"))
    _surveyed(chart, facts)
    _name_surveyed(chart, facts, np.ones(len(scene.surveyed), bool))
    if len(pixels) <= 12:
        chart.labels(pixels, facts.result.photos["photo"].tolist())
    elif len(scene.strips) <= 12 and facts.block.photos.strip is not None:
        chart.labels(pixels[[own[0] for _, own in scene.strips]], [f"strip {name}" for name, _ in scene.strips])
    return chart


def vector_map(facts: Facts, errors: np.ndarray, in_the_plane: bool) -> Chart | None:
    """Of the errors in the map's plane, or of those out of it. Each role's longest arrow bears its point's name."""
    (a, b, c), errors, names = facts.scene.axes, facts.kept(errors), facts.result.control["point"]
    has_checks = bool(np.isfinite(errors[facts.check]).any())
    vectors = np.nan_to_num(errors[:, (a, b)] if in_the_plane else errors[:, (c, c)] * (0, 1))
    # The block is pulled towards its control, whose residuals would vanish at the check points' scale.
    roles = [role for role in ((facts.check, RED, "check"), (~facts.check, BLUE, "control")) if vectors[role[0]].any()]
    if not roles:
        return None
    longest, unit = 30 if len(vectors) < MOST_SYMBOLS else 22, facts.scene.units[a if in_the_plane else c]
    chart, lengths, heads = blank_map(facts, margin=longest), np.hypot(*vectors.T), {}
    _strip_lines(chart, facts, _FAINT)
    for own, colour, role in roles:
        drawn = np.flatnonzero(own)[np.argsort(-lengths[own])[:MOST_SYMBOLS]]
        scale = chart.vector_scale(lengths[drawn[0]], longest, unit + f", {role}" * (len(roles) > 1), colour=colour)
        starts, steps = chart.at(facts.scene.surveyed[drawn]), scale * vectors[drawn] * (1, -1)
        chart.arrows(starts, steps, colour)
        heads[drawn[0]] = starts[:1] + steps[:1]
    _surveyed(chart, facts, has_checks)
    chart.keep_clear(chart.at(facts.scene.surveyed[:MOST_SYMBOLS]))
    for row, head in heads.items():
        chart.labels(head, [names[row]], f": {number(lengths[row], 2)} {unit}")
    _name_surveyed(chart, facts, (~facts.check | has_checks) & ~np.isin(np.arange(len(names)), list(heads)))
    return chart


def _painted(facts: Facts, values: np.ndarray, title: str, span: tuple[float, float] | None = None) -> Chart:
    chart, sites = blank_map(facts), facts.sites
    pixels, colours = chart.at(sites.place), chart.colours(values, title, span)
    if sites.cell:
        chart.cells(pixels, colours, sites.cell * chart.scale)
    else:
        chart.coloured_dots(pixels, colours, 7)
    return chart


def _ellipses(chart: Chart, facts: Facts) -> None:
    """Of one site to every 34 pixels, so that they stay apart."""
    known = np.flatnonzero(facts.sites.covariance[:, 0] > 0)
    pixels = chart.at(facts.sites.place[known])
    order = np.argsort(np.abs(pixels % 34 - 17).max(axis=1), kind="stable")
    chosen = order[np.unique((pixels[order] // 34) @ (1000, 1), return_index=True)[1]]
    if len(chosen) > 60:  # there are enough without those at the block's edge, which crowd their neighbours
        chosen = chosen[np.abs(pixels[chosen] % 34 - 17).max(axis=1) <= 9]
    xx, xy, yy, _ = facts.sites.covariance[known[chosen]].T
    mean, half = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    major, minor = np.sqrt(mean + half), np.sqrt(np.maximum(mean - half, 0))
    if not len(major):
        return
    scale = chart.vector_scale(float(np.percentile(major, 90)), 14, facts.scene.unit, arrow=False)
    turns = -np.degrees(np.arctan2(2 * xy, xx - yy)) / 2
    shapes = (
        tag("ellipse", rx=a, ry=b, transform=f"translate({x:.1f} {y:.1f})rotate({turn:.0f})")
        for (x, y), a, b, turn in zip(pixels[chosen], scale * major, scale * minor, turns, strict=True)
        if a <= 30
    )
    chart.parts.append(tag("g", shapes, fill="none", stroke=INK, stroke_width=0.8))
    chart.entries.append((Mark("ring", INK, True), "error ellipse (1 sigma)"))


def precision_maps(facts: Facts) -> tuple[Chart, Chart]:
    """In the maps' plane, and out of it."""
    scene, covariance, (x, y, z) = facts.scene, np.maximum(facts.sites.covariance, 0), facts.scene.letters
    plan = _painted(facts, np.sqrt(covariance[:, 0] + covariance[:, 2]), f"√(σ{x}² + σ{y}²) ({scene.unit})")
    _ellipses(plan, facts)
    height = _painted(facts, np.sqrt(covariance[:, 3]), f"σ{z} ({scene.units[scene.axes[2]]})")
    _surveyed(height, facts, checks=False)
    return plan, height


def hidden_sigmas(facts: Facts) -> float:
    """The least error that is found four times in five where a measurement is just not poorly checked."""
    return (facts.outcome.critical * leniency_of(facts.outcome.problem) + POWER) / POORLY_CHECKED**0.5


def reliability_map(facts: Facts) -> Chart:
    count = facts.fit.site_count[:-1]
    share = 100 * facts.fit.site_hidden[:-1] / np.where(count > 0, count, np.nan)
    chart = _painted(facts, share, "Poorly checked measurements (%)", (0.0, 100.0))
    weak = (facts.result.control.array("rX", "rY", "rZ") < POORLY_CHECKED).any(axis=1)
    if weak.sum() <= MOST_SYMBOLS:
        names = facts.result.control["point"][weak].tolist()
        chart.marks(chart.at(facts.scene.surveyed[weak]), Mark("triangle", RED), "poorly checked control", names)
    return chart


def blunder_map(facts: Facts) -> tuple[Chart, int]:
    """And how many have no place on it."""
    table, block, kind = facts.result.blunders, facts.block, facts.result.blunders["kind"]
    positions = facts.outcome.collection.find_points(block.points.names.find(table["point"]))["position"]
    surveyed = (kind == "control") & np.isnan(positions[:, 0])
    positions[surveyed] = block.control.position[block.control.names.find(table["point"][surveyed])]
    places = positions[:, facts.scene.axes[:2]]
    at_photo = (table["photo"] != "") & np.isnan(places[:, 0])
    slots = facts.outcome.problem.selection.slot[block.photos.names.find(table["photo"][at_photo])]
    places[at_photo] = facts.scene.photos[slots]

    chart, removed = blank_map(facts, covered=not facts.scene.aerial), table["action"] == "removed"
    _strip_lines(chart, facts, _FAINT)
    if not facts.scene.strips:
        chart.dots(chart.at(facts.scene.photos), _FAINT, 8 if len(facts.scene.photos) <= 200 else 3)
        chart.entries.append((Mark("dot", _FAINT), "projection centre"))
    pixels = chart.at(places)
    kinds = [
        (removed & (kind == "image"), Mark("cross", BLUE), "image measurement removed"),
        (~removed, Mark("ring", marks.ORANGE, True), "suspect, but kept"),
    ]
    for title, one in facts.outcome.tested_kinds.items():
        shape = "diamond" if "photo" in one.name_columns or len(one.name_columns) > 1 else "triangle"
        kinds.append(
            (removed & (kind == title), Mark(shape, INK if "photo" in one.name_columns else RED), f"{one.noun} removed")
        )
    for own, mark, meaning in kinds:
        if own.sum() > MOST_SYMBOLS:
            chart.dots(pixels[own], mark.colour, 2.2 if own.sum() < 10_000 else 1.2)
            chart.entries.append((Mark("dot", mark.colour), f"{meaning} ({own.sum():,})"))
        else:
            titles = [
                " ".join(filter(None, pair)) for pair in zip(table["photo"][own], table["point"][own], strict=True)
            ]
            chart.marks(pixels[own], mark, f"{meaning} ({own.sum():,})", titles)
    return chart, int((~chart.inside(pixels)).sum())
