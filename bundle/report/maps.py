"""The figures that show the block from above."""

import numpy as np

from bundle.noise.model import POWER, leniency_of
from bundle.report import marks
from bundle.report.chart import FULL, HALF, Axis, Chart, figure
from bundle.report.digest import POORLY_CHECKED
from bundle.report.facts import Facts
from bundle.report.marks import BLUE, GREY, INK, RAMP, RED, SKY, Mark
from bundle.report.markup import Html, number, tag
from bundle.wording import counted

_MOST_FOOTPRINTS, _MOST_LABELS, _MOST_SYMBOLS, _MOST_PHOTOS = 300, 60, 400, 3000
_FAINT = "#c9d0d8"


def blank_map(facts: Facts, covered: bool = False, full: bool = False, margin: float = 0) -> Chart:
    """A wide or a large block gets the page's whole width."""
    scene = facts.scene
    low, high = scene.covered if covered else (scene.low, scene.high)
    size = scene.closed(high) - low
    full = full or size[0] > 2.2 * size[1] or len(scene.photos) > 500
    x, y = (
        Axis(low[i], high[i], f"{scene.letters[i]} ({scene.units[scene.axes[i]]})", gaps=scene.gaps[i]) for i in (0, 1)
    )
    chart = Chart.to_scale(x, y, FULL if full else HALF, 480 if full else 380, margin=margin)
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


def _surveyed(chart: Chart, facts: Facts, checks: bool = True, named: bool = False) -> None:
    pixels, names = chart.at(facts.scene.surveyed), facts.result.control["point"]
    height_only = ~facts.check & np.isnan(facts.errors[:, :2]).all(axis=1)
    kinds = [
        (~facts.check & ~height_only, marks.CONTROL, "control point"),
        (height_only, marks.HEIGHT, "height control"),
        (facts.check & checks, marks.CHECK, "check point"),
    ]
    for own, mark, meaning in kinds:
        if len(pixels) <= _MOST_SYMBOLS:
            chart.marks(pixels[own], mark, meaning, names[own].tolist())
        elif own.any():
            chart.dots(pixels[own], mark.colour, 2.6 if len(pixels) < 2000 else 1.6)
            chart.entries.append((Mark("dot", mark.colour), meaning))
    if named and len(names) <= _MOST_LABELS:
        chart.labels(pixels[~facts.check | checks], names[~facts.check | checks].tolist())


def _outside(facts: Facts) -> str:
    return f" Left outside the maps, as far from the rest: {counted(facts.sites.outside, 'point')}." * bool(
        facts.sites.outside
    )


