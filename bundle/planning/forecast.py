"""The precision and the reliability that further control would give, by low-rank updates of the covariance.

Let Σ be the covariance of the points, c some sites, D the covariance of their survey, and G the open motions of the
datum. The survey has the misclosures' covariance N = Σ_cc + D, and

    Σ' = Σ - Σ_·c N⁻¹ Σ_c· + G' (G_cᵀ N⁻¹ G_c)⁻¹ G'ᵀ        G' = G - Σ_·c N⁻¹ G_c

The effects' columns are updated likewise, and `Doubt` gives their moment. The mean over all points is taken over
witnesses: all of a small block, and an even sample of a large one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bundle.model.observations.control import ControlPoints
from bundle.planning.cofactors import Cofactors, Rows, add_own_noise, coordinates
from bundle.planning.doubt import Doubt
from bundle.results.weak_points import WEAK

MOST_WITNESSES = 3000
_OPEN = 1e-7  # of the firmest motion: one that is held by less is held by rounding alone


class Earlier(NamedTuple):
    """The control that the block has."""

    points: Rows
    rows: np.ndarray
    """Those of the points' coordinates that are observed with a weight."""
    sigma: np.ndarray


@dataclass(frozen=True, eq=False)
class Subject:
    """A block whose control is to be planned."""

    cofactors: Cofactors
    doubt: Doubt | None
    sigma: np.ndarray
    """(3,): of the survey of a new point."""
    is_flown: bool

    @cached_property
    def sound(self) -> np.ndarray:
        """The located points, but for the weak ones, which their own rays hardly fix."""
        own = self.cofactors.located.own.sum(axis=1)
        return np.flatnonzero(own <= WEAK**2 * np.median(own[own > 0] if own.any() else own))

    @cached_property
    def counted(self) -> np.ndarray:
        """The located points over which the RMS runs. That is all, unless the weak ones would rule it."""
        own = self.cofactors.located.own
        return np.arange(len(own)) if 2 * own[self.sound].sum() >= own.sum() else self.sound

    @cached_property
    def witnesses(self) -> Rows:
        if len(self.counted) <= MOST_WITNESSES:
            return self.cofactors.rows(self.counted)
        evenly = (np.arange(MOST_WITNESSES) + 0.5) * len(self.sound) / MOST_WITNESSES
        return self.cofactors.rows(np.unique(self.sound[evenly.astype(int)]))

    @cached_property
    def earlier(self) -> Earlier:
        problem = self.cofactors.problem
        survey, now = problem.survey, problem.now.survey
        rows = np.flatnonzero(survey.mask(ControlPoints) & problem.present & problem.weights.marks.in_use)
        points = survey[ControlPoints].block_point[survey.member[rows]]
        places, point = np.unique(self.cofactors.find(points), return_inverse=True)
        weighted, sigma = now.in_use[rows], now.sigma[rows] * np.sqrt(self.cofactors.variance)
        return Earlier(self.cofactors.rows(places), (3 * point + survey.component[rows])[weighted], sigma[weighted])

    @cached_property
    def moment(self) -> np.ndarray:
        """A root of the effects' second moment before the survey."""
        return np.zeros((0, 0)) if self.doubt is None else self.doubt.before_the_survey()

    def variances(self, points: Rows) -> np.ndarray:
        """Of their coordinates in the stated model, with the datum as it is held."""
        return self.cofactors.variance * self.cofactors.located.whole[points.places].ravel()

    def floor(self, surveyed: int) -> np.ndarray:
        """The RMS that the points' own noise leaves, even if so many of the worst had none."""
        own = np.sort(self.cofactors.located.own[self.counted], axis=0)[: max(len(self.counted) - surveyed, 0)]
        x, y, z = self.cofactors.variance * own.sum(axis=0) / len(self.counted)
        return np.sqrt([x + y, z])

    def rms(self, variances: np.ndarray) -> np.ndarray:
        """In plan and in height, from the witnesses' variances. The points' own noise is known for all of them."""
        own = self.cofactors.variance * self.cofactors.located.own
        x, y, z = variances.mean(axis=0) + own[self.counted].mean(axis=0) - own[self.witnesses.places].mean(axis=0)
        return np.sqrt([x + y, z])


class Reliability(NamedTuple):
    """For coordinates of control."""

    redundancy: np.ndarray
    left_out: np.ndarray
    """The standard deviation of the difference between each and what all else makes of it."""


