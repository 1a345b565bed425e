"""What the maps show of a block, in the two axes that they are drawn in."""

from dataclasses import dataclass

import numpy as np

from blocks.block import Block
from blocks.cameras.view import CORNERS
from bundle.model.problem import Problem
from bundle.numerics.indices import members_of
from bundle.report.chart import Gaps, closed
from bundle.results.outcome import Outcome
from bundle.results.tabulated import Tabulated

_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Scene:
    axes: tuple[int, int, int]
    """Across the map, up the map, and out of it."""
    aerial: bool
    units: tuple[str, ...]
    """Of X, Y and Z."""
    low: np.ndarray
    high: np.ndarray
    """The maps' corners. Stray points far from the rest lie outside, as may the photos of a close-range block."""
    covered: np.ndarray
    """(2, 2): the same with all photos and their footprints."""
    gaps: tuple[Gaps, Gaps]
    """What the maps leave out between parts of the block that lie far apart."""
    photos: np.ndarray
    surveyed: np.ndarray
    """(n, 2), row for row with the result's photos and control."""
    strips: list[tuple[str, np.ndarray]]
    """Each strip's name and its photos in order; none if the block has no strips."""
    footprints: np.ndarray
    """(n, 4, 2) of the photos that look down; of a rig, only one camera's."""
    stations: int
    frames: np.ndarray
    """(cameras, 4): the least x and y and the greatest x and y of each image, as measurements."""
    image_units: tuple[str, ...]
    """Of each camera."""

    @property
    def unit(self) -> str:
        return self.units[self.axes[0]]

    def closed(self, places: np.ndarray) -> np.ndarray:
        """(..., 2) with the gaps closed."""
        return np.stack([closed(places[..., axis], self.gaps[axis]) for axis in (0, 1)], axis=-1)

    def opened(self, places: np.ndarray) -> np.ndarray:
        """The reverse, for (n, 2)."""
        places = places.copy()
        for axis, gaps in enumerate(self.gaps):
            for start, end in gaps:
                places[places[:, axis] > start, axis] += end - start
        return places

    @property
    def letters(self) -> tuple[str, ...]:
        return tuple("XYZ"[axis] for axis in self.axes)

    @property
    def unit_note(self) -> str:
        return self.units[0] if len(set(self.units)) == 1 else f"{self.units[0]}; heights in {self.units[2]}"

    @property
    def image_unit(self) -> str:
        return " or ".join(sorted(set(self.image_units)))


def make_scene(result: Tabulated, outcome: Outcome) -> Scene:
    problem, block = outcome.problem, outcome.problem.block
    stride, buckets = len(block.points) // _SAMPLE + 1, outcome.collection.points
    sample = np.concatenate([buckets.get(number)["position"][::stride].copy() for number in buckets.numbers()])
    photos, frames = result.photos.array("X", "Y", "Z"), _image_frames(block)
    surveyed = outcome.collection.find_points(block.points.names.find(result.control["point"]))["position"]
    up = problem.frame.level(problem.photos.position)[:, :, 2]
    leading = _leading_photos(problem)
    aerial = np.median(np.einsum("ni,ni->n", problem.photos.rotation[:, :, 2], up)[leading]) > 0.6
    aerial &= np.ptp(photos, axis=0).argmax() != 2  # a car's camera may look along -Z, but it travels that way too

    shown = np.vstack([_without_strays(sample), photos, surveyed])
    out = 2 if aerial else int(np.argmin(np.ptp(np.percentile(shown, [5, 95], axis=0), axis=0)))
    plane = [axis for axis in range(3) if axis != out]
    footprints = _footprints(outcome, frames, up, sample, leading)[:, :, plane] if aerial else np.zeros((0, 4, 2))
    shown = shown[:, plane]
    covered = np.vstack([shown, _without_strays(footprints.reshape(-1, 2))])
    apart, least = problem.selection.parts.max() > 0, np.ptp(footprints, axis=1).max(initial=0.0)
    if not (aerial or apart):  # the object is small beside the ring of photos around it
        shown = np.vstack([_without_strays(sample), surveyed])[:, plane]
    across, along = (_gaps(covered[:, axis], least) if apart else () for axis in (0, 1))
    pad = 0.06 * max(np.ptp(closed(shown[:, 0], across)), np.ptp(closed(shown[:, 1], along))) or 1.0
    return Scene(
        (plane[0], plane[1], out),
        bool(aerial),
        tuple(result.summary["lengths"]),
        shown.min(axis=0) - pad,
        shown.max(axis=0) + pad,
        np.array([covered.min(axis=0) - pad / 2, covered.max(axis=0) + pad / 2]),
        (across, along),
        photos[:, plane],
        surveyed[:, plane],
        _strips(outcome, photos[:, plane], bool(aerial), leading),
        footprints,
        len(leading),
        frames,
        tuple("mm" if c.definition.origin == "either" and not c.pixel_size else "px" for c in block.cameras.values()),
    )


