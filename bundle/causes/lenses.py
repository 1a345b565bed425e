"""Photos that have another lens than their camera says: a zoom, or images of which only some were corrected.

The tie points are asked first. Each photo gets a lens of its own, which suggests where to split the camera. A split
stands if it fits clearly better than one camera, and its two lenses differ by more than a lens changes by itself.

Over flat ground they cannot tell a zoom from another flying height, so the photos seem off their positions. But a
receiver's offset is the same for all, while a zoom sets each photo off by its own tilt. The two are weighed by that.

Images that were turned upside down, so that all strips face one way, have their principal point and all that is not
symmetric in the lens on the other side. One lens for both sorts bends the block. They look as if flown tail first.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from blocks.block import Block
from blocks.cameras.camera import Camera
from bundle.causes.shape import Cause, Shape
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.hypotheses import edits
from bundle.hypotheses.mends import Mend, mended
from bundle.hypotheses.of_cameras import term_of
from bundle.model.sequence import order_taken
from bundle.model.unknowns.camera import is_focal_length
from bundle.model.velocities import velocities_of
from bundle.start.similarity import plain_similarity

_FEWEST = 3  # photos with one lens
DIFFERENT = 0.02
"""Of the field of view: more than focus and temperature do to a lens, and less than any step of a zoom."""
_CLEARLY, _MUCH = 100.0, 0.02  # a gain of ten sigmas; and a share of the cost, since real images always misfit a little
_DECISIVE = 2 * np.log(1e3)  # the gain at odds of a thousand to one
_OPPOSITE = np.cos(np.radians(150))  # a wind turns no aircraft so far from its track
_PLACINGS = 30  # of a shape and of a run's offset in turn; each takes a quarter or more off what is left
_OWN_CAMERA = "Give them a camera of their own."


class Fitted(NamedTuple):
    block: Block
    """With the adjusted values."""
    residuals: np.ndarray
    """The sizes of a sample."""
    total: int
    """The number of all residuals."""

    def cost(self, scale: float) -> float:
        return self.total * _cauchy(self.residuals, scale)


def _cauchy(residuals: np.ndarray, scale: float | np.ndarray) -> float:
    """The mean cost, in the variance of the residuals. The scale is three times their median size."""
    return float(4 * np.log1p((residuals / scale) ** 2).mean())


def _terms(camera: Camera) -> tuple[list[str], list[str]]:
    """Its focal lengths, and all that a zoom changes."""
    focal = [key for key in camera.definition.parameters if is_focal_length(key)]
    return focal, focal + [key for key in camera.definition.parameters if key == "k1"]


def _can_be_split(block: Block, at: int) -> bool:
    camera, photos = list(block.cameras.values())[at], np.count_nonzero(block.photos.camera == at)
    return not (photos < 2 * _FEWEST or camera.varying or block.rigs or not _terms(camera)[0] or camera.frame is None)


def _splitting(block: Block, name: str, photos: list[int]) -> Mend:
    other = next(own for number in count(2) if (own := f"{name}-{number}") not in block.cameras)
    edit = {"camera": name, "other": other, "freed": _terms(block.cameras[name])[1], "photos": photos}
    return Mend(edits.CAMERA, "", edit=edit)


def _cause(block: Block, mend: Mend, difference: float, zoom: float) -> Cause:
    split, names = np.array(mend.edit["photos"]), block.photos.names
    statement = (
        f"{len(split):,} photos have another lens than the rest of camera {mend.edit['camera']}, which differs by "
        f"{difference:.1%} of the image: {names.listing(split)}. A zoom does that, or a correction of only some images."
    )
    finding = Finding(Code.CAMERAS, Severity.FAILURE, statement, _OWN_CAMERA, subjects_at(names, split))
    return Cause(finding, replace(mend, reason=statement, edit=mend.edit | {"zoom": zoom}))


def another_lens(block: Block, fit: Callable[[Block], Fitted], suspects: np.ndarray) -> Cause | None:
    """`block` is a free network with start values. `suspects` is a mask of photos that something else has set apart."""
    at = int(np.bincount(block.photos.camera, 1 + len(suspects) * suspects).argmax())
    (name, camera), photos = list(block.cameras.items())[at], np.flatnonzero(block.photos.camera == at)
    if not _can_be_split(block, at):
        return None
    focal, terms = _terms(camera)
    spreads = {key: edits.ZOOM * abs(camera.value(key)) for key in focal}
    each = replace(camera.estimating(set(camera.estimate) - set(terms)), per_photo=terms, spreads=spreads)
    apart = fit(replace(block, cameras={**block.cameras, name: each}))
    photos, deviations = photos[order_taken(block, photos)], apart.block.cameras[name].deviations
    features = [[deviations[key].get(photo, 0.0) for photo in block.photos.names.take(photos)] for key in terms]
    scored = [group for feature in features for group in _groups(np.array(feature))]
    groups = [suspects[photos], *(group for _, group in sorted(scored, key=lambda one: -one[0])[:2])]
    groups = [group ^ (2 * group.sum() > len(group)) for group in groups]

    freed = camera.estimating(dict.fromkeys([*camera.estimate, *terms]))
    block = replace(block, cameras={**block.cameras, name: freed})
    scale = 3 * np.median(apart.residuals)
    splits = {tuple(photos[group].tolist()) for group in groups if _comes_in_runs(group)}
    if not (mends := [_splitting(block, name, list(own)) for own in sorted(splits)]):
        return None
    mend, best = min(((mend, fit(mended(block, [mend]))) for mend in mends), key=lambda one: one[1].cost(scale))
    one, other = best.block.cameras[name], best.block.cameras[mend.edit["other"]]
    difference, cost = _difference(one, other), best.cost(scale)
    if difference < DIFFERENT or fit(block).cost(scale) - cost < max(_CLEARLY, _MUCH * cost):
        return None
    return _cause(block, mend, difference, other.value(focal[0]) / one.value(focal[0]))


def zoom_or_offset(
    block: Block, fit: Callable[[Block], Fitted], suspects: np.ndarray, standing: Shape, flying_height: float
) -> Cause | None:
    """For photos whose positions' heights jump against the `standing` shape. None if it is the positions that are off,
    and a doubt if the block cannot tell. `block` and `suspects` are as for `another_lens`.
    """
    flown, navigation = np.full_like(standing.position, np.nan), standing.block.navigation
    flown[navigation.photo] = standing.local(navigation.position)
    at = int(np.bincount(block.photos.camera, suspects).argmax())
    photos = np.flatnonzero((block.photos.camera == at) & np.isfinite(flown + standing.position).all(axis=1))
    photos = photos[order_taken(block, photos)]
    if not (_can_be_split(block, at) and 0 < suspects[photos].sum() < len(photos)):
        return None
    heights, flown = standing.position[photos, 2], flown[photos]
    above = flown[:, 2] - heights
    above -= np.median(above[~suspects[photos]])
    jump = float(np.median(above[suspects[photos]]))
    run = np.abs(above - jump) < np.abs(above)  # the ends of a stretch may have been taken for blunders
    if not _comes_in_runs(run):
        return None
    zoom = 1 + jump / (flying_height + np.median(heights[run]) - np.median(heights))
    if not 0.0 < zoom < np.inf or abs(zoom - 1) < DIFFERENT:
        return None

    name = list(block.cameras)[at]
    mend, start = _splitting(block, name, photos[run].tolist()), block.photos.position.copy()
    back = jump / plain_similarity(start[photos], standing.position[photos]).scale
    start[photos[run]] += back * block.photos.rotation[photos[run], :, 2]
    zoomed = mended(block, [replace(mend, edit=mend.edit | {"zoom": zoom})])
    zoomed = replace(zoomed, photos=replace(zoomed.photos, position=start))
    as_one, as_two = fit(_held(block)), fit(_held(zoomed))
    offset = _steps(as_one.block.photos.position[photos], flown, run, (1, 1, 1))
    in_line = _steps(as_two.block.photos.position[photos], flown, run, (0, 0, 1))
    of_rays, of_steps = 3 * np.median(as_one.residuals), 3 * np.median(np.abs([offset, in_line]), axis=(0, 1))
    # The tie points have had their chance to speak for a zoom. Here they may only object.
    gain = min(as_one.total * (_cauchy(as_one.residuals, of_rays) - _cauchy(as_two.residuals, of_rays)), 0.0)
    gain += offset.size * (_cauchy(offset, of_steps) - _cauchy(in_line, of_steps))
    if abs(gain) > _DECISIVE:
        return _cause(block, mend, abs(zoom - 1), float(zoom)) if gain > 0 else None
    names, split = block.photos.names, photos[run]
    statement = (
        f"Two explanations fit, and give {len(split):,} photos heights that are {standing.length(abs(jump))} apart: "
        f"{names.listing(split)}. Either their positions are off, as was assumed, or their focal length is "
        f"{abs(zoom - 1):.1%} {'longer' if zoom > 1 else 'shorter'}. Over flat ground the images do not tell."
    )
    remedy = "If they were zoomed or resized, give them a camera of their own."
    return Cause(Finding(Code.RIVALS, Severity.DOUBT, statement, remedy, subjects_at(names, split)))


def upside_down(block: Block, rotation: np.ndarray) -> Cause | None:
    """For the runs of the commonest camera's photos that moved the other way in their own frame than most did."""
    at = int(np.bincount(block.photos.camera).argmax())
    (name, camera), photos = list(block.cameras.items())[at], np.flatnonzero(block.photos.camera == at)
    photos = photos[order_taken(block, photos)]
    velocity = np.einsum("nji,nj->ni", rotation[photos], velocities_of(block).value[photos])
    angles = np.arctan2(velocity[:, 1], velocity[:, 0])
    along = np.cos(angles - np.angle(np.nansum(np.exp(2j * angles))) / 2)  # doubled angles give the axis of the strips
    tail_first = along * np.sign(np.nansum(along) or 1.0) < _OPPOSITE
    if not (_can_be_split(block, at) and _comes_in_runs(tail_first)):
        return None
    photos, names = photos[tail_first], block.photos.names
    statement = (
        f"{len(photos):,} photos seem flown tail first, and with one lens for all, the focal length of camera {name} "
        f"comes out far from the given one: {names.listing(photos)}. Images that were turned upside down do that."
    )
    finding = Finding(Code.CAMERAS, Severity.DOUBT, statement, _OWN_CAMERA, subjects_at(names, photos))
    mend = _splitting(block, name, photos.tolist())
    lopsided = [key for key in camera.definition.parameters if term_of(camera, key) in ("x0", "y0", "p1", "p2")]
    return Cause(finding, replace(mend, reason=statement, edit=mend.edit | {"freed": [*mend.edit["freed"], *lopsided]}))


