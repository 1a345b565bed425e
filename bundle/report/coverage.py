"""How the photos cover the ground: the ground sample distance, errors in units of it, overlap and tie strength."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from blocks.cameras.view import pixel_angle
from bundle.report import maps
from bundle.report.chart import Chart
from bundle.report.facts import Facts
from bundle.report.marks import INK, RAMP, Mark

_PLACES, _ROWS_AT_A_PLACE = 400, 5
"""The sample of measurements for the ground sample distance. Short runs of rows are cheap to read from disk."""
_CELLS = 3000
_MOST_LINKS, _MOST_CANDIDATES = 3000, 400


def ground_sample_distances(facts: Facts) -> list[float]:
    """The size of a central pixel at the depth of some points, in the unit of X: the percentiles 5, 50 and 95.

    There are none where nothing is measured in pixels.
    """
    block, problem = facts.block, facts.outcome.problem
    starts = np.unique(np.linspace(0, max(len(block.observations) - _ROWS_AT_A_PLACE, 0), _PLACES).astype(int))
    runs = [slice(start, start + _ROWS_AT_A_PLACE) for start in starts.tolist()]
    photo, point = (
        np.concatenate([own[run] for run in runs]) for own in (block.observations.photo, block.observations.point)
    )
    slot = problem.selection.slot[photo]
    position = facts.outcome.collection.find_points(point)["position"]
    offset = problem.frame.to_local(position) - problem.photos.position[slot]
    depth = -np.einsum("ni,ni->n", offset, problem.photos.rotation[slot, :, 2])
    sizes = depth * _pixel_angles(facts)[block.photos.camera[photo]] / problem.frame.metres_per_unit[0]
    sizes = sizes[(slot >= 0) & (sizes > 0) & np.isfinite(sizes)]
    return np.percentile(sizes, [5, 50, 95]).tolist() if len(sizes) else []


def _pixel_angles(facts: Facts) -> np.ndarray:
    """Of each adjusted camera, in radians; NaN for one that does not measure in pixels."""
    problem, angles = facts.outcome.problem, []
    cameras = problem.unknowns.written_into(facts.block, problem.values).cameras.values()
    for camera, frame, unit in zip(cameras, facts.scene.frames, facts.scene.image_units, strict=True):
        angles.append(pixel_angle(camera, (frame[:2] + frame[2:]) / 2) if unit == "px" else np.nan)
    return np.array(angles)


def overlaps(footprints: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How many of the convex footprints (n, 4, 2) hold each place (m, 2)."""
    centres = footprints.mean(axis=1)
    reach = np.linalg.norm(footprints - centres[:, None], axis=2).max()
    nearest = range(1, min(len(centres), _MOST_CANDIDATES) + 1)
    near = KDTree(centres).query(places, nearest, distance_upper_bound=1.001 * reach)[1]
    count = np.zeros(len(places), int)
    for candidates in near.T:
        if len(own := np.flatnonzero(candidates < len(centres))):
            corners = footprints[candidates[own]] - places[own, None]
            following = np.roll(corners, -1, axis=1)
            turns = corners[..., 0] * following[..., 1] - corners[..., 1] * following[..., 0]
            count[own] += (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    return count


def overlap_map(facts: Facts) -> tuple[Chart, float, int] | None:
    """With the share of the covered ground that is in three photos, and the median number of photos."""
    scene = facts.scene
    if not len(scene.footprints):
        return None
    low, size = scene.covered[0], scene.closed(scene.covered[1]) - scene.covered[0]
    cell = np.sqrt(size.prod() / _CELLS)
    places = scene.opened(low + cell * (np.indices(tuple((size // cell).astype(int) + 1)).reshape(2, -1).T + 0.5))
    count = overlaps(scene.footprints, places)
    if not count.any():
        return None
    chart, step = maps.blank_map(facts, covered=True), int(np.ceil(np.percentile(count[count > 0], 90) / len(RAMP)))
    chart.cells(chart.at(places), chart.classes(count, step, "Photos that cover the ground"), cell * chart.scale)
    _centres(chart, facts)
    return chart, (count >= 3).sum() / (count > 0).sum(), int(np.median(count[count > 0]))


def _centres(chart: Chart, facts: Facts) -> None:
    if len(facts.scene.photos) <= _MOST_LINKS:
        chart.dots(chart.at(facts.scene.photos), INK, 4 if len(facts.scene.photos) <= 200 else 1.6)
        chart.entries.append((Mark("dot", INK), "projection centre"))


def tie_map(facts: Facts) -> tuple[Chart, bool] | None:
    """Lines between the stations, and True; or, where those would be too many to tell apart, each station's sum."""
    selection = facts.outcome.problem.selection
    links = sparse.triu(selection.ties, 1, "coo")
    if not links.nnz:
        return None
    chart = maps.blank_map(facts, covered=True)
    pixels = chart.at(facts.scene.photos[selection.slot[selection.first_photo]])
    if links.nnz <= _MOST_LINKS:
        colour = chart.colours(links.data.astype(float), "Tie points that two photos share")
        for at, own in enumerate(RAMP):
            ends = np.stack([links.row[colour == at], links.col[colour == at]], axis=1)
            chart.path(pixels[ends], own, stroke_width=0.6 + 0.2 * at)
        _centres(chart, facts)
    else:
        shared = np.bincount(np.append(links.row, links.col), np.tile(links.data, 2), len(pixels))
        colour = chart.colours(shared, "Tie points shared, summed over a photo's partners")
        # Where several photos fall on one spot of the page, the weakest stands for them.
        weakest_first = np.argsort(shared, kind="stable")
        side = max(np.sqrt(chart.inner * chart.height / _CELLS), 3.0)
        drawn = weakest_first[np.unique(pixels[weakest_first] // side, axis=0, return_index=True)[1]]
        chart.coloured_dots(pixels[drawn], colour[drawn], side)
    return chart, links.nnz <= _MOST_LINKS
