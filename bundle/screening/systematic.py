"""An error that runs through all navigation data: a shift, lever arm or boresight that the block does not allow for.

Each is tested as further unknowns. With their weighted columns C, the estimate is (CᵀQ_vv C)⁻¹ Cᵀv, and it takes
that times Cᵀv off the sum of squares.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from blocks import rotations
from bundle.errors import AdjustmentError
from bundle.model.problem import Problem
from bundle.model.survey import ATTITUDE, CONTROL, POSITION

_MOST_STRIPS = 20  # each costs three solutions
_TURNED = np.radians(20)  # from this on a boresight is beyond the linear theory


@dataclass(frozen=True, eq=False)
class Systematic:
    sentence: str
    overwhelming: bool
    """Whether it distorts the block so much that no test can be trusted."""
    columns: np.ndarray
    solved: np.ndarray
    inverse: np.ndarray
    estimate: np.ndarray
    """C, Σ AᵀC, (CᵀQ_vv C)⁻¹ and the unknowns."""

    def without(self, q: np.ndarray, v: np.ndarray, g: sparse.csr_array, plain: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q_vv and the residuals as they would be if it were estimated, for rows g that end with these plain rows."""
        across = -(g @ self.solved)
        across[len(across) - len(plain) :] += self.columns[plain]
        return q - across @ self.inverse @ across.T, v - across @ self.estimate


def find_systematic(problem: Problem, sigma0: float, critical: float) -> Systematic | None:
    """The one that explains most, if no single wrong value does as well. The factor must be current."""
    survey, now, navigation = problem.survey, problem.now, problem.unknowns.block.navigation
    used, held = problem.observed & (problem.weights.used > 0), problem.unknowns.selection.anchors.surveyed
    flown, turned = (used & (survey.kind == kind) for kind in (POSITION, ATTITUDE))
    by_mounting, hypotheses = survey.linearise(problem.values)[1][:, 6:9], {}
    if flown.sum() >= 6 and navigation.shift == "none" and np.isfinite(held).any():
        hypotheses["shift"] = flown, np.eye(3)[survey.component % 3]
    if flown.sum() >= 12 and not navigation.estimate_lever_arm:
        hypotheses["lever arm"] = flown, by_mounting
    strips = problem.unknowns.strips
    if flown.any() and navigation.shift != "strip" and strips is not None and 0 < strips.max() < _MOST_STRIPS:
        strip = np.zeros(len(survey), np.int64)
        strip[flown] = strips[problem.unknowns.selection.slot[navigation.photo[survey.owner[flown]]]]
        if np.isfinite(held).any() and flown.sum() >= 9 * (strips.max() + 1):
            hypotheses["strips"] = flown, np.eye(3 * strips.max() + 3)[3 * strip + survey.component % 3]
    if turned.sum() >= 12 and not navigation.estimate_boresight:
        hypotheses["boresight"] = turned, by_mounting

    found, most = None, 0.0
    for name, (rows, derivatives) in hypotheses.items():
        columns = np.where(rows[:, None], derivatives * (now.scale / now.sigma)[:, None], 0.0)
        normal, whole = now.equations.plain.T @ columns, columns.T @ columns
        solved = np.column_stack([problem.system.solve(column) for column in normal.T])
        sizes, axes = np.linalg.eigh(whole - normal.T @ solved)
        inverse = (axes / np.where(sizes > 1e-9 * whole.trace(), sizes, np.inf)) @ axes.T
        estimate = inverse @ (pull := columns.T @ now.equations.rhs)
        explained = float(estimate @ pull)
        # The error has itself inflated the robust sigma0. What is left of the sum of squares is free of it.
        variance = np.clip((now.cost - explained) / max(now.redundancy - len(pull), 1), 1.0, max(sigma0**2, 1.0))
        limit = max(critical, 4.0) ** 2 * variance
        explained -= 4 * variance * (len(pull) - 3)  # more unknowns explain more by chance
        # In level flight a lever arm's height is a shift, which is the commoner fault.
        if explained > max(1.75 * limit, 1.2 * most):
            witnesses = rows.sum() / 3 if name == "boresight" or not len(held) else np.isfinite(held).sum(axis=0).max()
            clear = estimate**2 > 9 * variance * np.diag(inverse)
            sentence = _sentence(problem, name, estimate, clear if clear.any() else estimate != 0)
            found = Systematic(sentence, explained > limit * witnesses, columns, solved, inverse, estimate)
            most = explained
    return found if found is not None and most >= 0.9 * _best_single(problem, used) else None


