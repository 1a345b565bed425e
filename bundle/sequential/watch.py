"""The cofactors of chosen unknowns, kept current by Mikhail and Helmering's recursion.

The recursion needs every unknown that an edit touches. So the matrix also holds those of the latest edits, and is
bordered from the factor when an edit reaches a further one.
"""

from collections.abc import Callable

import numpy as np

from bundle.numerics.indices import places_in
from bundle.sequential import recursion
from bundle.sequential.rows import Rows

_MOST_ROWS, _MOST_FURTHER, _MOST_STEPS = 200, 300, 1000


class Watch:
    """Unknowns go by their labels, as in `Estimates`."""

    def __init__(self, chosen: np.ndarray) -> None:
        self.chosen = np.unique(chosen)
        self.forget()

    def forget(self) -> None:
        self.labels, self.q, self.steps = np.zeros(0, np.int64), np.zeros((0, 0)), 0

    def read(self, labels: np.ndarray, cofactors: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        self._border(labels, cofactors)
        return self._part(labels)

    def follow(self, old: Rows, new: Rows, uses: np.ndarray, cofactors: Callable[[np.ndarray], np.ndarray]) -> None:
        """`uses` counts the rows that hold each unknown. It and `cofactors` are as before the edit."""
        fresh, counts = new.unknowns[uses[new.unknowns] == 0], np.bincount(old.matrix.indices)[old.unknowns]
        gone = np.setdiff1d(old.unknowns[uses[old.unknowns] == counts], new.unknowns)
        touched = np.setdiff1d(np.union1d(old.unknowns, new.unknowns), fresh)
        self.steps += 1
        if len(self.labels) == 0 or len(old) + len(new) > _MOST_ROWS or self.steps > _MOST_STEPS:
            return self.forget()
        # The points of the edit leave with their old rows, and come back as new unknowns with the new ones.
        kept = self.labels[~np.isin((-1 - self.labels) // 3, np.union1d(old.points, new.points))]
        kept = kept[~np.isin(kept, fresh)]
        if len(kept) > len(self.chosen) + _MOST_FURTHER:
            kept = np.intersect1d(kept, np.union1d(self.chosen, touched))
        self.labels, self.q = kept, self._part(kept)
        self._border(touched, cofactors)
        a, b, coordinates = _split(new, np.append(self.labels, fresh))
        q = recursion.added(self.q, a[:, : len(self.labels)], np.hstack([a[:, len(self.labels) :], b]))
        labels = np.concatenate([self.labels, fresh, coordinates])
        (a, b, _), stays = _split(old, labels), ~np.isin(labels, gone)
        if q is not None:
            q = recursion.deleted(q[np.ix_(stays, stays)], a[:, stays], np.hstack([a[:, ~stays], b]))
        if q is None:
            return self.forget()
        self.labels, self.q = labels[stays], q

    def _part(self, labels: np.ndarray) -> np.ndarray:
        at = places_in(self.labels, labels)
        return self.q[np.ix_(at, at)]

    def _border(self, labels: np.ndarray, cofactors: Callable[[np.ndarray], np.ndarray]) -> None:
        if len(further := np.setdiff1d(labels, self.labels)):
            labels = np.append(self.labels, further)
            q = cofactors(labels)
            q[: len(self.q), : len(self.q)] = self.q
            self.labels, self.q = labels, q


def _split(rows: Rows, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows on these labels, the same on their points' free coordinates, and the labels of those."""
    a, b = np.zeros((len(rows), len(labels))), np.zeros((len(rows), len(rows.points), 3))
    a[:, places_in(labels, rows.unknowns)] = rows.dense(0, len(rows), rows.unknowns)[1]
    triangles = np.linalg.inv(rows.inverse + np.eye(3) * ~rows.free[:, None])
    b[np.arange(len(rows.owner)), rows.owner] = np.einsum("ni,nij->nj", rows.basis, triangles[rows.owner])
    return a, b[:, rows.free], (-1 - 3 * rows.points[:, None] - np.arange(3))[rows.free]
