"""Troubles that people report, planted in simulated blocks. benchmarks/troubles.py uses them too."""

from dataclasses import replace

import numpy as np

import bundle
from blocks.block import Observations
from blocks.names import Names
from blocks.rotations import from_opk
from tests.edits import changed, keep_rows


def moved(block, offsets):
    """With these offsets added to the observed positions."""
    return changed(block, "navigation", position=block.navigation.position + offsets)


def with_stretch(block, first, end, offset):
    return moved(block, np.outer((block.navigation.photo >= first) & (block.navigation.photo < end), offset))


def flight_direction(truth):
    """A unit vector for each photo."""
    direction = np.zeros_like(truth.position)
    for strip in np.unique(truth.strip):
        own = truth.position[truth.strip == strip]
        direction[truth.strip == strip] = (own[-1] - own[0]) / np.linalg.norm(own[-1] - own[0])
    return direction


def with_lag(block, truth, length):
    return moved(block, length * flight_direction(truth)[block.navigation.photo])


def with_geotags_one_off(block, first=0):
    """From a photo on, each has the next one's position, and the last has none."""
    position = block.navigation.position.copy()
    position[first:-1] = position[first + 1 :]
    return keep_rows(changed(block, "navigation", position=position), "navigation", slice(-1))


def with_turned_positions(block, degrees):
    position, middle = block.navigation.position, block.navigation.position.mean(axis=0)
    return changed(block, "navigation", position=middle + (position - middle) @ from_opk(np.radians([0, 0, degrees])).T)


def with_mismatches(block, share, random):
    """That share of the tie measurements lands anywhere in its image."""
    own, camera = block.observations, next(iter(block.cameras.values()))
    wrong = (random.random(len(own)) < share) & ~np.isin(own.point, block.points.names.find(block.control.names))
    xy = own.xy.copy()
    xy[wrong] = random.uniform((0, 0), (camera.width, camera.height), (wrong.sum(), 2))
    return changed(block, "observations", xy=xy)


def with_resized_marks(block, factor):
    marks = np.isin(block.observations.point, block.points.names.find(block.control.names))
    return changed(block, "observations", xy=np.where(marks[:, None], factor, 1) * block.observations.xy)


def with_few_points(block, photos, most, random):
    """Each of these photos keeps at most so many measurements, its control among them."""
    own = block.observations
    order = np.lexsort(
        (random.random(len(own)), ~np.isin(own.point, block.points.names.find(block.control.names)), own.photo)
    )
    rank = np.empty(len(own), np.int64)
    rank[order] = np.arange(len(own)) - np.searchsorted(own.photo[order], own.photo[order])
    return keep_rows(block, "observations", (rank < most) | ~np.isin(own.photo, photos))


def with_stray_part(block, photos, joined=0, navigated=True):
    """These photos see copies of their points that no other photo sees, but for `joined` of them."""
    own, names = block.observations, block.points.names
    inside = np.isin(own.photo, photos)
    counts = (np.bincount(own.point[rows], minlength=len(names)) for rows in (inside, ~inside))
    shared = np.flatnonzero(np.minimum(*counts) > 1)
    joints = np.setdiff1d(shared, names.find(block.control.names))[:joined]
    cut = inside & ~np.isin(own.point, joints)
    copied, at = np.unique(own.point[cut], return_inverse=True)
    point = own.point.copy()
    point[cut] = len(names) + at
    copies = [f"stray{photos[0]}-{name}" for name in names.take(copied)]
    block = changed(
        replace(block, observations=Observations(own.photo, point, own.xy)), "points", names=Names([*names, *copies])
    )
    return block if navigated else keep_rows(block, "navigation", ~np.isin(block.navigation.photo, photos))


def in_its_own_frame(block, truth):
    """With true start values in the frame of a free reconstruction."""
    turn = from_opk([2.0, -0.7, 1.1])
    position = (truth.position - truth.position.mean(axis=0)) @ turn.T / np.ptp(truth.position, axis=0).max()
    return changed(block, "photos", position=5 * position, rotation=turn @ truth.rotation)


def worst_error(result, block, truth):
    """Of the photos' positions, in their stated standard deviations."""
    errors = result.photos.array(*"XYZ") - truth.position[block.photos.names.find(result.photos["photo"])]
    return np.abs(errors / result.photos.array("sigma_X", "sigma_Y", "sigma_Z")).max()


def with_wander(block, size, memory, random):
    """A Gauss-Markov process in the observed positions: so many metres in plan and twice that in height."""
    steps = random.normal(size=block.navigation.position.shape)
    kept = np.exp(-np.abs(np.diff(block.photos.time[block.navigation.photo])) / memory)
    for at, share in enumerate(kept, 1):
        steps[at] = share * steps[at - 1] + np.sqrt(1 - share**2) * steps[at]
    return moved(block, size * steps * (1, 1, 2))


def with_deformation(block, size, random):
    """Waves of about so many pixels, one or two across the frame. They are no polynomials."""
    camera, xy = next(iter(block.cameras.values())), block.observations.xy
    phases = 2 * np.pi * (xy / (camera.width, camera.height)) @ random.uniform(-0.7, 0.7, (2, 6))
    waves = np.sin(phases + random.uniform(0, 2 * np.pi, 6)) @ random.normal(0, size, (6, 2)) / np.sqrt(3)
    return changed(block, "observations", xy=xy + waves)


def with_detectable_errors(block, result, count, random):
    """Errors of their own `mde_` in measurements of different points, and those measurements' names.

    Only rays of points with three or more are taken, and of those only what is checked at all.
    """
    table, own = result.residuals, block.observations
    rays = dict(zip(result.points["point"], result.points["rays"], strict=True))
    axis = random.integers(2, size=len(table))
    size, share = (table.array(*names)[np.arange(len(table)), axis] for names in (("mde_x", "mde_y"), ("rx", "ry")))
    rows = random.permutation(np.flatnonzero((share > 0.1) & (np.array([rays[name] for name in table["point"]]) > 2)))
    rows = rows[np.sort(np.unique(table["point"][rows], return_index=True)[1])][:count]
    photo, point = block.photos.names.find(table["photo"][rows]), block.points.names.find(table["point"][rows])
    at = [np.flatnonzero((own.photo == a) & (own.point == b))[0] for a, b in zip(photo, point, strict=True)]
    xy = np.array(own.xy)
    xy[at, axis[rows]] += size[rows] * random.choice([-1, 1], len(rows))
    return changed(block, "observations", xy=xy), set(zip(table["photo"][rows], table["point"][rows], strict=True))


def found_in_the_images(block, count, repeats):
    """The share of errors of the stated detectable size that the default run names."""
    result, found = bundle.adjust(block), []
    for seed in range(repeats):
        spoilt, wrong = with_detectable_errors(block, result, count, np.random.default_rng(seed))
        named = bundle.adjust(spoilt).blunders
        found.append(len(wrong & set(zip(named["photo"], named["point"], strict=True))) / len(wrong))
    return float(np.mean(found))


def found_in_the_control(block, count, random):
    """For so many coordinates, one at a time: whether an error of its own `mde_` is named."""
    table, found = bundle.adjust(block).control, []
    sizes = table.array("mde_X", "mde_Y", "mde_Z")
    for row, axis in random.permutation(np.argwhere(np.isfinite(sizes)))[:count]:
        position = block.control.position.copy()
        position[block.control.names.find([table["point"][row]])[0], axis] += sizes[row, axis] * random.choice([-1, 1])
        named = bundle.adjust(changed(block, "control", position=position)).blunders
        found.append(table["point"][row] in named["point"][named["kind"] == "control"])
    return found
