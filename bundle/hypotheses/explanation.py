"""All that may be wrong with a block, weighed together, and what a run takes from that.

The observations are corrected by the likeliest explanation. The factor stays that of the stated model, so a correction
needs no new plan, and can be taken back. What the corrections leave in doubt is added to the covariances.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bundle.hypotheses import of_navigation, of_single_rows
from bundle.hypotheses.effects import Effect, Name, SurveyColumns
from bundle.hypotheses.of_cameras import lenses_of, of_cameras
from bundle.hypotheses.pool import Estimate, Hypothesis, Pool, Posterior
from bundle.hypotheses.priors import CERTAIN, HELD_LENS, Prior
from bundle.hypotheses.series import Series
from bundle.model.observations.attitude import Attitudes
from bundle.model.observations.position import Positions
from bundle.model.problem import Problem
from bundle.model.weights import Corrections
from bundle.molnar.robust import has_gross_rays
from bundle.precision.beside import Beside, Moves, Products

CLEAR = 3.0  # standard deviations: a smaller component is not mentioned
BEYOND_DOUBT = 0.9
_SLIGHT = 0.01  # a move that adds less than this share to any variance is left out
_MOST_NUMBERS, _FEWEST_MOVES = 4_000_000, 24  # that are held of the moves; in a large block the greatest are kept

Held = Mapping[str, int]
"""An explanation as a later pass, or a checkpoint, can take it: the rung of each hypothesis, by a key."""


def _keys(effects: list[Effect]) -> list[str]:
    return [f"{one.name} {way} {one.subject}" for one in effects for way in range(len(one.ways))]


def _candidates(
    problem: Problem, sizes: np.ndarray, residuals: np.ndarray, awaits_control: bool, of_a_lens: Prior
) -> tuple[Beside, list[Effect]]:
    """The last column is the survey's corrections so far."""
    lenses = lenses_of(problem)
    columns = SurveyColumns(lenses.size)
    effects = [] if has_gross_rays(problem) else list(of_cameras(problem, lenses, of_a_lens))
    for kind, effects_of in ((Positions, of_navigation.of_positions), (Attitudes, of_navigation.of_attitudes)):
        if len((series := Series(problem, kind, awaits_control)).rows):
            effects += effects_of(series, columns, residuals)
    effects += of_single_rows.guessed_focal_lengths(problem, columns)
    effects += of_single_rows.poor_control(problem, columns)
    effects += of_single_rows.blunders(problem, columns, sizes)
    columns.add(sparse.csc_array(_padded(problem.weights.corrections.survey, len(problem.survey))[:, None]))
    return Beside(problem, lenses, sparse.hstack(columns.pieces, "csc")), effects


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, (0, length - len(array)))


def hypotheses_of(effect: Effect) -> list[Hypothesis]:
    return [Hypothesis(effect.columns, effect.on_columns @ root, prior) for prior, root in effect.ways]


def explain(
    problem: Problem,
    sizes: np.ndarray,
    residuals: np.ndarray,
    variance: float,
    earlier: Held,
    awaits_control: bool = False,
    of_a_lens: Prior = HELD_LENS,
) -> "Explanation":
    """The factor must be that of the current equations, which need not have converged.

    `residuals` are the survey's, whitened, and `sizes` those of its standardised ones. They only say where to look.
    """
    beside, effects = _candidates(problem, sizes, residuals, awaits_control, of_a_lens)
    whole, normal, pull = beside.products()
    applied = _padded(problem.weights.corrections.warps, len(pull))
    applied[-1] = 1.0
    root = root_of(normal, whole.diagonal())  # rounding may have left it indefinite
    products = Products(whole / variance, root @ root.T / variance, pull / variance)
    ways = [hypothesis for one in effects for hypothesis in hypotheses_of(one)]
    start = frozenset((at, earlier[key]) for at, key in enumerate(_keys(effects)) if key in earlier)
    pool = Pool(products.normal, products.pull + products.normal @ applied, ways, start)
    return Explanation(beside, effects, products, pool, applied, variance)


