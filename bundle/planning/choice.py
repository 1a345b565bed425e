"""Which sites lower the mean variance of the points most.

With W the weights of the witnesses' coordinates, a site j lowers their weighted mean variance by

    trace( (Σ_jj + D)⁻¹ Σ_j· W Σ_·j )

Here Σ includes the effects, as one Gaussian with their second moment, and the open motions of the datum with a wide
one. A root of Σ W Σ is carried in place of that square, which would lose the digits of a weak block.

Sites are added one after another, and then exchanged one at a time. Neighbours do nearly the same, so the search begins
with sites that are spread over the block, and goes on with ever nearer neighbours of those that it has chosen.
"""

from bisect import bisect_left
from dataclasses import dataclass
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.spatial import KDTree

from bundle.numerics.indices import members_of
from bundle.planning.cofactors import coordinates
from bundle.planning.forecast import Shortlist, Subject, inverse_root

MOST_POINTS = 200
SHORTLIST = 160
"""Sites in the first search. If there are no more, all are compared."""
_SITES_FOR_A_POINT = 3  # the fewest in that search
_NEARER = (1.5, 0.6)  # the reach of the later searches, in the widest gap between the first one's sites
_AROUND = 6  # sites that they try around each chosen one
_FINEST = 1e-4  # of the least variance of a point: that of a fixed one, which would leave nothing to factor
_MOST_SEEDS = 20_000  # places among which the middles of the cells are sought
_WIDE = 1e3  # times the block's own mean variance: the variance of an open motion
_BETTER = 1e-4  # of the mean variance: an exchange that gains less is not made
_MOST_SWEEPS = 10
_NONE = np.zeros(0, np.int64)


def farthest_first(places: np.ndarray, count: int, away_from: np.ndarray) -> np.ndarray:
    """Some of the places, each as far as can be from those before it and from some others."""
    distance, found = KDTree(away_from).query(places)[0] ** 2, []
    for _ in range(min(count, len(places))):
        found.append(last := int(distance.argmax()))
        offsets = places - places[last]
        distance = np.minimum(distance, np.einsum("ni,ni->n", offsets, offsets))
        distance[last] = -1.0
    return np.array(found, np.int64)


