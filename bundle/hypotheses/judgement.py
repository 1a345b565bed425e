"""What the last explanation means for the verdict.

`sound` says that the standard deviations cover every likely explanation. They are second moments, so they do as long as
the explanations lie close together. A rival far from the likeliest leaves two results, and not one that is less sure.
"""

from collections.abc import Iterator

import numpy as np

from bundle.findings import Code, Finding, Severity
from bundle.hypotheses.descriptions import over_the_usual, told
from bundle.hypotheses.effects import Effect, Name
from bundle.hypotheses.explanation import Explanation
from bundle.hypotheses.mends import Mend
from bundle.hypotheses.pool import Posterior
from bundle.model.unknowns.station import Stations
from bundle.molnar.snooping import Snoop

_WORTH_A_DOUBT = 0.01  # the probability of a rival: `sound` may not be wrong more often


def _in_sigmas(explanation: Explanation, tests: Snoop, change: np.ndarray, beside_the_effects: bool) -> np.ndarray:
    """For each station, how far a change of the effects moves it: the most of any element in its standard deviation."""
    problem = explanation.beside.problem
    columns = problem.columns[Stations]
    cofactors = np.einsum("nii->ni", problem.columns.cofactors(tests.precision.blocks, columns))
    if beside_the_effects and tests.effects is not None:
        cofactors = cofactors + (tests.effects.at(columns)[:, :, 1:] ** 2).sum(axis=2)
    moved = explanation.beside.moves(change[:, None]).at(columns)[:, :, 0]
    return (np.abs(moved) / np.sqrt(explanation.variance * cofactors)).max(axis=1)


def _most_photos(sigmas: np.ndarray) -> float:
    return float(np.quantile(sigmas, 0.75))


def of_unmade_mends(
    explanation: Explanation, tests: Snoop, mends: dict[Effect, Mend], critical: float
) -> list[Finding]:
    """They fail the result if they distort it so much that neither it nor its tests can be trusted."""
    if not mends:
        return []
    distortion = _most_photos(_in_sigmas(explanation, tests, explanation.part(mends).mean, False))
    severity = Severity.FAILURE if distortion > critical else Severity.DOUBT
    return [mend.advised(explanation.beside.problem.block, severity) for mend in mends.values()]


def of_unusual_effects(explanation: Explanation, corrected: list[Effect]) -> Iterator[Finding]:
    """On those of the corrected effects that are no mends."""
    for effect in (one for one in corrected if over_the_usual(explanation, one) > 1):
        options = Mend("", "", effect.keywords).options
        statement = f"{told(explanation, effect)} That was allowed for, and so was the doubt in it."
        statement += f" If you know it to be so, give {options}." * bool(options)
        if effect.name is Name.POOR_CONTROL and over_the_usual(explanation, effect) > 2:
            remedy = "Check its source and its coordinate system, or state larger sigmas."
            yield Finding(Code.MISFIT, Severity.DOUBT, statement, remedy)
        else:
            yield Finding(Code.EFFECT, Severity.WARNING, statement, subjects=(effect.subject,) * bool(effect.subject))


def of_rivals(explanation: Explanation, tests: Snoop, critical: float) -> Iterator[Finding]:
    """On the likeliest rival that would give another result."""
    pool = explanation.pool
    best = pool.on_columns(pool.likeliest).mean
    for chance, rival in sorted(explanation.rivals(), key=lambda one: -one[0]):
        change = pool.on_columns(rival).mean - best
        if chance > _WORTH_A_DOUBT and explanation.distance(change) > critical:
            sigmas = _in_sigmas(explanation, tests, change, beside_the_effects=True)
            if _most_photos(sigmas) > critical:
                yield _both(explanation, rival, int(sigmas.argmax()))
                return


def _both(explanation: Explanation, rival: Posterior, station: int) -> Finding:
    ours, theirs = explanation.held, explanation.held_by(rival)
    either, other = [one for one in ours if one not in theirs], [one for one in theirs if one not in ours]

    def clause(effects: list[Effect], posterior: Posterior) -> str:
        text = " ".join(told(explanation, effect, posterior) for effect in effects)
        options = " ".join(filter(None, (Mend("", "", effect.keywords).options for effect in effects)))
        return text[0].lower() + text[1:] + f" For that, give {options}." * bool(options)

    statement = (
        f"Two explanations fit, and give different results. Either {clause(either, explanation.pool.likeliest)} "
        f"Or {clause(other, rival)}"
    )
    photo = explanation.beside.problem.unknowns[Stations].names[station]
    again = "".join(f", or the {one.subject} measured again," for one in (*either, *other) if one.name is Name.BLUNDER)
    remedy = f"A further control point near photo {photo}{again} would decide between them."
    return Finding(
        Code.RIVALS, Severity.DOUBT, statement, remedy, tuple(one.subject for one in (*either, *other) if one.subject)
    )
