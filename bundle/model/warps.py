"""Which cameras and flights of a block may be warped, and a lens's familiar terms as warps."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from blocks.block import Block
from bundle.model.rays.warping import DEGREE, DEGREES, FRAME, OF_A_CAMERA, OF_A_FLIGHT, SHAPES, TERMS
from bundle.model.selection import Selection
from bundle.model.sequence import flights_of

# Each costs columns in every ray. A block of more cameras has one for each photo, with too little to tell a warp by.
_MOST_CAMERAS, _MOST_FLIGHTS = 8, 16


def _grid(frame: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shapes (places, SHAPES), u and v at places all over a frame."""
    a, b = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-1, 1, 3 * DEGREE)] * 2))
    shapes = legvander(a, DEGREE)[:, DEGREES[:, 0]] * legvander(b, DEGREE)[:, DEGREES[:, 1]]
    u, v = np.array([a, b]) * frame[2:, None] / np.hypot(*frame[2:])
    return shapes, u, v


def beyond(frame: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
    """(TERMS, TERMS): fits some warps (n, TERMS) to another over the frame, and takes the first `count` of them off."""
    shapes, u, v = _grid(frame)
    radial = np.append(u, v)[:, None] * np.tile(u * u + v * v, 2)[:, None] ** (2, 3)
    displacements = np.hstack([np.kron(np.eye(2), shapes), radial])
    return np.eye(TERMS) - terms[:count].T @ np.linalg.pinv(displacements @ terms.T)[:count] @ displacements


def lens_terms(frame: np.ndarray) -> dict[str, np.ndarray]:
    """The warp (TERMS,) of each term of Brown's lens and of the image plane's tilts, at a size of one half diagonal."""
    shapes, u, v = _grid(frame)
    square, none = u * u + v * v, np.zeros(len(u))
    displacements = {
        "f": (u, v),
        "x0": (none + 1, none),
        "y0": (none, none + 1),
        "k1": (u * square, v * square),
        "p1": (square + 2 * u * u, 2 * u * v),
        "p2": (2 * u * v, square + 2 * v * v),
        "b1": (u, none),
        "b2": (v, none),
        "tilt in x": (u * u, u * v),
        "tilt in y": (u * v, v * v),
    }
    fitted = (np.array(list(displacements.values())) @ np.linalg.pinv(shapes).T).reshape(-1, 2 * SHAPES)
    terms = dict(zip(displacements, np.pad(fitted, ((0, 0), (0, 2))), strict=True))
    return terms | {"k2": np.eye(TERMS)[-2], "k3": np.eye(TERMS)[-1]}


@dataclass(frozen=True, eq=False)
class Warps:
    """The coefficients of all warps are one vector: the cameras' first, and then the flights'."""

    cameras: np.ndarray
    """Places among the block's cameras."""
    frames: np.ndarray
    """(cameras, FRAME)."""
    flights: list[tuple[int, str]]
    """For the cameras that were on several: the place in `cameras`, and the flight's name."""
    camera: np.ndarray
    flight: np.ndarray
    """For each photo that takes part: its places in those lists, or -1."""

    @staticmethod
    def of(block: Block, selection: Selection) -> "Warps":
        given, of_photos = list(block.cameras.values()), block.photos.camera[selection.photos]
        rays = np.bincount(of_photos, selection.measurements, len(given))
        flat = np.array([not one.definition.all_round for one in given])
        rays *= flat & (np.bincount(of_photos, minlength=len(given)) > 2)
        cameras = np.sort(np.argsort(-rays, kind="stable")[: min(np.count_nonzero(rays), _MOST_CAMERAS)])
        place = np.full(len(given), -1)
        place[cameras] = np.arange(len(cameras))
        camera, (flown, names) = place[of_photos], flights_of(block, selection.photos)
        pairs, pair = np.unique(camera * len(names) + flown, return_inverse=True)
        owner, flown = np.divmod(pairs, len(names))
        several = (np.bincount(owner + 1)[owner + 1] > 1) & (owner >= 0)
        several &= several.sum() <= _MOST_FLIGHTS
        flights = [(int(own), names[at]) for own, at in zip(owner[several], flown[several], strict=True)]
        flight = np.where(several, np.cumsum(several) - 1, -1)[pair]
        frames = np.array([_frame(block, int(one)) for one in cameras]).reshape(-1, FRAME)
        return Warps(cameras, frames, flights, camera, flight)

    @property
    def size(self) -> int:
        return OF_A_CAMERA * len(self.cameras) + OF_A_FLIGHT * len(self.flights)

    def first_of_flight(self, flight: np.ndarray) -> np.ndarray:
        return OF_A_CAMERA * len(self.cameras) + OF_A_FLIGHT * flight

    @property
    def first_columns(self) -> np.ndarray:
        """(photos, 2): of each photo's camera and of its flight, or -1."""
        columns = np.column_stack([OF_A_CAMERA * self.camera, self.first_of_flight(self.flight)])
        return np.where(np.column_stack([self.camera, self.flight]) < 0, -1, columns)

    def table(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `warping.unwarp` takes them: each photo's warp, and the warps."""
        of_cameras, of_flights = np.split(coefficients, [OF_A_CAMERA * len(self.cameras)])
        warps = list(np.hstack([self.frames, of_cameras.reshape(-1, OF_A_CAMERA)[:, :TERMS]]))
        for (camera, _), change in zip(self.flights, of_flights.reshape(-1, OF_A_FLIGHT), strict=True):
            terms = lens_terms(self.frames[camera])
            warps.append(warps[camera] + np.pad(change @ [terms["f"], terms["x0"], terms["y0"]], (FRAME, 0)))
        return np.where(self.flight < 0, self.camera, len(self.cameras) + self.flight), np.array(warps)


def _frame(block: Block, camera: int) -> np.ndarray:
    """A camera that states no size has its measurements about the image's centre, or from its corner."""
    given = list(block.cameras.values())[camera]
    if (corners := given.frame) is None:
        own = (batch.xy[block.photos.camera[batch.photo] == camera] for _, batch in block.observations.batches())
        most = np.max([np.abs(xy).max(axis=0, initial=0.0) for xy in own], axis=0)
        most = np.maximum(most, most.max() / 2)
        corners = (*(0 * most if given.from_corner else -most), *most)
    least, most = np.reshape(corners, (2, 2))
    return np.append(least + most, most - least) / 2
