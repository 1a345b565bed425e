"""Yassa's subblock: a partition's share of the model, as its tasks see it where it lives.

Its items in the store are

    rays-k       `Measurements`, and
    origin-k     `Origin`, which never change
    state-k      `State`
    trial-k      the state after a step that is not yet accepted, and
    remembered-k the one to go back to if several steps come to nothing
    findings-k   what the tests have found on its rays
    jacobian-k   `Linearised`, which is kept only where memory allows, and is otherwise computed again
    hats-k       `Hats`, which the last inversion has left
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from blocks.cameras import MODELS
from blocks.cameras.camera import definition_of
from blocks.cameras.model import OUT_SIZE
from bundle.factor.matrix import RayMatrix
from bundle.factor.rows import ABSENT, FREE, GIVEN, Jacobian, Tracks, empty_jacobian, pick
from bundle.factor.tasks import tracks_of
from bundle.model.losses import Loss
from bundle.model.marks import Findings, Marks, Use
from bundle.model.rays import warping
from bundle.model.rays.collinearity import NEAR, Rays
from bundle.model.rays.linearisation import Sums, linearise
from bundle.model.rays.tie_points import ELIMINATED, SOUND
from ordering.plan import ranges
from storage import Store


class Measurements(NamedTuple):
    """What `Rays` has of the same names, and what it is made from."""

    photo: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    shape: np.ndarray
    retained: np.ndarray
    camera: np.ndarray
    tail_slots: np.ndarray
    model: np.ndarray
    """For each camera, its place in `MODELS`."""
    columns: np.ndarray
    """How many columns the partition has, as an array of one element."""
    noise_class: np.ndarray
    """Of each ray; empty if the block has only one."""


class Origin(NamedTuple):
    """Where the subblock's things are in the whole block."""

    row: np.ndarray
    """For each ray, its row of the block's measurements."""
    point: np.ndarray
    """For each track, the block's point."""
    photos: np.ndarray
    """For each of its photos, the block's."""
    retained: np.ndarray
    """For each of its retained points, the place among all."""


class View(NamedTuple):
    """What a subblock has to know of the values and the weights."""

    poses: np.ndarray
    cameras: np.ndarray
    retained_points: np.ndarray
    weighting: np.ndarray
    """The `Loss`, what all sigmas are multiplied by, and then perhaps the same for each class."""
    warp: np.ndarray = np.zeros(0, np.int64)
    warps: np.ndarray = np.zeros((0, 0))
    """As `warping.unwarp` takes them; empty if no image is warped."""

    @property
    def loss(self) -> Loss:
        kind, width, least_curvature = self.weighting[:3].tolist()
        return Loss(int(kind), width, least_curvature)

    @staticmethod
    def none() -> "View":
        return View(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))


class State(NamedTuple):
    points: np.ndarray
    """(tracks, 3): the tie points, in the local frame."""
    status: np.ndarray
    """For each track, as in `tie_points`."""
    form: np.ndarray
    """For each track, as in `far_points`. It is NEAR for one that is not sound."""
    use: np.ndarray
    """A `Use` for each ray."""
    view: View

    def arrays(self) -> dict[str, np.ndarray]:
        return {"points": self.points, "status": self.status, "form": self.form, "use": self.use} | self.view._asdict()

    def copy(self) -> "State":
        """One whose points and their status may be changed. An item changes only by being put again."""
        return self._replace(points=self.points.copy(), status=self.status.copy(), form=self.form.copy())


class Linearised(NamedTuple):
    jacobian: Jacobian
    scale: np.ndarray
    """What a loss or a removal has multiplied each ray's rows by; 0 where its track takes no part."""

    def residuals(self, rays: np.ndarray | slice) -> np.ndarray:
        """(n, 2): measured minus adjusted, in sigmas, of rays whose tracks take part."""
        rhs = self.jacobian.rhs  # `take` is several times as fast as an index
        own = rhs.take(rays, axis=0) if isinstance(rays, np.ndarray) and rays.dtype != bool else rhs[rays]
        return own / self.scale[rays][:, None]


