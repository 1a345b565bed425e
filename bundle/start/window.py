"""A robust adjustment of some photos among their held neighbours, on key points. It keeps a growing part straight."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbsv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial.transform import Rotation

from bundle.start.kernels import reduce_window
from bundle.start.poses import FINEST, Poses, gates_for
from bundle.start.ties import Ties, distinct, spans

_DENSE = 30
_LEAST_DAMPING = 1e-10
"""It also holds the datum, where no neighbour does."""
_SETTLED = 0.1
"""A step that promises less than this share of the weighted squares is the last."""


@dataclass(frozen=True, eq=False)
class Window:
    photos: np.ndarray
    points: np.ndarray
    band: int
    """How far apart in `photos` two photos of one point can be."""

    @property
    def operations(self) -> float:
        return 6.0**3 * len(self.photos) * self.band**2


def window_of(ties: Ties, photos: np.ndarray) -> Window:
    which, places = spans(ties.photo_start, photos)
    points = ties.point[ties.photo_rows[places]]
    key = ties.key[points]
    which, points = which[key], points[key]
    if len(photos) <= _DENSE:
        return Window(photos, distinct(points), len(photos) - 1)
    sees = csr_array((np.ones(len(points), bool), (which, points)), (len(photos), len(ties.key)))
    graph = sees @ sees.T
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    place, (first, second) = np.argsort(order), graph.nonzero()
    return Window(photos[order], distinct(points), int(np.abs(place[first] - place[second]).max(initial=0)))


def refine(ties: Ties, poses: Poses, window: Window, misfit: float) -> float:
    """Improve the window's poses, whose rays miss by about `misfit`. Returns by how much they miss afterwards."""
    for _ in range(3):
        before, misfit = misfit, _descend(ties, poses, window, misfit)
        if not 0.2 * before > misfit:  # else the weights were too lenient to tell the mismatches
            break
    return misfit


def cost(ties: Ties, poses: Poses, window: Window, misfit: float) -> float:
    """What `refine` lowers, for the poses as they are."""
    held = np.full(ties.photos, -1)
    return reduce_window(ties, poses, held, window.points, gates_for(misfit), 3 * misfit, np.zeros((0, 1)))[0]


def _descend(ties: Ties, poses: Poses, window: Window, misfit: float) -> float:
    """Levenberg and Marquardt's method, with the points intersected anew at each step."""
    photos, gates, width = window.photos, gates_for(misfit), 3 * misfit
    slot = np.full(ties.photos, -1)
    slot[photos] = np.arange(len(photos))
    damping, least = _LEAST_DAMPING, np.inf
    for _ in range(12):
        trial = np.zeros((6 * len(photos), 6 * window.band + 7))
        trial_cost, trial_misses = reduce_window(ties, poses, slot, window.points, gates, width, trial)
        if trial_cost <= least:
            least, system, misses = trial_cost, trial, trial_misses
            position, rotation = poses.position[photos], poses.rotation[photos]
            damping = max(0.1 * damping, _LEAST_DAMPING)
        else:
            damping = max(100 * damping, 1e-6)
        band = system[:, :-1].copy()
        band[:, -1] += damping * band[:, -1] + 1e-30
        _, step, failed = dpbsv(band.T, -system[:, -1], overwrite_ab=True)
        if failed:
            break
        gain, step = -step @ system[:, -1], step.reshape(-1, 6)
        poses.position[photos] = position + step[:, :3]
        poses.rotation[photos] = Rotation.from_rotvec(step[:, 3:]).as_matrix() @ rotation
        # A step this small needs no check, unless it runs along a direction that the rays hardly hold.
        if gain <= _SETTLED * least * width**2 and np.abs(step[:, 3:]).max() < gates.wide:
            return _typical(misses)
    poses.position[photos], poses.rotation[photos] = position, rotation
    return _typical(misses)


def _typical(misses: np.ndarray) -> float:
    """A low quantile, since one mismatch spoils a whole point; it is scaled to be near the standard deviation."""
    misses = np.sort(misses[~np.isnan(misses)])
    return max(1.5 * float(misses[len(misses) // 3]), FINEST) if len(misses) else np.inf