def _held(block: Block) -> Block:
    return replace(block, cameras={name: camera.estimating(()) for name, camera in block.cameras.items()})


def _steps(shape: np.ndarray, flown: np.ndarray, run: np.ndarray, free: tuple[int, int, int]) -> np.ndarray:
    """From each position's misfit to the next one's, which leaves out wander and a bent shape. The positions of the run
    may be offset along the axes that are `free`.
    """
    offset = np.zeros(3)
    for _ in range(_PLACINGS):
        misfit = flown - plain_similarity(shape, flown - np.outer(run, offset)).apply(shape)
        offset = (misfit[run].mean(axis=0) - misfit[~run].mean(axis=0)) * free
    return np.diff(misfit - np.outer(run, offset), axis=0)


def _comes_in_runs(group: np.ndarray) -> bool:
    """A lens stays on for a while. Scattered photos that fit badly have mismatches."""
    return bool(group.sum() >= _FEWEST * max(int((np.diff(group, prepend=False) & group).sum()), 1))


def _groups(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """The best split by size, and the best run. Each comes with the share of the scatter that it explains."""
    centred, count = values - values.mean(), len(values)
    for order, firsts in ((np.argsort(values), [0]), (np.arange(count), range(count - _FEWEST))):
        sums, best = np.append(0, np.cumsum(centred[order])), (0.0, 0, 0)
        for first in firsts:
            lengths = np.arange(_FEWEST, min(count - first, count - _FEWEST) + 1)
            explained = (sums[first + lengths] - sums[first]) ** 2 * count / (lengths * (count - lengths))
            best = max(best, (float(explained.max()), first, first + int(lengths[explained.argmax()])))
        yield best[0] / max(centred @ centred, 1e-300), np.isin(np.arange(count), order[best[1] : best[2]])


def _difference(one: Camera, other: Camera) -> float:
    """The most by which their rays differ along the image's diagonal, as a share of the widest one's angle."""
    assert one.frame is not None
    xy = np.linspace(one.frame[:2], one.frame[2:], 21)[1:-1]
    ours, theirs = one.directions(xy), other.directions(xy)
    return float(np.nanmax(np.linalg.norm(ours - theirs, axis=1)) / np.nanmax(np.linalg.norm(ours[:, :2], axis=1)))
