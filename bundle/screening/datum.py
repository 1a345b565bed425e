"""The datum: whether control and navigation hold each connected part against the seven motions of a similarity."""

from typing import TYPE_CHECKING

import numpy as np

from blocks.block import Block
from blocks.geodesy import Frame
from blocks.rotations import cross_matrix
from bundle.errors import AdjustmentError
from bundle.factor import rank
from bundle.factor.solvers import ORTHOGONAL
from bundle.journal import counted
from bundle.model.selection import Selection
from bundle.model.unknowns import Unknowns, Values

if TYPE_CHECKING:
    from bundle.model.problem import Problem

_FREE = 0.1  # radians, or the share of the scale: a motion that is known no better is not held
_WEAK = 10.0  # how much less well than the control itself the block's edge may be held


def motions(offsets: np.ndarray) -> np.ndarray:
    """(n, 3, 7): how points at these offsets from a centre move under three shifts, three turns and a change
    of scale.
    """
    return np.concatenate(
        [np.broadcast_to(np.eye(3), (len(offsets), 3, 3)), -cross_matrix(offsets), offsets[:, :, None]], axis=2
    )


def minimal_constraints(selection: Selection, position: np.ndarray) -> np.ndarray:
    """For a free network, which elements of each photo move. In each part, one photo is held, and one coordinate of
    the photo farthest from it.
    """
    movable = np.ones((len(position), 6), bool)
    for photos in _parts(selection):
        held = photos[np.argmax(selection.measurements[photos])]
        distances = np.abs(position[photos] - position[held])
        far, axis = np.unravel_index(np.argmax(distances), distances.shape)
        movable[held] = movable[photos[far], axis] = False
    return movable


def _parts(selection: Selection) -> list[np.ndarray]:
    order = np.argsort(selection.parts, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(selection.parts[order])) + 1)


def check_datum(unknowns: Unknowns, values: Values, frame: Frame) -> list[str]:
    """Refuse a part that can move, naming the motion. Returns sentences on weak datums."""
    block, selection = unknowns.block, unknowns.selection
    anchors, navigation, parts, sentences = selection.anchors, block.navigation, _parts(selection), []
    located = np.where(np.isnan(anchors.surveyed), values.anchors, anchors.surveyed)
    located = frame.to_local(located) if len(located) else located
    slot = selection.slot[navigation.photo]
    for number, photos in enumerate(parts):
        own = np.unique(anchors.rays["at"][selection.parts[anchors.rays["photo"]] == number])
        own = own[anchors.control[own] >= 0]
        flown = np.flatnonzero((slot >= 0) & (selection.parts[slot] == number))
        places = np.concatenate([located[own], values.position[slot[flown]]])
        sigma = np.concatenate(
            [anchors.sigma[own], np.where(np.isnan(navigation.position), np.nan, navigation.sigma_position)[flown]]
        )
        turns = np.where(np.isnan(navigation.attitude), np.nan, navigation.sigma_attitude)[flown]
        names = block.photos.names.take(selection.photos[photos])
        what = "the block" if len(parts) == 1 else f"the part with the photos {names.listing(np.arange(len(names)))}"
        if len(places) == 0 and len(parts) == 1:
            raise AdjustmentError(
                "the photos that can be adjusted have neither control nor navigation: what the block "
                "has lies in photos or points that were set aside. Measure more, or leave it out to "
                "adjust a free network",
                names,
            )
        if len(places) == 0:
            raise AdjustmentError(
                f"{what} shares no point with the rest, and has neither control nor navigation. Measure tie points "
                "that join it to the rest, give it control, or leave its photos out",
                names,
            )
        centre = places.mean(axis=0)
        size = np.linalg.norm(values.position[photos] - centre, axis=1).max() or 1.0
        # Geometry decides: fixed points on a line hold no better than weighted ones, and large sigmas only weaken.
        extent = np.linalg.norm(places - centre, axis=1).max() + 1e-3 * size
        sigma = np.clip(sigma, 1e-4 * extent, 2e-3 * extent)
        rows = np.nan_to_num(frame.jacobian(places) @ motions((places - centre) / size) / sigma[:, :, None])
        if navigation.shift != "none" and len(parts) == 1 and len(flown):  # a shift takes up what its positions share
            group = (
                unknowns.strips[slot[flown]]
                if navigation.shift == "strip" and unknowns.strips is not None
                else 0 * flown
            )
            for members in (len(own) + np.flatnonzero(group == one) for one in np.unique(group)):
                weights = np.nan_to_num(1 / sigma[members])[:, :, None]
                rows[members] -= (
                    weights * (weights * rows[members]).sum(axis=0) / np.maximum((weights**2).sum(axis=0), 1e-300)
                )
        held = np.zeros((3, 7))
        if len(flown) and not navigation.estimate_boresight:
            held[:, 3:6] = np.diag(np.sqrt(np.nansum(turns**-2.0, axis=0))) / size
        if len(photos) == 1:  # a single photo has no scale of its own
            held = np.vstack([held, np.eye(7)[6] * 1e3 / size])
        _, strength, axes = np.linalg.svd(np.vstack([rows.reshape(-1, 7), held, np.zeros((7, 7))]), full_matrices=False)
        if (free := strength * size < 1 / _FREE).any():
            labels = [*block.points.names.take(anchors.point[own]), *block.photos.names.take(navigation.photo[flown])]
            full = np.isfinite(sigma[:, :2]).all(axis=1)
            raise AdjustmentError(
                f"the datum of {what} is not determined: "
                f"{_name_motions(axes[free], places[full], np.array(labels)[full])}"
                f"{' (navigation positions with a shift do not hold a position)' * (navigation.shift != 'none')}. "
                "Give at least two full control points and a third height, well off the line between them",
                names,
            )
        spread = np.linalg.norm(
            motions((values.position[photos] - centre) / size)[:, :, :] @ (axes.T / strength), axis=2
        )
        if len(photos) > 1 and spread.max() > _WEAK * np.nanmedian(sigma):
            sentences.append(
                f"The datum of {what} is weak: what holds it is clustered or nearly on a line, so an error there is "
                f"{spread.max() / np.nanmedian(sigma):.0f} times as large at the far edge. Add control "
                "near the corners."
            )
    return sentences