def root_of(matrix: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix's positive part. It is scaled by `squares`, which are of the order of its diagonal."""
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    sizes, axes = np.linalg.eigh(matrix / lengths / lengths[:, None])
    return lengths[:, None] * (axes[:, sizes > 0] * np.sqrt(sizes[sizes > 0]))


@dataclass(frozen=True, eq=False)
class Explanation:
    beside: Beside
    effects: list[Effect]
    products: Products
    """Over the variance."""
    pool: Pool
    applied: np.ndarray
    """The corrections so far, on the columns."""
    variance: float
    """Of unit weight."""

    @cached_property
    def _owners(self) -> list[Effect]:
        """Of the pool's hypotheses."""
        return [effect for effect in self.effects for _ in effect.ways]

    def named(self, *names: Name) -> list[Effect]:
        return [effect for effect in self.effects if effect.name in names]

    def hypotheses(self, chosen: Collection[Effect]) -> set[int]:
        return {at for at, effect in enumerate(self._owners) if effect in chosen}

    def held_by(self, posterior: Posterior) -> list[Effect]:
        return list(dict.fromkeys(self._owners[at] for at in sorted(posterior.held)))

    @cached_property
    def held(self) -> list[Effect]:
        """By the likeliest explanation."""
        return self.held_by(self.pool.likeliest)

    def likeliest(self) -> Held:
        keys = _keys(self.effects)
        return {keys[hypothesis]: rung for hypothesis, rung in sorted(self.pool.likeliest.sizes)}

    def probability(self, chosen: Collection[Effect]) -> float:
        """That any of some effects is there."""
        return self.pool.probability(self.hypotheses(chosen))

    def part(self, chosen: Collection[Effect], posterior: Posterior | None = None) -> Estimate:
        """What some effects come to, in the likeliest explanation or in another."""
        return self.pool.on_columns(posterior or self.pool.likeliest, self.hypotheses(chosen))

    def values(self, effect: Effect, posterior: Posterior | None = None) -> tuple[np.ndarray, np.ndarray]:
        """An effect's, and their standard deviations."""
        roots = dict(zip(sorted(self.hypotheses([effect])), (root for _, root in effect.ways), strict=True))
        found = self.pool.through(posterior or self.pool.likeliest, roots)
        return found.mean, np.linalg.norm(found.root, axis=1)

    def on_the_survey(self, unknowns: np.ndarray) -> np.ndarray:
        return self.beside.survey @ unknowns[self.beside.lenses.size :]

    def presumes(self, effect: Effect) -> bool:
        """Whether it is the rest of a lens, which is held whatever the block shows, and none of its terms is clear."""
        if effect.name is not Name.LENS or effect.ways[0][0].chance < CERTAIN:
            return False
        values, sigmas = self.values(effect)
        return bool((np.abs(values) < CLEAR * sigmas).all())

    def can_be_corrected(self, effect: Effect) -> bool:
        """A blunder is removed or stays, and a readout becomes a parameter of its camera. A given focal length yields
        only to a block that determines its own: in a flat valley the noise alone would draw it ever farther.
        So what is only presumed stays in doubt, too.
        """
        if effect.name is Name.FOCAL_LENGTH:
            whole, normal = (one.diagonal()[effect.columns] for one in self.products[:2])
            return bool((normal > BEYOND_DOUBT * whole).all())
        return effect.name not in (Name.BLUNDER, Name.READOUT) and not self.presumes(effect)

    def corrections(self, made: list[Effect], left_out: Mapping[Effect, np.ndarray] | None = None) -> Corrections:
        """By some of the effects that are held. `left_out` has a mask of the values that are not to count."""
        mean, breaks = self.part(made).mean, [photo for one in self.held for photo in one.breaks]
        for effect, mask in (left_out or {}).items():
            mean[effect.columns] -= effect.on_columns @ (self.values(effect)[0] * mask)
        return Corrections(mean[: self.beside.lenses.size], self.on_the_survey(mean), np.array(breaks, np.int64))

    def change(self, made: list[Effect]) -> tuple[float, float]:
        """What those corrections would do in place of the present ones: their `distance`, and the sum of the squares
        by which they change the residuals.
        """
        change = self.part(made).mean - self.applied
        return self.distance(change), float(change @ self.products.normal @ change)

    def distance(self, change: np.ndarray) -> float:
        """The most that a change of the effects moves any result, in the standard deviations of the likeliest one."""
        on_results, root = self.products.whole - self.products.normal, self.pool.on_columns(self.pool.likeliest).root
        in_doubt = change @ on_results @ root
        in_doubt = in_doubt @ np.linalg.solve(np.eye(len(in_doubt)) + root.T @ on_results @ root, in_doubt)
        return float(np.sqrt(max(change @ on_results @ change - in_doubt, 0.0)))

    def _greatest(self, root: np.ndarray, metric: np.ndarray) -> np.ndarray:
        """A root of the same covariance without the directions that are slight, and as cofactors."""
        sizes, axes = np.linalg.eigh(root.T @ metric @ root)
        most = max(_MOST_NUMBERS // self.beside.problem.system.size, _FEWEST_MOVES)
        return root @ axes[:, sizes > _SLIGHT][:, -most:] / np.sqrt(self.variance)

    def for_the_tests(self) -> Moves:
        """The tests take the effects that are held as further unknowns, and seek the blunders themselves.

        The first move leads to the likeliest explanation, and the second to the same without its blunders. The others
        are a root of that one's cofactors.
        """
        best, blunders = self.pool.likeliest, self.hypotheses(self.named(Name.BLUNDER))
        innocent = self.pool.on_columns(self.pool.given(frozenset(one for one in best.sizes if one[0] not in blunders)))
        steps = self.pool.on_columns(best).mean - self.applied, innocent.mean - self.applied
        return self.beside.moves(np.column_stack([*steps, self._greatest(innocent.root, self.products.whole)]))

    def doubt(self, sigma0: float) -> Moves:
        """A root of what the cofactors lack: the doubt within each likely explanation, and the scatter among them."""
        (whole, normal, _), moment = self.products, self.pool.second_moment(self.applied)
        root = root_of(moment, moment.diagonal())
        moves = self.beside.moves(self._greatest(root, whole - normal) * np.sqrt(self.variance) / sigma0)
        return replace(moves, beside=replace(self.beside))  # which lets go of what it has cached

    def rivals(self) -> Iterator[tuple[float, Posterior]]:
        """The likely explanations that put other effects in place of one that is held, with their probabilities."""
        for chance, other in self.pool.neighbours:
            theirs = set(self.held_by(other))
            if theirs - set(self.held) and set(self.held) - theirs:
                yield chance, other

    def contested(self, blunder: Effect) -> bool:
        """Whether it is not clearly likelier than everything else that could take its place."""
        return sum(chance for chance, other in self.rivals() if blunder not in self.held_by(other)) > 1 - BEYOND_DOUBT