def block_map(facts: Facts) -> Html:
    chart, scene, caption = blank_map(facts, covered=True, full=True), facts.scene, ""
    prints, pixels = chart.at(scene.footprints), chart.at(scene.photos)
    if len(prints) > _MOST_FOOTPRINTS:
        chart.path(prints, "none", close=True, fill="#dcedf8")
        chart.path(prints[len(prints) // 2 :][:1], INK, close=True)
        caption = "The tint is the ground that the photos cover at the median height; one footprint is outlined."
    elif len(prints):
        for one in prints:
            chart.path([one], SKY, close=True, fill=SKY, fill_opacity=0.08, stroke_width=0.6)
        caption = "Footprints are drawn at the median height of the ground; a deeper tint is more overlap."
    if len(prints):
        chart.entries.append((Mark("square", SKY, True), "footprint"))
        caption += " A rig's station has only its reference camera's." * (scene.stations < len(pixels))
        if oblique := scene.stations - len(prints):
            caption += f" Too oblique for a footprint: {counted(oblique, 'photo')}."
    else:
        chart.dots(chart.at(facts.sites.place[np.isfinite(facts.sites.covariance[:, 0])]), "#b9c1ca", 3.5)
        chart.entries.append((Mark("dot", "#b9c1ca"), "tie points"))
        caption = "The photos do not look straight enough down for footprints."
    if scene.strips:
        _strip_lines(chart, facts, BLUE if len(pixels) <= 500 else SKY)
        caption += " The block names no strips; these were found from the geometry." * (
            facts.block.photos.strip is None
        )
    if len(pixels) <= _MOST_PHOTOS or not scene.strips:
        chart.dots(pixels, BLUE, 6 if len(pixels) <= 200 else 2.4)
        chart.entries.append((Mark("dot", BLUE), "projection centre"))
    _surveyed(chart, facts, named=True)
    if len(pixels) <= 25:
        chart.labels(pixels, facts.result.photos["photo"].tolist())
    elif len(scene.strips) <= 12 and facts.block.photos.strip is not None:
        chart.labels(pixels[[own[0] for _, own in scene.strips]], [f"strip {name}" for name, _ in scene.strips])
    return figure(
        "block-map", "Photos and control" if len(scene.surveyed) else "Photos", caption + _outside(facts), chart
    )


def vector_maps(facts: Facts, name: str, title: str, errors: np.ndarray, caption: str) -> list[Html]:
    """One map for the errors in its plane, and one for those out of it."""
    (a, b, c), letters, made = facts.scene.axes, facts.scene.letters, []
    errors, without = facts.kept(errors), " Removed coordinates are left out." * bool(facts.removed.any())
    across = np.stack([np.where(np.isnan(errors[:, c]), np.nan, 0.0), errors[:, c]], axis=1)
    views = [
        (errors[:, (a, b)], f"{letters[0]} and {letters[1]}", facts.scene.units[a], caption),
        (across, letters[2], facts.scene.units[c], f"An arrow up the page is a positive error in {letters[2]}."),
    ]
    for at, (vectors, axes, unit, text) in enumerate(views):
        known = np.isfinite(vectors).any(axis=1)
        if not np.nan_to_num(vectors).any():
            continue
        longest = 36 if known.sum() < _MOST_SYMBOLS else 22
        chart, vectors = blank_map(facts, margin=longest), np.nan_to_num(vectors)
        _strip_lines(chart, facts, _FAINT)
        # The block is pulled towards its control, whose residuals would vanish at the check points' scale.
        kinds = [(facts.check, RED, "check"), (~facts.check, BLUE, "control")]
        kinds = [kind for kind in kinds if vectors[kind[0]].any()]
        for own, colour, kind in kinds:
            key = f"{unit}, {kind}" if len(kinds) > 1 else unit
            scale = chart.vector_scale(float(np.hypot(*vectors[own].T).max()), longest, key, colour=colour)
            drawn = np.flatnonzero(own)[np.argsort(-np.hypot(*vectors[own].T))[:_MOST_SYMBOLS]]
            chart.arrows(chart.at(facts.scene.surveyed[drawn]), scale * vectors[drawn] * (1, -1), colour)
            text += f" Only the {len(drawn)} largest at {kind} points are drawn." * bool(len(drawn) < own.sum())
        text += " Control and check points have scales of their own." * (len(kinds) > 1)
        _surveyed(chart, facts, checks=bool((known & facts.check).any()), named=True)
        made.append(figure(f"{name}-{at + 1}", f"{title} in {axes}", text + without, chart))
    return made


def _paint(chart: Chart, facts: Facts, values: np.ndarray, title: str, span: tuple[float, float] | None = None) -> str:
    """Colour the sites. Returns a sentence that says what they are."""
    sites, places = facts.sites, chart.colours(values, title, span)
    pixels, side = chart.at(sites.place), sites.cell * chart.inner / (chart.x.high - chart.x.low)
    for at, colour in enumerate(RAMP):
        chart.dots(pixels[places == at], colour, side + 0.4 if side else 7, square=bool(side))
    if side:
        return f"Each cell, {number(sites.cell, 2)} {facts.scene.unit} wide, stands for all its points."
    return "Each dot is a point."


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


def precision_maps(facts: Facts) -> list[Html]:
    scene, covariance, plan, height = (
        facts.scene,
        np.maximum(facts.sites.covariance, 0),
        blank_map(facts),
        blank_map(facts),
    )
    x, y, z = scene.letters
    sites = _paint(plan, facts, np.sqrt(covariance[:, 0] + covariance[:, 2]), f"√(σ{x}² + σ{y}²) ({scene.unit})")
    _ellipses(plan, facts)
    _paint(height, facts, np.sqrt(covariance[:, 3]), f"σ{z} ({scene.units[scene.axes[2]]})")
    _surveyed(height, facts, checks=False)
    scale = "The bar gives the scale of the ellipses. They are drawn for a sample, without the very largest."
    return [
        figure("precision-plan", f"Precision of the points in {x} and {y}", f"{sites} {scale}", plan),
        figure("precision-height", f"Precision of the points in {z}", f"{sites} Darker is weaker.", height),
    ]


def reliability_map(facts: Facts) -> Html:
    chart, count = blank_map(facts), facts.fit.site_count[:-1]
    share = 100 * facts.fit.site_hidden[:-1] / np.where(count > 0, count, np.nan)
    sites = _paint(chart, facts, share, "Poorly checked measurements (%)", (0.0, 100.0))
    weak = (facts.result.control.array("rX", "rY", "rZ") < POORLY_CHECKED).any(axis=1)
    if weak.sum() <= _MOST_SYMBOLS:
        names = facts.result.control["point"][weak].tolist()
        chart.marks(chart.at(facts.scene.surveyed[weak]), Mark("triangle", RED), "poorly checked control", names)
    least = (facts.outcome.critical * leniency_of(facts.outcome.problem) + POWER) / POORLY_CHECKED**0.5
    caption = (
        f"Poorly checked means a redundancy number below {POORLY_CHECKED}, where an error must exceed {least:.0f} "
        "sigmas to be found four times out of five; or a point with two rays, where one along their base is never "
        f"found. {sites}"
    )
    return figure("reliability-map", "Where a blunder could hide", caption, chart)


def blunder_map(facts: Facts) -> Html | None:
    table, block = facts.result.blunders, facts.block
    if not len(kind := table["kind"]):
        return None
    points, back = np.unique(block.points.names.find(table["point"]), return_inverse=True)
    places = facts.outcome.collection.find_points(points)["position"][back][:, facts.scene.axes[:2]]
    surveyed = np.flatnonzero((kind == "control") & np.isnan(places[:, 0]))
    places[surveyed] = block.control.position[block.control.names.find(table["point"][surveyed])][
        :, facts.scene.axes[:2]
    ]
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
        if own.sum() > _MOST_SYMBOLS:
            chart.dots(pixels[own], mark.colour, 2.2 if own.sum() < 10_000 else 1.2)
            chart.entries.append((Mark("dot", mark.colour), f"{meaning} ({own.sum():,})"))
        else:
            titles = [
                " ".join(filter(None, pair)) for pair in zip(table["photo"][own], table["point"][own], strict=True)
            ]
            chart.marks(pixels[own], mark, f"{meaning} ({own.sum():,})", titles)
    off = int((~chart.inside(pixels)).sum())
    caption = (
        "Each is drawn at its point, or at its photo if it has no adjusted point. A cluster suggests a common cause."
        + f" With no place on the map: {off:,}." * bool(off)
    )
    return figure("blunder-map", "The blunders", caption, chart)