def _name_motions(free: np.ndarray, places: np.ndarray, labels: np.ndarray) -> str:
    """`free` has orthonormal rows that span the motions which cost nothing."""
    found, shifts = [], [axis for k, axis in enumerate("XYZ") if np.linalg.norm(free[:, k]) > 0.99]
    if shifts:
        found.append(f"a shift in {' and '.join(shifts)}")
    _, sizes, axes = np.linalg.svd(free[:, 3:6], full_matrices=False)
    axes = axes[sizes > 0.3]
    if len(axes) == 1 and len(places) > 1 and np.ptp(places @ axes[0]) > 0.9 * np.ptp(places, axis=0).max() > 0:
        along = places @ axes[0]
        ends = sorted([int(along.argmin()), int(along.argmax())])
        found.append(f"a rotation about the line from {labels[ends[0]]} to {labels[ends[1]]}")
    elif len(axes) == 1:
        found.append("a rotation about the vertical" if abs(axes[0, 2]) > 0.9 else "a tilt")
    elif len(axes):
        found.append("tilts" if len(axes) == 2 and np.abs(axes[:, 2]).max() < 0.3 else "rotations")
    if np.linalg.norm(free[:, 6]) > 0.3:
        found.append("a change of scale")
    *others, last = found or ["a shift"]
    return f"nothing holds it against {', '.join(others)}{' and ' * bool(others)}{last}"


def undetermined(problem: "Problem") -> AdjustmentError:
    """The error for a singular factor, with the unknowns that can move."""
    system, selection = problem.system, problem.unknowns.selection
    loose = rank.free_columns(system, problem.now.equations)
    kinds: dict[str, dict[str, list[str]]] = {}
    for (kind, name, part), free in zip(problem.columns.names(), loose.tolist(), strict=True):
        if free:
            kinds.setdefault(kind, {}).setdefault(name, []).append(part)
    named, listed, causes = [], [], []
    for kind, things in sorted(kinds.items(), key=lambda item: item[0] == "photo"):
        names = [
            name if kind in ("photo", "point") else f"{name} ({', '.join(parts)})" for name, parts in things.items()
        ]
        more = f" and {len(names) - 30:,} more" if len(names) > 30 else ""
        everything = kind == "photo" and len(names) == len(selection.photos) > 1
        listed.append(
            "all photos"
            if everything
            else f"{kind.replace('_', ' ')}{'s' * (len(names) > 1)} {', '.join(names[:30])}{more}"
        )
        named += names
    moving = loose[problem.columns.photos].any(axis=1)
    if kinds.keys() - {"photo", "point"}:
        causes.append("Estimate fewer camera or navigation parameters, give them priors, or add control")
    elif moving.any() and not moving.all():
        causes.append(
            f"{counted(int(moving.sum()), 'photo')} can move against the rest, as when they hang on "
            "one point or on a line of points. Measure more tie points between them and the rest, or give them control"
        )
    else:
        causes.append("Add control or tie points")
    if (gone := problem.observed & (problem.weights.used == 0)).any():
        causes.append(f"{counted(int(gone.sum()), 'control or navigation coordinate')} had been removed as blunders")
    if system.solver not in ORTHOGONAL:
        causes.append(
            f"If the block is only very weak, the householder solver can adjust it where {system.solver} cannot"
        )
    return AdjustmentError(f"the block does not determine {'; '.join(listed)}. {'. '.join(causes)}", named)


def describe_parts(block: Block, selection: Selection) -> list[str]:
    parts = _parts(selection)
    if len(parts) == 1:
        return []
    names = block.photos.names
    sizes = "; ".join(f"{counted(len(part), 'photo')} with {names[selection.photos[part[0]]]}" for part in parts[:6])
    return [f"The block has {len(parts):,} parts that share no point ({sizes}{'; ...' * (len(parts) > 6)})."]
