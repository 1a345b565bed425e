"""Add photos to a part one by one, always the one that sees most of it."""

from dataclasses import dataclass, field

import numpy as np

from bundle.start.kernels import intersect
from bundle.start.poses import COARSEST, Poses, gates_for
from bundle.start.relative import relative_poses
from bundle.start.resection import misses, three_point_poses
from bundle.start.similarity import samples
from bundle.start.ties import Ties, distinct, spans
from bundle.start.window import refine, window_of

WINDOW = 4
"""How many photos are refined with each new one, itself included."""
_SCORED = 40
"""How many rays to points, and how many rays to other rays, judge a pose."""
_NO_MARKS = np.zeros(0, bool)


def seen_from(ties: Ties, poses: Poses, points: np.ndarray, misfit: float) -> np.ndarray:
    return intersect(ties, poses, points, gates_for(misfit), _NO_MARKS)


@dataclass(eq=False)
class Growth:
    ties: Ties
    poses: Poses
    wanted: np.ndarray
    """Which photos may be added."""
    misfit: float
    random: np.random.Generator
    hold: bool = False
    """Leave the photos that are there as they are."""
    unchecked: list[int] = field(default_factory=list)
    """With `hold`, the photos that three points alone have placed."""

    def __post_init__(self) -> None:
        ties, poses = self.ties, self.poses
        self.rays = np.zeros(len(ties.key), np.int64)  # from oriented photos, to each point
        self.votes = np.zeros(ties.photos, np.int64)  # each photo's points that have coordinates
        self.needed = np.ones(ties.photos, np.int64)  # the votes at which a photo is worth a try, or another try
        if len(poses.known):
            self._count(np.repeat(np.flatnonzero(np.isfinite(poses.known[:, 0])), 2))
        self._count(ties.point[ties.photo_rows[spans(ties.photo_start, np.flatnonzero(poses.oriented))[1]]])

    def _count(self, points: np.ndarray) -> None:
        lacking = points[self.rays[points] < 2]
        np.add.at(self.rays, points, 1)
        new = distinct(lacking[self.rays[lacking] >= 2])
        np.add.at(self.votes, self.ties.photo[spans(self.ties.point_start, new)[1]], 1)

    def grow(self, most: float = np.inf) -> int:
        """Add up to `most` photos, and return how many that were."""
        added = 0
        while added < most:
            votes = self.votes * (self.wanted & ~self.poses.oriented & (self.votes >= self.needed))
            photo = int(votes.argmax())
            if votes[photo] == 0:
                break
            if self._add(photo):
                added += 1
            else:
                self.needed[photo] = 1 + votes[photo] * 5 // 4
        return added

    def _add(self, photo: int) -> bool:
        ties, poses = self.ties, self.poses
        rows = ties.rows_of(photo)
        points = ties.point[rows]
        rows = self.random.permutation(rows[self.rays[points] > 0])
        rows = np.concatenate(
            [rows[self.rays[ties.point[rows]] > 1][:200], rows[self.rays[ties.point[rows]] == 1][:99]]
        )
        seen = seen_from(ties, poses, ties.point[rows], self.misfit)
        found = self._pose(rows, seen, False) or self._pose(rows, seen, True)
        if found is None:
            return False
        pose, squares = found
        poses.oriented[photo], poses.rotation[photo], poses.position[photo] = True, pose[:, :3], pose[:, 3]
        self._count(points)

        # A photo that hangs on few key points, as at a narrow link between two groups, makes more of its own.
        good, placed = squares < gates_for(self.misfit).wide ** 2, np.isfinite(seen[:, 0])
        for kind in (good & placed, good & ~placed):
            if ties.key[ties.point[rows[kind]]].sum() < 8:
                ties.key[ties.point[rows[kind][:12]]] = True
        window = window_of(ties, np.array([photo]) if self.hold else self._neighbours(photo, rows[good]))
        misfit = refine(ties, poses, window, max(self.misfit, 0.5 * float(np.sqrt(np.median(squares[good])))))
        self.misfit = self.misfit**0.7 * min(misfit, COARSEST) ** 0.3
        return True

    def _neighbours(self, photo: int, rows: np.ndarray) -> np.ndarray:
        others = self.ties.photo[self.ties.companions(rows)[1]]
        others, shared = np.unique(others[self.poses.oriented[others]], return_counts=True)
        return np.append(others[np.argsort(-shared, kind="stable")[: WINDOW - 1]], photo)

    def _pose(self, rows: np.ndarray, seen: np.ndarray, thorough: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The best pose and the squared miss of each row, if enough of them agree."""
        rays, placed = self.ties.ray[rows], np.isfinite(seen[:, 0])
        fixed, loose = np.flatnonzero(placed), np.flatnonzero(~placed)
        if len(fixed) == 0:
            return None
        triples = fixed[samples(len(fixed), 3, 300 if thorough else 20, self.random)]
        candidates = three_point_poses(seen, rays, triples)
        if thorough or len(fixed) < 10:
            candidates = np.concatenate(
                [candidates, self._by_relative_orientation(rows, seen, 100 if thorough else 12)]
            )
        if len(candidates) == 0:
            return None
        some = np.concatenate([fixed[:_SCORED], loose[:_SCORED]])
        freedom, gate = 1 + placed, gates_for(self.misfit).wide
        cost = np.log(misses(candidates, rays[some], seen[some]) + (3 * self.misfit) ** 2) @ freedom[some]
        if self.hold:  # of the poses that fit three points, take the one that looks down
            cost -= 0.1 * candidates[:, 2, 2]
        pose = candidates[cost.argmin()]
        squares = misses(pose[None], rays, seen)[0]
        good = squares < gate**2

        # Some pose fits any six equations, so only those beyond six are evidence.
        agreeing, total = freedom[good].sum() - 6, freedom.sum() - 6
        bare = self.hold and thorough and agreeing == total == 0
        if not bare and (agreeing < max(1, (0.25 if thorough else 0.6) * total) or good[fixed].mean() < 0.25):
            return None
        if (good & ~placed).sum() < 3 and _on_a_line(rays[good & placed], min(30 * self.misfit, 0.01)):
            return None
        if bare:
            self.unchecked.append(int(self.ties.photo[rows[0]]))
        return pose, squares

    def _by_relative_orientation(self, rows: np.ndarray, seen: np.ndarray, tries: int) -> np.ndarray:
        """Poses relative to the best neighbour, with the base from one point: three may be too few, or on a line."""
        ties, poses = self.ties, self.poses
        partner, own, other = ties.best_partner(rows, poses.oriented)
        if len(own) < 5:
            return np.empty((0, 3, 4))
        relative = relative_poses(ties.ray[other] @ poses.rotation[partner].T, ties.ray[own], tries, self.random)[:10]
        some = np.flatnonzero(np.isfinite(seen[:, 0]))[:6]
        # The photo lies at partner + b × base, and its ray d passes through the point: (X - partner) × d = b base × d.
        d = ties.ray[rows[some]] @ relative[:, :, :3].mT
        left, right = np.cross(seen[some, :3] - poses.position[partner], d), np.cross(relative[:, None, :, 3], d)
        length = ((left * right).sum(-1) / ((right * right).sum(-1) + 1e-30)).ravel()
        candidates = np.repeat(relative, len(some), axis=0)
        candidates[:, :, 3] = poses.position[partner] + length[:, None] * candidates[:, :, 3]
        return candidates[length > 0]


def _on_a_line(rays: np.ndarray, tolerance: float) -> bool:
    """Whether the rays lie in one plane, so that the photo could swing about the line of their points."""
    return bool(np.linalg.eigvalsh(rays.T @ rays)[0] <= len(rays) * tolerance**2)
