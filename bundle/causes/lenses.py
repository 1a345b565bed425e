"""Photos that have another lens than their camera says: a zoom, or images of which only some were corrected.

The tie points alone decide. Each photo first gets a lens of its own, which suggests where to split the camera. A split
stands if it fits clearly better than one camera, and its two lenses differ by more than a lens changes by itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from blocks.block import Block
from blocks.cameras.camera import Camera
from bundle.causes.shape import Cause
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.hypotheses import edits
from bundle.hypotheses.mends import Mend, mended
from bundle.model.sequence import order_taken
from bundle.model.unknowns.camera import is_focal_length

_FEWEST = 3  # photos with one lens
DIFFERENT = 0.02
"""Of the field of view: more than focus and temperature do to a lens, and less than any step of a zoom."""
_CLEARLY, _MUCH = 100.0, 0.02  # a gain of ten sigmas; and a share of the cost, since real images always misfit a little


class Fitted(NamedTuple):
    block: Block
    """With the adjusted values."""
    residuals: np.ndarray
    """The sizes of a sample."""
    total: int
    """The number of all residuals."""


def another_lens(block: Block, fit: Callable[[Block], Fitted], suspects: np.ndarray) -> Cause | None:
    """`block` is a free network with start values. `suspects` is a mask of photos that something else has set apart."""
    at = int(np.bincount(block.photos.camera, 1 + len(suspects) * suspects).argmax())
    (name, camera), photos = list(block.cameras.items())[at], np.flatnonzero(block.photos.camera == at)
    focal = [key for key in camera.definition.parameters if is_focal_length(key)]
    if len(photos) < 2 * _FEWEST or camera.varying or block.rigs or not focal or camera.frame is None:
        return None
    terms = focal + [key for key in camera.definition.parameters if key == "k1"]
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

    def cost(fitted: Fitted) -> float:
        """Cauchy's, in the variance of the residuals."""
        return float(fitted.total * 4 * np.log1p((fitted.residuals / scale) ** 2).mean())

    splits = {tuple(photos[group].tolist()) for group in groups if _comes_in_runs(group)}
    other = next(own for number in count(2) if (own := f"{name}-{number}") not in block.cameras)
    edit = {"camera": name, "other": other, "freed": terms}
    mends = [Mend(edits.CAMERA, "", edit=edit | {"photos": list(own)}) for own in sorted(splits)]
    if not mends:
        return None
    mend, best = min(((mend, fit(mended(block, [mend]))) for mend in mends), key=lambda one: cost(one[1]))
    split, difference = np.array(mend.edit["photos"]), _difference(best.block.cameras[name], best.block.cameras[other])
    if difference < DIFFERENT or cost(fit(block)) - cost(best) < max(_CLEARLY, _MUCH * cost(best)):
        return None
    statement = (
        f"{len(split):,} photos have another lens than the rest of camera {name}, which differs by {difference:.1%} of "
        f"the image: {block.photos.names.listing(split)}. A zoom does that, or a correction of only some images."
    )
    subjects = subjects_at(block.photos.names, split)
    finding = Finding(Code.CAMERAS, Severity.FAILURE, statement, "Give them a camera of their own.", subjects)
    zoom = best.block.cameras[other].value(focal[0]) / best.block.cameras[name].value(focal[0])
    return Cause(finding, replace(mend, reason=statement, edit=mend.edit | {"zoom": zoom}))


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