def _leading_photos(problem: Problem) -> np.ndarray:
    """One of each station, which stands for it on the maps: the reference camera's, if it is there."""
    order = np.argsort(problem.selection.head, kind="stable")
    return np.sort(order[np.unique(problem.selection.station[order], return_index=True)[1]])


def _without_strays(places: np.ndarray) -> np.ndarray:
    if len(places) < 20:
        return places
    low, high = np.percentile(places, [2, 98], axis=0)
    reach = 0.3 * (high - low).max()
    return places[((places >= low - reach) & (places <= high + reach)).all(axis=1)]


def _gaps(values: np.ndarray, least: float) -> Gaps:
    values = np.sort(values)
    steps = np.diff(values)
    wide = np.flatnonzero(steps > max(0.2 * np.ptp(values), 1.5 * least))
    margin = 0.06 * (np.ptp(values) - steps[wide].sum())
    return tuple((float(values[at] + margin), float(values[at + 1] - margin)) for at in wide)


def _image_frames(block: Block) -> np.ndarray:
    """A camera that states no size has the extent of its measurements."""
    frames = np.array([camera.frame or (np.nan,) * 4 for camera in block.cameras.values()], float)
    if (unknown := np.isnan(frames[:, 0])).any():
        low, high = np.full((2, len(frames)), np.inf), np.full((2, len(frames)), -np.inf)
        for _, batch in block.observations.batches():
            for axis in (0, 1):
                np.minimum.at(low[axis], block.photos.camera[batch.photo], batch.xy[:, axis])
                np.maximum.at(high[axis], block.photos.camera[batch.photo], batch.xy[:, axis])
        frames[unknown] = np.where((high > low).all(axis=0), np.vstack([low, high]), [[-1], [-1], [1], [1]]).T[unknown]
    return frames


def _footprints(
    outcome: Outcome, frames: np.ndarray, up: np.ndarray, sample: np.ndarray, photos: np.ndarray
) -> np.ndarray:
    """Where the images' corners meet the level of the median point."""
    problem, block = outcome.problem, outcome.problem.block
    frame, poses, up = problem.frame, problem.photos.take(photos), up[photos]
    corners = frames[:, CORNERS]
    rays = np.stack([camera.directions(own) for camera, own in zip(block.cameras.values(), corners, strict=True)])
    rays = rays[block.photos.camera[problem.selection.photos[photos]]] @ poses.rotation.mT
    above = frame.height(poses.position) - np.median(frame.height(frame.to_local(sample)))
    descent = -np.einsum("nci,ni->nc", rays, up)
    down = (descent > 0.25).all(axis=1) & (above > 0)  # a corner near the horizon has no place on the map
    ground = poses.position[down, None] + rays[down] * (above[down, None] / descent[down])[:, :, None]
    return frame.from_local(ground.reshape(-1, 3)).reshape(-1, 4, 3) if down.any() else ground


def _flight_lines(position: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Strip numbers from nearness, not from ties: a strip goes on where its photos share no point."""
    from scipy import sparse
    from scipy.spatial import KDTree

    from ordering import Graph, find_strips

    count = len(position)
    distances, others = (found[:, 1:] for found in KDTree(position).query(position, min(count, 13)))
    near = (distances > 0) & (distances <= 4 * np.median(distances[:, 1]))
    nearness = sparse.coo_array((1 / distances[near], (np.nonzero(near)[0], others[near])), (count, count))
    headings = np.arctan2(rotation[:, 1, 0], rotation[:, 0, 0])
    return find_strips(Graph.from_matrix(nearness, positions=position, headings=headings))


def _strips(outcome: Outcome, places: np.ndarray, aerial: bool, leading: np.ndarray) -> list[tuple[str, np.ndarray]]:
    problem, photos = outcome.problem, outcome.problem.block.photos
    selection, (position, rotation) = problem.selection, problem.photos.take(leading)
    chosen, places = selection.photos[leading], places[leading]
    flown = aerial and len(places) > 2 and np.median(np.abs(rotation[:, 2, 2])) > 0.95
    if photos.strip is not None:
        coded = photos.strip.take(chosen).arrow.dictionary_encode()
        numbers, names = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    elif (shifted := problem.survey.setting.strips) is not None or flown:
        numbers = _flight_lines(position, rotation) if shifted is None else shifted[selection.station[leading]]
        names = [str(number + 1) for number in range(numbers.max() + 1)]
    else:
        return []
    strips, times = [], np.full(len(chosen), np.nan) if photos.time is None else photos.time[chosen]
    for name, own in zip(names, members_of(numbers, len(names)), strict=True):
        if len(own):
            along = times[own] if np.isfinite(times[own]).all() else places[own, np.ptp(places[own], axis=0).argmax()]
            strips.append((name, leading[own[np.argsort(along, kind="stable")]]))
    return strips