class Shortlist:
    """Some sites, with all that is needed to judge any design among them. A design is an array of their numbers."""

    def __init__(self, subject: Subject, places: np.ndarray) -> None:
        self.subject, self.places = subject, np.unique(places)
        self.sites, witnesses = subject.cofactors.rows(self.places), subject.witnesses
        self.among, self.of_witnesses, self.of_earlier = subject.cofactors.with_sites(
            self.sites, self.sites, witnesses, subject.earlier.points
        )
        add_own_noise(self.among, self.sites, self.sites)
        # A sampled or a simulated witness stands for the ground around it, whose own noise no survey takes away.
        if subject.is_flown and len(witnesses.places) == len(subject.counted):
            add_own_noise(self.of_witnesses, witnesses, self.sites)

    def __len__(self) -> int:
        return len(self.places)

    def variances(self, design: np.ndarray) -> np.ndarray:
        """(witnesses, 3), as the adjustment would state them. They are infinite while the datum is open."""
        subject, witnesses, rows = self.subject, self.subject.witnesses, coordinates(design)
        sigma = np.tile(subject.sigma, len(design))
        whitening = inverse_root(self.among[np.ix_(rows, rows)] + np.diag(sigma**2))
        by_motions, left = _solved_for(whitening @ self.sites.motions[rows])
        if len(left) > len(rows) - witnesses.motions.shape[1]:
            return np.full((len(witnesses.places), 3), np.inf)
        gain = self.of_witnesses[:, rows] @ whitening.T
        of_the_datum = (witnesses.motions - gain @ (whitening @ self.sites.motions[rows])) @ by_motions
        variances = subject.variances(witnesses) - _squares(gain) + _squares(of_the_datum)
        if subject.doubt is not None:
            misclosures = whitening @ np.hstack([self.sites.effects[rows], np.eye(len(rows))])
            shown = left @ misclosures
            root = subject.doubt.with_control(shown.T @ shown, sigma) if len(design) else subject.doubt.as_it_is()
            moved = witnesses.effects @ root[: witnesses.effects.shape[1]] - (gain + of_the_datum) @ (
                misclosures @ root
            )
            variances += _squares(moved)
        return np.maximum(variances, 0.0).reshape(-1, 3)

    def rms(self, design: np.ndarray) -> np.ndarray:
        return self.subject.rms(self.variances(design))

    def reliability(self, design: np.ndarray, with_effects: bool) -> tuple[Reliability, Reliability]:
        """Of the earlier control's weighted coordinates, and of the design's. Without the effects it is that of the
        stated model, as in a result's control.csv.
        """
        subject, earlier, rows = self.subject, self.subject.earlier, coordinates(design)
        root = np.zeros((self.sites.effects.shape[1], 0))
        if with_effects and subject.doubt is not None:
            root = subject.doubt.beside_the_control()
        of_new, of_old = self.sites.effects[rows] @ root, earlier.points.effects[earlier.rows] @ root
        sigma = np.tile(subject.sigma, len(design))
        whitening = inverse_root(self.among[np.ix_(rows, rows)] + of_new @ of_new.T + np.diag(sigma**2))
        tested = _solved_for(whitening @ self.sites.motions[rows])[1] @ whitening
        across = self.of_earlier[np.ix_(earlier.rows, rows)] + of_old @ of_new.T
        adjusted = subject.variances(earlier.points)[earlier.rows] + _squares(of_old) - _squares(across @ tested.T)
        of_earlier = np.maximum(1 - adjusted / earlier.sigma**2, 0.0) / earlier.sigma**2
        return _of_weights(of_earlier, earlier.sigma), _of_weights(_squares(tested.T), sigma)


def _of_weights(weights: np.ndarray, sigma: np.ndarray) -> Reliability:
    """From the diagonal of P Q_vv P."""
    with np.errstate(divide="ignore"):
        return Reliability(weights * sigma**2, weights**-0.5)


def _squares(matrix: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", matrix, matrix)


def inverse_root(covariance: np.ndarray) -> np.ndarray:
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)


def _solved_for(motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For whitened misclosures that some motions of any size enter: the matrix that estimates the motions, and an
    orthonormal basis, as rows, of what they leave.
    """
    left, sizes, right = np.linalg.svd(motions)
    held = int(np.count_nonzero(sizes > _OPEN * sizes.max(initial=0.0)))
    return right[:held].T / sizes[:held] @ left[:, :held].T, left[:, held:].T
