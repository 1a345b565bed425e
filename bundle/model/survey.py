"""The observations that are not image measurements, as plain rows: control, navigation and priors on cameras."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from blocks import rotations
from blocks.geodesy import Frame
from bundle.model.unknowns import Columns, Values
from ordering.plan import offsets

CONTROL, POSITION, ATTITUDE, PRIOR, PIN = range(5)
"""A row's kind. A pin observes nothing: it keeps a held unknown at its value."""
GROUP_NAMES = ("control", "navigation position", "navigation attitude", "camera prior")


@dataclass(frozen=True, eq=False)
class Survey:
    """One entry for each row. Every coordinate of an anchor has one: so a point that is eliminated can be pinned, and
    a fixed coordinate, whose row is empty, can be named as a blunder.
    """

    columns: Columns
    frame: Frame
    kind: np.ndarray
    owner: np.ndarray
    """The anchor, the row of the navigation table, the camera or the photo."""
    component: np.ndarray
    sigma: np.ndarray
    """NaN where the row observes nothing."""
    pattern: np.ndarray
    """(rows, 11) columns, or -1: six of a photo, three of the lever arm or boresight, and two more."""

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def fixed(self) -> np.ndarray:
        """A mask of the rows of the fixed coordinates."""
        return (self.kind == CONTROL) & (self.pattern[:, 9] < 0)

    @cached_property
    def _compressed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        order = np.argsort(self.pattern, axis=1) + self.pattern.shape[1] * np.arange(len(self))[:, None]
        order = order[self.pattern.ravel()[order] >= 0]
        return order, self.pattern.ravel()[order], offsets((self.pattern >= 0).sum(axis=1))

    def matrix(self, derivatives: np.ndarray) -> sparse.csr_array:
        order, indices, starts = self._compressed
        return sparse.csr_array(
            (derivatives.ravel()[order], indices, starts), (len(self), self.columns.plan.columns[-1])
        )

    def linearise(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives in the shape of `pattern`; neither is weighted."""
        unknowns = self.columns.unknowns
        residuals, derivatives = np.zeros(len(self)), np.zeros(self.pattern.shape)
        derivatives[:, 9] = 1.0
        for kind in (CONTROL, POSITION, ATTITUDE, PRIOR):
            if not len(rows := np.flatnonzero(self.kind == kind)):
                continue
            owner, component = self.owner[rows], self.component[rows]
            if kind == CONTROL:
                residuals[rows] = np.nan_to_num(values.anchors - unknowns.selection.anchors.surveyed)[owner, component]
            elif kind == PRIOR:
                given = list(unknowns.block.cameras.values())
                stated = [given[camera].values[at] for camera, at in zip(owner, component, strict=True)]
                residuals[rows] = values.cameras[owner, component] - stated
            else:
                wanted, at = np.unique(owner, return_inverse=True)
                misclosure, by_unknowns = (self._positions if kind == POSITION else self._attitudes)(values, wanted)
                residuals[rows], derivatives[rows, :9] = misclosure[at, component], by_unknowns[at, component]
                derivatives[rows, 10] = self._elapsed[owner]
        return residuals, derivatives

    @cached_property
    def _elapsed(self) -> np.ndarray:
        """For each row of the navigation table, the time since its strip's mean time."""
        unknowns = self.columns.unknowns
        block, slot = unknowns.block, unknowns.selection.slot[unknowns.block.navigation.photo]
        if block.navigation.drift == "none" or block.photos.time is None or unknowns.strips is None:
            return np.zeros(len(slot))
        time, strips = block.photos.time[unknowns.selection.photos], unknowns.strips
        time, timed = np.nan_to_num(time - np.nanmin(time)), np.isfinite(time)
        return (time - (np.bincount(strips, time) / np.maximum(np.bincount(strips, timed), 1))[strips])[slot]

    def _positions(self, values: Values, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """observed = the user's coordinates of C + R lever_arm, + shift + drift × elapsed."""
        unknowns = self.columns.unknowns
        navigation = unknowns.block.navigation
        photo = unknowns.selection.slot[navigation.photo[rows]]
        arm = values.rotation[photo] @ values.lever_arm[0]
        antenna = values.position[photo] + arm
        shift, drift = (
            effect[_strip(self.columns, name, photo)]
            for name, effect in (("shift", values.shift), ("drift", values.drift))
        )
        residuals = (
            self.frame.from_local(antenna) - navigation.position[rows] + shift + drift * self._elapsed[rows, None]
        )
        by_antenna = self.frame.jacobian(antenna)
        return residuals, np.concatenate(
            [by_antenna, -by_antenna @ rotations.cross_matrix(arm), by_antenna @ values.rotation[photo]], axis=2
        )

    def boresights(self, values: Values) -> np.ndarray:
        """The B that each complete attitude would fit."""
        navigation, slot = self.columns.unknowns.block.navigation, self.columns.unknowns.selection.slot
        rows = np.isfinite(navigation.attitude).all(axis=1) & (slot[navigation.photo] >= 0)
        if not rows.any():
            return np.zeros((0, 3, 3))
        photo, (level, _, matrix_of, _) = slot[navigation.photo[rows]], self._convention()
        observed = level(values.position[photo]) @ matrix_of(navigation.attitude[rows])
        return np.swapaxes(observed, 1, 2) @ values.rotation[photo]

    def _convention(self) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
        """The attitudes' level frame, their angles from a matrix and back, and the angles' axes."""
        if self.columns.unknowns.block.navigation.convention == "opk":
            return self.frame.level, rotations.to_opk, rotations.from_opk, rotations.opk_axes
        return self.frame.north, rotations.to_rph, rotations.from_rph, rotations.rph_axes

    def _attitudes(self, values: Values, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """observed = the angles of Lᵀ R Bᵀ, with L the level frame at the photo and B the boresight."""
        unknowns = self.columns.unknowns
        navigation = unknowns.block.navigation
        photo, observed = unknowns.selection.slot[navigation.photo[rows]], navigation.attitude[rows]
        level, angles_of, matrix_of, axes_of = self._convention()
        to_level = np.swapaxes(level(values.position[photo]), 1, 2)
        body = to_level @ values.rotation[photo] @ rotations.from_opk(values.boresight[0]).T
        angles = angles_of(body)
        # The middle angle may be observed beyond ±90°, where the same attitude has a second set of angles.
        beyond = np.cos(observed[:, 1]) < 0
        angles[beyond] = np.pi + angles[beyond] * (1, -1, 1)
        residuals, axes = rotations.wrap(angles - observed), axes_of(angles)
        # Near ±90° the outer axes coincide, and the angles are no coordinates. The turn from the observed attitude
        # is taken apart instead: along the middle axis, the last one, and square to both.
        locked = (np.abs(np.cos(observed[:, 1])) < 0.1) & np.isfinite(observed).all(axis=1)
        if locked.any():
            square = axes_of(observed[locked])
            square[:, :, 0] = np.cross(square[:, :, 1], square[:, :, 2])
            turn = rotations.to_vector(body[locked] @ np.swapaxes(matrix_of(observed[locked]), 1, 2))
            axes[locked], residuals[locked] = square, np.einsum("nij,ni->nj", square, turn)
        by_turn = np.linalg.inv(axes)
        by_boresight = -by_turn @ body @ rotations.opk_axes(values.boresight[0])
        return residuals, np.concatenate([np.zeros_like(by_turn), by_turn @ to_level, by_boresight], axis=2)


def _strip(columns: Columns, effect: str, photo: np.ndarray) -> np.ndarray:
    """Each photo's row of the shifts or of the drifts."""
    unknowns = columns.unknowns
    by_strip = getattr(unknowns.block.navigation, effect) == "strip"
    return unknowns.strips[photo] if by_strip and unknowns.strips is not None else np.zeros(len(photo), np.int64)


def make_survey(columns: Columns, frame: Frame) -> Survey:
    unknowns, pieces = columns.unknowns, []
    navigation, anchors = unknowns.block.navigation, unknowns.selection.anchors

    def add(kind: int, present: np.ndarray, sigma: np.ndarray, own: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        owner, component = np.nonzero(present)
        pattern = np.full((len(owner), 11), -1)
        if own is not None:
            pattern[:, 9] = own[owner, component]
        pieces.append((np.full(len(owner), kind, np.int8), owner, component, sigma[owner, component], pattern))
        return owner, component, pattern

    add(CONTROL, np.ones_like(anchors.free), np.where(anchors.free, anchors.sigma, np.nan), columns.of["anchors"])
    slot = unknowns.selection.slot[navigation.photo]
    owner, component, pattern = add(
        POSITION, np.isfinite(navigation.position) & (slot >= 0)[:, None], navigation.sigma_position
    )
    pattern[:, :6], pattern[:, 6:9] = columns.photos[slot[owner]], columns.of["lever_arm"]
    for at, effect in ((9, "shift"), (10, "drift")):
        pattern[:, at] = columns.of[effect][_strip(columns, effect, slot[owner]), component]
    owner, _, pattern = add(
        ATTITUDE, np.isfinite(navigation.attitude) & (slot >= 0)[:, None], navigation.sigma_attitude
    )
    pattern[:, :6], pattern[:, 6:9] = columns.photos[slot[owner]], columns.of["boresight"]
    priors = np.full(columns.of["cameras"].shape, np.nan)
    for row, camera in enumerate(unknowns.block.cameras.values()):
        for name, sigma in camera.sigmas.items():
            priors[row, camera.definition.parameters.index(name)] = sigma
    add(PRIOR, np.isfinite(priors) & (columns.of["cameras"] >= 0), priors, columns.of["cameras"])
    add(PIN, ~unknowns.movable, np.full(unknowns.movable.shape, np.nan), columns.photos)
    return Survey(columns, frame, *map(np.concatenate, zip(*pieces, strict=True)))
