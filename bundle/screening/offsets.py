"""An offset of all navigation positions against the control, found by the test of one more unknown for each axis.

For the sum c of the weighted navigation rows of an axis, the offset is -cᵀv / cᵀQ_vv c, and it takes
(cᵀv)² / cᵀQ_vv c off the sum of squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bundle.model.problem import Problem
from bundle.model.survey import CONTROL, POSITION


@dataclass(frozen=True)
class Offset:
    sentence: str
    overwhelming: bool
    """Whether it would make good observations look like blunders."""


def find_offset(problem: Problem, sigma0: float, critical: float) -> Offset | None:
    """The factor must be that of the current equations."""
    survey, now = problem.survey, problem.now
    used, anchors = problem.observed & (problem.weights.used > 0), problem.unknowns.selection.anchors
    flown, held = np.flatnonzero(used & (survey.kind == POSITION)), np.isfinite(anchors.surveyed).sum(axis=0)
    if len(flown) < 6 or not held.any() or problem.unknowns.block.navigation.shift != "none":
        return None
    # One wrong coordinate also pulls a little like an offset, so the worst ones compete as explanations.
    rivals = np.flatnonzero(used & (survey.kind <= POSITION))
    rivals = np.concatenate(
        [
            own[np.argsort(-np.abs(now.equations.rhs[own]))[:30]]
            for own in (rivals[survey.kind[rivals] == kind] for kind in (CONTROL, POSITION))
        ]
    )
    entries = np.concatenate([now.scale[flown] / now.sigma[flown], np.ones(len(rivals))])
    where = np.concatenate([survey.component[flown], 3 + np.arange(len(rivals))]), np.concatenate([flown, rivals])
    sums = sparse.csr_array((entries, where), (3 + len(rivals), len(survey)))
    whole = (sums * sums).sum(axis=1)
    cofactor = whole - np.diag(problem.system.gram(sums @ now.equations.plain))
    cofactor = np.where(cofactor > 1e-9 * whole, cofactor, np.inf)
    pull = sums @ now.equations.rhs
    explained, offset = pull**2 / cofactor, (pull / cofactor)[:3]
    limit = (max(critical, 4.0) * sigma0) ** 2
    axes = np.flatnonzero((explained[:3] > 1.5 * limit) & (explained[:3] >= 0.9 * explained[3:].max()))
    if len(axes) == 0:
        return None
    sizes = " and ".join(f"{offset[axis]:+.3g} in {'XYZ'[axis]}" for axis in axes)
    cause = " Heights above the geoid and above the ellipsoid differ in this way." if 2 in axes else ""
    sentence = (
        f"All navigation positions are offset against the control, by about {sizes}.{cause} Put both in one system, or "
        'set shift = "block" under [navigation] to estimate the offset.'
    )
    return Offset(sentence, bool((explained[axes] > limit * held[axes]).any()))
