"""plan.html: the curve of accuracy against points, the maps, and the sites. It loads nothing."""

import base64
import io
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bundle.results.table import Table
from bundle.wording import counted, figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _DOTS = 9.0, 130  # inches, and dots to each
_COLOURS = "#1b6ca8", "#c8501e"
_MOST_LABELS = 40
_HIGHEST = 4.0  # times the last RMS: the top of the curve's axis
_MARKS = (
    ("earlier control", "s", "#f4a340"),
    ("new control", "^", "#d62728"),
    ("check point", "o", "#ffffff"),
)


class Maps(NamedTuple):
    """What the maps show."""

    photos: np.ndarray
    witnesses: np.ndarray
    """(n, 3) each."""
    before: np.ndarray
    after: np.ndarray
    """(n, 2): the witnesses' standard deviations in plan and in height."""


def _drawing(inches: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((_WIDTH, inches), layout="constrained")


def _as_image(drawing: "Figure") -> str:
    drawing.savefig(stored := io.BytesIO(), format="png", dpi=_DOTS, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(stored.getvalue()).decode()


def _curve(curve: Table, accuracy: tuple[float, float] | None, units: list[str]) -> "Figure":
    drawing = _drawing(3.4)
    axes, rms = drawing.subplots(), curve.array("rms_plan", "rms_Z")
    for at, (name, colour) in enumerate(zip(("in plan", "in height"), _COLOURS, strict=True)):
        axes.plot(np.where(np.isinf(rms[:, at]), np.nan, rms[:, at]), "o-", color=colour, markersize=4, label=name)
        if accuracy is not None:
            axes.axhline(accuracy[at], color=colour, linestyle="--", linewidth=1, label=f"required {name}")
    known = rms[np.isfinite(rms)]
    axes.set(
        xlabel="new control points", ylabel=f"RMS ({', '.join(dict.fromkeys(units))})", xlim=(-0.3, len(rms) - 0.7)
    )
    # The first points of a weak block leave far more than the last, and may run off the top.
    axes.set_ylim(0, 1.1 * max(min(known.max(), _HIGHEST * rms[-1].max()), *(accuracy or [0.0])))
    axes.locator_params("x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return drawing


def _map(title: str, unit: str, maps: Maps, sigma: np.ndarray, scale: np.ndarray, sites: list[dict]) -> "Figure":
    """Each witness is coloured by its standard deviation, if it has one. The colours span the values of `scale`."""
    places, photos = maps.witnesses, maps.photos
    width, height = np.ptp(np.vstack([places, photos])[:, :2], axis=0)
    inches = float(np.clip(0.8 * _WIDTH * height / width, 1.5, 6.5))
    drawing = _drawing(inches + 1.3)
    axes, (x, y, _) = drawing.subplots(), places.T
    area = np.clip(1.2 * 72**2 * inches * min(0.8 * _WIDTH, inches * width / height) / len(places), 4, 150)
    if np.isfinite(sigma).all():
        low, high = np.quantile(scale, [0.01, 0.99])
        dots = axes.scatter(x, y, s=area, c=sigma, cmap="YlGnBu", vmin=low, vmax=high, linewidths=0)
        drawing.colorbar(dots, label=f"standard deviation ({unit})", extend="both")
    else:
        axes.scatter(x, y, s=area, c="#dddddd", linewidths=0)
    axes.plot(*photos[:, :2].T, "+", color="#555555", markersize=3, markeredgewidth=0.5, label="photo")
    kinds = [2 if site["role"] == "check" else int(site["new"]) for site in sites]
    for kind, (label, marker, colour) in enumerate(_MARKS):
        if own := [(site["X"], site["Y"]) for site, its in zip(sites, kinds, strict=True) if its == kind]:
            axes.plot(*np.transpose(own), marker, markersize=8, markerfacecolor=colour, color="black", label=label)
    if own := [(site["X"], site["Y"]) for site in sites if site["unchecked"]]:
        axes.plot(*np.transpose(own), "o", markersize=17, markerfacecolor="none", color="#d62728", label="not checked")
    for number, site in enumerate(sites if len(sites) <= _MOST_LABELS else (), 1):
        box = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
        axes.annotate(str(number), (site["X"], site["Y"]), (7, 5), textcoords="offset points", fontsize=8, bbox=box)
    axes.set(title=title, xlabel="X", ylabel="Y")
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(style="plain", useOffset=False)
    drawing.legend(loc="outside lower center", ncols=5, frameon=False)
    return drawing


def _shown(value: float) -> str:
    return "" if np.isnan(value) else "no bound" if np.isinf(value) else figure(value)


def render(
    summary: dict[str, Any], curve: Table, sites: Table, maps: Maps, warnings: list[str], notes: list[str]
) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    rows, units, pictures = sites.rows(), summary["units"], []
    states = [("with the new control" if summary["chosen"] else "as the block is", maps.after, rows)]
    if summary["chosen"] and np.isfinite(maps.before).all():
        states.append(("as the block is", maps.before, [row for row in rows if not row["new"]]))
    both = np.vstack([sigma for _, sigma, _ in states])  # so that a colour means the same before and after
    for state, sigma, shown in states:
        for at, name in ((1, "Height"), (0, "Plan")):
            title = f"{name}, {state}"
            pictures.append((title, _as_image(_map(title, units[at], maps, sigma[:, at], both[:, at], shown))))
    has_a_curve = summary["chosen"] and np.isfinite(summary["rms_Z"])
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"figure": _shown, "counted": counted}
    return templates.get_template("plan.html").render(
        **summary,
        curve=_as_image(_curve(curve, summary["accuracy"], units)) if has_a_curve else None,
        steps=curve.rows(),
        maps=pictures,
        rows=rows,
        warnings=warnings,
        notes=notes,
    )