class Settling(NamedTuple):
    """How a linearisation deals with the points that lie beside their own minima."""

    most_gain: float
    adjust: Callable[[Rays, np.ndarray, np.ndarray], object]
    """Is given the rays, a mask of the points that would gain more, and `Linearised.scale`. It changes the state."""


class Hats(NamedTuple):
    hats: np.ndarray
    """(rays, 3): each ray's block of A Σ Aᵀ, packed by rows."""
    cofactors: np.ndarray
    """(tracks, 6): each tie point's, packed by rows."""


class Subblock:
    """It lives for one task, and reads each item at most once."""

    def __init__(self, store: Store, k: int) -> None:
        self.store, self.k = store, k

    @cached_property
    def tracks(self) -> Tracks:
        return tracks_of(self.store, self.k)

    @cached_property
    def measurements(self) -> Measurements:
        return pick(Measurements, self.store.view(f"rays-{self.k}"))

    @cached_property
    def origin(self) -> Origin:
        return pick(Origin, self.store.view(f"origin-{self.k}"))

    @cached_property
    def hats(self) -> Hats:
        return pick(Hats, self.store.view(f"hats-{self.k}"))

    @cached_property
    def state(self) -> State:
        return self.read_state("state")

    @cached_property
    def trial(self) -> State:
        return self.read_state("trial")

    def read_state(self, item: str) -> State:
        arrays = self.store.get(f"{item}-{self.k}")
        return State(arrays["points"], arrays["status"], arrays["form"], arrays["use"], pick(View, arrays))

    def put_state(self, state: State) -> None:
        self.state = state
        self.store.put(f"state-{self.k}", state.arrays())

    def put_trial(self, trial: State) -> None:
        self.trial = trial
        self.store.put(f"trial-{self.k}", trial.arrays())

    @cached_property
    def findings(self) -> Findings:
        """Their index is a ray of this subblock."""
        return Findings(**self.store.get(f"findings-{self.k}"))

    @property
    def marks(self) -> Marks:
        return Marks(self.state.use, self.findings)

    def put_marks(self, marks: Marks, state: State | None = None) -> None:
        """Also eliminate the tie points that are left with fewer than two rays."""
        state = self.state if state is None else state
        status = np.where(self.is_tie_point & (self.by_track(marks.in_use) < 2), np.int8(ELIMINATED), state.status)
        form = np.where(status == SOUND, state.form, np.int8(NEAR))
        self.put_state(state._replace(status=status, form=form, use=marks.use))
        self.findings = marks.findings
        self.store.put(f"findings-{self.k}", marks.findings.arrays())

    @property
    def is_tie_point(self) -> np.ndarray:
        """A mask of the tracks. Each ray of a retained point is a track by itself."""
        return self.measurements.retained < 0

    @property
    def is_located(self) -> np.ndarray:
        """A mask of the tracks whose tie points take part and have a position."""
        return self.is_tie_point & (self.state.status == SOUND) & (self.state.form == NEAR)

    @cached_property
    def ray_counts(self) -> np.ndarray:
        return np.diff(self.tracks.ray_starts)

    def by_track(self, mask: np.ndarray) -> np.ndarray:
        """How many of each track's rays are in a mask."""
        return np.add.reduceat(mask, self.tracks.ray_starts[:-1], dtype=np.int32) if len(mask) else self.ray_counts

    def track_of(self, rays: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.tracks.ray_starts, rays, side="right") - 1

    def weights(self, state: State | None = None) -> np.ndarray:
        """1 / sigma of each ray."""
        fixed, weighting = self.measurements, (self.state if state is None else state).view.weighting
        factor, of_classes = weighting[3], weighting[4:]
        weight = fixed.weight / of_classes[fixed.noise_class] if len(of_classes) else fixed.weight
        return weight if factor == 1.0 else weight / factor

    def rays(self, state: State | None = None) -> Rays:
        """For the kernels, in its state or in another."""
        state, fixed, models = self.state if state is None else state, self.measurements, list(MODELS)
        addresses = np.zeros(len(models), np.int64)
        for model in set(fixed.model.tolist()):
            addresses[model] = definition_of(models[model]).address
        xy = fixed.xy
        if len(state.view.warp):
            warping.unwarp(fixed.photo, fixed.xy, state.view.warp, state.view.warps, xy := np.empty(xy.shape))
        return Rays(
            fixed.photo,
            xy,
            self.weights(state),
            fixed.shape,
            fixed.retained,
            fixed.camera,
            fixed.tail_slots,
            addresses[fixed.model],
            state.view.poses,
            state.view.cameras,
            state.view.retained_points,
            state.use,
            state.form,
        )

    def colouring(self, rays: np.ndarray) -> np.ndarray:
        """(n, 2, 2): takes the whitened axes of some rays back to the measurements' own axes and unit."""
        shape = self.measurements.shape
        turned_back = np.linalg.inv(shape[rays]) if len(shape) else np.eye(2)
        return turned_back / self.weights()[rays, None, None]

    def linearise(
        self,
        state: State,
        reuse: Linearised | None = None,
        stride: int = 0,
        settling: Settling | None = None,
        rays: Rays | None = None,
    ) -> tuple[Linearised, Sums]:
        """At a state, overwriting `reuse`. The result is cached. `stride` is as in `Sums`."""
        tracks, rays, loss, out = self.tracks, rays or self.rays(state), state.view.loss, np.empty(OUT_SIZE)
        kind, waiting = self._kinds(state), np.ones(len(state.points), bool)
        jacobian = empty_jacobian(tracks, kind) if reuse is None else reuse.jacobian._replace(kind=kind)
        scale, sums = np.zeros(len(state.use)), Sums.blank(self.measurements.columns[0], len(state.use), stride)
        most_gain = np.inf if settling is None else settling.most_gain
        linearise(tracks, rays, state.points, loss, waiting, most_gain, jacobian, scale, sums, out)
        if settling is not None and waiting.any():
            settling.adjust(rays, waiting, scale)
            kind[:] = self._kinds(state)
            scale[ranges(tracks.ray_starts[:-1][lost := waiting & (kind == ABSENT)], self.ray_counts[lost])] = 0.0
            linearise(tracks, rays, state.points, loss, waiting, np.inf, jacobian, scale, sums, out)
        self.store.cache(f"jacobian-{self.k}", jacobian._asdict() | {"scale": scale})
        return Linearised(jacobian, scale), sums

    def _kinds(self, state: State) -> np.ndarray:
        return np.where(self.is_tie_point, np.int8(FREE), np.int8(GIVEN)) * (state.status == SOUND)

    def cached(self, *, from_disk: bool) -> Linearised | None:
        arrays = self.store.cached(f"jacobian-{self.k}", from_disk=from_disk)
        return None if arrays is None else Linearised(pick(Jacobian, arrays), arrays["scale"])

    def forget_jacobian(self) -> None:
        self.store.drop(f"jacobian-{self.k}")

    @cached_property
    def linearised(self) -> Linearised:
        """At its state."""
        return self.cached(from_disk=True) or self.linearise(self.state)[0]

    @cached_property
    def live(self) -> np.ndarray:
        """A mask of the rays that are in use, and whose tracks take part."""
        return (self.state.use != Use.REMOVED) & (self.linearised.scale > 0)

    @property
    def matrix(self) -> RayMatrix:
        return RayMatrix(self.tracks, self.linearised.jacobian, int(self.measurements.columns[0]))


def jacobian_of(store: Store, k: int) -> Jacobian:
    """The factor's source of the rays' values."""
    return Subblock(store, k).linearised.jacobian


def on_subblock(task: Callable[..., Any], store: Store, k: int, *arguments: Any) -> Any:
    return task(Subblock(store, k), *arguments)
