"""Where the nonzeros lie under an ordering, and the map of the subblocks."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from blocks.block import Block
from bundle.run.inspection import Prediction
from ordering import Graph, Plan, find_subblocks

_CELLS = 480
_MOST_MARKERS = 20_000  # that a figure in a vector format draws one by one


def _save(figure: Figure, files: list[Path]) -> None:
    """Each file's ending names its format."""
    for file in files:
        is_raster = file.suffix == ".png"
        for image in figure.findobj(AxesImage):  # a vector format takes the cells as they are, and so keeps them sharp
            image.set_interpolation("antialiased" if is_raster else "none")
        figure.savefig(file, dpi=110 if is_raster else 300)


def _raster(rows: np.ndarray, columns: np.ndarray, cells: int) -> np.ndarray:
    """Marks the cells of places given as shares of the height and the width."""
    image = np.zeros((cells, cells), bool)
    image[(rows * cells).astype(int), (columns * cells).astype(int)] = True
    return image


def _design(block: Block, prediction: Prediction, cells: int) -> np.ndarray:
    """Points by their earliest photo in the left half, photos in the right; rows point by point."""
    plan, graph = prediction.plan, prediction.graph
    node = graph.names.find(block.photos.names)
    place, first = np.where(node < 0, len(plan.order), plan.place[node]), np.full(len(block.points), len(plan.order))
    for _, batch in block.observations.batches():
        np.minimum.at(first, batch.point, place[batch.photo])
    rank, image = np.argsort(np.argsort(first, kind="stable")) / len(first), np.zeros((cells, cells), bool)
    for _, batch in block.observations.batches():
        rows, photo = rank[batch.point[node[batch.photo] >= 0]], batch.photo[node[batch.photo] >= 0]
        image |= _raster(rows, 0.5 * rows, cells) | _raster(rows, 0.5 + 0.5 * place[photo] / len(plan.order), cells)
    return image


def _factor(plan: Plan, cells: int) -> np.ndarray:
    image, cell = np.zeros((cells, cells), bool), np.arange(len(plan.order)) * cells // len(plan.order)
    for front in range(len(plan.parent)):
        own = cell[plan.first[front] : plan.first[front + 1]]
        boundary = cell[plan.boundary_places[plan.boundary_starts[front] : plan.boundary_starts[front + 1]]]
        image[np.ix_(np.unique(own), np.union1d(own, boundary))] = True
    return np.triu(image)


def draw_sparsity(block: Block, prediction: Prediction, title: str, files: list[Path]) -> None:
    plan, nodes = prediction.plan, len(prediction.plan.order)
    cells, (a, b) = min(_CELLS, nodes), prediction.graph.edges()
    normal = _raster((plan.place[a] + 0.5) / nodes, (plan.place[b] + 0.5) / nodes, cells) | np.eye(cells, dtype=bool)
    panels = [
        (_design(block, prediction, min(_CELLS, 2 * nodes)), "A", "points | photos", "measurements"),
        (normal, f"Reduced normal matrix: {prediction.normal_nonzeros:,} nonzeros in a half", "photos", "photos"),
        (_factor(plan, cells), f"Fronts of R: {plan.nonzeros:,} nonzeros", "photos", "photos"),
    ]
    figure = Figure((15, 5.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for axes, (image, name, across, down) in zip(figure.subplots(1, 3), panels, strict=True):
        axes.imshow(image, cmap="Blues", vmin=0, vmax=1.1)
        axes.set(title=name, xlabel=across, ylabel=down, xticks=[], yticks=[])
    _save(figure, files)


def draw_subblocks(graph: Graph, size: int, files: list[Path]) -> None:
    assert graph.positions is not None
    labels, xy = find_subblocks(graph, size)[1], graph.positions[:, :2] - graph.positions[:, :2].min(axis=0)
    figure = Figure((10, 7), layout="constrained")
    axes: Any = figure.subplots()
    area, inside = float(np.clip(40_000 / len(xy), 1, 80)), labels >= 0
    axes.scatter(
        *xy[inside].T, s=area, c=colormaps["Set2"](labels[inside] % 7), marker="s", linewidths=0, label="interior"
    )
    if not inside.all():
        greys = colormaps["gray"](0.6 * (labels[~inside] + 1) / min(labels.min() + 1, -1))
        axes.scatter(
            *xy[~inside].T, s=area, c=greys, marker="o", linewidths=0, label="border (darker is eliminated later)"
        )
    for markers in axes.collections:
        markers.set_rasterized(len(xy) > _MOST_MARKERS)
    axes.set(aspect="equal", xlabel="east of the corner", ylabel="north of the corner")
    axes.set_title(
        f"{labels.max() + 1} subblocks of at most {size} photos, and {np.count_nonzero(~inside):,} border photos"
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False, markerscale=np.sqrt(40 / area))
    _save(figure, files)