def _best_single(problem: Problem, used: np.ndarray) -> float:
    """One wrong coordinate also pulls a little like a systematic error, so the worst ones compete as explanations."""
    equations, kinds = problem.now.equations, problem.survey.kind
    own = (np.flatnonzero(used & (kinds == kind)) for kind in (CONTROL, POSITION, ATTITUDE))
    rows = np.concatenate([rows[np.argsort(-np.abs(equations.rhs[rows]))[:30]] for rows in own])
    r = 1 - np.diag(problem.system.gram(equations.plain[rows]))
    return float(np.max(equations.rhs[rows] ** 2 / np.where(r > 1e-9, r, np.inf)))


def _sentence(problem: Problem, name: str, estimate: np.ndarray, clear: np.ndarray) -> str:
    if name == "boresight":
        return _of_boresight(problem, problem.values.boresight[0] + estimate)
    if name == "strips":
        return (
            f"The navigation positions are offset strip by strip, by up to {np.abs(estimate).max():.3g}. Set "
            'shift = "strip" under [navigation] to estimate those offsets.'
        )
    if name == "lever arm":
        arm = ", ".join(f"{value:.3g}" for value in (problem.values.lever_arm[0] + estimate).round(3))
        return (
            f"All navigation positions are offset in the camera's frame, as by a lever arm of about [{arm}]. Give that "
            'under [navigation], or set lever_arm = "estimate".'
        )
    sizes = " and ".join(f"{estimate[axis]:+.3g} in {'XYZ'[axis]}" for axis in np.flatnonzero(clear))
    cause = " Heights above the geoid and above the ellipsoid differ in this way." * bool(clear[2])
    return (
        f"All navigation positions are offset against the control, by about {sizes}.{cause} Put both in one system and "
        'give the lever arm, or set shift = "block" under [navigation] to estimate the offset.'
    )


def _of_boresight(problem: Problem, angles: np.ndarray) -> str:
    unit = rotations.RADIANS_PER_UNIT[problem.unknowns.block.angles]
    listed = ", ".join(f"{value:.3g}" for value in (angles / unit).round(4) + 0.0)
    return (
        f"All navigation attitudes are turned against the photos, as by a boresight of about [{listed}]. Give that "
        'under [navigation], or set boresight = "estimate".'
    )


class Outvoted(Exception):
    pass


def refuse_outvoted_control(problem: Problem) -> None:
    """Blunders are the few. Where most of the control would go, something else is wrong."""
    anchors, weights = problem.unknowns.selection.anchors, problem.weights
    gone = ~weights.alive
    gone[problem.survey.owner[(weights.used == 0) & (problem.survey.kind == CONTROL)]] = True
    count, total = np.count_nonzero(gone[anchors.control >= 0]), np.count_nonzero(anchors.control >= 0)
    if count > max(total / 2, 2):
        raise Outvoted(
            f"{count} of {total} control points contradict the rest of the block, which points to a common cause: "
            "check the camera, the sigmas, the coordinate systems and any shift of the navigation in each strip."
        )


def check_mounting(problem: Problem) -> None:
    """A unit that is mounted a quarter or a half turn from the camera, as start values that fit the tie points show.

    Its boresight gets that as a start value if it is estimated, and is refused if it is not.
    """
    from_each = problem.survey.boresights(problem.values)
    if len(from_each) < 4 or not (len(problem.values.anchors) or (problem.survey.kind == POSITION).any()):
        return
    u, _, vt = np.linalg.svd(np.median(from_each, axis=0))
    common = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt

    def typical_turn(boresight: np.ndarray) -> float:
        return float(np.quantile(np.linalg.norm(rotations.to_vector(from_each @ boresight.T), axis=1), 0.8))

    if typical_turn(rotations.from_opk(problem.values.boresight[0])) > _TURNED > 2 * typical_turn(common):
        if not problem.unknowns.block.navigation.estimate_boresight:
            sentence = _of_boresight(problem, rotations.to_opk(common))
            raise AdjustmentError(sentence[0].lower() + sentence[1:-1])
        problem.values = replace(problem.values, boresight=rotations.to_opk(common)[None])
