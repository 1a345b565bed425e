"""A weighted, robust similarity: target ≈ scale × rotation @ source + shift, where targets may lack coordinates.

Guesses come from triples of complete points, and from pairs of points with a guessed vertical. The best are refined by
reweighted Gauss-Newton steps under Cauchy's loss. What the points leave open, such as the roll about a straight strip,
is settled by the directions, and else stays as guessed.
"""

from dataclasses import dataclass, field, replace
from itertools import combinations
from math import comb

import numpy as np

from blocks import rotations
from blocks.rotations import nearest_rotation

UP = np.array([0.0, 0.0, 1.0])
MIRROR = np.array([1.0, -1.0, 1.0])
_DIRECTION_SIGMA = 0.1
_CLOSEST = 1e-3
"""The source is not expected to fit better than this share of its size."""


@dataclass(frozen=True, eq=False)
class Similarity:
    scale: float = 1.0
    rotation: np.ndarray = field(default_factory=lambda: np.eye(3))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def apply(self, xyz: np.ndarray) -> np.ndarray:
        return self.scale * xyz @ self.rotation.T + self.shift


@dataclass(frozen=True, eq=False)
class Pairs:
    """Places that are known in both frames, as (n, 3) arrays."""

    source: np.ndarray
    target: np.ndarray
    """NaN for a coordinate that is not known."""
    sigma: np.ndarray
    """Of the targets. The source's own error is estimated and added, so 0 is allowed."""
    along: np.ndarray
    """A unit vector where the source is known only to lie on a line through it, and else zeros."""

    @staticmethod
    def of(source: np.ndarray, target: np.ndarray, sigma: np.ndarray | float = 0.0) -> "Pairs":
        return Pairs(source, target, np.nan_to_num(sigma + np.zeros_like(source)), np.zeros_like(source))

    @staticmethod
    def joined(*parts: "Pairs") -> "Pairs":
        return Pairs(*(np.concatenate(columns) for columns in zip(*(vars(p).values() for p in parts), strict=True)))

    def take(self, rows: np.ndarray) -> "Pairs":
        return Pairs(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.source)

    @property
    def equations(self) -> np.ndarray:
        return np.isfinite(self.target).sum(1) - self.along.any(1)

    def residuals(self, similarity: Similarity) -> np.ndarray:
        """Moved source minus target, with 0 for what is not known."""
        miss = np.nan_to_num(similarity.apply(self.source) - self.target)
        along = self.along @ similarity.rotation.T
        return miss - along * (miss * along).sum(1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Fit:
    similarity: Similarity
    misfit: float
    """The median length of the residuals."""
    mirrored: bool
    """The source's mirror image fits clearly better, or fits as well and need not be turned upside down."""


def samples(count: int, size: int, most: int, random: np.random.Generator) -> np.ndarray:
    """Rows of `size` different numbers below `count`: all such sets, or `most` random ones."""
    if comb(count, size) <= most:
        return np.array(list(combinations(range(count), size)), np.int64).reshape(-1, size)
    return np.ascontiguousarray(random.random((most, count)).argpartition(size - 1, axis=1)[:, :size])


def levelling(up: np.ndarray) -> np.ndarray:
    """A rotation that takes the unit vector `up` to Z."""
    east = np.eye(3)[0 if abs(up[0]) < 0.9 else 1]
    north = np.cross(up, east) / np.linalg.norm(np.cross(up, east))
    return np.array([np.cross(north, up), north, up])


def plain_similarity(source: np.ndarray, target: np.ndarray, upright: bool = False) -> Similarity:
    """By least squares, with the scale that treats both sides alike (Horn). An `upright` one turns only about Z."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    scale, moments = float(np.sqrt(np.sum(b * b) / max(np.sum(a * a), 1e-300))), b.T @ a
    heading = np.arctan2(moments[1, 0] - moments[0, 1], moments[0, 0] + moments[1, 1])
    turn = rotations.from_vector(heading * UP) if upright else nearest_rotation(moments)
    return Similarity(scale, turn, target.mean(axis=0) - scale * turn @ source.mean(axis=0))


def fit_similarity(pairs: Pairs, up: np.ndarray = UP, turn: np.ndarray | None = None, scale: float = 1.0) -> Fit:
    """The similarity that most pairs agree on.

    `up` is the source's likely vertical; `turn` and `scale` are the likely rotation and scale. They count only where
    the pairs say little.
    """
    pairs = pairs.take(np.flatnonzero(pairs.equations > 0))
    if len(pairs) == 0:
        return Fit(Similarity(scale, levelling(up) if turn is None else turn), 0.0, False)
    size = max(radius(pairs.target), 1e-6) if len(pairs) > 1 else 1.0
    source, target = (up[None], UP[None]) if turn is None else (np.eye(3), turn.T)
    problem = _Problem(pairs, source, target, _CLOSEST * size)
    best = problem.solve(up, turn, scale)
    mirrored = False
    if pairs.equations.sum() > 7:
        flipped = replace(pairs, source=pairs.source * MIRROR, along=pairs.along * MIRROR)
        mirror = _Problem(flipped, (up * MIRROR)[None], UP[None], problem.floor)
        other = mirror.solve(up * MIRROR, None, scale)
        slack = min(problem.slack(best), mirror.slack(other))
        gain = problem.point_cost(best, slack) - mirror.point_cost(other, slack)
        margin = 6 + 0.5 * len(pairs)
        # Places in one plane fit their mirror image too, turned over. Then only the vertical tells the two apart.
        righting = (other.rotation @ (up * MIRROR))[2] - (best.rotation @ up)[2]
        mirrored = gain > -margin if righting > 1.4 else gain > margin and righting > -1.4
    return Fit(best, float(np.median(np.linalg.norm(pairs.residuals(best), axis=1))), bool(mirrored))


def _middle(xyz: np.ndarray) -> np.ndarray:
    """The median of each column's known values, or 0."""
    count = np.isfinite(xyz).sum(0)
    ordered = np.nan_to_num(np.sort(xyz, axis=0))
    return 0.5 * (ordered[(count - 1) // 2, range(3)] + ordered[count // 2, range(3)])


def radius(xyz: np.ndarray) -> float:
    """The typical distance of places from their middle. A few wild ones do not change it."""
    return float(np.quantile(np.linalg.norm(np.nan_to_num(xyz - _middle(xyz)), axis=1), 0.7))


@dataclass(frozen=True, eq=False)
class _Problem:
    pairs: Pairs
    source_directions: np.ndarray
    target_directions: np.ndarray
    floor: float

    def solve(self, up: np.ndarray, turn: np.ndarray | None, scale: float) -> Similarity:
        random = np.random.default_rng(0)
        few = replace(self, pairs=self.pairs.take(random.permutation(len(self.pairs))[:100]))
        families = [_from_triples(few.pairs, random)]
        if turn is not None:
            families.append(_from_pairs(few.pairs, turn, scale, False, random))
        level = levelling(up)
        sideways = len(families[0]) < 4 and self.pairs.equations.sum() >= 7
        for axis in (*level[::-1], *-level) if sideways else (up,):
            families.append(_from_pairs(few.pairs, levelling(axis), scale, True, random))
        fits = [few.refine(min(family, key=lambda guess: few.cost(guess, self.floor))) for family in families if family]
        slack = min(few.slack(fit) for fit in fits)
        return self.refine(min(fits, key=lambda fit: few.cost(fit, slack)))

    def slack(self, similarity: Similarity) -> float:
        """The source's own error, as far as the residuals show it."""
        return max(self.floor, float(np.median(np.linalg.norm(self.pairs.residuals(similarity), axis=1))))

    def _squares(self, similarity: Similarity, slack: float) -> np.ndarray:
        return (self.pairs.residuals(similarity) ** 2 / (self.pairs.sigma**2 + slack**2)).sum(1)

    def _turns(self, similarity: Similarity) -> np.ndarray:
        return (self.source_directions @ similarity.rotation.T - self.target_directions) / _DIRECTION_SIGMA

    def point_cost(self, similarity: Similarity, slack: float) -> float:
        return float(self.pairs.equations @ np.log1p(self._squares(similarity, slack) / 4))

    def cost(self, similarity: Similarity, slack: float) -> float:
        return self.point_cost(similarity, slack) + float(np.log1p((self._turns(similarity) ** 2).sum() / 4))

    def refine(self, similarity: Similarity) -> Similarity:
        pairs = self.pairs
        for _ in range(25):
            slack, residuals = self.slack(similarity), pairs.residuals(similarity)
            weight = np.isfinite(pairs.target) / (pairs.sigma**2 + slack**2)
            root = np.sqrt(weight / (1 + self._squares(similarity, slack)[:, None] / 4))
            along = pairs.along @ similarity.rotation.T
            moved = np.where(along.any(1)[:, None], pairs.target + residuals, similarity.apply(pairs.source))
            centre = _middle(moved)
            arm, size = moved - centre, self.floor / _CLOSEST
            # The unknowns are a turn about the centre, the logarithm of the scale, and a shift in units of the size.
            shifts = np.broadcast_to(size * np.eye(3), (len(arm), 3, 3))
            design = np.concatenate([-rotations.cross_matrix(arm), arm[:, :, None], shifts], axis=2)
            design -= along[:, :, None] * (along[:, None] @ design)
            turns = self._turns(similarity)
            trust = 1 / np.sqrt(1 + (turns**2).sum() / 4)
            axes = -rotations.cross_matrix(self.source_directions @ similarity.rotation.T).reshape(-1, 3)
            rows = np.vstack([(root[:, :, None] * design).reshape(-1, 7), np.zeros((len(axes), 7))])
            rows[-len(axes) :, :3] = trust * axes / _DIRECTION_SIGMA
            right = -np.append(root * residuals, trust * turns)
            step = np.linalg.solve(rows.T @ rows + 1e-2 * np.eye(7), rows.T @ right)
            step *= 0.5 / max(0.5, np.abs(step[:4]).max())
            turn, growth = rotations.from_vector(step[:3]), float(np.exp(step[3]))
            shift = centre + growth * turn @ (similarity.shift - centre) + size * step[4:]
            similarity = Similarity(growth * similarity.scale, turn @ similarity.rotation, shift)
            if np.abs(step).max() < 1e-6:
                break
        return similarity


def _from_triples(pairs: Pairs, random: np.random.Generator) -> list[Similarity]:
    complete = np.flatnonzero(np.isfinite(pairs.target).all(1))
    triples = complete[samples(len(complete), 3, 40, random)]
    guesses = (plain_similarity(pairs.source[own], pairs.target[own]) for own in triples)
    return [
        guess
        for guess, own in zip(guesses, triples, strict=True)
        if guess.scale * np.ptp(pairs.source[own], axis=0).max() > 0
    ]


def _from_pairs(
    pairs: Pairs, turn: np.ndarray, scale: float, any_heading: bool, random: np.random.Generator
) -> list[Similarity]:
    """Guesses that start with `turn`. In the plane a similarity is a complex factor, which two points give."""
    known = np.flatnonzero(np.isfinite(pairs.target[:, :2]).all(1))
    source, target = (pairs.source @ turn.T)[:, :2] @ (1, 1j), pairs.target[:, :2] @ (1, 1j)
    first, second = known[samples(len(known), 2, 20, random)].T
    old, new = source[first] - source[second], target[first] - target[second]
    usable = (old != 0) & (new != 0)
    guesses = []
    for factor in new[usable] / old[usable] if usable.any() else (scale,):
        rotation = rotations.from_vector(any_heading * np.angle(factor) * UP) @ turn
        guesses.append(
            Similarity(abs(factor), rotation, _middle(pairs.target - abs(factor) * pairs.source @ rotation.T))
        )
    return guesses
