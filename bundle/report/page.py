"""The report from top to bottom."""

from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from bundle.report import coverage, maps, noise, plots, rigs, tables
from bundle.report.chart import figures
from bundle.report.effects import effects_table
from bundle.report.facts import Facts, gather
from bundle.report.markup import Html, document, join, note, percent, tag
from bundle.report.run import run_tables
from bundle.report.verdict import verdict
from bundle.results.outcome import Outcome
from bundle.results.tabulated import Tabulated
from bundle.wording import counted
from storage.budget import release_memory


def write_report(result: Tabulated, outcome: Outcome, path: Path, table_format: str) -> None:
    release_memory()  # what writing the tables has freed still counts towards a cap
    path.write_text(render(gather(result, outcome, table_format)), "utf-8", errors="replace")


def program() -> str:
    try:
        return f"aerobundle {version('aerobundle')}"
    except PackageNotFoundError:
        return "aerobundle"


def render(facts: Facts) -> str:
    sections: list[tuple[str, str, Any]] = [
        ("verdict", "Verdict", verdict(facts)),
        ("block", "The block", join(maps.block_map(facts), tables.set_aside_table(facts))),
        ("coverage", "Coverage", coverage.section(facts)),
        ("accuracy", "Accuracy", _accuracy(facts)),
        *((name, name.capitalize(), tables.survey_table(facts, name)) for name in facts.result.survey_tables),
        ("precision", "Precision", _precision(facts)),
        ("effects", "Systematic errors", effects_table(facts) if facts.modelled else None),
        ("reliability", "Reliability and blunders", _reliability(facts)),
        ("residuals", "Residuals", _residuals(facts)),
        ("cameras", "Cameras", _cameras(facts)),
        ("navigation", "Navigation", join(plots.navigation_plots(facts), tables.navigation_table(facts))),
        ("run", "The run", run_tables(facts)),
        ("signature", "Signature", _signature()),
    ]
    sections = [section for section in sections if section[2]]
    title = "Block adjustment report" + (f": {name}" if (name := _name(facts)) else "")
    frame = (
        f"Coordinates are in {facts.block.crs}."
        if facts.block.crs
        else ("The block names no coordinate system, so “units” are those of its coordinates.")
    )
    header = tag(
        "header",
        tag("h1", title),
        note(f"Written by {program()} on {datetime.now().astimezone():%Y-%m-%d at %H:%M %Z}. {frame}"),
        tag("nav", (tag("a", heading, href=f"#{key}") for key, heading, _ in sections)),
    )
    body = (tag("section", tag("h2", heading), content, id=key) for key, heading, content in sections)
    return document(title, header, tag("main", body))


def _name(facts: Facts) -> str:
    if not facts.block.sources:
        return ""
    first = Path(facts.block.sources[0]).absolute()
    return first.name if len(facts.block.sources) == 1 else first.parent.resolve().name


def _accuracy(facts: Facts) -> Html:
    if not len(facts.errors):
        return tag("p", "No control point or check point takes part, so the block is not compared with the ground.")
    errors = np.full(facts.errors.shape, np.nan) if facts.free else facts.errors
    left_out = "How far each control point would be missed if it alone were a check point."
    return join(
        tables.accuracy_table(facts),
        figures(*maps.vector_maps(facts, "errors", "Residuals at surveyed points", errors, "Adjusted minus surveyed.")),
        tables.check_table(facts),
        tables.control_table(facts),
        figures(*maps.vector_maps(facts, "left-out", "Leave-one-out errors", facts.left_out, left_out)),
    )


def _precision(facts: Facts) -> Html:
    if not facts.statistics:
        return Html()
    if not facts.sites.rms_sigma.any():
        where = f"It is in {facts.file('photos')}."
        return tag("p", f"Every point is held fixed, so only the photos have a precision. {where}")
    basis = "are scaled by sigma0" if facts.tested else "rest on the stated sigmas alone"
    datum = f" They refer to the {facts.summary['datum']} of the free network." * facts.free
    text = f"The standard deviations {basis}.{datum} They show random errors, not a fault of the datum or the model."
    return join(tag("p", text), figures(*maps.precision_maps(facts)), tables.weakest_points(facts))


def _reliability(facts: Facts) -> Html:
    if not facts.tested:
        return Html()
    pairs = counted(facts.sites.two_rays, "tie point") if facts.sites.two_rays else "no tie point"
    text = (
        f"Of the image measurements in use, {percent(facts.hidden_share)} are poorly checked. "
        f"The block has {pairs} with only two rays." + " The tests name no blunder." * (not len(facts.result.blunders))
    )
    return join(
        tag("p", text),
        figures(maps.reliability_map(facts), maps.blunder_map(facts)),
        tag("div", tables.blunders_table(facts), id="blunders"),
    )


def _residuals(facts: Facts) -> Html:
    return join(
        figures(plots.histogram(facts) if facts.tested else None, plots.convergence(facts)),
        tables.groups_table(facts) if facts.tested else None,
        noise.noise_section(facts),
        tables.worst_photos(facts) if facts.result.redundancy > 0 else None,
        tables.worst_points(facts) if facts.tested else None,
    )


def _cameras(facts: Facts) -> Html:
    planes = plots.image_planes(facts) if facts.result.redundancy > 0 else []
    some = 0 < len(planes) < len(facts.block.cameras)
    return join(
        rigs.rig_tables(facts),
        tables.camera_tables(facts),
        rigs.deviations_table(facts),
        figures(*planes),
        note(f"The images are drawn for the {counted(len(planes), 'camera')} with most measurements.")
        if some
        else None,
    )


def _signature() -> Html:
    lines = (tag("div", text) for text in ("Checked by", "Date", "Signature"))
    return tag("div", lines, class_="signature")