def cells(subject: Subject, sites: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of so many cells that cover the sites: the middles, which reach to the very edge; and the site in each that its
    own rays determine best. Sites are places among the located points.
    """
    located = subject.cofactors.located
    places, some = located.local[sites], sites[:: len(sites) // _MOST_SEEDS + 1]
    middles = some[farthest_first(located.local[some], count, places.mean(axis=0, keepdims=True))]
    cell = KDTree(located.local[middles]).query(places)[1]
    order = np.lexsort((located.own[sites].sum(axis=1), cell))
    return middles, sites[order[np.unique(cell[order], return_index=True)[1]]]


def _spread(subject: Subject, sites: np.ndarray, most: int) -> np.ndarray:
    return sites if len(sites) <= most else np.concatenate(cells(subject, sites, most // 2))


class _Left(NamedTuple):
    """What some surveyed sites leave of each site."""

    variances: np.ndarray
    """(sites, 3, 3): Σ_jj + D."""
    reach: np.ndarray
    """(3 sites, n): a root of Σ W Σ."""

    def changed(self, sign: float, across: np.ndarray, reach: np.ndarray) -> "_Left":
        """By whitened misclosures that come (-1) or go (+1), with their covariance with the sites and their reach."""
        by_site = across.T.reshape(len(self.variances), 3, len(across))
        return _Left(self.variances + sign * by_site @ by_site.mT, self.reach + (sign * across.T) @ reach)

    def gains(self, taken: np.ndarray) -> np.ndarray:
        """Of each site, but for those that are taken."""
        whitened = np.linalg.inv(np.linalg.cholesky(self.variances)) @ self.reach.reshape(len(self.variances), 3, -1)
        gains = np.einsum("nij,nij->n", whitened, whitened)
        gains[taken] = -np.inf
        return gains


class _Surveyed(NamedTuple):
    """A design, with its whitened misclosures."""

    design: np.ndarray
    whitening: np.ndarray
    across: np.ndarray
    reach: np.ndarray
    left: _Left
    variance: float
    """The weighted mean of the witnesses."""

    def gains_without(self, at: int) -> np.ndarray:
        lost = np.linalg.qr(self.whitening[:, 3 * at : 3 * at + 3])[0].T
        return self.left.changed(1.0, lost @ self.across, lost @ self.reach).gains(np.delete(self.design, at))


class Search:
    """Among the sites of one shortlist. `weights` (3,) are those of the variances in X, Y and Z."""

    def __init__(self, shortlist: Shortlist, weights: np.ndarray) -> None:
        self.shortlist, subject, at = shortlist, shortlist.subject, np.arange(len(shortlist))
        witnesses, variances = subject.witnesses, subject.variances(subject.witnesses)
        weight = np.tile(weights, len(witnesses.places)) / len(witnesses.places)
        wide = np.sqrt(_WIDE * (variances.mean() + subject.sigma.max() ** 2))
        of_sites, of_witnesses = (
            np.hstack([own.effects @ subject.moment, wide * own.motions]) for own in (shortlist.sites, witnesses)
        )
        self._variance = float(weight @ (variances + (of_witnesses**2).sum(axis=1)))
        self._among = shortlist.among + of_sites @ of_sites.T
        self._noise = np.diag(subject.sigma**2 + _FINEST * variances.min())
        reach = (shortlist.of_witnesses.T + of_sites @ of_witnesses.T) * np.sqrt(weight)
        triangle = qr(reach.T, mode="raw", overwrite_a=True, check_finite=False)[1]
        self._all = _Left(self._among.reshape(len(at), 3, -1, 3)[at, :, at] + self._noise, triangle.T.copy())

    def _surveyed(self, design: np.ndarray) -> _Surveyed:
        rows = coordinates(design)
        whitening = inverse_root(self._among[np.ix_(rows, rows)] + np.kron(np.eye(len(design)), self._noise))
        across, reach = whitening @ self._among[rows], whitening @ self._all.reach[rows]
        left = self._all.changed(-1.0, across, reach)
        return _Surveyed(design, whitening, across, reach, left, self._variance - float((reach**2).sum()))

    def one_by_one(self, count: int, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Each site is the best after those before it, of all or `among` some."""
        design, left, across = _NONE, self._all, np.zeros((0, len(self._among)))
        among = np.arange(len(self.shortlist))[among]
        for _ in range(min(count, len(among))):
            design = np.append(design, among[left.gains(design)[among].argmax()])
            rows, whitening = coordinates(design[-1:]), inverse_root(left.variances[design[-1]])
            across = np.vstack([across, whitening @ (self._among[rows] - across[:, rows].T @ across)])
            left = left.changed(-1.0, across[-3:], whitening @ left.reach[rows])
        return design

    def exchanged(self, design: np.ndarray) -> np.ndarray:
        """Each site in turn gives way to the best in its place, until none does."""
        now, unchanged = self._surveyed(design), 0
        for at in islice(cycle(range(len(design))), _MOST_SWEEPS * len(design)):
            gains, unchanged = now.gains_without(at), unchanged + 1
            if gains.max() - gains[now.design[at]] > _BETTER * now.variance:
                other = self._surveyed(np.where(np.arange(len(design)) == at, gains.argmax(), now.design))
                now, unchanged = (other, 1) if other.variance < now.variance else (now, unchanged)
            if unchanged >= len(design):
                break
        return now.design

    def lessened(self, design: np.ndarray) -> np.ndarray:
        """Without the site that is missed least, and the others moved to make up for it."""
        now = self._surveyed(design)
        losses = [now.gains_without(at)[site] for at, site in enumerate(design)]
        return self.exchanged(np.delete(design, np.argmin(losses)))


class Choice(NamedTuple):
    search: Search
    design: np.ndarray

    @property
    def rms(self) -> np.ndarray:
        return self.search.shortlist.rms(self.design)


@dataclass(frozen=True, eq=False)
class Chooser:
    subject: Subject
    sites: np.ndarray
    """Any number of places among the located points."""
    weights: np.ndarray

    def _first_search(self, count: int) -> Search:
        places = _spread(self.subject, self.sites, max(SHORTLIST, _SITES_FOR_A_POINT * count))
        return Search(Shortlist(self.subject, places), self.weights)

    def _refined(self, choice: Choice) -> Choice:
        """With its sites moved to better ones nearby."""
        local, spread = self.subject.cofactors.located.local, choice.search.shortlist.places
        if len(choice.design) == 0 or len(spread) == len(self.sites):
            return choice
        places = local[self.sites]
        widest_gap = KDTree(local[spread]).query(places[:: len(places) // _MOST_SEEDS + 1])[0].max()
        for share in _NEARER:
            chosen = choice.search.shortlist.places[choice.design]
            nearest = KDTree(local[chosen]).query(places, distance_upper_bound=share * widest_gap)[1]
            around = (self.sites[own] for own in members_of(nearest, len(chosen) + 1)[:-1])
            nearby = np.concatenate([chosen, *(_spread(self.subject, own, _AROUND) for own in around)])
            search = Search(Shortlist(self.subject, nearby), self.weights)
            choice = Choice(search, search.exchanged(np.searchsorted(search.shortlist.places, chosen)))
        return choice

    def best(self, count: int) -> Choice:
        search = self._first_search(count)
        return self._refined(Choice(search, search.exchanged(search.one_by_one(count))))

    def fewest(self, accuracy: np.ndarray) -> Choice:
        """That meet an RMS in plan and in height; or else the most that were tried."""

        def meets(choice: Choice) -> bool:
            return bool((choice.rms <= accuracy).all())

        def lessened(choice: Choice) -> Choice:
            while len(choice.design) and meets(fewer := choice._replace(design=choice.search.lessened(choice.design))):
                choice = fewer
            return choice

        for most in (SHORTLIST // _SITES_FOR_A_POINT, MOST_POINTS):
            search = self._first_search(most)
            order = search.one_by_one(most)
            if meets(Choice(search, order)):
                break
        else:
            return Choice(search, order)
        count = bisect_left(range(len(order)), True, key=lambda count: meets(Choice(search, order[:count])))
        choice = Choice(search, order[:count])
        for improved in (lambda one: one._replace(design=search.exchanged(one.design)), self._refined):
            choice = lessened(better if meets(better := improved(choice)) else choice)
        return choice
